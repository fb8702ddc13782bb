"""The bounded stores of compiled programs, and of what is known of functions."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")

_DROPS_BETWEEN_SWEEPS = 1024


class Store:
    """Drops the least recently used entry. Threads that want the same one build it once."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._builders: dict[Hashable, threading.RLock] = {}
        self._lock = threading.Lock()
        self._dropped = 0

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
                        self._dropped += 1
                    sweeps, self._dropped = divmod(self._dropped, _DROPS_BETWEEN_SWEEPS)
                if sweeps:
                    _forget_library_traces()
                return entry
            finally:
                self._builders.pop(key, None)


def _forget_library_traces() -> None:
    """JAX keeps a trace of each of its own functions at every shape, without limit.

    ``jax.clear_caches`` would drop the user's compiled functions too.
    """
    jitted: Any = type(jax.jit(abs))
    for each in gc.get_objects():
        if type(each) is jitted and str(each.__module__).startswith("jax."):
            each.clear_cache()


cached = Store(256)

noted = Store(1024)
"""For small facts about one size, which would otherwise push the programs out."""
