"""BCa's acceleration from the values of a jackknife, which a result keeps for `map`.

It is Σ L³ / (6 (Σ L²)^1.5), where L is a row's or a cluster's influence within its stratum.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxresample._base.arrays import Array, divide, group_sums, matmul, namespace, root
from jaxresample._base.errors import warn
from jaxresample._engine.later import Later
from jaxresample._engine.threads import map_blocks
from jaxresample._results.base import STATIC, has_rank, pytree
from jaxresample._results.moments import deviations
from jaxresample._results.storage import Stored

N_GROUPINGS = 4

_MOST_VALUES_KEPT = 2**14
_EXTREMES_KEPT = 2**10
_WIDEST_TENSOR = 32
_NARROWEST_STRIP = 32


@pytree
class Influences(Stored):
    """One value of the statistic for each unit: the estimate less that unit's influence."""

    values: Array

    condenses = True
    """Whether each value is one unit's, so that `_condensed` can summarise them."""

    def influence(self, estimate: Array) -> Array:
        gaps = deviations(self.values, estimate)
        return namespace(gaps).where(namespace(gaps).isfinite(gaps), -gaps, 0)

    def sums(self, influence: Array) -> tuple[Array, Array]:
        """Return this part's share of Σ L² and of Σ L³."""
        squares = influence * influence  # NumPy's own cube is many times slower than two products.
        return squares.sum(axis=0), (squares * influence).sum(axis=0)


@pytree
class LeftOut(Influences):
    """The statistic without each unit in turn."""

    strata: bytes | None = field(default=None, metadata=STATIC)
    """The units' int32 codes, if there are several strata. JAX must hash them, not trace them."""

    def influence(self, estimate: Array) -> Array:
        influence, sizes = self._within_strata(deviations(self.values, estimate))
        return influence * divide(sizes - 1, sizes, otherwise=0)

    def _within_strata(self, gaps: Array) -> tuple[Array, Array]:
        return _centred(gaps, None if self.strata is None else np.frombuffer(self.strata, np.int32))


@pytree
class Replaced(LeftOut):
    """The statistic with others from its stratum in each unit's place."""

    stand_ins: int = field(default=1, metadata=STATIC)

    def influence(self, estimate: Array) -> Array:
        gaps = deviations(self.values, estimate).reshape(-1, self.stand_ins, len(estimate))
        xp = namespace(gaps)
        usable = xp.isfinite(gaps)
        mean = divide(xp.where(usable, gaps, 0).sum(axis=1), usable.sum(axis=1).astype(gaps.dtype))
        return self._within_strata(mean)[0]


@pytree
class GroupsLeftOut(Influences):
    """The statistic without each group of units, in `N_GROUPINGS` random groupings.

    A group has the same strata in every grouping. Its effects then differ only by influence within
    strata, and their k-statistics estimate its share of the two sums.
    """

    def influence(self, estimate: Array) -> Array:
        return _centred(
            deviations(self.values, estimate), np.arange(len(self.values)) // N_GROUPINGS
        )[0]

    def sums(self, influence: Array) -> tuple[Array, Array]:
        squares, cubes = super().sums(influence)
        k = N_GROUPINGS
        return squares / (k - 1), cubes * k / (k - 1) / (k - 2)


@pytree
class Tangent(Influences):
    """Many small influences, by their moments along a few axes.

    The values lie a step either way along each axis, so any function of them gives its own slopes.
    """

    squares: Array
    cubes: Array

    @classmethod
    def of(cls, estimate: np.ndarray, influence: np.ndarray) -> "Tangent":
        # Along principal axes, a contrast of nearly equal components loses no digits.
        scaled, units = _to_unit_size(influence)
        axes = np.linalg.eigh(scaled.T @ scaled)[1]
        along, lengths = _to_unit_size(scaled @ axes)
        steps = lengths[:, None] * axes.T * units
        cubes = np.array([(along * column[:, None]).T @ along for column in along.T])
        return cls(np.concatenate([estimate + steps, estimate - steps]), along.T @ along, cubes)

    def influence(self, estimate: Array) -> Array:
        back, forth = super().influence(estimate).reshape(2, -1, len(estimate))
        return (forth - back) / 2

    def sums(self, influence: Array) -> tuple[Array, Array]:
        def form(matrix: Array) -> Array:
            return (influence * matmul(matrix, influence)).sum(axis=0)

        terms = (slope * form(each) for slope, each in zip(influence, self.cubes, strict=True))
        cubes = functools.reduce(operator.add, terms)
        return namespace(influence).maximum(form(self.squares), 0), cubes


@pytree
class Jackknives(Stored):
    """Every sample's jackknife, and the estimate at the same precision."""

    estimate: Array
    parts: tuple[Influences, ...]
    epsilon: float = field(metadata=STATIC)

    def acceleration(self, name: str) -> Array:
        """Return each component's acceleration, or NaN where its jackknife is flat."""
        tables, xp = self.tables(), namespace(self)

        def of_strip(columns: slice) -> tuple[Array, Array]:
            return self.with_tables([x[:, columns] for x in tables], self.epsilon)._skewness()

        # NumPy's temporaries then stay in the cache.
        count, rows = len(self.estimate), sum(map(len, tables))
        strips = (
            map_blocks(of_strip, count, rows, _NARROWEST_STRIP) if xp is np else [self._skewness()]
        )
        value, blurred = map(xp.concatenate, zip(*strips, strict=True))
        if xp is np and self.epsilon > 1e-10 and blurred.any():
            warn(
                f"{name} runs in float32, whose rounding blurs the jackknife behind BCa. Subtract "
                "a typical value from the data, or use method='percentile'."
            )
        return value

    def _skewness(self) -> tuple[Array, Array]:
        """Return each component's acceleration, and whether rounding blurs it."""
        influences = [part.influence(self.estimate) for part in self.parts]
        xp = namespace(*influences)
        largest = functools.reduce(xp.maximum, (xp.abs(each).max(axis=0) for each in influences))
        noise = 2 * self.epsilon * xp.abs(self.estimate)
        flat = ~(largest > noise)
        unit = xp.where(flat, 1, largest)[None]
        sums = (part.sums(each / unit) for part, each in zip(self.parts, influences, strict=True))
        second, third = (functools.reduce(xp.add, terms) for terms in zip(*sums, strict=True))
        value = xp.where(flat, np.nan, divide(third, root(second) ** 3, otherwise=0) / 6)
        return value, (largest < 8 * noise) & ~flat

    def tables(self) -> list[Array]:
        """Return every value of the statistic that it holds, one a row."""
        return [self.estimate[None], *(part.values for part in self.parts)]

    def with_tables(self, tables: Sequence[Array], epsilon: float) -> "Jackknives":
        """Return the same design with other `tables`."""
        estimate, *values = tables
        parts = (replace(part, values=own) for part, own in zip(self.parts, values, strict=True))
        return Jackknives(estimate[0], tuple(parts), max(self.epsilon, epsilon))

    def bounded(self) -> "Jackknives":
        """Return it at a size that does not grow with the sample. A traced one stays whole."""
        short = all(len(part.values) <= _MOST_VALUES_KEPT for part in self.parts)
        if short or not has_rank(self.estimate, 1) or not has_rank(self.parts[0].values, 2):
            return self
        parts = (each for part in self.parts for each in _condensed(part, self.estimate))
        return replace(self, parts=tuple(parts))

    def _state(self) -> dict[str, Any]:
        return Stored._state(self.bounded())


class Acceleration(NamedTuple):
    """BCa's acceleration and the jackknife that gave it, or why that failed."""

    value: Array | Later[Array] | None = None
    jackknives: Jackknives | Later[Jackknives] | None = None
    why_none: str | None = None


def _condensed(part: Influences, estimate: Array) -> list[Influences]:
    """Keep the largest influences. Over the rest, a smooth function is as good as linear."""
    if len(part.values) <= _MOST_VALUES_KEPT or not part.condenses:
        return [part]
    influence, estimate = np.asarray(part.influence(estimate), float), np.asarray(estimate, float)
    order = np.argpartition(-np.abs(_to_unit_size(influence)[0]).max(axis=1), _EXTREMES_KEPT)
    largest, rest = np.split(order, [_EXTREMES_KEPT])
    extremes = Influences(estimate - influence[largest])
    if len(estimate) <= _WIDEST_TENSOR:
        return [extremes, Tangent.of(estimate, influence[rest])]
    # Sums over random groups have nearly the same two sums of powers.
    groups = np.random.default_rng(0).permutation(len(rest)) % (_MOST_VALUES_KEPT - _EXTREMES_KEPT)
    return [extremes, Influences(estimate - group_sums(influence[rest], groups))]


def _to_unit_size(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column over its largest magnitude, and those magnitudes."""
    sizes = np.abs(table).max(axis=0)
    return table / np.where(sizes > 0, sizes, 1), sizes


def _centred(gaps: Array, codes: np.ndarray | None) -> tuple[Array, Array]:
    """Return the group's mean less each gap (zero if it failed), and the group's size."""
    xp = namespace(gaps)
    usable = xp.isfinite(gaps)
    if codes is None:
        if xp is np and usable.all():
            return gaps.mean(axis=0) - gaps, np.array(len(gaps), float)
        codes = np.zeros(len(gaps), np.int32)
    gaps = xp.where(usable, gaps, 0)
    sizes = group_sums(usable.astype(gaps.dtype), codes)
    means = divide(group_sums(gaps, codes), sizes, otherwise=0)
    return xp.where(usable, means[codes] - gaps, 0), sizes[codes]
