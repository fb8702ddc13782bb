"""A frame or Series as a function on the host sees it: in the user's library, with its types."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxresample._arrays import Array, Tree, namespace
from jaxresample._inputs.columns import read_array
from jaxresample._inputs.frames import narwhals
from jaxresample._inputs.kinds import Kind, Kinded, NotANumber, places
from jaxresample._inputs.named import Columns, Names

_ROW = "(row)"


@dataclass(frozen=True, eq=False)
class Native(Kind):
    """Its values are row numbers, and the float columns, which a test of ties nudges.

    For a design that makes new values, they are every column as floats, and no row numbers.
    """

    frame: Any
    floats: dict[str, np.ndarray]
    is_series: bool
    series_name: Any

    def given(self, values: dict[str, Array]) -> Any:
        if namespace(values) is not np:  # A user's own scheme, which needs little but the length.
            return Columns(values, Names(tuple(self.floats)))
        nw, count = narwhals(), len(next(iter(values.values())))
        rows = places(values.get(_ROW, np.zeros(count)), len(self.frame))
        frame = nw.maybe_reset_index(self.frame[rows])
        changed = [
            nw.new_series(label, values[name], backend=frame.implementation)
            for label in frame.columns
            if (name := str(label)) in self.floats
            if _ROW not in values
            or not np.array_equal(values[name], self.floats[name][rows], equal_nan=True)
        ]
        frame = frame.with_columns(*changed) if changed else frame
        if self.is_series:
            return frame.get_column(frame.columns[0]).alias(self.series_name).to_native()
        return frame.to_native()

    def numbers(self, values: dict[str, Array]) -> Tree:
        if len(self.floats) < len(self.frame.columns):
            raise NotANumber("This needs numbers, but the frame has columns of other types.")
        return {name: values[name] for name in self.floats}


def read_native(
    parts: Sequence[Any], names: Sequence[str], unread: Collection[str], alters: bool
) -> list[Kinded]:
    """Narwhals frames or Series whose rows may mingle. ``unread`` columns may lack values."""
    nw = narwhals()
    is_series = isinstance(parts[0], nw.Series)
    frames = [part.alias("values").to_frame() if is_series else part for part in parts]
    frame = frames[0] if len(frames) == 1 else _stacked(frames, names)
    floats, checked = {}, {}
    for label in frame.columns:
        column, name = frame.get_column(label), str(label)
        if alters or (column.dtype.is_float() and name not in unread):
            floats[name] = read_array(column, names[0])[0]
        elif name not in unread and column.null_count():
            checked[name] = np.where(column.is_null().to_numpy(), np.nan, 0)
    rows = {} if alters else {_ROW: np.arange(len(frame), dtype=np.float64)}
    kind = Native(frame, floats, is_series, parts[0].name if is_series else None)
    ends = np.cumsum([0, *map(len, frames)])
    return [
        Kinded({name: leaf[span] for name, leaf in (floats | checked | rows).items()}, kind)
        for span in map(slice, ends, ends[1:])
    ]


def incomplete_columns(frame: Any) -> dict[str, np.ndarray]:
    """For each column with missing or infinite values, the rows that have them."""
    found = {}
    for label in frame.columns:
        column = frame.get_column(label)
        if column.dtype.is_float():
            found[str(label)] = ~np.isfinite(read_array(column, "")[0])
        elif column.null_count():
            found[str(label)] = column.is_null().to_numpy()
    return {name: rows for name, rows in found.items() if rows.any()}


def _stacked(frames: Sequence[Any], names: Sequence[str]) -> Any:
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
