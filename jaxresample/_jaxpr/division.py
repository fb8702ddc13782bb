"""Keeps a quotient exact where its last digit decides a comparison.

XLA divides an array by one number by multiplying with the reciprocal. That makes 3 / 10 exceed
0.3, and so moves every such row across a threshold. A divisor that varies is left alone.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.graph import (
    Graph,
    Origin,
    Trace,
    constants_of,
    is_float,
    retrace,
    run_equation,
    type_of,
)
from jaxresample._jaxpr.rounding import operands_that_jump


def with_exact_quotients(graph: Graph, constants: list[jax.Array], shapes: PyTree) -> Trace:
    """Return the trace, with true division wherever the user's quotients lead to a jump."""
    if not (quotients := set(_users_quotients(graph))):
        return graph, constants, shapes
    before_jumps: set[core.JaxprEqn] = set()
    _follow_back(graph, [False] * len(graph.outputs), before_jumps)
    if not (exact := quotients & before_jumps):
        return graph, constants, shapes

    def apply(equation: core.JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        if equation in exact:
            return [_true_quotient(*operands)]
        if (body := _body(equation)) and not exact.isdisjoint(_users_quotients(body)):
            inputs = [*constants_of(equation.params["jaxpr"]), *operands]
            return body.interpret_keeping_origins(inputs, apply)
        return run_equation(equation, operands)

    return retrace((graph, constants, shapes), lambda x: graph.interpret_keeping_origins(x, apply))


def _true_quotient(dividend: jax.Array, divisor: jax.Array) -> jax.Array:
    # This is the divisor in every cell but a NaN, and XLA cannot tell.
    return lax.div(dividend, jnp.where(dividend == dividend, divisor, dividend))


def _users_quotients(graph: Graph) -> Iterator[core.JaxprEqn]:
    """Yield the steps in which the user's code divides data by something smaller."""
    of_inputs = set(map(id, graph.inputs))
    for equation in graph.equations:
        if of_inputs.isdisjoint(map(id, equation.invars)):
            continue
        of_inputs.update(map(id, equation.outvars))
        if body := _body(equation):
            yield from _users_quotients(body)
        elif equation.primitive.name == "div" and is_float(dividend := equation.invars[0]):
            is_spread = type_of(equation.invars[1]).size < type_of(dividend).size
            if is_spread and (origin := Origin.of(equation)) and origin.is_the_users:
                yield equation


def _follow_back(graph: Graph, outputs: Sequence[bool], found: set[core.JaxprEqn]) -> list[bool]:
    """Collect the steps whose cells reach a jump before any sum, and say which inputs do."""
    reach = set(map(id, compress(graph.outputs, outputs)))
    for equation in reversed(graph.equations):
        results, operands = [id(each) in reach for each in equation.outvars], equation.invars
        if body := _body(equation):
            inputs = _follow_back(body, results, found)[len(body.inputs) - len(operands) :]
            reach.update(map(id, compress(operands, inputs)))
        elif any(results) and not _mixes_cells(equation):
            found.add(equation)
            reach.update(id(each) for each in operands if is_float(each))
        else:
            reach.update(id(x) for x in operands[: operands_that_jump(equation)] if is_float(x))
    return [id(each) in reach for each in graph.inputs]


def _mixes_cells(equation: core.JaxprEqn) -> bool:
    """Whether it is a sum, a product of matrices or a decomposition, whose rounding is its own."""
    name = equation.primitive.name
    return name.startswith(("reduce", "dot")) or (
        equation.primitive.multiple_results and name != "sort"
    )


def _body(equation: core.JaxprEqn) -> Graph | None:
    return Graph.of(equation.params["jaxpr"]) if equation.primitive.name == "jit" else None
