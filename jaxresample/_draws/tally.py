"""Counts drawn rows in the way that suits a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import UNCHECKED, Array
from jaxresample._draws.indices import indices
from jaxresample._engine.chunks import in_slices, power_of_two_below

# A matrix product wants hundreds of replicates at once, whose draws would not fit in the cache.
_ROWS_AT_ONCE = 2**12


@functools.partial(jax.jit, static_argnames=("bound", "count"))
def tally_in_bytes(key: Array, bound: int, count: int) -> Array:
    """How often `indices` draws each row, which must be at most 255 times."""
    return counted_in_bytes(lambda each: indices(each, bound, count), bound, key)


def counted_in_bytes(draw: Callable[..., Array], bound: int, key: Array, *fixed: Array) -> Array:
    """Tally ``draw(key, *fixed)``. Only the key may vary under ``vmap``."""

    def tally(positions: Array, length: int) -> Array:
        return jnp.zeros(length, np.uint8).at[positions].add(1, **UNCHECKED)

    def of_many(size: int, _: Any, keys: Array, *fixed: Array) -> tuple[Array, bool]:
        def of_group(keys: Array) -> Array:
            # JAX would give each draw two coordinates, which takes half as long again as one.
            drawn = jax.vmap(lambda each: draw(each, *fixed))(keys)
            starts = bound * lax.broadcasted_iota(np.int32, drawn.shape, 0)
            return tally((starts + drawn).reshape(-1), len(keys) * bound).reshape(-1, bound)

        return in_slices(of_group, keys, power_of_two_below(_ROWS_AT_ONCE // bound), size), True

    counter = jax.custom_batching.custom_vmap(lambda *inputs: tally(draw(*inputs), bound))
    counter.def_vmap(of_many)
    return counter(key, *fixed)
