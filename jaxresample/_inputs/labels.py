"""Group labels: strata and clusters."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import is_traced
from jaxresample._inputs.columns import is_missing
from jaxresample._inputs.frames import values_of


@dataclass(frozen=True, eq=False)
class Labels:
    """One group number a row. Groups are numbered as they first appear, so names never matter."""

    codes: np.ndarray
    name: str = "labels"
    values: Any = None
    """Each group's own label, if the user gave them."""

    @classmethod
    def read(cls, values: Any, name: str) -> "Labels":
        if isinstance(values, Labels):
            return values
        if isinstance(values, jax.Array) and is_traced(values):
            raise TypeError(
                f"{name} must be concrete, because group sizes fix the shapes that JAX compiles. "
                "Capture them in the jitted function instead of passing them as an argument."
            )
        values = values_of(values)
        # As objects, or NumPy would turn a NaN among strings into the label "nan".
        array = np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)
        if array.ndim != 1:
            raise ValueError(f"{name} must be 1-D, one label a row, not of shape {array.shape}.")
        missing = _missing(array)
        if np.ma.isMaskedArray(values):
            missing |= np.ma.getmaskarray(values)
        if missing.any():
            raise ValueError(
                f"{name} has a missing value, first in row {missing.argmax()}. Give every row a "
                "label, or drop that row from the data and the labels."
            )
        codes = _codes(array)
        return cls(codes, name, array[_first_rows(codes)])

    @classmethod
    def single(cls, rows: int) -> "Labels":
        return cls(np.zeros(rows, np.int32))

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes).astype(np.int32)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Where each group begins in `order`."""
        return (np.cumsum(self.sizes) - self.sizes).astype(np.int32)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The rows, group by group."""
        return np.argsort(self.codes, kind="stable").astype(np.int32)

    @functools.cached_property
    def first_rows(self) -> np.ndarray:
        return _first_rows(self.codes)

    def take(self, rows: np.ndarray) -> "Labels":
        codes = _codes(old := self.codes[rows])
        values = None if self.values is None else self.values[old[_first_rows(codes)]]
        return Labels(codes, self.name, values)

    def for_rows(self, kept: np.ndarray) -> "Labels":
        """Check the length, and drop the labels of omitted rows."""
        require_one_a_row(self.name, len(self.codes), len(kept))
        return self if kept.all() else self.take(kept)


def require_one_a_row(name: str, length: int, rows: int) -> None:
    if length != rows:
        raise ValueError(
            f"{name} has length {length}, but the data has {rows} rows. Pass one label for each "
            "row."
        )


def labels_or_name(values: Any, name: str) -> Labels | str:
    """A string names a column, which is looked up once there are data."""
    return values if isinstance(values, str) else Labels.read(values, name)


def labels_for(values: Any, name: str, kept: np.ndarray) -> Labels | None:
    return None if values is None else Labels.read(values, name).for_rows(kept)


def _missing(array: np.ndarray) -> np.ndarray:
    if array.dtype != object:
        return array != array
    # Asking each distinct label is quicker. NumPy's masked value has no hash.
    with contextlib.suppress(TypeError):
        if not any(map(is_missing, set(array.tolist()))):
            return np.zeros(len(array), bool)
    return np.array(list(map(is_missing, array)))


def _first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each group first appears, which is where the codes reach a new height."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _codes(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        labels = array.tolist()
        numbers = {label: at for at, label in enumerate(dict.fromkeys(labels))}
        return np.fromiter(map(numbers.__getitem__, labels), np.int32, len(labels))
    _, first_rows, codes = np.unique(array, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows)).astype(np.int32)[codes]
