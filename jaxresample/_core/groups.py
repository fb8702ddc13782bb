"""``by=``: runs a method on each group, and collects the results, failures and doubts."""

import abc
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from jaxresample._base.arrays import Array, is_traced
from jaxresample._base.errors import Doubt, advise, collected_doubts, warn, withheld_warnings
from jaxresample._core.call import Call
from jaxresample._core.fallback import is_of_the_machine
from jaxresample._core.inspect import Problem, inspect
from jaxresample._data.data import Data
from jaxresample._data.grouping import BYTES_OF_A_GROUP, By, Group, Groups
from jaxresample._data.options import engine_for, seed_from
from jaxresample._engine.memory import TooLarge, require_memory
from jaxresample._engine.progress import progress_bar
from jaxresample._engine.threads import run_concurrently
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

    def all_replicates(self, groups: Groups, numbers: np.ndarray) -> np.ndarray:
        """Return `replicates` for each of these groups."""
        return np.array([self.replicates(groups[at]) for at in numbers.tolist()], int)

    @abc.abstractmethod
    def analyse(self, group: Group, call: Call) -> StatisticResult:
        """Make the method's ordinary call on one group."""

    def batches(self, probe: Problem, groups: Iterable[Group]) -> Iterable[GroupTask]:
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
    groups = Groups(grouping, call.samples(method.data), method.data)
    short, rows = groups.too_short, groups.sizes.sum(axis=1)
    shortages = {groups.labels[at]: groups.shortage(at) for at in np.flatnonzero(short).tolist()}
    outcomes = _Outcomes(replace(call, progress=False), shared_doubts, shortages)
    # Neighbours in size share their compiled programs.
    queue = np.flatnonzero(~short)[np.argsort(rows[~short], kind="stable")]
    counts = np.zeros_like(rows)
    counts[queue] = method.all_replicates(groups, queue)

    def in_turn(numbers: np.ndarray) -> Iterator[Group]:
        return (groups[at] for at in map(int, numbers))

    failures, probe = outcomes.inspect_first(in_turn(queue), method.widens)
    queue = queue[failures:]
    total = int(counts[queue].sum())
    if method.if_too_large:
        # The results themselves count as so many more copies of their replicates.
        copies = _COPIES + len(queue) * BYTES_OF_A_GROUP / (8 * max(total, 1) * probe.layout.size)
        require_memory(total, probe.layout.size, method.if_too_large, copies)
    serial = engine.traced or probe.statistic.in_python or call.devices is not None
    small = (rows[queue] * counts[queue] <= _MOST_WORK_ON_A_WORKER) & (not serial)

    with progress_bar(total, False if engine.traced else call.progress) as bar:

        def work(batch: GroupTask) -> None:
            for group, analysis in batch():
                outcomes.record(group, analysis)
                bar.update(int(counts[group.number]))

        run_concurrently(work, method.batches(probe, in_turn(queue[small])))
        for group in in_turn(queue[~small]):
            work(method.batch_of_one(group))
    return outcomes.result(groups)


def call_on(group: Group, call: Call) -> Call:
    """Return the same call on one group's rows."""
    own: dict[str, Any] = {"data": group.data.arguments, "checked": group.data}
    return _GroupCall(**vars(call) | own)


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

    def inspect_first(self, queue: Iterable[Group], widen: bool) -> tuple[int, Problem]:
        """Return how many groups fail first, and the next one's problem, to serve as a probe."""
        for failures, group in enumerate(queue):
            with self._attempt(group):
                call = call_on(group, self.call)
                problem = inspect(call, group.data, ANY_KEY, widen, replicates=1)
            if group.label not in self.failed:
                self.call = replace(self.call, statistic=problem.call.statistic)
                self._advise_once()
                return failures, problem
        raise self._nothing_worked()

    def record(self, group: Group, analysis: Analysis) -> None:
        with self._attempt(group) as doubts:
            for doubt in self.shared_doubts:
                warn(doubt)
            self.results[group.label] = analysis(call_on(group, self.call))._doubting(doubts)

    def result(self, groups: Groups) -> GroupedResult:
        if not self.results:
            raise self._nothing_worked()
        results = {x: self.results[x] for x in groups.labels if x in self.results}
        failed = {x: self.failed[x] for x in groups.labels if x in self.failed}
        doubts = doubts_of_groups(failed, {label: x._warnings() for label, x in results.items()})
        self._advise_once()
        if doubts:
            advise("\n".join(doubts))
        return GroupedResult(
            _results=tuple(results.values()),
            _labels=tuple(results),
            _sizes=tuple(groups.sizes.sum(axis=1)[[x in results for x in groups.labels]].tolist()),
            _names=groups.titles,
            _failed=tuple(failed.items()),
        )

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
