"""Sorts and reductions that give the same values as XLA's own, and run faster on a CPU."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxresample._jaxpr import versions
from jaxresample._jaxpr.graph import Graph, Rewrites, bind

_SHORTEST_FOR_NUMPY = 16
_WIDE_ROW, _FEWEST_FOR_A_PRODUCT = 2**9, 2**17
_FOLDS = 8
_SHORTEST_FOLDED = 128
_MOST_FOLDED = 2**13  # Beyond the cache, reading eight stretches at once is slower than one.


def _sort_as_integers(
    sort: Callable[[jax.Array, int], jax.Array], equation: core.JaxprEqn, *operands: jax.Array
) -> list[jax.Array]:
    """Sort floats by their bit patterns, which is faster and treats zeros and NaN exactly."""
    values, axis = operands[0], equation.params["dimension"]
    if len(operands) > 1 or values.dtype.kind not in "fiu":
        return bind(equation, *operands)
    if values.dtype.kind != "f":
        return [sort(values, axis)]
    integers = np.iinfo(f"int{8 * values.dtype.itemsize}")

    def mirror_negatives(pattern: jax.Array) -> jax.Array:
        return jnp.where(pattern < 0, pattern ^ integers.max, pattern)

    keys = mirror_negatives(lax.bitcast_convert_type(values, integers.dtype))
    keys = sort(jnp.where(jnp.isnan(values), integers.max, keys), axis)
    return [lax.bitcast_convert_type(mirror_negatives(keys), values.dtype)]


def _by_xla(keys: jax.Array, axis: int) -> jax.Array:
    return lax.sort(keys, dimension=axis, is_stable=False)


def _by_numpy(keys: jax.Array, axis: int) -> jax.Array:
    """Hand XLA's buffer to NumPy, whose sort uses vector instructions."""
    # pure_callback would not do: it copies through JAX's own threads, which are all busy here.
    short = keys.shape[axis] < _SHORTEST_FOR_NUMPY or not keys.size
    if short or (buffer_callback := versions.find_buffer_callback()) is None:
        return _by_xla(keys, axis)
    rows = jnp.moveaxis(keys, axis, -1)
    shape = jax.ShapeDtypeStruct(rows.shape, rows.dtype)
    sort = buffer_callback(
        _sort_rows, shape, vmap_method="broadcast_all", input_output_aliases={0: 0}
    )
    return jnp.moveaxis(sort(rows), -1, axis)


def _sort_rows(context: object, rows: object, same_rows: object) -> None:
    np.asarray(rows).sort()


def folding_pays(graph: Graph) -> bool:
    """Whether a replicate reduces rows that are in memory, behind an optimisation barrier.

    Other draws would fuse into every stretch, and run up to five times slower.
    """
    return "optimization_barrier" in graph.primitive_names()


def _folded(
    combine: Callable[[jax.Array, jax.Array], jax.Array], equation: core.JaxprEqn, values: jax.Array
) -> jax.Array:
    """Combine stretches of the longest axis with vector instructions, and reduce what is left."""
    axis = max(equation.params["axes"], key=lambda each: values.shape[each], default=None)
    if (
        axis is None
        or values.dtype.name not in ("float32", "float64")
        or values.shape[axis] < _SHORTEST_FOLDED
        or values.size > _MOST_FOLDED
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


def _sum_by_product(equation: core.JaxprEqn, values: jax.Array) -> jax.Array:
    """Add up wide rows by a matrix product. XLA would walk down each column, out of the cache."""
    of_floats = equation.params["axes"] == (0,) and values.dtype.name in ("float32", "float64")
    if of_floats and values.size >= max(_FEWEST_FOR_A_PRODUCT, _WIDE_ROW * len(values)):
        return jnp.tensordot(jnp.ones(len(values), values.dtype), values, 1, precision="highest")
    return bind(equation, values)


WIDE_SUMS: Rewrites = {"reduce_sum": _sum_by_product}

SORT_IN_NUMPY: Rewrites = {"sort": functools.partial(_sort_as_integers, _by_numpy)}

SORT_IN_XLA: Rewrites = {"sort": functools.partial(_sort_as_integers, _by_xla)}
"""For several CPU devices."""

FOLDED_REDUCTIONS: Rewrites = {
    "reduce_sum": functools.partial(_folded, lax.add),
    "reduce_max": functools.partial(_folded, lax.max),
    "reduce_min": functools.partial(_folded, lax.min),
}
"""XLA reduces one value at a time. These take longer to compile, so are for repeated work."""
