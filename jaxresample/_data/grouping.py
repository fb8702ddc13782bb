"""Reads ``by``, splits checked data into its groups, and gives each label a lasting hash."""

import datetime
import decimal
import hashlib
import math
import numbers
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxresample._base.arrays import Sample, is_traced, take
from jaxresample._data.data import Data
from jaxresample._data.frames import columns_of, is_missing, series_of, title_of
from jaxresample._data.labels import Labels, column_named, names_of_groups
from jaxresample._data.pieces import length_of
from jaxresample._engine.memory import TooLarge, memory_shortage

BYTES_OF_A_GROUP = 2**11
"""About the least that a group's result takes, beside its replicates."""

_FEWEST_ROWS = 2
_NUMBERS = (numbers.Real, decimal.Decimal)
_TOO_FINE = "by has times finer than a microsecond. Round them, or pass them as integers."


class GroupLabels(NamedTuple):
    titles: tuple[str, ...]
    """The names of the label columns."""
    labels: list[Any]
    """The distinct labels, sorted."""
    codes: list[np.ndarray]
    """For each sample, each row's index in ``labels``."""


@dataclass(frozen=True)
class Group:
    """One group of ``by``, with its own checked data."""

    among: "Groups"
    number: int
    label: Any
    hash: int
    rows: tuple[np.ndarray, ...]
    """For each sample, the numbers of the group's rows among the user's, omitted ones included."""
    sizes: tuple[int, ...]
    data: Data


@dataclass(eq=False)
class By:
    """The ``by`` argument, whose labels are read once."""

    given: Any
    columns: tuple[str, ...]
    """The columns of the data that it names."""
    _found: GroupLabels | None = None

    @classmethod
    def of(cls, given: object, values: Sequence[object]) -> Self:
        return cls(given, names_of_groups(given, values))

    def read(self, samples: Sequence[Sequence[object]]) -> GroupLabels:
        """Return the labels, which are read on the first call."""
        if self._found is None:
            by = self.given
            if self.columns:
                found = [{x: column_named(x, sample) for x in self.columns} for sample in samples]
                by = found[0] if len(found) == 1 else found
            self._found = _read(by, [length_of(sample[0]) for sample in samples])
        return self._found

    def largest(
        self, samples: Sequence[Sequence[object]], most: int
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield each sample's rows in the largest groups."""
        _, labels, codes = self.read(samples)
        sizes = np.min([np.bincount(each, minlength=len(labels)) for each in codes], axis=0)
        for code in np.argsort(-sizes, kind="stable")[:most]:
            yield tuple(np.flatnonzero(each == code) for each in codes)


class Groups:
    """The groups in sorted order. Each is made when asked for, since there may be millions."""

    def __init__(self, by: By, given: Sequence[Sequence[object]], data: Data) -> None:
        self.titles, self.labels, codes = by.read(given)
        self._data = data
        self._samples = [
            _SortedSample(*each, len(self.labels))
            for each in zip(data.samples, data.kept, codes, strict=True)
        ]
        self.sizes = np.stack([np.diff(each.kept_ends) for each in self._samples], axis=1)
        """Each group's rows in each sample, without those omitted."""

    def __getitem__(self, number: int) -> Group:
        rows, sizes, kept, arguments = zip(*(x.cut(number) for x in self._samples), strict=True)
        label = self.labels[number]
        own = replace(self._data, arguments=sum(arguments, ()), kept=kept)
        return Group(self, number, label, label_hash(label), rows, sizes, own)

    def shortage(self, number: int) -> str:
        """Say why a group has too few rows to resample."""
        at = int((self.sizes[number] < _FEWEST_ROWS).argmax())
        size, ends = self.sizes[number, at], self._samples[at].ends
        where = f" in data[{at}]" if len(self._samples) > 1 else ""
        omitted = size < ends[number + 1] - ends[number]
        cause = " once missing values are omitted" if omitted else ""
        return f"It has {'1 row' if size else 'no rows'}{where}{cause}, and needs {_FEWEST_ROWS}."

    @property
    def too_short(self) -> np.ndarray:
        return self.sizes.min(axis=1) < _FEWEST_ROWS


class _SortedSample:
    """One sample's rows, group after group. The data are copied once, and then sliced."""

    def __init__(self, sample: Sample, kept: np.ndarray, codes: np.ndarray, count: int) -> None:
        self._order = np.argsort(codes, kind="stable")
        self._kept = kept[self._order]
        rows = (np.cumsum(kept) - 1)[self._order[self._kept]]
        self._leaves, self._structure = jax.tree.flatten(take(sample, rows))
        self.ends, self.kept_ends = (
            np.append(0, np.cumsum(np.bincount(x, minlength=count))) for x in (codes, codes[kept])
        )

    def cut(self, number: int) -> tuple[np.ndarray, int, np.ndarray, Sample]:
        """Return a group's rows, size, mask and arguments."""
        given, left = (slice(*x[number : number + 2].tolist()) for x in (self.ends, self.kept_ends))
        arguments = jax.tree.unflatten(self._structure, [leaf[left] for leaf in self._leaves])
        return self._order[given], left.stop - left.start, self._kept[given], arguments


def _read(by: Any, lengths: list[int]) -> GroupLabels:
    """Read one array of labels for all the samples end to end, or one for each sample."""
    total = sum(lengths)
    if len(lengths) > 1 and _is_nested(by) and len(by) == len(lengths) and len(by[0]) != total:
        pieces = [_read_piece(each, f"by[{at}]", lengths[at]) for at, each in enumerate(by)]
    else:
        pieces = [_read_piece(by, "by", total)]
    if len({len(names) for names, _, _ in pieces}) > 1:
        raise ValueError("by must have the same label columns for each sample.")
    labels = _sorted(dict.fromkeys(label for _, found, _ in pieces for label in found))
    ranks = {label: at for at, label in enumerate(labels)}
    dtype = np.min_scalar_type(len(labels))  # NumPy sorts narrow integers in linear time.
    codes = [np.array([ranks[label] for label in found], dtype)[at] for _, found, at in pieces]
    return GroupLabels(
        pieces[0][0], labels, np.split(np.concatenate(codes), np.cumsum(lengths)[:-1])
    )


def _read_piece(by: Any, name: str, rows: int) -> tuple[tuple[str, ...], list[Any], np.ndarray]:
    """Return the titles, the distinct labels and each row's code. Several columns give tuples."""
    columns = _columns(by, name, rows)
    if not columns:
        raise ValueError(f"{name} has no columns. Pass one label for each row.")
    several = len(columns) > 1
    names = tuple(
        (f"group_{at}" if several else "group") if title in (None, "") else str(title)
        for at, (title, _) in enumerate(columns)
    )
    read = [
        _read_column(column, f"{name} (column {title!r})" if several else name, rows)
        for title, (_, column) in zip(names, columns, strict=True)
    ]
    joint = read[0][1]
    for _, labels in read[1:]:
        joint = Labels.read(joint.codes.astype(np.int64) * labels.count + labels.codes, name)
    count = int((joint.sizes >= _FEWEST_ROWS).sum())
    if lack := memory_shortage(count * BYTES_OF_A_GROUP // 8, copies=1):
        raise TooLarge(
            f"Keeping a result for each of {count:,} groups {lack}. Pass coarser labels as by, or "
            "analyse some of the groups at a time."
        )
    parts = [_plain_labels(values[joint.first_rows]) for values, _ in read]
    return names, list(zip(*parts, strict=True)) if several else parts[0], joint.codes


def _columns(by: Any, name: str, rows: int) -> list[tuple[Any, Any]]:
    """Return each label column, with its title if it has one."""
    if (columns := columns_of(by)) is not None:
        return list(columns.items())
    if isinstance(by, np.ndarray | jax.Array) and by.ndim == 2 and not is_traced(by):
        return [(None, column) for column in np.asanyarray(by).T]
    if not _is_nested(by):
        return [(title_of(by), by)]
    # As from zip(a, b): a tuple for each row.
    if len(by) == rows and (isinstance(by[0], tuple) or len(by[0]) != rows):
        if len(set(map(len, by))) > 1:
            raise ValueError(f"{name} has labels of unequal length. Give each row every part.")
        by = list(zip(*by, strict=True))
    return [(title_of(column), column) for column in by]


def _is_nested(by: object) -> bool:
    def is_column(item: object) -> bool:
        sized = isinstance(item, list | tuple | range | Mapping) or series_of(item) is not None
        return sized or bool(getattr(item, "shape", ()))

    return isinstance(by, list | tuple) and len(by) > 0 and all(map(is_column, by))


def _read_column(column: Any, name: str, rows: int) -> tuple[np.ndarray, Labels]:
    if (series := series_of(column)) is not None:
        # NumPy would get times without their zone.
        column = series.to_list() if getattr(series.dtype, "time_zone", None) else series.to_numpy()
    if isinstance(column, list | tuple):
        column = np.fromiter(column, object, len(column))
    labels = Labels.read(column, name).for_rows(np.ones(rows, bool))
    return np.asarray(column), labels


def _plain_labels(values: np.ndarray) -> list[Any]:
    return values.tolist() if values.dtype.kind in "biufU" else list(map(plain_label, values))


def plain_label(label: Any) -> Any:
    """Return a label as a plain Python value, the same whichever library held it."""
    if isinstance(label, tuple):
        if any(map(is_missing, label)):
            raise ValueError(f"by has a missing value in {label!r}. Give every row a whole label.")
        return tuple(map(plain_label, label))
    if hasattr(label, "to_pydatetime") or hasattr(label, "to_pytimedelta"):
        if getattr(label, "nanosecond", 0) or getattr(label, "nanoseconds", 0):
            raise ValueError(_TOO_FINE)
        return label.to_pydatetime() if hasattr(label, "to_pydatetime") else label.to_pytimedelta()
    if isinstance(label, np.datetime64 | np.timedelta64) and isinstance(label.item(), int):
        coarse = label.astype(f"{label.dtype.kind}8[us]")
        if coarse != label:
            raise ValueError(_TOO_FINE)
        return coarse.item()
    return label.item() if isinstance(label, np.generic) else label


def _sorted(labels: Collection[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=_rank_among_types)


def label_hash(label: object) -> int:
    """Return 64 bits that depend on the label's value alone. Released draws rest on them."""
    digest = hashlib.blake2b(_spelled(label).encode("utf-8", "surrogatepass"), digest_size=8)
    return int.from_bytes(digest.digest(), "big")


def _rank_among_types(label: Any) -> tuple[int, Any]:
    if isinstance(label, tuple):
        return 3, tuple(map(_rank_among_types, label))
    if isinstance(label, _NUMBERS):
        return 0, label
    return (1, label) if isinstance(label, str) else (2, _spelled(label))


def _spelled(label: Any) -> str:
    """Return text that is the same for equal labels, and different for others."""
    if isinstance(label, str):
        return "text:" + label
    if isinstance(label, int | float | decimal.Decimal) or hasattr(label, "as_integer_ratio"):
        infinite = label in (math.inf, -math.inf)
        top, bottom = (1 if label > 0 else -1, 0) if infinite else label.as_integer_ratio()
        return f"number:{top}/{bottom}"
    if isinstance(label, tuple):
        return "tuple:" + "".join(f"{len(part)}:{part}" for part in map(_spelled, label))
    if isinstance(label, datetime.datetime):
        return "time:" + (label.astimezone(datetime.UTC) if label.tzinfo else label).isoformat()
    if isinstance(label, datetime.date):  # pandas holds a date as its midnight.
        return f"time:{label.isoformat()}T00:00:00"
    if isinstance(label, bytes):
        return "bytes:" + label.hex()
    if isinstance(label, frozenset) or " at 0x" in str(label):
        raise TypeError(
            f"by holds a {type(label).__name__}, which has no value that lasts between runs. Use "
            "text, numbers, booleans or dates as labels."
        )
    return f"{type(label).__name__}:{label}"
