"""Binomial and multinomial counts, exact at any size that a float64 can count.

Everything here is in float64, so it must be called inside `bits.wide`.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, any_in_batch, take
from jaxresample._plans.variates import fine_uniform

_LEAST_MEAN_TO_REJECT = 10
_TERMS = 48  # With a smaller mean, a count reaches this less than once in 10**17.
_GPU_ATTEMPTS = 7  # For each report to the host. With a large mean, all fail once in a million.
_STEPS_OF_A_TREE = 16

_SMALL_STIRLING_ERRORS = np.array(
    [math.lgamma(k) - (k - 0.5) * math.log(k) + k - math.log(2 * math.pi) / 2 for k in range(1, 17)]
)


def tree_of(sizes: np.ndarray) -> np.ndarray:
    """Return a binary tree of sums, with ``sizes`` last. Node j is nodes 2j + 1 and 2j + 2."""
    tree, stop = np.concatenate([np.zeros(len(sizes) - 1, np.int64), sizes]), len(sizes) - 1
    while stop:
        start = stop // 2
        tree[start:stop] = tree[2 * start + 1 : 2 * stop + 1].reshape(-1, 2).sum(axis=1)
        stop = start
    return tree


def multinomial(state: jax.Array, tree: jax.Array) -> jax.Array:
    """Draw ``tree[0]`` times among the leaves of `tree_of`, in proportion to their sizes.

    A binomial splits each node's draws between its children. A step splits a run of nodes, so that
    one copy of the sampler serves the whole tree. A node that is split twice is split alike.
    """
    inner = len(tree) // 2
    if not inner:
        return tree
    width, stops = -(-inner // _STEPS_OF_A_TREE), [1]
    while stops[-1] < inner:
        stops.append(min(2 * stops[-1] + 1, stops[-1] + width, inner))

    def split(drawn: jax.Array, start: Array) -> tuple[jax.Array, None]:
        trials = lax.dynamic_slice_in_dim(drawn, start, width)
        left, right = lax.dynamic_slice_in_dim(tree, 2 * start + 1, 2 * width).reshape(-1, 2).T
        chance = jnp.minimum(left, right) / (left + right)
        rarer = binomial(state, trials, chance, start + lax.iota(np.int32, width), inner)
        first = jnp.where(left <= right, rarer, trials - rarer)
        children = jnp.stack([first, trials - first], axis=1).reshape(-1)
        return lax.dynamic_update_slice_in_dim(drawn, children, 2 * start + 1, 0), None

    root = jnp.pad(tree[:1], (0, 2 * inner))
    return lax.scan(split, root, np.maximum(np.array(stops, np.int32) - width, 0))[0][inner:]


def binomial(
    state: jax.Array, trials: jax.Array, chance: jax.Array, places: Array, stride: int
) -> jax.Array:
    """Draw a count for each chance, which is at most a half.

    Each has its own place below ``stride``, which says which of the stream's words it takes.
    """
    small = trials * chance < _LEAST_MEAN_TO_REJECT
    inverted = by_inversion(fine_uniform(state, 2 * places), trials, chance)
    propose = proposals(trials, chance)

    def attempt(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        position, drawn = carry
        u, v = fine_uniform(state, position), fine_uniform(state, position + 1)
        count, ceiling = propose(u)
        return position + 2 * stride, jnp.where((drawn < 0) & (v <= ceiling), count, drawn)

    start = 2 * jnp.asarray(places, np.uint64), jnp.where(small, inverted, -1)

    def several(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return lax.fori_loop(0, _GPU_ATTEMPTS, lambda _, each: attempt(each), carry, unroll=True)

    step = functools.partial(lax.platform_dependent, cpu=attempt, default=several)
    return lax.while_loop(lambda carry: any_in_batch((carry[1] < 0).any()), step, start)[1]


def by_inversion(uniform: jax.Array, trials: jax.Array, chance: jax.Array) -> jax.Array:
    """Return the quantile at ``uniform``, for a small mean."""
    odds = chance / (1 - chance)

    def step(carry: tuple[jax.Array, ...], k: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        left, term, count = carry
        return (left - term, term * odds * (trials - k) / (k + 1), count + (left > term)), None

    first = jnp.exp(trials * jnp.log1p(-chance))
    start: tuple[jax.Array, ...] = uniform, first, jnp.zeros_like(first)
    (*_, count), _ = lax.scan(step, start, lax.iota(np.float64, _TERMS), unroll=8)
    return jnp.minimum(count, trials)


def proposals(n: jax.Array, p: jax.Array) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """Map a uniform to a count and the chance of accepting it, as Hörmann (1993) does."""
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    height, log_ratio = (2.83 + 5.1 / b) * spread, _log_ratios_to_mode(n, p)

    def propose(uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = uniform - 0.5
        stretch = 1 / (0.5 - jnp.abs(u))
        count = jnp.floor((2 * a * stretch + b) * u + n * p + 0.5)
        ceiling = jnp.exp(log_ratio(jnp.clip(count, 0, n))) * (a * stretch**2 + b) / height
        return count, jnp.where((count >= 0) & (count <= n), ceiling, 0)

    return propose


def _log_ratios_to_mode(n: jax.Array, p: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """Map k to log(P(k) / P(mode)), in terms that do not grow with n, as log factorials would."""
    mode = jnp.floor((n + 1) * p)
    slope = jnp.log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))
    error = _stirling_error(mode) + _stirling_error(n - mode)
    return lambda k: (
        (k - mode) * slope
        - (k + 0.5) * jnp.log1p((k - mode) / (mode + 1))
        - (n - k + 0.5) * jnp.log1p((mode - k) / (n - mode + 1))
        + (error - _stirling_error(k) - _stirling_error(n - k))
    )


def _stirling_error(k: jax.Array) -> jax.Array:
    """Return what Stirling's formula at k + 1 lacks of log k!."""
    inverse, known = 1 / (k + 1), len(_SMALL_STIRLING_ERRORS)
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    listed = take(_SMALL_STIRLING_ERRORS, jnp.clip(k, 0, known - 1).astype(np.int32))
    return jnp.where(k < known, listed, series)
