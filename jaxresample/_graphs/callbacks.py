"""Makes the user's callbacks safe on XLA's threads.

There x64 is off, so JAX would round a callback's arguments and results. And JAX copies large
arguments on those same threads, which may all be waiting in callbacks.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array
from jaxresample._graphs.graph import Rewrites, bind
from jaxresample._graphs.nested import with_derivative_of

_WIDE = ("float64", "int64", "uint64", "complex128")


def find_buffer_callback() -> Callable[..., Any] | None:
    """It is slow to import, and experimental, so each use has a stand-in."""
    with contextlib.suppress(ImportError):
        from jax.experimental.buffer_callback import buffer_callback

        return buffer_callback
    return None


def _on_buffers(equation: Any, *operands: Array) -> Sequence[Array]:
    """Hand a pure callback NumPy copies of XLA's own buffers."""
    if (buffer_callback := find_buffer_callback()) is None:
        return _in_words(equation, *operands)
    callback = equation.params["callback"]

    def call(context: Any, outputs: Any, *inputs: Any) -> None:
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

    shapes = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.outvars]
    return buffer_callback(call, shapes)(*operands)


def _in_words(equation: Any, *operands: Array) -> Sequence[Array]:
    """Carry 64-bit values across as pairs of 32-bit words."""
    given, wanted = ([x.aval for x in atoms] for atoms in (equation.invars, equation.outvars))
    if not any(map(_is_wide, [*given, *wanted])):
        return bind(equation, *operands)
    changed: dict[str, Any] = {}
    changed["callback"] = _taking_words(equation.params["callback"], given, wanted)
    if "result_avals" in equation.params:
        changed["result_avals"] = tuple(map(_type_in_words, wanted))
    disguised = equation.replace(params=equation.params | changed)

    def call(*inputs: Array) -> list[Array]:
        return list(map(_from_words, bind(disguised, *map(_to_words, inputs, given)), wanted))

    if not wanted:
        return call(*operands)
    # Words have no derivative, which would turn JAX's refusal to differentiate into a zero.
    return with_derivative_of(functools.partial(bind, equation), call)(*operands)


def _taking_words(callback: Callable[..., Any], given: Any, wanted: Any) -> Callable[..., Any]:
    def read(words: Array, kind: Any) -> Array:
        if not _is_wide(kind):
            return words
        return jnp.asarray(np.ascontiguousarray(words).view(kind.dtype)[..., 0])

    def write(value: Any, kind: Any) -> np.ndarray:
        array = np.asarray(value, kind.dtype)
        return np.ascontiguousarray(array[..., None]).view(np.uint32) if _is_wide(kind) else array

    def call(*words: Array) -> list[np.ndarray]:
        with jax.enable_x64(True):
            results = callback(*map(read, words, given)) or ()
        return [write(value, kind) for value, kind in zip(results, wanted, strict=True)]

    return call


def _is_wide(kind: Any) -> bool:
    return str(kind.dtype) in _WIDE


def _type_in_words(kind: Any) -> Any:
    if not _is_wide(kind):
        return kind
    return jax.core.ShapedArray((*kind.shape, kind.dtype.itemsize // 4), np.uint32)


def _to_words(value: Array, kind: Any) -> Array:
    if not _is_wide(kind):
        return value
    parts = [value.real, value.imag] if kind.dtype.kind == "c" else [value]
    return jnp.concatenate([lax.bitcast_convert_type(part, np.uint32) for part in parts], axis=-1)


def _from_words(words: Array, kind: Any) -> Array:
    if not _is_wide(kind):
        return words
    if kind.dtype.kind != "c":
        return lax.bitcast_convert_type(words, kind.dtype)
    parts = jnp.split(words, 2, axis=-1)
    return lax.complex(*(lax.bitcast_convert_type(part, np.float64) for part in parts))


REWRITES: Rewrites = dict.fromkeys(("pure_callback", "io_callback", "debug_callback"), _in_words)

ON_A_CPU: Rewrites = {**REWRITES, "pure_callback": _on_buffers}
