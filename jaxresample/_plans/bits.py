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
from jax.typing import ArrayLike

from jaxresample._base.arrays import Array, namespace

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Bits = TypeVar("_Bits", np.ndarray, jax.Array)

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


def mix(value: _Bits) -> _Bits:
    """Hash 64-bit values."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


def word(state: jax.Array, position: ArrayLike) -> jax.Array:
    """Return the stream's 64 bits at each position."""
    return mix(state + jnp.asarray(position).astype(np.uint64) * np.uint64(_GAMMA))


def words(state: jax.Array, count: int) -> jax.Array:
    return word(state, lax.iota(np.uint64, count))


def words_in_rows(state: jax.Array, rows: int, length: int) -> jax.Array:
    """Return `words` as a matrix, without the long array of positions that XLA would keep."""
    starts = state + lax.iota(np.uint64, rows) * _stride(length)
    return word(starts[:, None], lax.iota(np.uint64, length)[None])


def stored(draws: jax.Array) -> jax.Array:
    """Keep XLA from fusing ``draws`` into their users, which would each repeat the hash.

    The CPU backend drops a plain barrier before it fuses, but it cannot fuse through a branch.
    """
    return lax.cond(lax.optimization_barrier(np.True_), lambda: draws, lambda: ~draws)


def stored_words(state: jax.Array, count: int) -> jax.Array:
    return stored(words(state, count))


def state_of(key: jax.Array) -> jax.Array:
    return _join(jax.random.key_data(key))


def high_half(bits: _Bits) -> _Bits:
    return bits >> _32


def low_half(bits: _Bits) -> _Bits:
    return bits & _LOW_HALF


def as_pair(bits: _Bits) -> _Bits:
    """Return each word as its high and low uint32, which JAX can hold at any precision."""
    return namespace(bits).stack([high_half(bits), low_half(bits)], axis=-1).astype(np.uint32)


def half_of(whole: jax.Array, which: jax.Array) -> jax.Array:
    """Return a word's high half where ``which`` is odd, and its low half elsewhere."""
    return jnp.where(which & 1 == 1, high_half(whole), low_half(whole)).astype(np.uint32)


def unsigned(bound: ArrayLike) -> jax.Array:
    """Widen a bound by way of 32 bits, which spares its products a step for the sign."""
    return jnp.asarray(bound).astype(np.uint32).astype(np.uint64)


def scale_half(half: jax.Array, bound: ArrayLike) -> jax.Array:
    """Map 32 random bits to an index below ``bound``, by multiply and shift."""
    return high_half(half.astype(np.uint64) * unsigned(bound)).astype(np.int32)


def scale_word(bits: jax.Array, bound: ArrayLike, largest_bound: int) -> jax.Array:
    """Map a word to an index below ``bound``, using its low half only if evenness needs it."""
    if largest_bound <= NARROW_BOUND:
        return scale_half(high_half(bits), bound)
    bound = unsigned(bound)
    return high_half(high_half(bits) * bound + high_half(low_half(bits) * bound)).astype(np.int32)


@functools.partial(jax.jit, static_argnames="sample")
@wide
def replicate_key(seed: Array, replicate: Array | np.integer, sample: int = 0) -> jax.Array:
    """Return the stream of one sample in one replicate."""
    origin = word(word(_join(seed), 1), sample + 1)
    return _as_key(origin + replicate.astype(np.uint64) * _stride(_STRETCH))


@functools.partial(jax.jit, static_argnames="count")
@wide
def skip(key: jax.Array, count: int) -> jax.Array:
    """Return the same stream, ``count`` words on."""
    return _as_key(state_of(key) + _stride(count))


@jax.jit
@wide
def advanced(key: jax.Array, count: jax.Array) -> jax.Array:
    """Do as `skip`, for a traced count that is a pair of uint32."""
    return _as_key(state_of(key) + _join(count) * np.uint64(_GAMMA))


@jax.jit
@wide
def halves_at(key: jax.Array, positions: jax.Array) -> jax.Array:
    """Return 32 bits of the word at each position, which is a pair of uint32."""
    return high_half(word(state_of(key), _join(positions.T))).astype(np.uint32)


@functools.partial(jax.jit, static_argnames="count")
@wide
def halves(key: jax.Array, count: int) -> jax.Array:
    """Return the stream's first ``count`` 32-bit values."""
    state = state_of(key)

    def by_word() -> jax.Array:
        pairs = lax.bitcast_convert_type(words(state, -(-count // 2)), np.uint32)
        return pairs.reshape(-1)[:count]

    def by_half() -> jax.Array:
        positions = lax.iota(np.int32, count)
        return half_of(word(state, positions >> 1), positions)

    # A GPU would store the words, which costs it more than computing each one twice.
    return lax.platform_dependent(cpu=by_word, default=by_half)


@jax.jit
@wide
def hash_values(key: jax.Array, values: jax.Array) -> jax.Array:
    """Return 32 random bits for each value, the same for equal values."""
    pattern = lax.bitcast_convert_type(values, f"uint{8 * values.dtype.itemsize}")
    return high_half(mix(word(state_of(key), pattern))).astype(np.uint32)


def _stride(count: int) -> np.uint64:
    """Return what to add to a state to move it ``count`` words on."""
    return np.uint64(count * _GAMMA % 2**64)


def _join(pair: Array) -> jax.Array:
    return (pair[0].astype(np.uint64) << _32) | pair[1].astype(np.uint64)


def _as_key(state: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(as_pair(state), impl="threefry2x32")
