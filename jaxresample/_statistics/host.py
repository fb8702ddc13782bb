"""Statistics that run as plain Python, on resamples drawn by the device."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, is_host_leaf, is_traced, take
from jaxresample._data.data import Data, RawData
from jaxresample._data.frames import frame_of, labelled, series_of
from jaxresample._data.records import as_record
from jaxresample._data.static import showing_static
from jaxresample._engine.finishing import Deliver, one_by_one
from jaxresample._engine.workers import in_processes
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.axis import ByAxis
from jaxresample._statistics.base import (
    Route,
    Statistic,
    Weigher,
    arguments_of,
    resampled,
)
from jaxresample._statistics.user import Plain

Flatten: TypeAlias = Callable[[PyTree], np.ndarray]

_Drawn: TypeAlias = tuple[Sample, Sequence[np.ndarray] | None, Any, Any]
"""Data, any weights and their clusters, and any key: of one resample, or stacked for a chunk."""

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
    workers: int = 1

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

    def finish(
        self, sample: Sample, flat: Flatten, chunks: Iterator[_Drawn], deliver: Deliver
    ) -> None:
        """Deliver a flat replicate for each draw from ``sample``."""
        single = functools.partial(_on_drawn, self.inner, flat)
        work = functools.partial(_on_chunk, single, self.by_axis(sample))
        if self.workers != 1:
            in_processes(work, chunks, deliver, self.workers, self.name)
        else:
            for chunk in chunks:
                work(chunk, deliver)

    def by_axis(self, sample: Sample) -> ByAxis | None:
        """Return the way to compute many resamples in one call, if there is one."""
        if not isinstance(self.inner, Plain) or self.takes_key:
            return None
        return ByAxis.find(self.name, self.inner.function, self.inner.args, sample, _as_arrays)

    def identity_on(self, data: Sample, totals: tuple[int, ...] | None = None) -> Hashable:
        """Its program only draws, and does so alike for all plain functions that take no key."""
        return "draws" if isinstance(self.inner, Plain) and not self.takes_key else None

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        return "host", _REASON

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        return replace(self, inner=self.inner.bind(in_numpy(args), paired))

    def with_key(self, key: Array) -> Statistic:
        return replace(self, inner=self.inner.with_key(key))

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


def _on_chunk(
    single: Callable[[_Drawn], np.ndarray], by_axis: ByAxis | None, chunk: _Drawn, deliver: Deliver
) -> None:
    data, weights, _, _ = chunk
    values = by_axis.values(data) if by_axis and weights is None else None
    if values is None:
        one_by_one(single, chunk, deliver)
    else:
        deliver(values)


def _on_drawn(statistic: Statistic, flat: Flatten, drawn: _Drawn) -> np.ndarray:
    data, weights, clusters, key = drawn
    statistic = statistic if key is None else statistic.with_key(key)
    if weights is None:
        return flat(_as_arrays(statistic.evaluate(data)))
    return flat(_as_arrays(_on_weights(statistic, data, weights, clusters)))


def _on_weights(
    statistic: Statistic,
    data: Sample,
    weights: Sequence[np.ndarray],
    clusters: Sequence[np.ndarray | None],
) -> PyTree:
    if statistic.has_weights:
        return statistic.weigher(data)(_private_copy(weights))
    rows = list(map(_repeated_rows, weights, clusters))
    return statistic.evaluate(take(data, *rows) if len(rows) == 1 else tuple(map(take, data, rows)))


def _repeated_rows(counts: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Repeat each row by its count, with every copy of a cluster whole and in order."""
    if (counts % 1).any():
        raise ValueError("Weights(whole=True) drew fractions. Drop whole=True, or round them.")
    counts = counts.astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    if clusters is None:
        return rows
    copies = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows[np.lexsort((copies, clusters[rows]))]


def in_numpy(args: tuple[object, ...]) -> tuple[object, ...]:
    """Return a call's extra arguments with NumPy's arrays in place of JAX's."""
    return jax.tree.map(lambda arg: np.array(arg)[()] if _is_numeric(arg) else arg, args)


def _is_numeric(value: Any) -> bool:
    concrete = isinstance(value, jax.Array) and not is_traced(value)
    return concrete and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _as_arrays(value: PyTree) -> PyTree:
    """Return a value's leaves as arrays. SciPy's results cannot be rebuilt, so become dicts."""
    if is_host_leaf(value):
        return np.asarray(value)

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
