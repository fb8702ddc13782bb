"""Labels for strata and clusters.

Wherever they go, a string names a column of the data, and a list of names their combination.
"""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxresample._base.arrays import is_traced
from jaxresample._data.columns import no_such_column
from jaxresample._data.frames import array_and_missing, frame_of, header_of, index_of, values_of
from jaxresample._data.pieces import length_of

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Labels:
    """One group number a row. Groups are numbered as they first appear, so names never matter."""

    codes: np.ndarray
    name: str = "labels"
    values: np.ndarray | None = None
    """Each group's own label, if the user gave them."""
    index: Any = None
    """The index of a pandas Series."""
    listed: tuple[str, ...] = ()
    """The list that was read, if it may prove to name columns once there are data."""

    @classmethod
    def read(cls, values: Any, name: str) -> "Labels":
        """Check one label for each row, and number the groups."""
        if isinstance(values, Labels):
            return values
        if isinstance(values, jax.Array) and is_traced(values):
            raise TypeError(
                f"{name} must be concrete, because group sizes fix the shapes that JAX compiles. "
                "Capture them in the jitted function instead of passing them as an argument."
            )
        index, values = index_of(values), values_of(values)
        array, missing = array_and_missing(values)
        if array.ndim != 1:
            raise ValueError(f"{name} must be 1-D, one value a row, not of shape {array.shape}.")
        if missing.any():
            raise ValueError(
                f"{name} has a missing value, first in row {missing.argmax()}. Fill it in, or drop "
                f"that row from the data and from {name[0].lower() + name[1:]}."
            )
        codes = _codes(array)
        return cls(codes, name, array[_first_rows(codes)], index, possible_names(values))

    @classmethod
    def single(cls, rows: int) -> "Labels":
        """Return labels that put every row in one group."""
        return cls(np.zeros(rows, np.int32))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """Return one label a row, for the plan of a scheme's subclass."""
        return np.asarray(self.codes if self.values is None else self.values[self.codes], dtype)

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
            f"{name} has length {length}, but the data has {rows} rows. Pass one value for each "
            "row."
        )


def labels_for(values: object, name: str, kept: np.ndarray) -> Labels | None:
    """Read optional labels, and keep those of the rows that were not omitted."""
    return None if values is None else Labels.read(values, name).for_rows(kept)


def names_in(*designs: object, values: Sequence[object] = ()) -> tuple[str, ...]:
    """Return the columns that some labels, schemes and splits name. Lists need the ``values``."""
    labels = (x for design in designs for x in (design, *_label_fields(design).values()))
    return tuple(name for each in labels for name in names_of_groups(each, values))


def labels_in(design: object) -> dict[str, Labels]:
    """Return the labels that a scheme holds, by the names of its fields."""
    return {name: x for name, x in _label_fields(design).items() if isinstance(x, Labels)}


def with_columns(design: Any, values: Sequence[object]) -> Any:
    """Return labels, a scheme or a split, with each name replaced by that column of a sample."""
    if names := names_of_groups(design, values):
        return Labels.read(combined(names, values), f"The column {names[0]!r}")
    fields = _label_fields(design).items()
    found = {key: with_columns(x, values) for key, x in fields if names_of_groups(x, values)}
    return with_fields(design, **found) if found else design


def with_fields(design: _T, **fields: object) -> _T:
    """Copy a scheme or a split without calling its constructor, which a subclass may change."""
    copied = copy.copy(design)
    vars(copied).update(fields)
    return copied


def _label_fields(design: object) -> dict[str, object]:
    """Return whatever a scheme or a split holds in its fields for labels."""
    return {name: getattr(design, name) for name in getattr(design, "_label_fields", ())}


def possible_names(labels: object) -> tuple[str, ...]:
    """Return the strings in ``labels``, if it is one string or a list of distinct ones."""
    if isinstance(labels, Labels):
        return labels.listed
    items: Sequence[Any] = labels if isinstance(labels, list | tuple) else [labels]
    distinct = all(isinstance(item, str) for item in items) and len(set(items)) == len(items)
    return tuple(items) if distinct else ()


def names_of_groups(by: object, values: Sequence[object]) -> tuple[str, ...]:
    """Return the columns that ``by`` names: a list of strings does, unless it has one a row."""
    if not (names := possible_names(by)) or isinstance(by, str):
        return names
    rows = [length_of(value) for value in values if header_of(value)]
    return names if rows and len(names) < min(rows) else ()


def combined(names: Sequence[str], values: Sequence[object]) -> Any:
    """Return the one named column, or for several, a tuple of labels for each row."""
    if len(names) == 1:
        return column_named(names[0], values)
    parts = [Labels.read(column_named(name, values), f"The column {name!r}") for name in names]
    for part in parts:
        require_one_a_row(part.name, len(part.codes), len(parts[0].codes))
    # `tolist` would turn the finest times into integers, and so change their hashes.
    columns = (x if x.dtype.kind in "mM" else x.tolist() for x in map(np.asarray, parts))
    return np.fromiter(zip(*columns, strict=True), object)


def column_named(name: str, values: Sequence[Any]) -> Any:
    """Return the column from the first frame or dict that has it."""
    headers = [{str(label): label for label in header_of(value) or ()} for value in values]
    for value, header in zip(values, headers, strict=True):
        if name in header:
            frame = frame_of(value)
            return value[header[name]] if frame is None else frame.get_column(header[name])
    if not any(headers):
        raise TypeError(
            f"The string {name!r} names a column, but the data is no frame or dict. Pass a frame, "
            "or the labels themselves, one for each row."
        )
    raise ValueError(no_such_column(name, (known for header in headers for known in header)))


def refuse_name_as_responses(y: object) -> None:
    if isinstance(y, str):
        raise TypeError(
            f"y must hold the responses. Pass frame[{y!r}], and leave that column out of x."
        )


def _first_rows(codes: np.ndarray) -> np.ndarray:
    """Return where each group first appears, which is where the codes reach a new height."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _codes(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        labels = array.tolist()
        numbers = {label: at for at, label in enumerate(dict.fromkeys(labels))}
        return np.fromiter(map(numbers.__getitem__, labels), np.int32, len(labels))
    _, first_rows, codes = np.unique(array, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows)).astype(np.int32)[codes]
