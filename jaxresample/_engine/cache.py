"""The one bounded store of compiled programs."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_T = TypeVar("_T")

CAPACITY = 256

_entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def cached(key: Hashable, build: Callable[[], _T]) -> _T:
    """Return the entry for ``key``, building it and dropping the least recently used if needed."""
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            return _entries[key]
    entry = build()  # Outside the lock: one thread's compile must not stall the others.
    with _lock:
        _entries[key] = entry
        while len(_entries) > CAPACITY:
            _entries.popitem(last=False)
    return entry
