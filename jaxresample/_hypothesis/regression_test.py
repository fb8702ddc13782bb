"""Freedman and Lane's permutation test of one least-squares coefficient.

The reduced model's fitted values add nothing to the tested coefficient or to a refit's residuals.
So a replicate is the t of the reordered residuals alone, on a basis that is found once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxresample._base.arrays import Array, is_traced, matmul, namespace, take
from jaxresample._core.call import entry_point
from jaxresample._core.inspect import keys_for
from jaxresample._data.labels import Labels
from jaxresample._data.options import engine_for, one_of, replicate_count
from jaxresample._engine import Engine, Job
from jaxresample._engine.memory import require_memory
from jaxresample._hypothesis.arrangements import count_and_seed
from jaxresample._hypothesis.least_squares import (
    COARSEST,
    norm,
    project,
    t_ratio,
    warn_if_not_fitted,
)
from jaxresample._hypothesis.regressors import read_regression
from jaxresample._hypothesis.result import SignificanceResult
from jaxresample._plans.permutations import Count, reorderings
from jaxresample._results.layout import Layout
from jaxresample._results.pvalues import ALTERNATIVES

_TOO_MANY = "Ask for a smaller n_resamples."


@entry_point
def regression_test(
    x: object,
    y: object,
    coefficient: str | int,
    strata: object = None,
    alternative: str = "two-sided",
    n_resamples: int = 9999,
    key: object = None,
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> SignificanceResult:
    """Test that a least-squares coefficient is zero, by permuting the residuals without it.

    The errors must be exchangeable. If their spread varies, or they come in clusters, use
    `wild_test`.

    Parameters
    ----------
    x, y : array_like or frame
        The regressors, which get an intercept, and the response.
    coefficient : str or int
        A column's name, or its position in x.
    strata : array_like, str or list of str, optional
        One label a row, or the names of columns of x, which are then not regressors. Residuals move
        only within their stratum. If the strata's means differ, also give x their indicators.
    alternative : {"two-sided", "greater", "less", "absolute"}
        "two-sided" is twice the smaller tail, and "absolute" compares absolute values of t.
    n_resamples, key
        If the residuals have at most ``n_resamples`` orders, each is used once, and no key is
        needed. Otherwise that many are drawn at random.
    nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Returns
    -------
    SignificanceResult
        The coefficient's classical t as ``estimate``, with its ``pvalue`` and ``replicates``.

    References
    ----------
    Freedman and Lane (1983), A nonstochastic interpretation of reported significance levels,
    *Journal of Business and Economic Statistics* 1, 292-298.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> test = jrs.regression_test(*jrs.datasets.law_school(), 0, key=0)
    >>> round(float(test.estimate), 2), bool(test.pvalue < 0.01)
    (4.44, True)
    """
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    count = replicate_count(n_resamples)
    regression = read_regression(x, y, coefficient, strata, "strata", nan_policy)
    engine = engine_for(regression.y.dtype, batch_size, progress, devices)
    within = regression.labels or Labels.single(len(regression.y))
    name = regression.names[regression.tested]
    count, seed = count_and_seed(Count.of_orders(within.sizes), None, count, key, draws=False)
    require_memory(count, 1, _TOO_MANY)

    basis, along, residuals, unit, noise, _ = project(regression)
    xp, (rows, width) = namespace(residuals), basis.shape
    scale = math.sqrt(rows - width - 1)
    se = norm(residuals) / scale
    if not is_traced(se) and se <= noise:
        raise ValueError(
            f"x fits y exactly, so {name!r} has no t. Drop any column that y was computed from."
        )
    # The sign of q is QR's choice, which the unit's undoes.
    se = xp.where(se > noise, se, np.nan) * xp.sign(unit)
    warn_if_not_fitted(se)
    # In standard errors. A trace may refit in float32 what NumPy fitted in float64.
    reduced, t = (residuals + along * basis[:, -1]) / se, (along / se).reshape(1)
    reduced, t = engine.put((reduced, t)) if engine.traced else (reduced, t)
    rounding = xp.minimum(noise / abs(se), COARSEST) + 8 * scale * float(np.finfo(t.dtype).eps)
    job = _refits(engine, basis, reduced, rounding, within, seed)
    return SignificanceResult(
        replace(Layout.of(0.0), title="a coefficient's t", names=(name,)),
        t,
        job.run(range(count)),
        rounding * (1 + abs(t)),
        alternative,
        exact=seed is None,
        _method="Permutation test",
        _source=_Refits(job),
    )


def _refits(
    engine: Engine,
    basis: Array,
    reduced: Array,
    rounding: Array,
    strata: Labels,
    seed: Array | None,
) -> Job:
    """Return the job that gives the t of each order of the reduced model's residuals."""
    reorder, scale = reorderings(strata, seed is None), math.sqrt(len(basis) - basis.shape[1] - 1)

    def build(
        basis: jax.Array, reduced: jax.Array, rounding: jax.Array, seed: jax.Array | None
    ) -> Callable[[jax.Array], Array]:
        def refit(number: jax.Array) -> Array:
            moved = take(reduced, reorder(number if seed is None else keys_for(seed, 0)(number)))
            coordinates = matmul(moved, basis)
            top, bottom = coordinates[-1:], norm(moved - matmul(basis, coordinates)) / scale
            return t_ratio(top, bottom, rounding)

        return refit

    name = "regression" if strata.count == 1 else None
    return engine.prepare(build, basis, reduced, rounding, seed, name=name)


@dataclass(frozen=True)
class _Refits:
    job: Job

    def extended(self, result: SignificanceResult, count: int) -> SignificanceResult:
        numbers = range(result.n_resamples, result.n_resamples + count)
        require_memory(numbers.stop, 1, _TOO_MANY)
        values = [result._replicates, self.job.run(numbers)]
        return result._with(_replicates=namespace(values).concatenate(values))
