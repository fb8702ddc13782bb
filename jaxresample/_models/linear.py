"""Least-squares models, fitted on standardised columns so that badly scaled inputs do no harm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxresample._base.arrays import (
    Array,
    PyTree,
    along_rows,
    as_table,
    divide,
    is_traced,
    matmul,
    root,
)
from jaxresample._data.columns import Columns
from jaxresample._data.encodings import Record, is_encoded, table_as_written
from jaxresample._data.options import not_negative, whole_number
from jaxresample._data.records import as_record
from jaxresample._engine.settings import with_own_settings
from jaxresample._models.curvature import (
    Curvature,
    Penalty,
    PrincipalAxes,
    decompose,
    differentiated_as,
)
from jaxresample._models.model import Model

# A degree beyond the rows gets the shortest solution, so that a search can pass through it.
_HIGHEST_DEGREE_ON_FEW_ROWS = 200


class Scaling(NamedTuple):
    """The shift and scale that standardise each column."""

    centre: jax.Array
    inverse_scale: jax.Array
    """Zero for a constant column with no penalty, which then drops out."""

    @classmethod
    def of(cls, x: jax.Array, weights: jax.Array, alpha: jax.Array | None = None) -> "Scaling":
        centre = matmul(weights, x) / weights.sum()
        centre += matmul(weights, x - centre[None]) / weights.sum()
        # In units of the mean deviation no square overflows or vanishes.
        unit = lax.stop_gradient(matmul(abs(weights), abs(x - centre[None])) / weights.sum())
        unit = jnp.where(unit > 0, unit, 1)
        squares = ((x - centre[None]) / unit[None]) ** 2
        # A row of no weight may lie far out.
        squares = jnp.minimum(squares, jnp.finfo(x.dtype).max)
        scale = unit * root(matmul(weights, squares) / weights.sum())
        constant = scale <= jnp.finfo(x.dtype).eps * jnp.abs(centre)
        # Under a penalty a constant column's slope is zero, but its derivatives are not.
        stand_in = 0 if alpha is None else jnp.where(scale == 0, root(lax.stop_gradient(alpha)), 0)
        return cls(centre, divide(1, jnp.where(constant, stand_in, scale), otherwise=0))

    @with_own_settings
    def apply(self, x: jax.Array) -> jax.Array:
        return (x - self.centre[None]) * self.inverse_scale[None]


class LinearFit(NamedTuple):
    """Predictions are ``level + scaling.apply(x) @ slopes``."""

    scaling: Scaling
    level: jax.Array
    slopes: jax.Array

    @with_own_settings
    def predict(self, x: PyTree) -> jax.Array:
        return self.level[None] + matmul(self.scaling.apply(table_of(x)), self.slopes)


@dataclass(frozen=True, eq=False)
class LeastSquaresModel(Model):
    """A model whose leave-one-out predictions follow from one fit and its leverages."""

    hat_diagonal: Callable[[PyTree], jax.Array] | None = None
    terms: int | None = None
    """Coefficients for each column of x, or None if they are penalised."""

    _takes_weights = True
    _predicts = "numbers"

    def _parameter_count(self, x: PyTree, y: Array) -> int | None:
        columns = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(x))
        return None if self.terms is None else (1 + self.terms * columns) * math.prod(y.shape[1:])

    def _leave_one_out(self, x: PyTree, y: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        if self.hat_diagonal is None:
            return None
        slack = 1 - self.hat_diagonal(x)
        trusted = slack > jnp.finfo(slack.dtype).eps ** (1 / 3)
        residuals = y - self.predict(self.fit(x, y), x)
        return y - residuals / along_rows(jnp.where(trusted, slack, 1), y), trusted.all()


@with_own_settings
def table_of(x: PyTree) -> jax.Array:
    """Return x as a (rows, columns) array of floats."""
    if is_encoded(x := as_record(x, "x")) or isinstance(x, Columns | Record):
        x = x.to_numpy() if isinstance(x, Columns) else table_as_written(x)
    table = as_table(jax.tree.map(jnp.asarray, x) if isinstance(x, dict) else jnp.asarray(x))
    return jnp.asarray(table, None if jnp.issubdtype(table.dtype, jnp.floating) else float)


def counts_for(x: jax.Array, weights: jax.Array | None) -> jax.Array:
    return jnp.ones_like(x[:, 0]) if weights is None else jnp.asarray(weights, x.dtype)


def read_penalty(alpha: ArrayLike) -> Array:
    """Check ``alpha``, and return it as an array, whose value can change with no new compile."""
    not_negative("alpha", alpha)
    if np.ndim(alpha):
        raise ValueError("alpha must be one number. To compare several, use jrs.select_model.")
    return jnp.reshape(alpha, 1) if is_traced(alpha) else np.full(1, alpha, np.float64)


def varying(design: jax.Array, weights: jax.Array) -> jax.Array:
    """Return which centred columns are not all zero, on the rows that have weight."""
    return ((design != 0) & (weights != 0)[:, None]).any(axis=0)


def _standardised(
    x: jax.Array, weights: jax.Array, alpha: jax.Array | None
) -> tuple[Scaling, jax.Array, Penalty | None]:
    alpha = None if alpha is None else alpha.astype(x.dtype)
    scaling = Scaling.of(x, weights, alpha)
    penalty = None if alpha is None else Penalty(alpha, scaling.inverse_scale**2)
    return scaling, scaling.apply(x), penalty


def _decomposed(
    design: jax.Array, weights: jax.Array, penalty: Penalty | None
) -> tuple[jax.Array, PrincipalAxes]:
    design, weights, penalty = lax.stop_gradient((design, weights, penalty))
    weighted = jnp.sqrt(weights)[:, None] * design
    if penalty is None:
        return decompose(weighted, jnp.ones_like(design[0]))
    # A heavily penalised column must not make the others look negligible.
    units = lax.rsqrt(weights.sum() + penalty.diagonal)
    stacked = jnp.vstack([weighted, jnp.diag(jnp.sqrt(penalty.diagonal))])
    left, axes = decompose(stacked * units[None], units)
    return left[: len(design)], axes


def _slopes(
    y: jax.Array,
    axes: PrincipalAxes,
    design: jax.Array,
    weights: jax.Array,
    penalty: Penalty | None,
) -> jax.Array:
    basis, inverse, _ = Curvature.of(axes, design, weights, penalty)
    return matmul(basis, matmul(inverse, matmul(matmul(design, basis).T * weights[None], y)))


def _leverages(
    axes: PrincipalAxes, design: jax.Array, weights: jax.Array, penalty: Penalty | None
) -> jax.Array:
    basis, inverse, _ = Curvature.of(axes, design, weights, penalty)
    whitened = matmul(design, basis)
    return (matmul(whitened, inverse) * whitened).sum(axis=1)


@jax.jit
@with_own_settings
def _fit(
    x: jax.Array, y: jax.Array, weights: jax.Array | None, alpha: jax.Array | None
) -> LinearFit:
    weights = counts_for(x, weights)
    scaling, design, penalty = _standardised(x, weights, alpha)
    level = (along_rows(weights, y) * y).sum(axis=0) / weights.sum()
    centred = y - level[None]
    left, axes = _decomposed(design, weights, penalty)
    basis = (
        (axes.units * varying(design, weights))[:, None]
        * axes.directions
        * axes.inverse_roots[None]
    )
    slopes = matmul(basis, matmul(left.T * jnp.sqrt(lax.stop_gradient(weights))[None], centred))
    slopes = differentiated_as(_slopes, slopes, centred, axes, design, weights, penalty)
    return LinearFit(scaling, level, slopes)


@jax.jit
def _hat_diagonal(x: jax.Array, alpha: jax.Array | None) -> jax.Array:
    weights = counts_for(x, None)
    _, design, penalty = _standardised(x, weights, alpha)
    left, axes = _decomposed(design, weights, penalty)
    leverages = (left**2).sum(axis=1)
    return 1 / len(x) + differentiated_as(_leverages, leverages, axes, design, weights, penalty)


def _penalised(alpha: Array | None, terms: int | None) -> Model:
    return LeastSquaresModel(
        lambda x, y, weights=None: _fit(table_of(x), jnp.asarray(y), weights, alpha),
        LinearFit.predict,
        hat_diagonal=lambda x: _hat_diagonal(table_of(x), alpha),
        terms=terms,
    )


def linear() -> Model:
    """Return the model of least squares with an intercept.

    Returns
    -------
    Model
        Its ``fit`` also takes counts for the rows, as ``weights``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> model = jrs.models.linear()
    >>> params = model.fit([0, 1, 2], [1, 3, 5])
    >>> round(float(model.predict(params, [3])[0]), 3)
    7.0
    """
    return _penalised(None, terms=1)


def ridge(alpha: ArrayLike) -> Model:
    """Return the model that minimises ``|y - b - Xw|² + alpha |w|²``, as in scikit-learn.

    Parameters
    ----------
    alpha : float
        The penalty on the slopes, zero or more. It may be traced.

    Returns
    -------
    Model
        Its ``fit`` also takes counts for the rows, as ``weights``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> model = jrs.models.ridge(2)
    >>> params = model.fit([0, 1, 2], [1, 3, 5])
    >>> round(float(model.predict(params, [3])[0]), 3)
    5.0
    """
    return _penalised(read_penalty(alpha), terms=None)


def polynomial(degree: int) -> Model:
    """Return the model of least squares on each column's powers, without interactions.

    Parameters
    ----------
    degree : int
        The highest power.

    Returns
    -------
    Model
        Its ``fit`` also takes counts for the rows, as ``weights``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> model = jrs.models.polynomial(2)
    >>> params = model.fit([0, 1, 2], [0, 1, 4])
    >>> round(float(model.predict(params, [3])[0]), 3)
    9.0
    """
    degree = whole_number("degree", degree, least=0)

    def powers(scaling: Scaling, x: PyTree) -> jax.Array:
        unit = scaling.apply(table_of(x))
        return jnp.hstack([unit**power for power in range(1, degree + 1)] or [0 * unit])

    @with_own_settings
    def scaling_of(x: PyTree, weights: jax.Array | None = None) -> Scaling:
        table = table_of(x)
        if degree > max(len(table), _HIGHEST_DEGREE_ON_FEW_ROWS):
            raise ValueError(
                f"{len(table)} rows cannot determine a polynomial of degree {degree:,}. Choose a "
                "degree below the number of rows."
            )
        return Scaling.of(table, counts_for(table, weights))

    def fit(x: PyTree, y: jax.Array, weights: jax.Array | None = None) -> tuple[Scaling, LinearFit]:
        scaling = scaling_of(x, weights)
        return scaling, _fit(powers(scaling, x), jnp.asarray(y), weights, None)

    return LeastSquaresModel(
        fit,
        lambda params, x: params[1].predict(powers(params[0], x)),
        hat_diagonal=lambda x: _hat_diagonal(powers(scaling_of(x), x), None),
        terms=degree,
    )
