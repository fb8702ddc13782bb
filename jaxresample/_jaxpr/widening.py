"""Moves to float64 what JAX computes in float32 from whole numbers.

JAX averages booleans and 32-bit integers in float32, whatever the data. Here such a value is
carried as a float64. A float32 that was captured, passed in or converted from another float is the
user's choice and stays, and whatever meets it is rounded as before.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.graph import (
    AnyJaxpr,
    Atom,
    Graph,
    Trace,
    constants_of,
    is_float,
    nested_graphs,
    retrace,
    retrace_body,
    run_equation,
    trace,
    type_of,
    with_bodies,
    with_derivative_of,
)
from jaxresample._jaxpr.versions import CUSTOM_DERIVATIVES, jax_function_name, separate_conversions

_TYPE_PARAMETERS = ("dtype", "new_dtype", "preferred_element_type")
_NEED_THEIR_TYPES = {
    *("bitcast_convert_type", "complex", "fft", "nextafter", "reduce_precision"),
    *("buffer_callback", "custom_vmap_call", "ffi_call", "io_callback", "pure_callback"),
}


def trace_widened(function: Callable[..., PyTree], *arguments: PyTree) -> Trace:
    """Like `trace`, for float64 data. Captured NumPy arrays keep their float64 digits."""
    with separate_conversions():
        graph, _, _ = traced = trace(function, *arguments)
    if not _narrows_whole_numbers(graph):
        return traced
    return retrace(traced, lambda inputs: _replay(graph, inputs, by_jax=False))


def _narrows_whole_numbers(graph: Graph) -> bool:
    """Whether the graph converts integers or booleans to float32."""

    def narrows(equation: core.JaxprEqn) -> bool:
        if equation.primitive.name == "convert_element_type":
            return _is_single(equation.outvars[0]) and not is_float(equation.invars[0])
        return any(map(_narrows_whole_numbers, nested_graphs(equation)))

    return graph.holds_float32 and any(map(narrows, graph.equations))


def _replay(graph: Graph, values: Sequence[jax.Array], by_jax: bool) -> list[jax.Array]:
    """Replay the graph. Outputs typed float32 come back as float64 if they were widened.

    ``by_jax`` says that it lies in one of JAX's own functions of whole numbers, such as
    ``quantile``, where even a conversion from float64 is JAX's choice.
    """
    return graph.interpret_keeping_origins(values, functools.partial(_apply, by_jax))


def _apply(by_jax: bool, equation: core.JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
    name, inner = equation.primitive.name, list(nested_graphs(equation))
    singles = [at for at, atom in enumerate(equation.invars) if _is_single(atom)]
    if not (singles or any(map(_is_single, equation.outvars)) or inner):
        return run_equation(equation, operands)
    as_written = functools.partial(_as_written, equation)
    if _draws(equation) or (inner and not any(graph.holds_float32 for graph in inner)):
        return as_written(*operands)
    for at in singles:
        if isinstance(atom := equation.invars[at], core.Literal):
            operands[at] = _shortest_decimal(atom.val)
    if name == "jit":
        body = equation.params["jaxpr"]
        by_jax = by_jax or bool(jax_function_name(body) and _narrows_whole_numbers(inner[0]))
        return _replay(inner[0], [*constants_of(body), *operands], by_jax)
    meets_float32 = any(operands[at].dtype == np.float32 for at in singles)
    from_floats = not (singles or inner or by_jax) and any(map(_is_typed_float, equation.invars))
    if meets_float32 or from_floats or name in _NEED_THEIR_TYPES:
        return as_written(*operands)
    if name in CUSTOM_DERIVATIVES:
        return _with_own_rule(equation, operands, by_jax)
    types = {k: np.dtype(float) for k in _TYPE_PARAMETERS if equation.params.get(k) == np.float32}
    wide = with_bodies(equation, functools.partial(_wide_body, by_jax))
    return run_equation(wide.replace(params=wide.params | types), operands)


def _draws(equation: core.JaxprEqn) -> bool:
    """Whether it is one of JAX's samplers, which would draw other numbers in float64."""
    dtypes = (getattr(atom.aval, "dtype", bool) for atom in equation.invars)
    if not any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
        return False
    return all(map(jax_function_name, core.jaxprs_in_params(equation.params)))


def _as_written(equation: core.JaxprEqn, *operands: jax.Array) -> Sequence[jax.Array]:
    rounded = [
        lax.convert_element_type(value, np.float32) if _is_single(atom) else value
        for value, atom in zip(operands, equation.invars, strict=True)
    ]
    return run_equation(equation, rounded)


def _with_own_rule(
    equation: core.JaxprEqn, operands: list[jax.Array], by_jax: bool
) -> Sequence[jax.Array]:
    """Widen the value of a custom derivative. Its rule is opaque, and keeps its types."""

    def as_written(*inputs: jax.Array) -> list[jax.Array]:
        return list(map(_widened, _as_written(equation, *inputs)))

    if equation.primitive.name == "custom_vjp_call":
        return as_written(*operands)
    wide = core.jaxpr_as_fun(_wide_body(by_jax, equation.params["call_jaxpr"]))
    return with_derivative_of(as_written, wide)(*operands)


def _wide_body(by_jax: bool, body: AnyJaxpr) -> AnyJaxpr:
    def run(inputs: list[jax.Array]) -> list[jax.Array]:
        return list(map(_widened, _replay(Graph.of(body), inputs, by_jax)))

    return retrace_body(
        body, run, lambda x: type_of(x).update(dtype=np.dtype(float)) if _is_single(x) else x.aval
    )


def _widened(value: jax.Array) -> jax.Array:
    return (
        lax.convert_element_type(value, float) if jax.typeof(value).dtype == np.float32 else value
    )


def _shortest_decimal(literal: object) -> jax.Array:
    """Return the shortest decimal that rounds to a float32: 0.1, not 0.10000000149."""
    return jnp.asarray(np.asarray(literal, np.float32).astype(str).astype(np.float64))


def _is_single(atom: Atom) -> bool:
    return getattr(atom.aval, "dtype", None) == np.float32


def _is_typed_float(atom: Atom) -> bool:
    """Whether it is a float other than a Python number, which takes any type that it meets."""
    return is_float(atom) and not type_of(atom).weak_type
