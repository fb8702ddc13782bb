"""Keeps a captured NumPy array from carrying its precision in or out of a float64 trace.

JAX remembers its conversion of an array for as long as anything holds it, whatever the x64 setting
has become. So the user's own ``jit`` would hand us a float32 copy, and we would hand it float64.
"""

import weakref
from collections.abc import Callable

import jax
import numpy as np

from jaxresample._arrays import Array, Tree
from jaxresample._graphs.graph import Graph, trace

_NARROWED = (np.float32, np.int32, np.uint32, np.complex64)


def trace_apart(function: Callable[..., Tree], *arguments: Tree) -> tuple[Graph, list[Array], Tree]:
    """`trace` with x64 on, sharing no conversion with the traces before or after it."""
    traced = trace(function, *arguments)
    if stale := [each for each in _conversions(traced) if _was_narrowed(each)]:
        _forget(_conversions(traced))
        traced = trace(function, *arguments)
        if {*map(id, stale)} & {*map(id, _conversions(traced))}:
            jax.clear_caches()  # JAX has kept the trace of a jitted function that captured one.
            traced = trace(function, *arguments)
    _forget(_conversions(traced))
    return traced


def _conversions(traced: tuple[Graph, list[Array], Tree]) -> list[np.ndarray]:
    graph, constants, _ = traced
    arrays = (*constants, *graph.inner_constants())
    return [each for each in arrays if type(each).__name__ == "TypedNdArray"]


def _was_narrowed(array: np.ndarray) -> bool:
    """Whether it is remembered, and views a copy instead of the array that it is remembered by."""
    remembered = weakref.getweakrefcount(array) and not weakref.getweakrefcount(array.base)
    return array.dtype in _NARROWED and bool(remembered)


def _forget(arrays: list[np.ndarray]) -> None:
    """JAX's cache has no other way to drop an entry than the callback for its value's death."""
    for array in arrays:
        for reference in weakref.getweakrefs(array):
            if type(callback := reference.__callback__).__name__ == "nb_func":
                callback(reference)
