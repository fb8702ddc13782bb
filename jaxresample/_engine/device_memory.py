"""Fits chunks to a device's memory, and says what to do when it runs out."""

import contextlib
import functools
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._engine.cache import Store
from jaxresample._engine.chunks import power_of_two_below
from jaxresample._engine.program import Executable, Placement, Program

_ASSUMED_MEMORY = 6 * 2**30  # What JAX takes of an 8 GiB card.
# The rest is for results that wait to be fetched, and for gaps in the allocator's pool.
_SHARE = 1 / 2
# A trace cannot try again, lies within a larger program, and may yet be differentiated.
_TRACED_SHARE = 1 / 8
_WORTHWHILE_SAVING = 0.1
_UNLIMITED = 2**31
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|Out of memory")
_REMEDY = (
    "Free some of its memory, use fewer rows or a statistic with smaller arrays, or run where "
    "there is more, such as with devices=jax.devices('cpu')[:1]."
)

# Processes that work together must also forget together, whatever else each of them runs.
_own_limits, _joint_limits = Store(1024), Store(1024)


@dataclass(eq=False)
class ChunkLimit:
    """How large one program's chunks may be. It lasts, so that a warm call compiles nothing."""

    placement: Placement
    copies: int
    """How many chunks ``vmap`` computes side by side."""
    fitted: int = _UNLIMITED
    """The chunk that ran after a larger one ran out of memory."""
    _ceiling: int = _UNLIMITED
    _approved: set[Hashable] = field(default_factory=set)

    @classmethod
    def of(cls, program: Program, copies: int = 1) -> "ChunkLimit":
        limits = _joint_limits if program.placement.spans_processes else _own_limits
        return limits((program.key, copies), lambda: cls(program.placement, copies))

    @functools.cached_property
    def device_bytes(self) -> int:
        """The bytes of one device, for each copy."""
        return _least_memory(self.placement)[0] // self.copies

    def budget(self) -> float:
        """Return the bytes that one chunk may take on each device."""
        share = _TRACED_SHARE if self.placement.traced else _SHARE
        return share * _least_memory(self.placement)[1] / self.copies

    def choose(
        self, planned: Callable[[int], int], needed: Callable[[int], int], purpose: Hashable
    ) -> int:
        """Return the chunk ``planned`` under a ceiling, lowered until the bytes ``needed`` fit."""
        devices, before = len(self.placement.devices), np.inf
        while (size := planned(self._ceiling)) > devices and size != self.fitted:
            if (size, purpose) in self._approved:
                break
            try:
                need = needed(size)
            except Exception as error:  # A GPU's compiler tries kernels out, on real buffers.
                if not is_exhaustion(error):
                    raise
                self._ceiling = self.halved(size, error)
                continue
            budget = self.budget()
            # Memory that does not follow the chunk is not saved by a smaller one.
            if need <= budget or need > (1 - _WORTHWHILE_SAVING) * before:
                self._approved.add((size, purpose))
                break
            self._ceiling = devices * power_of_two_below(int(size // devices * budget / need))
            before = need
        return size

    def halved(self, size: int, error: Exception) -> int:
        """Return the chunk to try after one of ``size`` ran out of memory."""
        devices = len(self.placement.devices)
        if size <= devices:
            raise _out_of_memory(
                f"The device ran out of memory, even for one replicate at a time. {_REMEDY}"
            ) from error
        half = devices * (size // devices // 2)
        if self.placement.spans_processes:
            raise _out_of_memory(
                f"A device ran out of memory on a chunk of {size:,} replicates, and one process "
                f"cannot change the chunk alone. Pass batch_size={half} or less in every process."
            ) from error
        return half


class DeviceMemoryError(jax.errors.JaxRuntimeError, MemoryError):
    """The device ran out of memory. Code that catches JAX's own error catches this too."""


def _out_of_memory(advice: str) -> DeviceMemoryError:
    return DeviceMemoryError(f"RESOURCE_EXHAUSTED: {advice}")


def is_exhaustion(error: Exception) -> bool:
    """Whether the device ran out of memory, and a smaller chunk may yet fit."""
    if isinstance(error, DeviceMemoryError):  # Nothing is left to try.
        return False
    # JAX's fast path for calls reports XLA's errors as ValueError.
    of_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return of_xla and bool(_EXHAUSTED.search(str(error)))


@contextlib.contextmanager
def unless_exhausted() -> Iterator[None]:
    """Leave the block if the device runs out of memory."""
    try:
        yield
    except Exception as error:
        if not is_exhaustion(error):
            raise


@contextlib.contextmanager
def naming_exhaustion() -> Iterator[None]:
    """Add the remedy to the device's error, if it runs out of memory in the block."""
    try:
        yield
    except Exception as error:
        if not is_exhaustion(error):
            raise
        raise _out_of_memory(
            f"The device ran out of memory in work that smaller chunks cannot shrink. {_REMEDY}"
        ) from error


def bytes_needed(executable: Executable) -> int:
    """Return the bytes that a program needs on each device, beyond its arguments."""
    analysis = executable.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0


def memory_of(device: jax.Device) -> tuple[int, int]:
    """The bytes that JAX may use, and those of them that are free."""
    stats = device.memory_stats() or {}
    limit = stats.get("bytes_limit") or _ASSUMED_MEMORY
    return limit, max(limit - stats.get("bytes_in_use", 0), 0)


def _least_memory(placement: Placement) -> list[int]:
    """Return the least `memory_of` any device, in whichever process it is."""
    own = [memory_of(device) for device in placement.everywhere.addressable_devices]
    least = np.min(own, axis=0)
    if not placement.spans_processes:
        return least.tolist()
    with jax.core.eval_context(), jax.enable_x64(True):
        each = jax.make_array_from_callback(
            (len(placement.devices), 2), placement.shared_out, lambda _: least[None]
        )
        agreed = jax.jit(jnp.min, static_argnums=1, out_shardings=placement.everywhere)(each, 0)
        return np.asarray(agreed).tolist()
