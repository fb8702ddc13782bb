"""Refuses results that depend on the signs of singular vectors, which follow the rows' order."""

from jaxresample._derive.steps import Body, Step, Underivable, Value
from jaxresample._derive.tags import names_of

_KEEP_THE_SIGN = (
    "broadcast_in_dim",
    "conj",
    "convert_element_type",
    "copy",
    "neg",
    "real",
    "transpose",
)
_LOSE_THE_SIGN = ("abs", "square")
_PROBLEM = "gives singular vectors whose signs depend on the order of the rows"


def require_signs_to_cancel(body: Body) -> None:
    for step in body.steps:
        for inner in step.bodies:
            require_signs_to_cancel(inner)
        if step.kind == "svd" and step.params["compute_uv"]:
            _follow(body, step)


def _follow(body: Body, svd: Step) -> None:
    # For each value that has the signs, the axis that they change along; None if it has just one.
    signed: dict[Value, int | None] = {svd.outputs[1]: 1, svd.outputs[2]: 0}
    for step in body.steps:
        users = [at for at, value in enumerate(step.inputs) if value in signed]
        even = step.name == "integer_pow" and step.params["y"] % 2 == 0
        if not users or even or step.name in _LOSE_THE_SIGN:
            continue
        axes = [signed[step.inputs[at]] for at in users]
        if step.name in ("slice", "squeeze", "reshape"):
            signed[step.outputs[0]] = _after_cutting(step, axes[0], svd)
            continue
        if step.name not in (*_KEEP_THE_SIGN, "mul", "div", "dot_general") or (
            None in axes and len(users) > 1
        ):
            raise Underivable(_PROBLEM, svd)
        operands, (result,) = names_of(step)
        names = [
            None if axis is None else operands[at][axis]
            for at, axis in zip(users, axes, strict=True)
        ]
        if len(names) == 2 and names[0] == names[1]:
            continue
        if len(names) == 2 or (names[0] is not None and names[0] not in result):
            raise Underivable(_PROBLEM, svd)
        signed[step.outputs[0]] = None if names[0] is None else result.index(names[0])
    if signed.keys() & set(body.outputs):
        raise Underivable(_PROBLEM, svd)


def _after_cutting(step: Step, axis: int | None, svd: Step) -> int | None:
    (names,), (result,) = names_of(step)
    if axis is None or (step.name == "slice" and step.outputs[0].shape[axis] == 1):
        return None
    if names[axis] is None:
        raise Underivable(_PROBLEM, svd)
    return result.index(names[axis])
