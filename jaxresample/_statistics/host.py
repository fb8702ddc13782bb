"""Statistics that run as plain Python, on resamples drawn by the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, is_traced, take
from jaxresample._data.data import Data, RawData
from jaxresample._data.frames import frame_of, labelled, series_of
from jaxresample._data.records import as_record
from jaxresample._data.static import showing_static
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.base import (
    Route,
    Statistic,
    Weigher,
    arguments_of,
    resampled,
)

# What a host statistic shares with the one it wraps.
_INHERITED = (
    "name",
    "arity",
    "paired",
    "usually_paired",
    "smooth",
    "form",
    "takes_counts",
    "grid",
    "is_users",
    "takes_key",
    "key",
)


_REASON = "it runs in plain Python"


@dataclass(frozen=True, eq=False, repr=False)
class OnHost(Statistic):
    inner: Statistic

    def __post_init__(self) -> None:
        for attribute in _INHERITED:
            object.__setattr__(self, attribute, getattr(self.inner, attribute))

    def evaluate(self, data: Sample) -> PyTree:
        return _as_arrays(self.inner.evaluate(_private_copy(data)))

    def weigher(self, data: Sample) -> Weigher:
        return lambda weights: self.inner.weigher(_private_copy(data))(_private_copy(weights))

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        """Return what `finish` needs: data, weights if rows alone will not do, and any key."""
        weighs = self.inner.takes_weights_from(parts)
        if not weighs and all(part.plan.gives_data for part in parts):
            return lambda number: (resampled(parts, number), None, None, self.key)
        if not weighs and not all(p.plan.gives_weights and p.plan.whole_weights for p in parts):
            raise self.lacks_weights(f"{_REASON}, and these weights are fractions")
        data, clusters = arguments_of(parts), [part.plan.cluster_codes for part in parts]
        return lambda number: (data, [part.weights(number) for part in parts], clusters, self.key)

    def finish(self, drawn: tuple[Sample, Sequence[np.ndarray] | None, Any, Any]) -> PyTree:
        data, weights, clusters, key = drawn
        return _as_arrays(_on_drawn(self.inner.with_key(key), data, weights, clusters))

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        return "host", _REASON

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        on_host = jax.tree.map(lambda arg: np.array(arg)[()] if _is_numeric(arg) else arg, args)
        return OnHost(self.inner.bind(on_host, paired))

    def with_key(self, key: Array) -> Statistic:
        return OnHost(self.inner.with_key(key))

    def read(self, source: RawData) -> Data:
        return self.inner.read(source)

    def check(self, data: Sample) -> None:
        self.inner.check(data)

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return self.inner.component_names(columns)

    def __call__(self, *data: Any, weights: Any = None) -> PyTree:
        arrays = tuple(
            np.asarray(each) if isinstance(each, list | tuple) else each
            for each in map(as_record, data)
        )
        if weights is None:
            return showing_static(self.inner.evaluate(arrays))
        several = isinstance(weights, tuple)
        weigh = self.inner.bind((), not several).weigher(arrays)
        return showing_static(weigh(weights if several else [weights]))


def _on_drawn(
    statistic: Statistic,
    data: Sample,
    weights: Sequence[np.ndarray] | None,
    clusters: Sequence[np.ndarray | None],
) -> PyTree:
    if weights is None:
        return statistic.evaluate(data)
    if statistic.has_weights:
        return statistic.weigher(data)(_private_copy(weights))
    rows = list(map(_repeated_rows, weights, clusters))
    return statistic.evaluate(take(data, *rows) if len(rows) == 1 else tuple(map(take, data, rows)))


def _repeated_rows(counts: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Repeat each row by its count, with every copy of a cluster whole and in order."""
    counts = counts.astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    if clusters is None:
        return rows
    copies = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows[np.lexsort((copies, clusters[rows]))]


def _is_numeric(value: Any) -> bool:
    concrete = isinstance(value, jax.Array) and not is_traced(value)
    return concrete and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _as_arrays(value: PyTree) -> PyTree:
    """SciPy's results pass for named tuples but cannot be rebuilt as such, so they become dicts."""

    def is_scipy_result(node: Any) -> bool:
        return isinstance(node, tuple) and hasattr(node, "_extra_fields")

    def convert(node: Any) -> PyTree:
        if is_scipy_result(node):
            return _as_arrays(dict(zip(node._fields, node, strict=True)))
        if is_traced(node):  # The reference is called inside a trace, so that it compiles nothing.
            return node
        return np.asanyarray(labelled(node)) if _is_table(node) else np.asarray(node)

    return jax.tree.map(convert, value, is_leaf=is_scipy_result)


def _is_table(value: Any) -> bool:
    return series_of(value) is not None or frame_of(value) is not None


def _private_copy(tree: PyTree) -> PyTree:
    """NumPy code may sort or scale its input in place."""
    return jax.tree.map(np.array, tree)
