"""Intervals from quantiles of the replicates: percentile, basic, BC and BCa (Efron, 1987)."""

from jaxresample._base.arrays import Array, is_traced, namespace
from jaxresample._bootstrap.intervals.base import BootstrapDistribution, Method, Request
from jaxresample._engine.later import now
from jaxresample._results.distribution import normal_quantile, normal_share
from jaxresample._results.intervals import Bound, Level


def _percentile(boot: BootstrapDistribution, request: Request) -> Bound:
    return boot.ranked.quantile


def _basic(boot: BootstrapDistribution, request: Request) -> Bound:
    percentile = _percentile(boot, request)
    return lambda level: boot.estimate - (percentile(1 - level) - boot.estimate)


def _bc(boot: BootstrapDistribution, request: Request, acceleration: Array | float = 0) -> Bound:
    if boot.scale != 1:
        raise ValueError("BC has no valid form for subsamples. Use 'percentile' or 'basic'.")
    xp, ranked = namespace(boot.estimate, boot.kept), boot.ranked
    below, tied = ranked.shares_around(boot.estimate, boot.epsilon)
    least = 0.5 / xp.maximum(ranked.count, 1)
    bias = normal_quantile(xp.minimum(xp.maximum(below + tied / 2, least), 1 - least))

    def bound(level: Level) -> Array:
        score = bias + normal_quantile(level)
        # Past the pole the formula would wrap round to the other tail.
        moved = normal_share(bias + score / xp.maximum(1 - acceleration * score, 1e-3))
        if boot.can_place(level):
            beyond = (xp.abs(moved - 0.5) > 0.5 - 1 / (ranked.count + 1)) & (tied < 1)
            beyond &= xp.isfinite(boot.estimate)
            if not is_traced(beyond) and beyond.any():
                request.doubt(
                    f"Too few replicates: the {request.method!r} correction moved a bound out to "
                    "the last of them. Raise n_resamples, or use method='percentile'."
                )
        return ranked.quantile(moved)

    return bound


def _bca(boot: BootstrapDistribution, request: Request) -> Bound:
    if boot.acceleration is None:
        others = "'t'" if boot.degrees else "'percentile' or 'basic'"
        raise ValueError(f"BCa is not available: {boot.why_no_bca}. Use method={others}.")
    acceleration = now(boot.acceleration)
    xp = namespace(acceleration)
    flat, varies = xp.isnan(acceleration), boot.varies
    if not is_traced(flat, varies) and (flat & varies).any():
        request.doubt(
            "The jackknife is flat, as it often is for a median with ties, so BCa's "
            "acceleration is taken as zero. Use method='percentile', or schemes.Smoothed()."
        )
    return _bc(boot, request, xp.where(flat, 0, acceleration))


PERCENTILE = Method(_percentile, selects=True)
BASIC = Method(_basic, selects=True)
BC = Method(_bc, moves_levels=True, selects=True)
BCA = Method(_bca, moves_levels=True, selects=True)
