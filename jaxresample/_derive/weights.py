"""The weights form: the function on the sample itself, with a weight for each row."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, take
from jaxresample._derive import sorting
from jaxresample._derive.ordered import Ordered, any_present, ranks
from jaxresample._derive.running import Runner
from jaxresample._derive.sizes import Sizes
from jaxresample._derive.steps import Step, Value
from jaxresample._derive.tags import SAME, Rows, reduced_axes, row_axes


class WeightsRunner(Runner):
    def __init__(
        self,
        sizes: Sizes,
        weights: Sequence[Array],
        totals: Sequence[Array],
        whole: bool,
        traced: bool,
    ) -> None:
        super().__init__(sizes, totals, whole, traced)
        self._weights = weights

    def apply(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.kind == "sorted":
            return [sorting.apply(self, step, operands)]
        if step.kind == "inside":
            operands = list(map(self._without_absent_rows, step.inputs, operands))
        own = {"reduce": self._reduce, "sort": self._sort, "ranks": self._ranks, "svd": self._svd}
        return (
            own[step.kind](step, *operands) if step.kind in own else super().apply(step, operands)
        )

    def _weights_of(self, rows: Rows) -> Array:
        runs = [
            jnp.tile(jnp.repeat(self._weights[x.sample], x.repeats), x.tiles) for x in rows.runs
        ]
        return runs[0] if len(runs) == 1 else jnp.concatenate(runs)

    def _along(self, rows: Rows, axis: int, rank: int) -> Array:
        return lax.expand_dims(self._weights_of(rows), [at for at in range(rank) if at != axis])

    def _reduce(self, step: Step, *operands: Array) -> list[Array]:
        """An absent row is masked as well as weighted, because zero times NaN is not zero."""
        factors: list[list[Array]] = [[] for _ in operands]
        for places in reduced_axes(step).values():
            tags = (step.inputs[at].axes[axis] for at, axis in places)
            if rows := next((tag for tag in tags if isinstance(tag, Rows)), None):
                for at, axis in places:
                    factors[at].append(self._along(rows, axis, operands[at].ndim))
        if not any(factors):
            return list(super().apply(step, list(operands)))
        weighed = 2 if step.name == "scatter-add" else 0
        weights, values = functools.reduce(operator.mul, factors[weighed]), operands[weighed]
        if step.name == "reduce_or":
            return [any_present(values, weights != 0, step.params["axes"])]
        if step.name in ("reduce_and", "reduce_max", "reduce_min"):
            return self.bind(step, [sorting.masked(step, values, weights != 0)])
        if step.name == "reduce_prod":
            total = (jnp.where(weights != 0, values, 1) ** weights).prod(axis=step.params["axes"])
            return [self.typed(total, step.outputs[0])]
        if self.whole and step.outputs[0].dtype.kind in "iu":  # A float32 would round the sum.
            weights = weights.astype(values.dtype)
        values = jnp.where(weights != 0, values, 0) * weights
        if step.name == "reduce_sum":
            total = values.sum(axis=step.params["axes"])
        elif step.name == "scatter-add":
            start, numbers = (
                jnp.asarray(operands[0], values.dtype),
                step.params["dimension_numbers"],
            )
            total = lax.scatter_add(start, operands[1], values, numbers, mode=step.params["mode"])
        else:
            other = jnp.where(functools.reduce(operator.mul, factors[1]) != 0, operands[1], 0)
            dtype, numbers = jnp.result_type(values, other), step.params["dimension_numbers"]
            total = lax.dot_general(
                values.astype(dtype), other.astype(dtype), numbers, step.params["precision"]
            )
        return [self.stretched(step, self.typed(total, step.outputs[0]))]

    def _sort(self, step: Step, values: Array) -> list[Ordered]:
        (value,), axis = step.inputs, step.params["dimension"]
        rows, source = value.axes[axis], value.source
        # JAX's quantiles first turn a column with any NaN into all NaN. That keeps its order.
        unequal = source and [x for x in source.inputs if x.shape and x.axes[axis] != SAME]
        if (
            source
            and source.name == "select_n"
            and unequal
            and len(unequal) == 1
            and unequal[0] is not source.inputs[0]
        ):
            order = jnp.argsort(self.read(unequal[0]), axis=axis)
            choices = [
                jnp.take_along_axis(self.read(x), order, axis) if x is unequal[0] else self.read(x)
                for x in source.inputs
            ]
            (values,) = self.bind(source, choices)
        else:
            order = jnp.argsort(values, axis=axis)
            values = jnp.take_along_axis(values, order, axis)
        total = sum(self.totals[run.sample] * run.repeats * run.tiles for run in rows.runs)
        return [Ordered([values], take(self._weights_of(rows), order), axis, 0, total)]

    def _ranks(self, step: Step, values: Array) -> list[Array]:
        axis, method = step.params["axis"], step.params["method"]
        weights = self._weights_of(step.inputs[0].axes[axis])
        return [
            self.typed(jnp.apply_along_axis(ranks, axis, values, weights, method), step.outputs[0])
        ]

    def _svd(self, step: Step, table: Array) -> list[Array]:
        """Scaling each row by the root of its weight leaves the values and the other vectors."""
        (axis,) = row_axes(step.inputs[0])
        weights = self._along(step.inputs[0].axes[axis], axis, 2).astype(table.dtype)
        roots = jnp.sqrt(jnp.where(weights != 0, weights, 1))
        results = self.bind(step, [jnp.where(weights != 0, table * roots, 0)])
        if len(results) > 1:
            results[1 + axis] /= roots
        return results

    def _without_absent_rows(self, value: Value, operand: Any) -> Any:
        """Put a present row in their places: a NaN in a loop would reach the whole gradient."""
        for axis in row_axes(value) if self.traced else ():
            weights = self._weights_of(value.axes[axis])
            rows = jnp.where(weights != 0, lax.iota(np.int32, len(weights)), weights.argmax())
            operand = jnp.take(operand, rows, axis, mode="clip")
        return operand
