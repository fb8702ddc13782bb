"""For each primitive, which axes of its operands and results belong together.

A rule names the axes, as ``einsum`` does. Axes with one name run in step. A name that no result has
is reduced, and one that no operand has is a broadcast. None marks an axis along which places
matter, so rows must not lie along it.

To teach the library a primitive, add it to `ELEMENTWISE` or give it a rule here. That is all it
needs, unless it combines different rows: then see the tables in `tags`, `weights` and `sums`.
"""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import TypeAlias, TypeVar

from jaxresample._derive.steps import Step, Underivable, Value, has_rows
from jaxresample._jaxpr.linalg import LAPACK

_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable)

Names: TypeAlias = Sequence[Hashable | None]
Axes: TypeAlias = tuple[Sequence[Names], Sequence[Names]]
"""The names for each operand, and for each result."""

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    clz complex conj convert_element_type copy cos cosh digamma div eq eq_to erf erf_inv erfc exp
    exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite le le_to lgamma log log1p log2
    logistic lt lt_to max min mul name ne neg nextafter not one_minus_square or polygamma
    population_count pow real reduce_precision regularized_incomplete_beta rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh xor zeta
    """.split()  # noqa: SIM905
)
LAYOUTS = frozenset(
    "broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack".split()  # noqa: SIM905
)
REDUCTIONS = frozenset(f"reduce_{each}" for each in ("sum", "prod", "max", "min", "and", "or"))


class RuleTable(dict[str, Callable[..., _Result]]):
    """Functions by the names of the primitives that they handle."""

    def register(self, *primitives: str) -> Callable[[_Function], _Function]:
        def add(function: _Function) -> _Function:
            self.update(dict.fromkeys(primitives, function))
            return function

        return add


_RULES = RuleTable[Axes]()
rule = _RULES.register


def axis_names(step: Step) -> Axes:
    """Return the names of a step's axes. A primitive needs no rule if no rows reach it."""
    if step.name in _RULES:
        return _RULES[step.name](step)
    if has_rows(*step.inputs):
        raise Underivable("has no rule for weights", step)
    operands, results = ([[None] * len(x.shape) for x in xs] for xs in (step.inputs, step.outputs))
    return operands, results


def reduced_axes(step: Step) -> dict[Hashable, list[tuple[int, int]]]:
    """Return the operands and axes that bear each name that a step reduces."""
    operands, results = axis_names(step)
    found: dict[Hashable, list[tuple[int, int]]] = {}
    for at, names in enumerate(operands):
        for axis, name in enumerate(names):
            if name is not None and not any(name in each for each in results):
                found.setdefault(name, []).append((at, axis))
    return found


def _all(value: Value, but: Collection[int] = ()) -> list[int | None]:
    return [None if axis in but else axis for axis in range(len(value.shape))]


def _apart_from(step: Step, axes: Collection[int]) -> tuple[list[Names], list[Names]]:
    """Name the axes of every operand and result alike. Places matter only along ``axes``."""
    return [_all(x, axes) for x in step.inputs], [_all(x, axes) for x in step.outputs]


def _changed(step: Step) -> set[int]:
    pairs = zip(step.inputs[0].shape, step.outputs[0].shape, strict=True)
    return {axis for axis, (before, after) in enumerate(pairs) if before != after}


@rule(*ELEMENTWISE)
def _elementwise(step: Step) -> Axes:
    return _apart_from(step, ())


@rule("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "split", "rankdata")
def _along_an_axis(step: Step) -> Axes:
    return _apart_from(step, [step.params["axis"]])


@rule("sort", "concatenate")
def _along_a_dimension(step: Step) -> Axes:
    return _apart_from(step, [step.params["dimension"]])


@rule("built_in")
def _called(step: Step) -> Axes:
    """A statistic reduces axis 0 of its data. One that goes column by column keeps the others."""
    callee, (*_, last) = step.params["callee"], step.inputs
    operands, results = (
        [list[int | None]([None] * len(x.shape)) for x in xs] for xs in (step.inputs, step.outputs)
    )
    data = operands[-callee.count :]
    by_column = callee.by_column and all(len(each) == len(last.shape) for each in data)
    for names in (*data, *results) if by_column else ():
        names[len(names) + 1 - len(last.shape) :] = range(1, len(last.shape))
    for names in data:
        names[0] = 0
    return operands, results


@rule("searchsorted")
def _searched(step: Step) -> Axes:
    return [[None], _all(step.inputs[1])], [_all(step.outputs[0])]


@rule("rev")
def _reversed(step: Step) -> Axes:
    return _apart_from(step, step.params["dimensions"])


@rule("slice", "dynamic_slice")
def _sliced(step: Step) -> Axes:
    return _apart_from(step, _changed(step))


@rule("dynamic_update_slice")
def _updated(step: Step) -> Axes:
    whole, part = (each.shape for each in step.inputs[:2])
    return _apart_from(step, [axis for axis in range(len(whole)) if whole[axis] != part[axis]])


@rule("pad")
def _padded(step: Step) -> Axes:
    return _apart_from(
        step, [at for at, each in enumerate(step.params["padding_config"]) if any(each)]
    )


@rule("top_k")
def _largest(step: Step) -> Axes:
    return _apart_from(step, [step.params.get("axis", len(step.inputs[0].shape) - 1)])


@rule(*REDUCTIONS)
def _reduced(step: Step) -> Axes:
    names = _all(step.inputs[0])
    return [names], [[axis for axis in names if axis not in step.params["axes"]]]


@rule("argmax", "argmin", "squeeze")
def _dropped(step: Step) -> Axes:
    names = _all(step.inputs[0], step.params["dimensions" if step.name == "squeeze" else "axes"])
    return [names], [[axis for axis in names if axis is not None]]


@rule("stack")
def _stacked(step: Step) -> Axes:
    names = _all(step.outputs[0], [step.params["axis"]])
    return [[axis for axis in names if axis is not None]] * len(step.inputs), [names]


@rule("unstack")
def _unstacked(step: Step) -> Axes:
    names = _all(step.inputs[0], [step.params["axis"]])
    return [names], [[axis for axis in names if axis is not None]] * len(step.outputs)


@rule("transpose")
def _transposed(step: Step) -> Axes:
    return [_all(step.inputs[0])], [step.params["permutation"]]


@rule("broadcast_in_dim")
def _broadcast(step: Step) -> Axes:
    return [step.params["broadcast_dimensions"]], [_all(step.outputs[0])]


@rule("iota")
def _counted(step: Step) -> Axes:
    return [], [_all(step.outputs[0], [step.params["dimension"]])]


@rule("reshape")
def _reshaped(step: Step) -> Axes:
    """An axis survives if it has the same length, and as many elements before it."""
    before, after = (
        [(math.prod(x.shape[:axis]), size) for axis, size in enumerate(x.shape)]
        for x in (step.inputs[0], step.outputs[0])
    )
    kept = {x for x in set(before) & set(after) if x[1] > 1 and step.params["dimensions"] is None}
    return [[x if x in kept else None for x in before]], [[x if x in kept else None for x in after]]


@rule("dot_general")
def _contracted(step: Step) -> Axes:
    names, free = [], []
    contracting, batch = step.params["dimension_numbers"]
    for side, operand in enumerate(step.inputs):
        own = {axis: ("summed", at) for at, axis in enumerate(contracting[side])}
        own |= {axis: ("batch", at) for at, axis in enumerate(batch[side])}
        names.append([own.get(axis, (side, axis)) for axis in range(len(operand.shape))])
        free += [name for name in names[-1] if name[0] == side]
    return names, [[*(("batch", at) for at in range(len(batch[0]))), *free]]


@rule("gather")
def _gathered(step: Step) -> Axes:
    operand, indices, result = _indexed(
        step.params["dimension_numbers"], *step.inputs, *step.outputs
    )
    return [operand, indices], [result]


@rule("scatter", "scatter-add", "scatter-max", "scatter-min", "scatter-mul")
def _scattered(step: Step) -> Axes:
    names = _indexed(step.params["dimension_numbers"], *step.inputs)
    return names, names[:1]


def _indexed(numbers: Sequence, operand: Value, indices: Value, slices: Value) -> list[Names]:
    """Name the axes of a gather or a scatter. ``slices`` is the result, or the updates."""
    windows, collapsed, indexed, of_operand, of_indices = numbers
    of_index: list[Hashable] = [("index", axis) for axis in range(len(indices.shape) - 1)]
    names: list[Hashable | None] = [None] * len(operand.shape)
    for own, axis in zip(of_operand, of_indices, strict=True):
        names[own] = of_index[axis]
    sliced = [axis for axis in range(len(names)) if axis not in (*collapsed, *of_operand)]
    of_window = dict(zip(windows, sliced, strict=True))
    for window, axis in of_window.items():
        if axis not in indexed and slices.shape[window] == operand.shape[axis]:
            names[axis] = axis
    others = iter(of_index)
    of_slices = [
        names[of_window[at]] if at in windows else next(others) for at in range(len(slices.shape))
    ]
    return [names, [*of_index, None], of_slices]


@rule("conv_general_dilated")
def _convolved(step: Step) -> Axes:
    numbers, ungrouped = step.params["dimension_numbers"], step.params["batch_group_count"] == 1

    def batch_alone(value: Value, axis: int | None) -> Names:
        return ["batch" if at == axis and ungrouped else None for at in range(len(value.shape))]

    operands = map(batch_alone, step.inputs, (numbers.lhs_spec[0], None))
    return list(operands), [batch_alone(step.outputs[0], numbers.out_spec[0])]


@rule(*LAPACK, "lu_pivots_to_permutation")
def _of_matrices(step: Step) -> Axes:
    rank = max(len(each.shape) for each in step.inputs)
    batch = rank - (1 if step.name == "lu_pivots_to_permutation" else 2)
    operands, results = _apart_from(step, range(batch, rank))
    if step.name == "triangular_solve":  # Each right-hand side is solved on its own.
        sides = rank - 1 if step.params["left_side"] else rank - 2
        operands[1] = results[0] = _all(step.outputs[0], {rank - 1, rank - 2} - {sides})
    return operands, results
