"""Quantiles and trimmed means. Given weights, they sort the sample once and never a resample."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, Sample, along_rows, divide, take
from jaxresample._data.options import real_number
from jaxresample._plans import bits
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.base import Route, Statistic, Weigher
from jaxresample._statistics.built_in import COLUMNS, Public, publish

_Neighbours: TypeAlias = tuple[Array, Callable[[jax.Array], jax.Array]]
"""The ranks on either side of some levels, and what maps the values there to the quantiles."""


class OfSorted(Public):
    """A statistic of each column's sorted values."""

    arity = 1
    by_column = True
    paired = True
    flattens = False
    """Whether to pool the columns, as NumPy's functions do without ``axis``."""

    def of_sorted(self, ordered: jax.Array) -> jax.Array:
        """Return the value for sorted columns."""
        raise NotImplementedError

    def of_weighted(self, ordered: jax.Array, weights: jax.Array) -> jax.Array:
        """Return the value for sorted columns, whose cells have these weights."""
        raise NotImplementedError

    def evaluate(self, data: Sample) -> PyTree:
        def one(values: jax.Array) -> jax.Array:
            ordered = jnp.sort(values.reshape(-1) if self.flattens else values, axis=0)
            return _spread_nan(self.of_sorted(ordered), ordered)

        return jax.tree.map(one, data[0])

    def weigher(self, data: Sample) -> Weigher:
        def prepare(values: jax.Array) -> Callable[[jax.Array], jax.Array]:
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
    """Linearly interpolated quantiles. Some plans draw their order statistics directly."""

    name: str
    levels: np.ndarray
    flattens: bool = False

    smooth = False

    @property
    def identity(self) -> Hashable:
        return self.name, self.flattens

    def of_sorted(self, ordered: jax.Array) -> jax.Array:
        ranks, interpolate = self._neighbours(len(ordered), ordered.dtype)
        return interpolate(take(ordered, ranks))

    def of_weighted(self, ordered: jax.Array, weights: jax.Array) -> jax.Array:
        # Interpolating at position h averages the repeated rows over (h, h + 1).
        def at_level(level: jax.Array) -> jax.Array:
            position = level * jnp.maximum(weights.sum(axis=0) - 1, 0)
            return _mean_between(ordered, weights, position, position + 1)

        values = jax.vmap(at_level)(jnp.asarray(self.levels.reshape(-1), ordered.dtype))
        return values.reshape(self.levels.shape + ordered.shape[1:])

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        (part,) = parts
        # Columns must share their rows, which separate order statistics would not.
        if not self.has_linear_jackknife(part.sample):
            return super().route(parts)
        (values,) = part.sample
        neighbours = self._padded_neighbours if part.plan.is_padded else self._neighbours
        shortcut = part.plan.order_statistics(values, lambda n: neighbours(n, values.dtype)[0])
        if shortcut is None:
            return super().route(parts)
        size, pick = shortcut
        _, interpolate = neighbours(size, values.dtype)
        return lambda number: interpolate(pick(part.to_key(number)))

    def has_linear_jackknife(self, data: Sample) -> bool:
        return getattr(data[0], "ndim", None) == 1

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        if self.levels.ndim == 0:
            return () if self.flattens else columns[0]
        return tuple(f"{q:g} {name}".strip() for q in self.levels for name in columns[0] or ("",))

    def _neighbours(self, size: int, dtype: DTypeLike) -> _Neighbours:
        position = np.asarray(self.levels * (size - 1))
        below, above = np.floor(position), np.ceil(position)
        ranks = np.union1d(below, above).astype(np.int32 if size < 2**31 else np.int64)

        def interpolate(at_ranks: jax.Array) -> jax.Array:
            low, high = (at_ranks[np.searchsorted(ranks, each)] for each in (below, above))
            return _between(low, high, along_rows(np.asarray(position - below, dtype), low))

        return ranks, interpolate

    def _padded_neighbours(self, size: Array | int, dtype: DTypeLike) -> _Neighbours:
        ranks, fraction = _traced_ranks(size, tuple(self.levels.reshape(-1).tolist()), dtype)

        def interpolate(at_ranks: jax.Array) -> jax.Array:
            low, high = at_ranks.reshape(2, -1)
            return _between(low, high, fraction).reshape(self.levels.shape)

        return ranks, interpolate


def _between(low: jax.Array, high: jax.Array, fraction: Array) -> jax.Array:
    return jnp.where(low == high, low, low + fraction * (high - low))


@functools.partial(jax.jit, static_argnames=("levels", "dtype"))
@bits.wide
def _traced_ranks(
    size: jax.Array, levels: tuple[float, ...], dtype: DTypeLike
) -> tuple[jax.Array, jax.Array]:
    """Return the ranks below the levels and then those above, and how far between each lies."""
    position = np.array(levels) * (size - 1).astype(np.float64)
    ranks = jnp.concatenate([jnp.floor(position), jnp.ceil(position)]).astype(np.int32)
    return ranks, (position % 1).astype(dtype)


@dataclass(frozen=True, eq=False, repr=False)
class TrimmedMean(OfSorted):
    """The mean without a share ``cut`` of the rows at each end."""

    name: str
    cut: float

    smooth = True

    @property
    def identity(self) -> Hashable:
        return "trimmed_mean", self.cut

    def of_sorted(self, ordered: jax.Array) -> jax.Array:
        dropped = int(self.cut * len(ordered))
        middle = ordered[len(ordered) // 2]
        return middle + (ordered[dropped : len(ordered) - dropped] - middle[None]).mean(axis=0)

    def of_weighted(self, ordered: jax.Array, weights: jax.Array) -> jax.Array:
        total = weights.sum(axis=0)
        dropped = _floor_of_share(self.cut, jnp.round(total))
        return _mean_between(ordered, weights, dropped, total - dropped)

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return columns[0]


@functools.partial(jax.jit, static_argnames="share")
@bits.wide
def _floor_of_share(share: float, total: jax.Array) -> jax.Array:
    """Return ``int(share * total)`` as Python rounds it: 28 for 0.29 * 100, not float32's 29."""
    return jnp.floor(share * jax.lax.stop_gradient(total).astype(np.float64)).astype(total.dtype)


def _mean_between(
    ordered: jax.Array, weights: jax.Array, start: jax.Array, stop: jax.Array
) -> jax.Array:
    """Return the mean of the sorted values whose cumulative weight lies between two points."""
    ends, start, stop = jnp.cumsum(weights, axis=0), start[None], stop[None]
    share = jnp.clip(ends, start, stop) - jnp.clip(ends - weights, start, stop)
    # Averaging offsets from a value in the window returns a constant exactly.
    pivot = jax.lax.stop_gradient(jnp.where(share > 0, ordered, -jnp.inf).max(axis=0))
    pivot = jnp.where(jnp.isfinite(pivot), pivot, 0)
    offsets = jnp.where((share == 0) & jnp.isinf(ordered), 0, ordered - pivot[None])
    return pivot + divide((share * offsets).sum(axis=0), share.sum(axis=0))


def _spread_nan(value: jax.Array, ordered: jax.Array) -> jax.Array:
    """Return NaN for a column that holds one, which has sorted last."""
    missing = jnp.broadcast_to(jnp.isnan(ordered[-1]), value.shape)
    return jnp.where(missing, jnp.nan, value)


def quantile(q: float | Sequence[float] | np.ndarray) -> Statistic:
    """Make the statistic that gives quantiles, interpolated linearly as in NumPy.

    Parameters
    ----------
    q : float or sequence of float
        The levels, from 0 to 1.

    Returns
    -------
    statistic
        It takes one sample, and gives a value for each level and column.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> jrs.stats.quantile([0.25, 0.5])([1, 2, 3, 6]).tolist()
    [1.75, 2.5]
    """
    levels = np.vectorize(lambda level: real_number("q", level), otypes=[float])(q)
    if levels.ndim > 1 or levels.size == 0 or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"q must be a level, or a list of levels, from 0 to 1, not {q!r}.")
    statistic = Quantile(f"quantile({levels.tolist()})", levels)
    return publish(statistic, "Return the quantiles.", COLUMNS, "One for each level and column.")


def trimmed_mean(cut: float) -> Statistic:
    """Make the statistic that gives a trimmed mean, as in SciPy.

    Parameters
    ----------
    cut : float
        The lowest and the highest ``floor(cut * n)`` values are dropped. It is below 0.5.

    Returns
    -------
    statistic
        It takes one sample, and gives a value for each column.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> float(jrs.stats.trimmed_mean(0.25)([1, 2, 3, 60]))
    2.5
    """
    if not 0 <= real_number("cut", cut) < 0.5:
        raise ValueError(f"cut is the share dropped from each end: use 0 <= cut < 0.5, not {cut}.")
    statistic = TrimmedMean(f"trimmed_mean({cut:g})", float(cut))
    return publish(statistic, "Return the trimmed mean.", COLUMNS, "One for each column.")


median = publish(
    Quantile("median", np.array(0.5)),
    "Return the median.",
    COLUMNS,
    "One for each column.",
    example=("[1, 2, 3, 6]", 2.5),
)
