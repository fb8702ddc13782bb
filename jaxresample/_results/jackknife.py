"""The result of `jackknife`."""

import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any

import numpy as np

from jaxresample._arrays import Array, Tree, namespace
from jaxresample._engine.memory import require_matrix_room
from jaxresample._errors import collected_doubts
from jaxresample._results import checks, mapping, overview, plots
from jaxresample._results.base import STATIC, StatisticResult, pytree
from jaxresample._results.intervals import (
    Bound,
    Interval,
    Tails,
    ends_columns,
    student_bound,
    total_error,
)
from jaxresample._results.moments import Moments, Products, count_of, deviations
from jaxresample._results.table import Table


class StudentResult(StatisticResult):
    """A result whose variance is a sum over independent samples, with a Student t interval."""

    @property
    def se(self) -> Tree:
        return self._layout.unflatten(self._se)

    def ci(self, level: float = 0.95, alternative: str = "two-sided") -> Interval:
        """Student's t interval, with n - 1 degrees of freedom; Welch's for several samples."""
        return Tails.read(level, alternative).interval(self._bound(), self._layout)

    def to_dict(self) -> dict[str, Any]:
        return self._as_dict(ci={"level": 0.95, **self.ci()._asdict()})

    @property
    def _se(self) -> Array:
        return total_error(self._errors())

    def _overview(self, kind: str, ax: Any, x: Any) -> Any:
        interval = ("95% t interval", *Tails.read().ends(self._bound()))
        return self._captioned(overview.draw(kind, ax, self, self._se, interval, x))

    def _errors(self) -> list[Array]:
        """Each sample's share of the standard error."""
        raise NotImplementedError

    def _bound(self) -> Bound:
        raise NotImplementedError


def by_sample(values: Array, counts: tuple[int, ...]) -> list[Array]:
    return namespace(values).split(values, np.cumsum(counts)[:-1].tolist(), axis=-2)


@pytree
class JackknifeResult(StudentResult):
    """The statistic with rows left out. Independent samples follow one another along axis 0."""

    _replicates: Array
    d: int = field(metadata=STATIC)
    """How many rows, or clusters, each replicate leaves out."""
    _units: tuple[int, ...] = field(metadata=STATIC)
    """Each sample's rows or clusters."""
    _counts: tuple[int, ...] = field(metadata=STATIC)
    """Each sample's replicates."""

    _reported = ("estimate", "se", "bias", "bias_corrected", "d", "n_failed")

    @property
    def replicates(self) -> Tree:
        return self._layout.unflatten(self._replicates)

    @property
    def bias(self) -> Tree:
        return self._layout.unflatten(self._bias)

    @property
    def bias_corrected(self) -> Tree:
        return self._layout.unflatten(self._estimate - self._bias)

    @property
    def cov(self) -> Array:
        require_matrix_room(self._layout.size)
        parts = (factor * Products.of(gaps).covariance(0) for factor, gaps in self._gaps())
        return self._layout.unflatten_matrix(sum(parts))

    @property
    def pseudo_values(self) -> Tree:
        """(n t - (n - d) t(i)) / d, with n the size of the sample that row i belongs to."""
        parts = [self._estimate[..., None, :] - factor * gaps for factor, gaps in self._gaps()]
        return self._layout.unflatten(namespace(parts).concatenate(parts, axis=-2))

    @property
    def n_failed(self) -> Any:
        """How many replicates had a component that was NaN or infinite."""
        xp = namespace(self._replicates)
        return count_of((~xp.isfinite(self._replicates).all(axis=-1)).sum(axis=-1))

    def map(self, f: Callable[[Tree], Tree]) -> "JackknifeResult":
        """The result that ``f(statistic(...))`` would have given, with no new resampling.

        ``f`` gets one value of the statistic, in its own structure, and may return any other.
        """
        layout, estimate, (replicates,), _ = mapping.apply(
            f, self._layout, self._estimate, [self._replicates]
        )
        result = replace(self, _layout=layout, _estimate=estimate, _replicates=replicates)
        with collected_doubts() as doubts:
            checks.warn_of_failures(layout, estimate, result.n_failed, len(replicates))
        return replace(result, _doubts=(*checks.apart_from_failures(self._doubts), *doubts))

    def plot(
        self, ax: Any = None, *, inflate: bool = False, kind: str | None = None, x: Any = None
    ) -> Any:
        """Draw a "histogram" of the replicates, a "forest", or a curve's "band" along ``x``.

        ``inflate`` stretches them by sqrt(n - 1) about their mean, to the bootstrap's scale.
        """
        self._require_single()
        if (kind := overview.choose(self._layout, kind, x, "histogram")) in overview.KINDS:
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
        """For each sample, the factor (n - d) / d and its replicates."""
        parts = by_sample(self._replicates, self._counts)
        return [((n - self.d) / self.d, each) for n, each in zip(self._units, parts, strict=True)]

    def _gaps(self) -> list[tuple[float, Array]]:
        return [(factor, deviations(each, self._estimate)) for factor, each in self._samples()]

    def _moments(self) -> list[tuple[float, Moments]]:
        return [(factor, Moments.around(each, self._estimate)) for factor, each in self._samples()]

    def _bias_and_errors(self) -> tuple[Array, list[Array]]:
        samples = self._moments()
        bias = sum(factor * moments.average for factor, moments in samples)
        return bias, [math.sqrt(factor) * moments.spread(0) for factor, moments in samples]

    @property
    def _bias(self) -> Array:
        return self._bias_and_errors()[0]

    def _errors(self) -> list[Array]:
        return self._bias_and_errors()[1]

    def _bound(self) -> Bound:
        bias, errors = self._bias_and_errors()
        return student_bound(self._estimate - bias, errors, [units - 1 for units in self._units])

    def _table(self) -> Table:
        method = "Jackknife" if self.d == 1 else f"Delete-{self.d} jackknife"
        failed = f"; {int(self.n_failed):,} failed" if self.n_failed else ""
        columns = {"se": self._se, "bias": self._bias, **ends_columns(self._bound())}
        return self._tabulate(
            method, columns, f"{sum(self._counts):,} replicates; t interval{failed}"
        )
