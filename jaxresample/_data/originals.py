"""Copies of the user's own objects, and facts about them, to check a reading against."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, Sample, take
from jaxresample._data.data import ChosenRows, RawData
from jaxresample._data.encodings import Encoded, Encoding, Record, map_named
from jaxresample._data.floats import is_plain, read_argument
from jaxresample._data.frames import index_of, is_series, narwhals, series_of, table_of
from jaxresample._data.own_frames import FrameEncoding
from jaxresample._data.typed import typed_argument


@dataclass(frozen=True, eq=False)
class _CopyEncoding(Encoding):
    """Decodes to a new copy of a frame or Series. Its values only say how many rows there are."""

    copy: Callable[[], Any]

    def decode(self, values: Array) -> Any:
        return self.copy()


def own_copies(
    raw: RawData,
    rows: ChosenRows | None = None,
    dtype: DTypeLike = np.float64,
    keeps_index: bool = False,
) -> Sample:
    """Return some rows as the user's own objects, which are copied each time they are decoded."""

    def copy(value: object, name: str, rows: np.ndarray | None) -> PyTree:
        if isinstance(value, Mapping):
            return map_named(lambda x, name: copy(x, name, rows), value, name)
        if not raw.has_native or (table := table_of(value)) is None:
            return _as_arrays(raw, value, name, rows)
        make = functools.partial(FrameEncoding.of(table).copy, rows, keeps_index)
        return Encoded(np.zeros(len(table if rows is None else rows), dtype), _CopyEncoding(make))

    return tuple(map(copy, raw.unlabelled, raw.names, rows or [None] * len(raw.names)))


def array_copies(raw: RawData, rows: ChosenRows) -> Sample:
    """Return some rows as arrays of their own types, with a frame as one 2-D array."""
    return tuple(map(functools.partial(_as_arrays, raw), raw.unlabelled, raw.names, rows))


def are_jax_arrays(raw: RawData) -> bool:
    """Return whether the user's own objects are just what a trace stands for."""
    return raw.is_plain and all(isinstance(leaf, jax.Array) for leaf in raw.leaves)


def fit_typed_arrays(raw: RawData) -> bool:
    """Return whether the data need NumPy arrays of their own types, and lose nothing in them."""
    bare = not raw.is_plain and all(table_of(value) is None for value in raw.values)
    return bare and not any(map(_has_order_or_zone, raw.leaves))


def has_booleans(raw: RawData) -> bool:
    """Return whether any of the data is an array, or a pandas Series, of booleans."""
    types = (getattr(leaf, "dtype", None) for leaf in raw.leaves)
    return any(isinstance(each, np.dtype) and each.kind == "b" for each in types)


def has_typed_record(raw: RawData) -> bool:
    """Return whether a NamedTuple or a node has leaves that must keep a type other than float."""

    def is_typed(value: object) -> bool:
        if isinstance(value, Record):
            return not is_plain(value)
        return isinstance(value, Mapping) and any(map(is_typed, value.values()))

    return not raw.is_plain and any(map(is_typed, raw.values))


def has_own_index(raw: RawData) -> bool:
    """Return whether a pandas index is anything but 0, 1, 2..."""
    indexes = [index for index in map(index_of, raw.leaves) if index is not None]
    return any(not np.array_equal(index, np.arange(len(index))) for index in indexes)


def epsilon_of(raw: RawData) -> float:
    """Return the rounding unit of the coarsest column."""

    def is_single(value: object) -> bool:
        if not raw.has_native or (table := table_of(value)) is None:
            return getattr(value, "dtype", None) in (np.float16, np.float32)
        return narwhals().Float32 in ([table.dtype] if is_series(table) else table.schema.values())

    single = raw.in_float32 or any(map(is_single, raw.leaves))
    return float(np.finfo(np.float32 if single else np.float64).eps)


def _as_arrays(raw: RawData, value: object, name: str, rows: np.ndarray | None) -> PyTree:
    if rows is not None and isinstance(value, np.ndarray) and is_plain(value):
        value, rows = value[rows], None  # Spares a copy of the others.
    tree = read_argument(value, name)[0] if is_plain(value) else typed_argument(raw, value, name)
    return tree if rows is None else take(tree, rows)


def _has_order_or_zone(value: object) -> bool:
    """Return whether NumPy would drop a Series' order of categories, or its time zone."""
    if (series := series_of(value)) is None:
        return False
    ordered = narwhals().is_ordered_categorical(series)
    return ordered or getattr(series.dtype, "time_zone", None) is not None
