"""Deals rows into groups of fixed sizes, at random or by rank, without sorting.

This is selection sampling (Knuth's Algorithm S): each row in turn joins a group with chance
(places left in the group) / (rows left). Within a group, rows keep their order.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import UNCHECKED, Array, take
from jaxresample._draws import bits
from jaxresample._engine import Placement
from jaxresample._plans.base import WIDE_TABLE, Plan, RowPlan, Totals, TrustedRows, shared
from jaxresample._plans.counting import multinomial, place_values

# On a GPU each step of a loop is a kernel launch, so a step must cover many rows.
_ROWS_PER_STEP = {"cpu": 4, "default": 32}
_TOO_MANY_TO_MISS = 64


class Schedule(NamedTuple):
    """What the loop needs at each row. The last three are zero but where a stratum begins."""

    position: Array
    rows_left: Array
    quotas: tuple[Array, ...]
    """For each group but the last, the stratum's places in it and in those before it."""
    arrangements: Array
    place_value: Array


@dataclass(frozen=True, eq=False)
class Deal:
    """``sizes[h, g]`` of stratum h's rows go to group g. Strata are consecutive rows.

    If ``exact``, the token is the rank of an arrangement, and otherwise a key.
    """

    sizes: np.ndarray
    exact: bool

    @functools.cached_property
    def group_sizes(self) -> tuple[int, ...]:
        return tuple(self.sizes.sum(axis=0).tolist())

    @functools.cached_property
    def _schedule(self) -> Schedule:
        lengths = self.sizes.sum(axis=1)
        ends = np.cumsum(lengths)
        position = np.arange(ends[-1], dtype=np.int32)

        def where_strata_begin(values: Any) -> np.ndarray:
            spread = np.zeros(ends[-1], np.int32)
            spread[ends - lengths] = values
            return spread

        radices = np.array([multinomial(row) for row in self.sizes.tolist()] if self.exact else [1])
        return Schedule(
            position,
            (np.repeat(ends, lengths) - position).astype(np.int32),
            tuple(map(where_strata_begin, np.cumsum(self.sizes, axis=1).T[:-1])),
            where_strata_begin(radices),
            where_strata_begin(place_values(radices)),
        )

    @functools.cached_property
    def rows(self) -> Callable[[Any], Array]:
        """Maps a token to all the rows, group after group."""
        return shared(
            lambda token: _dealt_rows(token, self._schedule, self.group_sizes, self.exact)
        )

    def sums(self, token: Any, table: Array, group: int) -> Array:
        """One group's column sums."""
        return _dealt_sums(token, self._schedule, table, group, self.exact)


@dataclass(frozen=True, eq=False)
class Group(RowPlan):
    """One group of a deal."""

    deal: Deal
    number: int
    source: np.ndarray | None = None
    """The data row behind each row of the deal, if they differ."""
    arrangement: np.ndarray | None = None
    """The order in which to present the group's rows."""
    alone: bool = False
    """Whether the other groups go unused."""

    def total(self, rows: int) -> int:
        return self.deal.group_sizes[self.number]

    def rows(self, token: Any) -> Array:
        start = sum(self.deal.group_sizes[: self.number])
        rows = self.deal.rows(token)[start : start + self.deal.group_sizes[self.number]]
        if self.arrangement is not None:
            rows = take(rows, self.arrangement)
        return rows if self.source is None else take(self.source, rows)

    def totals(self, table: Array, placement: Placement) -> Totals:
        # The loop below would store every step for a reverse-mode derivative.
        if placement.traced or table.shape[1] >= WIDE_TABLE:
            return super().totals(table, placement)
        table = table if self.source is None else take(table, self.source)
        sizes = self.deal.group_sizes
        size, smallest = sizes[self.number], int(np.argmin(sizes))
        if self.alone or len(sizes) > 2 or self.number == smallest:
            return lambda token: (self.deal.sums(token, table, self.number), size)
        # The larger of two groups is whatever the smaller leaves, so they share one loop.
        whole, magnitudes = table.sum(axis=0), jnp.abs(table)
        sizeable = (100 * magnitudes >= magnitudes.mean(axis=0, keepdims=True)).sum(axis=0)
        # If the smaller can take every sizeable value, the rest may be only rounding error.
        floor = jnp.where(
            sizeable > min(sizes[smallest], _TOO_MANY_TO_MISS), 0, magnitudes.sum(axis=0) / 1000
        )

        def rest(token: Any) -> tuple[Array, int]:
            sums = whole - self.deal.sums(token, table, smallest)
            return jnp.where(jnp.abs(sums) < floor, np.nan, sums), size

        return rest


def subsets(population: int, size: int, exact: bool) -> Plan:
    return Group(Deal(np.array([[size, population - size]]), exact), 0, alone=True)


def multisets(population: int) -> Plan:
    """Every distinct resample, by rank: the stars among stars and bars."""
    stars = Group(Deal(np.array([[population, population - 1]]), exact=True), 0)
    return TrustedRows(lambda rank: stars.rows(rank) - lax.iota(np.int32, population), population)


@functools.partial(jax.jit, static_argnames=("group_sizes", "exact"))
@bits.wide
def _dealt_rows(token: Any, schedule: Schedule, group_sizes: tuple[int, ...], exact: bool) -> Array:
    def next_slot(slots: list[Array], joins: list[Array], _: None) -> tuple[list[Array], Array]:
        slot = sum(jnp.where(join, slot, 0) for join, slot in zip(joins, slots, strict=True))
        return [slot + join for join, slot in zip(joins, slots, strict=True)], slot

    first_slots = list(np.cumsum([0, *group_sizes[:-1]], dtype=np.int32))
    _, slots = walk(token, schedule, exact, next_slot, first_slots, None)
    rows = jnp.zeros_like(schedule.position)
    return rows.at[slots].set(schedule.position, unique_indices=True, **UNCHECKED)


@functools.partial(jax.jit, static_argnames=("group", "exact"))
@bits.wide
def _dealt_sums(token: Any, schedule: Schedule, table: Array, group: int, exact: bool) -> Array:
    def add_row(sums: Array, joins: list[Array], row: Array) -> tuple[Array, None]:
        return sums + jnp.where(joins[group], row, 0), None

    return walk(token, schedule, exact, add_row, jnp.zeros_like(table[0]), table)[0]


def walk(
    token: Any, schedule: Schedule, exact: bool, visit: Callable, start: Any, table: Array
) -> tuple[Any, Array]:
    """Scan the rows, telling ``visit`` which group each one joins."""
    state = None if exact else bits.state_of(token)
    rows = len(schedule.position)

    def step(carry: Any, inputs: Any) -> tuple[Any, Array]:
        (quotas, cursor, visited), (at, row) = carry, inputs
        quotas = [left + new for left, new in zip(quotas, at.quotas, strict=True)]
        if exact:
            within, cursor = _follow_rank(token, cursor, at, quotas)
        else:
            draw = bits.scale_word(bits.word(state, at.position), at.rows_left, rows)
            within = [draw < quota for quota in quotas]
        joins = [now & ~before for before, now in itertools.pairwise(within)]
        visited, output = visit(visited, [within[0], *joins, ~within[-1]], row)
        quotas = [quota - taken for quota, taken in zip(quotas, within, strict=True)]
        return (quotas, cursor, visited), output

    def scan(unroll: int) -> tuple[Any, Array]:
        zero = np.int32(0)
        carry = ([zero] * len(schedule.quotas), (zero, zero) if exact else (), start)
        (_, _, visited), outputs = lax.scan(step, carry, (schedule, table), unroll=unroll)
        return visited, outputs

    # The exact step is too long to gain from unrolling.
    if exact:
        return scan(1)
    return lax.platform_dependent(
        **{platform: functools.partial(scan, unroll) for platform, unroll in _ROWS_PER_STEP.items()}
    )


def _follow_rank(
    whole_rank: Array, cursor: tuple[Array, Array], at: Schedule, quotas: list[Array]
) -> tuple[list[Array], tuple[Array, Array]]:
    """Split the arrangements that remain by this row's group, and keep those holding the rank."""
    begins = at.arrangements > 0
    digit = lax.rem(lax.div(whole_rank, at.place_value + ~begins), at.arrangements + ~begins)
    rank = jnp.where(begins, digit, cursor[0])
    remaining = jnp.where(begins, at.arrangements, cursor[1])
    # Each edge is a whole number below 2**31, so rounding recovers it from a float64.
    share = remaining.astype(np.float64) / at.rows_left.astype(np.float64)
    low, high, within = jnp.zeros_like(remaining), remaining, []
    for quota in quotas:
        edge = (share * quota.astype(np.float64) + 0.5).astype(np.int32)
        within.append(rank < edge)
        low = jnp.where(within[-1], low, edge)
        high = jnp.where(within[-1], jnp.minimum(high, edge), high)
    return within, (rank - low, high - low)
