"""Influence values and curves: how a statistic changes as mass moves to one row."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from jax.typing import ArrayLike

from jaxresample._base.arrays import Array, PyTree, is_traced, namespace, take
from jaxresample._core.call import Call, entry_point
from jaxresample._core.doubts import (
    warn_if_blind_to_extremes,
    warn_if_not_finite,
    warn_if_not_smooth,
    warn_if_rounding_dominates,
)
from jaxresample._core.inspect import Problem, inspect
from jaxresample._core.run import run_on_one_sample
from jaxresample._data.data import Data
from jaxresample._data.floats import read_array
from jaxresample._engine.later import Later
from jaxresample._jackknife.derivatives import deferred_bias, influence_of, misses_jumps
from jaxresample._jackknife.influence_result import (
    InfinitesimalResult,
    InfluenceCurves,
    InfluenceResult,
)
from jaxresample._jackknife.jackknife import REPORT_CI, read_with_clusters
from jaxresample._jackknife.reweighting import Reweighting
from jaxresample._plans.deletion import OneRowReweighted
from jaxresample._results.doubts import Flag
from jaxresample._results.moments import deviations
from jaxresample._schemes.clusters import read_clusters
from jaxresample._statistics.derived import Derived


@entry_point
def infinitesimal_jackknife(
    statistic: Callable[..., PyTree],
    *data: object,
    clusters: object = None,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> InfinitesimalResult:
    """Find influence values by differentiating a statistic in the weights of its rows.

    Parameters
    ----------
    statistic, *data, paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`. JAX must be able to differentiate the statistic.
    clusters
        One label a row, or the name of a column, to weight whole clusters. Each cluster then has
        one influence value, and the standard error is the cluster-robust sandwich.

    Returns
    -------
    InfinitesimalResult
        Its standard error costs one derivative for each component, or for each row if they are
        fewer.

    References
    ----------
    Efron, B. and Tibshirani, R. (1993). An Introduction to the Bootstrap, chapter 21.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> round(float(jrs.infinitesimal_jackknife(jrs.stats.corr, *jrs.datasets.law_school()).se), 4)
    0.1243
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    checked, labels = read_with_clusters(call, clusters)
    groups = None if labels is None else read_clusters(labels, checked.kept[0], REPORT_CI)
    problem = inspect_with_weights(call, checked, "infinitesimal_jackknife", derivatives=True)
    reweighting = Reweighting.of(problem, groups)
    influence, bias = influence_of(reweighting), deferred_bias(problem, reweighting)
    jumps = functools.partial(misses_jumps, reweighting, influence)
    _warn_of_doubts(problem, influence, "infinitesimal jackknife", jumps)
    # The bias rests on the same derivatives, so it is NaN where they are.
    later = cast(Array, Later(lambda: bias() + 0 * influence[0]))
    unit = "row" if groups is None else "cluster"
    return InfinitesimalResult(
        problem.layout, problem.estimate, influence, reweighting.sizes, later, _unit=unit
    )


@entry_point
def positive_jackknife(
    statistic: Callable[..., PyTree],
    *data: object,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> InfluenceResult:
    """Estimate influence values by counting each row twice in turn: (n + 1)(t(+i) - t).

    Parameters
    ----------
    statistic, *data, paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`. A plain function will do, if `explain` gives it sums or weights.

    Returns
    -------
    InfluenceResult

    References
    ----------
    Efron, B. (1982). The Jackknife, the Bootstrap and Other Resampling Plans, chapter 6.

    Examples
    --------
    >>> import numpy as np, jaxresample as jrs
    >>> jrs.positive_jackknife(np.mean, [1.0, 2.0, 6.0]).influence.round(6)
    array([-2., -1.,  3.])
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    problem = inspect_with_weights(call, call.read(), "positive_jackknife", derivatives=False)
    sizes = problem.data.sizes
    problem.require_memory(sum(sizes), "Return fewer values from the statistic.")
    runs = [
        run_on_one_sample(
            problem, at, OneRowReweighted(1, whole=True), size, to_key=lambda row: (row, 2, 1)
        )
        for at, size in enumerate(sizes)
    ]
    xp = namespace(runs)
    influence = xp.concatenate(
        [(n + 1) * deviations(run, problem.estimate) for n, run in zip(sizes, runs, strict=True)]
    )
    _warn_of_doubts(problem, influence, "positive jackknife")
    warn_if_rounding_dominates(problem, xp.concatenate(runs), max(sizes))
    return InfluenceResult(problem.layout, problem.estimate, influence, sizes)


@entry_point
def influence_curves(
    statistic: Callable[..., PyTree],
    *data: object,
    masses: ArrayLike | Sequence[float],
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> InfluenceCurves:
    """Evaluate a statistic with each of ``masses`` on each row, the rest spread evenly.

    Parameters
    ----------
    statistic, *data, paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`. A plain function will do, if `explain` gives it sums or weights.
    masses
        Shares in [0, 1). Mass 0 leaves the row out, and mass 1 / n gives the estimate.

    Returns
    -------
    InfluenceCurves

    Examples
    --------
    >>> import numpy as np, jaxresample as jrs
    >>> jrs.influence_curves(np.mean, [1.0, 2.0, 6.0], masses=[0, 0.5]).values[2].round(6)
    array([1.5 , 3.75])
    """
    shares = _read_masses(masses)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    problem = inspect_with_weights(call, call.read(), "influence_curves", derivatives=False)
    sizes, count = problem.data.sizes, len(shares)
    problem.require_memory(sum(sizes) * count, "Pass fewer masses.")

    def curves(sample: int, rows: int) -> Array:
        # The other rows keep weight 1, so that mass 0 is the jackknife even for unbiased_var.
        own = problem.engine.put(
            (shares * (rows - 1) / (1 - shares)).astype(problem.on_device.dtype)
        )
        values = run_on_one_sample(
            problem,
            sample,
            OneRowReweighted(),
            rows * count,
            to_key=lambda number: (number // count, take(own, number % count), 1),
        )
        return values.reshape(rows, count, -1)

    runs = [curves(at, rows) for at, rows in enumerate(sizes)]
    xp = namespace(runs)
    return InfluenceCurves(
        problem.layout, problem.estimate, xp.asarray(shares), xp.concatenate(runs)
    )


def _read_masses(masses: ArrayLike | Sequence[float]) -> Array:
    shares, _ = read_array(masses if np.ndim(masses) else [masses], "masses")
    in_range = is_traced(shares) or np.all((shares >= 0) & (shares < 1))
    if shares.ndim != 1 or not shares.size or not in_range:
        raise ValueError(
            "masses must be a list of shares in [0, 1), such as np.linspace(0, 1 / 3, 20)."
        )
    return shares


def inspect_with_weights(call: Call, data: Data, method: str, derivatives: bool) -> Problem:
    """Compute the estimate, and refuse a statistic that lacks weights, or derivatives."""
    problem = inspect(call, data, widen=True)
    problem.require_weights(method, derivatives)
    if derivatives:
        if isinstance(problem.statistic, Derived) and problem.statistic.traced:
            # Influence follows the function's values, also where a gradient would follow its rules.
            problem = replace(problem, statistic=replace(problem.statistic, traced=False))
        warn_if_blind_to_extremes(problem, method)
    return problem


def _warn_of_doubts(
    problem: Problem, influence: Array, method: str, jumps: Callable[[], Flag] = lambda: False
) -> None:
    warn_if_not_finite(problem, influence, f"The {method}'s influence values")
    warn_if_not_smooth(problem, influence, method, jumps)
