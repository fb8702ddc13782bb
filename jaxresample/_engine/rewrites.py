"""Replacements for primitives in the user's graph that keep every value as it was."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array
from jaxresample._engine.graph import Rewrites, bind

_ORDINARY_OPERAND = 0.5  # Every guarded primitive is smooth here.


def _sort_as_integers(equation: Any, *operands: Array) -> list[Array]:
    """Sort floats by their bit patterns, which XLA's CPU backend does several times faster."""
    values = operands[0]
    if len(operands) > 1 or not jnp.issubdtype(values.dtype, jnp.floating):
        return bind(equation, *operands)
    integers = np.iinfo(f"int{8 * values.dtype.itemsize}")

    def mirror_negatives(pattern: Array) -> Array:
        return jnp.where(pattern < 0, pattern ^ integers.max, pattern)

    keys = mirror_negatives(lax.bitcast_convert_type(values, integers.dtype))
    keys = jnp.where(jnp.isnan(values), integers.max, keys)
    keys = lax.sort(keys, dimension=equation.params["dimension"], is_stable=False)
    return [lax.bitcast_convert_type(mirror_negatives(keys), values.dtype)]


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


FASTER_ON_CPU: Rewrites = {"sort": _sort_as_integers}

FINITE_DERIVATIVES: Rewrites = dict.fromkeys(
    ("atanh", "cbrt", "div", "exp", "integer_pow", "log", "log1p", "mul", "pow", "rsqrt", "sqrt"),
    _flat_where_singular,
)
