"""The thin SVD of a table, as ``lstsq`` and ``polyfit`` take it, from sums.

The sums are products of an orthonormal basis of the sample's columns. Their matrix is close to the
identity, so the table's condition number is never squared.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, matmul
from jaxresample._derive.features import ONE, ROUNDINGS_IN_A_TOTAL
from jaxresample._derive.polynomials import Polynomial
from jaxresample._derive.steps import Step, Underivable
from jaxresample._derive.tags import row_axes
from jaxresample._graphs.jacobi import svd_with_any_signs

if TYPE_CHECKING:
    from jaxresample._derive.sums import SumsRunner

_MOST_TO_UNROLL = 6


def decomposed(runner: "SumsRunner", step: Step) -> list[Any]:
    (value,) = step.inputs
    sample, (axis,) = runner.sample_of(value, step), row_axes(value)
    table, features = runner.polynomial(value, axis, step), runner.features[sample]
    monomials = np.union1d(table.monomials, [ONE])
    size, width = len(monomials), table.size
    if runner.traced and not features.anchor:
        raise Underivable("would lose part of its gradient as a function of sums", step)
    if not width <= size <= value.shape[axis] or value.dtype != runner.dtype:
        raise Underivable("has repeated columns, or too few rows", step)
    columns, anchor = features.values(monomials.tolist()), features.anchor
    basis, to_columns, unused = _rotated(columns, anchor) if anchor else _basis(columns)
    rows = runner.atoms(("basis", *monomials.tolist()), basis, 0, sample, centred=False)
    column = rows.taken(rows.places().T)
    products = runner.total(column.times(rows, features), sample) + jnp.diag(unused)
    root, inverse, regular = _root_at_any_scale(products) if anchor else _root(products)
    runner.doubts.append(~regular)

    places = np.searchsorted(monomials, table.monomials) * width + table.elements
    mixture = Polynomial((size, width), places, table.monomials, None).add_up(table.coefficients)
    small = matmul(root, matmul(to_columns, mixture))
    if runner.traced or anchor:
        left, values, right = jnp.linalg.svd(small, full_matrices=False)
    else:
        left, values, right = svd_with_any_signs(small)
    if not step.params["compute_uv"]:
        return [values]
    vectors = column.times(Polynomial.constant(matmul(inverse, left)), features).summed([0])
    return (
        [values, right.T, vectors.taken(vectors.places().T)] if axis else [values, vectors, right]
    )


def _basis(columns: Array) -> tuple[Array, Array, Array]:
    """Orthonormal columns, the matrix that mixes them into these, and which are not needed."""
    lengths = jnp.linalg.norm(columns, axis=0)
    scaled = columns / jnp.where(lengths > 0, lengths, 1)[None]
    basis, values, mixing = jnp.linalg.svd(jnp.nan_to_num(scaled), full_matrices=False)
    used = values > 4 * jnp.finfo(values.dtype).eps * values[0]
    to_columns = jnp.where(used, values, 0)[:, None] * mixing * lengths[None]
    return jnp.where(used[None], basis, 0), to_columns, (~used).astype(values.dtype)


def _rotated(columns: Array, anchor: int) -> tuple[Array, Array, Array]:
    """`_basis` from the first rows alone. All directions stay, as later rows may need them."""
    first = jnp.nan_to_num(lax.stop_gradient(columns[:anchor]))
    lengths = jnp.linalg.norm(first, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)[None]
    mixing = jnp.linalg.svd(first / lengths, full_matrices=first.shape[1] > anchor)[2]
    return matmul(columns / lengths, mixing.T), mixing * lengths, jnp.zeros_like(lengths[0])


def _root_at_any_scale(products: Array) -> tuple[Array, Array, Array]:
    """`_root` for columns of any length. Those that depend on the others are dropped."""
    squares = lax.stop_gradient(jnp.diagonal(products))
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    floor = ROUNDINGS_IN_A_TOTAL * len(products) * float(jnp.finfo(products.dtype).eps)
    root, inverse, regular = _root(products / jnp.outer(lengths, lengths), floor)
    return root * lengths[None], inverse / lengths[:, None], regular


def _root(products: Array, floor: Any = None) -> tuple[Array, Array, Array]:
    """The upper Cholesky factor, its inverse, and whether they kept their digits."""
    size = len(products)
    if floor is None:
        floor = float(jnp.finfo(products.dtype).eps) ** 0.25 * jnp.diagonal(products).max()

    def eliminate(rest: Array, at: Array) -> tuple[Array, tuple[Array, Array]]:
        regular = rest[at, at] > floor
        row = rest[at] * (regular * lax.rsqrt(jnp.where(regular, rest[at, at], 1)))
        return rest - jnp.outer(row[:size], row), (row, regular)

    both = jnp.hstack([products, jnp.eye(size, dtype=products.dtype)])
    _, (rows, regular) = lax.scan(eliminate, both, np.arange(size), unroll=size <= _MOST_TO_UNROLL)
    return rows[:, :size], rows[:, size:].T, regular.all()
