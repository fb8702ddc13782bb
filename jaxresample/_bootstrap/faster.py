"""The words beside the progress bar, where `Multinomial` would be far faster than the default."""

import jax
import numpy as np

from jaxresample._base.arrays import Sample, as_table
from jaxresample._bootstrap.design import Design
from jaxresample._core.inspect import Problem
from jaxresample._schemes.base import Ordinary

_FEWEST_ROWS = 100_000
_FEWEST_ROWS_FOR_BLOCKS = 1_000_000
_ROWS_TO_JUDGE = 4096
_MOST_VALUES_TO_JUDGE = 16
_MOST_DISTINCT = 256


def faster_scheme(problem: Problem, design: Design) -> str | None:
    """Return the advice, short enough to leave room for the bar, or None."""
    data, statistic = problem.data, problem.statistic
    unseen = problem.engine.traced or problem.call.progress is False
    if unseen or max(data.sizes) < _FEWEST_ROWS or statistic.in_python:
        return None
    # The built-in quantiles already cost the same at any size.
    if statistic.smooth is False or any(type(x) is not Ordinary for x in design.schemes):
        return None
    if all(map(_repeats_rows, data.samples)) and (statistic.has_weights or problem.row_use):
        return "Faster: schemes.Multinomial(counts)"
    long = max(data.sizes) >= _FEWEST_ROWS_FOR_BLOCKS and problem.engine.placement.on_cpu
    return "Faster: schemes.Multinomial()" if long and problem.has_linear_jackknife else None


def _repeats_rows(sample: Sample) -> bool:
    """Whether a few distinct rows make up nearly all the sample, judged by spaced ones."""
    spaced = jax.tree.map(lambda x: np.asarray(x[:: len(x) // _ROWS_TO_JUDGE + 1]), sample)
    if (table := as_table(spaced)).shape[1] > _MOST_VALUES_TO_JUDGE:
        return False
    return len(np.unique(table, axis=0)) <= min(_MOST_DISTINCT, len(table) // 16)
