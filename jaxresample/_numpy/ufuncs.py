"""Element-wise steps. NumPy itself says which types each computes in."""

import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._numpy.values import Value, common_mask, defer, listed, refuse, value_of, whole

COMPARISONS = {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"}
_TO_WHOLE = {"floor", "ceil", "rint", "trunc"}
_UNROUNDED = {"absolute", "fabs", "negative", "positive", "maximum", "minimum", "sign", *_TO_WHOLE}
_KEEP_FINITE = {"add", "subtract", "multiply", "square", *_UNROUNDED}
_OTHERS = """
    divide floor_divide remainder power matmul sqrt cbrt exp exp2 expm1 log log2 log10 log1p
    logaddexp hypot sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arctanh isnan
    isinf isfinite logical_and logical_or logical_xor logical_not bitwise_and bitwise_or bitwise_xor
    invert
"""
OF_NUMPY = {name: getattr(jnp, name) for name in (*COMPARISONS, *_KEEP_FINITE, *_OTHERS.split())}
OF_SCIPY: dict[str, Callable[[jax.Array], jax.Array]] = {
    "expit": lax.logistic,
    "logit": lambda p: jnp.log(p / (1 - p)),
    "erf": lax.erf,
    "erfc": lax.erfc,
    "ndtr": lambda z: lax.erfc(-z * math.sqrt(0.5)) / 2,
    "gammaln": lax.lgamma,
}
_NEAR = 1e-12
_NEAR_A_SUM = 1e-9  # What is left of x - x.mean() has the rounding error of x.


def apply_ufunc(ufunc: np.ufunc, *operands: object) -> Value:
    name = ufunc.__name__
    function = _jax_function(ufunc)
    values = list(map(value_of, operands))
    # A Python number takes the type of whatever it meets.
    given = [
        type(operand) if type(operand) in (int, float) else value.dtype
        for operand, value in zip(operands, values, strict=True)
    ]
    *types, result = ufunc.resolve_dtypes((*given, None))
    arrays = [
        np.asarray(operand, dtype) if type(operand) is int else _cast(value.array, dtype)
        for operand, value, dtype in zip(operands, values, types, strict=True)
    ]
    if name == "matmul":
        for value in values:
            whole(value)
    mask, rounded = common_mask(*values), any(value.is_rounded for value in values)
    summed = result.kind == "f" if name == "matmul" else any(value.summed for value in values)
    if rounded and name in COMPARISONS:
        _defer_if_near(arrays[0], arrays[1], mask, summed)
    elif rounded and name in ("sign", *_TO_WHOLE):
        _defer_if_near(arrays[0], jnp.rint(2 * arrays[0]) / 2, mask, summed)
        summed = False
    elif name in ("floor_divide", "remainder"):
        if rounded:
            refuse("it takes // or % of computed floats")
        if isinstance(arrays[1], jax.Array) or not arrays[1].all():
            defer(
                jnp.broadcast_to(arrays[1] == 0, jnp.broadcast_shapes(*map(np.shape, arrays))), mask
            )
    elif name == "power" and (exponent := _whole_exponent(values, result)) is not None:
        function, arrays = lambda base: lax.integer_pow(base, exponent), arrays[:1]
    exact = not rounded and name in _UNROUNDED
    found = Value(_cast(function(*arrays), result), mask, exact, summed and result.kind == "f")
    if mask is None or result.kind != "f" or name in _KEEP_FINITE:
        return found
    # The log of a row that is not selected may be NaN, which would spoil a table of sums.
    return Value(found.filled(1), mask, summed=summed)


def _jax_function(ufunc: np.ufunc) -> Callable[..., jax.Array]:
    name = ufunc.__name__
    for module, table in ((np, OF_NUMPY), (sys.modules.get("scipy.special"), OF_SCIPY)):
        if name in table and getattr(module, name, None) is ufunc:
            return table[name]
    return refuse(f"{name} is not among the functions that are traced")


def _cast(array: Any, dtype: np.dtype) -> Any:
    return array if array.dtype == dtype else array.astype(dtype)


def _defer_if_near(first: Any, second: Any, mask: jax.Array | None, summed: bool) -> None:
    """Rounding must not decide a jump. XLA's last digit may not be NumPy's."""
    gap, slack = jnp.abs(first - second), _NEAR * (1 + jnp.abs(second))
    # A tie with a sum may be none in NumPy. Others, as of a row with its own quantile, are real.
    defer(gap < slack + _NEAR_A_SUM if summed else (gap > 0) & (gap < slack), mask)


def _whole_exponent(values: list[Value], result: np.dtype) -> int | None:
    base, exponent = values[0], values[1].array
    is_whole = isinstance(exponent, np.ndarray) and not exponent.ndim and exponent.dtype.kind == "i"
    if base.dtype == bool or not (result.kind == "f" or (is_whole and exponent >= 0)):
        refuse("it takes a power of whole numbers", "convert with astype(float)")
    return int(exponent) if is_whole else None


@listed(np.astype)
def astype(x: object, dtype: Any, /) -> Value:
    value, dtype = value_of(x), np.dtype(dtype)
    if value.dtype.kind == "f" and dtype.kind in "iu":
        value = apply_ufunc(np.trunc, value)
        limits = np.iinfo(dtype)
        defer(~((value.array >= float(limits.min)) & (value.array < float(limits.max))), value.mask)
    elif dtype.kind == "b":
        return apply_ufunc(np.not_equal, value, 0)
    return Value(_cast(value.array, dtype), value.mask, not value.is_rounded, value.summed)


@listed(np.where)
def where(condition: object, x: object, y: object, /) -> Value:
    values = [astype(condition, bool) if value_of(condition).dtype != bool else value_of(condition)]
    values += map(value_of, (x, y))
    dtype = np.result_type(
        *(z if isinstance(z, int | float) else value_of(z).dtype for z in (x, y))
    )
    chosen = jnp.where(values[0].array, *(_cast(value.array, dtype) for value in values[1:]))
    exact = not any(value.is_rounded for value in values)
    return Value(chosen, common_mask(*values), exact, any(value.summed for value in values))


@listed(np.clip)
def clip(a: object, a_min: object = None, a_max: object = None) -> Value:
    if a_min is not None and a_max is not None:  # Where they cross, pandas swaps the bounds.
        low, high = value_of(a_min), value_of(a_max)
        if isinstance(crossed := low.array > high.array, jax.Array) or crossed.any():
            defer(crossed, common_mask(low, high))
    raised = value_of(a) if a_min is None else apply_ufunc(np.maximum, a, a_min)
    return raised if a_max is None else apply_ufunc(np.minimum, raised, a_max)


@listed(np.round, np.around)
def rounded_to(a: object, decimals: int = 0) -> Value:
    value = value_of(a)
    if value.dtype.kind != "f" or decimals < 0:
        refuse("it rounds to tens, or rounds whole numbers")
    if not decimals:
        return apply_ufunc(np.rint, value)
    scaled = apply_ufunc(np.multiply, value, 10.0**decimals)
    return apply_ufunc(np.divide, apply_ufunc(np.rint, scaled), 10.0**decimals)


@listed(np.isin)
def isin(element: object, test_elements: object) -> Value:
    found = value_of(False)
    if not isinstance(options := whole(test_elements), np.ndarray) or not options.size:
        refuse("it looks for values among the data")
    for option in options.flat:
        found = apply_ufunc(np.logical_or, found, apply_ufunc(np.equal, element, option))
    return found
