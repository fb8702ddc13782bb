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
from jaxresample._data.labels import Labels, with_columns
from jaxresample._data.options import replicate_count, seed_from, whole_number
from jaxresample._jackknife.result import JackknifeResult
from jaxresample._plans.base import Plan
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.deletion import DeleteOne, LeaveRunOut
from jaxresample._plans.partitions import subsets
from jaxresample._plans.permutations import Count
from jaxresample._results.grouped import GroupedResult
from jaxresample._schemes.clusters import FEW_CLUSTERS, read_clusters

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
    block_size: int | None = None,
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
    block_size: int | None = None,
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
        One label a row, to leave out whole clusters.
    block_size
        Leave out runs of this many consecutive rows, as of a series or a Markov chain. A shorter
        last run is left out in its turn.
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
    options = _Options(d, clusters, _read_block_size(block_size, d, clusters), n_resamples, key)
    if by is not None:
        return analyse_groups(call, by, lambda call: _JackknifeByGroup(call, options))
    return _jackknife(call, options)


class _Options(NamedTuple):
    """The arguments that say what to leave out. Only ``block_size`` has been checked."""

    d: object
    clusters: object
    block_size: int | None
    n_resamples: object
    key: object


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

    @property
    def counts(self) -> tuple[int, ...]:
        """Each sample's replicates."""
        samples = range(len(self.units))
        return tuple(sum(x.replicates for x in self.deletions if x.sample == at) for at in samples)


def _jackknife(call: Call, options: _Options) -> JackknifeResult:
    data, clusters = read_with_clusters(call, options.clusters)
    size = options.block_size
    design = _of_blocks(data, size) if size else _of_units(data, clusters, options)
    seed = None if options.key is None else seed_from(options.key, "")
    problem = inspect(call, data, seed, widen=True, replicates=design.cost)
    problem.require_memory(sum(design.counts), _FEWER_VALUES)
    _warn_of_row_numbers(problem)
    warn_if_draws_follow_places(problem, "Use jrs.bootstrap")
    runs = [
        run_on_one_sample(problem, sample, plan, count, to_key=to_key)
        for sample, plan, count, to_key in design.deletions
    ]
    return _summarise(problem, design, namespace(runs).concatenate(runs))


def _summarise(problem: Problem, design: _DeletionDesign, replicates: Array) -> JackknifeResult:
    d, units = design.d, design.units
    result = JackknifeResult(problem.layout, problem.estimate, replicates, d, units, design.counts)
    warn_if_statistic_failed(problem, result.n_failed, len(replicates))
    if design.of_single_rows:
        warn_if_not_smooth(problem, replicates, "jackknife")
    warn_if_rounding_dominates(problem, replicates, max(units) // d)
    return result


def read_with_clusters(call: Call, clusters: object) -> tuple[Data, object]:
    """Return the checked data, and ``clusters`` with a column's name replaced by its labels."""
    required = None if clusters is None else ("clusters=", True)
    return call.read(required, designs=[clusters]), with_columns(clusters, call.data)


def _read_block_size(block_size: object, d: object, clusters: object) -> int | None:
    """Return the checked size, or None for single rows."""
    if block_size is None:
        return None
    size = whole_number("block_size", block_size)
    if clusters is not None or whole_number("d", d) != 1:
        raise ValueError(
            "block_size= already says which rows to leave out. Drop d= and clusters=, or drop it."
        )
    return size if size > 1 else None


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


def _of_blocks(data: Data, size: int) -> _DeletionDesign:
    """Leave out each run of ``size`` consecutive rows."""
    if size >= min(data.sizes):
        raise ValueError(
            f"block_size must be less than the {min(data.sizes)} rows, not {size}. Choose runs "
            "that are longer than the dependence, and leave ten or more of them."
        )
    units = tuple(-(-rows // size) for rows in data.sizes)
    if min(units) < FEW_CLUSTERS:
        warn(f"There are only {min(units)} blocks, so the standard error is noisy. {REPORT_CI}")
    deletions = []
    for at, rows in enumerate(data.sizes):
        blocks, (whole, rest) = Labels(np.arange(rows, dtype=np.int32) // size), divmod(rows, size)
        deletions.append(_Deletions(at, LeaveRunOut(blocks, size), whole))
        if rest:  # Its resample has another length, and so a program of its own.
            last = functools.partial(jnp.add, np.int32(whole))
            deletions.append(_Deletions(at, LeaveRunOut(blocks, rest), 1, last))
    return _DeletionDesign(deletions, units)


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
            size = self.options.block_size or 1
            return sum(self._count(-(-rows // size)) for rows in group.sizes)
        return self._count(len(np.unique(self.clusters.codes[group.rows[0][group.data.kept[0]]])))

    def analyse(self, group: Group, call: Call) -> JackknifeResult:
        clusters = None if self.clusters is None else self.clusters.take(group.rows[0])
        key = None if self.seed is None else key_of(group, self.seed)
        return _jackknife(call, self.options._replace(clusters=clusters, key=key))
