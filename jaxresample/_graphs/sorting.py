"""Faster sorts for a CPU, which give the same values as XLA's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array
from jaxresample._graphs import callbacks
from jaxresample._graphs.graph import bind

_SHORTEST_FOR_NUMPY = 16


def sort_in_xla(equation: Any, *operands: Array) -> list[Array]:
    return _sort_as_integers(_by_xla, equation, operands)


def sort_in_numpy(equation: Any, *operands: Array) -> list[Array]:
    """Hand XLA's buffer to NumPy, whose sort uses vector instructions."""
    return _sort_as_integers(_by_numpy, equation, operands)


def _sort_as_integers(
    sort: Callable[[Array, int], Array], equation: Any, operands: tuple[Array, ...]
) -> list[Array]:
    """Sort floats by their bit patterns, which is faster and treats zeros and NaN exactly."""
    values, axis = operands[0], equation.params["dimension"]
    if len(operands) > 1 or values.dtype.kind not in "fiu":
        return bind(equation, *operands)
    if values.dtype.kind != "f":
        return [sort(values, axis)]
    integers = np.iinfo(f"int{8 * values.dtype.itemsize}")

    def mirror_negatives(pattern: Array) -> Array:
        return jnp.where(pattern < 0, pattern ^ integers.max, pattern)

    keys = mirror_negatives(lax.bitcast_convert_type(values, integers.dtype))
    keys = sort(jnp.where(jnp.isnan(values), integers.max, keys), axis)
    return [lax.bitcast_convert_type(mirror_negatives(keys), values.dtype)]


def _by_xla(keys: Array, axis: int) -> Array:
    return lax.sort(keys, dimension=axis, is_stable=False)


def _by_numpy(keys: Array, axis: int) -> Array:
    # pure_callback would not do: it copies through JAX's own threads, which are all busy here.
    short = keys.shape[axis] < _SHORTEST_FOR_NUMPY or not keys.size
    if short or (buffer_callback := callbacks.find_buffer_callback()) is None:
        return _by_xla(keys, axis)
    rows = jnp.moveaxis(keys, axis, -1)
    shape = jax.ShapeDtypeStruct(rows.shape, rows.dtype)
    sort = buffer_callback(
        _sort_rows, shape, vmap_method="broadcast_all", input_output_aliases={0: 0}
    )
    return jnp.moveaxis(sort(rows), -1, axis)


def _sort_rows(context: Any, rows: Any, same_rows: Any) -> None:
    np.asarray(rows).sort()
