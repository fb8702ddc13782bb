"""A survey's column of sampling weights, in the user's frame and in the checked data."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxresample._base.arrays import Array, Sample
from jaxresample._data.encodings import keeping_order
from jaxresample._data.floats import read_array
from jaxresample._data.frames import frame_of, header_of, narwhals, series_of
from jaxresample._data.labels import column_named


def weights_name(weights: object) -> str:
    if not isinstance(weights, str):
        raise TypeError(
            f"weights must be the name of a column, not a {type(weights).__name__}. Put the "
            "weights in the frame or dict, and have the statistic read them there."
        )
    return weights


def read_weights(name: str, values: Sequence[object]) -> Array:
    """Return the named column of some data arguments, as floats."""
    weights = read_array(column_named(name, values), "weights").values
    if weights.ndim != 1:
        raise ValueError(f"The column {name!r} must hold one weight a row, not {weights.shape}.")
    return weights


def with_float_column(value: Any, name: str) -> object:
    """Return a frame or a dict in which that column, if it has it, can hold fractions."""
    label = next((each for each in header_of(value) or () if str(each) == name), None)
    if label is None:
        return value
    table = frame_of(value)
    column = series_of(value[label]) if table is None else table.get_column(label)
    if column is not None and column.dtype.is_float():
        return value
    floats: Any = read_weights(name, [value])
    if column is not None:
        floats = column.cast(narwhals().Float64)
    if table is not None:
        return table.with_columns(floats).to_native()
    own = floats if column is None else floats.to_native()
    return keeping_order({**value, label: own}, like=value)


def leaves_named(sample: Sample, name: str) -> tuple[int, ...]:
    """Return the places among a sample's leaves of its frames' and dicts' columns of this name."""
    paths = (path for path, _ in jax.tree.leaves_with_path(sample))
    keys = ([step.key for step in path if hasattr(step, "key")] for path in paths)
    if not (places := tuple(at for at, each in enumerate(keys) if [*map(str, each)] == [name])):
        raise ValueError(
            f"The statistic does not read the column {name!r} by name, so no replicate would "
            f"differ. Weight the rows by it, as in lambda d: np.average(d['y'], "
            f"weights=d[{name!r}])."
        )
    return places


def with_changed_column(
    sample: Sample, name: str, change: Callable[[jax.Array], jax.Array]
) -> Sample:
    leaves, structure = jax.tree.flatten(sample)
    for at in leaves_named(sample, name):
        leaves[at] = change(leaves[at])
    return jax.tree.unflatten(structure, leaves)
