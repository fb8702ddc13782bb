"""Maps a statistic's value, of any structure, to one flat vector and back."""

import math
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Self

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, namespace, split_last_axis
from jaxresample._data.encodings import Opaque, decoded
from jaxresample._data.frames import aligned, labelled
from jaxresample._data.static import hiding_static, showing_static
from jaxresample._results.storage import Stored


@dataclass(frozen=True)
class Layout(Stored):
    """The structure, shapes and names of a statistic's value, whose numbers are its components."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    title: str = "statistic"
    names: tuple[str, ...] = ()
    grid: tuple[float, ...] | None = None
    indexes: tuple[tuple[str, ...], ...] = ()
    """For each leaf, the names that it had as a Series, if any leaf had them."""

    @classmethod
    def of(cls, value: PyTree) -> "Layout":
        leaves, structure = _leaves(value)
        for leaf in leaves:
            dtype = np.dtype(getattr(leaf, "dtype", type(leaf)))
            if dtype.kind not in "biuf" and not jax.dtypes.issubdtype(dtype, np.floating):
                raise TypeError(
                    f"The statistic must return real numbers, not {type(leaf).__name__} "
                    f"({dtype}). Return an array, or a tuple or dict of arrays."
                )
        indexes = tuple(getattr(leaf, "labels", ()) for leaf in leaves)
        layout = cls(structure, tuple(map(np.shape, leaves)), indexes=indexes * any(indexes))
        if layout.size == 0:
            raise TypeError("The statistic returned no numbers. Does it lack a return statement?")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def _is_one_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    def flatten(self, value: PyTree, dtype: DTypeLike) -> Array:
        if type(value) is np.ndarray and (value.shape,) == self.shapes and self._is_one_array:
            return value.astype(dtype).ravel()  # Python code comes here for every resample.
        leaves, structure = _leaves(value)
        if self.indexes and structure == self.structure:
            leaves = list(map(aligned, leaves, self.indexes, self.shapes))
        shapes = tuple(map(np.shape, leaves))
        if (structure, shapes) != (self.structure, self.shapes):
            raise ValueError(
                f"The statistic gave shapes {self.shapes} on the sample and {shapes} on a "
                "resample. Return the same structure whatever the rows, and define any function "
                "that it holds outside the statistic."
            )
        xp = namespace(leaves)
        pieces = [xp.asarray(leaf).astype(dtype).reshape(-1) for leaf in leaves]
        return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces)

    def unflatten(self, flat: Array) -> PyTree:
        """Restore the structure, keeping any leading axes."""
        leaves = [x[()] for x in split_last_axis(flat, self.shapes)]
        return leaves[0] if self._is_one_array else showing_static(self.structure.unflatten(leaves))

    def unflatten_matrix(self, matrix: Array) -> Array:
        """Reshape to s + s for a statistic of shape s. A pytree's matrix stays flat."""
        if not self._is_one_array:
            return matrix
        return matrix.reshape(matrix.shape[:-2] + 2 * self.shapes[0])[()]

    def labels(self) -> list[str]:
        """Return a name for each component."""
        if len(self.names) == self.size and self._is_one_array:
            return list(self.names)
        paths = [path for path, _ in jax.tree.leaves_with_path(self._skeleton())]
        labels = []
        for path, shape, index in zip_longest(paths, self.shapes, self.indexes):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            if index:
                labels += [f"{stem}.{name}" if stem else name for name in index]
            else:
                labels += [stem + (str(list(at)) if at else "") for at in np.ndindex(shape)]
        return labels

    def _skeleton(self) -> PyTree:
        """Return a value of this structure, with zeros as its leaves."""
        return self.structure.unflatten([0] * len(self.shapes))

    def _state(self) -> dict[str, Any]:
        # JAX's own pickle of a tree structure is not stable across its releases.
        return {**super()._state(), "structure": showing_static(self._skeleton())}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**{**state, "structure": jax.tree.structure(hiding_static(state["structure"]))})


def _leaves(value: PyTree) -> tuple[list[Any], PyTreeDef]:
    value = hiding_static(decoded(value))
    leaves, structure = jax.tree.flatten(value, lambda node: isinstance(node, Opaque))
    for leaf in leaves:
        if isinstance(leaf, Opaque):
            leaf._refuse()
    return list(map(labelled, leaves)), structure
