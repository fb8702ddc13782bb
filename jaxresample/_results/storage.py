"""The pickle format of results: a version, a type name and a dict of plain fields.

Pickles name this module and `restore`, so neither may move. A change to any stored field needs a
new version, and a migration in `restore`.
"""

import dataclasses
import pkgutil
from typing import Any, Self

import jax
import numpy as np

FORMAT = 3
"""Earlier formats lack only fields that have defaults.

Format 2 lacks a test's ``_counts`` and ``_n_counted``, the influence values' ``_unit``, and the
``_degrees``, ``_published`` and ``_block_sizes`` of a bootstrap or a jackknife.
Format 1 also lacks ``_doubts``, ``_library``, ``_jackknives`` and ``_units``.
"""

_STORED = {
    "BootstrapErrorResult": "_prediction.result:BootstrapErrorResult",
    "BootstrapResult": "_bootstrap.result:BootstrapResult",
    "Clues": "_results.doubts:Clues",
    "CopyLeftOut": "_bootstrap.counted:CopyLeftOut",
    "CrossValidationResult": "_prediction.result:CrossValidationResult",
    "Dealt": "_bootstrap.acceleration:GroupsLeftOut",
    "GroupedResult": "_results.grouped:GroupedResult",
    "IdealBootstrapResult": "_bootstrap.ideal:IdealBootstrapResult",
    "InfinitesimalResult": "_jackknife.influence_result:InfinitesimalResult",
    "InfluenceCurves": "_jackknife.influence_result:InfluenceCurves",
    "InfluenceResult": "_jackknife.influence_result:InfluenceResult",
    "JackknifeResult": "_jackknife.result:JackknifeResult",
    "Jackknives": "_bootstrap.acceleration:Jackknives",
    "Layout": "_results.layout:Layout",
    "LeftOut": "_bootstrap.acceleration:LeftOut",
    "ModelSelectionResult": "_prediction.result:ModelSelectionResult",
    "Moments": "_results.moments:Moments",
    "ParametricTestResult": "_hypothesis.result:ParametricTestResult",
    "PowerResult": "_hypothesis.power_result:PowerResult",
    "Products": "_results.moments:Products",
    "Replaced": "_bootstrap.acceleration:Replaced",
    "Shifts": "_bootstrap.acceleration:Influences",
    "SignificanceResult": "_hypothesis.result:SignificanceResult",
    "Tangent": "_bootstrap.acceleration:Tangent",
    "WildTestResult": "_hypothesis.wild_result:WildTestResult",
}
"""The class behind each name that a pickle may hold. A class may move, but its name here stays."""


class Stored:
    """A dataclass that pickles in the versioned format."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, _stored_name(type(self)), self._state())

    def _state(self) -> dict[str, Any]:
        names = [field.name for field in fields_of(self) if not field.metadata.get("live")]
        return {name: _on_host(getattr(self, name)) for name in names}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


def _stored_name(cls: type) -> str:
    home = f"{cls.__module__.removeprefix('jaxresample.')}:{cls.__name__}"
    return {home: name for name, home in _STORED.items()}[home]


def fields_of(dataclass: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(dataclass)


def restore(version: int, name: str, state: dict[str, Any]) -> Stored:
    """Rebuild a stored object. Pickles call this."""
    if version > FORMAT:
        raise ValueError(
            f"This result was stored in format {version}, and this release reads up to {FORMAT}. "
            "Upgrade jaxresample."
        )
    return pkgutil.resolve_name(f"jaxresample.{_STORED[name]}")._from_state(state)


def _on_host(value: object) -> object:
    return np.asarray(value)[()] if isinstance(value, jax.Array) else value
