"""The classical two-sample test, for comparison."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxresample._analysis.call import Call
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.problem import Problem
from jaxresample._arrays import root
from jaxresample._inputs.arguments import one_of
from jaxresample._inputs.data import read_data
from jaxresample._results.pvalues import ALTERNATIVES
from jaxresample._results.significance import ParametricTestResult
from jaxresample._statistics.moments import mean, var
from jaxresample._statistics.two_sample import difference


@entry_point
def parametric_test(
    a: Any,
    b: Any,
    distribution: str = "t",
    alternative: str = "two-sided",
    *,
    nan_policy: str = "raise",
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> ParametricTestResult:
    """Test mean(a) - mean(b) with pooled variance, against Student's "t" or the "normal".

    >>> import jaxresample as jrs
    >>> round(float(jrs.parametric_test(*jrs.datasets.mouse(), alternative="greater").pvalue), 4)
    0.1405
    """
    distribution = one_of("distribution", distribution, ("t", "normal"))
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    data = read_data((a, b), False, nan_policy, names=("a", "b"), least_rows=1)
    degrees = sum(data.sizes) - 2
    if degrees < 1:
        raise ValueError("a and b have one row each, which gives no variance. Pass more rows.")
    call = Call(difference(mean), (a, b), False, (), nan_policy, None, progress, devices)
    problem = Problem.create(call, data, widen=True)

    def pooled_error() -> Any:
        (m, n), variances = data.sizes, [var.evaluate(x) for x in problem.on_device.samples]
        pooled = jax.tree.map(lambda x, y: (m * x + n * y) / degrees, *variances)
        return root(problem.layout.flatten(pooled, problem.on_device.dtype) * (1 / m + 1 / n))

    se = problem.engine.fetch(problem.engine.call(pooled_error))
    df = degrees if distribution == "t" else None
    return ParametricTestResult(problem.layout, problem.estimate, se, alternative, df)
