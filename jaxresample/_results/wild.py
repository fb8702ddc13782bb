"""The result of the wild bootstrap test."""

from dataclasses import field, replace
from typing import Any

import numpy as np

from jaxresample._arrays import Array
from jaxresample._errors import advise
from jaxresample._inputs.arguments import fraction, one_of
from jaxresample._results import plots
from jaxresample._results.base import STATIC, StatisticResult, pytree
from jaxresample._results.intervals import END_NAMES, Interval, can_place
from jaxresample._results.pvalues import ALTERNATIVES, NullDistribution
from jaxresample._results.table import Table, formatted
from jaxresample._results.wild_curves import kept_ranges, replicates_at, tolerance_at

_MOST_GAPS_NAMED = 3


@pytree
class WildTestResult(StatisticResult):
    """A least-squares coefficient, with its t beside those of the wild bootstrap."""

    _se: Array
    _t: Array
    _terms: Array
    """For each replicate, what gives its t at any null value."""
    _rounding: Array
    value: float = field(metadata=STATIC)
    """The coefficient under the null hypothesis."""
    alternative: str = field(metadata=STATIC)
    weights: str = field(metadata=STATIC)
    exact: bool = field(metadata=STATIC)
    """Whether the replicates cover every pattern of weights."""
    n_clusters: int = field(metadata=STATIC)
    _clustered: bool = field(metadata=STATIC)

    _reported = (
        "estimate",
        "se",
        "t",
        "pvalue",
        "mc_error",
        "value",
        "alternative",
        "weights",
        "exact",
        "n_clusters",
        "n_resamples",
    )

    @property
    def se(self) -> Array:
        """The cluster-robust standard error CR1, which without clusters is HC1."""
        return self._layout.unflatten(self._se)

    @property
    def t(self) -> Array:
        """(estimate - value) / se."""
        return self._layout.unflatten(self._t)

    @property
    def replicates(self) -> Array:
        """The t of each refit."""
        return self._layout.unflatten(self._null.replicates)

    @property
    def n_resamples(self) -> int:
        return self._terms.shape[-2]

    @property
    def pvalue(self) -> Array:
        """The share of replicates as extreme as t if exact, and otherwise (count + 1) / (B + 1)."""
        return self._layout.unflatten(self._null.share(self._added))

    @property
    def mc_error(self) -> Array:
        """The Monte Carlo standard error of `pvalue`."""
        return self._layout.unflatten(self._added * self._null.share_error())

    def ci(self, level: float = 0.95, alternative: str | None = None) -> Interval:
        """The values whose p-value, on the same draws, is above 1 - level.

        ``alternative`` is by default the test's. An end is infinite if no value on that side is
        rejected. If the values form several pieces, the interval spans them all. Both cases warn.
        """
        interval, doubts = self._inverted(level, alternative)
        for doubt in doubts:
            advise(doubt)
        return interval

    def to_dict(self) -> dict[str, Any]:
        """The summaries and the 95% interval, as plain Python numbers, and any ``"doubts"``."""
        if not self._is_single():
            return self._as_dict()
        interval, doubts = self._inverted()
        return self._as_dict(*doubts, **interval._asdict())

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution of t, with the replicates that are as extreme shaded."""
        self._require_single()
        layout = replace(self._layout, title=f"t of {self._layout.labels()[0]}")
        return self._captioned(plots.null_distributions(ax, layout, self._null))

    @property
    def _added(self) -> int:
        return 0 if self.exact else 1

    @property
    def _null(self) -> NullDistribution:
        values = replicates_at(self._terms, self._t[..., None], self._rounding[..., None])
        tolerance = tolerance_at(self._t, self._rounding)
        return NullDistribution(self._t, values, tolerance, _compared(self.alternative))

    def _inverted(
        self, level: float = 0.95, alternative: str | None = None
    ) -> tuple[Interval, list[str]]:
        self._require_single()
        tail = round(1 - fraction("level", level), 14)
        side = self.alternative if alternative is None else alternative
        side = _compared(one_of("alternative", side, ALTERNATIVES))
        estimate, se, rounding = (float(x[0]) for x in (self._estimate, self._se, self._rounding))
        if np.isnan(se):
            return Interval(np.float64(np.nan), np.float64(np.nan)), []
        least = round(tail * (self.n_resamples + self._added), 6) - self._added
        ranges = kept_ranges(np.asarray(self._terms, np.float64), rounding, side, least)
        # The estimate itself is kept even where all its neighbours are not.
        ends = estimate - se * (ranges.ravel()[::-1] if len(ranges) else np.zeros(2))
        return Interval(ends[0], ends[-1]), self._doubts_about(ends, tail, side)

    def _doubts_about(self, ends: np.ndarray, tail: float, side: str) -> list[str]:
        doubts, name = [], f"{100 * (1 - tail):g}% interval"
        closed = {"greater": ends[:1], "less": ends[-1:]}.get(side, ends)
        if not self.exact and not can_place(self.n_resamples, tail):
            doubts.append(
                f"Too few replicates: {self.n_resamples:,} cannot place the ends of a {name}. "
                "Raise n_resamples, or lower the level."
            )
        elif np.isinf(closed).any():
            remedy = "" if self.weights == "webb" else ", or pass weights='webb'"
            doubts.append(
                f"The {name} is unbounded: too few clusters bear on the coefficient for the test "
                f"to reject distant values. Lower the level{remedy}."
            )
        if gaps := [" to ".join(formatted(gap)) for gap in ends[1:-1].reshape(-1, 2)]:
            listed = ", ".join(gaps[:_MOST_GAPS_NAMED]) + ", ..." * (len(gaps) > _MOST_GAPS_NAMED)
            doubts.append(
                f"The {name} spans {len(gaps) + 1} separate pieces: the test rejects the values "
                f"between them ({listed}). To judge one value, pass it as value=."
            )
        return doubts

    def _table(self) -> Table:
        interval, doubts = self._inverted()
        columns = {"se": self._se, "t": self._t, "pvalue": self.pvalue}
        if not self.exact:
            columns["mc_error"] = self.mc_error
        columns |= dict(zip(END_NAMES, interval, strict=True))
        notes = (
            f"null value: {self.value:.15g}; alternative: {self.alternative}",
            f"{self.n_clusters:,} {'clusters' if self._clustered else 'rows'}; "
            f"{self.weights.title()} weights; "
            f"{self.n_resamples:,} {'patterns (exact)' if self.exact else 'resamples'}",
        )
        return replace(self._tabulate("Wild bootstrap test", columns, *notes), doubts=doubts)


def _compared(alternative: str) -> str:
    """The weights are symmetric, and so is the null distribution: two-sided compares sizes."""
    return "absolute" if alternative == "two-sided" else alternative
