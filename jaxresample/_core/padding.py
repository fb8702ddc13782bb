"""Pads samples to one of a few capacities, so that a new size needs no new program."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, row_count
from jaxresample._data.data import Data
from jaxresample._engine import Engine
from jaxresample._engine.cache import cached
from jaxresample._plans.base import LARGEST_CAPACITY, PlannedSample, capacity_for
from jaxresample._plans.deletion import Unchanged
from jaxresample._statistics.base import PaddedForm, Route, Statistic

# Sums cost the same whatever the capacity, and so can share a larger one.
_LEAST_FOR_SUMS, _LEAST = 256, 32
_MOST_COLUMNS_FOR_SUMS = 8
_LARGEST_TABLE = 2**22
_STEPS_TO_PERMUTE = 4
_LIGHT = 2**26  # Steps in all. Padding then costs a few tens of milliseconds at most.
_HEAVY = 2**31  # Beyond this, padding costs more than a compilation.


@dataclass(frozen=True)
class Padding:
    """Samples filled up to ``capacity`` rows, with rows that get no weight and are never drawn."""

    capacity: int
    arguments: Sample
    sizes: list[np.int32]
    form: PaddedForm
    """For the samples' own sizes."""
    cheap: bool
    """Whether a replicate costs the same however much padding there is."""

    @classmethod
    def choose(
        cls,
        statistic: Statistic,
        data: Data,
        replicates: int,
        pooled: bool = False,
        only_light: bool = False,
    ) -> "Padding | None":
        """Return None if the statistic cannot be padded, or the work deserves its own program."""
        leaves = jax.tree.leaves(data.arguments)
        if max(data.sizes) > LARGEST_CAPACITY or not data.is_finite():
            return None
        columns = sum(leaf.size // len(leaf) for leaf in leaves)
        cheap = (
            columns <= _MOST_COLUMNS_FOR_SUMS
            and not pooled
            and statistic.ignores_padding(data.arguments)
        )
        capacity = capacity_for(max(data.sizes), _LEAST_FOR_SUMS if cheap else _LEAST)
        form = capacity * columns <= _LARGEST_TABLE and statistic.padded(data.arguments, capacity)
        # Splitting a pool into groups walks through its padding too.
        rows = _STEPS_TO_PERMUTE * capacity * len(data.sizes) if pooled else sum(data.sizes)
        if not form or (work := replicates * form.work(rows)) > _HEAVY:
            return None
        # Long runs are often repeated at one size, so the first that is met gets its own program.
        key = "first size", form.identity or statistic.name, capacity, pooled
        if work > _LIGHT and (only_light or cached(key, lambda: data.sizes) == data.sizes):
            return None
        arguments = padded_rows(data.arguments, capacity)
        return cls(capacity, arguments, list(map(np.int32, data.sizes)), form, cheap)

    def estimate(self, engine: Engine) -> PyTree:
        """Return the estimate, or None if it cannot be traced."""
        form = self.form

        def evaluate(arguments: Sample, sizes: list[jax.Array], values: PyTree) -> PyTree:
            return OnLeadingRows(form.bind(values), sizes).evaluate(arguments)

        name = form.identity and ("padded", form.identity, len(self.sizes))
        try:
            run = engine.stage(evaluate, self.arguments, self.sizes, form.values, name=name)
        except Exception:
            return None
        return engine.fetch(run())


@dataclass(frozen=True, eq=False, repr=False)
class OnLeadingRows(Statistic):
    """A statistic of padded samples, whose true sizes are traced."""

    inner: Statistic
    sizes: Sequence[jax.Array]

    form = "rows"

    def evaluate(self, data: Sample) -> PyTree:
        rows, dtype = row_count(data), jax.tree.leaves(data)[0].dtype
        weights = [Unchanged(used=size).weights(rows, dtype, None) for size in self.sizes]
        return self.inner.weigher(data)(weights)

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        return super().route(parts) if parts[0].plan.gives_data else self.inner.route(parts)

    def fallback_route(self, parts: Sequence[PlannedSample]) -> Route:
        return self.inner.fallback_route(parts)


def padded_rows(arguments: Sample, capacity: int) -> Sample:
    """Pad with copies of evenly spaced rows, so that pivots stay typical of the sample."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        spare = capacity - len(leaf)
        return np.concatenate([leaf, leaf[np.arange(spare) * len(leaf) // max(spare, 1)]])

    return jax.tree.map(pad, arguments)
