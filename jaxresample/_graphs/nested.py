"""Rewrites that reach inside loops, branches and custom derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxresample._arrays import Array, Tree
from jaxresample._graphs.graph import Graph, Rewrites, bind, results_of, trace


def rewritten(function: Callable[..., Tree], rewrites: Rewrites) -> Callable[..., Tree]:
    """``function``, with ``rewrites`` applied at every depth."""

    def apply(equation: Any, operands: list[Array]) -> Sequence[Array]:
        if equation.primitive.name in rewrites:
            return results_of(equation, rewrites[equation.primitive.name](equation, *operands))
        return results_of(equation, bind(with_bodies(equation, rewrite_body), *operands))

    def rewrite_body(body: Any) -> Any:
        graph = Graph.of(body)
        if not graph.primitive_names() & rewrites.keys():
            return body
        types = [each.aval for each in graph.inputs[len(constants_of(body)) :]]
        return retraced(body, lambda *x: graph.interpret([*constants_of(body), *x], apply), types)

    def run(*arguments: Tree) -> Tree:
        graph, constants, shapes = trace(function, *arguments)
        values = graph.interpret([*constants, *jax.tree.leaves(arguments)], apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return run


def with_bodies(equation: Any, change: Callable[[Any], Any]) -> Any:
    """The equation, with ``change`` applied to each jaxpr among its parameters."""

    def visit(value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return change(value)
        if isinstance(value, tuple) and list(core.jaxprs_in_params({"": value})):
            return getattr(value, "_make", tuple)(map(visit, value))
        return value

    return equation.replace(params={name: visit(value) for name, value in equation.params.items()})


def retraced(body: Any, function: Callable[..., Sequence[Array]], types: Sequence[Any]) -> Any:
    """A jaxpr of ``function`` that can stand where ``body`` stood."""
    closed = jax.make_jaxpr(function)(*types)
    return closed if isinstance(body, core.ClosedJaxpr) else closed.jaxpr


def constants_of(body: Any) -> Sequence[Array]:
    return getattr(body, "consts", ())


def with_derivative_of(
    model: Callable[..., Tree], function: Callable[..., Tree]
) -> Callable[..., Tree]:
    """``function``, differentiated as ``model`` is."""
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(lambda inputs, tangents: jax.jvp(model, inputs, tangents))
    return wrapped
