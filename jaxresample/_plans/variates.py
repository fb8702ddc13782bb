"""Draws from common distributions, which compile and run faster than those of ``jax.random``."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, take
from jaxresample._plans import bits

# The Poisson(1) distribution function in 32 bits, which cannot resolve counts above 12.
_POISSON_STEPS = (np.cumsum([1 / math.e / math.factorial(k) for k in range(12)]) * 2**32).astype(
    np.uint32
)
# A GPU would report to the host at each test of a while loop. All of these fail once in 10**13.
_GPU_ATTEMPTS = 8

WILD_WEIGHTS = {
    "rademacher": (-1.0, 1.0),
    "webb": (-(1.5**0.5), -1.0, -(0.5**0.5), 0.5**0.5, 1.0, 1.5**0.5),
}


def uniform_from(halves: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Map 32-bit values into (0, 1]."""
    return (halves.astype(dtype) + 0.5) * 2.0**-32


def coin_flips(key: jax.Array, count: int) -> jax.Array:
    return bits.halves(key, count) >= np.uint32(2**31)


def equally_likely(key: jax.Array, values: np.ndarray, count: int) -> jax.Array:
    """Draw ``count`` of a few values. Of two, the second comes where `coin_flips` is true."""
    halves = bits.halves(key, count)
    steps = [np.uint32(at * 2**32 // len(values)) for at in range(1, len(values))]
    return _chosen(values, [halves >= step for step in steps])


def numbered_pattern(number: jax.Array, values: np.ndarray, count: int) -> jax.Array:
    """Return ``count`` values, each picked by one digit of ``number``."""
    digits = number // len(values) ** np.arange(count, dtype=np.int32) % len(values)
    return _chosen(values, [digits >= at for at in range(1, len(values))])


def _chosen(values: np.ndarray, reached: list[jax.Array]) -> jax.Array:
    """Return the last value that is reached. Selecting among so few is faster than gathering."""
    chosen = values[0]
    for value, flags in zip(values[1:], reached, strict=True):
        chosen = jnp.where(flags, value, chosen)
    return chosen


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def normal(key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    halves = bits.halves(key, math.prod(shape)).reshape(shape)
    below_one = jnp.minimum(2 * uniform_from(halves >> 1, dtype), 1 - jnp.finfo(dtype).epsneg)
    return jnp.where(halves & 1 == 1, 1, -1).astype(dtype) * math.sqrt(2) * lax.erf_inv(below_one)


def exponential(key: jax.Array, count: int, dtype: DTypeLike) -> jax.Array:
    return -jnp.log(uniform_from(bits.halves(key, count), dtype))


@functools.partial(jax.jit, static_argnames="count")
def poisson_one(key: jax.Array, count: int) -> jax.Array:
    return _as_poisson(bits.halves(key, count))


@jax.jit
def poisson_of_ids(key: jax.Array, ids: jax.Array) -> jax.Array:
    return _as_poisson(bits.halves_at(key, ids))


def _as_poisson(halves: jax.Array) -> jax.Array:
    return jnp.asarray(sum((halves >= step).astype(np.int32) for step in _POISSON_STEPS))


@functools.partial(jax.jit, static_argnames=("bound", "count", "ranks"))
@bits.wide
def sorted_indices(key: jax.Array, bound: int, count: int, ranks: tuple[int, ...]) -> jax.Array:
    """Return the indices at increasing ``ranks`` among ``count`` sorted draws below ``bound``.

    Uniform order statistics are running sums of gamma spacings over their total, so the cost
    does not depend on ``count``.
    """
    spacings = _gamma(bits.state_of(key), np.diff([-1, *ranks, count]).astype(np.float64))
    return _scaled(spacings, bound)


@jax.jit
@bits.wide
def indices_at_spacings(key: jax.Array, bound: jax.Array, gaps: jax.Array) -> jax.Array:
    """Do as `sorted_indices`, from the traced gaps between the ranks, which may be zero."""
    state, ends = bits.state_of(key), 3 * jnp.cumsum(gaps > 0, dtype=np.int32)
    gammas = _by_rejection(state, jnp.maximum(gaps, 2).astype(np.float64), ends - 3, ends[-1])
    exponentials = -jnp.log(fine_uniform(state, ends - 3))
    return _scaled(jnp.where(gaps > 1, gammas, exponentials * gaps), bound)


def _scaled(spacings: jax.Array, bound: int | jax.Array) -> jax.Array:
    running = jnp.cumsum(spacings)
    return jnp.minimum(running[:-1] / running[-1] * bound, bound - 1).astype(np.int32)


def _gamma(state: jax.Array, shapes: np.ndarray) -> jax.Array:
    """Draw a gamma variate for each shape of one or more, with three words to an attempt."""
    # Shape one would be rejected most often, and is an exponential. The rest rarely need a retry.
    ones, others = (np.flatnonzero(mask).astype(np.int32) for mask in (shapes == 1, shapes > 1))
    exponentials = -jnp.log(fine_uniform(state, 3 * ones))
    gammas = _by_rejection(state, shapes[others], 3 * others, stride=3 * len(shapes))
    return take(jnp.concatenate([exponentials, gammas]), np.argsort([*ones, *others]))


def fine_uniform(state: jax.Array, positions: Array) -> jax.Array:
    top_bits = bits.word(state, positions) >> np.uint64(12)
    return (top_bits.astype(np.float64) + 0.5) * 2.0**-52


def _by_rejection(
    state: jax.Array, shapes: Array, positions: Array, stride: int | jax.Array
) -> jax.Array:
    """Draw gamma variates by Marsaglia and Tsang's (2000) method."""
    centre, uniform = shapes - 1 / 3, functools.partial(fine_uniform, state)

    def attempt(carry: tuple[Array, jax.Array]) -> tuple[Array, jax.Array]:
        position, drawn = carry
        # Box-Muller: JAX cannot lower a float64 erf_inv inside a float32 caller.
        radius = jnp.sqrt(-2 * jnp.log(uniform(position + 2)))
        score = radius * jnp.cos(math.pi * uniform(position))
        cube = (1 + score / (9 * centre) ** 0.5) ** 3
        ceiling = score**2 / 2 + centre * (1 - cube + jnp.log(jnp.abs(cube)))
        accept = (drawn == 0) & (cube > 0) & (jnp.log(uniform(position + 1)) < ceiling)
        return position + stride, jnp.where(accept, centre * cube, drawn)

    start = (positions, jnp.zeros(len(shapes), np.float64))

    def until_accepted() -> jax.Array:
        return lax.while_loop(lambda carry: (carry[1] == 0).any(), attempt, start)[1]

    def fixed_attempts() -> jax.Array:
        drawn = lax.fori_loop(0, _GPU_ATTEMPTS, lambda _, at: attempt(at), start, unroll=True)[1]
        return jnp.where(drawn == 0, centre, drawn)

    return lax.platform_dependent(cpu=until_accepted, default=fixed_attempts)
