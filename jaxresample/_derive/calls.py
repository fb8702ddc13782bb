"""Calls of built-in statistics, which a derivation takes whole, with the forms written for them.

In a trace such a call is one ``jit`` equation. It computes what it always did, and its name also
carries the forms.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._engine.cache import noted
from jaxresample._jaxpr.fingerprint import fingerprint
from jaxresample._jaxpr.graph import Graph, bind, nested_graphs, trace

OfSums: TypeAlias = Callable[[jax.Array, jax.Array], PyTree]
"""Maps a table's weighted column sums and the total weight to a statistic's value."""

tracing_built_ins = jax.make_user_context(None)
"""How to trace them, if not as they run. ``jit`` keeps such traces apart from the others.

"shapes" gives only the shapes, which are all that a trace at another size is asked for.
"plainly" gives steps from which sums can be derived, for those that have sums.
"""


@dataclass(frozen=True)
class Callee:
    """A statistic of the ``count`` last operands of its call, which share their rows."""

    key: Hashable
    """Equal for two that compute the same at every size."""
    name: str
    count: int
    has_sums: bool
    by_column: bool
    jumps: bool
    weigh: Callable[[Sequence[jax.Array], jax.Array], PyTree] = field(compare=False)
    """Maps the operands and the rows' weights to its value."""
    table: Callable[[Sequence[jax.Array]], tuple[jax.Array, OfSums]] = field(compare=False)
    """Maps the operands to the table whose sums it needs, or raises `Underivable`."""

    def __str__(self) -> str:
        return self.name


class _Name(str):
    """A call's name. It is part of a graph's fingerprint, and so tells callees apart."""

    callee: Callee
    body: Hashable

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Name) and (self.callee, self.body) == (other.callee, other.body)

    def __ne__(self, other: object) -> bool:
        return not self == other


def call_as(callee: Callee, function: Callable[..., PyTree], arguments: Sample) -> PyTree:
    """Call the function that a callee stands for, in an equation that `callee_of` will know."""
    jitted = noted(("call", callee), lambda: jax.jit(function))
    columns = tuple((leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(arguments))
    key = "shapes", callee, columns, jax.config.read("jax_enable_x64")
    with jax.disable_jit(False):
        stub = noted(key, lambda: _returning_nan(jax.eval_shape(jitted, *arguments)))
        shapes_only = tracing_built_ins.value == "shapes"
        graph, constants, shapes = trace(stub if shapes_only else jitted, *arguments)

    def named(equation: core.JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        name = _Name(callee)
        name.callee, name.body = callee, _body_of(equation)
        return bind(equation.replace(params=equation.params | {"name": name}), *operands)

    values = graph.interpret([*constants, *jax.tree.leaves(arguments)], named)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def callee_of(equation: core.JaxprEqn) -> Callee | None:
    """Return the built-in that an equation calls, unless ``vmap`` or ``grad`` has changed it."""
    name = equation.params.get("name")
    if equation.primitive.name == "jit" and isinstance(name, _Name):
        return name.callee if name.body == _body_of(equation) else None
    return None


def calls_built_ins(graph: Graph) -> bool:
    return any(callee_of(x) or any(map(calls_built_ins, nested_graphs(x))) for x in graph.equations)


def _returning_nan(shapes: PyTree) -> Callable[..., PyTree]:
    return jax.jit(lambda *_: jax.tree.map(lambda x: jnp.full(x.shape, np.nan, x.dtype), shapes))


def _body_of(equation: core.JaxprEqn) -> Hashable:
    return fingerprint(Graph.of(equation.params["jaxpr"]), with_derivatives=False)
