"""Statistics of a matrix of mean products: least squares and eigenvalues."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Sample, Tree, as_table, divide, matmul, root, row_count, take
from jaxresample._inputs.order import table_as_written
from jaxresample._plans.base import Part
from jaxresample._statistics.base import Route, Statistic, Unsure, Weigher
from jaxresample._statistics.means import Centre, Combine, OfMeans, centre_of, variance_from

# A table of every product grows with the square of the columns. Past this, weights are used.
_LARGEST_TABLE = 2**25

Columns: TypeAlias = tuple[Array, Callable[[Array], Tree]]


class OfProducts(OfMeans):
    def columns(self, data: Sample, centre: Centre, weights: Array = None) -> Columns:
        """Return columns Z, and the statistic as a function of the mean of Z'Z."""
        raise NotImplementedError

    def expand(self, data: Sample, centre: Centre) -> tuple[Array, Combine]:
        columns, of_products = self.columns(data, centre)
        left, right = np.triu_indices(columns.shape[1])
        slot = np.zeros((columns.shape[1],) * 2, np.int32)
        slot[left, right] = slot[right, left] = np.arange(len(left))
        return columns[:, left] * columns[:, right], lambda means, _: of_products(take(means, slot))

    def evaluate(self, data: Sample) -> Tree:
        return Statistic.evaluate(self, data)

    def evaluate_plainly(self, data: Sample) -> Tree:
        columns, of_products = self.columns(data, lambda table: table.mean(axis=0))
        return of_products(matmul(columns.T, columns) / len(columns))

    def weigher(self, data: Sample) -> Weigher:
        def weigh(weights: Sequence[Array]) -> Tree:
            centre = functools.partial(centre_of, weights=weights[0])
            return _weighed(*self.columns(data, centre, weights[0]), weights[0])

        return weigh

    def _route(self, part: Part, expanded: Callable[[int], tuple[Array, Combine]]) -> Route:
        if self.has_linear_jackknife(part.sample) or not part.plan.gives_weights:
            return super()._route(part, expanded)
        columns = self.columns(part.sample, centre_of)
        return Unsure(lambda number: _weighed(*columns, part.weights(number)))

    def has_linear_jackknife(self, data: Sample) -> bool:
        width = 1 + sum(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(data))
        return row_count(data) * width * (width + 1) // 2 <= _LARGEST_TABLE


class LeastSquares(OfProducts):
    """Least-squares coefficients of y on the columns of x, the intercept first."""

    name = "ols"
    arity = 2

    def check(self, data: Sample) -> None:
        if getattr(data[1], "ndim", None) not in (1, 2):
            raise ValueError("ols(x, y) needs y as a 1-D array, or 2-D for several responses.")

    def columns(self, data: Sample, centre: Centre, weights: Array = None) -> Columns:
        x, y = table_as_written(data[0]), as_table(data[1])
        x_pivot, y_pivot = centre(x), centre(y)
        # Normal equations square the condition number, so they are formed in a basis where it is 1.
        scale = 1 if weights is None else jnp.sqrt(jnp.abs(weights) / weights.mean())[:, None]
        basis = orthonormal_basis(lax.stop_gradient(scale * (x - x_pivot[None])))
        design = [jnp.ones_like(x[:, :1]), matmul(x - x_pivot[None], basis)]

        def coefficients(products: Array) -> Array:
            solution = _solve_normal_equations(products[: 1 + len(basis)])
            slopes = matmul(basis, solution[1:])
            intercept = y_pivot + solution[0] - matmul(x_pivot, slopes)
            return jnp.vstack([intercept, slopes]).reshape(-1, *data[1].shape[1:])

        return jnp.concatenate([*design, y - y_pivot[None]], axis=1), coefficients

    def evaluate_plainly(self, data: Sample) -> Tree:
        """By ``lstsq``, as the basis of `columns` needs all the rows at once."""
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

    def columns(self, data: Sample, centre: Centre, weights: Array = None) -> Columns:
        x = as_table(data)

        def share(products: Array) -> Array:
            means, squares = products[0, 1:], products[1:, 1:]
            covariance = squares - jnp.outer(means, means)
            # Some eigensolvers never return from a NaN; the total carries it to the result.
            largest = jnp.linalg.eigvalsh(jnp.nan_to_num(covariance))[-1]
            return divide(largest, variance_from(jnp.trace(squares), root((means**2).sum())))

        return jnp.concatenate([jnp.ones_like(x[:, :1]), x - centre(x)[None]], axis=1), share


def _weighed(columns: Array, of_products: Callable[[Array], Tree], weights: Array) -> Tree:
    return of_products(matmul(columns.T * weights[None], columns) / weights.sum())


@jax.jit
def orthonormal_basis(x: Array) -> Array:
    """A matrix that makes the columns of x orthonormal, or NaN if they are dependent."""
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
def _solve_normal_equations(augmented: Array) -> Array:
    """Gauss-Jordan elimination on [X'X | X'y], giving NaN if X'X is nearly singular.

    Library solvers return huge finite numbers for a matrix that is singular but for rounding.
    """
    width = len(augmented)
    floor = jnp.finfo(augmented.dtype).eps ** 0.4 * jnp.diagonal(augmented).max()

    def eliminate(matrix: Array, column: Array) -> tuple[Array, Array]:
        regular = matrix[column, column] > floor
        row = matrix[column] / jnp.where(regular, matrix[column, column], 1)
        is_pivot_row = (lax.iota(np.int32, width) == column)[:, None]
        return jnp.where(
            is_pivot_row, row[None], matrix - jnp.outer(matrix[:, column], row)
        ), regular

    solved, regular = lax.scan(eliminate, augmented, lax.iota(np.int32, width), unroll=width <= 4)
    return jnp.where(regular.all(), solved[:, width:], jnp.nan)


ols = LeastSquares()
eigenratio = EigenRatio()
