"""Column names that an array would answer to as well, with something else: d[2024], d.real."""

import numbers
from dataclasses import dataclass
from typing import Any

from jaxresample._arrays import Array
from jaxresample._inputs.kinds import Kind

_OF_ARRAYS = ("real", "imag", "T")


class Touched(Exception):
    """The first use of a frame was to ask for such a column."""


def ambiguous_labels(frame: Any) -> tuple[Any, ...]:
    labels = () if frame is None else frame.columns
    return tuple(x for x in labels if isinstance(x, numbers.Integral) or x in _OF_ARRAYS)


@dataclass(frozen=True)
class Probed(Kind):
    labels: tuple[Any, ...]

    def given(self, values: Array) -> "_Probe":
        return _Probe(self.labels)


class _Probe:
    def __init__(self, labels: tuple[Any, ...]) -> None:
        self._labels = labels

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, numbers.Integral) and key in self._labels:
            raise Touched(key)
        raise TypeError(key)

    def __getattr__(self, name: str) -> Any:
        raise Touched(name) if name in self._labels else AttributeError(name)

    __iter__ = None  # Or Python would iterate by asking for 0, 1, 2...
