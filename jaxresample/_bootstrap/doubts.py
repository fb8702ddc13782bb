"""A bootstrap's warnings: of a design that misfits the statistic, and of its replicates."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxresample._base.arrays import Array, as_table, namespace
from jaxresample._base.errors import collected_doubts, warn, withheld_warnings
from jaxresample._bootstrap.cluster_copies import warn_if_copies_merge
from jaxresample._bootstrap.design import Design
from jaxresample._core.choose import choose
from jaxresample._core.doubts import (
    count_distinct,
    warn_if_blind_to_extremes,
    warn_if_statistic_failed,
)
from jaxresample._core.inspect import Problem, inspect
from jaxresample._core.positions import warn_if_rows_are_captured
from jaxresample._core.run import run
from jaxresample._data.data import Data
from jaxresample._engine.threads import map_blocks
from jaxresample._results.base import count_of
from jaxresample._results.checks import ENOUGH_TO_JUDGE, warn_if_wild
from jaxresample._results.distribution import Distribution
from jaxresample._results.doubts import Flag, OneOf, check, check_if, possibly, warn_if
from jaxresample._results.moments import Moments
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.classes import NeedsClasses

RARE_CLASS = "If a rare class goes missing, use jrs.schemes.Stratified."

_BAD_DRAW = "Check also that the scheme's row numbers, or its block length, are in range."
_FEWEST_FOR_A_PILE = 50
# A maximum ties with 63% of its replicates; the median of a small sample, on both sides, with 30%.
_PILE = 0.3
_MOST_COPIES_OF_AN_EXTREME = 3
_CAUSES_OF_A_PILE = (
    "The bootstrap fails for an extreme, such as a maximum. Use a parametric scheme, "
    "jrs.schemes.Parametric(sample), or Subsample(m, rate=1).",
    "Ties in the data leave the statistic few values to take, so its se and intervals are coarse. "
    "Use jrs.schemes.Smoothed(), or report a mean or a share.",
)
_LEAST_SHARE = 0.001
# A class that a resample draws k times on average goes missing from a share exp(-k) of them.
_SAFE_DRAWS = 8
_MOST_RESAMPLES = 10_000


def warn_if_design_misfits(problem: Problem, design: Design, count: int) -> None:
    """Warn of a statistic that this design's resamples cannot serve."""
    for at, (scheme, traits) in enumerate(zip(design.schemes, design.traits, strict=True)):
        if problem.statistic.has_weights:  # It says for itself what a row drawn twice means.
            continue
        if traits.moves_rows:
            in_order = traits.block_length is not None
            warn_if_rows_are_captured(problem, at, traits.strata, traits.clusters, in_order)
        for clusters in scheme._copied_clusters():
            warn_if_copies_merge(problem, at, clusters)
    if method := next((x.blind_to_extremes for x in design.traits if x.blind_to_extremes), None):
        warn_if_blind_to_extremes(problem, method)
    _warn_if_classes_go_missing(problem, design, count)


@check
def warn_of_replicates(
    problem: Problem,
    replicates: Array | None,
    moments: Moments,
    count: int,
    design: Design | None = None,
) -> None:
    """Warn of failed, wild or piled replicates. They are None if they were not kept."""
    failed = count_of(moments.failed)
    unchecked = design and any(each._draws_unchecked for each in design.schemes)
    remedy = _BAD_DRAW if unchecked else RARE_CLASS
    warn_if_statistic_failed(problem, failed, count, remedy, replicates)
    data = problem.data.arguments
    warn_if_wild(problem.layout, problem.estimate, replicates, moments, problem.epsilon, data)
    subsample = design and design.is_subsample
    if replicates is not None and not subsample and count >= _FEWEST_FOR_A_PILE:
        _warn_if_piled_up(problem, replicates[:ENOUGH_TO_JUDGE], moments)


def _warn_if_piled_up(problem: Problem, replicates: Array, moments: Moments) -> None:
    xp = namespace(replicates)
    reach = moments.spread(0) / 1000 + 4 * problem.epsilon * xp.abs(problem.estimate)

    def share_near(columns: slice) -> Array:
        gaps = abs(replicates[:, columns] - problem.estimate[None, columns])
        return (gaps <= reach[None, columns]).mean(axis=0).max()

    strips = map_blocks(share_near, *replicates.shape[::-1]) if xp is np else []
    near = max(strips) if strips else share_near(slice(None))

    def count_ties() -> None:
        below, tied = Distribution.of(replicates).shares_around(problem.estimate, problem.epsilon)
        one_sided = xp.minimum(below, 1 - below - tied) < 0.5 / len(replicates)
        piled = (tied >= _PILE) & (tied < 1) & one_sided
        at = xp.where(piled, tied, 0).argmax()
        if possibly(piled):
            warn_if(
                piled.any(),
                "Replicates pile up on the estimate: {tied:.0%} equal it, all others to one side. "
                "{cause}",
                tied=tied[at],
                cause=OneOf(_CAUSES_OF_A_PILE, _is_due_to_ties(problem, problem.estimate[at])),
            )

    check_if(near >= _PILE / 2, count_ties)  # Most runs end here, with nothing sorted.


def _is_due_to_ties(problem: Problem, estimate: Array) -> Flag:
    tied: Any = False
    extreme: Any = False
    for table in map(as_table, problem.data.samples):
        copies = (estimate == table).sum(axis=0)
        at_an_end = (estimate == table.min(axis=0)) | (estimate == table.max(axis=0))
        rare = copies <= min(_MOST_COPIES_OF_AN_EXTREME, (len(table) - 1) // 2)
        extreme |= (at_an_end & rare).any()
        tied |= ((copies > 1) | (2 * count_distinct(table) <= len(table))).any()
    return tied & ~extreme


def has_rare_class(statistic: Statistic, data: Data, rows_a_draw: float = 1) -> bool:
    """Whether a class might go missing, if it takes ``rows_a_draw`` of its rows to get one draw."""
    if not (isinstance(statistic, NeedsClasses) and data.is_finite()):
        return False
    sizes = statistic.class_sizes(data.arguments[0])
    return not sizes.any() or sizes[sizes > 0].min() < _SAFE_DRAWS * rows_a_draw


def _warn_if_classes_go_missing(problem: Problem, design: Design, count: int) -> None:
    """If a class is rare, count the classes in the bootstrap's own resamples."""
    metric, data, traits = problem.statistic, problem.data, design.traits[0]
    if problem.engine.traced or not isinstance(metric, NeedsClasses):
        return
    linked_rows = (
        traits.clusters.sizes.max() if traits.clusters else np.max(traits.block_length or 1)
    )
    if not has_rare_class(metric, data, linked_rows / traits.scale**2):
        return

    with withheld_warnings(), collected_doubts():
        call = replace(problem.call, statistic=metric.counter)
        counted = inspect(call, data, problem.seed)
    if not counted.estimate[0]:
        warn(f"{metric.name} is not defined: the sample has {metric.lacking}.")
        return
    found = run(counted, choose(counted), design.parts, min(count, _MOST_RESAMPLES))
    if (share := (found < counted.estimate).mean()) >= _LEAST_SHARE:
        warn(
            f"{share:.1%} of the resamples distort {metric.name}: they have {metric.lacking}. "
            "To keep every class in every resample, use jrs.schemes.Stratified(labels)."
        )
