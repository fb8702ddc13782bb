"""Keeps the names of a Series that a statistic returns."""

from typing import Any

import numpy as np

from jaxresample._inputs.frames import frame_of, narwhals, series_of


class Labelled(np.ndarray):
    labels: tuple[str, ...] = ()


def labelled(value: Any) -> Any:
    """A Series with an index, or a frame of one row, as an array with names."""
    labels: Any = None
    if (frame := frame_of(value)) is not None:
        array, labels = frame.to_numpy(), frame.columns if len(frame) == 1 else None
    elif (series := series_of(value)) is not None:
        array, index = series.to_numpy(), narwhals().maybe_get_index(series)
        # Bare integers are the numbers of rows, as after nlargest or sort_values.
        if index is not None and (index.dtype.kind not in "iu" or index.name is not None):
            labels = index
    else:
        return value
    if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
        array = array.astype(float)
    if labels is None:
        return array
    named = array.view(Labelled)
    named.labels = tuple(map(label_text, labels))
    return named


def label_text(label: Any) -> str:
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)


def aligned(value: Any, labels: tuple[str, ...], shape: tuple[int, ...]) -> Any:
    """In the order of ``labels``. If one is lost, the rest may have changed their meaning."""
    found = getattr(value, "labels", ())
    if not (labels and isinstance(value, Labelled)) or found == labels:
        return value
    if len(found) != len(labels):
        return np.full(shape, np.nan)
    if set(found) != set(labels) or len(set(labels)) < len(labels):
        return value  # A ranking, such as the three largest, whose places are what is meant.
    places = {label: at for at, label in enumerate(found)}
    return np.asarray(value)[..., [places[label] for label in labels]]
