"""A `Deal` with no strata, whose group sizes are values."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree, take
from jaxresample._draws import bits
from jaxresample._engine import Placement
from jaxresample._plans.base import WIDE_TABLE, Plan, Totals, shared
from jaxresample._plans.padded import leading, of_values
from jaxresample._plans.selection import Schedule, walk


@of_values
class PaddedDeal:
    sizes: Array
    arrangements: Array
    """How many there are, if the deal is exact."""
    exact: bool = dataclasses.field(metadata={"static": True})

    def pool(self, samples: Tree) -> Tree:
        """Join padded samples of one capacity, with all the padding last."""
        capacity = len(jax.tree.leaves(samples)[0])
        places = lax.iota(np.int32, len(samples) * capacity)
        passed = places[:, None] >= jnp.cumsum(self.sizes)[None]
        rows = places + jnp.where(passed, capacity - self.sizes[None], 0).sum(1, dtype=np.int32)
        joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *samples)
        # The padding is then spread over the samples' own, and so holds typical rows.
        return take(joined, jnp.where(passed[:, -1], places, rows))

    def groups(self, capacity: int) -> list[Plan]:
        """``capacity`` is the pool's."""
        position, total = lax.iota(np.int32, capacity), self.sizes.sum(dtype=np.int32)
        ends = jnp.cumsum(self.sizes, dtype=np.int32)
        first = functools.partial(jnp.where, position == 0)
        schedule = Schedule(
            position,
            jnp.maximum(total - position, 1),
            tuple(first(end, 0) for end in ends[:-1]),
            first(self.arrangements, 0),
            (position == 0).astype(np.int32),
        )
        present, walks = leading(total, capacity), {}

        def sums(table: Array) -> Callable[[Any], list[Array]]:
            if id(table) not in walks:
                rows = jnp.where(present[:, None], table, 0)
                walks[id(table)] = table, shared(lambda x: _sums(x, schedule, rows, self.exact))
            return walks[id(table)][1]

        members = shared(lambda token: _members(token, schedule, self.exact))
        return [
            _Group(number, size, lambda token: present[None] & members(token), sums)
            for number, size in enumerate(self.sizes)
        ]


@dataclass(frozen=True, eq=False)
class _Group(Plan):
    number: int
    size: Array
    members: Callable[[Any], Array]
    sums: Callable[[Array], Callable[[Any], list[Array]]]

    @property
    def gives_data(self) -> bool:
        return False

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        return self.members(token)[self.number].astype(dtype)

    def totals(self, table: Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE:
            return super().totals(table, placement)
        sums, size = self.sums(table), self.size.astype(table.dtype)
        return lambda token: (sums(token)[self.number], size)


@functools.partial(jax.jit, static_argnames="exact")
@bits.wide
def _members(token: Any, schedule: Schedule, exact: bool) -> Array:
    def note(_: None, joins: list[Array], __: None) -> tuple[None, Array]:
        return None, sum(join.astype(np.int8) * np.int8(at) for at, join in enumerate(joins))

    groups = walk(token, schedule, exact, note, None, None)[1]
    return groups[None] == lax.iota(np.int8, len(schedule.quotas) + 1)[:, None]


@functools.partial(jax.jit, static_argnames="exact")
@bits.wide
def _sums(token: Any, schedule: Schedule, table: Array, exact: bool) -> list[Array]:
    def add_row(sums: list[Array], joins: list[Array], row: Array) -> tuple[list[Array], None]:
        return [x + jnp.where(join, row, 0) for x, join in zip(sums, joins, strict=True)], None

    zeros = [jnp.zeros_like(table[0])] * (len(schedule.quotas) + 1)
    return walk(token, schedule, exact, add_row, zeros, table)[0]
