"""Statistics that are functions of column means, and so need only a plan's totals."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Sample, Tree, as_pivot, matmul, take, typical_row
from jaxresample._plans.base import Part
from jaxresample._statistics.base import Route, Statistic, Unsure, Weigher

Centre: TypeAlias = Callable[[Array], Array]
"""Maps a (rows, columns) table to one row to subtract from it."""

Combine: TypeAlias = Callable[[Array, Array], Tree]
"""Maps a table's column means and the total weight to the statistic."""


class OfMeans(Statistic):
    paired = True
    form = "sums"
    smooth: bool | None = True
    takes_powers = True
    """Whether its features lose accuracy when centred far from the rows that are averaged."""

    @property
    def identity(self) -> Hashable:
        return self

    def expand(self, data: Sample, centre: Centre) -> tuple[Array, Combine]:
        """Return a (rows, features) table, and what to do with its means."""
        raise NotImplementedError

    def evaluate(self, data: Sample) -> Tree:
        table, combine = self.expand(data, centre_of)
        return combine(table.mean(axis=0), len(table))

    def evaluate_plainly(self, data: Sample) -> Tree:
        def centre(table: Array) -> Array:
            return table.mean(axis=0) if self.takes_powers else jnp.zeros_like(table.sum(axis=0))

        table, combine = self.expand(data, centre)
        return combine(table.mean(axis=0), jnp.asarray(len(table), table.dtype))

    def weigher(self, data: Sample) -> Weigher:
        def weigh(weights: Sequence[Array]) -> Tree:
            def average(table: Array) -> Array:
                return matmul(weights[0], table) / weights[0].sum()

            table, combine = self.expand(data, lambda rows: centre_of(rows, weights[0]))
            return combine(average(table), weights[0].sum())

        return weigh

    def route(self, parts: Sequence[Part]) -> Route:
        (route,) = self.separate_routes(parts)
        return route

    def separate_routes(self, parts: Sequence[Part]) -> list[Route]:
        # Parts of one pool get the very same table, so that XLA can merge their loops.
        samples = {id(part.sample): part.sample for part in parts}
        expanded = functools.cache(lambda sample: self.expand(samples[sample], self._pivot))
        return [self._route(part, expanded) for part in parts]

    def _route(self, part: Part, expanded: Callable[[int], tuple[Array, Combine]]) -> Route:
        if self.takes_powers and (part.pooled or not part.plan.gives_weights):
            return self.careful_route([part])
        if not part.plan.gives_weights:
            return self._in_one_pass(part)
        table, combine = expanded(id(part.sample))
        totals = part.totals(table)

        def from_totals(number: Array) -> Tree:
            sums, count = totals(number)
            return combine(sums / count, count)

        by_subtraction = part.pooled and not part.placement.traced
        return Unsure(from_totals) if self.takes_powers or by_subtraction else from_totals

    def _in_one_pass(self, part: Part) -> Route:
        """Centre new data on the sample's own pivots, so that a GPU need not store them."""
        pivots: list[Array] = []

        def remember(table: Array) -> Array:
            pivots.append(self._pivot(table))
            return pivots[-1]

        self.expand(part.sample, remember)

        def route(number: Array) -> Tree:
            unused = iter(pivots)
            table, combine = self.expand(part.resample(number), lambda _: next(unused))
            return combine(table.mean(axis=0), len(table))

        return route

    def _pivot(self, table: Array) -> Array:
        pivot = typical_row(table)
        if self.takes_powers:
            return pivot
        # A pivot would round away the digits of rows far smaller than itself, zeros above all.
        return jnp.where(16 * lax.stop_gradient(jnp.abs(table)).min(axis=0) >= abs(pivot), pivot, 0)

    def has_linear_jackknife(self, data: Sample) -> bool:
        return True


def variance_from(mean_square: Array, mean: Array) -> Array:
    """The variance, or NaN if the rows lie so far from their pivot that their powers cancel."""
    variance = mean_square - mean**2
    # Fourth powers lose the square of this ratio, and so keep most of their digits.
    cancels = variance < jnp.finfo(variance.dtype).eps ** 0.14 * mean_square
    return jnp.where(cancels, np.nan, variance)


def centre_of(table: Array, weights: Array = None) -> Array:
    """The column means. Those of offsets from one row give a constant back exactly."""
    if weights is None:
        return as_pivot(table[0] + (table - table[:1]).mean(axis=0))
    anchor = take(table, weights.argmax())
    return as_pivot(anchor + matmul(weights, table - anchor[None]) / weights.sum())
