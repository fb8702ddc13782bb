"""The bootstrap of each group that ``by=`` names.

Small groups are padded to one size and run several to a program, which costs far less than a call
for each. A group with anything unusual, such as a failed replicate, gets the ordinary call.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree
from jaxresample._base.errors import collected_doubts, withheld_warnings
from jaxresample._bootstrap.acceleration import Acceleration
from jaxresample._bootstrap.design import read_schemes
from jaxresample._bootstrap.doubts import has_rare_class, warn_of_replicates
from jaxresample._bootstrap.jackknives import acceleration, leaves_out_each_row
from jaxresample._bootstrap.recomputed import Recomputed
from jaxresample._bootstrap.result import BootstrapResult, Source
from jaxresample._bootstrap.sample import bootstrap_sample
from jaxresample._bootstrap.summarise import Replicates, summarise
from jaxresample._core.call import Call
from jaxresample._core.choose import Strategy, choose
from jaxresample._core.groups import (
    Analysis,
    GroupedMethod,
    GroupTask,
    analyse_groups,
    call_on,
    key_of,
)
from jaxresample._core.inspect import Problem, require_unchanged
from jaxresample._core.padding import Padding, padded_rows
from jaxresample._core.run import plans_varying
from jaxresample._data.data import Data
from jaxresample._data.grouping import Group, Groups
from jaxresample._data.options import seed_from
from jaxresample._engine.device_memory import unless_exhausted
from jaxresample._engine.settings import own_settings
from jaxresample._engine.threads import letting_others_run
from jaxresample._plans.deletion import DeleteOne
from jaxresample._plans.replacement import WithReplacement
from jaxresample._results.grouped import GroupedResult
from jaxresample._results.moments import Moments, Summary
from jaxresample._schemes.base import Ordinary, Scheme, Traits

_MOST_GROUPS = 16
_MOST_VALUES = 2**21
_STEP_OF_COUNTS = 2048
_MOST_DRAWS = 2**27  # A batch cannot be interrupted.
_TOO_MANY = (
    "That is over all the groups. Pass keep_replicates=False to keep only their moments, or lower "
    "n_resamples."
)


def bootstrap_by(
    call: Call, by: object, scheme: object, seed: Array, count: int, keep: bool
) -> GroupedResult:
    """Check the schemes against all the data, and bootstrap each group."""

    def checked(call: Call) -> _BootstrapByGroup:
        data, schemes = read_schemes(call, scheme)
        for each, kept in zip(schemes, data.kept, strict=False):
            for labels in each._row_labels().values():
                labels.for_rows(kept)
        several = isinstance(scheme, tuple | list)
        return _BootstrapByGroup(data, schemes, several, seed, count, keep)

    return analyse_groups(call, by, checked)


class _GroupStrategies(NamedTuple):
    """The strategies for groups of one size: of their resamples, then any jackknives."""

    capacity: int
    strategies: list[Strategy]

    @property
    def program(self) -> Hashable:
        return self.capacity, *(each.identity for each in self.strategies)


@dataclass
class _BootstrapByGroup(GroupedMethod):
    data: Data
    schemes: Sequence[Scheme]
    scheme_for_each: bool
    """Whether the caller gave each sample a scheme of its own."""
    seed: Array
    count: int
    keep: bool

    def __post_init__(self) -> None:
        self.if_too_large = _TOO_MANY if self.keep else None

    def replicates(self, group: Group) -> int:
        return self.count

    def all_replicates(self, groups: Groups, numbers: np.ndarray) -> np.ndarray:
        return np.full(len(numbers), self.count)

    def analyse(self, group: Group, call: Call) -> BootstrapResult:
        cut = [each._for_rows(rows) for each, rows in zip(self.schemes, group.rows, strict=False)]
        scheme = cut if self.scheme_for_each else cut[0]
        seed = seed_from(key_of(group, self.seed), "")
        return bootstrap_sample(call, scheme, seed, self.count, self.keep)

    def batches(self, probe: Problem, groups: Iterable[Group]) -> Iterator[GroupTask]:
        """Yield each batch once it is full, so that it runs while later sizes are traced."""
        ordinary = all(type(each) is Ordinary for each in self.schemes)
        fits = self.keep or self.count * probe.layout.size <= _MOST_VALUES
        usual = ordinary and fits and probe.call.batch_size is None
        if not (usual and probe.padding and probe.data.dtype == np.float64):
            yield from super().batches(probe, groups)
            return
        by_sizes: dict[tuple[int, ...], _GroupStrategies | None] = {}
        waiting: dict[Hashable, list[tuple[Group, _GroupStrategies]]] = defaultdict(list)
        for group in groups:
            usual = group.data.is_finite() and not has_rare_class(probe.statistic, group.data)
            if usual and group.data.sizes not in by_sizes:
                by_sizes[group.data.sizes] = _choose_padded(
                    probe, group.data, self.count, self.keep
                )
            if not usual or (padded := by_sizes[group.data.sizes]) is None:
                yield self.batch_of_one(group)
                continue
            (members := waiting[padded.program]).append((group, padded))
            if len(members) == _batch_size(probe, padded, self.count):
                yield functools.partial(self._run, probe, waiting.pop(padded.program))
        yield from (functools.partial(self._run, probe, each) for each in waiting.values())

    def _run(
        self, probe: Problem, members: Sequence[tuple[Group, _GroupStrategies]]
    ) -> list[tuple[Group, Analysis]]:
        groups = [group for group, _ in members]
        seeds = [seed_from(key_of(group, self.seed), "") for group in groups]
        run, found = _stage(probe, members, seeds, self.count), None
        with unless_exhausted(), letting_others_run():
            found = run()
        if found is None:  # The ordinary call can make its chunks smaller.
            return [(group, functools.partial(self.analyse, group)) for group in groups]
        estimates, replicates, jackknives = found
        # Copies, or each result would keep its padding alive.
        replicates = replicates[:, : self.count].copy()
        all_moments = Moments.of_each(replicates, estimates)

        def analyse(at: int, call: Call) -> BootstrapResult:
            group, data, moments = groups[at], groups[at].data, all_moments[at]
            left_out = [
                x[at, :rows].copy() for x, rows in zip(jackknives, data.sizes, strict=False)
            ]
            if moments is None or not all(np.isfinite(each).all() for each in left_out):
                return self.analyse(group, call)
            problem = replace(probe, data=data, on_device=data, estimate=estimates[at])
            rerun = _DeferredCall(self, probe, group.among, group.number, problem.estimate)
            return _summarise(problem, replicates[at], moments, left_out, rerun, self.keep)

        return [(group, functools.partial(analyse, at)) for at, group in enumerate(groups)]


def _choose_padded(probe: Problem, data: Data, count: int, keep: bool) -> _GroupStrategies | None:
    """Return None unless the resamples can be padded, and the jackknife that kept ones get."""
    with probe.engine.precision():
        padding = Padding.choose(probe.statistic, data, count, only_light=True)
    problem = replace(probe, data=data, on_device=data, padding=padding)
    jackknifed = data.sizes if keep else ()
    if padding is None or not all(leaves_out_each_row(problem, rows) for rows in jackknifed):
        return None
    strategies = [choose(problem, [WithReplacement(rows, rows) for rows in data.sizes])]
    for at, rows in enumerate(jackknifed):
        strategies.append(choose(problem, plans_varying(problem, at, DeleteOne(rows))))
    return (
        _GroupStrategies(padding.capacity, strategies)
        if all(x.capacity for x in strategies)
        else None
    )


def _batch_size(probe: Problem, padded: _GroupStrategies, count: int) -> int:
    values = max(_rounded_up(count), padded.capacity) * probe.layout.size
    draws = _rounded_up(count) * padded.capacity
    return max(min(_MOST_GROUPS, _MOST_VALUES // values, _MOST_DRAWS // draws), 1)


def _rounded_up(count: int) -> int:
    """Nearby counts share a program, which skips the replicates that are not wanted."""
    return -(-count // _STEP_OF_COUNTS) * _STEP_OF_COUNTS


def _stage(
    probe: Problem,
    members: Sequence[tuple[Group, _GroupStrategies]],
    seeds: Sequence[Array],
    count: int,
) -> Callable[[], tuple[np.ndarray, np.ndarray, list[np.ndarray]]]:
    """Trace one program for the groups' estimates, replicates and jackknives."""
    capacity, strategies = padded = members[0][1]
    most = _rounded_up(count)

    def of_group(inputs: PyTree) -> tuple[Array, jax.Array, list[jax.Array]]:
        arguments, seed, wanted, others = inputs
        pairs = zip(strategies, others, strict=True)
        drawn, *fewer = (strategy.restore((arguments, *own)) for strategy, own in pairs)
        drawn = replace(drawn, seed=seed)
        left_out = [_inline(x, capacity, np.int32(capacity), _row_of_replicate) for x in fewer]
        return drawn.flat_statistic(arguments), _inline(drawn, most, wanted, drawn.keys), left_out

    inputs = [
        (
            padded_rows(group.data.arguments, capacity),
            seed,
            np.int32(count),
            [strategy.inputs[1:] for strategy in own.strategies],
        )
        for (group, own), seed in zip(members, seeds, strict=True)
    ]
    name = strategies[0].identity and ("groups", padded.program, most)
    engine = replace(probe.engine, eager=False)
    return engine.stage_for_each(of_group, inputs, _batch_size(probe, padded, count), name)


def _row_of_replicate(sample: int) -> Callable[[jax.Array], jax.Array]:
    return lambda number: number


def _inline(
    problem: Problem,
    most: int,
    count: jax.Array | np.integer,
    keys: Callable[[int], Callable[[jax.Array], Array]],
) -> jax.Array:
    """Inside a program, compute ``count`` replicates of a padded problem into ``most`` rows."""
    pairs = enumerate(zip(problem.on_device.samples, problem.plans, strict=True))
    route = problem.statistic.route([problem.part(*pair, to_key=keys(at)) for at, pair in pairs])
    return problem.engine.inline(
        lambda at: problem.layout.flatten(route(at), np.float64), most, count
    )


def _summarise(
    problem: Problem,
    values: Array,
    moments: Moments,
    left_out: list[np.ndarray],
    rerun: Source,
    keep: bool,
) -> BootstrapResult:
    count, kept = len(values), values if keep else None
    warn_of_replicates(problem, kept, moments, count)
    summary = Summary(moments).with_products(values, problem.estimate, keep)
    replicates = Replicates(
        problem.layout, problem.estimate, count, kept, summary, problem.epsilon, rerun
    )
    traits = [Traits(None, units=rows) for rows in problem.data.sizes]
    skew = acceleration(problem, (), left_out) if keep else Acceleration()
    return summarise(replicates, traits, skew)


@dataclass(frozen=True)
class _DeferredCall:
    """Makes a group's ordinary call only if its result is asked to resample again."""

    method: _BootstrapByGroup
    probe: Problem
    groups: Groups
    number: int
    estimate: Array

    @functools.cached_property
    def _source(self) -> Source:
        # The function may have changed since it was traced.
        group, call = self.groups[self.number], replace(self.probe.call, traces={})
        with own_settings(), withheld_warnings(), collected_doubts():
            again = self.method.analyse(group, call_on(group, call))
        require_unchanged(self.estimate, again._estimate, again._se, self.probe.epsilon)
        return again._live_source("Resampling again")

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        return self._source.extended(result, count)

    def recomputed(self, result: BootstrapResult) -> Recomputed:
        return self._source.recomputed(result)

    def studentized(self, se: Callable[..., PyTree] | None, count: int) -> tuple[Array, Array]:
        return self._source.studentized(se, count)

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        return self._source.inner_shares(count, n_inner, slack)
