"""Separates what is fixed in a function from what each replicate must compute."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.alike import trace_in_batches
from jaxresample._jaxpr.graph import Atom, Graph, Origin, Trace, bind, results_of, trace, type_of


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


def with_progressions_inline(
    graph: Graph, constants: list[jax.Array], shapes: PyTree, sizes: Collection[int]
) -> Trace:
    """Compute captured arrays such as ``np.ones(n)`` and ``np.arange(n)`` inside the graph.

    JAX would take them for data. Only those with an axis of one of the ``sizes`` are replaced.
    """
    lined_up = [not isinstance(x, jax.Array) and set(sizes) & set(np.shape(x)) for x in constants]
    # Even steps matter as the places of sorted rows, or in x[arange(n), y]. Others are a grid.
    sorts = any(lined_up) and "sort" in graph.primitive_names()
    indexes = any(lined_up) and any(map(_takes_several_indices, graph.equations))
    makers = [
        _maker(np.asarray(x), sorts, indexes) if fits else None
        for fits, x in zip(lined_up, constants, strict=True)
    ]
    if not any(makers):
        return graph, constants, shapes

    def rebuilt(*inputs: jax.Array) -> PyTree:
        made = [make() if make else each for make, each in zip(makers, constants, strict=True)]
        return jax.tree.unflatten(
            jax.tree.structure(shapes), graph.interpret([*made, *inputs], _again)
        )

    return trace(rebuilt, *(each.aval for each in graph.inputs[len(constants) :]))


def _again(equation: core.JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
    with Origin.kept(equation):
        return results_of(equation, bind(equation, *operands))


def _takes_several_indices(equation: core.JaxprEqn) -> bool:
    is_indexed = equation.primitive.name.startswith(("gather", "scatter"))
    return is_indexed and type_of(equation.invars[1]).shape[-1] > 1


def _maker(values: np.ndarray, in_steps: bool, as_index: bool) -> Callable[[], jax.Array] | None:
    kinds = "bif" if as_index else "if"
    if values.size < 2 or values.dtype.kind not in kinds or not np.isfinite(values).all():
        return None
    first, axis = values.flat[0], int(np.argmax(values.shape))
    if (values == first).all():
        return lambda: jnp.full(values.shape, first, values.dtype)
    if values.dtype == bool:
        return None
    if as_index and np.array_equal(values.reshape(-1), np.arange(values.shape[axis])):
        return lambda: lax.broadcasted_iota(values.dtype, values.shape, axis)
    if values.ndim > 1 or not in_steps:
        return None
    step = ((values[-1] - first) / (len(values) - 1)).astype(values.dtype)
    slack = 4 * np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0
    if np.abs(first + step * np.arange(len(values)) - values).max() > slack:
        return None
    return lambda: lax.add(lax.mul(lax.iota(values.dtype, len(values)), step), first)
