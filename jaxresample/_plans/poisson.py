"""Poisson counts, which a row can be given without knowing how many others there are."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array
from jaxresample._draws import bits, variates
from jaxresample._engine import Placement
from jaxresample._plans.base import Plan, Weights

_CPU_RUN = 2**9  # A slice of replicates then keeps its counts in the cache.
_ACCELERATOR_RUN = 2**14


def by_place(rows: int) -> Plan:
    return Weights(lambda key: variates.poisson_one(key, rows), whole=True)


def by_id(ids: Array) -> Plan:
    return Weights(lambda key: variates.poisson_of_ids(key, ids), whole=True)


def place_of(row: int) -> np.ndarray:
    """The word of a stream that holds an even row's bits, as a pair of uint32."""
    return np.array(divmod(row // 2, 2**32), np.uint32)


def place_after(place: Array, rows: Array) -> Array:
    """`place_of` the row that lies an even, traced number of rows further on."""
    low = place[1] + (rows // 2).astype(np.uint32)
    return jnp.stack([place[0] + (low < place[1]), low])


def weighted_sums(key: Array, table: Array, used: Array, where: Array, on: Placement) -> Array:
    """One replicate's sums over a part of the sample, whose rows from ``used`` on are zero.

    ``where`` is `place_of` its first row, or the id of each. Its length is a power of two.
    """
    run = min(len(table), _CPU_RUN if on.on_cpu else _ACCELERATOR_RUN)
    origin = bits.advanced(key, where) if where.ndim == 1 else key

    def add(at: Array, total: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(table, at * run, run)
        if where.ndim == 2:
            ids = lax.dynamic_slice_in_dim(where, at * run, run)
            return total + by_id(ids).totals(rows, on)(key)[0]
        words = jnp.stack([0 * at, at * (run // 2)]).astype(np.uint32)
        return total + by_place(run).totals(rows, on)(bits.advanced(origin, words))[0]

    zeros = jnp.zeros(table.shape[1], table.dtype)
    if on.traced:  # A derivative needs a loop of fixed length, and must not store the counts.
        return lax.fori_loop(0, len(table) // run, jax.checkpoint(add, prevent_cse=False), zeros)
    return lax.fori_loop(np.int32(0), (used + run - 1) // run, add, zeros)
