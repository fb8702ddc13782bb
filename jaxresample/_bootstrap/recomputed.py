"""Replicates that were not kept, computed again a block at a time.

Replicate i depends on the key and i alone, so they are those that the result summarised.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._bootstrap.acceleration import Acceleration
from jaxresample._bootstrap.intervals.base import FIRST_FEW, BootstrapDistribution
from jaxresample._engine.progress import progress_bar
from jaxresample._results.moments import Moments
from jaxresample._results.selection import Blocks, Selection

# Over 32 MiB, since glibc would keep a smaller block's memory for each thread that has made one.
_VALUES_IN_A_BLOCK = 5 * 2**20
_CHANGED = (
    "The statistic has changed since this result, so its replicates cannot be computed again. It "
    "may read a loop's variable or an array that was altered, or draw random numbers of its own. "
    "Run with keep_replicates=True, or fix the variable in it: lambda x, k=k: ..."
)


@dataclass(frozen=True)
class Recomputed:
    """What a result would have had with ``keep_replicates=True``."""

    blocks: Blocks
    first_few: Array
    acceleration: Acceleration
    selection: Selection
    """It remembers what it has found, so that the same question costs no second pass."""

    @classmethod
    def of(
        cls,
        boot: BootstrapDistribution,
        blocks: Blocks,
        acceleration: Acceleration,
        rounding: Callable[[], Array | float] = lambda: 0,
    ) -> "Recomputed":
        """``rounding`` measures the statistic's rounding error, and is called only if in doubt."""
        blocks = functools.partial(_checked, boot, blocks, rounding)
        first_few = np.concatenate(list(blocks(min(boot.n_resamples, FIRST_FEW))))
        return cls(blocks, first_few, acceleration, selection_from(boot, blocks))


def selection_from(boot: BootstrapDistribution, blocks: Blocks) -> Selection:
    width = len(boot.estimate)
    shrunk = blocks if boot.scale == 1 else blocks_mapped(blocks, boot.shrunk, width)
    return Selection(shrunk, boot.n_resamples, width)


def _checked(
    boot: BootstrapDistribution, blocks: Blocks, rounding: Callable[[], Array | float], count: int
) -> Iterator[np.ndarray]:
    """Yield the blocks, and refuse a whole pass whose moments are not those of the first.

    The statistic may have changed and kept its estimate, as a quantile of tied data can.
    """
    if count < boot.n_resamples:
        yield from blocks(count)
        return
    now = None
    for block in blocks(count):
        more = Moments.around(block, boot.estimate)
        now = now.merge(more) if now else more
        yield block
        del block  # Or it would stay while the next is computed.
    assert now
    if _differ(boot, now, 0) and _differ(boot, now, rounding()):
        raise ValueError(_CHANGED)


@np.errstate(all="ignore")
def _differ(boot: BootstrapDistribution, now: Moments, rounding: Array | float) -> bool:
    """Judge by the spread, which can be far smaller than the estimate."""
    then, epsilon = boot.moments, boot.epsilon
    slack = epsilon**0.5 * then.spread(0) + 4 * (epsilon * np.abs(boot.estimate) + rounding)
    gaps = np.maximum(np.abs(now.average - then.average), np.abs(now.spread(0) - then.spread(0)))
    return bool((np.isfinite(slack) & ~(gaps <= slack)).any())


def rows_in_a_block(width: int) -> int:
    return max(_VALUES_IN_A_BLOCK // width, 1)


def blocks_of_run(run: Callable[[range], Array], width: int, progress: bool | None) -> Blocks:
    """Return the blocks of a function from replicates' numbers to their values."""

    def blocks(count: int) -> Iterator[np.ndarray]:
        rows = rows_in_a_block(width)
        with progress_bar(count, progress) as bar:
            for start in range(0, count, rows):
                numbers = range(start, min(start + rows, count))
                yield np.asarray(run(numbers))
                bar.update(len(numbers))

    return blocks


def blocks_of_table(replicates: Array) -> Blocks:
    return lambda count: [np.asarray(replicates[:count])]


def blocks_mapped(blocks: Blocks, function: Callable[[Array], Array], width: int) -> Blocks:
    """Apply a function to each block, in pieces that suit the ``width`` of its values."""
    rows = rows_in_a_block(width)
    return lambda count: (
        np.asarray(function(block[start : start + rows]))
        for block in blocks(count)
        for start in range(0, len(block), rows)
    )
