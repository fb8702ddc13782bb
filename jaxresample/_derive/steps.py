"""A function as a flat list of steps, each of which remembers the user's line."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core

from jaxresample._base.arrays import Array
from jaxresample._derive.calls import callee_of
from jaxresample._jaxpr.derivatives import is_pseudo_inverse
from jaxresample._jaxpr.fingerprint import describe, fingerprint
from jaxresample._jaxpr.graph import AnyJaxpr, Graph, Origin, constants_of, trace, type_of
from jaxresample._jaxpr.versions import CALLS, called_body

_INLINED = ("jit", "remat2", "closed_call", "eval_jaxpr")
CUSTOM_RULES = (
    *("custom_jvp_call", "custom_vjp_call", "custom_linear_solve", "call_hi_primitive"),
    "linear_solve",  # Of lineax, which optimistix's solvers call.
)
"""The primitives that wrap one body, and give it their own derivative."""


class Segment(NamedTuple):
    """A sample's rows, each ``repeats`` times in turn, and all of that ``tiles`` times."""

    sample: int
    repeats: int = 1
    tiles: int = 1


class RowAxis(NamedTuple):
    """The tag of an axis of rows. It has several segments if samples were joined."""

    segments: tuple[Segment, ...]


class SortedAxis(NamedTuple):
    """The tag of rows in the order, and within the window, that one step gave them."""

    rows: RowAxis
    step: int


SAME: Final = "same"
"""The tag of an axis along which nothing changes, as after a broadcast."""
OTHER: Final = "other"
"""The tag of any other axis without rows, such as a table's columns or an ``arange``."""

Tag: TypeAlias = RowAxis | SortedAxis | Literal["same", "other"]
Tags: TypeAlias = tuple[Tag, ...]

StepKind: TypeAlias = Literal[
    "plain", "reduce", "sort", "sorted", "ranks", "svd", "of_sums", "of_weights", "inside"
]
"""What a step does with rows. A "plain" one runs as written. The next five reduce rows, sort them,
use sorted ones, rank them or decompose their table. The next two are built-in statistics, by their
best form. "inside" is a loop, a branch or a custom rule whose body cannot run as written."""


@dataclass(eq=False)
class Value:
    """A variable or a constant of the jaxpr, with a tag for each axis."""

    aval: Any
    constant: Any = None
    """None for a variable. The types of JAX's abstract values and literals vary by release."""
    source: "Step | None" = None
    axes: Tags = ()
    counterparts: list["Value"] = field(default_factory=list)
    """The same value in traces at other sizes."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def dtype(self) -> np.dtype:
        return self.aval.dtype

    @property
    def row_axes(self) -> list[int]:
        return [axis for axis, tag in enumerate(self.axes) if isinstance(tag, RowAxis)]

    @property
    def sorted_axis(self) -> int | None:
        return next((at for at, tag in enumerate(self.axes) if isinstance(tag, SortedAxis)), None)

    @property
    def growing_axes(self) -> list[int]:
        """The axes whose lengths differ at other sizes."""
        others = [each.shape for each in self.counterparts]
        return [at for at, size in enumerate(self.shape) if any(x[at] != size for x in others)]

    @property
    def follows_size(self) -> bool:
        """Whether it is a constant that differs at other sizes."""
        return self.constant is not None and any(
            describe(each.constant) != describe(self.constant) for each in self.counterparts
        )

    def segments(self, axis: int) -> tuple[Segment, ...]:
        """Return the samples that lie along one of its `row_axes`."""
        tag = self.axes[axis]
        assert isinstance(tag, RowAxis)
        return tag.segments


def has_rows(*values: Value) -> bool:
    """Return whether any of the values has an axis of rows, sorted or not."""
    return any(isinstance(tag, RowAxis | SortedAxis) for value in values for tag in value.axes)


@dataclass(eq=False)
class Step:
    """An equation of the jaxpr. ``name`` is its primitive's."""

    name: str
    params: dict[str, Any]
    equation: core.JaxprEqn
    inputs: list[Value]
    bodies: list["Body"]
    origin: Origin | None
    called: str | None
    """The JAX function that the user called, if this step is inside one."""
    outputs: list[Value] = field(default_factory=list)
    kind: StepKind = "plain"
    inverts: bool = False
    """Whether it is the SVD of a pseudo-inverse."""
    number: int = 0
    counterparts: list["Step"] = field(default_factory=list)
    """The same step in traces at other sizes."""

    def passed_inside(self) -> list[int]:
        """Return which operands the body of one of `CUSTOM_RULES` takes."""
        if self.name != "custom_linear_solve":
            return list(range(len(self.inputs)))
        ends = np.cumsum(self.params["const_lengths"])
        return [*range(ends[1], ends[2]), *range(ends[3], len(self.inputs))]


@dataclass(eq=False)
class Body:
    """The steps of a function, or of a loop or a branch in it."""

    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]

    @classmethod
    def of(
        cls, graph: Graph, constants: Sequence[Array] = (), caller: Step | None = None
    ) -> "Body":
        """Inline every call, and drop what no output needs."""
        known = [Value(jax.typeof(each), each) for each in constants]
        inputs = [Value(each.aval) for each in graph.inputs[len(known) :]]
        steps: list[Step] = []
        context = (caller.origin, caller.called) if caller else (None, None)
        outputs = _inline(graph, [*known, *inputs], steps, *context)
        body = cls(inputs, steps, outputs)
        body.drop_unused()
        return body

    def drop_unused(self) -> None:
        needed, kept = set(self.outputs), []
        for step in reversed(self.steps):
            if step.equation.effects or needed.intersection(step.outputs):
                needed.update(step.inputs)
                kept.append(step)
        self.steps = kept[::-1]
        for number, step in enumerate(self.steps):
            step.number = number

    def walk(self) -> Iterator[Step]:
        """Yield every step, at any depth."""
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.walk()


class Underivable(Exception):
    """A form cannot be derived. The message says why, and at which of the user's lines."""

    def __init__(self, problem: str, step: Step | None = None) -> None:
        if step is not None:
            inside = f" in {step.called}" if step.called not in (None, step.name) else ""
            place = f", at {step.origin}," if step.origin else ""
            name = type(step.params["_prim"]).__name__ if "_prim" in step.params else step.name
            problem = f"`{step.params.get('callee', name)}`{inside}{place} {problem}"
        super().__init__(problem)


def _inline(
    graph: Graph, inputs: list[Value], steps: list[Step], origin: Origin | None, called: str | None
) -> list[Value]:
    """Append the graph's equations to ``steps``, and return its outputs."""

    def as_values(operands: Sequence[object], atoms: Sequence[Any]) -> list[Value]:
        pairs = zip(operands, atoms, strict=True)
        return [x if isinstance(x, Value) else Value(atom.aval, x) for x, atom in pairs]

    def record(equation: core.JaxprEqn, operands: list[object]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        values, own = as_values(operands, equation.invars), Origin.of(equation)
        where, inside = (own, None) if own and own.is_the_users else (origin, called)
        if name == "nontraceable":  # It changes no value, and lineax compiles its solve without it.
            return values
        if name == "jit" and (options := _options_if_kept_whole(equation)):
            name, params = params["name"], options
        elif callee := callee_of(equation):
            name, params = "built_in", {"callee": callee}
        elif name in _INLINED:
            body = params[CALLS[name]]
            known = [Value(jax.typeof(each), each) for each in constants_of(body)]
            inside = inside or params.get("name", "").lstrip("_") or None
            first = len(steps)
            results = _inline(Graph.of(body), [*known, *values], steps, where, inside)
            for step in steps[first:] if is_pseudo_inverse(body) else ():
                step.inverts = step.name == "svd"
            return results
        step = Step(name, params, equation, values, [], where, inside)
        step.bodies = [Body.of(Graph.of(x), constants_of(x), step) for x in _bodies(step)]
        step.outputs = [Value(each.aval, source=step) for each in equation.outvars]
        steps.append(step)
        return step.outputs

    return as_values(graph.interpret(inputs, record), graph.outputs)


def _bodies(step: Step) -> list[AnyJaxpr]:
    params = step.params
    if step.name in CUSTOM_RULES and (body := called_body(step.equation)) is not None:
        return [body]
    if step.name == "linear_solve":
        solve = functools.partial(step.equation.primitive.impl, **params)
        return [jax.make_jaxpr(solve)(*(each.aval for each in step.inputs))]
    if step.name == "custom_linear_solve":
        return [params["jaxprs"].solve]
    names = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}
    return list(params.get("branches", [params[each] for each in names.get(step.name, ())]))


def _options_if_kept_whole(equation: core.JaxprEqn) -> dict[str, str | int] | None:
    """Return the options of JAX's ``rankdata`` or ``searchsorted``, if this call is truly that.

    A namesake is not, nor is one that ``vmap`` has changed.
    """
    name, types = equation.params["name"], [type_of(each) for each in equation.invars]
    function: Callable[..., jax.Array]
    choices: list[dict[str, Any]]
    if name == "rankdata" and len(types) == 1:
        function, rank = jax.scipy.stats.rankdata, types[0].ndim
        axes = (None, 0) if rank == 1 else range(rank)
        choices = [{"method": x, "axis": axis} for x in ("average", "min", "max") for axis in axes]
    elif name == "searchsorted" and len(types) == 2 and types[0].ndim == 1:
        function, choices = jax.numpy.searchsorted, [{"side": "left"}, {"side": "right"}]
    else:
        return None
    found = fingerprint(Graph.of(equation.params["jaxpr"]), with_derivatives=False)
    for options in choices:
        graph, _, _ = trace(functools.partial(function, **options), *types)
        if fingerprint(Graph.of(graph.equations[-1].params["jaxpr"]), False) == found:
            return {name: value or 0 for name, value in options.items()}
    return None
