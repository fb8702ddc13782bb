"""The result of `ideal_bootstrap`."""

from typing import Any

import numpy as np

from jaxresample._arrays import Array, Tree, divide, namespace, root
from jaxresample._inputs.arguments import one_of
from jaxresample._results import plots
from jaxresample._results.base import StatisticResult, pytree
from jaxresample._results.intervals import Bound, Interval, Tails, ends_columns
from jaxresample._results.moments import count_of, deviations
from jaxresample._results.table import Table


@pytree
class IdealBootstrapResult(StatisticResult):
    """The exact bootstrap distribution: every distinct resample, with its probability."""

    _replicates: Array
    probabilities: Array

    _reported = ("estimate", "se", "bias", "bias_corrected", "n_failed")

    @property
    def replicates(self) -> Tree:
        return self._layout.unflatten(self._replicates)

    @property
    def se(self) -> Tree:
        return self._layout.unflatten(self._bias_and_se()[1])

    @property
    def bias(self) -> Tree:
        return self._layout.unflatten(self._bias_and_se()[0])

    @property
    def bias_corrected(self) -> Tree:
        return self._layout.unflatten(self._estimate - self._bias_and_se()[0])

    @property
    def n_failed(self) -> Any:
        """How many resamples failed. The se and the bias are conditional on the others."""
        xp = namespace(self._replicates)
        return count_of((~xp.isfinite(self._replicates).all(axis=-1)).sum(axis=-1))

    def ci(
        self, level: float = 0.95, method: str = "percentile", alternative: str = "two-sided"
    ) -> Interval:
        """The "percentile" or "basic" interval, from the exact distribution's quantiles."""
        tails, quantile = Tails.read(level, alternative), self._quantile()
        if one_of("method", method, ("percentile", "basic")) == "basic":
            return tails.interval(lambda p: 2 * self._estimate - quantile(1 - p), self._layout)
        return tails.interval(quantile, self._layout)

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution, with the estimate and the 95% interval."""
        self._require_single()
        interval = ("95% percentile interval", *Tails.read().ends(self._quantile()))
        return self._captioned(
            plots.histograms(
                ax, self._layout, self._replicates, self._estimate, interval, self.probabilities
            )
        )

    def _gaps_and_chances(self) -> tuple[Array, Array]:
        xp, gaps = namespace(self._replicates), deviations(self._replicates, self._estimate)
        chances = xp.where(xp.isfinite(gaps), self.probabilities[..., None], 0)
        chances = divide(chances, chances.sum(axis=-2, keepdims=True))
        return xp.where(xp.isfinite(gaps), gaps, 0), chances

    def _bias_and_se(self) -> tuple[Array, Array]:
        gaps, chances = self._gaps_and_chances()
        bias = (chances * gaps).sum(axis=-2)
        return bias, root((chances * (gaps - bias[..., None, :]) ** 2).sum(axis=-2))

    def _quantile(self) -> Bound:
        """The least replicate whose cumulative probability reaches a level."""
        xp = namespace(self._replicates)
        values = xp.where(xp.isfinite(self._estimate)[..., None, :], self._replicates, np.nan)
        chances = xp.where(xp.isnan(values), 0, self.probabilities[..., None])
        order = xp.argsort(values, axis=-2)
        cumulative = xp.cumsum(xp.take_along_axis(chances, order, axis=-2), axis=-2)

        def quantile(level: float) -> Array:
            reached = (
                cumulative
                >= level * (1 - 64 * xp.finfo(values.dtype).eps) * cumulative[..., -1:, :]
            )
            first = xp.take_along_axis(order, reached.argmax(axis=-2, keepdims=True), axis=-2)
            return xp.take_along_axis(values, first, axis=-2)[..., 0, :]

        return quantile

    def _table(self) -> Table:
        bias, se = self._bias_and_se()
        note = f"all {len(self._replicates):,} distinct resamples; percentile interval"
        columns = {"se": se, "bias": bias, **ends_columns(self._quantile())}
        return self._tabulate("Ideal bootstrap", columns, note)
