"""Makes the user's callbacks safe on XLA's threads.

There x64 is off, so JAX would round a callback's arguments and results. And JAX copies large
arguments on those same threads, which may all be waiting in callbacks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend import core

from jaxresample._jaxpr import versions
from jaxresample._jaxpr.graph import Rewrites, bind, type_of, with_derivative_of

_WIDE = ("float64", "int64", "uint64", "complex128")


def _on_buffers(equation: core.JaxprEqn, *operands: jax.Array) -> Sequence[jax.Array]:
    """Hand a pure callback NumPy copies of XLA's own buffers."""
    if (buffer_callback := versions.find_buffer_callback()) is None:
        return _in_words(equation, *operands)
    callback = equation.params["callback"]

    def call(context: object, outputs: Sequence[object], *inputs: object) -> None:
        with jax.enable_x64(True):
            try:
                results = callback(*(np.asarray(each).copy() for each in inputs))
            except AttributeError:  # It wants a method of JAX's arrays, such as `at`.
                results = callback(*(jnp.array(np.asarray(each)) for each in inputs))
            for output, result in zip(map(np.asarray, outputs), results, strict=True):
                if np.shape(result) != output.shape:
                    raise ValueError(
                        f"The callback returned shape {np.shape(result)}, not {output.shape}. "
                        "Check its result_shape_dtypes and vmap_method."
                    )
                output[...] = result

    shapes = [
        jax.ShapeDtypeStruct(type_of(each).shape, type_of(each).dtype) for each in equation.outvars
    ]
    return buffer_callback(call, shapes)(*operands)


def _in_words(equation: core.JaxprEqn, *operands: jax.Array) -> Sequence[jax.Array]:
    """Carry 64-bit values across as pairs of 32-bit words."""
    given, wanted = (list(map(type_of, atoms)) for atoms in (equation.invars, equation.outvars))
    if not any(map(_is_wide, [*given, *wanted])):
        return bind(equation, *operands)
    changed: dict[str, Any] = {}
    changed["callback"] = _taking_words(equation.params["callback"], given, wanted)
    if "result_avals" in equation.params:
        changed["result_avals"] = tuple(map(_type_in_words, wanted))
    in_words = equation.replace(params=equation.params | changed)

    def call(*inputs: jax.Array) -> list[jax.Array]:
        return list(map(_from_words, bind(in_words, *map(_to_words, inputs, given)), wanted))

    if not wanted:
        return call(*operands)
    # Words have no derivative, which would turn JAX's refusal to differentiate into a zero.
    return with_derivative_of(functools.partial(bind, equation), call)(*operands)


def _taking_words(
    callback: Callable[..., Any], given: Sequence[ShapedArray], wanted: Sequence[ShapedArray]
) -> Callable[..., Any]:
    def read(words: jax.Array, kind: ShapedArray) -> jax.Array:
        if not _is_wide(kind):
            return words
        return jnp.asarray(np.ascontiguousarray(words).view(kind.dtype)[..., 0])

    def write(value: object, kind: ShapedArray) -> np.ndarray:
        array = np.asarray(value, kind.dtype)
        return np.ascontiguousarray(array[..., None]).view(np.uint32) if _is_wide(kind) else array

    def call(*words: jax.Array) -> list[np.ndarray]:
        with jax.enable_x64(True):
            results = callback(*map(read, words, given)) or ()
        return [write(value, kind) for value, kind in zip(results, wanted, strict=True)]

    return call


def _is_wide(kind: ShapedArray) -> bool:
    return str(kind.dtype) in _WIDE


def _type_in_words(kind: ShapedArray) -> ShapedArray:
    if not _is_wide(kind):
        return kind
    return ShapedArray((*kind.shape, kind.dtype.itemsize // 4), np.uint32)


def _to_words(value: jax.Array, kind: ShapedArray) -> jax.Array:
    if not _is_wide(kind):
        return value
    parts = [value.real, value.imag] if kind.dtype.kind == "c" else [value]
    return jnp.concatenate([lax.bitcast_convert_type(part, np.uint32) for part in parts], axis=-1)


def _from_words(words: jax.Array, kind: ShapedArray) -> jax.Array:
    if not _is_wide(kind):
        return words
    if kind.dtype.kind != "c":
        return lax.bitcast_convert_type(words, kind.dtype)
    parts = jnp.split(words, 2, axis=-1)
    return lax.complex(*(lax.bitcast_convert_type(part, np.float64) for part in parts))


REWRITES: Rewrites = dict.fromkeys(("pure_callback", "io_callback", "debug_callback"), _in_words)

ON_A_CPU: Rewrites = {**REWRITES, "pure_callback": _on_buffers}
