"""Derivatives at zero by differences, to fourth order in the step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array

_STEP = 2.0**-6
_LONG_STEPS_FOR_EACH_ROW = (2.0**-14, 2.0**-10)
_FEWEST_ROWS_FOR_LONG_STEPS = 2**10
_TOLERANCE = 1e-3


def slope(function: Callable[[Array], Array], dtype: np.dtype) -> Array:
    values = _around_zero(function, dtype)
    far_left, left, _, right, far_right = values - values[2:3]
    return (8 * (right - left) - (far_right - far_left)) / (12 * _STEP)


def bend(function: Callable[[Array], Array], dtype: np.dtype, rows: int = 0) -> Array:
    """The second derivative. Pass ``rows`` if the argument is weight added to one of so many.

    Among many rows a short step is lost in rounding, but a long one is too coarse for a row of high
    leverage. So there are three, and the longest that converges is kept.
    """
    values = _around_zero(function, dtype)
    far_left, left, _, right, far_right = values - values[2:3]
    short = (16 * (right + left) - (far_right + far_left)) / (12 * _STEP**2)
    if rows < _FEWEST_ROWS_FOR_LONG_STEPS:
        return short
    only_rounding = jnp.abs(jnp.diff(values, 4, axis=0)[0]) > jnp.abs(short) * _STEP**2 / 10
    steps = rows * jnp.array(_LONG_STEPS_FOR_EACH_ROW, dtype)
    (middling, long), converges = jax.vmap(lambda step: _bend_ahead(function, step))(steps)
    shorter = jnp.where(converges[0] | (only_rounding & jnp.isfinite(middling)), middling, short)
    return jnp.where(converges[1], long, shorter)


def _bend_ahead(function: Callable[[Array], Array], step: Array) -> tuple[Array, Array]:
    """By Newton's forward series, so that no weight turns negative; and whether it converges."""
    values = jax.vmap(function)(step * jnp.arange(6, dtype=step.dtype))
    first, second, third, fourth, fifth = (jnp.diff(values, k, axis=0)[0] for k in range(1, 6))
    # The second difference may be mere rounding, which is still negligible beside the first.
    converges = jnp.abs(fifth) <= _TOLERANCE * (jnp.abs(second) + _TOLERANCE * jnp.abs(first))
    return (second - third + 11 / 12 * fourth - 5 / 6 * fifth) / step**2, converges


def _around_zero(function: Callable[[Array], Array], dtype: np.dtype) -> Array:
    return jax.vmap(function)(_STEP * jnp.arange(-2, 3, dtype=dtype))
