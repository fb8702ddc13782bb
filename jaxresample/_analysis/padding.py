"""Pads samples to one of a few capacities, so that a new size needs no new program."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxresample._arrays import Array, Sample, Tree, row_count
from jaxresample._engine import Engine
from jaxresample._engine.cache import cached
from jaxresample._inputs.data import Data
from jaxresample._plans.base import Part
from jaxresample._plans.padded import LARGEST_CAPACITY, Whole, capacity_for
from jaxresample._statistics.base import Fit, Route, Statistic

# Sums cost the same whatever the capacity, and so can share a larger one.
_LEAST_FOR_SUMS, _LEAST = 256, 32
_MOST_COLUMNS_FOR_SUMS = 8
_LARGEST_TABLE = 2**22
_STEPS_TO_DEAL = 4
_LIGHT = 2**26  # Steps in all. Padding then costs a few tens of milliseconds at most.
_HEAVY = 2**31  # Beyond this, padding costs more than a compilation.


@dataclass(frozen=True)
class Padding:
    capacity: int
    arguments: Sample
    sizes: list[np.int32]
    fit: Fit
    """For the samples' own sizes."""
    cheap: bool

    @classmethod
    def choose(
        cls,
        statistic: Statistic,
        data: Data,
        replicates: int,
        pooled: bool = False,
        only_light: bool = False,
    ) -> "Padding | None":
        """None if the statistic cannot be padded, or the work deserves a program of its own."""
        leaves = jax.tree.leaves(data.arguments)
        if max(data.sizes) > LARGEST_CAPACITY or not data.is_finite():
            return None
        columns = sum(leaf.size // len(leaf) for leaf in leaves)
        roomy = (
            columns <= _MOST_COLUMNS_FOR_SUMS and not pooled and statistic.is_cheap(data.arguments)
        )
        capacity = capacity_for(max(data.sizes), _LEAST_FOR_SUMS if roomy else _LEAST)
        fit = capacity * columns <= _LARGEST_TABLE and statistic.fit(data.arguments, capacity)
        # Dealing a pool into groups walks through its padding too.
        rows = _STEPS_TO_DEAL * capacity * len(data.sizes) if pooled else sum(data.sizes)
        if not fit or (work := replicates * fit.work(rows)) > _HEAVY:
            return None
        # Long runs are often repeated at one size, so the first that is met gets its own program.
        key = "first size", fit.identity or statistic.name, capacity, pooled
        if work > _LIGHT and (only_light or cached(key, lambda: data.sizes) == data.sizes):
            return None
        arguments = padded_rows(data.arguments, capacity)
        return cls(capacity, arguments, list(map(np.int32, data.sizes)), fit, roomy)

    def estimate(self, engine: Engine) -> Tree:
        """None if it cannot be traced, which the sample itself will then explain."""
        fit = self.fit

        def evaluate(arguments: Sample, sizes: list[Array], values: Tree) -> Tree:
            return OnLeadingRows(fit.bind(values), sizes).evaluate(arguments)

        name = fit.identity and ("padded", fit.identity, len(self.sizes))
        try:
            run = engine.stage(evaluate, self.arguments, self.sizes, fit.values, name=name)
        except Exception:
            return None
        return engine.fetch(run())


@dataclass(frozen=True, eq=False, repr=False)
class OnLeadingRows(Statistic):
    """A statistic of padded samples, whose true sizes are traced."""

    inner: Statistic
    sizes: Sequence[Array]

    form = "rows"

    def evaluate(self, data: Sample) -> Tree:
        rows, dtype = row_count(data), jax.tree.leaves(data)[0].dtype
        weights = [Whole(size).weights(rows, dtype, None) for size in self.sizes]
        return self.inner.weigher(data)(weights)

    def route(self, parts: Sequence[Part]) -> Route:
        return super().route(parts) if parts[0].plan.gives_data else self.inner.route(parts)

    def careful_route(self, parts: Sequence[Part]) -> Route:
        return self.inner.careful_route(parts)


def padded_rows(arguments: Sample, capacity: int) -> Sample:
    """With copies of evenly spaced rows, so that pivots and bases stay typical of the sample."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        spare = capacity - len(leaf)
        return np.concatenate([leaf, leaf[np.arange(spare) * len(leaf) // max(spare, 1)]])

    return jax.tree.map(pad, arguments)
