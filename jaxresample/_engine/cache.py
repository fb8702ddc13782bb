"""The bounded stores of compiled programs, and of what is known of functions."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_T = TypeVar("_T")


class Store:
    """A cache that drops its least recently used entry. Threads build each entry only once."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._builders: dict[Hashable, threading.RLock] = {}
        self._lock = threading.Lock()

    def __call__(self, key: Hashable, build: Callable[[], _T]) -> _T:
        with self._lock:
            if key in self.entries:
                self.entries.move_to_end(key)
                return self.entries[key]
            builder = self._builders.setdefault(key, threading.RLock())
        with builder:
            try:
                with self._lock:
                    if key in self.entries:
                        return self.entries[key]
                entry = build()  # Outside the store's lock, which other keys need.
                with self._lock:
                    self.entries[key] = entry
                    while len(self.entries) > self.capacity:
                        self.entries.popitem(last=False)
                return entry
            finally:
                self._builders.pop(key, None)


cached = Store(256)

noted = Store(1024)
"""For small facts about one size, which would otherwise push the programs out."""
