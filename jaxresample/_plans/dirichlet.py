"""Flat Dirichlet weights: exponential gaps, scaled to average one."""

from dataclasses import dataclass, field
from typing import Any

from jaxresample._arrays import Array
from jaxresample._draws import variates
from jaxresample._engine import Placement
from jaxresample._plans.base import Totals, Weights


def dirichlet(rows: int, dtype: Any) -> Weights:
    gaps = Weights(lambda key: variates.exponential(key, rows, dtype))

    def draw(key: Array) -> Array:
        drawn = gaps.draw(key)
        return drawn / drawn.mean()

    return _Rescaled(draw, unscaled=gaps)


@dataclass(frozen=True, eq=False)
class _Rescaled(Weights):
    unscaled: Weights = field(kw_only=True)

    def total(self, rows: int) -> int:
        return rows

    def totals(self, table: Array, placement: Placement) -> Totals:
        """Scale the sums, not the weights, which would take a second pass over them."""
        of_gaps = self.unscaled.totals(table, placement)

        def scaled(token: Any) -> tuple[Array, Array]:
            sums, total = of_gaps(token)
            return sums * (len(table) / total), len(table)

        return scaled
