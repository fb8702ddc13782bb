"""Reads a regression's x, y and labels, and finds the column under test."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._base.errors import warn
from jaxresample._data.columns import no_such_column
from jaxresample._data.data import RawData
from jaxresample._data.encodings import table_as_written
from jaxresample._data.floats import refuse_categories
from jaxresample._data.frames import (
    columns_of,
    values_of,
    warn_if_rows_are_reordered,
    without_columns,
)
from jaxresample._data.labels import (
    Labels,
    combined,
    labels_for,
    names_of_groups,
    refuse_name_as_responses,
)
from jaxresample._data.records import as_record

_OWNERS = {"clusters": "the clusters' labels", "strata": "the strata's labels"}


@dataclass(frozen=True)
class Regression:
    """A checked regression: x as a table with named columns, and y as a vector."""

    x: Array
    y: Array
    names: tuple[str, ...]
    tested: int
    """The position of the column under test."""
    labels: Labels | None
    """The rows' clusters or strata."""
    epsilon: float
    """The precision that the data came in."""


def read_regression(
    x: object, y: object, coefficient: object, given: object, role: str, nan_policy: str
) -> Regression:
    """Check the arguments of a test of one coefficient. ``role`` names the ``given`` labels."""
    x = as_record(x, "x")
    labels = list(columns_of(x) or ())
    refuse_name_as_responses(y)
    warn_if_rows_are_reordered([(x, y)], [given])
    named = names_of_groups(given, [x])
    aside = [label for label in labels if str(label) in named]
    if named:
        given = combined(named, [x])
        if len(aside) == len(labels):
            raise ValueError(f"x has no column but {_OWNERS[role]}. Add the regressors to it.")
    refuse_categories(without_columns(x, aside))
    data = RawData((without_columns(x, aside), y), ("x", "y"), True, nan_policy).floats()
    wide = data.in_float64().arguments
    table, response = map(table_as_written, wide)
    rows, width = table.shape
    if getattr(wide[0], "ndim", 2) > 2 or len(data.columns[0]) not in (0, width):
        raise ValueError("x must be a table of rows and columns, with one column a regressor.")
    if response.shape[1] != 1:
        raise ValueError(f"y has {response.shape[1]} columns. Pass one response at a time.")
    if rows <= width + 1:
        raise ValueError(
            f"{rows} rows leave no residuals for {width} column(s) and an intercept. Pass more "
            "rows, or fewer columns."
        )
    names = data.columns[0] or tuple(f"x[:, {at}]" for at in range(width))
    every = labels or list(names)
    chosen = every[_position(coefficient, every, named=bool(data.columns[0]))]
    if chosen in aside:
        raise ValueError(
            f"The column {chosen!r} holds the {role}, so it has no coefficient. Test another, "
            f"or pass the labels themselves as {role}."
        )
    tested = [label for label in every if label not in aside].index(chosen)
    groups = labels_for(given, role, data.kept[0])
    if role == "clusters" and len(named) > 1 and groups and groups.count == rows:
        raise ValueError(
            "A list of clusters stands for the columns' combination, which here has one row each. "
            "Pass one column. For two-way clusters, see schemes.Crossed."
        )
    if groups is not None and role == "clusters" and isinstance(table, np.ndarray):
        _warn_if_labels_are_regressors(table, names, tested, given, data.kept[0])
    epsilon = float(np.finfo(data.dtype).eps)
    return Regression(table, response[:, 0], names, tested, groups, epsilon)


def _warn_if_labels_are_regressors(
    table: np.ndarray, names: tuple[str, ...], tested: int, clusters: object, kept: np.ndarray
) -> None:
    labels = np.asarray(values_of(clusters))
    if labels.dtype.kind not in "iuf":
        return
    for at in np.flatnonzero(table[0] == labels[kept][0]):
        if at != tested and (table[:, at] == labels[kept]).all():
            warn(
                f"The column {names[at]!r} holds the clusters' labels, and is fitted as a number. "
                "Drop it from x, or pass its name as clusters."
            )


def _position(coefficient: object, labels: list[Any], named: bool) -> int:
    """Return the position among ``labels`` of the column that ``coefficient`` stands for."""
    names = list(map(str, labels))
    if isinstance(coefficient, str):
        if not named:
            raise TypeError(
                f"x has no column names, so {coefficient!r} cannot be found. Pass a frame, or the "
                "column's position, as in coefficient=0."
            )
        if coefficient not in names:
            raise ValueError(no_such_column(coefficient, names))
        return names.index(coefficient)
    if isinstance(coefficient, bool) or not isinstance(coefficient, numbers.Integral):
        raise TypeError(
            "coefficient must be one column's name, or its position in x (a Python int under "
            f"jit), not {coefficient!r}."
        )
    position = int(coefficient)
    if not -len(labels) <= position < len(labels):
        raise ValueError(
            f"x has {len(labels)} column(s), so none is at position {position}. Count from 0, "
            "and leave out the intercept."
        )
    if position in labels and labels[position] != position:
        raise ValueError(
            f"coefficient={position} is the name of one column and the position of another. Pass "
            f"the name as text: '{position}' or {names[position]!r}."
        )
    return position
