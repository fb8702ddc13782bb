"""Rows drawn with replacement, from the whole sample or within strata."""

import functools
from collections.abc import Callable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import PyTree, matmul, take
from jaxresample._data.labels import Labels
from jaxresample._engine import Placement
from jaxresample._plans.base import (
    STATIC,
    WIDE_TABLE,
    OrderStatistics,
    Paddable,
    Plan,
    Ranks,
    RowPlan,
    Totals,
    extended,
    paddable,
)
from jaxresample._plans.indices import (
    draw_rows,
    indices,
    indices_below,
    padded_indices,
    tally_in_bytes,
    tally_in_words,
)
from jaxresample._plans.sums import (
    sum_drawn_leading_rows,
    sum_drawn_rows,
    sum_rows,
    sum_word_by_word,
)
from jaxresample._plans.variates import indices_at_spacings, sorted_indices

_FEWEST_DRAWS_IN_BYTES = 32


@paddable
class WithReplacement(Paddable, RowPlan):
    """Draws ``size`` of ``population`` rows."""

    population: int = field(metadata=STATIC)
    size: int = field(metadata=STATIC)

    skips_padding = True

    def total(self, rows: int) -> int | None:
        return None if self.is_padded else self.size

    def padded(self, rows: int, capacity: int) -> Plan | None:
        whole = self.size == rows
        return WithReplacement(capacity, capacity, used=np.int32(rows)) if whole else None

    def rows(self, key: jax.Array) -> jax.Array:
        if self.is_padded:
            return padded_indices(key, self.used, self.population)
        return indices(key, self.population, self.size)

    def resample(self, sample: PyTree, key: jax.Array) -> PyTree:
        return draw_rows(key, sample, self.size)

    def weights(self, rows: int, dtype: DTypeLike, key: jax.Array) -> jax.Array:
        if not (self.is_padded or _FEWEST_DRAWS_IN_BYTES <= self.size <= self.population == rows):
            return super().weights(rows, dtype, key)

        def by(tally: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
            return lambda: tally(key, rows, self.size, self.used).astype(dtype)

        # Both keep a count in a byte. One row's chance of 256 draws is below 1e-500.
        counts = lax.platform_dependent(cpu=by(tally_in_bytes), default=by(tally_in_words))
        return self._masked(counts)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        total = self._total_weight(table) if self.is_padded else self.size
        if table.shape[1] >= WIDE_TABLE:
            table = self._masked(table)
            counts = functools.partial(self.weights, len(table), table.dtype)
            # Their total is known, and adding them up would cost a pass of its own.
            return lambda key: (matmul(counts(key), table), total)
        if not placement.on_cpu:
            return lambda key: (sum_word_by_word(key, table, self.size, self.used), total)
        if placement.traced:
            return super().totals(table, placement)
        if self.is_padded:
            return lambda key: (sum_drawn_leading_rows(key, table, self.used), total)
        return lambda key: (sum_drawn_rows(key, table, self.size), total)

    def order_statistics(self, values: jax.Array, ranks: Ranks) -> OrderStatistics:
        ordered = self._sorted(values)
        if self.used is None:
            fixed = tuple(ranks(self.size).tolist())
            return self.size, lambda key: take(
                ordered, sorted_indices(key, self.population, self.size, fixed)
            )
        wanted = ranks(self.used)
        rising = jnp.sort(wanted)
        gaps = jnp.diff(rising, prepend=np.int32(-1), append=self.used)
        places = (rising[None] < wanted[:, None]).sum(axis=1, dtype=np.int32)
        return self.used, lambda key: take(
            ordered, take(indices_at_spacings(key, self.used, gaps), places)
        )


@paddable
class WithinStrata(Paddable, RowPlan):
    """Replaces each row with one from its own stratum, so that the labels stay aligned."""

    order: np.ndarray
    """The rows, stratum by stratum."""
    starts: np.ndarray
    """Where each row's stratum begins in ``order``."""
    sizes: np.ndarray
    """The size of each row's stratum."""
    largest: int = field(metadata=STATIC)
    """A bound on those sizes."""

    def total(self, rows: int) -> int | None:
        return None if self.is_padded else len(self.order)

    def padded(self, rows: int, capacity: int) -> Plan:
        own = np.arange(rows, capacity)  # Each row of padding is a stratum of its own.
        order, starts = (extended(each, capacity, own) for each in (self.order, self.starts))
        sizes = extended(self.sizes, capacity, 1)
        return WithinStrata(order, starts, sizes, capacity, used=np.int32(rows))

    def rows(self, key: jax.Array) -> jax.Array:
        return take(self.order, indices_below(key, self.sizes, self.largest) + self.starts)

    def weights(self, rows: int, dtype: DTypeLike, key: jax.Array) -> jax.Array:
        return self._masked(super().weights(rows, dtype, key))

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE:
            return self._totals_from_weights(table)
        table, total = self._masked(table), self._total_weight(table)
        return lambda key: (sum_rows(take(table, self.rows(key)), placement), total)


def within_strata(strata: Labels) -> Plan:
    """Return the plan that draws as many rows from each stratum as it has."""
    if strata.count == 1:
        return WithReplacement(len(strata.codes), len(strata.codes))
    starts, sizes = strata.starts[strata.codes], strata.sizes[strata.codes]
    return WithinStrata(strata.order, starts, sizes, int(strata.sizes.max()))
