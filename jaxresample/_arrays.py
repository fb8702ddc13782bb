"""Helpers that let one formula serve NumPy values and JAX tracers."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = Any
"""A NumPy array on the host; a JAX array or tracer on a device."""

Tree: TypeAlias = Any
"""A pytree of arrays."""

Sample: TypeAlias = tuple[Tree, ...]
"""Data arguments whose rows belong together."""

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_OF_THE_HOST = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int})
_MOST_SLICES = 8
_TYPICAL_ROWS = 15


def namespace(*trees: Tree) -> Any:
    """Return ``jax.numpy`` if any leaf is a JAX value, else ``numpy``."""
    return jnp if _holds(jax.Array, trees) else np


def is_traced(*trees: Tree) -> bool:
    return _holds(jax.core.Tracer, trees)


def _holds(kind: Any, trees: tuple[Tree, ...]) -> bool:
    if _OF_THE_HOST.issuperset(map(type, trees)):  # A small call asks this hundreds of times.
        return False
    leaves = jax.tree.leaves(trees)
    return any(type(leaf) not in _OF_THE_HOST and isinstance(leaf, kind) for leaf in leaves)


def row_count(tree: Tree) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def float_type(tree: Tree) -> Any:
    return jax.tree.leaves(tree)[0].dtype


def take(tree: Tree, rows: Array) -> Tree:
    """Select rows that are known to be in range from every leaf."""
    if namespace(tree, rows) is np:
        return jax.tree.map(lambda leaf: leaf[rows], tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[rows].get(**UNCHECKED), tree)


def along_rows(vector: Array, like: Array) -> Array:
    """Shape one value a row so that it broadcasts against ``like``."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def as_table(tree: Tree) -> Array:
    """Lay every leaf side by side in one (rows, columns) array."""
    columns = [leaf.reshape(leaf.shape[0], -1) for leaf in jax.tree.leaves(tree)]
    return columns[0] if len(columns) == 1 else namespace(tree).concatenate(columns, axis=1)


def from_table(table: Array, like: Tree) -> Tree:
    """Undo `as_table`, for any leading axes of ``table``."""
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(
        structure, split_last_axis(table, [leaf.shape[1:] for leaf in leaves])
    )


def split_last_axis(flat: Array, shapes: Any) -> list[Array]:
    pieces, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        pieces.append(flat[..., start:stop].reshape(flat.shape[:-1] + tuple(shape)))
        start = stop
    return pieces


def matmul(left: Array, right: Array) -> Array:
    """Multiply at full precision; a GPU's default keeps ten bits of a float32."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def root(value: Array) -> Array:
    """A square root whose derivative at zero is zero, not infinite."""
    xp = namespace(value)
    if xp is np:
        return np.asarray(np.sqrt(value))
    zero = value == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, value)))


def divide(top: Array, bottom: Array, otherwise: float = np.nan) -> Array:
    """Divide, giving ``otherwise`` and a finite derivative where ``bottom`` is zero."""
    xp = namespace(top, bottom)
    zero = bottom == 0
    if xp is np and not np.count_nonzero(zero):
        return np.asarray(top / bottom)
    return xp.where(zero, otherwise, top / xp.where(zero, 1, bottom))


def group_sums(values: Array, codes: np.ndarray) -> Array:
    """Add up the rows that share each code, for codes 0, 1, 2..."""
    count = int(codes.max()) + 1
    if namespace(values) is jnp:
        return jax.ops.segment_sum(values, codes, count)
    if count == 1:
        return values.sum(axis=0, keepdims=True, dtype=float)
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return sums


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Under ``vmap``, one answer for the whole batch, so that a ``cond`` on it stays a branch."""
    return flag


@any_in_batch.def_vmap
def _any_of_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags.any()), False


def pick_columns(values: Array, columns: np.ndarray) -> Array:
    """Fixed places along the last axis. A few are sliced, which XLA does faster than it gathers."""
    runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
    if len(runs) > _MOST_SLICES:
        return values.at[..., columns.astype(np.int32)].get(**UNCHECKED)
    pieces = [lax.slice_in_dim(values, run[0], run[-1] + 1, axis=-1) for run in runs]
    return lax.concatenate(pieces, values.ndim - 1)


@jax.jit
def typical_row(table: Array) -> Array:
    """The medians of a few rows: unlike the means, no outlier can drag them from the rest."""
    spaced = lax.stop_gradient(table[:: -(-len(table) // _TYPICAL_ROWS)])
    return as_pivot(lax.sort(spaced, dimension=0)[len(spaced) // 2])


def as_pivot(value: Array) -> Array:
    """A pivot cancels from the result, so it needs no derivative; but it must be finite."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(value), value, 0))
