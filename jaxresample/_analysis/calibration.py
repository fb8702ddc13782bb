"""The double bootstrap's inner level: where the estimate falls in each resample's own bootstrap."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, Tree, any_in_batch, divide, namespace, take
from jaxresample._draws import bits
from jaxresample._engine.chunks import cost_of
from jaxresample._engine.job import MAX_REPLICATES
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
    original, problem = problem, Problem.create(problem.call, problem.data, problem.seed)
    original.require_same(problem.estimate, slack / original.epsilon**0.5)
    problem.require_room(2 * count, "Use another method, or fewer resamples.")
    view, layout, dtype = problem.view(), problem.layout, problem.on_device.dtype
    statistic, blocks = problem.statistic, 0

    def build(inputs: Tree, seed: Array, estimate: Array, slack: Array) -> Route:
        nonlocal blocks
        nested = list(map(_nested, parts(replace(view.problem(inputs), seed=seed))))
        route = statistic.route(nested)
        blocks = _blocks(problem, route, n_inner)
        length = -(-n_inner // blocks)

        def block(number: Array) -> Tree:
            outer, inner = number // blocks, number % blocks * length + lax.iota(np.int32, length)
            wanted = inner < n_inner
            if statistic.finish:
                return jax.vmap(lambda at: route((outer, at)))(inner), wanted

            def one(route: Route, at: Array) -> Array:
                return layout.flatten(route((outer, at)), dtype)

            def again() -> Array:
                return lax.map(functools.partial(one, statistic.careful_route(nested)), inner)

            values = jax.vmap(functools.partial(one, route))(inner)
            if isinstance(route, Unsure):
                doubted = (jnp.isnan(values) & jnp.isfinite(estimate)[None]).any()
                values = lax.cond(any_in_batch(doubted), again, lambda: values)
            return _tally(values, wanted, estimate, slack)

        return block

    def on_host(block: tuple[Tree, Array]) -> Array:
        assert statistic.finish
        drawn, wanted = block
        values = [statistic.finish(take(drawn, at)) for at in np.flatnonzero(wanted)]
        flat = np.stack([layout.flatten(value, np.float64) for value in values])
        return _tally(flat, wanted[wanted], problem.estimate, slack)

    inputs = view.inputs, problem.seed, problem.estimate.astype(dtype), slack.astype(dtype)
    job = problem.engine.prepare(
        build,
        *(lax.stop_gradient(inputs) if problem.engine.traced else inputs),
        finish=statistic.finish and on_host,
        hint="That was a resample of a resample. Return NaN where the statistic is not defined.",
    )
    if count * blocks > MAX_REPLICATES:
        raise ValueError(
            f"{count:,} resamples with n_inner={n_inner:,} are too many. Lower one of the two."
        )
    tallies = job.add_up(range(count * blocks), blocks)
    below, usable = tallies[:, 0], tallies[:, 1]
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
    xp, gaps = namespace(values), values - estimate[None]
    usable = wanted[:, None] & ~xp.isnan(values)
    below = xp.where(abs(gaps) <= slack[None], 0.5, gaps < 0)
    return xp.stack([xp.where(usable, below, 0).sum(axis=0), usable.sum(axis=0, dtype=gaps.dtype)])
