"""Runs the steps of a graph that are alike as one batch.

A function of k separate columns repeats the same few steps k times, and XLA would compile a kernel
for each. Steps are *alike* if they apply one primitive to operands that were made alike.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxresample._base.arrays import PyTree, take
from jaxresample._jaxpr.fingerprint import describe
from jaxresample._jaxpr.graph import (
    Atom,
    Graph,
    Trace,
    bind,
    nested_graphs,
    results_of,
    retrace,
    run_equation,
    trace,
    type_of,
)

_SHORT_GRAPH = 2**7  # It compiles quickly as it is.
_FEWEST_ALIKE = 17  # So do fewer, which may have been unrolled on purpose.
_LARGEST_BATCH = 2**22  # In elements. Larger steps take longer to run than to compile.
_LEAST_SHARE = 3 / 4  # Of the steps. Batching fewer saves little, and their fusions are lost.
# In a batch a branch computes both its sides, and Python may refuse.
_NEVER_BATCHED = {"cond", "while", "pure_callback"}
_LONGEST_SORT = 16  # A batch of longer ones is read slowly. That of `typical_row` is shorter.


class _Member(NamedTuple):
    """A value that lies at one place along the first axis of a batch."""

    batch: jax.Array
    place: int


def trace_in_batches(function: Callable[..., PyTree], *arguments: PyTree) -> Trace:
    """Do as `trace`, and batch the alike steps. Those on different arguments stay apart."""
    graph, constants, _ = traced = trace(function, *arguments)
    sources = [at for at, x in enumerate((constants, *arguments)) for _ in jax.tree.leaves(x)]
    groups = _alike_steps(graph, sources) if len(graph.equations) > _SHORT_GRAPH else []
    if sum(map(len, filter(_is_worth_a_batch, groups))) <= _LEAST_SHARE * sum(map(len, groups)):
        return traced
    return retrace(traced, functools.partial(_run, graph, groups))


def _alike_steps(graph: Graph, sources: Sequence[int]) -> list[list[core.JaxprEqn]]:
    """Group the equations, in an order that can run. Inputs are alike by source and type."""
    steps = _in_order_of_use(graph)
    sliced = collections.Counter(id(step.invars[0]) for step in steps if _is_slice(step))
    made: dict[int, Hashable] = {
        id(x): (source, x.aval) for x, source in zip(graph.inputs, sources, strict=True)
    }
    groups: dict[Hashable, list[core.JaxprEqn]] = {}

    def making_of(atom: Atom) -> Hashable:
        return (atom.aval, describe(atom.val)) if isinstance(atom, core.Literal) else made[id(atom)]

    for step in steps:
        if _is_slice(step) and sliced[id(step.invars[0])] >= _FEWEST_ALIKE:
            key: Hashable = id(step.invars[0])  # Its many slices are alike wherever they start.
        elif step.effects or _stays_apart(step):
            key = object()
        else:
            # Bodies must be the very same, since equal ones may have different derivative rules.
            action = step.primitive, describe(sorted(step.params.items())), *nested_graphs(step)
            key = action, *map(making_of, step.invars)
        (group := groups.setdefault((key, *(x.aval for x in step.outvars)), [])).append(step)
        made.update(zip(map(id, step.outvars), group[0].outvars, strict=True))
    return list(groups.values())


def _stays_apart(step: core.JaxprEqn) -> bool:
    if step.primitive.name == "sort":
        return type_of(step.invars[0]).shape[step.params["dimension"]] > _LONGEST_SORT
    inner = (each for graph in nested_graphs(step) for each in graph.equations)
    return step.primitive.name in _NEVER_BATCHED or any(map(_stays_apart, inner))


def _in_order_of_use(graph: Graph) -> list[core.JaxprEqn]:
    """Return the equations that outputs need, first those of the first.

    A batch is then in the outputs' order, and XLA can join its slices again.
    """
    first_use = {id(atom): at for at, atom in reversed(list(enumerate(graph.outputs)))}
    needed = []
    for step in reversed(graph.equations):
        if uses := [first_use[id(x)] for x in step.outvars if id(x) in first_use]:
            needed.append((at := min(uses), step))
            first_use.update({id(x): min(at, first_use.get(id(x), at)) for x in step.invars})
    return [step for _, step in sorted(needed, key=lambda pair: -pair[0])][::-1]


def _operands(steps: Sequence[core.JaxprEqn]) -> list[Sequence[Atom]]:
    """Return each operand of every step, or just one if they share it."""
    columns = zip(*(step.invars for step in steps), strict=True)
    return [x[:1] if isinstance(x[0], core.Literal) or len(set(x)) == 1 else x for x in columns]


def _is_worth_a_batch(steps: Sequence[core.JaxprEqn]) -> bool:
    if len(steps) < _FEWEST_ALIKE:
        return False
    stacked = [*steps[0].outvars, *(each[0] for each in _operands(steps) if len(each) > 1)]
    return len(steps) * max(math.prod(type_of(x).shape) for x in stacked) <= _LARGEST_BATCH


def _run(
    graph: Graph, groups: Sequence[Sequence[core.JaxprEqn]], inputs: Sequence[jax.Array]
) -> list[jax.Array]:
    """Return the graph's outputs, with one call of ``vmap`` for each large group."""
    known: dict[Atom, jax.Array | _Member] = dict(zip(graph.inputs, inputs, strict=True))

    def find(atom: Atom) -> jax.Array | _Member:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    def read(atom: Atom) -> jax.Array:
        found = find(atom)
        return lax.index_in_dim(*found, keepdims=False) if isinstance(found, _Member) else found

    def run_one(step: core.JaxprEqn) -> list[jax.Array]:
        if step.primitive.name == "concatenate" and len(step.invars) >= _FEWEST_ALIKE:
            axis, runs = step.params["dimension"], itertools.groupby(step.invars, type_of)
            stacks = (jnp.moveaxis(_stacked(list(map(find, run))), 0, axis) for _, run in runs)
            return [lax.concatenate([lax.collapse(x, axis, axis + 2) for x in stacks], axis)]
        return run_equation(step, list(map(read, step.invars)))

    def run_all(steps: Sequence[core.JaxprEqn]) -> list[jax.Array]:
        first, atoms = steps[0], _operands(steps)
        operands = [_stacked(list(map(find, x))) if len(x) > 1 else read(x[0]) for x in atoms]
        axes, function = [0 if len(x) > 1 else None for x in atoms], functools.partial(bind, first)
        if _is_slice(first) and len({step.params["start_indices"] for step in steps}) > 1:
            operands += list(np.array([x.params["start_indices"] for x in steps], np.int32).T)
            axes += [0] * (len(operands) - 1)
            function = functools.partial(_slice_from, type_of(first.outvars[0]).shape)
        return results_of(first, jax.vmap(function, axes, axis_size=len(steps))(*operands))

    for steps in groups:
        batches = run_all(steps) if _is_worth_a_batch(steps) else None
        for place, step in enumerate(steps):
            results = run_one(step) if batches is None else [_Member(x, place) for x in batches]
            known.update(zip(step.outvars, results, strict=True))
    return list(map(read, graph.outputs))


def _is_slice(step: core.JaxprEqn) -> bool:
    return step.primitive.name == "slice" and set(step.params["strides"] or ()) <= {1}


def _slice_from(shape: tuple[int, ...], operand: jax.Array, *starts: jax.Array) -> jax.Array:
    return lax.dynamic_slice(operand, starts, shape, allow_negative_indices=False)


def _stacked(values: Sequence[jax.Array | _Member]) -> jax.Array:
    """Stack values, taking those of one batch from it together."""
    pieces = []
    for batch, run in itertools.groupby(values, lambda x: isinstance(x, _Member) and id(x.batch)):
        members: list[Any] = list(run)
        if not batch:
            pieces.append(jnp.stack(members))
            continue
        whole, places = members[0].batch, [each.place for each in members]
        if places == list(range(places[0], places[0] + len(places))):
            pieces.append(lax.slice_in_dim(whole, places[0], places[-1] + 1))
        else:
            pieces.append(take(whole, np.array(places, np.int32)))
    return lax.concatenate(pieces, 0)
