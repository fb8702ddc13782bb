"""Least-squares models, fitted on standardised columns so that badly scaled inputs do no harm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Tree, along_rows, as_table, divide, is_traced, matmul, root
from jaxresample._inputs.arguments import not_negative, whole_number
from jaxresample._learning.model import Model


class Scaling(NamedTuple):
    centre: Array
    inverse_scale: Array
    """Zero for a constant column, which then drops out."""

    @classmethod
    def of(cls, x: Array, weights: Array) -> "Scaling":
        centre = matmul(weights, x) / weights.sum()
        centre += matmul(weights, x - centre[None]) / weights.sum()
        scale = root(matmul(weights, (x - centre[None]) ** 2) / weights.sum())
        constant = scale <= jnp.finfo(x.dtype).eps * jnp.abs(centre)
        return cls(centre, divide(1, jnp.where(constant, 0, scale), otherwise=0))

    def apply(self, x: Array) -> Array:
        return (x - self.centre[None]) * self.inverse_scale[None]


class LinearFit(NamedTuple):
    """Predictions are ``level + scaling.apply(x) @ slopes``."""

    scaling: Scaling
    level: Array
    slopes: Array

    def predict(self, x: Tree) -> Array:
        return self.level[None] + matmul(self.scaling.apply(table_of(x)), self.slopes)


@dataclass(frozen=True, eq=False)
class LeastSquaresModel(Model):
    hat_diagonal: Callable[[Tree], Array] | None = None
    terms: int | None = None
    """Coefficients for each column of x, or None if they are penalised."""

    _takes_weights = True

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


def table_of(x: Tree) -> Array:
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


def pseudo_inverse(matrix: Array) -> Array:
    # The default cutoff grows with the rows, and in float32 would discard real directions.
    cutoff = 4 * (matrix.shape[1] + math.sqrt(len(matrix))) * jnp.finfo(matrix.dtype).eps
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.pinv(matrix, rtol=cutoff)


def _solver(x: Array, weights: Array, penalty: Array) -> tuple[Scaling, Array]:
    """The scaling, and the matrix that takes centred responses to slopes."""
    scaling, roots = Scaling.of(x, weights), root(weights)
    design = roots[:, None] * scaling.apply(x)
    if penalty is None:
        return scaling, pseudo_inverse(design) * roots[None]
    ridge = root(jnp.asarray(penalty, x.dtype)) * scaling.inverse_scale
    # A heavily penalised column must not make the others look negligible.
    lengths = jax.lax.stop_gradient(jnp.sqrt(weights.sum() + ridge**2))
    inverse = pseudo_inverse(jnp.vstack([design, jnp.diag(ridge)]) / lengths[None])
    return scaling, inverse[:, : len(x)] * roots[None] / lengths[:, None]


@jax.jit
def _fit(x: Array, y: Array, weights: Array, penalty: Array) -> LinearFit:
    weights = counts_for(x, weights)
    scaling, solver = _solver(x, weights, penalty)
    level = (along_rows(weights, y) * y).sum(axis=0) / weights.sum()
    return LinearFit(scaling, level, matmul(solver, y - level[None]))


@jax.jit
def _hat_diagonal(x: Array, penalty: Array) -> Array:
    scaling, solver = _solver(x, counts_for(x, None), penalty)
    return 1 / len(x) + (scaling.apply(x) * solver.T).sum(axis=1)


def _penalised(penalty: Array, terms: int | None) -> Model:
    return LeastSquaresModel(
        lambda x, y, weights=None: _fit(table_of(x), jnp.asarray(y), weights, penalty),
        LinearFit.predict,
        hat_diagonal=lambda x: _hat_diagonal(table_of(x), penalty),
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
