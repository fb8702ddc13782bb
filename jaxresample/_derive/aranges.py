"""Rewrites ``x[arange(n), y]`` as ``take_along_axis`` has it, so that it names no row's place.

An index that only counts along an axis becomes a batch axis of the gather or the scatter. The value
is the same, whether or not rows lie along it.
"""

from dataclasses import replace

import numpy as np

from jaxresample._derive.steps import Body, Step, Value


def batch_over_aranges(body: Body) -> None:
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
    if step.name == "select_n" and _is_zero(step.inputs[0]):  # JAX adds n to a negative index.
        return _arange_axis(step.inputs[1])
    if step.name not in ("broadcast_in_dim", "convert_element_type"):
        return None
    if (own := _arange_axis(source := step.inputs[0])) is None:
        return None
    axis = step.params.get("broadcast_dimensions", range(len(value.shape)))[own]
    return axis if value.shape[axis] == source.shape[own] else None


def _is_zero(value: Value) -> bool:
    """Return whether a value is sure to be zero, or false, everywhere."""
    step = value.source
    if step and step.name == "broadcast_in_dim":
        return _is_zero(step.inputs[0])
    if step and step.name == "lt":
        return _arange_axis(step.inputs[0]) is not None and _is_zero(step.inputs[1])
    return value.constant is not None and not np.asarray(value.constant).any()
