"""The sums form of a function whose rows stay, while a column of sampling weights is rescaled.

In ``sum(w * g(x))``, to multiply w by a factor is to count the row that many times. So if every sum
that involves w has just one factor w in each term, the ordinary sums form gives the value, with two
changes: ``len(x)`` stays as it is, and whatever does not involve w runs as written.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import jax

from jaxresample._derive.aranges import is_zero
from jaxresample._derive.derivation import Derivation
from jaxresample._derive.rules import LAYOUTS
from jaxresample._derive.sizes import Sizes
from jaxresample._derive.steps import Body, Step, Underivable, Value

_ADDITIVE = {"add", "add_any", "sub", "neg", "copy", "convert_element_type", "reduce_sum", *LAYOUTS}


@dataclass(frozen=True, eq=False)
class RescaledDerivation(Derivation):
    """Only `sums` applies. ``totals`` must be the sample's own size."""

    leaves: tuple[int, ...] = field(kw_only=True)
    """The places of the sampling weights among the sample's leaves."""

    @property
    def key(self) -> Hashable:
        return super().key, "rescaled", self.leaves

    def _with_sizes(self) -> tuple[Body, Sizes]:
        body, sizes = super()._with_sizes()
        _keep_weighted_sums(body, {body.inputs[len(self.captured) + at] for at in self.leaves})
        return body, sizes

    def _totals(self, found: list[jax.Array]) -> list[jax.Array]:
        return found


def _keep_weighted_sums(body: Body, scaled: set[Value]) -> None:
    """Make every step plain but the sums of ``scaled`` values, which carry their row's factor."""
    varying: set[Value] = set()
    for step in body.steps:
        varies, has_factor = (not each.isdisjoint(step.inputs) for each in (varying, scaled))
        if not has_factor or _tests_for_nan(step):
            if varies and step.kind != "plain":
                raise Underivable("combines rows without their weights", step)
            step.kind = "plain"
        elif not _is_linear(step, scaled):
            raise Underivable("is not linear in the weights", step)
        elif step.kind == "reduce":
            varies = True
        else:
            scaled.update(step.outputs)
        if varies:
            varying.update(step.outputs)


def _tests_for_nan(step: Step) -> bool:
    return step.name == "ne" and step.inputs[0] is step.inputs[1]


def _is_linear(step: Step, scaled: set[Value]) -> bool:
    has_factor = [each in scaled for each in step.inputs]
    terms = [each in scaled or is_zero(each) for each in step.inputs]
    if step.outputs[0].dtype.kind != "f":
        return False
    return {
        "mul": sum(has_factor) == 1,
        "dot_general": sum(has_factor) == 1,
        "div": has_factor == [True, False],
        "select_n": all(terms[1:]),
        "scatter-add": step.kind == "reduce" and has_factor == [False, False, True],
    }.get(step.name, step.name in _ADDITIVE and all(terms))
