"""The jackknife: leave out one row, d rows, runs of rows, or whole clusters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace
from jaxresample._base.errors import warn
from jaxresample._core.call import Call, entry_point
from jaxresample._core.doubts import (
    warn_if_not_smooth,
    warn_if_rounding_dominates,
    warn_if_statistic_failed,
)
from jaxresample._core.groups import GroupedMethod, analyse_groups, key_of
from jaxresample._core.inspect import Problem, inspect, keys_for
from jaxresample._core.positions import (
    captures_row_numbers,
    warn_if_draws_follow_places,
    warn_if_rows_are_captured,
)
from jaxresample._core.run import run_on_one_sample
from jaxresample._data.data import Data
from jaxresample._data.grouping import Group
from jaxresample._data.labels import Labels, labels_for, with_columns
from jaxresample._data.options import replicate_count, seed_from, whole_number
from jaxresample._jackknife.block_sizes import block_sizes, read_block_size
from jaxresample._jackknife.result import JackknifeResult
from jaxresample._plans.base import Plan
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.deletion import DeleteOne, LeaveRunOut
from jaxresample._plans.partitions import subsets
from jaxresample._plans.permutations import Count
from jaxresample._plans.survey import SurveyDesign
from jaxresample._results.grouped import GroupedResult
from jaxresample._schemes.clusters import FEW_CLUSTERS, read_clusters
from jaxresample._statistics.base import LacksWeights

_MOST_PASSES = 2**10
_FEWER_VALUES = "Return fewer values from the statistic."
REPORT_CI = "Report ci(), whose t quantile allows for that, and not estimate ± 2 se."


@overload
def jackknife(
    statistic: Callable[..., PyTree],
    *data: object,
    d: int = 1,
    clusters: object = None,
    n_resamples: int = 9999,
    key: int | jax.Array | None = None,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: None = None,
    block_size: int | str | Sequence[int | str] | None = None,
    strata: object = None,
) -> JackknifeResult: ...
@overload
def jackknife(
    statistic: Callable[..., PyTree], *data: Any, by: Any, **options: Any
) -> GroupedResult: ...
@entry_point  # type: ignore[misc]
def jackknife(
    statistic: Callable[..., PyTree],
    *data: object,
    d: int = 1,
    clusters: object = None,
    n_resamples: int = 9999,
    key: int | jax.Array | None = None,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: object = None,
    block_size: int | str | Sequence[int | str] | None = None,
    strata: object = None,
) -> JackknifeResult | GroupedResult:
    """Estimate a statistic's standard error and bias by leaving rows out.

    Parameters
    ----------
    statistic, *data, paired, args, nan_policy, batch_size, progress, devices, by
        As for `bootstrap`. Independent samples lose rows one sample at a time.
    d
        How many rows each replicate leaves out. A statistic that is not smooth, such as the
        median, needs sqrt(n) < d < n.
    clusters
        One label a row, or a column's name, to leave out whole clusters.
    block_size
        Leave out runs of this many consecutive rows, as of a series or a Markov chain. A shorter
        last run is left out in its turn. "auto" chooses it from the autocorrelation time.
        Independent samples may have one size each.
    strata
        Given like ``clusters``. The weight of each row or cluster that is left out goes to the rest
        of its stratum. Cluster labels then count within their stratum, and the interval's degrees
        of freedom are the clusters less the strata.
    n_resamples, key
        For d > 1: every subset is used if there are at most ``n_resamples``, and otherwise that
        many are drawn with ``key``.

    Returns
    -------
    JackknifeResult
        Or a `GroupedResult` of them, with ``by``.

    References
    ----------
    Efron, B. and Tibshirani, R. (1993). An Introduction to the Bootstrap, chapter 11.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> round(float(jrs.jackknife(jrs.stats.corr, *jrs.datasets.law_school()).se), 4)
    0.1425
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    options = _Options(d, clusters, strata, block_size, n_resamples, key).checked()
    if by is not None:
        method = _JackknifeByGroup if strata is None else _JackknifeByDomain
        return analyse_groups(call, by, lambda call: method(call, options))
    return _jackknife(call, options)


class _Options(NamedTuple):
    """The arguments that say what to leave out."""

    d: object
    clusters: object
    strata: object
    block_size: object
    n_resamples: object
    key: object

    def checked(self) -> "_Options":
        """Refuse those that conflict. Blocks of one row are no blocks."""
        is_plain = whole_number("d", self.d) == 1
        if self.strata is not None and not is_plain:
            raise ValueError(
                "strata= leaves out one row or cluster at a time. Drop d=, or drop it."
            )
        if self.block_size is None:
            return self
        size = read_block_size(self.block_size)
        if not (is_plain and self.clusters is None and self.strata is None):
            raise ValueError(
                "block_size= already says which rows to leave out. Drop d=, clusters= and "
                "strata=, or drop it."
            )
        return self._replace(block_size=None) if size == 1 else self

    def block_sizes(self, data: Data) -> tuple[int, ...]:
        """Return each sample's, or none if it leaves out no blocks."""
        return () if self.block_size is None else block_sizes(self.block_size, data)


class _Deletions(NamedTuple):
    """Replicates that leave out rows of one sample by one plan."""

    sample: int
    plan: Plan
    replicates: int
    to_key: Callable[[jax.Array], Array] = lambda number: number
    """Maps a replicate's number to what its plan takes."""


class _DeletionDesign(NamedTuple):
    """What a jackknife leaves out."""

    deletions: list[_Deletions]
    units: tuple[int, ...]
    """Each sample's rows, clusters or blocks."""
    d: int = 1
    of_single_rows: bool = False
    cost: int = 0
    """About how many bootstrap replicates its work equals, if its plans can be padded."""
    block_sizes: tuple[int, ...] = ()
    degrees: int | None = None
    """Of a stratified design, whose ``units`` are those of each stratum."""

    @property
    def counts(self) -> tuple[int, ...]:
        """Each sample's replicates, or each stratum's."""
        if self.degrees:
            return self.units
        samples = range(len(self.units))
        return tuple(sum(x.replicates for x in self.deletions if x.sample == at) for at in samples)


def _jackknife(call: Call, options: _Options) -> JackknifeResult:
    if options.strata is not None:
        return _run(call, options, *_in_strata(*_read_with_strata(call, options)))
    data, clusters = read_with_clusters(call, options.clusters)
    sizes = options.block_sizes(data)
    design = _of_blocks(data, sizes) if sizes else _of_units(data, clusters, options)
    return _run(call, options, data, design)


def _run(call: Call, options: _Options, data: Data, design: _DeletionDesign) -> JackknifeResult:
    seed = None if options.key is None else seed_from(options.key, "")
    problem = inspect(call, data, seed, widen=True, replicates=design.cost)
    problem.require_memory(sum(design.counts), _FEWER_VALUES)
    _warn_of_row_numbers(problem)
    warn_if_draws_follow_places(problem, "Use jrs.bootstrap")
    try:
        runs = [
            run_on_one_sample(problem, sample, plan, count, to_key=to_key)
            for sample, plan, count, to_key in design.deletions
        ]
    except LacksWeights as error:
        if design.degrees:
            error.add_note("jaxresample: bootstrap with schemes.Survey takes any function.")
        raise
    return _summarise(problem, design, namespace(runs).concatenate(runs))


def _summarise(problem: Problem, design: _DeletionDesign, replicates: Array) -> JackknifeResult:
    d, units = design.d, design.units
    sizes = d, units, design.counts, design.degrees, design.block_sizes
    result = JackknifeResult(problem.layout, problem.estimate, replicates, *sizes)
    warn_if_statistic_failed(problem, result.n_failed, len(replicates))
    if design.of_single_rows:
        warn_if_not_smooth(problem, replicates, "jackknife")
    warn_if_rounding_dominates(problem, replicates, max(units) // d)
    return result


def read_with_clusters(call: Call, clusters: object) -> tuple[Data, object]:
    """Return the checked data, and ``clusters`` with a column's name replaced by its labels."""
    required = None if clusters is None else ("clusters=", True)
    return call.read(required, designs=[clusters]), with_columns(clusters, call.data)


def _read_with_strata(call: Call, options: _Options) -> tuple[Data, SurveyDesign]:
    """Return the checked data, and the design of all their rows, omitted or not."""
    given = {"strata": options.strata, "clusters": options.clusters}
    data = call.read(("strata=", True), designs=list(given.values()))
    every = np.ones_like(data.kept[0])
    strata, clusters = (labels_for(with_columns(x, call.data), y, every) for y, x in given.items())
    assert strata is not None
    return data, SurveyDesign.of(strata, clusters)


def _in_strata(data: Data, survey: SurveyDesign) -> tuple[Data, _DeletionDesign]:
    """Leave out each row or cluster, and reweight the rest of its stratum."""
    survey = survey.take(data.kept[0])
    units = tuple(survey.counts.tolist())
    deletions = [_Deletions(0, survey.jackknife(), sum(units))]
    single = bool(survey.sizes.max() == 1)
    return data, _DeletionDesign(deletions, units, of_single_rows=single, degrees=survey.degrees)


def _of_units(data: Data, clusters: object, options: _Options) -> _DeletionDesign:
    """Leave out d rows, or d clusters, at a time."""
    labels = None if clusters is None else read_clusters(clusters, data.kept[0], REPORT_CI)
    units = data.sizes if labels is None else (labels.count,)
    d, most = whole_number("d", options.d), replicate_count(options.n_resamples)
    if d >= min(units):
        raise ValueError(
            f"d must be from 1 to n - 1 = {min(units) - 1}, not {d}. Leave at least one "
            f"{'row' if labels is None else 'cluster'} in each sample."
        )
    deletions = [_leaving_out(d, size, most, options.key, at) for at, size in enumerate(units)]
    deletions = [each._replace(plan=by_cluster(each.plan, labels)) for each in deletions]
    # From sums, leaving out each row costs far less than one replicate a row.
    cost = min(sum(data.sizes), _MOST_PASSES) if d == 1 else 0
    return _DeletionDesign(deletions, units, d, d == 1 and labels is None, cost)


def _leaving_out(d: int, size: int, most: int, key: object, sample: int = 0) -> _Deletions:
    """Take every subset of d units if there are at most ``most``, and otherwise draw so many."""
    if d == 1:
        return _Deletions(sample, DeleteOne(size), size)
    possible = Count.of_groupings(np.array([[size - d, d]]))
    if count := possible.at_most(most):
        return _Deletions(sample, subsets(size, size - d, exact=True), count)
    seed = seed_from(key, f"There are {possible} subsets, more than n_resamples; this draws some")
    return _Deletions(sample, subsets(size, size - d, exact=False), most, keys_for(seed, sample))


def _of_blocks(data: Data, sizes: tuple[int, ...]) -> _DeletionDesign:
    """Leave out each run of consecutive rows. Each sample has its own size."""
    samples = list(zip(data.sizes, sizes, strict=True))
    for rows, size in samples:
        if size >= rows:
            raise ValueError(
                f"block_size must be less than the {rows} rows, not {size}. Choose runs that are "
                "longer than the dependence, and leave ten or more of them."
            )
    units = tuple(-(-rows // size) for rows, size in samples)
    if min(units) < FEW_CLUSTERS:
        warn(f"There are only {min(units)} blocks, so the standard error is noisy. {REPORT_CI}")
    deletions = []
    for at, (rows, size) in enumerate(samples):
        blocks, (whole, rest) = Labels(np.arange(rows, dtype=np.int32) // size), divmod(rows, size)
        deletions.append(_Deletions(at, LeaveRunOut(blocks, size), whole))
        if rest:  # Its resample has another length, and so a program of its own.
            last = functools.partial(jnp.add, np.int32(whole))
            deletions.append(_Deletions(at, LeaveRunOut(blocks, rest), 1, last))
    return _DeletionDesign(deletions, units, block_sizes=sizes)


def _warn_of_row_numbers(problem: Problem) -> None:
    if problem.statistic.has_weights or problem.row_use:
        return
    for at, rows in enumerate(problem.data.sizes):
        if captures_row_numbers(problem, rows):
            warn_if_rows_are_captured(problem, at)


class _JackknifeByGroup(GroupedMethod):
    if_too_large = f"That is over all the groups. {_FEWER_VALUES}"
    widens = True

    def __init__(self, call: Call, options: _Options) -> None:
        self.data, clusters = read_with_clusters(call, options.clusters)
        self.clusters = None if clusters is None else Labels.read(clusters, "clusters")
        if self.clusters is not None:
            self.clusters.for_rows(self.data.kept[0])
        d, most = whole_number("d", options.d), replicate_count(options.n_resamples)
        self.options = options
        self.seed = None if options.key is None else seed_from(options.key, "")
        # It raises if a key is needed and missing, which is no fault of one group.
        self._count = functools.cache(
            lambda units: _leaving_out(d, units, most, options.key).replicates if d < units else 0
        )

    def replicates(self, group: Group) -> int:
        if self.clusters is None:
            sizes = self.options.block_sizes(group.data) or [1] * len(group.sizes)
            return sum(self._count(-(-n // x)) for n, x in zip(group.sizes, sizes, strict=True))
        return self._count(len(np.unique(self.clusters.codes[group.rows[0][group.data.kept[0]]])))

    def analyse(self, group: Group, call: Call) -> JackknifeResult:
        clusters = None if self.clusters is None else self.clusters.take(group.rows[0])
        key = None if self.seed is None else key_of(group, self.seed)
        return _jackknife(call, self.options._replace(clusters=clusters, key=key))


class _JackknifeByDomain(GroupedMethod):
    """Each group keeps the clusters of its strata, even those in which it has no row."""

    if_too_large, widens = _JackknifeByGroup.if_too_large, True

    def __init__(self, call: Call, options: _Options) -> None:
        self.data, self.survey = _read_with_strata(call, options)
        self.options = options

    def replicates(self, group: Group) -> int:
        return int(self.survey.take(group.rows[0]).counts.sum())

    def analyse(self, group: Group, call: Call) -> JackknifeResult:
        key = self.options.key
        key = None if key is None else key_of(group, seed_from(key, ""))
        design = _in_strata(group.data, self.survey.take(group.rows[0]))
        return _run(call, self.options._replace(key=key), *design)
