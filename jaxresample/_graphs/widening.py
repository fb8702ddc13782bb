"""Moves to float64 what JAX computes in float32 without being asked.

JAX averages booleans and 32-bit integers in float32, whatever the data. Here a float32 value that
the user's code never named is carried as a float64. Where it meets one that was named or captured,
it is rounded as before.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxresample._arrays import Array, Tree
from jaxresample._graphs.captured import trace_apart
from jaxresample._graphs.graph import Graph, bind, nested_graphs, results_of, trace
from jaxresample._graphs.nested import constants_of, retraced, with_bodies, with_derivative_of
from jaxresample._graphs.origins import Origin

_NAMES_A_TYPE = frozenset({"astype", "convert_element_type", "dtype", "f4", "float32", "single"})
_TYPE_PARAMETERS = ("dtype", "new_dtype", "preferred_element_type")
_NEED_THEIR_TYPES = {
    *("bitcast_convert_type", "complex", "fft", "nextafter", "reduce_precision"),
    *("buffer_callback", "custom_vmap_call", "ffi_call", "io_callback", "pure_callback"),
}


def is_needed(graph: Graph, named: bool = False) -> bool:
    """Whether JAX chose float32 for an array of whole numbers. ``named`` speaks for the caller."""
    for equation in graph.equations:
        if equation.primitive.name == "convert_element_type" and _is_single(equation.outvars[0]):
            source = equation.invars[0].aval
            if source.dtype.kind in "biu" and not _is_named(equation, named):
                return True
        for inner in nested_graphs(equation):
            if inner.holds_float32 and is_needed(inner, _is_named(equation, named)):
                return True
    return False


def replay(graph: Graph, values: Sequence[Array], named: bool = False) -> list[Array]:
    """Outputs typed float32 come back as float64 if they were widened."""

    def apply(equation: Any, operands: list[Array]) -> Sequence[Array]:
        with Origin.kept(equation):
            return _apply(named, equation, operands)

    return graph.interpret(values, apply)


def _apply(named: bool, equation: Any, operands: list[Array]) -> Sequence[Array]:
    name, inner = equation.primitive.name, list(nested_graphs(equation))
    singles = [at for at, atom in enumerate(equation.invars) if _is_single(atom)]
    if not (singles or any(map(_is_single, equation.outvars)) or inner):
        return results_of(equation, bind(equation, *operands))
    as_written = functools.partial(_as_written, equation)
    if inner and not any(graph.holds_float32 for graph in inner):
        return as_written(*operands)
    named = _is_named(equation, named)
    for at in singles:
        if isinstance(equation.invars[at], core.Literal):
            operands[at] = _as_typed(equation.invars[at].val)
    if name == "jit":
        return replay(inner[0], [*constants_of(equation.params["jaxpr"]), *operands], named)
    meets_float32 = any(operands[at].dtype == np.float32 for at in singles)
    if meets_float32 or name in _NEED_THEIR_TYPES or (named and not singles and not inner):
        return as_written(*operands)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _with_own_rule(equation, operands, named)
    types = {k: np.dtype(float) for k in _TYPE_PARAMETERS if equation.params.get(k) == np.float32}
    wide = with_bodies(equation, functools.partial(_wide_body, named))
    return results_of(equation, bind(wide.replace(params=wide.params | types), *operands))


def _as_written(equation: Any, *operands: Array) -> Sequence[Array]:
    rounded = [
        lax.convert_element_type(value, np.float32) if _is_single(atom) else value
        for value, atom in zip(operands, equation.invars, strict=True)
    ]
    return results_of(equation, bind(equation, *rounded))


def _with_own_rule(equation: Any, operands: list[Array], named: bool) -> Sequence[Array]:
    """The value is widened; the derivative rule is opaque, and keeps its types."""

    def as_written(*inputs: Array) -> list[Array]:
        return list(map(_widened, _as_written(equation, *inputs)))

    if equation.primitive.name == "custom_vjp_call":
        return as_written(*operands)
    wide = core.jaxpr_as_fun(_wide_body(named, equation.params["call_jaxpr"]))
    return with_derivative_of(as_written, wide)(*operands)


def _wide_body(named: bool, body: Any) -> Any:
    graph, constants = Graph.of(body), constants_of(body)
    types = [
        each.aval.update(dtype=np.dtype(float)) if _is_single(each) else each.aval
        for each in graph.inputs[len(constants) :]
    ]
    return retraced(
        body,
        lambda *inputs: list(map(_widened, replay(graph, [*constants, *inputs], named))),
        types,
    )


def _widened(value: Array) -> Array:
    return (
        lax.convert_element_type(value, float) if jax.typeof(value).dtype == np.float32 else value
    )


def _as_typed(literal: Any) -> Array:
    """The shortest decimal that rounds to it: 0.1, not 0.10000000149."""
    return jnp.asarray(np.asarray(literal, np.float32).astype(str).astype(np.float64))


def _is_single(atom: Any) -> bool:
    return getattr(atom.aval, "dtype", None) == np.float32


def _is_named(equation: Any, by_caller: bool) -> bool:
    origin = Origin.of(equation)
    return by_caller if origin is None else bool(origin.words() & _NAMES_A_TYPE)


def trace_widened(
    function: Callable[..., Tree], *arguments: Tree
) -> tuple[Graph, list[Array], Tree]:
    """Like `trace`, for float64 data."""
    graph, constants, shapes = trace_apart(function, *arguments)
    if not (graph.holds_float32 and is_needed(graph)):
        return graph, constants, shapes

    def widened(*inputs: Tree) -> Tree:
        values = replay(graph, [*constants, *jax.tree.leaves(inputs)])
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return trace(widened, *arguments)
