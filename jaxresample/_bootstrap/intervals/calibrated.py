"""The calibrated percentile interval, from a bootstrap of each resample (Beran, 1987)."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, PyTree, divide, is_traced, namespace, take
from jaxresample._bootstrap.intervals.base import (
    BootstrapDistribution,
    Method,
    Request,
    require_source,
)
from jaxresample._core.choose import choose
from jaxresample._core.inspect import Problem, inspect
from jaxresample._core.run import Parts, Router, finish_of, prepare_job
from jaxresample._engine.chunks import cost_of
from jaxresample._engine.finishing import Deliver
from jaxresample._engine.job import MAX_REPLICATES
from jaxresample._plans import bits
from jaxresample._plans.base import PlannedSample
from jaxresample._plans.twice import twice
from jaxresample._results.distribution import Distribution
from jaxresample._results.intervals import Bound, Level
from jaxresample._statistics.base import Route

# A block of inner replicates shares one outer draw. It should fit the cache, but a very short one
# would repeat that draw too often.
_BLOCK_ELEMENTS = 2**15
_SHORTEST_BLOCK = 16
_MOST_BLOCK_ELEMENTS = 2**22
_MOST_INNER_FAILURES = 0.01


@np.errstate(invalid="ignore")
def _calibrated(boot: BootstrapDistribution, request: Request) -> Bound:
    """Return the percentile bound, at the level that has the wanted coverage among resamples."""
    source, n_inner = require_source(boot.source, "This interval"), request.n_inner
    xp, ranked = namespace(boot.estimate), boot.ranked
    slack, middle = ranked.tie_slack(boot.estimate, boot.epsilon), ranked.interquartile_range
    # In coarse data, rounding would tie so many replicates that every share came near a half.
    slack = xp.where(middle > 0, xp.minimum(slack, middle / 1000), slack)
    shares, failed = source.inner_shares(boot.n_resamples, n_inner, slack)
    levels, varies = Distribution.of(shares), boot.varies
    concrete = not is_traced(shares, varies)
    if concrete and (share := (failed.mean(axis=0) * varies).max()) > _MOST_INNER_FAILURES:
        request.doubt(
            f"The statistic is NaN on {share:.1%} of the inner resamples, which are left out of "
            "the calibration. If a rare class goes missing, use schemes.Stratified."
        )

    def bound(level: Level) -> Array:
        moved = levels.quantile(level)
        if concrete and boot.can_place(level):
            tail, end = np.minimum(moved, 1 - moved)[varies], "lower" if level < 0.5 else "upper"
            if (tail < 0.5 / n_inner).any():
                request.doubt(
                    f"Calibration ran out of inner replicates at the {end} end, so that bound is "
                    f"the last replicate and may fall short. Raise n_inner from {n_inner:,}. If "
                    "that does not help, the sample is too small: use method='studentized'."
                )
            elif (tail < 1 / (boot.n_resamples + 1)).any():
                request.doubt(
                    f"Too few replicates: calibration moved the {end} bound out to the last of "
                    "them. Raise n_resamples, or extend()."
                )
        found = ranked.quantile(moved)
        if isinstance(level, float):
            return found
        # A search for a p-value must not go where the inner replicates ran out.
        return xp.where(moved <= 0, -np.inf, xp.where(moved >= 1, np.inf, found))

    return bound


CALIBRATED = Method(_calibrated, moves_levels=True)


def inner_shares(
    problem: Problem,
    parts: Parts,
    count: int,
    n_inner: int,
    slack: Array,
) -> tuple[Array, Array]:
    """Return each resample's shares of inner replicates that are below the estimate, and failed.

    One within ``slack`` of the estimate is a tie, and counts half. The engine's replicate is one
    block of inner replicates, so memory does not follow ``n_inner``.
    """
    widen = not problem.statistic.takes_key  # A key gives other numbers in float64.
    original, problem = problem, inspect(problem.call, problem.data, problem.seed, widen)
    original.require_same(problem.estimate, slack / original.epsilon**0.5)
    problem.require_memory(2 * count, "Use another method, or fewer resamples.")
    layout, dtype, statistic, blocks = problem.layout, problem.on_device.dtype, problem.statistic, 0

    def build(router: Router, estimate: Array, slack: Array) -> Route:
        nonlocal blocks
        route = router(list(map(_nested, parts(router.problem))))
        blocks = blocks or _blocks(problem, route, n_inner)
        length = -(-n_inner // blocks)

        def block(number: Array) -> PyTree:
            outer, inner = number // blocks, number % blocks * length + lax.iota(np.int32, length)
            if statistic.in_python:
                return jax.vmap(lambda each: route((outer, each)))(inner), inner < n_inner

            def one(each: Array) -> Array:
                return layout.flatten(route((outer, each)), dtype)

            values = lax.map(one, inner) if router.is_fallback else jax.vmap(one)(inner)
            tally = _tally(values, inner < n_inner, estimate, slack)
            if not router.took_shortcut:
                return tally
            return jnp.where(jnp.tile(jnp.isnan(values).any(axis=0), 2), np.nan, tally)

        return block

    def on_host(chunks: Iterator[tuple[PyTree, Array]], deliver: Deliver) -> None:
        lengths: deque[int] = deque()  # Of the blocks that are drawn, and not yet tallied.
        waiting: list[Array] = []

        def inner(chunk: tuple[PyTree, Array]) -> PyTree:
            drawn, wanted = chunk
            lengths.extend(wanted.sum(axis=1).tolist())
            return take(drawn, wanted)

        def tally(values: Array) -> None:
            waiting.extend(values)
            while lengths and len(waiting) >= lengths[0]:
                block = np.array(waiting[: lengths[0]])
                del waiting[: lengths.popleft()]
                deliver(_tally(block, np.ones(len(block), bool), problem.estimate, slack)[None])

        assert finish
        finish(map(inner, chunks), tally)

    # The samples are not padded, and the number of blocks comes from the trace.
    strategy, inputs = choose(problem), (problem.estimate.astype(dtype), slack.astype(dtype))
    if problem.engine.traced:
        strategy = replace(strategy, inputs=lax.stop_gradient(strategy.inputs))
        inputs = lax.stop_gradient(inputs)
    hint = "It was a resample of a resample. Return NaN where the statistic is not defined."
    finish = finish_of(problem)
    job = prepare_job(problem, strategy, build, *inputs, finish=finish and on_host, hint=hint)
    if count * blocks > MAX_REPLICATES:
        raise ValueError(
            f"{count:,} resamples with n_inner={n_inner:,} are too many. Lower one of the two."
        )
    tallies = job.add_up(range(count * blocks), blocks)
    below, usable = tallies[:, : layout.size], tallies[:, layout.size :]
    if problem.data.to_host and (usable < n_inner).any():  # Only the real function can fail.
        return inner_shares(problem.on_host(), parts, count, n_inner, slack)
    return divide(below, usable), 1 - usable / n_inner


def _nested(part: PlannedSample) -> PlannedSample:
    """Return the part that, given (outer, inner) numbers, resamples a resample."""

    def to_key(numbers: PyTree) -> tuple[jax.Array, jax.Array]:
        outer = part.to_key(numbers[0])
        return outer, bits.replicate_key(jax.random.key_data(outer), numbers[1])

    return replace(part, plan=twice(part.plan), to_key=to_key)


def _blocks(problem: Problem, route: Route, n_inner: int) -> int:
    """Return how many blocks each resample's inner replicates are cut into."""
    number = jax.ShapeDtypeStruct((), np.int32)
    width = cost_of(problem.engine.trace(lambda *numbers: route(numbers), number, number)[0]).width
    shortest = min(_SHORTEST_BLOCK, _MOST_BLOCK_ELEMENTS // width)
    return -(-n_inner // max(_BLOCK_ELEMENTS // width, shortest, 1))


@np.errstate(invalid="ignore")
def _tally(values: Array, wanted: Array, estimate: Array, slack: Array) -> Array:
    """Return each component's count below the estimate, then each one's count of non-NaN."""
    xp, gaps = namespace(values), values - estimate[None]
    usable = wanted[:, None] & ~xp.isnan(values)
    below = xp.where(xp.abs(gaps) <= slack[None], 0.5, gaps < 0)
    return xp.concatenate(
        [xp.where(usable, below, 0).sum(axis=0), usable.sum(axis=0, dtype=gaps.dtype)]
    )
