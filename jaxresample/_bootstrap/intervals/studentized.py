"""The studentized (bootstrap-t) interval, from each replicate's deviation over its own se."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from inspect import signature

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import (
    Array,
    PyTree,
    Sample,
    any_in_batch,
    divide,
    float_type,
    is_traced,
    namespace,
    row_count,
)
from jaxresample._base.errors import warn
from jaxresample._bootstrap.intervals.base import (
    BootstrapDistribution,
    Method,
    Request,
    require_source,
)
from jaxresample._bootstrap.intervals.sandwich import with_sandwich
from jaxresample._core.choose import choose
from jaxresample._core.inspect import Problem, inspect
from jaxresample._core.positions import warn_if_draws_follow_places
from jaxresample._core.run import Parts, parts_varying, run
from jaxresample._core.ties import rounding_error
from jaxresample._plans.base import PlannedSample
from jaxresample._plans.deletion import DeleteOne
from jaxresample._results.distribution import Distribution
from jaxresample._results.intervals import Bound, total_error
from jaxresample._results.layout import Layout
from jaxresample._results.moments import Moments
from jaxresample._schemes.base import Traits
from jaxresample._statistics.base import Route, Shortcut, Statistic, Weigher
from jaxresample._statistics.host import OnHost
from jaxresample._statistics.user import require_function
from jaxresample._statistics.wrappers import as_statistic

_INNER_ELEMENTS = 2**18


def _studentized(boot: BootstrapDistribution, request: Request) -> Bound:
    source = require_source(boot.source, "This interval")
    error, ratios = source.studentized(request.se, boot.n_resamples)
    pivot, xp = Distribution.of(ratios).quantile, namespace(error)
    blind = ~(error > 0) & boot.varies
    if not is_traced(blind) and blind.any():
        request.doubt(
            "The sample's standard error is zero or NaN although the replicates vary, as for a "
            "statistic that moves by steps. So the studentized interval is NaN: use another method."
        )
    centre = xp.where(blind, np.nan, boot.estimate)
    return lambda level: centre - error * xp.where(error == 0, 0, pivot(1 - level))


STUDENTIZED = Method(_studentized)


@dataclass(frozen=True, eq=False, repr=False)
class _WithError(Statistic):
    """A statistic stacked on its standard error, so that both see the same resample."""

    name: str
    value: Statistic
    error: Statistic
    layout: Layout
    error_takes_args: bool

    def __post_init__(self) -> None:
        written = self.value.has_weights and self.error.has_weights
        object.__setattr__(self, "form", "weights" if written else "rows")
        drawing = self.value if self.value.takes_key else self.error
        vars(self).update(takes_key=drawing.takes_key, key=drawing.key)

    def evaluate(self, data: Sample) -> Array:
        return self._stacked(self.value.evaluate(data), self.error.evaluate(data), data)

    def weigher(self, data: Sample) -> Weigher:
        value, error = self.value.weigher(data), self.error.weigher(data)
        return lambda weights: self._stacked(value(weights), error(weights), data)

    def takes_weights_from(self, parts: Sequence[PlannedSample]) -> bool:
        return super().takes_weights_from(parts) and not all(p.plan.gives_data for p in parts)

    def jumps_on_rounding(self, data: Sample) -> bool:
        return True

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        error = self.error.bind(args if self.error_takes_args else (), paired)
        return replace(self, value=self.value.bind(args, paired), error=error)

    def with_key(self, key: Array) -> Statistic:
        return replace(self, value=self.value.with_key(key), error=self.error.with_key(key))

    def _stacked(self, value: PyTree, error: PyTree, data: Sample) -> Array:
        if Layout.of(error).shapes != self.layout.shapes:
            raise ValueError(
                f"se must return one standard error for each component of the statistic: shapes "
                f"{self.layout.shapes}, not {Layout.of(error).shapes}."
            )
        pair = [self.layout.flatten(each, float_type(data)) for each in (value, error)]
        return namespace(pair).stack(pair)


@dataclass(frozen=True, eq=False, repr=False)
class _JackknifeError(Statistic):
    """The jackknife's standard error as a statistic, which is the default for ``se``."""

    problem: Problem

    name = "the jackknife's se"
    form = "rows"

    def evaluate(self, data: Sample) -> PyTree:
        problem = replace(self.problem, on_device=replace(self.problem.data, arguments=data))
        errors = [self._of_sample(problem, at) for at in range(len(problem.data.sizes))]
        return problem.layout.unflatten(total_error(errors))

    def with_key(self, key: Array) -> Statistic:
        statistic = self.problem.statistic.with_key(key)
        return _JackknifeError(replace(self.problem, statistic=statistic))

    @staticmethod
    def _of_sample(problem: Problem, sample: int) -> Array:
        rows, statistic = row_count(problem.on_device.samples[sample]), problem.statistic
        parts = parts_varying(problem, sample, DeleteOne(rows))

        def leave_each_out(route: Route, at_once: int) -> Array:
            return lax.map(
                lambda row: problem.layout.flatten(route(row), problem.on_device.dtype),
                lax.iota(np.int32, rows),
                batch_size=min(rows, at_once),
            )

        route = statistic.route(parts)
        linear = statistic.has_linear_jackknife(problem.on_device.arguments)
        values = leave_each_out(route, rows if linear else _INNER_ELEMENTS // rows + 1)
        if isinstance(route, Shortcut):
            again = functools.partial(leave_each_out, statistic.fallback_route(parts), 1)
            values = lax.cond(any_in_batch(jnp.isnan(values).any()), again, lambda: values)
        spread = Moments.of(values - jnp.nan_to_num(values[:1])).spread(0)
        return math.sqrt(rows - 1) * spread


def studentize(
    problem: Problem,
    parts: Parts,
    se: Callable[..., PyTree] | None,
    count: int,
    traits: Sequence[Traits],
) -> tuple[Array, Array]:
    """Return the sample's standard error, and ``count`` studentized replicates."""
    problem = problem.on_host()  # Beside NumPy code, ``se`` is seldom JAX code.
    both = inspect(
        replace(problem.call, statistic=_with_error(problem, se, traits)),
        problem.data,
        problem.seed,
    )
    estimate, error = both.layout.unflatten(both.estimate)
    problem.require_same(estimate, error)
    if not is_traced(both.estimate) and (error < 0).any():
        raise ValueError("se returned a negative number. It must be a standard error.")
    both.require_memory(count, "Use another method, or fewer resamples.")
    replicates = both.layout.unflatten(run(both, choose(both), parts, count))
    with np.errstate(invalid="ignore"):
        errors = _zero_if_rounding(problem, replicates[:, 1], error)
        ratios = divide(replicates[:, 0] - estimate[None], errors)
    if not is_traced(ratios):
        lost = (~np.isnan(replicates[:, 0]) & np.isnan(ratios) & (error > 0)).any(axis=1).sum()
        if lost:
            warn(
                f"{lost:,} of {count:,} resamples have a standard error of zero or NaN, and are "
                "left out of the studentized interval. If that is many, use another method."
            )
    return error, ratios


def _zero_if_rounding(problem: Problem, errors: Array, of_sample: Array) -> Array:
    """Set to zero the standard errors that are mere rounding, as a constant resample's is."""
    xp = namespace(errors)
    small = errors < problem.epsilon**0.25 * of_sample[None]
    if not is_traced(small) and not (small & (errors > 0)).any():
        return errors
    floor = math.sqrt(sum(problem.data.sizes)) * rounding_error(problem)
    return xp.where(small & (errors <= floor[None]), 0, errors)


def _with_error(
    problem: Problem, se: Callable[..., PyTree] | None, traits: Sequence[Traits]
) -> Statistic:
    """Return the statistic stacked on ``se``, or on its jackknife's or its sandwich's."""
    value = problem.call.read_statistic().starting_from(problem.layout.unflatten(problem.estimate))
    name = f"{value.name} and its se"
    if se is not None:
        require_function(se, "se")
        error = as_statistic(se)
    elif all(each.independent_rows for each in traits) and not value.in_python:
        warn_if_draws_follow_places(problem, "Pass se=, use another interval")
        error = _JackknifeError(problem)
    else:
        return with_sandwich(name, value, problem, traits)
    takes_args = se is not None and _takes_arguments(
        se, len(problem.call.data) + len(problem.call.args)
    )
    inner = [each.inner if isinstance(each, OnHost) else each for each in (value, error)]
    both = _WithError(name, inner[0], inner[1], problem.layout, takes_args)
    hosts = [each for each in (value, error) if isinstance(each, OnHost)]
    return replace(hosts[0], inner=both) if hosts else both


def _takes_arguments(function: Callable[..., PyTree] | None, count: int) -> bool:
    """Return whether ``function`` takes ``count`` arguments: the data, then the args."""
    while isinstance(function, Statistic):
        function = getattr(function, "inner", None) or getattr(function, "function", None)
    if function is None:
        return False
    try:
        parameters = signature(function).parameters
    except (TypeError, ValueError):
        return False
    if any(each.kind is each.VAR_POSITIONAL for each in parameters.values()):
        return True
    required = [x for x in parameters.values() if x.default is x.empty and x.name != "weights"]
    return sum(each.kind is not each.KEYWORD_ONLY for each in required) >= count
