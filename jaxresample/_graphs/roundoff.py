"""How far rounding could move a graph's results, to first order."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._arrays import Array
from jaxresample._graphs.graph import Graph, bind

_ROUNDED = (
    *("add", "sub", "mul", "div", "exp", "log", "sqrt"),
    *("convert_element_type", "cumsum", "dot_general", "reduce_sum"),
)
_GOLDEN = 0x9E3779B9


def first_order_error(
    graph: Graph,
    constants: Sequence[Array],
    inputs: Sequence[Array],
    errors: Sequence[Array],
    trial: Array,
) -> list[Array]:
    """The outputs' change if the inputs have ``errors``, and each step rounds one way or the other.

    Raises NotImplementedError, TypeError or ValueError if there is no forward derivative.
    """
    if "custom_vjp_call" in graph.primitive_names():
        raise NotImplementedError("custom_vjp has no forward derivative")
    steps = itertools.count(1)

    def with_rounding(amount: Array, *values: Array) -> list[Array]:
        def rounded(equation: Any, *operands: Array) -> Array:
            result = bind(equation, *operands)
            if not jnp.issubdtype(result.dtype, jnp.floating):
                return result
            terms = max(equation.invars[0].aval.size // max(result.size, 1), 1)
            unit = float(jnp.finfo(result.dtype).eps) * (1 + terms**0.25) / 2
            error = unit * _sign(trial, next(steps), result.dtype) * lax.stop_gradient(result)
            return result + amount.astype(result.dtype) * jnp.nan_to_num(error, posinf=0, neginf=0)

        return graph.replay([*constants, *values], dict.fromkeys(_ROUNDED, rounded))

    zero = jnp.zeros((), inputs[0].dtype)
    return jax.jvp(with_rounding, (zero, *inputs), (zero + 1, *errors))[1]


def _sign(trial: Array, step: int, dtype: Any) -> Array:
    scrambled = (trial.astype("uint32") + 1) * jnp.uint32(step * _GOLDEN % 2**32)
    return jnp.where(scrambled * scrambled >> 31 == 1, 1, -1).astype(dtype)
