"""The classical two-sample test, for comparison."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxresample._base.arrays import Array, as_table, from_table, namespace
from jaxresample._core.call import Call, entry_point
from jaxresample._core.inspect import Problem, inspect
from jaxresample._data.data import RawData
from jaxresample._data.options import one_of
from jaxresample._hypothesis.result import ParametricTestResult
from jaxresample._results.moments import length
from jaxresample._results.pvalues import ALTERNATIVES
from jaxresample._statistics.moments import mean
from jaxresample._statistics.two_sample import difference


@entry_point
def parametric_test(
    a: object,
    b: object,
    distribution: str = "t",
    alternative: str = "two-sided",
    *,
    nan_policy: str = "raise",
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> ParametricTestResult:
    """Test the difference of two means by the classical test with pooled variance.

    Parameters
    ----------
    a, b : array_like, frame or dict
        Independent samples. Each column is tested on its own.
    distribution : {"t", "normal"}
        What the standardised mean(a) - mean(b) is compared with.
    alternative : {"two-sided", "greater", "less", "absolute"}
        As for `permutation_test`.
    nan_policy, progress, devices
        As for `bootstrap`.

    Returns
    -------
    ParametricTestResult
        The ``estimate``, with its ``se``, ``pvalue`` and ``ci()``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> round(float(jrs.parametric_test(*jrs.datasets.mouse(), alternative="greater").pvalue), 4)
    0.1405
    """
    distribution = one_of("distribution", distribution, ("t", "normal"))
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    call = Call(difference(mean), (a, b), False, (), nan_policy, None, progress, devices)

    data = RawData(call.data, ("a", "b"), False, nan_policy, least_rows=1).floats()
    if (degrees := sum(data.sizes) - 2) < 1:
        raise ValueError("a and b have one row each, which gives no variance. Pass more rows.")
    problem = inspect(call, data, widen=True)
    se, df = _pooled_se(problem, degrees), degrees if distribution == "t" else None
    return ParametricTestResult(problem.layout, problem.estimate, se, alternative, df)


def _pooled_se(problem: Problem, degrees: int) -> Array:
    """Return the standard error of each difference of means, from the pooled variance."""
    samples = (problem.on_device if problem.engine.traced else problem.data).samples
    (m, n), xp = problem.data.sizes, namespace(samples)
    residuals = xp.concatenate([_centred(as_table(sample)) for sample in samples])
    errors = from_table(length(residuals, (1 / m + 1 / n) / degrees), samples[0][0])
    return problem.layout.flatten(errors, problem.estimate.dtype)


@np.errstate(invalid="ignore")
def _centred(table: Array) -> Array:
    offsets = table - table[:1]  # A constant column then gives zeros exactly.
    return offsets - offsets.mean(axis=0, keepdims=True)
