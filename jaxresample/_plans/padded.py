"""Plans whose sizes and labels are values, so that one program serves many samples.

Each gives the same draws as the plan that it stands for, and no weight to the padding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import UNCHECKED, Array, take
from jaxresample._draws import padded as draws
from jaxresample._draws.indices import indices_below
from jaxresample._draws.variates import indices_at_spacings
from jaxresample._engine import Placement
from jaxresample._plans.base import WIDE_TABLE, Plan, Totals
from jaxresample._plans.clusters import Clustered, totals_of_rows
from jaxresample._plans.deletion import LeaveOneOut, LeaveWindowOut, OneRowReweighted, Unchanged
from jaxresample._plans.independent import WithinStrata, WithReplacement

_T = TypeVar("_T")

LARGEST_CAPACITY = 2**16
"""More rows than this take longer to resample than to compile for."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def of_values(cls: type[_T]) -> type[_T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def capacity_for(rows: int, least: int) -> int:
    """A power of two, which lies on the same side of each bound on the draws as ``rows``."""
    return max(1 << (rows - 1).bit_length(), least)


def leading(rows: Array, capacity: int) -> Array:
    return lax.iota(np.int32, capacity) < rows


def without_padding(table: Array, rows: Array) -> Array:
    return jnp.where(leading(rows, len(table))[:, None], table, 0)


@of_values
class PaddedPlan(Plan):
    rows: Array

    @property
    def gives_data(self) -> bool:
        return False

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        return jnp.where(leading(self.rows, rows), self._counts(rows, token), 0).astype(dtype)

    def _counts(self, capacity: int, token: Any) -> Array:
        raise NotImplementedError


class Ranked(PaddedPlan):
    """One that finds a resample's order statistics without its rows."""

    @property
    def size(self) -> Array:
        return self.rows

    def at_ranks(self, values: Array, ranks: Array) -> Callable[[Any], Array]:
        raise NotImplementedError

    def _sorted(self, values: Array) -> Array:
        return jnp.sort(jnp.where(leading(self.rows, len(values)), values, np.inf))


@of_values
class Whole(Ranked):
    sums_ahead = True

    def _counts(self, capacity: int, token: Any) -> Array:
        return 1

    def totals(self, table: Array, placement: Placement) -> Totals:
        sums = without_padding(table, self.rows).sum(axis=0)
        return lambda _: (sums, self.rows.astype(table.dtype))

    def at_ranks(self, values: Array, ranks: Array) -> Callable[[Any], Array]:
        picked = take(self._sorted(values), ranks)
        return lambda _: picked


@of_values
class Drawn(Ranked):
    def _counts(self, capacity: int, token: Any) -> Array:
        return draws.counts_of_draws(token, self.rows, capacity)

    def totals(self, table: Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE or not placement.loops_over_rows:
            return super().totals(without_padding(table, self.rows), placement)
        size = self.rows.astype(table.dtype)
        return lambda key: (draws.sum_drawn_rows(key, table, self.rows), size)

    def at_ranks(self, values: Array, ranks: Array) -> Callable[[Any], Array]:
        ordered, rising = self._sorted(values), jnp.sort(ranks)
        gaps = jnp.diff(rising, prepend=np.int32(-1), append=self.rows)
        places = (rising[None] < ranks[:, None]).sum(axis=1, dtype=np.int32)
        return lambda key: take(ordered, take(indices_at_spacings(key, self.rows, gaps), places))


@of_values
class OneLeftOut(Ranked):
    sums_ahead = True

    @property
    def size(self) -> Array:
        return self.rows - 1

    def _counts(self, capacity: int, token: Any) -> Array:
        return lax.iota(np.int32, capacity) != token

    def totals(self, table: Array, placement: Placement) -> Totals:
        sums = OneRowReweighted().totals(without_padding(table, self.rows), placement)
        size = self.size.astype(table.dtype)
        return lambda row: (sums((row, 0, 1))[0], size)

    def at_ranks(self, values: Array, ranks: Array) -> Callable[[Any], Array]:
        return LeaveOneOut.shifted(values, self._sorted(values), ranks)


@of_values
class WindowLeftOut(PaddedPlan):
    places: Array
    """Each row's, in the order that the window moves along."""
    size: Array

    def _counts(self, capacity: int, token: Any) -> Array:
        start = jnp.minimum(token * self.size, self.rows - self.size)
        return (self.places < start) | (self.places >= start + self.size)

    def totals(self, table: Array, placement: Placement) -> Totals:
        return super().totals(without_padding(table, self.rows), placement)


@of_values
class DrawnInStrata(PaddedPlan):
    order: Array
    starts: Array
    sizes: Array
    """With ``starts``, of each row's stratum. A row of padding is a stratum of its own."""

    def _drawn(self, key: Array) -> Array:
        return take(self.order, indices_below(key, self.sizes, len(self.sizes)) + self.starts)

    def _counts(self, capacity: int, token: Any) -> Array:
        return jnp.zeros(capacity, np.int32).at[self._drawn(token)].add(1, **UNCHECKED)

    def totals(self, table: Array, placement: Placement) -> Totals:
        table, size = without_padding(table, self.rows), self.rows.astype(table.dtype)
        if table.shape[1] >= WIDE_TABLE:
            return super().totals(table, placement)
        return lambda key: (take(table, self._drawn(key)).sum(axis=0), size)


@of_values
class ByCluster(PaddedPlan):
    of_clusters: PaddedPlan
    codes: Array
    capacity: int = dataclasses.field(metadata={"static": True})
    """For the clusters."""

    sums_ahead = True

    def _counts(self, capacity: int, token: Any) -> Array:
        return take(self.of_clusters.weights(self.capacity, np.int32, token), self.codes)

    def totals(self, table: Array, placement: Placement) -> Totals:
        counted = without_padding(jnp.column_stack([table, jnp.ones_like(table[:, 0])]), self.rows)
        sums = jax.ops.segment_sum(counted, self.codes, self.capacity)
        return totals_of_rows(self.of_clusters.totals(sums, placement))


def padded(plan: Plan, rows: int, capacity: int) -> PaddedPlan | None:
    """The plan's twin for ``rows`` rows among ``capacity``, if it has one."""
    count, filled = np.int32(rows), functools.partial(_filled, capacity=capacity)
    match plan:
        case Unchanged():
            return Whole(count)
        case WithReplacement(size=size) if size == rows:
            return Drawn(count)
        case LeaveOneOut():
            return OneLeftOut(count)
        case LeaveWindowOut(order=order, size=size):
            return WindowLeftOut(count, filled(np.argsort(order), 0), np.int32(size))
        case WithinStrata(strata=strata):
            own = np.arange(rows, capacity)
            starts, sizes = strata.starts[strata.codes], strata.sizes[strata.codes]
            return DrawnInStrata(
                count, filled(strata.order, own), filled(starts, own), filled(sizes, 1)
            )
        case Clustered(of_clusters=inner, clusters=clusters):
            room = capacity_for(clusters.count, min(capacity, 256))
            twin = padded(inner, clusters.count, room)
            return twin and ByCluster(count, twin, filled(clusters.codes, 0), room)
    return None


def _filled(values: np.ndarray, padding: Any, capacity: int) -> np.ndarray:
    whole = np.empty(capacity, np.int32)
    whole[: len(values)], whole[len(values) :] = values, padding
    return whole
