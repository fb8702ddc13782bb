"""Carries the leaves of a returned module that are not numbers, such as its activation."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field
from types import FunctionType

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, is_host_leaf
from jaxresample._data.encodings import SetAside


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """A leaf that JAX takes for part of the structure."""

    identity: Hashable
    leaf: object = field(compare=False)


def hiding_static(value: PyTree) -> PyTree:
    """Return a statistic's value with only numbers as the leaves of its modules.

    In a bare tuple or dict, anything else is a slip, such as ``x.mean`` for ``x.mean()``, and stays
    to be refused.
    """
    if is_host_leaf(value) or not any(map(_is_static, jax.tree.leaves(value, _is_set_aside))):
        return value

    def in_module(node: PyTree) -> PyTree:
        is_bare = jax.tree_util.all_leaves([node])
        return node if is_bare else jax.tree.map(_hidden, node, is_leaf=_is_set_aside)

    return jax.tree.map(in_module, value, is_leaf=lambda x: not isinstance(x, tuple | list | dict))


def showing_static(value: PyTree) -> PyTree:
    """Undo `hiding_static`."""
    return jax.tree.map(lambda x: x.leaf if _is_hidden(x) else x, value, is_leaf=_is_hidden)


def _hidden(leaf: object) -> object:
    if _is_set_aside(leaf):
        return None
    return _Static(_identity(leaf), leaf) if _is_static(leaf) else leaf


def _identity(leaf: object) -> Hashable:
    """A lambda in the statistic is made anew on each call, and is the same if it holds nothing."""
    if isinstance(leaf, FunctionType):
        holds_values = leaf.__closure__ or leaf.__defaults__ or leaf.__kwdefaults__
        return leaf if holds_values else (leaf.__code__, id(leaf.__globals__))
    return leaf if isinstance(leaf, Hashable) else id(leaf)


def _is_static(leaf: object) -> bool:
    is_numeric = isinstance(leaf, np.ndarray | numbers.Number | jax.Array | jax.ShapeDtypeStruct)
    return _is_set_aside(leaf) or not (is_numeric or hasattr(type(leaf), "__array__"))


def _is_hidden(node: object) -> bool:
    return type(node) is _Static


def _is_set_aside(node: object) -> bool:
    return type(node) is SetAside
