"""BCa's jackknife where each row stands for a count of equal rows."""

from collections.abc import Callable

import numpy as np

from jaxresample._base.arrays import Array, divide, namespace, take
from jaxresample._bootstrap.acceleration import Influences
from jaxresample._core.inspect import Problem
from jaxresample._core.run import stage_on_one_sample
from jaxresample._engine.memory import TooLarge
from jaxresample._plans.counted import Counted
from jaxresample._results.base import pytree
from jaxresample._results.moments import deviations

_MOST_ROWS = 2**15  # For a jackknife that costs their square: about as much as the replicates do.


@pytree
class CopyLeftOut(Influences):
    """The statistic without one copy of each row in turn. Each of its ``counts`` would give it."""

    counts: Array

    condenses = False

    def influence(self, estimate: Array) -> Array:
        gaps = deviations(self.values, estimate)
        xp = namespace(gaps)
        usable = xp.isfinite(gaps)
        counts, gaps = xp.where(usable, self.counts[:, None], 0), xp.where(usable, gaps, 0)
        size = counts.sum(axis=0, keepdims=True)
        mean = divide((counts * gaps).sum(axis=0, keepdims=True), size, otherwise=0)
        return xp.where(usable, mean - gaps, 0) * divide(size - 1, size, otherwise=0)

    def sums(self, influence: Array) -> tuple[Array, Array]:
        squares = self.counts[:, None] * influence * influence
        return squares.sum(axis=0), (squares * influence).sum(axis=0)


def counted_jackknife(problem: Problem, sample: int) -> Callable[[], Influences]:
    assert problem.data.counts
    counts = problem.data.counts[sample]
    rows = np.flatnonzero(counts).astype(np.int32)
    if len(rows) > _MOST_ROWS and not problem.has_linear_jackknife:
        raise TooLarge(f"its jackknife would take too long on {len(rows):,} distinct rows")
    plan = Counted(counts, fewer=1)
    run = stage_on_one_sample(problem, sample, plan, len(rows), to_key=lambda at: take(rows, at))
    return lambda: CopyLeftOut(run(), counts[rows].astype(problem.estimate.dtype))
