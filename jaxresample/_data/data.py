"""The data arguments of a call: `RawData` as the user gave them, and `Data` once checked."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias, cast

import jax
import numpy as np

from jaxresample._base.arrays import (
    PyTree,
    Sample,
    all_finite,
    as_table,
    float_type,
    is_traced,
    row_count,
    take,
)
from jaxresample._base.errors import warn
from jaxresample._data.encodings import Encoded, IntegerEncoding, is_encoded, keeping_order
from jaxresample._data.floats import Argument, is_plain, read_argument, warn_if_digits_are_lost
from jaxresample._data.frames import frame_of, table_of, without_columns
from jaxresample._data.options import one_of
from jaxresample._engine import is_tracing

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame

ChosenRows: TypeAlias = tuple[np.ndarray | None, ...]
"""For each argument, the numbers of some of the user's rows, or None for them all."""


@dataclass(frozen=True)
class Data:
    """Checked data arguments, all of one float type."""

    arguments: Sample
    paired: bool
    columns: tuple[tuple[str, ...], ...]
    """For each argument, the names of its columns, or none."""
    kept: tuple[np.ndarray, ...]
    """For each sample, a mask of the user's rows that were not omitted."""
    receives: str = "float arrays, compiled"
    """The reading that was chosen for the user's code."""
    passed_over: tuple[str, ...] = ()
    """Each faster reading, and why it did not serve."""
    doubts: tuple[str, ...] = ()
    """Where the reading gives another value than the user's own objects do."""
    why_in_python: str | None = None
    """Why the user's code cannot be compiled, if that was tried."""
    to_host: "Callable[[Data], Data] | None" = None
    """Where NumPy code is traced, it gives the same rows as the real function takes them."""
    counts: tuple[np.ndarray, ...] | None = None
    """For each sample, how many rows each one stands for, unless that is always one."""

    def for_host(self) -> "Data":
        return self.to_host(self) if self.to_host else self

    @property
    def samples(self) -> tuple[Sample, ...]:
        """The arguments, grouped by whether they share their rows."""
        return (self.arguments,) if self.paired else tuple((each,) for each in self.arguments)

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(row_count, self.samples))

    @property
    def totals(self) -> tuple[int, ...]:
        """The number of rows that each sample stands for."""
        return tuple(int(each.sum()) for each in self.counts) if self.counts else self.sizes

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return float_type(self.arguments)

    def is_finite(self) -> bool:
        return bool(all_finite(self.arguments))

    def in_float64(self) -> Self:
        """Widen concrete data; a tracer's precision is the caller's choice."""
        if self.dtype == np.float64 or is_traced(self.arguments):
            return self
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), self.arguments)
        return replace(self, arguments=wide)


@dataclass(frozen=True, eq=False)
class RawData:
    """The data arguments as the user gave them, with the rules for checking them."""

    values: Sequence[Any]
    names: Sequence[str]
    """What errors call each argument."""
    paired: bool
    nan_policy: str
    least_rows: int = 2
    labels: tuple[str, ...] = ()
    """Columns that are not data, unless they are asked for by name."""
    exchanges_rows: bool = False
    """Whether rows move from one argument to another, as in a permutation test."""
    makes_new_values: bool = False
    """Whether resamples hold new values, which can only be floats."""
    trial_rows: tuple[np.ndarray, ...] | None = None
    """The rows to try the user's code on, if it will never see them all."""
    in_float32: bool = False
    """Whether to narrow the data, for code that works in float32 alone."""
    watches: dict = field(default_factory=dict, init=False)
    """What each way of running the user's code asked of the frames."""

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether the data are floats in arrays, so that there is only one way to read them."""
        return not self.labels and all(map(is_plain, self.values))

    @functools.cached_property
    def leaves(self) -> list[Any]:
        """The arrays, Series and frames, taken out of any dicts."""
        return list(_leaves(self.values))

    @functools.cached_property
    def has_native(self) -> bool:
        """Whether there is any frame or Series."""
        return not self.is_plain and any(table_of(leaf) is not None for leaf in self.leaves)

    @property
    def has_frame(self) -> bool:
        return self.has_native and any(frame is not None for frame in self.frames)

    @functools.cached_property
    def frames(self) -> "list[DataFrame | None]":
        """For each argument, its narwhals frame or None."""
        return list(map(frame_of, self.values))

    @functools.cached_property
    def unlabelled(self) -> Sequence[Any]:
        """The arguments without their label columns."""
        return (
            [without_columns(x, self.labels) for x in self.values] if self.labels else self.values
        )

    def with_labels(self) -> Self:
        """Return the same data, with the label columns counted as data."""
        return replace(self, labels=())

    def variants(self) -> Iterator[Self]:
        """Yield the data as they are, and then in float32, as JAX itself would make them."""
        yield self
        if not (jax.config.read("jax_enable_x64") or is_tracing()):
            yield replace(self, in_float32=True)

    def floats(self) -> Data:
        """Read the data as float arrays, with a frame as one 2-D array."""
        arguments = list(map(read_argument, self.unlabelled, self.names))
        warn_if_digits_are_lost(self.unlabelled, self.names)
        return self.checked(arguments)

    def sketch_of_floats(self) -> Sample:
        """Return unchecked arrays of the shapes that `floats` gives, with random frame cells."""

        def sketch(value: object, name: str) -> PyTree:
            if (frame := frame_of(value)) is not None:
                return np.random.default_rng(0).uniform(size=frame.shape)
            return jax.tree.map(np.nan_to_num, read_argument(value, name).values)

        return tuple(map(sketch, self.unlabelled, self.names))

    def checked(self, arguments: Sequence[Argument]) -> Data:
        """Check the lengths and the missing values of these data, however they were read."""
        nan_policy = one_of("nan_policy", self.nan_policy, ("raise", "omit", "propagate"))
        values, columns = zip(*arguments, strict=True)
        if is_tracing() and not jax.config.read("jax_enable_x64"):
            for name in itertools.compress(self.names, map(_blurs_in_float32, values)):
                warn(
                    f"Under jit, grad or vmap, JAX rounds {name} to float32, which blurs its "
                    "values. Subtract a typical value from it, or turn on jax_enable_x64."
                )
        _warn_if_columns_are_reordered(arguments, self.paired)
        values = _in_one_order(_in_one_float_type(values))
        spans = [slice(None)] if self.paired else [slice(at, at + 1) for at in range(len(values))]
        samples = [
            _usable(values[span], self.names[span], columns[span], nan_policy, self.least_rows)
            for span in spans
        ]
        values = tuple(value for sample, _ in samples for value in sample)
        if self.in_float32:
            values = _narrowed(values)
        return Data(values, len(samples) == 1, columns, tuple(kept for _, kept in samples))

    def rows_of(self, data: Data) -> ChosenRows:
        """Return the user's rows that `tried` holds."""
        masks = _masks_by_argument(data)
        if self.trial_rows is None:
            return tuple(None if kept.all() else np.flatnonzero(kept) for kept in masks)
        return tuple(rows[kept[rows]] for rows, kept in zip(self.trial_rows, masks, strict=True))

    def tried(self, data: Data) -> Sample:
        """Return the part of the checked data that the user's code is tried on."""
        if self.trial_rows is None:
            return data.arguments
        masks, chosen = _masks_by_argument(data), cast(Sequence[np.ndarray], self.rows_of(data))
        # A row has moved up by as many places as rows were omitted before it.
        return tuple(
            take(value, rows - np.searchsorted(np.flatnonzero(~kept), rows))
            for value, kept, rows in zip(data.arguments, masks, chosen, strict=True)
        )

    def at_trial_rows(self, unchecked: Sample) -> Sample:
        """Return the same part of data from which no row was omitted."""
        rows = self.trial_rows
        return unchecked if rows is None else tuple(map(take, unchecked, rows))


def names_of(values: Sequence[object]) -> list[str]:
    """Return what errors call each of a call's data arguments."""
    if not values:
        raise TypeError("There is no data. Pass it after the statistic: f(statistic, x).")
    return [f"data[{at}]" for at in range(len(values))] if len(values) > 1 else ["data"]


def _leaves(values: Iterable[object]) -> Iterator[object]:
    for value in values:
        yield from _leaves(value.values()) if isinstance(value, Mapping) else [value]


def _masks_by_argument(data: Data) -> tuple[np.ndarray, ...]:
    return data.kept * len(data.arguments) if data.paired else data.kept


def _warn_if_columns_are_reordered(arguments: Sequence[Argument], paired: bool) -> None:
    """Warn of frames that became arrays, and so match by position, where their names disagree."""
    headers = [columns for values, columns in arguments if not isinstance(values, dict | Encoded)]
    for first, second in itertools.combinations(headers, 2):
        if first == second or len(first) != len(second):
            continue
        if sorted(first) == sorted(second):
            warn(
                f"Two frames have the same columns in different orders, {first} and {second}. "
                "Columns are matched by position, so reorder one: second[first.columns]."
            )
        # Paired frames may overlap on purpose, as lags do.
        elif not paired and any(a != b and a in second for a, b in zip(first, second, strict=True)):
            warn(
                f"Two frames have a column of one name in different places, {first} and {second}. "
                "Columns are matched by position, so give both the same columns, in one order."
            )


def _in_one_order(arguments: Sample) -> Sample:
    """Give dicts with the same keys the order of the first, so that their columns match by name."""
    orders: dict[frozenset, list] = {}

    def ordered(node: PyTree) -> PyTree:
        if not isinstance(node, dict):
            return node
        keys = orders.setdefault(frozenset(node), list(node))
        return keeping_order({key: ordered(node[key]) for key in keys}, like=node)

    return tuple(map(ordered, arguments))


def _in_one_float_type(arguments: Sample) -> Sample:
    leaves, structure = jax.tree.flatten(arguments)
    dtype = np.result_type(*(leaf.dtype for leaf in leaves))
    if is_traced(*leaves):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.tree.unflatten(
        structure, [x if x.dtype == dtype else x.astype(dtype) for x in leaves]
    )


def _narrowed(arguments: Sample) -> Sample:
    if _blurs_in_float32(arguments):
        warn(
            "The statistic works in float32 alone, which blurs the data. Subtract a typical "
            "value from them, or give the statistic float64 arrays."
        )
    return jax.tree.map(np.float32, arguments)


@np.errstate(all="ignore")
def _blurs_in_float32(tree: PyTree) -> bool:
    """Return whether float32 changes an integer, or moves a float by 1% of its column's range."""

    def blurs(node: PyTree) -> bool:
        if is_encoded(node):
            if isinstance(node.encoding, IntegerEncoding) and not is_traced(node):
                return bool((np.abs(node.values.astype(np.float32) - node.values) > 0).any())
            return _blurs_in_float32(node.values)
        if is_traced(node) or not len(node):
            return False
        error, spread = np.abs(node.astype(np.float32) - node).max(axis=0), np.ptp(node, axis=0)
        return bool(np.any((spread > 0) & (error > spread / 100)))

    return any(map(blurs, jax.tree.leaves(tree, is_leaf=is_encoded)))


def _usable(
    sample: Sample,
    names: Sequence[str],
    columns: Sequence[tuple[str, ...]],
    nan_policy: str,
    least_rows: int,
) -> tuple[Sample, np.ndarray]:
    """Return the sample without the rows that ``nan_policy`` omits, and a mask of those kept."""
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
    if nan_policy != "propagate":
        for name, leaf in leaves.items():
            if not (is_traced(leaf) or np.isfinite(leaf).all()):
                kept &= _complete_rows(leaf, name, titles.get(name, ()), nan_policy)
    rows = np.count_nonzero(kept)
    if rows < least_rows:
        state = f"has {rows} row" if rows else "is empty"
        cause = "" if rows == len(kept) else " once missing values are omitted"
        raise ValueError(
            f"{names[0]} {state}{cause}. Pass at least {least_rows} observation(s), along axis 0."
        )
    return sample if rows == len(kept) else take(sample, np.flatnonzero(kept)), kept


def _complete_rows(
    leaf: np.ndarray, name: str, columns: tuple[str, ...], nan_policy: str
) -> np.ndarray:
    """Mark the rows with no NaN, in an array that is not all finite, or say why it is refused."""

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
    return np.asarray(~missing.any(axis=1))
