"""The bootstrap's interval methods, each a function from a confidence to a bound.

A method in `METHODS` serves both ``ci`` and ``pvalue``. Its bound must rise with the confidence,
which is one float for an interval, and an array with one for each component in a search.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxresample._arrays import Array, divide, is_traced, namespace
from jaxresample._results.distribution import Distribution, corrected_level
from jaxresample._results.intervals import LEAST_IN_TAIL, Bound, Tails, can_place
from jaxresample._results.moments import deviations
from jaxresample._results.normal import normal_quantile
from jaxresample._results.percentiles import percentiles

if TYPE_CHECKING:
    from jaxresample._results.bootstrap import BootstrapResult

N_INNER = 250
_MOST_INNER_FAILURES = 0.01
# An acceleration that the mean of 30 lognormal rows mostly exceeds, and of normal ones hardly ever.
_SKEWED, _SMALL = 0.04, 100


@dataclass
class Request:
    """A call for an interval, and the doubts that it has met."""

    result: "BootstrapResult"
    method: str
    se: Any = None
    n_inner: int = N_INNER
    doubts: list[str] = field(default_factory=list)

    def bound(self) -> Bound:
        estimate, method = self.result._estimate, METHODS[self.method]
        if not method.ranks:
            return method.bound(self)
        self.replicates()
        xp, ranked = namespace(estimate), method.bound(self)

        def bound(level: Any) -> Array:
            if isinstance(level, float):
                self.doubt_if_too_few(min(level, 1 - level))
            return xp.where(xp.isfinite(estimate), ranked(level), np.nan)

        return bound

    def least_tail(self) -> float:
        """The smallest tail that the method can tell from none."""
        if METHODS[self.method].ranks:
            return 1 / (self.result.n_resamples + 1)
        return float(np.finfo(self.result._estimate.dtype).eps)

    def replicates(self) -> Array:
        return self.result._kept(f"The {self.method!r} interval")

    def doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)

    def can_place(self, tail: float) -> bool:
        return can_place(self.result.n_resamples, tail)

    def doubt_if_too_few(self, tail: float) -> None:
        if not self.can_place(tail):
            self.doubt(
                f"Too few replicates: {self.result.n_resamples} cannot place a tail of {tail:.3g}. "
                f"Raise n_resamples to at least {round(LEAST_IN_TAIL / tail):,}, or extend()."
            )


def band(request: Request, tails: Tails) -> tuple[Array, Array]:
    """t ± q se, where q is a quantile of the largest standardised deviation of a replicate."""
    result = request.result
    estimate, se, xp = result._estimate, result._se, namespace(result._estimate)
    gaps = deviations(result._rescaled(request.replicates()), estimate)
    varies = _varies(result)[..., None, :]
    usable = varies & ~xp.isnan(gaps)
    finite = usable & xp.isfinite(gaps)
    # An infinite deviation keeps its rank, and stays out of the division for the gradient's sake.
    scores = divide(xp.where(finite, gaps, 0), xp.where(varies, se[..., None, :], 1))
    scores = xp.where(finite, scores, gaps)
    scores = -scores if tails.low is None else scores if tails.high is None else abs(scores)
    largest = xp.where(usable, scores, -np.inf).max(axis=-1, keepdims=True)
    largest = xp.where(usable.any(axis=-1, keepdims=True), largest, np.nan)
    request.doubt_if_too_few(1 - tails.level)
    multiple = xp.where(varies[..., 0, :], percentiles(largest)(tails.level), 0)
    reach = multiple * se
    low, high = estimate - reach, estimate + reach
    endless = xp.full_like(low, np.inf)
    return -endless if tails.low is None else low, endless if tails.high is None else high


def better_method(acceleration: Array, units: float) -> list[str]:
    """A line of advice, if the sample is small and skewed enough for BCa to fall well short."""
    if acceleration is None or not units:
        return []
    limit = _SKEWED if units <= _SMALL else 2 * _SKEWED
    # One component in many may look skewed by chance.
    if (abs(acceleration) > limit).mean() < 1 / 4:
        return []
    return [
        "In a sample this small and skewed, ci(method='calibrated') or 'studentized' covers better."
    ]


def _normal(request: Request) -> Bound:
    return _about(request.result._estimate, request.result._se)


def _normal_bc(request: Request) -> Bound:
    return _about(request.result._estimate - request.result._bias, request.result._se)


def _about(centre: Array, se: Array) -> Bound:
    return lambda level: centre + normal_quantile(level) * se


def _percentile(request: Request) -> Bound:
    return percentiles(request.result._rescaled(request.replicates()))


def _basic(request: Request) -> Bound:
    estimate, percentile = request.result._estimate, _percentile(request)
    return lambda level: estimate - (percentile(1 - level) - estimate)


def _studentized(request: Request) -> Bound:
    result = request.result
    error, ratios = result._live_source("This interval").studentized(request.se, result.n_resamples)
    pivot, xp = percentiles(ratios), namespace(error)
    return lambda level: result._estimate - error * xp.where(error == 0, 0, pivot(1 - level))


def _bc(request: Request, acceleration: Array = 0) -> Bound:
    result = request.result
    if result._scale != 1:
        raise ValueError("BC has no valid form for subsamples. Use 'percentile' or 'basic'.")
    spread = Distribution.of(request.replicates())
    below, tied = spread.shares_around(result._estimate, result._epsilon)

    def corrected(level: Any) -> Array:
        moved = corrected_level(level, below + tied / 2, acceleration, spread.count)
        if isinstance(level, float) and request.can_place(min(level, 1 - level)):
            beyond = (abs(moved - 0.5) > 0.5 - 1 / (spread.count + 1)) & (tied < 1)
            beyond &= namespace(beyond).isfinite(result._estimate)
            if not is_traced(beyond) and beyond.any():
                request.doubt(
                    f"Too few replicates: the {request.method!r} correction moved a bound out to "
                    "the last of them. Raise n_resamples, or use method='percentile'."
                )
        return spread.quantile(moved)

    return corrected


def _bca(request: Request) -> Bound:
    result = request.result
    if result._acceleration is None:
        raise ValueError(
            f"BCa is not available: {result._why_no_bca}. Use method='percentile' or 'basic'."
        )
    xp = namespace(result._acceleration)
    flat, varies = xp.isnan(result._acceleration), _varies(result)
    if not is_traced(flat, varies) and (flat & varies).any():
        request.doubt(
            "The jackknife is flat, as it often is for a median with ties, so BCa's "
            "acceleration is taken as zero. Use method='percentile', or schemes.Smoothed()."
        )
    return _bc(request, xp.where(flat, 0, result._acceleration))


@np.errstate(invalid="ignore")
def _calibrated(request: Request) -> Bound:
    """The percentile bound, at the level that has the wanted confidence among the resamples."""
    result, n_inner = request.result, request.n_inner
    source, spread = result._live_source("This interval"), Distribution.of(request.replicates())
    xp, middle = namespace(result._estimate), spread.interquartile_range
    slack = spread.tie_slack(result._estimate, result._epsilon)
    # In coarse data, rounding would tie so many replicates that every share came near a half.
    slack = xp.where(middle > 0, xp.minimum(slack, middle / 1000), slack)
    shares, failed = source.inner_shares(result.n_resamples, n_inner, slack)
    levels, varies = Distribution.of(shares), _varies(result)
    concrete = not is_traced(shares, varies)
    if concrete and (share := (failed.mean(axis=0) * varies).max()) > _MOST_INNER_FAILURES:
        request.doubt(
            f"The statistic is NaN on {share:.1%} of the inner resamples, which are left out of "
            "the calibration. If a rare class goes missing, use schemes.Stratified."
        )

    def bound(level: Any) -> Array:
        moved = levels.quantile(level)
        if concrete and isinstance(level, float) and request.can_place(min(level, 1 - level)):
            tail, end = np.minimum(moved, 1 - moved)[varies], "lower" if level < 0.5 else "upper"
            if (tail < 0.5 / n_inner).any():
                request.doubt(
                    f"Calibration ran out of inner replicates at the {end} end, so that bound is "
                    f"the last replicate and may fall short. Raise n_inner from {n_inner:,}. If "
                    "that does not help, the sample is too small: use method='studentized'."
                )
            elif (tail < 1 / (result.n_resamples + 1)).any():
                request.doubt(
                    f"Too few replicates: calibration moved the {end} bound out to the last of "
                    "them. Raise n_resamples, or extend()."
                )
        found = spread.quantile(moved)
        if isinstance(level, float):
            return found
        # A search for a p-value must not go where the inner replicates ran out.
        return xp.where(moved <= 0, -np.inf, xp.where(moved >= 1, np.inf, found))

    return bound


def _varies(result: "BootstrapResult") -> Array:
    """Whether each component's replicates differ by more than rounding."""
    return result._moments.spread(0) > 16 * result._epsilon * abs(result._estimate)


class Method(NamedTuple):
    bound: Callable[[Request], Bound]
    ranks: bool = True
    """Whether it ranks the replicates, and so needs them, and enough of them."""


METHODS = {
    "normal": Method(_normal, ranks=False),
    "normal_bc": Method(_normal_bc, ranks=False),
    "percentile": Method(_percentile),
    "basic": Method(_basic),
    "bc": Method(_bc),
    "bca": Method(_bca),
    "studentized": Method(_studentized),
    "calibrated": Method(_calibrated),
}
