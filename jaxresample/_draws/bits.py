"""Counter-based random bits: SplitMix64 (Steele, Lea and Flood, 2014).

Word p of a stream is ``mix(state + p * GAMMA)``. Any word costs the same, and XLA fuses the
arithmetic into whatever uses it. Streams travel as JAX keys, so that a user's sampler can hand
one to ``jax.random``.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array

_P = ParamSpec("_P")
_R = TypeVar("_R")

_GAMMA = 0x9E3779B97F4A7C15
# Words owned by each replicate. It is odd, so that neighbours differ in their low bits too, and
# 2**31 stretches fit in the period without overlap.
_STRETCH = 0x19E3779B9
_32 = np.uint64(32)
_LOW_HALF = np.uint64(2**32 - 1)

NARROW_BOUND = 2**16
"""Up to this bound, 32 bits give an index whose chances are even to 1 part in 65,536."""


def wide(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Allow 64-bit types inside ``function``, whatever the caller's setting.

    Its arguments and results must stay 32 bits wide.
    """

    @functools.wraps(function)
    def widened(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return widened


def mix(value: Array) -> Array:
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


def word(state: Array, position: Array) -> Array:
    return mix(state + jnp.asarray(position).astype(np.uint64) * np.uint64(_GAMMA))


def words(state: Array, count: int) -> Array:
    return word(state, lax.iota(np.uint64, count))


def words_in_rows(state: Array, rows: int, length: int) -> Array:
    """`words` as a matrix, without the long array of positions that XLA would keep for them."""
    starts = state + lax.iota(np.uint64, rows) * _stride(length)
    return word(starts[:, None], lax.iota(np.uint64, length)[None])


def stored(draws: Array) -> Array:
    """Keep XLA from fusing ``draws`` into their users, which would each repeat the hash.

    The CPU backend drops a plain barrier before it fuses, but it cannot fuse through a branch.
    """
    return lax.cond(lax.optimization_barrier(np.True_), lambda: draws, lambda: ~draws)


def stored_words(state: Array, count: int) -> Array:
    return stored(words(state, count))


def state_of(key: Array) -> Array:
    return _join(jax.random.key_data(key))


def high_half(bits: Array) -> Array:
    return bits >> _32


def low_half(bits: Array) -> Array:
    return bits & _LOW_HALF


def half_at(state: Array, position: Array) -> Array:
    whole = word(state, position >> 1)
    return jnp.where(position & 1 == 1, high_half(whole), low_half(whole)).astype(np.uint32)


def scale_half(half: Array, bound: Array) -> Array:
    """Map 32 random bits to an index below ``bound``, by multiply and shift."""
    product = half.astype(np.uint64) * jnp.asarray(bound).astype(np.uint64)
    return high_half(product).astype(np.int32)


def scale_word(bits: Array, bound: Array, largest_bound: int) -> Array:
    """Map a word to an index below ``bound``, using its low half only if evenness needs it."""
    if largest_bound <= NARROW_BOUND:
        return scale_half(high_half(bits), bound)
    bound = jnp.asarray(bound).astype(np.uint64)
    return high_half(high_half(bits) * bound + high_half(low_half(bits) * bound)).astype(np.int32)


@functools.partial(jax.jit, static_argnames="sample")
@wide
def replicate_key(seed: Array, replicate: Array, sample: int = 0) -> Array:
    """The stream of one sample in one replicate."""
    origin = word(word(_join(seed), 1), sample + 1)
    return _as_key(origin + replicate.astype(np.uint64) * _stride(_STRETCH))


@functools.partial(jax.jit, static_argnames="count")
@wide
def skip(key: Array, count: int) -> Array:
    """The same stream, ``count`` words on."""
    return _as_key(state_of(key) + _stride(count))


@jax.jit
@wide
def advanced(key: Array, count: Array) -> Array:
    """`skip`, by a traced count that is a pair of uint32."""
    return _as_key(state_of(key) + _join(count) * np.uint64(_GAMMA))


@jax.jit
@wide
def halves_at(key: Array, positions: Array) -> Array:
    """32 bits of the word at each position, which is a pair of uint32."""
    return high_half(word(state_of(key), _join(positions.T))).astype(np.uint32)


@functools.partial(jax.jit, static_argnames="count")
@wide
def halves(key: Array, count: int) -> Array:
    """The stream's first ``count`` 32-bit values."""
    state = state_of(key)

    def by_word() -> Array:
        pairs = lax.bitcast_convert_type(words(state, -(-count // 2)), np.uint32)
        return pairs.reshape(-1)[:count]

    # A GPU would store the words, which costs it more than computing each one twice.
    return lax.platform_dependent(
        cpu=by_word, default=lambda: half_at(state, lax.iota(np.int32, count))
    )


@jax.jit
@wide
def hash_values(key: Array, values: Array) -> Array:
    """32 random bits for each value, the same for equal values."""
    pattern = lax.bitcast_convert_type(values, f"uint{8 * values.dtype.itemsize}")
    return high_half(mix(word(state_of(key), pattern))).astype(np.uint32)


def _stride(count: int) -> np.uint64:
    """What to add to a state to move it ``count`` words on."""
    return np.uint64(count * _GAMMA % 2**64)


def _join(pair: Array) -> Array:
    return (pair[0].astype(np.uint64) << _32) | pair[1].astype(np.uint64)


def _as_key(state: Array) -> Array:
    pair = jnp.stack([high_half(state), low_half(state)]).astype(np.uint32)
    return jax.random.wrap_key_data(pair, impl="threefry2x32")
