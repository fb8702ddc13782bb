"""The sample as it stands, whose rows may each stand for a count of equal rows."""

from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, float_type
from jaxresample._data.data import Data
from jaxresample._derive.sizes import UNKNOWN
from jaxresample._engine import Engine
from jaxresample._plans.base import Plan, PlannedSample
from jaxresample._plans.counted import Counted
from jaxresample._plans.deletion import Unchanged
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.derived import Derived


def unchanged_plans(data: Data) -> list[Plan]:
    """Return the plan that leaves each sample as it is."""
    return [Counted(x) for x in data.counts] if data.counts else [Unchanged() for _ in data.sizes]


def identity_on(
    statistic: Statistic, data: Data, totals: tuple[int, ...] | None = None
) -> Hashable:
    """Return what a program may be cached under, or None, since it would hold the counts."""
    return None if data.counts else statistic.identity_on(data.arguments, totals)


def with_its_counts(statistic: Statistic, data: Data, engine: Engine) -> Callable[[Sample], PyTree]:
    """Return the statistic as a function of rows like those of ``data``, with their counts.

    It raises `LacksWeights` if only the rows, written out, could give the value.
    """
    if (counts := data.counts) is None:
        return statistic.evaluate

    def in_python(arguments: Sample) -> PyTree:
        if not statistic.has_weights:
            raise statistic.lacks_weights(data.why_in_python or statistic.best_form(arguments)[1])
        weights: list[Any] = [each.astype(float_type(arguments)) for each in counts]
        return statistic.weigher(arguments)(weights)

    def compiled(arguments: Sample) -> PyTree:
        if isinstance(statistic, Derived) and statistic.is_users:
            # It will be traced at the full size, where np.ones(len(x)) would fill the memory.
            made = engine.trace(statistic.evaluate, arguments)[1]
            if any(size in np.shape(each) for each in made for size in data.sizes):
                raise statistic.lacks_weights(f"an array that it makes {UNKNOWN}")
        samples = [arguments] if data.paired else [(each,) for each in arguments]
        pairs = zip(samples, counts, strict=True)
        parts = [PlannedSample(sample, Counted(own), engine.placement) for sample, own in pairs]
        return statistic.fallback_route(parts)(jnp.int32(0))

    return in_python if statistic.in_python else compiled
