"""Counts drawn rows in the way that suits a CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import UNCHECKED, Array


@functools.partial(jax.jit, static_argnames="rows")
def tally_in_bytes(drawn: Array, rows: int) -> Array:
    """How often each of ``range(rows)`` was drawn, which must be at most 255 times."""

    def count(positions: Array, length: int = rows) -> Array:
        return jnp.zeros(length, np.uint8).at[positions].add(1, **UNCHECKED)

    def count_batch(size: int, _: list[bool], batch: Array) -> tuple[Array, bool]:
        # JAX would give each draw two coordinates, which takes half as long again as one.
        if size * rows > np.iinfo(np.int32).max:
            return jax.vmap(count)(batch), True
        starts = rows * lax.broadcasted_iota(np.int32, batch.shape, 0)
        return count((starts + batch).reshape(-1), size * rows).reshape(size, rows), True

    counter = jax.custom_batching.custom_vmap(lambda positions: count(positions))
    counter.def_vmap(count_batch)
    return counter(drawn)
