"""Takes a NamedTuple or a registered pytree node apart, into a `Record` of its columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxresample._data.encodings import Record, map_named


def as_record(value: Any, name: str = "data") -> Any:
    """Return a data argument with a `Record` for each such node, and anything else as it is."""
    if isinstance(value, Mapping):
        return map_named(as_record, value, name) if _holds_a_record(value) else value
    if not _is_record(value):
        return value
    leaves, structure = jax.tree.flatten_with_path(value, lambda x: x is not value and _ends(x))
    titles = tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves)
    columns = {
        x: as_record(leaf, f"{name}.{x}") for x, (_, leaf) in zip(titles, leaves, strict=True)
    }
    _require_shared_rows(columns, name, type(value).__name__)
    return Record(columns, structure, titles)


def is_named_tuple(value: object) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


def _holds_a_record(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_a_record, value.values()))
    return _is_record(value)


def _is_record(value: Any) -> bool:
    if isinstance(value, Sequence):
        return is_named_tuple(value) and not _ends(value) and not _is_list_of_rows(value)
    # Some arrays are nodes too, such as sparse ones, whose leaves are not columns.
    is_array = hasattr(type(value), "__array__") or all(
        hasattr(value, x) for x in ("shape", "dtype")
    )
    is_ours = type(value).__module__.startswith("jaxresample")
    return not (is_array or is_ours or value is None or jax.tree_util.all_leaves([value]))


def _is_list_of_rows(value: Sequence[object]) -> bool:
    """Return whether it holds lists of one shape, which are its rows, as in any other tuple."""
    has_list = any(isinstance(x, Sequence) and not is_named_tuple(x) for x in value)
    return has_list and len(set(map(_shape, value))) == 1


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple) and value:
        return len(value), *_shape(value[0])
    return np.shape(value)


def _ends(node: object) -> bool:
    """Return whether it stays whole: a dict, which JAX would sort, or a list that has no arrays."""
    if isinstance(node, list | tuple):
        return bool(node) and not any(getattr(x, "shape", ()) for x in jax.tree.leaves(node))
    return isinstance(node, Mapping) and bool(node)


def _require_shared_rows(columns: dict[str, Any], name: str, kind: str) -> None:
    if not columns:
        raise ValueError(f"{name} is a {kind} with no arrays. Give it at least one.")
    for title, leaf in columns.items():
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise TypeError(
                f"{name}.{title} holds random keys, which cannot be data. Give the statistic a "
                "keyword-only key, and split that among the rows."
            )
    leaves = {title: x for title, x in columns.items() if not isinstance(x, Mapping)}
    lengths = {title: len(x) if has_rows(x) else None for title, x in leaves.items()}
    first = next((title for title, length in lengths.items() if length is not None), None)
    for title, length in lengths.items():
        if first is not None and length == lengths[first]:
            continue
        found = f"{length} rows, and {name}.{first} has {lengths[first or title]}"
        raise ValueError(
            f"{name}.{title} has {'no rows' if length is None else found}. Each leaf of a {kind} "
            "needs one row for each observation. Pass anything else in args=(...), or make it a "
            "static field."
        )


def has_rows(value: object) -> bool:
    """Return whether it has a length, and is not one string or number."""
    is_single = isinstance(value, str | bytes) or getattr(value, "shape", None) == ()
    return hasattr(value, "__len__") and not is_single
