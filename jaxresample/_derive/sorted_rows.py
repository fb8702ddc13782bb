"""Sorted rows in the weights form, and what each primitive does to them.

The sample is sorted once. In a resample, each row then fills a run of places as long as its weight.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import divide, take
from jaxresample._derive.interpreter import NEEDS_WHOLE_COUNT, Interpreter
from jaxresample._derive.rules import ELEMENTWISE, REDUCTIONS, RuleTable
from jaxresample._derive.sizes import Number
from jaxresample._derive.steps import OTHER, Step, Underivable, Value
from jaxresample._derive.tags import NO_RULE_FOR_SORTED, keeps_polynomials

_NO_POLYNOMIAL = "is no polynomial in the places of the sorted rows"
_HIGHEST_DEGREE = 4
_FOLDS = 8
# The sums of t**0, t**1... over the whole numbers t below w.
_POWER_SUMS: list[Callable[[jax.Array], jax.Array]] = [
    lambda w: w,
    lambda w: w * (w - 1) / 2,
    lambda w: w * (w - 1) * (2 * w - 1) / 6,
    lambda w: (w * (w - 1) / 2) ** 2,
    lambda w: w * (w - 1) * (2 * w - 1) * (3 * w * w - 3 * w - 1) / 30,
]


@dataclass(frozen=True)
class SortedRows:
    """Sorted rows with their weights.

    At place p, within row i's run, the value is the sum of ``terms[d][i] * p**d``.
    """

    terms: Sequence[jax.Array]
    weights: jax.Array
    axis: int
    start: Number
    stop: Number
    """With ``start``, the window of places that slices have left."""

    def runs(self) -> tuple[jax.Array, jax.Array]:
        """Return where each row's run begins within the window, and its length there."""
        ends = jnp.cumsum(self.weights, self.axis)
        first = jnp.clip(ends - self.weights, self.start, self.stop)
        return first, jnp.clip(ends, self.start, self.stop) - first

    def total(self) -> jax.Array:
        """Return the sum over the window's places."""
        first, length = self.runs()
        total: jax.Array | int = 0
        for degree, term in enumerate(self.terms):
            places = sum(
                math.comb(degree, power) * first ** (degree - power) * _POWER_SUMS[power](length)
                for power in range(degree + 1)
            )
            total += _absent_as_zero(term, length) * places
        return jnp.sum(total, axis=self.axis)

    def at(self, places: jax.Array, whole: bool) -> jax.Array:
        """Return the values at some of the window's places, along the sorted axis."""
        places = jnp.clip(places, 0, jnp.maximum(self.stop - self.start - 1, 0)) + self.start
        if not whole:  # A place is then the mean over one unit of weight.

            def unit_from(place: jax.Array) -> jax.Array:
                unit = replace(self, start=place, stop=jnp.minimum(place + 1, self.stop))
                return divide(unit.total(), unit.runs()[1].sum(axis=self.axis))

            return jax.vmap(unit_from, out_axes=self.axis)(places)
        rows = jnp.apply_along_axis(_rows_at, self.axis, self.weights, places)
        value, *higher = (jnp.take_along_axis(x, rows, self.axis, mode="clip") for x in self.terms)
        along = lax.expand_dims(places, [at for at in range(value.ndim) if at != self.axis])
        for degree, term in enumerate(higher, 1):
            value += term * along**degree
        return (
            jnp.where(self.stop > self.start, value, np.nan) if value.dtype.kind == "f" else value
        )

    def reversed(self) -> "SortedRows":
        total = self.weights.sum(axis=self.axis).reshape(-1)[0]
        term, weights = (jnp.flip(each, self.axis) for each in (*self.terms, self.weights))
        return SortedRows([term], weights, self.axis, total - self.stop, total - self.start)

    def accumulated(self) -> "SortedRows":
        """Return the running totals, which rise along a straight line within a run."""
        first, length = self.runs()
        values = _absent_as_zero(self.terms[0], length).astype(length.dtype)
        before = jnp.cumsum(values * length, self.axis) - values * length
        return replace(self, terms=[before + values * (1 - first), values])


def _absent_as_zero(values: jax.Array, length: jax.Array) -> jax.Array:
    """Zero absent rows, unless finite: a row at the window's edge still has a derivative."""
    return jnp.where((length != 0) | jnp.isfinite(values), values, 0)


def _rows_at(weights: jax.Array, places: jax.Array) -> jax.Array:
    """Find each place's block of rows and then its row, with no long running total."""
    size = 2 ** (len(weights).bit_length() // 2)
    blocks = jnp.pad(weights, (0, -len(weights) % size)).reshape(-1, size)
    sums = lax.platform_dependent(blocks, cpu=lambda x: x.sum(axis=1), default=_folded_sums)
    passed = jnp.cumsum(sums)[None] <= places[:, None]
    block = jnp.minimum(passed.sum(axis=1, dtype=np.int32), len(blocks) - 1)
    left = places - jnp.where(passed, sums[None], 0).sum(axis=1)
    within = (jnp.cumsum(take(blocks, block), axis=1) <= left[:, None]).sum(axis=1, dtype=np.int32)
    return block * size + within


def _folded_sums(blocks: jax.Array) -> jax.Array:
    """Return ``blocks.sum(axis=1)`` as suits a GPU.

    Each block's slices are added together first, or each thread would add only two weights.
    """
    return functools.reduce(lax.add, jnp.split(blocks, min(blocks.shape[1], _FOLDS), 1)).sum(axis=1)


def masked(step: Step, values: jax.Array, present: jax.Array) -> jax.Array:
    """Give absent rows the value that a maximum, a minimum, an "or" or an "and" ignores."""
    lowest = step.name in ("reduce_max", "reduce_or")
    if values.dtype == bool or step.name in ("reduce_or", "reduce_and"):
        no_bits = np.zeros((), values.dtype)
        return jnp.where(present, values, no_bits if lowest else ~no_bits)
    limits = np.iinfo(values.dtype) if values.dtype.kind in "iu" else None
    ends = (limits.min, limits.max) if limits else (-np.inf, np.inf)
    return jnp.where(present, values, np.array(ends[not lowest], values.dtype))


SORTED_RULES = RuleTable[jax.Array | SortedRows]()
"""For steps of the kind "sorted". Each rule takes the interpreter, the step and its operands."""


@SORTED_RULES.register(*ELEMENTWISE, "dot_general")
def _arithmetic(
    interpreter: Interpreter, step: Step, *operands: jax.Array | SortedRows
) -> jax.Array | SortedRows:
    rows = next(each for each in operands if isinstance(each, SortedRows))
    terms = [_terms(interpreter, value, rows) for value in step.inputs]
    rows = replace(rows, terms=_combined(interpreter, step, terms))
    return interpreter.typed(rows.total(), step.outputs[0]) if step.name == "dot_general" else rows


def _terms(interpreter: Interpreter, value: Value, like: SortedRows) -> list[jax.Array]:
    """Return any operand that meets sorted rows, as a polynomial in their places."""
    if value.sorted_axis is not None:
        return list(interpreter.known[value].terms)
    if not value.shape:
        return [interpreter.read(value)]
    if value.axes[like.axis] != OTHER:
        return [lax.slice_in_dim(jnp.asarray(interpreter.read(value)), 0, 1, axis=like.axis)]
    step = value.source
    assert step is not None
    if step.name == "iota":
        return [jnp.asarray(each, interpreter.dtype) for each in (-like.start, 1)]
    if step.name == "broadcast_in_dim":
        return [jnp.squeeze(x) for x in _terms(interpreter, step.inputs[0], replace(like, axis=0))]
    return _combined(interpreter, step, [_terms(interpreter, each, like) for each in step.inputs])


def _combined(
    interpreter: Interpreter, step: Step, operands: list[list[jax.Array]]
) -> list[jax.Array]:
    """Apply a step to polynomials in the places, each a list of terms by degree."""
    name, varying = step.name, [len(terms) > 1 for terms in operands]
    if not any(varying) and name != "dot_general":
        return interpreter.bind(step, jnp.broadcast_arrays(*(terms[0] for terms in operands)))
    if name != "dot_general" and not keeps_polynomials(step, varying):
        raise Underivable(_NO_POLYNOMIAL, step)
    first, *others = ([jnp.asarray(x, interpreter.dtype) for x in terms] for terms in operands)
    if name in ("add", "sub"):
        combine = jnp.add if name == "add" else jnp.subtract
        return [combine(*pair) for pair in itertools.zip_longest(first, others[0], fillvalue=0)]
    if name in ("neg", "div"):
        return [term / (others[0][0] if others else -1) for term in first]
    copies = 2 if name == "square" else step.params.get("y", 1)
    product = functools.reduce(_product, [first] * copies + others)
    if len(product) > _HIGHEST_DEGREE + 1:
        raise Underivable(_NO_POLYNOMIAL, step)
    return product


def _product(left: list[jax.Array], right: list[jax.Array]) -> list[jax.Array]:
    terms: dict[int, jax.Array] = {}
    for (i, first), (j, second) in itertools.product(enumerate(left), enumerate(right)):
        terms[i + j] = terms.get(i + j, 0) + first * second
    return list(terms.values())


@SORTED_RULES.register("reduce_sum")
def _sum(interpreter: Interpreter, step: Step, rows: SortedRows) -> jax.Array:
    others = tuple(at - (at > rows.axis) for at in step.params["axes"] if at != rows.axis)
    return interpreter.typed(rows.total().sum(axis=others), step.outputs[0])


@SORTED_RULES.register(*REDUCTIONS - {"reduce_sum"})
def _extreme(interpreter: Interpreter, step: Step, rows: SortedRows) -> jax.Array:
    if len(rows.terms) > 1 or step.name == "reduce_prod":
        raise Underivable(NO_RULE_FOR_SORTED, step)
    return interpreter.bind(step, [masked(step, rows.terms[0], rows.runs()[1] != 0)])[0]


@SORTED_RULES.register("rev")
def _reverse(interpreter: Interpreter, step: Step, rows: SortedRows) -> SortedRows:
    if len(rows.terms) > 1 or tuple(step.params["dimensions"]) != (rows.axis,):
        raise Underivable(NO_RULE_FOR_SORTED, step)
    return rows.reversed()


@SORTED_RULES.register("cumsum")
def _cumsum(interpreter: Interpreter, step: Step, rows: SortedRows) -> SortedRows:
    if len(rows.terms) > 1 or step.params["axis"] != rows.axis or step.params["reverse"]:
        raise Underivable(NO_RULE_FOR_SORTED, step)
    return rows.accumulated()


@SORTED_RULES.register("searchsorted")
def _search(interpreter: Interpreter, step: Step, rows: SortedRows, values: jax.Array) -> jax.Array:
    """Count the weight of the sample's rows that come before each value."""
    (before,) = interpreter.bind(step, [rows.terms[0], values])
    totals = jnp.cumulative_sum(rows.weights, include_initial=True)
    return interpreter.typed(take(totals, before), step.outputs[0])


@SORTED_RULES.register("transpose", "squeeze")
def _rearrange(interpreter: Interpreter, step: Step, rows: SortedRows) -> SortedRows:
    *terms, weights = (interpreter.bind(step, [x])[0] for x in (*rows.terms, rows.weights))
    return replace(rows, terms=terms, weights=weights, axis=step.outputs[0].sorted_axis or 0)


@SORTED_RULES.register("slice")
def _slice(interpreter: Interpreter, step: Step, rows: SortedRows) -> jax.Array | SortedRows:
    axis, (result,) = rows.axis, step.outputs
    cuts = list(map(slice, step.params["start_indices"], step.params["limit_indices"]))
    columns = (*cuts[:axis], slice(None), *cuts[axis + 1 :])
    *terms, weights = (x[columns] for x in jnp.broadcast_arrays(*rows.terms, rows.weights))
    rows = replace(rows, terms=terms, weights=weights)
    start, stop = interpreter.sizes.window(step, interpreter.totals)
    if result.sorted_axis is None:
        picked = rows.at(jnp.full(1, start, interpreter.dtype), interpreter.whole)
        return interpreter.typed(picked, result)
    if step.inputs[0].axes[axis] == result.axes[axis]:
        return rows
    return replace(rows, start=rows.start + start, stop=rows.start + stop)


@SORTED_RULES.register("dynamic_slice")
def _dynamic_slice(
    interpreter: Interpreter, step: Step, rows: SortedRows, *indices: jax.Array
) -> jax.Array:
    if any(index.dtype.kind == "f" for index in indices):
        raise Underivable(NEEDS_WHOLE_COUNT, step)
    picked = rows.at(jnp.full(1, indices[rows.axis], interpreter.dtype), interpreter.whole)
    found = lax.dynamic_slice(picked, indices, step.params["slice_sizes"])
    return interpreter.typed(found, step.outputs[0])


@SORTED_RULES.register("gather")
def _gather(
    interpreter: Interpreter, step: Step, rows: SortedRows, indices: jax.Array
) -> jax.Array:
    """Find the wanted places for every column, and let the step index those instead."""
    axis, numbers, sizes = rows.axis, step.params["dimension_numbers"], step.params["slice_sizes"]
    if axis not in numbers.start_index_map or sizes[axis] != 1 or indices.dtype.kind == "f":
        raise Underivable(NO_RULE_FOR_SORTED, step)
    indices, column = jnp.asarray(indices), numbers.start_index_map.index(axis)
    places = indices[..., column]
    picked = rows.at(places.reshape(-1).astype(interpreter.dtype), interpreter.whole)
    own = jnp.arange(places.size, dtype=places.dtype).reshape(places.shape)
    if step.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        own = jnp.where((places >= 0) & (places < rows.stop - rows.start), own, places.size)
    options = {name: step.params[name] for name in ("mode", "fill_value")}
    found = lax.gather(picked, indices.at[..., column].set(own), numbers, sizes, **options)
    return interpreter.typed(found, step.outputs[0])
