"""Confidence intervals from a function that gives one bound."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxresample._base.arrays import Array, PyTree, divide, namespace
from jaxresample._data.options import fraction, one_of
from jaxresample._results.distribution import student_quantile
from jaxresample._results.layout import Layout

Level: TypeAlias = float | Array
"""A probability, or one for each component."""

Bound: TypeAlias = Callable[[Level], Array]
"""Maps p to the value that the parameter lies below with confidence p."""

END_NAMES = ("95% low", "95% high")

_DEGREES_GRID = 1025

LEAST_IN_TAIL = 5


class Interval(NamedTuple):
    """The ends of a confidence interval.

    Attributes
    ----------
    low, high
        Each is shaped like the statistic. The open end of a one-sided interval is infinite.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> low, high = jrs.jackknife(jrs.stats.mean, [1.0, 2.0, 6.0]).ci()
    >>> print(f"{low:.2f} to {high:.2f}")
    -3.57 to 9.57
    """

    low: PyTree
    high: PyTree


class Tails(NamedTuple):
    """The confidence at each end of an interval; None where it is open."""

    low: float | None
    high: float | None

    @classmethod
    def read(cls, level: float = 0.95, alternative: str = "two-sided") -> "Tails":
        """Check the user's ``level`` and ``alternative``, and return their tails."""
        level = fraction("level", level)
        known = {
            "two-sided": cls((1 - level) / 2, (1 + level) / 2),
            "less": cls(None, level),
            "greater": cls(1 - level, None),
        }
        return known[one_of("alternative", alternative, known)]

    @property
    def level(self) -> float:
        return (1 if self.high is None else self.high) - (self.low or 0)

    @property
    def closed(self) -> list[float]:
        return [end for end in self if end is not None]

    def ends(self, bound: Bound) -> tuple[Array, Array]:
        ends = [bound(end) for end in self.closed]
        return self.opened(ends[0], ends[-1])

    def opened(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the two ends, with infinity in place of an open one."""
        infinite = namespace(low, high).full_like(low, np.inf)
        return -infinite if self.low is None else low, infinite if self.high is None else high

    def interval(self, bound: Bound, layout: Layout) -> Interval:
        return Interval(*map(layout.unflatten, self.ends(bound)))


def ends_columns(bound: Bound) -> dict[str, Array]:
    """Return the 95% interval as two columns of a table."""
    return dict(zip(END_NAMES, Tails.read().ends(bound), strict=True))


def total_error(errors: Sequence[Array]) -> Array:
    """Return the standard error of a sum of independent terms."""
    return functools.reduce(namespace(errors).hypot, reversed(errors))


def student_bound(centre: Array, errors: Sequence[Array], degrees: Sequence[int]) -> Bound:
    """Return Student's t bound from each sample's error, with Welch's degrees of freedom."""
    xp, total = namespace(errors), total_error(errors)
    if len(errors) == 1:
        return lambda p: centre + float(student_quantile(degrees[0], p)) * total
    inverse = sum(divide(se, total, 0) ** 4 / df for se, df in zip(errors, degrees, strict=True))
    # JAX has no t quantile. It is nearly linear in 1 / df, so a table serves host and trace alike.
    grid = np.linspace(1 / sum(degrees), 1 / min(degrees), _DEGREES_GRID)
    return lambda p: (
        centre + xp.interp(inverse, grid, student_quantile(1 / grid, p)).astype(total.dtype) * total
    )


def can_place(n_resamples: int, tail: float) -> bool:
    """Return whether enough replicates lie in a tail to say where it begins."""
    return (n_resamples + 1) * tail >= LEAST_IN_TAIL - 1e-9
