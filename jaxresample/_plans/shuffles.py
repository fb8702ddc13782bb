"""Full reorderings and coin flips, at random or by rank."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import UNCHECKED, Array, take
from jaxresample._draws.indices import shuffle_within
from jaxresample._draws.variates import coin_flips
from jaxresample._inputs.labels import Labels
from jaxresample._plans.counting import place_values


def reorderings(strata: Labels, exact: bool) -> Callable[[Any], Array]:
    """A map from a token to an order in which every row stays within its stratum."""
    by_stratum = strata.codes[strata.order]
    starts, sizes = strata.starts[by_stratum], strata.sizes[by_stratum]
    rows_left = starts + sizes - np.arange(len(starts), dtype=np.int32)
    position_of_row = np.argsort(strata.order).astype(np.int32)

    def reorder(token: Any) -> Array:
        if exact:
            positions = _unrank(token, rows_left, place_values(rows_left))
        else:
            positions = shuffle_within(token, starts, sizes)
        if strata.count == 1:
            return positions
        return take(strata.order, take(positions, position_of_row))

    return reorder


def flips(token: Any, count: int, exact: bool) -> Array:
    return (token >> lax.iota(np.int32, count)) & 1 == 1 if exact else coin_flips(token, count)


@jax.jit
def _unrank(rank: Array, rows_left: Array, place_value: Array) -> Array:
    """Fisher-Yates, with the rank's digits in place of random numbers."""
    positions = lax.iota(np.int32, len(rows_left))
    partners = positions + lax.rem(lax.div(jnp.full_like(positions, rank), place_value), rows_left)

    def swap(order: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        here, partner = pair
        return order.at[partner].set(take(order, here), **UNCHECKED), take(order, partner)

    return lax.scan(swap, positions, (positions, partners))[1]
