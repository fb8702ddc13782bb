"""What permutation and bootstrap tests share."""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.call import Call
from jaxresample._analysis.positions import warn_if_rows_are_captured
from jaxresample._analysis.problem import Problem, View
from jaxresample._analysis.ties import near_ties, tie_tolerance
from jaxresample._arrays import Array, Sample, is_traced
from jaxresample._engine.recheck import Rechecked
from jaxresample._errors import warn
from jaxresample._inputs.data import Data
from jaxresample._inputs.kinds import kinds_in
from jaxresample._inputs.labels import Labels
from jaxresample._inputs.named import without_kinds
from jaxresample._plans.base import Part
from jaxresample._results.significance import SignificanceResult


def run_test(
    method: str,
    call: Call,
    data: Data,
    seed: Array,
    null: Callable[[Problem], Sequence[Part]],
    count: int,
    alternative: str,
    exact: bool = False,
    design: Hashable = None,
    moved_within: Sequence[Labels | None] = (),
    padded: Callable[[Problem], View | None] | None = None,
) -> SignificanceResult:
    """``moved_within`` has the strata, or None, of each sample whose rows the null moves."""
    problem = Problem.create(call, data, seed, True, count if padded else 0, not data.paired)
    problem.require_room(count, "Draw a smaller n_resamples at random, with exact=False.")
    for sample, strata in enumerate(() if problem.statistic.identity else moved_within):
        warn_if_rows_are_captured(problem, sample, strata)
    hint = "If a rare class goes missing from a group, use strata, or return NaN there."
    job = problem.job(null, design, hint=hint, view=padded and padded(problem))
    # Sums can lose more digits than a tie allows for. A trace cannot go back to settle those.
    if isinstance(job, Rechecked) and problem.engine.traced:
        job = job.careful(None)
    replicates = job.run(range(count))
    tolerance = tie_tolerance(problem, replicates, float(np.finfo(data.dtype).eps))
    if isinstance(job, Rechecked):
        job.mended(range(count), replicates, near_ties(problem, replicates, tolerance))
    result = SignificanceResult(
        problem.layout, problem.estimate, replicates, tolerance, alternative, exact, method
    )
    # Unlike a bootstrap, a test can rank an infinite estimate.
    if not is_traced(replicates) and np.isinf(problem.estimate).any():
        if result.n_failed:
            warn(f"{result.n_failed:,} of {count:,} replicates are NaN, and are left out.")
    else:
        problem.report_failures(result.n_failed, count)
    return result


def require_alike(data: Data, action: str) -> None:
    """Refuse arguments whose rows could not stand in for one another."""
    shapes = [jax.tree.map(lambda x: x.shape[1:], without_kinds(each)) for each in data.arguments]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(
            f"To {action}, the data arguments need the same columns, but their rows have shapes "
            f"{shapes}. Pass the same variables for each."
        )
    if any(kinds_in(each) != kinds_in(data.arguments[0]) for each in data.arguments):
        raise ValueError(
            f"To {action}, the data arguments need columns of the same kinds: text beside text, "
            "and numbers beside numbers. Pass the same variables for each."
        )


def pooled(arguments: Sample) -> Sample:
    return (jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *arguments),)
