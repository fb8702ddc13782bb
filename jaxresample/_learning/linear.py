"""Least-squares models, fitted on standardised columns so that badly scaled inputs do no harm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree, along_rows, as_table, divide, is_traced, matmul, root
from jaxresample._engine.settings import with_own_settings
from jaxresample._inputs.arguments import not_negative, whole_number
from jaxresample._inputs.kinds import is_kinded
from jaxresample._inputs.named import Columns
from jaxresample._inputs.order import table_as_written
from jaxresample._learning.curvature import Axes, Curvature, Penalty, decompose, differentiated_as
from jaxresample._learning.model import Model


class Scaling(NamedTuple):
    centre: Array
    inverse_scale: Array
    """Zero for a constant column with no penalty, which then drops out."""

    @classmethod
    def of(cls, x: Array, weights: Array, alpha: Array = None) -> "Scaling":
        centre = matmul(weights, x) / weights.sum()
        centre += matmul(weights, x - centre[None]) / weights.sum()
        scale = root(matmul(weights, (x - centre[None]) ** 2) / weights.sum())
        constant = scale <= jnp.finfo(x.dtype).eps * jnp.abs(centre)
        # Under a penalty a constant column's slope is zero, but its derivatives are not.
        stand_in = 0 if alpha is None else jnp.where(scale == 0, root(lax.stop_gradient(alpha)), 0)
        return cls(centre, divide(1, jnp.where(constant, stand_in, scale), otherwise=0))

    @with_own_settings
    def apply(self, x: Array) -> Array:
        return (x - self.centre[None]) * self.inverse_scale[None]


class LinearFit(NamedTuple):
    """Predictions are ``level + scaling.apply(x) @ slopes``."""

    scaling: Scaling
    level: Array
    slopes: Array

    @with_own_settings
    def predict(self, x: Tree) -> Array:
        return self.level[None] + matmul(self.scaling.apply(table_of(x)), self.slopes)


@dataclass(frozen=True, eq=False)
class LeastSquaresModel(Model):
    hat_diagonal: Callable[[Tree], Array] | None = None
    terms: int | None = None
    """Coefficients for each column of x, or None if they are penalised."""

    _takes_weights = True
    _predicts = "numbers"

    def _parameter_count(self, x: Tree, y: Array) -> int | None:
        columns = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(x))
        return None if self.terms is None else (1 + self.terms * columns) * math.prod(y.shape[1:])

    def _leave_one_out(self, x: Tree, y: Array) -> tuple[Array, Array] | None:
        if self.hat_diagonal is None:
            return None
        slack = 1 - self.hat_diagonal(x)
        trusted = slack > jnp.finfo(slack.dtype).eps ** (1 / 3)
        residuals = y - self.predict(self.fit(x, y), x)
        return y - residuals / along_rows(jnp.where(trusted, slack, 1), y), trusted.all()


@with_own_settings
def table_of(x: Tree) -> Array:
    if is_kinded(x) or isinstance(x, Columns):
        x = x.to_numpy() if isinstance(x, Columns) else table_as_written(x)
    table = as_table(jax.tree.map(jnp.asarray, x) if isinstance(x, dict) else jnp.asarray(x))
    return table if jnp.issubdtype(table.dtype, jnp.floating) else table.astype(float)


def counts_for(x: Array, weights: Array) -> Array:
    return jnp.ones_like(x[:, 0]) if weights is None else jnp.asarray(weights, x.dtype)


def read_penalty(alpha: Any) -> Array:
    """As an array of one, which unlike a scalar can change without a new compile."""
    not_negative("alpha", alpha)
    if np.ndim(alpha):
        raise ValueError("alpha must be one number. To compare several, use jrs.select_model.")
    return jnp.reshape(alpha, 1) if is_traced(alpha) else np.full(1, alpha, np.float64)


def varying(design: Array, weights: Array) -> Array:
    """Which centred columns are not all zero, on the rows that count."""
    return ((design != 0) & (weights != 0)[:, None]).any(axis=0)


def _standardised(x: Array, weights: Array, alpha: Array) -> tuple[Scaling, Array, Penalty | None]:
    alpha = None if alpha is None else alpha.astype(x.dtype)
    scaling = Scaling.of(x, weights, alpha)
    penalty = None if alpha is None else Penalty(alpha, scaling.inverse_scale**2)
    return scaling, scaling.apply(x), penalty


def _decomposed(design: Array, weights: Array, penalty: Penalty | None) -> tuple[Array, Axes]:
    design, weights, penalty = lax.stop_gradient((design, weights, penalty))
    weighted = jnp.sqrt(weights)[:, None] * design
    if penalty is None:
        return decompose(weighted, jnp.ones_like(design[0]))
    # A heavily penalised column must not make the others look negligible.
    units = lax.rsqrt(weights.sum() + penalty.diagonal)
    stacked = jnp.vstack([weighted, jnp.diag(jnp.sqrt(penalty.diagonal))])
    left, axes = decompose(stacked * units[None], units)
    return left[: len(design)], axes


def _slopes(y: Array, axes: Axes, design: Array, weights: Array, penalty: Penalty | None) -> Array:
    basis, inverse, _ = Curvature.of(axes, design, weights, penalty)
    return matmul(basis, matmul(inverse, matmul(matmul(design, basis).T * weights[None], y)))


def _leverages(axes: Axes, design: Array, weights: Array, penalty: Penalty | None) -> Array:
    basis, inverse, _ = Curvature.of(axes, design, weights, penalty)
    whitened = matmul(design, basis)
    return (matmul(whitened, inverse) * whitened).sum(axis=1)


@jax.jit
@with_own_settings
def _fit(x: Array, y: Array, weights: Array, alpha: Array) -> LinearFit:
    weights = counts_for(x, weights)
    scaling, design, penalty = _standardised(x, weights, alpha)
    level = (along_rows(weights, y) * y).sum(axis=0) / weights.sum()
    centred = y - level[None]
    left, axes = _decomposed(design, weights, penalty)
    basis = (axes.units * varying(design, weights))[:, None] * axes.directions * axes.reach[None]
    slopes = matmul(basis, matmul(left.T * jnp.sqrt(lax.stop_gradient(weights))[None], centred))
    slopes = differentiated_as(_slopes, slopes, centred, axes, design, weights, penalty)
    return LinearFit(scaling, level, slopes)


@jax.jit
def _hat_diagonal(x: Array, alpha: Array) -> Array:
    weights = counts_for(x, None)
    _, design, penalty = _standardised(x, weights, alpha)
    left, axes = _decomposed(design, weights, penalty)
    leverages = (left**2).sum(axis=1)
    return 1 / len(x) + differentiated_as(_leverages, leverages, axes, design, weights, penalty)


def _penalised(alpha: Array, terms: int | None) -> Model:
    return LeastSquaresModel(
        lambda x, y, weights=None: _fit(table_of(x), jnp.asarray(y), weights, alpha),
        LinearFit.predict,
        hat_diagonal=lambda x: _hat_diagonal(table_of(x), alpha),
        terms=terms,
    )


def linear() -> Model:
    """Least squares with an intercept."""
    return _penalised(None, terms=1)


def ridge(alpha: Any) -> Model:
    """Minimises ``|y - b - Xw|² + alpha |w|²``, as in scikit-learn. ``alpha`` may be traced."""
    return _penalised(read_penalty(alpha), terms=None)


def polynomial(degree: int) -> Model:
    """Least squares on the powers of each column up to ``degree``, without interactions."""
    degree = whole_number("degree", degree, least=0)

    def powers(scaling: Scaling, x: Tree) -> Array:
        unit = scaling.apply(table_of(x))
        return jnp.hstack([unit**power for power in range(1, degree + 1)] or [0 * unit])

    @with_own_settings
    def scaling_of(x: Tree, weights: Array = None) -> Scaling:
        table = table_of(x)
        return Scaling.of(table, counts_for(table, weights))

    def fit(x: Tree, y: Array, weights: Array = None) -> tuple[Scaling, LinearFit]:
        scaling = scaling_of(x, weights)
        return scaling, _fit(powers(scaling, x), jnp.asarray(y), weights, None)

    return LeastSquaresModel(
        fit,
        lambda params, x: params[1].predict(powers(params[0], x)),
        hat_diagonal=lambda x: _hat_diagonal(powers(scaling_of(x), x), None),
        terms=degree,
    )
