"""Schemes that give rows random weights, and subsampling."""

import math
from dataclasses import field
from typing import Any

import numpy as np

from jaxresample._arrays import Sample, float_type, row_count
from jaxresample._draws import variates
from jaxresample._inputs.arguments import flag, real_number, whole_number
from jaxresample._plans.base import Plan, Weights
from jaxresample._plans.dirichlet import dirichlet
from jaxresample._plans.independent import WithReplacement
from jaxresample._plans.selection import subsets
from jaxresample._schemes.base import STATIC, Scheme, Traits, scheme


@scheme
class Bayesian(Scheme):
    """Rubin's (1981) flat Dirichlet weights, scaled to sum to n.

    A plain function will do, if `explain` gives it sums or weights.
    """

    def plan(self, *data: Any) -> Plan:
        return dirichlet(row_count(data), float_type(data))

    def _traits(self, rows: int) -> Traits:
        return Traits("these replicates are a posterior, whose quantiles need no correction")


@scheme
class Poisson(Scheme):
    """Independent Poisson(1) counts for the rows.

    If `explain` says that a function cannot take them, wrap it in ``on_host``.
    """

    def plan(self, *data: Any) -> Plan:
        return Weights(lambda key: variates.poisson_one(key, row_count(data)), whole=True)

    def _traits(self, rows: int) -> Traits:
        return Traits(None)


@scheme
class Subsample(Scheme):
    """Draw ``m`` of the n rows, and rescale the summaries to the full sample.

    The statistic's error is assumed to shrink like ``n ** -rate``: 0.5 for smooth statistics, 1
    for a maximum. Deviations from the estimate are multiplied by ``(m / n) ** rate``, and without
    replacement also by ``1 / sqrt(1 - m / n)``. ``replicates`` are not rescaled.
    """

    m: int = field(metadata=STATIC)
    replace: bool = field(default=False, metadata=STATIC)
    rate: float = field(default=0.5, metadata=STATIC)

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", whole_number("m", self.m))
        flag("replace", self.replace)
        if not 0 < real_number("rate", self.rate) < math.inf:
            raise ValueError(f"rate must be positive, such as 0.5 for root n, not {self.rate}.")

    def plan(self, *data: Any) -> Plan:
        if self.replace:
            return WithReplacement(row_count(data), self.m)
        return subsets(row_count(data), self.m, exact=False)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        if not self.replace and self.m >= row_count(sample):
            raise ValueError(
                f"Without replacement, m must be less than the {row_count(sample)} rows, not "
                f"{self.m}. Lower m, or pass replace=True."
            )
        return self

    def _traits(self, rows: int) -> Traits:
        share, smooth = self.m / rows, self.rate == 0.5
        scale = share**self.rate / (1 if self.replace else math.sqrt(1 - share))
        return Traits(
            "its corrections are derived for resamples of the full size",
            independent_rows=self.replace,
            scale=scale,
            # A smooth statistic's bias shrinks like its variance, and an extreme's like its spread.
            bias_scale=scale**2 if smooth else scale,
            # At other rates the limit is rarely symmetric, which the percentile interval assumes.
            default_method="percentile" if smooth else "basic",
        )
