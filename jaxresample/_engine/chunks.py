"""How many replicates to compute at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxresample._arrays import Array, Tree
from jaxresample._engine.graph import Graph, nested_graphs

# A CPU works through a chunk in slices too small for XLA to share among cores: each core has a
# chunk of its own, and sharing would only move data between their caches. A matrix product needs
# longer slices to reuse its other operand, and a loop or a sort to spread the cost of each step.
_SLICE_ELEMENTS = 2**12
_LONG_SLICE_ELEMENTS = 2**19
_NEED_LONG_SLICES = {"dot_general", "scan", "sort", "while"}
_CPU_CHUNK_ELEMENTS = 2**21
# A trace is not cut into slices, and has one chunk in hand for all the cores.
_TRACED_CHUNK_ELEMENTS = 2**18
_CPU_LARGEST = 2**12
# Millions of cheap replicates would spend their time in Python, between chunks that small.
_LONG_RUN = 2**21
_CPU_LARGEST_IF_LONG = 2**17
# A chunk cannot be interrupted. This much work takes a CPU well under a second.
_CPU_LONGEST = 2**30
_ACCELERATOR_LARGEST = 2**20
# The share of an accelerator's memory for one array; a statistic keeps several alive.
_ACCELERATOR_SHARE = 1 / 32
_ASSUMED_MEMORY = 8 * 2**30
# Padding a short run up to a full chunk is cheaper than a compile, up to about this much work.
_CHEAP_PADDING = 2**25
_ASSUMED_WHILE_TRIPS = 16


@dataclass(frozen=True)
class Cost:
    """One replicate's widest array and total work, both in elements."""

    width: int
    work: int
    needs_long_slices: bool = False


def cost_of(graph: Graph) -> Cost:
    """Measure the part of a graph that depends on its last input, the replicate number."""
    varying, equations = {graph.inputs[-1]}, []
    for equation in graph.equations:
        if any(atom in varying for atom in equation.invars if not isinstance(atom, core.Literal)):
            varying.update(equation.outvars)
            equations.append(equation)
    cost = _cost(equations)
    # Even an output that does not vary is copied for each replicate.
    width = max(cost.width, sum(map(_size, graph.outputs)))
    return Cost(
        width, cost.work, bool(Graph((), equations, ()).primitive_names() & _NEED_LONG_SLICES)
    )


def slice_size(cost: Cost) -> int:
    """How many replicates a CPU should vectorise over."""
    elements = _LONG_SLICE_ELEMENTS if cost.needs_long_slices else _SLICE_ELEMENTS
    return power_of_two_below(min(elements // cost.width, _CPU_LARGEST))


def in_slices(batched: Callable[[Array], Tree], items: Array, most: int) -> Tree:
    """Apply ``batched`` to at most ``most`` items at a time, padding so that it compiles once."""
    if len(items) <= most:
        return batched(items)
    slices = -(-len(items) // most)
    padded = jnp.resize(items, (slices, -(-len(items) // slices)))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: len(items)], lax.map(batched, padded))


def chunk_size(cost: Cost, device: Any, count: int, workers: int, traced: bool) -> int:
    """A power of two, which changes with ``count`` only where that saves real time."""
    if device.platform == "cpu":
        short = traced and not cost.needs_long_slices
        fits = (_TRACED_CHUNK_ELEMENTS if short else _CPU_CHUNK_ELEMENTS) // cost.width
        largest = _CPU_LARGEST if count < _LONG_RUN else _CPU_LARGEST_IF_LONG
        size = min(fits, _CPU_LONGEST // cost.work, largest)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
        size = min(int(memory * _ACCELERATOR_SHARE) // (8 * cost.width), _ACCELERATOR_LARGEST)
    size = power_of_two_below(size)
    while size > 1 and size * workers > count and size * cost.work > _CHEAP_PADDING:
        size //= 2
    return size


def power_of_two_below(limit: int) -> int:
    return 2 ** (max(limit, 1).bit_length() - 1)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _cost(equations: Any) -> Cost:
    width = work = 1
    for equation in equations:
        size = max(map(_size, equation.outvars), default=0)
        nested = [_cost(graph.equations) for graph in nested_graphs(equation)]
        trips = {"scan": equation.params.get("length"), "while": _ASSUMED_WHILE_TRIPS}
        width = max(width, size, *(cost.width for cost in nested))
        work += size + (trips.get(equation.primitive.name) or 1) * sum(c.work for c in nested)
    return Cost(width, work)
