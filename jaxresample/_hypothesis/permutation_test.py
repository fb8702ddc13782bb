"""Permutation tests, exact or by Monte Carlo, and the arrangements that each kind allows."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, along_rows, row_count, take
from jaxresample._core.call import Call, entry_point
from jaxresample._core.choose import Strategy, choose, choose_padded
from jaxresample._core.inspect import Problem, inspect
from jaxresample._data.data import Data
from jaxresample._data.frames import values_of
from jaxresample._data.labels import Labels, column_named, labels_for
from jaxresample._data.options import flag, one_of, optional_flag, replicate_count, seed_from
from jaxresample._engine import MAX_REPLICATES
from jaxresample._hypothesis.result import SignificanceResult
from jaxresample._hypothesis.significance import Question, pooled, require_alike, run_test
from jaxresample._plans.base import (
    LARGEST_CAPACITY,
    KeyOrNumber,
    Plan,
    PlannedSample,
    Simulated,
    TrustedRows,
    shared,
)
from jaxresample._plans.partitions import Partition, PartitionGroup
from jaxresample._plans.permutations import Count, flips, reorderings, shuffle
from jaxresample._results.pvalues import ALTERNATIVES
from jaxresample._statistics.keys import FIX_THE_KEY

# A partition takes a step for each group at each row, so with more groups a shuffle is cheaper.
_MOST_GROUPS_TO_PARTITION = 8


@entry_point
def permutation_test(
    statistic: Callable[..., PyTree],
    *data: object,
    kind: str = "independent",
    alternative: str = "two-sided",
    strata: object = None,
    exact: bool | None = None,
    n_resamples: int = 9999,
    key: object = None,
    keep_replicates: bool = True,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> SignificanceResult:
    """Compare a statistic with its values over rearrangements of the data.

    Parameters
    ----------
    statistic, *data
        As for `bootstrap`.
    kind : {"independent", "paired", "association"}
        "independent" reassigns the rows of two or more groups. "paired" swaps within pairs, or
        flips the signs of one sample. "association" shuffles the last argument against the rest.
    alternative : {"two-sided", "greater", "less", "absolute"}
        "two-sided" is twice the smaller tail, and "absolute" compares absolute values.
    strata : array_like or str, optional
        One label a row, or a column's name; rows move only within their stratum. For independent
        groups, one array for each group, or one for all the groups end to end.
    exact : bool, optional
        Whether to use every arrangement. By default, if there are at most ``n_resamples`` and the
        statistic takes no ``key``.
    n_resamples, key
        The number of random arrangements, and their key, if the test is not exact.
    keep_replicates : bool
        If False, keep only counts: the p-values are the same, and memory does not grow with B.
    paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`. ``kind`` settles the pairing.

    Returns
    -------
    SignificanceResult
        The ``estimate``, its ``pvalue``, and the ``replicates`` under the null hypothesis.

    References
    ----------
    Efron and Tibshirani (1993), *An Introduction to the Bootstrap*, chapter 15.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> gap = jrs.stats.difference(jrs.stats.mean)
    >>> test = jrs.permutation_test(gap, *jrs.datasets.mouse(), alternative="greater", exact=True)
    >>> round(float(test.pvalue) * 11440)
    1608
    """
    arrange = _KINDS[one_of("kind", kind, _KINDS)]
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    exact, count = optional_flag("exact", exact), replicate_count(n_resamples)
    keep = flag("keep_replicates", keep_replicates)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)

    checked, null = _read(call, arrange, strata)
    draws = call.read_statistic().takes_key
    count, seed = _count_and_seed(null.count(), exact, count, key, draws)
    to_pad = count if strata is None else 0
    problem = inspect(call, checked, seed, widen=True, replicates=to_pad, pooled=not checked.paired)
    strategy = null.choose(problem) if strata is None else choose(problem)
    question = Question("Permutation test", alternative, keep, checked.dtype)
    return run_test(problem, strategy, null.parts, count, question, null.moved_within)


def _read(
    call: Call, arrange: "type[_Arrangements]", strata: object
) -> "tuple[Data, _Arrangements]":
    data = call.read(
        (arrange.description, arrange.paired),
        least_rows=1,
        designs=[strata],
        exchanges_rows=arrange is not _Association,
        makes_new_values=arrange is _Paired and len(call.data) == 1,
    )
    if isinstance(strata, str):
        found = [values_of(column_named(strata, each)) for each in call.samples(data)]
        strata = found[0] if len(found) == 1 else found
    return data, arrange(data, strata)


def _count_and_seed(
    possible: Count, exact: bool | None, n_resamples: int, key: object, draws: bool
) -> tuple[int, Array | None]:
    """Return how many arrangements to use, and their seed, which is None if that is all of them."""
    if draws and exact:
        raise ValueError(
            "A statistic with a key for each replicate has no exact test. Leave out exact=True, or "
            f"fix its draws: {FIX_THE_KEY}."
        )
    if draws:
        return n_resamples, seed_from(key, "The statistic draws at random")
    if exact is not False and (count := possible.at_most(MAX_REPLICATES if exact else n_resamples)):
        return count, None
    if exact:
        raise ValueError(
            f"An exact test would need {possible} arrangements, and the limit is "
            f"{MAX_REPLICATES:,}. Leave out exact=True and pass key=0 to draw some at random."
        )
    why = f"This test draws from {possible} arrangements at random, unless exact=True"
    return n_resamples, seed_from(key, why)


class _Arrangements:
    """The rearrangements of some data that one kind of test allows."""

    description: ClassVar[str]
    paired: ClassVar[bool] = True
    moved_within: Sequence[Labels] = ()
    """The strata of each sample whose rows must take all their values with them."""

    def __init__(self, data: Data, strata: object) -> None:
        kept = np.concatenate(data.kept)
        self.strata = labels_for(strata, "strata", kept) or Labels.single(int(kept.sum()))

    def count(self) -> Count:
        """Return how many arrangements there are."""
        raise NotImplementedError

    def choose(self, problem: Problem) -> Strategy:
        """Choose the program of a test with no strata, which the data's shapes then determine."""
        name = self.description, problem.seed is None
        return self._padded(problem, name) or choose(problem, name=name)

    def parts(self, problem: Problem) -> list[PlannedSample]:
        """Return the data and plans. With no seed, a replicate's number picks its arrangement."""
        if problem.seed is None:
            return self._parts(problem, exact=True)
        return self._parts(problem, exact=False, to_key=shared(problem.keys(0)))

    def _padded(self, problem: Problem, name: Hashable) -> Strategy | None:
        """Pad only for a cheap statistic: these make new data, so no sort could be done ahead."""
        with problem.engine.precision():
            cheap = problem.statistic.form == "sums" or (
                problem.row_use and problem.statistic.ignores_padding(problem.data.arguments)
            )
        return choose_padded(problem, np.int32(len(self.strata.codes)), name) if cheap else None

    def _parts(self, problem: Problem, exact: bool, **options: Any) -> list[PlannedSample]:
        raise NotImplementedError


class _Independent(_Arrangements):
    """Every way to assign the pooled rows to groups of the same sizes."""

    description = "kind='independent' (the others are 'paired' and 'association')"
    paired = False

    def __init__(self, data: Data, strata: object) -> None:
        if len(data.arguments) < 2:
            raise TypeError(
                "kind='independent' needs two or more groups as separate arguments. To flip the "
                "signs of one sample, pass kind='paired'."
            )
        require_alike(data, "exchange rows")
        super().__init__(data, _end_to_end(strata, data))
        self.groups = Labels(np.repeat(np.arange(len(data.sizes)), data.sizes))
        self.sizes = np.zeros((self.strata.count, self.groups.count), int)
        np.add.at(self.sizes, (self.strata.codes, self.groups.codes), 1)
        in_group = (self.groups.codes == group for group in range(self.groups.count))
        self.moved_within = [self.strata.for_rows(rows) for rows in in_group]

    def count(self) -> Count:
        return Count.of_groupings(self.sizes)

    def _padded(self, problem: Problem, name: Hashable) -> Strategy | None:
        sizes, exact = problem.data.sizes, problem.seed is None
        capacity = problem.padding.capacity if problem.padding else 0
        if (
            not 0 < len(sizes) * capacity <= LARGEST_CAPACITY
            or len(sizes) > _MOST_GROUPS_TO_PARTITION
        ):
            return None
        partition = Partition(self.sizes, exact).padded(capacity)
        return choose_padded(problem, partition, name, sizes, pooled=True)

    def _parts(self, problem: Problem, exact: bool, **options: Any) -> list[PlannedSample]:
        if problem.plans is None:
            pool, plans = pooled(problem.on_device.arguments), self._plans(exact)
        else:
            pool = (problem.plans.pool(problem.on_device.arguments),)
            plans = problem.plans.groups()
        return [problem.part(pool, plan, pooled=True, **options) for plan in plans]

    def _plans(self, exact: bool) -> list[Plan]:
        spans = list(map(slice, self.groups.starts, self.groups.starts + self.groups.sizes))
        if not exact and self.groups.count > _MOST_GROUPS_TO_PARTITION:
            reorder = shared(reorderings(self.strata, exact))
            return [
                TrustedRows(_sliced(reorder, span), int(span.stop - span.start)) for span in spans
            ]
        partition = Partition(self.sizes, exact)
        if self.strata.count == 1:
            return partition.groups()
        # Each place in a group gets a row of the stratum that it had.
        places = [np.argsort(np.argsort(self.strata.codes[span], kind="stable")) for span in spans]
        return [
            PartitionGroup(partition, number, self.strata.order, each.astype(np.int32))
            for number, each in enumerate(places)
        ]


class _Paired(_Arrangements):
    """Every set of pairs to swap, or signs to flip. ``strata`` are checked, and change nothing."""

    description = "kind='paired'"

    def __init__(self, data: Data, strata: object) -> None:
        if len(data.arguments) > 2:
            raise TypeError(
                "kind='paired' takes one sample of differences, or two columns. For more, use "
                "kind='independent' with each subject as a stratum."
            )
        require_alike(data, "swap within pairs")
        super().__init__(data, strata)
        self.rows = data.sizes[0]

    def count(self) -> Count:
        return Count.of_orders(np.full(self.rows, 2))

    def _parts(self, problem: Problem, exact: bool, **options: Any) -> list[PlannedSample]:
        data = problem.on_device.arguments
        swapped = data[::-1] if len(data) == 2 else jax.tree.map(jnp.negative, data)

        def draw(drawn: KeyOrNumber) -> Sample:
            flipped = flips(drawn, row_count(data), exact)
            return jax.tree.map(lambda a, b: jnp.where(along_rows(flipped, a), b, a), data, swapped)

        return [problem.part(data, Simulated(draw), **options)]


class _Association(_Arrangements):
    """Every order of the last argument's rows, against those of the others."""

    description = "kind='association'"

    def __init__(self, data: Data, strata: object) -> None:
        if len(data.arguments) < 2:
            raise TypeError("kind='association' needs x and y as separate arguments.")
        super().__init__(data, strata)

    def count(self) -> Count:
        return Count.of_orders(self.strata.sizes)

    def _padded(self, problem: Problem, name: Hashable) -> Strategy | None:
        return None if problem.seed is None else super()._padded(problem, name)

    def _parts(self, problem: Problem, exact: bool, **options: Any) -> list[PlannedSample]:
        data, reorder = problem.on_device.arguments, reorderings(self.strata, exact)
        if problem.plans is not None:
            reorder = functools.partial(shuffle, rows=problem.plans, capacity=row_count(data))
        plan = Simulated(lambda drawn: (*data[:-1], take(data[-1], reorder(drawn))))
        return [problem.part(data, plan, **options)]


_KINDS: dict[str, type[_Arrangements]] = {
    "independent": _Independent,
    "paired": _Paired,
    "association": _Association,
}


def _sliced(
    reorder: Callable[[KeyOrNumber], jax.Array], span: slice
) -> Callable[[KeyOrNumber], jax.Array]:
    return lambda drawn: reorder(drawn)[span]


def _end_to_end(strata: object, data: Data) -> object:
    """Join one array of labels for each group into one for all."""
    if not (isinstance(strata, tuple | list) and strata and all(map(np.ndim, strata))):
        return strata
    expected, found = list(map(len, data.kept)), list(map(len, strata))
    if expected != found:
        raise ValueError(
            f"strata has lengths {found}, but the groups have {expected} rows. Pass one label for "
            "each row."
        )
    return [
        label
        for labels in strata
        for label in (labels.tolist() if isinstance(labels, jax.Array) else labels)
    ]
