"""Least-squares fits as statistics: a regression, a principal component and a lowess curve."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxresample._base.arrays import (
    Array,
    PyTree,
    Sample,
    as_table,
    divide,
    is_traced,
    matmul,
    root,
    row_count,
    take,
)
from jaxresample._data.encodings import table_as_written
from jaxresample._data.floats import read_array
from jaxresample._data.options import real_number
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.base import Route, Shortcut, Statistic, Weigher
from jaxresample._statistics.built_in import Public, publish
from jaxresample._statistics.means import (
    Centre,
    Combine,
    OfMeans,
    centre_of,
    variance_from,
    warn_if_powers_leave_range,
)

# A table of every product grows with the square of the columns. Past this, weights are used.
_LARGEST_TABLE = 2**25

_Design: TypeAlias = tuple[jax.Array, Callable[[jax.Array], PyTree]]


class OfProducts(OfMeans, Public):
    """A function of the mean products of some columns, such as a covariance matrix."""

    def columns(self, data: Sample, centre: Centre, weights: jax.Array | None = None) -> _Design:
        """Return columns Z, and the statistic as a function of the mean of Z'Z."""
        raise NotImplementedError

    def expand(self, data: Sample, centre: Centre) -> tuple[jax.Array, Combine]:
        columns, of_products = self.columns(data, centre)
        left, right = np.triu_indices(columns.shape[1])
        slot = np.zeros((columns.shape[1],) * 2, np.int32)
        slot[left, right] = slot[right, left] = np.arange(len(left))
        return columns[:, left] * columns[:, right], lambda means, _: of_products(take(means, slot))

    def evaluate(self, data: Sample) -> PyTree:
        return Statistic.evaluate(self, data)

    def evaluate_plainly(self, data: Sample) -> PyTree:
        columns, of_products = self.columns(data, lambda table: table.mean(axis=0))
        return of_products(matmul(columns.T, columns) / len(columns))

    def weigher(self, data: Sample) -> Weigher:
        def weigh(weights: Sequence[jax.Array]) -> PyTree:
            centre = functools.partial(centre_of, weights=weights[0])
            return _of_weighted_products(*self.columns(data, centre, weights[0]), weights[0])

        return weigh

    def _route(
        self, part: PlannedSample, expanded: Callable[[int], tuple[jax.Array, Combine]]
    ) -> Route:
        if self.has_linear_jackknife(part.sample) or not part.plan.gives_weights:
            return super()._route(part, expanded)
        columns = self.columns(part.sample, centre_of)
        return Shortcut(lambda number: _of_weighted_products(*columns, part.weights(number)))

    def has_linear_jackknife(self, data: Sample) -> bool:
        width = 1 + sum(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(data))
        return row_count(data) * width * (width + 1) // 2 <= _LARGEST_TABLE


class LeastSquares(OfProducts):
    """Least-squares coefficients of y on the columns of x, the intercept first."""

    name = "ols"
    arity = 2
    regresses = True

    def check(self, data: Sample) -> None:
        if getattr(data[1], "ndim", None) not in (1, 2):
            raise ValueError("ols(x, y) needs y as a 1-D array, or 2-D for several responses.")
        warn_if_powers_leave_range(self.name, data[0], 2)

    def columns(self, data: Sample, centre: Centre, weights: jax.Array | None = None) -> _Design:
        x, y = table_as_written(data[0]), as_table(data[1])
        x_pivot, y_pivot = centre(x), centre(y)
        # Normal equations square the condition number, so they are formed in a basis where it is 1.
        scale = 1 if weights is None else jnp.sqrt(jnp.abs(weights) / weights.mean())[:, None]
        basis = whitening_matrix(lax.stop_gradient(scale * (x - x_pivot[None])))
        design = [jnp.ones_like(x[:, :1]), matmul(x - x_pivot[None], basis)]

        def coefficients(products: jax.Array) -> jax.Array:
            solution = _solve_normal_equations(products[: 1 + len(basis)])
            slopes = matmul(basis, solution[1:])
            intercept = y_pivot + solution[0] - matmul(x_pivot, slopes)
            return jnp.vstack([intercept, slopes]).reshape(-1, *data[1].shape[1:])

        return jnp.concatenate([*design, y - y_pivot[None]], axis=1), coefficients

    def evaluate_plainly(self, data: Sample) -> PyTree:
        """Fit by ``lstsq``, as the basis of `columns` needs all the rows at once."""
        x, y = table_as_written(data[0]), as_table(data[1])
        x_mean, y_mean, spread = x.mean(axis=0), y.mean(axis=0), x.std(axis=0)
        scaled = (x - x_mean[None]) / jnp.where(spread > 0, spread, 1)[None]
        least = jnp.finfo(x.dtype).eps ** 0.75
        solution, _, rank, _ = jnp.linalg.lstsq(scaled, y - y_mean[None], rcond=least)
        slopes = jnp.where(rank == len(spread), divide(solution, spread[:, None]), np.nan)
        intercept = y_mean - matmul(x_mean, slopes)
        return jnp.vstack([intercept, slopes]).reshape(-1, *data[1].shape[1:])

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return ("intercept", *(columns[0] or ("slope",)))


class EigenRatio(OfProducts):
    """The share of the total variance that lies along the first principal component."""

    name = "eigenratio"

    def check(self, data: Sample) -> None:
        warn_if_powers_leave_range(self.name, data, 2)

    def columns(self, data: Sample, centre: Centre, weights: jax.Array | None = None) -> _Design:
        x = as_table(data)

        def share(products: jax.Array) -> jax.Array:
            means, squares = products[0, 1:], products[1:, 1:]
            covariance = squares - jnp.outer(means, means)
            # Some eigensolvers never return from a NaN; the total carries it to the result.
            largest = jnp.linalg.eigvalsh(jnp.nan_to_num(covariance))[-1]
            return divide(largest, variance_from(jnp.trace(squares), root((means**2).sum())))

        return jnp.concatenate([jnp.ones_like(x[:, :1]), x - centre(x)[None]], axis=1), share


def _of_weighted_products(
    columns: jax.Array, of_products: Callable[[jax.Array], PyTree], weights: jax.Array
) -> PyTree:
    return of_products(matmul(columns.T * weights[None], columns) / weights.sum())


@jax.jit
def whitening_matrix(x: jax.Array) -> jax.Array:
    """Return a matrix that makes the columns of x orthonormal, or NaN if they are dependent."""
    rows, width = x.shape
    if rows <= width:
        return jnp.full((width, width), jnp.nan, x.dtype)
    lengths = jnp.linalg.norm(x, axis=0)
    if width == 1:
        return divide(rows**0.5, lengths)[None]
    triangle = jnp.linalg.qr(x, mode="r")
    independent = jnp.abs(jnp.diagonal(triangle)) > 64 * jnp.finfo(x.dtype).eps * lengths
    inverse = jax.scipy.linalg.solve_triangular(triangle, jnp.eye(width, dtype=x.dtype))
    return jnp.where(independent.all(), inverse * rows**0.5, jnp.nan)


@jax.jit
def _solve_normal_equations(augmented: jax.Array) -> jax.Array:
    """Solve [X'X | X'y] by Gauss-Jordan elimination, giving NaN if X'X is nearly singular.

    Library solvers return huge finite numbers for a matrix that is singular but for rounding.
    """
    width = len(augmented)
    floor = jnp.finfo(augmented.dtype).eps ** 0.4 * jnp.diagonal(augmented).max()

    def eliminate(matrix: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
        regular = matrix[column, column] > floor
        row = matrix[column] / jnp.where(regular, matrix[column, column], 1)
        is_pivot_row = (lax.iota(np.int32, width) == column)[:, None]
        return jnp.where(
            is_pivot_row, row[None], matrix - jnp.outer(matrix[:, column], row)
        ), regular

    solved, regular = lax.scan(eliminate, augmented, lax.iota(np.int32, width), unroll=width <= 4)
    return jnp.where(regular.all(), solved[:, width:], jnp.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Lowess(Public):
    """A local linear regression at each of ``points``."""

    points: Array
    span: float
    grid: tuple[float, ...] | None = None

    name = "lowess"
    arity = 2
    paired = True
    smooth = True

    @property
    def identity(self) -> Hashable:
        return self.grid and (self.name, self.grid, self.span)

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

    def _fit_at_zero(self, x: jax.Array, y: jax.Array, counts: jax.Array) -> jax.Array:
        """Return the local line's height at x = 0, for rows sorted by their distance from it."""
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


def lowess(grid: ArrayLike, span: float = 2 / 3) -> Statistic:
    """Make the statistic ``(x, y)`` that gives the lowess curve of y on x.

    Each point is a tricube-weighted line through the nearest rows. There are no robustness
    iterations.

    Parameters
    ----------
    grid : array_like
        The values of x at which to evaluate the curve.
    span : float
        The share of the rows in each fit.

    Returns
    -------
    statistic
        It gives one value for each point of ``grid``.

    References
    ----------
    Cleveland (1979), "Robust locally weighted regression and smoothing scatterplots", JASA 74.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> jrs.stats.lowess([1.5, 2.5], span=1)([0, 1, 2, 3, 4], [1, 3, 5, 7, 9]).round(3).tolist()
    [4.0, 6.0]
    """
    points, _ = read_array(grid, "grid")
    if points.ndim != 1 or not points.size or not (is_traced(points) or np.isfinite(points).all()):
        raise ValueError(
            "grid must be a 1-D array of finite points, such as np.linspace(0, 1, 50)."
        )
    if not 0 < real_number("span", span) <= 1:
        raise ValueError(f"span is the share of rows in each fit: use 0 < span <= 1, not {span}.")
    curve = Lowess(points, float(span), None if is_traced(points) else tuple(points.tolist()))
    parameters = {"x": "The predictor, 1-D.", "y": "The response, 1-D."}
    return publish(curve, "Return the lowess curve of y on x.", parameters, "One for each point.")


REGRESSORS = {"x": "The regressors, without a column of ones."}

ols = publish(
    LeastSquares(),
    "Return the least-squares coefficients of y on x.",
    REGRESSORS | {"y": "The response, or a column for each of several."},
    "The intercept, then the slopes; NaN if the regressors are collinear.",
    example=("[0, 1, 2], [1, 3, 5]", [1.0, 2.0]),
)
eigenratio = publish(
    EigenRatio(),
    "Return the share of the total variance that lies along the first principal component.",
    {"*data": "The variables: the columns of one array, or several paired arguments."},
    "The largest eigenvalue of the covariance matrix, over the sum of all.",
    example=("[[2, 0], [-2, 0], [0, 1], [0, -1]]", 0.8),
    reference="Efron and Tibshirani (1993), An Introduction to the Bootstrap, section 7.2.",
)
