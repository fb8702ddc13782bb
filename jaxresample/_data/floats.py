"""Converts one data argument to floats, with NaN for whatever is missing."""

import decimal
import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, is_traced
from jaxresample._base.errors import warn
from jaxresample._data.columns import Columns
from jaxresample._data.encodings import map_named
from jaxresample._data.frames import (
    columns_of,
    frame_of,
    is_categorical,
    is_missing,
    narwhals,
    readable,
    series_of,
    title_of,
    values_of,
)

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame, Series

LARGEST_EXACT = 2**53
"""A float64 holds every integer up to this one."""

_MOST_COLUMNS_TO_COMPARE = 8
_NOT_NUMBERS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


class HoldsText(TypeError):
    """An argument that must be numbers holds text."""


class Argument(NamedTuple):
    """One data argument as floats, with the names of its columns if it has any."""

    values: PyTree
    columns: tuple[str, ...]


def is_plain(value: object) -> bool:
    """Return whether it holds only floats, in arrays, lists or dicts of them."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype.kind in "fV"
    if isinstance(value, Mapping):
        return all(map(is_plain, value.values()))
    return isinstance(value, list | tuple) and all(isinstance(item, float) for item in value)


def read_argument(value: object, name: str) -> Argument:
    """Return a float copy that has rows. A dict stays a dict, and a frame becomes a 2-D array."""
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} is an empty dict. Give it at least one column.")
        fields = map_named(lambda x, name: read_argument(x, name).values, value, name)
        return Argument(fields, tuple(map(str, value)))
    _refuse_a_tuple_of_arrays(value, name)
    argument = read_array(value, name)
    require_rows(value, argument.values, name)
    return argument


def read_array(value: object, name: str) -> Argument:
    """Return a float copy of an array, a list, a Series or a frame."""
    if isinstance(value, np.ndarray):
        return Argument(_floats(value, name), ())
    if isinstance(value, jax.Array | list | tuple) and is_traced(value):
        return Argument(_traced_floats(jnp.asarray(value), name), ())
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
        return Argument(read_array(value.to_numpy(), name).values, tuple(value.columns))
    if (frame := frame_of(value)) is not None:
        return _read_frame(frame, name)
    if (series := series_of(value)) is None:
        return Argument(_floats(value, name), ())
    if title := title_of(series):
        return Argument(_series_floats(series, f"{name} (column {title!r})"), (title,))
    return Argument(_series_floats(series, name), ())


def require_rows(value: object, array: Array, name: str) -> None:
    """Refuse a ``value`` whose ``array`` is not a table of rows."""
    _refuse_a_tuple_of_arrays(value, name)
    if array.ndim == 0:
        raise TypeError(
            f"{name} is a single number, but data needs one row for each observation. Options go "
            "by name, as in n_resamples=999; the statistic's own go in args=(...)."
        )
    if 0 in array.shape[1:]:
        raise ValueError(f"{name} has no columns: its shape is {array.shape}. Pass at least one.")


def refuse_categories(x: object) -> None:
    """Refuse regressors that are categories, which would be fitted as one slope."""
    for name, column in (columns_of(x) or {title_of(x) or "x": x}).items():
        # Two categories are a dummy variable already.
        if is_categorical(column) and sum(not is_missing(x) for x in {*values_of(column)}) > 2:
            raise TypeError(
                f"The column {name!r} holds categories, but a regressor must be a number. Give "
                "each category a column, as with pd.get_dummies(x, drop_first=True), or convert "
                "it to numbers if one slope is meant."
            )


def _refuse_a_tuple_of_arrays(value: object, name: str) -> None:
    if isinstance(value, tuple) and value and all(getattr(v, "shape", ()) for v in value):
        raise TypeError(
            f"{name} is a tuple of arrays. Pass samples as separate arguments, f(statistic, x, y), "
            "or stack them with np.stack if they are rows."
        )


def _traced_floats(array: jax.Array, name: str) -> jax.Array:
    if any(jax.typeof(array).sharding.spec):  # Every resample may draw every row.
        if jax.sharding.get_abstract_mesh().empty:
            raise ValueError(
                f"{name} is sharded, and this call must gather its rows. Run the jitted "
                "function within `with jax.set_mesh(mesh):`."
            )
        array = jax.sharding.reshard(array, jax.P())
    _refuse_unless_real(array.dtype, name)
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _read_frame(frame: "DataFrame", name: str) -> Argument:
    titles = tuple(map(str, frame.columns))
    if not titles:
        raise ValueError(f"{name} has no columns. Pass a frame with at least one.")
    arrays = [
        _series_floats(readable(frame.get_column(label)), f"{name} (column {title!r})")
        for title, label in zip(titles, frame.columns, strict=True)
    ]
    return Argument(np.stack(arrays, axis=1), titles)


def _series_floats(series: "Series", name: str) -> np.ndarray:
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
    elif is_missing(item):
        return np.nan
    raise _not_numbers(name, "text" if isinstance(item, str) else f"a {type(item).__name__}")


def _refuse_unless_real(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "biuf" and not jnp.issubdtype(dtype, jnp.floating):
        raise _not_numbers(name, _NOT_NUMBERS.get(dtype.kind, f"{dtype} values"))


def _not_numbers(name: str, found: str) -> TypeError:
    return (HoldsText if found == "text" else TypeError)(
        f"{name} holds {found}, but this needs real numbers. Convert it to numbers or leave it "
        "out; group labels belong in by= or a scheme, such as jrs.schemes.Stratified(labels)."
    )


def warn_if_digits_are_lost(values: Sequence[object], names: Sequence[str]) -> None:
    """Warn of integers that a float64 rounds, such as times in nanoseconds.

    Rounding matters if it is large beside a column's spread, or beside the gap between two columns.
    """
    long = [
        (name, column)
        for value, name in zip(values, names, strict=True)
        for column in _long_columns(value)
    ]
    pairs = itertools.combinations(long[:_MOST_COLUMNS_TO_COMPARE], 2)
    for (name, first), (_, second) in [*zip(long, long, strict=True), *pairs]:
        paired = first is not second and first.shape == second.shape
        if _blurs(np.hstack([first, second])) or (paired and _blurs(first - second)):
            warn(
                f"{name} holds whole numbers too long for a float64, which rounds away the "
                "differences between them. Subtract a typical value first, as in x - x.min()."
            )
            return


def has_long_integers(values: Sequence[object]) -> bool:
    return any(True for value in values for _ in _long_columns(value))


def _blurs(exact_and_lost: np.ndarray) -> bool:
    exact, lost = exact_and_lost
    return bool(100 * np.abs(lost).max() > max(exact) - min(exact) > 0)


def _long_columns(value: object) -> Iterator[np.ndarray]:
    """Yield two rows for each column of long integers: their values, and what rounding loses."""
    if is_plain(value):
        return
    if (columns := columns_of(value)) is not None:
        for column in columns.values():
            yield from _long_columns(column)
        return
    if (series := series_of(value)) is not None:
        if series.dtype.is_float():
            return
        value = series.drop_nulls().to_numpy()  # A missing value would give floats.
    elif is_traced(value):
        return
    try:
        table = np.atleast_1d(np.asarray(value))
    except (TypeError, ValueError):  # It is no table, and reading it will say why.
        return
    if not table.size or table.dtype.kind not in "iuO":
        return
    for column in table.reshape(len(table), -1).T:
        if column.dtype == object:
            integers = [int(x) for x in column if isinstance(x, numbers.Integral)]
            column = np.array(integers or [0], object)
        if max(int(column.max()), -int(column.min())) > LARGEST_EXACT:
            exact = column.tolist()
            yield np.array([exact, [x - int(float(x)) for x in exact]], object)
