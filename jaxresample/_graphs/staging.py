"""Splits a function into the work that is done once, and the work of each replicate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend import core

from jaxresample._arrays import Array, Tree
from jaxresample._graphs.graph import Graph, trace


@dataclass(frozen=True)
class Stages:
    """Both are jitted, so that using them again costs no tracing."""

    once: Callable[[Tree], tuple[Tree, list[Array]]]
    """Maps the fixed inputs to the first result, and to what `each` needs."""
    each: Callable[[list[Array], Tree], Tree]
    repeated: Graph

    @classmethod
    def of(
        cls, function: Callable[[Tree, Tree], tuple[Tree, Tree]], fixed: Tree, varying: Tree
    ) -> "Stages":
        """The first of the function's two results must not depend on ``varying``."""
        graph, constants, (early, late) = trace(function, fixed, varying)
        first, count = len(constants), len(jax.tree.leaves(early))
        last = first + len(jax.tree.leaves(fixed))
        of_fixed, of_varying = (
            _reached(graph, x) for x in (graph.inputs[first:last], graph.inputs[last:])
        )
        # A broadcast is cheaper to repeat than to store.
        spread = {
            x for e in graph.equations if e.primitive.name == "broadcast_in_dim" for x in e.outvars
        }
        stored = of_fixed - of_varying - spread
        equations, needed = _needed(graph, graph.outputs[count:], stored)
        kept = [x for x in dict.fromkeys(needed) if x in stored]
        repeated = Graph(
            [*graph.inputs[:first], *kept, *graph.inputs[last:]], equations, graph.outputs[count:]
        )
        wanted = [*graph.outputs[:count], *kept]
        set_up = Graph(graph.inputs[:last], _needed(graph, wanted, set())[0], wanted)

        def once(inputs: Tree) -> tuple[Tree, list[Array]]:
            values = set_up.replay([*constants, *jax.tree.leaves(inputs)], {})
            return jax.tree.unflatten(jax.tree.structure(early), values[:count]), values[count:]

        def each(prepared: list[Array], inputs: Tree) -> Tree:
            values = repeated.replay([*constants, *prepared, *jax.tree.leaves(inputs)], {})
            return jax.tree.unflatten(jax.tree.structure(late), values)

        return cls(jax.jit(once), jax.jit(each), repeated)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _reached(graph: Graph, sources: Sequence[Any]) -> set[Any]:
    reached = set(sources)
    for equation in graph.equations:
        if reached.intersection(_variables(equation.invars)):
            reached.update(equation.outvars)
    return reached


def _needed(graph: Graph, outputs: Sequence[Any], given: set[Any]) -> tuple[list[Any], list[Any]]:
    """The equations behind ``outputs``, as far back as what is ``given``, and what they read."""
    equations, read = [], _variables(outputs)
    wanted = set(read) - given
    for equation in reversed(graph.equations):
        if wanted.intersection(equation.outvars):
            equations.append(equation)
            read += _variables(equation.invars)
            wanted |= set(_variables(equation.invars)) - given
    return equations[::-1], read
