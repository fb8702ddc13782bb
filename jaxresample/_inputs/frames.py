"""Recognises the frames and Series of any library, through narwhals."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

_ARRAYS = (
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


def narwhals() -> Any:
    """Imported on first use, which those who pass arrays never reach."""
    import narwhals.stable.v2

    return narwhals.stable.v2


def frame_of(value: Any) -> Any:
    """A narwhals DataFrame, or None."""
    found = _wrapped(value)
    return found if found is not None and isinstance(found, narwhals().DataFrame) else None


def series_of(value: Any) -> Any:
    """A narwhals Series, or None."""
    found = _wrapped(value)
    return found if found is not None and isinstance(found, narwhals().Series) else None


def columns_of(value: Any) -> dict[Any, Any] | None:
    """Those of a frame or a dict, by name."""
    if isinstance(value, Mapping):
        return dict(value)
    frame = frame_of(value)
    return None if frame is None else {name: frame.get_column(name) for name in frame.columns}


def values_of(value: Any) -> Any:
    """A Series as a NumPy array, and anything else as it is."""
    series = series_of(value)
    return value if series is None else series.to_numpy()


def title_of(value: Any) -> str | None:
    series = series_of(value)
    return None if series is None or series.name in (None, "") else str(series.name)


def distinct_names(names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """Add underscores to those that another column has."""
    chosen: list[str] = []
    for name in names:
        while name in taken or name in chosen:
            name += "_"
        chosen.append(name)
    return chosen


def _wrapped(value: Any) -> Any:
    if isinstance(value, _ARRAYS):
        return None
    if type(value).__module__.startswith("jaxresample"):
        return None
    nw = narwhals()
    if isinstance(value, nw.DataFrame | nw.Series):
        return value
    if nw.dependencies.is_pandas_like_dataframe(value) and not value.columns.is_unique:
        value = value.set_axis(distinct_names(list(map(str, value.columns))), axis=1)
    arrow = nw.dependencies.get_pyarrow()
    if arrow and isinstance(value, arrow.RecordBatch | arrow.Array):
        value = arrow.table(value) if hasattr(value, "schema") else arrow.chunked_array([value])
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError("A lazy frame has no rows to resample. Collect it first: frame.collect().")
    return found
