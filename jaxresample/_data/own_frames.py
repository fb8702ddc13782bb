"""Reads frames and Series for code that runs in Python, which gets them in their own library."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace
from jaxresample._data.columns import Columns, ColumnsEncoding
from jaxresample._data.data import Data, RawData
from jaxresample._data.encodings import Encoded, Encoding, NotANumber, as_indices, keeping_order
from jaxresample._data.floats import read_array
from jaxresample._data.frames import frame_of, is_series, narwhals, readable, table_of
from jaxresample._data.typed import cannot_make_new_values, checked_together, typed_argument

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame, Series

ROW = "(row)"


@dataclass(frozen=True, eq=False)
class FrameEncoding(Encoding):
    """A frame or Series, which travels as its row numbers, under the key `ROW`.

    Its float columns travel too, so that a test of ties can nudge them. For a design that makes
    new values, every column travels as floats, and there are no row numbers.
    """

    frame: "DataFrame"
    """A Series is held as a frame of one column."""
    is_series: bool = False
    series_name: Any = None
    floats: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, table: "DataFrame | Series") -> Self:
        if is_series(table):
            return cls(table.alias("values").to_frame(), True, table.name)
        return cls(table)

    def copy(
        self, rows: np.ndarray | None, keeps_index: bool = False, changed: "Sequence[Series]" = ()
    ) -> Any:
        """Return some rows, or all, as a new object of the user's library."""
        if rows is not None and not keeps_index and self.frame.implementation.is_pandas():
            native = self.frame.to_native().take(rows)  # In half the time that narwhals takes.
            native.index = range(len(rows))
            if not (changed or self.is_series):
                return native
            frame = narwhals().from_native(native)
        else:
            frame = self.frame.clone() if rows is None else self.frame[rows]
            frame = frame if keeps_index else narwhals().maybe_reset_index(frame)
        frame = frame.with_columns(*changed) if changed else frame
        if self.is_series:
            return frame.get_column("values").alias(self.series_name).to_native()
        return frame.to_native()

    def decode(self, values: dict[str, Array]) -> Any:
        if namespace(values) is not np:  # A user's own scheme, which needs little but the length.
            return Columns(values, ColumnsEncoding(tuple(self.floats)))
        count = len(next(iter(values.values())))
        rows = as_indices(values.get(ROW, np.zeros(count)), len(self.frame))
        changed = [
            narwhals().new_series(label, values[name], backend=self.frame.implementation)
            for label in self.frame.columns
            if (name := str(label)) in self.floats
            if ROW not in values or not _are_same(values[name], self.floats[name][rows])
        ]
        return self.copy(rows, changed=changed)

    def with_column(self, column: "Series") -> Self:
        """Return an encoding in which ``column`` replaces the column of its name."""
        reset, name = narwhals().maybe_reset_index, str(column.name)
        changed = {name: read_array(column, name).values} if name in self.floats else {}
        frame = reset(self.frame).with_columns(reset(column))
        return replace(self, frame=frame, floats=self.floats | changed)

    def measurements(self, values: dict[str, Array]) -> list[Array]:
        if self.floats:
            return [values[name] for name in self.floats]
        frame = self.frame[as_indices(values[ROW], len(self.frame))]
        whole = (x for x in frame.iter_columns() if x.dtype.is_integer() or x.dtype.is_boolean())
        return [read_array(column, "").values for column in whole if not column.null_count()]

    def numbers(self, values: dict[str, Array]) -> dict[str, Array]:
        if len(self.floats) < len(self.frame.columns):
            raise NotANumber("This needs numbers, but the frame has columns of other types.")
        return {name: values[name] for name in self.floats}

    def is_float32(self) -> bool:
        types = [dtype for name, dtype in self.frame.schema.items() if str(name) in self.floats]
        return set(types) == {narwhals().Float32()}


@dataclass(frozen=True, eq=False)
class NewSeriesEncoding(Encoding):
    """A Series whose values a design makes anew. To the design it is one plain array."""

    original: FrameEncoding

    def decode(self, values: Array) -> Any:
        return self.original.decode({"values": values}) if namespace(values) is np else values


def _are_same(first: Array, second: Array) -> bool:
    return bool((first == second).all()) or np.array_equal(first, second, equal_nan=True)


def read_own_frames(raw: RawData, unread: Collection[str] = ()) -> Data:
    """Read frames and Series as themselves. ``nan_policy`` spares the ``unread`` columns."""

    def together(values: Sequence[Any], names: Sequence[str]) -> list[PyTree]:
        if all(isinstance(x, Mapping) and x.keys() == values[0].keys() for x in values):
            columns = {key: together([x[key] for x in values], names) for key in values[0]}
            return [
                keeping_order({key: each[at] for key, each in columns.items()}, like=value)
                for at, value in enumerate(values)
            ]
        tables = [table for table in map(table_of, values) if table is not None]
        if len(tables) == len(values) and len(set(map(type, tables))) == 1:
            return list(_encode_tables(tables, names, unread, raw.makes_new_values))
        return [typed_argument(raw, x, name) for x, name in zip(values, names, strict=True)]

    if raw.exchanges_rows:
        return checked_together(raw, together(raw.unlabelled, raw.names))
    apart = zip(raw.unlabelled, raw.names, strict=True)
    return checked_together(raw, [together([value], [name])[0] for value, name in apart])


def incomplete_columns(raw: RawData) -> list[dict[str, np.ndarray]]:
    """Return each argument's columns that ``nan_policy`` would act on, with masks of the rows."""

    def incomplete(frame: "DataFrame | None") -> dict[str, np.ndarray]:
        if frame is None or raw.nan_policy == "propagate":
            return {}
        found = {}
        for label in frame.columns:
            column = readable(frame.get_column(label))
            if column.dtype.is_float():
                found[str(label)] = ~np.isfinite(read_array(column, "").values)
            elif column.null_count():
                found[str(label)] = column.is_null().to_numpy()
        return {name: rows for name, rows in found.items() if rows.any()}

    return [incomplete(frame_of(value)) for value in raw.unlabelled]


def _encode_tables(
    tables: "Sequence[DataFrame | Series]",
    names: Sequence[str],
    unread: Collection[str],
    makes_new_values: bool,
) -> list[Encoded]:
    """Encode frames or Series as spans of one stacked frame, so that they can exchange rows."""
    parts = list(map(FrameEncoding.of, tables))
    frames = [part.frame for part in parts]
    # A copy, since a result goes on resampling it after the user may have changed theirs.
    frame = frames[0].clone() if len(frames) == 1 else _stacked(frames, names)
    floats, gaps = {}, {}
    for label in frame.columns:
        column, name = readable(frame.get_column(label)), str(label)
        if makes_new_values or (column.dtype.is_float() and name not in unread):
            try:
                floats[name] = read_array(column, names[0]).values
            except TypeError:
                raise cannot_make_new_values(f"{names[0]} (column {name!r})") from None
        elif name not in unread and column.null_count():
            gaps[name] = np.where(column.is_null().to_numpy(), np.nan, 0)  # For nan_policy to find.
    rows = {} if makes_new_values else {ROW: np.arange(len(frame), dtype=np.float64)}
    encoding = replace(parts[0], frame=frame, floats=floats)
    ends = np.cumsum([0, *map(len, frames)])
    spans = map(slice, ends, ends[1:])
    if makes_new_values and encoding.is_series:
        series = NewSeriesEncoding(encoding)
        return [Encoded(floats["values"][span], series) for span in spans]
    return [
        Encoded({name: leaf[span] for name, leaf in (floats | gaps | rows).items()}, encoding)
        for span in spans
    ]


def _stacked(frames: "Sequence[DataFrame]", names: Sequence[str]) -> "DataFrame":
    try:
        order = frames[0].columns
        if any(set(frame.columns) != set(order) for frame in frames):
            raise ValueError("their columns differ")
        return narwhals().concat([frame[order] for frame in frames])
    except Exception as error:
        raise ValueError(
            f"{' and '.join(names)} exchange rows, so they need the same columns, of the same "
            f"types: {error}"
        ) from None
