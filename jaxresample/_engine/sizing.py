"""Settles a run's chunk, from the platform's rule, the user's wish and the room that there is."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from jaxresample._engine.chunks import (
    accelerator_chunk_size,
    cpu_chunk_size,
    power_of_two_below,
    sliced_chunk_size,
)
from jaxresample._engine.program import Program
from jaxresample._engine.room import Room


class Wanted(NamedTuple):
    replicates: int
    snug: bool
    """Whether the program never runs for more, so that chunks need no further padding."""
    batch_size: int | None
    lanes: int

    def chunk_size(
        self, program: Program, room: Room, needed: Callable[[int], int], purpose: Hashable
    ) -> int:
        """``needed`` and ``purpose`` are as for `Room.choose`."""
        placement, count, devices = (
            program.placement,
            self.replicates,
            len(program.placement.devices),
        )

        def shared_out(size: int) -> int:
            return min(devices * ceiling(size, devices), room.fitted)

        def evened(size: int) -> int:
            even = self.snug or placement.traced
            return shared_out(ceiling(count, ceiling(count, size)) if even else size)

        if self.batch_size is not None:
            most = count if self.snug else 2 * power_of_two_below(count - 1)
            return shared_out(min(self.batch_size, most))
        cost, workers = program.cost, devices * self.lanes
        if placement.loops_over_rows and devices == 1:
            return evened(sliced_chunk_size(cost, count, workers))
        if placement.on_cpu:
            return evened(devices * cpu_chunk_size(cost, count, workers, placement.traced))
        first = devices * accelerator_chunk_size(cost, count, workers, room.capacity)
        return room.choose(lambda most: evened(min(first, most)), needed, purpose)


def ceiling(count: int, size: int) -> int:
    return -(-count // size)
