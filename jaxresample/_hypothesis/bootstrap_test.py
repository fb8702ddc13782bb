"""Bootstrap tests: resample from a distribution in which the null hypothesis holds."""

import functools
from collections.abc import Callable, Sequence

import jax

from jaxresample._base.arrays import PyTree
from jaxresample._core.call import Call, entry_point
from jaxresample._core.choose import choose
from jaxresample._core.inspect import Problem, inspect
from jaxresample._core.run import Parts
from jaxresample._data.data import Data
from jaxresample._data.encodings import decoded
from jaxresample._data.options import flag, one_of, replicate_count, seed_from
from jaxresample._hypothesis.result import SignificanceResult
from jaxresample._hypothesis.significance import Question, pooled, require_alike, run_test
from jaxresample._plans.base import PlannedSample, Simulated
from jaxresample._plans.replacement import WithReplacement
from jaxresample._results.pvalues import ALTERNATIVES


@entry_point
def bootstrap_test(
    statistic: Callable[..., PyTree],
    *data: object,
    key: object = None,
    null: str | Callable[..., PyTree] = "pooled",
    alternative: str = "two-sided",
    n_resamples: int = 9999,
    keep_replicates: bool = True,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> SignificanceResult:
    """Compare a statistic with its values on data resampled under the null hypothesis.

    Parameters
    ----------
    statistic, *data, key
        As for `bootstrap`.
    null : {"pooled", "shift"} or callable
        "pooled" draws every group from all the rows: one distribution. "shift" moves each group
        to the common mean and resamples within it: equal means. Or a JAX function
        ``(key, *data) -> data`` that simulates your own null.
    alternative : {"two-sided", "greater", "less", "absolute"}
        As for `permutation_test`.
    keep_replicates : bool
        If False, keep only counts: the p-values are the same, and memory does not grow with B.
    n_resamples, paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Returns
    -------
    SignificanceResult
        The ``estimate``, its ``pvalue``, and the ``replicates`` under the null hypothesis.

    References
    ----------
    Efron and Tibshirani (1993), *An Introduction to the Bootstrap*, chapter 16.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> gap = jrs.stats.difference(jrs.stats.mean)
    >>> test = jrs.bootstrap_test(gap, *jrs.datasets.mouse(), alternative="greater", key=0)
    >>> round(float(test.pvalue), 1)
    0.1
    """
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    keep = flag("keep_replicates", keep_replicates)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)

    checked, parts = _read(call, null)
    seed, count = seed_from(key, "A bootstrap test draws at random"), replicate_count(n_resamples)
    problem = inspect(call, checked, seed, widen=True)
    moved_within = () if callable(null) else [None] * len(checked.samples)
    question = Question("Bootstrap test", alternative, keep, checked.dtype)
    return run_test(problem, choose(problem), parts, count, question, moved_within)


def _read(call: Call, null: str | Callable[..., PyTree]) -> tuple[Data, Parts]:
    if callable(null):
        return call.read(makes_new_values=True), functools.partial(_simulated, null)
    parts = _NULLS[one_of("null", null, _NULLS)]
    pairing = f"null={null!r}", False
    data = call.read(pairing, exchanges_rows=True, makes_new_values=parts is _shifted)
    if len(data.samples) < 2:
        raise TypeError(
            f"null={null!r} compares two or more groups. For one sample, simulate the null: "
            "null=lambda key, x: jax.random.choice(key, x - x.mean() + mu, x.shape)."
        )
    require_alike(data, "share a null distribution")
    return data, parts


def _pooled(problem: Problem) -> list[PlannedSample]:
    """Draw each group from the rows of all."""
    pool, sizes = pooled(problem.on_device.arguments), problem.data.sizes
    return [
        problem.part(pool, WithReplacement(sum(sizes), size), to_key=problem.keys(at), pooled=True)
        for at, size in enumerate(sizes)
    ]


def _shifted(problem: Problem) -> list[PlannedSample]:
    """Move each group to the common mean, and draw from its own rows."""
    pool = pooled(problem.on_device.arguments)

    def shift(own: jax.Array, everyone: jax.Array) -> jax.Array:
        return own - own.mean(axis=0, keepdims=True) + everyone.mean(axis=0, keepdims=True)

    samples = zip(problem.on_device.samples, problem.data.sizes, strict=True)
    return [
        problem.part(
            jax.tree.map(shift, sample, pool), WithReplacement(size, size), to_key=problem.keys(at)
        )
        for at, (sample, size) in enumerate(samples)
    ]


def _simulated(simulate: Callable[..., PyTree], problem: Problem) -> list[PlannedSample]:
    data = problem.on_device.arguments
    plan = Simulated(lambda key: simulate(key, *decoded(data)))
    return [problem.part(data, plan, to_key=problem.keys(0))]


_NULLS: dict[str, Parts] = {"pooled": _pooled, "shift": _shifted}
