"""The result of `bootstrap`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from jaxresample._arrays import Array, Tree, is_traced, namespace
from jaxresample._engine.memory import require_matrix_room
from jaxresample._errors import advise, collected_doubts
from jaxresample._inputs.arguments import flag, one_of, replicate_count
from jaxresample._results import checks, mapping, overview, plots
from jaxresample._results.acceleration import Jackknives
from jaxresample._results.base import LIVE, SIZED, STATIC, StatisticResult, pytree
from jaxresample._results.bounds import METHODS, Request, band, better_method
from jaxresample._results.intervals import END_NAMES, Interval, Tails
from jaxresample._results.inversion import pvalues, read_null
from jaxresample._results.moments import Moments, Products, count_of, deviations
from jaxresample._results.table import Table

_NO_JACKKNIFE = (
    "map needs the jackknife for it, which a result lacks if its rows were sharded, or it was "
    "stored in format 1 or returned from jit or vmap; call map inside the transformation, or "
    "bootstrap the composed statistic with the same key"
)


class Source(Protocol):
    """The compiled work behind a result."""

    def extended(self, result: "BootstrapResult", count: int) -> "BootstrapResult": ...

    def studentized(self, se: Any, count: int) -> tuple[Array, Array]:
        """The sample's standard error, and each replicate's deviation over its own."""

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        """The shares of each resample's own replicates that lie below the estimate, and fail."""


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
    _jackknives: Jackknives | None = field(default=None, metadata=SIZED)
    """What gave the acceleration, and gives that of a function of the statistic."""
    _units: Array = field(default_factory=np.float64)
    """The smallest sample's rows or clusters, if it can be calibrated. A float, for grad's sake."""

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
        *,
        simultaneous: bool = False,
        n_inner: int | None = None,
    ) -> Interval:
        """A confidence interval.

        Parameters
        ----------
        level
            The confidence, between 0 and 1.
        method
            "normal", "normal_bc", "percentile", "basic", "bc", "bca", "studentized" or
            "calibrated". The default is BCa where the scheme supports it, else percentile;
            "studentized" if ``se`` is given, "calibrated" if ``n_inner`` is; and "normal" if the
            replicates were not kept.
        alternative
            "two-sided"; "less" for an upper bound alone; "greater" for a lower bound alone.
        se
            For "studentized": the statistic's standard error, as a function of the data. The
            default is the jackknife of each resample.
        simultaneous
            If True, the band t ± q se that holds all components at once. It is a method of its
            own, so it takes neither ``method`` nor ``se``.
        n_inner
            For "calibrated": how often each resample is resampled. The default is 250.
        """
        ends, doubts = self._ends(Tails.read(level, alternative), method, se, simultaneous, n_inner)
        for doubt in doubts:
            advise(doubt)
        return Interval(*map(self._layout.unflatten, ends))

    def pvalue(
        self,
        null: Tree = 0,
        alternative: str = "two-sided",
        method: str | None = None,
        se: Callable[..., Tree] | None = None,
        *,
        n_inner: int | None = None,
    ) -> Tree:
        """For each component, the smallest 1 - level at which `ci` leaves out ``null``.

        ``null`` is a number, or has the structure of the estimate. "greater" is the alternative
        that the parameter exceeds it. A method that ranks the replicates gives at least
        1 / (B + 1) for each tail.
        """
        tails, values = Tails.read(alternative=alternative), read_null(null, self._layout)
        request = self._request(method, se, n_inner)
        bound = request.bound()
        tails.ends(bound)  # It has the doubts of the 95% interval.
        for doubt in request.doubts:
            advise(doubt)
        return self._layout.unflatten(pvalues(bound, values, tails, request.least_tail()))

    def map(self, f: Callable[[Tree], Tree]) -> "BootstrapResult":
        """The result that ``f(statistic(...))`` would have given, with no new resampling.

        ``f`` gets one value of the statistic, in its own structure, and may return any other.
        """
        kept = self._jackknives
        tables = [self._kept("map"), *(kept.tables() if kept else ())]
        layout, estimate, (replicates, *others), rounding = mapping.apply(
            f, self._layout, self._estimate, tables
        )
        kept, epsilon = kept and kept.holding(others, rounding), max(self._epsilon, rounding)
        moments = Moments.around(replicates, estimate)
        with collected_doubts() as doubts:
            doubts += checks.apart_from_failures(self._doubts)
            acceleration = kept and kept.acceleration(layout.title)
            checks.warn_of_failures(layout, estimate, count_of(moments.failed), self.n_resamples)
            if not is_traced(replicates):
                checks.warn_if_wild(layout, estimate, replicates, moments, epsilon, tables[0])
        lost = kept is None and self._acceleration is not None
        return replace(
            self,
            _layout=layout,
            _estimate=estimate,
            _replicates=replicates,
            _moments=moments,
            _acceleration=acceleration,
            _jackknives=kept,
            _why_no_bca=_NO_JACKKNIFE if lost else self._why_no_bca,
            _epsilon=epsilon,
            _source=_Mapped(self, f) if self._source else None,
            _units=np.float64(0),
            _doubts=tuple(doubts),
        )

    def extend(self, m: int) -> "BootstrapResult":
        """A new result with ``m`` more replicates, the same as those of one longer run."""
        m = replicate_count(m, "m")
        replicate_count(self.n_resamples + m)
        return self._live_source("extend").extended(self, m)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        level: float = 0.95,
        x: Any = None,
        simultaneous: bool = False,
    ) -> Any:
        """Draw a "histogram", the "convergence" of se and bias with B, a "forest" or a "band".

        ``x`` places a curve's components on its own axis. ``simultaneous`` is as for `ci`.
        """
        self._require_single()
        kind = overview.choose(self._layout, kind, x, "histogram", "convergence")
        ends, doubts = self._ends(Tails.read(level), simultaneous=simultaneous)
        name = "simultaneous band" if simultaneous else f"{self._default_method} interval"
        interval = (f"{100 * level:g}% {name}", *ends)
        if kind in overview.KINDS:
            panels = overview.draw(kind, ax, self, self._se, interval, x, doubts, simultaneous)
        elif kind == "convergence":
            spread = deviations(self._kept("This plot"), self._estimate)
            panels = plots.convergence(ax, self._layout, spread, self._scale, self._bias_scale)
        else:
            replicates = self._rescaled(self._kept("This plot"))
            panels = plots.histograms(ax, self._layout, replicates, self._estimate, interval)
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

    def _request(self, method: str | None, se: Any, n_inner: int | None) -> Request:
        if method is None and se is None and n_inner is None:
            request = Request(self, self._default_method)
            if request.method != self._preferred_method:
                request.doubt(f"This is the percentile interval, not BCa: {self._why_no_bca}.")
            return request
        implied = "calibrated" if se is None else "studentized"
        method = implied if method is None else one_of("method", method, METHODS)
        if se is not None and method != "studentized":
            raise ValueError(f"se= is not used by method={method!r}. Pass method='studentized'.")
        if n_inner is None:
            return Request(self, method, se)
        if method != "calibrated":
            raise ValueError(f"n_inner= is not used by method={method!r}. Pass 'calibrated'.")
        return Request(self, method, n_inner=replicate_count(n_inner, "n_inner"))

    def _ends(
        self,
        tails: Tails,
        method: str | None = None,
        se: Any = None,
        simultaneous: bool = False,
        n_inner: int | None = None,
    ) -> tuple[tuple[Array, Array], list[str]]:
        """An interval's ends, and the doubts about them."""
        if not flag("simultaneous", simultaneous):
            request = self._request(method, se, n_inner)
            return tails.ends(request.bound()), request.doubts
        if method is not None or se is not None or n_inner is not None:
            raise ValueError(
                "The simultaneous band is a method of its own, t ± q se. Drop method= and se=, or "
                "for k components use that method with level=1 - (1 - level) / k."
            )
        request = Request(self, "simultaneous")
        return band(request, tails), request.doubts

    def _table(self) -> Table:
        notes = [f"{self.n_resamples:,} resamples", f"{self._default_method} interval"]
        if self.n_failed:
            notes.append(f"{int(self.n_failed):,} failed")
        if self.block_length is not None:
            notes.append(f"block length {np.round(np.asarray(self.block_length), 2)}")
        ends, doubts = self._ends(Tails.read())
        columns = {"se": self._se, "bias": self._bias, **dict(zip(END_NAMES, ends, strict=True))}
        table = self._tabulate("Bootstrap", columns, "; ".join(notes))
        advice = better_method(self._acceleration, self._units)
        return replace(table, notes=[*table.notes, *advice], doubts=doubts)


@dataclass(frozen=True)
class _Mapped:
    """The source of a result that came from `map`."""

    original: BootstrapResult
    function: Callable[[Tree], Tree]

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        longer = self.original.extend(count)
        return longer.map(self.function)._answering_in(result._library)

    def studentized(self, se: Any, count: int) -> tuple[Array, Array]:
        raise ValueError(
            "A result from map has no studentized interval, which needs each resample's own "
            "standard error. Bootstrap the composed statistic, lambda x: f(statistic(x)), with "
            "the same key, or use method='bca'."
        )

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        raise ValueError(
            "A result from map has no calibrated interval, which resamples again. Bootstrap the "
            "composed statistic, lambda x: f(statistic(x)), with the same key."
        )
