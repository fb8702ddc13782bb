"""The results of significance tests."""

from dataclasses import field
from typing import Any, Protocol

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace
from jaxresample._data.options import replicate_count
from jaxresample._results import plots
from jaxresample._results.base import LIVE, STATIC, StatisticResult, count_of, pytree
from jaxresample._results.distribution import normal_quantile, student_quantile
from jaxresample._results.intervals import Bound, Interval, Level, Tails, ends_columns
from jaxresample._results.plots import Ax
from jaxresample._results.pvalues import Null, NullCounts, NullDistribution, over_tails
from jaxresample._results.table import Table


class ResamplingTestResult(StatisticResult):
    """A result whose p-value is the share of a null distribution's replicates that are extreme."""

    exact: bool

    @property
    def replicates(self) -> PyTree:
        """The statistic on each sample from the null, along a leading axis; None if not kept."""
        if isinstance(null := self._null, NullDistribution):
            return self._layout.unflatten(null.replicates)
        return None

    @property
    def pvalue(self) -> PyTree:
        """The share of replicates as extreme if exact, and otherwise (count + 1) / (B + 1)."""
        return self._layout.unflatten(self._null.share(self._added))

    @property
    def mc_error(self) -> PyTree:
        """The Monte Carlo standard error of `pvalue`."""
        return self._layout.unflatten(self._added * self._null.share_error())

    @property
    def _null(self) -> Null:
        raise NotImplementedError

    @property
    def _added(self) -> int:
        """How often the sample itself is added to the replicates. An exact test has it already."""
        return 0 if self.exact else 1


class Source(Protocol):
    """The statistic and the data behind a result."""

    def extended(self, result: "SignificanceResult", count: int) -> "SignificanceResult":
        """Return ``result`` with ``count`` more replicates."""


@pytree
class SignificanceResult(ResamplingTestResult):
    """The result of `permutation_test`, `bootstrap_test` and `regression_test`.

    Attributes
    ----------
    estimate, replicates
        The statistic on the data, and on each sample from the null distribution. The replicates
        are None if they were not kept.
    pvalue, mc_error
        The p-value, (count + 1) / (B + 1) unless the test is exact, and its Monte Carlo error.
    asl
        The achieved significance level: the share of replicates at least as extreme, count / B.
    pvalue_adjusted
        The step-down max-T adjustment over the estimate's components.
    alternative : str
    exact : bool
        Whether the replicates cover every arrangement.
    n_resamples, n_failed : int

    Examples
    --------
    >>> import jaxresample as jrs
    >>> test = jrs.permutation_test(jrs.stats.mean, [1.0, 2.0, 4.0], kind="paired")
    >>> test.exact, test.n_resamples, float(test.pvalue)
    (True, 8, 0.25)
    """

    _replicates: Array | None
    _tolerance: Array
    alternative: str = field(metadata=STATIC)
    exact: bool = field(metadata=STATIC)
    """Whether the replicates cover every arrangement."""
    _method: str = field(metadata=STATIC)
    _counts: Array | None = None
    """In place of replicates that were not kept, as `NullCounts` reads them."""
    _n_counted: int = field(default=0, metadata=STATIC)
    _source: Source | None = field(default=None, metadata=LIVE)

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
    def n_resamples(self) -> int:
        """The number of replicates."""
        return self._n_counted if self._replicates is None else self._replicates.shape[-2]

    @property
    def asl(self) -> PyTree:
        """The achieved significance level: the share of replicates at least as extreme."""
        return self._layout.unflatten(self._null.share(added=0))

    @property
    def pvalue_adjusted(self) -> PyTree:
        """Step-down max-T p-values. They have most power when the components share a scale."""
        return self._layout.unflatten(self._null.adjusted_share(self._added))

    @property
    def n_failed(self) -> int | Array:
        """How many replicates had a NaN component. An infinite one counts as extreme."""
        return count_of(self._null.n_failed())

    def extend(self, m: int) -> "SignificanceResult":
        """Return a result with more replicates, the same as those of one longer run.

        Parameters
        ----------
        m : int
            How many to add. An exact test has none to add, and is returned as it is.

        Returns
        -------
        SignificanceResult
            A new result; this one is unchanged.

        Examples
        --------
        >>> import jaxresample as jrs
        >>> test = jrs.permutation_test(jrs.stats.welch_t, *jrs.datasets.mouse(), key=0)
        >>> test.extend(1000).n_resamples
        10999
        """
        m = replicate_count(m, "m")
        if self.exact:
            return self
        replicate_count(self.n_resamples + m)
        if self._source is None:
            raise ValueError(
                "extend needs the statistic and the data, which a result leaves behind when it is "
                "pickled, copied or returned from jit or vmap. Call it before that, or run the "
                "test again with the same key."
            )
        return self._source.extended(self, m)

    def plot(self, ax: Ax = None) -> Ax:
        """Draw the null distribution, with the ASL shaded.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each component, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Axes, or an array of them
        """
        self._require_single()
        if not isinstance(null := self._null, NullDistribution):
            raise ValueError(
                "This plot needs the replicates, and keep_replicates=False kept only counts of "
                "them. Run the test with keep_replicates=True."
            )
        return self._captioned(plots.null_distributions(ax, self._layout, null))

    @property
    def _null(self) -> Null:
        if self._replicates is None:
            assert self._counts is not None
            return NullCounts(self._estimate, self._counts, self.alternative)
        return NullDistribution(
            self._estimate, self._replicates, self._tolerance, self.alternative, self.exact
        )

    def _numbers(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        numbers = super()._numbers()
        if self._layout.size > 1:
            numbers["pvalue_adjusted"] = np.asarray(self._null.adjusted_share(self._added), float)
        return numbers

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
    """The result of `parametric_test`.

    Attributes
    ----------
    estimate, se, pvalue
        The difference of means, its standard error and its p-value, for each column.
    alternative : str
    df : int or None
        Student's degrees of freedom, or None for the normal distribution.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> jrs.parametric_test(*jrs.datasets.mouse()).df
    14
    """

    _se: Array
    alternative: str = field(metadata=STATIC)
    df: int | None = field(metadata=STATIC)
    """Student's degrees of freedom, or None for the normal distribution."""

    _reported = ("estimate", "se", "pvalue", "asl", "alternative", "df")

    @property
    def se(self) -> PyTree:
        """The standard error of the difference, from the pooled variance."""
        return self._layout.unflatten(self._se)

    @property
    def pvalue(self) -> PyTree:
        """The p-value of each column."""
        return self._layout.unflatten(self._pvalue)

    @property
    def asl(self) -> PyTree:
        """The achieved significance level, which here is `pvalue`."""
        return self.pvalue

    def ci(self, level: float = 0.95, alternative: str = "two-sided") -> Interval:
        """Return a confidence interval for the difference, from the test's distribution.

        Parameters
        ----------
        level : float
            The confidence level.
        alternative : {"two-sided", "greater", "less"}
            "greater" gives a lower bound alone, and "less" an upper one.

        Returns
        -------
        Interval
            ``low`` and ``high``, each shaped like the estimate.
        """
        return Tails.read(level, alternative).interval(self._bound(), self._layout)

    def plot(self, ax: Ax = None) -> Ax:
        """Draw the null distribution, with the ASL shaded.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each component, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Axes, or an array of them
        """
        self._require_single()
        scores = np.asarray(self._score_at(np.linspace(0, 1, 20_001)[1:-1]))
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

    def _score_at(self, level: Level) -> Level:
        return normal_quantile(level) if self.df is None else student_quantile(self.df, level)

    def _bound(self) -> Bound:
        return lambda level: self._estimate + float(self._score_at(level)) * self._se

    def _table(self) -> Table:
        method = "Normal test" if self.df is None else f"Student's t test ({self.df} df)"
        columns = {"se": self._se, "pvalue": self._pvalue, **ends_columns(self._bound())}
        return self._tabulate(method, columns, f"alternative: {self.alternative}; pooled variance")
