"""A second opinion on replicates that a fast route gives up on.

A route that may lose its digits returns NaN where it would, and a slower one decides those.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree, any_in_batch, namespace
from jaxresample._engine.job import Job, Merge, Summarise
from jaxresample._engine.program import Program
from jaxresample._graphs.fingerprint import Fingerprint

_NUMBERS_AT_ONCE = 2**16
_VALUES_AT_ONCE = 2**22
_FEW = 16  # So few are not worth a compilation.


@dataclass(frozen=True)
class Rechecked:
    """A job whose replicates are vectors. Only a NaN in a ``watched`` component is a doubt."""

    fast: Job
    careful: Callable[[np.ndarray | None], Job]
    """Builds the slower job; given replicate numbers, its own are positions among them."""
    watched: Array

    def run(self, numbers: range, snug: bool = False, most: int = 0) -> Array:
        if self.fast.program.placement.traced:
            return self._as_one_program().run(numbers, snug)
        return self._checked(numbers, self.fast.run(numbers, snug, most))

    def start(self, numbers: range) -> Callable[[], Array]:
        if self.fast.program.placement.traced:
            return self._as_one_program().start(numbers)
        values = self.fast.start(numbers)
        return lambda: self._checked(numbers, values())

    def add_up(self, numbers: range, each: int) -> Array:
        if self.fast.program.placement.traced:
            return self._as_one_program().add_up(numbers, each)
        sums = self.fast.add_up(numbers, each)
        doubted = np.flatnonzero((np.isnan(sums) & self.watched[None]).any(axis=1))
        most = -(-_NUMBERS_AT_ONCE // each)
        for start in range(0, len(doubted), most):
            rows = doubted[start : start + most]
            wanted = np.resize(numbers.start + rows[:, None] * each + np.arange(each), most * each)
            sums[rows] = self.careful(wanted.astype(np.int32)).add_up(range(len(rows) * each), each)
        return sums

    def _checked(self, numbers: range, values: np.ndarray) -> np.ndarray:
        if not np.isnan(values.min()):
            return values
        return self.mended(numbers, values, (np.isnan(values) & self.watched[None]).any(axis=1))

    def mended(self, numbers: range, values: np.ndarray, unsure: np.ndarray) -> np.ndarray:
        """Overwrite the ``unsure`` rows of a run with the slower route's."""
        doubted = np.flatnonzero(unsure)
        for start in range(0, len(doubted), _NUMBERS_AT_ONCE):
            rows = doubted[start : start + _NUMBERS_AT_ONCE]
            few = len(rows) <= _FEW
            wanted = np.resize(numbers.start + rows, _NUMBERS_AT_ONCE).astype(np.int32)
            values[rows] = self.careful(wanted).run(range(len(rows)), few, few * _FEW)
        return values

    def reduce(self, numbers: range, summarise: Summarise, merge: Merge) -> Tree:
        if self.fast.program.placement.traced:
            return self._as_one_program().reduce(numbers, summarise, merge)
        summary, doubted = self.fast.reduce(
            numbers, _AlsoNaN(summarise), lambda a, b: (merge(a[0], b[0]), a[1] | b[1])
        )
        if not (doubted & self.watched).any():
            return summary
        size = max(_VALUES_AT_ONCE // len(self.watched), 1)
        runs = (self.run(numbers[start : start + size]) for start in range(0, len(numbers), size))
        return functools.reduce(merge, (summarise(run, np.ones(len(run), bool)) for run in runs))

    def _as_one_program(self) -> Job:
        """A trace cannot look at its values, so it holds both routes."""
        fast, careful = self.fast, self.careful(None)
        program = _Both(fast.program.graph, fast.program.placement, careful.program)
        constants = [*fast.constants, *careful.constants, self.watched]
        return replace(fast, program=program, constants=constants)


@dataclass(frozen=True)
class _AlsoNaN:
    summarise: Summarise

    def __call__(self, values: Array, included: Array) -> tuple[Tree, Array]:
        return self.summarise(values, included), namespace(values).isnan(values).any(axis=0)


@dataclass(frozen=True, eq=False)
class _Both(Program):
    careful: Program

    @functools.cached_property
    def key(self) -> Fingerprint:
        return Fingerprint((Program(self.graph, self.placement).key, self.careful.key))

    def evaluate_many(self, constants: Sequence[Array], numbers: Array, stop: Array) -> list[Array]:
        own = len(self.graph.inputs) - 1
        (values,) = super().evaluate_many(constants[:own], numbers, stop)
        doubted = (jnp.isnan(values) & constants[-1][None]).any(axis=1) & (numbers < stop)

        @jax.checkpoint
        def one(item: tuple[Array, Array, Array]) -> Array:
            number, doubt, value = item

            def again() -> Array:
                (careful,) = self.careful.evaluate_one([*constants[own:-1], number])
                return jnp.where(doubt, careful, value)

            return lax.cond(any_in_batch(doubt), again, lambda: value)

        # One at a time, so that the slower route adds next to nothing to a chunk's memory.
        mend = functools.partial(lax.map, one, (numbers, doubted, values))
        return [lax.cond(any_in_batch(doubted.any()), mend, lambda: values)]
