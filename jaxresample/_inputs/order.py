"""Hands data to the user's code as it was written: JAX would sort a dict's columns."""

from typing import Any

import jax

from jaxresample._arrays import Array, Sample, Tree, as_table
from jaxresample._inputs.kinds import Kinded


@jax.tree_util.register_pytree_with_keys_class
class _Written(dict):
    """Its leaves come in sorted order, as those of any dict do, and its items as written."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(key), self[key]) for key in sorted(self)], tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[Any, ...], leaves: Any) -> "_Written":
        values = dict(zip(sorted(keys), leaves, strict=True))
        return cls({key: values[key] for key in keys})


def keeping_order(columns: dict[Any, Tree]) -> dict[Any, Tree]:
    return columns if list(columns) == sorted(columns) else _Written(columns)


def in_one_order(arguments: Sample) -> Sample:
    """Give dicts with the same keys the order of the first, so that their columns match by name."""
    orders: dict[frozenset, list] = {}

    def ordered(node: Tree) -> Tree:
        if not isinstance(node, dict):
            return node
        keys = orders.setdefault(frozenset(node), list(node))
        return keeping_order({key: ordered(node[key]) for key in keys})

    return tuple(map(ordered, arguments))


def as_given(tree: Tree) -> Tree:
    """With each kind restored, and ordinary dicts in the order written."""
    if type(tree) is Kinded:
        return tree.kind.given(tree.values)
    if type(tree) in (tuple, list):
        return type(tree)(map(as_given, tree))
    if type(tree) in (dict, _Written):
        return {key: as_given(value) for key, value in tree.items()}
    return tree


def leaves_as_written(tree: Tree) -> list[Array]:
    if isinstance(tree, Kinded):
        return leaves_as_written(tree.kind.numbers(tree.values))
    if isinstance(tree, dict | tuple):
        branches = tree.values() if isinstance(tree, dict) else tree
        return [leaf for branch in branches for leaf in leaves_as_written(branch)]
    return [tree]


def table_as_written(tree: Tree) -> Array:
    return as_table(leaves_as_written(tree))
