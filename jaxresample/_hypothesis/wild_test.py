"""The wild bootstrap test of one least-squares coefficient.

One pass over the rows gives sums within clusters, and a refit needs only those. Let Q be an
orthonormal basis of the regressors, whose last column q is the part of the tested one that the
others leave unexplained. Holding the coefficient t standard errors below its estimate adds a
multiple t of q to the residuals, so all that a refit needs is linear in t.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import (
    Array,
    divide,
    group_sums,
    is_traced,
    matmul,
    namespace,
)
from jaxresample._base.errors import warn
from jaxresample._core.call import entry_point
from jaxresample._data.options import engine_for, one_of, real_number, replicate_count, seed_from
from jaxresample._engine import Engine
from jaxresample._engine.memory import require_memory
from jaxresample._hypothesis.least_squares import COARSEST, norm, project, warn_if_not_fitted
from jaxresample._hypothesis.regressors import Regression, read_regression
from jaxresample._hypothesis.wild_result import WildTestResult
from jaxresample._plans.bits import replicate_key
from jaxresample._plans.variates import WILD_WEIGHTS, equally_likely, numbered_pattern
from jaxresample._results.layout import Layout
from jaxresample._results.pvalues import ALTERNATIVES

_ENOUGH_CLUSTERS = {"rademacher": 10, "webb": 5}
_MOST_TO_ENUMERATE = 31  # Clusters. No run is as long as 2**31.
_VALUES_KEPT = 8  # A replicate's five terms, and its steps in an interval.


@entry_point
def wild_test(
    x: object,
    y: object,
    coefficient: str | int,
    value: float = 0,
    clusters: object = None,
    weights: str = "rademacher",
    alternative: str = "two-sided",
    n_resamples: int = 9999,
    key: object = None,
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> WildTestResult:
    """Test a least-squares coefficient by the wild cluster bootstrap-t, with the null imposed.

    Parameters
    ----------
    x, y : array_like or frame
        The regressors, which get an intercept, and the response.
    coefficient, value
        A column's name, or its position in x, and its coefficient under the null hypothesis.
    clusters : array_like, str or list of str, optional
        One label a row, or the names of columns of x, which are then not regressors. Several
        stand for their combination, not for two-way clusters. By default each row is its own.
    weights : {"rademacher", "webb"}
        What multiplies a cluster's residuals: one of two values, or of six.
    alternative : {"two-sided", "greater", "less"}
        "two-sided" compares absolute values of t.
    n_resamples, key
        If there are at most ``n_resamples`` patterns of weights, each is used once, and no key
        is needed. Otherwise that many are drawn at random.
    nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Returns
    -------
    WildTestResult
        The coefficient as ``estimate``, with its ``se``, ``t``, ``pvalue`` and ``ci()``.

    References
    ----------
    Cameron, Gelbach and Miller (2008), Bootstrap-based improvements for inference with clustered
    errors, *The Review of Economics and Statistics* 90, 414-427.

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

    regression = read_regression(x, y, coefficient, clusters, "clusters", nan_policy)
    n_clusters = len(regression.y) if regression.labels is None else regression.labels.count
    if n_clusters < 2:
        raise ValueError(
            "There is a single cluster, so nothing varies between clusters. Pass labels for at "
            "least two, or leave clusters out."
        )
    engine = engine_for(regression.y.dtype, batch_size, progress, devices)
    count, seed = _count_and_seed(weights, n_clusters, count, key)
    fit = _fit_by_cluster(regression, n_clusters)
    _warn_if_few(n_clusters, "rows" if clusters is None else "clusters", weights)
    warn_if_not_fitted(fit.se)
    t = (fit.estimate - value) / fit.se
    fit, t = engine.put((fit, t)) if engine.traced else (fit, t)
    terms, rounding = _run_refits(engine, fit, weights, seed, count)
    name = regression.names[regression.tested]
    return WildTestResult(
        replace(Layout.of(0.0), title="a coefficient", names=(name,)),
        fit.estimate.reshape(1),
        fit.se.reshape(1),
        t.reshape(1),
        terms,
        rounding.reshape(1),
        value,
        alternative,
        weights,
        exact=seed is None,
        n_clusters=n_clusters,
        _clustered=clusters is not None,
    )


def _count_and_seed(
    weights: str, clusters: int, n_resamples: int, key: object
) -> tuple[int, Array | None]:
    """Return how many patterns of weights to use, and their seed: None if that is all of them."""
    choices = len(WILD_WEIGHTS[weights])
    count, seed = choices ** min(clusters, _MOST_TO_ENUMERATE), None
    if count > n_resamples:
        why = f"This test draws from {choices}^{clusters} patterns of weights"
        count, seed = n_resamples, seed_from(key, why)
    require_memory(count, _VALUES_KEPT, "Ask for a smaller n_resamples.")
    return count, seed


def _run_refits(
    engine: Engine, fit: "_Fit", weights: str, seed: Array | None, count: int
) -> tuple[Array, Array]:
    """Return the five terms of each replicate, and the relative rounding error of their t."""

    def build(scores: _Scores, seed: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        values, clusters = np.array(WILD_WEIGHTS[weights], scores.shift.dtype), len(scores.shift)

        def refit(number: jax.Array) -> jax.Array:
            if seed is None:
                return scores.refit(numbered_pattern(number, values, clusters))
            return scores.refit(equally_likely(replicate_key(seed, number), values, clusters))

        return refit

    # A trace may refit in float32 what NumPy fitted in float64.
    least_rounding = 8 * float(np.finfo(fit.scores.shift.dtype).eps)
    scores = fit.scores._replace(rounding=fit.scores.rounding + least_rounding)
    job = engine.prepare(build, scores, seed, name=("wild", weights))
    return job.run(range(count)), fit.rounding + least_rounding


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


class _Scores(NamedTuple):
    """Sums within each cluster, of shape (clusters, coefficients)."""

    residual: Array
    """Of Q times the residuals, scaled so that the last column has length 1 / ``correction``."""
    shift: Array
    """Of Q times q."""
    correction: Array
    """The root of CR1's factor."""
    rounding: Array
    """The relative error of ``shift``."""

    def refit(self, weights: jax.Array) -> jax.Array:
        """Return the five terms of one replicate's t, as `wild_result` defines them."""
        # Equal weights give back the sample. With that part taken out, those ties are exact.
        common, rest = weights[0], weights - weights[0]

        def leftover(sums: Array) -> jax.Array:
            return rest * sums[:, -1] - matmul(self.shift, matmul(rest, sums))

        fixed = self.correction * (common * self.residual[:, -1] + leftover(self.residual))
        moving = self.correction * leftover(self.shift)
        speed = norm(moving)
        speed = jnp.where(speed <= self.rounding * norm(self.shift[:, -1]), 0, speed)
        direction = moving * divide(jnp.ones_like(speed), speed, 0)
        along = (fixed * direction).sum()
        start, slope = ((rest * sums[:, -1]).sum() for sums in (self.residual, self.shift))
        return jnp.stack([start, common + slope, along, speed, norm(fixed - along * direction)])


class _Fit(NamedTuple):
    estimate: Array
    se: Array
    scores: _Scores
    rounding: Array
    """The relative error of a t statistic."""


@np.errstate(all="ignore")
def _fit_by_cluster(regression: Regression, count: int) -> _Fit:
    """Fit by least squares, and sum the scores within clusters.

    What a concrete call refuses, a traced one answers with NaN.
    """
    basis, along, residuals, unit, noise, blur = project(regression)
    xp, (rows, width) = namespace(residuals), basis.shape
    whole = xp.concatenate([xp.full((rows, 1), rows**-0.5, basis.dtype), basis], axis=1)
    residual, shift = whole * residuals[:, None], whole * basis[:, -1:]
    if regression.labels is not None:
        residual, shift = (group_sums(z, regression.labels.codes) for z in (residual, shift))
    correction = math.sqrt(count * (rows - 1) / ((count - 1) * (rows - width - 1)))
    spread = correction * norm(residual[:, -1])
    if not is_traced(spread) and spread <= noise:
        raise ValueError(
            f"The standard error of {regression.names[regression.tested]!r} is zero but for "
            "rounding, so it has no t. Either x fits y exactly, or there are too few clusters "
            "for the columns that are constant within them. Drop some columns, or add clusters."
        )
    spread = xp.where((spread > noise) & (blur < 1), spread, np.nan)
    # The sign of q is QR's choice. It cancels from t, but not from a replicate's numerator.
    scaled = residual * xp.sign(unit) / spread
    scores = _Scores(
        scaled, shift, xp.asarray(correction, spread.dtype), xp.minimum(blur, COARSEST)
    )
    rounding = xp.minimum(noise / spread, COARSEST)
    return _Fit(along * unit, spread * abs(unit), scores, rounding)
