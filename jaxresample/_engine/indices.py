"""Uniform row numbers from a stream of bits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, take
from jaxresample._engine import bits

# Up to here, 32 bits give two indices: the first two digits, in base n, of a random fraction.
# The chances of a pair are even to 1 part in 4,096.
_TWO_DIGIT_BOUND = 2**10
_ROWS_PER_STEP = 8
# A chunk of long resamples has few replicates, so each one is summed in several lanes of its own.
_LONG_RESAMPLE = 2**12
_LANES_IF_LONG = 64


def _indices_per_word(bound: int) -> int:
    return 4 if bound <= _TWO_DIGIT_BOUND else 2 if bound <= bits.NARROW_BOUND else 1


@functools.partial(jax.jit, static_argnames=("bound", "count"))
@bits.wide
def indices(key: Array, bound: int, count: int) -> Array:
    """``count`` independent indices below ``bound``."""
    per_word = _indices_per_word(bound)
    if per_word == 1:
        return bits.scale_word(bits.words(bits.state_of(key), count), bound, bound)
    # All the first digits come before all the second ones.
    firsts = 2 * -(-count // per_word)

    def from_stored_bits() -> Array:
        halves = _stored(bits.halves(key, firsts))
        if per_word == 4:
            halves = (halves[None] * np.array([[1], [bound]], np.uint32)).reshape(-1)
        return halves[:count]

    def one_by_one() -> Array:
        position = lax.iota(np.int32, count)
        second = position >= firsts
        half = bits.half_at(bits.state_of(key), jnp.where(second, position - firsts, position))
        return jnp.where(second, half * np.uint32(bound), half)

    return bits.scale_half(lax.platform_dependent(cpu=from_stored_bits, default=one_by_one), bound)


def _stored(values: Array) -> Array:
    """Keep XLA from fusing the hash into a scalar gather, which repeats it for each index.

    The CPU backend drops a plain barrier before it fuses, but it cannot fuse through a branch.
    """
    return lax.cond(lax.optimization_barrier(np.True_), lambda: values, lambda: ~values)


@functools.partial(jax.jit, static_argnames="largest_bound")
@bits.wide
def indices_below(key: Array, bounds: Array, largest_bound: int) -> Array:
    """One independent index below each of ``bounds``."""
    if largest_bound <= bits.NARROW_BOUND:
        return bits.scale_half(bits.halves(key, len(bounds)), bounds)
    return bits.scale_word(bits.words(bits.state_of(key), len(bounds)), bounds, largest_bound)


@functools.partial(jax.jit, static_argnames="count")
@bits.wide
def sum_drawn_rows(key: Array, table: Array, count: int) -> Array:
    """Add up the rows that `indices` draws, a few at a time, without storing them.

    Under ``vmap`` the replicates become the vector lanes of the loop, which suits a CPU.
    """
    bound, state = len(table), bits.state_of(key)
    per_word = _indices_per_word(bound)
    lanes = _LANES_IF_LONG if count > _LONG_RESAMPLE else 1
    words_per_step = lanes * _ROWS_PER_STEP // per_word
    # `indices` trims its surplus from the last two words, so those are left to it.
    steps = max(count // per_word - 2, 0) // words_per_step
    lane = lax.iota(np.int32, lanes) if lanes > 1 else 0

    def add_rows(step: Array, total: Array) -> Array:
        for offset in range(0, words_per_step, lanes):
            word = bits.word(state, step * words_per_step + offset + lane)
            for row in _indices_of_word(word, bound):
                total = total + take(table, row)
        return total

    sums = lax.fori_loop(0, steps, add_rows, jnp.zeros_like(take(table, lane)))
    done = steps * words_per_step
    rest = indices(bits.skip(key, done), bound, count - done * per_word)
    return sums.reshape(lanes, -1).sum(axis=0) + take(table, rest).sum(axis=0)


def _indices_of_word(word: Array, bound: int) -> list[Array]:
    per_word = _indices_per_word(bound)
    if per_word == 1:
        return [bits.scale_word(word, bound, bound)]
    halves = [bits.low_half(word), bits.high_half(word)]
    if per_word == 4:
        halves += [bits.low_half(half * np.uint64(bound)) for half in halves]
    return [bits.scale_half(half, bound) for half in halves]


@jax.jit
@bits.wide
def shuffle_within(key: Array, starts: Array, sizes: Array) -> Array:
    """A random order in which position p stays within ``starts[p] + range(sizes[p])``.

    The run, a random priority and the position are packed into one integer. XLA sorts bare
    integers several times faster than it does floats, pairs or Fisher-Yates swaps.
    """
    count = len(starts)
    position_bits = np.uint64(max(count - 1, 1).bit_length())
    spare_bits = np.uint64(63) - 2 * position_bits
    spans = sizes.astype(np.uint64) << spare_bits
    priority = lax.rem(bits.words(bits.state_of(key), count), spans)
    priority += starts.astype(np.uint64) << spare_bits
    packed = lax.sort((priority << position_bits) | lax.iota(np.uint64, count), is_stable=False)
    return (packed & ((np.uint64(1) << position_bits) - np.uint64(1))).astype(jnp.int32)
