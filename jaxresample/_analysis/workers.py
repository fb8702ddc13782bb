"""Runs many small calls side by side, each as it would run on the caller's thread."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxresample._engine.lanes import baton, cpu_lanes
from jaxresample._engine.settings import own_settings

_T = TypeVar("_T")

# JAX keeps these for each thread, and they can change a result.
_CARRIED = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_rank_promotion",
)
_SECONDS_TO_STOP = 0.5
_SECONDS_BETWEEN_LOOKS = 0.1  # An endless wait is deaf to Ctrl-C on Windows.


def side_by_side(work: Callable[[_T], None], items: Iterable[_T]) -> None:
    """Start the items in order. An error or Ctrl-C starts no more, and waits only briefly."""
    lanes = cpu_lanes()
    if lanes < 2 or jax.config.values["jax_disable_jit"]:
        for item in items:
            work(item)
        return
    waiting, stop, turn = iter(items), threading.Event(), threading.Lock()
    settings: dict[str, Any] = {name: getattr(jax.config, f"jax_{name}") for name in _CARRIED}

    def lane() -> None:
        baton.set(turn)
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if getattr(jax.config, f"jax_{name}") != value:
                    stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(own_settings())
            stack.enter_context(turn)
            for item in waiting:
                if stop.is_set():
                    return
                work(item)

    pool, running = ThreadPoolExecutor(lanes), set()
    try:
        for _ in range(lanes):
            running.add(pool.submit(contextvars.copy_context().run, lane))
        while running:
            ended, running = wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_EXCEPTION)
            for each in ended:
                each.result()
    finally:
        stop.set()
        pool.shutdown(wait=not wait(running, _SECONDS_TO_STOP).not_done)
