"""The SVD of many tiny matrices on a CPU, where JAX has no Jacobi method of its own.

LAPACK takes one matrix at a time, at microseconds each. Rotating pairs of columns until all are
orthogonal (Hestenes, 1958) is the same work for every matrix, so the batch fills the vector lanes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree

_MOST_COLUMNS, _MOST_ROWS = 8, 12
_SMALLEST_BATCH = 8
_MOST_SWEEPS = 10

FEWEST_REPLICATES = 2**16
"""A shorter run is left to LAPACK, as the rotations take half a second to compile."""

OneByOne = Callable[[Callable[..., Tree], int, Array], Tree]


def svd_with_any_signs(matrix: Array) -> Tree:
    """The thin SVD, for a concrete program. Its vectors may have other signs than LAPACK's."""
    algorithm = lax.linalg.SvdAlgorithm.JACOBI if _is_tiny(matrix) else None
    return lax.linalg.svd(matrix, full_matrices=False, algorithm=algorithm)


def is_asked_for(equation: Any) -> bool:
    options = equation.params
    thin = options["compute_uv"] and not options["full_matrices"]
    jacobi = options["algorithm"] == lax.linalg.SvdAlgorithm.JACOBI
    return jacobi and thin and _is_tiny(equation.invars[0].aval)


def decomposed(one_by_one: OneByOne, rotates: bool, matrices: Array) -> list[Array]:
    """The results of the ``svd`` primitive. LAPACK takes any matrix that does not settle."""

    def of_one(matrix: Array) -> list[Array]:
        left, values, right = lax.linalg.svd(matrix, full_matrices=False)
        return [values, left, right]

    batch = matrices.shape[:-2]
    if not rotates or math.prod(batch) < _SMALLEST_BATCH:
        return one_by_one(of_one, 2, matrices)
    flat = lax.collapse(matrices, 0, len(batch))
    found, settled = _by_rotations(flat)

    def mended() -> list[Array]:
        pairs = zip(found, one_by_one(of_one, 2, flat), strict=True)
        return [jnp.where(lax.expand_dims(settled, range(1, x.ndim)), x, y) for x, y in pairs]

    return [x.reshape(batch + x.shape[1:]) for x in lax.cond(settled.all(), lambda: found, mended)]


def _is_tiny(matrix: Any) -> bool:
    rows, columns = matrix.shape[-2:]
    real = matrix.dtype in (np.float32, np.float64)
    return real and 1 < columns <= min(rows, _MOST_COLUMNS) and rows <= _MOST_ROWS


def _by_rotations(matrices: Array) -> tuple[list[Array], Array]:
    count, rows, width = matrices.shape
    limits, half = jnp.finfo(matrices.dtype), (width + 1) // 2
    scale = jnp.abs(matrices).max(axis=(1, 2))
    # Each column carries its row of the right factor below it. An odd one out is paired with zeros.
    identity = lax.broadcast_in_dim(np.eye(width, dtype=scale.dtype), (width, width, count), (0, 1))
    columns = jnp.concatenate([matrices.T / scale[None, None], identity], axis=1)
    columns = jnp.pad(columns, ((0, 2 * half - width), (0, 0), (0, 0)))

    def inner(first: Array, second: Array) -> Array:
        return sum(first[:, at] * second[:, at] for at in range(rows))

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = state[0][:half], state[0][half:]
        xx, yy, xy = inner(x, x), inner(y, y), inner(x, y)
        # A settled pair is left to the last bit, so no matrix depends on the others in its batch.
        oblique = xy**2 > (rows * limits.eps) ** 2 * xx * yy
        gap = (yy - xx) / 2
        tangent = jnp.where(oblique, xy / (gap + jnp.copysign(jnp.sqrt(gap**2 + xy**2), gap)), 0)
        cosine = (1 / jnp.sqrt(1 + tangent**2))[:, None]
        sine = cosine * tangent[:, None]
        return _next_pairs(cosine * x - sine * y, sine * x + cosine * y), state[1] | oblique

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        fresh = state[0], jnp.zeros_like(state[1])
        return *lax.fori_loop(0, 2 * half - 1, rotate, fresh), state[2] + 1

    columns, moved, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MOST_SWEEPS),
        sweep,
        (columns, jnp.ones((half, count), bool), np.int32(0)),
    )
    lengths = jnp.sqrt(inner(columns[:width], columns[:width]))
    # The test for a right angle takes fourth powers, which must not underflow.
    shortest = float(limits.tiny) ** 0.25 / float(limits.eps) ** 0.5
    settled = ~moved.any(axis=0) & (lengths > shortest).all(axis=0)
    ordered = _longest_first(jnp.concatenate([lengths[:, None], columns[:width]], axis=1))
    lengths, left, right = jnp.split(ordered, [1, 1 + rows], axis=1)
    return [(lengths[:, 0] * scale[None]).T, (left / lengths).T, right.transpose(2, 0, 1)], settled


def _next_pairs(first: Array, second: Array) -> Array:
    """A round-robin: one column stays and the others go round, so a sweep ends where it began."""
    if len(first) == 1:
        return jnp.concatenate([first, second])
    return jnp.concatenate([first[:1], second[:1], first[1:-1], second[1:], first[-1:]])


def _longest_first(columns: Array) -> Array:
    """Order by each column's first entry, without XLA's slow sort."""
    lengths, places = columns[:, 0], np.arange(len(columns))
    own, other = lengths[:, None], lengths[None]
    earlier = (places[None] < places[:, None])[..., None]
    ranks = ((other > own) | ((other == own) & earlier)).sum(axis=1)
    chosen = ranks[None] == places[:, None, None]
    return jnp.where(chosen[:, :, None], columns[None], 0).sum(axis=1)
