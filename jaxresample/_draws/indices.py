"""Uniform row numbers from a stream of bits."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree, row_count, take
from jaxresample._draws import bits

# Up to here, 32 bits give two indices: the first two digits, in base n, of a random fraction.
# The chances of a pair are even to 1 part in 4,096.
_TWO_DIGIT_BOUND = 2**10
_SHORTEST_IN_RUNS = 32  # Runs compile slowly, which a small analysis would feel.


def indices_per_word(bound: int) -> int:
    return 4 if bound <= _TWO_DIGIT_BOUND else 2 if bound <= bits.NARROW_BOUND else 1


def indices(key: Array, bound: int, count: int) -> Array:
    """``count`` independent indices below ``bound``."""
    return _draw(key, bound, count, lambda rows: rows)


def draw_rows(key: Array, sample: Tree, count: int) -> Tree:
    """The rows of ``sample`` at `indices`."""
    return _draw(key, row_count(sample), count, functools.partial(take, sample))


def _draw(key: Array, bound: int, count: int, use: Callable[[Array], Tree]) -> Tree:
    def at_once() -> Tree:
        return use(one_by_one(key, bound, count))

    def run_by_run() -> Tree:
        # Joining the runs after the gather, not before, lets a CPU vectorise each one.
        pieces = map(use, _in_runs(key, bound, count))
        return jax.tree.map(lambda *runs: jnp.concatenate(runs), *pieces)

    if count < _SHORTEST_IN_RUNS or indices_per_word(bound) == 1:
        return at_once()
    # A GPU would store the words, which costs it more than computing each one again.
    return lax.platform_dependent(cpu=run_by_run, default=at_once)


@functools.partial(jax.jit, static_argnames=("bound", "count"))
@bits.wide
def _in_runs(key: Array, bound: int, count: int) -> list[Array]:
    """Every word's first index, then every word's second, and so on; last, a part-used word."""
    whole, spare = divmod(count, indices_per_word(bound))
    runs = indices_of_word(bits.stored_words(bits.state_of(key), whole), bound)
    return [*runs, one_by_one(bits.skip(key, whole), bound, spare)] if spare else runs


@functools.partial(jax.jit, static_argnames=("bound", "count"))
@bits.wide
def one_by_one(key: Array, bound: int, count: int) -> Array:
    """The same indices as `_in_runs` gives, each computed from its position."""
    per_word = indices_per_word(bound)
    if per_word == 1:
        return bits.scale_word(bits.words(bits.state_of(key), count), bound, bound)
    position, whole = lax.iota(np.uint32, count), np.uint32(count // per_word)
    run, word = jnp.divmod(position, max(whole, np.uint32(1)))
    spare = position >= per_word * whole
    run, word = jnp.where(spare, position - per_word * whole, run), jnp.where(spare, whole, word)
    # Choosing the bits first saves a GPU three of the four products in `indices_of_word`.
    half = bits.half_at(bits.state_of(key), 2 * word + (run & 1))
    return bits.scale_half(jnp.where(run >= 2, half * np.uint32(bound), half), bound)


@functools.partial(jax.jit, static_argnames="largest_bound")
@bits.wide
def indices_below(key: Array, bounds: Array, largest_bound: int) -> Array:
    """One independent index below each of ``bounds``."""
    if largest_bound <= bits.NARROW_BOUND:
        return bits.scale_half(bits.halves(key, len(bounds)), bounds)
    return bits.scale_word(bits.words(bits.state_of(key), len(bounds)), bounds, largest_bound)


def indices_of_word(word: Array, bound: Array, capacity: int | None = None) -> list[Array]:
    """A traced ``bound`` needs a ``capacity`` that takes as many indices from a word."""
    per_word = indices_per_word(capacity or bound)
    if per_word == 1:
        return [bits.scale_word(word, bound, capacity or bound)]
    halves = [bits.low_half(word), bits.high_half(word)]
    if per_word == 4:
        halves += [bits.low_half(half * jnp.asarray(bound).astype(np.uint64)) for half in halves]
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
