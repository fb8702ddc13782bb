"""The stratified bootstrap."""

from __future__ import annotations

import math
from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._base.errors import warn
from jaxresample._data.labels import Labels, with_fields
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.replacement import within_strata
from jaxresample._schemes.base import Scheme, Traits, scheme

_FEW_IN_A_STRATUM = 5  # With fewer, the standard error is over a tenth too small.


@scheme
class Stratified(Scheme):
    """Resample within each stratum: every row is replaced by one with the same label.

    Parameters
    ----------
    labels
        Each row's stratum, or the name of a column. Strata with fewer than five rows on average
        get a warning, since they make the standard error too small.

    Examples
    --------
    >>> import jaxresample as jrs, numpy as np
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Stratified(np.arange(len(x)) % 2)
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    labels: ArrayLike | str = field(metadata=STATIC)

    paired = _plan_pads = True
    _label_fields = ("labels",)

    def plan(self, *data: PyTree) -> Plan:
        return within_strata(self._labels("labels"))

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        strata = self._labels("labels").for_rows(kept)
        warn_of_small_strata(strata, "row")
        return with_fields(self, labels=strata)

    def _traits(self, rows: int) -> Traits:
        return Traits(None, units=rows, strata=self._labels("labels"))


def warn_of_small_strata(strata: Labels, unit: str) -> None:
    if lone := int((strata.sizes == 1).sum()):
        warn(
            f"{lone} of the strata have one {unit} only. They add no variance, so the standard "
            "error is too small. Merge each with a similar stratum."
        )
    elif strata.count > 1 and (size := strata.sizes.mean()) < _FEW_IN_A_STRATUM:
        # Drawing n of n shrinks each stratum's variance by (n - 1) / n.
        warn(
            f"The strata hold only {size:.3g} {unit}s on average, so the standard error is too "
            f"small by a factor of about {math.sqrt(size / (size - 1)):.2f}. Multiply it by that, "
            "or merge similar strata."
        )
