"""Whether a difference in the last bit, between NumPy and XLA, could grow into a large one."""

from collections.abc import Sequence
from typing import Any

from jaxresample._graphs.eager import called_body, scan_counts
from jaxresample._graphs.graph import Graph, is_float, nested_graphs

# How a float was made. One sum or one product rounds alike everywhere, but XLA may fuse a product
# into a sum, and may regroup two of a kind.
_EXACT, _SUM, _PRODUCT, _INEXACT = range(4)
_ARITHMETIC = {"add": _SUM, "add_any": _SUM, "sub": _SUM, "mul": _PRODUCT}
_CASTS = {"convert_element_type", "bitcast_convert_type"}
# fmt: off
_JUMPS = {
    "eq", "ne", "lt", "le", "gt", "ge", "eq_to", "lt_to", "le_to", "floor", "ceil", "round",
    "sign", "rem", "argmax", "argmin", "top_k", "approx_top_k",
}
_UNROUNDED = _JUMPS | _CASTS | {
    "abs", "neg", "max", "min", "clamp", "select_n", "reduce_max", "reduce_min", "cummax", "cummin",
    "sort", "copy", "stop_gradient", "optimization_barrier", "iota", "broadcast_in_dim", "reshape",
    "transpose", "squeeze", "slice", "split", "concatenate", "stack", "unstack", "rev", "pad",
    "tile", "dynamic_slice", "dynamic_update_slice", "gather", "scatter",
}
# fmt: on


def has_fragile_jump(graph: Graph) -> bool:
    """Whether a discontinuous step reads a float that NumPy and XLA might round differently."""
    fragile = False

    def follow(inner: Graph, given: Sequence[int]) -> list[int]:
        captured = [_EXACT] * (len(inner.inputs) - len(given))
        made = inner.interpret([_Made(each) for each in (*captured, *given)], apply)
        return _levels(made, inner.outputs)

    def apply(equation: Any, operands: list[Any]) -> list[_Made]:
        nonlocal fragile
        levels = _levels(operands, equation.invars)
        fragile |= _INEXACT in levels[: _operands_that_jump(equation)]
        return [_Made(each) for each in results(equation, levels)]

    def results(equation: Any, levels: list[int]) -> list[int]:
        name, inner = equation.primitive.name, list(nested_graphs(equation))
        if (body := called_body(equation)) is not None:
            return follow(Graph.of(body), levels)
        if name == "cond":
            return [max(each) for each in zip(*(follow(x, levels[1:]) for x in inner), strict=True)]
        if name == "scan":
            fixed, carried = scan_counts(equation)
            while True:
                made, carry = follow(inner[0], levels), levels[fixed : fixed + carried]
                levels[fixed : fixed + carried] = later = list(map(max, carry, made))
                if later == carry:
                    return carry + made[carried:]
        for each in inner:
            follow(each, [_INEXACT] * len(each.inputs))
        worst = max(levels, default=_EXACT)
        if name not in _UNROUNDED:
            worst = _ARITHMETIC[name] if worst < _ARITHMETIC.get(name, _EXACT) else _INEXACT
        return [worst] * len(equation.outvars)

    follow(graph, [])
    return fragile


class _Made(int):
    """A level, which `Graph.interpret` could otherwise mix up with a literal's value."""


def _levels(values: Sequence[Any], atoms: Sequence[Any]) -> list[int]:
    pairs = zip(values, atoms, strict=True)
    return [x if isinstance(x, _Made) and is_float(atom) else _EXACT for x, atom in pairs]


def _operands_that_jump(equation: Any) -> int:
    """How many of its first operands the equation is discontinuous in."""
    name, operands = equation.primitive.name, equation.invars
    if name == "sort":
        return equation.params["num_keys"] if len(operands) > 1 else 0
    if name in _CASTS:
        return int(not is_float(equation.outvars[0]))
    tests_for_nan = name in ("eq", "ne") and operands[0] is operands[1]
    return len(operands) if name in _JUMPS and not tests_for_nan else 0
