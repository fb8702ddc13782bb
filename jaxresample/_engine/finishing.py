"""Plain Python that finishes what the device has drawn, chunk by chunk."""

import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, row_count

Deliver: TypeAlias = Callable[[PyTree], None]
"""Takes the next few replicates, stacked in float64."""

Finish: TypeAlias = Callable[[Iterator[PyTree], Deliver], None]
"""Goes through chunks of draws, and delivers a replicate for each draw, in order."""

_SECONDS_BETWEEN_DELIVERIES = 0.1  # They move the progress bar.
_BYTES_IN_A_DELIVERY = 2**21


class Failed(Exception):
    """The user's code raised ``error`` on the first replicate that is not yet delivered."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def part_of(chunk: PyTree, start: int, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[start : start + size], chunk)


def finish_each(function: Callable[[PyTree], PyTree]) -> Finish:
    """Return the `Finish` that applies ``function`` to one draw at a time."""

    def finish(chunks: Iterator[PyTree], deliver: Deliver) -> None:
        for chunk in chunks:
            one_by_one(function, chunk, deliver)

    return finish


def one_by_one(function: Callable[[PyTree], PyTree], chunk: PyTree, deliver: Deliver) -> None:
    """Apply ``function`` to a private copy of each of the chunk's draws."""
    leaves, structure = jax.tree.flatten(chunk)
    values: list[PyTree] = []
    due, most = time.monotonic() + _SECONDS_BETWEEN_DELIVERIES, 0

    def flush() -> None:
        if values:
            deliver(jax.tree.map(lambda *each: np.array(each, np.float64), *values))
            values.clear()

    for at in range(row_count(chunk)):
        drawn = jax.tree.unflatten(structure, [np.array(leaf[at]) for leaf in leaves])
        try:
            values.append(function(drawn))
        except Exception as error:
            flush()
            raise Failed(error) from None
        most = most or _BYTES_IN_A_DELIVERY // (8 * sum(map(np.size, jax.tree.leaves(values))))
        if len(values) >= most or time.monotonic() > due:
            flush()
            due = time.monotonic() + _SECONDS_BETWEEN_DELIVERIES
    flush()
