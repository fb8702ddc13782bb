"""The ABC interval (DiCiccio and Efron, 1992): BCa by derivatives instead of resamples."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree, divide, take
from jaxresample._core.call import Call, entry_point
from jaxresample._core.doubts import warn_if_not_finite, warn_if_not_smooth
from jaxresample._jackknife.derivatives import (
    deferred_bias,
    influence_of,
    misses_jumps,
    per_unit,
    second_derivative,
)
from jaxresample._jackknife.influence import inspect_with_weights
from jaxresample._jackknife.reweighting import ArrayFunction, Reweighting
from jaxresample._results.intervals import Interval, Tails
from jaxresample._results.moments import length


@entry_point
def abc_interval(
    statistic: Callable[..., PyTree],
    *data: object,
    level: float = 0.95,
    alternative: str = "two-sided",
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Interval:
    """Approximate the BCa interval of a smooth statistic, with no random draws.

    Its bias correction is z0 = a - gamma, from the acceleration a and the total curvature gamma,
    as in R's ``boot::abc.ci``.

    Parameters
    ----------
    statistic, *data, paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`. JAX must be able to differentiate the statistic.
    level, alternative
        As for `BootstrapResult.ci`.

    Returns
    -------
    Interval
        ``low`` and ``high``, each shaped like the statistic. Doubts about it are only warnings.

    References
    ----------
    DiCiccio, T. and Efron, B. (1992). More accurate confidence intervals in exponential families.
    Biometrika 79, 231-245.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> low, high = jrs.abc_interval(jrs.stats.corr, *jrs.datasets.law_school())
    >>> print(f"{low:.3f} {high:.3f}")
    0.338 0.942
    """
    tails = Tails.read(level, alternative)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    problem = inspect_with_weights(call, call.read(), "abc_interval", derivatives=True)
    reweighting = Reweighting.of(problem)
    influence = influence_of(reweighting)
    warn_if_not_smooth(
        problem, influence, "ABC interval", lambda: misses_jumps(reweighting, influence)
    )
    levels = np.array(tails.closed, problem.on_device.dtype)
    slopes, bias = per_unit(influence, reweighting.sizes).T, deferred_bias(problem, reweighting)()
    job = reweighting.prepare("ABC", _ends, *problem.engine.put((slopes, bias)), levels)
    ends = job.run(range(problem.layout.size), fixed_count=True).T
    warn_if_not_finite(problem, ends, "The ABC interval's ends")
    return tails.interval(lambda p: ends[tails.closed.index(float(p))], problem.layout)


def _ends(
    statistic: ArrayFunction, slopes: jax.Array, bias: jax.Array, levels: jax.Array
) -> ArrayFunction:
    """Return the map from a component's number to its interval's end at each of ``levels``."""

    def ends(component: jax.Array) -> jax.Array:
        slope = take(slopes, component)
        se = length(slope[:, None])[0]
        direction = divide(slope, se, otherwise=0)

        def along(step: jax.Array) -> jax.Array:
            return take(statistic(1 + step * direction), component)

        acceleration = (direction**3).sum() / 6
        excess = take(bias, component) - second_derivative(along, levels.dtype) / 2
        scores = acceleration - divide(excess, se, otherwise=0) + jax.scipy.special.ndtri(levels)
        stretch = 1 - acceleration * scores
        steps = jnp.where(stretch > 0, scores / stretch**2, jnp.nan)
        return jnp.stack([along(step) for step in steps])

    return ends
