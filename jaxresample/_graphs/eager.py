"""Runs a graph in NumPy, for programs that take longer to compile than to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core

from jaxresample._graphs import eager_rules as rules
from jaxresample._graphs.eager_types import Kernel, NoRule, Type, is_key, require
from jaxresample._graphs.graph import Graph
from jaxresample._graphs.nested import constants_of

Program: TypeAlias = Callable[[Sequence[np.ndarray]], list[np.ndarray]]

_LONGEST_SCAN = 32
_LARGEST_FOLDED = 2**14
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier"}


def in_numpy(graph: Graph) -> Program | None:
    """The graph as a function of NumPy arrays, or None if some part of it has no exact rule.

    Threefry keys go in and come out as their key data. Unlike XLA, it keeps subnormal floats.
    """
    try:
        with np.errstate(all="ignore"):
            program = _prepare(graph)
        readers = [_reader(each.aval) for each in graph.inputs]
    except NoRule:
        return None
    writers = [rules.pairs_of if is_key(each.aval) else _own_copy for each in graph.outputs]

    def run(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            results = program([read(x) for read, x in zip(readers, arrays, strict=True)])
        return [write(x) for write, x in zip(writers, results, strict=True)]

    return run


def called_body(equation: Any) -> Any:
    """The jaxpr that an equation does no more than call, or else None."""
    name = equation.primitive.name
    if name != "call_hi_primitive":
        return equation.params[_CALLS[name]] if name in _CALLS else None
    operation = equation.params["_prim"]  # JAX spells this one out only as it compiles.

    def expand(*operands: Any) -> Any:
        return jax.tree.leaves(operation.expand(*jax.tree.unflatten(operation.in_tree, operands)))

    return jax.make_jaxpr(expand)(*(each.aval for each in equation.invars))


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_carry" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


def _own_copy(value: Any) -> np.ndarray:
    return np.array(value, order="C")  # It may be a view of an input, or of a folded constant.


def _reader(aval: Any) -> Kernel:
    shape, dtype = Type.of(aval)
    holds_keys = is_key(aval)

    def read(given: Any) -> np.ndarray:
        array = rules.keys_of(given) if holds_keys else np.asarray(given, dtype)
        if array.shape != shape:
            raise ValueError(f"Expected an array of shape {shape}, not {array.shape}.")
        return array

    return read


@dataclass(eq=False, slots=True)
class _Value:
    constant: Any = None


class _Step(NamedTuple):
    kernel: Kernel | None
    """None if there is no rule, which matters only if the step is needed."""
    inputs: list[_Value]
    outputs: list[_Value]
    gives_list: bool = False


def _prepare(graph: Graph, constants: Sequence[Any] = ()) -> Program:
    inputs = [_Value() for _ in graph.inputs[len(constants) :]]
    steps: list[_Step] = []
    outputs = _flatten(graph, constants, inputs, steps)
    return _link(inputs, steps, outputs)


def _flatten(
    graph: Graph, constants: Sequence[Any], inputs: list[_Value], steps: list[_Step]
) -> list[_Value]:
    """Append the graph's steps, with calls inlined and small constants folded."""

    def constant(value: Any, atom: Any) -> _Value:
        try:
            require(not isinstance(value, jax.core.Tracer))
            value = jax.random.key_data(value) if is_key(atom.aval) else value
            return _Value(_reader(atom.aval)(np.array(value)))
        except NoRule:
            steps.append(_Step(None, [], [unknown := _Value()]))
            return unknown

    def read(atom: Any) -> _Value:
        return constant(atom.val, atom) if isinstance(atom, core.Literal) else known[atom]

    require(len(constants) + len(inputs) == len(graph.inputs))
    known = dict(zip(graph.inputs, [*map(constant, constants, graph.inputs), *inputs], strict=True))
    for equation in graph.equations:
        require(not equation.effects)
        results = _record(equation, [read(atom) for atom in equation.invars], steps)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in graph.outputs]


def _record(equation: Any, operands: list[_Value], steps: list[_Step]) -> list[_Value]:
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
        kernel = _CONTROL_FLOW.get(name, rules.kernel_for)(equation)
    except NoRule:
        kernel = None
    if kernel is rules.unchanged:
        return operands
    is_known = all(each.constant is not None for each in operands)
    if kernel and is_known and all(x.aval.size <= _LARGEST_FOLDED for x in equation.outvars):
        result = kernel(*(each.constant for each in operands))
        return [_Value(np.asarray(each)) for each in (result if gives_list else [result])]
    steps.append(_Step(kernel, operands, [_Value() for _ in equation.outvars], gives_list))
    return steps[-1].outputs


def _types(atoms: Sequence[Any]) -> list[Type]:
    return [Type.of(each.aval) for each in atoms]


def _link(inputs: list[_Value], steps: list[_Step], outputs: list[_Value]) -> Program:
    """Drop dead steps and give each value a slot, which is reused so that arrays are freed early.

    Going backwards, a value takes a slot at its last use and gives it up where it is made.
    """
    slot_of = {value: slot for slot, value in enumerate(inputs)}
    initial: list[Any] = []
    free: list[int] = []

    def slot(value: _Value) -> int:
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
) -> Callable[[list[Any]], None]:
    target, first, last = targets[0], *(sources[:1] + sources[-1:] or [0, 0])

    def unary(slots: list[Any]) -> None:
        slots[target] = kernel(slots[first])

    def binary(slots: list[Any]) -> None:
        slots[target] = kernel(slots[first], slots[last])

    def single(slots: list[Any]) -> None:
        slots[target] = kernel(*[slots[each] for each in sources])

    def several(slots: list[Any]) -> None:
        for each, result in zip(targets, kernel(*[slots[x] for x in sources]), strict=True):
            slots[each] = result

    return several if gives_list else {1: unary, 2: binary}.get(len(sources), single)


def _branch(branches: Sequence[Any], index: Any) -> Any:
    return branches[int(index) if 0 <= index < len(branches) else -1]


def _cond(equation: Any) -> Kernel:
    branches = [_prepare(Graph.of(x), constants_of(x)) for x in equation.params["branches"]]
    return lambda index, *operands: _branch(branches, index)(operands)


def _scan(equation: Any) -> Kernel:
    body, length = equation.params["jaxpr"], equation.params["length"]
    require(length <= _LONGEST_SCAN)
    graph, (fixed, carried) = Graph.of(body), scan_counts(equation)
    require(len(graph.inputs) == len(constants_of(body)) + len(equation.invars))
    require(len(graph.outputs) == len(equation.outvars))
    trip, stacked = _prepare(graph, constants_of(body)), _types(equation.outvars[carried:])
    order = range(length)[:: -1 if equation.params["reverse"] else 1]

    def scan(*operands: Any) -> list[Any]:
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
