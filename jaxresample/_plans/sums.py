"""Column sums of a resample, from its weights or straight from its key."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import matmul, take
from jaxresample._engine import Placement
from jaxresample._jaxpr.graph import with_derivative_of
from jaxresample._plans import bits
from jaxresample._plans.indices import indices_at, indices_of_word, indices_per_word, one_by_one

_MOST_COLUMNS_TO_FUSE = 5  # Enough for a correlation. Each one adds to the time to compile.
# With more columns than this, adding a whole row as one vector is faster.
_MOST_COLUMNS_IN_REGISTERS = 2
_FEWEST_ROWS_IN_REGISTERS = 32
_LONGEST_RUNNING_SUM = 2**10  # Its rounding error grows with its length.
_ROWS_PER_STEP = 8
_SHORT_RESAMPLE = 2**8  # If padded, half the step is nearly as fast, and compiles in 0.1 s less.
# A chunk of long resamples has few replicates, so each one is added up in several partial sums.
_LONG_RESAMPLE = 2**12
_PARTIAL_SUMS, _PARTIAL_SUMS_IF_PADDED = 64, 16


def weighted_totals(weights: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the table's weighted column sums, and the total weight."""
    few = table.shape[1] <= _MOST_COLUMNS_TO_FUSE
    return of_few_columns(weights, table) if few else _by_product(weights, table)


def _by_product(weights: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    return matmul(weights, table), weights.sum()


@jax.jit
def of_few_columns(weights: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    either = functools.partial(lax.platform_dependent, cpu=_by_product, default=_by_one_reduction)
    return with_derivative_of(_by_product, either)(weights, table)


def _by_one_reduction(weights: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the sums from one reduction, into which a GPU fuses the draws.

    It does so only if each weight enters once. So rows go in unweighted and marked as raw, and are
    weighted as they are added.
    """

    def weighted(raw: jax.Array, weight: jax.Array, *values: jax.Array) -> list[jax.Array]:
        return [weight, *(jnp.where(raw, weight * value, value) for value in values)]

    def add(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
        return [jnp.array(False), *map(lax.add, weighted(*first), weighted(*second))]

    rows = [jnp.ones(len(table), bool), weights, *table.T]
    zeros = [jnp.zeros((), each.dtype) for each in rows]
    # XLA hands back a lone row as it is, still raw.
    total, *sums = weighted(*lax.reduce(rows, zeros, add, [0]))
    return jnp.stack(sums), total


def sum_rows(rows: jax.Array, placement: Placement) -> jax.Array:
    return rows.sum(axis=0) if placement.on_cpu else _by_whole_rows(rows)


@jax.custom_jvp
def _by_whole_rows(rows: jax.Array) -> jax.Array:
    """Return ``rows.sum(axis=0)`` as suits a GPU: each thread adds up whole rows.

    Otherwise each column gets a thread of its own, which repeats the draws.
    """
    columns = list(rows.T)
    zeros = [np.zeros((), rows.dtype)] * len(columns)
    return jnp.stack(lax.reduce(columns, zeros, functools.partial(jax.tree.map, lax.add), [0]))


_by_whole_rows.defjvps(lambda tangent, *_: tangent.sum(axis=0))


@functools.partial(jax.jit, static_argnames="count")
def sum_word_by_word(
    key: jax.Array, table: jax.Array, count: int, used: jax.Array | None = None
) -> jax.Array:
    """Do as `sum_drawn_rows` with no loop: a GPU's thread hashes one word, and adds its rows."""
    per_word = indices_per_word(len(table))
    # A bound that the compiler can see is folded into addresses that take twice the steps.
    bound = lax.optimization_barrier(np.int32(len(table))) if used is None else used

    def rows_of(places: jax.Array | int) -> list[jax.Array]:
        # XLA clamps each index, and an unsigned one needs that only from above.
        return [
            take(table, x.astype(np.uint32)) for x in indices_at(key, places, len(table), bound)
        ]

    whole, spare = divmod(count if used is None else used, per_word)
    places = lax.iota(np.int32, count // per_word)
    of_words = functools.reduce(lax.add, rows_of(places))
    if used is not None:
        of_words = jnp.where(places[:, None] < whole, of_words, 0)
    of_last = (jnp.where(digit < spare, row, 0) for digit, row in enumerate(rows_of(whole)))
    return sum(of_last, _by_whole_rows(of_words))


@functools.partial(jax.jit, static_argnames="count")
@bits.wide
def sum_drawn_rows(key: jax.Array, table: jax.Array, count: int) -> jax.Array:
    """Return the column sums of the rows that `indices` draws, with no resample in memory."""
    narrow = table.shape[1] <= _MOST_COLUMNS_IN_REGISTERS
    if narrow and count >= _FEWEST_ROWS_IN_REGISTERS:
        return _in_registers(key, table, count)
    partial_sums = _PARTIAL_SUMS if count > _LONG_RESAMPLE else 1
    rows_per_step = partial_sums * _ROWS_PER_STEP
    steps = count // rows_per_step
    sums = _in_steps(key, table, steps, rows_per_step, partial_sums)
    done = steps * rows_per_step // indices_per_word(len(table))
    return _add_the_rest(sums, key, table, count, done)


@jax.jit
@bits.wide
def sum_drawn_leading_rows(key: jax.Array, table: jax.Array, used: jax.Array) -> jax.Array:
    """Do as `sum_drawn_rows` for the first ``used`` rows. The loop ends where they do."""
    partial_sums = _PARTIAL_SUMS_IF_PADDED if len(table) > _LONG_RESAMPLE else 1
    short = len(table) <= _SHORT_RESAMPLE
    rows_per_step = indices_per_word(len(table)) if short else partial_sums * _ROWS_PER_STEP
    steps = lax.div(used + (rows_per_step - 1), np.int32(rows_per_step))
    return _in_steps(key, table, steps, rows_per_step, partial_sums, used)


def _in_steps(
    key: jax.Array,
    table: jax.Array,
    steps: int | jax.Array,
    rows_per_step: int,
    partial_sums: int,
    used: jax.Array | None = None,
) -> jax.Array:
    """Add a few drawn rows at a time. Under ``vmap``, each vector holds several replicates."""
    state, per_word = bits.state_of(key), indices_per_word(len(table))
    words_per_step = rows_per_step // per_word
    offsets = lax.iota(np.int32, partial_sums) if partial_sums > 1 else np.int32(0)

    def add_rows(step: jax.Array, total: jax.Array) -> jax.Array:
        for first in range(0, words_per_step, partial_sums):
            position = step * words_per_step + first + offsets
            rows = indices_of_word(bits.word(state, position), len(table), used)
            for digit, row in enumerate(rows):
                drawn = take(table, row)
                if used is not None:
                    drawn = jnp.where((position * per_word + digit < used)[..., None], drawn, 0)
                total = total + drawn
        return total

    zeros = jnp.zeros((*np.shape(offsets), *table.shape[1:]), table.dtype)
    sums = lax.fori_loop(0 if used is None else np.int32(0), steps, add_rows, zeros)
    return sums.sum(axis=0) if partial_sums > 1 else sums


def _in_registers(key: jax.Array, table: jax.Array, count: int) -> jax.Array:
    """Hash with vector instructions, then read the rows with scalar ones.

    In a single vector loop, moving each index out of its vector costs more than its hash.
    """
    runs, done = _stored_runs(bits.state_of(key), len(table), count)
    terms = [[take(column, run) for run in runs] for column in table.T]
    zeros = jax.tree.map(lambda _: np.zeros((), table.dtype), terms)
    # XLA compiles a reduction of several arrays to one scalar loop, with the gathers inside.
    sums = lax.reduce(terms, zeros, functools.partial(jax.tree.map, lax.add), [1])
    totals = [
        _add_the_rest(jnp.sum(sum(of_runs)), key, column, count, done)
        for of_runs, column in zip(sums, table.T, strict=True)
    ]
    return jnp.stack(totals)


def _stored_runs(state: jax.Array, bound: int, count: int) -> tuple[list[jax.Array], int]:
    """Return runs of indices, each cut into blocks, and how many words they used.

    There are at least two, because XLA would store what it gathered for a single one.
    """
    per_word = indices_per_word(bound)
    words = count // per_word
    runs_of_words = 2 if per_word == 1 else 1
    blocks = -(-words // (runs_of_words * _LONGEST_RUNNING_SUM))
    length = words // (runs_of_words * blocks)
    done = runs_of_words * blocks * length
    if per_word > 1:
        return indices_of_word(bits.stored_words(state, done).reshape(blocks, -1), bound), done
    # An index takes half the cache that its word does, which leaves more for so long a table.
    (rows,) = indices_of_word(bits.words_in_rows(state, runs_of_words * blocks, length), bound)
    return list(bits.stored(rows).reshape(runs_of_words, blocks, length)), done


def _add_the_rest(
    sums: jax.Array, key: jax.Array, table: jax.Array, count: int, done: int
) -> jax.Array:
    """Add the rows that the first ``done`` words do not give."""
    bound, state = len(table), bits.state_of(key)
    left = count - done * indices_per_word(bound)
    if left >= _ROWS_PER_STEP:
        return sums + take(table, one_by_one(bits.skip(key, done), bound, left)).sum(axis=0)
    # So few rows fuse with the sums, where an array of them would need kernels of its own.
    words = (bits.word(state, np.uint64(at)) for at in itertools.count(done))
    rows = (row for word in words for row in indices_of_word(word, bound))
    return sum((take(table, row) for row in itertools.islice(rows, left)), sums)
