"""64 bits for each label, which follow from its value alone. Released draws rest on them."""

import contextlib
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array
from jaxresample._draws import bits
from jaxresample._inputs.frames import values_of
from jaxresample._inputs.group_names import label_hash, plain_label
from jaxresample._inputs.labels import Labels


def ids_of(labels: np.ndarray) -> np.ndarray:
    """A whole number is its own id, whatever type holds it."""
    if labels.dtype.kind in "biu":
        return labels.astype(np.uint64)
    return np.fromiter(map(_id_of, labels), np.uint64, len(labels))


@dataclass
class IdsOfPieces:
    """A CSV reader guesses each piece's types anew, and 7 and "7" would be two clusters."""

    met_text: bool = False
    met_other_type: bool = False

    def __call__(self, values: Any, name: str) -> np.ndarray:
        array = values_of(values)
        if type(array) is np.ndarray and array.ndim == 1 and array.dtype.kind in "biu":
            self._meet(array, name)
            return ids_of(array)  # They need no sorting into groups.
        labels = Labels.read(array, name)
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
    """Mixed, and as pairs of uint32, which JAX can hold at any precision."""
    mixed = bits.mix(ids)
    return np.stack([bits.high_half(mixed), bits.low_half(mixed)], axis=-1).astype(np.uint32)


def halves_on_device(labels: Array) -> Array:
    """`in_halves` of their ids, for labels that the host cannot see."""
    if labels.ndim != 1 or labels.dtype.kind not in "biu":
        raise TypeError(
            f"Traced or sharded clusters must be a 1-D array of integers, not {labels.dtype} of "
            f"shape {labels.shape}. Number the clusters."
        )
    return _mixed_halves(labels)


@jax.jit
@bits.wide
def _mixed_halves(labels: Array) -> Array:
    mixed = bits.mix(lax.convert_element_type(labels, np.uint64))
    return jnp.stack([bits.high_half(mixed), bits.low_half(mixed)], axis=-1).astype(np.uint32)


def _id_of(label: Any) -> int:
    label = plain_label(label)
    if not isinstance(label, str):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if label == int(label) and -(2**63) <= label < 2**64:
                return int(label) % 2**64
    return label_hash(label)
