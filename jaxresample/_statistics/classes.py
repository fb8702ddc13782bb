"""Numbers the classes of labels and predictions, since counting them needs a fixed shape."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, is_traced, namespace
from jaxresample._data.data import Data, RawData
from jaxresample._data.encodings import Encoded, Encoding, ObjectEncoding, as_indices, is_encoded
from jaxresample._data.floats import Argument, require_rows
from jaxresample._data.frames import title_of
from jaxresample._data.text import TextEncoding, in_one_vocabulary
from jaxresample._data.typed import read_typed
from jaxresample._statistics.base import Statistic

_LEAST_CAPACITY, _MOST_CAPACITY = 64, 1024


@dataclass(frozen=True)
class ClassEncoding(Encoding):
    """Numeric labels, stored as their positions in the sorted list of classes."""

    count: int
    labels: tuple[int, ...] = ()
    """Unknown if they are traced. ``count`` is then only a bound."""

    def decode(self, values: Array) -> Array:
        if not self.labels:
            return values
        xp = namespace(values)
        return xp.asarray(self.labels, values.dtype)[xp.nan_to_num(values).astype(int)] + 0 * values


class NeedsClasses:
    """A metric that a resample distorts by lacking a class. The bootstrap warns of it."""

    lacking: str
    """What such rows lack, and what the metric then does."""
    counter: Statistic
    """A statistic of the same data: how many of the needed classes its labels have."""

    def class_sizes(self, labels: PyTree) -> np.ndarray:
        """Return the number of rows in each class that it needs."""
        raise NotImplementedError


def read_classes(name: str, source: RawData) -> Data:
    """Read labels and predictions as class numbers. Floats could merge long integer labels."""
    columns = [
        _column(name, value, argument)
        for value, argument in zip(source.unlabelled, source.names, strict=True)
    ]
    are_text = [
        is_encoded(x) and isinstance(x.encoding, TextEncoding) and bool(x.encoding.vocabulary)
        for x in columns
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
    return source.checked(list(map(Argument, columns, titles)))


@dataclass
class ClassNumbering:
    """Gives a class the same number in every piece of a sample."""

    name: str
    read_one: Callable[[RawData], Data]
    counts_each: bool
    """Whether each class is counted apart, so that the first piece must fix the capacity."""
    numbers: dict[Hashable, int] = field(default_factory=dict)
    capacity: int = 0

    def read(self, source: RawData) -> Data:
        data = self.read_one(source)
        encoding = data.arguments[0].encoding
        labels = encoding.vocabulary if isinstance(encoding, TextEncoding) else encoding.labels
        own = [self.numbers.setdefault(label, len(self.numbers)) for label in labels]
        self.capacity = self.capacity or min(max(2 * len(own), _LEAST_CAPACITY), _MOST_CAPACITY)
        if self.counts_each and len(self.numbers) > self.capacity:
            raise ValueError(
                f"{self.name} has room for {self.capacity} classes: twice the first piece's, from "
                f"{_LEAST_CAPACITY} to {_MOST_CAPACITY:,}. Start with a piece that has more of "
                "them."
            )
        table = np.array([*own, np.nan])
        codes = (np.nan_to_num(x.values, nan=len(own)).astype(np.intp) for x in data.arguments)
        return replace(
            data, arguments=tuple(Encoded(table[x], ClassEncoding(self.capacity)) for x in codes)
        )


def numbered(data: Sample) -> Sample:
    """Number traced labels, with space for each to be a class of its own."""
    if is_encoded(data[0]):
        return data
    pool = jnp.sort(jnp.concatenate(data))
    codes = (nan_unless_label(jnp.searchsorted(pool, x).astype(x.dtype), x) for x in data)
    return tuple(Encoded(each, ClassEncoding(len(pool))) for each in codes)


def class_count(column: Encoded) -> int:
    """Return how many classes a numbered column may hold."""
    if isinstance(column.encoding, TextEncoding):
        return len(column.encoding.vocabulary)
    assert isinstance(column.encoding, ClassEncoding)
    return column.encoding.count


def class_names(name: str, column: PyTree) -> tuple[str, ...]:
    """Return the labels of a numbered column's classes, which must be known."""
    encoding = column.encoding if is_encoded(column) else None
    if labels := getattr(encoding, "vocabulary", getattr(encoding, "labels", ())):
        return tuple(map(str, labels))
    raise TypeError(
        f"{name} must know its classes beforehand, so its labels cannot be traced, simulated or "
        "read in pieces. Score each class with the binary f1(labels == c, predictions == c)."
    )


def codes_of(column: PyTree) -> jax.Array:
    """Return a column's class numbers, or its values if it has not been numbered."""
    return column.values if is_encoded(column) else column


def nan_unless_label(values: jax.Array, labels: jax.Array) -> jax.Array:
    """Return ``values``, with NaN where a label is missing or is not a whole number."""
    return jnp.where(labels == jnp.round(labels), values, np.nan)


def require_columns(name: str, data: Sample) -> None:
    if any(getattr(codes_of(column), "ndim", None) != 1 for column in data):
        raise ValueError(f"{name} needs two 1-D arrays, the labels first. Pass one column each.")


def known_classes(name: str, *columns: Array) -> np.ndarray:
    """Return the distinct labels of the concrete columns, and refuse scores."""
    found = np.unique(np.concatenate([[], *(x for x in columns if not is_traced(x))]))
    found = found[~np.isnan(found)]
    if len(scores := found[(found != np.round(found)) | np.isinf(found)]):
        raise ValueError(
            f"{name} has scores, such as {scores[0]:g}, where class labels belong. Pass the true "
            "labels first. To make predictions from scores, write scores > 0.5 or "
            "scores.argmax(axis=1)."
        )
    return found


def _column(name: str, value: object, argument: str) -> PyTree:
    column = read_typed(value, argument)
    require_columns(name, (column,))
    require_rows(value, codes_of(column), argument)
    return column


def _numbered_exactly(name: str, columns: list[PyTree]) -> list[PyTree]:
    distinct = [np.unique(codes_of(column), return_inverse=True) for column in columns]
    labels = [_labels(name, x, found) for x, (found, _) in zip(columns, distinct, strict=True)]
    classes = tuple(sorted(set().union(*labels)))
    encoding = ClassEncoding(len(classes), classes)
    code = {label: at for at, label in enumerate(classes)}
    dtype = np.result_type(*map(codes_of, columns))
    # A NaN sorts last.
    return [
        Encoded(np.array([*map(code.get, own), np.nan], dtype)[rows], encoding)
        for own, (_, rows) in zip(labels, distinct, strict=True)
    ]


def _labels(name: str, column: PyTree, distinct: np.ndarray) -> list[int]:
    found = known_classes(name, distinct)
    if not (is_encoded(column) and isinstance(column.encoding, ObjectEncoding)):
        return list(map(int, found))
    items = column.encoding.items[as_indices(found, column.encoding.items.size)].tolist()
    if not all(isinstance(item, int | np.integer) for item in items):
        raise TypeError(f"{name} needs labels that are all integers, booleans or text.")
    return list(map(int, items))
