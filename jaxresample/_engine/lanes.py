"""Host threads. Those that feed chunks to a device have a progress bar and a prompt Ctrl-C."""

import collections
import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxresample._engine.settings import own_settings

_T = TypeVar("_T")

_MOST_LANES = 16  # Beyond this they only queue for the interpreter lock.
_SECONDS_BEFORE_BAR = 2
_SECONDS_TO_STOP = 0.5
_BLOCK_ELEMENTS = 2**18  # NumPy's temporaries then stay in the cache.
_FEWEST_BLOCKS_FOR_THREADS = 4

# Devices that wait for one another must get the launches of all threads in one order.
# An accelerator has room for one launch at a time.
launching = threading.Lock()

baton: contextvars.ContextVar[Any] = contextvars.ContextVar("baton", default=None)
"""The lock that a thread holds to run Python, if other threads are making calls of their own.

Small NumPy steps would otherwise pass the interpreter to and fro, at twice their own cost.
"""


@contextlib.contextmanager
def letting_others_run() -> Iterator[None]:
    if (held := baton.get()) is None:
        yield
        return
    held.release()
    try:
        yield
    finally:
        held.acquire()


def cpu_lanes() -> int:
    if baton.get():
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_LANES)


def map_blocks(function: Callable[[slice], _T], count: int, width: int, least: int = 1) -> list[_T]:
    """Apply NumPy work to slices of ``count`` items of ``width``, on every core if it pays."""
    size = max(_BLOCK_ELEMENTS // width, least)
    blocks = [slice(start, start + size) for start in range(0, count, size)]
    if len(blocks) < _FEWEST_BLOCKS_FOR_THREADS:
        return list(map(function, blocks))
    with ThreadPoolExecutor(cpu_lanes()) as pool:
        return list(pool.map(function, blocks))


def off_main_thread(function: Callable[[], _T]) -> _T:
    """Call ``function`` where Ctrl-C cannot land in it, and need not wait for it."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    with _helpers() as start:
        return start(function).result()


def run_lanes(
    work: Callable[[range], Iterator[tuple[int, _T]]],
    spans: list[range],
    progress: bool | None,
    joins_in: bool,
) -> list[_T]:
    """Run ``work`` on each span in its own thread, and return each one's last state.

    ``work`` yields the number of replicates it has just finished, and its state. If the caller's
    thread ``joins_in``, it takes the first span, and hears Ctrl-C only between its yields.
    """
    if joins_in and len(spans) == 1 and progress is False:
        return [collections.deque(work(spans[0]), maxlen=1)[0][1]]
    stop, lock = threading.Event(), threading.Lock()
    bar = progress_bar(sum(map(len, spans)), progress)

    def lane(span: range) -> _T:
        try:
            for finished, state in work(span):
                latest = state
                with lock:
                    bar.update(finished)
                if stop.is_set():
                    break
        except BaseException:
            stop.set()
            raise
        return latest

    with bar, _helpers() as start:
        try:
            others = [start(functools.partial(lane, span)) for span in spans[joins_in:]]
            return [*map(lane, spans[:joins_in]), *(other.result() for other in others)]
        finally:
            stop.set()


@contextlib.contextmanager
def _helpers() -> Iterator[Callable[[Callable[[], Any]], Future]]:
    """Threads with the caller's precision. One that is still inside XLA is left to end alone."""
    pool, started = ThreadPoolExecutor(_MOST_LANES), []
    x64 = jax.config.read("jax_enable_x64")

    def run(function: Callable[[], Any]) -> Any:
        with own_settings(), jax.enable_x64(x64), jax.disable_jit(False):
            return function()

    def start(function: Callable[[], Any]) -> Future:
        started.append(pool.submit(run, function))
        return started[-1]

    try:
        yield start
    finally:
        pool.shutdown(wait=not wait(started, _SECONDS_TO_STOP).not_done)


class _HiddenBar(contextlib.nullcontext):
    def __enter__(self) -> "_HiddenBar":
        return self

    def update(self, count: int) -> None:
        pass


def progress_bar(total: int | None, progress: bool | None, unit: str = "replicates") -> Any:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return _HiddenBar()
    from tqdm import tqdm  # A run that shows no bar is spared its import.

    return tqdm(
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        leave=False,
        delay=0 if progress else _SECONDS_BEFORE_BAR,
        disable=False,  # Or TQDM_DISABLE would overrule the choice above.
    )
