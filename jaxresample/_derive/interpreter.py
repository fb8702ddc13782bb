"""The loop that runs a tagged function. Each form adds its own rules for steps on rows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._derive.rules import LAYOUTS, RuleTable, reduced_axes
from jaxresample._derive.sizes import Sizes
from jaxresample._derive.steps import CUSTOM_RULES, SAME, Body, Step, Underivable, Value
from jaxresample._jaxpr.derivatives import inverting_svd
from jaxresample._jaxpr.graph import run_equation
from jaxresample._jaxpr.versions import scan_counts

NO_WEIGHTS_IN_RULE = "has its own derivative rule, which cannot be given weights"

# A count of rows with fractional weights is no whole number, though the jaxpr says that it is.
_TAKE_FRACTIONS = {
    *LAYOUTS,
    *("abs", "add", "copy", "integer_pow", "max", "min", "mul", "neg", "select_n", "square", "sub"),
    *("eq", "ge", "gt", "le", "lt", "ne", "reduce_max", "reduce_min", "reduce_sum", "cumsum"),
}
NEEDS_WHOLE_COUNT = "needs a whole count of rows, and the weights are fractions"

_CONTROL_FLOW = RuleTable[Sequence[jax.Array]]()
"""Each rule takes the interpreter, the step and its operands, and runs the step's bodies."""


@dataclass(eq=False)
class Interpreter:
    """Runs steps as written, with the samples' total weights in place of their sizes."""

    sizes: Sizes
    totals: Sequence[jax.Array]
    whole: bool
    """Whether the weights are whole numbers."""
    traced: bool
    """Whether the result may be differentiated in the data."""

    def __post_init__(self) -> None:
        self.dtype = self.totals[0].dtype
        self.known: dict[Value, Any] = {}
        """Arrays, or what a form puts in their place: sorted rows, or polynomials."""

    def run(self, body: Body, operands: Sequence[jax.Array]) -> list[jax.Array]:
        self.known.update(zip(body.inputs, operands, strict=True))
        for step in body.steps:
            results = self.apply(step, [self.read(each) for each in step.inputs])
            self.known.update(zip(step.outputs, results, strict=True))
        return [jnp.asarray(self.read(each)) for each in body.outputs]

    def read(self, value: Value) -> jax.Array:
        if value.constant is None:
            return self.known[value]
        if not value.follows_size:
            return value.constant
        number = self.sizes.follow(value, lambda each: each.constant, self.totals)
        return self.typed(jnp.asarray(number), value)

    def apply(self, step: Step, operands: Sequence[jax.Array]) -> Sequence[object]:
        """Return a step's results. Each form overrides this for the steps on rows."""
        if step.kind == "inside":
            if step.name not in CUSTOM_RULES and any(map(_is_fraction, step.inputs, operands)):
                raise Underivable(NEEDS_WHOLE_COUNT, step)
            return _CONTROL_FLOW[step.name](self, step, list(operands))
        results = self.bind(step, operands)
        return [self.finished_sum(step, results[0])] if step.kind == "reduce" else results

    def bind(self, step: Step, operands: Sequence[jax.Array]) -> list[jax.Array]:
        """Run a step as it was written."""
        if step.name == "stop_gradient" and not self.traced:
            return list(operands)  # It is meant for the user's gradients, and not for influence.
        if step.name in CUSTOM_RULES and not (self.traced or step.bodies[0].steps):
            return _custom(self, step, list(operands))  # So is a rule that changes no value.
        if step.inverts:
            return list(inverting_svd(step.equation, *operands))
        if any(map(_is_fraction, step.inputs, operands)):
            if step.name == "convert_element_type":
                return [self.typed(operands[0], step.outputs[0])]
            if step.name not in _TAKE_FRACTIONS:
                raise Underivable(NEEDS_WHOLE_COUNT, step)
            pairs = zip(step.inputs, operands, strict=True)
            operands = [jnp.asarray(x, self.dtype) if v.dtype.kind in "iu" else x for v, x in pairs]
        return run_equation(step.equation, operands)

    def typed(self, result: jax.Array, value: Value) -> jax.Array:
        """Give a weighted result the type that the jaxpr expects, unless that would round it."""
        if value.dtype.kind in "iu" and result.dtype.kind == "f":
            return (
                jnp.round(result).astype(value.dtype) if self.whole else result.astype(self.dtype)
            )
        return result.astype(value.dtype)

    def finished_sum(self, step: Step, total: jax.Array) -> jax.Array:
        """Give a sum its type. One along a broadcast, such as ``ones(len(x))``, grows with it."""
        total = self.typed(total, step.outputs[0])
        for places in reduced_axes(step).values():
            value, axis = step.inputs[places[0][0]], places[0][1]
            if axis in value.growing_axes and all(
                step.inputs[i].axes[a] == SAME for i, a in places
            ):
                length = self.sizes.length(value, axis, self.totals)
                total = self.typed(total / value.shape[axis] * length, step.outputs[0])
        return total

    def without_derivative(self, step: Step, operands: Sequence[jax.Array]) -> list[jax.Array]:
        """Return the operands of a step whose derivative rule knows nothing of the weights."""
        raise Underivable(NO_WEIGHTS_IN_RULE, step)


def _is_fraction(value: Value, operand: object) -> bool:
    is_count = getattr(value.dtype, "kind", "") in ("i", "u")
    return is_count and isinstance(operand, jax.Array) and operand.dtype.kind == "f"


@_CONTROL_FLOW.register("scan")
def _scan(interpreter: Interpreter, step: Step, operands: list[jax.Array]) -> list[jax.Array]:
    fixed, carried = scan_counts(step.equation)

    def turn(
        carry: list[jax.Array], slices: list[jax.Array]
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        results = interpreter.run(step.bodies[0], [*operands[:fixed], *carry, *slices])
        return results[:carried], results[carried:]

    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    start, scanned = operands[fixed : fixed + carried], operands[fixed + carried :]
    return jax.tree.leaves(lax.scan(turn, start, scanned, **options))


@_CONTROL_FLOW.register("while")
def _while(interpreter: Interpreter, step: Step, operands: list[jax.Array]) -> list[jax.Array]:
    (test, body), first = step.bodies, step.params["cond_nconsts"]
    last = first + step.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: interpreter.run(test, [*operands[:first], *carry])[0],
        lambda carry: interpreter.run(body, [*operands[first:last], *carry]),
        operands[last:],
    )


@_CONTROL_FLOW.register("cond")
def _cond(interpreter: Interpreter, step: Step, operands: list[jax.Array]) -> list[jax.Array]:
    branches = [functools.partial(interpreter.run, body, operands[1:]) for body in step.bodies]
    return lax.switch(operands[0], branches)


@_CONTROL_FLOW.register(*CUSTOM_RULES)
def _custom(interpreter: Interpreter, step: Step, operands: list[jax.Array]) -> list[jax.Array]:
    if interpreter.traced:
        operands = interpreter.without_derivative(step, operands)
    return interpreter.run(step.bodies[0], [operands[at] for at in step.passed_inside()])
