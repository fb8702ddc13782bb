"""Runs a tagged function. The two forms differ only in how they treat rows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._arrays import Array
from jaxresample._derive.rules import LAYOUTS
from jaxresample._derive.sizes import Sizes, moves, stretched_axes
from jaxresample._derive.steps import CUSTOM_RULES, Body, Step, Underivable, Value
from jaxresample._derive.tags import SAME, passed_inside, reduced_axes, scan_counts
from jaxresample._graphs.graph import bind, results_of

# A count of rows with fractional weights is no whole number, though the jaxpr says that it is.
_TAKE_FRACTIONS = {
    *LAYOUTS,
    *("abs", "add", "copy", "integer_pow", "max", "min", "mul", "neg", "select_n", "square", "sub"),
    *("eq", "ge", "gt", "le", "lt", "ne", "reduce_max", "reduce_min", "reduce_sum", "cumsum"),
}


class Runner:
    def __init__(self, sizes: Sizes, totals: Sequence[Array], whole: bool, traced: bool) -> None:
        """``traced`` says that the result may be differentiated in the data."""
        self.sizes, self.totals, self.whole, self.traced = sizes, totals, whole, traced
        self.dtype = totals[0].dtype
        self.known: dict[Value, Any] = {}

    def run(self, body: Body, operands: Sequence[Any]) -> list[Any]:
        self.known.update(zip(body.inputs, operands, strict=True))
        for step in body.steps:
            results = self.apply(step, [self.read(each) for each in step.inputs])
            self.known.update(zip(step.outputs, results, strict=True))
        return [self.read(each) for each in body.outputs]

    def read(self, value: Value) -> Any:
        if value.constant is None:
            return self.known[value]
        if not moves(value):
            return value.constant
        return self.typed(jnp.asarray(self.follow(value, lambda twin: twin.constant)), value)

    def follow(self, owner: Step | Value, read: Callable[[Any], Any]) -> Any:
        return self.sizes.follow(owner, read, self.totals)

    def typed(self, result: Array, value: Value) -> Array:
        """Give a weighted result the type that the jaxpr expects, unless that would round it."""
        if value.dtype.kind in "iu" and result.dtype.kind == "f":
            return (
                jnp.round(result).astype(value.dtype) if self.whole else result.astype(self.dtype)
            )
        return result.astype(value.dtype)

    def apply(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.kind == "inside":
            return self._inside(step, operands)
        results = self.bind(step, operands)
        return [self.stretched(step, results[0])] if step.kind == "reduce" else results

    def bind(self, step: Step, operands: Sequence[Any]) -> list[Array]:
        """Run a step as it was written."""
        if step.name == "stop_gradient" and not self.traced:
            return list(operands)  # It is meant for the user's gradients, and not for influence.
        pairs = list(zip(step.inputs, operands, strict=True))
        if any(_is_fraction(*pair) for pair in pairs):
            if step.name == "convert_element_type":
                return [self.typed(operands[0], step.outputs[0])]
            if step.name not in _TAKE_FRACTIONS:
                raise Underivable(
                    "needs a whole count of rows, and the weights are fractions", step
                )
            operands = [jnp.asarray(x, self.dtype) if v.dtype.kind in "iu" else x for v, x in pairs]
        return results_of(step.equation, bind(step.equation, *operands))

    def stretched(self, step: Step, total: Array) -> Array:
        """Scale a sum along a broadcast, such as ``ones(len(x))``, to the length it would have."""
        for places in reduced_axes(step).values():
            value, axis = step.inputs[places[0][0]], places[0][1]
            if axis in stretched_axes(value) and all(
                step.inputs[i].axes[a] == SAME for i, a in places
            ):
                length = self.follow(value, lambda twin, axis=axis: twin.shape[axis])  # type: ignore[misc]
                total = self.typed(total / value.shape[axis] * length, step.outputs[0])
        return total

    def _inside(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if any(map(_is_fraction, step.inputs, operands)) and step.name not in CUSTOM_RULES:
            raise Underivable("needs a whole count of rows, and the weights are fractions", step)

        def call(body: Body, *values: Any) -> list[Array]:
            return list(map(jnp.asarray, self.run(body, values)))

        if step.name == "scan":
            fixed, carried = scan_counts(step)

            def turn(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
                results = call(step.bodies[0], *operands[:fixed], *carry, *slices)
                return results[:carried], results[carried:]

            options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
            start, scanned = operands[fixed : fixed + carried], operands[fixed + carried :]
            return jax.tree.leaves(lax.scan(turn, start, scanned, **options))
        if step.name == "while":
            (test, body), first = step.bodies, step.params["cond_nconsts"]
            last = first + step.params["body_nconsts"]
            return lax.while_loop(
                lambda carry: call(test, *operands[:first], *carry)[0],
                lambda carry: call(body, *operands[first:last], *carry),
                operands[last:],
            )
        if step.name == "cond":
            branches = [lambda body=body: call(body, *operands[1:]) for body in step.bodies]
            return lax.switch(operands[0], branches)
        if self.traced:
            raise Underivable("has its own derivative rule, which cannot be given weights", step)
        return self.run(step.bodies[0], [operands[at] for at in passed_inside(step)])


def _is_fraction(value: Value, operand: Any) -> bool:
    is_count = getattr(value.dtype, "kind", "") in ("i", "u")
    return is_count and isinstance(operand, jax.Array) and operand.dtype.kind == "f"
