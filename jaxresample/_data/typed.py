"""Reads data in their own types: integers, text and dates, and a frame as columns by name."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, is_traced
from jaxresample._data.columns import ColumnRecorder, ColumnsEncoding
from jaxresample._data.data import Data, RawData
from jaxresample._data.encodings import (
    Encoded,
    IntegerEncoding,
    NotANumber,
    ObjectEncoding,
    encoding_of,
    is_column,
    map_columns,
    map_named,
)
from jaxresample._data.floats import LARGEST_EXACT, Argument, read_array, require_rows
from jaxresample._data.frames import (
    array_and_missing,
    frame_of,
    header_of,
    is_missing,
    narwhals,
    series_of,
    title_of,
)
from jaxresample._data.text import Text, encode_text, in_one_vocabulary

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame, Series


def with_recorders(raw: RawData) -> Sample:
    """Return unchecked data whose frames record the columns that the user's code asks for."""

    def recording(value: object, frame: "DataFrame | None", name: str) -> PyTree:
        if frame is None:
            return typed_argument(raw, value, name)
        encoding, every = _columns_encoding(raw, frame), tuple(map(str, frame.columns))
        read = functools.partial(_read_column, raw, frame, name)
        recorder = ColumnRecorder(encoding.listed, encoding.native, every, read=read)
        return Encoded(np.arange(len(frame), dtype=np.float64), recorder)

    arguments = in_one_vocabulary(tuple(map(recording, raw.unlabelled, raw.frames, raw.names)))
    return jax.tree.map(np.float32, arguments) if raw.in_float32 else arguments


def read_by_name(raw: RawData, recorded: Sample) -> Data:
    """Read the data in their own types, and of a frame only the columns that were asked for.

    ``recorded`` is what `with_recorders` gave, once the user's code has run on it.
    """
    frames = {at: frame for at, frame in enumerate(raw.frames) if frame is not None}
    recorders = {at: recorded[at].encoding for at in frames}
    shared = {name for x in recorders.values() for name in x.asked} if raw.exchanges_rows else set()
    encodings = {at: _columns_encoding(raw, frame) for at, frame in frames.items()}
    arguments = list(recorded)
    for at, recorder in recorders.items():
        wanted = [name for name in recorder.every if name in recorder.asked or name in shared]
        columns = {name: recorder.asked.get(name) for name in wanted or encodings[at].listed}
        for name in [name for name, column in columns.items() if column is None]:
            columns[name] = _read_column(raw, frames[at], raw.names[at], name)
        arguments[at] = Encoded(columns, encodings[at])
    if raw.exchanges_rows and len(frames) == len(arguments):
        common = encodings[0]
        if shared and any(set(each.listed) != set(common.listed) for each in encodings.values()):
            common = replace(common, listed=tuple(x for x in common.listed if x in shared))
        arguments = [Encoded(argument.values, common) for argument in arguments]
    return checked_together(raw, arguments)


def typed_argument(raw: RawData, value: object, name: str) -> PyTree:
    """Read one argument or column of ``raw``, as floats alone if resamples make new values."""
    tree = read_typed(value, name, keeps_missing=raw.nan_policy == "propagate")
    for leaf in jax.tree.leaves(tree):
        require_rows(value, leaf, name)
    return map_columns(_as_floats, tree) if raw.makes_new_values else tree


def checked_together(raw: RawData, arguments: Sequence[PyTree]) -> Data:
    """Make the encodings of the arguments agree with one another, and check them."""
    arguments = in_one_vocabulary(list(arguments))
    if raw.exchanges_rows:
        arguments = _with_common_types(arguments)
    return raw.checked(list(map(Argument, arguments, map(_titles, raw.unlabelled, arguments))))


def read_typed(value: object, name: str, keeps_missing: bool = False) -> PyTree:
    """Return an array, a Series or a dict as floats, encoded wherever it was something else.

    With ``keeps_missing``, integers that lack some values stay floats, which can hold a NaN.
    """
    if isinstance(value, Mapping):
        return map_named(lambda x, name: read_typed(x, name, keeps_missing), value, name)
    if isinstance(value, Text):
        return Encoded(value._codes, value._encoding)
    series = series_of(value)
    full_name = f"{name} (column {title!r})" if (title := title_of(series)) else name

    def as_objects(why_not_numbers: TypeError) -> Encoded:
        items = value if series is None else series.to_numpy()
        return _read_objects(items, full_name, why_not_numbers)

    if series is not None and (text := _text_of_series(series, full_name)):
        return text
    if series is not None and _has_an_order_of_its_own(series):
        why = "holds ordered categories, which only its own library can compare."
        return as_objects(TypeError(f"{full_name} {why}"))
    try:
        floats = read_array(value, name).values
    except TypeError as error:
        if is_traced(value) or frame_of(value) is not None:
            raise
        return as_objects(error)
    if (dtype := _integer_type(value, series)) is None:
        return floats
    if not is_traced(floats):
        # A float64 would round these, and as ids or indices they would then be other ones.
        if (np.abs(floats) > LARGEST_EXACT).any():
            why = "holds whole numbers too long for a float64. Subtract the least of them."
            value = np.asanyarray(value)  # A list would otherwise be kept as Python's objects.
            return as_objects(TypeError(f"{full_name} {why}"))
        if keeps_missing and np.isnan(floats).any():
            return floats
    return Encoded(floats, IntegerEncoding(dtype))


def cannot_make_new_values(name: str) -> TypeError:
    return TypeError(
        f"{name} holds text or other objects, but this scheme or null makes new values, which must "
        "be numbers. Use one that draws rows."
    )


def _as_floats(column: Encoded) -> PyTree:
    try:
        return column.encoding.numbers(column.values)
    except NotANumber:
        raise cannot_make_new_values(getattr(column.encoding, "name", "A column")) from None


def _columns_encoding(raw: RawData, frame: "DataFrame") -> ColumnsEncoding:
    every = tuple(map(str, frame.columns))
    listed = tuple(name for name in every if name not in raw.labels)
    return ColumnsEncoding(listed or every, type(frame.to_native()))


def _read_column(raw: RawData, frame: "DataFrame", argument: str, name: str) -> PyTree:
    label = next(label for label in frame.columns if str(label) == name)
    return typed_argument(raw, frame.get_column(label), argument)


def _titles(value: object, argument: PyTree) -> tuple[str, ...]:
    if isinstance(encoding := encoding_of(argument), ColumnsEncoding):
        return tuple(encoding.numbers(argument.values))
    if (header := header_of(value)) is not None:
        return tuple(map(str, header))
    return (title,) if (title := title_of(value)) else ()


def _with_common_types(arguments: Sequence[PyTree]) -> Sequence[PyTree]:
    """Give matching columns one encoding. Integers beside floats become floats."""
    flat = [jax.tree.flatten(argument, is_leaf=is_column) for argument in arguments]
    columns, structures = zip(*flat, strict=True)
    if any(structure != structures[0] for structure in structures):
        return arguments

    def is_whole(node: PyTree) -> bool:
        return isinstance(encoding_of(node), IntegerEncoding)

    def unified(*nodes: PyTree) -> list[PyTree]:
        if all(map(is_whole, nodes)):
            dtype = np.result_type(*(node.encoding.dtype for node in nodes))
            if dtype.kind in "biu":
                return [Encoded(node.values, IntegerEncoding(dtype)) for node in nodes]
        if all(isinstance(encoding_of(node), ObjectEncoding) for node in nodes):
            items = [node.encoding.items.reshape(-1) for node in nodes]
            shared = replace(nodes[0].encoding, items=np.concatenate(items))
            starts = np.cumsum([0, *map(len, items[:-1])])
            return [Encoded(x.values + at, shared) for x, at in zip(nodes, starts, strict=True)]
        return [node.values if is_whole(node) else node for node in nodes]

    return [structures[0].unflatten(each) for each in zip(*map(unified, *columns), strict=True)]


def _integer_type(value: object, series: "Series | None") -> np.dtype | None:
    """Return the type of integers or booleans, and None for any other values."""
    if series is not None:
        value = (series.drop_nulls() if series.null_count() else series).to_numpy()
    elif frame_of(value) is not None:
        return None
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    array = value if isinstance(value, np.ndarray | jax.Array) else np.asarray(value)
    if array.dtype == object:
        present = [item for item in np.ravel(array) if not is_missing(item)]
        if not all(isinstance(item, numbers.Integral | np.bool_) for item in present):
            return None
        return np.dtype(bool if all(isinstance(x, bool | np.bool_) for x in present) else np.int64)
    return np.dtype(array.dtype) if array.dtype.kind in "biu" else None


def _has_an_order_of_its_own(series: "Series") -> bool:
    """Return whether pandas ranks these categories otherwise than their values sort."""
    dtype = getattr(series.to_native(), "dtype", None)
    categories = getattr(dtype, "categories", None) if getattr(dtype, "ordered", False) else None
    return categories is not None and not categories.is_monotonic_increasing


def _text_of_series(series: "Series", name: str) -> Encoded | None:
    """Encode a Series of text. Its library numbers the strings several times faster than Python."""
    nw = narwhals()
    if series.dtype not in (nw.String, nw.Categorical, nw.Enum):
        return None
    present = ~series.is_null().to_numpy() if series.null_count() else slice(None)
    known = series if isinstance(present, slice) else series.drop_nulls()
    try:
        words = known.unique().to_list()
    except TypeError:  # pandas calls a column text after a look at its first rows.
        return None
    if not words or not all(isinstance(word, str) for word in words):
        return None
    codes = np.full(len(series), np.nan)
    numbered = known.replace_strict(words, list(range(len(words))), return_dtype=nw.Int32)
    codes[present] = numbered.to_numpy()
    return encode_text(words, codes, name)


def _read_objects(value: Any, name: str, why_not_numbers: TypeError) -> Encoded:
    """Encode values that are not numbers: strings as text, and the rest by their row numbers."""
    array, missing = array_and_missing(value)
    if array.ndim == 0 or np.iscomplexobj(np.ravel(array)[:1].tolist()):
        raise why_not_numbers
    items = array[~missing].tolist()
    codes = np.full(array.shape, np.nan)
    if all(isinstance(item, str) for item in items):
        code_of = {word: at for at, word in enumerate(dict.fromkeys(items))}
        codes[~missing] = np.fromiter(map(code_of.__getitem__, items), float, len(items))
        return encode_text(list(code_of), codes, name)
    codes[~missing] = np.flatnonzero(~missing)
    return Encoded(codes, ObjectEncoding(array.copy(), name, str(why_not_numbers)))
