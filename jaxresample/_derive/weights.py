"""The weights form: the function on the sample itself, with a weight for each row.

An absent row is masked as well as weighted, because zero times NaN is not zero.
"""

import functools
import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import any_in_batch, matmul, take
from jaxresample._derive.interpreter import NO_WEIGHTS_IN_RULE, Interpreter
from jaxresample._derive.rules import RuleTable, reduced_axes
from jaxresample._derive.sorted_rows import SORTED_RULES, SortedRows, masked
from jaxresample._derive.steps import SAME, Segment, Step, Underivable, Value, has_rows

_RULES = RuleTable[Sequence[jax.Array | SortedRows]]()
"""For steps that combine rows. Each rule takes the interpreter, the step and its operands."""


@dataclass(eq=False)
class WeightsInterpreter(Interpreter):
    """Runs a function with a vector of weights for each sample."""

    sample_weights: Sequence[jax.Array]
    unmasked: Collection[Step]
    """The built-ins among these steps get their absent rows too, and so can sort them once."""
    not_finite: list[jax.Array] = field(default_factory=list)
    """For each value of such a built-in, whether it is not finite, perhaps from an absent row."""

    def apply(self, step: Step, operands: Sequence[jax.Array]) -> Sequence[object]:
        if step.kind == "sorted":
            return [SORTED_RULES[step.name](self, step, *operands)]
        if step.kind in ("sort", "ranks", "svd") or (step.kind == "reduce" and _reduced_rows(step)):
            return _RULES[step.name](self, step, *operands)
        if step.kind in ("of_sums", "of_weights"):
            return self._built_in(step, operands)
        if step.kind == "inside" and self.traced:
            operands = list(map(self._without_absent_rows, step.inputs, operands))
        return super().apply(step, operands)

    def weights(self, segments: Sequence[Segment], axis: int = 0, rank: int = 1) -> jax.Array:
        """Return the weights of an axis of rows, laid along ``axis`` of ``rank`` axes."""
        parts = [
            jnp.tile(jnp.repeat(self.sample_weights[x.sample], x.repeats), x.tiles)
            for x in segments
        ]
        joined = parts[0] if len(parts) == 1 else jnp.concatenate(parts)
        return lax.expand_dims(joined, [at for at in range(rank) if at != axis])

    def reduced_weights(self, step: Step, operand: int = 0) -> jax.Array:
        """Return the weight of each element of an operand, along the rows that a step reduces."""
        rank = len(step.inputs[operand].shape)
        factors = [
            self.weights(segments, axis, rank)
            for segments, at, axis in _reduced_rows(step)
            if at == operand
        ]
        return functools.reduce(operator.mul, factors)

    def weighted(self, step: Step, values: jax.Array, operand: int = 0) -> jax.Array:
        """Return an operand of a sum, times its weights."""
        weights = self.reduced_weights(step, operand)
        if self.is_exact(step):
            weights = weights.astype(int).astype(step.outputs[0].dtype)
        return jnp.where(weights != 0, values, 0) * weights

    def is_exact(self, step: Step) -> bool:
        """Return whether a step's result is an integer, which a float could round."""
        return self.whole and step.outputs[0].dtype.kind in "iu"

    def without_derivative(self, step: Step, operands: Sequence[jax.Array]) -> list[jax.Array]:
        """Refuse only a gradient that reaches the step, since its values need no rule."""
        reason, unchanged = Underivable(NO_WEIGHTS_IN_RULE, step), jax.custom_jvp(lambda x: x)

        @unchanged.defjvp
        def refuse(*_: object) -> NoReturn:
            raise TypeError(
                f"This result has no gradient: {reason}. Take the weights yourself with "
                "jrs.weighted(lambda x, weights: ...), or use a scheme that draws a fixed number "
                "of rows."
            )

        return list(map(unchanged, operands))

    def _built_in(self, step: Step, operands: Sequence[jax.Array]) -> list[jax.Array]:
        if step not in self.unmasked:
            operands = list(map(self._without_absent_rows, step.inputs, operands))
        rows = next(filter(has_rows, step.inputs)).segments(0)
        value = step.params["callee"].weigh(operands, self.weights(rows))
        results = list(map(self.typed, jax.tree.leaves(value), step.outputs))
        if step in self.unmasked:
            self.not_finite += [~jnp.isfinite(each).all() for each in results]
        return results

    def _without_absent_rows(self, value: Value, operand: jax.Array) -> jax.Array:
        """Put a present row in their places: a NaN would spoil a built-in, or a loop's gradient."""
        for axis in value.row_axes:
            weights = self.weights(value.segments(axis))
            rows = jnp.where(weights != 0, lax.iota(np.int32, len(weights)), weights.argmax())
            operand = jnp.take(operand, rows, axis, mode="clip")
        return operand


def _reduced_rows(step: Step) -> list[tuple[tuple[Segment, ...], int, int]]:
    """Return the rows that a step reduces, with each operand and axis that runs along them."""
    found = []
    for places in reduced_axes(step).values():
        rows = [step.inputs[i].segments(a) for i, a in places if a in step.inputs[i].row_axes]
        found += [(rows[0], at, axis) for at, axis in places if rows]
    return found


@_RULES.register("reduce_sum")
def _sum(interpreter: WeightsInterpreter, step: Step, values: jax.Array) -> list[jax.Array]:
    total = interpreter.weighted(step, values).sum(axis=step.params["axes"])
    return [interpreter.finished_sum(step, total)]


@_RULES.register("dot_general")
def _dot(
    interpreter: WeightsInterpreter, step: Step, left: jax.Array, right: jax.Array
) -> list[jax.Array]:
    left = interpreter.weighted(step, left)
    right = jnp.where(interpreter.reduced_weights(step, 1) != 0, right, 0)
    dtype, numbers = jnp.result_type(left, right), step.params["dimension_numbers"]
    total = lax.dot_general(
        left.astype(dtype), right.astype(dtype), numbers, step.params["precision"]
    )
    return [interpreter.finished_sum(step, total)]


@_RULES.register("scatter-add")
def _scatter_add(
    interpreter: WeightsInterpreter,
    step: Step,
    start: jax.Array,
    index: jax.Array,
    updates: jax.Array,
) -> list[jax.Array]:
    updates, numbers = interpreter.weighted(step, updates, 2), step.params["dimension_numbers"]
    start = jnp.asarray(start, updates.dtype)
    total = lax.scatter_add(start, index, updates, numbers, mode=step.params["mode"])
    return [interpreter.finished_sum(step, total)]


@_RULES.register("reduce_max", "reduce_min", "reduce_or", "reduce_and")
def _extreme(interpreter: WeightsInterpreter, step: Step, values: jax.Array) -> list[jax.Array]:
    present = interpreter.reduced_weights(step) != 0
    if step.name == "reduce_or" and values.dtype == bool:
        return [_any_present(values, present, step.params["axes"])]
    return interpreter.bind(step, [masked(step, values, present)])


def _any_present(flags: jax.Array, present: jax.Array, axes: Sequence[int]) -> jax.Array:
    """Return whether a present row has a flag. Flags such as "is NaN" are rarely set at all."""

    def look() -> jax.Array:
        return (flags & present).any(axis=tuple(axes))

    nothing = jax.eval_shape(look)
    return lax.cond(flags.any(), look, lambda: jnp.zeros(nothing.shape, bool))


@_RULES.register("reduce_prod")
def _product(interpreter: WeightsInterpreter, step: Step, values: jax.Array) -> list[jax.Array]:
    weights = interpreter.reduced_weights(step)
    factors = jnp.where(weights != 0, values, 1)
    powers = _whole_power(factors, weights) if interpreter.is_exact(step) else factors**weights
    return [interpreter.typed(lax.reduce_prod(powers, step.params["axes"]), step.outputs[0])]


def _whole_power(base: jax.Array, counts: jax.Array) -> jax.Array:
    """Raise by repeated squaring. ``jnp.power`` reads only six bits of an integer exponent."""
    power, bits = jnp.ones_like(base), counts.astype(np.int32)
    for bit in range(31):
        power, base = jnp.where((bits >> bit) & 1, power * base, power), base * base
    return power


@_RULES.register("sort")
def _sort(interpreter: WeightsInterpreter, step: Step, values: jax.Array) -> list[SortedRows]:
    (value,), axis, read = step.inputs, step.params["dimension"], interpreter.read
    segments, source = value.segments(axis), value.source
    # JAX's quantiles first turn a column with any NaN into all NaN. That keeps its order, so the
    # column itself is sorted, which can be done once for all replicates.
    choices = source.inputs if source and source.name == "select_n" else []
    varying = [x for x in choices if x.shape and x.axes[axis] != SAME]
    if source and len(varying) == 1 and varying[0] is not choices[0]:
        order = jnp.argsort(read(varying[0]), axis=axis)
        (values,) = interpreter.bind(
            source,
            [
                jnp.take_along_axis(read(x), order, axis) if x in varying else read(x)
                for x in choices
            ],
        )
    else:
        order = jnp.argsort(values, axis=axis)
        values = jnp.take_along_axis(values, order, axis)
    total = sum(interpreter.totals[x.sample] * x.repeats * x.tiles for x in segments)
    return [SortedRows([values], take(interpreter.weights(segments), order), axis, 0, total)]


@_RULES.register("rankdata")
def _ranks(interpreter: WeightsInterpreter, step: Step, values: jax.Array) -> list[jax.Array]:
    axis, method = step.params["axis"], step.params["method"]
    weights = interpreter.weights(step.inputs[0].segments(axis))

    def of_column(column: jax.Array) -> jax.Array:
        order = jnp.argsort(column)
        totals = jnp.pad(jnp.cumsum(take(weights, order), 0), (1, 0))
        below, through = (
            take(totals, jnp.searchsorted(take(column, order), column, side))
            for side in ("left", "right")
        )
        rank = {"average": (below + through + 1) / 2, "min": below + 1, "max": through}[method]
        return jnp.where(_any_present(column != column, weights != 0, [0]), np.nan, rank)

    return [interpreter.typed(jnp.apply_along_axis(of_column, axis, values), step.outputs[0])]


@_RULES.register("svd")
def _svd(interpreter: WeightsInterpreter, step: Step, table: jax.Array) -> list[jax.Array]:
    """Scaling each row by the root of its weight leaves the values and the other vectors."""
    (axis,) = step.inputs[0].row_axes
    weights = interpreter.weights(step.inputs[0].segments(axis), axis, 2).astype(table.dtype)
    roots = jnp.sqrt(jnp.where(weights != 0, abs(weights), 1))
    scaled = jnp.where(weights != 0, table * roots, 0)

    def as_written() -> list[jax.Array]:
        return interpreter.bind(step, [scaled])

    def with_negative_weights() -> list[jax.Array]:  # As at the ends of an ABC interval.
        def upright(matrix: jax.Array) -> jax.Array:
            return matrix.T if axis else matrix

        basis, mixture = jnp.linalg.qr(upright(scaled))
        signed = jnp.where(weights.reshape(-1, 1) < 0, -basis, basis)
        root = jnp.linalg.cholesky(matmul(signed.T, basis)).T
        results = interpreter.bind(step, [upright(matmul(root, mixture))])
        if len(results) > 1:
            vectors = jax.scipy.linalg.solve_triangular(root, upright(results[1 + axis]))
            results[1 + axis] = upright(matmul(basis, vectors))
        return results

    if interpreter.whole:
        results = as_written()
    else:
        results = lax.cond(any_in_batch((weights < 0).any()), with_negative_weights, as_written)
    if len(results) > 1:
        results[1 + axis] /= roots
    return results
