"""Logistic regression by Newton's method, as a model and as a statistic."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxresample._base.arrays import Array, PyTree, Sample, is_traced, matmul
from jaxresample._data.encodings import table_as_written
from jaxresample._engine.settings import with_own_settings
from jaxresample._models.curvature import Curvature, Penalty, decompose, pseudo_inverse
from jaxresample._models.linear import (
    LinearFit,
    Scaling,
    counts_for,
    read_penalty,
    table_of,
    varying,
)
from jaxresample._models.model import Model
from jaxresample._statistics.base import Weigher
from jaxresample._statistics.built_in import Public, publish
from jaxresample._statistics.least_squares import REGRESSORS, ols, whitening_matrix
from jaxresample._statistics.means import centre_of

_MOST_STEPS = 100
_STEP_LENGTHS = 4.0 ** -np.arange(6)
_SETTLED = 0.01  # In log odds.

_NewtonState: TypeAlias = tuple[jax.Array, jax.Array, jax.Array, jax.Array | int]
"""The coefficients, their loss, its last fall, and the number of steps."""


class _Logistic(Model):
    _takes_weights = True
    _predicts = "probabilities"

    def _check(self, x: PyTree, y: Array) -> None:
        _require_binary(y)


class Coefficients(Public):
    """The statistic ``stats.logistic``: an unpenalised fit for any weights."""

    name = "logistic"
    arity = 2
    paired = True
    smooth = True
    regresses = True

    def check(self, data: Sample) -> None:
        _require_binary(data[1])

    def weigher(self, data: Sample) -> Weigher:
        x = table_as_written(data[0])
        return lambda weights: _coefficients(x, data[1], weights[0])

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return ols.component_names(columns)


def _require_binary(y: Array) -> None:
    is_column = getattr(y, "ndim", None) == 1
    if not (is_column and (is_traced(y) or np.isin(y[~np.isnan(y)], (0, 1)).all())):
        raise ValueError("logistic needs y as a 1-D array of 0 and 1. Pass y == positive_label.")


@jax.jit
@with_own_settings
def _coefficients(x: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
    weights = weights / weights.mean()
    pivot = centre_of(x, weights)
    centred = x - pivot[None]
    basis = whitening_matrix(lax.stop_gradient(jnp.sqrt(abs(weights))[:, None] * centred))
    design = jnp.column_stack([jnp.ones_like(y), matmul(centred, basis)])
    fitted = _optimum(design, y, weights, Penalty(jnp.zeros(1, x.dtype), jnp.ones_like(design[0])))
    slopes = matmul(basis, fitted[1:])
    found = _is_maximum(*lax.stop_gradient((fitted, design, y, weights)))
    usable = found & ((y == 0) | (y == 1)).all()
    return jnp.where(usable, jnp.append(fitted[0] - matmul(pivot, slopes), slopes), np.nan)


def _is_maximum(
    coefficients: jax.Array, design: jax.Array, y: jax.Array, weights: jax.Array
) -> jax.Array:
    """Return whether the likelihood peaks here, for a design with orthonormal columns.

    If the classes are separated, even in part, a Newton step from anywhere moves some row's log
    odds by at least 1. A shorter step would leave residuals that keep their signs and are
    orthogonal to the design, which separation rules out. Rounding can hide the step only where
    the curvature has all but vanished.
    """
    signs = 2 * y - 1
    misses = jax.nn.sigmoid(-signs * matmul(design, coefficients))
    hessian = matmul(design.T * (weights * misses * (1 - misses))[None], design)
    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(hessian))
    step = matmul(axes, matmul(matmul(weights * signs * misses, design), axes) / curvatures)
    settled = (abs(matmul(design, step)) < _SETTLED) | (weights == 0)
    return settled.all() & (curvatures[0] > jnp.finfo(y.dtype).eps ** 0.8 * weights.sum())


@jax.jit
@with_own_settings
def _fit(x: jax.Array, y: jax.Array, weights: jax.Array | None, alpha: jax.Array) -> LinearFit:
    weights, alpha = counts_for(x, weights), alpha.astype(x.dtype)
    scaling = Scaling.of(x, weights, alpha)
    design = jnp.column_stack([jnp.ones_like(weights), scaling.apply(x)])
    penalty = Penalty(alpha, jnp.pad(scaling.inverse_scale**2, (1, 0)))
    coefficients = _optimum(design, y.astype(x.dtype), weights, penalty)
    return LinearFit(scaling, coefficients[0], coefficients[1:])


@jax.custom_jvp
def _optimum(design: jax.Array, y: jax.Array, weights: jax.Array, penalty: Penalty) -> jax.Array:
    """Return the coefficients that minimise `_objective`, with implicit derivatives."""
    problem = (design, y, weights, penalty.diagonal)
    coefficients = jnp.where(varying(design, weights), _minimise(*problem), 0)
    return jnp.where(jnp.isnan(_objective(coefficients, *problem)), jnp.nan, coefficients)


@_optimum.defjvp
@with_own_settings
def _optimum_derivative(problem: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    """The optimum moves so that the gradient stays zero. This rule can itself be differentiated."""
    design, _, weights, penalty = problem
    coefficients = _optimum(*problem)
    probability = jax.nn.sigmoid(matmul(design, coefficients))
    spreads = weights * probability * (1 - probability)
    _, axes = decompose(*_hessian(*lax.stop_gradient((design, spreads, penalty.diagonal))))
    # The Hessian is a square already.
    axes = axes._replace(inverse_roots=jnp.sqrt(axes.inverse_roots))

    def gradient(
        design: jax.Array, y: jax.Array, weights: jax.Array, penalty: Penalty
    ) -> tuple[jax.Array, PyTree]:
        curvature = Curvature.of(axes, design, spreads, penalty)
        assert curvature.penalty is not None
        misses = weights * (jax.nn.sigmoid(matmul(design, coefficients)) - y)
        return matmul(misses, design) + matmul(curvature.penalty, coefficients), curvature

    _, change, (basis, inverse, _) = jax.jvp(gradient, problem, tangents, has_aux=True)
    return coefficients, -matmul(basis, matmul(inverse, matmul(change, basis)))


def _objective(
    coefficients: jax.Array, design: jax.Array, y: jax.Array, weights: jax.Array, ridge: jax.Array
) -> jax.Array:
    scores = matmul(design, coefficients)
    losses = jnp.logaddexp(0, (1 - 2 * y) * scores)
    return (weights * losses).sum() + (ridge * coefficients**2).sum() / 2


def _hessian(
    design: jax.Array, spreads: jax.Array, ridge: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the Hessian scaled to a diagonal of ones, and the units that scale it."""
    hessian = jnp.nan_to_num(matmul(design.T * spreads[None], design) + jnp.diag(ridge))
    units = jnp.where(jnp.diagonal(hessian) > 0, lax.rsqrt(jnp.diagonal(hessian)), 0)
    return hessian * jnp.outer(units, units), units


def _newton_step(
    coefficients: jax.Array, design: jax.Array, y: jax.Array, weights: jax.Array, ridge: jax.Array
) -> jax.Array:
    probability = jax.nn.sigmoid(matmul(design, coefficients))
    gradient = matmul(weights * (probability - y), design) + ridge * coefficients
    hessian, units = _hessian(design, weights * probability * (1 - probability), ridge)
    return -units * matmul(pseudo_inverse(hessian), units * gradient)


def _minimise(*problem: jax.Array) -> jax.Array:
    """Take damped Newton steps until the loss stops falling, as it does even with separation."""
    design, _, weights, _ = problem
    negligible = jnp.finfo(design.dtype).eps * weights.sum()

    def improve(state: _NewtonState) -> _NewtonState:
        coefficients, loss, _, steps = state
        step = _newton_step(coefficients, *problem)
        trials = coefficients[None] + jnp.outer(_STEP_LENGTHS.astype(design.dtype), step)
        losses = jax.vmap(lambda trial: _objective(trial, *problem))(trials)
        # Near the optimum the losses differ by rounding alone, and the full step is the best.
        best = jnp.argmax(losses <= losses.min() + 4 * negligible)
        return trials[best], losses[best], loss - losses[best], steps + 1

    infinity = jnp.asarray(jnp.inf, design.dtype)
    start: _NewtonState = jnp.zeros_like(design[0]), infinity, infinity, 0
    return lax.while_loop(
        lambda state: (state[2] > negligible) & (state[3] < _MOST_STEPS),
        improve,
        start,
    )[0]


def logistic(alpha: ArrayLike = 0) -> Model:
    """Return the model of logistic regression for y in {0, 1}. It predicts the probability of 1.

    Parameters
    ----------
    alpha : float
        The slopes are penalised by ``alpha |w|² / 2``: scikit-learn's ``C = 1 / alpha``.

    Returns
    -------
    Model
        Its ``fit`` also takes counts for the rows, as ``weights``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> model = jrs.models.logistic()
    >>> params = model.fit([0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 1, 1])
    >>> round(float(model.predict(params, [1])[0]), 3)
    0.667
    """
    penalty = read_penalty(alpha)
    return _Logistic(
        lambda x, y, weights=None: _fit(table_of(x), jnp.asarray(y), weights, penalty),
        lambda params, x: jax.nn.sigmoid(params.predict(x)),
    )


logistic_statistic = publish(
    Coefficients(),
    "Return the coefficients of the log odds of y on x, by maximum likelihood.",
    REGRESSORS | {"y": "The response: 0 or 1."},
    "The intercept, then the slopes; NaN if x is collinear, or separates the classes even in part.",
    example=("[0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 1, 1]", [-0.693, 1.386]),
)
