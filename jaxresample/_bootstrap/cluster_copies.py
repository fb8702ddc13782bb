"""Warns of a statistic that would merge the copies of a cluster, which all keep its label."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, is_traced
from jaxresample._base.errors import warn
from jaxresample._core.inspect import Problem
from jaxresample._core.positions import changes
from jaxresample._data.encodings import Encoded, as_indices, is_encoded
from jaxresample._data.frames import values_of
from jaxresample._data.labels import Labels
from jaxresample._data.own_frames import ROW, FrameEncoding


def warn_if_copies_merge(problem: Problem, sample: int, clusters: Labels) -> None:
    """Warn if the data hold the clusters' labels, and merging some of them changes the value."""
    if not problem.statistic.is_users or clusters.values is None:
        return
    samples = list(problem.data.samples)
    # Half the clusters take one label. To merge them evenly would leave a mean of means as it is.
    first_half = clusters.codes <= clusters.count // 2
    order = np.where(first_half, first_half.argmax(), np.arange(len(first_half)))

    def name_if_read(labels: np.ndarray) -> str | None:
        for name, merged in _with_labels_merged(problem.data.samples[sample], labels, order):
            samples[sample] = merged
            if problem.engine.traced or changes(problem, sum(samples, ())):
                return name
        return None

    # To group by a combination of columns, it must read them all.
    columns = [np.asarray(clusters)]
    if isinstance(columns[0][0], tuple):
        columns = [np.array(column, object) for column in zip(*columns[0], strict=False)]
    if all(names := list(map(name_if_read, columns))):
        warn(
            f"The statistic reads {' and '.join(map(str, names))}. A cluster that is drawn twice "
            "keeps one label, so grouping or counting by it merges the copies and gives a wrong "
            "error. Reduce the data to one row a cluster first, or use jackknife(..., clusters=)."
        )


def _with_labels_merged(
    sample: PyTree, labels: np.ndarray, order: np.ndarray
) -> Iterator[tuple[str, PyTree]]:
    """Yield the name of each column that equals the labels, and the sample with it in ``order``."""

    def is_column(node: Any) -> bool:
        return is_encoded(node) and (
            isinstance(node.encoding, FrameEncoding) or type(node.values) is not dict
        )

    columns, structure = jax.tree.flatten_with_path(sample, is_leaf=is_column)
    for at, (path, column) in enumerate(columns):
        for title, merged in _merged_matches(column, labels, order):
            nodes = [merged if each == at else node for each, (_, node) in enumerate(columns)]
            title = title or getattr(path[-1], "key", None)
            name = repr(title) if title else "the clusters' labels"
            yield name, jax.tree.unflatten(structure, nodes)


def _merged_matches(
    node: PyTree, labels: np.ndarray, order: np.ndarray
) -> Iterator[tuple[Any, PyTree]]:
    if is_traced(node):
        return
    if is_encoded(node) and isinstance(node.encoding, FrameEncoding):
        if ROW not in node.values:
            return
        frame = node.encoding.frame
        rows = as_indices(node.values[ROW], len(frame))
        for name in frame.columns:
            if _equals(values_of(frame.get_column(name))[rows], labels):
                moved = np.arange(len(frame))
                moved[rows] = rows[order]
                encoding = node.encoding.with_column(frame.get_column(name)[moved])
                values = node.values | {x: v[rows] for x, v in encoding.floats.items()}
                yield (
                    encoding.series_name if encoding.is_series else name,
                    Encoded(values, encoding),
                )
        return
    values = jax.device_get(node.values if is_encoded(node) else node)
    table = (node.encoding.decode(values) if is_encoded(node) else values).reshape(len(values), -1)
    for at in np.flatnonzero(table[0] == labels[:1].astype(object)):
        if _equals(table[:, at], labels):
            moved = values.reshape(table.shape).copy()
            moved[:, at] = moved[order, at]
            moved = moved.reshape(values.shape)
            yield None, replace(node, values=moved) if is_encoded(node) else moved


def _equals(column: np.ndarray, labels: np.ndarray) -> bool:
    try:
        return bool(np.array_equal(column, labels))
    except TypeError:  # pandas' NA is neither equal nor unequal.
        return False
