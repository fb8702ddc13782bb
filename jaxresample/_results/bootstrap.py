"""The result of `bootstrap`."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, Protocol

import numpy as np

from jaxresample._arrays import Array, Tree, is_traced, namespace
from jaxresample._engine.memory import require_matrix_room
from jaxresample._errors import advise
from jaxresample._inputs.arguments import one_of, replicate_count
from jaxresample._results import plots
from jaxresample._results.base import LIVE, STATIC, StatisticResult, pytree
from jaxresample._results.distribution import Distribution, corrected_level
from jaxresample._results.intervals import END_NAMES, Bound, Interval, Tails
from jaxresample._results.moments import Moments, Products, count_of, deviations
from jaxresample._results.normal import normal_quantile
from jaxresample._results.percentiles import percentiles
from jaxresample._results.table import Table

METHODS = ("normal", "normal_bc", "percentile", "basic", "bc", "bca", "studentized")
_FROM_MOMENTS = ("normal", "normal_bc")
_LEAST_IN_TAIL = 5


class Source(Protocol):
    """The compiled work behind a result."""

    def extended(self, result: "BootstrapResult", count: int) -> "BootstrapResult": ...

    def studentized(self, se: Any, count: int) -> tuple[Array, Array]:
        """The sample's standard error, and each replicate's deviation over its own."""


@pytree
class BootstrapResult(StatisticResult):
    """Replicates of a statistic, and what they say about its error."""

    n_resamples: int = field(metadata=STATIC)
    _replicates: Array
    _moments: Moments
    """Of the replicates less the estimate."""
    _products: Products | None
    _acceleration: Array
    """NaN for a component whose jackknife is flat, and None if BCa is unavailable."""
    _why_no_bca: str | None = field(metadata=STATIC)
    _preferred_method: str = field(metadata=STATIC)
    _epsilon: float = field(metadata=STATIC)
    """The rounding unit of the arithmetic behind the replicates."""
    _scale: float = field(metadata=STATIC)
    """Shrinks the deviations of a subsample to those of the full sample."""
    _bias_scale: float = field(metadata=STATIC)
    block_length: Any
    """The block length that a `Blocks` scheme used, and otherwise None."""
    _source: Source | None = field(default=None, metadata=LIVE)

    _reported = ("estimate", "se", "bias", "bias_corrected", "mc_error", "n_resamples", "n_failed")

    @property
    def replicates(self) -> Tree:
        """The statistic on each resample, along a leading axis; None if they were not kept."""
        return None if self._replicates is None else self._layout.unflatten(self._replicates)

    @property
    def se(self) -> Tree:
        """The standard deviation of the replicates, with divisor B - 1."""
        return self._layout.unflatten(self._se)

    @property
    def bias(self) -> Tree:
        """The mean of the replicates less the estimate."""
        return self._layout.unflatten(self._bias)

    @property
    def bias_corrected(self) -> Tree:
        return self._layout.unflatten(self._estimate - self._bias)

    @property
    def cov(self) -> Array:
        """The covariance of the components, each pair over the replicates where both succeeded."""
        require_matrix_room(self._layout.size)
        products = self._products or Products.of(
            deviations(self._kept("The covariance of so many components"), self._estimate)
        )
        return self._layout.unflatten_matrix(self._scale**2 * products.covariance(1))

    @property
    def mc_error(self) -> Tree:
        """The Monte Carlo standard error of `se`."""
        return self._layout.unflatten(self._scale * self._moments.spread_error())

    @property
    def n_failed(self) -> Any:
        """How many replicates had a component that was NaN or infinite."""
        return count_of(self._moments.failed)

    def ci(
        self,
        level: float = 0.95,
        method: str | None = None,
        alternative: str = "two-sided",
        se: Callable[..., Tree] | None = None,
    ) -> Interval:
        """A confidence interval.

        Parameters
        ----------
        level
            The confidence, between 0 and 1.
        method
            "normal", "normal_bc", "percentile", "basic", "bc", "bca" or "studentized". The
            default is BCa where the scheme supports it, else percentile; "studentized" if ``se``
            is given; and "normal" if the replicates were not kept.
        alternative
            "two-sided"; "less" for an upper bound alone; "greater" for a lower bound alone.
        se
            For "studentized": the statistic's standard error, as a function of the data. The
            default is the jackknife of each resample.
        """
        tails = Tails.read(level, alternative)
        if method is None and se is not None:
            method = "studentized"
        method = method if method is None else one_of("method", method, METHODS)
        if se is not None and method != "studentized":
            raise ValueError(f"se= is not used by method={method!r}. Pass method='studentized'.")
        ends, doubts = self._ends(tails, method, se)
        for doubt in doubts:
            advise(doubt)
        return Interval(*map(self._layout.unflatten, ends))

    def extend(self, m: int) -> "BootstrapResult":
        """A new result with ``m`` more replicates, the same as those of one longer run."""
        m = replicate_count(m, "m")
        replicate_count(self.n_resamples + m)
        return self._live_source("extend").extended(self, m)

    def plot(self, ax: Any = None, *, kind: str | None = None, level: float = 0.95) -> Any:
        """Draw a "histogram", the "convergence" of se and bias with B, or a curve's "band"."""
        self._require_single()
        kind = kind or ("band" if plots.is_curve(self._layout) else "histogram")
        kind = one_of("kind", kind, ("histogram", "convergence", "band"))
        ends, doubts = self._ends(Tails.read(level))
        if kind == "band":
            panels = plots.band(ax, self._layout, self._estimate, self._se)
        elif kind == "convergence":
            spread = deviations(self._kept("This plot"), self._estimate)
            panels = plots.convergence(ax, self._layout, spread, self._scale, self._bias_scale)
        else:
            replicates = self._rescaled(self._kept("This plot"))
            label = f"{100 * level:g}% {self._default_method} interval"
            panels = plots.histograms(ax, self._layout, replicates, self._estimate, (label, *ends))
        return self._captioned(panels, *doubts)

    def to_dict(self) -> dict[str, Any]:
        ends, doubts = self._ends(Tails.read())
        low, high = map(self._layout.unflatten, ends)
        interval = {"method": self._default_method, "level": 0.95, "low": low, "high": high}
        blocks = {} if self.block_length is None else {"block_length": self.block_length}
        return self._as_dict(*doubts, ci=interval, **blocks)

    @property
    def _default_method(self) -> str:
        lacks_bca = self._preferred_method == "bca" and self._acceleration is None
        return "percentile" if lacks_bca else self._preferred_method

    @property
    def _se(self) -> Array:
        return self._scale * self._moments.spread(1)

    @property
    def _bias(self) -> Array:
        return self._bias_scale * self._moments.average

    def _followed_by(
        self, count: int, replicates: Array, moments: Moments, products: Any
    ) -> "BootstrapResult":
        if replicates is not None:
            replicates = namespace(replicates).concatenate([self._replicates, replicates])
        return replace(
            self,
            n_resamples=self.n_resamples + count,
            _replicates=replicates,
            _moments=self._moments.merge(moments),
            _products=self._products and self._products.merge(products),
        )

    def _kept(self, user: str) -> Array:
        if self._replicates is None:
            raise ValueError(
                f"{user} needs the replicates, and keep_replicates=False kept only their moments. "
                "Those give se, bias and the 'normal' and 'normal_bc' intervals; for anything "
                "else run with keep_replicates=True."
            )
        return self._replicates

    def _live_source(self, user: str) -> Source:
        if self._source is None:
            raise ValueError(
                f"{user} needs the statistic and the data, which a result leaves behind when it "
                "is pickled, copied or returned from jit or vmap. Call it before that, or run "
                "bootstrap again with the same key."
            )
        return self._source

    def _rescaled(self, replicates: Array) -> Array:
        if self._scale == 1:
            return replicates
        return self._estimate[..., None, :] + self._scale * deviations(replicates, self._estimate)

    def _ends(
        self, tails: Tails, method: str | None = None, se: Any = None
    ) -> tuple[tuple[Array, Array], list[str]]:
        """An interval's ends, and the doubts about them."""
        doubts: list[str] = []
        if method is None and self._default_method != self._preferred_method:
            doubts.append(f"This is the percentile interval, not BCa: {self._why_no_bca}.")
        ends = tails.ends(self._bound(method or self._default_method, se, doubts.append))
        return ends, list(dict.fromkeys(doubts))

    def _bound(self, method: str, se: Any, doubt: Callable[[str], None]) -> Bound:
        xp = namespace(self._estimate)
        if method in _FROM_MOMENTS:
            centre = self._estimate if method == "normal" else self._estimate - self._bias
            return lambda level: centre + normal_quantile(level) * self._se
        replicates = self._rescaled(self._kept(f"The {method!r} interval"))
        quantile_bound = self._quantile_bound(method, replicates, se, doubt)

        def bound(level: float) -> Array:
            tail = min(level, 1 - level)
            if (self.n_resamples + 1) * tail < _LEAST_IN_TAIL - 1e-9:
                doubt(
                    f"Too few replicates: {self.n_resamples} cannot place a tail of {tail:.3g}. "
                    f"Raise n_resamples to at least {round(_LEAST_IN_TAIL / tail):,}, or extend()."
                )
            return xp.where(xp.isfinite(self._estimate), quantile_bound(level), np.nan)

        return bound

    def _quantile_bound(
        self, method: str, replicates: Array, se: Any, doubt: Callable[[str], None]
    ) -> Bound:
        if method == "studentized":
            error, ratios = self._live_source("This interval").studentized(se, self.n_resamples)
            pivot, xp = percentiles(ratios), namespace(error)
            return lambda p: self._estimate - error * xp.where(error == 0, 0, pivot(1 - p))
        if method == "percentile":
            return percentiles(replicates)
        if method == "basic":
            percentile = percentiles(replicates)
            return lambda level: self._estimate - (percentile(1 - level) - self._estimate)
        acceleration = self._usable_acceleration(doubt) if method == "bca" else 0
        if self._scale != 1:
            raise ValueError("BC has no valid form for subsamples. Use 'percentile' or 'basic'.")
        spread = Distribution.of(replicates)
        below, tied = spread.shares_around(self._estimate, self._epsilon)

        def corrected(level: float) -> Array:
            moved = corrected_level(level, below + tied / 2, acceleration, spread.count)
            beyond = (abs(moved - 0.5) > 0.5 - 1 / (spread.count + 1)) & (tied < 1)
            enough = (self.n_resamples + 1) * min(level, 1 - level) >= _LEAST_IN_TAIL
            if enough and not is_traced(beyond) and beyond.any():
                doubt(
                    f"Too few replicates: the {method!r} correction moved a bound out to the last "
                    "of them. Raise n_resamples, or use method='percentile'."
                )
            return spread.quantile(moved)

        return corrected

    def _usable_acceleration(self, doubt: Callable[[str], None]) -> Array:
        if self._acceleration is None:
            raise ValueError(
                f"BCa is not available: {self._why_no_bca}. Use method='percentile' or 'basic'."
            )
        xp = namespace(self._acceleration)
        flat = xp.isnan(self._acceleration)
        varies = self._moments.spread(0) > 16 * self._epsilon * xp.abs(self._estimate)
        if not is_traced(flat, varies) and (flat & varies).any():
            doubt(
                "The jackknife is flat, as it often is for a median with ties, so BCa's "
                "acceleration is taken as zero. Use method='percentile', or schemes.Smoothed()."
            )
        return xp.where(flat, 0, self._acceleration)

    def _table(self) -> Table:
        notes = [f"{self.n_resamples:,} resamples", f"{self._default_method} interval"]
        if self.n_failed:
            notes.append(f"{int(self.n_failed):,} failed")
        if self.block_length is not None:
            notes.append(f"block length {np.round(np.asarray(self.block_length), 2)}")
        ends, doubts = self._ends(Tails.read())
        columns = {"se": self._se, "bias": self._bias, **dict(zip(END_NAMES, ends, strict=True))}
        return replace(self._tabulate("Bootstrap", columns, "; ".join(notes)), doubts=doubts)
