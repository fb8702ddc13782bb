"""Converts one data argument to floats, with NaN for whatever is missing."""

import decimal
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, is_traced
from jaxresample._inputs.frames import frame_of, narwhals, series_of, title_of
from jaxresample._inputs.named import Columns


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return bool(value != value)


def read_array(value: Any, name: str) -> tuple[Array, tuple[str, ...]]:
    """Return a private float copy of ``value``, and its column names if it has any."""
    if isinstance(value, jax.Array | list | tuple) and is_traced(value):
        array = jnp.asarray(value)
        if any(jax.typeof(array).sharding.spec):  # Every resample may draw every row.
            if jax.sharding.get_abstract_mesh().empty:
                raise ValueError(
                    f"{name} is sharded, and this call must gather its rows. Run the traced "
                    "function within `with jax.set_mesh(mesh):`."
                )
            array = jax.sharding.reshard(array, jax.P())
        _refuse_unless_real(array.dtype, name)
        return array if array.dtype in (np.float32, np.float64) else array.astype(float), ()
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        raise ValueError(
            f"{name} has rows in other processes. Those can only be summed where they lie: by "
            "bootstrap with scheme=jrs.schemes.Poisson(), for one sample with no rows to omit, "
            "and a statistic whose form is 'sums' in jrs.explain. Otherwise give each process "
            "all the rows."
        )
    if isinstance(value, Columns):
        return read_array(value.to_numpy(), name)[0], tuple(value.columns)
    if (frame := frame_of(value)) is not None:
        return _read_frame(frame, name)
    if (series := series_of(value)) is None:
        return _floats(value, name), ()
    if title := title_of(series):
        return _read_series(series, f"{name} (column {title!r})"), (title,)
    return _read_series(series, name), ()


def _read_frame(frame: Any, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = tuple(map(str, frame.columns))
    if not labels:
        raise ValueError(f"{name} has no columns. Pass a frame with at least one.")
    arrays = [
        _read_series(column, f"{name} (column {label!r})")
        for label, column in zip(labels, frame.iter_columns(), strict=True)
    ]
    return np.stack(arrays, axis=1), labels


def _read_series(series: Any, name: str) -> np.ndarray:
    # polars hands over small integers with nulls as float32; the declared type is what counts.
    dtype = np.float32 if series.dtype == narwhals().Float32 else np.float64
    return _floats(series.to_numpy(), name).astype(dtype, copy=False)


def _floats(value: Any, name: str) -> np.ndarray:
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = [_floats(row, name) for row in value]
    if np.ma.isMaskedArray(value):
        present = ~np.ma.getmaskarray(value)
        known = _floats(np.ma.getdata(value)[present], name)
        array = np.full(value.shape, np.nan, known.dtype)
        array[present] = known
        return array
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of unequal length. Pass separate samples as separate arguments."
        ) from error
    if array.dtype == object:
        return np.array([_number(item, name) for item in array.flat]).reshape(array.shape)
    _refuse_unless_real(array.dtype, name)
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return np.array(array, np.float32 if single else np.float64, order="C")


def _number(item: Any, name: str) -> float:
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        if not isinstance(item, np.timedelta64):
            return float(item)
    elif np.ndim(item) == 0 and is_missing(item):
        return np.nan
    raise _not_numbers(name, "text" if isinstance(item, str) else f"a {type(item).__name__}")


def _refuse_unless_real(dtype: Any, name: str) -> None:
    kinds = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}
    if dtype.kind not in "biuf" and not jnp.issubdtype(dtype, jnp.floating):
        raise _not_numbers(name, kinds.get(dtype.kind, f"{dtype} values"))


def _not_numbers(name: str, found: str) -> TypeError:
    return TypeError(
        f"{name} holds {found}, but this needs real numbers. Convert it to numbers or leave it "
        "out; group labels belong in by= or a scheme, such as jrs.schemes.Stratified(labels)."
    )
