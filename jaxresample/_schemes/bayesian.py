"""The Bayesian bootstrap."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
from jax.typing import DTypeLike

from jaxresample._base.arrays import PyTree, float_type, row_count
from jaxresample._engine import Placement
from jaxresample._plans import variates
from jaxresample._plans.base import Plan, Totals, Weights
from jaxresample._schemes.base import Scheme, Traits, scheme


@scheme
class Bayesian(Scheme):
    """Give the rows flat Dirichlet weights, scaled to sum to n.

    A plain function will do, if `explain` gives it sums or weights.

    References
    ----------
    Rubin (1981). The Bayesian bootstrap. Annals of Statistics 9, 130-134.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Bayesian()
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    def plan(self, *data: PyTree) -> Plan:
        return _dirichlet(row_count(data), float_type(data))

    def _traits(self, rows: int) -> Traits:
        return Traits(
            "these replicates are a posterior, whose quantiles need no correction",
            blind_to_extremes="the Bayesian bootstrap",
        )


def _dirichlet(rows: int, dtype: DTypeLike) -> Weights:
    """Return flat Dirichlet weights: exponential gaps, scaled to average one."""
    gaps = Weights(lambda key: variates.exponential(key, rows, dtype))

    def draw(key: jax.Array) -> jax.Array:
        drawn = gaps.draw(key)
        return drawn / drawn.mean()

    return _Rescaled(draw, unscaled=gaps)


@dataclass(frozen=True, eq=False)
class _Rescaled(Weights):
    unscaled: Weights = field(kw_only=True)

    def total(self, rows: int) -> int:
        return rows

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        """Scale the sums, not the weights, which would take a second pass over them."""
        of_gaps = self.unscaled.totals(table, placement)

        def scaled(key: jax.Array) -> tuple[jax.Array, int]:
            sums, total = of_gaps(key)
            return sums * (len(table) / total), len(table)

        return scaled
