"""NumPy rules for reading and writing at computed positions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxresample._graphs.eager_types import Kernel, Type, Types, other_axes, require

_Mode = lax.GatherScatterMode


def dynamic_slice(types: Types, slice_sizes: Sequence[int]) -> Kernel:
    require(all(not start.shape for start in types.inputs[1:]))
    return lambda x, *starts: x[_window(x.shape, starts, slice_sizes)]


def dynamic_update_slice(types: Types) -> Kernel:
    require(all(not start.shape for start in types.inputs[2:]))

    def update(x: Any, new: Any, *starts: Any) -> Any:
        result = np.array(x)
        result[_window(x.shape, starts, new.shape)] = new
        return result

    return update


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    return tuple(
        slice(first := max(0, min(int(start), length - size)), first + size)
        for length, start, size in zip(shape, starts, sizes, strict=True)
    )


def gather(
    types: Types,
    dimension_numbers: Any,
    slice_sizes: Sequence[int],
    mode: Any,
    fill_value: Any = None,
) -> Kernel:
    (operand, indices), (shape, dtype), numbers = types.inputs, types.out, dimension_numbers
    fills = mode == _Mode.FILL_OR_DROP
    require(fill_value is not None if fills else mode in (_Mode.CLIP, _Mode.PROMISE_IN_BOUNDS))
    require(math.prod(operand.shape))
    windows = _Windows(
        operand,
        indices,
        slice_sizes,
        numbers.start_index_map,
        dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
    )
    batch = indices.shape[:-1]
    batch_first = [*other_axes(len(shape), numbers.offset_dims), *numbers.offset_dims]
    read_shape, order = [shape[axis] for axis in batch_first], np.argsort(batch_first).tolist()
    fill = np.asarray(fill_value if fills else 0).astype(dtype)
    mask_shape = batch + (1,) * len(numbers.offset_dims)

    def read_anywhere(x: Any, starts: Any) -> Any:
        return x.take(windows.positions(starts))

    def read_along_axis(x: Any, starts: Any) -> Any:
        return x.transpose(indexed_first).take(starts, 0, mode="clip")

    read = read_anywhere
    if len(numbers.start_index_map) == 1 and not numbers.operand_batching_dims:
        (axis,) = numbers.start_index_map
        if tuple(slice_sizes) == (*operand.shape[:axis], 1, *operand.shape[axis + 1 :]):
            read, indexed_first = read_along_axis, [axis, *other_axes(len(slice_sizes), [axis])]

    def kernel(x: Any, starts: Any) -> Any:
        starts = _as_positions(starts)
        result = read(x, starts).reshape(read_shape)
        if fills and (inside := windows.inside(starts)) is not None:
            result = np.where(inside.reshape(mask_shape), result, fill)
        return result.transpose(order)

    return kernel


def scatter(types: Types, dimension_numbers: Any, mode: Any) -> Kernel:
    return _scatter(np.put, types, dimension_numbers, mode)


def scatter_with(combine: np.ufunc) -> Kernel:
    return lambda types, dimension_numbers, mode, update_jaxpr=None: _scatter(
        combine.at, types, dimension_numbers, mode
    )


def _scatter(write: Kernel, types: Types, numbers: Any, mode: Any) -> Kernel:
    """Updates apply in the order of their indices, and a window partly outside is dropped whole."""
    operand, indices, updates = types.inputs
    require(mode in (_Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS))
    if not math.prod(updates.shape):
        return lambda x, starts, new: x
    rank, window_axes = len(operand.shape), numbers.update_window_dims
    spanned = other_axes(rank, [*numbers.inserted_window_dims, *numbers.operand_batching_dims])
    size_of = dict(zip(spanned, (updates.shape[axis] for axis in window_axes), strict=True))
    batching = zip(
        numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
    )
    sizes = [size_of.get(axis, 1) for axis in range(rank)]
    windows = _Windows(
        operand, indices, sizes, numbers.scatter_dims_to_operand_dims, dict(batching)
    )
    batch_first = [*other_axes(len(updates.shape), window_axes), *window_axes]

    def kernel(x: Any, starts: Any, new: Any) -> Any:
        starts = _as_positions(starts)
        positions = windows.positions(starts)
        new = new.transpose(batch_first).reshape(positions.shape)
        if mode != _Mode.CLIP and (inside := windows.inside(starts)) is not None:
            positions, new = positions[inside], new[inside]
        result = x.flatten()
        write(result, positions.ravel(), new.ravel())
        return result.reshape(operand.shape)

    return kernel


def _as_positions(starts: Any) -> Any:
    if starts.dtype == np.uint64:
        starts = np.minimum(starts, np.uint64(np.iinfo(np.intp).max))
    return starts.astype(np.intp, copy=False)


class _Windows:
    """Where the windows of a gather or scatter lie in the flattened operand."""

    def __init__(
        self,
        operand: Type,
        indices: Type,
        sizes: Sequence[int],
        indexed: Sequence[int],
        index_axis_of: dict[int, int],
    ) -> None:
        shape, batch = operand.shape, indices.shape[:-1]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._last_starts = np.array([shape[axis] - sizes[axis] for axis in indexed], np.intp)
        self._strides = np.array([strides[axis] for axis in indexed], np.intp)
        self._within = np.zeros(1, np.intp)
        for size, stride in zip(sizes, strides, strict=True):
            self._within = np.add.outer(self._within, np.arange(size) * stride).ravel()
        self._origins = np.zeros((1,) * (len(batch) + 1), np.intp)
        for axis, index_axis in index_axis_of.items():
            steps = np.arange(batch[index_axis]) * strides[axis]
            self._origins = self._origins + steps.reshape(-1, *[1] * (len(batch) - index_axis))

    def positions(self, starts: Any) -> Any:
        """One row for each window, which is moved inside if it is not."""
        starts = np.minimum(np.maximum(starts, 0), self._last_starts) * self._strides
        if len(self._strides) != 1:
            starts = starts.sum(-1, keepdims=True)
        return starts + self._origins + self._within

    def inside(self, starts: Any) -> Any:
        """Which windows are wholly inside, or None if all are."""
        fits = starts.view(np.uintp) <= self._last_starts.view(np.uintp)  # Negatives become huge.
        return None if fits.all() else fits.all(-1)
