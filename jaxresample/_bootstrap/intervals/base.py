"""What an interval method is, and what it is given."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace
from jaxresample._engine.later import Later
from jaxresample._results.distribution import Distribution
from jaxresample._results.intervals import LEAST_IN_TAIL, Bound, Level, can_place
from jaxresample._results.moments import Moments, deviations, length

_T = TypeVar("_T")

FIRST_FEW = 256
"""So many replicates show how large their rounding is."""


class Resampler(Protocol):
    """The statistic and the data, for the intervals that resample again."""

    def studentized(self, se: Callable[..., PyTree] | None, count: int) -> tuple[Array, Array]:
        """Return the sample's standard error, and each replicate's deviation over its own."""

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        """Return the shares of each resample's own replicates below the estimate, and failed."""


def require_source(source: _T | None, needed_by: str) -> _T:
    if source is None:
        raise ValueError(
            f"{needed_by} needs the statistic and the data, which a result leaves behind when it "
            "is pickled, copied or returned from jit or vmap. Call it before that, or run "
            "bootstrap again with the same key."
        )
    return source


@dataclass
class BootstrapDistribution:
    """The numbers that an interval is made from. Components lie along each array's last axis."""

    estimate: Array
    kept: Array | None
    """The replicates, one a row; None with ``keep_replicates=False``."""
    moments: Moments
    """Of the replicates less the estimate."""
    n_resamples: int
    epsilon: float
    """The rounding unit of the arithmetic behind the replicates."""
    scale: float
    """Shrinks the deviations of a subsample to those of the full sample; otherwise 1."""
    bias_scale: float
    acceleration: Array | Later[Array] | None
    why_no_bca: str | None
    source: Resampler | None
    first_few: Array | None
    """The first replicates, kept or recomputed."""
    selected: Distribution | None = None
    """Stands in for the sorted replicates, if they are too many to sort or were not kept."""
    degrees: int | None = None
    """A survey design's degrees of freedom."""
    published: bool = False
    """Whether they are a survey's own, whose spread is taken about the estimate."""

    @property
    def se(self) -> Array:
        if self.published:
            moments = self.moments
            return self.scale * length(
                namespace(moments).stack([moments.spread(0), moments.average], -2)
            )
        return self.scale * self.moments.spread(1)

    @property
    def bias(self) -> Array:
        return self.bias_scale * self.moments.average

    @property
    def varies(self) -> Array:
        """Whether each component's replicates differ by more than rounding."""
        size = namespace(self.estimate).abs(self.estimate)
        return self.moments.spread(0) > 16 * self.epsilon * size

    def replicates(self, needed_by: str = "This interval") -> Array:
        if self.kept is None:
            raise ValueError(
                f"{needed_by} needs all the replicates at once, and keep_replicates=False kept "
                "only their moments. Run with keep_replicates=True. The 'normal', 'normal_bc', "
                "'percentile', 'basic', 'bc' and 'bca' intervals need no such run."
            )
        return self.kept

    def rescaled(self, needed_by: str = "This interval") -> Array:
        """Return the replicates, with those of subsamples shrunk to the full sample's spread."""
        return self.shrunk(self.replicates(needed_by))

    def shrunk(self, replicates: Array) -> Array:
        if self.scale == 1:
            return replicates
        return self.estimate[..., None, :] + self.scale * deviations(replicates, self.estimate)

    @functools.cached_property
    def ranked(self) -> Distribution:
        """The order statistics of the `rescaled` replicates."""
        return self.selected or Distribution.of(self.rescaled())

    def searching(self) -> contextlib.AbstractContextManager[None]:
        return self.selected.searching() if self.selected else contextlib.nullcontext()

    def can_place(self, level: Level) -> bool:
        """Whether ``level`` is an interval's end, with enough replicates beyond it to find it."""
        return isinstance(level, float) and can_place(self.n_resamples, min(level, 1 - level))


@dataclass
class Request:
    """The arguments of one call of ``ci`` or ``pvalue``, and the doubts that it will warn of."""

    method: str
    se: Callable[..., PyTree] | None = None
    n_inner: int = 250
    doubts: list[str] = field(default_factory=list)

    def doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)

    def doubt_if_too_few(self, n_resamples: int, tail: float) -> None:
        if not can_place(n_resamples, tail):
            self.doubt(
                f"Too few replicates: {n_resamples} cannot place a tail of {tail:.3g}. "
                f"Raise n_resamples to at least {round(LEAST_IN_TAIL / tail):,}, or extend()."
            )


class Method(NamedTuple):
    """A kind of interval.

    ``make_bound`` returns a function from a confidence to the bound at that confidence, which must
    rise with it. ``ci`` calls that with one float for each end. ``pvalue`` searches with an array
    that holds a confidence for each component. Write it with `namespace`, so that it can be traced.
    """

    make_bound: Callable[[BootstrapDistribution, Request], Bound]
    ranks: bool = True
    """Whether it ranks the replicates, and so needs enough of them."""
    moves_levels: bool = False
    """Whether its bound is a quantile of the replicates at a corrected level."""
    selects: bool = False
    """Whether it reads only ``ranked``, and so needs no kept replicates."""

    def bound(self, boot: BootstrapDistribution, request: Request) -> Bound:
        """Return the method's bound, with the checks that all ranking methods share."""
        if not self.ranks:
            return self.make_bound(boot, request)
        if not self.selects:
            boot.replicates(f"The {request.method!r} interval")
        xp, unchecked = namespace(boot.estimate), self.make_bound(boot, request)

        def bound(level: Level) -> Array:
            if isinstance(level, float):
                request.doubt_if_too_few(boot.n_resamples, min(level, 1 - level))
            return xp.where(xp.isfinite(boot.estimate), unchecked(level), np.nan)

        return bound
