"""Counts drawn rows in the way that suits a CPU."""

import functools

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

    def tally(positions: Array, length: int) -> Array:
        return jnp.zeros(length, np.uint8).at[positions].add(1, **UNCHECKED)

    def of_group(keys: Array) -> Array:
        # JAX would give each draw two coordinates, which takes half as long again as one.
        drawn = jax.vmap(lambda each: indices(each, bound, count))(keys)
        starts = bound * lax.broadcasted_iota(np.int32, drawn.shape, 0)
        return tally((starts + drawn).reshape(-1), len(keys) * bound).reshape(-1, bound)

    counter = jax.custom_batching.custom_vmap(lambda one: tally(indices(one, bound, count), bound))
    group = power_of_two_below(_ROWS_AT_ONCE // bound)
    counter.def_vmap(lambda size, _batched, keys: (in_slices(of_group, keys, group, size), True))
    return counter(key)
