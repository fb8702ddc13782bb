"""The result of `jackknife`, and the t interval that it shares with influence values."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import field, replace
from typing import Any

import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace
from jaxresample._base.errors import collected_doubts
from jaxresample._engine.memory import require_covariance_memory
from jaxresample._results import checks, mapping, plots
from jaxresample._results.base import STATIC, ResamplingResult, StatisticResult, pytree
from jaxresample._results.doubts import Doubts
from jaxresample._results.intervals import (
    Bound,
    Interval,
    Tails,
    ends_columns,
    student_bound,
    total_error,
)
from jaxresample._results.moments import Moments, Products, deviations
from jaxresample._results.table import Table


class StudentResult(StatisticResult):
    """A result whose variance is a sum over independent samples, with a Student t interval."""

    @property
    def se(self) -> PyTree:
        """The standard error of the estimate, shaped like it."""
        return self._layout.unflatten(self._se)

    def ci(self, level: float = 0.95, alternative: str = "two-sided") -> Interval:
        """Return Student's t interval on n - 1 degrees of freedom, or Welch's for several samples.

        Parameters
        ----------
        level, alternative
            As for `BootstrapResult.ci`.

        Returns
        -------
        Interval
            For `jackknife`, it is centred on the bias-corrected estimate.

        Examples
        --------
        >>> import numpy as np, jaxresample as jrs
        >>> low, high = jrs.jackknife(np.mean, [1.0, 2.0, 6.0]).ci(0.9)
        >>> print(f"{low:.2f} {high:.2f}")
        -1.46 7.46
        """
        return Tails.read(level, alternative).interval(self._bound(), self._layout)

    def to_dict(self) -> dict[str, Any]:
        """Return the summaries as plain Python numbers and lists, ready for JSON.

        Returns
        -------
        dict
            An entry for each summary, the 95% interval as ``"ci"``, and any ``"doubts"``.
        """
        return self._as_dict(ci={"level": 0.95, **self.ci()._asdict()})

    @property
    def _se(self) -> Array:
        return total_error(self._errors())

    def _overview(self, kind: str, ax: plots.Ax, x: plots.Axis) -> plots.Ax:
        interval = ("95% t interval", *Tails.read().ends(self._bound()))
        return self._plot_overview(kind, ax, self._se, interval, x)

    def _errors(self) -> list[Array]:
        """Return each sample's share of the standard error."""
        raise NotImplementedError

    def _bound(self) -> Bound:
        raise NotImplementedError


def total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def by_sample(values: Array, counts: tuple[int, ...]) -> list[Array]:
    return namespace(values).split(values, np.cumsum(counts)[:-1].tolist(), axis=-2)


@pytree
class JackknifeResult(StudentResult, ResamplingResult):
    """The result of `jackknife`: the statistic with rows left out, and its error.

    Attributes
    ----------
    estimate
        The statistic on the sample.
    replicates, pseudo_values
        One for each deletion. Independent samples, or strata, follow one another along axis 0.
    se, cov, bias, bias_corrected
        The estimate's standard error, covariance and bias, and the estimate less that bias.
    d
        How many rows, or clusters, each replicate leaves out.
    n_failed
        How many replicates had a NaN or infinite component.
    """

    _replicates: Array
    d: int = field(metadata=STATIC)
    """How many rows, or clusters, each replicate leaves out."""
    _units: tuple[int, ...] = field(metadata=STATIC)
    """The rows or clusters of each sample, or of each stratum."""
    _counts: tuple[int, ...] = field(metadata=STATIC)
    """The replicates of each."""
    _degrees: int | None = field(default=None, metadata=STATIC)
    """A stratified design's degrees of freedom."""
    _block_sizes: tuple[int, ...] = field(default=(), metadata=STATIC)

    _reported = ("estimate", "se", "bias", "bias_corrected", "d", "n_failed")

    @property
    def cov(self) -> Array:
        """The covariance matrix of the estimate's components."""
        require_covariance_memory(self._layout.size)
        matrix = total(factor * Products.of(gaps).covariance(0) for factor, gaps in self._gaps())
        checks.warn_if_out_of_range(matrix, lambda: self._se)
        return self._layout.unflatten_matrix(matrix)

    @property
    def pseudo_values(self) -> PyTree:
        """The values (n t - (n - d) t(i)) / d, with n the size of row i's sample."""
        parts = [self._estimate[..., None, :] - factor * gaps for factor, gaps in self._gaps()]
        return self._layout.unflatten(namespace(parts).concatenate(parts, axis=-2))

    def _method_of_groups(self) -> tuple[str, list[str]]:
        return "Jackknife" if self.d == 1 else f"Delete-{self.d} jackknife", []

    def map(self, f: Callable[[PyTree], PyTree]) -> "JackknifeResult":
        """Return the result that ``f(statistic(...))`` would have given, with no new resampling.

        Parameters
        ----------
        f
            It gets one value of the statistic, in its own structure, and may return any other.

        Returns
        -------
        JackknifeResult

        Examples
        --------
        >>> import numpy as np, jaxresample as jrs
        >>> round(float(jrs.jackknife(np.mean, [1.0, 2.0, 6.0]).map(lambda m: 2 * m).se), 3)
        3.055
        """
        layout, estimate, (replicates,), _ = mapping.apply(
            f, self._layout, self._estimate, [self._replicates]
        )
        result = replace(self, _layout=layout, _estimate=estimate, _replicates=replicates)
        with collected_doubts() as doubts:
            checks.warn_of_failures(layout, estimate, result.n_failed, len(replicates))
        return replace(result, _doubts=Doubts((*self._doubts.apart_from_failures(), *doubts)))

    def plot(
        self,
        ax: plots.Ax = None,
        *,
        inflate: bool = False,
        kind: str | None = None,
        x: plots.Axis = None,
    ) -> plots.Ax:
        """Draw the replicates, or all components with their intervals.

        Parameters
        ----------
        ax
            Where to draw: matplotlib Axes, one for each panel. The default is a new figure.
        inflate
            Whether to stretch them by sqrt(n - 1) about their mean, to the bootstrap's scale.
        kind
            A "histogram" of the replicates, a "forest" of the components, or a curve's "band".
        x
            The place of each of a curve's components on its own axis.

        Returns
        -------
        Axes, or an array of them
        """
        self._require_single()
        if (kind := plots.choose_kind(self._layout, kind, x, "histogram")) in plots.OVERVIEWS:
            return self._overview(kind, ax, x)
        replicates, name = self._replicates, "jackknife replicates"
        if inflate:
            means = [moments.average[None] for _, moments in self._moments()]
            stretched = [
                mean + math.sqrt(factor) * (gaps - mean)
                for mean, (factor, gaps) in zip(means, self._gaps(), strict=True)
            ]
            replicates, name = self._estimate[None] + np.concatenate(stretched), f"inflated {name}"
        return self._captioned(
            plots.histograms(ax, self._layout, replicates, self._estimate, name=name)
        )

    def _samples(self) -> list[tuple[float, Array]]:
        """Return, for each sample, the factor (n - d) / d and its replicates."""
        parts = by_sample(self._replicates, self._counts)
        return [((n - self.d) / self.d, each) for n, each in zip(self._units, parts, strict=True)]

    def _gaps(self) -> list[tuple[float, Array]]:
        return [(factor, deviations(each, self._estimate)) for factor, each in self._samples()]

    def _moments(self) -> list[tuple[float, Moments]]:
        return [(factor, Moments.around(each, self._estimate)) for factor, each in self._samples()]

    def _bias_and_errors(self) -> tuple[Array, list[Array]]:
        samples = self._moments()
        bias = total(factor * moments.average for factor, moments in samples)
        return bias, [math.sqrt(factor) * moments.spread(0) for factor, moments in samples]

    @property
    def _bias(self) -> Array:
        return self._bias_and_errors()[0]

    def _errors(self) -> list[Array]:
        return self._bias_and_errors()[1]

    def _bound(self) -> Bound:
        bias, errors = self._bias_and_errors()
        if self._degrees:
            return student_bound(self._estimate - bias, [total_error(errors)], [self._degrees])
        return student_bound(self._estimate - bias, errors, [units - 1 for units in self._units])

    def _table(self) -> Table:
        method, _ = self._method_of_groups()
        failed = f"; {int(self.n_failed):,} failed" if self.n_failed else ""
        columns = {"se": self._se, "bias": self._bias, **ends_columns(self._bound())}
        degrees = f" on {self._degrees:,} degrees of freedom" if self._degrees else ""
        sizes = " and ".join(f"{size:,}" for size in dict.fromkeys(self._block_sizes))
        note = f"{sum(self._counts):,} replicates; t interval{degrees}{failed}"
        return self._tabulate(method, columns, note, *[f"Blocks of {sizes} rows."] * bool(sizes))
