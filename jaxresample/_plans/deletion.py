"""Plans that leave rows out, or change one row's weight."""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import UNCHECKED, Array, PyTree, along_rows, take
from jaxresample._data.labels import Labels
from jaxresample._engine import Placement
from jaxresample._plans.base import (
    STATIC,
    OrderStatistics,
    Paddable,
    Plan,
    Ranks,
    RowPlan,
    Totals,
    extended,
    paddable,
)
from jaxresample._plans.clusters import by_cluster


@paddable
class Unchanged(Paddable):
    """The sample itself, while another one is being resampled."""

    sums_ahead = True

    def total(self, rows: int) -> int | None:
        return None if self.is_padded else rows

    def padded(self, rows: int, capacity: int) -> Plan:
        return Unchanged(used=np.int32(rows))

    def resample(self, sample: PyTree, _: object) -> PyTree:
        return sample

    def weights(self, rows: int, dtype: DTypeLike, _: object) -> jax.Array:
        return self._masked(jnp.ones(rows, dtype))

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        totals = self._masked(table).sum(axis=0), self._total_weight(table)
        return lambda _: totals

    def order_statistics(self, values: jax.Array, ranks: Ranks) -> OrderStatistics:
        size = self._size(values)
        picked = take(self._sorted(values), ranks(size))
        return size, lambda _: picked


_Change: TypeAlias = tuple[jax.Array, jax.Array | int, jax.Array | int]


@dataclass(frozen=True)
class OneRowReweighted(Plan):
    """A replicate is picked by a row, its weight, and the weight of every other row."""

    added: int | None = None
    """How far the weights' total exceeds the rows, if that is fixed."""
    whole: bool = False

    sums_ahead, gives_data = True, False

    def total(self, rows: int) -> int | None:
        return None if self.added is None else rows + self.added

    @property
    def whole_weights(self) -> bool:
        return self.whole

    def weights(self, rows: int, dtype: DTypeLike, change: _Change) -> jax.Array:
        row, own, others = change
        return jnp.where(lax.iota(np.int32, rows) == row, own, others).astype(dtype)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        # Subtracting a huge outlier from the total would leave only its rounding error.
        largest = jnp.abs(table).argmax(axis=0)
        is_largest = lax.iota(np.int32, len(table))[:, None] == largest[None]
        whole, without_largest = table.sum(axis=0), jnp.where(is_largest, 0, table).sum(axis=0)

        def sums(change: _Change) -> tuple[jax.Array, jax.Array | int]:
            row, own, others = change
            features = take(table, row)
            rest = jnp.where(row == largest, without_largest, whole - features)
            return others * rest + own * features, others * (len(table) - 1) + own

        return sums


@paddable
class DeleteOne(Paddable, RowPlan):
    """A replicate's number is the row that it leaves out."""

    population: int = field(metadata=STATIC)

    sums_ahead = True

    def total(self, rows: int) -> int | None:
        return None if self.is_padded else rows - 1

    def padded(self, rows: int, capacity: int) -> Plan:
        return DeleteOne(capacity, used=np.int32(rows))

    def rows(self, row: jax.Array) -> jax.Array:
        positions = lax.iota(np.int32, self.population - 1)
        return positions + (positions >= row)

    def resample(self, sample: PyTree, row: jax.Array) -> PyTree:
        after = lax.iota(np.int32, self.population - 1) >= row
        return jax.tree.map(lambda x: jnp.where(along_rows(after, x), x[1:], x[:-1]), sample)

    def weights(self, rows: int, dtype: DTypeLike, row: jax.Array) -> jax.Array:
        return self._masked((lax.iota(np.int32, rows) != row).astype(dtype))

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        sums = OneRowReweighted().totals(self._masked(table), placement)
        total = self._total_weight(table) - 1
        return lambda row: (sums((row, 0, 1))[0], total)

    def order_statistics(self, values: jax.Array, ranks: Ranks) -> OrderStatistics:
        size, ordered = self._size(values) - 1, self._sorted(values)
        wanted = ranks(size)
        here, above = take(ordered, wanted), take(ordered, wanted + 1)
        # A row that ties with the value at a rank may stand on either side of it.
        return size, lambda row: jnp.where(take(values, row) <= here, above, here)


@paddable
class LeaveWindowOut(Paddable, RowPlan):
    """Replicate i skips the i-th window of ``size`` rows in ``order``. The last two may overlap."""

    order: Array
    size: int | np.int32

    sums_ahead = True

    def total(self, rows: int) -> int | None:
        return None if self.is_padded else len(self.order) - int(self.size)

    def padded(self, rows: int, capacity: int) -> Plan:
        order = extended(self.order, capacity, np.arange(rows, capacity))
        return LeaveWindowOut(order, np.int32(self.size), used=np.int32(rows))

    def rows(self, window: jax.Array) -> jax.Array:
        return self.skipping(self._start(window))

    def skipping(self, start: jax.Array | int) -> jax.Array:
        """Return the rows without the window that begins at position ``start``."""
        positions = lax.iota(np.int32, len(self.order) - int(self.size))
        return take(self.order, jnp.where(positions >= start, positions + self.size, positions))

    def weights(self, rows: int, dtype: DTypeLike, window: jax.Array) -> jax.Array:
        if not self.is_padded:
            return super().weights(rows, dtype, window)
        of_rows, start = self._positions(), self._start(window)
        return self._masked(((of_rows < start) | (of_rows >= start + self.size)).astype(dtype))

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        """Sum each window once. Adding those before and after it needs no subtraction."""
        rows, size = self._size(self.order), self.size
        of_rows = self._positions()
        # Both ends of every window begin a stretch: the last window starts within another.
        stretches = of_rows // size + (of_rows >= rows - size)
        most = len(table) + 1 if self.is_padded else len(table) // int(size) + 2
        sums = jax.ops.segment_sum(self._masked(table), stretches, most)
        before = jnp.pad(lax.cumsum(sums), [(1, 0), (0, 0)])
        after = jnp.pad(lax.cumsum(sums, reverse=True), [(0, 1), (0, 0)])
        total = jnp.asarray(rows - size, table.dtype)

        def without(window: jax.Array) -> tuple[jax.Array, jax.Array]:
            start = self._start(window)
            first, last = (x // size + (x >= rows - size) for x in (start, start + size - 1))
            return take(before, first) + take(after, last + 1), total

        return without

    def _positions(self) -> jax.Array:
        """Return each row's position in ``order``."""
        positions = lax.iota(np.int32, len(self.order))
        return positions.at[self.order].set(positions, unique_indices=True, **UNCHECKED)

    def _start(self, window: jax.Array) -> jax.Array:
        return jnp.minimum(window * self.size, self._size(self.order) - self.size)


@dataclass(frozen=True, eq=False)
class LeaveRunOut(RowPlan):
    """Replicate i leaves out the i-th run of consecutive rows, which must have ``size`` rows."""

    runs: Labels
    size: int

    sums_ahead = True

    def total(self, rows: int) -> int:
        return rows - self.size

    def rows(self, run: jax.Array) -> jax.Array:
        positions = lax.iota(np.int32, len(self.runs.codes) - self.size)
        return positions + self.size * (positions >= run * int(self.runs.sizes[0]))

    def weights(self, rows: int, dtype: DTypeLike, run: jax.Array) -> jax.Array:
        return (lax.iota(np.int32, rows) // int(self.runs.sizes[0]) != run).astype(dtype)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        return by_cluster(DeleteOne(self.runs.count), self.runs).totals(table, placement)
