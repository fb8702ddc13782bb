"""Reads the data arguments of a call: shapes, pairing and missing values."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import (
    Array,
    Sample,
    Tree,
    as_table,
    float_type,
    is_traced,
    namespace,
    row_count,
    take,
)
from jaxresample._engine import is_tracing
from jaxresample._errors import warn
from jaxresample._inputs.arguments import one_of
from jaxresample._inputs.columns import read_array
from jaxresample._inputs.digits import warn_if_digits_are_lost
from jaxresample._inputs.kinds import Kinded, Whole, is_kinded
from jaxresample._inputs.order import in_one_order, keeping_order


@dataclass(frozen=True)
class Data:
    """Checked data arguments, all of one float type."""

    arguments: Sample
    paired: bool
    columns: tuple[tuple[str, ...], ...]
    """For each argument, the names of its columns, or none."""
    kept: tuple[np.ndarray, ...]
    """For each sample, which of the caller's rows are still here."""
    untraceable: Exception | None = None
    """Why the user's code cannot be traced, if these data were read for the host alone."""

    @property
    def samples(self) -> tuple[Sample, ...]:
        return (self.arguments,) if self.paired else tuple((each,) for each in self.arguments)

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(row_count, self.samples))

    @functools.cached_property
    def dtype(self) -> Any:
        return float_type(self.arguments)

    def is_finite(self) -> bool:
        return all(namespace(x).isfinite(x).all() for x in jax.tree.leaves(self.arguments))

    def in_float64(self) -> "Data":
        """Widen concrete data; a tracer's precision is the caller's choice."""
        if self.dtype == np.float64 or is_traced(self.arguments):
            return self
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), self.arguments)
        return replace(self, arguments=wide)

    def in_float32(self) -> "Data":
        return replace(self, arguments=jax.tree.map(np.float32, self.arguments))

    def blurs_in_float32(self) -> bool:
        return _blurs_in_float32(self.arguments)


def read_data(
    values: Sequence[Any],
    paired: bool,
    nan_policy: str,
    names: Sequence[str] | None = None,
    least_rows: int = 2,
) -> Data:
    """As float arrays, with a frame as one 2-D array."""
    names = names or names_of(values)
    named = [read_argument(value, name) for value, name in zip(values, names, strict=True)]
    warn_if_digits_are_lost(values, names)
    return checked_data(named, paired, nan_policy, names, least_rows)


def names_of(values: Sequence[Any]) -> list[str]:
    if not values:
        raise TypeError("There is no data. Pass it after the statistic: f(statistic, x).")
    return [f"data[{at}]" for at in range(len(values))] if len(values) > 1 else ["data"]


def checked_data(
    named: Sequence[tuple[Tree, tuple[str, ...]]],
    paired: bool,
    nan_policy: str,
    names: Sequence[str],
    least_rows: int,
) -> Data:
    """``named`` has each argument with the names of its columns."""
    nan_policy = one_of("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    if is_tracing() and not jax.config.read("jax_enable_x64"):
        for name, (argument, _) in zip(names, named, strict=True):
            if _blurs_in_float32(argument):
                warn(
                    f"Under jit, grad or vmap, JAX rounds {name} to float32, which blurs its "
                    "values. Subtract a typical value from it, or turn on jax_enable_x64."
                )
    arguments = in_one_order(_one_float_type(tuple(argument for argument, _ in named)))
    columns = tuple(columns for _, columns in named)
    _warn_if_reordered([each for array, each in named if not isinstance(array, dict | Kinded)])
    groups = [slice(None)] if paired else [slice(at, at + 1) for at in range(len(named))]
    cleaned = [
        _clean_sample(arguments[group], names[group], columns[group], nan_policy, least_rows)
        for group in groups
    ]
    return Data(
        arguments=tuple(argument for sample, _ in cleaned for argument in sample),
        paired=len(groups) == 1,
        columns=columns,
        kept=tuple(kept for _, kept in cleaned),
    )


def read_argument(value: Any, name: str) -> tuple[Tree, tuple[str, ...]]:
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} is an empty dict. Give it at least one column.")
        fields = {key: read_argument(item, f"{name}[{key!r}]")[0] for key, item in value.items()}
        return keeping_order(fields), tuple(map(str, value))
    _refuse_a_tuple_of_arrays(value, name)
    array, columns = read_array(value, name)
    require_rows(value, array, name)
    return array, columns


def _refuse_a_tuple_of_arrays(value: Any, name: str) -> None:
    if isinstance(value, tuple) and value and all(getattr(v, "shape", ()) for v in value):
        raise TypeError(
            f"{name} is a tuple of arrays. Pass samples as separate arguments, f(statistic, x, y), "
            "or stack them with np.stack if they are rows."
        )


def require_rows(value: Any, array: Array, name: str) -> None:
    _refuse_a_tuple_of_arrays(value, name)
    if array.ndim == 0:
        raise TypeError(
            f"{name} is a single number, but data needs one row for each observation. Options go "
            "by name, as in n_resamples=999; the statistic's own go in args=(...)."
        )
    if 0 in array.shape[1:]:
        raise ValueError(f"{name} has no columns: its shape is {array.shape}. Pass at least one.")


def _warn_if_reordered(columns: Sequence[tuple[str, ...]]) -> None:
    for first, second in itertools.combinations(columns, 2):
        if first != second and sorted(first) == sorted(second):
            warn(
                f"Two frames have the same columns in different orders, {first} and {second}. "
                "Columns are matched by position, so reorder one: second[first.columns]."
            )


@np.errstate(all="ignore")
def _blurs_in_float32(tree: Tree) -> bool:
    def blurs(leaf: np.ndarray) -> bool:
        error, spread = np.abs(leaf.astype(np.float32) - leaf).max(axis=0), np.ptp(leaf, axis=0)
        return bool(np.any((spread > 0) & (error > spread / 100)))

    def in_node(node: Tree) -> bool:
        if not is_kinded(node):
            return not is_traced(node) and len(node) > 0 and blurs(node)
        if isinstance(node.kind, Whole) and not is_traced(node):
            return bool((np.abs(node.values.astype(np.float32) - node.values) > 0).any())
        return _blurs_in_float32(node.values)

    return any(map(in_node, jax.tree.leaves(tree, is_leaf=is_kinded)))


def _one_float_type(arguments: Sample) -> Sample:
    leaves = jax.tree.leaves(arguments)
    tracers = [leaf for leaf in leaves if is_traced(leaf)]
    dtype = np.result_type(*(leaf.dtype for leaf in leaves))
    if tracers:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), arguments)


def _clean_sample(
    sample: Sample,
    names: Sequence[str],
    columns: Sequence[tuple[str, ...]],
    nan_policy: str,
    least_rows: int,
) -> tuple[Sample, np.ndarray]:
    leaves = {
        name + jax.tree_util.keystr(path): leaf
        for name, argument in zip(names, sample, strict=True)
        for path, leaf in jax.tree.leaves_with_path(argument)
    }
    if len({len(leaf) for leaf in leaves.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(leaf)}" for name, leaf in leaves.items())
        raise ValueError(
            f"Paired data must have the same length, but {lengths} rows. Give each row all its "
            "values, or pass independent samples as separate arguments with paired=False."
        )
    kept, titles = np.ones(row_count(sample), bool), dict(zip(names, columns, strict=True))
    if nan_policy != "propagate" and len(kept):
        for name, leaf in leaves.items():
            if not is_traced(leaf):
                kept &= _usable_rows(leaf, name, titles.get(name, ()), nan_policy)
    rows = int(kept.sum())
    if rows < least_rows:
        state = f"has {rows} row" if rows else "is empty"
        cause = "" if kept.all() else " once missing values are omitted"
        raise ValueError(
            f"{names[0]} {state}{cause}. Pass at least {least_rows} observation(s), along axis 0."
        )
    return sample if kept.all() else take(sample, np.flatnonzero(kept)), kept


def _usable_rows(
    leaf: Array, name: str, columns: tuple[str, ...], nan_policy: str
) -> np.ndarray | bool:
    if np.isfinite(leaf).all():
        return True

    def first(flags: np.ndarray) -> str:
        row, column = divmod(int(flags.argmax()), flags.shape[1])
        named = len(columns) == flags.shape[1]
        return f"first in row {row}" + (f" of column {columns[column]!r}" if named else "")

    infinite, missing = np.isinf(as_table(leaf)), np.isnan(as_table(leaf))
    if infinite.any():
        raise ValueError(
            f"{name} has an infinite value, {first(infinite)}. Remove it, or pass "
            "nan_policy='propagate' to give it to the statistic."
        )
    if nan_policy == "raise":
        raise ValueError(
            f"{name} has a missing value (NaN), {first(missing)}. Pass nan_policy='omit' to drop "
            "such rows, or nan_policy='propagate' to keep them."
        )
    return ~missing.any(axis=1)
