"""The steps that permutation and bootstrap tests share: run the null, and build the result."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, Sample, namespace
from jaxresample._base.errors import Doubt, collected_doubts, doubts_so_far
from jaxresample._core.choose import Strategy
from jaxresample._core.doubts import warn_if_statistic_failed
from jaxresample._core.inspect import Problem, require_unchanged
from jaxresample._core.positions import warn_if_rows_are_captured
from jaxresample._core.run import Parts, prepare
from jaxresample._core.ties import Ties, rounding_error
from jaxresample._data.columns import without_encodings
from jaxresample._data.data import Data
from jaxresample._data.encodings import encodings_in
from jaxresample._data.labels import Labels
from jaxresample._engine import Job
from jaxresample._engine.recheck import Rechecked
from jaxresample._hypothesis.counting import count_on_device
from jaxresample._hypothesis.result import SignificanceResult
from jaxresample._plans.base import PlannedSample
from jaxresample._results.doubts import check, check_if, warn_if
from jaxresample._results.pvalues import PILOT_SIZE, Cutoffs, pilot_rows

_RARE_CLASS = "If a rare class goes missing from a group, use strata, or return NaN there."
_TOO_MANY = "Pass keep_replicates=False to keep only counts, or draw fewer at random."
_VALUES_AT_ONCE = 2**21


class Question(NamedTuple):
    """What a test is asked, apart from its statistic and its null distribution."""

    method: str
    alternative: str
    keep: bool
    dtype: np.dtype
    """The precision that the data came in."""


def run_test(
    problem: Problem,
    strategy: Strategy,
    parts: Parts,
    count: int,
    question: Question,
    moved_within: Sequence[Labels | None],
) -> SignificanceResult:
    """Compare the estimate with ``count`` samples from the null. A test with no seed is exact.

    ``moved_within`` has the strata, or None, of each sample whose rows the null moves.
    """
    if question.keep:
        problem.require_memory(count, _TOO_MANY)
    for sample, strata in enumerate(() if problem.statistic.is_built_in else moved_within):
        warn_if_rows_are_captured(problem, sample, strata)
    job = _prepare(problem, strategy, parts)
    resolution = float(np.finfo(question.dtype).eps)
    rounding = functools.cache(lambda: rounding_error(problem, resolution))
    null = _Null(problem, question, job, rounding, doubts_so_far())
    step = pilot_rows(count, exact=problem.seed is None).step
    if question.keep or step == 1:
        return null.run(count, job)
    # An exact test's pilot is spread over all its arrangements, so it needs a job of its own.
    spaced = functools.partial(_spaced, parts, step)
    return null.run(count, _prepare(problem, replace(strategy, identity=None), spaced))


def _prepare(problem: Problem, strategy: Strategy, parts: Parts) -> Job | Rechecked:
    # Sums can lose more digits than a tie allows for. A trace cannot go back to settle those.
    job = prepare(problem, strategy, parts, hint=_RARE_CLASS, shortcuts=not problem.engine.traced)
    if isinstance(job, Rechecked):  # A test can rank an infinite estimate, so its replicates count.
        return replace(job, watched=job.watched | np.isinf(problem.estimate))
    return job


def _spaced(parts: Parts, step: int, problem: Problem) -> list[PlannedSample]:
    """Return the parts of an exact test that takes only every ``step``-th arrangement."""
    return [replace(part, to_key=lambda number: number * step) for part in parts(problem)]


@dataclass(frozen=True)
class _Null:
    """The compiled null distribution of one test."""

    problem: Problem
    question: Question
    job: Job | Rechecked
    rounding: Callable[[], Array]
    doubts: tuple[Doubt, ...]
    """Those that more replicates would not change."""

    def run(self, count: int, pilots: Job | Rechecked) -> SignificanceResult:
        """Run the test from its start. If replicates are not kept, ``pilots`` gives the pilot."""
        numbers, rows = range(count), pilot_rows(count, exact=self.problem.seed is None)
        pilot_size = len(numbers[rows])
        if not self.question.keep and pilot_size < count:
            # What is extreme must be known before the first replicate is dropped.
            judge = self._judged_by(pilots.run(range(pilot_size)))
            return judge.summarise(count, counts=judge.counts(numbers))
        values = self.job.run(numbers)
        judge = self._judged_by(values[rows].copy())  # `settled` overwrites the values.
        values = judge.settled(numbers, values)
        if self.question.keep:
            return judge.summarise(count, values=values)
        return judge.summarise(count, counts=judge.cutoffs.marks(values).sum(axis=0))

    def _judged_by(self, pilot: Array) -> "_Judge":
        return _Judge(self, pilot, Ties.of(self.problem, pilot, self.rounding()))


@dataclass(frozen=True)
class _Judge:
    """A null distribution whose pilot has settled what ties. A result keeps it, for `extend`."""

    null: _Null
    pilot: Array
    ties: Ties

    @functools.cached_property
    def cutoffs(self) -> Cutoffs:
        estimate, alternative = self.null.problem.estimate, self.null.question.alternative
        return Cutoffs.of(estimate, self.pilot, self.ties.tolerance, alternative)

    def settled(self, numbers: range, values: Array) -> Array:
        """Recompute, by the fallback route, those of a run's replicates that nearly tie."""
        if isinstance(job := self.null.job, Rechecked) and isinstance(values, np.ndarray):
            job.recompute(numbers, values, np.asarray(self.ties.are_near(values)))
        return values

    def replicates(self, numbers: range) -> Array:
        return self.settled(numbers, self.null.job.run(numbers))

    def counts(self, numbers: range) -> Array:
        """Return the counts of these replicates, in memory that does not grow with their number."""
        problem = self.null.problem
        counts: Array
        if problem.statistic.in_python:
            counts, on_host = np.zeros((), int), [numbers]
        else:
            counts, on_host = count_on_device(self.null.job, numbers, self.cutoffs, self.ties)
        size = max(_VALUES_AT_ONCE // problem.layout.size, 1)
        blocks = (span[at : at + size] for span in on_host for at in range(0, len(span), size))
        return sum((self.cutoffs.marks(self.replicates(x)).sum(axis=0) for x in blocks), counts)

    def summarise(
        self, count: int, values: Array | None = None, counts: Array | None = None
    ) -> SignificanceResult:
        """Build the result from its replicates or their counts, and warn of any that failed."""
        problem, question = self.null.problem, self.null.question
        result = SignificanceResult(
            problem.layout,
            problem.estimate,
            values,
            self.ties.tolerance,
            question.alternative,
            exact=problem.seed is None,
            _method=question.method,
            _counts=counts,
            _n_counted=0 if counts is None else count,
            _source=self,
        )
        _warn_of_failures(problem, result.n_failed, count)
        return result

    def extended(self, result: SignificanceResult, count: int) -> SignificanceResult:
        """Return ``result`` with ``count`` more replicates."""
        if self.null.question.keep:
            self.null.problem.require_memory(result.n_resamples + count, _TOO_MANY)
        self._require_same_statistic()
        with collected_doubts() as doubts:
            longer = self._followed(result, range(result.n_resamples, result.n_resamples + count))
        return longer._doubting([*self.null.doubts, *doubts])._answering_in(result._library)

    def _require_same_statistic(self) -> None:
        """Compiled code is frozen, but Python and a fallback yet to be traced read variables."""
        problem, job = self.null.problem, self.null.job
        in_python = problem.statistic.in_python
        if not in_python and (problem.statistic.is_built_in or not isinstance(job, Rechecked)):
            return
        if (now := problem.value_now()) is None:
            return
        spread = np.median(np.nan_to_num(np.abs(self.pilot), posinf=0), axis=0)
        # The estimate may have been rounded otherwise: by as much as a tie, or to infinity.
        now = np.where(np.isinf(problem.estimate), problem.estimate, now)
        problem.require_same(now, spread + self.ties.tolerance / problem.epsilon**0.5)
        if in_python:
            require_unchanged(job.run(range(1))[0], self.pilot[0], spread, problem.epsilon)

    def _followed(self, result: SignificanceResult, numbers: range) -> SignificanceResult:
        if numbers.start < PILOT_SIZE:  # A fuller pilot may judge the earlier replicates otherwise.
            return self.null.run(numbers.stop, self.null.job)
        if result._counts is not None:
            return self.summarise(numbers.stop, counts=result._counts + self.counts(numbers))
        values = [result._replicates, self.replicates(numbers)]
        return self.summarise(numbers.stop, values=namespace(values).concatenate(values))


@check
def _warn_of_failures(problem: Problem, failed: Array | int, count: int) -> None:
    # Unlike a bootstrap, a test can rank an infinite estimate.
    infinite = namespace(problem.estimate).isinf(problem.estimate).any()
    check_if(~infinite, lambda: warn_if_statistic_failed(problem, failed, count))
    warn_if(
        infinite & (failed > 0),
        f"{{failed:,.0f}} of {count:,} replicates are NaN, and are left out.",
        failed=failed,
    )


def require_alike(data: Data, action: str) -> None:
    """Refuse arguments whose rows could not stand in for one another."""
    shapes = [
        jax.tree.map(lambda x: x.shape[1:], without_encodings(each)) for each in data.arguments
    ]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(
            f"To {action}, the data arguments need the same columns, but their rows have shapes "
            f"{shapes}. Pass the same variables for each."
        )
    if any(encodings_in(each) != encodings_in(data.arguments[0]) for each in data.arguments):
        raise ValueError(
            f"To {action}, the data arguments need columns of the same kinds: text beside text, "
            "and numbers beside numbers. Pass the same variables for each."
        )
    if len(set(map(jax.tree.structure, data.arguments))) > 1:
        raise ValueError(
            f"To {action}, the data arguments must be of one class, with equal static fields. "
            "Make them so, or pass dicts of their columns."
        )


def pooled(arguments: Sample) -> Sample:
    """Join the rows of all the groups into one sample."""
    return (jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *arguments),)
