"""The frames and Series of any library, seen through narwhals: their columns and their index."""

import contextlib
import dataclasses
import numbers
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxresample._base.errors import warn
from jaxresample._data.encodings import keeping_order

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame, Series
    from typing_extensions import TypeIs

_NOT_TABLES = (
    np.ndarray,
    np.generic,
    list,
    tuple,
    dict,
    str,
    range,
    type(None),
    numbers.Number,
    jax.Array,
    jax.ShapeDtypeStruct,
)


def narwhals() -> ModuleType:
    """Import narwhals on first use, which those who pass arrays never reach."""
    import narwhals.stable.v2

    return narwhals.stable.v2


def frame_of(value: object) -> "DataFrame | None":
    """Return a frame of any library as a narwhals DataFrame, and None for anything else."""
    table = _wrapped(value)
    return None if table is None or is_series(table) else table


def series_of(value: object) -> "Series | None":
    """Return a Series of any library as a `readable` narwhals one, and None for anything else."""
    table = _wrapped(value)
    return readable(table) if table is not None and is_series(table) else None


def table_of(value: object) -> "DataFrame | Series | None":
    """Return whichever of `frame_of` and `series_of` applies."""
    table = _wrapped(value)
    return readable(table) if table is not None and is_series(table) else table


def is_series(table: "DataFrame | Series") -> "TypeIs[Series]":
    return isinstance(table, narwhals().Series)


def columns_of(value: object) -> dict[Any, Any] | None:
    """Return the columns of a frame or a dict by name, and None for anything else."""
    if isinstance(value, Mapping):
        return dict(value)
    frame = frame_of(value)
    return None if frame is None else {name: frame.get_column(name) for name in frame.columns}


def values_of(value: object) -> Any:
    """Return a Series as a NumPy array, and anything else as it is."""
    series = series_of(value)
    return value if series is None else series.to_numpy()


def title_of(value: object) -> str | None:
    """Return the name of a Series, if it has one."""
    series = series_of(value)
    return None if series is None or series.name in (None, "") else str(series.name)


def is_categorical(value: object) -> bool:
    found = _wrapped(value)
    if found is not None and is_series(found):
        return found.dtype in (narwhals().Categorical, narwhals().Enum)
    return str(getattr(value, "dtype", "")) == "category"  # A bare pandas.Categorical.


def distinct_names(names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """Add underscores to each name until no other column has it."""
    chosen: list[str] = []
    for name in names:
        while name in taken or name in chosen:
            name += "_"
        chosen.append(name)
    return chosen


def header_of(value: object) -> list[Any] | None:
    """Return the names of the columns of a frame or a dict, and None for anything else."""
    if isinstance(value, Mapping):
        return list(value)
    return None if (frame := frame_of(value)) is None else list(frame.columns)


def is_missing(value: object) -> bool:
    """Return whether one value is None, NaN, or any library's mark for a missing value."""
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return getattr(value, "ndim", 0) == 0 and bool(value != value)


def array_and_missing(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return labels, text or other objects as an array, and a mask of those that are missing."""
    # As objects, or NumPy would turn a NaN among strings into the word "nan".
    array = np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)
    missing = _missing_objects(array) if array.dtype == object else array != array
    return array, missing | np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else missing


def _missing_objects(array: np.ndarray) -> np.ndarray:
    # Asking each distinct value is quicker, but some have no hash.
    with contextlib.suppress(TypeError):
        if not any(map(is_missing, set(array.ravel().tolist()))):
            return np.zeros(array.shape, bool)
    # np.vectorize would warn of an invalid value once Python has compared a NaN.
    return np.fromiter(map(is_missing, array.flat), bool, array.size).reshape(array.shape)


def without_columns(value: object, names: Sequence[str]) -> Any:
    """Drop these columns from a frame or a dict, unless nothing else would be left."""
    if not names:
        return value
    if isinstance(value, Mapping):
        others = {key: item for key, item in value.items() if key not in names}
        return keeping_order(others, like=value) if others else value
    frame = frame_of(value)
    if frame is None:
        return value
    rest = [at for at, label in enumerate(frame.columns) if label not in names]
    return frame[:, rest] if rest else value


def _wrapped(value: Any) -> "DataFrame | Series | None":
    if isinstance(value, _NOT_TABLES) or type(value).__module__.startswith("jaxresample"):
        return None
    nw = narwhals()
    if isinstance(value, nw.DataFrame | nw.Series):
        return value
    if nw.dependencies.is_pandas_like_dataframe(value) and not value.columns.is_unique:
        value = value.set_axis(distinct_names(list(map(str, value.columns))), axis=1)
    arrow = nw.dependencies.get_pyarrow()
    if arrow and isinstance(value, arrow.RecordBatch | arrow.Array):
        value = arrow.table(value) if hasattr(value, "schema") else arrow.chunked_array([value])
    if arrow and isinstance(value, arrow.Table | arrow.ChunkedArray):
        value = _without_views(value, arrow)
    if arrow and isinstance(value, arrow.Table) and len({*value.column_names}) < value.num_columns:
        value = value.rename_columns(distinct_names(value.column_names))
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError("A lazy frame has no rows to resample. Collect it first: frame.collect().")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def _without_views(value: Any, arrow: ModuleType) -> Any:
    """Cast away Arrow's view types, whose rows it can neither select nor compare."""
    if isinstance(value, arrow.Table):
        columns = [_without_views(column, arrow) for column in value.columns]
        return arrow.table(columns, value.column_names, metadata=value.schema.metadata)
    stored = {arrow.string_view(): arrow.large_string(), arrow.binary_view(): arrow.large_binary()}
    return value.cast(stored[value.type]) if value.type in stored else value


def readable(series: "Series") -> "Series":
    """Cast a narwhals Series to a type whose values NumPy reads rightly."""
    nw, native = narwhals(), series.to_native()
    if series.implementation.is_pyarrow() and series.dtype == nw.Categorical:
        # Arrow would hand NumPy a value in place of each null of a dictionary.
        plain = native.cast(native.type.value_type)
        return nw.from_native(plain, series_only=True).alias(series.name)
    if series.dtype not in (nw.Int128, nw.UInt128):
        return series
    if max(series.max() or 0, -(series.min() or 0)) >= 2**63:
        raise TypeError(
            f"The column {series.name!r} holds whole numbers too long for 64 bits. Subtract a "
            "typical value from them, or cast them to floats or text."
        )
    return series.cast(nw.Int64)


def index_of(value: object) -> Any:
    """Return the index of a pandas Series or frame, and None for anything else."""
    pandas = sys.modules.get("pandas")
    return value.index if pandas and isinstance(value, pandas.Series | pandas.DataFrame) else None


def warn_if_rows_are_reordered(
    samples: Sequence[Sequence[object]], designs: Sequence[object]
) -> None:
    """Warn of pandas objects that pandas would match by index, since we match them by position.

    ``samples`` hold arguments that share their rows, and ``designs`` labels for those rows.
    """
    if "pandas" not in sys.modules:
        return
    own = [[index for value in sample for index in _indexes(value)] for sample in samples]
    labels = [index for design in designs for index in _indexes(design)]
    leaders = [indexes[0] for indexes in own if indexes] or labels[:1]
    strays = [index for index in labels if not any(map(index.equals, leaders))]
    pairs = [(indexes[0], other) for indexes in own for other in indexes[1:]]
    pairs += [(leader, stray) for leader in leaders for stray in strays]
    if any(_is_reordered(*pair) for pair in pairs):
        warn(
            "Two indexes hold the same labels in another order. Rows are matched by position, and "
            "not by index. Align them first, as in b.loc[a.index], or pass b.to_numpy() if the "
            "positions are right."
        )


def _indexes(value: object) -> Iterator[Any]:
    if (index := index_of(value)) is not None:
        yield index
    elif isinstance(value, Mapping):
        for column in value.values():
            yield from _indexes(column)
    elif isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
        yield from (index for index in map(index_of, value) if index is not None)
    elif dataclasses.is_dataclass(value):  # A scheme, a split, or the labels in one.
        if (index := vars(value).get("index")) is not None and hasattr(index, "equals"):
            yield index
        yield from _indexes(vars(value))


def _is_reordered(first: Any, second: Any) -> bool:
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    return bool(first.isin(second).all() and second.isin(first).all())


class LabelledArray(np.ndarray):
    """The values of a Series that a statistic returned, with their names."""

    labels: tuple[str, ...] = ()


def labelled(value: object) -> Any:
    """Turn a returned Series or frame into an array, keeping the names of its values."""
    labels: Any = None
    array: np.ndarray
    if (frame := frame_of(value)) is not None:
        array, labels = frame.to_numpy(), frame.columns if len(frame) == 1 else None
    elif (series := series_of(value)) is not None:
        array, index = series.to_numpy(), narwhals().maybe_get_index(series)
        # Bare integers are the numbers of rows, as after nlargest or sort_values.
        if index is not None and (index.dtype.kind not in "iu" or index.name is not None):
            labels = index
    else:
        return value
    if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
        array = array.astype(float)
    if labels is None:
        return array
    named = array.view(LabelledArray)
    named.labels = tuple(map(label_text, labels))
    return named


def label_text(label: object) -> str:
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)


def aligned(value: Any, labels: tuple[str, ...], shape: tuple[int, ...]) -> Any:
    """Put a replicate's values in the order of the estimate's ``labels``.

    If a label is lost, the rest may have changed their meaning, and so all are NaN.
    """
    found = getattr(value, "labels", ())
    if not (labels and isinstance(value, LabelledArray)) or found == labels:
        return value
    if len(found) != len(labels):
        return np.full(shape, np.nan)
    if set(found) != set(labels) or len(set(labels)) < len(labels):
        return value  # A ranking, such as the three largest, whose places are what is meant.
    position = {label: at for at, label in enumerate(found)}
    return np.asarray(value)[..., [position[label] for label in labels]]
