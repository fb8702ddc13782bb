"""Means, central moments and their ratios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxresample._arrays import (
    Array,
    Sample,
    Tree,
    as_table,
    divide,
    from_table,
    root,
)
from jaxresample._statistics.built_in import require_two_columns, side_by_side
from jaxresample._statistics.means import Centre, Combine, OfMeans, centre_of, variance_from


class Central(NamedTuple):
    """Each column's mean and central moments, with divisor n, as far as they were computed."""

    count: Array
    mean: Array
    variance: Array = None
    third: Array = None
    fourth: Array = None


@dataclass(frozen=True, eq=False, repr=False)
class OfMoments(OfMeans):
    """A function of each column's first ``order`` moments."""

    name: str
    order: int
    formula: Callable[[Central], Tree]
    flattens: bool = False
    """Whether to pool the columns, as NumPy's functions do without ``axis``."""

    arity = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "takes_powers", self.order > 1)

    def expand(self, data: Sample, centre: Centre) -> tuple[Array, Combine]:
        columns = as_table(data)
        pivot = centre(columns)
        if self.flattens:
            pivot = centre_of(pivot[:, None])
        powers = [(columns - pivot[None]) ** power for power in range(1, self.order + 1)]
        if self.flattens:
            powers = [power.mean(axis=1, keepdims=True) for power in powers]

        def combine(means: Array, count: Array) -> Tree:
            value = self.formula(_central(count, pivot, *means.reshape(self.order, -1)))
            if self.flattens:
                return value[0]
            return jax.tree.map(lambda flat: from_table(flat, data[0]), value)

        return jnp.concatenate(powers, axis=1), combine

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return () if self.flattens else columns[0]


def _central(count: Array, pivot: Array, first: Array, *higher: Array) -> Central:
    moments = [variance_from(higher[0], first)] if higher else []
    if len(higher) > 1:
        moments.append(higher[1] - 3 * first * higher[0] + 2 * first**3)
    if len(higher) > 2:
        moments.append(higher[2] - 4 * first * higher[1] + 6 * first**2 * higher[0] - 3 * first**4)
    return Central(count, pivot + first, *moments)


class Correlation(OfMeans):
    """Pearson's correlation of paired x and y, column by column if they have several."""

    name = "corr"
    arity = 2

    def check(self, data: Sample) -> None:
        require_two_columns(self.name, data)

    def expand(self, data: Sample, centre: Centre) -> tuple[Array, Combine]:
        x, y = side_by_side(*data)
        shape, x, y = x.shape[1:], as_table(x), as_table(y)
        x, y = x - centre(x)[None], y - centre(y)[None]

        def combine(means: Array, count: Array) -> Array:
            mean_x, mean_y, xx, yy, xy = means.reshape(5, *shape)
            spread = root(variance_from(xx, mean_x)) * root(variance_from(yy, mean_y))
            return jnp.clip(divide(xy - mean_x * mean_y, spread), -1, 1)

        return jnp.concatenate([x, y, x * x, y * y, x * y], axis=1), combine


def unbiased_variance(moments: Central) -> Array:
    return divide(moments.variance * moments.count, jnp.asarray(moments.count - 1))


mean = OfMoments("mean", 1, lambda moments: moments.mean)
var = OfMoments("var", 2, lambda moments: moments.variance)
std = OfMoments("std", 2, lambda moments: root(moments.variance))
unbiased_var = OfMoments("unbiased_var", 2, unbiased_variance)
skew = OfMoments("skew", 3, lambda moments: divide(moments.third, root(moments.variance) ** 3))
kurtosis = OfMoments("kurtosis", 4, lambda moments: divide(moments.fourth, moments.variance**2) - 3)
corr = Correlation()
