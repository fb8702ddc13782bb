"""Builds a data frame, with its library imported only when it is needed."""

import importlib
from collections.abc import Mapping
from typing import Any

from jaxresample._inputs.batches import Batches

_MOST_ITEMS = 64  # A longer list holds values, not columns.


def library_of(*inputs: Any) -> str:
    """The library to answer in: polars if any input came from it, and otherwise pandas."""

    def is_polars(value: Any) -> bool:
        if isinstance(value, Batches):
            return value._library == "polars"
        if isinstance(value, Mapping):
            return any(map(is_polars, value.values()))
        if isinstance(value, list | tuple):
            return any(map(is_polars, value[:_MOST_ITEMS]))
        return type(value).__module__.partition(".")[0] == "polars"

    return "polars" if is_polars(inputs) else "pandas"


def frame(library: str, columns: Mapping[str, Any]) -> Any:
    try:
        module = importlib.import_module(library)
    except ImportError as error:
        raise ImportError(
            f"to_frame() needs {library}: pip install {library}, or use to_dict()."
        ) from error
    # polars refuses a column of mixed kinds unless it may find them a common type.
    return module.DataFrame(columns, **({"strict": False} if library == "polars" else {}))
