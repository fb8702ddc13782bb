"""Warnings that a bootstrap's replicates give cause for."""

import jax
import numpy as np

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, as_table
from jaxresample._errors import warn
from jaxresample._results.distribution import Distribution
from jaxresample._results.moments import Moments, count_of

RARE_CLASS = "If a rare class goes missing, use jrs.schemes.Stratified."

_FEWEST_TO_JUDGE = 30
_ENOUGH_TO_JUDGE = 2000
# A maximum ties with 63% of its replicates; the median of a small sample, on both sides, with 30%.
_PILE = 0.3
_MOST_COPIES_OF_AN_EXTREME = 3
# In standard errors. Even a maximum lies within about one of its replicates' mean.
_FAR = 4


@np.errstate(all="ignore")
def examine(problem: Problem, replicates: Array, moments: Moments, count: int, whole: bool) -> None:
    """``replicates`` is None if they were not kept, and ``whole`` is false for subsamples."""
    if problem.engine.traced:
        return
    failed = count_of(moments.failed)
    problem.report_failures(failed, count, RARE_CLASS, replicates)
    if count < _FEWEST_TO_JUDGE:
        return
    _warn_if_far_from_estimate(problem, moments)
    if replicates is not None:
        _warn_if_blown_up(problem, replicates[:_ENOUGH_TO_JUDGE], moments)
        if whole and count >= 50:
            _warn_if_piled_up(problem, replicates[:_ENOUGH_TO_JUDGE], moments)


def _warn_if_far_from_estimate(problem: Problem, moments: Moments) -> None:
    excess = np.abs(moments.average) - _FAR * moments.spread(1)
    far = (excess > problem.epsilon**0.75 * np.abs(problem.estimate)) & (
        moments.count >= _FEWEST_TO_JUDGE
    )
    if not far.any():
        return
    # A statistic that is zero but for rounding has a bias of that size, and no spread.
    size = max(np.nanmax(np.abs(leaf)) for leaf in jax.tree.leaves(problem.data.arguments))
    if (far := far & (excess > 64 * problem.epsilon * min(size, 1e9))).any():
        at = int(far.argmax())
        estimate, name = problem.estimate[at], problem.layout.labels()[at]
        warn(
            f"The estimate{name and ' of ' + name}, {estimate:.4g}, lies far outside its "
            f"replicates, which average {estimate + moments.average[at]:.4g}, so no interval can "
            "be trusted. Pass every per-row array as data, with paired=True, and check that the "
            "scheme suits the data and that the statistic allows for repeated rows."
        )


def _warn_if_blown_up(problem: Problem, replicates: Array, moments: Moments) -> None:
    limit = problem.epsilon**-0.75
    suspects = moments.spread(1) > limit * np.abs(problem.estimate)
    if suspects.any():
        typical = Distribution.of(np.abs(replicates[:, suspects])).quantile(0.25)
        typical = np.maximum(typical, np.abs(problem.estimate[suspects]))
        noise = limit**-1 * max(
            np.nanmax(np.abs(x)) for x in jax.tree.leaves(problem.data.arguments)
        )
        if ((moments.spread(1)[suspects] > limit * typical) & (typical > noise)).any():
            warn(
                "Some replicates are vastly larger than the rest, as when a denominator is zero "
                "but for rounding, so se and bias mean nothing. Use the percentile interval, or "
                "have the statistic return NaN there."
            )


def _warn_if_piled_up(problem: Problem, replicates: Array, moments: Moments) -> None:
    reach = moments.spread(0) / 1000 + 4 * problem.epsilon * np.abs(problem.estimate)
    if (np.abs(replicates - problem.estimate) <= reach).mean(axis=0).max() < _PILE / 2:
        return  # Most runs end here, with nothing sorted.
    below, tied = Distribution.of(replicates).shares_around(problem.estimate, problem.epsilon)
    one_sided = np.minimum(below, 1 - below - tied) < 1e-9
    piled = (tied >= _PILE) & (tied < 1) & one_sided
    if not piled.any():
        return
    at = int(np.where(piled, tied, 0).argmax())
    found = f"Replicates pile up on the estimate: {tied[at]:.0%} equal it, all others to one side."
    if _is_due_to_ties(problem, problem.estimate[at]):
        warn(
            f"{found} Ties in the data leave the statistic few values to take, so its se and "
            "intervals are coarse. Use jrs.schemes.Smoothed(), or report a mean or a share."
        )
    else:
        warn(
            f"{found} The bootstrap fails for an extreme, such as a maximum. Use a parametric "
            "scheme, jrs.schemes.Parametric(sample), or Subsample(m, rate=1)."
        )


def _is_due_to_ties(problem: Problem, estimate: float) -> bool:
    tied = False
    for column in (each for sample in problem.data.samples for each in as_table(sample).T):
        copies = int((column == estimate).sum())
        at_an_end = estimate in (column.min(), column.max())
        if at_an_end and copies <= min(_MOST_COPIES_OF_AN_EXTREME, (len(column) - 1) // 2):
            return False
        tied |= copies > 1 or 2 * len(np.unique(column)) <= len(column)
    return tied
