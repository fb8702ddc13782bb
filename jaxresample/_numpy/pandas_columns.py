"""Lets the columns of pandas objects travel with their row numbers, for a trace to read."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, take
from jaxresample._data.columns import ColumnsEncoding
from jaxresample._data.encodings import (
    Encoded,
    Encoding,
    as_indices,
    encoding_of,
    is_encoded,
    is_integer,
)
from jaxresample._data.own_frames import ROW, FrameEncoding, NewSeriesEncoding
from jaxresample._data.text import TextEncoding
from jaxresample._data.typed import read_typed
from jaxresample._numpy.values import refuse


@dataclass(frozen=True)
class PandasEncoding(ColumnsEncoding):
    """It holds no frame, so that calls on frames of one form share their programs."""

    traced: tuple[str, ...] = ()
    """The columns whose types have NumPy's meaning."""
    measured: tuple[str, ...] = ()
    is_series: bool = False

    def measurements(self, values: dict[str, PyTree]) -> PyTree:
        return [values[name] for name in self.measured]


def with_columns(arguments: Sample) -> tuple[Sample, Callable[[Sample], Sample]]:
    """Return the arguments for a trace, and what turns any of their rows back."""
    nodes, structure = jax.tree.flatten(arguments, is_leaf=is_encoded)
    read = functools.cache(_columns)

    def opened(node: PyTree) -> PyTree:
        if isinstance(encoding_of(node), NewSeriesEncoding):
            refuse("this design makes new values for a Series", "pass it as an array")
        if not isinstance(encoding := encoding_of(node), FrameEncoding):
            return node
        if ROW not in node.values or not encoding.frame.implementation.is_pandas():
            refuse("of frames, only rows drawn from those of pandas are traced")
        columns, for_trace = read(encoding)
        rows = as_indices(node.values[ROW], len(encoding.frame))
        return Encoded(node.values | take(columns, rows), for_trace)

    originals = [(encoding_of(node), tuple(_keys(node))) for node in nodes]
    return jax.tree.unflatten(structure, map(opened, nodes)), functools.partial(
        _restored, originals
    )


def _keys(node: PyTree) -> Sequence[str]:
    return node.values if isinstance(encoding_of(node), FrameEncoding) else ()


def _restored(originals: Sequence[tuple[Encoding | None, Sequence[str]]], data: Sample) -> Sample:
    nodes, structure = jax.tree.flatten(data, is_leaf=is_encoded)
    return jax.tree.unflatten(
        structure,
        [
            Encoded({key: node.values[key] for key in keys}, encoding)
            if encoding and keys
            else node
            for node, (encoding, keys) in zip(nodes, originals, strict=True)
        ],
    )


def _columns(encoding: FrameEncoding) -> tuple[dict[str, PyTree], PandasEncoding]:
    """Read the integers, booleans and text. The floats travel already."""
    frame, columns, floats = encoding.frame, {}, []
    for name, dtype in frame.to_native().dtypes.items():
        kind = dtype.kind if isinstance(dtype, np.dtype) else None
        if not isinstance(name, str) or kind in ("c", "m", "M"):
            continue
        if kind == "f":
            floats += [name] * (name in encoding.floats and dtype == np.float64)
        elif not (series := frame.get_column(name)).null_count():
            column = read_typed(series, "data")
            own = encoding_of(column)
            if isinstance(own, TextEncoding) or (
                kind in ("b", "i", "u") and own and is_integer(own)
            ):
                columns[name] = column
    whole = [name for name, column in columns.items() if is_integer(column.encoding)]
    return columns, PandasEncoding(
        listed=tuple(map(str, frame.columns)),
        traced=(*floats, *columns),
        measured=tuple(encoding.floats or whole),
        is_series=encoding.is_series,
    )
