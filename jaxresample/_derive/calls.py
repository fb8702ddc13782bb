"""Calls of built-in statistics, which a derivation takes whole, with the forms written for them.

In a trace such a call is one ``jit`` equation. It computes what it always did, and its name also
carries the forms.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, TypeAlias

import jax
from jax.extend import core

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.fingerprint import fingerprint
from jaxresample._jaxpr.graph import Graph, bind, trace

OfSums: TypeAlias = Callable[[jax.Array, jax.Array], PyTree]
"""Maps a table's weighted column sums and the total weight to a statistic's value."""


class Callee(Protocol):
    """A statistic of the ``count`` last operands of its call, which share their rows.

    Two are equal if they compute the same at every size.
    """

    @property
    def count(self) -> int: ...

    @property
    def has_sums(self) -> bool: ...

    @property
    def jumps(self) -> bool: ...

    def weigh(self, operands: Sequence[jax.Array], weights: jax.Array) -> PyTree: ...

    def table(self, operands: Sequence[jax.Array]) -> tuple[jax.Array, OfSums]:
        """Return the table whose sums it needs, or raise `Underivable`."""


class _Name(str):
    """A call's name. It is part of a graph's fingerprint, and so tells callees apart."""

    callee: Callee
    body: Hashable

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Name) and (self.callee, self.body) == (other.callee, other.body)

    def __ne__(self, other: object) -> bool:
        return not self == other


def call_as(callee: Callee, jitted: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a jitted function, in an equation that `callee_of` will know."""
    with jax.disable_jit(False):
        graph, constants, shapes = trace(jitted, *arguments)

    def named(equation: core.JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        name = _Name(callee)
        name.callee, name.body = callee, _body_of(equation)
        return bind(equation.replace(params=equation.params | {"name": name}), *operands)

    values = graph.interpret([*constants, *jax.tree.leaves(arguments)], named)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def callee_of(equation: core.JaxprEqn) -> Callee | None:
    """Return None for any other equation. ``vmap`` and ``grad`` keep a name, but not the body."""
    name = equation.params.get("name")
    if equation.primitive.name == "jit" and isinstance(name, _Name):
        return name.callee if name.body == _body_of(equation) else None
    return None


def _body_of(equation: core.JaxprEqn) -> Hashable:
    return fingerprint(Graph.of(equation.params["jaxpr"]), with_derivatives=False)
