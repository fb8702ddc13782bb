"""Encodings: every column travels as floats, and its encoding restores it for the user's code."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Self

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxresample._base.arrays import Array, PyTree, as_table, namespace


class Encoding:
    """How some floats stand for integers, text, dates or a frame."""

    def decode(self, values: PyTree) -> Any:
        """Return what the user's code receives. NumPy values are on the host, and others traced."""
        raise NotImplementedError

    def numbers(self, values: PyTree) -> PyTree:
        """Return the values that may be computed with, in the user's order."""
        return values

    def measurements(self, values: PyTree) -> PyTree:
        """Return the values that were observed, without any that only number the rows."""
        return values

    def is_float32(self) -> bool:
        """Return whether the user's code computes on them in float32, however they travel."""
        return False


class _NoKey:
    """Keeps `Encoded` out of the paths that name a column in an error."""

    def __str__(self) -> str:
        return ""


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Encoded:
    """A pytree node with the floats of a column, or a dict of them for a frame."""

    values: PyTree
    encoding: Encoding

    def tree_flatten_with_keys(self) -> tuple[list[tuple[_NoKey, PyTree]], Encoding]:
        return [(_NoKey(), self.values)], self.encoding

    @classmethod
    def tree_unflatten(cls, encoding: Encoding, children: Iterable[PyTree]) -> Self:
        (values,) = children
        return cls(values, encoding)


@dataclass(frozen=True)
class IntegerEncoding(Encoding):
    """Integers or booleans."""

    dtype: np.dtype

    def decode(self, values: Array) -> Array:
        if self.dtype.kind == "b":
            return values > 0.5
        if namespace(values) is np:
            return np.rint(values).astype(self.dtype)  # Tests of ties nudge every value.
        return values.astype(jax.dtypes.canonicalize_dtype(self.dtype))


@dataclass(frozen=True, eq=False)
class ObjectEncoding(Encoding):
    """Dates and other objects, which travel as row numbers. Only the host can decode them."""

    items: np.ndarray
    name: str
    complaint: str = field(repr=False)

    def decode(self, values: Array) -> "np.ndarray | Opaque":
        if namespace(values) is not np:
            return Opaque(self.complaint)
        return self.items.reshape(-1)[as_indices(values, self.items.size)]

    def numbers(self, values: PyTree) -> NoReturn:
        raise NotANumber(self.complaint)

    def measurements(self, values: PyTree) -> PyTree:
        return ()


class NeedsPython(TypeError):
    """The function did something that only the user's own objects can do."""


class NotANumber(NeedsPython, AttributeError):
    """Text or a date was computed with. It is an AttributeError too, so that ``hasattr`` works."""


class Opaque:
    """Stands in a trace for values that JAX cannot hold, and raises `NotANumber` on any use."""

    __array_ufunc__ = None

    def __init__(self, complaint: str) -> None:
        self._complaint = complaint

    def _refuse(self, *_: object, **__: object) -> Any:
        raise NotANumber(self._complaint)

    __getattr__ = __array__ = __jax_array__ = __bool__ = __iter__ = __call__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __neg__ = __invert__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _refuse
    __mod__ = __floordiv__ = __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = _refuse
    __and__ = __or__ = _refuse
    __hash__ = object.__hash__

    def __getitem__(self, index: Any) -> "Opaque":
        return self._refuse()


@jax.tree_util.register_pytree_with_keys_class
class _OrderedColumns(dict):
    """A dict whose order survives JAX. Its leaves still come sorted, as those of any dict do."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
        return [(jax.tree_util.DictKey(key), self[key]) for key in sorted(self)], tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[Any, ...], leaves: Iterable[PyTree]) -> Self:
        values = dict(zip(sorted(keys), leaves, strict=True))
        return cls({key: values[key] for key in keys})


@jax.tree_util.register_pytree_node_class
class SetAside(Opaque):
    """Stands for a field of a `Record` that holds labels. It is not data, and so has no leaves."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @staticmethod
    def tree_unflatten(*_: object) -> "SetAside":
        return _SET_ASIDE


_SET_ASIDE = SetAside("This field holds labels.")


class _Field(NamedTuple):
    """Names a column of a `Record` in a path."""

    key: str

    def __str__(self) -> str:
        return f".{self.key}"


@jax.tree_util.register_pytree_with_keys_class
class Record(dict):
    """The columns of a NamedTuple or a registered node, which `decoded` puts together again."""

    def __init__(self, columns: dict[str, PyTree], structure: PyTreeDef, titles: tuple[str, ...]):
        super().__init__(columns)
        self.structure, self.titles = structure, titles

    def tree_flatten_with_keys(self) -> tuple[list[tuple[_Field, PyTree]], Hashable]:
        leaves = [(_Field(key), self[key]) for key in sorted(self)]
        return leaves, (tuple(self), self.structure, self.titles)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Iterable[PyTree]) -> Self:
        return cls(_OrderedColumns.tree_unflatten(static[0], leaves), *static[1:])


def keeping_order(columns: dict[Any, PyTree], like: object = None) -> dict[Any, PyTree]:
    """Return a dict whose columns JAX will not sort. It is a `Record` if ``like`` is."""
    if isinstance(like, Record):
        return Record(columns, like.structure, like.titles)
    return columns if list(columns) == sorted(columns) else _OrderedColumns(columns)


def map_named(change: Callable[[Any, str], PyTree], columns: Mapping, name: str) -> dict:
    """Apply ``change`` to each column of a dict, and to what errors call that column."""
    path = "{}.{}" if isinstance(columns, Record) else "{}[{!r}]"
    changed = {key: change(column, path.format(name, key)) for key, column in columns.items()}
    return keeping_order(changed, like=columns)


def decoded(tree: PyTree) -> PyTree:
    """Return data as the user's code receives them: in their own types and containers."""
    if type(tree) is Encoded:
        return tree.encoding.decode(tree.values)
    if type(tree) in (tuple, list):
        return type(tree)(map(decoded, tree))
    if type(tree) in (dict, _OrderedColumns):
        return {key: decoded(value) for key, value in tree.items()}
    if type(tree) is Record:
        return tree.structure.unflatten(decoded(tree.get(x, _SET_ASIDE)) for x in tree.titles)
    return tree


def table_as_written(tree: PyTree) -> Array:
    """Lay the columns side by side in one 2-D array, in the user's order."""
    return as_table(_leaves_as_written(tree))


def _leaves_as_written(tree: PyTree) -> list[Array]:
    if isinstance(tree, Encoded):
        return _leaves_as_written(tree.encoding.numbers(tree.values))
    if isinstance(tree, dict | tuple):
        branches = tree.values() if isinstance(tree, dict) else tree
        return [leaf for branch in branches for leaf in _leaves_as_written(branch)]
    return [tree]


def as_indices(values: Array, count: int) -> np.ndarray:
    """Round concrete floats to indices below ``count``. NaN gives 0."""
    return np.rint(np.nan_to_num(values)).astype(np.intp).clip(0, count - 1)


def is_encoded(node: object) -> bool:
    return isinstance(node, Encoded)


def is_column(node: object) -> bool:
    """Return whether this is one encoded column, as opposed to a frame or bare floats."""
    return isinstance(node, Encoded) and not isinstance(node.values, dict)


def encoding_of(node: object) -> Encoding | None:
    return node.encoding if isinstance(node, Encoded) else None


def encodings_in(tree: PyTree) -> list[Encoding]:
    """Return every encoding, those of a frame's columns included."""
    nodes = filter(is_encoded, jax.tree.leaves(tree, is_leaf=is_encoded))
    return [each for node in nodes for each in (node.encoding, *encodings_in(node.values))]


def map_columns(change: Callable[[Encoded], PyTree], tree: PyTree) -> PyTree:
    """Apply ``change`` to each encoded column, and leave bare floats as they are."""
    return jax.tree.map(lambda x: change(x) if is_column(x) else x, tree, is_leaf=is_column)


def measurements_in(tree: PyTree) -> list[Array]:
    """Return the arrays of observed values, without any that only number the rows."""

    def opened(node: PyTree) -> list[Array]:
        if not is_encoded(node):
            return [node]
        return measurements_in(node.encoding.measurements(node.values))

    return [leaf for node in jax.tree.leaves(tree, is_leaf=is_encoded) for leaf in opened(node)]


def is_integer(encoding: Encoding) -> bool:
    """Return whether it stands for integers or booleans."""
    return isinstance(encoding, IntegerEncoding)


def integers_as_floats(tree: PyTree) -> PyTree:
    """Drop the encodings of integer columns, so that the user's code receives floats."""
    return map_columns(lambda x: x.values if is_integer(x.encoding) else x, tree)
