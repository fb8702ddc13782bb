"""Batches of linear algebra and FFTs on a CPU, made safe from deadlock.

Given a batch, LAPACK and the FFT share it among XLA's threads and then wait for them, even on one
of those very threads. Once every thread waits, none works. A single matrix or series is never
shared, so a loop over the batch cannot wait, whatever else runs in the process.

That loop takes microseconds for each matrix. So a long run of tiny SVDs rotates pairs of columns
until all are orthogonal (Hestenes, 1958), which is the same work for every matrix, and vectorises.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxresample._base.arrays import PyTree
from jaxresample._jaxpr.graph import (
    Graph,
    Rewrites,
    bind,
    nested_graphs,
    type_of,
    with_derivative_of,
)
from jaxresample._jaxpr.versions import CUSTOM_DERIVATIVES

LAPACK = frozenset(
    {
        *("cholesky", "lu", "triangular_solve", "tridiagonal_solve"),
        *("geqp3", "geqrf", "householder_product", "ormqr", "qr"),
        *("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"),
    }
)


_MOST_COLUMNS, _MOST_ROWS = 8, 12
_SMALLEST_BATCH = 8
_MOST_SWEEPS = 10

FEWEST_REPLICATES_TO_ROTATE = 2**16
"""A shorter run is left to LAPACK, as the rotations take half a second to compile."""

OneByOne = Callable[[Callable[..., PyTree], int, jax.Array], PyTree]


def rewrites(traced: bool, rotates: bool = False) -> Rewrites:
    """Return the rewrites that take a batch one matrix or series at a time.

    A ``traced`` call may yet be batched, differentiated or sent to a GPU. If a run ``rotates``, its
    tiny SVDs go by Jacobi rotations.
    """
    one_by_one = _one_by_one_in_a_trace if traced else _one_by_one

    def each_matrix(equation: core.JaxprEqn, *operands: jax.Array) -> PyTree:
        if equation.primitive.name == "svd" and _asks_for_jacobi(equation):
            return batched_svd(one_by_one, rotates, *operands)
        return one_by_one(functools.partial(bind, equation), 2, *operands)

    return {**dict.fromkeys(LAPACK, each_matrix), "fft": functools.partial(_fft, one_by_one)}


def is_in_a_derivative_rule(graph: Graph) -> bool:
    """Whether a custom derivative may wait. Rules are traced later, out of any rewrite's reach."""
    return any(
        bool(inner.primitive_names() & {*LAPACK, "fft"})
        if equation.primitive.name in CUSTOM_DERIVATIVES
        else is_in_a_derivative_rule(inner)
        for equation in graph.equations
        for inner in nested_graphs(equation)
    )


def _one_by_one(function: Callable[..., PyTree], rank: int, *operands: jax.Array) -> PyTree:
    """Loop over all but the last ``rank`` axes of the largest operand."""
    batch = max((each.shape for each in operands), key=len)[:-rank]
    if math.prod(batch) <= 1:
        return function(*operands)
    items = [lax.collapse(each, 0, len(batch)) for each in operands]
    results = lax.map(lambda item: function(*item), items)
    return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), results)


def _one_by_one_in_a_trace(
    function: Callable[..., PyTree], rank: int, *operands: jax.Array
) -> PyTree:
    def by_platform(*inputs: jax.Array) -> PyTree:
        looped = functools.partial(_one_by_one, function, rank)
        return lax.platform_dependent(*inputs, cpu=looped, default=function)

    kept_apart = jax.custom_batching.custom_vmap(by_platform)

    @kept_apart.def_vmap
    def batched(size: int, mapped: list[bool], *inputs: jax.Array) -> tuple[PyTree, PyTree]:
        whole = (x if m else lax.broadcast(x, (size,)) for x, m in zip(inputs, mapped, strict=True))
        results = _one_by_one_in_a_trace(function, rank, *whole)
        return results, jax.tree.map(lambda _: True, results)

    return with_derivative_of(by_platform, kept_apart)(*operands)


def _fft(
    one_by_one: Callable[..., PyTree], equation: core.JaxprEqn, values: jax.Array
) -> jax.Array:
    """Transform one axis at a time, since a transform of several is a batch along each."""
    kind, lengths = equation.params["fft_type"], equation.params["fft_lengths"]
    kinds = type(kind)
    inverse = kind in (kinds.IFFT, kinds.IRFFT)
    steps = [(axis, kinds.IFFT if inverse else kinds.FFT) for axis in range(-len(lengths), -1)]
    # A real transform belongs to the last axis, and is the step next to the real values.
    for axis, step in [*steps, (-1, kind)] if inverse else [(-1, kind), *steps]:
        transform = functools.partial(lax.fft, fft_type=step, fft_lengths=(lengths[axis],))
        values = jnp.swapaxes(one_by_one(transform, 1, jnp.swapaxes(values, axis, -1)), axis, -1)
    return values


def svd_with_any_signs(matrix: jax.Array) -> PyTree:
    """Return the thin SVD, in a concrete program. Its vectors' signs may not be LAPACK's."""
    algorithm = lax.linalg.SvdAlgorithm.JACOBI if _is_tiny(matrix) else None
    return lax.linalg.svd(matrix, full_matrices=False, algorithm=algorithm)


def _asks_for_jacobi(equation: core.JaxprEqn) -> bool:
    options = equation.params
    thin = options["compute_uv"] and not options["full_matrices"]
    jacobi = options["algorithm"] == lax.linalg.SvdAlgorithm.JACOBI
    return jacobi and thin and _is_tiny(type_of(equation.invars[0]))


def batched_svd(one_by_one: OneByOne, rotates: bool, matrices: jax.Array) -> list[jax.Array]:
    """Return the results of the ``svd`` primitive. LAPACK takes any that rotations leave."""

    def of_one(matrix: jax.Array) -> list[jax.Array]:
        left, values, right = lax.linalg.svd(matrix, full_matrices=False)
        return [values, left, right]

    batch = matrices.shape[:-2]
    if not rotates or math.prod(batch) < _SMALLEST_BATCH:
        return one_by_one(of_one, 2, matrices)
    flat = lax.collapse(matrices, 0, len(batch))
    found, settled = _by_rotations(flat)

    def with_lapack_for_the_rest() -> list[jax.Array]:
        pairs = zip(found, one_by_one(of_one, 2, flat), strict=True)
        return [jnp.where(lax.expand_dims(settled, range(1, x.ndim)), x, y) for x, y in pairs]

    return [
        x.reshape(batch + x.shape[1:])
        for x in lax.cond(settled.all(), lambda: found, with_lapack_for_the_rest)
    ]


def _is_tiny(matrix: jax.Array | jax.core.ShapedArray) -> bool:
    rows, columns = matrix.shape[-2:]
    real = matrix.dtype in (np.float32, np.float64)
    return real and 1 < columns <= min(rows, _MOST_COLUMNS) and rows <= _MOST_ROWS


def _by_rotations(matrices: jax.Array) -> tuple[list[jax.Array], jax.Array]:
    count, rows, width = matrices.shape
    limits, half = jnp.finfo(matrices.dtype), (width + 1) // 2
    scale = jnp.abs(matrices).max(axis=(1, 2))
    # Each column carries its row of the right factor below it. An odd one out is paired with zeros.
    identity = lax.broadcast_in_dim(np.eye(width, dtype=scale.dtype), (width, width, count), (0, 1))
    columns = jnp.concatenate([matrices.T / scale[None, None], identity], axis=1)
    columns = jnp.pad(columns, ((0, 2 * half - width), (0, 0), (0, 0)))

    def inner(first: jax.Array, second: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, (first[:, at] * second[:, at] for at in range(rows)))

    def rotate(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, y = state[0][:half], state[0][half:]
        xx, yy, xy = inner(x, x), inner(y, y), inner(x, y)
        # A settled pair is left to the last bit, so no matrix depends on the others in its batch.
        oblique = xy**2 > (rows * limits.eps) ** 2 * xx * yy
        gap = (yy - xx) / 2
        tangent = jnp.where(oblique, xy / (gap + jnp.copysign(jnp.sqrt(gap**2 + xy**2), gap)), 0)
        cosine = (1 / jnp.sqrt(1 + tangent**2))[:, None]
        sine = cosine * tangent[:, None]
        return _next_pairs(cosine * x - sine * y, sine * x + cosine * y), state[1] | oblique

    def sweep(
        state: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        fresh = state[0], jnp.zeros_like(state[1])
        columns, moved = lax.fori_loop(0, 2 * half - 1, rotate, fresh)
        return columns, moved, state[2] + 1

    columns, moved, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MOST_SWEEPS),
        sweep,
        (columns, jnp.ones((half, count), bool), jnp.zeros((), np.int32)),
    )
    lengths = jnp.sqrt(inner(columns[:width], columns[:width]))
    # The test for a right angle takes fourth powers, which must not underflow.
    shortest = float(limits.tiny) ** 0.25 / float(limits.eps) ** 0.5
    settled = ~moved.any(axis=0) & (lengths > shortest).all(axis=0)
    ordered = _longest_first(jnp.concatenate([lengths[:, None], columns[:width]], axis=1))
    lengths, left, right = jnp.split(ordered, [1, 1 + rows], axis=1)
    return [(lengths[:, 0] * scale[None]).T, (left / lengths).T, right.transpose(2, 0, 1)], settled


def _next_pairs(first: jax.Array, second: jax.Array) -> jax.Array:
    """Pair the columns anew: one stays and the others go round, back to where they began."""
    if len(first) == 1:
        return jnp.concatenate([first, second])
    return jnp.concatenate([first[:1], second[:1], first[1:-1], second[1:], first[-1:]])


def _longest_first(columns: jax.Array) -> jax.Array:
    """Order by each column's first entry, without XLA's slow sort."""
    lengths, places = columns[:, 0], np.arange(len(columns))
    own, other = lengths[:, None], lengths[None]
    earlier = (places[None] < places[:, None])[..., None]
    ranks = ((other > own) | ((other == own) & earlier)).sum(axis=1)
    chosen = ranks[None] == places[:, None, None]
    return jnp.where(chosen[:, :, None], columns[None], 0).sum(axis=1)
