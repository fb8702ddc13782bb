"""Wherever labels go, a string names a column of the data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxresample._inputs.frames import frame_of
from jaxresample._inputs.labels import Labels
from jaxresample._inputs.named import no_such_column

_LABEL_FIELDS = {"labels", "strata", "clusters", "groups", "a", "b"}


def names_in(*designs: Any) -> tuple[str, ...]:
    """Those that labels, schemes and splits name."""
    found: list[str] = []
    for design in designs:
        found += [design] if isinstance(design, str) else _named_fields(design).values()
    return tuple(found)


def with_columns(design: Any, values: Sequence[Any]) -> Any:
    """Labels, a scheme or a split, with each name replaced by that column of a sample."""
    if isinstance(design, str):
        return Labels.read(column_named(design, values), f"The column {design!r}")
    named = {field: with_columns(name, values) for field, name in _named_fields(design).items()}
    return dataclasses.replace(design, **named) if named else design


def names_of_groups(by: Any, values: Sequence[Any]) -> tuple[str, ...]:
    """A list of strings names columns, unless it has one label for each row."""
    if isinstance(by, str):
        return (by,)
    if not (isinstance(by, list | tuple) and by and all(isinstance(name, str) for name in by)):
        return ()
    tables = [table for value in values if (table := _table(value))]
    rows = [len(next(iter(table.values()))()) for table in tables]
    return tuple(by) if tables and len(by) < min(rows) else ()


def column_named(name: str, values: Sequence[Any]) -> Any:
    tables = list(map(_table, values))
    for table in tables:
        if name in table:
            return table[name]()
    known = [each for table in tables for each in table]
    if not known:
        raise TypeError(
            f"The string {name!r} names a column, but the data is no frame or dict. Pass a frame, "
            "or the labels themselves, one for each row."
        )
    raise ValueError(no_such_column(name, known))


def refuse_name_as_responses(y: Any) -> None:
    if isinstance(y, str):
        raise TypeError(
            f"y must hold the responses. Pass frame[{y!r}], and leave that column out of x."
        )


def without_columns(value: Any, names: Sequence[str]) -> Any:
    """What is left as data. The labels stay if there is nothing else."""
    if not names:
        return value
    if isinstance(value, Mapping):
        return {key: item for key, item in value.items() if key not in names} or value
    frame = frame_of(value)
    rest = [] if frame is None else [label for label in frame.columns if label not in names]
    return frame[:, [frame.columns.index(label) for label in rest]] if rest else value


def _table(value: Any) -> dict[str, Any]:
    """For each name, a function that gives its column."""
    if isinstance(value, Mapping):
        return {str(key): lambda item=item: item for key, item in value.items()}
    frame = frame_of(value)
    labels = [] if frame is None else frame.columns
    return {str(label): lambda label=label: frame.get_column(label) for label in labels}


def _named_fields(design: Any) -> dict[str, str]:
    own = type(design).__module__.startswith("jaxresample.") and dataclasses.is_dataclass(design)
    fields = vars(design) if own else {}
    return {k: v for k, v in fields.items() if k in _LABEL_FIELDS and isinstance(v, str)}
