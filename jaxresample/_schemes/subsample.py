"""Subsampling, and the m out of n bootstrap."""

from __future__ import annotations

import math
from dataclasses import field

import numpy as np

from jaxresample._base.arrays import PyTree, Sample, row_count
from jaxresample._data.options import flag, real_number, whole_number
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.partitions import subsets
from jaxresample._plans.replacement import WithReplacement
from jaxresample._schemes.base import Scheme, Traits, scheme


@scheme
class Subsample(Scheme):
    """Draw ``m`` of the n rows, and rescale the summaries to the full sample.

    Deviations from the estimate are multiplied by ``(m / n) ** rate``, and without replacement
    also by ``1 / sqrt(1 - m / n)``. ``replicates`` are not rescaled.

    Parameters
    ----------
    m
        The number of rows in each resample.
    replace
        Whether to draw with replacement.
    rate
        The statistic's error is assumed to shrink like ``n ** -rate``: 0.5 for smooth statistics,
        1 for a maximum.

    References
    ----------
    Politis, Romano and Wolf (1999). Subsampling. Springer.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Subsample(20)
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    m: int = field(metadata=STATIC)
    replace: bool = field(default=False, metadata=STATIC)
    rate: float = field(default=0.5, metadata=STATIC)

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", whole_number("m", self.m))
        flag("replace", self.replace)
        if not 0 < real_number("rate", self.rate) < math.inf:
            raise ValueError(f"rate must be positive, such as 0.5 for root n, not {self.rate}.")

    def plan(self, *data: PyTree) -> Plan:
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
