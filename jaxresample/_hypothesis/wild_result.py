"""The result of the wild bootstrap test, and the interval that inverts the test.

Each replicate is stored as five terms (start, slope, along, speed, across). If the null value lies
t standard errors below the estimate, the replicate's own t is

    (start + slope t) / hypot(along + speed t, across).

That meets t or -t only at the roots of a quartic, so the p-value is a step function whose steps
are all known. The interval needs no search, and cannot miss a piece.
"""

from dataclasses import field, replace
from typing import Any

import numpy as np

from jaxresample._base.arrays import Array, namespace, root
from jaxresample._base.errors import advise
from jaxresample._data.options import fraction, one_of
from jaxresample._hypothesis.least_squares import t_ratio
from jaxresample._hypothesis.result import ResamplingTestResult
from jaxresample._results import plots
from jaxresample._results.base import STATIC, pytree
from jaxresample._results.intervals import END_NAMES, Interval, can_place
from jaxresample._results.plots import Ax
from jaxresample._results.pvalues import ALTERNATIVES, NullDistribution, over_tails
from jaxresample._results.table import Table, formatted

_MOST_GAPS_NAMED = 3
_FARTHEST = 1e8  # In standard errors. A value that is kept this far out counts as no bound.
_CHUNK = 2**15


@pytree
class WildTestResult(ResamplingTestResult):
    """The result of `wild_test`.

    Attributes
    ----------
    estimate, se, t
        The least-squares coefficient, its cluster-robust standard error, and its t.
    replicates
        The t of each refit under the null hypothesis.
    pvalue, mc_error
    value, alternative, weights
        As they were given.
    exact : bool
        Whether the replicates cover every pattern of weights.
    n_clusters, n_resamples : int

    Examples
    --------
    >>> import jaxresample as jrs
    >>> test = jrs.wild_test(*jrs.datasets.law_school(), 0, n_resamples=999, key=0)
    >>> low, high = test.ci()
    >>> bool(0 < low < test.estimate < high)
    True
    """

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
    def n_resamples(self) -> int:
        """The number of refits."""
        return self._terms.shape[-2]

    def ci(self, level: float = 0.95, alternative: str | None = None) -> Interval:
        """Return the null values whose p-value, on the same draws, is above 1 - level.

        Parameters
        ----------
        level : float
            The confidence level.
        alternative : {"two-sided", "greater", "less"}, optional
            By default the test's.

        Returns
        -------
        Interval
            An end is infinite if no value on that side is rejected. If the values form several
            pieces, the interval spans them all. Both cases warn.
        """
        interval, doubts = self._inverted(level, alternative)
        for doubt in doubts:
            advise(doubt)
        return interval

    def to_dict(self) -> dict[str, Any]:
        """Return the summaries and the 95% interval as plain numbers.

        Returns
        -------
        dict
            An entry for each summary, and ``"doubts"`` if the call warned of any.
        """
        if not self._is_single():
            return self._as_dict()
        interval, doubts = self._inverted()
        return self._as_dict(*doubts, **interval._asdict())

    def plot(self, ax: Ax = None) -> Ax:
        """Draw the null distribution of t, with the replicates that are as extreme shaded.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each component, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Axes, or an array of them
        """
        self._require_single()
        layout = replace(self._layout, title=f"t of {self._layout.labels()[0]}")
        return self._captioned(plots.null_distributions(ax, layout, self._null))

    @property
    def _null(self) -> NullDistribution:
        values = _replicates_at(self._terms, self._t[..., None], self._rounding[..., None])
        tolerance = _tolerance_at(self._t, self._rounding)
        return NullDistribution(self._t, values, tolerance, _compared(self.alternative))

    def _inverted(
        self, level: float = 0.95, alternative: str | None = None
    ) -> tuple[Interval, list[str]]:
        """Return the interval, and any doubts about it."""
        self._require_single()
        tail = round(1 - fraction("level", level), 14)
        side = self.alternative if alternative is None else alternative
        side = _compared(one_of("alternative", side, ALTERNATIVES))
        estimate, se, rounding = (float(x[0]) for x in (self._estimate, self._se, self._rounding))
        if np.isnan(se):
            return Interval(np.float64(np.nan), np.float64(np.nan)), []
        least = round(tail * (self.n_resamples + self._added), 6) - self._added
        ranges = _kept_ranges(np.asarray(self._terms, np.float64), rounding, side, least)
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
    """Return how to compare t: the null distribution is symmetric, so two-sided uses sizes."""
    return "absolute" if alternative == "two-sided" else alternative


def _tolerance_at(t: Array, rounding: Array | float) -> Array:
    return rounding * (1 + namespace(t).abs(t))


@np.errstate(divide="ignore", invalid="ignore")
def _replicates_at(terms: Array, t: Array, rounding: Array | float) -> Array:
    """Return each replicate's t for each value of ``t``, in shape (..., replicates, values)."""
    start, slope, along, speed, across = (terms[..., at : at + 1] for at in range(5))
    return t_ratio(start + slope * t, root((along + speed * t) ** 2 + across**2), rounding)


def _kept_ranges(terms: np.ndarray, rounding: float, alternative: str, least: float) -> np.ndarray:
    """Return rows (from, to) of the t at which more than ``least`` replicates are as extreme."""
    chunks = (terms[at : at + _CHUNK] for at in range(0, len(terms), _CHUNK))
    found = [_steps(chunk, rounding, alternative) for chunk in chunks]
    places, rises = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(places)
    edges = np.concatenate([[-_FARTHEST], places[order], [_FARTHEST]])
    kept = np.cumsum([0, *rises[order]]) > least
    # Steps that coincide come in any order, so what lies between them means nothing.
    real = np.diff(edges) > 1e-9 * (1 + abs(edges[1:]))
    changes = np.flatnonzero(np.diff(kept[real], prepend=False, append=False))
    first, last = changes[::2], changes[1::2] - 1
    ranges = np.column_stack([edges[:-1][real][first], edges[1:][real][last]])
    return np.where(abs(ranges) < _FARTHEST, ranges, np.copysign(np.inf, ranges))


def _steps(terms: np.ndarray, rounding: float, alternative: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the t at which replicates start (+1) or cease (-1) to be as extreme as the sample."""
    crossings = np.sort(np.clip(_crossings(terms), -_FARTHEST, _FARTHEST), axis=1)
    edges = np.pad(crossings, ((0, 0), (1, 1)), constant_values=(-_FARTHEST, _FARTHEST))
    between = (edges[:, :-1] + edges[:, 1:]) / 2
    values, slack = _replicates_at(terms, between, rounding), _tolerance_at(between, rounding)
    extreme = over_tails(alternative, lambda size: size(values) >= size(between) - slack)
    rises = np.diff(extreme.astype(np.int8), axis=1, prepend=0)
    return edges[:, :-1][rises != 0], rises[rises != 0]


@np.errstate(divide="ignore", invalid="ignore")
def _crossings(terms: np.ndarray) -> np.ndarray:
    """Return four values of t for each replicate, among them all the quartic's real roots."""
    start, slope, along, speed, across = terms.T
    moves = speed > 0
    lower_powers = [2 * along * speed, along**2 + across**2 - slope**2, -2 * start * slope]
    companion = np.tile(np.eye(4, k=-1), (len(terms), 1, 1))
    companion[:, 0] = -np.column_stack([*lower_powers, -(start**2)]) / speed[:, None] ** 2
    roots = np.zeros((len(terms), 4))
    roots[moves] = np.linalg.eigvals(companion[moves]).real
    straight = np.column_stack([start / (across - slope), -start / (across + slope)])
    roots[~moves, :2] = np.nan_to_num(straight[~moves])
    return roots
