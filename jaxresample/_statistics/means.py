"""The base of statistics that are functions of column means, and so need only a plan's totals.

Features are computed from ``x - pivot``, for a pivot near the data, so that sums keep their digits.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import (
    Array,
    PyTree,
    Sample,
    as_pivot,
    is_traced,
    matmul,
    take,
    typical_row,
)
from jaxresample._base.errors import warn
from jaxresample._derive.calls import OfSums
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.base import Route, Shortcut, Statistic, Weigher

Centre: TypeAlias = Callable[[Array], jax.Array]
"""Maps a (rows, columns) table to one row to subtract from it."""

Combine: TypeAlias = Callable[[jax.Array, jax.Array | int], PyTree]
"""Maps a table's column means and the total weight to the statistic."""

_ROWS_TO_JUDGE = 256


class OfMeans(Statistic):
    """A function of the column means of a table of features, which `expand` defines."""

    paired = True
    form = "sums"
    smooth: bool | None = True
    takes_powers = True
    """Whether its features lose accuracy when centred far from the rows that are averaged."""

    def expand(self, data: Sample, centre: Centre) -> tuple[jax.Array, Combine]:
        """Return a (rows, features) table, and what to do with its means."""
        raise NotImplementedError

    def evaluate(self, data: Sample) -> PyTree:
        table, combine = self.expand(data, centre_of)
        return combine(table.mean(axis=0), len(table))

    def evaluate_plainly(self, data: Sample) -> PyTree:
        def centre(table: Array) -> jax.Array:
            return table.mean(axis=0) if self.takes_powers else jnp.zeros_like(table.sum(axis=0))

        table, combine = self.expand(data, centre)
        return combine(table.mean(axis=0), jnp.asarray(len(table), table.dtype))

    def weigher(self, data: Sample) -> Weigher:
        def weigh(weights: Sequence[jax.Array]) -> PyTree:
            def average(table: jax.Array) -> jax.Array:
                return matmul(weights[0], table) / weights[0].sum()

            table, combine = self.expand(data, lambda rows: centre_of(rows, weights[0]))
            return combine(average(table), weights[0].sum())

        return weigh

    def table(self, data: Sample) -> tuple[jax.Array, OfSums]:
        table, combine = self.expand(data, self._pivot)
        return table, lambda sums, total: combine(sums / total, total)

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        (route,) = self.separate_routes(parts)
        return route

    def separate_routes(self, parts: Sequence[PlannedSample]) -> list[Route]:
        # Parts of one pool get the very same table, so that XLA can merge their loops.
        samples = {id(part.sample): part.sample for part in parts}
        expanded = functools.cache(lambda sample: self.expand(samples[sample], self._pivot))
        return [self._route(part, expanded) for part in parts]

    def _route(
        self, part: PlannedSample, expanded: Callable[[int], tuple[jax.Array, Combine]]
    ) -> Route:
        if not part.plan.gives_weights:
            return (
                self.fallback_route([part]) if self.takes_powers else self._route_on_new_data(part)
            )
        table, combine = expanded(id(part.sample))
        if self.takes_powers and part.rows_suffice(table.shape[1]):
            return self.fallback_route([part])
        totals = part.totals(table)

        def from_totals(number: jax.Array) -> PyTree:
            sums, count = totals(number)
            return combine(sums / count, count)

        by_subtraction = part.pooled and not part.placement.traced
        return Shortcut(from_totals) if self.takes_powers or by_subtraction else from_totals

    def _route_on_new_data(self, part: PlannedSample) -> Route:
        """Centre new data on the sample's own pivots, so that a GPU need not store them."""
        pivots: list[jax.Array] = []

        def remember(table: Array) -> jax.Array:
            pivots.append(self._pivot(table))
            return pivots[-1]

        self.expand(part.sample, remember)

        def route(number: jax.Array) -> PyTree:
            unused = iter(pivots)
            table, combine = self.expand(part.resample(number), lambda _: next(unused))
            return combine(table.mean(axis=0), len(table))

        return route

    def _pivot(self, table: Array) -> jax.Array:
        """Return a row near the data, which serves every resample."""
        pivot = typical_row(table)
        if self.takes_powers:
            return pivot
        # A pivot would round away the digits of rows far smaller than itself, zeros above all.
        return jnp.where(16 * lax.stop_gradient(jnp.abs(table)).min(axis=0) >= abs(pivot), pivot, 0)

    def has_linear_jackknife(self, data: Sample) -> bool:
        return True


@np.errstate(all="ignore")
def warn_if_powers_leave_range(name: str, columns: PyTree, power: int) -> None:
    """Warn if that power of a column's deviations overflows or vanishes, judged by spaced rows."""
    for leaf in jax.tree.leaves(columns):
        if is_traced(leaf):
            continue
        rows, limits = np.asarray(leaf)[:: len(leaf) // _ROWS_TO_JUDGE + 1], np.finfo(leaf.dtype)
        spans = np.ravel(rows.max(axis=0) - rows.min(axis=0))
        powers = spans**power
        lost = (powers < limits.tiny / limits.eps**0.5) | (powers > limits.max / len(leaf))
        if lost.any() and (lost := lost & (spans > 0) & (spans < np.inf)).any():
            warn(
                f"{name} raises the data to the power {power}, which does not fit in a "
                f"{leaf.dtype} for a column that spans {spans[lost][0]:.0e}, so its value cannot "
                "be trusted. Rescale the data, so that their spread is nearer 1."
            )
            return


def variance_from(mean_square: jax.Array, mean: jax.Array) -> jax.Array:
    """Return the variance, or NaN if the rows lie so far from the pivot that sums cancel."""
    variance = mean_square - mean**2
    # Fourth powers lose the square of this ratio, and so keep most of their digits.
    cancels = variance < jnp.finfo(variance.dtype).eps ** 0.14 * mean_square
    return jnp.where(cancels, np.nan, variance)


def centre_of(table: Array, weights: jax.Array | None = None) -> jax.Array:
    """Return the column means, as a pivot. A constant column gives its value exactly."""
    if weights is None:
        return as_pivot(table[0] + (table - table[:1]).mean(axis=0))
    heaviest = take(table, weights.argmax())
    return as_pivot(heaviest + matmul(weights, table - heaviest[None]) / weights.sum())
