"""Quantiles of replicates, and the bias corrections of BC and BCa (Efron, 1987)."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from jaxresample._arrays import Array, divide, namespace
from jaxresample._engine.lanes import map_blocks
from jaxresample._results.normal import normal_quantile, normal_share

# A replicate this close to the estimate, in interquartile ranges, differs by rounding alone.
_TIE_SPREAD = 1e-7
_TIE_ULPS = 2
_FEW_VALUES = 2**15
_CACHE_LINE = 8  # In float64 values: fewer replicates at a time would write each line again.


@dataclass
class Distribution:
    """Each component's replicates, sorted along the last axis. Only NaN has no rank."""

    _ordered: Array
    count: Array

    @classmethod
    def of(cls, replicates: Array) -> "Distribution":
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

        def transpose(rows: slice) -> None:
            ordered[..., rows] = replicates[..., rows, :].mT

        def sort(components: slice) -> None:
            # Sorting rows in place is several times faster than sorting a strided copy.
            block = ordered[..., components, :]
            failed = np.isnan(block)
            if failed.any():
                block[failed] = np.inf
                count[..., components] -= failed.sum(axis=-1)
            block.sort()

        map_blocks(transpose, ordered.shape[-1], ordered.shape[-2], least=_CACHE_LINE)
        map_blocks(sort, ordered.shape[-2], ordered.shape[-1])
        return cls(ordered, count)

    def quantile(self, level: Array) -> Array:
        """Interpolate linearly, at one level or at one for each component."""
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
        """How far a replicate may lie from the estimate, and yet tie with it."""
        xp = namespace(self._ordered)
        spread = max(_TIE_SPREAD, 64 * epsilon) * self.interquartile_range
        spread = xp.where(xp.isfinite(spread), spread, 0)
        return spread + _TIE_ULPS * epsilon * xp.abs(estimate)

    @np.errstate(invalid="ignore")
    def shares_around(self, estimate: Array, epsilon: float) -> tuple[Array, Array]:
        """The shares of replicates below the estimate, and tied with it."""
        xp, slack = namespace(self._ordered), self.tie_slack(estimate, epsilon)[..., None]

        if self._is_one_finite_row and math.isfinite(slack[0, 0]):
            gaps = self._ordered[0] - estimate
            below, through = gaps.searchsorted(-slack[0]), gaps.searchsorted(slack[0], "right")
            return below / self.count, (through - below) / self.count

        @np.errstate(invalid="ignore")
        def counts(components: slice) -> Array:
            gaps = self._ordered[..., components, :] - estimate[..., components, None]
            within = slack[..., components, :]
            return xp.stack([(gaps < -within).sum(axis=-1), (xp.abs(gaps) <= within).sum(axis=-1)])

        if xp is np:
            below, tied = np.concatenate(map_blocks(counts, *self._ordered.shape[-2:]), axis=-1)
        else:
            below, tied = counts(slice(None))
        return divide(below, self.count), divide(tied, self.count)

    @functools.cached_property
    def _is_one_finite_row(self) -> bool:
        """Arithmetic on scalars is then ten times faster, which a small analysis feels."""
        row = self._ordered
        if type(row) is not np.ndarray or row.dtype != np.float64 or row.shape[:-1] != (1,):
            return False
        return row.size == self.count[0] > 0 and math.isfinite(row[0, 0] + row[0, -1])

    def _at(self, ranks: Array) -> Array:
        return namespace(self._ordered).take_along_axis(self._ordered, ranks, axis=-1)


def corrected_level(level: float, share_below: Array, acceleration: Array, count: Array) -> Array:
    """The quantile level at which BCa finds the bound with confidence ``level``."""
    xp = namespace(share_below)
    least = 0.5 / xp.maximum(count, 1)
    bias = normal_quantile(xp.minimum(xp.maximum(share_below, least), 1 - least))
    score = bias + normal_quantile(level)
    # Past the pole the formula would wrap round to the other tail.
    return normal_share(bias + score / xp.maximum(1 - acceleration * score, 1e-3))
