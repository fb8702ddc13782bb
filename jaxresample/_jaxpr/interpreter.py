"""Runs a graph in NumPy, for programs that take longer to compile than to run."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend import core
from numpy.typing import ArrayLike

from jaxresample._jaxpr import numpy_indexing, numpy_rules
from jaxresample._jaxpr.graph import Atom, Graph, constants_of, type_of
from jaxresample._jaxpr.numpy_rules import (
    ArrayType,
    Kernel,
    NoRule,
    Signature,
    is_key,
    keys_of,
    pairs_of,
    require,
    unchanged,
)
from jaxresample._jaxpr.versions import called_body, scan_counts

_T = TypeVar("_T")

Evaluator: TypeAlias = Callable[[Sequence[np.ndarray]], list[np.ndarray]]

_LONGEST_SCAN = 32
_LARGEST_FOLDED = 2**14
_RULES = numpy_rules.RULES | numpy_indexing.RULES
_TAKE_KEYS = {*numpy_rules.LAYOUTS, *numpy_indexing.LAYOUTS}
_HINTS = {
    "sharding",
    "out_sharding",
    "weak_type",
    "indices_are_sorted",
    "unique_indices",
    "update_consts",
}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier"}


def in_numpy(graph: Graph) -> Evaluator | None:
    """Return the graph as a function of NumPy arrays, or None if a part has no exact rule.

    Threefry keys go in and come out as their key data. Unlike XLA, it keeps subnormal floats.
    """
    try:
        with np.errstate(all="ignore"):
            program = _prepare(graph)
        readers = [_reader(each.aval) for each in graph.inputs]
    except NoRule:
        return None
    writers = [pairs_of if is_key(each.aval) else _own_copy for each in graph.outputs]

    def run(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            results = program([read(x) for read, x in zip(readers, arrays, strict=True)])
        return [write(x) for write, x in zip(writers, results, strict=True)]

    return run


def _own_copy(value: np.ndarray) -> np.ndarray:
    return np.array(value, order="C")  # It may be a view of an input, or of a folded constant.


def _reader(aval: jax.core.AbstractValue) -> Kernel:
    shape, dtype = ArrayType.of(aval)
    holds_keys = is_key(aval)

    def read(given: ArrayLike) -> np.ndarray:
        array = keys_of(given) if holds_keys else np.asarray(given, dtype)
        if array.shape != shape:
            raise ValueError(f"Expected an array of shape {shape}, not {array.shape}.")
        return array

    return read


@dataclass(eq=False, slots=True)
class _Node:
    constant: np.ndarray | None = None


class _Operation(NamedTuple):
    kernel: Kernel | None
    """None if there is no rule, which matters only if the step is needed."""
    inputs: list[_Node]
    outputs: list[_Node]
    gives_list: bool = False


def _prepare(graph: Graph, constants: Sequence[jax.Array] = ()) -> Evaluator:
    inputs = [_Node() for _ in graph.inputs[len(constants) :]]
    steps: list[_Operation] = []
    outputs = _flatten(graph, constants, inputs, steps)
    return _link(inputs, steps, outputs)


def _flatten(
    graph: Graph, constants: Sequence[jax.Array], inputs: list[_Node], steps: list[_Operation]
) -> list[_Node]:
    """Append the graph's steps, with calls inlined and small constants folded."""

    def constant(value: jax.Array, atom: Atom) -> _Node:
        try:
            require(not isinstance(value, jax.core.Tracer))
            value = jax.random.key_data(value) if is_key(atom.aval) else value
            return _Node(_reader(atom.aval)(np.array(value)))
        except NoRule:
            steps.append(_Operation(None, [], [unknown := _Node()]))
            return unknown

    def read(atom: Atom) -> _Node:
        return constant(atom.val, atom) if isinstance(atom, core.Literal) else known[atom]

    require(len(constants) + len(inputs) == len(graph.inputs))
    known = dict(zip(graph.inputs, [*map(constant, constants, graph.inputs), *inputs], strict=True))
    for equation in graph.equations:
        require(not equation.effects)
        results = _record(equation, [read(atom) for atom in equation.invars], steps)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in graph.outputs]


def _record(equation: core.JaxprEqn, operands: list[_Node], steps: list[_Operation]) -> list[_Node]:
    name, body = equation.primitive.name, called_body(equation)
    if name in _IDENTITIES:
        return operands
    if name == "cond" and operands[0].constant is not None:
        body, operands = _branch(equation.params["branches"], operands[0].constant), operands[1:]
    if body is not None:
        graph = Graph.of(body)
        if name == "call_hi_primitive":  # Its expansion may depend on the x64 setting.
            require(_types(graph.outputs) == _types(equation.outvars))
        return _flatten(graph, constants_of(body), operands, steps)
    gives_list = equation.primitive.multiple_results
    try:
        kernel = _CONTROL_FLOW.get(name, _kernel_for)(equation)
    except NoRule:
        kernel = None
    if kernel is unchanged:
        return operands
    is_known = all(each.constant is not None for each in operands)
    if kernel and is_known and all(type_of(x).size <= _LARGEST_FOLDED for x in equation.outvars):
        result = kernel(*(each.constant for each in operands))
        return [_Node(np.asarray(each)) for each in (result if gives_list else [result])]
    steps.append(_Operation(kernel, operands, [_Node() for _ in equation.outvars], gives_list))
    return steps[-1].outputs


def _kernel_for(equation: core.JaxprEqn) -> Kernel:
    """Return the equation as a NumPy function, or raise `NoRule`."""
    name = equation.primitive.name
    require(name in _RULES)
    inputs = [ArrayType.of(each.aval) for each in equation.invars]
    outputs = [ArrayType.of(each.aval) for each in equation.outvars]
    if name not in _TAKE_KEYS:
        require(not any(is_key(each.aval) for each in (*equation.invars, *equation.outvars)))
    params = {k: v for k, v in equation.params.items() if v is not None and k not in _HINTS}
    require(params.keys() <= _parameters(name))
    if all(0 in each.shape for each in outputs):
        empty = [np.empty(*each) for each in outputs]
        result = empty if equation.primitive.multiple_results else empty[0]
        return lambda *_: result
    return _RULES[name](Signature(inputs, outputs[0]), **params)


@functools.cache
def _parameters(name: str) -> frozenset[str]:
    return frozenset(inspect.signature(_RULES[name]).parameters)


def _types(atoms: Sequence[Atom]) -> list[ArrayType]:
    return [ArrayType.of(each.aval) for each in atoms]


def _link(inputs: list[_Node], steps: list[_Operation], outputs: list[_Node]) -> Evaluator:
    """Drop dead steps and give each value a slot, which is reused so that arrays are freed early.

    Going backwards, a value takes a slot at its last use and gives it up where it is made.
    """
    slot_of = {value: slot for slot, value in enumerate(inputs)}
    initial: list[Any] = []
    free: list[int] = []

    def slot(value: _Node) -> int:
        if value not in slot_of:
            if free and value.constant is None:
                slot_of[value] = free.pop()
            else:
                slot_of[value] = len(inputs) + len(initial)
                initial.append(value.constant)
        return slot_of[value]

    results = [slot(each) for each in outputs]
    actions = []
    for step in reversed(steps):
        if any(each in slot_of for each in step.outputs):
            if step.kernel is None:
                raise NoRule
            targets = [slot(each) for each in step.outputs]
            free += targets
            sources = [slot(each) for each in step.inputs]
            actions.append(_action(step.kernel, sources, targets, step.gives_list))
    actions.reverse()

    def run(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        slots = [*arrays, *initial]
        for action in actions:
            action(slots)
        return [slots[each] for each in results]

    return run


def _action(
    kernel: Kernel, sources: list[int], targets: list[int], gives_list: bool
) -> Callable[[list[np.ndarray]], None]:
    target, first, last = targets[0], *(sources[:1] + sources[-1:] or [0, 0])

    def unary(slots: list[np.ndarray]) -> None:
        slots[target] = kernel(slots[first])

    def binary(slots: list[np.ndarray]) -> None:
        slots[target] = kernel(slots[first], slots[last])

    def single(slots: list[np.ndarray]) -> None:
        slots[target] = kernel(*[slots[each] for each in sources])

    def several(slots: list[np.ndarray]) -> None:
        for each, result in zip(targets, kernel(*[slots[x] for x in sources]), strict=True):
            slots[each] = result

    return several if gives_list else {1: unary, 2: binary}.get(len(sources), single)


def _branch(branches: Sequence[_T], index: np.ndarray) -> _T:
    return branches[int(index) if 0 <= index < len(branches) else -1]


def _cond(equation: core.JaxprEqn) -> Kernel:
    branches = [_prepare(Graph.of(x), constants_of(x)) for x in equation.params["branches"]]
    return lambda index, *operands: _branch(branches, index)(operands)


def _scan(equation: core.JaxprEqn) -> Kernel:
    body, length = equation.params["jaxpr"], equation.params["length"]
    require(length <= _LONGEST_SCAN)
    graph, (fixed, carried) = Graph.of(body), scan_counts(equation)
    require(len(graph.inputs) == len(constants_of(body)) + len(equation.invars))
    require(len(graph.outputs) == len(equation.outvars))
    trip, stacked = _prepare(graph, constants_of(body)), _types(equation.outvars[carried:])
    order = range(length)[:: -1 if equation.params["reverse"] else 1]

    def scan(*operands: np.ndarray) -> list[np.ndarray]:
        carry, sequences = list(operands[fixed : fixed + carried]), operands[fixed + carried :]
        stacks = [np.empty(*each) for each in stacked]
        for i in order:
            results = trip([*operands[:fixed], *carry, *[each[i] for each in sequences]])
            carry = results[:carried]
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[i] = row
        return carry + stacks

    return scan


_CONTROL_FLOW = {"cond": _cond, "scan": _scan}
