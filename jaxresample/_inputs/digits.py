"""Notices whole numbers that are too long for a float64, such as times in nanoseconds."""

import itertools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxresample._arrays import is_traced
from jaxresample._errors import warn
from jaxresample._inputs.frames import columns_of, series_of

_LARGEST_EXACT = 2**53
_MOST_COLUMNS_TO_COMPARE = 8


def warn_if_digits_are_lost(values: Sequence[Any], names: Sequence[str]) -> None:
    """Rounding matters if it is large beside a column's spread, or the gap between two."""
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


def _blurs(exact_and_lost: np.ndarray) -> bool:
    exact, lost = exact_and_lost
    return bool(100 * np.abs(lost).max() > np.ptp(exact) > 0)


def _long_columns(value: Any) -> Iterator[np.ndarray]:
    """For each such column, a row of its Python ints and a row of what rounding takes off them."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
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
    table = np.asarray(value)
    if not table.size or table.dtype.kind not in "iuO":
        return
    for column in table.reshape(len(table), -1).T:
        if column.dtype == object:
            column = np.array(
                [int(x) for x in column if isinstance(x, numbers.Integral)] or [0], object
            )
        if max(int(column.max()), -int(column.min())) > _LARGEST_EXACT:
            exact = column.tolist()
            yield np.array([exact, [x - int(float(x)) for x in exact]], object)
