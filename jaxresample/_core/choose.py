"""Step three of a call: decide what the compiled program takes, and what it is cached under.

Nothing here runs or compiles. The form that each replicate is computed in (sums, weights or rows)
is the statistic's to choose, in `Statistic.route`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._core.counted import identity_on
from jaxresample._core.inspect import Problem
from jaxresample._core.padding import OnLeadingRows
from jaxresample._plans.base import Plan
from jaxresample._statistics.base import PaddedForm


@dataclass(frozen=True)
class Strategy:
    identity: Hashable
    """Equal for programs that compute the same, which spares a trace. None if that is unknown."""
    inputs: PyTree
    """The program's arguments."""
    restore: Callable[[PyTree], Problem]
    """Maps those arguments, as they are traced, to the problem on them."""
    capacity: int | None = None
    """The rows that each sample is padded to, so that nearby sizes share the program."""
    filled: float = 1
    """The share of a full sample's work that a replicate does."""


def choose(
    problem: Problem,
    plans: Sequence[Plan] = (),
    name: Hashable = None,
    totals: tuple[int, ...] | None = None,
) -> Strategy:
    """Pad the samples if the problem and each sample's plan allow it, or take them as they are.

    ``name`` stands for the plans, if it and the data's shapes determine them. ``totals`` are then
    the resamples' sizes, unless they are the samples' own.
    """
    if problem.padding and plans:
        sized = list(zip(plans, problem.data.sizes, strict=True))
        traced = [plan.padded(rows, problem.padding.capacity) for plan, rows in sized]
        sizes = [plan.total(rows) for plan, rows in sized]
        if all(traced) and (strategy := choose_padded(problem, traced, name, sizes)):
            return strategy
    arguments, identity = problem.on_device.arguments, None
    if name:
        with problem.engine.precision():
            identity = identity_on(problem.statistic, problem.on_device, totals)
    return Strategy(
        identity and (identity, name, problem.data.paired),
        arguments,
        lambda arguments: _on(problem, arguments),
    )


def choose_for_sample(problem: Problem) -> Strategy:
    """Choose for work on the samples themselves, with nothing drawn."""
    return choose_padded(problem, None) or choose(problem, name="sample")


def choose_padded(
    problem: Problem,
    plans: PyTree,
    name: Hashable = None,
    totals: Sequence[int | None] = (),
    pooled: bool = False,
) -> Strategy | None:
    """Pad the samples, if the statistic allows for resamples of ``totals`` rows.

    ``plans`` hold their sizes as values, and become arguments of the program.
    """
    if (padding := problem.padding) is None:
        return None
    form: PaddedForm | None = padding.form
    if pooled or (totals and tuple(totals) != problem.data.sizes):
        capacity = padding.capacity * (len(totals) if pooled else 1)
        with problem.engine.precision():
            form = problem.statistic.padded(problem.data.arguments, capacity, totals, pooled)
    if form is None:
        return None

    def restore(inputs: PyTree) -> Problem:
        arguments, sizes, values, plans = inputs
        statistic = OnLeadingRows(form.bind(values), sizes)
        return replace(_on(problem, arguments), statistic=statistic, plans=plans)

    ends_early = isinstance(plans, list) and plans[0].skips_padding and padding.cheap
    return Strategy(
        form.identity and ("padded", form.identity, name, problem.data.paired),
        (padding.arguments, padding.sizes, form.values, plans),
        restore,
        padding.capacity,
        max(problem.data.sizes) / padding.capacity if ends_early else 1,
    )


def _on(problem: Problem, arguments: Sample) -> Problem:
    return replace(problem, on_device=replace(problem.data, arguments=arguments), padding=None)
