"""The sums form: the function of the column totals of one table for each sample.

A row's value is an array while it depends on the row alone. Once it also depends on the replicate,
as ``x - x.mean()`` does, it is a `Polynomial`, and a sum over the rows is made of column totals.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import matmul, pick_columns
from jaxresample._derive import svd
from jaxresample._derive.interpreter import Interpreter
from jaxresample._derive.polynomials import (
    ONE,
    ROUNDINGS_IN_A_TOTAL,
    Features,
    Polynomial,
    TooManyTerms,
    sums_by,
)
from jaxresample._derive.rules import ELEMENTWISE, LAYOUTS, RuleTable, axis_names
from jaxresample._derive.steps import Segment, Step, Underivable, Value, has_rows
from jaxresample._jaxpr.derivatives import for_inverting
from jaxresample._jaxpr.fingerprint import describe
from jaxresample._jaxpr.linalg import svd_with_any_signs

_NO_SUM = "is not a function of sums over the rows"
_WIDEST = 2**12
_SUMS_FOR_A_COLUMN = 4  # Wide data may have a wider table: enough for each column's kurtosis.
_HIGHEST_POWER = 8
_MOST_BINS = 2**10
# A total that is this much smaller than its terms has lost over a third of its digits.
_LEAST_SHARE_OF_TERMS = 0.38

_RULES = RuleTable[Sequence[jax.Array | Polynomial]]()
"""For steps on rows that depend on the replicate. Each rule takes the interpreter and the step."""


@dataclass(eq=False)
class SumsInterpreter(Interpreter):
    """Runs a function on the column ``sums`` of each sample's table, and finds those tables.

    Without ``sums`` it only finds the tables. ``pooled`` and ``pivot_rows`` are as in `Derivation`.
    """

    inputs: Sequence[Value]
    sums: Sequence[jax.Array] | None
    pooled: bool
    pivot_rows: int | None

    def __post_init__(self) -> None:
        super().__post_init__()
        shared = Features(self.pivot_rows)
        self.features = [shared if self.pooled else Features(self.pivot_rows) for _ in self.totals]
        self.lost_digits: list[jax.Array] = []
        """For each sum over the rows, whether it lost too many digits to rounding."""
        self._totals_and_sums = self.sums and [
            jnp.concatenate([total[None], each])
            for total, each in zip(self.totals, self.sums, strict=True)
        ]
        columns = sum(math.prod(each.shape[1:]) for each in self.inputs if has_rows(each))
        self._widest = max(_WIDEST, _SUMS_FOR_A_COLUMN * columns)
        self._as_atoms: dict[Value, Polynomial] = {}
        self._varying: set[Value] = set()
        self._numbers: dict[Hashable, int] = {}
        self._names: dict[Value, Hashable] = {x: ("input", at) for at, x in enumerate(self.inputs)}
        seen = [0] * len(self.totals)
        for value in filter(has_rows, self.inputs if self.pooled else ()):
            sample = self.sample_of(value, None)  # Pooled samples have the same columns.
            self._names[value], seen[sample] = ("column", seen[sample]), seen[sample] + 1

    def apply(self, step: Step, operands: Sequence[jax.Array]) -> Sequence[object]:
        varies = step.kind != "plain" or any(map(self.varies, step.inputs))
        if varies:
            self._varying.update(step.outputs)
        if not (varies and has_rows(*step.inputs, *step.outputs)):
            return super().apply(step, operands)
        if step.name not in _RULES or step.kind in ("sort", "sorted", "ranks", "inside"):
            raise Underivable(_NO_SUM, step)
        try:
            results = _RULES[step.name](self, step)
            if any(each.width > self._widest for each in self.features):
                raise TooManyTerms
        except TooManyTerms:
            raise Underivable("would need too many sums", step) from None
        return results

    def varies(self, value: Value) -> bool:
        """Return whether a value depends on the replicate."""
        return value in self._varying or (self.sizes.varies and value.follows_size)

    def sample_of(self, value: Value, step: Step | None) -> int:
        """Return the sample whose rows lie along a value's only axis of rows."""
        axes = value.row_axes
        if len(axes) != 1:
            raise Underivable("works on pairs of rows" if axes else _NO_SUM, step)
        segment, *others = value.segments(axes[0])
        if others or segment != Segment(segment.sample):
            raise Underivable("pools samples or columns", step)
        return segment.sample

    def polynomial(self, value: Value, axis: int | None, step: Step) -> Polynomial:
        """Return an operand as a polynomial. ``axis`` is where rows would lie if it has none."""
        if not has_rows(value):
            return Polynomial.constant(jnp.asarray(self.without_rows(value, axis), self.dtype))
        if self.varies(value):
            return self.known[value]
        sample, source = self.sample_of(value, step), value.source
        # Moving or widening a column makes no new one.
        if source and not any(len(each.row_axes) > 1 for each in source.inputs):
            if source.name in LAYOUTS:
                return _rearranged(self, source)[source.outputs.index(value)]
            if source.name == "convert_element_type" and np.can_cast(
                source.inputs[0].dtype, value.dtype
            ):
                return self.polynomial(source.inputs[0], axis, step)
        if value not in self._as_atoms:  # Each of a table's columns may ask for it.
            found = self.atoms(self.name_of(value), self.read(value), value.row_axes[0], sample)
            self._as_atoms[value] = found
        return self._as_atoms[value]

    def atoms(
        self,
        key: Hashable,
        values: jax.Array,
        axis: int,
        sample: int,
        centred: bool = True,
        chooses: bool = False,
    ) -> Polynomial:
        """Return values of the row alone as a polynomial. See `Features.atoms`."""
        shape = (*values.shape[:axis], 1, *values.shape[axis + 1 :])
        if math.prod(shape) > self._widest or values.dtype.kind == "c":
            raise TooManyTerms
        columns = jnp.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        monomials, pivot = self.features[sample].atoms(key, columns, self.dtype, centred, chooses)
        own = Polynomial(
            shape, np.arange(len(monomials)), monomials, jnp.ones(len(monomials), self.dtype)
        )
        return own if pivot is None else own.plus(Polynomial.constant(pivot.reshape(shape)))

    def without_rows(self, value: Value, axis: int | None) -> jax.Array:
        """Return one copy of a value that is broadcast along ``axis``, without making the rest."""
        step = value.source
        if axis is None or not value.shape or value.shape[axis] == 1:
            return self.read(value)
        if step and step.name == "broadcast_in_dim":
            axes = list(step.params["broadcast_dimensions"])
            source = self.without_rows(step.inputs[0], axes.index(axis) if axis in axes else None)
            shape = (*value.shape[:axis], 1, *value.shape[axis + 1 :])
            return lax.broadcast_in_dim(source, shape, axes)
        if step and step.name in ELEMENTWISE:
            return self.bind(step, [self.without_rows(each, axis) for each in step.inputs])[0]
        return lax.slice_in_dim(self.read(value), 0, 1, axis=axis)

    def total(self, polynomial: Polynomial, sample: int, exact: bool = False) -> jax.Array:
        """Return the weighted sum over the rows, and note any loss. ``exact`` totals are counts."""
        features = self.features[sample]
        places = features.places_among_totals(polynomial.monomials)
        known = self._totals_and_sums
        totals = (
            pick_columns(known[sample], places) if known else jnp.zeros(len(places), self.dtype)
        )
        terms, unit = polynomial.coefficients * totals, float(jnp.finfo(self.dtype).eps)
        total, size = polynomial.add_up(terms), polynomial.add_up(jnp.abs(terms))
        if features.pivot_rows and not exact:
            # A stream has no rows to fall back on, and noise must not pass for a variance.
            noise = jnp.abs(total) < ROUNDINGS_IN_A_TOTAL * unit * size
            self.lost_digits.append(noise.any())
            return total - lax.stop_gradient(jnp.where(noise, total, 0))
        least = 0 if exact and self.whole else unit**_LEAST_SHARE_OF_TERMS * size
        sound = (jnp.abs(total) >= least) & (size < (1 / unit if exact else np.inf))
        if max(map(features.degree, polynomial.monomials.tolist())) > 1:
            # A product of small values may have underflowed before its coefficient could lift it.
            tiny = float(jnp.finfo(self.dtype).tiny)
            lost = polynomial.add_up(jnp.abs(polynomial.coefficients)) * self.totals[sample] * tiny
            sound &= ~(lost > jnp.maximum(unit * size, tiny / unit**2))
        self.lost_digits.append(~sound.all())
        return total

    def name_of(self, value: Value) -> Hashable:
        """Return a key that is equal for values computed alike, so that they share columns."""
        if value not in self._names:
            if (step := value.source) is None:
                key: Hashable = describe([each.constant for each in (value, *value.counterparts)])
            else:
                operands = tuple(map(self.name_of, step.inputs))
                params = describe(sorted(step.params.items()))
                key = step.name, params, operands, step.outputs.index(value)
            self._names[value] = self._numbers.setdefault((key, value.dtype), len(self._numbers))
        return self._names[value]


def _row_shape(value: Value) -> tuple[int, ...]:
    return tuple(1 if axis in value.row_axes else size for axis, size in enumerate(value.shape))


def _operands(interpreter: SumsInterpreter, step: Step) -> tuple[list[Polynomial], int, Hashable]:
    """Return each operand as a polynomial, their sample, and the name of the axis of rows."""
    pairs = list(zip(step.inputs, axis_names(step)[0], strict=True))
    rows = {(interpreter.sample_of(x, step), own[x.row_axes[0]]) for x, own in pairs if has_rows(x)}
    if len(rows) != 1:
        raise Underivable("works on pairs of rows", step)
    ((sample, name),) = rows
    if name is None:
        raise Underivable("pools samples or columns", step)
    parts = [
        interpreter.polynomial(x, own.index(name) if name in own else None, step)
        for x, own in pairs
    ]
    return parts, sample, name


@_RULES.register(*LAYOUTS)
def _rearranged(interpreter: SumsInterpreter, step: Step) -> Sequence[Polynomial]:
    """Move the elements' numbers with NumPy, and then take those elements."""
    parts, _, _ = _operands(interpreter, step)
    for result in step.outputs:
        interpreter.sample_of(result, step)
    offsets = np.cumsum([0, *(part.size for part in parts)])
    places = [part.places() + offset for part, offset in zip(parts, offsets, strict=False)]
    whole = Polynomial.joined(parts, (offsets[-1],), offsets[:-1].tolist())
    moved = zip(_moved_by_numpy(step, places), step.outputs, strict=True)
    return [whole.taken(each.reshape(_row_shape(result))) for each, result in moved]


def _moved_by_numpy(step: Step, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Apply one of `LAYOUTS` to arrays with one row, up to a final reshape."""
    params, first, shape = step.params, arrays[0], _row_shape(step.outputs[0])
    match step.name:
        case "broadcast_in_dim":
            new = [at for at in range(len(shape)) if at not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, new), shape)]
        case "slice":
            ends = params["start_indices"], params["limit_indices"]
            return [first[tuple(map(slice, *ends, params["strides"] or [1] * first.ndim))]]
        case "split" | "unstack":
            sizes = params.get("sizes", [1] * len(step.outputs))
            return np.split(first, np.cumsum(sizes)[:-1], params["axis"])
        case "concatenate":
            return [np.concatenate(arrays, params["dimension"])]
        case "stack":
            return [np.stack(arrays, params["axis"])]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "reshape" | "squeeze":
            return [first]
    raise Underivable(_NO_SUM, step)


@_RULES.register(*ELEMENTWISE)
def _elementwise(interpreter: SumsInterpreter, step: Step) -> list[Polynomial]:
    (result,), inputs = step.outputs, step.inputs
    sample, axis = interpreter.sample_of(result, step), result.row_axes[0]
    if result.dtype != interpreter.dtype:
        raise Underivable(_NO_SUM, step)

    def operand(at: int) -> Polynomial:
        return interpreter.polynomial(inputs[at], axis, step)

    def times(first: Polynomial, second: Polynomial) -> Polynomial:
        return first.times(second, interpreter.features[sample])

    def new_atom(function: Callable[[jax.Array], jax.Array], value: Value) -> Polynomial:
        if interpreter.varies(value):
            raise Underivable(_NO_SUM, step)
        key, values = (function, interpreter.name_of(value)), function(interpreter.read(value))
        return interpreter.atoms(key, values, axis, sample, chooses=True)

    match step.name:
        case "add" | "add_any":
            found = operand(0).plus(operand(1))
        case "sub":
            found = operand(0).plus(operand(1).scaled(-1))
        case "neg":
            found = operand(0).scaled(-1)
        case "mul":
            found = times(operand(0), operand(1))
        case "square" | "integer_pow" | "pow" if exponent := _whole_exponent(step):
            found = functools.reduce(times, [operand(0)] * exponent)
        case "div" if has_rows(inputs[1]):
            found = times(operand(0), new_atom(jnp.reciprocal, inputs[1]))
        case "div":
            divisor = operand(1)
            found = times(operand(0), replace(divisor, coefficients=1 / divisor.coefficients))
        case "select_n" if inputs[0].dtype == bool and has_rows(inputs[0]):
            off, on = new_atom(jnp.logical_not, inputs[0]), new_atom(jnp.asarray, inputs[0])
            found = times(off, operand(1)).plus(times(on, operand(2)))
        case "select_n" if inputs[0].dtype == bool:
            chosen = interpreter.without_rows(inputs[0], axis)
            off, on = (operand(at).broadcast(_row_shape(result)) for at in (1, 2))
            found = off.only_where(jnp.logical_not(chosen)).plus(on.only_where(chosen))
        case "convert_element_type" | "copy":
            found = operand(0)
        case "stop_gradient" if not interpreter.traced:
            found = operand(0)
        case _:
            raise Underivable(_NO_SUM, step)
    return [found.broadcast(_row_shape(result))]


def _whole_exponent(step: Step) -> int | None:
    """Return a power's exponent, if it is a small whole number that is the same at every size."""
    exponent, last = step.params.get("y", 2), step.inputs[-1]
    if step.name == "pow":
        if last.shape or last.constant is None or last.follows_size:
            return None
        exponent = float(last.constant)
    return int(exponent) if exponent in range(1, _HIGHEST_POWER + 1) else None


@_RULES.register("reduce_sum", "dot_general")
def _contracted(interpreter: SumsInterpreter, step: Step) -> list[jax.Array | Polynomial]:
    """Lay the operands along all the step's axes, multiply them, and sum."""
    if step.outputs[0].dtype.kind == "c":
        raise Underivable(_NO_SUM, step)
    parts, sample, rows = _operands(interpreter, step)
    (result,), (operands, (kept,)) = step.outputs, axis_names(step)
    names = list(dict.fromkeys([*kept, *(name for each in operands for name in each)]))
    aligned = []
    for part, own in zip(parts, operands, strict=True):
        places = part.places().transpose(np.argsort([names.index(name) for name in own]))
        missing = [at for at, name in enumerate(names) if name not in own]
        aligned.append(part.taken(np.expand_dims(places, missing)))
    product = functools.reduce(lambda a, b: a.times(b, interpreter.features[sample]), aligned)
    of_row = replace(product.summed(range(len(kept), len(names))), shape=_row_shape(result))
    if rows in kept:
        if step.kind != "plain" or result.dtype != interpreter.dtype:
            raise Underivable(_NO_SUM, step)
        return [of_row]
    total = interpreter.total(of_row, sample, exact=result.dtype.kind in "iu")
    return [interpreter.finished_sum(step, total)]


@_RULES.register("reduce_or", "reduce_and")
def _any_or_all(interpreter: SumsInterpreter, step: Step) -> list[jax.Array]:
    """Count the rows that would decide it."""
    (value,), negated = step.inputs, step.name == "reduce_and"
    if step.kind != "reduce" or interpreter.varies(value) or value.dtype != bool:
        raise Underivable(_NO_SUM, step)
    sample, (axis,) = interpreter.sample_of(value, step), value.row_axes
    others = tuple(at for at in step.params["axes"] if at != axis)
    deciding = (interpreter.read(value) ^ negated).any(axis=others, keepdims=True)
    key = step.name, others, interpreter.name_of(value)
    counts = interpreter.total(interpreter.atoms(key, deciding, axis, sample), sample)
    return [(counts > 0).reshape(step.outputs[0].shape) ^ negated]


@_RULES.register("scatter-add")
def _binned(interpreter: SumsInterpreter, step: Step) -> list[jax.Array]:
    """Rows added into bins, as by ``segment_sum`` or ``histogram``, get a mask for each bin."""
    (start, index, updates), read = step.inputs, interpreter.read
    if step.kind != "reduce" or not _adds_rows_to_bins(step) or interpreter.varies(index):
        raise Underivable(_NO_SUM, step)
    if math.prod(start.shape) > _MOST_BINS:
        raise TooManyTerms
    bins = start.shape[: index.shape[-1]]
    sample, places = interpreter.sample_of(index, step), read(index)
    if step.params["mode"] == lax.GatherScatterMode.CLIP:
        places = jnp.clip(places, 0, np.array(bins)[None] - 1)
    masks = (places[:, None] == np.array(list(np.ndindex(bins)))[None]).all(axis=2)
    masks = masks.reshape(*masks.shape, *[1] * (len(updates.shape) - 1))
    key = ("bins", bins, step.params["mode"], interpreter.name_of(index))
    if has_rows(updates) and not interpreter.varies(updates):
        values = jnp.where(masks, read(updates)[:, None], 0)
        binned = interpreter.atoms((key, interpreter.name_of(updates)), values, 0, sample)
    else:
        each = interpreter.polynomial(updates, 0, step)
        in_bin = interpreter.atoms((key, masks.ndim), masks, 0, sample, chooses=True)
        binned = in_bin.times(replace(each, shape=(1, *each.shape)), interpreter.features[sample])
    total = interpreter.total(binned, sample, start.dtype.kind in "iu").reshape(start.shape)
    return [interpreter.typed(read(start) + total, step.outputs[0])]


def _adds_rows_to_bins(step: Step) -> bool:
    """Return whether a scatter has an index for each row, into its operand's leading axes."""
    (start, index, updates), numbers = step.inputs, step.params["dimension_numbers"]
    leading = tuple(range(index.shape[-1]))
    return (
        numbers.scatter_dims_to_operand_dims == numbers.inserted_window_dims == leading
        and 0 not in numbers.update_window_dims
        and len(index.shape) == 2
        and updates.shape == (index.shape[0], *start.shape[len(leading) :])
        and has_rows(index)
        and not has_rows(start)
    )


@_RULES.register("built_in")
def _built_in(interpreter: SumsInterpreter, step: Step) -> list[jax.Array]:
    """Add the statistic's own table to the sample's. It gives NaN where it loses its digits."""
    callee = step.params["callee"]
    sample = interpreter.sample_of(next(filter(has_rows, step.inputs)), step)
    # Its pivots come from all the rows, so the tables of a stream could not be added.
    if any(map(interpreter.varies, step.inputs)) or interpreter.features[sample].pivot_rows:
        raise Underivable(_NO_SUM, step)
    try:
        table, of_sums = callee.table(list(map(interpreter.read, step.inputs)))
    except Underivable:
        raise Underivable(_NO_SUM, step) from None
    key = callee, *map(interpreter.name_of, step.inputs)
    sums = interpreter.total(interpreter.atoms(key, table, 0, sample, centred=False), sample)
    value = of_sums(*(x.astype(table.dtype) for x in (sums[0], interpreter.totals[sample])))
    results = list(map(interpreter.typed, jax.tree.leaves(value), step.outputs))
    interpreter.lost_digits += [~jnp.isfinite(each).all() for each in results]
    return results


@_RULES.register("svd")
def _svd(interpreter: SumsInterpreter, step: Step) -> list[jax.Array | Polynomial]:
    """Decompose a small matrix that has the same cross-products as the table."""
    if step.kind != "svd":
        raise Underivable(_NO_SUM, step)
    (value,) = step.inputs
    sample, (axis,) = interpreter.sample_of(value, step), value.row_axes
    table, features = interpreter.polynomial(value, axis, step), interpreter.features[sample]
    monomials, first_rows = np.union1d(table.monomials, [ONE]), features.pivot_rows
    size, width = len(monomials), table.size
    if interpreter.traced and not first_rows:
        raise Underivable("would lose part of its gradient as a function of sums", step)
    if not width <= size <= value.shape[axis] or value.dtype != interpreter.dtype:
        raise Underivable("has repeated columns, or too few rows", step)

    columns = features.values(monomials.tolist())
    basis, to_columns, unused = (
        svd.basis_from_first_rows(columns, first_rows)
        if first_rows
        else svd.orthonormal_basis(columns)
    )
    row = interpreter.atoms(("basis", *monomials.tolist()), basis, 0, sample, centred=False)
    column = row.taken(row.places().T)
    products = interpreter.total(column.times(row, features), sample) + jnp.diag(unused)
    root, inverse, regular = svd.scaled_cholesky(products) if first_rows else svd.cholesky(products)
    interpreter.lost_digits.append(~regular)

    places = np.searchsorted(monomials, table.monomials) * width + table.elements
    mixture = sums_by(places, table.coefficients, size * width).reshape(size, width)
    small = svd.product(root, matmul(to_columns, mixture))
    given = lax.stop_gradient(small) if step.inverts else small
    if first_rows:
        left, values, right = jnp.linalg.svd(given, full_matrices=False)
    else:
        left, values, right = svd_with_any_signs(given)
    if step.inverts:
        values, left, right = for_inverting(small, [values, left, right])
    if not step.params["compute_uv"]:
        return [values]
    vectors = column.times(Polynomial.constant(svd.product(inverse, left)), features).summed([0])
    return (
        [values, right.T, vectors.taken(vectors.places().T)] if axis else [values, vectors, right]
    )
