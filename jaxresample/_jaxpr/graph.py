"""Traces a function into a graph, and replays the graph with some primitives replaced."""

import functools
import linecache
import os
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import CodeType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.versions import JAX_FOLDER, equations_of

_T = TypeVar("_T")

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_GO_BETWEENS = JAX_FOLDER, os.path.join(_PACKAGE, "_numpy", "")

Atom: TypeAlias = core.Var | core.Literal
"""An operand of an equation."""

AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr

Rewrites: TypeAlias = Mapping[str, Callable[..., Any]]
"""Replacements for primitives, by name. Each is called with the equation and its operands."""


@dataclass(frozen=True, eq=False)
class Graph:
    """A jaxpr whose constants are inputs, so that keeping it keeps none of the user's data."""

    inputs: Sequence[core.Var]
    equations: Sequence[core.JaxprEqn]
    outputs: Sequence[Atom]

    @classmethod
    def of(cls, body: AnyJaxpr) -> "Graph":
        jaxpr = body.jaxpr if isinstance(body, core.ClosedJaxpr) else body
        if (graph := _of_jaxpr.get(jaxpr)) is None:
            graph = _of_jaxpr[jaxpr] = cls(
                [*jaxpr.constvars, *jaxpr.invars], equations_of(jaxpr), jaxpr.outvars
            )
        return graph

    def primitive_names(self) -> set[str]:
        """Return the names of its primitives, at every depth."""
        return set().union(*(_primitive_names(equation) for equation in self.equations))

    def inner_constants(self) -> Iterator[jax.Array]:
        """Yield the arrays that jitted functions inside it captured."""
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
        self, values: Sequence[_T], apply: Callable[[core.JaxprEqn, list[_T]], Sequence[_T]]
    ) -> list[_T]:
        """Run the equations in order. ``apply`` maps one and its operands to its results."""
        known = dict(zip(self.inputs, values, strict=True))

        def read(atom: Atom) -> _T:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        for equation in self.equations:
            results = apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in self.outputs]

    def in_own_types(self, constants: Sequence[Any]) -> list[Any]:
        """Cast its leading inputs. Widening may have reached one that it takes as float32."""
        pairs = zip(constants, map(type_of, self.inputs), strict=False)
        return [x if x.dtype == to.dtype else x.astype(to.dtype) for x, to in pairs]

    def interpret_keeping_origins(
        self,
        values: Sequence[jax.Array],
        apply: Callable[[core.JaxprEqn, list[jax.Array]], Sequence[jax.Array]],
    ) -> list[jax.Array]:
        """Do as `interpret`, and give what is traced the `Origin` of the equation it replaces."""

        def at_origin(equation: core.JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
            if Origin.of(equation) is None:  # It takes its caller's.
                return apply(equation, operands)
            with source_info_util.user_context(equation.source_info.traceback):
                return apply(equation, operands)

        return self.interpret(values, at_origin)

    def replay(
        self, values: Sequence[Any], rewrites: Rewrites, into_draws: bool = False
    ) -> list[jax.Array]:
        """Apply the equations to ``values``, with ``rewrites`` in place of some primitives.

        ``into_draws`` also rewrites the calls that draw random bits, and needs x64 on.
        """
        return self.interpret(
            values, lambda step, inputs: _replay(step, inputs, rewrites, into_draws)
        )


Trace: TypeAlias = tuple[Graph, list[jax.Array], PyTree]
"""A function's graph, the arrays that it captured, and the shapes that it returns."""

# JAX reuses the jaxprs of jitted functions, so what is learnt of them is kept.
_of_jaxpr: weakref.WeakKeyDictionary[core.Jaxpr, Graph] = weakref.WeakKeyDictionary()


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> Trace:
    """Return the function's graph, the arrays it captured and the shapes it returns."""
    errors: list[Exception] = []

    # A new function, since JAX remembers traces, and would miss a captured value that has changed.
    def fresh(*args: PyTree) -> PyTree:
        try:
            return function(*args)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            # NumPy code ends so in every call, and JAX takes milliseconds to tidy a traceback.
            errors.append(error)
            return None

    closed, shapes = jax.make_jaxpr(fresh, return_shape=True)(*arguments)
    if errors:
        raise errors.pop()
    return Graph.of(closed), list(closed.consts), shapes


def retrace(traced: Trace, run: Callable[[list[jax.Array]], Sequence[jax.Array]]) -> Trace:
    """Trace ``run`` in place of a graph. It maps the graph's inputs to its outputs."""
    graph, constants, shapes = traced

    def function(*inputs: jax.Array) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(shapes), run([*constants, *inputs]))

    return trace(function, *(each.aval for each in graph.inputs[len(constants) :]))


def bind(equation: core.JaxprEqn, *operands: jax.Array) -> Any:
    """Apply an equation's own primitive."""
    with equation.ctx.manager:
        return equation.primitive.bind(
            *operands, **equation.primitive.get_bind_params(equation.params)
        )


def results_of(equation: core.JaxprEqn, result: Any) -> list[jax.Array]:
    """Return what a primitive gave as a list, even if it has one result."""
    return list(result) if equation.primitive.multiple_results else [result]


def run_equation(equation: core.JaxprEqn, operands: Sequence[jax.Array]) -> list[jax.Array]:
    """Apply an equation's own primitive, and return a list of its results."""
    return results_of(equation, bind(equation, *operands))


def nested_graphs(equation: core.JaxprEqn) -> Iterator[Graph]:
    """Yield the bodies of a call, a loop or a branch."""
    return map(Graph.of, core.jaxprs_in_params(equation.params))


def type_of(atom: Atom) -> jax.core.ShapedArray:
    """Return the shape and dtype of an atom that holds an array."""
    aval: Any = atom.aval
    return aval


def is_float(atom: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), np.inexact)


def mesh_of(atom: Atom) -> jax.sharding.AbstractMesh | None:
    """Return the mesh of devices that the value lies on, if there is one."""
    sharding = getattr(atom.aval, "sharding", None)
    return None if sharding is None or sharding.mesh.empty else sharding.mesh


def _primitive_names(equation: core.JaxprEqn) -> set[str]:
    nested = (graph.primitive_names() for graph in nested_graphs(equation))
    return {equation.primitive.name}.union(*nested)


def _replay(
    equation: core.JaxprEqn, operands: list[jax.Array], rewrites: Rewrites, into_draws: bool
) -> list[jax.Array]:
    name = equation.primitive.name
    holds_one = name == "jit" and _primitive_names(equation) & rewrites.keys()
    if holds_one and (into_draws or not draws_bits(equation)):
        inner = equation.params["jaxpr"]
        return Graph.of(inner).replay([*inner.consts, *operands], rewrites, into_draws)
    return results_of(equation, rewrites.get(name, bind)(equation, *operands))


def draws_bits(equation: core.JaxprEqn) -> bool:
    """Whether a call draws random bits, whose 64-bit types must stay inside it."""
    inner = Graph.of(equation.params["jaxpr"]).equations
    types = (getattr(variable.aval, "dtype", None) for step in inner for variable in step.outvars)
    return "uint64" in map(str, types)


def rewritten(
    function: Callable[..., PyTree],
    rewrites: Rewrites,
    within: Callable[[AnyJaxpr], Rewrites | None] = lambda _: None,
) -> Callable[..., PyTree]:
    """Return ``function`` with ``rewrites`` applied inside loops, branches and calls too.

    ``within`` may give other rewrites for one of those bodies.
    """

    def apply(
        rewrites: Rewrites, equation: core.JaxprEqn, operands: list[jax.Array]
    ) -> Sequence[jax.Array]:
        if equation.primitive.name in rewrites:
            return results_of(equation, rewrites[equation.primitive.name](equation, *operands))
        changed = with_bodies(equation, lambda body: rewrite_body(within(body) or rewrites, body))
        return run_equation(changed, operands)

    def rewrite_body(rewrites: Rewrites, body: AnyJaxpr) -> AnyJaxpr:
        graph, inside = Graph.of(body), functools.partial(apply, rewrites)
        if not graph.primitive_names() & rewrites.keys():
            return body
        return retrace_body(body, lambda inputs: graph.interpret(inputs, inside))

    def run(*arguments: PyTree) -> PyTree:
        graph, constants, shapes = trace(function, *arguments)
        inputs = [*constants, *jax.tree.leaves(arguments)]
        values = graph.interpret(inputs, functools.partial(apply, rewrites))
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return run


def with_bodies(equation: core.JaxprEqn, change: Callable[[AnyJaxpr], AnyJaxpr]) -> core.JaxprEqn:
    """Return the equation with ``change`` applied to each jaxpr among its parameters."""

    def visit(value: object) -> object:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return change(value)
        if isinstance(value, tuple) and list(core.jaxprs_in_params({"": value})):
            return getattr(value, "_make", tuple)(map(visit, value))
        return value

    return equation.replace(params={name: visit(value) for name, value in equation.params.items()})


def retrace_body(
    body: AnyJaxpr,
    run: Callable[[list[jax.Array]], Sequence[jax.Array]],
    input_type: Callable[[core.Var], jax.core.AbstractValue] = type_of,
) -> AnyJaxpr:
    """Like `retrace`, for the body of a call, a loop or a branch."""
    constants = constants_of(body)
    types = map(input_type, Graph.of(body).inputs[len(constants) :])
    closed = jax.make_jaxpr(lambda *inputs: run([*constants, *inputs]))(*types)
    return closed if isinstance(body, core.ClosedJaxpr) else closed.jaxpr


def constants_of(body: AnyJaxpr) -> Sequence[jax.Array]:
    return getattr(body, "consts", ())


def with_derivative_of(
    model: Callable[..., PyTree], function: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Return ``function``, differentiated as ``model`` is."""
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(lambda inputs, tangents: jax.jvp(model, inputs, tangents))
    return wrapped


class Origin(NamedTuple):
    """The place in Python code that led to an equation."""

    code: CodeType
    offset: int

    @classmethod
    def of(cls, equation: core.JaxprEqn) -> "Origin | None":
        """Return the nearest caller outside JAX, or None inside one of JAX's jitted functions."""
        if (traceback := equation.source_info.traceback) is None:
            return None
        frames = map(cls, *traceback.raw_frames())
        return next((x for x in frames if not x.code.co_filename.startswith(_GO_BETWEENS)), None)

    def __str__(self) -> str:
        line = list(self.code.co_positions())[self.offset // 2][0] or self.code.co_firstlineno
        text = linecache.getline(file := self.code.co_filename, line).strip()
        return f"{os.path.basename(file)}:{line}" + (f" ({text})" if text else "")

    @property
    def is_the_users(self) -> bool:
        return not self.code.co_filename.startswith(_PACKAGE)
