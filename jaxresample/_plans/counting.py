"""Counts of arrangements, which can be far too large to compute."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_EXACT_DIGITS = 40


@dataclass(frozen=True)
class Count:
    log10: float
    exact: int | None

    @classmethod
    def of_groupings(cls, sizes: np.ndarray) -> "Count":
        """Ways to deal rows into groups, where ``sizes[h]`` are the group sizes in stratum h."""
        log = _log_factorials(sizes.sum(axis=1)) - _log_factorials(sizes)
        if log / math.log(10) > _EXACT_DIGITS:
            return cls(log / math.log(10), None)
        return cls(log / math.log(10), math.prod(map(multinomial, sizes.tolist())))

    @classmethod
    def of_orders(cls, sizes: np.ndarray) -> "Count":
        """Ways to reorder the rows within strata of these sizes."""
        log10 = _log_factorials(sizes) / math.log(10)
        small = log10 <= _EXACT_DIGITS
        return cls(log10, math.prod(map(math.factorial, sizes.tolist())) if small else None)

    def at_most(self, limit: int) -> int | None:
        """The count, if it is within ``limit``."""
        return self.exact if self.exact is not None and self.exact <= limit else None

    def __str__(self) -> str:
        if self.exact is not None:
            return f"{self.exact:,}"
        return f"about {10 ** (self.log10 % 1):.2f}e+{int(self.log10)}"


def _log_factorials(sizes: np.ndarray) -> float:
    values, counts = np.unique(sizes, return_counts=True)
    return float(counts @ np.array([math.lgamma(each + 1) for each in values.tolist()]))


def multinomial(sizes: Sequence[int]) -> int:
    ways, dealt = 1, 0
    for size in sizes:
        dealt += size
        ways *= math.comb(dealt, size)
    return ways


def place_values(radices: np.ndarray) -> np.ndarray:
    """The value of each digit's place, in a number with these mixed radices."""
    return np.cumprod([1, *radices[:-1]]).astype(np.int32)
