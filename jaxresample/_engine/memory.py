"""Refuses a run whose replicates could not be held."""

import contextlib
import math
import os
from pathlib import Path

# Sorting and summarising need room beside the replicates themselves.
_COPIES = 3
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**26


def host_memory() -> float:
    """Bytes of memory that this process may use, or infinity if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_room(count: int, values_each: int, remedy: str) -> None:
    needed = 8 * _COPIES * count * values_each
    if needed > _ALWAYS_FITS and needed > (available := host_memory()):
        raise ValueError(
            f"Keeping {count:,} replicates of {values_each:,} value(s) needs about "
            f"{needed / 2**30:,.1f} GiB, and there are {available / 2**30:,.1f} GiB. {remedy}"
        )
