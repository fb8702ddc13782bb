"""The bootstrap of one sample in memory, and what its result can later ask of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from jaxresample._base.arrays import Array, PyTree, is_traced
from jaxresample._base.errors import Doubt, collected_doubts, doubts_so_far, withheld_warnings
from jaxresample._bootstrap.acceleration import Acceleration
from jaxresample._bootstrap.design import Design, has_counts, read, written_out
from jaxresample._bootstrap.doubts import RARE_CLASS, warn_if_design_misfits, warn_of_replicates
from jaxresample._bootstrap.faster import faster_scheme
from jaxresample._bootstrap.intervals.calibrated import inner_shares
from jaxresample._bootstrap.intervals.studentized import studentize
from jaxresample._bootstrap.jackknives import acceleration_for
from jaxresample._bootstrap.recomputed import Recomputed, blocks_of_run, rows_in_a_block
from jaxresample._bootstrap.result import BootstrapResult
from jaxresample._bootstrap.summarise import Replicates, summarise
from jaxresample._core.call import Call
from jaxresample._core.choose import choose
from jaxresample._core.inspect import Problem, inspect, require_unchanged
from jaxresample._core.run import prepare
from jaxresample._core.ties import rounding_error
from jaxresample._data.data import Data
from jaxresample._engine import Job
from jaxresample._engine.progress import beside_the_bar
from jaxresample._engine.recheck import Rechecked
from jaxresample._results.doubts import Doubts
from jaxresample._results.moments import Summary
from jaxresample._statistics.base import LacksWeights

_TOO_MANY = "Pass keep_replicates=False to keep only their moments, or lower n_resamples."
_TAKE_THE_COUNTS = (
    "Rewrite that step, take the counts yourself with jrs.weighted(lambda x, weights: ...)"
)


def bootstrap_sample(
    call: Call, scheme: object, seed: Array, count: int, keep: bool
) -> BootstrapResult:
    data, design = read(call, scheme)
    try:
        return _bootstrap(call, data, design, seed, count, keep)
    except LacksWeights as lack:
        if not data.counts:
            raise
        obstacle = f"{call.read_statistic().name} cannot be computed from counts ({lack.reason})"
        data = written_out(data, obstacle, _TAKE_THE_COUNTS)
    return _bootstrap(call, data, design, seed, count, keep)


def _bootstrap(
    call: Call, data: Data, design: Design, seed: Array, count: int, keep: bool
) -> BootstrapResult:
    problem = inspect(call, data, seed, replicates=count if design.can_pad else 0)
    if keep:
        problem.require_memory(count, _TOO_MANY)
    job = _prepare(problem, design, keep)
    warn_if_design_misfits(problem, design, count)

    with beside_the_bar(faster_scheme(problem, design)):
        finish = _start(problem, job, range(count), keep)
    # BCa's jackknife is computed while the replicates run.
    acceleration = acceleration_for(problem, design.traits) if keep else Acceleration()
    values, summary = finish()

    rerun = _Rerun(problem, design, job, keep, doubts_so_far())
    warn_of_replicates(problem, values, summary.moments, count, design)
    replicates = Replicates(
        problem.layout, problem.estimate, count, values, summary, problem.epsilon, rerun
    )
    return summarise(replicates, design.traits, acceleration)


def _prepare(problem: Problem, design: Design, keep: bool) -> Job | Rechecked:
    strategy = choose(problem, design.plans_to_pad(problem), design.name)
    return prepare(problem, strategy, design.parts, centred=not keep, hint=RARE_CLASS)


def _start(
    problem: Problem, job: Job | Rechecked, numbers: range, keep: bool
) -> Callable[[], tuple[Array | None, Summary]]:
    """Start some replicates. Return a function that waits for them, and for their summary."""
    if not keep:
        summary = job.reduce(numbers, Summary.of, Summary.merge)
        return lambda: (None, summary)
    wait = job.start(numbers)
    return lambda: (values := wait(), Summary.around(values, problem.estimate, kept=True))


@dataclass(frozen=True)
class _Rerun:
    """The compiled work that a result keeps, for `extend` and intervals that resample again."""

    problem: Problem
    design: Design
    job: Job | Rechecked
    keep: bool
    doubts: tuple[Doubt, ...]
    """Those that more replicates would not change."""
    shares: dict[tuple[int, int], tuple[Array, Array]] = field(default_factory=dict)
    """The last inner level, which serves every confidence level."""

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        numbers = range(result.n_resamples, result.n_resamples + count)
        if self.keep:
            self.problem.require_memory(numbers.stop, _TOO_MANY)
        self._require_same_statistic(result)
        longer = result._followed_by(count, *_start(self.problem, self.job, numbers, self.keep)())
        with collected_doubts() as doubts:
            values, moments = longer._replicates, longer._moments
            warn_of_replicates(self.problem, values, moments, numbers.stop, self.design)
        return replace(longer, _doubts=Doubts((*self.doubts, *doubts)))

    def recomputed(self, result: BootstrapResult) -> Recomputed:
        # Its own job gives the replicates less the estimate, which rounds them. So trace again.
        old, width = self.problem, self.problem.layout.size
        # A run of several blocks has one bar for them all.
        several = result.n_resamples > rows_in_a_block(width)
        call = replace(old.call, traces={}, progress=False if several else old.call.progress)
        with withheld_warnings(), collected_doubts():
            problem = inspect(call, old.data, old.seed, replicates=old.replicates)
        old.require_same(problem.estimate, result._se)
        job = _prepare(problem, self.design, keep=True)
        blocks = blocks_of_run(job.run, width, old.call.progress if several else False)
        acceleration = acceleration_for(problem, self.design.traits)
        # XLA may round the new program otherwise. Python runs the same code as before.
        return Recomputed.of(
            result._distribution,
            blocks,
            acceleration,
            lambda: 0 if problem.statistic.in_python else rounding_error(problem),
        )

    def _require_same_statistic(self, result: BootstrapResult) -> None:
        """Compiled code is frozen, but Python reads whatever its variables now hold."""
        problem = self.problem
        if not problem.statistic.in_python or (now := problem.value_now()) is None:
            return
        problem.require_same(now, result._se)
        if result._replicates is not None:
            require_unchanged(
                self.job.run(range(1))[0], result._replicates[0], result._se, problem.epsilon
            )

    def studentized(self, se: Callable[..., PyTree] | None, count: int) -> tuple[Array, Array]:
        independent = all(each.independent_rows for each in self.design.traits)
        if self.design.is_subsample and not independent:
            raise ValueError(
                "Subsamples have no studentized interval, unless they are drawn with replace=True. "
                "Pass that, or use 'percentile' or 'basic'."
            )
        problem = self.problem
        if problem.data.counts:
            data = written_out(problem.data, "The studentized interval needs rows", "Use BCa")
            problem = inspect(problem.call, data, problem.seed)
        return studentize(problem, self.design.parts, se, count, self.design.traits)

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        for scheme, traits in zip(self.design.schemes, self.design.traits, strict=True):
            if not traits.units:
                name = "counts" if has_counts(scheme) else type(scheme).__name__
                raise ValueError(
                    "The calibrated interval resamples each resample, which is defined for "
                    f"independent rows, Stratified and Clusters, but not {name}. "
                    "Use one of those, or the default interval."
                )
        if (found := self.shares.get((count, n_inner))) is None:
            found = inner_shares(self.problem, self.design.parts, count, n_inner, slack)
            if not is_traced(found):
                self.shares.clear()
                self.shares[count, n_inner] = found
        return found
