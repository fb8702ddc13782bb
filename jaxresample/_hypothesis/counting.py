"""Counts a test's extreme replicates on the device, so that none need come back.

The marks are made from a finished chunk. Inside one replicate's function, XLA would fuse them with
the statistic, and round it otherwise than it does a replicate that is kept.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, namespace
from jaxresample._core.ties import Ties
from jaxresample._engine import Job
from jaxresample._engine.program import Program
from jaxresample._engine.recheck import Rechecked
from jaxresample._jaxpr.fingerprint import Fingerprint
from jaxresample._results.pvalues import Cutoffs


def count_on_device(
    job: Job | Rechecked, numbers: range, cutoffs: Cutoffs, ties: Ties
) -> tuple[Array, list[range]]:
    """Return the sum of the replicates' `Cutoffs.marks`, and the chunks that it leaves out.

    In those, a shortcut gave up or nearly tied, which the fallback must settle.
    """
    checks = flags = None
    if isinstance(job, Rechecked):
        checks, flags = (job.watched, ties), jax.ShapeDtypeStruct((2,), np.int32)
        job = job.fast
    leaves, structure = jax.tree.flatten((cutoffs, checks))
    program = _Marking(job.program.graph, job.program.placement, structure)
    shapes = job.shapes, flags
    marking = replace(job, program=program, constants=[*job.constants, *leaves], shapes=shapes)
    counts, left_out = marking.reduce(numbers, _Tally.of, _Tally.merge)
    return counts, [range(int(start), int(stop)) for start, stop in left_out if stop]


@dataclass(frozen=True, eq=False)
class _Marking(Program):
    """Gives each replicate's marks. For a shortcut, also *flags*: its number, and any doubt."""

    structure: jax.tree_util.PyTreeDef
    """Of the constants that follow the graph's own."""

    @functools.cached_property
    def key(self) -> Fingerprint:
        unmarked = Program(self.graph, self.placement, rotates=self.rotates)
        return Fingerprint((unmarked.key, self.structure))

    def evaluate_many(
        self, constants: Sequence[Array], numbers: jax.Array, stop: jax.Array
    ) -> list[jax.Array]:
        own = len(self.graph.inputs) - 1
        cutoffs, checks = jax.tree.unflatten(self.structure, constants[own:])
        (values,) = super().evaluate_many(constants[:own], numbers, stop)
        values = lax.optimization_barrier(lax.stop_gradient(values))
        if checks is None:
            return [cutoffs.marks(values)]
        watched, ties = checks
        doubted = (jnp.isnan(values) & watched[None]).any(axis=1) | ties.are_near(values)
        return [cutoffs.marks(values), jnp.stack([numbers, doubted], axis=1)]


class _Tally(NamedTuple):
    counts: Array
    left_out: list[Array]
    """The start and stop of each chunk that is not counted. Zeros stand for none."""

    @staticmethod
    def of(chunk: tuple[Array, Array | None], included: Array) -> "_Tally":
        marks, flags = chunk
        counts = ((marks != 0) & included[:, None, None]).sum(axis=0, dtype=np.int32)
        if flags is None:
            return _Tally(counts, [])
        numbers, in_doubt = flags.T
        doubted = ((in_doubt != 0) & included).any()
        span = namespace(flags).stack([numbers[0], numbers[0] + included.sum()])
        return _Tally(counts * ~doubted, [span * doubted])

    def merge(self, other: "_Tally") -> "_Tally":
        # In place, since a copy for each chunk would take quadratic time.
        self.left_out.extend(span for span in other.left_out if span[1])
        return _Tally(self.counts + other.counts, self.left_out)
