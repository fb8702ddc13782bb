"""The double bootstrap's inner level: where the estimate falls in each resample's own bootstrap."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, Tree, divide, namespace, take
from jaxresample._draws import bits
from jaxresample._engine.chunks import cost_of
from jaxresample._engine.job import MAX_REPLICATES, Job
from jaxresample._engine.recheck import Rechecked
from jaxresample._plans.base import Part
from jaxresample._plans.twice import twice
from jaxresample._statistics.base import Route, Unsure

# A block of inner replicates shares one outer draw. It should fit the cache, but a very short one
# would repeat that draw too often.
_BLOCK_ELEMENTS = 2**15
_SHORTEST_BLOCK = 16
_MOST_BLOCK_ELEMENTS = 2**22


def inner_shares(
    problem: Problem,
    parts: Callable[[Problem], Sequence[Part]],
    count: int,
    n_inner: int,
    slack: Array,
) -> tuple[Array, Array]:
    """For each of ``count`` resamples: the shares of its own below the estimate, and failed.

    One within ``slack`` of the estimate is a tie, and counts half. The engine's replicate is one
    block of inner replicates, so memory does not follow ``n_inner``.
    """
    original, problem = problem, Problem.create(problem.call, problem.data, problem.seed, True)
    original.require_same(problem.estimate, slack / original.epsilon**0.5)
    problem.require_room(2 * count, "Use another method, or fewer resamples.")
    view, layout, dtype = problem.view(), problem.layout, problem.on_device.dtype
    statistic, blocks, unsure = problem.statistic, 0, False

    def build(
        careful: bool, inputs: Tree, seed: Array, estimate: Array, slack: Array, numbers: Array
    ) -> Route:
        nonlocal blocks, unsure
        nested = list(map(_nested, parts(replace(view.problem(inputs), seed=seed))))
        route = (statistic.careful_route if careful else statistic.route)(nested)
        if not careful:
            blocks, unsure = _blocks(problem, route, n_inner), isinstance(route, Unsure)
        length = -(-n_inner // blocks)

        def block(at: Array) -> Tree:
            number = at if numbers is None else take(numbers, at)
            outer, inner = number // blocks, number % blocks * length + lax.iota(np.int32, length)
            if statistic.finish:
                return jax.vmap(lambda each: route((outer, each)))(inner), inner < n_inner

            def one(each: Array) -> Array:
                return layout.flatten(route((outer, each)), dtype)

            values = lax.map(one, inner) if careful else jax.vmap(one)(inner)
            tally = _tally(values, inner < n_inner, estimate, slack)
            if careful or not unsure:
                return tally
            return jnp.where(jnp.tile(jnp.isnan(values).any(axis=0), 2), np.nan, tally)

        return block

    def on_host(block: tuple[Tree, Array]) -> Array:
        assert statistic.finish
        drawn, wanted = block
        values = [statistic.finish(take(drawn, at)) for at in np.flatnonzero(wanted)]
        flat = np.stack([layout.flatten(value, np.float64) for value in values])
        return _tally(flat, wanted[wanted], problem.estimate, slack)

    def prepared(careful: bool, numbers: Array = None) -> Job:
        inputs = view.inputs, problem.seed, problem.estimate.astype(dtype), slack.astype(dtype)
        return problem.engine.prepare(
            functools.partial(build, careful),
            *(lax.stop_gradient(inputs) if problem.engine.traced else inputs),
            numbers,
            finish=statistic.finish and on_host,
            hint="It was a resample of a resample. Return NaN where the statistic is not defined.",
        )

    fast, xp = prepared(careful=False), namespace(problem.estimate)
    watched = xp.tile(xp.isfinite(problem.estimate), 2)
    job = Rechecked(fast, functools.partial(prepared, True), watched) if unsure else fast
    if count * blocks > MAX_REPLICATES:
        raise ValueError(
            f"{count:,} resamples with n_inner={n_inner:,} are too many. Lower one of the two."
        )
    tallies = job.add_up(range(count * blocks), blocks)
    below, usable = tallies[:, : layout.size], tallies[:, layout.size :]
    return divide(below, usable), 1 - usable / n_inner


def _nested(part: Part) -> Part:
    def token(numbers: tuple[Array, Array]) -> tuple[Array, Array]:
        outer = part.token(numbers[0])
        return outer, bits.replicate_key(jax.random.key_data(outer), numbers[1])

    return replace(part, plan=twice(part.plan), token=token)


def _blocks(problem: Problem, route: Route, n_inner: int) -> int:
    number = jax.ShapeDtypeStruct((), np.int32)
    width = cost_of(problem.engine.trace(lambda *numbers: route(numbers), number, number)[0]).width
    shortest = min(_SHORTEST_BLOCK, _MOST_BLOCK_ELEMENTS // width)
    return -(-n_inner // max(_BLOCK_ELEMENTS // width, shortest, 1))


@np.errstate(invalid="ignore")
def _tally(values: Array, wanted: Array, estimate: Array, slack: Array) -> Array:
    """For each component the count below the estimate, then for each the count that is not NaN."""
    xp, gaps = namespace(values), values - estimate[None]
    usable = wanted[:, None] & ~xp.isnan(values)
    below = xp.where(abs(gaps) <= slack[None], 0.5, gaps < 0)
    return xp.concatenate(
        [xp.where(usable, below, 0).sum(axis=0), usable.sum(axis=0, dtype=gaps.dtype)]
    )
