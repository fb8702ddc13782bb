"""The stand-ins for a pandas Series, and for a frame of named columns."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._data.text import Text
from jaxresample._numpy.arrays import Array, StandIn, Words, step
from jaxresample._numpy.functions import selected
from jaxresample._numpy.values import Value, defer, refuse

_RETURN_A_SERIES = {np.clip, np.round, np.around, np.astype, np.cumsum}
# These call the Series' own method, which skips NaN.
_SKIP_NAN = {np.sum, np.prod, np.mean, np.var, np.std, np.max, np.amax, np.min, np.amin}
_TAKE_ITS_ARRAY = {
    *(np.where, np.sort, np.diff, np.isin, np.size, np.count_nonzero, np.ones_like, np.zeros_like),
    *(np.median, np.quantile, np.percentile, np.average, np.cov, np.corrcoef, np.ptp, np.dot),
    *(np.nansum, np.nanmean, np.nanvar, np.nanstd, np.nanmedian, np.nanquantile, np.nanpercentile),
    *(np.stack, np.concatenate, np.column_stack, np.hstack, np.vstack),
    *(np.polyfit, np.linalg.lstsq, np.linalg.norm),
}


def _method(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse the arguments that a method's signature does not list."""
    signature = inspect.signature(rule)

    @functools.wraps(rule)
    def method(*inputs: Any, **options: Any) -> Any:
        try:
            signature.bind(*inputs, **options)
        except TypeError:
            listed = ", ".join([*signature.parameters][1:])
            refuse(f"this pandas method is traced only with {listed or 'no arguments'}")
        return step(lambda: rule(*inputs, **options))

    return method


def _plain(function: Callable) -> Callable[..., Any]:
    return _method(lambda series: series._call(function))


class Series(Array):
    """Its index is 0, 1, 2... so rows align by position. Where pandas skips a NaN, it defers."""

    def _has(self, name: str) -> bool:
        return hasattr(sys.modules["pandas"].Series, name)

    def __getattr__(self, name: str) -> Any:
        return StandIn.__getattr__(self, name)

    def _of_ufunc(self, ufunc: np.ufunc, found: Value) -> Any:
        is_bitwise = ufunc.__name__.startswith("bitwise")
        if ufunc is np.matmul and not found.ndim:
            return Array(found)
        if ufunc is np.matmul or found.ndim != 1 or (is_bitwise and found.dtype != self.dtype):
            refuse("pandas has its own rules for this operator", "use .to_numpy() first")
        return Series(found)

    def _of_function(self, function: Callable, found: Any) -> Any:
        if function in (np.any, np.all) and self.dtype == bool:
            return Array(found)
        if function in _TAKE_ITS_ARRAY:
            return super()._of_function(function, found)
        if function not in _SKIP_NAN | _RETURN_A_SERIES:
            refuse(f"np.{function.__name__} of a Series is not traced", "use .to_numpy() first")
        if found.dtype.kind == "f" and function not in (np.round, np.around, np.astype):
            defer(jnp.isnan(found.array), found.mask)
        return (Series if function in _RETURN_A_SERIES else Array)(found)

    def __getitem__(self, index: Any) -> "Series":
        if not isinstance(index, Array):
            refuse("it picks from a Series by label or position", "use .to_numpy() first")
        return Series(step(selected, self, index))

    def __iter__(self) -> Iterator[Array]:
        refuse("it, or code that it calls, loops over a Series", "use its methods, such as .sum()")

    sum, prod, mean = _plain(np.sum), _plain(np.prod), _plain(np.mean)
    min, max = _plain(np.min), _plain(np.max)
    any, all, abs = _plain(np.any), _plain(np.all), _method(lambda series: np.abs(series))
    cumsum, copy = _plain(np.cumsum), _method(lambda series: series)
    isna = isnull = _method(lambda series: np.isnan(series.astype(float)))
    notna = notnull = _method(lambda series: ~series.isna())
    count = _method(lambda series: series.notna().sum())
    dropna = _method(lambda series: series[series.notna()])
    to_numpy = _method(lambda series: Array(series._value))
    values = property(to_numpy)
    loc = property(lambda series: series)
    astype = _method(lambda series, dtype: series._call(np.astype, dtype))
    round = _method(lambda series, decimals=0: np.round(series, decimals))
    clip = _method(lambda series, lower=None, upper=None: np.clip(series, lower, upper))
    var = _method(lambda series, *, ddof=1: np.var(series, ddof=ddof))
    std = _method(lambda series, *, ddof=1: np.std(series, ddof=ddof))
    sem = _method(lambda series, *, ddof=1: series.std(ddof=ddof) / np.sqrt(series.size))
    median = _method(lambda series: np.median(series))
    between = _method(lambda series, left, right: (series >= left) & (series <= right))

    @_method
    def quantile(self, q: float = 0.5) -> Array:
        if not isinstance(q, float):
            refuse("several quantiles of a Series make a Series", "use np.quantile")
        return self._call(np.quantile, q)

    @_method
    def isin(self, values: Sequence[float]) -> "Series":
        if not np.isfinite(values).all():
            refuse("pandas finds NaN among values, and NumPy does not")
        return Series(self._call(np.isin, values)._value)

    @_method
    def fillna(self, value: Any) -> "Series":
        if self.dtype.kind != "f" or (value.ndim if isinstance(value, Array) else 0):
            refuse("fillna is traced only for floats, with one number")
        return Series(self.isna()._call(np.where, value, self)._value)

    @_method
    def cov(self, other: "Series") -> Array:
        return self._pairwise(np.cov, other)

    @_method
    def corr(self, other: "Series") -> Array:
        return self._pairwise(np.corrcoef, other)

    def _pairwise(self, function: Callable, other: "Series") -> Array:
        found = self._call(function, other)[0, 1]
        defer(jnp.isnan(found._value.array))
        return found


def column_of(column: object, kind: type[Array], mask: jax.Array | None = None) -> StandIn:
    """Return the stand-in for what compiled code would receive."""
    if isinstance(column, Text):
        return Words(column, kind, mask)
    return kind(Value(column, mask, exact=True)) if isinstance(column, jax.Array) else StandIn()


class Frame(StandIn):
    """``d.a``, ``d["a"]``, ``d[["a", "b"]]``, ``d[mask]`` and ``d.loc[mask, "a"]``."""

    _columns: dict[str, object]
    """What compiled code would receive of each, or None if it cannot."""
    _kind: type[Array]
    _rows: Value

    def __init__(self, columns: dict[str, object], kind: type[Array], rows: Value) -> None:
        vars(self).update(_columns=columns, _kind=kind, _rows=rows)

    def _has(self, name: str) -> bool:
        return True

    def __getattr__(self, name: str) -> Any:
        is_method = self._kind is Series and hasattr(sys.modules["pandas"].DataFrame, name)
        return self[name] if name in self._columns and not is_method else super().__getattr__(name)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Array):
            return Frame(self._columns, self._kind, step(selected, self._rows, key))
        names = key if isinstance(key, list) else [key]
        for name in names:
            if not isinstance(name, str) or self._columns.get(name) is None:
                refuse("only masks, and columns of floats, integers or complete text, are traced")
        if isinstance(key, str):
            return column_of(self._columns[key], self._kind, self._rows.mask)
        if len(set(names)) < len(names):
            refuse("it repeats a column")
        return Frame({name: self._columns[name] for name in names}, self._kind, self._rows)

    def __len__(self) -> int:
        return len(Array(self._rows))

    @property
    def shape(self) -> tuple[Any, int]:
        if self._kind is not Series:
            refuse(".shape is not traced")
        return Array(self._rows).size, len(self._columns)

    @property
    def loc(self) -> "_Locator":
        return _Locator(self)

    @_method
    def to_numpy(self) -> Array:
        columns = [self[name] for name in self._columns]
        if self._kind is not Series or not all(x.dtype.kind in "if" for x in columns):
            refuse("it makes one array of columns that are not all numbers")
        return columns[0].__array_function__(np.column_stack, (), [columns], {})

    values = property(to_numpy)


class _Locator(StandIn):
    _frame: Frame

    def __init__(self, frame: Frame) -> None:
        vars(self)["_frame"] = frame

    def __getitem__(self, key: Any) -> Any:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        if isinstance(rows, Array):
            frame = self._frame[rows]
        elif isinstance(rows, slice) and rows == slice(None):
            frame = self._frame
        else:
            refuse("it picks rows by label", "pick them by a mask")
        if columns and isinstance(columns[0], Array):
            refuse("it picks columns by a mask")
        return frame[columns[0]] if columns else frame
