"""The bootstrap with no Monte Carlo error: `ideal_bootstrap` and its result."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, divide, namespace, take
from jaxresample._core.call import Call, entry_point
from jaxresample._core.choose import choose
from jaxresample._core.doubts import warn_if_statistic_failed
from jaxresample._core.inspect import Problem, inspect
from jaxresample._core.positions import warn_if_rows_are_captured
from jaxresample._core.run import run
from jaxresample._data.options import one_of
from jaxresample._plans.base import PlannedSample
from jaxresample._plans.partitions import multisets
from jaxresample._plans.permutations import Count, place_values
from jaxresample._results import plots
from jaxresample._results.base import ResamplingResult, pytree
from jaxresample._results.intervals import Bound, Interval, Level, Tails, ends_columns
from jaxresample._results.moments import deviations, length
from jaxresample._results.plots import Ax
from jaxresample._results.table import Table

_MOST_RESAMPLES = 10_000_000


@pytree
class IdealBootstrapResult(ResamplingResult):
    """The exact bootstrap distribution, which `ideal_bootstrap` returns.

    Attributes
    ----------
    estimate
        The statistic on the sample.
    replicates, probabilities
        The statistic on every distinct resample, and each one's probability.
    se, bias, bias_corrected
        As in `BootstrapResult`, but exact. They are conditional on the resample not failing.
    n_failed
        How many distinct resamples gave a NaN or infinite component.
    """

    _replicates: Array
    probabilities: Array

    _reported = ("estimate", "se", "bias", "bias_corrected", "n_failed")

    def ci(
        self, level: float = 0.95, method: str = "percentile", alternative: str = "two-sided"
    ) -> Interval:
        """Return a confidence interval from the exact distribution's quantiles.

        Parameters
        ----------
        level, alternative
            As for `BootstrapResult.ci`.
        method
            "percentile" or "basic".

        Returns
        -------
        Interval
        """
        tails, quantile = Tails.read(level, alternative), self._quantile()
        if one_of("method", method, ("percentile", "basic")) == "basic":
            return tails.interval(lambda p: 2 * self._estimate - quantile(1 - p), self._layout)
        return tails.interval(quantile, self._layout)

    def plot(self, ax: Ax = None) -> Any:
        """Draw the distribution, with the estimate and the 95% interval.

        Parameters
        ----------
        ax
            Where to draw: matplotlib Axes, one for each panel. The default is a new figure.

        Returns
        -------
        Axes, or an array of them
        """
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

    @property
    def _bias(self) -> Array:
        gaps, chances = self._gaps_and_chances()
        return (chances * gaps).sum(axis=-2)

    @property
    def _se(self) -> Array:
        gaps, chances = self._gaps_and_chances()
        return length(gaps - self._bias[..., None, :], chances)

    def _quantile(self) -> Bound:
        """Return the least replicate whose cumulative probability reaches a level."""
        xp = namespace(self._replicates)
        values = xp.where(xp.isfinite(self._estimate)[..., None, :], self._replicates, np.nan)
        chances = xp.where(xp.isnan(values), 0, self.probabilities[..., None])
        order = xp.argsort(values, axis=-2)
        cumulative = xp.cumsum(xp.take_along_axis(chances, order, axis=-2), axis=-2)

        def quantile(level: Level) -> Array:
            reached = (
                cumulative
                >= level * (1 - 64 * xp.finfo(values.dtype).eps) * cumulative[..., -1:, :]
            )
            first = xp.take_along_axis(order, reached.argmax(axis=-2, keepdims=True), axis=-2)
            return xp.take_along_axis(values, first, axis=-2)[..., 0, :]

        return quantile

    def _table(self) -> Table:
        note = f"all {len(self._replicates):,} distinct resamples; percentile interval"
        columns = {"se": self._se, "bias": self._bias, **ends_columns(self._quantile())}
        return self._tabulate("Ideal bootstrap", columns, note)


@entry_point
def ideal_bootstrap(
    statistic: Callable[..., PyTree],
    *data: object,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> IdealBootstrapResult:
    """Evaluate a statistic on every distinct resample, weighted by its probability.

    There are C(2n - 1, n) of them, and the limit is 10,000,000: one sample of 13 rows.

    Parameters
    ----------
    statistic
        A function of the data. It must not depend on the order of the rows.
    *data, paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Returns
    -------
    IdealBootstrapResult

    Examples
    --------
    >>> import jaxresample as jrs
    >>> round(float(jrs.ideal_bootstrap(jrs.stats.median, jrs.datasets.mouse()[1]).se), 4)
    12.8609
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    checked = call.read()
    possible = Count.of_groupings(np.array([[size, size - 1] for size in checked.sizes]))
    count = possible.at_most(_MOST_RESAMPLES)
    if count is None:
        raise ValueError(
            f"There are {possible} distinct resamples, and ideal_bootstrap stops at "
            f"{_MOST_RESAMPLES:,}. Use jrs.bootstrap(statistic, *data, key=0)."
        )
    problem = inspect(call, checked, widen=True)
    problem.require_memory(count, "Use jrs.bootstrap.")
    if not problem.statistic.has_weights:
        for sample in range(len(checked.sizes)):
            warn_if_rows_are_captured(problem, sample)
    replicates = run(problem, choose(problem, name="ideal"), _parts, count)
    chances = problem.engine.prepare(lambda: _probability(problem)).run(range(count))
    result = IdealBootstrapResult(problem.layout, problem.estimate, replicates, chances)
    warn_if_statistic_failed(problem, result.n_failed, count, ranked=replicates)
    return result


def _parts(problem: Problem) -> list[PlannedSample]:
    """Return each sample's plan. A replicate's number has one digit for each sample."""
    sizes = problem.data.sizes
    radices = np.array([math.comb(2 * size - 1, size) for size in sizes], np.int32)

    def digit(place: int, radix: int) -> Callable[[jax.Array], jax.Array]:
        return lambda number: number // place % radix

    digits = map(digit, place_values(radices), radices)
    return [
        problem.part(sample, multisets(size), to_key=to_key)
        for sample, size, to_key in zip(problem.on_device.samples, sizes, digits, strict=True)
    ]


def _probability(problem: Problem) -> Callable[[jax.Array], jax.Array]:
    """Return a function from a resample's number to its multinomial probability."""
    parts, sizes = _parts(problem), problem.data.sizes
    factorials = jnp.asarray(
        [float(math.factorial(k)) for k in range(max(sizes) + 1)], problem.on_device.dtype
    )
    all_distinct = math.prod(math.factorial(size) / size**size for size in sizes)

    def multinomial(number: jax.Array) -> jax.Array:
        counts = jnp.concatenate([part.weights(number) for part in parts])
        return all_distinct / take(factorials, counts.astype(np.int32)).prod()

    return multinomial
