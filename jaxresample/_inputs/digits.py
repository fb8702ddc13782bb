"""Notices whole numbers that are too long for a float64, such as times in nanoseconds."""

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import is_traced
from jaxresample._errors import warn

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
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        parts = (
            value.get_columns() if hasattr(value, "get_columns") else (v for _, v in value.items())
        )
        for part in parts:
            yield from _long_columns(part)
        return
    is_float = str(getattr(value, "dtype", "")).lower().startswith("float")
    if is_float or (isinstance(value, jax.Array | list | tuple) and is_traced(value)):
        return
    for dropper in ("dropna", "drop_nulls", "drop_null"):  # A missing value would give floats.
        value = getattr(value, dropper)() if hasattr(value, dropper) else value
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
