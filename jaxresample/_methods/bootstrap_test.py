"""Bootstrap tests: resample from a distribution in which the null hypothesis holds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxresample._analysis.call import Call
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.problem import Problem
from jaxresample._analysis.significance import pooled, require_alike, run_test
from jaxresample._arrays import Array, Tree
from jaxresample._inputs.arguments import one_of, replicate_count
from jaxresample._inputs.keys import seed_from
from jaxresample._inputs.order import as_given
from jaxresample._plans.base import Part, Simulated
from jaxresample._plans.independent import WithReplacement
from jaxresample._results.pvalues import ALTERNATIVES
from jaxresample._results.significance import SignificanceResult


@entry_point
def bootstrap_test(
    statistic: Callable[..., Tree],
    *data: Any,
    key: Any = None,
    null: str | Callable[..., Tree] = "pooled",
    alternative: str = "two-sided",
    n_resamples: int = 9999,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> SignificanceResult:
    """Compare a statistic with its values on data resampled under the null hypothesis.

    Parameters
    ----------
    null
        "pooled" draws every group from all the rows: one distribution. "shift" moves each group
        to the common mean and resamples within it: equal means. Or a JAX function
        ``(key, *data) -> data`` that simulates your own null.
    alternative
        As for `permutation_test`. The other arguments are as for `bootstrap`.
    """
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    if callable(null):
        checked, parts = call.read(alters=True), _simulated(null)
    else:
        parts = _NULLS[one_of("null", null, _NULLS)]
        checked = call.read((f"null={null!r}", False), pools=True, alters=null == "shift")
        if len(checked.samples) < 2:
            raise TypeError(
                f"null={null!r} compares two or more groups. For one sample, simulate the null: "
                "null=lambda key, x: jax.random.choice(key, x - x.mean() + mu, x.shape)."
            )
        require_alike(checked, "share a null distribution")
    seed, count = seed_from(key, "A bootstrap test draws at random"), replicate_count(n_resamples)
    moved = () if callable(null) else [None] * len(checked.samples)
    return run_test(
        "Bootstrap test", call, checked, seed, parts, count, alternative, moved_within=moved
    )


def _pooled(problem: Problem) -> list[Part]:
    pool, sizes = pooled(problem.on_device.arguments), problem.data.sizes
    return [
        problem.part(pool, WithReplacement(sum(sizes), size), token=problem.keys(at), pooled=True)
        for at, size in enumerate(sizes)
    ]


def _shifted(problem: Problem) -> list[Part]:
    pool = pooled(problem.on_device.arguments)

    def shift(own: Array, everyone: Array) -> Array:
        return own - own.mean(axis=0, keepdims=True) + everyone.mean(axis=0, keepdims=True)

    samples = zip(problem.on_device.samples, problem.data.sizes, strict=True)
    return [
        problem.part(
            jax.tree.map(shift, sample, pool), WithReplacement(size, size), token=problem.keys(at)
        )
        for at, (sample, size) in enumerate(samples)
    ]


def _simulated(simulate: Callable[..., Tree]) -> Callable[[Problem], list[Part]]:
    def parts(problem: Problem) -> list[Part]:
        data = problem.on_device.arguments
        plan = Simulated(lambda key: simulate(key, *as_given(data)))
        return [problem.part(data, plan, token=problem.keys(0))]

    return parts


_NULLS: dict[str, Callable[[Problem], list[Part]]] = {"pooled": _pooled, "shift": _shifted}
