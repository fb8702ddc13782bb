"""The ordinary bootstrap, for long samples and for tables of counts."""

from __future__ import annotations

from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from jaxresample._base.arrays import PyTree, Sample, row_count
from jaxresample._data.counts import copies_of, read_counts
from jaxresample._data.labels import with_fields
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.multinomial import ByCounts, by_blocks
from jaxresample._schemes.base import Scheme, Traits, scheme


@scheme
class Multinomial(Scheme):
    """Draw rows with replacement, in the cheapest way: as a count for each row.

    The distribution is the default scheme's, though the replicates differ. On a million rows or
    more, a mean or any other function of sums is several times faster.

    Parameters
    ----------
    counts
        How many times each row occurs, or the name of a column. The statistic then means what it
        would on the rows written out, but costs only the distinct ones, so n may be 10¹². One that
        cannot take weights (see `explain`) gets the rows written out, up to a million.

    References
    ----------
    Hörmann (1993). The generation of binomial random variates. Journal of Statistical Computation
    and Simulation 46, 101-110.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> scheme = jrs.schemes.Multinomial(counts=[97_000_000, 3_000_000])
    >>> boot = jrs.bootstrap(jrs.stats.mean, [0, 1], key=0, scheme=scheme)
    >>> round(float(boot.estimate), 6), round(float(boot.se), 6)
    (0.03, 1.7e-05)
    """

    counts: ArrayLike | str | None = field(default=None, metadata=STATIC)

    _label_fields = ("counts",)

    def __post_init__(self) -> None:
        if not (self.counts is None or isinstance(self.counts, str)):
            object.__setattr__(self, "counts", read_counts(self.counts))

    @property
    def paired(self) -> bool | None:  # type: ignore[override]
        return None if self.counts is None else True

    @property
    def _identity(self) -> str | None:  # type: ignore[override]
        return "multinomial" if self.counts is None and not self._has_users_plan else None

    def plan(self, *data: PyTree) -> Plan:
        if (counts := self._counts()) is None:
            return by_blocks(row_count(data))
        counts = counts[counts > 0]
        is_written_out = row_count(data) == counts.sum()
        return ByCounts(counts, counts if is_written_out else copies_of(counts))

    def _counts(self) -> np.ndarray | None:
        return None if self.counts is None else np.asarray(read_counts(self.counts))

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        if self.counts is None:
            return self
        counts = read_counts(self.counts).for_rows(kept)
        if (total := np.asarray(counts).sum()) < 2:
            raise ValueError(f"counts add up to {total}. Pass at least 2 observations.")
        return with_fields(self, counts=counts)

    def _traits(self, rows: int) -> Traits:
        # Counted rows are not the units that are drawn, so their resamples cannot be listed.
        return Traits(None, independent_rows=True, units=rows if self.counts is None else 0)
