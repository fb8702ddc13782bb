"""Follows the rows through a function, and finds how each step must treat their weights."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxresample._derive.rules import ELEMENTWISE, REDUCTIONS, RULES, Axes
from jaxresample._derive.steps import CUSTOM_RULES, Body, Step, Underivable, Value
from jaxresample._graphs.waiting import LAPACK

SAME = "same"
"""The tag of an axis along which nothing changes, as after a broadcast."""
OTHER = "other"

BY_PLACE = "depends on the order of the rows"
_MEETS_PLACES = "combines the rows with values that go by place, such as a captured array or arange"
_NO_RULE = "has no rule for weights along the rows"
_LACK_A_RULE = {"sort", "top_k", "argmax", "argmin", "reshape", *LAPACK}
_POLYNOMIAL = {"add", "sub", "mul", "div", "neg", "integer_pow", "square", "convert_element_type"}
_REDUCING = {*REDUCTIONS, "dot_general", "scatter-add"}


class Run(NamedTuple):
    """A sample's rows, each ``repeats`` times in turn, and all of that ``tiles`` times."""

    sample: int
    repeats: int = 1
    tiles: int = 1


class Rows(NamedTuple):
    """The tag of an axis of rows. It has several runs if samples were joined."""

    runs: tuple[Run, ...]


class Sorted(NamedTuple):
    """The tag of rows in the order, and within the window, that one step gave them."""

    rows: Rows
    step: int


Tags: TypeAlias = tuple[Any, ...]


def row_axes(value: Value) -> list[int]:
    return [axis for axis, tag in enumerate(value.axes) if isinstance(tag, Rows)]


def sorted_axis(value: Value) -> int | None:
    return next((axis for axis, tag in enumerate(value.axes) if isinstance(tag, Sorted)), None)


def has_rows(*values: Value) -> bool:
    return any(isinstance(tag, Rows | Sorted) for value in values for tag in value.axes)


def names_of(step: Step) -> Axes:
    if step.name in RULES:
        return RULES[step.name](step)
    if has_rows(*step.inputs):
        raise Underivable("has no rule for weights", step)
    return [[None] * len(x.shape) for x in step.inputs], [
        [None] * len(x.shape) for x in step.outputs
    ]


def reduced_axes(step: Step) -> dict[Hashable, list[tuple[int, int]]]:
    """For each name that a step reduces, the operands and axes that bear it."""
    operands, results = names_of(step)
    found: dict[Hashable, list[tuple[int, int]]] = {}
    for at, names in enumerate(operands):
        for axis, name in enumerate(names):
            if name is not None and not any(name in each for each in results):
                found.setdefault(name, []).append((at, axis))
    return found


def place_leaves(value: Value, axis: int) -> list[Value] | None:
    """If a value is a polynomial in the place along ``axis``, what its coefficients come from."""
    step = value.source
    if not value.shape or value.axes[axis] == SAME:
        return None if has_rows(value) else [value]
    if step is None or not (step.name in _POLYNOMIAL or step.name in ("iota", "broadcast_in_dim")):
        return None
    if step.name == "iota":
        return []
    if step.name == "broadcast_in_dim":
        (source,) = step.inputs
        return place_leaves(source, 0) if len(source.shape) == 1 else None
    if not keeps_polynomials(step, [bool(x.shape) and x.axes[axis] != SAME for x in step.inputs]):
        return None
    found = [place_leaves(each, axis) for each in step.inputs]
    return None if None in found else [leaf for leaves in found for leaf in leaves or ()]


def keeps_polynomials(step: Step, varying: Sequence[bool]) -> bool:
    result, source = step.outputs[0].dtype, step.inputs[0].dtype
    return {
        "div": not varying[-1] and result.kind == "f",
        "integer_pow": step.params.get("y", 0) > 0,
        "convert_element_type": result.kind == "f" or (result.kind == source.kind == "i"),
    }.get(step.name, step.name in _POLYNOMIAL)


class Tagger:
    def __init__(self, sizes: Sequence[int]) -> None:
        self._sizes = sizes

    def tag(self, body: Body, inputs: Sequence[Tags]) -> list[Tags]:
        """Set every value's ``axes`` and every step's ``kind``, and return the outputs' tags."""
        for value, tags in zip(body.inputs, inputs, strict=True):
            value.axes = tags
        for value in (*body.outputs, *(each for step in body.steps for each in step.inputs)):
            if value.constant is not None:
                value.axes = unknown(value)
        for step in body.steps:
            step.kind = "plain"
            for value, tags in zip(step.outputs, self._results(step), strict=True):
                value.axes = tuple(
                    SAME if n == 1 else x for n, x in zip(value.shape, tags, strict=True)
                )
        for value in body.outputs:
            if sorted_axis(value) is not None:
                raise Underivable("returns sorted rows, whose number would vary", value.source)
        return [value.axes for value in body.outputs]

    def _results(self, step: Step) -> list[Tags]:
        if any(sorted_axis(each) is not None for each in step.inputs):
            return _of_sorted(step)
        if step.bodies:
            return self._of_bodies(step)
        special = getattr(self, f"_{step.name}", None) if has_rows(*step.inputs) else None
        return (special and special(step)) or _by_rule(step)

    def _sort(self, step: Step) -> list[Tags] | None:
        axis, tags = step.params["dimension"], step.inputs[0].axes
        if len(step.inputs) > 1 or row_axes(step.inputs[0]) != [axis]:
            return None
        step.kind = "sort"
        return [_replaced(tags, axis, Sorted(tags[axis], step.number))]

    def _rankdata(self, step: Step) -> list[Tags] | None:
        if step.params["axis"] not in row_axes(step.inputs[0]):
            return None
        step.kind = "ranks"
        return [step.inputs[0].axes]

    def _svd(self, step: Step) -> list[Tags] | None:
        (table,), vectors = step.inputs, step.params["compute_uv"]
        if len(table.shape) != 2 or len(row_axes(table)) != 1 or table.dtype.kind != "f":
            return None
        (axis,) = row_axes(table)
        thin = table.shape[axis] > table.shape[1 - axis] and not (
            vectors and step.params["full_matrices"]
        )
        if not thin or step.params.get("subset_by_index"):
            return None
        step.kind, results = "svd", [unknown(each) for each in step.outputs]
        if vectors:
            results[1 + axis] = _replaced(results[1 + axis], axis, table.axes[axis])
        return results

    def _concatenate(self, step: Step) -> list[Tags] | None:
        axis = step.params["dimension"]
        if not all(isinstance(each.axes[axis], Rows) for each in step.inputs):
            return None
        joined = Rows(tuple(run for each in step.inputs for run in each.axes[axis].runs))
        return [_replaced(_by_rule(step, exempt=axis)[0], axis, joined)]

    def _slice(self, step: Step) -> list[Tags] | None:
        """Samples that were joined may be taken apart again."""
        for axis in row_axes(step.inputs[0]):
            runs, params = step.inputs[0].axes[axis].runs, step.params
            ends = [0, *np.cumsum([self._sizes[x.sample] * x.repeats * x.tiles for x in runs])]
            start, stop = params["start_indices"][axis], params["limit_indices"][axis]
            unbroken = stop - start == step.outputs[0].shape[axis]
            if unbroken and start in ends and stop in ends and 0 < stop - start < ends[-1]:
                part = Rows(runs[ends.index(start) : ends.index(stop)])
                return [_replaced(_by_rule(step, exempt=axis)[0], axis, part)]
        return None

    def _reshape(self, step: Step) -> list[Tags] | None:
        """Flattening a table pools its columns."""
        (table,), (result,) = step.inputs, step.outputs
        axes = row_axes(table)
        if len(result.shape) != 1 or len(axes) != 1 or step.params["dimensions"] is not None:
            return None
        run, *others = table.axes[axes[0]].runs
        inner, outer = math.prod(table.shape[axes[0] + 1 :]), math.prod(table.shape[: axes[0]])
        if others or inner * outer == 1:
            return None
        return [(Rows((Run(run.sample, run.repeats * inner, run.tiles * outer),)),)]

    def _of_bodies(self, step: Step) -> list[Tags]:
        given = [each.axes for each in step.inputs]
        if step.name == "scan":
            results = self._through_scan(step, given)
        elif step.name == "while":
            test, body = step.params["cond_nconsts"], step.params["body_nconsts"]
            results = self._settled(
                step, step.bodies[1], given[test : test + body], given[test + body :], []
            )
            if any(map(len, self.tag(step.bodies[0], [*given[:test], *results]))):
                results = [_joined_tags(step, [x, _spread(step.bodies[0], x)]) for x in results]
        elif step.name == "cond":
            branches = [self.tag(body, given[1:]) for body in step.bodies]
            results = [_joined_tags(step, each) for each in zip(*branches, strict=True)]
        else:
            results = self.tag(step.bodies[0], [given[at] for at in passed_inside(step)])
        if any(inner.kind != "plain" for body in step.bodies for inner in body.steps):
            step.kind = "inside"
        return results

    def _through_scan(self, step: Step, given: list[Tags]) -> list[Tags]:
        fixed, carried = scan_counts(step)
        scanned = given[fixed + carried :]
        along = _joined(step, [tags[0] for tags in scanned])
        if isinstance(along, Rows) and carried:
            raise Underivable(BY_PLACE, step)
        slices = [tags[1:] for tags in scanned]
        results = self._settled(
            step, step.bodies[0], given[:fixed], given[fixed : fixed + carried], slices
        )
        along = along if isinstance(along, Rows) else OTHER
        return [*results[:carried], *((along, *tags) for tags in results[carried:])]

    def _settled(
        self, step: Step, body: Body, fixed: list[Tags], carry: list[Tags], slices: list[Tags]
    ) -> list[Tags]:
        """Tag a loop's body until its carry stops changing."""
        while True:
            results = self.tag(body, [*fixed, *carry, *slices])
            joined = [_joined_tags(step, each) for each in zip(carry, results, strict=False)]
            if joined == carry:
                return [*carry, *results[len(carry) :]]
            carry = joined


def unknown(value: Value) -> Tags:
    return tuple(SAME if size == 1 else OTHER for size in value.shape)


def scan_counts(step: Step) -> tuple[int, int]:
    """A scan's constants and carries, from shapes: its parameters change between JAX's releases."""
    (body,) = step.bodies
    whole, carried = (
        sum(len(x.shape) == len(y.shape) for x, y in zip(outer, inner, strict=True))
        for outer, inner in ((step.inputs, body.inputs), (step.outputs, body.outputs))
    )
    return whole - carried, carried


def passed_inside(step: Step) -> list[int]:
    """Which operands the body of one of `CUSTOM_RULES` takes."""
    assert step.name in CUSTOM_RULES
    if step.name != "custom_linear_solve":
        return list(range(len(step.inputs)))
    ends = np.cumsum(step.params["const_lengths"])
    return [*range(ends[1], ends[2]), *range(ends[3], len(step.inputs))]


def _spread(test: Body, tags: Tags) -> Tags:
    """Under ``vmap`` a loop's test has axes of its own, which lead every carry."""
    own = test.outputs[0].axes
    return (*own, *tags[len(own) :])


def _replaced(tags: Tags, axis: int, tag: Any) -> Tags:
    return (*tags[:axis], tag, *tags[axis + 1 :])


def _joined(step: Step, tags: Sequence[Any]) -> Any:
    found = set(tags) - {SAME}
    if len(found) > 1:
        unrelated = "pairs rows that were drawn apart, or stand in different orders"
        raise Underivable(_MEETS_PLACES if OTHER in found else unrelated, step)
    return found.pop() if found else SAME


def _joined_tags(step: Step, values: Sequence[Tags]) -> Tags:
    return tuple(_joined(step, tags) for tags in zip(*values, strict=True))


def _by_rule(step: Step, exempt: int | None = None, given: Sequence[Tags] = ()) -> list[Tags]:
    operands, results = names_of(step)
    met: dict[Hashable, list[Any]] = {}
    for names, tags in zip(operands, given or [each.axes for each in step.inputs], strict=True):
        for axis, (name, tag) in enumerate(zip(names, tags, strict=True)):
            if name is not None:
                met.setdefault(name, []).append(tag)
            elif isinstance(tag, Rows | Sorted) and axis != exempt:
                raise Underivable(_NO_RULE if step.name in _LACK_A_RULE else BY_PLACE, step)
    joined = {name: _joined(step, tags) for name, tags in met.items()}
    if any(isinstance(joined[name], Rows | Sorted) for name in reduced_axes(step)):
        if step.name not in _REDUCING:
            raise Underivable(BY_PLACE, step)
        step.kind = "reduce"
    return [tuple(OTHER if x is None else joined.get(x, SAME) for x in names) for names in results]


def _of_sorted(step: Step) -> list[Tags]:
    """Sorted rows may be cut, picked from, reduced, or combined with their places."""
    first = next(each for each in step.inputs if sorted_axis(each) is not None)
    axis = sorted_axis(first)
    assert axis is not None
    tag, result = first.axes[axis], step.outputs[0]
    if any(row_axes(each) for each in step.inputs):
        raise Underivable("combines sorted rows with others", step)
    is_inner_product = step.name == "dot_general" and all(len(x.shape) == 1 for x in step.inputs)
    if step.name in ELEMENTWISE or (is_inner_product and not result.shape):
        given = [
            _replaced(x.axes, axis, tag)
            if x.shape and x.axes[axis] == OTHER and place_leaves(x, axis) is not None
            else x.axes
            for x in step.inputs
        ]
        results = _by_rule(step, given=given)
    elif first is not step.inputs[0] or has_rows(*step.inputs[1:]):
        raise Underivable("has no rule for sorted rows", step)
    elif step.name in ("transpose", "squeeze") or (
        step.name in REDUCTIONS and axis in step.params["axes"]
    ):
        results = _by_rule(step)
        if step.name == "transpose" and len(result.shape) > 2:
            results = [_replaced(results[0], results[0].index(tag), Sorted(tag.rows, step.number))]
    elif set(step.params.get("strides") or [1]) != {1}:
        raise Underivable("has no rule for sorted rows", step)
    elif step.name == "gather" or (
        step.name in ("slice", "dynamic_slice") and result.shape[axis] == 1
    ):
        results = _by_rule(step, exempt=axis)
    elif step.name in ("slice", "rev", "cumsum"):
        # Each column has its own order, so moving columns makes a new one too.
        moves = step.name != "cumsum" and None in names_of(step)[0][0]
        after = Sorted(tag.rows, step.number) if moves else tag
        results = [_replaced(_by_rule(step, exempt=axis)[0], axis, after)]
    else:
        raise Underivable("has no rule for sorted rows", step)
    step.kind = "sorted"
    return results
