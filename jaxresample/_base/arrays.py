"""Helpers that let one formula serve NumPy values and JAX tracers."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = np.ndarray | jax.Array
"""A NumPy array for concrete data, and a JAX array on a device or under a transformation."""

ArrayT = TypeVar("ArrayT", bound=Array)
"""For a function that gives NumPy for NumPy, and JAX for JAX."""

PyTree: TypeAlias = Any
"""Nested tuples, dicts and registered classes of arrays, in a structure that the user chose."""

Sample: TypeAlias = tuple[PyTree, ...]
"""Data arguments whose rows belong together."""


class _IndexingOptions(TypedDict):
    mode: str
    wrap_negative_indices: bool


UNCHECKED: _IndexingOptions = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_OF_THE_HOST = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int})
_MOST_SLICES = 8
_TYPICAL_ROWS = 15


def namespace(*trees: PyTree) -> ModuleType:
    """Return ``jax.numpy`` if any leaf is a JAX value, else ``numpy``."""
    return jnp if _holds(jax.Array, trees) else np


def all_finite(tree: PyTree) -> Array:
    each = (namespace(leaf).isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, each)


def is_host_leaf(value: object) -> bool:
    """Whether it is one NumPy array or number, which spares a walk through its structure."""
    return type(value) in _OF_THE_HOST


def is_traced(*trees: PyTree) -> bool:
    return _holds(jax.core.Tracer, trees)


def _holds(kind: type, trees: tuple[PyTree, ...]) -> bool:
    if _OF_THE_HOST.issuperset(map(type, trees)):  # A small call asks this hundreds of times.
        return False
    leaves = jax.tree.leaves(trees)
    return any(type(leaf) not in _OF_THE_HOST and isinstance(leaf, kind) for leaf in leaves)


def row_count(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def float_type(tree: PyTree) -> np.dtype:
    return jax.tree.leaves(tree)[0].dtype


def take(tree: PyTree, rows: Array | np.integer | int) -> PyTree:
    """Select rows that are known to be in range from every leaf."""
    if namespace(tree, rows) is np:
        return jax.tree.map(lambda leaf: leaf[rows], tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[rows].get(**UNCHECKED), tree)


def along_rows(vector: ArrayT, like: Array) -> ArrayT:
    """Shape one value a row so that it broadcasts against ``like``."""
    return namespace(vector).reshape(vector, vector.shape + (1,) * (like.ndim - vector.ndim))


def as_table(tree: PyTree) -> Array:
    """Lay every leaf side by side in one (rows, columns) array."""
    columns = [leaf.reshape(leaf.shape[0], -1) for leaf in jax.tree.leaves(tree)]
    return columns[0] if len(columns) == 1 else namespace(tree).concatenate(columns, axis=1)


def from_table(table: Array, like: PyTree) -> PyTree:
    """Undo `as_table`, for any leading axes of ``table``."""
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(
        structure, split_last_axis(table, [leaf.shape[1:] for leaf in leaves])
    )


def split_last_axis(flat: ArrayT, shapes: Iterable[Sequence[int]]) -> list[ArrayT]:
    """Cut the last axis into consecutive pieces of the given shapes."""
    pieces: list[Any] = []
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        pieces.append(flat[..., start:stop].reshape(flat.shape[:-1] + tuple(shape)))
        start = stop
    return pieces


def matmul(left: ArrayT, right: ArrayT) -> ArrayT:
    """Multiply at full precision; a GPU's default keeps ten bits of a float32."""
    xp = namespace(left, right)
    return xp.matmul(left, right) if xp is np else xp.matmul(left, right, precision="highest")


def root(value: ArrayT) -> ArrayT:
    """Return the square root, with a derivative of zero at zero."""
    xp = namespace(value)
    if xp is np:
        return xp.asarray(xp.sqrt(value))
    zero = value == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, value)))


def divide(top: ArrayT | float, bottom: ArrayT | float, otherwise: float = np.nan) -> ArrayT:
    """Divide, giving ``otherwise`` and a finite derivative where ``bottom`` is zero."""
    xp = namespace(top, bottom)
    zero = bottom == 0
    if xp is np and not np.count_nonzero(zero):
        return xp.asarray(top / bottom)
    return xp.where(zero, otherwise, top / xp.where(zero, 1, bottom))


def group_sums(values: ArrayT, codes: np.ndarray) -> ArrayT:
    """Add up the rows that share each code, for codes 0, 1, 2..."""
    count = int(codes.max()) + 1
    xp = namespace(values)
    if xp is jnp:
        return xp.asarray(jax.ops.segment_sum(values, codes, count))
    if count == 1:
        return xp.sum(values, axis=0, keepdims=True, dtype=float)
    sums = xp.zeros((count, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return sums


@jax.custom_batching.custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """Return ``flag``; under ``vmap``, whether any is set, so that a ``cond`` stays a branch."""
    return flag


@any_in_batch.def_vmap
def _any_of_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flags.any()), False


def pick_columns(values: jax.Array, columns: np.ndarray) -> jax.Array:
    """Select fixed places along the last axis. XLA slices a few faster than it gathers them."""
    breaks = np.flatnonzero(np.diff(columns) != 1) + 1
    if len(breaks) >= _MOST_SLICES:
        return values.at[..., columns.astype(np.int32)].get(**UNCHECKED)
    runs = np.split(columns, breaks)
    pieces = [lax.slice_in_dim(values, run[0], run[-1] + 1, axis=-1) for run in runs]
    return lax.concatenate(pieces, values.ndim - 1)


@jax.jit
def typical_row(table: jax.Array) -> jax.Array:
    """Return the column medians of a few rows: a centre that no outlier can drag away."""
    spaced = lax.stop_gradient(table[:: -(-len(table) // _TYPICAL_ROWS)])
    return as_pivot(lax.sort(spaced, dimension=0)[len(spaced) // 2])


def as_pivot(value: jax.Array) -> jax.Array:
    """Make a value fit to subtract and add back: finite, and with no derivative."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(value), value, 0))
