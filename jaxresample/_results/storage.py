"""The pickle format of results: a version, a type name and a dict of plain fields.

Pickles name this module and `restore`, so neither may move. A change to any stored field needs a
new version, and a migration in `restore`.
"""

import dataclasses
import importlib
import os
import pkgutil
from typing import Any

import jax
import numpy as np

FORMAT = 2
"""Format 1 lacks ``_doubts``, ``_library``, ``_jackknives`` and ``_units``, which have defaults."""

_TYPES: dict[str, type["Stored"]] = {}


class Stored:
    """A dataclass that pickles in the versioned format."""

    def __init_subclass__(cls) -> None:
        _TYPES.setdefault(cls.__name__, cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, type(self).__name__, self._state())

    def _state(self) -> dict[str, Any]:
        names = [field.name for field in fields_of(self) if not field.metadata.get("live")]
        return {name: _on_host(getattr(self, name)) for name in names}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(**state)


def fields_of(dataclass: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(dataclass)


def restore(version: int, name: str, state: dict[str, Any]) -> Any:
    if version > FORMAT:
        raise ValueError(
            f"This result was stored in format {version}, and this release reads up to {FORMAT}. "
            "Upgrade jaxresample."
        )
    if name not in _TYPES:  # A type registers as it is imported, which the package puts off.
        for module in pkgutil.iter_modules([os.path.dirname(__file__)]):
            importlib.import_module(f".{module.name}", __package__)
    return _TYPES[name]._from_state(state)


def _on_host(value: Any) -> Any:
    return np.asarray(value)[()] if isinstance(value, jax.Array) else value
