"""Recomputes, by a slower route, the replicates that a fast route gives up on.

A route that may lose its digits returns NaN where it would, and a slower one decides those.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, ArrayT, PyTree, any_in_batch, namespace
from jaxresample._engine.job import Job, Merge, Summarise
from jaxresample._engine.program import Program
from jaxresample._jaxpr.fingerprint import Fingerprint

_NUMBERS_AT_ONCE = 2**16
_VALUES_AT_ONCE = 2**22
_FEW = 16  # So few are not worth a compilation.


@dataclass(frozen=True)
class Rechecked:
    """A `Job` of vectors, with a fallback for those that have NaN in a ``watched`` component."""

    fast: Job
    fallback: Callable[[np.ndarray | None], Job]
    """Builds the slower job; given replicate numbers, its own are positions among them."""
    watched: Array

    def run(self, numbers: range, fixed_count: bool = False, most: int = 0) -> Array:
        return self._checked(numbers, self.fast.run(numbers, fixed_count, most))

    def start(self, numbers: range) -> Callable[[], Array]:
        values = self.fast.start(numbers)
        return lambda: self._checked(numbers, values())

    def add_up(self, numbers: range, each: int) -> Array:
        sums = self.fast.add_up(numbers, each)
        doubted = np.flatnonzero(_needs_recheck(sums, self.watched))
        most = -(-_NUMBERS_AT_ONCE // each)
        for start in range(0, len(doubted), most):
            rows = doubted[start : start + most]
            wanted = np.resize(numbers.start + rows[:, None] * each + np.arange(each), most * each)
            slower = self.fallback(wanted.astype(np.int32))
            sums[rows] = slower.add_up(range(len(rows) * each), each)
        return sums

    def _checked(self, numbers: range, values: np.ndarray) -> np.ndarray:
        if not np.isnan(values.min()):
            return values
        return self.recompute(numbers, values, _needs_recheck(values, self.watched))

    def recompute(self, numbers: range, values: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """Overwrite the ``marked`` rows of a run with the slower route's."""
        doubted = np.flatnonzero(marked)
        for start in range(0, len(doubted), _NUMBERS_AT_ONCE):
            rows = doubted[start : start + _NUMBERS_AT_ONCE]
            few = len(rows) <= _FEW
            wanted = np.resize(numbers.start + rows, _NUMBERS_AT_ONCE).astype(np.int32)
            values[rows] = self.fallback(wanted).run(range(len(rows)), few, few * _FEW)
        return values

    def reduce(self, numbers: range, summarise: Summarise, merge: Merge) -> PyTree:
        summary, doubted = self.fast.reduce(
            numbers, _AlsoNaN(summarise), lambda a, b: (merge(a[0], b[0]), a[1] | b[1])
        )
        if not (doubted & self.watched).any():
            return summary
        size = max(_VALUES_AT_ONCE // len(self.watched), 1)
        runs = (self.run(numbers[start : start + size]) for start in range(0, len(numbers), size))
        return functools.reduce(merge, (summarise(run, np.ones(len(run), bool)) for run in runs))

    def as_one_program(self) -> Job:
        """Return a job that holds both routes, since a trace cannot look at its values."""
        fast, fallback = self.fast, self.fallback(None)
        program = _WithFallback(fast.program.graph, fast.program.placement, fallback.program)
        constants = [*fast.constants, *fallback.constants, self.watched]
        return replace(fast, program=program, constants=constants)


def _needs_recheck(values: ArrayT, watched: Array) -> ArrayT:
    """Mark the replicates that have NaN in a ``watched`` component."""
    return (namespace(values).isnan(values) & watched[None]).any(axis=1)


@dataclass(frozen=True)
class _AlsoNaN:
    summarise: Summarise

    def __call__(self, values: Array, included: Array) -> tuple[PyTree, Array]:
        return self.summarise(values, included), namespace(values).isnan(values).any(axis=0)


@dataclass(frozen=True, eq=False)
class _WithFallback(Program):
    fallback: Program

    @functools.cached_property
    def key(self) -> Fingerprint:
        return Fingerprint((Program(self.graph, self.placement).key, self.fallback.key))

    def evaluate_many(
        self, constants: Sequence[Array], numbers: jax.Array, stop: jax.Array
    ) -> list[jax.Array]:
        own = len(self.graph.inputs) - 1
        (values,) = super().evaluate_many(constants[:own], numbers, stop)
        doubted = _needs_recheck(values, constants[-1]) & (numbers < stop)

        @jax.checkpoint
        def one(item: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            number, doubt, value = item

            def again() -> jax.Array:
                (slow,) = self.fallback.evaluate_one([*constants[own:-1], number])
                return jnp.where(doubt, slow, value)

            return lax.cond(any_in_batch(doubt), again, lambda: value)

        # One at a time, so that the slower route adds next to nothing to a chunk's memory.
        recompute = functools.partial(lax.map, one, (numbers, doubted, values))
        return [lax.cond(any_in_batch(doubted.any()), recompute, lambda: values)]
