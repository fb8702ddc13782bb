"""Statistics of sorted values. Given weights, they sort the sample once and never a resample."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, Tree, along_rows, divide, is_traced, take
from jaxresample._draws import bits
from jaxresample._inputs.arguments import real_number
from jaxresample._plans.base import Part
from jaxresample._plans.padded import Ranked
from jaxresample._statistics.base import Route, Statistic, Weigher


class OfSorted(Statistic):
    """A statistic of each column's sorted values."""

    arity = 1
    paired = True
    flattens = False
    """Whether to pool the columns, as NumPy's functions do without ``axis``."""

    def of_sorted(self, ordered: Array) -> Array:
        raise NotImplementedError

    def of_weighted(self, ordered: Array, weights: Array) -> Array:
        raise NotImplementedError

    def evaluate(self, data: Sample) -> Tree:
        def one(values: Array) -> Array:
            ordered = jnp.sort(values.reshape(-1) if self.flattens else values, axis=0)
            return _spread_nan(self.of_sorted(ordered), ordered)

        return jax.tree.map(one, data[0])

    def weigher(self, data: Sample) -> Weigher:
        def prepare(values: Array) -> Callable[[Array], Array]:
            per_row = math.prod(values.shape[1:]) if self.flattens else 1
            values = values.reshape(-1) if self.flattens else values
            order = jnp.argsort(values, axis=0)
            ordered, rows = jnp.take_along_axis(values, order, axis=0), order // per_row
            return lambda counts: _spread_nan(
                self.of_weighted(ordered, take(counts, rows)), ordered
            )

        prepared = jax.tree.map(prepare, data[0])
        return lambda weights: jax.tree.map(lambda weigh: weigh(weights[0]), prepared)


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(OfSorted):
    name: str
    levels: np.ndarray
    flattens: bool = False

    smooth = False

    @property
    def identity(self) -> Hashable:
        return self.name, self.flattens

    def of_sorted(self, ordered: Array) -> Array:
        return self._interpolate(take(ordered, self._ranks(len(ordered))), len(ordered))

    def of_weighted(self, ordered: Array, weights: Array) -> Array:
        # Interpolating at position h averages the repeated rows over (h, h + 1).
        def at_level(level: Array) -> Array:
            position = level * jnp.maximum(weights.sum(axis=0) - 1, 0)
            return _mean_between(ordered, weights, position, position + 1)

        values = jax.vmap(at_level)(jnp.asarray(self.levels.reshape(-1), ordered.dtype))
        return values.reshape(self.levels.shape + ordered.shape[1:])

    def route(self, parts: Sequence[Part]) -> Route:
        (part,) = parts
        shortcut = None
        # Columns must share their rows, which separate order statistics would not.
        if self.has_linear_jackknife(part.sample):
            if isinstance(part.plan, Ranked):
                return self._padded_route(part, part.plan)
            shortcut = part.plan.order_statistics(part.sample[0], self._ranks)
        if shortcut is None:
            return super().route(parts)
        size, pick = shortcut
        return lambda number: self._interpolate(pick(part.token(number)), size)

    def _padded_route(self, part: Part, plan: Ranked) -> Route:
        (values,), levels = part.sample, tuple(self.levels.reshape(-1).tolist())
        ranks, fraction = _traced_neighbours(plan.size, levels, values.dtype)
        pick = plan.at_ranks(values, ranks)

        def route(number: Array) -> Array:
            low, high = pick(part.token(number)).reshape(2, -1)
            return _between(low, high, fraction).reshape(self.levels.shape)

        return route

    def has_linear_jackknife(self, data: Sample) -> bool:
        return getattr(data[0], "ndim", None) == 1

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        if self.levels.ndim == 0:
            return () if self.flattens else columns[0]
        return tuple(f"{q:g} {name}".strip() for q in self.levels for name in columns[0] or ("",))

    def _neighbours(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        position = np.asarray(self.levels * (size - 1))
        below, above = np.floor(position), np.ceil(position)
        return below.astype(np.int32), above.astype(np.int32), np.asarray(position - below)

    def _ranks(self, size: int) -> np.ndarray:
        return np.union1d(*self._neighbours(size)[:2])

    def _interpolate(self, at_ranks: Array, size: int) -> Array:
        *neighbours, fraction = self._neighbours(size)
        low, high = (at_ranks[np.searchsorted(self._ranks(size), ranks)] for ranks in neighbours)
        return _between(low, high, along_rows(fraction.astype(low.dtype), low))


def _between(low: Array, high: Array, fraction: Array) -> Array:
    return jnp.where(low == high, low, low + fraction * (high - low))


@functools.partial(jax.jit, static_argnames=("levels", "dtype"))
@bits.wide
def _traced_neighbours(size: Array, levels: tuple[float, ...], dtype: Any) -> tuple[Array, Array]:
    """The ranks below each level and then those above, and how far between them it lies."""
    position = np.array(levels) * (size - 1).astype(np.float64)
    ranks = jnp.concatenate([jnp.floor(position), jnp.ceil(position)]).astype(np.int32)
    return ranks, (position % 1).astype(dtype)


@dataclass(frozen=True, eq=False, repr=False)
class TrimmedMean(OfSorted):
    name: str
    cut: float

    smooth = True

    def of_sorted(self, ordered: Array) -> Array:
        dropped = int(self.cut * len(ordered))
        middle = ordered[len(ordered) // 2]
        return middle + (ordered[dropped : len(ordered) - dropped] - middle[None]).mean(axis=0)

    def of_weighted(self, ordered: Array, weights: Array) -> Array:
        total = weights.sum(axis=0)
        dropped = jnp.floor(self.cut * jnp.round(total))
        return _mean_between(ordered, weights, dropped, total - dropped)

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return columns[0]


class AreaUnderCurve(Statistic):
    """``auc(labels, scores)``: the chance that a positive outscores a negative, ties counting half.

    The larger of the two labels is the positive one.
    """

    name = "auc"
    arity = 2
    paired = True
    smooth = True

    def check(self, data: Sample) -> None:
        if any(getattr(argument, "ndim", None) != 1 for argument in data):
            raise ValueError("auc(labels, scores) needs two 1-D arrays. Pass one column each.")
        if not is_traced(data[0]) and len(np.unique(data[0][~np.isnan(data[0])])) > 2:
            raise ValueError(
                "auc(labels, scores) needs at most two distinct labels, such as 0 and 1. "
                "Pass the labels first."
            )

    def weigher(self, data: Sample) -> Weigher:
        labels, scores = data
        order = jnp.argsort(scores)
        ordered, positive = scores[order], (labels == labels.max())[order]
        below, not_above = (jnp.searchsorted(ordered, ordered, side) for side in ("left", "right"))
        binary = (labels == labels.max()) | (labels == labels.min())
        usable = binary.all() & ~jnp.isnan(scores).any()

        def weigh(weights: Sequence[Array]) -> Array:
            counts = take(weights[0], order)
            positives = jnp.where(positive, counts, 0)
            negatives = jnp.cumulative_sum(counts - positives, include_initial=True)
            beaten = (take(negatives, below) + take(negatives, not_above)) / 2
            area = divide((positives * beaten).sum(), positives.sum() * negatives[-1])
            return jnp.where(usable, area, jnp.nan)

        return weigh


def _mean_between(ordered: Array, weights: Array, start: Array, stop: Array) -> Array:
    """The mean of the sorted values whose cumulative weight lies between two points."""
    ends, start, stop = jnp.cumsum(weights, axis=0), start[None], stop[None]
    share = jnp.clip(ends, start, stop) - jnp.clip(ends - weights, start, stop)
    # Averaging offsets from a value in the window returns a constant exactly.
    pivot = jax.lax.stop_gradient(jnp.where(share > 0, ordered, -jnp.inf).max(axis=0))
    pivot = jnp.where(jnp.isfinite(pivot), pivot, 0)
    offsets = jnp.where((share == 0) & jnp.isinf(ordered), 0, ordered - pivot[None])
    return pivot + divide((share * offsets).sum(axis=0), share.sum(axis=0))


def _spread_nan(value: Array, ordered: Array) -> Array:
    missing = jnp.broadcast_to(jnp.isnan(ordered[-1]), value.shape)
    return jnp.where(missing, jnp.nan, value)


def quantile(q: Any) -> Statistic:
    """The quantile at level ``q``, or at each of several, interpolated linearly as in NumPy."""
    levels = np.vectorize(lambda level: real_number("q", level), otypes=[float])(q)
    if levels.ndim > 1 or levels.size == 0 or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"q must be a level, or a list of levels, from 0 to 1, not {q!r}.")
    return Quantile(f"quantile({levels.tolist()})", levels)


def trimmed_mean(cut: float) -> Statistic:
    """The mean without the lowest and the highest ``floor(cut * n)`` values, as in SciPy."""
    if not 0 <= real_number("cut", cut) < 0.5:
        raise ValueError(f"cut is the share dropped from each end: use 0 <= cut < 0.5, not {cut}.")
    return TrimmedMean(f"trimmed_mean({cut:g})", float(cut))


median = Quantile("median", np.array(0.5))
auc = AreaUnderCurve()
