"""``by=``: runs a method on each group, and collects the results, failures and doubts."""

import abc
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

from jaxresample._base.arrays import Array, is_traced
from jaxresample._base.errors import Doubt, advise, collected_doubts, warn, withheld_warnings
from jaxresample._core.call import Call
from jaxresample._core.fallback import is_of_the_machine
from jaxresample._core.inspect import Problem, inspect
from jaxresample._data.data import Data
from jaxresample._data.grouping import By, Group, split
from jaxresample._data.options import engine_for, seed_from
from jaxresample._engine.memory import TooLarge, require_memory
from jaxresample._engine.threads import progress_bar, run_concurrently
from jaxresample._results.base import StatisticResult
from jaxresample._results.grouped import GroupedResult, digest, doubts_of_groups, reason_of
from jaxresample._statistics.keys import ANY_KEY

# Rows times replicates. A larger group fills the cores itself, and must be able to hear Ctrl-C.
_MOST_WORK_ON_A_WORKER = 2**26
_COPIES = 1.5  # Only a few groups are sorted or summarised at a time.
_NEVER_THE_GROUPS_FAULT = (Warning, TooLarge, NameError, ImportError)

Analysis = Callable[[Call], StatisticResult]
"""Maps the call on one group's rows to that group's result."""

GroupTask = Callable[[], list[tuple[Group, Analysis]]]
"""One worker's task: it does what several groups share, and returns what is left for each."""


class GroupedMethod(abc.ABC):
    """A method whose own arguments have been checked against all the data."""

    data: Data
    if_too_large: str | None
    """The remedy, or None if replicates are not kept."""
    widens: ClassVar[bool] = False

    @abc.abstractmethod
    def replicates(self, group: Group) -> int:
        """Return how many replicates the group will have."""

    @abc.abstractmethod
    def analyse(self, group: Group, call: Call) -> StatisticResult:
        """Make the method's ordinary call on one group."""

    def batches(self, probe: Problem, groups: Sequence[Group]) -> Iterable[GroupTask]:
        """Divide small groups among workers. ``probe`` is the problem of any one group."""
        return map(self.batch_of_one, groups)

    def batch_of_one(self, group: Group) -> GroupTask:
        return lambda: [(group, functools.partial(self.analyse, group))]


def analyse_groups(call: Call, by: object, read: Callable[[Call], GroupedMethod]) -> GroupedResult:
    """Split the data that ``read`` checks, and analyse each group. Small ones run side by side."""
    grouping = By.of(by, call.data)
    call = replace(call, by=grouping)
    with withheld_warnings(), collected_doubts() as shared_doubts:
        method = read(call)
    engine = engine_for(method.data.dtype, call.batch_size, call.progress, call.devices)
    names, groups = split(grouping, call.samples(method.data), method.data)
    short = {group.label: why for group in groups if (why := group.shortage)}
    outcomes = _Outcomes(replace(call, progress=False), shared_doubts, short)
    # Neighbours in size share their compiled programs.
    queue = sorted((group for group in groups if not group.shortage), key=lambda g: sum(g.sizes))
    counts = {group.label: method.replicates(group) for group in queue}

    probe = outcomes.inspect_first(queue, method.widens)
    queue = [group for group in queue if group.label not in outcomes.failed]
    total = sum(counts[group.label] for group in queue)
    if method.if_too_large:
        require_memory(total, probe.layout.size, method.if_too_large, _COPIES)
    serial = engine.traced or probe.statistic.in_python or call.devices is not None

    def is_small(group: Group) -> bool:
        return not serial and sum(group.sizes) * counts[group.label] <= _MOST_WORK_ON_A_WORKER

    with progress_bar(total, False if engine.traced else call.progress) as bar:

        def work(batch: GroupTask) -> None:
            for group, analysis in batch():
                outcomes.record(group, analysis)
                bar.update(counts[group.label])

        run_concurrently(work, method.batches(probe, list(filter(is_small, queue))))
        for group in queue:
            if not is_small(group):
                work(method.batch_of_one(group))
    return outcomes.result(names, groups)


@dataclass(frozen=True)
class _GroupCall(Call):
    """A call whose data have been read already."""

    checked: Data

    def read(self, *_: object, **__: object) -> Data:
        return self.checked


@dataclass
class _Outcomes:
    """Each group's result or failure, and the warnings that are held back until the end."""

    call: Call
    shared_doubts: list[Doubt]
    """Those about all the data, which every group's result shows."""
    failed: dict[Hashable, str]
    results: dict[Hashable, StatisticResult] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)
    advised: bool = False
    last_error: Exception | None = None

    def inspect_first(self, queue: list[Group], widen: bool) -> Problem:
        """Evaluate the statistic on one group, to learn its size and where it runs."""
        for group in queue:
            with self._attempt(group):
                problem = inspect(self._call(group), group.data, ANY_KEY, widen, replicates=1)
            if group.label not in self.failed:
                self.call = replace(self.call, statistic=problem.call.statistic)
                self._advise_once()
                return problem
        raise self._nothing_worked()

    def record(self, group: Group, analysis: Analysis) -> None:
        with self._attempt(group) as doubts:
            for doubt in self.shared_doubts:
                warn(doubt)
            self.results[group.label] = analysis(self._call(group))._doubting(doubts)

    def result(self, names: tuple[str, ...], groups: list[Group]) -> GroupedResult:
        done = [group for group in groups if group.label in self.results]
        if not done:
            raise self._nothing_worked()
        results = {group.label: self.results[group.label] for group in done}
        failed = {g.label: self.failed[g.label] for g in groups if g.label in self.failed}
        doubts = doubts_of_groups(failed, {label: x._warnings() for label, x in results.items()})
        self._advise_once()
        if doubts:
            advise("\n".join(doubts))
        return GroupedResult(
            _results=tuple(results.values()),
            _labels=tuple(results),
            _sizes=tuple(sum(group.sizes) for group in done),
            _names=names,
            _failed=tuple(failed.items()),
        )

    def _call(self, group: Group) -> Call:
        call = replace(self.call, data=group.data.arguments)
        return _GroupCall(**vars(call), checked=group.data)

    @contextlib.contextmanager
    def _attempt(self, group: Group) -> Iterator[list[Doubt]]:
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


def key_of(group: Group, seed: Array) -> int | Array:
    """Return the group's own key: the call's key xor the hash of its label."""
    if is_traced(seed):
        return seed ^ seed_from(group.hash, "")
    return (int(seed[0]) << 32 | int(seed[1])) ^ group.hash
