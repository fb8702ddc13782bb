"""A function as a flat list of steps, each of which remembers the user's line."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.extend import core

from jaxresample._graphs.fingerprint import fingerprint
from jaxresample._graphs.graph import Graph, trace
from jaxresample._graphs.nested import constants_of
from jaxresample._graphs.origins import Origin

_INLINED = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve", "call_hi_primitive")


@dataclass(eq=False)
class Value:
    aval: Any
    constant: Any = None
    source: "Step | None" = None
    axes: tuple[Any, ...] = ()
    """What lies along each axis: see `tags`."""
    twins: list["Value"] = field(default_factory=list)
    """The same value in traces at other sizes."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def dtype(self) -> Any:
        return self.aval.dtype


@dataclass(eq=False)
class Step:
    name: str
    params: dict[str, Any]
    equation: Any
    inputs: list[Value]
    bodies: list["Body"]
    origin: Origin | None
    called: str | None
    """The JAX function that the user called, if this step is inside one."""
    outputs: list[Value] = field(default_factory=list)
    kind: str = "plain"
    """How to run it with weights. A plain step runs as written."""
    number: int = 0
    twins: list["Step"] = field(default_factory=list)


@dataclass(eq=False)
class Body:
    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]

    @classmethod
    def of(cls, graph: Graph, constants: Sequence[Any] = (), caller: Step | None = None) -> "Body":
        """Inline every call, and drop what no output needs."""
        known = [Value(jax.typeof(each), each) for each in constants]
        inputs = [Value(each.aval) for each in graph.inputs[len(known) :]]
        steps: list[Step] = []
        context = (caller.origin, caller.called) if caller else (None, None)
        outputs = _inline(graph, [*known, *inputs], steps, *context)
        needed, kept = set(outputs), []
        for step in reversed(steps):
            if step.equation.effects or needed.intersection(step.outputs):
                needed.update(step.inputs)
                kept.append(step)
        for number, step in enumerate(reversed(kept)):
            step.number = number
        return cls(inputs, kept[::-1], outputs)

    def walk(self) -> Iterator[Step]:
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.walk()


class Underivable(Exception):
    """Says what bars a form, and where."""

    def __init__(self, problem: str, step: Step | None = None) -> None:
        if step is not None:
            inside = f" in {step.called}" if step.called not in (None, step.name) else ""
            place = f", at {step.origin}," if step.origin else ""
            name = type(step.params["_prim"]).__name__ if "_prim" in step.params else step.name
            problem = f"`{name}`{inside}{place} {problem}"
        super().__init__(problem)


def _inline(
    graph: Graph, inputs: list[Value], steps: list[Step], origin: Origin | None, called: str | None
) -> list[Value]:
    def as_values(operands: Sequence[Any], atoms: Sequence[Any]) -> list[Value]:
        pairs = zip(operands, atoms, strict=True)
        return [x if isinstance(x, Value) else Value(atom.aval, x) for x, atom in pairs]

    def record(equation: Any, operands: list[Any]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        values, own = as_values(operands, equation.invars), Origin.of(equation)
        where, inside = (own, None) if own and own.is_the_users else (origin, called)
        if name == "jit" and params["name"] == "rankdata" and (options := _ranking(equation)):
            name, params = "rankdata", options
        elif name in _INLINED:
            body = params[_INLINED[name]]
            known = [Value(jax.typeof(each), each) for each in constants_of(body)]
            inside = inside or params.get("name", "").lstrip("_") or None
            return _inline(Graph.of(body), [*known, *values], steps, where, inside)
        step = Step(name, params, equation, values, [], where, inside)
        step.bodies = [Body.of(Graph.of(x), constants_of(x), step) for x in _bodies(step)]
        step.outputs = [Value(each.aval, source=step) for each in equation.outvars]
        steps.append(step)
        return step.outputs

    return as_values(graph.interpret(inputs, record), graph.outputs)


def _bodies(step: Step) -> list[Any]:
    params = step.params
    if step.name == "call_hi_primitive":  # An operation that JAX spells out only as it compiles.
        return [_expanded(step)]
    if step.name == "custom_linear_solve":
        return [params["jaxprs"].solve]
    names = {
        "scan": ["jaxpr"],
        "while": ["cond_jaxpr", "body_jaxpr"],
        "custom_jvp_call": ["call_jaxpr"],
        "custom_vjp_call": ["call_jaxpr"],
    }
    return list(params.get("branches", [params[each] for each in names.get(step.name, ())]))


def _expanded(step: Step) -> core.ClosedJaxpr:
    operation = step.params["_prim"]

    def expand(*operands: Any) -> Any:
        return jax.tree.leaves(operation.expand(*jax.tree.unflatten(operation.in_tree, operands)))

    return jax.make_jaxpr(expand)(*(each.aval for each in step.inputs))


def _ranking(equation: Any) -> dict[str, Any] | None:
    """The options of JAX's ``rankdata``, if this call is truly that and not a namesake."""
    if len(equation.invars) != 1:
        return None
    values = equation.invars[0].aval
    found = fingerprint(Graph.of(equation.params["jaxpr"]), with_derivatives=False)
    for method in ("average", "min", "max"):
        for axis in [None] * (values.ndim == 1) + list(range(values.ndim)):
            graph, _, _ = trace(
                functools.partial(jax.scipy.stats.rankdata, method=method, axis=axis), values
            )
            if fingerprint(Graph.of(graph.equations[-1].params["jaxpr"]), False) == found:
                return {"method": method, "axis": axis or 0}
    return None
