"""The wild bootstrap test of one least-squares coefficient."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxresample._analysis.cluster_scores import Scores, fit_by_cluster
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.regressors import read_regression
from jaxresample._arrays import Array, is_traced
from jaxresample._draws.bits import replicate_key
from jaxresample._draws.variates import WILD_WEIGHTS, equally_likely, numbered_pattern
from jaxresample._engine.memory import require_room
from jaxresample._errors import warn
from jaxresample._inputs.arguments import engine_for, one_of, real_number, replicate_count
from jaxresample._inputs.keys import seed_from
from jaxresample._results.layout import Layout
from jaxresample._results.pvalues import ALTERNATIVES
from jaxresample._results.wild import WildTestResult

_ENOUGH_CLUSTERS = {"rademacher": 10, "webb": 5}
_MOST_TO_ENUMERATE = 31  # Clusters. No run is as long as 2**31.
_VALUES_KEPT = 8  # A replicate's five terms, and its steps in an interval.


@entry_point
def wild_test(
    x: Any,
    y: Any,
    coefficient: str | int,
    value: float = 0,
    clusters: Any = None,
    weights: str = "rademacher",
    alternative: str = "two-sided",
    n_resamples: int = 9999,
    key: Any = None,
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> WildTestResult:
    """Test a least-squares coefficient by the wild cluster bootstrap-t, with the null imposed.

    Parameters
    ----------
    x, y
        The regressors, which get an intercept, and the response.
    coefficient, value
        A column's name, or its position in x, and its coefficient under the null hypothesis.
    clusters
        One label a row, or the name of a column of x, which is then not a regressor. By default
        each row is its own cluster.
    weights
        What multiplies a cluster's residuals: "rademacher" (two values) or "webb" (six).
    alternative
        "two-sided", which compares absolute values of t, "greater" or "less".
    n_resamples, key
        If there are at most ``n_resamples`` patterns of weights, each is used once, and no key
        is needed. Otherwise that many are drawn at random.
    nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> lsat, gpa = jrs.datasets.law_school()
    >>> test = jrs.wild_test(lsat, gpa, 0, n_resamples=2**15)
    >>> test.exact, bool(test.pvalue < 0.05)
    (True, True)
    """
    weights = one_of("weights", weights, WILD_WEIGHTS)
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    value, count = real_number("value", value), replicate_count(n_resamples)
    if not math.isfinite(value):
        raise ValueError(f"value must be a finite number, not {value}.")
    regression = read_regression(x, y, coefficient, clusters, nan_policy)
    engine = engine_for(regression.y.dtype, batch_size, progress, devices)

    units, choices = regression.n_clusters, len(WILD_WEIGHTS[weights])
    patterns, seed = choices ** min(units, _MOST_TO_ENUMERATE), None
    if patterns <= count:
        count = patterns
    else:
        seed = seed_from(key, f"This test draws from {choices}^{units} patterns of weights")
    require_room(count, _VALUES_KEPT, "Ask for a smaller n_resamples.")

    fit, name = fit_by_cluster(regression), regression.names[regression.tested]
    _warn_if_few(units, "rows" if clusters is None else "clusters", weights)
    if not is_traced(fit.se) and np.isnan(fit.se):
        warn("The fit is not finite, so the test is NaN. Pass nan_policy='omit', or mend the data.")
    summaries = fit.estimate, fit.se, (fit.estimate - value) / fit.se, fit.rounding
    scores = fit.scores
    if engine.traced:
        summaries, scores = engine.put((summaries, scores))
    estimate, se, t, rounding = (each.reshape(1) for each in summaries)
    # A trace may refit in float32 what NumPy fitted in float64.
    least_rounding = 8 * float(np.finfo(scores.shift.dtype).eps)
    scores = scores._replace(rounding=scores.rounding + least_rounding)
    job = engine.prepare(functools.partial(_refits, weights), scores, seed, name=("wild", weights))
    return WildTestResult(
        replace(Layout.of(0.0), title="a coefficient", names=(name,)),
        estimate,
        se,
        t,
        job.run(range(count)),
        rounding + least_rounding,
        value,
        alternative,
        weights,
        exact=seed is None,
        n_clusters=units,
        _clustered=clusters is not None,
    )


def _refits(weights: str, scores: Scores, seed: Array | None) -> Callable[[Array], Array]:
    values, units = np.array(WILD_WEIGHTS[weights], scores.shift.dtype), len(scores.shift)

    def refit(number: jax.Array) -> Array:
        if seed is None:
            return scores.refit(numbered_pattern(number, values, units))
        return scores.refit(equally_likely(replicate_key(seed, number), values, units))

    return refit


def _warn_if_few(count: int, units: str, weights: str) -> None:
    if count >= _ENOUGH_CLUSTERS[weights]:
        return
    if weights == "webb":
        warn(f"With only {count} {units}, even Webb's weights give a rough p-value. Gather more.")
    else:
        warn(
            f"With only {count} {units}, Rademacher weights have {2**count} patterns, and the "
            f"two-sided p-value moves in steps of 1/{2 ** (count - 1)}. Use Webb's weights: "
            "weights='webb'."
        )
