"""What rounding can do to a graph's results: how far it moves them, and whether they jump."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxresample._jaxpr.graph import Atom, Graph, Rewrites, bind, is_float, nested_graphs, type_of
from jaxresample._jaxpr.versions import called_body, scan_counts

# How a float was made. One sum or one product rounds alike everywhere, but XLA may fuse a product
# into a sum, and may regroup two of a kind.
_EXACT, _SUM, _PRODUCT, _INEXACT = range(4)
_ARITHMETIC = {"add": _SUM, "add_any": _SUM, "sub": _SUM, "mul": _PRODUCT}
_CASTS = {"convert_element_type", "bitcast_convert_type"}
# fmt: off
_JUMPS = {
    "eq", "ne", "lt", "le", "gt", "ge", "eq_to", "lt_to", "le_to", "floor", "ceil", "round",
    "sign", "rem", "argmax", "argmin", "top_k", "approx_top_k",
}
_UNROUNDED = _JUMPS | _CASTS | {
    "abs", "neg", "max", "min", "clamp", "select_n", "reduce_max", "reduce_min", "cummax", "cummin",
    "sort", "copy", "stop_gradient", "optimization_barrier", "iota", "broadcast_in_dim", "reshape",
    "transpose", "squeeze", "slice", "split", "concatenate", "stack", "unstack", "rev", "pad",
    "tile", "dynamic_slice", "dynamic_update_slice", "gather", "scatter",
}
# fmt: on
_PRODUCTS = ("mul", "dot_general", "square", "integer_pow")
_POWERS = (*_PRODUCTS, "pow", "sqrt")
# These are exact on small whole numbers, in whatever order the rows come.
_KEEP_WHOLE = (*_PRODUCTS, "add", "sub", "cumsum", "reduce_sum")
# fmt: off
_ROUNDED = (
    *_KEEP_WHOLE, *_POWERS, "convert_element_type", "div", "rsqrt", "cbrt", "exp", "exp2", "expm1",
    "log", "log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh",
    "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma",
    "reduce_prod", "cumprod",
)
# fmt: on
_GOLDEN = 0x9E3779B9


def has_fragile_jump(graph: Graph) -> bool:
    """Whether a discontinuous step reads a float that NumPy and XLA might round differently."""
    fragile = False

    def follow(inner: Graph, given: Sequence[int]) -> list[int]:
        captured = [_EXACT] * (len(inner.inputs) - len(given))
        made = inner.interpret([_Exactness(each) for each in (*captured, *given)], apply)
        return _levels(made, inner.outputs)

    def apply(equation: core.JaxprEqn, operands: list[_Exactness]) -> list[_Exactness]:
        nonlocal fragile
        levels = _levels(operands, equation.invars)
        fragile |= _INEXACT in levels[: operands_that_jump(equation)]
        return [_Exactness(each) for each in results(equation, levels)]

    def results(equation: core.JaxprEqn, levels: list[int]) -> list[int]:
        name, inner = equation.primitive.name, list(nested_graphs(equation))
        if (body := called_body(equation)) is not None:
            return follow(Graph.of(body), levels)
        if name == "cond":
            return [max(each) for each in zip(*(follow(x, levels[1:]) for x in inner), strict=True)]
        if name == "scan":
            fixed, carried = scan_counts(equation)
            while True:
                made, carry = follow(inner[0], levels), levels[fixed : fixed + carried]
                levels[fixed : fixed + carried] = later = list(map(max, carry, made))
                if later == carry:
                    return carry + made[carried:]
        for each in inner:
            follow(each, [_INEXACT] * len(each.inputs))
        worst = max(levels, default=_EXACT)
        if name not in _UNROUNDED:
            worst = _ARITHMETIC[name] if worst < _ARITHMETIC.get(name, _EXACT) else _INEXACT
        return [worst] * len(equation.outvars)

    follow(graph, [])
    return fragile


class _Exactness(int):
    """How a float was made. It is a class so as not to be taken for a literal's value."""


def _levels(values: Sequence[object], atoms: Sequence[Atom]) -> list[int]:
    pairs = zip(values, atoms, strict=True)
    return [x if isinstance(x, _Exactness) and is_float(atom) else _EXACT for x, atom in pairs]


def operands_that_jump(equation: core.JaxprEqn) -> int:
    """How many of its first operands the equation is discontinuous in."""
    name, operands = equation.primitive.name, equation.invars
    if name == "sort":
        return equation.params["num_keys"] if len(operands) > 1 else 0
    if name in _CASTS:
        return int(not is_float(equation.outvars[0]))
    tests_for_nan = name in ("eq", "ne") and operands[0] is operands[1]
    return len(operands) if name in _JUMPS and not tests_for_nan else 0


def first_order_error(
    graph: Graph,
    constants: Sequence[jax.Array],
    inputs: Sequence[jax.Array],
    errors: Sequence[jax.Array],
    trial: jax.Array,
) -> list[jax.Array]:
    """Return the outputs' change if the inputs have ``errors`` and each step rounds up or down.

    Raises NotImplementedError, TypeError or ValueError if there is no forward derivative.
    """
    if "custom_vjp_call" in graph.primitive_names():
        raise NotImplementedError("custom_vjp has no forward derivative")
    steps = itertools.count(1)

    def with_rounding(amount: jax.Array, *values: jax.Array) -> list[jax.Array]:
        def rounded(equation: core.JaxprEqn, *operands: jax.Array) -> jax.Array:
            if not is_float(equation.outvars[0]):
                return bind(equation, *operands)
            is_power = equation.primitive.name in _POWERS and all(map(is_float, equation.invars))
            result = (_with_error_at_zero if is_power else bind)(equation, *operands)
            terms = max(type_of(equation.invars[0]).size // max(result.size, 1), 1)
            unit = float(jnp.finfo(result.dtype).eps) * (1 + terms**0.25) / 2
            share = unit * _sign(trial, next(steps), result.dtype)
            if equation.primitive.name in _KEEP_WHOLE:
                share = jnp.where(_are_small_and_whole(result, *operands), 0, share)
            return _with_relative_error(result, amount.astype(result.dtype) * share)

        return graph.replay([*constants, *values], dict.fromkeys(_ROUNDED, rounded))

    zero = jnp.zeros((), inputs[0].dtype)
    return jax.jvp(with_rounding, (zero, *inputs), (zero + 1, *errors))[1]


def _with_error_at_zero(equation: core.JaxprEqn, *operands: jax.Array) -> jax.Array:
    """Apply a product or a power. At zero its slope hides an error, or makes it infinite.

    So there the error is the step's value on the moved operands, as a spread of zero needs.
    """

    def apply(*values: jax.Array) -> jax.Array:
        return bind(equation, *values)

    def with_error(
        values: tuple[jax.Array, ...], errors: tuple[jax.Array, ...]
    ) -> tuple[jax.Array, jax.Array]:
        result, error = jax.jvp(apply, values, errors)
        moved = apply(*map(jnp.add, values, errors))
        return result, jnp.where(result == 0, _finite(error) + _finite(moved), error)

    step = jax.custom_jvp(apply)
    step.defjvp(with_error)
    return step(*operands)


def _are_small_and_whole(*arrays: jax.Array) -> jax.Array:
    limit = 1 / jnp.finfo(arrays[0].dtype).eps
    return jnp.stack([((x == jnp.floor(x)) & (abs(x) < limit)).all() for x in arrays]).all()


def _finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, 0)


@jax.custom_jvp
def _with_relative_error(value: jax.Array, share: jax.Array) -> jax.Array:
    """Return ``value * (1 + share)`` for a share of zero. Trials then differ only in tangents."""
    return value


@_with_relative_error.defjvp
def _relative_error(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (value, _), (change, share) = primals, tangents
    return value, change + share * _finite(value)


def _sign(trial: jax.Array, step: int, dtype: np.dtype) -> jax.Array:
    scrambled = (trial.astype("uint32") + 1) * jnp.uint32(step * _GOLDEN % 2**32)
    return jnp.where(scrambled * scrambled >> 31 == 1, 1, -1).astype(dtype)


def _zero_if_rounding(equation: core.JaxprEqn, left: jax.Array, right: jax.Array) -> jax.Array:
    """Subtract, giving zero for a difference that is only rounding, as in a variance of zero."""
    difference = bind(equation, left, right)
    if difference.dtype.kind != "f":
        return difference
    noise = jnp.abs(difference) < 4 * jnp.finfo(difference.dtype).eps * jnp.abs(left)
    return jnp.where(noise, difference - jax.lax.stop_gradient(difference), difference)


EXACT_CANCELLATION: Rewrites = {"sub": _zero_if_rounding}
