"""The one rule that turns a null distribution into significance levels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Array, divide, namespace, root

_EXTREMITIES: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "two-sided": (lambda value: value, lambda value: -value),
    "greater": (lambda value: value,),
    "less": (lambda value: -value,),
    "absolute": (lambda value: abs(value),),
}
ALTERNATIVES = tuple(_EXTREMITIES)


def over_tails(alternative: str, tail: Callable[[Callable[[Array], Array]], Array]) -> Array:
    """Apply ``tail`` to each measure of extremity; two-sided is twice the smaller."""
    shares = [tail(extremity) for extremity in _EXTREMITIES[alternative]]
    xp = namespace(shares)
    return shares[0] if len(shares) == 1 else xp.minimum(2 * xp.minimum(*shares), 1)


@dataclass(frozen=True)
class NullDistribution:
    """Replicates within ``tolerance`` of the estimate tie with it. NaN ones are left out."""

    estimate: Array
    replicates: Array
    tolerance: Array
    alternative: str

    def share(self, added: int) -> Array:
        """The share at least as extreme as the estimate, itself counted ``added`` times."""

        def tail(extremity: Callable[[Array], Array]) -> Array:
            threshold = extremity(self.estimate) - self.tolerance
            return self._share(extremity(self.replicates) >= threshold[..., None, :], added)

        return over_tails(self.alternative, tail)

    def adjusted_share(self, added: int) -> Array:
        """Westfall and Young's (1993) step-down max-T adjustment of `share`."""
        xp = namespace(self.replicates)

        def tail(extremity: Callable[[Array], Array]) -> Array:
            # A NaN component sorts last, so it is among no other component's rivals.
            order = xp.argsort(extremity(self.estimate), axis=-1)
            threshold = xp.take_along_axis(extremity(self.estimate) - self.tolerance, order, -1)
            values = xp.take_along_axis(extremity(self.replicates), order[..., None, :], -1)
            rivals = _running_max(xp.where(xp.isnan(values), -np.inf, values))
            restore = xp.argsort(order, axis=-1)
            reached = (rivals >= threshold[..., None, :]) & ~xp.isnan(values)
            shares = self._share(xp.take_along_axis(reached, restore[..., None, :], -1), added)
            ranked = xp.take_along_axis(xp.nan_to_num(shares), order, -1)
            stepped = _running_max(ranked[..., ::-1])[..., ::-1]
            return xp.maximum(xp.take_along_axis(stepped, restore, -1), shares)

        return over_tails(self.alternative, tail)

    def share_error(self) -> Array:
        """The binomial standard error of a Monte Carlo p-value."""
        tails = len(_EXTREMITIES[self.alternative])
        share = self.share(added=1) / tails
        return tails * root(divide(share * (1 - share), self._usable()))

    def _usable(self) -> Array:
        xp = namespace(self.replicates)
        return (~xp.isnan(self.replicates)).sum(axis=-2).astype(self.estimate.dtype)

    def _share(self, reached: Array, added: int) -> Array:
        xp, usable = namespace(self.replicates), self._usable()
        share = divide(reached.sum(axis=-2) + added, usable + added)
        return xp.where(xp.isnan(self.estimate) | (usable == 0), np.nan, share)


def _running_max(values: Any) -> Array:
    if namespace(values) is np:
        return np.maximum.accumulate(values, axis=-1)
    return jax.lax.cummax(values, values.ndim - 1)
