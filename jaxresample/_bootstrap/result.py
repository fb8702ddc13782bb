"""The result of `bootstrap`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace
from jaxresample._base.errors import advise, collected_doubts
from jaxresample._bootstrap.acceleration import Acceleration, Jackknives
from jaxresample._bootstrap.intervals import METHODS, method_named
from jaxresample._bootstrap.intervals.base import (
    FIRST_FEW,
    BootstrapDistribution,
    Request,
    Resampler,
    require_source,
)
from jaxresample._bootstrap.intervals.inversion import pvalues, read_null
from jaxresample._bootstrap.intervals.normal import simultaneous_band
from jaxresample._bootstrap.recomputed import (
    Recomputed,
    blocks_mapped,
    blocks_of_table,
    selection_from,
)
from jaxresample._data.options import flag, one_of, replicate_count
from jaxresample._engine.later import now
from jaxresample._engine.memory import require_covariance_memory
from jaxresample._engine.settings import is_tracing
from jaxresample._results import checks, mapping, plots
from jaxresample._results.base import LIVE, SIZED, STATIC, ResamplingResult, count_of, pytree
from jaxresample._results.distribution import Distribution
from jaxresample._results.doubts import Doubts
from jaxresample._results.intervals import END_NAMES, Interval, Tails
from jaxresample._results.moments import Moments, Products, Summary, deviations
from jaxresample._results.plots import Ax, Axis
from jaxresample._results.selection import Blocks
from jaxresample._results.table import Table

_T = TypeVar("_T")

_FEWEST_TO_SELECT = 2**23  # Fewer kept replicates are faster to sort.

# An acceleration that the mean of 30 lognormal rows mostly exceeds, and of normal ones hardly ever.
_SKEWED, _SMALL = 0.04, 100
_BETTER_METHODS = (
    "In a sample this small and skewed, ci(method='calibrated') or 'studentized' covers better."
)
# With fewer normal rows, BCa's 95% interval for a mean covers under 93.5%.
_FEW = 30
_TOO_FEW = "With so few independent rows or clusters, ci(method='calibrated') covers better."
_NOT_KEPT = (
    "The replicates were not kept, so this is the normal approximation. For another interval, "
    "pass method= to ci."
)
_CANNOT_RECOMPUTE = (
    "With keep_replicates=False, this computes the replicates again, which needs the original "
    "result, outside jit, grad and vmap. One that was pickled, copied or returned from those has "
    "left the statistic behind. Run with keep_replicates=True, or use method='normal'."
)
_PUBLISHED = (
    "A survey's published replicates are a fixed list, made to give a variance and nothing more. "
    "Use se, cov, or ci with method='t' or 'normal'."
)
_NO_JACKKNIFE = (
    "map needs the jackknife for it, which a result lacks if its rows were sharded, or it was "
    "stored in format 1 or returned from jit or vmap; call map before returning it, or "
    "bootstrap the composed statistic with the same key"
)


class Source(Resampler, Protocol):
    """The statistic and the data behind a result, for all that resamples again."""

    def extended(self, result: "BootstrapResult", count: int) -> "BootstrapResult":
        """Return ``result`` with ``count`` more replicates."""

    def recomputed(self, result: "BootstrapResult") -> Recomputed:
        """Return the means to compute the replicates that ``result`` did not keep."""


@pytree
class BootstrapResult(ResamplingResult):
    """Replicates of a statistic, and what they say about its error. `bootstrap` returns it.

    Values are shaped like the statistic: NumPy for concrete data, and JAX under a transformation.

    Attributes
    ----------
    estimate
        The statistic on the sample.
    replicates
        The statistic on each resample, along a leading axis; None if they were not kept.
    se, cov
        The replicates' standard deviation and covariance, with divisor B - 1. Those of
        `schemes.ReplicateWeights` go by the survey's own formula.
    bias, bias_corrected
        The mean of the replicates less the estimate, and the estimate less that.
    mc_error
        The Monte Carlo standard error of `se`.
    n_resamples, n_failed
        How many replicates there are, and how many had a NaN or infinite component.
    block_length
        The block length that a `Blocks` scheme used, and otherwise None.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> boot = jrs.bootstrap(jrs.stats.corr, *jrs.datasets.law_school(), key=0)
    >>> print(f"{boot.estimate:.2f} ± {boot.se:.2f}")
    0.78 ± 0.13
    """

    n_resamples: int = field(metadata=STATIC)
    _replicates: Array | None
    _moments: Moments
    """Of the replicates less the estimate."""
    _products: Products | None
    _acceleration: Array | None
    """NaN for a component whose jackknife is flat, and None if BCa is unavailable."""
    _why_no_bca: str | None = field(metadata=STATIC)
    _preferred_method: str = field(metadata=STATIC)
    _epsilon: float = field(metadata=STATIC)
    """The rounding unit of the arithmetic behind the replicates."""
    _scale: float = field(metadata=STATIC)
    """Shrinks the deviations of a subsample to those of the full sample."""
    _bias_scale: float = field(metadata=STATIC)
    block_length: Array | float | tuple[Array | float, ...] | None
    """The block length that a `Blocks` scheme used, and otherwise None."""
    _source: Source | None = field(default=None, metadata=LIVE)
    _jackknives: Jackknives | None = field(default=None, metadata=SIZED)
    """What gave the acceleration, and gives that of a function of the statistic."""
    _units: Array | np.float64 = field(default_factory=np.float64)
    """The smallest sample's effective number of rows or clusters, if it can be calibrated."""
    _degrees: int | None = field(default=None, metadata=STATIC)
    """A survey design's degrees of freedom."""
    _published: bool = field(default=False, metadata=STATIC)
    """Whether the replicates are a survey's fixed list."""

    _deferred = ("_acceleration", "_jackknives")
    _reported = ("estimate", "se", "bias", "bias_corrected", "mc_error", "n_resamples", "n_failed")

    @property
    def cov(self) -> Array:
        """The covariance of the components, each pair over the replicates where both succeeded."""
        require_covariance_memory(self._layout.size)
        products = self._products or Products.of(
            deviations(
                self._distribution.replicates("The covariance of so many components"),
                self._estimate,
            )
        )
        matrix = self._scale**2 * (
            products.about_zero() if self._published else products.covariance(1)
        )
        checks.warn_if_out_of_range(matrix, lambda: self._se)
        return self._layout.unflatten_matrix(matrix)

    @property
    def mc_error(self) -> PyTree:
        """The Monte Carlo standard error of `se`."""
        scale = 0 if self._published else self._scale
        return self._layout.unflatten(scale * self._moments.spread_error())

    def ci(
        self,
        level: float = 0.95,
        method: str | None = None,
        alternative: str = "two-sided",
        se: Callable[..., PyTree] | None = None,
        *,
        simultaneous: bool = False,
        n_inner: int | None = None,
    ) -> Interval:
        """Return a confidence interval for each component.

        Parameters
        ----------
        level
            The confidence, between 0 and 1.
        method
            "normal", "normal_bc", "percentile", "basic", "bc", "bca", "studentized" or
            "calibrated". The default is "bca" where the scheme allows it, and otherwise
            "percentile", or "basic" for a `schemes.Subsample` whose rate is not 0.5. Passing
            ``se`` selects "studentized", and ``n_inner`` "calibrated". A survey's default is "t":
            the estimate ± Student's t on the design's degrees of freedom, times se. If the
            replicates were not kept, the default is "normal"; "percentile", "basic", "bc" and
            "bca" then compute them again, in bounded memory.
        alternative
            "two-sided"; "less" for an upper bound alone; "greater" for a lower bound alone.
        se
            For "studentized": the statistic's standard error, as a function of the data. The
            default is the jackknife of each resample, or with `schemes.Clusters` or
            `schemes.Stratified` its sandwich standard error.
        simultaneous
            If True, the band t ± q se that holds all components at once. It is a method of its
            own, so it takes neither ``method`` nor ``se``.
        n_inner
            For "calibrated": how often each resample is resampled. The default is 250.

        Returns
        -------
        Interval
            ``low`` and ``high``, each shaped like the statistic.

        References
        ----------
        Efron, B. (1987). Better bootstrap confidence intervals. JASA 82, 171-185.

        Examples
        --------
        >>> import jaxresample as jrs
        >>> boot = jrs.bootstrap(jrs.stats.corr, *jrs.datasets.law_school(), key=0)
        >>> low, high = boot.ci(0.9, "percentile")
        >>> print(f"{low:.1f} to {high:.2f}")
        0.5 to 0.95
        """
        ends, doubts = self._ends(Tails.read(level, alternative), method, se, simultaneous, n_inner)
        for doubt in doubts:
            advise(doubt)
        return Interval(*map(self._layout.unflatten, ends))

    def pvalue(
        self,
        null: PyTree = 0,
        alternative: str = "two-sided",
        method: str | None = None,
        se: Callable[..., PyTree] | None = None,
        *,
        n_inner: int | None = None,
    ) -> PyTree:
        """Return, for each component, the smallest 1 - level at which `ci` leaves out ``null``.

        Parameters
        ----------
        null
            A number, or numbers with the structure of the estimate.
        alternative
            "two-sided"; "greater" if the parameter exceeds ``null``; "less" if it lies below.
        method, se, n_inner
            As for `ci`.

        Returns
        -------
        pvalue
            Shaped like the statistic. A method that ranks the replicates gives at least 1 / (B + 1)
            for each tail. Replicates that equal ``null`` count in full in each tail, so BC, BCa
            and calibration can then give a larger value than their interval implies.

        Examples
        --------
        >>> import jaxresample as jrs
        >>> boot = jrs.bootstrap(jrs.stats.corr, *jrs.datasets.law_school(), key=0)
        >>> round(float(boot.pvalue(boot.ci(0.9).low)), 3)
        0.1
        """
        tails, values = Tails.read(alternative=alternative), read_null(null, self._layout)
        found, doubts = self._answer(
            self._request(method, se, n_inner),
            lambda boot, request: pvalues(
                method_named(request.method), boot, request, values, tails
            ),
        )
        for doubt in doubts:
            advise(doubt)
        return self._layout.unflatten(found)

    def map(self, f: Callable[[PyTree], PyTree]) -> "BootstrapResult":
        """Return the result that ``f(statistic(...))`` would have given, with no new resampling.

        Parameters
        ----------
        f
            It gets one value of the statistic, in its own structure, and may return any other.

        Returns
        -------
        BootstrapResult
            It has every interval but the studentized and the calibrated.

        Examples
        --------
        >>> import jaxresample as jrs
        >>> boot = jrs.bootstrap(jrs.stats.corr, *jrs.datasets.law_school(), key=0)
        >>> round(float(boot.map(lambda r: r**2).estimate), 2)
        0.6
        """
        if self._replicates is None:
            with self._recomputing() as again:
                rows, known = again.first_few, again.acceleration
        else:
            rows, known = self._replicates, Acceleration(self._acceleration, self._jackknives)
        kept, source = now(known.jackknives), _MappedSource(self, f)
        tables = [rows, *(kept.tables() if kept else ())]
        layout, estimate, (replicates, *others), rounding = mapping.apply(
            f, self._layout, self._estimate, tables
        )
        kept, epsilon = kept and kept.with_tables(others, rounding), max(self._epsilon, rounding)
        if self._replicates is None:
            blocks = source.blocks(layout.size)(self.n_resamples)
            summaries = (Summary.around(block, estimate) for block in blocks)
            moments, products = functools.reduce(Summary.merge, summaries)
        else:
            moments, products = Summary.around(replicates, estimate, kept=True)
        with collected_doubts() as doubts:
            doubts += self._doubts.apart_from_failures()
            acceleration = kept.acceleration(layout.title) if kept else None
            checks.warn_of_failures(layout, estimate, count_of(moments.failed), self.n_resamples)
            checks.warn_if_wild(layout, estimate, replicates, moments, epsilon, rows)
        lost = kept is None and known.value is not None
        return replace(
            self,
            _layout=layout,
            _estimate=estimate,
            _replicates=None if self._replicates is None else replicates,
            _moments=moments,
            _products=products,
            _acceleration=acceleration,
            _jackknives=kept,
            _why_no_bca=_NO_JACKKNIFE if lost else self._why_no_bca or known.why_none,
            _epsilon=epsilon,
            _source=source if self._source else None,
            _units=np.float64(0),
            _doubts=Doubts(doubts),
        )

    def extend(self, m: int) -> "BootstrapResult":
        """Return a result with more replicates, the same as those of one longer run.

        Parameters
        ----------
        m
            How many to add.

        Returns
        -------
        BootstrapResult
            A new result; this one is unchanged.

        Examples
        --------
        >>> import jaxresample as jrs
        >>> boot = jrs.bootstrap(jrs.stats.corr, *jrs.datasets.law_school(), key=0)
        >>> boot.extend(1000).n_resamples - boot.n_resamples
        1000
        """
        self._refuse_if_published()
        m = replicate_count(m, "m")
        replicate_count(self.n_resamples + m)
        return self._live_source("extend").extended(self, m)

    def plot(
        self,
        ax: Ax = None,
        *,
        kind: str | None = None,
        level: float = 0.95,
        x: Axis = None,
        simultaneous: bool = False,
    ) -> Any:
        """Draw the replicates, or all components with their intervals.

        Parameters
        ----------
        ax
            Where to draw: matplotlib Axes, one for each panel. The default is a new figure.
        kind
            "histogram"; the "convergence" of se and bias with B; a "forest" of the components; or
            a curve in its "band". The default suits the number of components.
        level, simultaneous
            As for `ci`.
        x
            The place of each of a curve's components on its own axis.

        Returns
        -------
        Axes, or an array of them
        """
        self._require_single()
        kind = plots.choose_kind(self._layout, kind, x, "histogram", "convergence")
        ends, doubts = self._ends(Tails.read(level), simultaneous=simultaneous)
        name = "simultaneous band" if simultaneous else f"{self._default_method} interval"
        interval = (f"{100 * level:g}% {name}", *ends)
        if kind in plots.OVERVIEWS:
            return self._plot_overview(kind, ax, self._se, interval, x, doubts, simultaneous)
        if kind == "convergence":
            self._refuse_if_published()
            spread = deviations(self._distribution.replicates("This plot"), self._estimate)
            panels = plots.convergence(ax, self._layout, spread, self._scale, self._bias_scale)
        else:
            replicates = self._distribution.rescaled("This plot")
            panels = plots.histograms(ax, self._layout, replicates, self._estimate, interval)
        return self._captioned(panels, *doubts)

    def to_dict(self) -> dict[str, Any]:
        """Return the summaries as plain Python numbers and lists, ready for JSON.

        Returns
        -------
        dict
            An entry for each summary, the default 95% interval as ``"ci"``, and any ``"doubts"``.
        """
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
        return self._distribution.se

    @property
    def _failures(self) -> Array:
        return self._moments.failed

    @property
    def _bias(self) -> Array:
        return self._distribution.bias

    def _followed_by(
        self, count: int, replicates: Array | None, more: Summary
    ) -> "BootstrapResult":
        """Return the result with ``count`` more replicates appended."""
        if replicates is not None:
            replicates = namespace(replicates).concatenate([self._replicates, replicates])
        moments, products = Summary(self._moments, self._products).merge(more)
        return replace(
            self,
            n_resamples=self.n_resamples + count,
            _replicates=replicates,
            _moments=moments,
            _products=products,
        )

    @property
    def _distribution(self) -> BootstrapDistribution:
        return BootstrapDistribution(
            self._estimate,
            self._replicates,
            self._moments,
            self.n_resamples,
            self._epsilon,
            self._scale,
            self._bias_scale,
            vars(self)["_acceleration"],  # Unread, as only BCa needs it.
            self._why_no_bca,
            self._source,
            None if self._replicates is None else self._replicates[..., :FIRST_FEW, :],
            degrees=self._degrees,
            published=self._published,
        )

    @contextlib.contextmanager
    def _recomputing(self) -> Iterator[Recomputed]:
        """Give the means to compute the replicates again, and keep them for the next call."""
        if self._source is None or is_tracing():
            raise ValueError(_CANNOT_RECOMPUTE)
        again = vars(self).pop("_recomputed", None) or self._source.recomputed(self)
        yield again
        # Only now, so that no two threads share it, and none outlives a changed statistic's error.
        vars(self)["_recomputed"] = again

    def _answer(
        self, request: Request, formula: Callable[[BootstrapDistribution, Request], _T]
    ) -> tuple[_T, list[str]]:
        """Return the value of an interval's or a p-value's formula, and its doubts."""
        boot, kept = self._distribution, self._replicates

        def attempt(selected: Distribution | None) -> tuple[_T, list[str]]:
            own = replace(request, doubts=list(request.doubts))
            return formula(replace(boot, selected=selected), own), own.doubts

        if method_named(request.method).ranks:
            self._refuse_if_published()
        if not method_named(request.method).selects:
            return attempt(None)
        if kept is None:
            with self._recomputing() as again:
                boot.acceleration, boot.first_few = again.acceleration.value, again.first_few
                boot.why_no_bca = boot.why_no_bca or again.acceleration.why_none
                return again.selection.exactly(attempt)
        is_plain = isinstance(kept, np.ndarray) and kept.ndim == 2 and kept.dtype == np.float64
        if is_plain and len(kept) >= _FEWEST_TO_SELECT:
            return selection_from(boot, blocks_of_table(kept)).exactly(attempt)
        return attempt(None)

    def _refuse_if_published(self) -> None:
        if self._published:
            raise ValueError(_PUBLISHED)

    def _live_source(self, needed_by: str) -> Source:
        return require_source(self._source, needed_by)

    def _request(
        self, method: str | None, se: Callable[..., PyTree] | None, n_inner: int | None
    ) -> Request:
        """Check the arguments that choose a method, and fill in the default."""
        if method is None and se is None and n_inner is None:
            request = Request(self._default_method)
            if request.method != self._preferred_method:
                request.doubt(f"This is the percentile interval, not BCa: {self._why_no_bca}.")
            return request
        implied = "calibrated" if se is None else "studentized"
        method = implied if method is None else one_of("method", method, METHODS)
        if se is not None and method != "studentized":
            raise ValueError(f"se= is not used by method={method!r}. Pass method='studentized'.")
        if n_inner is None:
            return Request(method, se)
        if method != "calibrated":
            raise ValueError(f"n_inner= is not used by method={method!r}. Pass 'calibrated'.")
        return Request(method, n_inner=replicate_count(n_inner, "n_inner"))

    def _ends(
        self,
        tails: Tails,
        method: str | None = None,
        se: Callable[..., PyTree] | None = None,
        simultaneous: bool = False,
        n_inner: int | None = None,
    ) -> tuple[tuple[Array, Array], list[str]]:
        """Return an interval's ends, and the doubts about them."""
        if not flag("simultaneous", simultaneous):
            return self._answer(
                self._request(method, se, n_inner),
                lambda boot, request: tails.ends(method_named(request.method).bound(boot, request)),
            )
        if method is not None or se is not None or n_inner is not None:
            raise ValueError(
                "The simultaneous band is a method of its own, t ± q se. Drop method= and se=, or "
                "for k components use that method with level=1 - (1 - level) / k."
            )
        self._refuse_if_published()
        request = Request("simultaneous")
        return simultaneous_band(self._distribution, request, tails), request.doubts

    def _method_of_groups(self) -> tuple[str, list[str]]:
        unkept = ", not kept" if self._replicates is None else ""
        return "Bootstrap", [f"{self.n_resamples:,} resamples each{unkept}"]

    def _advice(self) -> list[str]:
        """Say if the interval may fall short: if it is normal, or the sample is small."""
        if self._replicates is None and not self._degrees:
            return [_NOT_KEPT]
        if not self._units:
            return []
        limit = _SKEWED if self._units <= _SMALL else 2 * _SKEWED
        # One component in many may look skewed by chance.
        if self._acceleration is not None and np.mean(np.abs(self._acceleration) > limit) >= 1 / 4:
            return [_BETTER_METHODS]
        return [_TOO_FEW] if self._units < _FEW else []

    def _table(self) -> Table:
        notes = [f"{self.n_resamples:,} resamples", f"{self._default_method} interval"]
        if self._degrees:
            notes[-1] += f" on {self._degrees:,} degrees of freedom"
        if self.n_failed:
            notes.append(f"{int(self.n_failed):,} failed")
        if self.block_length is not None:
            notes.append(f"block length {np.round(np.asarray(self.block_length), 2)}")
        ends, doubts = self._ends(Tails.read())
        columns = {"se": self._se, "bias": self._bias, **dict(zip(END_NAMES, ends, strict=True))}
        table = self._tabulate("Bootstrap", columns, "; ".join(notes))
        return replace(table, notes=[*table.notes, *self._advice()], doubts=doubts)


@dataclass(frozen=True)
class _MappedSource:
    """The source of a result that came from `map`."""

    original: BootstrapResult
    function: Callable[[PyTree], PyTree]

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        longer = self.original.extend(count)
        return longer.map(self.function)._answering_in(result._library)

    def recomputed(self, result: BootstrapResult) -> Recomputed:
        found = Acceleration(result._acceleration, result._jackknives, result._why_no_bca)
        return Recomputed.of(result._distribution, self.blocks(result._layout.size), found)

    def blocks(self, width: int) -> Blocks:
        """Return the function's ``width`` values on each of the original's replicates."""
        layout, estimate = self.original._layout, self.original._estimate

        def of_block(block: Array) -> Array:
            return mapping.apply(self.function, layout, estimate, [block]).tables[0]

        with self.original._recomputing() as again:
            return blocks_mapped(again.blocks, of_block, width)

    def studentized(self, se: Callable[..., PyTree] | None, count: int) -> tuple[Array, Array]:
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
