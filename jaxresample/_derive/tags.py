"""Follows the rows through a function: tags every axis, and finds the kind of every step."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from jaxresample._derive.rules import (
    ELEMENTWISE,
    REDUCTIONS,
    RuleTable,
    axis_names,
    reduced_axes,
)
from jaxresample._derive.steps import (
    CUSTOM_RULES,
    OTHER,
    SAME,
    Body,
    RowAxis,
    Segment,
    SortedAxis,
    Step,
    Tag,
    Tags,
    Underivable,
    Value,
    has_rows,
)
from jaxresample._jaxpr.linalg import LAPACK
from jaxresample._jaxpr.versions import scan_counts

NO_RULE_FOR_SORTED = "has no rule for sorted rows"

_BY_PLACE = "depends on the order of the rows"
_MEETS_PLACES = "combines the rows with values that go by place, such as a captured array or arange"
_NO_RULE = "has no rule for weights along the rows"
_LACK_A_RULE = {"sort", "top_k", "argmax", "argmin", "reshape", *LAPACK}
_POLYNOMIAL = {"add", "sub", "mul", "div", "neg", "integer_pow", "square", "convert_element_type"}
_REDUCING = {*REDUCTIONS, "dot_general", "scatter-add"}

# Each rule maps a step and the samples' sizes to the tags of the step's results.
_ALONG_ROWS = RuleTable[list[Tags] | None]()
"""For primitives that can work along the rows. None leaves a step to the names of its axes."""
_CONTROL_FLOW = RuleTable[list[Tags]]()


def tag_body(body: Body, inputs: Sequence[Tags], sizes: Sequence[int]) -> list[Tags]:
    """Set every value's ``axes`` and every step's ``kind``, and return the outputs' tags."""
    for value, tags in zip(body.inputs, inputs, strict=True):
        value.axes = tags
    for value in (*body.outputs, *(each for step in body.steps for each in step.inputs)):
        if value.constant is not None:
            value.axes = tags_without_rows(value)
    for step in body.steps:
        step.kind = "plain"
        for value, tags in zip(step.outputs, _tag_step(step, sizes), strict=True):
            value.axes = tuple(
                SAME if n == 1 else x for n, x in zip(value.shape, tags, strict=True)
            )
    for value in body.outputs:
        if value.sorted_axis is not None:
            raise Underivable("returns sorted rows, whose number would vary", value.source)
    return [value.axes for value in body.outputs]


def tags_without_rows(value: Value) -> Tags:
    return tuple(SAME if size == 1 else OTHER for size in value.shape)


def _tag_step(step: Step, sizes: Sequence[int]) -> list[Tags]:
    if any(each.sorted_axis is not None for each in step.inputs):
        return _of_sorted(step)
    if step.bodies:
        results = _CONTROL_FLOW[step.name](step, sizes)
        if any(inner.kind != "plain" for body in step.bodies for inner in body.steps):
            step.kind = "inside"
        return results
    special = step.name in _ALONG_ROWS and has_rows(*step.inputs)
    return (special and _ALONG_ROWS[step.name](step, sizes)) or _by_names(step)


def _by_names(step: Step, exempt: int | None = None, given: Sequence[Tags] = ()) -> list[Tags]:
    """Pass tags on between axes of one name. Rows may lie along no unnamed axis but ``exempt``."""
    operands, results = axis_names(step)
    met: dict[Hashable, list[Tag]] = {}
    for names, tags in zip(operands, given or [each.axes for each in step.inputs], strict=True):
        for axis, (name, tag) in enumerate(zip(names, tags, strict=True)):
            if name is not None:
                met.setdefault(name, []).append(tag)
            elif isinstance(tag, RowAxis | SortedAxis) and axis != exempt:
                raise Underivable(_NO_RULE if step.name in _LACK_A_RULE else _BY_PLACE, step)
    joined = {name: _joined(step, tags) for name, tags in met.items()}
    if any(isinstance(joined[name], RowAxis | SortedAxis) for name in reduced_axes(step)):
        if step.name not in _REDUCING:
            raise Underivable(_BY_PLACE, step)
        step.kind = "reduce"
    return [tuple(OTHER if x is None else joined.get(x, SAME) for x in names) for names in results]


def _joined(step: Step, tags: Sequence[Tag]) -> Tag:
    """Return the tag of an axis along which several operands meet."""
    found = {tag for tag in tags if tag != SAME}
    if len(found) > 1:
        unrelated = "pairs rows that were drawn apart, or stand in different orders"
        raise Underivable(_MEETS_PLACES if OTHER in found else unrelated, step)
    return found.pop() if found else SAME


def _joined_tags(step: Step, values: Sequence[Tags]) -> Tags:
    return tuple(_joined(step, tags) for tags in zip(*values, strict=True))


def _replaced(tags: Tags, axis: int, tag: Tag) -> Tags:
    return (*tags[:axis], tag, *tags[axis + 1 :])


@_ALONG_ROWS.register("sort")
def _sort(step: Step, sizes: Sequence[int]) -> list[Tags] | None:
    axis, value = step.params["dimension"], step.inputs[0]
    if len(step.inputs) > 1 or value.row_axes != [axis]:
        return None
    step.kind = "sort"
    return [_replaced(value.axes, axis, SortedAxis(RowAxis(value.segments(axis)), step.number))]


@_ALONG_ROWS.register("rankdata")
def _ranks(step: Step, sizes: Sequence[int]) -> list[Tags] | None:
    if step.params["axis"] not in step.inputs[0].row_axes:
        return None
    step.kind = "ranks"
    return [step.inputs[0].axes]


@_ALONG_ROWS.register("svd")
def _svd(step: Step, sizes: Sequence[int]) -> list[Tags] | None:
    (table,), vectors = step.inputs, step.params["compute_uv"]
    if len(table.shape) != 2 or len(table.row_axes) != 1 or table.dtype.kind != "f":
        return None
    (axis,) = table.row_axes
    is_full = vectors and step.params["full_matrices"]
    if is_full or table.shape[axis] <= table.shape[1 - axis] or step.params.get("subset_by_index"):
        return None
    step.kind, results = "svd", [tags_without_rows(each) for each in step.outputs]
    if vectors:
        results[1 + axis] = _replaced(results[1 + axis], axis, table.axes[axis])
    return results


@_ALONG_ROWS.register("built_in")
def _built_in(step: Step, sizes: Sequence[int]) -> list[Tags] | None:
    callee = step.params["callee"]
    data = step.inputs[-callee.count :]
    if not isinstance(_joined(step, [each.axes[0] for each in data]), RowAxis):
        return None
    if any(axis for each in data for axis in each.row_axes):
        raise Underivable(_NO_RULE, step)
    step.kind = "of_sums" if callee.has_sums else "of_weights"
    return list(map(tags_without_rows, step.outputs))


@_ALONG_ROWS.register("concatenate")
def _concatenate(step: Step, sizes: Sequence[int]) -> list[Tags] | None:
    axis = step.params["dimension"]
    if not all(axis in each.row_axes for each in step.inputs):
        return None
    joined = RowAxis(tuple(segment for each in step.inputs for segment in each.segments(axis)))
    return [_replaced(_by_names(step, exempt=axis)[0], axis, joined)]


@_ALONG_ROWS.register("slice")
def _slice(step: Step, sizes: Sequence[int]) -> list[Tags] | None:
    """Samples that were joined may be taken apart again."""
    for axis in step.inputs[0].row_axes:
        segments = step.inputs[0].segments(axis)
        ends = [0, *np.cumsum([sizes[x.sample] * x.repeats * x.tiles for x in segments])]
        start, stop = step.params["start_indices"][axis], step.params["limit_indices"][axis]
        unbroken = stop - start == step.outputs[0].shape[axis]
        if unbroken and start in ends and stop in ends and 0 < stop - start < ends[-1]:
            part = RowAxis(segments[ends.index(start) : ends.index(stop)])
            return [_replaced(_by_names(step, exempt=axis)[0], axis, part)]
    return None


@_ALONG_ROWS.register("reshape")
def _reshape(step: Step, sizes: Sequence[int]) -> list[Tags] | None:
    """Flattening a table pools its columns."""
    (table,), (result,) = step.inputs, step.outputs
    if len(result.shape) != 1 or len(table.row_axes) != 1 or step.params["dimensions"] is not None:
        return None
    (axis,) = table.row_axes
    own, *others = table.segments(axis)
    inner, outer = math.prod(table.shape[axis + 1 :]), math.prod(table.shape[:axis])
    if others or inner * outer == 1:
        return None
    return [(RowAxis((Segment(own.sample, own.repeats * inner, own.tiles * outer),)),)]


@_CONTROL_FLOW.register("scan")
def _scan(step: Step, sizes: Sequence[int]) -> list[Tags]:
    given, (fixed, carried) = [each.axes for each in step.inputs], scan_counts(step.equation)
    along = _joined(step, [tags[0] for tags in given[fixed + carried :]])
    if isinstance(along, RowAxis) and carried:
        raise Underivable(_BY_PLACE, step)
    slices = [tags[1:] for tags in given[fixed + carried :]]
    results = _tag_loop(step, sizes, given[:fixed], given[fixed : fixed + carried], slices)
    along = along if isinstance(along, RowAxis) else OTHER
    return [*results[:carried], *((along, *tags) for tags in results[carried:])]


@_CONTROL_FLOW.register("while")
def _while(step: Step, sizes: Sequence[int]) -> list[Tags]:
    given, first = [each.axes for each in step.inputs], step.params["cond_nconsts"]
    last = first + step.params["body_nconsts"]
    carry = _tag_loop(step, sizes, given[first:last], given[last:], [])
    # Under vmap the loop's test has axes of its own, which lead every carry.
    (test,) = tag_body(step.bodies[0], [*given[:first], *carry], sizes)
    return [_joined_tags(step, [tags, (*test, *tags[len(test) :])]) for tags in carry]


@_CONTROL_FLOW.register("cond")
def _cond(step: Step, sizes: Sequence[int]) -> list[Tags]:
    branches = [tag_body(body, [x.axes for x in step.inputs[1:]], sizes) for body in step.bodies]
    return [_joined_tags(step, each) for each in zip(*branches, strict=True)]


@_CONTROL_FLOW.register(*CUSTOM_RULES)
def _custom(step: Step, sizes: Sequence[int]) -> list[Tags]:
    (body,) = step.bodies
    results = tag_body(body, [step.inputs[at].axes for at in step.passed_inside()], sizes)
    if has_rows(*step.inputs) and not has_rows(*body.outputs):
        step.kind = "inside"  # Its rule may add up the rows, even if its body never reads them.
    return results


def _tag_loop(
    step: Step, sizes: Sequence[int], fixed: list[Tags], carry: list[Tags], slices: list[Tags]
) -> list[Tags]:
    """Tag a loop's body until its carry stops changing."""
    while True:
        results = tag_body(step.bodies[-1], [*fixed, *carry, *slices], sizes)
        joined = [_joined_tags(step, each) for each in zip(carry, results, strict=False)]
        if joined == carry:
            return [*carry, *results[len(carry) :]]
        carry = joined


def _of_sorted(step: Step) -> list[Tags]:
    """Tag a step on sorted rows: it may cut, pick or reduce them, or use their places."""
    first, axis, tag = next(
        (value, axis, tag)
        for value in step.inputs
        for axis, tag in enumerate(value.axes)
        if isinstance(tag, SortedAxis)
    )
    (result, *_), reordered = step.outputs, SortedAxis(tag.rows, step.number)
    searches = step.name == "searchsorted" and step.inputs[1].sorted_axis is None
    if searches and first.source and first.source.kind == "sort":  # Other rows may not ascend.
        step.kind = "sorted"
        return [step.inputs[1].axes]
    if any(each.row_axes for each in step.inputs):
        raise Underivable("combines sorted rows with others", step)
    is_inner_product = step.name == "dot_general" and all(len(x.shape) == 1 for x in step.inputs)
    if step.name in ELEMENTWISE or (is_inner_product and not result.shape):
        given = [
            _replaced(x.axes, axis, tag)
            if x.shape and x.axes[axis] == OTHER and place_coefficients(x, axis) is not None
            else x.axes
            for x in step.inputs
        ]
        results = _by_names(step, given=given)
    elif first is not step.inputs[0] or has_rows(*step.inputs[1:]):
        raise Underivable(NO_RULE_FOR_SORTED, step)
    elif step.name in ("transpose", "squeeze") or (
        step.name in REDUCTIONS and axis in step.params["axes"]
    ):
        results = _by_names(step)
        if step.name == "transpose" and len(result.shape) > 2:
            results = [_replaced(results[0], results[0].index(tag), reordered)]
    elif set(step.params.get("strides") or [1]) != {1}:
        raise Underivable(NO_RULE_FOR_SORTED, step)
    elif step.name == "gather" or (
        step.name in ("slice", "dynamic_slice") and result.shape[axis] == 1
    ):
        results = _by_names(step, exempt=axis)
    elif step.name in ("slice", "rev", "cumsum"):
        # Each column has its own order, so moving columns makes a new one too.
        moves = step.name != "cumsum" and None in axis_names(step)[0][0]
        results = [_replaced(_by_names(step, exempt=axis)[0], axis, reordered if moves else tag)]
    else:
        raise Underivable(NO_RULE_FOR_SORTED, step)
    step.kind = "sorted"
    return results


def place_coefficients(value: Value, axis: int) -> list[Value] | None:
    """Return what the coefficients come from, if a value is a polynomial in ``arange(n)``."""
    step = value.source
    if not value.shape or value.axes[axis] == SAME:
        return None if has_rows(value) else [value]
    if step is None or not (step.name in _POLYNOMIAL or step.name in ("iota", "broadcast_in_dim")):
        return None
    if step.name == "iota":
        return []
    if step.name == "broadcast_in_dim":
        (source,) = step.inputs
        return place_coefficients(source, 0) if len(source.shape) == 1 else None
    if not keeps_polynomials(step, [bool(x.shape) and x.axes[axis] != SAME for x in step.inputs]):
        return None
    found = [place_coefficients(each, axis) for each in step.inputs]
    return None if None in found else [leaf for leaves in found for leaf in leaves or ()]


def keeps_polynomials(step: Step, varying: Sequence[bool]) -> bool:
    """Return whether a step's result is a polynomial, if its ``varying`` operands are."""
    result, source = step.outputs[0].dtype, step.inputs[0].dtype
    return {
        "div": not varying[-1] and result.kind == "f",
        "integer_pow": step.params.get("y", 0) > 0,
        "convert_element_type": result.kind == "f" or (result.kind == source.kind == "i"),
    }.get(step.name, step.name in _POLYNOMIAL)
