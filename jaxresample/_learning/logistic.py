"""Logistic regression by Newton's method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree, is_traced, matmul
from jaxresample._learning.linear import (
    LinearFit,
    Scaling,
    counts_for,
    pseudo_inverse,
    read_penalty,
    table_of,
)
from jaxresample._learning.model import Model

_MOST_STEPS = 100
_STEP_LENGTHS = 4.0 ** -np.arange(6)


class _Logistic(Model):
    _takes_weights = True

    def _check(self, x: Tree, y: Array) -> None:
        if y.ndim != 1 or not (is_traced(y) or np.isin(y[~np.isnan(y)], (0, 1)).all()):
            raise ValueError(
                "logistic needs y as a 1-D array of 0 and 1. Pass y == positive_label."
            )


@jax.jit
def _fit(x: Array, y: Array, weights: Array, penalty: Array) -> LinearFit:
    weights = counts_for(x, weights)
    scaling = Scaling.of(x, weights)
    design = jnp.column_stack([jnp.ones_like(weights), scaling.apply(x)])
    ridge = jnp.pad(penalty.astype(x.dtype) * scaling.inverse_scale**2, (1, 0))
    problem = (design, y.astype(x.dtype), weights, ridge)
    optimum = _minimise(*lax.stop_gradient(problem))
    # At the optimum a Newton step has no length, but its derivative is the optimum's own.
    step = _newton_step(optimum, *problem)
    coefficients = optimum + (step - lax.stop_gradient(step))
    coefficients = jnp.where(jnp.isnan(_objective(optimum, *problem)), jnp.nan, coefficients)
    return LinearFit(scaling, coefficients[0], coefficients[1:])


def _objective(coefficients: Array, design: Array, y: Array, weights: Array, ridge: Array) -> Array:
    scores = matmul(design, coefficients)
    losses = jnp.logaddexp(0, (1 - 2 * y) * scores)
    return (weights * losses).sum() + (ridge * coefficients**2).sum() / 2


def _newton_step(
    coefficients: Array, design: Array, y: Array, weights: Array, ridge: Array
) -> Array:
    chance = jax.nn.sigmoid(matmul(design, coefficients))
    gradient = matmul(weights * (chance - y), design) + ridge * coefficients
    hessian = matmul(design.T * (weights * chance * (1 - chance))[None], design) + jnp.diag(ridge)
    hessian = lax.stop_gradient(jnp.nan_to_num(hessian))
    unit = jnp.where(jnp.diagonal(hessian) > 0, lax.rsqrt(jnp.diagonal(hessian)), 0)
    return -unit * matmul(pseudo_inverse(hessian * jnp.outer(unit, unit)), unit * gradient)


def _minimise(*problem: Array) -> Array:
    """Damped Newton steps until the loss stops falling, as it does even for separable classes."""
    design, _, weights, _ = problem
    negligible = jnp.finfo(design.dtype).eps * weights.sum()

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        coefficients, loss, _, steps = state
        step = _newton_step(coefficients, *problem)
        trials = coefficients[None] + jnp.outer(_STEP_LENGTHS.astype(design.dtype), step)
        losses = jax.vmap(lambda trial: _objective(trial, *problem))(trials)
        # Near the optimum the losses differ by rounding alone, and the full step is the best.
        best = jnp.argmax(losses <= losses.min() + 4 * negligible)
        return trials[best], losses[best], loss - losses[best], steps + 1

    infinity = jnp.asarray(jnp.inf, design.dtype)
    return lax.while_loop(
        lambda state: (state[2] > negligible) & (state[3] < _MOST_STEPS),
        improve,
        (jnp.zeros_like(design[0]), infinity, infinity, 0),
    )[0]


def logistic(alpha: Any = 0) -> Model:
    """Logistic regression for y in {0, 1}, predicting the chance of 1.

    The slopes are penalised by ``alpha |w|² / 2``: scikit-learn's ``C = 1 / alpha``.
    """
    penalty = read_penalty(alpha)
    return _Logistic(
        lambda x, y, weights=None: _fit(table_of(x), jnp.asarray(y), weights, penalty),
        lambda params, x: jax.nn.sigmoid(params.predict(x)),
    )
