"""Local linear regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, divide, is_traced, take
from jaxresample._inputs.arguments import real_number
from jaxresample._inputs.columns import read_array
from jaxresample._statistics.base import Statistic, Weigher


@dataclass(frozen=True, eq=False, repr=False)
class Lowess(Statistic):
    points: Array
    span: float
    grid: tuple[float, ...] | None = None

    name = "lowess"
    arity = 2
    paired = True
    smooth = True

    def check(self, data: Sample) -> None:
        if any(getattr(argument, "ndim", None) != 1 for argument in data):
            raise ValueError("lowess needs x and y as 1-D arrays. Pass one column each.")

    def weigher(self, data: Sample) -> Weigher:
        x, y = data
        offsets = x[None] - jnp.asarray(self.points).astype(x.dtype)[:, None]
        nearest_first = jnp.argsort(jnp.abs(offsets), axis=1)
        offsets, y = jnp.take_along_axis(offsets, nearest_first, axis=1), take(y, nearest_first)
        return lambda weights: jax.vmap(self._fit_at_zero)(
            offsets, y, take(weights[0], nearest_first)
        )

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return tuple(f"x = {point:g}" for point in self.grid or ())

    def _fit_at_zero(self, x: Array, y: Array, counts: Array) -> Array:
        slack = 1 + 8 * jnp.finfo(x.dtype).eps
        neighbours = jnp.maximum(jnp.floor(self.span * counts.sum() * slack), 2)
        needed = jnp.cumsum(counts) - counts < neighbours
        radius = jnp.where(needed & (counts > 0), jnp.abs(x), 0).max()
        inside = (jnp.abs(x) < radius) | (x == 0)
        x = jnp.where(inside, divide(x, radius, otherwise=0), 0 * x)
        kernel = jnp.where(inside, counts * (1 - jnp.abs(x) ** 3) ** 3, 0)
        kernel = divide(kernel, kernel.sum())

        mean_x, mean_y = (kernel * x).sum(), (kernel * y).sum()
        covariance = (kernel * (x - mean_x) * (y - mean_y)).sum()
        # If the window holds one x alone, the fit is its mean.
        variance = (kernel * (x - mean_x) ** 2).sum()
        varies = variance > 32 * jnp.finfo(x.dtype).eps * mean_x**2
        slope = divide(covariance, jnp.where(varies, variance, 0), otherwise=0)
        return mean_y - slope * mean_x


def lowess(grid: Any, span: float = 2 / 3) -> Statistic:
    """The lowess curve of y on x, at each point of ``grid``.

    Each point is a tricube-weighted line through the nearest ``span * n`` rows. There are no
    robustness iterations.
    """
    points, _ = read_array(grid, "grid")
    if points.ndim != 1 or not points.size or not (is_traced(points) or np.isfinite(points).all()):
        raise ValueError(
            "grid must be a 1-D array of finite points, such as np.linspace(0, 1, 50)."
        )
    if not 0 < real_number("span", span) <= 1:
        raise ValueError(f"span is the share of rows in each fit: use 0 < span <= 1, not {span}.")
    return Lowess(points, float(span), None if is_traced(points) else tuple(points.tolist()))
