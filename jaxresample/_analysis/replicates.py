"""Warnings that a bootstrap's replicates give cause for."""

import numpy as np

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, as_table
from jaxresample._errors import warn
from jaxresample._results.checks import ENOUGH_TO_JUDGE, warn_if_wild
from jaxresample._results.distribution import Distribution
from jaxresample._results.moments import Moments, count_of

RARE_CLASS = "If a rare class goes missing, use jrs.schemes.Stratified."

_FEWEST_FOR_A_PILE = 50
# A maximum ties with 63% of its replicates; the median of a small sample, on both sides, with 30%.
_PILE = 0.3
_MOST_COPIES_OF_AN_EXTREME = 3


@np.errstate(all="ignore")
def examine(problem: Problem, replicates: Array, moments: Moments, count: int, whole: bool) -> None:
    """``replicates`` is None if they were not kept, and ``whole`` is false for subsamples."""
    if problem.engine.traced:
        return
    failed = count_of(moments.failed)
    problem.report_failures(failed, count, RARE_CLASS, replicates)
    data = problem.data.arguments
    warn_if_wild(problem.layout, problem.estimate, replicates, moments, problem.epsilon, data)
    if replicates is not None and whole and count >= _FEWEST_FOR_A_PILE:
        _warn_if_piled_up(problem, replicates[:ENOUGH_TO_JUDGE], moments)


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
