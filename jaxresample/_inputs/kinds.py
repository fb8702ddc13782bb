"""Data travel as floats. A kind turns them back into what the user had, for the user's code."""

from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import numpy as np

from jaxresample._arrays import Array, Tree, namespace


class Kind:
    def given(self, values: Tree) -> Any:
        """What the user's code receives: NumPy values are on the host, and others are traced."""
        raise NotImplementedError

    def numbers(self, values: Tree) -> Tree:
        """The values that may be computed with, in the order written."""
        return values


class _Unnamed:
    def __str__(self) -> str:
        return ""


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Kinded:
    values: Tree
    kind: Kind

    def tree_flatten_with_keys(self) -> tuple[list[Any], Kind]:
        return [(_Unnamed(), self.values)], self.kind

    @classmethod
    def tree_unflatten(cls, kind: Kind, children: Any) -> "Kinded":
        return cls(children[0], kind)


@dataclass(frozen=True)
class Whole(Kind):
    """Integers or booleans."""

    dtype: np.dtype

    def given(self, values: Array) -> Array:
        if self.dtype.kind == "b":
            return values > 0.5
        # Tests of ties nudge every value. On a device a wide type spares sums an overflow.
        return np.rint(values).astype(self.dtype) if namespace(values) is np else values.astype(int)


class NotANumber(TypeError, AttributeError):
    """Text or a date was computed with. It is an AttributeError too, so that ``hasattr`` works."""


class Opaque:
    """Stands for values that JAX cannot hold, and says so to whatever computes with them."""

    __array_ufunc__ = None

    def __init__(self, complaint: str) -> None:
        self._complaint = complaint

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotANumber(self._complaint)

    __getattr__ = __array__ = __jax_array__ = __bool__ = __iter__ = __call__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __neg__ = __invert__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = __and__ = __or__ = _refuse
    __hash__ = object.__hash__

    def __getitem__(self, index: Any) -> Any:
        self._refuse()


@dataclass(frozen=True, eq=False)
class Objects(Kind):
    """Dates and the like, which travel as row numbers and only the host can read."""

    items: np.ndarray
    complaint: str = field(repr=False)

    def given(self, values: Array) -> Any:
        if namespace(values) is not np:
            return Opaque(self.complaint)
        return self.items.reshape(-1)[places(values, self.items.size)]

    def numbers(self, values: Tree) -> Tree:
        raise NotANumber(self.complaint)


def places(values: np.ndarray, count: int) -> np.ndarray:
    return np.rint(np.nan_to_num(values)).astype(np.intp).clip(0, count - 1)


def is_kinded(node: Any) -> bool:
    return isinstance(node, Kinded)


def kinds_in(tree: Tree) -> list[Kind]:
    nodes = filter(is_kinded, jax.tree.leaves(tree, is_leaf=is_kinded))
    return [kind for node in nodes for kind in (node.kind, *kinds_in(node.values))]
