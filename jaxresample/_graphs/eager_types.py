"""What the NumPy rules share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Kernel: TypeAlias = Callable[..., Any]
"""One equation in NumPy. It takes arrays or NumPy scalars, and never writes to them."""

_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905


class NoRule(Exception):
    """NumPy cannot be relied on to give what XLA gives."""


def require(condition: object) -> None:
    if not condition:
        raise NoRule


def is_key(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return not isinstance(dtype, np.dtype) and str(dtype) == "key<fry>"


class Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, aval: Any) -> "Type":
        """A key is held as one 64-bit word, so that layouts need not know of its two halves."""
        dtype = np.dtype(np.uint64) if is_key(aval) else getattr(aval, "dtype", None)
        if dtype is None or dtype not in _DTYPES:
            raise NoRule
        require(all(isinstance(size, int | np.integer) for size in aval.shape))
        return cls(aval.shape, dtype)


class Types(NamedTuple):
    """Of an equation's operands, and of its first result."""

    inputs: list[Type]
    out: Type


def other_axes(rank: int, axes: Any) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]
