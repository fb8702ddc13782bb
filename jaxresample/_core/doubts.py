"""Warnings for the cases in which a method is known to fail."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, Sample, any_in_batch, as_table, is_traced
from jaxresample._base.errors import warn
from jaxresample._core.inspect import Problem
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
            or (statistic.smooth is None and _looks_ordinal(problem, np.asarray(values)))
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


@np.errstate(invalid="ignore")
def warn_if_blind_to_extremes(problem: Problem, method: str) -> None:
    """For a method whose weights are never zero, and so never move a maximum or a minimum.

    A maximum that only steadies a sum cancels, so this looks for a jump at a weight of zero.
    """
    if problem.engine.traced or not (problem.row_use and problem.row_use.has_extremes):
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
    without, with_slight = job.run(range(4), fixed_count=True).reshape(2, 2, -1)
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
    if problem.row_use and not problem.row_use.orders_rows:
        return False
    few = min(_FEW_VALUES * len(problem.data.samples), (len(values) + 1) // 2)
    counts = [len(np.unique(column)) for column in values[:: len(values) // 4096 + 1].T]
    fewest = min((count for count in counts if count > 1), default=1)
    if fewest > few:
        return False
    rows = sum(len(np.unique(as_table(sample), axis=0)) for sample in problem.data.samples)
    if problem.statistic.in_python:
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
            "Under jit, a float32 jackknife may lose its se and bias to rounding. Centre the data"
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


def warn_if_statistic_failed(
    problem: Problem, failed: Any, total: int, remedy: str = "", ranked: Array | None = None
) -> None:
    """Warn once of replicates that are left out. Intervals come from those ``ranked``."""
    if is_traced(problem.estimate, failed):
        return
    if not np.isfinite(problem.estimate).all():
        if problem.data.is_finite():  # With nan_policy="propagate" the caller expects this.
            warn(
                f"{problem.statistic.name} is NaN or infinite on the sample itself, so it has no "
                "summaries. Look for a constant column, a division by zero, or labels that are "
                "separated or have a class too many."
            )
    elif failed:
        infinite = ranked is not None and np.isinf(ranked).any()
        kept = " Infinite ones keep their rank in the quantiles of an interval." * bool(infinite)
        warn(
            f"{failed:,} of {total:,} replicates failed ({failed / total:.2%}): the statistic was "
            "not finite on them. They are left out of the summaries, and counted in "
            f"n_failed.{kept} {remedy}".strip()
        )


def warn_if_not_finite(problem: Problem, values: Array, name: str) -> None:
    """Warn of values that cannot be left out, and so make the result NaN."""
    warn_if_statistic_failed(problem, 0, 1)
    if not is_traced(values) and (np.isfinite(problem.estimate) & ~np.isfinite(values)).any():
        warn(f"{name} are not all finite, so neither is the result. Use jrs.bootstrap.")
