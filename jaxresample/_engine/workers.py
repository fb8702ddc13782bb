"""Shares plain Python among worker processes.

The caller draws, so the replicates do not depend on the workers. It also redoes whatever a worker
fails at, so an error is raised where it would be without them, with its own traceback.
"""

import contextlib
import functools
import io
import itertools
import marshal
import os
import pickle
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from types import CodeType, ModuleType
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxresample._base.arrays import PyTree, row_count
from jaxresample._base.errors import advise, first_line
from jaxresample._engine.finishing import Deliver, Failed, part_of

Work: TypeAlias = Callable[[PyTree, Deliver], None]
"""Delivers the replicates of one chunk, as rows of one array."""

_Warning: TypeAlias = tuple[str, type[Warning], str, int]

_TRIED_IN_BOTH = 4
_AGREEMENT = 1e-5  # Linear algebra on fewer threads rounds otherwise, also in float32.
_SECONDS_FOR_A_TASK = 0.05
_TASKS_FOR_EACH_WORKER = 4
_SECONDS_IDLE = 60
_SECONDS_BETWEEN_LOOKS = 0.1  # An endless wait is deaf to Ctrl-C on Windows.
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "POLARS_MAX_THREADS",
)
_CANNOT_GO = (
    "it cannot be moved to another process ({}). Open any file or connection inside the function, "
    "or pass workers=1."
)
_DIFFERS = (
    "it gives another value in another process. If it is random, seed it, or let it take a key: "
    "def f(x, *, key). If it uses a module that has changed since it was imported, restart Python."
)


class _Report(NamedTuple):
    values: np.ndarray | None
    warned: list[_Warning]
    error: str = ""


def in_processes(
    work: Work, chunks: Iterator[PyTree], deliver: Deliver, workers: int, name: str
) -> None:
    """Do ``work`` on every chunk in ``workers`` processes, or here if they would differ."""
    first = next(chunks)
    head, done = part_of(first, 0, _TRIED_IN_BOTH), []

    def keep(values: np.ndarray) -> None:
        done.append(values)
        deliver(values)

    start = time.perf_counter()
    work(head, keep)
    size = int(_SECONDS_FOR_A_TASK * row_count(head) / (time.perf_counter() - start + 1e-6)) + 1
    tasks = (
        part_of(chunk, at, size)
        for chunk in itertools.chain([part_of(first, _TRIED_IN_BOTH, row_count(first))], chunks)
        for at in range(0, row_count(chunk), size)
    )
    with _pool(workers, name) as (pool, count):
        ahead = list(itertools.islice(tasks, count * _TASKS_FOR_EACH_WORKER))
        if not ahead:
            return
        try:
            # After those calls, a random generator that it holds has moved on, and so will show.
            submit = _submitter(pool, work, jax.tree.structure(head))
        except Exception as error:
            obstacle: str | None = _CANNOT_GO.format(first_line(error))
        else:
            trial, running = submit(head), deque((task, submit(task)) for task in ahead)
            obstacle = _obstacle(_report(trial), np.concatenate(done))
        if not obstacle:
            while running:
                task, future = running.popleft()
                report = _report(future)
                running.extend((each, submit(each)) for each in itertools.islice(tasks, 1))
                _pass_on(report, work, task, deliver)
            return
        pool.shutdown(kill_workers=True)
    advise(f"{name} runs without workers, because {obstacle}")
    for task in itertools.chain(ahead, tasks):
        work(task, deliver)


@contextlib.contextmanager
def _pool(workers: int, name: str) -> Iterator[tuple[Any, int]]:
    """Give a pool and its size. It stays up for the next call, unless this one ends early."""
    import loky

    count = loky.cpu_count() if workers == -1 else workers
    threads = str(max(loky.cpu_count() // count, 1))
    limits = {each: os.environ.get(each, threads) for each in _THREAD_LIMITS}
    pool = loky.get_reusable_executor(
        count, timeout=_SECONDS_IDLE, initializer=_set_up_worker, env=limits
    )
    try:
        yield pool, count
    except BaseException as error:
        pool.shutdown(kill_workers=True)
        if isinstance(error, BrokenExecutor):
            raise RuntimeError(
                f"A worker process died while it ran {name}. If memory ran out, use fewer workers. "
                "Otherwise the function may have crashed or exited: try it with workers=1."
            ) from error
        raise


def _submitter(pool: Any, work: Work, structure: PyTreeDef) -> Callable[[PyTree], Future[_Report]]:
    """Pickle the work and the caller's settings once, and return what sends a task with them."""
    settings = list(warnings.filters), np.geterr(), jax.config.read("jax_enable_x64")
    packed = _packed((work, structure, *settings))
    return lambda task: pool.submit(_in_a_worker, packed, jax.tree.leaves(task))


def _packed(value: object) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: object) -> Any:
            if isinstance(item, CodeType):  # cloudpickle would drop the file that a warning names.
                return marshal.loads, (marshal.dumps(item),)
            return super().reducer_override(item)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _report(future: Future[_Report]) -> _Report:
    while not wait([future], _SECONDS_BETWEEN_LOOKS).done:
        pass
    return future.result()


def _obstacle(trial: _Report, own: np.ndarray) -> str | None:
    if trial.values is None:
        return _CANNOT_GO.format(trial.error)
    return None if np.allclose(trial.values, own, _AGREEMENT, 0, equal_nan=True) else _DIFFERS


def _pass_on(report: _Report, work: Work, task: PyTree, deliver: Deliver) -> None:
    if report.values is None:
        work(task, deliver)
        return
    for text, category, file, line in report.warned:
        names = _globals_of(file)
        registry = names.setdefault("__warningregistry__", {})  # It shows each warning once.
        warnings.warn_explicit(text, category, file, line, names["__name__"], registry)
    deliver(report.values)


@functools.lru_cache
def _globals_of(file: str) -> dict[str, Any]:
    """A notebook's cell is in no module's file, and belongs to ``__main__``."""
    modules = (vars(each) for each in list(sys.modules.values()) if type(each) is ModuleType)
    return next((x for x in modules if x.get("__file__") == file), vars(sys.modules["__main__"]))


def _set_up_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller hears Ctrl-C, and ends them all.
    jax.config.update("jax_platforms", "cpu")  # The caller holds most of a GPU's memory.


_unpacked = functools.lru_cache(maxsize=1)(pickle.loads)


def _in_a_worker(packed: bytes, leaves: list[np.ndarray]) -> _Report:
    values: list[np.ndarray] = []
    try:
        work, structure, filters, errors, x64 = _unpacked(packed)
        with warnings.catch_warnings(record=True) as heard, np.errstate(**errors):
            cast(list, warnings.filters)[:] = filters
            with jax.enable_x64(x64):
                work(structure.unflatten(leaves), values.append)
    except Exception as error:
        return _Report(None, [], first_line(error.error if isinstance(error, Failed) else error))
    warned = [(str(each.message), each.category, each.filename, each.lineno) for each in heard]
    return _Report(np.concatenate(values), warned)
