"""Column sums of the rows that `indices` draws, for a CPU, with no resample in memory."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, take
from jaxresample._draws import bits
from jaxresample._draws.indices import indices_of_word, indices_per_word, one_by_one

# With more columns than this, adding a whole row as one vector is faster.
_MOST_COLUMNS_IN_REGISTERS = 2
_FEWEST_ROWS_IN_REGISTERS = 32
_LONGEST_RUNNING_SUM = 2**10  # Its rounding error grows with its length.
_ROWS_PER_STEP = 8
# A chunk of long resamples has few replicates, so each one is summed in several lanes of its own.
_LONG_RESAMPLE = 2**12
_LANES_IF_LONG = 64


@functools.partial(jax.jit, static_argnames="count")
@bits.wide
def sum_drawn_rows(key: Array, table: Array, count: int) -> Array:
    narrow = table.shape[1] <= _MOST_COLUMNS_IN_REGISTERS
    if narrow and count >= _FEWEST_ROWS_IN_REGISTERS:
        return _in_registers(key, table, count)
    return _in_vector_lanes(key, table, count)


def _in_registers(key: Array, table: Array, count: int) -> Array:
    """Hash with vector instructions, then read the rows with scalar ones.

    In a single vector loop, moving each index out of its lane costs more than its hash.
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


def _stored_runs(state: Array, bound: int, count: int) -> tuple[list[Array], int]:
    """Runs of indices, each cut into blocks, and how many words they used.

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


def _in_vector_lanes(key: Array, table: Array, count: int) -> Array:
    """Add a few rows at a time. Under ``vmap`` the replicates become the lanes of the loop."""
    bound, state = len(table), bits.state_of(key)
    per_word = indices_per_word(bound)
    lanes = _LANES_IF_LONG if count > _LONG_RESAMPLE else 1
    words_per_step = lanes * _ROWS_PER_STEP // per_word
    steps = count // per_word // words_per_step
    lane = lax.iota(np.int32, lanes) if lanes > 1 else 0

    def add_rows(step: Array, total: Array) -> Array:
        for offset in range(0, words_per_step, lanes):
            word = bits.word(state, step * words_per_step + offset + lane)
            for row in indices_of_word(word, bound):
                total = total + take(table, row)
        return total

    sums = lax.fori_loop(0, steps, add_rows, jnp.zeros_like(take(table, lane)))
    if lanes > 1:
        sums = sums.reshape(lanes, -1).sum(axis=0)
    return _add_the_rest(sums, key, table, count, steps * words_per_step)


def _add_the_rest(sums: Array, key: Array, table: Array, count: int, done: int) -> Array:
    """Add the rows that the first ``done`` words do not give."""
    bound, state = len(table), bits.state_of(key)
    left = count - done * indices_per_word(bound)
    if left >= _ROWS_PER_STEP:
        return sums + take(table, one_by_one(bits.skip(key, done), bound, left)).sum(axis=0)
    # So few rows fuse with the sums, where an array of them would need kernels of its own.
    words = (bits.word(state, np.uint64(at)) for at in itertools.count(done))
    rows = (row for word in words for row in indices_of_word(word, bound))
    return sum((take(table, row) for row in itertools.islice(rows, left)), sums)
