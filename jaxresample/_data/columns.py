"""`Columns`, which stands for a frame in compiled code and gives its columns by name."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, as_table, namespace, row_count, take
from jaxresample._data.encodings import Encoded, Encoding, NeedsPython, Opaque, decoded
from jaxresample._data.text import nearest


class NoSuchColumn(KeyError, AttributeError):
    """The function asked a frame for a column that it does not have."""

    def __str__(self) -> str:
        return self.args[0]


def no_such_column(name: str, names: Iterable[str]) -> str:
    return f"There is no column {name!r}. Did you mean {nearest(name, names)!r}?"


@dataclass(frozen=True)
class ColumnsEncoding(Encoding):
    """A frame, which travels as a dict of the columns that are read."""

    listed: tuple[str, ...]
    """All of the frame's columns but those set aside as labels."""
    native: type = field(compare=False, default=object)
    """The class of the user's frame."""

    def decode(self, values: dict[str, PyTree]) -> "Columns":
        return Columns({name: decoded(column) for name, column in values.items()}, self)

    def numbers(self, values: dict[str, PyTree]) -> PyTree:
        return {name: values[name] for name in (*self.listed, *values) if name in values}

    def note(self, name: str) -> None:
        """Record that the function asked for this column by name."""

    def column(self, name: str, held: PyTree) -> Any:
        """Return the named column of the values that a `Columns` holds."""
        if name in held:
            return held[name]
        if name in self.listed:
            raise NoSuchColumn(
                f"The column {name!r} was left out, because the statistic does not read it. Pass "
                "a dict of the columns that are needed."
            )
        raise NoSuchColumn(no_such_column(name, (*self.listed, *held)))


@dataclass(frozen=True, eq=False)
class ColumnRecorder(ColumnsEncoding):
    """Records the columns that a function reads, and converts no other. Its values number rows."""

    every: tuple[str, ...] = ()
    """All of the frame's columns, labels included."""
    read: Callable[[str], PyTree] = field(kw_only=True)
    asked: dict[str, PyTree] = field(default_factory=dict)
    """The columns that were read, with None for any that was refused."""
    named: set[str] = field(default_factory=set)
    """Those that were asked for in a way that no array would answer."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def note(self, name: str) -> None:
        self.named.update({name}.intersection(self.every))

    def decode(self, values: PyTree) -> "Columns":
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

        return decoded(jax.tree.map(stand_in, self.asked[name]))


@jax.tree_util.register_pytree_node_class
class Columns:
    """``d.a``, ``d["a"]`` and ``d[["a", "b"]]``. As an array it is the columns side by side."""

    _held: PyTree
    _encoding: ColumnsEncoding
    _chosen: tuple[str, ...]

    def __init__(
        self, held: PyTree, encoding: ColumnsEncoding, chosen: tuple[str, ...] | None = None
    ) -> None:
        chosen = encoding.listed if chosen is None else chosen
        vars(self).update(_held=held, _encoding=encoding, _chosen=chosen)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise NeedsPython("it assigns to a column")

    def __getitem__(self, key: object) -> Any:
        if isinstance(key, list) and key and all(map(self._is_name, key)):
            for name in key:
                self[name]
            return Columns(self._held, self._encoding, tuple(map(str, key)))
        is_mask = isinstance(key, np.ndarray) and key.dtype == bool and key.shape == (len(self),)
        if is_mask and namespace(self._held) is np:
            return Columns(
                take(self._held, np.flatnonzero(np.asarray(key))), self._encoding, self._chosen
            )
        if not self._is_name(key):
            raise NeedsPython(
                "A compiled frame is indexed by the names of its columns. To pick rows, use a "
                "mask in the reduction, as in jnp.mean(d.x, where=d.arm == 'b')."
            )
        self._encoding.note(str(key))
        return self._encoding.column(str(key), self._held)

    def _is_name(self, key: object) -> bool:
        numbered = isinstance(key, int | np.integer) and str(key) in self._encoding.listed
        return numbered or isinstance(key, str)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_held", "_encoding", "_chosen"):
            raise AttributeError(name)
        of_frames = hasattr(self._encoding.native, name)  # As `d.T` and `d.size` are.
        try:
            return self._encoding.column(name, self._held) if of_frames else self[name]
        except NoSuchColumn:
            if not (of_frames or hasattr(jax.Array, name)):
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
        columns = [self._encoding.column(name, self._held) for name in self._chosen]
        for column in columns:
            if isinstance(column, Opaque):
                column._refuse()
        return as_table(columns).reshape(len(self), -1)

    __jax_array__ = to_numpy

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.to_numpy(), dtype)

    def __matmul__(self, other: Array) -> Array:
        return self.to_numpy() @ other

    def __repr__(self) -> str:
        return f"Columns({self.columns})"

    def tree_flatten(self) -> tuple[list[PyTree], tuple[ColumnsEncoding, tuple[str, ...]]]:
        return [self._held], (self._encoding, self._chosen)

    @classmethod
    def tree_unflatten(
        cls, static: tuple[ColumnsEncoding, tuple[str, ...]], children: Sequence[PyTree]
    ) -> Self:
        return cls(children[0], *static)


def without_encodings(tree: PyTree) -> PyTree:
    """Return floats or dicts of them, from data or from what the user's code made of those."""

    def strip(node: Any) -> PyTree:
        if isinstance(node, Encoded | Columns):
            return without_encodings(node.values if isinstance(node, Encoded) else node._held)
        return node

    return jax.tree.map(strip, tree, is_leaf=lambda node: isinstance(node, Encoded | Columns))
