"""Warnings for the cases in which a method is known to fail."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, Sample, any_in_batch, as_table
from jaxresample._errors import warn
from jaxresample._results.moments import Moments

_ORDERING_PRIMITIVES = {"sort", "top_k", "reduce_max", "reduce_min", "argmax", "argmin"}
# Leaving out one row gives a median at most 3 values, and an interquartile range 5.
_FEW_VALUES = 6
_TOO_COARSE = (
    "The jackknife's replicates differ by little more than rounding error, so its se and bias are "
    "unreliable. Subtract a typical value from the data"
)
_USE_X64 = ", or use float64: outside jit, or with jax_enable_x64 on."


def warn_if_not_smooth(problem: Problem, values: Array, method: str, jumps: bool = False) -> None:
    """``values`` has one row for each row or cluster that was perturbed."""
    statistic = problem.statistic
    if problem.engine.traced:
        suspect = statistic.smooth is False
    else:
        suspect = _varies(problem) and (
            statistic.smooth is False
            or (statistic.smooth is None and _looks_ordinal(problem, values))
        )
    remedy = "Use the bootstrap, or the delete-d jackknife with sqrt(n) < d < n."
    flat = not problem.engine.traced and bool((values == values[:1]).all()) and _varies(problem)
    if suspect or jumps:
        name = "this one" if statistic.name == "statistic" else statistic.name
        found = "flat, and " if flat else ""
        warn(
            f"The {method} is {found}inconsistent for a statistic that is not smooth, such as "
            f"{name}: more data does not help. {remedy}"
        )
    elif flat:
        warn(
            f"The {method} is flat: no single row changes {statistic.name}, so its se is zero "
            f"although the data vary. {remedy}"
        )


def warn_if_blind_to_extremes(problem: Problem, method: str) -> None:
    """For a method whose weights are never zero, and so never move a maximum or a minimum.

    A maximum that only steadies a sum cancels, so this looks for a jump at a weight of zero.
    """
    if problem.engine.traced or not (problem.outline and problem.outline.has_extremes):
        return
    halves = [np.arange(size) % 2 for size in problem.data.sizes]

    def build(arguments: Sample, halves: list[Array]) -> Callable[[Array], Array]:
        weigh, dtype = problem.statistic.weigher_at_full_size(arguments), problem.on_device.dtype

        def on_half(at: Array) -> Array:
            slight = at // 2 * problem.epsilon
            weights = [jnp.where(x == at % 2, 1, slight).astype(dtype) for x in halves]
            return problem.layout.flatten(weigh([x / x.mean() for x in weights]), dtype)

        return on_half

    job = problem.engine.prepare(build, problem.on_device.arguments, halves)
    without, with_slight = job.run(range(4), snug=True).reshape(2, 2, -1)
    noise = problem.epsilon**0.5 * (np.abs(without) + np.abs(problem.estimate)).max(axis=0)
    if (np.abs(with_slight - without) > noise).any():
        warn(
            f"{problem.statistic.name} depends on a maximum or a minimum, which {method} never "
            "moves, so its error is understated. Use jrs.bootstrap with schemes.Subsample."
        )


def warn_if_rounding_dominates(problem: Problem, replicates: Array, units: int) -> None:
    """The jackknife multiplies the rounding error of its replicates by n."""
    engine, xp = problem.engine, jnp if problem.engine.traced else np
    spread = Moments.around(replicates, problem.estimate).spread(0)
    resolution = 4 * math.sqrt(units) * problem.epsilon
    coarse = spread < resolution * xp.abs(problem.estimate)
    if not engine.traced:
        if (coarse & (spread > 0)).any() and _varies(problem):
            single = problem.epsilon > np.finfo(np.float64).eps
            warn(_TOO_COARSE + (", or keep float32 out of the statistic." if single else "."))
    elif problem.on_device.dtype == np.float32 and problem.statistic.smooth is not False:
        # A difference of large values hides its rounding, so the data are checked too.
        tables = [as_table(lax.stop_gradient(sample)) for sample in problem.on_device.samples]
        spreads = jnp.concatenate([(table - table[:1]).std(axis=0) for table in tables])
        sizes = jnp.concatenate([jnp.abs(table).mean(axis=0) for table in tables])
        hidden = (spreads > 0) & (spreads < resolution * units * sizes)
        _warn_when_run((coarse.any() & (spreads > 0).any()) | hidden.any(), engine.placement.on_cpu)


def _varies(problem: Problem) -> bool:
    return any(bool((leaf != leaf[:1]).any()) for leaf in jax.tree.leaves(problem.data.arguments))


def _looks_ordinal(problem: Problem, values: np.ndarray) -> bool:
    """Whether many distinct rows give few distinct values, and the statistic orders its data."""
    if problem.outline and not problem.outline.orders_rows:
        return False
    few = min(_FEW_VALUES * len(problem.data.samples), (len(values) + 1) // 2)
    counts = [len(np.unique(column)) for column in values[:: len(values) // 4096 + 1].T]
    fewest = min((count for count in counts if count > 1), default=1)
    if fewest > few:
        return False
    rows = sum(len(np.unique(as_table(sample), axis=0)) for sample in problem.data.samples)
    if problem.statistic.finish:
        # There is no graph to read. A count of rows above a threshold also has two values, but
        # they average to the estimate, and unlike a median's they need not straddle it evenly.
        unbiased, straddled = (
            np.allclose(centre(values, axis=0), problem.estimate, rtol=1e-12, atol=0)
            for centre in (np.mean, np.median)
        )
        return 1 < fewest < rows / 2 and (straddled or not unbiased)
    graph, _, _ = problem.engine.trace(problem.flat_statistic, problem.on_device.arguments)
    return fewest < rows and bool(graph.primitive_names() & _ORDERING_PRIMITIVES)


def _warn_when_run(coarse: Array, on_cpu: bool) -> None:
    if not on_cpu:
        # A callback would stall the device on every run.
        warn(
            "A traced float32 jackknife may lose its se and bias to rounding. Centre the data"
            + _USE_X64
        )
        return

    def report(coarse: Array) -> None:
        jax.debug.callback(_report, coarse)

    # One callback for a whole batch; JAX would otherwise compile one for each member.
    lax.platform_dependent(any_in_batch(coarse), cpu=report, default=lambda _: None)


def _report(coarse: Array) -> None:
    if np.any(coarse):
        warn(_TOO_COARSE + _USE_X64)
