"""A frame as a traced function sees it: columns by name."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Array, Tree, as_table, namespace, row_count
from jaxresample._inputs.kinds import Kind, Kinded, Opaque
from jaxresample._inputs.order import as_given
from jaxresample._inputs.text import nearest


class NoSuchColumn(KeyError, AttributeError):
    def __str__(self) -> str:
        return self.args[0]


def no_such_column(name: str, names: Iterable[str]) -> str:
    return f"There is no column {name!r}. Did you mean {nearest(name, names)!r}?"


@dataclass(frozen=True)
class Names(Kind):
    """Its values are a dict of the columns that are read."""

    listed: tuple[str, ...]
    """All of the frame's columns but those set aside as labels."""
    native: type = field(compare=False, default=object)

    def given(self, values: dict[str, Tree]) -> "Columns":
        return Columns({name: as_given(column) for name, column in values.items()}, self)

    def numbers(self, values: dict[str, Tree]) -> Tree:
        return {name: values[name] for name in (*self.listed, *values) if name in values}

    def column(self, name: str, held: Any) -> Any:
        if name in held:
            return held[name]
        if name in self.listed:
            raise NoSuchColumn(
                f"The column {name!r} was left out, because the statistic does not read it. Pass "
                "a dict of the columns that are needed."
            )
        raise NoSuchColumn(no_such_column(name, (*self.listed, *held)))


@dataclass(frozen=True, eq=False)
class Watched(Names):
    """Finds the columns that a function reads, and converts no other. Its values are rows."""

    every: tuple[str, ...] = ()
    read: Callable[[str], Tree] = field(kw_only=True)
    asked: dict[str, Tree] = field(default_factory=dict)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def given(self, values: Array) -> "Columns":
        return Columns(values, self)

    def column(self, name: str, held: Array) -> Any:
        if name not in self.every:
            raise NoSuchColumn(no_such_column(name, self.every))
        if self.asked.setdefault(name) is None:  # It counts as asked for, even if it is refused.
            self.asked[name] = self.read(name)

        def stand_in(leaf: np.ndarray) -> Array:
            if namespace(held) is np:
                return leaf[held.astype(int)]
            return namespace(held).broadcast_to(
                held.reshape(held.shape + (1,) * (leaf.ndim - 1)), held.shape + leaf.shape[1:]
            )

        return as_given(jax.tree.map(stand_in, self.asked[name]))


@jax.tree_util.register_pytree_node_class
class Columns:
    """``d.a``, ``d["a"]`` and ``d[["a", "b"]]``. As an array it is the columns side by side."""

    def __init__(self, held: Tree, names: Names, chosen: tuple[str, ...] | None = None) -> None:
        self._held, self._names = held, names
        self._chosen = names.listed if chosen is None else chosen

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and key and all(map(self._is_name, key)):
            for name in map(str, key):
                self._names.column(name, self._held)
            return Columns(self._held, self._names, tuple(map(str, key)))
        if not self._is_name(key):
            raise TypeError(
                "A compiled frame is indexed by the names of its columns. To pick rows, use a "
                "mask in the reduction, as in jnp.mean(d.x, where=d.arm == 'b')."
            )
        return self._names.column(str(key), self._held)

    def _is_name(self, key: Any) -> bool:
        numbered = isinstance(key, int | np.integer) and str(key) in self._names.listed
        return numbered or isinstance(key, str)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_held", "_names", "_chosen"):
            raise AttributeError(name)
        try:
            return self[name]
        except NoSuchColumn:
            if not hasattr(self._names.native, name):
                raise
        raise AttributeError(f"A compiled frame has columns, but no .{name}.")

    @property
    def columns(self) -> list[str]:
        return list(self._chosen)

    def keys(self) -> list[str]:
        return self.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._chosen)

    def __len__(self) -> int:
        return row_count(self._held)

    def to_numpy(self) -> Array:
        columns = [self[name] for name in self._chosen]
        for column in columns:
            if isinstance(column, Opaque):
                column._refuse()
        return as_table(columns).reshape(len(self), -1)

    __jax_array__ = to_numpy

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.to_numpy(), dtype)

    def __matmul__(self, other: Array) -> Array:
        return self.to_numpy() @ other

    def __repr__(self) -> str:
        return f"Columns({self.columns})"

    def tree_flatten(self) -> tuple[list[Tree], tuple[Names, tuple[str, ...]]]:
        return [self._held], (self._names, self._chosen)

    @classmethod
    def tree_unflatten(cls, static: tuple[Names, tuple[str, ...]], children: Any) -> "Columns":
        return cls(children[0], *static)


def without_kinds(tree: Tree) -> Tree:
    """Plain dicts and floats, whether ``tree`` is data or was made from what the user received."""

    def strip(node: Any) -> Tree:
        if isinstance(node, Kinded | Columns):
            return without_kinds(node.values if isinstance(node, Kinded) else node._held)
        return node

    stripped = jax.tree.map(strip, tree, is_leaf=lambda node: isinstance(node, Kinded | Columns))
    return as_given(stripped)
