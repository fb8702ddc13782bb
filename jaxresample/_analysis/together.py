"""Bootstraps many small groups in one program, which costs far less than a call for each.

A group with anything unusual, such as a failed replicate, is left to the single call.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxresample._analysis.acceleration import acceleration, leaves_out_each_row
from jaxresample._analysis.padding import Padding, padded_rows
from jaxresample._analysis.problem import Problem, View
from jaxresample._analysis.replicates import examine
from jaxresample._arrays import Array, Tree
from jaxresample._engine.lanes import letting_others_run
from jaxresample._engine.room import unless_exhausted
from jaxresample._engine.settings import own_settings
from jaxresample._errors import collected_doubts, withheld_warnings
from jaxresample._inputs.data import Data
from jaxresample._inputs.grouping import Group
from jaxresample._plans.deletion import LeaveOneOut
from jaxresample._plans.independent import WithReplacement
from jaxresample._results.bootstrap import BootstrapResult, Source
from jaxresample._results.moments import Moments

_MOST_GROUPS = 16
_MOST_VALUES = 2**21
_STEP_OF_COUNTS = 2048
_MOST_DRAWS = 2**27  # A batch cannot be interrupted.

Finish = Callable[[Callable[[], Any]], BootstrapResult]
"""Maps the group's single call, which it keeps for later, to the result."""


class Batch(NamedTuple):
    groups: Sequence[Group]
    run: Callable[[], list[Finish | None]]


class _Views(NamedTuple):
    """What groups of the same sizes share."""

    capacity: int
    drawn: View
    left_out: list[View]


def batches(
    probe: Problem, groups: Sequence[Group], count: int, seed_of: Callable[[Group], Array]
) -> Iterator[Batch]:
    """Lazily, so that reading a function at new sizes overlaps with running the earlier ones.

    ``probe`` is the problem of any one group.
    """
    if probe.padding is None or probe.data.dtype != np.float64:
        yield from map(alone, groups)
        return
    by_sizes: dict[tuple[int, ...], _Views | None] = {}
    waiting: dict[Hashable, list[tuple[Group, _Views]]] = defaultdict(list)

    def room(views: _Views) -> int:
        values = max(_room_for(count), views.capacity) * probe.layout.size
        draws = _room_for(count) * views.capacity
        return max(min(_MOST_GROUPS, _MOST_VALUES // values, _MOST_DRAWS // draws), 1)

    def batch(members: list[tuple[Group, _Views]]) -> Batch:
        run = functools.partial(_run, probe, members, room(members[0][1]), count, seed_of)
        return Batch([group for group, _ in members], run)

    for group in groups:
        finite = group.data.is_finite()
        if finite and group.data.sizes not in by_sizes:
            by_sizes[group.data.sizes] = _views(probe, group.data, count)
        if not finite or (views := by_sizes[group.data.sizes]) is None:
            yield alone(group)
            continue
        program = views.capacity, *(each.identity for each in (views.drawn, *views.left_out))
        waiting[program].append((group, views))
        if len(waiting[program]) == room(views):
            yield batch(waiting.pop(program))
    yield from map(batch, waiting.values())


def alone(group: Group) -> Batch:
    return Batch([group], lambda: [None])


def _views(probe: Problem, data: Data, count: int) -> _Views | None:
    with probe.engine.precision():
        padding = Padding.choose(probe.statistic, data, count, only_light=True)
    problem = replace(probe, data=data, on_device=data, padding=padding)
    if padding is None or not all(leaves_out_each_row(problem, rows) for rows in data.sizes):
        return None
    drawn = problem.padded_for([WithReplacement(rows, rows) for rows in data.sizes])
    left_out = [
        view
        for at, rows in enumerate(data.sizes)
        if (view := problem.padded_for(problem.plans_varying(at, LeaveOneOut(rows))))
    ]
    whole = drawn is not None and len(left_out) == len(data.sizes)
    return _Views(padding.capacity, drawn, left_out) if drawn and whole else None


def _run(
    probe: Problem,
    members: Sequence[tuple[Group, _Views]],
    size: int,
    count: int,
    seed_of: Callable[[Group], Array],
) -> list[Finish | None]:
    capacity, drawn, left_out = members[0][1]
    engine, views = replace(probe.engine, eager=False), [drawn, *left_out]
    room = _room_for(count)

    def of_group(inputs: Tree) -> tuple[Array, Array, list[Array]]:
        arguments, seed, wanted, others = inputs
        whole, *fewer = (x.problem((arguments, *y)) for x, y in zip(views, others, strict=True))
        whole = replace(whole, seed=seed)
        runs = [
            _replicates(each, capacity, np.int32(capacity), lambda _: lambda row: row)
            for each in fewer
        ]
        return whole.flat_statistic(arguments), _replicates(whole, room, wanted, whole.keys), runs

    inputs = [
        (
            padded_rows(group.data.arguments, capacity),
            seed_of(group),
            np.int32(count),
            [each.inputs[1:] for each in (own.drawn, *own.left_out)],
        )
        for group, own in members
    ]
    name = drawn.identity and (*(each.identity for each in views), "groups", room)
    run = engine.stage_for_each(of_group, inputs, size, name)
    found = None
    with unless_exhausted(), letting_others_run():
        found = run()
    if found is None:
        return [None] * len(members)  # A single call can make its chunks smaller.
    estimates, replicates, jackknives = found
    replicates = replicates[:, :count]
    moments = Moments.of_each(replicates, estimates)

    def finish(at: int, group: Group) -> Finish | None:
        runs = [each[at, :rows] for each, rows in zip(jackknives, group.data.sizes, strict=True)]
        if moments[at] is None or not all(np.isfinite(each).all() for each in runs):
            return None
        problem = replace(probe, data=group.data, on_device=group.data, estimate=estimates[at])
        return functools.partial(_result, problem, replicates[at], moments[at], runs)

    return [finish(at, group) for at, (group, _) in enumerate(members)]


def _room_for(count: int) -> int:
    """Nearby counts share a program, which skips the replicates that are not wanted."""
    return -(-count // _STEP_OF_COUNTS) * _STEP_OF_COUNTS


def _replicates(
    problem: Problem, room: int, count: Array, tokens: Callable[[int], Callable]
) -> Array:
    pairs = enumerate(zip(problem.on_device.samples, problem.plans, strict=True))
    route = problem.statistic.route([problem.part(*pair, token=tokens(at)) for at, pair in pairs])
    return problem.engine.inline(
        lambda at: problem.layout.flatten(route(at), np.float64), room, count
    )


def _result(
    problem: Problem,
    replicates: Array,
    moments: Any,
    jackknives: list[Array],
    single: Callable[[], Any],
) -> BootstrapResult:
    examine(problem, replicates, moments, len(replicates), whole=True)
    accelerated, kept = acceleration(problem, (), jackknives)
    return BootstrapResult(
        _layout=problem.layout,
        _estimate=problem.estimate,
        n_resamples=len(replicates),
        _replicates=replicates,
        _moments=moments,
        _products=None,
        _acceleration=accelerated,
        _jackknives=kept,
        _why_no_bca=None,
        _preferred_method="bca",
        _epsilon=problem.epsilon,
        _scale=1.0,
        _bias_scale=1.0,
        block_length=None,
        _source=_Later(single),
        _units=np.float64(min(problem.data.sizes)),
    )


@dataclass(frozen=True)
class _Later:
    """Makes the group's single call only if a result needs its compiled work."""

    single: Callable[[], Any]

    @functools.cached_property
    def _source(self) -> Source:
        with own_settings(), withheld_warnings(), collected_doubts():
            return self.single()._source

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        return self._source.extended(result, count)

    def studentized(self, se: Any, count: int) -> tuple[Array, Array]:
        return self._source.studentized(se, count)

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        return self._source.inner_shares(count, n_inner, slack)
