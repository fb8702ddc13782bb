"""What a Python function computes right now, as a graph that can be replayed."""

import functools
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend import core

from jaxresample._arrays import Array, Tree

Rewrites: TypeAlias = Mapping[str, Callable[..., Any]]
"""Replacements for primitives, by name. Each is called with the equation and its operands."""


@dataclass(frozen=True, eq=False)
class Graph:
    """A jaxpr whose constants are inputs, so that keeping it keeps none of the user's data."""

    inputs: Sequence[Any]
    equations: Sequence[Any]
    outputs: Sequence[Any]

    @classmethod
    def of(cls, jaxpr: Any) -> "Graph":
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        if (graph := _of_jaxpr.get(jaxpr)) is None:
            graph = _of_jaxpr[jaxpr] = cls(
                [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars
            )
        return graph

    def primitive_names(self) -> set[str]:
        return set().union(*(_primitive_names(equation) for equation in self.equations))

    def inner_constants(self) -> Iterator[Array]:
        """The arrays that jitted functions inside it captured."""
        for equation in self.equations:
            yield from getattr(equation.params.get("jaxpr"), "consts", ())
            for inner in nested_graphs(equation):
                yield from inner.inner_constants()

    @functools.cached_property
    def holds_float32(self) -> bool:
        atoms = [*self.inputs, *(atom for equation in self.equations for atom in equation.outvars)]
        return any(getattr(atom.aval, "dtype", None) == np.float32 for atom in atoms) or any(
            inner.holds_float32 for equation in self.equations for inner in nested_graphs(equation)
        )

    def interpret(
        self, values: Sequence[Any], apply: Callable[[Any, list[Any]], Sequence[Any]]
    ) -> list[Any]:
        """Run the equations in order. ``apply`` maps one and its operands to its results."""
        known = dict(zip(self.inputs, values, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        for equation in self.equations:
            results = apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in self.outputs]

    def replay(
        self, values: Sequence[Array], rewrites: Rewrites, into_draws: bool = False
    ) -> list[Array]:
        """``into_draws`` also rewrites the calls that draw random bits, and needs x64 on."""
        return self.interpret(
            values, lambda step, inputs: _replay(step, inputs, rewrites, into_draws)
        )


# JAX reuses the jaxprs of jitted functions, so what is learnt of them is kept.
_of_jaxpr: weakref.WeakKeyDictionary[Any, Graph] = weakref.WeakKeyDictionary()


def trace(function: Callable[..., Tree], *arguments: Tree) -> tuple[Graph, list[Array], Tree]:
    """Return the function's graph, the arrays it captured and the shapes it returns."""
    # JAX remembers traces by function, and would miss a captured value that has changed.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*arguments)
    return Graph.of(closed), list(closed.consts), shapes


def bind(equation: Any, *operands: Array) -> Any:
    """Apply an equation's own primitive."""
    with equation.ctx.manager:
        return equation.primitive.bind(
            *operands, **equation.primitive.get_bind_params(equation.params)
        )


def results_of(equation: Any, result: Any) -> list[Any]:
    return list(result) if equation.primitive.multiple_results else [result]


def nested_graphs(equation: Any) -> Iterator[Graph]:
    return map(Graph.of, core.jaxprs_in_params(equation.params))


def is_float(atom: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), np.inexact)


def mesh_of(atom: Any) -> Any:
    """None unless it lies on one."""
    sharding = getattr(atom.aval, "sharding", None)
    return None if sharding is None or sharding.mesh.empty else sharding.mesh


def _primitive_names(equation: Any) -> set[str]:
    nested = (graph.primitive_names() for graph in nested_graphs(equation))
    return {equation.primitive.name}.union(*nested)


def _replay(
    equation: Any, operands: list[Array], rewrites: Rewrites, into_draws: bool
) -> list[Array]:
    name = equation.primitive.name
    holds_one = name == "jit" and _primitive_names(equation) & rewrites.keys()
    if holds_one and (into_draws or not draws_bits(equation)):
        inner = equation.params["jaxpr"]
        return Graph.of(inner).replay([*inner.consts, *operands], rewrites, into_draws)
    return results_of(equation, rewrites.get(name, bind)(equation, *operands))


def draws_bits(equation: Any) -> bool:
    """Whether a call draws random bits, whose 64-bit types must stay inside it."""
    inner = Graph.of(equation.params["jaxpr"]).equations
    types = (getattr(variable.aval, "dtype", None) for step in inner for variable in step.outvars)
    return "uint64" in map(str, types)
