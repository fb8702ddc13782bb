"""Analyses each group by the single call, and gathers the results, failures and doubts."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxresample._analysis.call import Call
from jaxresample._analysis.fallback import is_of_the_machine
from jaxresample._analysis.problem import Problem
from jaxresample._analysis.together import Batch, Finish, alone
from jaxresample._analysis.workers import side_by_side
from jaxresample._engine.lanes import progress_bar
from jaxresample._engine.memory import TooLarge, require_room
from jaxresample._errors import advise, collected_doubts, warn, withheld_warnings
from jaxresample._inputs.arguments import engine_for
from jaxresample._inputs.data import Data
from jaxresample._inputs.grouping import Group, split
from jaxresample._inputs.label_columns import column_named
from jaxresample._results.base import StatisticResult
from jaxresample._results.digest import digest, doubts_of_groups, reason_of
from jaxresample._results.grouped import GroupedResult

# Rows times replicates. A larger group fills the cores itself, and must be able to hear Ctrl-C.
_MOST_WORK_ON_A_WORKER = 2**26
_COPIES = 1.5  # Only a few groups are sorted or summarised at a time.
_NEVER_THE_GROUPS_FAULT = (Warning, TooLarge, NameError, ImportError)


@dataclass(frozen=True)
class Method:
    """A method whose own arguments have been checked against all the data."""

    data: Data
    analyse: Callable[[Call, Group], StatisticResult]
    replicates: Callable[[Group], int]
    if_too_large: str | None
    """The remedy, or None if replicates are not kept."""
    widens: bool = False
    together: Callable[[Problem, Sequence[Group]], Iterable[Batch]] = lambda _, groups: map(
        alone, groups
    )


@dataclass(frozen=True)
class _GroupCall(Call):
    """A call whose data have been read already."""

    checked: Data

    def read(self, *_: Any, **__: Any) -> Data:
        return self.checked


def analyse_groups(call: Call, by: Any, prepare: Callable[[], Method]) -> GroupedResult:
    with withheld_warnings(), collected_doubts() as shared_doubts:
        method = prepare()
    engine = engine_for(method.data.dtype, call.batch_size, call.progress, call.devices)
    if call.groups:
        found = [{x: column_named(x, s) for x in call.groups} for s in call.samples(method.data)]
        by = found[0] if len(found) == 1 else found
    names, groups = split(by, method.data)
    run = _Run(replace(call, progress=False), method, shared_doubts)
    run.failed = {group.label: why for group in groups if (why := group.shortage)}
    # Neighbours in size share their compiled programs.
    queue = sorted((group for group in groups if not group.shortage), key=lambda g: sum(g.sizes))
    counts = {group.label: method.replicates(group) for group in queue}

    problem = run.probe(queue)
    queue = [group for group in queue if group.label not in run.failed]
    total = sum(counts[group.label] for group in queue)
    if method.if_too_large:
        require_room(total, problem.layout.size, method.if_too_large, _COPIES)
    serial = engine.traced or problem.statistic.finish or call.devices is not None

    def is_small(group: Group) -> bool:
        return not serial and sum(group.sizes) * counts[group.label] <= _MOST_WORK_ON_A_WORKER

    with progress_bar(total, False if engine.traced else call.progress) as bar:

        def work(batch: Batch) -> None:
            for group, finish in zip(batch.groups, batch.run(), strict=True):
                run.analyse(group, finish)
                bar.update(counts[group.label])

        side_by_side(work, method.together(problem, list(filter(is_small, queue))))
        for group in queue:
            if not is_small(group):
                work(alone(group))
    return run.gathered(names, groups)


@dataclass
class _Run:
    call: Call
    method: Method
    shared_doubts: list[str]
    results: dict[Any, StatisticResult] = field(default_factory=dict)
    failed: dict[Any, str] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)
    advised: bool = False
    last_error: Exception | None = None

    def probe(self, queue: list[Group]) -> Problem:
        """Evaluate the statistic on one group, to learn its size and where it runs."""
        for group in queue:
            with self._attempt(group):
                problem = Problem.create(
                    self._call(group), group.data, widen=self.method.widens, replicates=1
                )
            if group.label not in self.failed:
                self.call = replace(self.call, statistic=problem.call.statistic)
                self._advise_once()
                return problem
        raise self._nothing_worked()

    def analyse(self, group: Group, finish: Finish | None) -> None:
        with self._attempt(group) as doubts:
            for doubt in self.shared_doubts:
                warn(doubt)
            single = functools.partial(self.method.analyse, self._call(group), group)
            result = finish(single) if finish else single()
            self.results[group.label] = result._doubting(doubts)

    def gathered(self, names: tuple[str, ...], groups: list[Group]) -> GroupedResult:
        done = [group for group in groups if group.label in self.results]
        if not done:
            raise self._nothing_worked()
        results = {group.label: self.results[group.label] for group in done}
        failed = {g.label: self.failed[g.label] for g in groups if g.label in self.failed}
        doubts = doubts_of_groups(failed, {label: x._doubts for label, x in results.items()})
        self._advise_once()
        if doubts:
            advise("\n".join(doubts))
        return GroupedResult(
            _results=tuple(results.values()),
            _labels=tuple(results),
            _sizes=tuple(sum(group.sizes) for group in done),
            _names=names,
            _failed=tuple(failed.items()),
            _doubts=tuple(doubts),
        )

    def _call(self, group: Group) -> Call:
        call = replace(self.call, data=group.data.arguments)
        return _GroupCall(**vars(call), checked=group.data)

    @contextlib.contextmanager
    def _attempt(self, group: Group) -> Iterator[list[str]]:
        """Hold back what is said about a group, and record its failure."""
        try:
            with withheld_warnings() as said, collected_doubts() as doubts:
                yield doubts
        except Exception as error:
            if isinstance(error, _NEVER_THE_GROUPS_FAULT) or is_of_the_machine(error):
                raise
            self.failed[group.label] = reason_of(error)
            self.last_error = error
        else:
            self.advice += [message for message in said if message not in doubts]

    def _advise_once(self) -> None:
        if self.advice and not self.advised:
            self.advised = True
            advise(self.advice[0])

    def _nothing_worked(self) -> Exception:
        if self.last_error is None:
            reasons = " ".join(digest({label: [why] for label, why in self.failed.items()}))
            return ValueError(f"No group can be analysed. {reasons} Pass coarser labels as by.")
        self.last_error.add_note("jaxresample: no group of by= could be analysed.")
        return self.last_error
