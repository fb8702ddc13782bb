"""Work on host threads, with the caller's JAX settings and prompt Ctrl-C."""

import collections
import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from jaxresample._engine.progress import progress_bar
from jaxresample._engine.settings import callers_settings

_T = TypeVar("_T")
_R = TypeVar("_R")

_MOST_THREADS = 16  # Beyond this they only queue for the interpreter lock.
_SECONDS_TO_STOP = 0.5
_SECONDS_BETWEEN_LOOKS = 0.1  # An endless wait is deaf to Ctrl-C on Windows.
_BLOCK_ELEMENTS = 2**18  # NumPy's temporaries then stay in the cache.
_WIDEST_TILE = 2**10
_FEWEST_BLOCKS_FOR_THREADS = 4

# Devices that wait for one another must get the launches of all threads in one order.
# An accelerator has memory for one launch at a time.
launch_lock = threading.Lock()

# Concurrent calls take turns to run Python. Small NumPy steps would otherwise pass the interpreter
# to and fro, at twice their own cost.
_python_lock: "contextvars.ContextVar[threading.Lock | None]" = contextvars.ContextVar(
    "python_lock", default=None
)


def cpu_threads() -> int:
    """Return how many threads this call may use."""
    if is_concurrent():
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_THREADS)


def map_blocks(function: Callable[[slice], _R], count: int, width: int, least: int = 1) -> list[_R]:
    """Apply NumPy work to slices of ``count`` items of ``width``, on every core if it pays."""
    size = max(_BLOCK_ELEMENTS // width, least)
    blocks = [slice(start, start + size) for start in range(0, count, size)]
    if len(blocks) < _FEWEST_BLOCKS_FOR_THREADS:
        return list(map(function, blocks))
    return _map_in_pool(function, blocks, cpu_threads(), joins_in=True)


def map_tiles(function: Callable[[slice, slice], _R], count: int, width: int) -> list[list[_R]]:
    """Like `map_blocks`, for each strip of columns, so that wide rows still make tall blocks."""
    starts = range(0, width, _WIDEST_TILE)
    height = _BLOCK_ELEMENTS // min(width, _WIDEST_TILE)
    tiles = [
        (slice(row, row + height), slice(column, column + _WIDEST_TILE))
        for column in starts
        for row in range(0, count, height)
    ]
    found = map_blocks(lambda at: function(*tiles[at.start]), len(tiles), _BLOCK_ELEMENTS)
    each = len(tiles) // len(starts)
    return [found[start : start + each] for start in range(0, len(found), each)]


def off_main_thread(function: Callable[[], _R]) -> _R:
    """Call ``function`` where Ctrl-C cannot land in it, and need not wait for it."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    return _map_in_pool(lambda _: function(), [None], threads=1)[0]


def run_spans(
    work: Callable[[range], Iterator[tuple[int, _R]]],
    spans: list[range],
    progress: bool | None,
    joins_in: bool,
) -> list[_R]:
    """Run ``work`` on each span in its own thread, and return each one's last state.

    ``work`` yields the number of replicates it has just finished, and its state. If the caller's
    thread ``joins_in``, it hears Ctrl-C only between those yields.
    """
    if joins_in and len(spans) == 1 and progress is False:
        return [collections.deque(work(spans[0]), maxlen=1)[0][1]]
    stop, lock = threading.Event(), threading.Lock()

    def run(span: range) -> _R:
        for finished, state in work(span):
            latest = state
            with lock:
                bar.update(finished)
            if stop.is_set():
                break
        return latest

    with progress_bar(sum(map(len, spans)), progress) as bar:
        return _map_in_pool(run, spans, len(spans), joins_in=joins_in, stop=stop)


def run_concurrently(work: Callable[[_T], None], items: Iterable[_T]) -> None:
    """Make many small calls concurrently, in order, each as it would run on the caller's thread."""
    threads = 1 if jax.config.values["jax_disable_jit"] else cpu_threads()
    _map_in_pool(work, items, threads, joins_in=threads == 1, take_turns=threads > 1)


def is_concurrent() -> bool:
    """Whether this call is one of several in `run_concurrently`."""
    return _python_lock.get() is not None


@contextlib.contextmanager
def letting_others_run() -> Iterator[None]:
    """Let the other calls of `run_concurrently` run Python while this one waits for a device."""
    if (held := _python_lock.get()) is None:
        yield
        return
    held.release()
    try:
        yield
    finally:
        held.acquire()


def _map_in_pool(
    function: Callable[[_T], _R],
    items: Iterable[_T],
    threads: int,
    joins_in: bool = False,
    take_turns: bool = False,
    stop: threading.Event | None = None,
) -> list[_R]:
    """Map over the items with ``threads`` threads, of which the caller's is one if it ``joins_in``.

    An error or Ctrl-C sets ``stop`` and starts no more items. A thread that is still inside XLA is
    left to end alone. The others end with the call.
    """
    if joins_in and threads == 1:
        return list(map(function, items))
    waiting, stopped, settings = enumerate(items), stop or threading.Event(), callers_settings()
    turn = threading.Lock() if take_turns else None
    results: dict[int, _R] = {}

    def work() -> None:
        try:
            for place, item in waiting:
                if stopped.is_set():
                    return
                results[place] = function(item)
        except BaseException:
            stopped.set()
            raise

    def work_in_pool() -> None:
        _python_lock.set(turn)
        with settings(), turn or contextlib.nullcontext():
            work()

    pool = ThreadPoolExecutor(threads)
    running: set[Future[None]] = set()
    try:
        for _ in range(threads - joins_in):
            running.add(pool.submit(contextvars.copy_context().run, work_in_pool))
        if joins_in:
            work()
        while running:
            ended, running = wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_EXCEPTION)
            for each in ended:
                each.result()
    finally:
        stopped.set()
        pool.shutdown(wait=not wait(running, _SECONDS_TO_STOP).not_done)
    return [results[place] for place in range(len(results))]
