"""The bootstrap with no Monte Carlo error."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.call import Call
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.positions import warn_if_rows_are_captured
from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, Tree, take
from jaxresample._plans.base import Part
from jaxresample._plans.counting import Count, place_values
from jaxresample._plans.selection import multisets
from jaxresample._results.ideal import IdealBootstrapResult

_MOST_RESAMPLES = 10_000_000


@entry_point
def ideal_bootstrap(
    statistic: Callable[..., Tree],
    *data: Any,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> IdealBootstrapResult:
    """Evaluate a statistic on every distinct resample, weighted by its probability.

    There are C(2n - 1, n) of them, and the limit is 10,000,000: one sample of 13 rows. The
    statistic must not depend on the order of the rows. The arguments are as for `bootstrap`.

    >>> import jaxresample as jrs
    >>> round(float(jrs.ideal_bootstrap(jrs.stats.median, jrs.datasets.mouse()[1]).se), 4)
    12.8609
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    checked = call.read()
    possible = Count.of_groupings(np.array([[size, size - 1] for size in checked.sizes]))
    count = possible.at_most(_MOST_RESAMPLES)
    if count is None:
        raise ValueError(
            f"There are {possible} distinct resamples, and ideal_bootstrap stops at "
            f"{_MOST_RESAMPLES:,}. Use jrs.bootstrap(statistic, *data, key=0)."
        )
    problem = Problem.create(call, checked, widen=True)
    problem.require_room(count, "Use jrs.bootstrap.")
    if not problem.statistic.has_weights:
        for sample in range(len(checked.sizes)):
            warn_if_rows_are_captured(problem, sample)
    replicates = problem.job(_parts, "ideal").run(range(count))
    chances = problem.engine.prepare(lambda: _probability(problem)).run(range(count))
    result = IdealBootstrapResult(problem.layout, problem.estimate, replicates, chances)
    problem.report_failures(result.n_failed, count, ranked=replicates)
    return result


def _parts(problem: Problem) -> list[Part]:
    sizes = problem.data.sizes
    radices = np.array([math.comb(2 * size - 1, size) for size in sizes], np.int32)

    def digit(place: int, radix: int) -> Callable[[Array], Array]:
        return lambda number: number // place % radix

    digits = map(digit, place_values(radices), radices)
    return [
        problem.part(sample, multisets(size), token=token)
        for sample, size, token in zip(problem.on_device.samples, sizes, digits, strict=True)
    ]


def _probability(problem: Problem) -> Callable[[Array], Array]:
    parts, sizes = _parts(problem), problem.data.sizes
    factorials = jnp.asarray(
        [float(math.factorial(k)) for k in range(max(sizes) + 1)], problem.on_device.dtype
    )
    all_distinct = math.prod(math.factorial(size) / size**size for size in sizes)

    def multinomial(number: Array) -> Array:
        counts = jnp.concatenate([part.weights(number) for part in parts])
        return all_distinct / take(factorials, counts.astype(np.int32)).prod()

    return multinomial
