"""Lets the real function recompute the replicates that traced NumPy code defers to it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxresample._core.choose import Strategy, choose
from jaxresample._core.fallback import is_of_the_machine, why_untraceable
from jaxresample._core.inspect import Problem, inspect
from jaxresample._engine import Job
from jaxresample._engine.recheck import Rechecked
from jaxresample._statistics.base import LacksWeights

_COST_OF_A_RUN = 16  # To start one, in replicates.


def prepare_deferring(
    problem: Problem, strategy: Strategy, prepare: Callable[[Problem, Strategy], Job | Rechecked]
) -> Job | Rechecked:
    """Return the compiled job with the real function behind it, or else that function alone."""

    def on_host(host: Problem) -> Job | Rechecked | None:
        try:
            return prepare(replace(host, estimate=problem.estimate), choose(host))
        except LacksWeights:  # Only the trace can take fractions of rows.
            return None

    try:
        job = prepare(problem, strategy)
    except Exception as error:  # The host takes what a trace cannot: any number of rows.
        if is_of_the_machine(error):
            raise
        why = (
            "it cannot take weights" if isinstance(error, LacksWeights) else why_untraceable(error)
        )
        data = replace(problem.data.for_host(), why_in_python=why)
        if (host := on_host(inspect(problem.call, data, problem.seed))) is None:
            raise
        return host
    real = functools.cache(lambda: on_host(problem.on_host()))
    if isinstance(job, Rechecked):
        return _Deferring(job.fast, job.fallback, job.watched, real, has_shortcut=True)
    return _Deferring(job, lambda _: job, np.ones(problem.layout.size, bool), real, False)


@dataclass(frozen=True)
class _Deferring(Rechecked):
    real: Callable[[], Job | Rechecked | None]
    has_shortcut: bool

    def recompute(self, numbers: range, values: np.ndarray, marked: np.ndarray) -> np.ndarray:
        if self.has_shortcut:
            super().recompute(numbers, values, marked)
        rows = np.flatnonzero(marked & np.isnan(values).any(axis=1))
        if not len(rows) or (job := self.real()) is None:
            return values
        for near in np.split(rows, np.flatnonzero(np.diff(rows) > _COST_OF_A_RUN) + 1):
            values[near] = job.run(numbers[near[0] : near[-1] + 1])[near - near[0]]
        return values
