"""NumPy rules for reading and writing at computed positions."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jax import lax

from jaxresample._jaxpr.numpy_rules import ArrayType, Kernel, Rule, Signature, other_axes, require

_Mode = lax.GatherScatterMode


def _dynamic_slice(types: Signature, slice_sizes: Sequence[int]) -> Kernel:
    require(all(not start.shape for start in types.inputs[1:]))
    return lambda x, *starts: x[_window(x.shape, starts, slice_sizes)]


def _dynamic_update_slice(types: Signature) -> Kernel:
    require(all(not start.shape for start in types.inputs[2:]))

    def update(x: np.ndarray, new: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = np.array(x)
        result[_window(x.shape, starts, new.shape)] = new
        return result

    return update


def _window(
    shape: Sequence[int], starts: Sequence[np.ndarray], sizes: Sequence[int]
) -> tuple[slice, ...]:
    return tuple(
        slice(first := max(0, min(int(start), length - size)), first + size)
        for length, start, size in zip(shape, starts, sizes, strict=True)
    )


def _gather(
    types: Signature,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: _Mode,
    fill_value: object = None,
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

    def read_anywhere(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return x.take(windows.positions(starts))

    def read_along_axis(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return x.transpose(indexed_first).take(starts, 0, mode="clip")

    read = read_anywhere
    if len(numbers.start_index_map) == 1 and not numbers.operand_batching_dims:
        (axis,) = numbers.start_index_map
        if tuple(slice_sizes) == (*operand.shape[:axis], 1, *operand.shape[axis + 1 :]):
            read, indexed_first = read_along_axis, [axis, *other_axes(len(slice_sizes), [axis])]

    def kernel(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
        starts = _as_positions(starts)
        result = read(x, starts).reshape(read_shape)
        if fills and (inside := windows.inside(starts)) is not None:
            result = np.where(inside.reshape(mask_shape), result, fill)
        return result.transpose(order)

    return kernel


def _scatter(
    write: Kernel,
    types: Signature,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: _Mode,
    update_jaxpr: object = None,
) -> Kernel:
    """Updates apply in the order of their indices, and a window partly outside is dropped whole."""
    (operand, indices, updates), numbers = types.inputs, dimension_numbers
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

    def kernel(x: np.ndarray, starts: np.ndarray, new: np.ndarray) -> np.ndarray:
        starts = _as_positions(starts)
        positions = windows.positions(starts)
        new = new.transpose(batch_first).reshape(positions.shape)
        if mode != _Mode.CLIP and (inside := windows.inside(starts)) is not None:
            positions, new = positions[inside], new[inside]
        result = x.flatten()
        write(result, positions.ravel(), new.ravel())
        return result.reshape(operand.shape)

    return kernel


def _as_positions(starts: np.ndarray) -> np.ndarray:
    if starts.dtype == np.uint64:
        starts = np.minimum(starts, np.uint64(np.iinfo(np.intp).max))
    return starts.astype(np.intp, copy=False)


class _Windows:
    """Where the windows of a gather or scatter lie in the flattened operand."""

    def __init__(
        self,
        operand: ArrayType,
        indices: ArrayType,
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

    def positions(self, starts: np.ndarray) -> np.ndarray:
        """Return one row of positions for each window, which is moved inside if it is not."""
        starts = np.minimum(np.maximum(starts, 0), self._last_starts) * self._strides
        if len(self._strides) != 1:
            starts = starts.sum(-1, keepdims=True)
        return starts + self._origins + self._within

    def inside(self, starts: np.ndarray) -> np.ndarray | None:
        """Mark the windows that are wholly inside, or return None if all are."""
        fits = starts.view(np.uintp) <= self._last_starts.view(np.uintp)  # Negatives become huge.
        return None if fits.all() else np.asarray(fits.all(-1))


LAYOUTS: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
RULES: dict[str, Rule] = {
    **LAYOUTS,
    "gather": _gather,
    "scatter": lambda types, dimension_numbers, mode: _scatter(
        np.put, types, dimension_numbers, mode
    ),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "scatter-mul": functools.partial(_scatter, np.multiply.at),
}
