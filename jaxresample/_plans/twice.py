"""A resample of a resample, for the double bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from jaxresample._arrays import Array, Tree, take
from jaxresample._engine import Placement
from jaxresample._plans.base import Plan, Ranks, RowPlan, Totals
from jaxresample._plans.clusters import Clustered


@dataclass(frozen=True, eq=False)
class Twice(RowPlan):
    """The token is an outer and an inner key. Resamples must keep the sample's size and strata.

    Under a ``vmap`` over inner keys, the outer draw is made once.
    """

    once: RowPlan

    def total(self, rows: int) -> int:
        return rows

    def rows(self, token: Any) -> Array:
        return take(*map(self.once.rows, token))

    def resample(self, sample: Tree, token: Any) -> Tree:
        outer, inner = token
        return self.once.resample(self.once.resample(sample, outer), inner)

    def totals(self, table: Array, placement: Placement) -> Totals:
        def totals(token: Any) -> tuple[Array, Array]:
            outer, inner = token
            return self.once.totals(self.once.resample(table, outer), placement)(inner)

        return totals

    def order_statistics(self, values: Array, ranks: Ranks) -> tuple[int, Callable] | None:
        if self.once.order_statistics(values, ranks) is None:
            return None

        def picked(token: Any) -> Array:
            outer, inner = token
            found = self.once.order_statistics(self.once.resample(values, outer), ranks)
            assert found
            return found[1](inner)

        return len(values), picked


def twice(plan: Plan) -> Plan:
    if isinstance(plan, Clustered):
        return replace(plan, of_clusters=twice(plan.of_clusters))
    assert isinstance(plan, RowPlan)
    return Twice(plan)
