"""Rows drawn with replacement."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxresample._arrays import Array, Tree, matmul, take
from jaxresample._draws.drawn_sums import sum_drawn_rows
from jaxresample._draws.indices import draw_rows, indices, indices_below
from jaxresample._draws.tally import tally_in_bytes
from jaxresample._draws.variates import sorted_indices
from jaxresample._engine import Placement
from jaxresample._inputs.labels import Labels
from jaxresample._plans.base import WIDE_TABLE, Plan, Ranks, RowPlan, Totals

_FEWEST_DRAWS_IN_BYTES = 32


@dataclass(frozen=True)
class WithReplacement(RowPlan):
    population: int
    size: int

    def total(self, rows: int) -> int:
        return self.size

    def rows(self, token: Any) -> Array:
        return indices(token, self.population, self.size)

    def resample(self, sample: Tree, token: Any) -> Tree:
        return draw_rows(token, sample, self.size)

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        count = functools.partial(super().weights, rows, dtype, token)
        if not _FEWEST_DRAWS_IN_BYTES <= self.size <= self.population == rows:
            return count()
        # One row's chance of 256 draws, too many for a byte, is below 1e-500.
        return lax.platform_dependent(
            cpu=lambda: tally_in_bytes(token, rows, self.size).astype(dtype), default=count
        )

    def totals(self, table: Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE:
            counts = functools.partial(self.weights, len(table), table.dtype)
            # Their total is known, and adding them up would cost a pass of its own.
            return lambda key: (matmul(counts(key), table), self.size)
        if placement.loops_over_rows:
            return lambda key: (sum_drawn_rows(key, table, self.size), self.size)
        return super().totals(table, placement)

    def order_statistics(self, values: Array, ranks: Ranks) -> tuple[int, Callable]:
        ordered, wanted = jnp.sort(values), tuple(ranks(self.size).tolist())
        return self.size, lambda key: take(
            ordered, sorted_indices(key, self.population, self.size, wanted)
        )


@dataclass(frozen=True, eq=False)
class WithinStrata(RowPlan):
    """Replaces each row with one from its own stratum, so that the labels stay aligned."""

    strata: Labels

    def total(self, rows: int) -> int:
        return len(self.strata.codes)

    def rows(self, token: Any) -> Array:
        strata = self.strata
        starts, sizes = strata.starts[strata.codes], strata.sizes[strata.codes]
        return take(strata.order, indices_below(token, sizes, int(sizes.max())) + starts)


def within_strata(strata: Labels) -> Plan:
    rows = len(strata.codes)
    return WithReplacement(rows, rows) if strata.count == 1 else WithinStrata(strata)
