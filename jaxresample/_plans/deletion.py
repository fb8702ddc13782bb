"""Plans that leave rows out, or change one row's weight."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree, along_rows, take
from jaxresample._engine import Placement
from jaxresample._inputs.labels import Labels
from jaxresample._plans.base import Plan, Ranks, RowPlan, Totals
from jaxresample._plans.clusters import Clustered


class Unchanged(Plan):
    """The sample itself, while another one is being resampled."""

    sums_ahead = True

    def total(self, rows: int) -> int:
        return rows

    def resample(self, sample: Tree, token: Any) -> Tree:
        return sample

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        return jnp.ones(rows, dtype)

    def totals(self, table: Array, placement: Placement) -> Totals:
        sums = table.sum(axis=0)
        return lambda _: (sums, len(table))

    def order_statistics(self, values: Array, ranks: Ranks) -> tuple[int, Callable]:
        picked = take(jnp.sort(values), ranks(len(values)))
        return len(values), lambda _: picked


@dataclass(frozen=True)
class OneRowReweighted(Plan):
    """The token is a row, its weight, and the weight of every other row."""

    added: int | None = None
    """How far the weights' total exceeds the rows, if that is fixed."""
    whole: bool = False

    sums_ahead = True

    def total(self, rows: int) -> int | None:
        return None if self.added is None else rows + self.added

    @property
    def gives_data(self) -> bool:
        return False

    @property
    def whole_weights(self) -> bool:
        return self.whole

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        row, own, others = token
        return jnp.where(lax.iota(np.int32, rows) == row, own, others).astype(dtype)

    def totals(self, table: Array, placement: Placement) -> Totals:
        # Subtracting a huge outlier from the total would leave only its rounding error.
        largest = jnp.abs(table).argmax(axis=0)
        is_largest = lax.iota(np.int32, len(table))[:, None] == largest[None]
        whole, without_largest = table.sum(axis=0), jnp.where(is_largest, 0, table).sum(axis=0)

        def sums(token: Any) -> tuple[Array, Array]:
            row, own, others = token
            features = take(table, row)
            rest = jnp.where(row == largest, without_largest, whole - features)
            return others * rest + own * features, others * (len(table) - 1) + own

        return sums


@dataclass(frozen=True)
class LeaveOneOut(RowPlan):
    """The token is the row to leave out."""

    population: int

    sums_ahead = True

    def total(self, rows: int) -> int:
        return rows - 1

    def rows(self, token: Any) -> Array:
        positions = lax.iota(np.int32, self.population - 1)
        return positions + (positions >= token)

    def resample(self, sample: Tree, token: Any) -> Tree:
        after = lax.iota(np.int32, self.population - 1) >= token
        return jax.tree.map(lambda x: jnp.where(along_rows(after, x), x[1:], x[:-1]), sample)

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        return OneRowReweighted().weights(rows, dtype, (token, 0, 1))

    def totals(self, table: Array, placement: Placement) -> Totals:
        sums = OneRowReweighted().totals(table, placement)
        return lambda row: sums((row, 0, 1))

    def order_statistics(self, values: Array, ranks: Ranks) -> tuple[int, Callable]:
        size = self.population - 1
        return size, self.shifted(values, jnp.sort(values), ranks(size))

    @staticmethod
    def shifted(values: Array, ordered: Array, ranks: Array) -> Callable[[Array], Array]:
        """Maps a row to the values at ``ranks`` without it. A tie may stand on either side."""
        here, above = take(ordered, ranks), take(ordered, ranks + 1)
        return lambda row: jnp.where(take(values, row) <= here, above, here)


@dataclass(frozen=True, eq=False)
class LeaveWindowOut(RowPlan):
    """Skips ``size`` rows of ``order``. The token numbers such windows; the last may overlap."""

    order: Array
    size: int

    def total(self, rows: int) -> int:
        return len(self.order) - self.size

    def rows(self, token: Any) -> Array:
        return self.skipping(jnp.minimum(token * self.size, len(self.order) - self.size))

    def skipping(self, start: Array) -> Array:
        positions = lax.iota(np.int32, len(self.order) - self.size)
        return take(self.order, jnp.where(positions >= start, positions + self.size, positions))


@dataclass(frozen=True, eq=False)
class LeaveRunOut(RowPlan):
    """The token numbers runs of consecutive rows. It must name one that has ``size`` rows."""

    runs: Labels
    size: int

    sums_ahead = True

    def total(self, rows: int) -> int:
        return rows - self.size

    def rows(self, token: Any) -> Array:
        positions = lax.iota(np.int32, len(self.runs.codes) - self.size)
        return positions + self.size * (positions >= token * int(self.runs.sizes[0]))

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        return (lax.iota(np.int32, rows) // int(self.runs.sizes[0]) != token).astype(dtype)

    def totals(self, table: Array, placement: Placement) -> Totals:
        return Clustered(LeaveOneOut(self.runs.count), self.runs).totals(table, placement)
