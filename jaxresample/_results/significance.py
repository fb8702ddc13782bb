"""The results of significance tests."""

from dataclasses import field
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Array, Tree, namespace
from jaxresample._results import plots
from jaxresample._results.base import STATIC, StatisticResult, pytree
from jaxresample._results.intervals import Bound, Interval, Tails, ends_columns
from jaxresample._results.moments import count_of
from jaxresample._results.normal import normal_quantile, student_quantile
from jaxresample._results.pvalues import NullDistribution, over_tails
from jaxresample._results.table import Table


@pytree
class SignificanceResult(StatisticResult):
    """A statistic beside its distribution under the null hypothesis."""

    _replicates: Array
    _tolerance: Array
    alternative: str = field(metadata=STATIC)
    exact: bool = field(metadata=STATIC)
    """Whether the replicates cover every arrangement."""
    _method: str = field(metadata=STATIC)

    _reported = (
        "estimate",
        "pvalue",
        "asl",
        "pvalue_adjusted",
        "mc_error",
        "alternative",
        "exact",
        "n_resamples",
        "n_failed",
    )

    @property
    def replicates(self) -> Tree:
        return self._layout.unflatten(self._replicates)

    @property
    def n_resamples(self) -> int:
        return self._replicates.shape[-2]

    @property
    def asl(self) -> Tree:
        """The achieved significance level: the share of replicates at least as extreme."""
        return self._layout.unflatten(self._null.share(added=0))

    @property
    def pvalue(self) -> Tree:
        """`asl` in an exact test, and otherwise (count + 1) / (B + 1)."""
        return self._layout.unflatten(self._null.share(self._added))

    @property
    def pvalue_adjusted(self) -> Tree:
        """Step-down max-T p-values. They have most power when the components share a scale."""
        return self._layout.unflatten(self._null.adjusted_share(self._added))

    @property
    def mc_error(self) -> Tree:
        """The Monte Carlo standard error of `pvalue`."""
        return self._layout.unflatten(self._added * self._null.share_error())

    @property
    def n_failed(self) -> Any:
        """How many replicates had a NaN component. An infinite one counts as extreme."""
        return count_of(
            namespace(self._replicates).isnan(self._replicates).any(axis=-1).sum(axis=-1)
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution, with the ASL shaded."""
        self._require_single()
        return self._captioned(plots.null_distributions(ax, self._layout, self._null))

    @property
    def _null(self) -> NullDistribution:
        return NullDistribution(self._estimate, self._replicates, self._tolerance, self.alternative)

    @property
    def _added(self) -> int:
        return 0 if self.exact else 1

    def _table(self) -> Table:
        columns = {"pvalue": self._null.share(self._added), "asl": self._null.share(added=0)}
        if self._layout.size > 1:
            columns["adjusted"] = self._null.adjusted_share(self._added)
        if not self.exact:
            columns["mc_error"] = self._null.share_error()
        drawn = "arrangements (exact)" if self.exact else "resamples"
        failed = f"; {int(self.n_failed):,} failed" if self.n_failed else ""
        note = f"alternative: {self.alternative}; {self.n_resamples:,} {drawn}{failed}"
        return self._tabulate(self._method, columns, note)


@pytree
class ParametricTestResult(StatisticResult):
    """The classical test of a difference of means, with pooled variance."""

    _se: Array
    alternative: str = field(metadata=STATIC)
    df: int | None = field(metadata=STATIC)
    """Student's degrees of freedom, or None for the normal distribution."""

    _reported = ("estimate", "se", "pvalue", "asl", "alternative", "df")

    @property
    def se(self) -> Tree:
        return self._layout.unflatten(self._se)

    @property
    def pvalue(self) -> Tree:
        return self._layout.unflatten(self._pvalue)

    @property
    def asl(self) -> Tree:
        return self.pvalue

    def ci(self, level: float = 0.95, alternative: str = "two-sided") -> Interval:
        """The interval for the difference, from the test's distribution."""
        return Tails.read(level, alternative).interval(self._bound(), self._layout)

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution, with the ASL shaded."""
        self._require_single()
        scores = self._score_at(np.linspace(0, 1, 20_001)[1:-1])
        replicates = scores[:, None] * np.asarray(self._se)[None]
        null = NullDistribution(np.asarray(self._estimate), replicates, 0, self.alternative)
        return self._captioned(plots.null_distributions(ax, self._layout, null))

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def _pvalue(self) -> Array:
        score = self._estimate / self._se
        alternative = "two-sided" if self.alternative == "absolute" else self.alternative
        return over_tails(alternative, lambda extremity: self._upper_tail(extremity(score)))

    def _upper_tail(self, score: Array) -> Array:
        import scipy.special  # Here, since it is slow to import.

        special = jax.scipy.special if isinstance(score, jax.Array) else scipy.special
        if self.df is None:
            return special.ndtr(-score)
        outer = special.betainc(self.df / 2, 0.5, self.df / (self.df + score**2)) / 2
        return namespace(score).where(score > 0, outer, 1 - outer)

    def _score_at(self, level: Any) -> Any:
        return normal_quantile(level) if self.df is None else student_quantile(self.df, level)

    def _bound(self) -> Bound:
        return lambda level: self._estimate + float(self._score_at(level)) * self._se

    def _table(self) -> Table:
        method = "Normal test" if self.df is None else f"Student's t test ({self.df} df)"
        columns = {"se": self._se, "pvalue": self._pvalue, **ends_columns(self._bound())}
        return self._tabulate(method, columns, f"alternative: {self.alternative}; pooled variance")
