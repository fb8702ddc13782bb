"""The jackknife: leave out one row, d rows, runs of rows, or whole clusters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, overload

import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.by import jackknife_by, read_with_clusters
from jaxresample._analysis.call import Call
from jaxresample._analysis.diagnostics import warn_if_not_smooth, warn_if_rounding_dominates
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.positions import captures_row_numbers, warn_if_rows_are_captured
from jaxresample._analysis.problem import Problem, keys_for
from jaxresample._arrays import Tree, namespace
from jaxresample._errors import warn
from jaxresample._inputs.arguments import replicate_count, whole_number
from jaxresample._inputs.data import Data
from jaxresample._inputs.keys import seed_from
from jaxresample._inputs.labels import Labels
from jaxresample._plans.base import Plan
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.counting import Count
from jaxresample._plans.deletion import LeaveOneOut, LeaveRunOut
from jaxresample._plans.selection import subsets
from jaxresample._results.grouped import GroupedResult
from jaxresample._results.jackknife import JackknifeResult
from jaxresample._schemes.groups import FEW_CLUSTERS, read_clusters

_MOST_PASSES = 2**10
_REPORT_CI = "Report ci(), whose t quantile allows for that, and not estimate ± 2 se."


@overload
def jackknife(
    statistic: Callable[..., Tree],
    *data: Any,
    d: int = 1,
    clusters: Any = None,
    n_resamples: int = 9999,
    key: Any = None,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: None = None,
    block_size: int | None = None,
) -> JackknifeResult: ...
@overload
def jackknife(
    statistic: Callable[..., Tree], *data: Any, by: Any, **options: Any
) -> GroupedResult: ...
@entry_point  # type: ignore[misc]
def jackknife(
    statistic: Callable[..., Tree],
    *data: Any,
    d: int = 1,
    clusters: Any = None,
    n_resamples: int = 9999,
    key: Any = None,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: Any = None,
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

    Examples
    --------
    >>> import jaxresample as jrs
    >>> round(float(jrs.jackknife(jrs.stats.corr, *jrs.datasets.law_school()).se), 4)
    0.1425
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    options = d, clusters, _read_block_size(block_size, d, clusters), n_resamples, key
    if by is not None:
        return jackknife_by(by, _jackknife, _deletions, call, *options)
    return _jackknife(call, *options)


def _jackknife(
    call: Call, d: int, clusters: Any, block_size: int | None, n_resamples: int, key: Any
) -> JackknifeResult:
    checked, clusters = read_with_clusters(call, clusters)
    if block_size:
        return _of_blocks(call, checked, block_size)
    labels = None if clusters is None else read_clusters(clusters, checked.kept[0], _REPORT_CI)
    units = checked.sizes if labels is None else (labels.count,)
    d, n_resamples = whole_number("d", d), replicate_count(n_resamples)
    if d >= min(units):
        raise ValueError(
            f"d must be from 1 to n - 1 = {min(units) - 1}, not {d}. Leave at least one "
            f"{'row' if labels is None else 'cluster'} in each sample."
        )
    deletions = [_deletions(size, d, n_resamples, key, at) for at, size in enumerate(units)]
    counts = tuple(count for _, count, _ in deletions)

    problem = Problem.create(call, checked, widen=True, replicates=_passes(checked, d))
    problem.require_room(sum(counts), "Return fewer values from the statistic.")
    _warn_of_row_numbers(problem)
    runs = [
        problem.vary_one_sample(at, by_cluster(plan, labels), count, **token)
        for at, (plan, count, token) in enumerate(deletions)
    ]
    replicates = namespace(runs).concatenate(runs)
    result = JackknifeResult(problem.layout, problem.estimate, replicates, d, units, counts)
    problem.report_failures(result.n_failed, sum(counts))
    if d == 1 and labels is None:
        warn_if_not_smooth(problem, replicates, "jackknife")
    warn_if_rounding_dominates(problem, replicates, max(units) // d)
    return result


def _of_blocks(call: Call, data: Data, size: int) -> JackknifeResult:
    if size >= min(data.sizes):
        raise ValueError(
            f"block_size must be less than the {min(data.sizes)} rows, not {size}. Choose runs "
            "that are longer than the dependence, and leave ten or more of them."
        )
    blocks = [Labels(np.arange(rows, dtype=np.int32) // size) for rows in data.sizes]
    counts = tuple(each.count for each in blocks)
    if min(counts) < FEW_CLUSTERS:
        warn(f"There are only {min(counts)} blocks, so the standard error is noisy. {_REPORT_CI}")
    problem = Problem.create(call, data, widen=True)
    problem.require_room(sum(counts), "Return fewer values from the statistic.")
    _warn_of_row_numbers(problem)
    runs = []
    for at, each in enumerate(blocks):
        whole, rest = divmod(len(each.codes), size)
        runs.append(problem.vary_one_sample(at, LeaveRunOut(each, size), whole))
        if rest:  # Its resample has another length, and so a program of its own.
            last = functools.partial(jnp.add, np.int32(whole))
            runs.append(problem.vary_one_sample(at, LeaveRunOut(each, rest), 1, token=last))
    replicates = namespace(runs).concatenate(runs)
    result = JackknifeResult(problem.layout, problem.estimate, replicates, 1, counts, counts)
    problem.report_failures(result.n_failed, sum(counts))
    warn_if_rounding_dominates(problem, replicates, max(counts))
    return result


def _read_block_size(block_size: Any, d: Any, clusters: Any) -> int | None:
    """None for single rows."""
    if block_size is None:
        return None
    size = whole_number("block_size", block_size)
    if clusters is not None or whole_number("d", d) != 1:
        raise ValueError(
            "block_size= already says which rows to leave out. Drop d= and clusters=, or drop it."
        )
    return size if size > 1 else None


def _warn_of_row_numbers(problem: Problem) -> None:
    if problem.statistic.has_weights or problem.outline:
        return
    for at, rows in enumerate(problem.data.sizes):
        if captures_row_numbers(problem, rows):
            warn_if_rows_are_captured(problem, at)


def _passes(data: Data, d: int) -> int:
    """About what leaving out each row costs, in replicates: far less than one a row, from sums."""
    return min(sum(data.sizes), _MOST_PASSES) if d == 1 else 0


def _deletions(
    size: int, d: int, n_resamples: int, key: Any, sample: int
) -> tuple[Plan, int, dict[str, Any]]:
    """The plan for one sample, its number of replicates, and its token if that is a key."""
    if d == 1:
        return LeaveOneOut(size), size, {}
    possible = Count.of_groupings(np.array([[size - d, d]]))
    if count := possible.at_most(n_resamples):
        return subsets(size, size - d, exact=True), count, {}
    seed = seed_from(key, f"There are {possible} subsets, more than n_resamples; this draws some")
    return subsets(size, size - d, exact=False), n_resamples, {"token": keys_for(seed, sample)}
