"""The mean, the central moments and the correlation.

Their sums are written by hand: derived from plain functions, small calls take 2 to 6 times as long.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxresample._base.arrays import (
    PyTree,
    Sample,
    as_table,
    divide,
    from_table,
    root,
)
from jaxresample._statistics.built_in import (
    COLUMNS,
    PAIRS,
    Public,
    publish,
    require_two_columns,
    side_by_side,
)
from jaxresample._statistics.means import (
    Centre,
    Combine,
    OfMeans,
    centre_of,
    variance_from,
    warn_if_powers_leave_range,
)


class CentralMoments(NamedTuple):
    """Each column's mean and central moments, with divisor n, from its moments about a pivot."""

    n: jax.Array | int
    pivot: jax.Array
    raw: tuple[jax.Array, ...]
    """The means of the first few powers of ``x - pivot``."""

    @property
    def mean(self) -> jax.Array:
        return self.pivot + self.raw[0]

    @property
    def variance(self) -> jax.Array:
        return variance_from(self.raw[1], self.raw[0])

    @property
    def unbiased_variance(self) -> jax.Array:
        return divide(self.variance * self.n, jnp.asarray(self.n - 1))

    @property
    def third(self) -> jax.Array:
        first, second, third = self.raw[:3]
        return third - 3 * first * second + 2 * first**3

    @property
    def fourth(self) -> jax.Array:
        first, second, third, fourth = self.raw
        return fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4


@dataclass(frozen=True, eq=False, repr=False)
class OfMoments(OfMeans, Public):
    """A function of each column's first ``order`` moments."""

    name: str
    order: int
    formula: Callable[[CentralMoments], PyTree]
    flattens: bool = False
    """Whether to pool the columns, as NumPy's functions do without ``axis``."""

    arity = 1
    by_column = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "takes_powers", self.order > 1)

    def check(self, data: Sample) -> None:
        if self.takes_powers:
            warn_if_powers_leave_range(self.name, data, self.order)

    def expand(self, data: Sample, centre: Centre) -> tuple[jax.Array, Combine]:
        columns = as_table(data)
        pivot = centre(columns)
        if self.flattens:
            pivot = centre_of(pivot[:, None])
        powers = [(columns - pivot[None]) ** power for power in range(1, self.order + 1)]
        if self.flattens:
            powers = [power.mean(axis=1, keepdims=True) for power in powers]

        def combine(means: jax.Array, count: jax.Array | int) -> PyTree:
            value = self.formula(CentralMoments(count, pivot, (*means.reshape(self.order, -1),)))
            if self.flattens:
                return value[0]
            return jax.tree.map(lambda flat: from_table(flat, data[0]), value)

        return jnp.concatenate(powers, axis=1), combine

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return () if self.flattens else columns[0]


class Correlation(OfMeans, Public):
    """Pearson's correlation of paired x and y, column by column if they have several."""

    name = "corr"
    arity = 2
    by_column = True

    def check(self, data: Sample) -> None:
        require_two_columns(self.name, data)
        warn_if_powers_leave_range(self.name, data, 2)

    def expand(self, data: Sample, centre: Centre) -> tuple[jax.Array, Combine]:
        x, y = side_by_side(*data)
        shape = x.shape[1:]
        x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
        x, y = x - centre(x)[None], y - centre(y)[None]

        def combine(means: jax.Array, count: jax.Array | int) -> jax.Array:
            mean_x, mean_y, xx, yy, xy = means.reshape(5, *shape)
            spread = root(variance_from(xx, mean_x)) * root(variance_from(yy, mean_y))
            return jnp.clip(divide(xy - mean_x * mean_y, spread), -1, 1)

        return jnp.concatenate([x, y, x * x, y * y, x * y], axis=1), combine


def _of_moments(
    name: str, order: int, formula: Callable[[CentralMoments], PyTree], summary: str, example: float
) -> OfMoments:
    statistic = OfMoments(name, order, formula)
    return publish(statistic, summary, COLUMNS, "One for each column.", ("[1, 2, 3, 6]", example))


mean = _of_moments("mean", 1, lambda m: m.mean, "Return the mean.", 3.0)
var = _of_moments("var", 2, lambda m: m.variance, "Return the variance, with divisor n.", 3.5)
std = _of_moments(
    "std", 2, lambda m: root(m.variance), "Return the standard deviation, with divisor n.", 1.871
)
unbiased_var = _of_moments(
    "unbiased_var",
    2,
    lambda m: m.unbiased_variance,
    "Return the variance, with divisor n - 1.",
    4.667,
)
skew = _of_moments(
    "skew",
    3,
    lambda m: divide(m.third, root(m.variance) ** 3),
    "Return the skewness, with no correction for bias, as in SciPy.",
    0.687,
)
kurtosis = _of_moments(
    "kurtosis",
    4,
    lambda m: divide(m.fourth, m.variance**2) - 3,
    "Return the excess kurtosis, with no correction for bias, as in SciPy.",
    -1.0,
)
corr = publish(
    Correlation(),
    "Return Pearson's correlation of paired x and y.",
    PAIRS,
    "One for each column; NaN if x or y is constant.",
    example=("[1, 2, 3, 4], [1, 3, 2, 4]", 0.8),
)
