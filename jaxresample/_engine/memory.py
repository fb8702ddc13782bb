"""Refuses, before it starts, work whose results the host could not hold."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

# Sorting and summarising need room beside the values themselves.
_COPIES = 3
_ALWAYS_FITS = 2**26
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


class TooLarge(ValueError):
    """Work that was refused because it would not fit."""


def host_memory() -> float:
    """Bytes of memory that this process may use, or infinity if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(*limits, _address_space_left())


def memory_shortage(values: int, copies: float = _COPIES) -> str | None:
    """Return why ``copies`` of so many float64 values would not fit, or None if they would."""
    needed = 8 * copies * values
    if needed <= _ALWAYS_FITS or needed <= (available := host_memory()):
        return None
    return f"needs about {needed / 2**30:,.1f} GiB, and there are {available / 2**30:,.1f} GiB"


def require_memory(count: int, values_each: int, remedy: str, copies: float = _COPIES) -> None:
    """Raise `TooLarge` unless the host can hold ``count`` replicates."""
    if lack := memory_shortage(count * values_each, copies):
        raise TooLarge(f"Keeping {count:,} replicates of {values_each:,} value(s) {lack}. {remedy}")


def require_covariance_memory(size: int) -> None:
    if lack := memory_shortage(size**2, copies=6):
        raise TooLarge(
            f"The covariance of {size:,} components {lack}. Use se, or return fewer values from "
            "the statistic."
        )


def _cgroup_limits() -> Iterator[Path]:
    """The files that limit this process's control group, and each group above it."""
    groups = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        groups += (_PROCESS / "cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def _address_space_left() -> float:
    try:
        import resource
    except ImportError:
        return math.inf
    limit, used = resource.getrlimit(resource.RLIMIT_AS)[0], 0
    if limit == resource.RLIM_INFINITY:
        return math.inf
    with contextlib.suppress(OSError):
        used = int((_PROCESS / "statm").read_text().split()[0]) * resource.getpagesize()
    return max(limit - used, 0)
