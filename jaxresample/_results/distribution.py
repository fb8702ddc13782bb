"""Quantiles of replicates, and of the normal and t distributions."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeVar

import jax
import numpy as np

from jaxresample._base.arrays import Array, divide, namespace
from jaxresample._engine.threads import map_blocks, map_tiles

# A replicate this close to the estimate, in interquartile ranges, differs by rounding alone.
_TIE_SPREAD = 1e-7
_TIE_ULPS = 2
_FEW_VALUES = 2**15

_Values = TypeVar("_Values", bound=Array | float)

_FEW_FOR_PYTHON = 64  # SciPy is slow to import, so this many values come from Python.


@dataclass
class Distribution:
    """Each component's replicates, sorted along the last axis. Only NaN has no rank."""

    _ordered: Array
    count: Array

    @classmethod
    def of(cls, replicates: Array) -> "Distribution":
        """Sort replicates that lie along the second axis from the end."""
        xp = namespace(replicates)
        if xp is not np:
            ranked = ~xp.isnan(replicates)
            return cls(xp.sort(xp.where(ranked, replicates, np.inf).mT), ranked.sum(axis=-2))
        if replicates.size <= _FEW_VALUES:
            ordered = np.array(replicates.mT, order="C")
            ordered.sort()
            if not np.isnan(ordered[..., -1:]).any():
                return cls(ordered, np.full(ordered.shape[:-1], ordered.shape[-1]))
        ordered = np.empty(replicates.mT.shape, replicates.dtype)
        count = np.full(ordered.shape[:-1], ordered.shape[-1])

        def transpose(rows: slice, components: slice) -> None:
            ordered[..., components, rows] = replicates[..., rows, components].mT

        def sort(components: slice) -> None:
            # Sorting rows in place is several times faster than sorting a strided copy.
            block = ordered[..., components, :]
            failed = np.isnan(block)
            if failed.any():
                block[failed] = np.inf
                count[..., components] -= failed.sum(axis=-1)
            block.sort()

        map_tiles(transpose, *replicates.shape[-2:])
        map_blocks(sort, ordered.shape[-2], ordered.shape[-1])
        return cls(ordered, count)

    def quantile(self, level: Array | float) -> Array:
        """Return the linearly interpolated quantile at one level, or at one for each component."""
        xp = namespace(self._ordered)
        if self._is_one_finite_row and math.isfinite(level := np.ravel(level)[0]):
            row, position = self._ordered[0], level * (self._ordered.size - 1)
            below = min(max(math.floor(position), 0), len(row) - 1)
            low, high = row[below], row[min(below + 1, len(row) - 1)]
            return np.array([low + (position - below) * (high - low)])
        last = xp.maximum(self.count - 1, 0)
        position = (level * last).astype(self._ordered.dtype)
        below = xp.clip(xp.floor(xp.nan_to_num(position)).astype(last.dtype), 0, last)
        values = self._at(xp.stack([below, xp.minimum(below + 1, last)], axis=-1))
        low, high = (xp.where(self.count > 0, values[..., side], 0) for side in (0, 1))
        finite = xp.isfinite(low) & xp.isfinite(high)
        between = low + (position - below) * (xp.where(finite, high, 0) - xp.where(finite, low, 0))
        reaches_infinity = xp.isfinite(low) & ~finite & (position > below)
        return xp.where(self.count > 0, xp.where(reaches_infinity, high, between), np.nan)

    @functools.cached_property
    def interquartile_range(self) -> Array:
        return self.quantile(0.75) - self.quantile(0.25)

    @np.errstate(invalid="ignore")
    def tie_slack(self, estimate: Array, epsilon: float) -> Array:
        """Return how far a replicate may lie from the estimate, and yet tie with it."""
        xp = namespace(self._ordered)
        spread = max(_TIE_SPREAD, 64 * epsilon) * self.interquartile_range
        spread = xp.where(xp.isfinite(spread), spread, 0)
        return spread + _TIE_ULPS * epsilon * xp.abs(estimate)

    def shares_around(self, estimate: Array, epsilon: float) -> tuple[Array, Array]:
        """Return the shares of replicates below the estimate, and tied with it."""
        below, tied = self.counts_around(estimate, self.tie_slack(estimate, epsilon))
        return divide(below, self.count), divide(tied, self.count)

    def counts_around(self, centre: Array, slack: Array) -> tuple[Array, Array]:
        """Count the replicates more than ``slack`` below ``centre``, and those within it."""
        xp, slack = namespace(self._ordered), slack[..., None]

        if self._is_one_finite_row and math.isfinite(slack[0, 0]):
            gaps = self._ordered[0] - centre
            below, through = gaps.searchsorted(-slack[0]), gaps.searchsorted(slack[0], "right")
            return below, through - below

        @np.errstate(invalid="ignore")
        def counts(components: slice) -> Array:
            gaps = self._ordered[..., components, :] - centre[..., components, None]
            within = slack[..., components, :]
            return xp.stack([(gaps < -within).sum(axis=-1), (xp.abs(gaps) <= within).sum(axis=-1)])

        if xp is np:
            below, tied = np.concatenate(map_blocks(counts, *self._ordered.shape[-2:]), axis=-1)
        else:
            below, tied = counts(slice(None))
        return below, tied

    def searching(self) -> contextlib.AbstractContextManager[None]:
        """Within this block, ranks need not be exact. A search must read its two ends after it."""
        return contextlib.nullcontext()

    @functools.cached_property
    def _is_one_finite_row(self) -> bool:
        """Whether scalar arithmetic will do, which is ten times faster in a small analysis."""
        row = self._ordered
        if type(row) is not np.ndarray or row.dtype != np.float64 or row.shape[:-1] != (1,):
            return False
        return 0 < row.size == int(self.count[0]) and math.isfinite(row[0, 0] + row[0, -1])

    def _at(self, ranks: Array) -> Array:
        return namespace(self._ordered).take_along_axis(self._ordered, ranks, axis=-1)


def normal_quantile(level: _Values) -> _Values:
    def of_one(p: float) -> float:
        return NormalDist().inv_cdf(p) if 0 < p < 1 else (p - 0.5) * math.inf

    return _apply("ndtri", of_one, level)


def normal_share(score: _Values) -> _Values:
    """Return the standard normal distribution function."""
    return _apply("ndtr", lambda z: math.erfc(-z / math.sqrt(2)) / 2, score)


def student_quantile(degrees: Array | float, level: Array | float) -> Array:
    import scipy.special

    return scipy.special.stdtrit(degrees, level)


def student_score(degrees: int, level: Array | float) -> Array | float:
    """Return `student_quantile` at a level that may be traced. JAX has none, so it is tabulated."""
    if isinstance(level, float):
        return float(student_quantile(degrees, level))
    if not isinstance(level, jax.Array):
        return student_quantile(degrees, level)
    scores = np.linspace(-8.5, 0, 4097)
    table = np.arcsinh(student_quantile(degrees, normal_share(scores)))  # It is nearly straight.
    scores, table = (np.r_[x, -x[-2::-1]].astype(level.dtype) for x in (scores, table))
    return jax.numpy.sinh(jax.numpy.interp(normal_quantile(level), scores, table))


def _apply(name: str, of_one: Callable[[float], float], values: Array | float) -> Any:
    if isinstance(values, float):
        return of_one(values)
    if isinstance(values, jax.Array):
        return getattr(jax.scipy.special, name)(values)
    if values.size <= _FEW_FOR_PYTHON:
        return np.array(list(map(of_one, values.ravel().tolist()))).reshape(values.shape)
    import scipy.special

    return getattr(scipy.special, name)(values)
