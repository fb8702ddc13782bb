"""Uniform row numbers from a stream of bits: drawn, counted or shuffled.

Where ``used`` is given, only that many leading rows are data, and the rest are padding. They get
the draws that they would get without it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import UNCHECKED, Array, PyTree, row_count, take
from jaxresample._engine.chunks import in_slices, power_of_two_below
from jaxresample._jaxpr.graph import with_derivative_of
from jaxresample._plans import bits

# Up to here, 32 bits give two indices: the first two digits, in base n, of a random fraction.
# The chances of a pair are even to 1 part in 4,096.
_TWO_DIGIT_BOUND = 2**10
_SHORTEST_IN_RUNS = 32  # Runs compile slowly, which a small analysis would feel.
# A matrix product wants hundreds of replicates at once, whose draws would not fit in the cache.
_ROWS_AT_ONCE = 2**12


def indices_per_word(bound: int) -> int:
    return 4 if bound <= _TWO_DIGIT_BOUND else 2 if bound <= bits.NARROW_BOUND else 1


def indices(key: jax.Array, bound: int, count: int) -> jax.Array:
    """Return ``count`` independent indices below ``bound``."""
    return _draw(key, bound, count, lambda rows: rows)


def draw_rows(key: jax.Array, sample: PyTree, count: int) -> PyTree:
    """Return the rows of ``sample`` at `indices`."""
    rows = row_count(sample)
    # A derivative takes one gather, since each one brings a scatter to compile.
    return with_derivative_of(
        lambda key, sample: take(sample, indices(key, rows, count)),
        lambda key, sample: _draw(key, rows, count, functools.partial(take, sample)),
    )(key, sample)


def _draw(key: jax.Array, bound: int, count: int, use: Callable[[jax.Array], PyTree]) -> PyTree:
    def at_once() -> PyTree:
        return use(one_by_one(key, bound, count))

    def run_by_run() -> PyTree:
        # Joining the runs after the gather, not before, lets a CPU vectorise each one.
        pieces = map(use, _in_runs(key, bound, count))
        return jax.tree.map(lambda *runs: jnp.concatenate(runs), *pieces)

    if count < _SHORTEST_IN_RUNS or indices_per_word(bound) == 1:
        return at_once()
    # A GPU would store the words, which costs it more than computing each one again.
    return lax.platform_dependent(cpu=run_by_run, default=at_once)


@functools.partial(jax.jit, static_argnames=("bound", "count"))
@bits.wide
def _in_runs(key: jax.Array, bound: int, count: int) -> list[jax.Array]:
    """Return every word's first index, then every word's second, and last a part-used word's."""
    whole, spare = divmod(count, indices_per_word(bound))
    runs = indices_of_word(bits.stored_words(bits.state_of(key), whole), bound)
    return [*runs, one_by_one(bits.skip(key, whole), bound, spare)] if spare else runs


@functools.partial(jax.jit, static_argnames=("bound", "count"))
@bits.wide
def one_by_one(key: jax.Array, bound: int, count: int) -> jax.Array:
    """Return the same indices as `_in_runs` gives, each computed from its position."""
    per_word = indices_per_word(bound)
    if per_word == 1:
        return bits.scale_word(bits.words(bits.state_of(key), count), bound, bound)
    position, whole = lax.iota(np.uint32, count), np.uint32(count // per_word)
    run, word = jnp.divmod(position, max(whole, np.uint32(1)))
    spare = position >= per_word * whole
    run, word = jnp.where(spare, position - per_word * whole, run), jnp.where(spare, whole, word)
    return _index_at(key, word, run, bound)


def _index_at(
    key: jax.Array, word: jax.Array, digit: jax.Array, bound: int, used: jax.Array | None = None
) -> jax.Array:
    """Return index number ``digit`` of `indices_of_word`, without computing the others."""
    state, limit = bits.state_of(key), bound if used is None else used
    if indices_per_word(bound) == 1:
        return bits.scale_word(bits.word(state, word), limit, bound)
    half = bits.half_of(bits.word(state, word), digit)
    return bits.scale_half(jnp.where(digit >= 2, half * jnp.uint32(limit), half), limit)


@functools.partial(jax.jit, static_argnames="largest_bound")
@bits.wide
def indices_below(key: jax.Array, bounds: Array, largest_bound: int) -> jax.Array:
    """Return one independent index below each of ``bounds``."""
    if largest_bound <= bits.NARROW_BOUND:
        return bits.scale_half(bits.halves(key, len(bounds)), bounds)
    return bits.scale_word(bits.words(bits.state_of(key), len(bounds)), bounds, largest_bound)


def indices_of_word(word: jax.Array, bound: int, used: jax.Array | None = None) -> list[jax.Array]:
    """Split a word into `indices_per_word` indices below ``bound``, or below ``used``."""
    per_word, limit = indices_per_word(bound), bound if used is None else used
    if per_word == 1:
        return [bits.scale_word(word, limit, bound)]
    halves = [bits.low_half(word), bits.high_half(word)]
    if per_word == 4:
        halves += [bits.low_half(half * bits.unsigned(limit)) for half in halves]
    return [bits.scale_half(half, limit) for half in halves]


@functools.partial(jax.jit, static_argnames="bound")
@bits.wide
def indices_at(
    key: jax.Array, places: jax.Array | int, bound: int, used: jax.Array | None
) -> list[jax.Array]:
    """Return `indices_of_word` for the words at some places in the stream."""
    return indices_of_word(bits.word(bits.state_of(key), places), bound, used)


@functools.partial(jax.jit, static_argnames="bound")
@bits.wide
def padded_indices(key: jax.Array, used: jax.Array, bound: int) -> jax.Array:
    """Return ``used`` `indices` below ``used`` in another order, among others that name padding."""
    per_word = indices_per_word(bound)
    words = bits.stored_words(bits.state_of(key), bound // per_word)
    firsts = per_word * lax.iota(np.int32, len(words))
    runs = enumerate(indices_of_word(words, bound, used))
    return jnp.concatenate([jnp.where(firsts + at < used, run, firsts + at) for at, run in runs])


@functools.partial(jax.jit, static_argnames=("bound", "count"))
def tally_in_bytes(
    key: jax.Array, bound: int, count: int, used: jax.Array | None = None
) -> jax.Array:
    """Count how often `indices` draws each row, up to 255 times, in the way that suits a CPU."""

    def draw(key: jax.Array, used: jax.Array | None) -> jax.Array:
        return indices(key, bound, count) if used is None else padded_indices(key, used, bound)

    def tally(positions: jax.Array, length: int) -> jax.Array:
        return jnp.zeros(length, np.uint8).at[positions].add(1, **UNCHECKED)

    def of_many(
        size: int, _: object, keys: jax.Array, used: jax.Array | None
    ) -> tuple[jax.Array, bool]:
        def of_group(keys: jax.Array) -> jax.Array:
            # JAX would give each draw two coordinates, which takes half as long again as one.
            drawn = jax.vmap(lambda each: draw(each, used))(keys)
            starts = bound * lax.broadcasted_iota(np.int32, drawn.shape, 0)
            return tally((starts + drawn).reshape(-1), len(keys) * bound).reshape(-1, bound)

        return in_slices(of_group, keys, power_of_two_below(_ROWS_AT_ONCE // bound), size), True

    # Only the key may vary under ``vmap``.
    counter = jax.custom_batching.custom_vmap(lambda *inputs: tally(draw(*inputs), bound))
    counter.def_vmap(of_many)
    return counter(key, used)


@functools.partial(jax.jit, static_argnames=("bound", "count"))
@bits.wide
def tally_in_words(
    key: jax.Array, bound: int, count: int, used: jax.Array | None = None
) -> jax.Array:
    """Do as `tally_in_bytes` for a GPU, whose atomic additions need 32 bits: four counts each."""
    positions = lax.iota(np.uint32, count)
    word, digit = jnp.divmod(positions, np.uint32(indices_per_word(bound)))
    rows = _index_at(key, word, digit, bound, used).astype(np.uint32)
    ones = np.uint32(1) if used is None else (positions < used).astype(np.uint32)
    fours = jnp.zeros(-(-bound // 4), np.uint32)
    fours = fours.at[rows >> 2].add(ones << 8 * (rows & 3), **UNCHECKED)
    return ((fours[:, None] >> 8 * lax.iota(np.uint32, 4)[None]) & 255).reshape(-1)[:bound]


@jax.jit
@bits.wide
def shuffle_within(
    key: jax.Array, starts: Array, sizes: Array, used: jax.Array | None = None
) -> jax.Array:
    """Return a random order in which position p stays within ``starts[p] + range(sizes[p])``.

    The run, a random priority and the position are packed into one integer. XLA sorts bare
    integers several times faster than it does floats, pairs or Fisher-Yates swaps.
    """
    positions, one = lax.iota(np.uint64, len(starts)), np.uint64(1)
    position_bits: jax.Array | np.uint64 = np.uint64(max(len(starts) - 1, 1).bit_length())
    if used is not None:
        position_bits = (32 - lax.clz(jnp.maximum(used - 1, 1))).astype(np.uint64)
    spare_bits = np.uint64(63) - 2 * position_bits
    spans = jnp.asarray(sizes, np.uint64) << spare_bits
    priority = lax.rem(bits.words(bits.state_of(key), len(starts)), spans)
    priority += jnp.asarray(starts, np.uint64) << spare_bits
    packed = (priority << position_bits) | positions
    if used is not None:
        packed = jnp.where(positions < used.astype(np.uint64), packed, ~np.uint64(0))
    order = (lax.sort(packed, is_stable=False) & ((one << position_bits) - one)).astype(np.int32)
    return order if used is None else jnp.minimum(order, used - 1)
