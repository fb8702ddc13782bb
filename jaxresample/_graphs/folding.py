"""Long reductions for a CPU, on which XLA reduces one value at a time."""

import functools
from collections.abc import Callable
from typing import Any

from jax import lax

from jaxresample._arrays import Array
from jaxresample._graphs.graph import Graph, Rewrites, bind

_FOLDS = 8
_SHORTEST = 128
_MOST_VALUES = 2**13  # Beyond the cache, reading eight stretches at once is slower than one.


def pays(graph: Graph) -> bool:
    """Whether a replicate reduces rows that are in memory, as after `bits.stored`.

    Other draws would fuse into every stretch, and run up to five times slower.
    """
    return "optimization_barrier" in graph.primitive_names()


def _folded(combine: Callable[[Array, Array], Array], equation: Any, values: Array) -> Array:
    """Combine stretches of the longest axis with vector instructions, and reduce what is left."""
    axis = max(equation.params["axes"], key=lambda each: values.shape[each], default=None)
    if (
        axis is None
        or values.dtype.name not in ("float32", "float64")
        or values.shape[axis] < _SHORTEST
        or values.size > _MOST_VALUES
    ):
        return bind(equation, values)
    length, spare = divmod(values.shape[axis], _FOLDS)
    stretches = (
        lax.slice_in_dim(values, at * length, (at + 1) * length, axis=axis) for at in range(_FOLDS)
    )
    result = bind(equation, functools.reduce(combine, stretches))
    if not spare:
        return result
    return combine(result, bind(equation, lax.slice_in_dim(values, -spare, None, axis=axis)))


REWRITES: Rewrites = {
    "reduce_sum": functools.partial(_folded, lax.add),
    "reduce_max": functools.partial(_folded, lax.max),
    "reduce_min": functools.partial(_folded, lax.min),
}
"""They take longer to compile, which work done once would not repay."""
