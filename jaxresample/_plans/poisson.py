"""Poisson counts, which a row can be given without knowing how many others there are.

A count follows from the row's place in the sample, or from its cluster's id: 64 bits that depend on
the label's value alone.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array
from jaxresample._data.frames import values_of
from jaxresample._data.grouping import label_hash, plain_label
from jaxresample._data.labels import Labels
from jaxresample._engine import Placement
from jaxresample._plans import bits, variates
from jaxresample._plans.base import Plan, Weights

_CPU_RUN = 2**9  # A slice of replicates then keeps its counts in the cache.
_ACCELERATOR_RUN = 2**14


def by_place(rows: int) -> Plan:
    return Weights(lambda key: variates.poisson_one(key, rows), whole=True)


def by_id(ids: Array) -> Plan:
    return Weights(lambda key: variates.poisson_of_ids(key, ids), whole=True)


def place_of(row: int) -> np.ndarray:
    """Return the word of a stream that holds an even row's bits, as a pair of uint32."""
    return np.array(divmod(row // 2, 2**32), np.uint32)


def place_after(place: jax.Array, rows: jax.Array) -> jax.Array:
    """Return `place_of` the row that lies an even, traced number of rows further on."""
    low = place[1] + (rows // 2).astype(np.uint32)
    return jnp.stack([place[0] + (low < place[1]), low])


def weighted_sums(
    key: jax.Array, table: jax.Array, used: jax.Array, where: jax.Array, on: Placement
) -> jax.Array:
    """Return one replicate's sums over a part of the sample, whose rows from ``used`` on are zero.

    ``where`` is `place_of` its first row, or the id of each. Its length is a power of two.
    """
    run = min(len(table), _CPU_RUN if on.on_cpu else _ACCELERATOR_RUN)
    origin = bits.advanced(key, where) if where.ndim == 1 else key

    def add(at: jax.Array, total: jax.Array) -> jax.Array:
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


def ids_of(labels: np.ndarray) -> np.ndarray:
    """Return each label's id. A whole number is its own, whatever type holds it."""
    if labels.dtype.kind in "biu":
        return labels.astype(np.uint64)
    return np.fromiter(map(_id_of, labels), np.uint64, len(labels))


@dataclass
class IdsOfPieces:
    """Finds the ids in each piece of a stream, and refuses labels that change type.

    A CSV reader guesses each piece's types anew, and 7 and "7" would be two clusters.
    """

    met_text: bool = False
    met_other_type: bool = False

    def __call__(self, values: object, name: str) -> np.ndarray:
        array = values_of(values)
        if type(array) is np.ndarray and array.ndim == 1 and array.dtype.kind in "biu":
            self._meet(array, name)
            return ids_of(array)  # They need no sorting into groups.
        labels = Labels.read(array, name)
        assert labels.values is not None
        self._meet(labels.values, name)
        return ids_of(labels.values)[labels.codes]

    def _meet(self, labels: np.ndarray, name: str) -> None:
        if labels.dtype.kind in "OUT":
            self.met_text = self.met_text or any(isinstance(x, str) for x in labels)
        else:
            self.met_other_type = True
        if self.met_text and self.met_other_type:
            raise TypeError(
                f"{name} is text in some pieces and not in others, which would split clusters. "
                "Give it one type in every piece, as with read_csv(..., dtype=str)."
            )


def in_halves(ids: np.ndarray) -> np.ndarray:
    """Return the ids hashed, as pairs of uint32, which JAX can hold at any precision."""
    mixed = bits.mix(ids)
    return np.stack([bits.high_half(mixed), bits.low_half(mixed)], axis=-1).astype(np.uint32)


def halves_on_device(labels: jax.Array) -> jax.Array:
    """Return `in_halves` of their ids, for labels that the host cannot see."""
    if labels.ndim != 1 or labels.dtype.kind not in "biu":
        raise TypeError(
            f"Traced or sharded clusters must be a 1-D array of integers, not {labels.dtype} of "
            f"shape {labels.shape}. Number the clusters."
        )
    return _mixed_halves(labels)


@jax.jit
@bits.wide
def _mixed_halves(labels: jax.Array) -> jax.Array:
    mixed = bits.mix(lax.convert_element_type(labels, np.uint64))
    return jnp.stack([bits.high_half(mixed), bits.low_half(mixed)], axis=-1).astype(np.uint32)


def _id_of(label: Any) -> int:
    label = plain_label(label)
    if not isinstance(label, str):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if label == int(label) and -(2**63) <= label < 2**64:
                return int(label) % 2**64
    return label_hash(label)
