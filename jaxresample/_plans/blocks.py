"""Runs of consecutive rows, for time series."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, take
from jaxresample._draws import bits
from jaxresample._engine import Placement
from jaxresample._plans.base import WIDE_TABLE, Plan, RowPlan, Totals, TrustedRows


def fixed_blocks(rows: int, length: Array, wrap: bool) -> Plan:
    """Blocks of one length, which start anywhere if they may ``wrap`` round the end."""
    length = jnp.asarray(length).astype(np.int32)
    block, offset = jnp.divmod(lax.iota(np.int32, rows), length)
    starts = np.int32(rows) if wrap else rows - length + 1
    return TrustedRows(lambda key: _wrapped(_block_starts(key, block, starts) + offset, rows), rows)


@dataclass(frozen=True, eq=False)
class StationaryBlocks(RowPlan):
    """Politis and Romano (1994): each row starts a new block with chance 1 / ``length``."""

    population: int
    length: Array

    def total(self, rows: int) -> int:
        return rows

    def rows(self, token: Any) -> Array:
        return _stationary_rows(token, jnp.asarray(self.length), self.population)

    def totals(self, table: Array, placement: Placement) -> Totals:
        if not placement.loops_over_rows or table.shape[1] >= WIDE_TABLE:
            return super().totals(table, placement)
        return lambda key: (_stationary_sums(key, jnp.asarray(self.length), table), len(table))


def _wrapped(row: Array, rows: int) -> Array:
    return jnp.where(row >= rows, row - rows, row)


@jax.jit
@bits.wide
def _block_starts(key: Array, block: Array, starts: Array) -> Array:
    return bits.scale_word(bits.word(bits.state_of(key), block), starts, len(block))


def _jumps(key: Array, length: Array, rows: int) -> Callable[[Array], tuple[Array, Array]]:
    """A map from positions to whether a block starts there, and at which row."""
    state = bits.state_of(key)
    # From the float32 length, so that float32 and float64 calls draw alike.
    threshold = (2.0**32 / length.astype(np.float32).astype(np.float64)).astype(np.uint64)

    def jump(position: Array) -> tuple[Array, Array]:
        word = bits.word(state, position)
        starts = (bits.low_half(word) < threshold) | (position == 0)
        if rows > bits.NARROW_BOUND:
            word = bits.word(state, position + rows)
        return starts, bits.scale_word(word, rows, rows)

    return jump


def _follow(jump: Callable, rows: int, row: Array, position: Array) -> Array:
    starts, target = jump(position)
    return jnp.where(starts, target, _wrapped(row + 1, rows))


@functools.partial(jax.jit, static_argnames="rows")
@bits.wide
def _stationary_rows(key: Array, length: Array, rows: int) -> Array:
    jump, positions = _jumps(key, length, rows), lax.iota(np.int32, rows)

    def row_by_row() -> Array:
        def step(row: Array, position: Array) -> tuple[Array, Array]:
            return (_follow(jump, rows, row, position),) * 2

        return lax.scan(step, np.int32(0), positions, unroll=4)[1]

    def all_at_once() -> Array:
        began = lax.cummax(jnp.where(jump(positions)[0], positions, 0))
        return _wrapped(jump(began)[1] + positions - began, rows)

    return lax.platform_dependent(cpu=row_by_row, default=all_at_once)


@jax.jit
@bits.wide
def _stationary_sums(key: Array, length: Array, table: Array) -> Array:
    jump = _jumps(key, length, len(table))

    def step(carry: tuple[Array, Array], position: Array) -> tuple[tuple[Array, Array], None]:
        row = _follow(jump, len(table), carry[0], position)
        return (row, carry[1] + take(table, row)), None

    start = (np.int32(0), jnp.zeros_like(table[0]))
    return lax.scan(step, start, lax.iota(np.int32, len(table)), unroll=2)[0][1]
