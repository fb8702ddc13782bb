"""Step four of a call: compile the statistic over its plans, and compute the replicates.

A shortcut, such as a difference of sums, gives NaN where it would lose its digits. This is the one
place that pairs it with the fallback route, which recomputes those replicates.
"""

import functools
import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace, take
from jaxresample._core.choose import Strategy, choose
from jaxresample._core.counted import unchanged_plans
from jaxresample._core.deferred import prepare_deferring
from jaxresample._core.inspect import Problem
from jaxresample._engine import Job
from jaxresample._engine.finishing import Deliver, Finish
from jaxresample._engine.recheck import Rechecked
from jaxresample._plans.base import Plan, PlannedSample
from jaxresample._plans.deletion import DeleteOne
from jaxresample._statistics.base import Route, Shortcut, Statistic
from jaxresample._statistics.keys import key_of_replicate

Parts = Callable[[Problem], Sequence[PlannedSample]]
"""Maps a problem, as it is traced, to each sample's data and plan."""


@dataclass
class Router:
    """Gives a program its routes, and notes whether any of them needs the fallback."""

    problem: Problem
    is_fallback: bool
    took_shortcut: bool = False

    def __call__(self, parts: Sequence[PlannedSample]) -> Route:
        statistic, seed = self.problem.statistic, self.problem.seed
        if not statistic.takes_key or seed is None:
            return self._route(statistic, parts)
        return lambda at: self._route(statistic.with_key(key_of_replicate(seed, at)), parts)(at)

    def _route(self, statistic: Statistic, parts: Sequence[PlannedSample]) -> Route:
        if self.is_fallback:
            return statistic.fallback_route(parts)
        route = statistic.route(parts)
        self.took_shortcut |= isinstance(route, Shortcut)
        return route


class _ByShortcut(NamedTuple):
    """Marks a program's output, so that a cached program still tells which route it took."""

    value: Array


def run(problem: Problem, strategy: Strategy, parts: Parts, count: int) -> Array:
    """Return ``count`` replicates, one flat vector in each row."""
    return prepare(problem, strategy, parts).run(range(count))


def prepare(
    problem: Problem,
    strategy: Strategy,
    parts: Parts,
    centred: bool = False,
    hint: str = "",
    shortcuts: bool = True,
) -> Job | Rechecked:
    """Return a job that computes any replicates; if ``centred``, less the estimate.

    ``hint`` is what to suggest if a statistic in plain Python raises.
    """
    job_for = functools.partial(_prepare, parts, centred, hint, shortcuts)
    if problem.data.to_host:
        return prepare_deferring(problem, strategy, job_for)
    return job_for(problem, strategy)


def _prepare(
    parts: Parts, centred: bool, hint: str, shortcuts: bool, problem: Problem, strategy: Strategy
) -> Job | Rechecked:
    finish, dtype = finish_of(problem), problem.on_device.dtype
    centre = problem.estimate if centred else None

    def build(router: Router, centre: Array | None) -> Route:
        route = router(planned := parts(router.problem))

        def replicate(number: jax.Array) -> PyTree:
            failed = functools.reduce(operator.or_, (part.fails(number) for part in planned))
            if finish:
                return route(number), failed
            return _completed(problem.layout.flatten(route(number), dtype), failed, centre)

        return replicate

    def in_python(chunks: Iterator[PyTree], deliver: Deliver) -> None:
        waiting: deque[bool] = deque()  # For each draw that has no value yet, whether it failed.

        def draws(chunk: PyTree) -> PyTree:
            waiting.extend(chunk[1].tolist())
            return chunk[0]

        def complete(values: Array) -> None:
            failed = np.array([waiting.popleft() for _ in values])
            deliver(_completed(values, failed[:, None], centre))

        assert finish
        finish(map(draws, chunks), complete)

    return prepare_job(
        problem,
        strategy,
        build,
        centre if centre is None else centre.astype(dtype),
        finish=finish and in_python,
        hint=hint,
        shortcuts=shortcuts,
    )


def _completed(values: Array, failed: Array | bool, centre: Array | None) -> Array:
    values = values if failed is False else namespace(values).where(failed, np.nan, values)
    return values if centre is None else values - centre


def finish_of(problem: Problem) -> Finish | None:
    """Return what makes flat replicates of a route's draws, if the statistic is plain Python."""
    finish = problem.statistic.finish
    flat = functools.partial(problem.layout.flatten, dtype=np.float64)
    return finish and functools.partial(finish, problem.data.arguments, flat)


def prepare_job(
    problem: Problem,
    strategy: Strategy,
    build: Callable[..., Route],
    *inputs: PyTree,
    finish: Finish | None = None,
    hint: str = "",
    shortcuts: bool = True,
) -> Job | Rechecked:
    """Compile the function of a replicate's number that ``build(router, *inputs)`` returns.

    Its value is a vector of one or more values for each of the estimate's components, unless
    ``finish`` makes it one in plain Python.
    """

    def job_for(is_fallback: bool, numbers: Array | None = None) -> Job:
        def set_up(own: PyTree, seed: Array, numbers: Array, *inputs: PyTree) -> Route:
            router = Router(replace(strategy.restore(own), seed=seed), is_fallback)
            compute = build(router, *inputs)

            def replicate(at: Array) -> PyTree:
                value = compute(at if numbers is None else take(numbers, at))
                return _ByShortcut(value) if router.took_shortcut else value

            return replicate

        name = strategy.identity and (strategy.identity, is_fallback)
        arguments = strategy.inputs, problem.seed, numbers, *inputs
        return problem.engine.prepare(set_up, *arguments, finish=finish, name=name, hint=hint)

    job = replace(job_for(is_fallback=not shortcuts), filled=strategy.filled)
    if not isinstance(job.shapes, _ByShortcut):
        return job
    # A built-in that is NaN on the sample means it. A plain function has rows to ask.
    xp, shape = namespace(problem.estimate), job.shapes.value
    watched = xp.isfinite(problem.estimate) | (not problem.statistic.is_built_in)
    checked = Rechecked(
        replace(job, shapes=shape),
        functools.partial(job_for, True),
        xp.tile(watched, shape.size // problem.layout.size),
    )
    return checked.as_one_program() if problem.engine.traced else checked


def run_on_one_sample(
    problem: Problem, sample: int, plan: Plan, count: int, **options: Any
) -> Array:
    """Return ``count`` replicates of a plan for one sample, as a jackknife needs."""
    return stage_on_one_sample(problem, sample, plan, count, **options)()


def stage_on_one_sample(
    problem: Problem, sample: int, plan: Plan, count: int, **options: Any
) -> Callable[[], Array]:
    """Trace the statistic for `run_on_one_sample` now, and return what runs it."""
    problem = replace(problem, seed=None)  # A statistic that draws keeps the estimate's key.
    name = ("jackknife", sample) if isinstance(plan, DeleteOne) else None
    totals = tuple(size - (at == sample) for at, size in enumerate(problem.data.sizes))
    strategy = choose(problem, plans_varying(problem, sample, plan), name, totals)
    hint = "It had rows left out. Have the statistic return NaN where it is not defined."
    try:
        job = prepare(
            problem, strategy, lambda own: parts_varying(own, sample, plan, **options), hint=hint
        )
    except (TypeError, ValueError) as error:
        rows = problem.data.sizes[sample]
        if not problem.statistic.in_python and any(rows in x.shape for x in problem.captured):
            error.add_note(
                "jaxresample: an array with one value a row is captured or in args, so it loses "
                "no rows. Pass it as data, with paired=True."
            )
        raise
    return lambda: job.run(range(count), fixed_count=True, most=strategy.capacity or 0)


def plans_varying(problem: Problem, sample: int, plan: Plan) -> list[Plan]:
    """Return plans that apply ``plan`` to one sample, and leave the others as they are."""
    others = unchanged_plans(problem.data)
    return [plan if at == sample else other for at, other in enumerate(others)]


def parts_varying(problem: Problem, sample: int, plan: Plan, **options: Any) -> list[PlannedSample]:
    plans = problem.plans or plans_varying(problem, sample, plan)
    return [
        problem.part(arguments, plans[at], **(options if at == sample else {}))
        for at, arguments in enumerate(problem.on_device.samples)
    ]
