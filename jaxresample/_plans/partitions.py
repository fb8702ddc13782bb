"""Divides rows into groups of fixed sizes, at random or by rank, without sorting.

This is selection sampling (Knuth's Algorithm S): each row in turn joins a group with chance
(places left in the group) / (rows left). Within a group, rows keep their order.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import UNCHECKED, Array, PyTree, row_count, take
from jaxresample._engine import Placement
from jaxresample._plans import bits
from jaxresample._plans.base import (
    STATIC,
    WIDE_TABLE,
    Paddable,
    Plan,
    RowPlan,
    Totals,
    TrustedRows,
    paddable,
    shared,
)
from jaxresample._plans.permutations import count_groupings, place_values
from jaxresample._plans.sums import sum_rows

_State = TypeVar("_State")

# The rows in one step of a loop. On a GPU each step launches kernels, so it must cover many.
_CPU_STEP, _GPU_STEP, _GPU_STEP_IF_LONG = 4, 32, 128
_LONG_POOL = 2**15  # Beyond this, the launches outweigh the time to compile a longer step.
_TOO_MANY_TO_MISS = 64


class Schedule(NamedTuple):
    """What the loop needs at each row. The last three are zero but where a stratum begins."""

    position: Array
    rows_left: Array
    quotas: tuple[Array, ...]
    """For each group but the last, the stratum's places in it and in those before it."""
    arrangements: Array
    place_value: Array


@paddable
class Partition:
    """``sizes[h, g]`` of stratum h's rows go to group g. Strata are consecutive rows.

    If ``exact``, a replicate's number is the rank of an arrangement, and takes the place of a key.
    Like a `Paddable` plan, it can hold its sizes as values.
    """

    sizes: np.ndarray
    exact: bool = field(metadata=STATIC)
    capacity: int | None = field(default=None, metadata=STATIC)
    """The pool's rows with their padding, if it is padded."""
    arrangements: np.int32 | int = 1
    """How many there are, if it is padded and exact."""

    def padded(self, capacity: int) -> "Partition":
        """Return the partition of one stratum, for samples that are each padded to ``capacity``."""
        (sizes,) = self.sizes.tolist()
        ways = np.int32(count_groupings(sizes) if self.exact else 1)
        return Partition(self.sizes.astype(np.int32), self.exact, len(sizes) * capacity, ways)

    def pool(self, samples: PyTree) -> PyTree:
        """Join the padded samples, with all the padding last."""
        capacity = row_count(samples)
        places = lax.iota(np.int32, len(samples) * capacity)
        passed = places[:, None] >= jnp.cumsum(self.sizes, axis=1)
        rows = places + jnp.where(passed, capacity - self.sizes, 0).sum(1, dtype=np.int32)
        joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *samples)
        # The padding is then spread over the samples' own, and so holds typical rows.
        return take(joined, jnp.where(passed[:, -1], places, rows))

    def groups(self) -> list[Plan]:
        """Return a plan for each group."""
        _ = self.schedule  # If it is traced, it belongs outside the replicates' loop.
        used = None if self.capacity is None else self.sizes.sum(dtype=np.int32)
        return [PartitionGroup(self, number, used=used) for number in range(self.sizes.shape[1])]

    @functools.cached_property
    def group_sizes(self) -> tuple[int, ...]:
        return tuple(self.sizes.sum(axis=0).tolist())

    @functools.cached_property
    def schedule(self) -> Schedule:
        if self.capacity is None:
            return _schedule_of_strata(self.sizes, self.exact)
        position = lax.iota(np.int32, self.capacity)
        *quotas, total = jnp.cumsum(self.sizes[0], dtype=np.int32)
        first = position == 0
        return Schedule(
            position,
            jnp.maximum(total - position, 1),
            tuple(jnp.where(first, quota, 0) for quota in quotas),
            jnp.where(first, self.arrangements, 0),
            first.astype(np.int32),
        )

    @functools.cached_property
    def rows(self) -> Callable[[jax.Array], jax.Array]:
        """Maps a key to all the rows, group after group."""
        return shared(lambda key: _rows(key, self.schedule, self.group_sizes, self.exact))

    @functools.cached_property
    def members(self) -> Callable[[jax.Array], list[jax.Array]]:
        """Maps a key to a mask of each group's rows."""
        return shared(lambda key: _members(key, self.schedule, self.exact))

    def sums(self, key: jax.Array, table: jax.Array, groups: tuple[int, ...]) -> list[jax.Array]:
        """Return the column sums of each of ``groups``."""
        return _sums(key, self.schedule, table, groups, self.exact)

    @functools.cached_property
    def loops(self) -> dict[int, tuple[jax.Array, Callable[[jax.Array], list[jax.Array]]]]:
        """For each table that padded groups have met, by its id, the loop that they share."""
        return {}


@dataclass(frozen=True, eq=False)
class PartitionGroup(Paddable, RowPlan):
    """One group of a partition."""

    partition: Partition
    number: int
    source: np.ndarray | None = None
    """The data row behind each row of the partition, if they differ."""
    arrangement: np.ndarray | None = None
    """The order in which to present the group's rows."""
    only: bool = False
    """Whether the other groups go unused."""

    def total(self, rows: int) -> int | None:
        return None if self.is_padded else self.partition.group_sizes[self.number]

    def rows(self, key: jax.Array) -> jax.Array:
        sizes = self.partition.group_sizes
        start = sum(sizes[: self.number])
        rows = self.partition.rows(key)[start : start + sizes[self.number]]
        if self.arrangement is not None:
            rows = take(rows, self.arrangement)
        return rows if self.source is None else take(self.source, rows)

    def weights(self, rows: int, dtype: DTypeLike, key: jax.Array) -> jax.Array:
        members = self._masked(self.partition.members(key)[self.number].astype(dtype))
        if self.source is None:
            return members
        return jnp.zeros(rows, dtype).at[self.source].set(members, unique_indices=True, **UNCHECKED)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE:
            return self._totals_from_weights(table)
        if self.is_padded:
            return self._totals_with_the_others(table)
        table = table if self.source is None else take(table, self.source)
        sizes = self.partition.group_sizes
        size, smallest = sizes[self.number], int(np.argmin(sizes))
        if placement.traced:  # A loop over the table would store every step for a derivative.

            def of_members(key: jax.Array) -> tuple[jax.Array, int]:
                members = self.partition.members(key)[self.number]
                return sum_rows(jnp.where(members[:, None], table, 0), placement), size

            return of_members
        if self.only or len(sizes) > 2 or self.number == smallest:
            return lambda key: (self.partition.sums(key, table, (self.number,))[0], size)
        # The larger of two groups is whatever the smaller leaves, so they share one loop.
        whole, magnitudes = table.sum(axis=0), jnp.abs(table)
        sizeable = (100 * magnitudes >= magnitudes.mean(axis=0, keepdims=True)).sum(axis=0)
        # If the smaller can take every sizeable value, the rest may be only rounding error.
        floor = jnp.where(
            sizeable > min(sizes[smallest], _TOO_MANY_TO_MISS), 0, magnitudes.sum(axis=0) / 1000
        )

        def rest(key: jax.Array) -> tuple[jax.Array, int]:
            sums = whole - self.partition.sums(key, table, (smallest,))[0]
            return jnp.where(jnp.abs(sums) < floor, np.nan, sums), size

        return rest

    def _totals_with_the_others(self, table: jax.Array) -> Totals:
        """Sum every group in one loop, since traced sizes do not tell which is the smallest."""
        partition = self.partition
        if id(table) not in partition.loops:
            rows, groups = self._masked(table), tuple(range(partition.sizes.shape[1]))
            loop = shared(lambda key: partition.sums(key, rows, groups))
            partition.loops[id(table)] = table, loop
        _, sums = partition.loops[id(table)]
        size = partition.sizes[0, self.number].astype(table.dtype)
        return lambda key: (sums(key)[self.number], size)


def subsets(population: int, size: int, exact: bool) -> Plan:
    """Return the plan that draws ``size`` rows without replacement."""
    return PartitionGroup(Partition(np.array([[size, population - size]]), exact), 0, only=True)


def multisets(population: int) -> Plan:
    """Return the plan that lists every distinct resample, as the stars among stars and bars."""
    stars = PartitionGroup(Partition(np.array([[population, population - 1]]), exact=True), 0)
    return TrustedRows(lambda rank: stars.rows(rank) - lax.iota(np.int32, population), population)


def _schedule_of_strata(sizes: np.ndarray, exact: bool) -> Schedule:
    lengths = sizes.sum(axis=1)
    ends = np.cumsum(lengths)
    position = np.arange(ends[-1], dtype=np.int32)

    def where_strata_begin(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(ends[-1], np.int32)
        spread[ends - lengths] = values
        return spread

    radices = np.array([count_groupings(row) for row in sizes.tolist()] if exact else [1])
    return Schedule(
        position,
        (np.repeat(ends, lengths) - position).astype(np.int32),
        tuple(map(where_strata_begin, np.cumsum(sizes, axis=1).T[:-1])),
        where_strata_begin(radices),
        where_strata_begin(place_values(radices)),
    )


@functools.partial(jax.jit, static_argnames=("group_sizes", "exact"))
def _rows(
    key: jax.Array, schedule: Schedule, group_sizes: tuple[int, ...], exact: bool
) -> jax.Array:
    def slots_in(words: jax.Array, first: int) -> jax.Array:
        """Return the slot of each of a group's rows, and zero for the other rows."""
        ends = first + jnp.cumsum(lax.population_count(words).astype(np.int32))
        from_here = _from_each_row(words, len(schedule.position))
        slots = ends[:, None] - lax.population_count(from_here).astype(np.int32)
        return jnp.where(from_here & 1 == 1, slots, 0).ravel()[: len(schedule.position)]

    firsts = itertools.accumulate(group_sizes, initial=0)
    slots = functools.reduce(lax.add, map(slots_in, _flags(key, schedule, exact), firsts))
    rows = jnp.zeros_like(schedule.position)
    return rows.at[slots].set(schedule.position, unique_indices=True, **UNCHECKED)


@functools.partial(jax.jit, static_argnames="exact")
def _members(key: jax.Array, schedule: Schedule, exact: bool) -> list[jax.Array]:
    rows = len(schedule.position)
    flags = _flags(key, schedule, exact)
    return [(_from_each_row(words, rows) & 1).ravel()[:rows] == 1 for words in flags]


def _rows_in_a_word(rows: int) -> int:
    """Spread the rows evenly over the fewest 32-bit words, so that few steps go on padding."""
    return math.ceil(rows / math.ceil(rows / 32))


def _from_each_row(words: jax.Array, rows: int) -> jax.Array:
    """Shift each word once for each of its rows, so that the lowest bit is that row's."""
    width = _rows_in_a_word(rows)
    return words[:, None] >> (32 - width + lax.iota(np.uint32, width))[None]


@bits.wide
def _flags(key: jax.Array, schedule: Schedule, exact: bool) -> list[jax.Array]:
    """Return, for each group, words with a bit for each row that joins it.

    Bits enter a word from the top, so its last row is the highest. If the loop gave one value for
    each row instead, a GPU would repeat a whole step's draws for each value.
    """

    def shift_in(words: list[jax.Array], joins: list[jax.Array], _: None) -> list[jax.Array]:
        return [(x >> 1) | (y.astype(np.uint32) << 31) for x, y in zip(words, joins, strict=True)]

    rows = len(schedule.position)
    width, empty = _rows_in_a_word(rows), [jnp.uint32(0)] * (len(schedule.quotas) + 1)
    walk = functools.partial(_walk, key, rows, exact, shift_in)

    def fill_words(place: PyTree, stretch: Schedule) -> tuple[PyTree, list[jax.Array]]:
        return walk(place, empty, stretch, None)

    stretches = jax.tree.map(lambda x: jnp.pad(x, (0, -rows % width)).reshape(-1, width), schedule)
    return lax.scan(fill_words, _first_place(schedule, exact), stretches)[1]


@functools.partial(jax.jit, static_argnames=("groups", "exact"))
@bits.wide
def _sums(
    key: jax.Array, schedule: Schedule, table: jax.Array, groups: tuple[int, ...], exact: bool
) -> list[jax.Array]:
    def add_row(sums: list[jax.Array], joins: list[jax.Array], row: jax.Array) -> list[jax.Array]:
        return [x + jnp.where(joins[at], row, 0) for x, at in zip(sums, groups, strict=True)]

    place, zeros = _first_place(schedule, exact), [jnp.zeros_like(table[0])] * len(groups)
    return _walk(key, len(table), exact, add_row, place, zeros, schedule, table)[1]


def _first_place(schedule: Schedule, exact: bool) -> PyTree:
    """Return the quotas that are left and the cursor in the rank, before the first row."""
    zero = np.int32(0)
    return [zero] * len(schedule.quotas), (zero, zero) if exact else ()


def _walk(
    key: jax.Array,
    rows: int,
    exact: bool,
    visit: Callable[..., _State],
    place: PyTree,
    state: _State,
    stretch: Schedule,
    table: jax.Array | None,
) -> tuple[PyTree, _State]:
    """Assign a stretch of the pool's ``rows`` to groups, and return the new place and state.

    Each row goes to ``visit(state, joins, row)``, where ``joins`` flags its group.
    """
    stream = key if exact else bits.state_of(key)

    def step(carry: PyTree, inputs: tuple[Schedule, jax.Array | None]) -> tuple[PyTree, None]:
        ((quotas, cursor), state), (at, row) = carry, inputs
        quotas = [left + new for left, new in zip(quotas, at.quotas, strict=True)]
        if exact:
            within, cursor = _follow_rank(stream, cursor, at, quotas)
        else:
            draw = bits.scale_word(bits.word(stream, at.position), at.rows_left, rows)
            within = [draw < quota for quota in quotas]
        joins = [now & ~before for before, now in itertools.pairwise(within)]
        state = visit(state, [within[0], *joins, ~within[-1]], row)
        quotas = [quota - taken for quota, taken in zip(quotas, within, strict=True)]
        return ((quotas, cursor), state), None

    def scan(unroll: int) -> Callable[[], tuple[PyTree, _State]]:
        return lambda: lax.scan(step, (place, state), (stretch, table), unroll=unroll)[0]

    if exact:  # This step is too long to gain from unrolling.
        return scan(1)()
    on_gpu = _GPU_STEP if len(stretch.position) <= _LONG_POOL else _GPU_STEP_IF_LONG
    return lax.platform_dependent(cpu=scan(_CPU_STEP), default=scan(on_gpu))


def _follow_rank(
    whole_rank: jax.Array,
    cursor: tuple[jax.Array, jax.Array],
    at: Schedule,
    quotas: list[jax.Array],
) -> tuple[list[jax.Array], tuple[jax.Array, jax.Array]]:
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
