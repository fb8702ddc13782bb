"""Numbers the classes of labels and predictions, since counting them needs a fixed shape."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, Tree, is_traced, namespace
from jaxresample._inputs.data import Data, checked_data, require_rows
from jaxresample._inputs.frames import title_of
from jaxresample._inputs.kinds import Kind, Kinded, Objects, is_kinded, places
from jaxresample._inputs.source import Source
from jaxresample._inputs.text import Words, in_one_vocabulary
from jaxresample._inputs.typed import read_typed

_LEAST_ROOM, _MOST_ROOM = 64, 1024


@dataclass(frozen=True)
class Classes(Kind):
    """Labels that are numbers, and travel as their places among the classes."""

    count: int
    labels: tuple[Any, ...] = ()
    """Unknown if they are traced. ``count`` is then only a bound."""

    def given(self, values: Array) -> Array:
        if not self.labels:
            return values
        xp = namespace(values)
        return xp.asarray(self.labels, values.dtype)[xp.nan_to_num(values).astype(int)] + 0 * values


def read_classes(name: str, source: Source) -> Data:
    """Concrete labels are numbered before they become floats, which could merge long ones."""
    columns = [
        _column(name, value, argument)
        for value, argument in zip(source.unlabelled, source.names, strict=True)
    ]
    are_text = [
        is_kinded(x) and isinstance(x.kind, Words) and bool(x.kind.vocabulary) for x in columns
    ]
    if all(are_text):
        columns = in_one_vocabulary(columns)
    elif any(are_text):
        raise TypeError(
            f"{name} has text in one argument and numbers in the other, which never match. "
            "Convert one of them."
        )
    elif is_traced(columns):
        return source.floats()
    else:
        columns = _numbered_exactly(name, columns)
    titles = [(title,) if (title := title_of(value)) else () for value in source.unlabelled]
    named = list(zip(columns, titles, strict=True))
    return checked_data(named, source.paired, source.nan_policy, source.names, source.least_rows)


@dataclass
class Numbering:
    """Gives a class the same number in every piece of a sample."""

    name: str
    read_one: Callable[[Source], Data]
    counts_each: bool
    """Whether each class needs room of its own, which the first piece must then fix."""
    numbers: dict[Any, int] = field(default_factory=dict)
    room: int = 0

    def read(self, source: Source) -> Data:
        data = self.read_one(source)
        kind = data.arguments[0].kind
        labels = kind.vocabulary if isinstance(kind, Words) else kind.labels
        own = [self.numbers.setdefault(label, len(self.numbers)) for label in labels]
        self.room = self.room or min(max(2 * len(own), _LEAST_ROOM), _MOST_ROOM)
        if self.counts_each and len(self.numbers) > self.room:
            raise ValueError(
                f"{self.name} has room for {self.room} classes: twice the first piece's, from "
                f"{_LEAST_ROOM} to {_MOST_ROOM:,}. Start with a piece that has more of them."
            )
        table = np.array([*own, np.nan])
        codes = (np.nan_to_num(x.values, nan=len(own)).astype(np.intp) for x in data.arguments)
        return replace(data, arguments=tuple(Kinded(table[x], Classes(self.room)) for x in codes))


def numbered(data: Sample) -> Sample:
    """For labels whose values are not known: each might be a class of its own."""
    if is_kinded(data[0]):
        return data
    pool = jnp.sort(jnp.concatenate(data))
    codes = (if_whole(jnp.searchsorted(pool, x).astype(x.dtype), x) for x in data)
    return tuple(Kinded(each, Classes(len(pool))) for each in codes)


def class_count(column: Kinded) -> int:
    kind: Any = column.kind
    return len(kind.vocabulary) if isinstance(kind, Words) else kind.count


def codes_of(column: Tree) -> Array:
    return column.values if is_kinded(column) else column


def if_whole(values: Array, labels: Array) -> Array:
    """NaN in the rows whose label is missing, or is a score that a trace kept from the checks."""
    return jnp.where(labels == jnp.round(labels), values, np.nan)


def require_columns(name: str, data: Sample) -> None:
    if any(getattr(codes_of(column), "ndim", None) != 1 for column in data):
        raise ValueError(f"{name} needs two 1-D arrays, the labels first. Pass one column each.")


def known_classes(name: str, *columns: Array) -> np.ndarray:
    """The distinct labels of those columns that are not traced."""
    found = np.unique(np.concatenate([[], *(x for x in columns if not is_traced(x))]))
    found = found[~np.isnan(found)]
    if len(scores := found[(found != np.round(found)) | np.isinf(found)]):
        raise ValueError(
            f"{name} has scores, such as {scores[0]:g}, where class labels belong. Pass the true "
            "labels first. To make predictions from scores, write scores > 0.5 or "
            "scores.argmax(axis=1)."
        )
    return found


def _column(name: str, value: Any, argument: str) -> Tree:
    column = read_typed(value, argument)
    require_columns(name, (column,))
    require_rows(value, codes_of(column), argument)
    return column


def _numbered_exactly(name: str, columns: list[Tree]) -> list[Tree]:
    distinct = [np.unique(codes_of(column), return_inverse=True) for column in columns]
    labels = [_labels(name, x, found) for x, (found, _) in zip(columns, distinct, strict=True)]
    classes = tuple(sorted(set().union(*labels)))
    kind, code = Classes(len(classes), classes), {label: at for at, label in enumerate(classes)}
    dtype = np.result_type(*map(codes_of, columns))
    # A NaN sorts last.
    return [
        Kinded(np.array([*map(code.get, own), np.nan], dtype)[rows], kind)
        for own, (_, rows) in zip(labels, distinct, strict=True)
    ]


def _labels(name: str, column: Tree, distinct: np.ndarray) -> list[int]:
    found = known_classes(name, distinct)
    if not (is_kinded(column) and isinstance(column.kind, Objects)):
        return list(map(int, found))
    items = column.kind.items[places(found, column.kind.items.size)].tolist()
    if not all(isinstance(item, int | np.integer) for item in items):
        raise TypeError(f"{name} needs labels that are all integers, booleans or text.")
    return list(map(int, items))
