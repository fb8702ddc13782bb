"""Derivatives for a traced call that hold where JAX's own are infinite, NaN or imprecise.

JAX divides by the gaps between singular values or eigenvalues, and a centred or balanced design has
gaps of zero. The vectors then have no derivative, although a least-squares fit or a function of the
matrix has one. So they are differentiated at a nearby matrix, whose values stand apart.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core, linear_util

from jaxresample._base.arrays import PyTree, divide, matmul
from jaxresample._jaxpr.graph import (
    AnyJaxpr,
    Graph,
    Rewrites,
    bind,
    nested_graphs,
    rewritten,
    type_of,
    with_bodies,
    with_derivative_of,
)
from jaxresample._jaxpr.versions import CUSTOM_DERIVATIVES, jax_function_name

_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd")
_ORDINARY_OPERAND = 0.5  # Every guarded primitive is smooth here.

Factors = Sequence[jax.Array]
"""The values, the left vectors as columns and the right vectors as rows."""


def decomposes(graph: Graph) -> bool:
    """Whether a derivative could reach an SVD or an ``eigh`` in it."""
    stopped: set[core.Var] = set()
    for equation in graph.equations:
        name = equation.primitive.name
        if name == "stop_gradient":
            stopped.update(equation.outvars)
        elif name in ("eigh", "svd") or any(map(decomposes, nested_graphs(equation))):
            operands = {x for x in equation.invars if not isinstance(x, core.Literal)}
            if operands - stopped:
                return True
    return False


def differentiable_at_ties(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return ``function`` with these derivatives for every SVD and ``eigh`` in it."""

    def within(body: AnyJaxpr) -> Rewrites | None:
        return {"svd": inverting_svd} if is_pseudo_inverse(body) else None

    return rewritten(function, {"svd": _svd, "eigh": _eigh}, within)


def is_pseudo_inverse(body: AnyJaxpr) -> bool:
    """Whether a jaxpr is JAX's own ``lstsq`` or ``pinv``, which use an SVD only to invert."""
    return jax_function_name(body) in ("_lstsq", "_pinv")


def inverting_svd(equation: core.JaxprEqn, matrix: jax.Array) -> Factors:
    """Apply the SVD of a pseudo-inverse, with the derivatives of `for_inverting`."""
    if not _is_real(matrix):
        return bind(equation, matrix)
    return for_inverting(matrix, bind(equation, lax.stop_gradient(matrix)))


def for_inverting(matrix: jax.Array, factors: Factors) -> Factors:
    """Return a thin SVD's constant factors, with derivatives that are exact for a pseudo-inverse.

    The pseudo-inverse of A is M times that of A M, so M can part the values by a wide gap.
    """
    values, left, right = factors
    if matrix.shape[-2] < matrix.shape[-1]:
        values, left, right = for_inverting(matrix.mT, [values, right.mT, left.mT])
        return [values, right.mT, left.mT]

    def stretched(
        matrix: jax.Array, values: jax.Array, left: jax.Array, right: jax.Array
    ) -> Factors:
        apart = _parted(values[..., ::-1], _epsilon(values) ** 0.2)[..., ::-1]
        ratios = divide(apart, values, otherwise=1)
        excess = matmul(right.mT * (ratios - 1)[..., None, :], right)
        values, left, right = _svd_of(1, 0, matrix + matmul(matrix, excess), apart, left, right)
        return [values / ratios, left, (right + matmul(right, excess)) / ratios[..., None]]

    return with_derivative_of(stretched, lambda _, *factors: list(factors))(matrix, *factors)


def _svd(equation: core.JaxprEqn, matrix: jax.Array) -> Factors:
    options, constant = equation.params, lax.stop_gradient(matrix)
    full = options["compute_uv"] and options["full_matrices"] and len(set(matrix.shape[-2:])) > 1
    if full or options["subset_by_index"] or not _is_real(matrix):
        return bind(equation, matrix)
    values, *vectors = bind(equation, constant)
    # Only a derivative reads vectors that were not asked for, so XLA otherwise drops them.
    left, right = vectors or lax.linalg.svd(constant, full_matrices=False)[::2]
    return _svd_of(1, np.nan, matrix, values, left, right)[: len(equation.outvars)]


def _eigh(equation: core.JaxprEqn, matrix: jax.Array) -> Sequence[jax.Array]:
    options = equation.params
    if options["subset_by_index"] or not (options["sort_eigenvalues"] and _is_real(matrix)):
        return bind(equation, matrix)
    return _eigh_of(1, matrix, *bind(equation, lax.stop_gradient(matrix)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _svd_of(order: int, over_zero: float, matrix: jax.Array, *factors: jax.Array) -> Factors:
    """Return the factors, with a derivative in ``matrix`` of this ``order``.

    ``over_zero`` stands for a division by zero.
    """
    return list(factors)


@_svd_of.defjvp
def _svd_derivative(order: int, over_zero: float, primals: PyTree, tangents: PyTree) -> PyTree:
    (matrix, values, left, right), change = primals, tangents[0]
    apart = _parted(values[..., ::-1], _gap_for(order, values))[..., ::-1]
    values, left, right = _svd_of(order + 1, over_zero, matrix, apart, left, right)
    columns, rows = values[..., None, :], values[..., None]
    image = matmul(change, right.mT)
    inner = matmul(left.mT, image)
    turn = (inner + inner.mT) / 2 * _off_diagonal_inverse(columns - rows, over_zero)
    twist = (inner - inner.mT) / 2 * _off_diagonal_inverse(columns + rows, over_zero)
    of_left, of_right = matmul(left, turn + twist), matmul((turn - twist).mT, right)
    if matrix.shape[-2] > matrix.shape[-1]:
        of_left += (image - matmul(left, inner)) * divide(1, columns, over_zero)
    elif matrix.shape[-2] < matrix.shape[-1]:
        of_right += (matmul(left.mT, change) - matmul(inner, right)) * divide(1, rows, over_zero)
    return [values, left, right], [jnp.linalg.diagonal(inner), of_left, of_right]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _eigh_of(
    order: int, matrix: jax.Array, vectors: jax.Array, values: jax.Array
) -> Sequence[jax.Array]:
    return [vectors, values]


@_eigh_of.defjvp
def _eigh_derivative(order: int, primals: PyTree, tangents: PyTree) -> PyTree:
    matrix, vectors, values = primals
    vectors, values = _eigh_of(order + 1, matrix, vectors, _parted(values, _gap_for(order, values)))
    inner = matmul(vectors.mT, matmul(tangents[0], vectors))
    turn = inner * _off_diagonal_inverse(values[..., None, :] - values[..., None], np.nan)
    return [vectors, values], [matmul(vectors, turn), jnp.linalg.diagonal(inner)]


def _parted(ascending: jax.Array, gap: float) -> jax.Array:
    """Raise each value that exceeds the one before by less than ``gap`` times itself."""
    spare = ascending - gap * jnp.cumsum(jnp.abs(ascending), axis=-1)
    return ascending + (lax.cummax(spare, spare.ndim - 1) - spare)


def _gap_for(order: int, values: jax.Array) -> float:
    """Return the gap whose error equals that of rounding, which is epsilon / gap**order."""
    return _epsilon(values) ** (1 / (order + 1))


def _off_diagonal_inverse(matrix: jax.Array, over_zero: float) -> jax.Array:
    diagonal = lax.expand_dims(jnp.eye(matrix.shape[-1], dtype=bool), range(matrix.ndim - 2))
    return jnp.where(diagonal, 0, divide(1, matrix, over_zero))


def _epsilon(values: jax.Array) -> float:
    return float(jnp.finfo(values.dtype).eps)


def _is_real(matrix: jax.Array) -> bool:
    return matrix.size > 0 and jnp.issubdtype(matrix.dtype, jnp.floating)


def with_rules_at(precision: str | None, graph: Graph) -> Graph:
    """Return the graph with its custom derivative rules set to a matmul precision.

    JAX traces a rule only when it needs the derivative, which may be after our call has returned.
    """

    def changed(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name not in CUSTOM_DERIVATIVES:
            return with_bodies(equation, changed_body)
        params = equation.params
        rules = {name: _at(params[name], precision) for name in _RULES if name in params}
        return equation.replace(params=params | rules)

    def changed_body(body: AnyJaxpr) -> AnyJaxpr:
        if not Graph.of(body).primitive_names() & CUSTOM_DERIVATIVES:
            return body
        if isinstance(body, core.Jaxpr):
            return body.replace(eqns=list(map(changed, body.eqns)))
        return body.replace(jaxpr=changed_body(body.jaxpr))

    if not graph.primitive_names() & CUSTOM_DERIVATIVES:
        return graph
    return Graph(graph.inputs, list(map(changed, graph.equations)), graph.outputs)


def _at(rule: linear_util.WrappedFun, precision: str | None) -> linear_util.WrappedFun:
    traced = jax.default_matmul_precision(precision)(rule.call_wrapped)
    return linear_util.wrap_init(traced, debug_info=rule.debug_info)


def _flat_where_singular(equation: core.JaxprEqn, *operands: jax.Array) -> jax.Array:
    """Give a primitive zero derivative where its value or its slope is not finite.

    Otherwise one constant resample, even one left out of every summary, sends 0 * inf into the
    whole gradient.
    """
    is_real = all(jnp.issubdtype(type_of(atom).dtype, jnp.floating) for atom in equation.invars)
    if not is_real or _only_scales(equation):
        return bind(equation, *operands)
    primitive = functools.partial(bind, equation)
    guarded = jax.custom_jvp(lambda *inputs: primitive(*inputs))

    @guarded.defjvp
    def derivative(
        inputs: Sequence[jax.Array], tangents: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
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


def _only_scales(equation: core.JaxprEqn) -> bool:
    """Whether it multiplies or divides by a fixed number, and so has a finite slope everywhere."""
    factors = {"mul": equation.invars, "div": equation.invars[1:]}.get(equation.primitive.name, ())
    return any(isinstance(x, core.Literal) and 0 < abs(x.val) < np.inf for x in factors)


def _extreme_within_rounding(equation: core.JaxprEqn, operand: jax.Array) -> jax.Array:
    """Share the derivative of a maximum or a minimum among the values that round to it.

    JAX shares it among those that equal it. XLA may compute them twice, rounded in two ways, and
    then none does.
    """
    if not jnp.issubdtype(operand.dtype, jnp.floating):
        return bind(equation, operand)
    axes, extreme = equation.params["axes"], jax.custom_jvp(lambda x: bind(equation, x))

    @extreme.defjvp
    def derivative(
        inputs: Sequence[jax.Array], tangents: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        value, x = extreme(*inputs), lax.stop_gradient(inputs[0])
        found = jnp.expand_dims(lax.stop_gradient(value), axes)
        gaps = jnp.where(x == found, 0, jnp.abs(x - found))
        nearest = gaps.min(axes, keepdims=True)
        hits = (gaps <= 2 * nearest + 4 * jnp.finfo(x.dtype).eps * jnp.abs(found)) | (gaps == 0)
        hits &= jnp.isfinite(gaps)
        count = jnp.maximum(hits.sum(axes), 1).astype(x.dtype)
        return value, jnp.where(hits, tangents[0], 0).sum(axes) / count

    return extreme(operand)


FINITE_DERIVATIVES: Rewrites = dict.fromkeys(
    ("reduce_max", "reduce_min"), _extreme_within_rounding
) | dict.fromkeys(
    "acos asin atanh cbrt div exp integer_pow log log1p mul pow rsqrt sqrt square".split(),  # noqa: SIM905
    _flat_where_singular,
)
