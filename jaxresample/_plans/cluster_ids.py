"""A cluster's id: 64 bits that depend on its label's value alone, wherever its rows are met."""

import contextlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxresample._data.frames import values_of
from jaxresample._data.grouping import label_hash, plain_label
from jaxresample._data.labels import Labels
from jaxresample._plans import bits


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
    """Return the ids hashed, as pairs of uint32."""
    return bits.as_pair(bits.mix(ids))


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
    return bits.as_pair(bits.mix(lax.convert_element_type(labels, np.uint64)))


def _id_of(label: Any) -> int:
    label = plain_label(label)
    if not isinstance(label, str):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if label == int(label) and -(2**63) <= label < 2**64:
                return int(label) % 2**64
    return label_hash(label)
