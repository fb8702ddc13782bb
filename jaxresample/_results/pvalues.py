"""P-values from counts of a null distribution's replicates, whether or not those were kept."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import numpy as np

from jaxresample._base.arrays import Array, divide, namespace, root
from jaxresample._results.distribution import Distribution

Extremity: TypeAlias = Callable[[Array], Array]

_EXTREMITIES: dict[str, tuple[Extremity, ...]] = {
    "two-sided": (lambda value: value, lambda value: -value),
    "greater": (lambda value: value,),
    "less": (lambda value: -value,),
    "absolute": (lambda value: namespace(value).abs(value),),
}
ALTERNATIVES = tuple(_EXTREMITIES)

PILOT_SIZE = 1024
# The quantile that gives a usual size. In the smallest designs the top third divide by zero.
_USUAL = 0.55
_USABLE, _FAILED, _REACHED, _RIVALLED = range(4)
"""The rows of `Cutoffs.marks`. The last two come again for a second tail."""


def pilot_rows(count: int, exact: bool) -> slice:
    """Return which of ``count`` replicates are the pilot, which shows the size of a usual one.

    Random ones give their first, so that a longer run judges ties alike. An exact test lists its
    arrangements in order, so its pilot is spread over them all.
    """
    return slice(0, count, count // PILOT_SIZE + 1) if exact else slice(0, PILOT_SIZE, 1)


def over_tails(alternative: str, tail: Callable[[Extremity], Array]) -> Array:
    """Apply ``tail`` to each measure of extremity; two-sided is twice the smaller."""
    return _of_tails([tail(extremity) for extremity in _EXTREMITIES[alternative]])


def _of_tails(shares: list[Array]) -> Array:
    xp = namespace(shares)
    return shares[0] if len(shares) == 1 else xp.minimum(2 * xp.minimum(*shares), 1)


class Null:
    """The formulas for p-values. A subclass supplies the counts, one for each component."""

    estimate: Array
    alternative: str

    def n_failed(self) -> Array:
        """Count the replicates that have a NaN component."""
        raise NotImplementedError

    def n_usable(self) -> Array:
        """Count the values that are not NaN."""
        raise NotImplementedError

    def n_reached(self) -> list[Array]:
        """Count, for each tail, what `Cutoffs.reached` marks."""
        raise NotImplementedError

    def n_rivalled(self) -> list[Array]:
        """Count, for each tail, what `Cutoffs.rivalled` marks."""
        raise NotImplementedError

    def share(self, added: int) -> Array:
        """Return the share at least as extreme as the estimate, itself counted ``added`` times."""
        return _of_tails(self._shares(self.n_reached(), added))

    def adjusted_share(self, added: int) -> Array:
        """Return Westfall and Young's (1993) step-down max-T adjustment of `share`."""

        def stepped_down(shares: Array, order: Array, ranks: Array) -> Array:
            xp = namespace(shares)
            ranked = xp.take_along_axis(xp.nan_to_num(shares), order, -1)
            stepped = _running_max(ranked[..., ::-1])[..., ::-1]
            return xp.maximum(xp.take_along_axis(stepped, ranks, -1), shares)

        shares = self._shares(self.n_rivalled(), added)
        return _of_tails(list(map(stepped_down, shares, *_ranked(self.estimate, self.alternative))))

    def share_error(self) -> Array:
        """Return the binomial standard error of a Monte Carlo p-value."""
        tails = len(_EXTREMITIES[self.alternative])
        share = self.share(added=1) / tails
        return tails * root(divide(share * (1 - share), self.n_usable().astype(share.dtype)))

    def _shares(self, counts: list[Array], added: int) -> list[Array]:
        usable = self.n_usable().astype(self.estimate.dtype)
        xp = namespace(usable, self.estimate)
        undefined = xp.isnan(self.estimate) | (usable == 0)
        return [xp.where(undefined, np.nan, divide(n + added, usable + added)) for n in counts]


@dataclass(frozen=True)
class NullDistribution(Null):
    """Kept replicates. Those within ``tolerance`` of the estimate tie with it."""

    estimate: Array
    replicates: Array
    tolerance: Array | float
    alternative: str
    exact: bool = True
    """Whether they list all arrangements in order, which changes `pilot_rows`."""

    def tails(self) -> list[Array]:
        """Return, for each tail, which replicates are at least as extreme as the estimate."""
        return self._cutoffs.reached(self.replicates)

    def n_failed(self) -> Array:
        return namespace(self.replicates).isnan(self.replicates).any(axis=-1).sum(axis=-1)

    def n_usable(self) -> Array:
        return (~namespace(self.replicates).isnan(self.replicates)).sum(axis=-2)

    def n_reached(self) -> list[Array]:
        return [marks.sum(axis=-2) for marks in self.tails()]

    def n_rivalled(self) -> list[Array]:
        return [marks.sum(axis=-2) for marks in self._cutoffs.rivalled(self.replicates)]

    @functools.cached_property
    def _cutoffs(self) -> "Cutoffs":
        pilot = self.replicates[..., pilot_rows(self.replicates.shape[-2], self.exact), :]
        return Cutoffs.of(self.estimate, pilot, self.tolerance, self.alternative)


@dataclass(frozen=True)
class NullCounts(Null):
    """What is left of replicates that were not kept: the sum of their `Cutoffs.marks`."""

    estimate: Array
    counts: Array
    alternative: str

    def n_failed(self) -> Array:
        return self.counts[..., _FAILED, 0]

    def n_usable(self) -> Array:
        return self.counts[..., _USABLE, :]

    def n_reached(self) -> list[Array]:
        return [self.counts[..., row, :] for row in range(_REACHED, self.counts.shape[-2], 2)]

    def n_rivalled(self) -> list[Array]:
        return [self.counts[..., row, :] for row in range(_RIVALLED, self.counts.shape[-2], 2)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cutoffs:
    """Decides which replicates are extreme. Each list has an array for each tail."""

    thresholds: list[Array]
    """The least extremity that counts as reaching the estimate's."""
    orders: list[Array]
    """The components, from the least extreme estimate to the most."""
    ranks: list[Array]
    """Each component's place in that order."""
    alternative: str = field(metadata={"static": True})

    @classmethod
    def of(
        cls, estimate: Array, pilot: Array, tolerance: Array | float, alternative: str
    ) -> "Cutoffs":
        """Let replicates within ``tolerance`` of the estimate tie with it.

        A division by zero gives infinity or a huge number, as rounding falls. Those tie with one
        another, and with nothing else.
        """
        xp = namespace(estimate, pilot)
        size = xp.abs(estimate)
        values = [extremity(estimate) for extremity in _EXTREMITIES[alternative]]
        thresholds = [value - tolerance for value in values]
        lacks_digits = (size == np.inf) | (32 * tolerance > size)
        if xp is not np or lacks_digits.any():
            # Such an estimate is zero or infinite but for rounding. Infinity dwarfs the rest.
            usual = Distribution.of(xp.where(xp.isinf(pilot), np.nan, abs(pilot))).quantile(_USUAL)
            huge = xp.where(usual > 0, usual * xp.finfo(pilot.dtype).eps ** (-1 / 3), np.inf)
            thresholds = [
                xp.where(lacks_digits & (size >= huge), xp.where(value > 0, huge, -np.inf), usually)
                for value, usually in zip(values, thresholds, strict=True)
            ]
        return cls(thresholds, *_ranked(estimate, alternative), alternative)

    def reached(self, replicates: Array) -> list[Array]:
        """Mark, for each tail, the values that are at least as extreme as the estimate."""
        tails = zip(_EXTREMITIES[self.alternative], self.thresholds, strict=True)
        return [extremity(replicates) >= least[..., None, :] for extremity, least in tails]

    def rivalled(self, replicates: Array) -> list[Array]:
        """Mark, for each tail, where a component, or one with a less extreme estimate, reaches."""
        if replicates.shape[-1] == 1:
            return self.reached(replicates)
        xp = namespace(replicates)
        usable = ~xp.isnan(replicates)

        def tail(extremity: Extremity, least: Array, order: Array, ranks: Array) -> Array:
            values = xp.where(usable, extremity(replicates), -np.inf)
            rivals = _running_max(xp.take_along_axis(values, order[..., None, :], -1))
            rivals = xp.take_along_axis(rivals, ranks[..., None, :], -1)
            return (rivals >= least[..., None, :]) & usable

        extremities = _EXTREMITIES[self.alternative]
        return list(map(tail, extremities, self.thresholds, self.orders, self.ranks))

    def marks(self, replicates: Array) -> Array:
        """Return all that `NullCounts` counts, in shape (replicates, kinds of mark, components)."""
        xp = namespace(replicates)
        missing = xp.isnan(replicates)
        failed = xp.broadcast_to(missing.any(axis=-1, keepdims=True), missing.shape)
        tails = zip(self.reached(replicates), self.rivalled(replicates), strict=True)
        return xp.stack([~missing, failed, *(marks for tail in tails for marks in tail)], axis=-2)


def _ranked(estimate: Array, alternative: str) -> tuple[list[Array], list[Array]]:
    """Return the orders and ranks of `Cutoffs`. NaN sorts last, so it is no component's rival."""
    orders = [extremity(estimate).argsort(axis=-1) for extremity in _EXTREMITIES[alternative]]
    return orders, [order.argsort(axis=-1) for order in orders]


def _running_max(values: Array) -> Array:
    if isinstance(values, np.ndarray):
        return np.maximum.accumulate(values, axis=-1)
    return jax.lax.cummax(values, values.ndim - 1)
