"""Warnings about replicates that failed or look wrong, for every family.

``inputs`` are what the statistic was computed from. Their size says what is mere rounding.
"""

from collections.abc import Callable, Iterable

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, is_traced
from jaxresample._base.errors import advise, warn
from jaxresample._results.distribution import Distribution
from jaxresample._results.layout import Layout
from jaxresample._results.moments import Moments

ENOUGH_TO_JUDGE = 2000

_FEWEST_TO_JUDGE = 30
# In standard errors. Even a maximum lies within about one of its replicates' mean.
_FAR = 4
_FAILED, _UNDEFINED = "replicates failed", "is NaN or infinite on the sample itself"


def apart_from_failures(doubts: Iterable[str]) -> tuple[str, ...]:
    """Return the doubts that `map` keeps. It counts failures afresh."""
    return tuple(doubt for doubt in doubts if _FAILED not in doubt and _UNDEFINED not in doubt)


def warn_of_failures(layout: Layout, estimate: Array, failed: int | Array, total: int) -> None:
    if is_traced(estimate, failed):
        return
    if not np.isfinite(estimate).all():
        warn(
            f"The value of {layout.title} {_UNDEFINED}, so it has no summaries. Look for a "
            "division by zero, or a value outside the function's domain."
        )
    elif failed:
        warn(
            f"{failed:,} of {total:,} {_FAILED} ({failed / total:.2%}): {layout.title} was not "
            "finite on them. They are left out of the summaries, and counted in n_failed."
        )


def warn_if_out_of_range(covariance: Array, se: Callable[[], Array]) -> None:
    """Warn if a variance overflowed or underflowed, though its se did not."""
    if is_traced(covariance):
        return
    variances, limits = np.diagonal(covariance, 0, -2, -1), np.finfo(covariance.dtype)
    lost = ~((limits.tiny <= variances) & (variances <= limits.max))
    if lost.any() and (np.asarray(se())[lost] > 0).any():
        advise(
            "The covariance is too large or too small for a float, though se is right. Rescale "
            "the data, or the result with map()."
        )


@np.errstate(all="ignore")
def warn_if_wild(
    layout: Layout,
    estimate: Array,
    replicates: Array | None,
    moments: Moments,
    epsilon: float,
    inputs: PyTree,
) -> None:
    """Warn if the replicates lie far from the estimate, or a few of them dwarf the rest."""
    _warn_if_far_from_estimate(layout, estimate, moments, epsilon, inputs)
    if replicates is not None and len(replicates) >= _FEWEST_TO_JUDGE:
        _warn_if_blown_up(estimate, replicates[:ENOUGH_TO_JUDGE], moments, epsilon, inputs)


def _warn_if_far_from_estimate(
    layout: Layout, estimate: Array, moments: Moments, epsilon: float, inputs: PyTree
) -> None:
    excess = np.abs(moments.average) - _FAR * moments.spread(1)
    far = (excess > epsilon**0.75 * np.abs(estimate)) & (moments.count >= _FEWEST_TO_JUDGE)
    if not far.any():
        return
    # A statistic that is zero but for rounding has a bias of that size, and no spread.
    if (far := far & (excess > 64 * epsilon * min(_largest(inputs), 1e9))).any():
        at = int(far.argmax())
        value, name = estimate[at], layout.labels()[at]
        warn(
            f"The estimate{name and ' of ' + name}, {value:.4g}, lies far outside its "
            f"replicates, which average {value + moments.average[at]:.4g}, so no interval can "
            "be trusted. Pass every per-row array as data, with paired=True, and check that the "
            "scheme suits the data and that the statistic allows for repeated rows."
        )


def _warn_if_blown_up(
    estimate: Array, replicates: Array, moments: Moments, epsilon: float, inputs: PyTree
) -> None:
    limit = epsilon**-0.75
    suspects = moments.spread(1) > limit * np.abs(estimate)
    if suspects.any():
        typical = Distribution.of(np.abs(replicates[:, suspects])).quantile(0.25)
        typical = np.maximum(typical, np.abs(estimate[suspects]))
        noise = _largest(inputs) / limit
        if ((moments.spread(1)[suspects] > limit * typical) & (typical > noise)).any():
            warn(
                "Some replicates are vastly larger than the rest, as when a denominator is zero "
                "but for rounding, so se and bias mean nothing. Use the percentile interval, or "
                "have the statistic return NaN there."
            )


def _largest(inputs: PyTree) -> float:
    return max(np.nanmax(np.abs(leaf)) for leaf in jax.tree.leaves(inputs))
