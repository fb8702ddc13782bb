"""Exact quantiles in the tails of a long run, from one sweep that leaves the middle unsorted."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxresample._arrays import Array, namespace
from jaxresample._engine.lanes import map_blocks
from jaxresample._results.distribution import Distribution

_FEWEST_REPLICATES, _FEWEST_VALUES = 2**13, 2**15
_LARGEST_PILOT = 2**12
_MARGIN = 5  # In standard errors of the pilot's cut-offs. Too little costs a full sort.
_LARGEST_SHARE_KEPT = 1 / 4  # Beyond it a full sort is faster.
_FEWEST_ROWS = 2**9  # Shorter blocks would be mostly padding.


def percentiles(replicates: Array) -> Callable[[float], Array]:
    """The quantile function of each component's successful replicates."""
    short = replicates.shape[-2] < _FEWEST_REPLICATES or replicates.size < _FEWEST_VALUES
    if short or namespace(replicates) is not np or replicates.ndim > 2:
        return Distribution.of(replicates).quantile
    whole = functools.cache(lambda: Distribution.of(replicates))
    ends = functools.cache(lambda tail: _Ends.sift(replicates, tail))

    def quantile(level: Array) -> Array:
        if np.ndim(level):
            return whole().quantile(level)
        # Rounding lets both ends of an interval share a sweep.
        tail = math.ceil(min(level, 1 - level) * 2**12) / 2**12
        return (ends(tail) or whole()).quantile(level)

    return quantile


class _Ends(Distribution):
    """The lowest and highest replicates of each component, with padding between them."""

    @classmethod
    def sift(cls, replicates: np.ndarray, tail: float) -> "_Ends | None":
        """Keep at least the share ``tail`` at each end; None if failures or ties prevent it."""
        count, width = replicates.shape
        cutoffs = _cutoffs(replicates[: min(count // 8, _LARGEST_PILOT)], tail)
        if cutoffs is None:
            return None
        blocks = map_blocks(
            lambda rows: _padded_ends(replicates[rows], *cutoffs), count, width, least=_FEWEST_ROWS
        )
        kept = np.concatenate(blocks, axis=-1)
        map_blocks(lambda components: kept[components].sort(), *kept.shape)

        # The pilot was only a guess, and this check is what makes the result exact.
        (low, high), depth = cutoffs, math.ceil(tail * count) + 2
        if kept.shape[-1] < depth or not np.isfinite(kept[:, [0, -1]]).all():
            return None
        enough = (kept[:, [depth - 1]] <= low) & (kept[:, [-depth]] >= high)
        return cls(kept, np.full(width, count)) if enough.all() else None

    def _at(self, ranks: Array) -> Array:
        count = self.count[..., None]
        return super()._at(np.where(2 * ranks < count, ranks, ranks - count))


def _cutoffs(pilot: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A column of low and one of high values, which should each cut off more than ``tail``."""
    expected = tail * len(pilot)
    rank = math.ceil(expected + _MARGIN * (math.sqrt(expected) + 1))
    if 2 * rank > _LARGEST_SHARE_KEPT * len(pilot) or not np.isfinite(pilot).all():
        return None
    ordered = np.array(pilot.T, order="C")
    ordered.sort()
    low, high = ordered[:, [rank]], ordered[:, [-1 - rank]]
    padding = _halfway(low, high)
    few_ties = _outside(ordered, low, high).mean() <= _LARGEST_SHARE_KEPT
    return (low, high) if few_ties and ((low < padding) & (padding < high)).all() else None


def _padded_ends(block: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A row for each component, of its values outside the cut-offs and then padding."""
    values = np.ascontiguousarray(block.T)
    places = np.flatnonzero(_outside(values, low, high))
    counts = np.diff(np.searchsorted(places, len(block) * np.arange(len(values) + 1)))
    rows = np.repeat(_halfway(low, high), counts.max(), axis=-1)
    rows[np.arange(counts.max()) < counts[:, None]] = values.take(places)
    return rows


def _outside(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """It is true of NaN, so that no failure goes unseen."""
    return ~((low < values) & (values < high))


def _halfway(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return low / 2 + high / 2
