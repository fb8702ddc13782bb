"""Separates what is fixed in a function from what each replicate must compute."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
from jax.extend import core

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.alike import trace_in_batches
from jaxresample._jaxpr.graph import Atom, Graph


@dataclass(frozen=True)
class Stages:
    """A function split into work done once and work for each replicate. Both parts are jitted."""

    once: Callable[[PyTree], tuple[PyTree, list[jax.Array]]]
    """Maps the fixed inputs to the first result, and to what `each` needs."""
    each: Callable[[list[jax.Array], PyTree], PyTree]
    repeated: Graph

    @classmethod
    def of(
        cls,
        function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
        fixed: PyTree,
        varying: PyTree,
    ) -> "Stages":
        """Split a function whose first result does not depend on ``varying``."""
        graph, constants, (early, late) = trace_in_batches(function, fixed, varying)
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

        def once(inputs: PyTree) -> tuple[PyTree, list[jax.Array]]:
            values = set_up.replay([*constants, *jax.tree.leaves(inputs)], {})
            return jax.tree.unflatten(jax.tree.structure(early), values[:count]), values[count:]

        def each(prepared: list[jax.Array], inputs: PyTree) -> PyTree:
            values = repeated.replay([*constants, *prepared, *jax.tree.leaves(inputs)], {})
            return jax.tree.unflatten(jax.tree.structure(late), values)

        return cls(jax.jit(once), jax.jit(each), repeated)


def _variables(atoms: Sequence[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _reached(graph: Graph, sources: Sequence[core.Var]) -> set[core.Var]:
    reached = set(sources)
    for equation in graph.equations:
        if reached.intersection(_variables(equation.invars)):
            reached.update(equation.outvars)
    return reached


def _needed(
    graph: Graph, outputs: Sequence[Atom], given: set[core.Var]
) -> tuple[list[core.JaxprEqn], list[core.Var]]:
    """Return the equations from what is ``given`` to ``outputs``, and the variables they read."""
    equations, read = [], _variables(outputs)
    wanted = set(read) - given
    for equation in reversed(graph.equations):
        if wanted.intersection(equation.outvars):
            equations.append(equation)
            read += _variables(equation.invars)
            wanted |= set(_variables(equation.invars)) - given
    return equations[::-1], read
