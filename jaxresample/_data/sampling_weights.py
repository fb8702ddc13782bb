"""A survey's column of sampling weights, in the user's frame and in the checked data."""

from collections.abc import Callable, Mapping

import jax

from jaxresample._base.arrays import Sample
from jaxresample._data.encodings import keeping_order
from jaxresample._data.floats import read_array
from jaxresample._data.frames import frame_of, narwhals


def weights_name(weights: object) -> str:
    if not isinstance(weights, str):
        raise TypeError(
            f"weights must be the name of a column, not a {type(weights).__name__}. Put the "
            "weights in the frame or dict, and have the statistic read them there."
        )
    return weights


def with_float_column(value: object, name: str) -> object:
    """Return a frame or a dict in which that column, if it has it, can hold fractions."""
    if isinstance(value, Mapping) and name in value:
        floats = read_array(value[name], f"The column {name!r}").values
        return keeping_order({**value, name: floats}, like=value)
    frame = frame_of(value)
    if frame is None or name not in frame.columns or frame.schema[name].is_float():
        return value
    floats = read_array(frame.get_column(name), "data").values
    column = narwhals().new_series(name, floats, backend=frame.implementation)
    return frame.with_columns(column).to_native()


def leaves_named(sample: Sample, name: str) -> tuple[int, ...]:
    """Return the places among a sample's leaves of its frames' and dicts' columns of this name."""
    paths = (path for path, _ in jax.tree.leaves_with_path(sample))
    keys = ([step.key for step in path if hasattr(step, "key")] for path in paths)
    if not (places := tuple(at for at, each in enumerate(keys) if each == [name])):
        raise ValueError(
            f"The statistic does not read the column {name!r}, so every replicate would equal the "
            f"estimate. Weight the rows by it, as in lambda d: np.average(d['y'], "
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
