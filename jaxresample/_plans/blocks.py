"""Blocks of consecutive rows, of one length or of geometric lengths."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import PyTree, take
from jaxresample._engine import Placement
from jaxresample._plans import bits
from jaxresample._plans.base import WIDE_TABLE, RowPlan, Totals
from jaxresample._plans.sums import sum_rows


@dataclass(frozen=True, eq=False)
class FixedBlocks(RowPlan):
    """Blocks of one length, which start anywhere if they may ``wrap`` round the end."""

    population: int
    length: jax.Array
    wrap: bool
    known_length: int | None
    """The length, unless it is traced. The sums' shapes follow only its binary digits."""

    def total(self, rows: int) -> int:
        return rows

    def rows(self, key: jax.Array) -> jax.Array:
        block, offset = jnp.divmod(lax.iota(np.int32, self.population), self.length)
        return _wrapped(self._starts(key, block) + offset, self.population)

    def resample(self, sample: PyTree, key: jax.Array) -> PyTree:
        """Copy whole blocks, which is several times faster than gathering their rows."""
        if (length := self.known_length) is None:
            return super().resample(sample, key)
        starts = self._starts(key, lax.iota(np.int32, -(-self.population // length)))

        def drawn(leaf: jax.Array) -> jax.Array:
            ring = jnp.concatenate([leaf, leaf[:length]])
            blocks = jax.vmap(lambda start: lax.dynamic_slice_in_dim(ring, start, length))(starts)
            return lax.collapse(blocks, 0, 2)[: self.population]

        return jax.tree.map(drawn, sample)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        """Sum every possible block once, so that a replicate's cost follows blocks, not rows."""
        if self.known_length is None or table.shape[1] >= WIDE_TABLE:
            return super().totals(table, placement)
        digits = self.known_length.bit_length()
        whole, spare = jnp.divmod(np.int32(self.population), self.length)
        of_whole, of_last = _window_sums(table, jnp.stack([self.length, spare]), digits)
        # Enough for the shortest length with these digits. Those past ``whole`` add nothing.
        blocks = lax.iota(np.int32, self.population >> (digits - 1))

        def totals(key: jax.Array) -> tuple[jax.Array, int]:
            drawn = take(of_whole, self._starts(key, blocks))
            sums = sum_rows(jnp.where(blocks[:, None] < whole, drawn, 0), placement)
            return sums + take(of_last, self._starts(key, whole)), self.population

        return totals

    def _starts(self, key: jax.Array, blocks: jax.Array) -> jax.Array:
        choices = np.int32(self.population) if self.wrap else self.population - self.length + 1
        return _block_starts(key, blocks, choices, self.population)


@functools.partial(jax.jit, static_argnames="digits")
def _window_sums(table: jax.Array, lengths: jax.Array, digits: int) -> jax.Array:
    """Return, for each length, the sum of so many rows from each row on, wrapping round the end.

    Each is put together from windows of 1, 2, 4... rows. A difference of running totals would
    let one huge value spoil the sums that do not hold it.
    """

    def double(state: tuple[jax.Array, jax.Array], size: jax.Array) -> tuple[tuple, None]:
        sums, windows = state
        longer = windows[None] + jnp.roll(sums, -size, axis=1)
        sums = jnp.where((lengths & size > 0)[:, None, None], longer, sums)
        return (sums, windows + jnp.roll(windows, -size, axis=0)), None

    nothing = jnp.zeros_like(table, shape=(len(lengths), *table.shape))
    return lax.scan(double, (nothing, table), 1 << lax.iota(np.int32, digits))[0][0]


@dataclass(frozen=True, eq=False)
class StationaryBlocks(RowPlan):
    """Politis and Romano (1994): each row starts a new block with chance 1 / ``length``."""

    population: int
    length: jax.Array

    def total(self, rows: int) -> int:
        return rows

    def rows(self, key: jax.Array) -> jax.Array:
        return _stationary_rows(key, self.length, self.population)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        if not placement.loops_over_rows or table.shape[1] >= WIDE_TABLE:
            return super().totals(table, placement)
        return lambda key: (_stationary_sums(key, self.length, table), len(table))


def _wrapped(row: jax.Array, rows: int) -> jax.Array:
    return jnp.where(row >= rows, row - rows, row)


@functools.partial(jax.jit, static_argnames="rows")
@bits.wide
def _block_starts(key: jax.Array, blocks: jax.Array, choices: jax.Array, rows: int) -> jax.Array:
    return bits.scale_word(bits.word(bits.state_of(key), blocks), choices, rows)


def _jumps(
    key: jax.Array, length: jax.Array, rows: int
) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """Return a map from positions to whether a block starts there, and at which row."""
    state = bits.state_of(key)
    # From the float32 length, so that float32 and float64 calls draw alike.
    threshold = (2.0**32 / length.astype(np.float32).astype(np.float64)).astype(np.uint64)

    def jump(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        word = bits.word(state, position)
        starts = (bits.low_half(word) < threshold) | (position == 0)
        if rows > bits.NARROW_BOUND:
            word = bits.word(state, position + rows)
        return starts, bits.scale_word(word, rows, rows)

    return jump


def _follow(
    jump: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    rows: int,
    row: jax.Array,
    position: jax.Array,
) -> jax.Array:
    starts, target = jump(position)
    return jnp.where(starts, target, _wrapped(row + 1, rows))


@functools.partial(jax.jit, static_argnames="rows")
@bits.wide
def _stationary_rows(key: jax.Array, length: jax.Array, rows: int) -> jax.Array:
    jump, positions = _jumps(key, length, rows), lax.iota(np.int32, rows)

    def row_by_row() -> jax.Array:
        def step(row: jax.Array, position: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (_follow(jump, rows, row, position),) * 2

        return lax.scan(step, jnp.zeros((), np.int32), positions, unroll=4)[1]

    def all_at_once() -> jax.Array:
        began = _latest(lambda places: jump(places)[0], rows)
        return _wrapped(jump(began)[1] + positions - began, rows)

    return lax.platform_dependent(cpu=row_by_row, default=all_at_once)


def _latest(is_marked: Callable[[jax.Array], jax.Array], rows: int) -> jax.Array:
    """Return, for each place, the last marked one at or before it.

    The marks of 32 places are packed in a word, where counting leading zeros finds the last. So
    the running maximum, which is slow on a GPU, takes only one value from each word.
    """
    places = lax.iota(np.int32, rows + -rows % 32).reshape(-1, 32)
    digits = lax.iota(np.uint32, 32)[None]
    bits_of_rows = is_marked(places).astype(np.uint32) << digits
    # Each place shifts out the marks after it, so that its own is the highest bit.
    marks = functools.reduce(lax.bitwise_or, bits_of_rows.T)[:, None] << (31 - digits)
    within = jnp.where(marks > 0, places - lax.clz(marks).astype(np.int32), 0)
    before = jnp.pad(lax.cummax(within[:-1, -1]), (1, 0))
    return jnp.maximum(within, before[:, None]).ravel()[:rows]


@jax.jit
@bits.wide
def _stationary_sums(key: jax.Array, length: jax.Array, table: jax.Array) -> jax.Array:
    jump = _jumps(key, length, len(table))

    def step(
        carry: tuple[jax.Array, jax.Array], position: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        row = _follow(jump, len(table), carry[0], position)
        return (row, carry[1] + take(table, row)), None

    start = (jnp.zeros((), np.int32), jnp.zeros_like(table[0]))
    return lax.scan(step, start, lax.iota(np.int32, len(table)), unroll=2)[0][1]
