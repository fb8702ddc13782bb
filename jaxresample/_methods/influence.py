"""Methods that move mass between rows, and so run a statistic in its weights form."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxresample._analysis.call import Call
from jaxresample._analysis.derivatives import curvature, influence_of, misses_jumps
from jaxresample._analysis.diagnostics import (
    warn_if_blind_to_extremes,
    warn_if_not_smooth,
    warn_if_rounding_dominates,
)
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, Tree, is_traced, namespace, take
from jaxresample._inputs.columns import read_array
from jaxresample._plans.deletion import OneRowReweighted
from jaxresample._results.influence import (
    Deferred,
    InfinitesimalResult,
    InfluenceCurves,
    InfluenceResult,
)
from jaxresample._results.moments import deviations


@entry_point
def infinitesimal_jackknife(
    statistic: Callable[..., Tree],
    *data: Any,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> InfinitesimalResult:
    """Find influence values by differentiating a statistic in the weights of its rows.

    The standard error costs one gradient for each component. The arguments are as for `bootstrap`.

    >>> import jaxresample as jrs
    >>> round(float(jrs.infinitesimal_jackknife(jrs.stats.corr, *jrs.datasets.law_school()).se), 4)
    0.1243
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    problem = weighted_problem(call, "infinitesimal_jackknife", derivatives=True)
    influence, bias = influence_of(problem), curvature(problem)
    _check(problem, influence, "infinitesimal jackknife", derivatives=True)
    return InfinitesimalResult(
        problem.layout, problem.estimate, influence, problem.data.sizes, Deferred(bias)
    )


@entry_point
def positive_jackknife(
    statistic: Callable[..., Tree],
    *data: Any,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> InfluenceResult:
    """Estimate influence values by counting each row twice in turn: (n + 1)(t(+i) - t).

    A plain function will do, if `explain` gives it sums or weights. The arguments are as for
    `bootstrap`.
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    problem = weighted_problem(call, "positive_jackknife", derivatives=False)
    sizes = problem.data.sizes
    problem.require_room(sum(sizes), "Return fewer values from the statistic.")
    runs = [
        problem.vary_one_sample(
            at, OneRowReweighted(1, whole=True), size, token=lambda row: (row, 2, 1)
        )
        for at, size in enumerate(sizes)
    ]
    xp = namespace(runs)
    influence = xp.concatenate(
        [(n + 1) * deviations(run, problem.estimate) for n, run in zip(sizes, runs, strict=True)]
    )
    _check(problem, influence, "positive jackknife")
    warn_if_rounding_dominates(problem, xp.concatenate(runs), max(sizes))
    return InfluenceResult(problem.layout, problem.estimate, influence, sizes)


@entry_point
def influence_curves(
    statistic: Callable[..., Tree],
    *data: Any,
    masses: Any,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> InfluenceCurves:
    """Evaluate a statistic with each of ``masses`` on each row, the rest spread evenly.

    Masses lie in [0, 1). Mass 0 leaves the row out, and mass 1 / n gives the estimate. The other
    arguments are as for `bootstrap`.
    """
    shares, _ = read_array(masses if np.ndim(masses) else [masses], "masses")
    if (
        shares.ndim != 1
        or not shares.size
        or not (is_traced(shares) or np.all((shares >= 0) & (shares < 1)))
    ):
        raise ValueError(
            "masses must be a list of shares in [0, 1), such as np.linspace(0, 1 / 3, 20)."
        )
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    problem = weighted_problem(call, "influence_curves", derivatives=False)
    sizes, count = problem.data.sizes, len(shares)
    problem.require_room(sum(sizes) * count, "Pass fewer masses.")

    def curves(sample: int, rows: int) -> Array:
        # The other rows keep weight 1, so that mass 0 is the jackknife even for unbiased_var.
        own = problem.engine.put(
            (shares * (rows - 1) / (1 - shares)).astype(problem.on_device.dtype)
        )
        values = problem.vary_one_sample(
            sample,
            OneRowReweighted(),
            rows * count,
            token=lambda number: (number // count, take(own, number % count), 1),
        )
        return values.reshape(rows, count, -1)

    runs = [curves(at, rows) for at, rows in enumerate(sizes)]
    xp = namespace(runs)
    return InfluenceCurves(
        problem.layout, problem.estimate, xp.asarray(shares), xp.concatenate(runs)
    )


def weighted_problem(call: Call, method: str, derivatives: bool) -> Problem:
    problem = Problem.create(call, call.read(), widen=True)
    problem.require_weights(method, derivatives)
    if derivatives:
        warn_if_blind_to_extremes(problem, method)
    return problem


def _check(problem: Problem, influence: Array, method: str, derivatives: bool = False) -> None:
    problem.report_unusable(influence, f"The {method}'s influence values")
    warn_if_not_smooth(problem, influence, method, derivatives and misses_jumps(problem, influence))
