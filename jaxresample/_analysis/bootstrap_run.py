"""The compiled work behind a bootstrap, and what its result can later ask of it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxresample._analysis.calibration import inner_shares
from jaxresample._analysis.problem import Problem
from jaxresample._analysis.replicates import examine
from jaxresample._analysis.studentized import studentize
from jaxresample._arrays import Array, is_traced
from jaxresample._engine import Job
from jaxresample._engine.recheck import Rechecked
from jaxresample._errors import collected_doubts
from jaxresample._inputs.data import Data
from jaxresample._inputs.kinds import kinds_in
from jaxresample._inputs.named import Names
from jaxresample._inputs.order import as_given
from jaxresample._plans.base import Part, Plan, Simulated, Weights
from jaxresample._results.bootstrap import BootstrapResult
from jaxresample._results.moments import Moments, Products
from jaxresample._schemes.base import Scheme, Traits

# Without replicates, a covariance is kept for at most this many components.
LARGEST_COVARIANCE = 256
TOO_MANY = "Pass keep_replicates=False to keep only their moments, or lower n_resamples."


@dataclass(frozen=True)
class Run:
    """A result keeps it for `extend`, and for intervals that resample again."""

    problem: Problem
    schemes: Sequence[Scheme]
    traits: Sequence[Traits]
    job: Job | Rechecked
    keep: bool
    doubts: tuple[str, ...] = ()
    """Those that more replicates would not change."""
    shares: dict[tuple[int, int], tuple[Array, Array]] = field(default_factory=dict)
    """The last inner level, which serves every confidence level."""

    def replicate(
        self, numbers: range, started: Callable[[], Array] | None = None
    ) -> tuple[Array, Moments, Products | None]:
        if self.keep:
            replicates, products = started() if started else self.job.run(numbers), None
            moments = Moments.around(replicates, self.problem.estimate)
        else:
            small = self.problem.layout.size <= LARGEST_COVARIANCE
            replicates = None
            moments, products = self.job.reduce(
                numbers, _with_products if small else _alone, _merge
            )
        return replicates, moments, products

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        numbers = range(result.n_resamples, result.n_resamples + count)
        if self.keep:
            self.problem.require_room(numbers.stop, TOO_MANY)
        longer = result._followed_by(count, *self.replicate(numbers))
        with collected_doubts() as doubts:
            whole = self.traits[0].scale == 1
            examine(self.problem, longer._replicates, longer._moments, numbers.stop, whole)
        return replace(longer, _doubts=(*self.doubts, *doubts))

    def studentized(self, se: Any, count: int) -> tuple[Array, Array]:
        independent = all(each.independent_rows for each in self.traits)
        if self.traits[0].scale != 1 and not independent:
            raise ValueError(
                "Subsamples have no studentized interval, unless they are drawn with replace=True. "
                "Pass that, or use 'percentile' or 'basic'."
            )
        return studentize(
            self.problem, lambda both: parts_of(both, self.schemes), se, count, independent
        )

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        for scheme, traits in zip(self.schemes, self.traits, strict=True):
            if not traits.units:
                raise ValueError(
                    "The calibrated interval resamples each resample, which is defined for "
                    f"independent rows, Stratified and Clusters, but not {type(scheme).__name__}. "
                    "Use one of those, or the default interval."
                )
        if (found := self.shares.get((count, n_inner))) is None:
            parts = functools.partial(parts_of, schemes=self.schemes)
            found = inner_shares(self.problem, parts, count, n_inner, slack)
            if not is_traced(found):
                self.shares.clear()
                self.shares[count, n_inner] = found
        return found


def paired_up(schemes: Sequence[Scheme], data: Data) -> list[tuple[Scheme, Any]]:
    samples = [data.arguments] if schemes[0]._spans_samples else data.samples
    return list(zip(schemes, samples, strict=True))


def parts_of(problem: Problem, schemes: Sequence[Scheme]) -> list[Part]:
    parts = []
    for at, (scheme, sample) in enumerate(paired_up(schemes, problem.on_device)):
        own = not type(scheme).__module__.startswith("jaxresample.")
        plan = (
            problem.plans[at]
            if problem.plans
            else scheme.plan(*(as_given(sample) if own else sample))
        )
        if not isinstance(plan, Plan):
            raise TypeError(
                f"{type(scheme).__name__}.plan must return Rows(draw), Weights(draw) or "
                f"Simulated(draw) from jrs.schemes, not {type(plan).__name__}."
            )
        if own and isinstance(plan, Simulated) and {*map(type, kinds_in(sample))} - {Names}:
            raise TypeError(
                f"{type(scheme).__name__} makes new values, which must be floats. Pass float "
                "arrays as data, and cast them in the statistic."
            )
        if own and isinstance(plan, Weights) and problem.statistic.takes_counts:
            plan = plan.in_counts()
        parts.append(problem.part(sample, plan, token=problem.keys(at)))
    return parts


def _alone(values: Array, included: Array) -> tuple[Moments, None]:
    return Moments.of(values, included), None


def _with_products(values: Array, included: Array) -> tuple[Moments, Products]:
    return Moments.of(values, included), Products.of(values, included)


def _merge(first: tuple[Moments, Any], second: tuple[Moments, Any]) -> tuple[Moments, Any]:
    return first[0].merge(second[0]), first[1] and first[1].merge(second[1])
