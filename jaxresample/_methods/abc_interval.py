"""The ABC interval (DiCiccio and Efron, 1992): BCa by derivatives instead of resamples."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.call import Call
from jaxresample._analysis.derivatives import (
    curvature,
    influence_of,
    misses_jumps,
    of_weights,
    second_derivative,
)
from jaxresample._analysis.diagnostics import warn_if_not_smooth
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, Tree, divide, root, take
from jaxresample._methods.influence import weighted_problem
from jaxresample._results.intervals import Interval, Tails


@entry_point
def abc_interval(
    statistic: Callable[..., Tree],
    *data: Any,
    level: float = 0.95,
    alternative: str = "two-sided",
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Interval:
    """Approximate the BCa interval of a smooth statistic, with no random draws.

    ``level`` and ``alternative`` are as for `BootstrapResult.ci`, and the rest as for `bootstrap`.
    It returns a bare `Interval`, so its doubts are only warnings.

    >>> import jaxresample as jrs
    >>> low, high = jrs.abc_interval(jrs.stats.corr, *jrs.datasets.law_school())
    >>> print(f"{low:.3f} {high:.3f}")
    0.338 0.942
    """
    tails = Tails.read(level, alternative)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    problem = weighted_problem(call, "abc_interval", derivatives=True)
    influence = influence_of(problem)
    warn_if_not_smooth(problem, influence, "ABC interval", misses_jumps(problem, influence))
    sizes = problem.data.sizes
    shares = influence / np.repeat(sizes, sizes)[:, None].astype(influence.dtype)
    shares, bias = problem.engine.put((shares.T, curvature(problem)()))
    job = problem.engine.prepare(lambda: _ends(problem, shares, bias, tails.closed))
    ends = job.run(range(problem.layout.size), snug=True).T
    problem.report_unusable(ends, "The ABC interval's ends")
    return tails.interval(lambda p: ends[tails.closed.index(p)], problem.layout)


def _ends(problem: Problem, shares: Array, bias: Array, levels: list[float]) -> Callable:
    statistic, dtype = of_weights(problem), problem.on_device.dtype

    def ends(component: Array) -> Array:
        share = take(shares, component)
        se = root((share**2).sum())
        direction = divide(share, se, otherwise=0)

        def along(step: Array) -> Array:
            return take(statistic(1 + step * direction), component)

        acceleration = (direction**3).sum() / 6
        bend = divide(
            take(bias, component) - second_derivative(along, problem) / 2, se, otherwise=0
        )
        scores = acceleration - bend + jax.scipy.special.ndtri(jnp.asarray(levels, dtype))
        stretch = 1 - acceleration * scores
        steps = jnp.where(stretch > 0, scores / stretch**2, jnp.nan)
        return jnp.stack([along(step) for step in steps])

    return ends
