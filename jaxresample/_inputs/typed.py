"""Reads an array, a Series or a dict with the kinds that the user gave it."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Tree, is_traced
from jaxresample._inputs.columns import is_missing, read_array
from jaxresample._inputs.frames import frame_of, narwhals, series_of, title_of
from jaxresample._inputs.kinds import Kinded, Objects, Whole, is_kinded
from jaxresample._inputs.order import keeping_order
from jaxresample._inputs.text import Text, coded

_LARGEST_EXACT = 2**53


def read_typed(value: Any, name: str, keeps_missing: bool = False) -> Tree:
    """Whole numbers that keep their missing values stay floats, which can hold a NaN."""
    if isinstance(value, Mapping):
        items = value.items()
        return keeping_order({k: read_typed(v, f"{name}[{k!r}]", keeps_missing) for k, v in items})
    if isinstance(value, Text):
        return Kinded(value._codes, value._words)
    series, argument = series_of(value), name
    if title := title_of(series):
        name = f"{name} (column {title!r})"
    if series is not None and (text := _text_of_series(series, name)):
        return text
    if series is not None and _has_an_order_of_its_own(series):
        why = f"{name} holds ordered categories, which only its own library can compare."
        return _read_items(series.to_numpy(), name, TypeError(why))
    try:
        floats = read_array(value, argument)[0]
    except TypeError as error:
        if is_traced(value) or frame_of(value) is not None:
            raise
        return _read_items(value if series is None else series.to_numpy(), name, error)
    dtype = _whole_type(value, series)
    if dtype is None or is_traced(floats):
        return floats if dtype is None else Kinded(floats, Whole(dtype))
    # A float64 would round these, and as ids or indices they would then be other ones.
    exact = not (np.abs(floats) > _LARGEST_EXACT).any()
    if not exact:
        why = f"{name} holds whole numbers too long for a float64. Subtract the least of them."
        return _read_items(value if series is None else series.to_numpy(), name, TypeError(why))
    return floats if keeps_missing and np.isnan(floats).any() else Kinded(floats, Whole(dtype))


def is_plain(value: Any) -> bool:
    """Whether its floats are all that there is to it."""
    if isinstance(value, Mapping):
        return all(map(is_plain, value.values()))
    if isinstance(value, list | tuple):
        return all(isinstance(item, float) for item in value)
    return isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "fV"


def as_floats(tree: Tree) -> Tree:
    """For a design that makes new values: whole numbers become floats, and text is refused."""

    def strip(node: Any) -> Tree:
        if not is_kinded(node):
            return node
        if isinstance(node.values, dict):
            return Kinded(as_floats(node.values), node.kind)
        try:
            return node.kind.numbers(node.values)
        except TypeError as error:
            what = str(error).partition(",")[0]
            raise TypeError(
                f"{what}, but this scheme or null makes new values, which must be numbers. Use "
                "one that draws rows."
            ) from None

    return jax.tree.map(strip, tree, is_leaf=is_kinded)


def of_one_kind(trees: Sequence[Tree]) -> list[Tree]:
    """For arguments that exchange rows: integers beside floats become floats."""

    def is_column(node: Any) -> bool:
        return is_kinded(node) and not isinstance(node.values, dict)

    flat: list[Any] = [jax.tree.flatten(tree, is_leaf=is_column) for tree in trees]
    if any(structure != flat[0][1] for _, structure in flat):
        return list(trees)

    def unified(nodes: Sequence[Any]) -> Sequence[Any]:
        wholes = [x.kind.dtype for x in nodes if is_kinded(x) and isinstance(x.kind, Whole)]
        if len(wholes) == len(nodes) and (dtype := np.result_type(*wholes)).kind in "biu":
            return [Kinded(node.values, Whole(dtype)) for node in nodes]
        return [x.values if is_kinded(x) and isinstance(x.kind, Whole) else x for x in nodes]

    columns = map(unified, zip(*(leaves for leaves, _ in flat), strict=True))
    return [flat[0][1].unflatten(leaves) for leaves in zip(*columns, strict=True)]


def _whole_type(value: Any, series: Any) -> np.dtype | None:
    if series is not None:
        value = (series.drop_nulls() if series.null_count() else series).to_numpy()
    elif frame_of(value) is not None:
        return None
    if isinstance(value, list | tuple) and is_traced(value):
        value = jax.numpy.asarray(value)
    array: Any = value if isinstance(value, np.ndarray | jax.Array) else np.asarray(value)
    if array.dtype == object:
        present = [item for item in array.flat if not is_missing(item)]
        if not all(isinstance(item, numbers.Integral | np.bool_) for item in present):
            return None
        return np.dtype(bool if all(isinstance(x, bool | np.bool_) for x in present) else np.int64)
    return np.dtype(array.dtype) if array.dtype.kind in "biu" else None


def _has_an_order_of_its_own(series: Any) -> bool:
    """Only pandas has categories that are numbers."""
    dtype = getattr(series.to_native(), "dtype", None)
    ordered = getattr(dtype, "ordered", False) and hasattr(dtype, "categories")
    return bool(ordered) and not dtype.categories.is_monotonic_increasing  # type: ignore[union-attr]


def _text_of_series(series: Any, name: str) -> Kinded | None:
    """The library numbers its own strings several times faster than Python could."""
    nw = narwhals()
    if series.dtype not in (nw.String, nw.Categorical, nw.Enum):
        return None
    present = ~series.is_null().to_numpy() if series.null_count() else slice(None)
    known = series if isinstance(present, slice) else series.drop_nulls()
    try:
        words = known.unique().to_list()
    except TypeError:  # pandas calls a column text after a look at its first rows.
        return None
    if not words or not all(isinstance(word, str) for word in words):
        return None
    codes = np.full(len(series), np.nan)
    numbered = known.replace_strict(words, list(range(len(words))), return_dtype=nw.Int32)
    codes[present] = numbered.to_numpy()
    return coded(words, codes, name)


def _read_items(value: Any, name: str, why_not_numbers: TypeError) -> Kinded:
    # As objects, or NumPy would turn a NaN among strings into the word "nan".
    array = np.array(value, object) if isinstance(value, list | tuple) else np.asarray(value)
    if array.ndim == 0 or np.iscomplexobj(np.ravel(array)[:1].tolist()):
        raise why_not_numbers
    missing = array != array if array.dtype != object else np.vectorize(_lacks, [bool])(array)
    if np.ma.isMaskedArray(value):
        missing = missing | np.ma.getmaskarray(value)
    items = array[~missing].tolist()
    codes = np.full(array.shape, np.nan)
    if all(isinstance(item, str) for item in items):
        places = {word: at for at, word in enumerate(dict.fromkeys(items))}
        codes[~missing] = np.fromiter(map(places.__getitem__, items), float, len(items))
        return coded(list(places), codes, name)
    codes[~missing] = np.flatnonzero(~missing)
    return Kinded(codes, Objects(array.copy(), str(why_not_numbers)))


def _lacks(item: Any) -> bool:
    return np.ndim(item) == 0 and is_missing(item)
