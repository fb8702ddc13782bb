"""Reorderings and coin flips, at random or by rank, and how many of them there are."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import UNCHECKED, take
from jaxresample._data.labels import Labels
from jaxresample._plans.indices import shuffle_within
from jaxresample._plans.variates import coin_flips

_EXACT_DIGITS = 40


def reorderings(strata: Labels, exact: bool) -> Callable[[jax.Array], jax.Array]:
    """Return a map to an order of the rows within their strata: from a rank if exact, or a key."""
    by_stratum = strata.codes[strata.order]
    starts, sizes = strata.starts[by_stratum], strata.sizes[by_stratum]
    rows_left = starts + sizes - np.arange(len(starts), dtype=np.int32)
    position_of_row = np.argsort(strata.order).astype(np.int32)

    def reorder(key: jax.Array) -> jax.Array:
        if exact:
            positions = _unrank(key, rows_left, place_values(rows_left))
        else:
            positions = shuffle_within(key, starts, sizes)
        if strata.count == 1:
            return positions
        return take(strata.order, take(positions, position_of_row))

    return reorder


def shuffle(key: jax.Array, rows: jax.Array, capacity: int) -> jax.Array:
    """Return the random order that `reorderings` gives ``rows`` rows, followed by padding."""
    return shuffle_within(key, jnp.zeros(capacity, np.int32), jnp.full(capacity, rows), rows)


def flips(key: jax.Array, count: int, exact: bool) -> jax.Array:
    """Return ``count`` coin flips. If exact, ``key`` is a rank, and they are its binary digits."""
    return (key >> lax.iota(np.int32, count)) & 1 == 1 if exact else coin_flips(key, count)


@jax.jit
def _unrank(rank: jax.Array, rows_left: jax.Array, place_value: jax.Array) -> jax.Array:
    """Shuffle by Fisher-Yates, with the rank's digits in place of random numbers."""
    positions = lax.iota(np.int32, len(rows_left))
    partners = positions + lax.rem(lax.div(jnp.full_like(positions, rank), place_value), rows_left)

    def swap(order: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        here, partner = pair
        return order.at[partner].set(take(order, here), **UNCHECKED), take(order, partner)

    return lax.scan(swap, positions, (positions, partners))[1]


@dataclass(frozen=True)
class Count:
    """A number of arrangements, which can be far too large to compute exactly."""

    log10: float
    exact: int | None

    @classmethod
    def of_groupings(cls, sizes: np.ndarray) -> "Count":
        """Count the ways to put rows in groups, whose sizes in stratum h are ``sizes[h]``."""
        log10 = (_log_factorials(sizes.sum(axis=1)) - _log_factorials(sizes)) / math.log(10)
        small = log10 <= _EXACT_DIGITS
        return cls(log10, math.prod(map(count_groupings, sizes.tolist())) if small else None)

    @classmethod
    def of_orders(cls, sizes: np.ndarray) -> "Count":
        """Count the ways to reorder the rows within strata of these sizes."""
        log10 = _log_factorials(sizes) / math.log(10)
        small = log10 <= _EXACT_DIGITS
        return cls(log10, math.prod(map(math.factorial, sizes.tolist())) if small else None)

    def at_most(self, limit: int) -> int | None:
        """Return the count, if it is within ``limit``."""
        return self.exact if self.exact is not None and self.exact <= limit else None

    def __str__(self) -> str:
        if self.exact is not None:
            return f"{self.exact:,}"
        return f"about {10 ** (self.log10 % 1):.2f}e+{int(self.log10)}"


def _log_factorials(sizes: np.ndarray) -> float:
    values, counts = np.unique(sizes, return_counts=True)
    return float(counts @ np.array([math.lgamma(each + 1) for each in values.tolist()]))


def count_groupings(sizes: Sequence[int]) -> int:
    """Return the multinomial coefficient: the ways to put rows in groups of these sizes."""
    return math.prod(map(math.comb, itertools.accumulate(sizes), sizes))


def place_values(radices: np.ndarray) -> np.ndarray:
    """Return the value of each digit's place, in a number with these mixed radices."""
    return np.cumprod([1, *radices[:-1]]).astype(np.int32)
