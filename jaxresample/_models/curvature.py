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

from jaxresample._base.arrays import PyTree, divide, matmul
from jaxresample._engine.settings import with_own_settings


def cutoff_for(matrix: jax.Array) -> jax.Array:
    """Return the share of the largest singular value below which a direction is rounding."""
    # JAX's default grows with the rows, and in float32 would discard real directions.
    return 4 * (matrix.shape[1] + math.sqrt(len(matrix))) * jnp.finfo(matrix.dtype).eps


def pseudo_inverse(matrix: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.pinv(matrix, rtol=cutoff_for(matrix))


class PrincipalAxes(NamedTuple):
    """The principal axes of a fit's curvature, after its columns are multiplied by ``units``."""

    units: jax.Array
    directions: jax.Array
    inverse_roots: jax.Array
    """One over the root of each direction's curvature, or zero if it has none."""


def decompose(matrix: jax.Array, units: jax.Array) -> tuple[jax.Array, PrincipalAxes]:
    """Return the left singular vectors above the cutoff, and the axes of the Gram matrix."""
    with jax.default_matmul_precision("highest"):
        left, values, right = jnp.linalg.svd(lax.stop_gradient(matrix), full_matrices=False)
    values = jnp.where(values > cutoff_for(matrix) * values[0], values, 0)
    return left * (values > 0)[None], PrincipalAxes(units, right.T, divide(1, values, otherwise=0))


class Penalty(NamedTuple):
    """A ridge penalty, which adds ``alpha * strengths`` to the curvature's diagonal."""

    alpha: jax.Array
    strengths: jax.Array

    @property
    def diagonal(self) -> jax.Array:
        return self.alpha * self.strengths


class Curvature(NamedTuple):
    """``design.T @ diag(weights) @ design + penalty`` is inverted by ``basis inverse basis.T``."""

    basis: jax.Array
    inverse: jax.Array
    penalty: jax.Array | None
    """As a matrix, or None."""

    @classmethod
    def of(
        cls, axes: PrincipalAxes, design: jax.Array, weights: jax.Array, penalty: Penalty | None
    ) -> "Curvature":
        axes = lax.stop_gradient(axes)
        kept = (axes.inverse_roots > 0).astype(design.dtype)
        design = design * axes.units[None]
        if penalty is not None:
            penalty = Penalty(penalty.alpha, penalty.strengths * axes.units * axes.units)
        tilt = _tilt(axes, design, weights, penalty)
        basis = (axes.directions + tilt) * axes.inverse_roots[None]
        whitened = matmul(design, basis)
        gram, penalty_matrix = matmul(whitened.T * weights[None], whitened), None
        if penalty is not None:
            flat = _flat_directions(axes)
            penalty_matrix = _least_penalty(
                penalty, flat - matmul(axes.directions, matmul(tilt.T, flat))
            )
            gram += matmul(basis.T, matmul(penalty_matrix, basis))
            penalty_matrix *= divide(1, jnp.outer(axes.units, axes.units), otherwise=0)
        return cls(axes.units[:, None] * basis, _inverse_near(jnp.diag(kept), gram), penalty_matrix)


def _flat_directions(axes: PrincipalAxes) -> jax.Array:
    """Return the directions with no curvature, cleared of rounding that a penalty would magnify."""
    flat = axes.directions * (axes.inverse_roots == 0)[None]
    rounding = cutoff_for(flat) * divide(
        axes.inverse_roots.max(), axes.inverse_roots[0], otherwise=0
    )
    return flat * (abs(flat).max(axis=1, keepdims=True) > rounding)


def _tilt(
    axes: PrincipalAxes, design: jax.Array, weights: jax.Array, penalty: Penalty | None
) -> jax.Array:
    """Return zero, with derivatives that keep the directions orthogonal to the flat ones."""
    kept = axes.inverse_roots > 0
    directions, basis = axes.directions * kept[None], axes.directions * axes.inverse_roots[None]
    images = matmul(design.T * weights[None], matmul(design, basis))
    if penalty is not None:
        images += lax.stop_gradient(penalty.diagonal)[:, None] * basis
    images *= axes.inverse_roots[None]
    inside = matmul(directions.T, images)
    outside = images - matmul(directions, inside)
    outside = jnp.where(kept.sum() < design.shape[1], outside - lax.stop_gradient(outside), 0)
    return matmul(outside, _inverse_near(jnp.diag(kept.astype(design.dtype)), inside))


def _least_penalty(penalty: Penalty, flat: jax.Array) -> jax.Array:
    """Return the penalty matrix, given that collinear columns share slopes to minimise it."""
    # An unpenalised column is never collinear. Penalising it here keeps rounding out.
    strengths = jnp.where(
        penalty.strengths > 0, penalty.strengths, lax.stop_gradient(penalty.strengths.max())
    )
    penalised = flat.T * strengths[None]
    gram = matmul(penalised, flat)
    inverse = _as_inverse_of(gram, pseudo_inverse(lax.stop_gradient(gram)))
    projection = jnp.eye(len(flat), dtype=flat.dtype) - matmul(flat, matmul(inverse, penalised))
    return matmul(projection.T * penalty.diagonal[None], projection)


def _inverse_near(identity: jax.Array, matrix: jax.Array) -> jax.Array:
    return _as_inverse_of(matrix, 2 * identity - lax.stop_gradient(matrix))


@jax.custom_jvp
def _as_inverse_of(matrix: jax.Array, inverse: jax.Array) -> jax.Array:
    """Return ``inverse``, with the derivatives of the inverse of ``matrix``."""
    return inverse


@_as_inverse_of.defjvp
def _inverse_derivative(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    inverse = _as_inverse_of(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiated_as(
    formula: Callable[..., jax.Array], value: jax.Array, *operands: PyTree
) -> jax.Array:
    """Return ``value``, which equals ``formula(*operands)``, with the formula's derivatives."""
    return value


@differentiated_as.defjvp
@with_own_settings
def _formula_derivative(
    formula: Callable[..., jax.Array], primals: PyTree, tangents: PyTree
) -> PyTree:
    return differentiated_as(formula, *primals), jax.jvp(formula, primals[1:], tangents[1:])[1]
