"""Gives custom derivative rules the precision of the call that they belong to.

JAX traces a rule only when it needs the derivative, which may be after that call has returned.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core, linear_util

from jaxresample._graphs.graph import Graph
from jaxresample._graphs.nested import with_bodies

_HAVE_RULES = {"custom_jvp_call", "custom_vjp_call"}
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd")


def with_rules_at(precision: str | None, graph: Graph) -> Graph:
    def changed(equation: Any) -> Any:
        if equation.primitive.name not in _HAVE_RULES:
            return with_bodies(equation, changed_body)
        params = equation.params
        rules = {name: _at(params[name], precision) for name in _RULES if name in params}
        return equation.replace(params=params | rules)

    def changed_body(body: Any) -> Any:
        if not Graph.of(body).primitive_names() & _HAVE_RULES:
            return body
        if isinstance(body, core.Jaxpr):
            return body.replace(eqns=list(map(changed, body.eqns)))
        return body.replace(jaxpr=changed_body(body.jaxpr))

    if not graph.primitive_names() & _HAVE_RULES:
        return graph
    return Graph(graph.inputs, list(map(changed, graph.equations)), graph.outputs)


def _at(rule: Any, precision: str | None) -> Any:
    traced: Callable[..., Any] = jax.default_matmul_precision(precision)(rule.call_wrapped)
    return linear_util.wrap_init(traced, debug_info=rule.debug_info)
