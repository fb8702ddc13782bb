"""Data whose rows each stand for a count of equal rows.

Such a sample is held as a few copies of each row, so that the user's function never meets a shape
that the whole would not have, such as one row. `Data.counts` gives the first copy all the weight.
A short sample is written out in full, and is then like any other.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxresample._base.arrays import is_traced, take
from jaxresample._data.data import Data
from jaxresample._data.floats import LARGEST_EXACT
from jaxresample._data.labels import Labels
from jaxresample._engine import is_tracing

MOST_TO_EXPAND = 1_000_000

_ENOUGH_ROWS = 128
_LARGEST_IN_FLOAT32 = 2**24


def read_counts(values: object) -> Labels:
    """Check one whole number a row."""
    if isinstance(values, jax.Array) and is_traced(values):
        raise TypeError(
            "counts must be concrete, because their total is the number of rows that JAX compiles "
            "for. Capture them in the jitted function instead of passing them as an argument."
        )
    counts = Labels.read(values, "counts")
    assert counts.values is not None
    distinct = np.array(counts.values.tolist())
    if distinct.dtype.kind not in "biuf":
        raise TypeError("counts must be numbers below 2**53: how many times each row occurs.")
    wrong = ~np.isfinite(distinct) | (distinct < 0) | (distinct != np.floor(distinct * 1))
    if wrong.any():
        row = int(wrong[counts.codes].argmax())
        raise ValueError(
            f"counts must be whole numbers, and not negative, but row {row} has "
            f"{distinct[counts.codes[row]]}. Pass how many times each row occurs, not its share."
        )
    if distinct.astype(float) @ counts.sizes >= LARGEST_EXACT:
        raise ValueError("counts must add up to less than 2**53, or a float64 cannot hold them.")
    return replace(counts, name="counts", values=distinct.astype(np.int64))


def copies_of(counts: np.ndarray) -> np.ndarray:
    """Return how many copies of each row to hold."""
    if counts.sum() <= _ENOUGH_ROWS:
        return counts
    return np.minimum(counts, -(-_ENOUGH_ROWS // np.count_nonzero(counts)))


def held_rows(counts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(counts)), copies_of(counts))


def with_counts(data: Data, counts: Sequence[np.ndarray | None]) -> Data:
    """Return the data with `held_rows` in each sample that has counts."""
    samples, weights = [], []
    for sample, size, own in zip(data.samples, data.sizes, counts, strict=True):
        if own is None:
            samples.append(sample)
            weights.append(np.ones(size, np.int64))
            continue
        rows = held_rows(own)
        samples.append(take(sample, rows))
        weights.append(np.where(np.diff(rows, prepend=-1), own[rows], 0))
    is_whole = all(each.sum() == len(each) for each in weights)
    data = replace(data, arguments=sum(samples, ()), counts=None if is_whole else tuple(weights))
    return data if max(data.totals) <= _LARGEST_IN_FLOAT32 else _in_float64(data)


def expanded(data: Data) -> Data:
    """Return the data with every row written out."""
    if data.counts is None:
        return data
    rows = (np.repeat(np.arange(len(each)), each) for each in data.counts)
    return replace(data, arguments=sum(map(take, data.samples, rows), ()), counts=None)


def _in_float64(data: Data) -> Data:
    data = data.in_float64()
    if data.dtype != np.float64 or (is_tracing() and not jax.config.read("jax_enable_x64")):
        raise ValueError(
            f"counts add up to {max(data.totals):,}, and a float32 cannot count past "
            f"{_LARGEST_IN_FLOAT32:,}. Under jit, grad or vmap, turn on jax_enable_x64 and pass "
            "float64 data."
        )
    return data
