"""The listed functions that move values about, and linear algebra."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._numpy.ufuncs import apply_ufunc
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

_WORST_CONDITION = 1e9  # Beyond it, LAPACK and JAX may disagree about a matrix's rank.


def _list_as_in_jax(function: Callable, *parameters: str) -> None:
    """List a function that only moves values, with those of its ``parameters`` that come first."""

    def move(a: object, *options: object, **named: object) -> Value:
        if len(options) > len(parameters) or named.keys() - {*parameters}:
            refuse(f"np.{function.__name__} is traced only with {parameters}")
        if any(isinstance(each, Value) for each in jax.tree.leaves((options, named))):
            refuse(f"the options of np.{function.__name__} depend on the data")
        function(np.broadcast_to(False, whole(a).shape), *options, **named)  # It may raise.
        return replace(
            value_of(a), array=getattr(jnp, function.__name__)(whole(a), *options, **named)
        )

    LISTED[function] = move


_list_as_in_jax(np.ravel)
_list_as_in_jax(np.diag, "k")
_list_as_in_jax(np.reshape, "shape")
_list_as_in_jax(np.transpose, "axes")
_list_as_in_jax(np.roll, "shift", "axis")
for _function in (np.squeeze, np.expand_dims, np.flip):
    _list_as_in_jax(_function, "axis")


@listed(np.copy)
def _copy(a: object) -> Value:
    return value_of(a)


@listed(np.sort)
def _sort(a: object, axis: int | None = -1) -> Value:
    return replace(value_of(a), array=jnp.sort(whole(a), axis=axis))


@listed(np.argsort)
def _argsort(a: object, axis: int | None = -1, kind: str | None = None) -> Value:
    if kind != "stable":
        refuse("np.argsort puts ties in no fixed order", "pass kind='stable'")
    return Value(jnp.argsort(whole(a), axis=axis, stable=True).astype(int))


def _place(find: Callable, a: object, axis: int | None = None) -> Value:
    defer(jnp.isnan(whole(a)))
    return Value(find(whole(a), axis))


def _running(accumulate: Callable, a: object, axis: int | None = None) -> Value:
    array = whole(a)
    return Value(accumulate(array.astype(np.zeros(1, array.dtype).sum().dtype), axis))


def _like(filler: int, a: object, dtype: Any = None) -> Value:
    value = value_of(a)
    dtype = value.dtype if dtype is None else np.dtype(dtype)
    return Value(jnp.full(value.array.shape, filler, dtype), value.mask, exact=True)


def _joined(join: Callable, arrays: Sequence[object], *axis: int, **named: int) -> Value:
    if len(axis) > 1 or named.keys() - {"axis"} or not isinstance(arrays, list | tuple):
        refuse(f"np.{join.__name__} is traced only with a list of arrays, and an axis")
    values = list(map(value_of, arrays))
    dtype = np.result_type(*(value.dtype for value in values))
    # Selections of the same rows can stand side by side.
    mask = common_mask(*values) if join is jnp.column_stack else None
    parts = [(whole(each) if mask is None else each.array).astype(dtype) for each in values]
    exact = not any(value.is_rounded for value in values)
    return Value(join(parts, *axis, **named), mask, exact, any(value.summed for value in values))


list_family(_place, {np.argmax: jnp.argmax, np.argmin: jnp.argmin})
list_family(_running, {np.cumsum: jnp.cumsum, np.cumprod: jnp.cumprod})
list_family(_like, {np.zeros_like: 0, np.ones_like: 1})
list_family(
    _joined,
    {
        np.stack: jnp.stack,
        np.concatenate: jnp.concatenate,
        np.column_stack: jnp.column_stack,
        np.hstack: jnp.hstack,
        np.vstack: jnp.vstack,
    },
)


@listed(np.diff)
def _diff(a: object, n: int = 1, axis: int = -1) -> Value:
    return Value(jnp.diff(whole(a), n, axis))


@listed(np.dot)
def _dot(a: object, b: object) -> Value:
    if not {value_of(a).ndim, value_of(b).ndim} <= {1, 2}:
        refuse("np.dot is traced only for vectors and matrices")
    return apply_ufunc(np.matmul, a, b)


@listed(np.outer)
def _outer(a: object, b: object) -> Value:
    return apply_ufunc(np.multiply, Value(whole(a).reshape(-1, 1)), Value(whole(b).reshape(1, -1)))


@listed(np.trace)
def _trace(a: object) -> Value:
    return LISTED[np.sum](Value(jnp.diagonal(whole(a))), -1)


def _of_matrices(function: Callable, /, *operands: object) -> Value:
    """NumPy raises on a matrix that is singular or not finite, where JAX returns NaN."""
    matrix, *others = (as_float(whole(each)) for each in operands)
    if matrix.ndim != 2:
        refuse("linear algebra is traced for one matrix at a time")
    found = function(matrix, *others)
    defer(~jnp.isfinite(matrix))
    defer(~jnp.isfinite(found))
    return Value(found)


def _solved(matrix: jax.Array, sides: jax.Array | None = None) -> jax.Array:
    """Whether a pivot is exactly zero is a matter of rounding, so NumPy is left to say."""
    inverse = jnp.linalg.inv(matrix)
    defer(~(jnp.abs(matrix).max() * jnp.abs(inverse).max() < _WORST_CONDITION))
    return inverse if sides is None else jnp.linalg.solve(matrix, sides)


def _determinant(matrix: jax.Array) -> jax.Array:
    _solved(matrix)  # It defers a singular matrix, whose determinant is zero or rounding error.
    return jnp.linalg.det(matrix)


list_family(
    _of_matrices,
    {
        np.linalg.solve: _solved,
        np.linalg.inv: _solved,
        np.linalg.det: _determinant,
        np.linalg.eigvalsh: functools.partial(jnp.linalg.eigvalsh, symmetrize_input=False),
    },
)


@listed(np.linalg.lstsq)
def _lstsq(a: object, b: object, rcond: None = None) -> tuple[Value, ...]:
    if rcond is not None:
        refuse("np.linalg.lstsq is traced only with rcond=None")
    design, response = (replace(x, array=as_float(x.array)) for x in map(value_of, (a, b)))
    rows, columns = design.array.shape
    if rows <= columns or (design.mask is None) != (response.mask is None):
        refuse("it fits too few rows, or selected rows to others")
    if design.mask is not None:  # A row of zeros adds nothing to a fit.
        common_mask(Value(design.mask, design.mask), Value(response.mask, response.mask))
        defer(as_float(design.mask).sum() <= columns)
    solution, squares, _, singular = jnp.linalg.lstsq(design.filled(0), response.filled(0))
    defer(~(singular[0] < _WORST_CONDITION * singular[-1]))
    return Value(solution), Value(squares), Value(np.array(columns, np.int32)), Value(singular)


@listed(np.polyfit)
def _polyfit(x: object, y: object, deg: int) -> Value:
    value = value_of(x)
    points = as_float(value.filled(0))
    powers = jnp.stack([*(points**at for at in range(deg, 0, -1)), jnp.ones_like(points)], axis=1)
    scale = jnp.sqrt(jnp.square(Value(powers, value.mask).filled(0)).sum(axis=0))
    solution = _lstsq(Value(powers / scale, value.mask), y)[0].array
    return Value((solution.T / scale).T)


def indexed(value: Value, index: object) -> Value:
    """Return ``value[index]``. A traced mask on the first axis makes a selection."""
    first, *rest = index if isinstance(index, tuple) and index else (index,)
    if isinstance(first, Value | jax.Array) and first.dtype == bool:
        if not all(isinstance(each, int | slice) for each in rest):
            refuse("it mixes a mask with other indices", "index in two steps")
        chosen = selected(value, value_of(first))
        return indexed(chosen, (slice(None), *rest)) if rest else chosen
    if value.mask is not None:
        keeps_rows = isinstance(first, slice) and first == slice(None)
        if not (keeps_rows and all(isinstance(each, int | slice | None) for each in rest)):
            refuse("selected rows take only element-wise steps and reductions")
    items = [
        x if isinstance(x, int | slice | None) or x is ... else whole(x) for x in (first, *rest)
    ]
    for axis, item in enumerate(items):
        if isinstance(item, jax.Array):
            if any(x is None or x is ... or _is_mask(x) for x in items):
                refuse("it selects along another axis than the rows")
            length = value.array.shape[axis]
            defer((item.astype(int) < -length) | (item.astype(int) >= length))
    # JAX would clamp a position that is out of range, and NumPy raises.
    np.broadcast_to(False, value.array.shape)[
        tuple(np.zeros(x.shape, x.dtype) if isinstance(x, jax.Array) else x for x in items)
    ]
    return replace(value, array=jnp.asarray(value.array)[tuple(items)])


def _is_mask(item: object) -> bool:
    return isinstance(item, bool) or getattr(item, "dtype", None) == np.bool_


def selected(value: Value, condition: Value) -> Value:
    if condition.ndim > 1 and condition.array.shape == value.array.shape:
        value, condition = LISTED[np.ravel](value), LISTED[np.ravel](condition)
    if condition.dtype != bool or condition.array.shape != value.array.shape[:1] or not value.ndim:
        refuse("its mask is not one truth for each row")
    if (value.mask is None) != (condition.mask is None):
        refuse("it combines selected rows with others", "select the same rows of both")
    if value.mask is None:
        return replace(value, mask=jnp.asarray(condition.array))
    return replace(
        value, mask=condition.array & common_mask(Value(value.mask, value.mask), condition)
    )


@listed(np.take)
def _take(a: object, indices: object) -> Value:
    if value_of(indices).dtype == bool:
        refuse("np.take is traced only with integers")
    return indexed(LISTED[np.ravel](a), indices)
