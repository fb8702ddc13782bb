"""A resample of a resample, for the double bootstrap."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import jax

from jaxresample._base.arrays import PyTree, take
from jaxresample._engine import Placement
from jaxresample._plans.base import OrderStatistics, Plan, Ranks, RowPlan, Totals
from jaxresample._plans.clusters import Clustered

_Keys: TypeAlias = tuple[jax.Array, jax.Array]


@dataclass(frozen=True, eq=False)
class Twice(RowPlan):
    """Applies a plan with an outer key, then an inner one. It must keep the size and the strata.

    Under a ``vmap`` over inner keys, the outer draw is made once.
    """

    once: RowPlan

    def total(self, rows: int) -> int:
        return rows

    def rows(self, keys: _Keys) -> jax.Array:
        return take(*map(self.once.rows, keys))

    def resample(self, sample: PyTree, keys: _Keys) -> PyTree:
        outer, inner = keys
        return self.once.resample(self.once.resample(sample, outer), inner)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        def totals(keys: _Keys) -> tuple[jax.Array, jax.Array | int]:
            outer, inner = keys
            return self.once.totals(self.once.resample(table, outer), placement)(inner)

        return totals

    def order_statistics(self, values: jax.Array, ranks: Ranks) -> OrderStatistics | None:
        if self.once.order_statistics(values, ranks) is None:
            return None

        def picked(keys: _Keys) -> jax.Array:
            outer, inner = keys
            found = self.once.order_statistics(self.once.resample(values, outer), ranks)
            assert found
            return found[1](inner)

        return len(values), picked


def twice(plan: Plan) -> Plan:
    """Return the plan that resamples each resample of ``plan``."""
    if isinstance(plan, Clustered):
        return replace(plan, of_clusters=twice(plan.of_clusters))
    if not isinstance(plan, RowPlan):
        raise TypeError("The calibrated interval needs a plan that picks rows or whole clusters.")
    return Twice(plan)
