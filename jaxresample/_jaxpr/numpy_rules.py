"""Primitives in NumPy, with the edge cases that XLA gives them on a CPU.

A rule takes an equation's `Signature` and parameters, and returns its kernel. A parameter that the
rule does not name bars it, so that a new option in JAX cannot be ignored by accident.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

Kernel: TypeAlias = Callable[..., Any]
"""One equation in NumPy. It takes arrays or NumPy scalars, and never writes to them."""

Rule: TypeAlias = Callable[..., Kernel]
_Axes: TypeAlias = Sequence[int]

_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905


class NoRule(Exception):
    """NumPy cannot be relied on to give what XLA gives."""


def require(condition: object) -> None:
    if not condition:
        raise NoRule


def is_key(aval: jax.core.AbstractValue) -> bool:
    dtype = getattr(aval, "dtype", None)
    return not isinstance(dtype, np.dtype) and str(dtype) == "key<fry>"


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, aval: jax.core.AbstractValue) -> "ArrayType":
        """Read a JAX type. A key is one 64-bit word, so that layouts need not know its halves."""
        dtype = np.dtype(np.uint64) if is_key(aval) else getattr(aval, "dtype", None)
        if not isinstance(aval, jax.core.ShapedArray) or dtype is None or dtype not in _DTYPES:
            raise NoRule
        require(all(isinstance(size, int | np.integer) for size in aval.shape))
        return cls(aval.shape, dtype)


class Signature(NamedTuple):
    """The types of an equation's operands, and of its first result."""

    inputs: list[ArrayType]
    out: ArrayType


def other_axes(rank: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]


def unchanged(x: np.ndarray) -> np.ndarray:
    return x


def keys_of(pairs: ArrayLike) -> np.ndarray:
    return np.ascontiguousarray(pairs, np.uint32).view(np.uint64).squeeze(-1)


def pairs_of(keys: np.ndarray) -> np.ndarray:
    return np.array(keys[..., None], order="C").view(np.uint32)


# Element by element.


def _by_kind(**kernels: Kernel) -> Rule:
    """Each keyword lists the dtype kinds of the first operand that its kernel is for."""
    of_kind = {kind: kernel for kinds, kernel in kernels.items() for kind in kinds}

    def rule(types: Signature) -> Kernel:
        require(types.inputs[0].dtype.kind in of_kind)
        return of_kind[types.inputs[0].dtype.kind]

    return rule


_SIGNED = {size: np.dtype(f"i{size}") for size in (1, 2, 4, 8)}
_UNSIGNED = {size: np.dtype(f"u{size}") for size in (1, 2, 4, 8)}


def _bits(x: np.ndarray) -> np.ndarray:
    return x.view(_SIGNED[x.itemsize])


def _in_total_order(x: np.ndarray) -> np.ndarray:
    if x.dtype.kind != "f":
        return x
    bits = _bits(x)
    return np.where(bits < 0, bits ^ (2 ** (8 * x.itemsize - 1) - 1), bits)


def _total_comparison(compare: np.ufunc) -> Rule:
    return _by_kind(biuf=lambda x, y: compare(_in_total_order(x), _in_total_order(y)))


def _float_extreme(pick: np.ufunc, merge: np.ufunc) -> Kernel:
    """NumPy settles 0.0 against -0.0 by position, so ask both ways and merge the signs."""
    return lambda x, y: merge(_bits(pick(x, y)), _bits(pick(y, x))).view(x.dtype)


_float_max = _float_extreme(np.maximum, np.bitwise_and)
_float_min = _float_extreme(np.minimum, np.bitwise_or)


def _integer_div(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    quotient = np.floor_divide(np.subtract(x, np.fmod(x, y)), y)
    return quotient if y.all() else np.where(y == 0, ~x.dtype.type(0), quotient)


def _integer_rem(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.fmod(x, y) if y.all() else np.where(y == 0, x, np.fmod(x, y))


def _shift_right_as(dtypes: dict[int, np.dtype]) -> Kernel:
    return lambda x, y: (x.view(dtypes[x.itemsize]) >> y.view(dtypes[x.itemsize])).view(x.dtype)


def _integer_pow(types: Signature, y: int) -> Kernel:
    """By squaring, in JAX's order."""
    require(y >= 0 or types.out.dtype.kind == "f")
    if y == 0:
        return lambda x: np.ones(*types.out)

    def power(x: np.ndarray) -> np.ndarray:
        squares = [x]
        for _ in range(abs(y).bit_length() - 1):
            squares.append(np.square(squares[-1]))
        factors = (each for bit, each in enumerate(squares) if abs(y) >> bit & 1)
        result = functools.reduce(np.multiply, factors)
        return np.reciprocal(result) if y < 0 else result

    return unchanged if y == 1 else np.square if y == 2 else power


def _pow(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if (is_root := y == 0.5).any():  # NumPy may call sqrt, which differs at -0.0 and -inf.
        x = np.where(is_root & ((x == 0) | np.isinf(x)), np.abs(x), x)
    return np.power(x, y.astype(x.dtype, copy=False))


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda total, each: total * x + each, reversed(coefficients))


def _round(types: Signature, rounding_method: lax.RoundingMethod) -> Kernel:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    # Adding a whole half would carry the float just below 0.5 up to 1.
    almost_half = np.nextafter(*np.array([0.5, 0], types.out.dtype))
    return lambda x: np.trunc(x + np.copysign(almost_half, x))


def _select_n(which: np.ndarray, result: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    for number, case in enumerate(cases):
        result = np.where(which > number, case, result)
    return result


def _select(types: Signature) -> Kernel:
    if types.inputs[0].dtype == bool and len(types.inputs) == 3:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return _select_n


def _convert(types: Signature, new_dtype: np.dtype) -> Kernel:
    old, new = types.inputs[0].dtype, types.out.dtype
    if old == new:
        return unchanged
    if old.kind != "f" or new.kind not in "iu":
        return operator.methodcaller("astype", new)
    limits = np.iinfo(new)
    lowest, beyond, highest = old.type(limits.min), old.type(limits.max + 1), new.type(limits.max)

    def saturate(x: np.ndarray) -> np.ndarray:
        within = np.where(x < beyond, np.maximum(x, lowest), 0).astype(new)  # NaN gives 0.
        return np.where(x >= beyond, highest, within)

    return saturate


def _bitcast(types: Signature, new_dtype: np.dtype) -> Kernel:
    shape, dtype = types.out
    require(dtype.kind != "b" and types.inputs[0].dtype.kind != "b")
    return lambda x: x.ravel().view(dtype).reshape(shape)


# Layouts.


def _reshape(types: Signature, new_sizes: object = None, dimensions: _Axes | None = None) -> Kernel:
    if dimensions is None:
        return operator.methodcaller("reshape", types.out.shape)
    return lambda x: x.transpose(dimensions).reshape(types.out.shape)


def _broadcast(types: Signature, shape: Sequence[int], broadcast_dimensions: _Axes) -> Kernel:
    require(len(types.inputs) == 1 and list(broadcast_dimensions) == sorted(broadcast_dimensions))
    size_of = dict(zip(broadcast_dimensions, types.inputs[0].shape, strict=True))
    aligned, dtype = tuple(size_of.get(axis, 1) for axis in range(len(shape))), types.out.dtype
    if aligned == types.out.shape:
        return _reshape(types)

    def spread(x: np.ndarray) -> np.ndarray:
        result = np.empty(shape, dtype)  # At these sizes np.broadcast_to costs more than a copy.
        result[...] = x.reshape(aligned)
        return result

    return spread


def _iota(types: Signature, dtype: np.dtype, shape: Sequence[int], dimension: int) -> Kernel:
    spread = _broadcast(
        Signature([ArrayType((shape[dimension],), dtype)], types.out), shape, [dimension]
    )
    return lambda: spread(np.arange(shape[dimension]).astype(dtype))


def _slice(
    types: Signature, start_indices: _Axes, limit_indices: _Axes, strides: _Axes | None = None
) -> Kernel:
    steps = strides or itertools.repeat(1)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _split(types: Signature, sizes: Sequence[int], axis: int) -> Kernel:
    bounds = itertools.pairwise([0, *itertools.accumulate(sizes)])
    pieces = [(*[slice(None)] * axis, slice(*each)) for each in bounds]
    return lambda x: [x[piece] for piece in pieces]


def _unstack(types: Signature, axis: int) -> Kernel:
    order = [axis, *other_axes(len(types.inputs[0].shape), [axis])]
    return lambda x: list(x.transpose(order))


def _rev(types: Signature, dimensions: _Axes) -> Kernel:
    steps = [-1 if axis in dimensions else 1 for axis in range(len(types.out.shape))]
    return operator.itemgetter(tuple(slice(None, None, step) for step in steps))


def _pad(types: Signature, padding_config: Sequence[tuple[int, int, int]]) -> Kernel:
    """Pad where the amounts are positive, and then crop where they are negative."""
    shape, place, crop = [], [], []
    for size, (low, high, gap) in zip(types.inputs[0].shape, padding_config, strict=True):
        end = max(low, 0) + size + max(size - 1, 0) * gap
        shape.append(end + max(high, 0))
        place.append(slice(max(low, 0), end, gap + 1))
        crop.append(slice(max(-low, 0), end + high))

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        result = np.full(shape, value, types.out.dtype)
        result[tuple(place)] = x
        return result[tuple(crop)]

    return pad


# Along axes.


def _accumulator(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float64) if dtype.kind == "f" else dtype


def _reduce_sum(types: Signature, axes: _Axes) -> Kernel:
    (shape, dtype), axes = types.out, tuple(axes)
    if dtype != np.float64:
        wide = _accumulator(dtype)
        return lambda x: np.add.reduce(x, axes, wide).astype(dtype)
    # With no wider type to add in, lay the terms side by side, where NumPy adds them in pairs.
    order = [*other_axes(len(types.inputs[0].shape), axes), *axes]
    return lambda x: np.add.reduce(np.ascontiguousarray(x.transpose(order)).reshape(*shape, -1), -1)


def _reduce(combine: np.ufunc) -> Rule:
    return lambda types, axes: functools.partial(
        combine.reduce, axis=tuple(axes), dtype=types.out.dtype
    )


def _extreme(types: Signature, values_of: Kernel, signs_of: Kernel) -> Kernel:
    """Return a kernel for a maximum or minimum in which -0.0 is less than 0.0."""

    def with_signed_zeros(x: np.ndarray) -> np.ndarray:
        result = values_of(x)
        if np.count_nonzero(result) == result.size:
            return result
        return np.where(signs_of(np.signbit(x)), -np.abs(result), np.abs(result))

    return with_signed_zeros if types.out.dtype.kind == "f" else values_of


def _reduce_extreme(pick: np.ufunc, merge_signs: np.ufunc) -> Rule:
    def rule(types: Signature, axes: _Axes) -> Kernel:
        require(0 not in types.inputs[0].shape)
        axes = tuple(axes)
        return _extreme(
            types, lambda x: pick.reduce(x, axes), lambda x: merge_signs.reduce(x, axes)
        )

    return rule


def _arg_extreme(method: str) -> Rule:
    def rule(types: Signature, axes: _Axes, index_dtype: np.dtype) -> Kernel:
        find = operator.methodcaller(method, *axes)
        return lambda x: find(x).astype(index_dtype)

    return rule


def _running(combine: np.ufunc, merge_signs: np.ufunc | None = None) -> Rule:
    def rule(types: Signature, axis: int, reverse: bool) -> Kernel:
        dtype = types.out.dtype
        wide = _accumulator(dtype) if combine is np.add else dtype
        flip = _rev(types, [axis]) if reverse else unchanged

        def accumulate(x: np.ndarray) -> np.ndarray:
            return combine.accumulate(x, axis, wide).astype(dtype, copy=False)

        forwards: Kernel = accumulate
        if merge_signs:
            forwards = _extreme(types, accumulate, lambda x: merge_signs.accumulate(x, axis))
        return lambda x: flip(forwards(flip(x)))

    return rule


def _sort(types: Signature, dimension: int, is_stable: bool, num_keys: int) -> Kernel:
    """As in NumPy, every NaN goes last and the two zeros tie."""
    require(is_stable or num_keys == len(types.inputs))  # Or else the order of ties is XLA's own.
    has_signed_zeros = types.out.dtype.kind == "f"

    def sort_one(x: np.ndarray) -> list[np.ndarray]:
        rows = x.swapaxes(dimension, -1)
        result = np.sort(rows)
        # The unstable sort is several times faster, and only zeros show the difference.
        if has_signed_zeros and (zeros := rows == 0).any():
            result[result == 0] = rows[zeros]
        return [result.swapaxes(dimension, -1)]

    def sort_by_keys(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in operands]

    return sort_one if len(types.inputs) == 1 else sort_by_keys


def _dot_general(
    types: Signature,
    dimension_numbers: lax.DotDimensionNumbers,
    precision: object = (),
    preferred_element_type: object = None,
) -> Kernel:
    shape, dtype = types.out
    require(isinstance(precision, tuple))  # Anything else names an algorithm.
    require(dtype.kind != "b" and all(np.can_cast(each.dtype, dtype) for each in types.inputs))
    wide = _accumulator(dtype)

    def as_matrices(operand: ArrayType, summed: _Axes, batch: _Axes) -> Kernel:
        groups = batch, other_axes(len(operand.shape), [*batch, *summed]), summed
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(operand.shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).astype(wide, order="C", copy=False).reshape(sizes)

    left, right = map(as_matrices, types.inputs, *dimension_numbers)
    return lambda x, y: (left(x) @ right(y).mT).astype(dtype, copy=False).reshape(shape)


def _decomposition(decompose: Callable[[np.ndarray], Sequence[np.ndarray]]) -> Kernel:
    """Both call LAPACK, but NumPy raises on a matrix that is not finite, where XLA gives NaN."""

    def kernel(x: np.ndarray) -> list[np.ndarray]:
        finite = np.isfinite(x).all(axis=(-2, -1))
        parts = decompose(np.where(finite[..., None, None], x, 0))
        return [np.where(finite.T, each.T, np.nan).T for each in parts]

    return kernel


def _svd(
    types: Signature, full_matrices: bool, compute_uv: bool, algorithm: object = None
) -> Kernel:
    require(types.out.dtype == np.float64)  # NumPy would compute float32 in float64.
    if not compute_uv:
        return _decomposition(lambda x: [np.linalg.svdvals(x)])
    return _decomposition(lambda x: operator.itemgetter(1, 0, 2)(np.linalg.svd(x, full_matrices)))


def _eigh(types: Signature, lower: bool, sort_eigenvalues: bool) -> Kernel:
    require(types.out.dtype == np.float64)
    return _decomposition(lambda x: np.linalg.eigh(x, "L" if lower else "U")[::-1])


def _platform_index(types: Signature, platforms: Sequence[Sequence[str] | None]) -> Kernel:
    fitting = [i for i, names in enumerate(platforms) if names and "cpu" in names]
    fitting += [i for i, names in enumerate(platforms) if names is None]
    require(fitting)
    return lambda: np.int32(fitting[0])


_COMPARISONS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_OF_FLOATS: dict[str, Kernel] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p")},
    **{name: getattr(np, name) for name in ("sqrt", "cbrt", "floor", "ceil", "nextafter")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    "is_finite": np.isfinite,
    "rsqrt": lambda x: np.reciprocal(np.sqrt(x)),
    "logistic": lambda x: np.reciprocal(1 + np.exp(-x)),
    "pow": _pow,
    "polynomial": _polynomial,
}
# These only move elements, so they serve for keys too.
LAYOUTS: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda types, dimensions: _reshape(types),
    "transpose": lambda types, permutation: operator.methodcaller("transpose", permutation),
    "slice": _slice,
    "split": _split,
    "concatenate": lambda types, dimension: lambda *xs: np.concatenate(xs, dimension),
    "stack": lambda types, axis: lambda *xs: np.stack(xs, axis),
    "unstack": _unstack,
    "tile": lambda types, reps: lambda x: np.tile(x, reps),
    "rev": _rev,
    "pad": _pad,
    "select_n": _select,
    "random_wrap": lambda types, impl: keys_of,
    "random_unwrap": lambda types: pairs_of,
}
RULES: dict[str, Rule] = {
    **LAYOUTS,
    **{name: _by_kind(f=kernel) for name, kernel in _OF_FLOATS.items()},
    **{name: _by_kind(biuf=compare) for name, compare in _COMPARISONS.items()},
    **{f"{name}_to": _total_comparison(_COMPARISONS[name]) for name in ("eq", "lt", "le")},
    "add": _by_kind(iuf=np.add),
    "add_any": _by_kind(iuf=np.add),
    "sub": _by_kind(iuf=np.subtract),
    "mul": _by_kind(iuf=np.multiply),
    "div": _by_kind(f=np.divide, iu=_integer_div),
    "rem": _by_kind(f=np.fmod, iu=_integer_rem),
    "neg": _by_kind(iuf=np.negative),
    "abs": _by_kind(iuf=np.abs),
    "square": _by_kind(iuf=np.square),
    "sign": _by_kind(f=lambda x: np.copysign(np.sign(x), x), iu=np.sign),
    "max": _by_kind(f=_float_max, biu=np.maximum),
    "min": _by_kind(f=_float_min, biu=np.minimum),
    "clamp": _by_kind(
        f=lambda low, x, high: _float_min(_float_max(x, low), high),
        biu=lambda low, x, high: np.minimum(np.maximum(x, low), high),
    ),
    "and": _by_kind(biu=np.bitwise_and),
    "or": _by_kind(biu=np.bitwise_or),
    "xor": _by_kind(biu=np.bitwise_xor),
    "not": _by_kind(biu=np.invert),
    "shift_left": _by_kind(iu=np.left_shift),
    "shift_right_logical": _by_kind(u=np.right_shift, i=_shift_right_as(_UNSIGNED)),
    "shift_right_arithmetic": _by_kind(i=np.right_shift, u=_shift_right_as(_SIGNED)),
    "integer_pow": _integer_pow,
    "round": _round,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "iota": _iota,
    "empty": lambda types, shape, dtype: lambda: np.zeros(*types.out),
    "reduce_sum": _reduce_sum,
    "reduce_prod": _reduce(np.multiply),
    "reduce_and": _reduce(np.bitwise_and),
    "reduce_or": _reduce(np.bitwise_or),
    "reduce_xor": _reduce(np.bitwise_xor),
    "reduce_max": _reduce_extreme(np.maximum, np.logical_and),
    "reduce_min": _reduce_extreme(np.minimum, np.logical_or),
    "argmax": _arg_extreme("argmax"),
    "argmin": _arg_extreme("argmin"),
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "cumlogsumexp": _running(np.logaddexp),
    "cummax": _running(np.maximum, np.logical_and),
    "cummin": _running(np.minimum, np.logical_or),
    "sort": _sort,
    "dot_general": _dot_general,
    "svd": _svd,
    "eigh": _eigh,
    "platform_index": _platform_index,
}
