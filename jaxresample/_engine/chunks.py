"""How many replicates to compute at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.graph import (
    Atom,
    Graph,
    draws_bits,
    is_float,
    nested_graphs,
    type_of,
)
from jaxresample._jaxpr.linalg import LAPACK

# A CPU works through a chunk in slices too small for XLA to share among cores: each core has a
# chunk of its own, and sharing would only move data between their caches. A matrix product needs
# longer slices to reuse its other operand, and a loop or a sort to spread the cost of each step.
_SLICE_ELEMENTS = 2**12
_LONG_SLICE_ELEMENTS = 2**19
_NEED_LONG_SLICES = {"dot_general", "scan", "sort", "while"}
_LARGEST_SLICE = 2**8
_SLICE_FOR_A_PRODUCT = 2**4  # With fewer, it waits for a large operand to come from memory.
_CPU_CHUNK_ELEMENTS = 2**21
# A trace is not cut into slices, and has one chunk in hand for all the cores.
_TRACED_CHUNK_ELEMENTS = 2**18
_CPU_LARGEST = 2**12
_HOST_CHUNK_ELEMENTS = 2**17  # NumPy's temporaries then stay in the cache.
# One CPU skips the slices that are only padding, so a longer chunk costs a short run nothing.
_LONGER_IF_SLICED = 4
_WORK_FOR_A_THREAD = 2**22  # About a millisecond, which is what starting one costs.
# Millions of cheap replicates would spend their time in Python, between chunks that small.
_LONG_RUN = 2**21
_CPU_LARGEST_IF_LONG = 2**17
# A chunk cannot be interrupted. This much work takes a CPU well under a second.
_CPU_LONGEST = 2**30
_CPU_LONGEST_IF_OPEN_ENDED = 2**27
_ACCELERATOR_LARGEST = 2**20
_SIZES_IN_AN_OCTAVE = 4
# The share of an accelerator's memory for one array; a statistic keeps several alive.
_ACCELERATOR_SHARE = 1 / 32
_HIDDEN_SHARE = 1 / 3
# Up to this side, a GPU's SVD of a thin matrix makes the whole square factor.
_LONGEST_JACOBI = 1024
# Padding a short run up to a full chunk is cheaper than a compile, up to about this much work.
_CHEAP_PADDING = 2**25
_ASSUMED_WHILE_TRIPS = 16
_STEPS_PER_VISIT = 8
_OPEN_ENDED = {"conv_general_dilated", "io_callback", "pure_callback", "while"}
_BRIEF = 2**25  # Even the dearest primitives get through this much work within a second.
_PRODUCTS_PER_ELEMENT = 16  # A matrix product does about this many in the time of one other step.


@dataclass(frozen=True)
class Cost:
    """One replicate's widest array and total work, both in elements."""

    width: int
    work: int
    needs_long_slices: bool = False
    result: int = 1
    """The size of the outputs, which a chunk holds for all its slices."""
    open_ended: bool = False
    """Whether the work is only a guess, as that of a while loop is."""
    hidden: int = 1
    """The largest array that a GPU needs and the graph does not show."""
    history: int = 0
    """The floats that its loops make over all their steps, which reverse mode may store."""
    factor: int = 0
    """The largest operand of a matrix product, which every slice reads whole."""


def cost_of(graph: Graph) -> Cost:
    """Measure the part of a graph that depends on its last input, the replicate number."""
    varying, equations = {graph.inputs[-1]}, []
    for equation in graph.equations:
        if any(atom in varying for atom in equation.invars if not isinstance(atom, core.Literal)):
            varying.update(equation.outvars)
            equations.append(equation)
    cost = _cost(equations)
    # Even an output that does not vary is copied for each replicate.
    result = max(sum(map(_size, graph.outputs)), 1)
    names = Graph((), equations, ()).primitive_names()
    own = [each for each in equations if each.primitive.name != "jit" or not draws_bits(each)]
    open_ended = bool(Graph((), own, ()).primitive_names() & _OPEN_ENDED)
    long_slices = bool(names & _NEED_LONG_SLICES)
    width, history = max(cost.width, result), _history(equations, looping=False)
    return Cost(
        width, cost.work, long_slices, result, open_ended, cost.hidden, history, cost.factor
    )


def work_of(graph: Graph) -> int:
    """Estimate the work of a whole graph, in elements."""
    return _cost(graph.equations).work


def slice_size(cost: Cost) -> int:
    """How many replicates a CPU should vectorise over."""
    elements = _LONG_SLICE_ELEMENTS if cost.needs_long_slices else _SLICE_ELEMENTS
    least = min(cost.factor // cost.width, _SLICE_FOR_A_PRODUCT)
    return power_of_two_below(min(max(elements // cost.width, least), _LARGEST_SLICE))


def in_slices(
    batched: Callable[[jax.Array], PyTree], items: jax.Array, most: int, wanted: ArrayLike
) -> PyTree:
    """Apply ``batched`` to at most ``most`` items at a time, padding so that it compiles once.

    Slices that lie past the first ``wanted`` items are skipped, and give zeros.
    """
    if len(items) <= most:
        return batched(items)
    slices = -(-len(items) // most)
    size = -(-len(items) // slices)
    padded = items if slices * size == len(items) else jnp.resize(items, (slices * size,))
    padded, traced_once = lax.reshape(padded, (slices, size)), jax.jit(batched)
    # Each check of an index would be one more kernel to compile.
    unchecked: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}

    def fill(at: jax.Array | np.int32, wholes: PyTree) -> PyTree:
        pieces = traced_once(lax.dynamic_index_in_dim(padded, at, keepdims=False, **unchecked))
        return jax.tree.map(
            lambda whole, piece: lax.dynamic_update_index_in_dim(whole, piece, at, **unchecked),
            wholes,
            pieces,
        )

    shapes = traced_once.eval_shape(jax.ShapeDtypeStruct((size,), items.dtype))
    empty = jax.tree.map(lambda each: lax.full((slices, *each.shape), 0, each.dtype), shapes)
    _, filled = lax.while_loop(
        lambda state: state[0] * size < wanted,
        lambda state: (state[0] + 1, fill(*state)),
        (np.int32(0), empty),
    )
    return jax.tree.map(lambda whole: lax.collapse(whole, 0, 2)[: len(items)], filled)


def threads_worth_starting(cost: Cost, count: int) -> int:
    return max(count * cost.work // _WORK_FOR_A_THREAD, 1)


def is_brief(cost: Cost, count: int) -> bool:
    """Whether ``count`` replicates surely take less than a second."""
    return not cost.open_ended and count * cost.work <= _BRIEF


def sliced_chunk_size(cost: Cost, count: int, workers: int) -> int:
    """Like `cpu_chunk_size`, for one CPU device, which pads a run to whole slices only."""
    elements, largest = _LONGER_IF_SLICED * _CPU_CHUNK_ELEMENTS, _LONGER_IF_SLICED * _CPU_LARGEST
    limit = _cpu_limit(cost, count, elements, largest)
    size = power_of_two_below(min(limit, _CPU_CHUNK_ELEMENTS // cost.result))
    one_slice = min(size, slice_size(cost))
    smaller = _without_costly_padding(one_slice, cost, count, workers)
    return size if smaller == one_slice else smaller


def cpu_chunk_size(cost: Cost, count: int, workers: int, traced: bool) -> int:
    """Return a power of two, which changes with ``count`` only where that saves real time."""
    short = traced and not cost.needs_long_slices
    elements = _TRACED_CHUNK_ELEMENTS if short else _CPU_CHUNK_ELEMENTS
    size = _cpu_limit(cost, count, elements, _CPU_LARGEST)
    return _without_costly_padding(power_of_two_below(size), cost, count, workers)


def host_chunk_size(cost: Cost) -> int:
    """Return a power of two, for draws that Python will go through."""
    return power_of_two_below(_cpu_limit(cost, 0, _HOST_CHUNK_ELEMENTS, _CPU_LARGEST))


def accelerator_chunk_size(cost: Cost, count: int, workers: int, memory: int) -> int:
    """Return the first size to try on a device of ``memory`` bytes. It mostly fits."""
    shares = _ACCELERATOR_SHARE / cost.width, _HIDDEN_SHARE / cost.hidden
    size = power_of_two_below(min(int(memory / 8 * min(shares)), _ACCELERATOR_LARGEST))
    if size * cost.work <= _CHEAP_PADDING:
        return size
    # The launches are evened out, and rounded up a little so that nearby counts share a program.
    launches = -(-count // (size * workers))
    share = max(-(-count // (launches * workers)), _CHEAP_PADDING // cost.work)
    step = max(power_of_two_below(share) // _SIZES_IN_AN_OCTAVE, 1)
    return step * -(-share // step)


def _cpu_limit(cost: Cost, count: int, elements: int, largest_if_short: int) -> int:
    largest = largest_if_short if count < _LONG_RUN else _CPU_LARGEST_IF_LONG
    longest = _CPU_LONGEST_IF_OPEN_ENDED if cost.open_ended else _CPU_LONGEST
    return min(elements // cost.width, longest // cost.work, largest)


def _without_costly_padding(size: int, cost: Cost, count: int, workers: int) -> int:
    while size > 1 and size * workers > count and size * cost.work > _CHEAP_PADDING:
        size //= 2
    return size


def power_of_two_below(limit: int) -> int:
    return 2 ** (max(limit, 1).bit_length() - 1)


def _size(variable: Atom) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _inner_work(equation: core.JaxprEqn) -> int:
    """What linear algebra does beyond writing its result."""
    if equation.primitive.name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(type_of(equation.invars[0]).shape[axis] for axis in contracted)
        return _size(equation.outvars[0]) * terms // _PRODUCTS_PER_ELEMENT
    if equation.primitive.name in LAPACK:
        return max(map(_size, equation.invars)) * min(type_of(equation.invars[0]).shape[-2:])
    return 0


def _hidden_size(equation: core.JaxprEqn) -> int:
    if equation.primitive.name != "svd":
        return 1
    *batch, rows, columns = type_of(equation.invars[0]).shape
    side = max(rows, columns)
    return math.prod(batch) * side**2 if side <= _LONGEST_JACOBI else 1


def _history(equations: Sequence[core.JaxprEqn], looping: bool) -> int:
    total = 0
    for equation in equations:
        name, graphs = equation.primitive.name, list(nested_graphs(equation))
        if name != "while":  # It has no reverse mode.
            steps = equation.params["length"] if name == "scan" else 1
            total += steps * sum(_history(x.equations, looping or name == "scan") for x in graphs)
        if looping and not graphs:
            total += sum(_size(x) for x in equation.outvars if is_float(x))
    return total


def _cost(equations: Sequence[core.JaxprEqn]) -> Cost:
    width = work = hidden = factor = 1
    for equation in equations:
        size = max(map(_size, equation.outvars), default=0)
        nested = [_cost(graph.equations) for graph in nested_graphs(equation)]
        trips = {"scan": equation.params.get("length"), "while": _ASSUMED_WHILE_TRIPS}
        width = max(width, size, *(cost.width for cost in nested))
        hidden = max(hidden, _hidden_size(equation), *(cost.hidden for cost in nested))
        factors = equation.invars if equation.primitive.name == "dot_general" else ()
        factor = max([factor, *map(_size, factors), *(cost.factor for cost in nested)])
        work += size + _inner_work(equation)
        if equation.primitive.name == "while":  # It may well visit all of its largest operand.
            work += _STEPS_PER_VISIT * max(map(_size, equation.invars))
        work += (trips.get(equation.primitive.name) or 1) * sum(c.work for c in nested)
    return Cost(width, work, hidden=hidden, factor=factor)
