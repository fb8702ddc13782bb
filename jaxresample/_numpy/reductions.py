"""Reductions, each of which also takes a selection of rows."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import along_rows
from jaxresample._numpy.ufuncs import apply_ufunc, astype
from jaxresample._numpy.values import (
    LISTED,
    Value,
    as_float,
    common_mask,
    defer,
    list_family,
    listed,
    refuse,
    value_of,
    whole,
)


class _Cells(NamedTuple):
    """What is to be reduced. The axes that it is reduced along are kept, with length 1."""

    array: jax.Array
    counted: jax.Array | None
    axes: tuple[int, ...]

    def filled(self, filler: float) -> jax.Array:
        if self.counted is None:
            return self.array
        return jnp.where(self.counted, self.array, self.array.dtype.type(filler))

    def reduced(self, reduce: Callable[..., jax.Array], neutral: float) -> jax.Array:
        return reduce(self.filled(neutral), self.axes, keepdims=True)

    @property
    def count(self) -> Any:
        if self.counted is None:
            return float(math.prod(self.array.shape[axis] for axis in self.axes))
        return as_float(self.counted).sum(self.axes, keepdims=True)

    def defer_if_empty_or_nan(self) -> None:
        """NumPy raises on no values, and XLA can drop a NaN from among many."""
        if self.counted is not None:
            defer(~self.counted.any(self.axes))
        if self.array.dtype.kind == "f":
            defer(jnp.isnan(self.filled(0)))


def _reduce(
    rule: Callable[[_Cells], jax.Array], skips_nan: bool, a: object, axis: Any, keepdims: bool
) -> Value:
    value = value_of(a)
    array, mask = jnp.asarray(value.array), value.mask
    axes = np.lib.array_utils.normalize_axis_tuple(
        range(value.ndim) if axis is None else axis, value.ndim
    )
    counted = None
    if mask is not None and 0 in axes:
        counted, mask = jnp.broadcast_to(along_rows(mask, array), array.shape), None
    if skips_nan and value.dtype.kind == "f":
        counted = ~jnp.isnan(array) if counted is None else counted & ~jnp.isnan(array)
    found = rule(_Cells(array, counted, axes))
    exact = not value.is_rounded and rule in (_max, _min)
    summed = value.summed if rule in (_max, _min, _ptp) else found.dtype.kind == "f"
    return Value(found if keepdims else jnp.squeeze(found, axes), mask, exact, summed)


def _widened(cells: _Cells) -> _Cells:
    dtype = np.zeros(1, cells.array.dtype).sum().dtype
    return cells._replace(array=cells.array.astype(dtype))


def _sum(cells: _Cells) -> jax.Array:
    return _widened(cells).reduced(jnp.sum, 0)


def _prod(cells: _Cells) -> jax.Array:
    return _widened(cells).reduced(jnp.prod, 1)


def _mean(cells: _Cells) -> jax.Array:
    return _sum(cells._replace(array=as_float(cells.array))) / cells.count


def _limits(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _max(cells: _Cells) -> jax.Array:
    cells.defer_if_empty_or_nan()
    return cells.reduced(jnp.max, _limits(cells.array.dtype)[0])


def _min(cells: _Cells) -> jax.Array:
    cells.defer_if_empty_or_nan()
    return cells.reduced(jnp.min, _limits(cells.array.dtype)[1])


def _ptp(cells: _Cells) -> jax.Array:
    return _max(cells) - _min(cells)


def _plainly(
    kind: tuple[Callable, bool], a: object, axis: Any = None, *, keepdims: bool = False
) -> Value:
    return _reduce(*kind, a, axis, keepdims)


def _of_truths(rule: Callable, a: object, axis: Any = None, *, keepdims: bool = False) -> Value:
    return _reduce(rule, False, a if value_of(a).dtype == bool else astype(a, bool), axis, keepdims)


def _spread(
    kind: tuple[bool, bool], a: object, axis: Any = None, *, ddof: float = 0, keepdims: bool = False
) -> Value:
    takes_root, skips_nan = kind

    def rule(cells: _Cells) -> jax.Array:
        deviations = as_float(cells.filled(0)) - _mean(cells)
        squares = jnp.square(cells._replace(array=deviations).filled(0))
        degrees = jnp.asarray(cells.count) - ddof
        variance = squares.sum(cells.axes, keepdims=True) / degrees
        if cells.counted is not None or cells.count <= ddof:
            defer(degrees <= 0)
        return jnp.sqrt(variance) if takes_root else variance

    return _reduce(rule, skips_nan, a, axis, keepdims)


def _quantiles(skips_nan: bool, a: object, shares: np.ndarray, axis: Any, median: bool) -> Value:
    """Interpolate as NumPy does, so that a quantile between equal values equals them."""
    value = value_of(a)
    if axis is None and value.ndim != 1:
        value = Value(jnp.ravel(whole(value)))
    array = as_float(jnp.asarray(value.array))
    axis = np.lib.array_utils.normalize_axis_index(axis or 0, array.ndim)
    counted = value.mask
    if skips_nan:
        counted = ~jnp.isnan(array) if counted is None else counted & ~jnp.isnan(array)
    if (counted is not None and array.ndim > 1) or not ((shares >= 0) & (shares <= 1)).all():
        refuse("it takes quantiles of a table's selected rows", "take them column by column")
    cells = _Cells(jnp.moveaxis(array, axis, 0), counted, (0,))
    cells.defer_if_empty_or_nan()
    last = jnp.asarray(cells.count).reshape(()) - 1
    places = last * shares
    below = jnp.floor(places)
    ordered = jnp.sort(cells.filled(np.inf), axis=0)
    # NumPy's quantile reads the next value even where it has no share, and is NaN if that is inf.
    above = jnp.ceil(places) if median else jnp.minimum(below + 1, last)
    low, high = (jnp.take(ordered, at.astype(int), axis=0, mode="clip") for at in (below, above))
    if median:
        return Value((low + high) / 2)
    part = (places - below).reshape(shares.shape + (1,) * (array.ndim - 1))
    gap = high - low
    return Value(jnp.where(part < 0.5, low + gap * part, high - gap * (1 - part)))


def _quantile(
    kind: tuple[int, bool], a: object, q: object, axis: Any = None, *, method: str = "linear"
) -> Value:
    scale, skips_nan = kind
    if method != "linear" or not isinstance(shares := whole(q), np.ndarray):
        refuse("only linear quantiles at fixed levels are traced")
    if value_of(a).dtype.kind == "i" and value_of(a).dtype.itemsize < 4:
        refuse("a gap between such small integers could overflow", "convert with astype(float)")
    return _quantiles(skips_nan, a, shares / scale, axis, median=False)


def _median(skips_nan: bool, a: object, axis: Any = None) -> Value:
    return _quantiles(skips_nan, a, np.array(0.5), axis, median=True)


list_family(
    _plainly,
    {
        np.sum: (_sum, False),
        np.nansum: (_sum, True),
        np.prod: (_prod, False),
        np.nanprod: (_prod, True),
        np.mean: (_mean, False),
        np.nanmean: (_mean, True),
        np.max: (_max, False),
        np.amax: (_max, False),
        np.nanmax: (_max, True),
        np.min: (_min, False),
        np.amin: (_min, False),
        np.nanmin: (_min, True),
        np.ptp: (_ptp, False),
    },
)
list_family(
    _of_truths,
    {
        np.any: lambda cells: cells.reduced(jnp.any, False),
        np.all: lambda cells: cells.reduced(jnp.all, True),
        np.count_nonzero: _sum,
    },
)
list_family(
    _spread,
    {
        np.var: (False, False),
        np.std: (True, False),
        np.nanvar: (False, True),
        np.nanstd: (True, True),
    },
)
list_family(
    _quantile,
    {
        np.quantile: (1, False),
        np.percentile: (100, False),
        np.nanquantile: (1, True),
        np.nanpercentile: (100, True),
    },
)
list_family(_median, {np.median: False, np.nanmedian: True})


@listed(np.average)
def _average(a: object, axis: int | None = None, weights: object = None) -> Value:
    if weights is None:
        return LISTED[np.mean](a, axis)
    value, given = value_of(a), value_of(weights)
    masses = as_float(given.array)
    if masses.shape != value.array.shape:
        if axis is None or masses.shape != (value.array.shape[axis],):
            refuse("its weights have another shape than its values")
        shape = [-1 if at == axis % value.ndim else 1 for at in range(value.ndim)]
        masses = jnp.broadcast_to(masses.reshape(shape), value.array.shape)
    weight = Value(masses, given.mask)
    product = apply_ufunc(np.multiply, value, weight)
    total = LISTED[np.sum](weight, axis)
    defer(total.array == 0, total.mask)
    return apply_ufunc(np.divide, LISTED[np.sum](product, axis), total)


@listed(np.cov)
def _cov(
    m: object, y: object = None, rowvar: bool = True, bias: bool = False, ddof: int | None = None
) -> Value:
    def as_columns(value: Value) -> Value:
        if value.ndim == 1:
            return Value(as_float(value.array)[:, None], value.mask)
        if value.ndim != 2 or len(value.array) == 1:
            refuse("it takes the covariance of one row")
        return Value(as_float(whole(value).T)) if rowvar else astype(value, float)

    parts = [as_columns(value_of(each)) for each in (m, y) if each is not None]
    mask = common_mask(*parts)
    table = Value(jnp.concatenate([part.filled(0) for part in parts], axis=1), mask)
    centred = apply_ufunc(np.subtract, table, LISTED[np.mean](table, 0)).filled(0)
    rows = float(len(centred)) if mask is None else as_float(mask).sum()
    degrees = jnp.asarray(rows) - (int(not bias) if ddof is None else ddof)
    if mask is not None or ddof:
        defer(degrees <= 0)
    return Value(jnp.squeeze(centred.T @ centred / degrees))


@listed(np.corrcoef)
def _corrcoef(x: object, y: object = None, rowvar: bool = True) -> Value:
    covariance = _cov(x, y, rowvar).array
    if not covariance.ndim:
        return Value(covariance / covariance)
    spread = jnp.sqrt(jnp.diagonal(covariance))
    return Value(jnp.clip(covariance / spread[:, None] / spread[None], -1, 1))


@listed(np.linalg.norm)
def _norm(x: object, *, axis: int | None = None, keepdims: bool = False) -> Value:
    squares = apply_ufunc(np.square, astype(x, float))
    return apply_ufunc(np.sqrt, LISTED[np.sum](squares, axis, keepdims=keepdims))


@listed(np.size)
def size(a: object, /) -> Value | int:
    value = value_of(a)
    if value.mask is None:
        return value.array.size
    return Value(value.mask.astype(int).sum() * math.prod(value.array.shape[1:]))
