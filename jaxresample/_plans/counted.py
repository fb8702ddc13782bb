"""The sample itself and its jackknife, where each row stands for a count of equal rows."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import take
from jaxresample._engine import Placement
from jaxresample._plans.base import OrderStatistics, Plan, Ranks, Totals
from jaxresample._plans.deletion import OneRowReweighted


@dataclass(frozen=True, eq=False)
class Counted(Plan):
    """Gives the rows their ``counts``. With ``fewer=1``, replicate i lacks one of row i's."""

    counts: np.ndarray
    fewer: int = 0

    sums_ahead, gives_data = True, False

    def total(self, rows: int) -> int:
        return int(self.counts.sum()) - self.fewer

    def weights(self, rows: int, dtype: DTypeLike, row: jax.Array) -> jax.Array:
        counts = jnp.asarray(self.counts, dtype)
        return counts - (lax.iota(np.int32, rows) == row) if self.fewer else counts

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        counts = jnp.asarray(self.counts, table.dtype)
        terms, total = table * counts[:, None], counts.sum() - self.fewer
        if not self.fewer:
            sums = terms.sum(axis=0)
            return lambda _: (sums, total)
        others = OneRowReweighted().totals(terms, placement)
        return lambda row: (
            others((row, 0, 1))[0] + (take(counts, row) - 1) * take(table, row),
            total,
        )

    def order_statistics(self, values: jax.Array, ranks: Ranks) -> OrderStatistics:
        size, order = self.total(len(values)), jnp.argsort(values)
        ends = jnp.cumsum(take(jnp.asarray(self.counts, values.dtype), order))
        here, above = (
            take(values, take(order, jnp.searchsorted(ends, ranks(size) + step, "right")))
            for step in (0.0, float(self.fewer))
        )
        return size, lambda row: jnp.where(take(values, row) <= here, above, here)
