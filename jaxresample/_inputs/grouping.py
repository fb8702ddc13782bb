"""Reads ``by``, and splits checked data into its groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import is_traced, take
from jaxresample._inputs.data import Data
from jaxresample._inputs.frames import columns_of, series_of, title_of
from jaxresample._inputs.group_names import in_order, label_hash, plain_label
from jaxresample._inputs.labels import Labels


@dataclass(frozen=True)
class Group:
    label: Any
    hash: int
    rows: tuple[np.ndarray, ...]
    """For each sample, the group's places among the caller's rows, omitted ones included."""
    sizes: tuple[int, ...]
    data: Data

    @property
    def shortage(self) -> str | None:
        """Why it has too few rows to resample, if it has."""
        for at, (size, rows) in enumerate(zip(self.sizes, self.rows, strict=True)):
            if size < 2:
                where = f" in data[{at}]" if len(self.sizes) > 1 else ""
                cause = " once missing values are omitted" if size < len(rows) else ""
                return f"It has {'1 row' if size else 'no rows'}{where}{cause}, and needs 2."
        return None


def split(by: Any, data: Data) -> tuple[tuple[str, ...], list[Group]]:
    """The names of the label columns, and the groups in sorted order."""
    names, labels, codes = _read(by, [len(kept) for kept in data.kept])
    samples = [
        _split_sample(*each, len(labels))
        for each in zip(data.samples, data.kept, codes, strict=True)
    ]
    groups = []
    for label, *pieces in zip(labels, *samples, strict=True):
        rows, sizes, kept, arguments = zip(*pieces, strict=True)
        own = replace(data, arguments=sum(arguments, ()), kept=kept)
        groups.append(Group(label, label_hash(label), rows, sizes, own))
    return names, groups


def _split_sample(sample: Any, kept: np.ndarray, codes: np.ndarray, count: int) -> list[tuple]:
    """Each group's rows, size, kept rows and arguments. The data are copied once, then sliced."""
    order = np.argsort(codes, kind="stable")
    kept_in_order = kept[order]
    leaves, structure = jax.tree.flatten(take(sample, (np.cumsum(kept) - 1)[order[kept_in_order]]))

    def spans(codes: np.ndarray) -> list[slice]:
        ends = np.cumsum(np.bincount(codes, minlength=count)).tolist()
        return list(map(slice, [0, *ends], ends))

    return [
        (
            order[given],
            left.stop - left.start,
            kept_in_order[given],
            jax.tree.unflatten(structure, [leaf[left] for leaf in leaves]),
        )
        for given, left in zip(spans(codes), spans(codes[kept]), strict=True)
    ]


def _read(by: Any, lengths: list[int]) -> tuple[tuple[str, ...], list[Any], list[np.ndarray]]:
    """Column names, sorted labels, and for each sample the number of each row's label."""
    total = sum(lengths)
    if len(lengths) > 1 and _is_nested(by) and len(by) == len(lengths) and len(by[0]) != total:
        pieces = [_read_piece(each, f"by[{at}]", lengths[at]) for at, each in enumerate(by)]
    else:
        pieces = [_read_piece(by, "by", total)]
    if len({len(names) for names, _, _ in pieces}) > 1:
        raise ValueError("by must have the same label columns for each sample.")
    labels = in_order({label for _, found, _ in pieces for label in found})
    ranks = {label: at for at, label in enumerate(labels)}
    kind = np.min_scalar_type(len(labels))  # NumPy sorts narrow integers in linear time.
    codes = [np.array([ranks[label] for label in found], kind)[at] for _, found, at in pieces]
    return pieces[0][0], labels, np.split(np.concatenate(codes), np.cumsum(lengths)[:-1])


def _read_piece(by: Any, name: str, rows: int) -> tuple[tuple[str, ...], list[Any], np.ndarray]:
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
    if not several:
        return names, read[0][0], read[0][1].codes
    joint = read[0][1]
    for _, labels in read[1:]:
        joint = Labels.read(joint.codes.astype(np.int64) * labels.count + labels.codes, name)
    parts = ([found[at] for at in each.codes[joint.first_rows]] for found, each in read)
    return names, list(zip(*parts, strict=True)), joint.codes


def _columns(by: Any, name: str, rows: int) -> list[tuple[Any, Any]]:
    """Each label column, with its title if it has one."""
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


def _is_nested(by: Any) -> bool:
    def is_column(item: Any) -> bool:
        sized = isinstance(item, list | tuple | range | Mapping) or series_of(item) is not None
        return sized or bool(getattr(item, "shape", ()))

    return isinstance(by, list | tuple) and len(by) > 0 and all(map(is_column, by))


def _read_column(column: Any, name: str, rows: int) -> tuple[list[Any], Labels]:
    if (series := series_of(column)) is not None:
        # NumPy would get times without their zone.
        column = series.to_list() if getattr(series.dtype, "time_zone", None) else series.to_numpy()
    if isinstance(column, list | tuple):
        column = np.fromiter(column, object, len(column))
    labels = Labels.read(column, name).for_rows(np.ones(rows, bool))
    return list(map(plain_label, np.asarray(column)[labels.first_rows])), labels
