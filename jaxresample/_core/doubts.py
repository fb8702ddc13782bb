"""Warnings for the cases in which a method is known to fail."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import (
    Array,
    Sample,
    all_finite,
    any_in_batch,
    as_table,
    is_traced,
    namespace,
)
from jaxresample._base.errors import advise, warn
from jaxresample._core.inspect import Problem
from jaxresample._results.doubts import FAILED, UNDEFINED, Flag, OneOf, check, possibly, warn_if
from jaxresample._results.moments import Moments

_ORDERING_PRIMITIVES = {"sort", "top_k", "reduce_max", "reduce_min", "argmax", "argmin"}
# Leaving out one row gives a median at most 3 values, and an interquartile range 5.
_FEW_VALUES = 6
_TOO_COARSE = (
    "The jackknife's replicates differ by little more than rounding error, so its se and bias are "
    "unreliable. Subtract a typical value from the data"
)
_USE_X64 = ", or use float64: outside jit, or with jax_enable_x64 on."
_REMEDY = "Use the bootstrap, or the delete-d jackknife with sqrt(n) < d < n."
_INCONSISTENT = (
    "The {method} is {flat}inconsistent for a statistic that is not smooth, such as {name}: more "
    f"data does not help. {_REMEDY}"
)


def warn_if_not_smooth(
    problem: Problem, values: Array, method: str, jumps: Callable[[], Flag] = lambda: False
) -> None:
    """``values`` has one row for each row or cluster that was perturbed."""
    statistic, orders_rows = problem.statistic, functools.cache(lambda: _orders_rows(problem))
    name = "this one" if statistic.name == "statistic" else statistic.name
    if is_traced(values) and statistic.smooth is False:
        advise(_INCONSISTENT.format(method=method, flat="", name=name))
    if is_traced(values) and statistic.smooth is None:
        orders_rows()  # It may call the user's function, which a check that is put off must not.

    @check
    def judge(values: Array) -> None:
        suspect: Flag = statistic.smooth is False
        if statistic.smooth is None:
            suspect = _looks_ordinal(problem, values, orders_rows)
        flat = (values == values[:1]).all()
        varies = possibly(suspect | flat) and _varies(problem)
        flat, rough = flat & varies, (suspect & varies) | jumps()
        warn_if(
            rough, _INCONSISTENT, method=method, flat=OneOf(("", "flat, and "), flat), name=name
        )
        warn_if(
            flat > rough,
            f"The {method} is flat: no single row changes {{name}}, so its se is zero although "
            f"the data vary. {_REMEDY}",
            name=statistic.name,
        )

    judge(values)


def warn_if_blind_to_extremes(problem: Problem, method: str) -> None:
    """For a method whose weights are never zero, and so never move a maximum or a minimum.

    A maximum that only steadies a sum cancels, so this looks for a jump at a weight of zero.
    """
    if not (problem.row_use and problem.row_use.has_extremes):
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

    @check
    def judge(estimate: Array) -> None:
        without, with_slight = job.run(range(4), fixed_count=True).reshape(2, 2, -1)
        xp = namespace(without)
        noise = problem.epsilon**0.5 * (xp.abs(without) + xp.abs(estimate[None])).max(axis=0)
        warn_if(
            (abs(with_slight - without) > noise[None]).any(),
            "{name} depends on a maximum or a minimum, which {method} never moves, so its error "
            "is understated. Use jrs.bootstrap with schemes.Subsample.",
            name=problem.statistic.name,
            method=method,
        )

    judge(problem.estimate)


def warn_if_rounding_dominates(problem: Problem, replicates: Array, units: int) -> None:
    """The jackknife multiplies the rounding error of its replicates by n."""
    resolution = 4 * math.sqrt(units) * problem.epsilon

    def spread_and_coarse(replicates: Array) -> tuple[Array, Array]:
        spread = Moments.around(replicates, problem.estimate).spread(0)
        return spread, spread < resolution * namespace(spread).abs(problem.estimate)

    @check
    def judge(replicates: Array) -> None:
        spread, coarse = spread_and_coarse(replicates)
        if possibly(found := (coarse & (spread > 0)).any()):
            single = problem.epsilon > np.finfo(np.float64).eps
            remedy = ", or keep float32 out of the statistic." if single else "."
            warn_if(found & _varies(problem), _TOO_COARSE + remedy)

    if not problem.engine.traced or problem.on_device.dtype != np.float32:
        judge(replicates)
    elif problem.statistic.smooth is not False:
        # A difference of large values hides its rounding, so the data are checked too.
        tables = [as_table(lax.stop_gradient(sample)) for sample in problem.on_device.samples]
        spreads = jnp.concatenate([(table - table[:1]).std(axis=0) for table in tables])
        sizes = jnp.concatenate([jnp.abs(table).mean(axis=0) for table in tables])
        hidden = (spreads > 0) & (spreads < resolution * units * sizes)
        found = (spread_and_coarse(replicates)[1].any() & (spreads > 0).any()) | hidden.any()
        warn_if(found, _TOO_COARSE + _USE_X64)
        if is_traced(found):
            _warn_when_run(found, problem.engine.placement.on_cpu)


def count_distinct(table: Array) -> Array:
    """Return how many values each column takes. NaN counts as one."""
    xp = namespace(table)
    ordered = xp.sort(table, axis=0)
    return 1 + ((ordered[1:] != ordered[:-1]) & ~xp.isnan(ordered[:-1])).sum(axis=0)


def _varies(problem: Problem) -> Array:
    each = ((leaf != leaf[:1]).any() for leaf in jax.tree.leaves(problem.data.arguments))
    return functools.reduce(operator.or_, each)


def _looks_ordinal(problem: Problem, values: Array, orders_rows: Callable[[], bool]) -> Flag:
    """Whether many distinct rows give few distinct values, and the statistic orders its data."""
    if (problem.row_use or is_traced(values)) and not orders_rows():
        return False
    xp = namespace(values)
    few = min(_FEW_VALUES * len(problem.data.samples), (len(values) + 1) // 2)
    counts = count_distinct(values[:: len(values) // 4096 + 1])
    fewest = xp.where(counts > 1, counts, counts.max()).min()
    if not possibly(fewest <= few):
        return False
    rows = sum(_distinct_rows(as_table(sample)) for sample in problem.data.samples)
    if problem.statistic.in_python:
        # There is no graph to read. A count of rows above a threshold also has two values, but
        # they average to the estimate, and unlike a median's they need not straddle it evenly.
        unbiased, straddled = (
            np.allclose(centre(values, axis=0), problem.estimate, rtol=1e-12, atol=0)
            for centre in (np.mean, np.median)
        )
        return 1 < fewest < rows / 2 and (straddled or not unbiased)
    return (fewest <= few) & (fewest < rows) & orders_rows()


def _distinct_rows(table: Array) -> Array | int:
    if isinstance(table, np.ndarray):
        return len(np.unique(table, axis=0))
    # A sort by every column would compile for long, and few rows share a random projection.
    weights = np.random.default_rng(0).uniform(1, 2, (1, table.shape[1])).astype(table.dtype)
    return count_distinct((table * weights).sum(axis=1))


def _orders_rows(problem: Problem) -> bool:
    if problem.row_use:
        return problem.row_use.orders_rows
    graph, _, _ = problem.engine.trace(problem.flat_statistic, problem.on_device.arguments)
    return bool(graph.primitive_names() & _ORDERING_PRIMITIVES)


def _warn_when_run(coarse: Array, on_cpu: bool) -> None:
    """Warn even a caller who reads the se alone, and never sees the result."""
    if not on_cpu:
        # A callback would stall the device on every run.
        advise(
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


@check
def warn_if_statistic_failed(
    problem: Problem, failed: Any, total: int, remedy: str = "", ranked: Array | None = None
) -> None:
    """Warn once of replicates that are left out. Intervals come from those ``ranked``."""
    defined = all_finite(problem.estimate)
    if possibly(~defined):
        warn_if(
            ~defined & all_finite(problem.data.arguments),  # Else the caller expects it.
            f"{{name}} {UNDEFINED}, so it has no summaries. Look for a constant column, a "
            "division by zero, or labels that are separated or have a class too many.",
            name=problem.statistic.name,
        )
    if possibly(found := defined & (failed > 0)):
        infinite = ranked is not None and namespace(ranked).isinf(ranked).any()
        warn_if(
            found,
            f"{{failed:,.0f}} of {total:,} {FAILED} ({{share:.2%}}): the statistic was not finite "
            "on them. They are left out of the summaries, and counted in "
            f"n_failed.{{kept}} {remedy}".strip(),
            failed=failed,
            share=failed / total,
            kept=OneOf(
                ("", " Infinite ones keep their rank in the quantiles of an interval."), infinite
            ),
        )


@check
def warn_if_not_finite(problem: Problem, values: Array, name: str) -> None:
    """Warn of values that cannot be left out, and so make the result NaN."""
    warn_if_statistic_failed(problem, 0, 1)
    xp = namespace(problem.estimate, values)
    warn_if(
        (xp.isfinite(problem.estimate) & ~xp.isfinite(values).all(axis=0)).any(),
        f"{name} are not all finite, so neither is the result. Use jrs.bootstrap.",
    )
