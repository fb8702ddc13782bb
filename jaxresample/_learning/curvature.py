"""Derivatives of a penalised fit, to any order, from the decomposition that the fit has made.

Differentiating the decomposition itself would go through the roots of the weights and the
penalty, which have no slope at zero. Here it only fixes coordinates in which the curvature is the
identity, so the normal equations can be differentiated without squaring their condition number.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._arrays import Array, Tree, divide, matmul
from jaxresample._engine.settings import with_own_settings


def cutoff_for(matrix: Array) -> Array:
    """The share of the largest singular value below which a direction is rounding."""
    # JAX's default grows with the rows, and in float32 would discard real directions.
    return 4 * (matrix.shape[1] + math.sqrt(len(matrix))) * jnp.finfo(matrix.dtype).eps


def pseudo_inverse(matrix: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.pinv(matrix, rtol=cutoff_for(matrix))


class Axes(NamedTuple):
    """The principal axes of a fit's curvature, after its columns are multiplied by ``units``."""

    units: Array
    directions: Array
    reach: Array
    """One over the root of each direction's curvature, or zero if it has none."""


def decompose(matrix: Array, units: Array) -> tuple[Array, Axes]:
    """The left singular vectors that count, and the axes of ``matrix.T @ matrix``."""
    with jax.default_matmul_precision("highest"):
        left, values, right = jnp.linalg.svd(lax.stop_gradient(matrix), full_matrices=False)
    values = jnp.where(values > cutoff_for(matrix) * values[0], values, 0)
    return left * (values > 0)[None], Axes(units, right.T, divide(1, values, otherwise=0))


class Penalty(NamedTuple):
    """Adds ``alpha * prices`` to the curvature's diagonal."""

    alpha: Array
    prices: Array

    @property
    def diagonal(self) -> Array:
        return self.alpha * self.prices


class Curvature(NamedTuple):
    """``design.T @ diag(weights) @ design + penalty`` is inverted by ``basis inverse basis.T``."""

    basis: Array
    inverse: Array
    penalty: Array
    """As a matrix, or None."""

    @classmethod
    def of(cls, axes: Axes, design: Array, weights: Array, penalty: Penalty | None) -> "Curvature":
        axes = lax.stop_gradient(axes)
        kept = (axes.reach > 0).astype(design.dtype)
        design = design * axes.units[None]
        if penalty is not None:
            penalty = Penalty(penalty.alpha, penalty.prices * axes.units * axes.units)
        tilt = _tilt(axes, design, weights, penalty)
        basis = (axes.directions + tilt) * axes.reach[None]
        whitened = matmul(design, basis)
        gram, priced = matmul(whitened.T * weights[None], whitened), None
        if penalty is not None:
            flat = _flat_directions(axes)
            priced = _least_penalty(penalty, flat - matmul(axes.directions, matmul(tilt.T, flat)))
            gram += matmul(basis.T, matmul(priced, basis))
            priced *= divide(1, jnp.outer(axes.units, axes.units), otherwise=0)
        return cls(axes.units[:, None] * basis, _inverse_near(jnp.diag(kept), gram), priced)


def _flat_directions(axes: Axes) -> Array:
    """Cleared of rounding, which the high price of a tiny column would magnify."""
    flat = axes.directions * (axes.reach == 0)[None]
    rounding = cutoff_for(flat) * divide(axes.reach.max(), axes.reach[0], otherwise=0)
    return flat * (abs(flat).max(axis=1, keepdims=True) > rounding)


def _tilt(axes: Axes, design: Array, weights: Array, penalty: Penalty | None) -> Array:
    """Zero, with the derivatives that keep the directions clear of the flat ones as those turn."""
    kept = axes.reach > 0
    directions, basis = axes.directions * kept[None], axes.directions * axes.reach[None]
    images = matmul(design.T * weights[None], matmul(design, basis))
    if penalty is not None:
        images += lax.stop_gradient(penalty.diagonal)[:, None] * basis
    images *= axes.reach[None]
    inside = matmul(directions.T, images)
    outside = images - matmul(directions, inside)
    outside = jnp.where(kept.sum() < design.shape[1], outside - lax.stop_gradient(outside), 0)
    return matmul(outside, _inverse_near(jnp.diag(kept.astype(design.dtype)), inside))


def _least_penalty(penalty: Penalty, flat: Array) -> Array:
    """However small a penalty is, collinear columns share their slopes to pay the least of it."""
    # A column with no price takes part in no collinearity. Pricing it keeps rounding out.
    prices = jnp.where(penalty.prices > 0, penalty.prices, lax.stop_gradient(penalty.prices.max()))
    costs = flat.T * prices[None]
    gram = matmul(costs, flat)
    inverse = _as_inverse_of(gram, pseudo_inverse(lax.stop_gradient(gram)))
    cheapest = jnp.eye(len(flat), dtype=flat.dtype) - matmul(flat, matmul(inverse, costs))
    return matmul(cheapest.T * penalty.diagonal[None], cheapest)


def _inverse_near(identity: Array, matrix: Array) -> Array:
    return _as_inverse_of(matrix, 2 * identity - lax.stop_gradient(matrix))


@jax.custom_jvp
def _as_inverse_of(matrix: Array, inverse: Array) -> Array:
    return inverse


@_as_inverse_of.defjvp
def _inverse_derivative(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    inverse = _as_inverse_of(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiated_as(formula: Callable[..., Array], value: Array, *operands: Tree) -> Array:
    """``value``, which must equal ``formula(*operands)``. Only derivatives run the formula."""
    return value


@differentiated_as.defjvp
@with_own_settings
def _formula_derivative(formula: Callable[..., Array], primals: Tree, tangents: Tree) -> Tree:
    return differentiated_as(formula, *primals), jax.jvp(formula, primals[1:], tangents[1:])[1]
