"""Replacements for primitives in the user's graph that keep every value, up to rounding."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxresample._arrays import Array
from jaxresample._graphs.graph import Rewrites, bind
from jaxresample._graphs.sorting import sort_in_numpy, sort_in_xla

_ORDINARY_OPERAND = 0.5  # Every guarded primitive is smooth here.


def _flat_where_singular(equation: Any, *operands: Array) -> Array:
    """Give a primitive zero derivative where its value or its slope is not finite.

    Otherwise one constant resample, even one left out of every summary, sends 0 * inf into the
    whole gradient.
    """
    if not all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.invars):
        return bind(equation, *operands)
    primitive = functools.partial(bind, equation)
    guarded = jax.custom_jvp(lambda *inputs: primitive(*inputs))

    @guarded.defjvp
    def derivative(inputs: Any, tangents: Any) -> tuple[Array, Array]:
        value = guarded(*inputs)
        singular = ~jnp.isfinite(value)
        if equation.primitive.name in ("sqrt", "cbrt"):
            singular |= inputs[0] == 0
        elif equation.primitive.name == "pow":
            singular |= (inputs[0] == 0) & (inputs[1] < 1)
        ordinary = [jnp.where(singular, _ORDINARY_OPERAND, each) for each in inputs]
        tangents = [jnp.where(singular, 0, each) for each in tangents]
        return value, jax.jvp(primitive, ordinary, tangents)[1]

    return guarded(*operands)


def _zero_if_rounding(equation: Any, left: Array, right: Array) -> Array:
    """A difference of means that is only their rounding, as in the variance of a constant."""
    difference = bind(equation, left, right)
    if difference.dtype.kind != "f":
        return difference
    noise = jnp.abs(difference) < 4 * jnp.finfo(difference.dtype).eps * jnp.abs(left)
    return jnp.where(noise, difference - jax.lax.stop_gradient(difference), difference)


EXACT_CANCELLATION: Rewrites = {"sub": _zero_if_rounding}

FASTER_ON_CPU: Rewrites = {"sort": sort_in_numpy}

FASTER_ON_SEVERAL_CPUS: Rewrites = {"sort": sort_in_xla}

FINITE_DERIVATIVES: Rewrites = dict.fromkeys(
    "acos asin atanh cbrt div exp integer_pow log log1p mul pow rsqrt sqrt square".split(),  # noqa: SIM905
    _flat_where_singular,
)
