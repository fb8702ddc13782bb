"""Arrays that count along the rows, such as ``arange(n)``, rewritten so that they follow n.

`with_progressions_inline` computes a captured ``np.arange(n)`` inside the graph.
`batch_over_aranges` then writes ``x[arange(n), y]`` as ``take_along_axis`` has it, so that it names
no row's place. The value is the same, whether or not rows lie along that axis.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxresample._base.arrays import PyTree
from jaxresample._derive.steps import Body, Step, Value
from jaxresample._jaxpr.graph import Graph, Trace, retrace, run_equation, type_of


def with_progressions_inline(
    graph: Graph, constants: list[jax.Array], shapes: PyTree, sizes: Collection[int]
) -> Trace:
    """Compute captured arrays such as ``np.ones(n)`` and ``np.arange(n)`` inside the graph.

    JAX would take them for data. Only those with an axis of one of the ``sizes`` are replaced.
    """
    lined_up = [not isinstance(x, jax.Array) and set(sizes) & set(np.shape(x)) for x in constants]
    # Even steps matter as the places of sorted rows, or in x[arange(n), y]. Others are a grid.
    sorts = any(lined_up) and "sort" in graph.primitive_names()
    indexes = any(lined_up) and any(map(_takes_several_indices, graph.equations))
    makers = [
        _maker(np.asarray(x), sorts, indexes) if fits else None
        for fits, x in zip(lined_up, constants, strict=True)
    ]
    if not any(makers):
        return graph, constants, shapes

    def run(inputs: list[jax.Array]) -> list[jax.Array]:
        made = [make() if make else each for make, each in zip(makers, inputs, strict=False)]
        return graph.interpret_keeping_origins([*made, *inputs[len(made) :]], run_equation)

    return retrace((graph, constants, shapes), run)


def _takes_several_indices(equation: core.JaxprEqn) -> bool:
    is_indexed = equation.primitive.name.startswith(("gather", "scatter"))
    return is_indexed and type_of(equation.invars[1]).shape[-1] > 1


def _maker(values: np.ndarray, in_steps: bool, as_index: bool) -> Callable[[], jax.Array] | None:
    kinds = "bif" if as_index else "if"
    if values.size < 2 or values.dtype.kind not in kinds or not np.isfinite(values).all():
        return None
    first, axis = values.flat[0], int(np.argmax(values.shape))
    if (values == first).all():
        return lambda: jnp.full(values.shape, first, values.dtype)
    if values.dtype == bool:
        return None
    if as_index and np.array_equal(values.reshape(-1), np.arange(values.shape[axis])):
        return lambda: lax.broadcasted_iota(values.dtype, values.shape, axis)
    if values.ndim > 1 or not in_steps:
        return None
    step = ((values[-1] - first) / (len(values) - 1)).astype(values.dtype)
    slack = 4 * np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0
    if np.abs(first + step * np.arange(len(values)) - values).max() > slack:
        return None
    return lambda: lax.add(lax.mul(lax.iota(values.dtype, len(values)), step), first)


def batch_over_aranges(body: Body) -> None:
    """Turn each index that only counts along an axis into a batch axis of its gather or scatter."""
    steps = []
    for step in body.steps:
        for inner in step.bodies:
            batch_over_aranges(inner)
        if step.name.startswith(("gather", "scatter")) and (joins := _without_arange(step)):
            steps.append(joins)
        steps.append(step)
    if len(steps) > len(body.steps):
        body.steps = steps
        body.drop_unused()


def _without_arange(step: Step) -> Step | None:
    """Change the step if it has such an index, and return the step that now joins the others."""
    (operand, index, *_), numbers = step.inputs, step.params["dimension_numbers"]
    windows, collapsed, indexed, of_operand, of_indices = numbers
    joins = index.source
    if not (joins and joins.name == "concatenate" and len(indexed) > 1):
        return None
    if {each.shape for each in joins.inputs} != {(*index.shape[:-1], 1)}:
        return None
    for at, (axis, along) in enumerate(zip(indexed, map(_arange_axis, joins.inputs), strict=True)):
        if along is None or along in (*of_indices, len(index.shape) - 1):
            continue
        if axis in collapsed and index.shape[along] == operand.shape[axis]:
            joins = replace(joins, inputs=[*joins.inputs[:at], *joins.inputs[at + 1 :]])
            narrower = index.aval.update(shape=(*index.shape[:-1], len(joins.inputs)))
            step.inputs[1] = Value(narrower, source=joins)
            joins.outputs = [step.inputs[1]]
            others = (tuple(x for x in axes if x != axis) for axes in (collapsed, indexed))
            pairs = sorted([*zip(of_operand, of_indices, strict=True), (axis, along)])
            batched = type(numbers)(windows, *others, *zip(*pairs, strict=True))
            step.params = step.params | {"dimension_numbers": batched, "indices_are_sorted": False}
            step.equation = step.equation.replace(params=step.params)
            return joins
    return None


def _arange_axis(value: Value) -> int | None:
    """Return the axis along which a value counts 0, 1, 2..., if it changes along no other."""
    step = value.source
    if value.dtype.kind not in "iu" or value.dtype.itemsize < 4:  # A small type would wrap around.
        return None
    if value.constant is not None and value.shape:
        axis = int(np.argmax(value.shape))
        return axis if np.array_equal(np.ravel(value.constant), range(value.shape[axis])) else None
    if step is None:
        return None
    if step.name == "iota":
        return step.params["dimension"]
    if step.name == "select_n" and is_zero(step.inputs[0]):  # JAX adds n to a negative index.
        return _arange_axis(step.inputs[1])
    if step.name not in ("broadcast_in_dim", "convert_element_type"):
        return None
    if (own := _arange_axis(source := step.inputs[0])) is None:
        return None
    axis = step.params.get("broadcast_dimensions", range(len(value.shape)))[own]
    return axis if value.shape[axis] == source.shape[own] else None


def is_zero(value: Value) -> bool:
    """Return whether a value is sure to be zero, or false, everywhere."""
    step = value.source
    if step and step.name in ("broadcast_in_dim", "convert_element_type"):
        return is_zero(step.inputs[0])
    if step and step.name == "lt":
        return _arange_axis(step.inputs[0]) is not None and is_zero(step.inputs[1])
    return value.constant is not None and not np.asarray(value.constant).any()
