"""What the thin SVD of a table needs, as ``lstsq`` and ``polyfit`` take it.

The signs of singular vectors follow the order of the rows, so they must cancel from a result.

The sums form adds up products of an orthonormal basis of the sample's columns. Their matrix is
close to the identity, so the table's condition number is never squared.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._base.arrays import matmul
from jaxresample._derive.polynomials import ROUNDINGS_IN_A_TOTAL
from jaxresample._derive.rules import axis_names
from jaxresample._derive.steps import Body, Step, Underivable, Value

_MOST_TO_UNROLL = 6
_KEEP_THE_SIGN = {
    "broadcast_in_dim",
    "conj",
    "convert_element_type",
    "copy",
    "neg",
    "real",
    "transpose",
}
_LOSE_THE_SIGN = {"abs", "square"}
_SIGNS_MATTER = "gives singular vectors whose signs depend on the order of the rows"


def require_signs_to_cancel(body: Body) -> None:
    """Refuse a result that depends on the signs of singular vectors."""
    for step in body.steps:
        for inner in step.bodies:
            require_signs_to_cancel(inner)
        if step.kind == "svd" and step.params["compute_uv"]:
            _follow_signs(body, step)


def _follow_signs(body: Body, svd: Step) -> None:
    # For each value that has the signs, the axis that they change along; None if it has just one.
    signed: dict[Value, int | None] = {svd.outputs[1]: 1, svd.outputs[2]: 0}
    for step in body.steps:
        users = [at for at, value in enumerate(step.inputs) if value in signed]
        even = step.name == "integer_pow" and step.params["y"] % 2 == 0
        if not users or even or step.name in _LOSE_THE_SIGN:
            continue
        axes = [signed[step.inputs[at]] for at in users]
        if step.name in ("slice", "squeeze", "reshape"):
            signed[step.outputs[0]] = _after_cutting(step, axes[0], svd)
            continue
        if step.name not in (*_KEEP_THE_SIGN, "mul", "div", "dot_general") or (
            None in axes and len(users) > 1
        ):
            raise Underivable(_SIGNS_MATTER, svd)
        operands, (result,) = axis_names(step)
        names = [
            None if axis is None else operands[at][axis]
            for at, axis in zip(users, axes, strict=True)
        ]
        if len(names) == 2 and names[0] == names[1]:
            continue
        if len(names) == 2 or (names[0] is not None and names[0] not in result):
            raise Underivable(_SIGNS_MATTER, svd)
        signed[step.outputs[0]] = None if names[0] is None else result.index(names[0])
    if signed.keys() & set(body.outputs):
        raise Underivable(_SIGNS_MATTER, svd)


def _after_cutting(step: Step, axis: int | None, svd: Step) -> int | None:
    (names,), (result,) = axis_names(step)
    if axis is None or (step.name == "slice" and step.outputs[0].shape[axis] == 1):
        return None
    if names[axis] is None:
        raise Underivable(_SIGNS_MATTER, svd)
    return result.index(names[axis])


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply one replicate's matrices. A GPU would give even a tiny product 64 threads."""
    if len(right) > _MOST_TO_UNROLL:
        return matmul(left, right)
    return (left[:, :, None] * right[None]).sum(axis=1)


def orthonormal_basis(columns: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return a basis, the matrix that mixes it into the columns, and its unused directions."""
    lengths = jnp.linalg.norm(columns, axis=0)
    scaled = columns / jnp.where(lengths > 0, lengths, 1)[None]
    basis, values, mixing = jnp.linalg.svd(jnp.nan_to_num(scaled), full_matrices=False)
    used = values > 4 * jnp.finfo(values.dtype).eps * values[0]
    to_columns = jnp.where(used, values, 0)[:, None] * mixing * lengths[None]
    return jnp.where(used[None], basis, 0), to_columns, (~used).astype(values.dtype)


def basis_from_first_rows(
    columns: jax.Array, pivot_rows: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Like `orthonormal_basis`, but keep all directions, since later rows may need them."""
    first = jnp.nan_to_num(lax.stop_gradient(columns[:pivot_rows]))
    lengths = jnp.linalg.norm(first, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)[None]
    mixing = jnp.linalg.svd(first / lengths, full_matrices=first.shape[1] > pivot_rows)[2]
    return matmul(columns / lengths, mixing.T), mixing * lengths, jnp.zeros_like(lengths[0])


def scaled_cholesky(products: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Like `cholesky`, for columns of any length. Those that depend on the others are dropped."""
    squares = lax.stop_gradient(jnp.diagonal(products))
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    floor = ROUNDINGS_IN_A_TOTAL * len(products) * float(jnp.finfo(products.dtype).eps)
    root, inverse, regular = cholesky(products / jnp.outer(lengths, lengths), floor)
    return root * lengths[None], inverse / lengths[:, None], regular


def cholesky(
    products: jax.Array, floor: jax.Array | float | None = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the upper Cholesky factor, its inverse, and whether they kept their digits."""
    size = len(products)
    if floor is None:
        floor = float(jnp.finfo(products.dtype).eps) ** 0.25 * jnp.diagonal(products).max()

    def eliminate(rest: jax.Array, at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        regular = rest[at, at] > floor
        row = rest[at] * (regular * lax.rsqrt(jnp.where(regular, rest[at, at], 1)))
        return rest - jnp.outer(row[:size], row), (row, regular)

    both = jnp.hstack([products, jnp.eye(size, dtype=products.dtype)])
    unroll = size <= _MOST_TO_UNROLL
    rows, regular = lax.scan(eliminate, both, jnp.arange(size), unroll=unroll)[1]
    return rows[:, :size], rows[:, size:].T, regular.all()
