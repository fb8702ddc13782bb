"""A group's label as a plain Python value: its order among others, and its hash."""

import datetime
import decimal
import hashlib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxresample._inputs.columns import is_missing

_NUMBERS = (numbers.Real, decimal.Decimal)
_TOO_FINE = "by has times finer than a microsecond. Round them, or pass them as integers."


def plain_label(label: Any) -> Any:
    """The same value, whichever library held it."""
    if isinstance(label, tuple):
        if any(map(is_missing, label)):
            raise ValueError(f"by has a missing value in {label!r}. Give every row a whole label.")
        return tuple(map(plain_label, label))
    if hasattr(label, "to_pydatetime") or hasattr(label, "to_pytimedelta"):
        if getattr(label, "nanosecond", 0) or getattr(label, "nanoseconds", 0):
            raise ValueError(_TOO_FINE)
        return label.to_pydatetime() if hasattr(label, "to_pydatetime") else label.to_pytimedelta()
    if isinstance(label, np.datetime64 | np.timedelta64) and isinstance(label.item(), int):
        coarse = label.astype(f"{label.dtype.kind}8[us]")
        if coarse != label:
            raise ValueError(_TOO_FINE)
        return coarse.item()
    return label.item() if isinstance(label, np.generic) else label


def in_order(labels: Collection[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=_rank_among_kinds)


def label_hash(label: Any) -> int:
    """64 bits that depend on the label's value alone. Released draws rest on this formula."""
    digest = hashlib.blake2b(_spelled(label).encode("utf-8", "surrogatepass"), digest_size=8)
    return int.from_bytes(digest.digest(), "big")


def _rank_among_kinds(label: Any) -> tuple[int, Any]:
    if isinstance(label, tuple):
        return 3, tuple(map(_rank_among_kinds, label))
    if isinstance(label, _NUMBERS):
        return 0, label
    return (1, label) if isinstance(label, str) else (2, _spelled(label))


def _spelled(label: Any) -> str:
    """Text that is the same for equal labels, and different for others."""
    if isinstance(label, str):
        return "text:" + label
    if isinstance(label, int | float | decimal.Decimal) or hasattr(label, "as_integer_ratio"):
        infinite = label in (math.inf, -math.inf)
        top, bottom = (1 if label > 0 else -1, 0) if infinite else label.as_integer_ratio()
        return f"number:{top}/{bottom}"
    if isinstance(label, tuple):
        return "tuple:" + "".join(f"{len(part)}:{part}" for part in map(_spelled, label))
    if isinstance(label, datetime.datetime):
        return "time:" + (label.astimezone(datetime.UTC) if label.tzinfo else label).isoformat()
    if isinstance(label, datetime.date):  # pandas holds a date as its midnight.
        return f"time:{label.isoformat()}T00:00:00"
    if isinstance(label, bytes):
        return "bytes:" + label.hex()
    if isinstance(label, frozenset) or " at 0x" in str(label):
        raise TypeError(
            f"by holds a {type(label).__name__}, which has no value that lasts between runs. Use "
            "text, numbers, booleans or dates as labels."
        )
    return f"{type(label).__name__}:{label}"
