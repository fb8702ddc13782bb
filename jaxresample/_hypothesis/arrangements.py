"""The arrangements that each kind of permutation test allows."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, Sample, along_rows, row_count, take
from jaxresample._core.call import Call
from jaxresample._core.choose import Strategy, choose, choose_padded
from jaxresample._core.inspect import Problem
from jaxresample._data.data import Data
from jaxresample._data.labels import Labels
from jaxresample._data.options import seed_from
from jaxresample._engine import MAX_REPLICATES
from jaxresample._hypothesis.significance import pooled, require_alike
from jaxresample._hypothesis.units import labels_of_rows, of_clusters
from jaxresample._plans.base import (
    LARGEST_CAPACITY,
    KeyOrNumber,
    Plan,
    PlannedSample,
    Simulated,
    TrustedRows,
    shared,
)
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.partitions import Partition, PartitionGroup
from jaxresample._plans.permutations import Count, flips, reorderings, shuffle
from jaxresample._statistics.keys import FIX_THE_KEY

# A partition takes a step for each group at each row, so with more groups a shuffle is cheaper.
_MOST_GROUPS_TO_PARTITION = 8


def read_arrangements(
    call: Call, arrange: "type[Arrangements]", strata: object = None, clusters: object = None
) -> "tuple[Data, Arrangements]":
    data = call.read(
        (arrange.description, arrange.paired),
        least_rows=1,
        designs=[strata, clusters],
        exchanges_rows=arrange is not _Association,
        makes_new_values=arrange is _Paired and len(call.data) == 1,
    )
    samples = call.samples(data)
    return data, arrange(
        data,
        labels_of_rows(strata, "strata", samples, data),
        labels_of_rows(clusters, "clusters", samples, data),
    )


def count_and_seed(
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


class Arrangements:
    """The rearrangements of some data that one kind of test allows."""

    description: ClassVar[str]
    paired: ClassVar[bool] = True
    moved_within: Sequence[Labels] = ()
    """The strata of each sample whose rows must take all their values with them."""

    def __init__(self, data: Data, strata: Labels | None, clusters: Labels | None) -> None:
        self.clusters = clusters
        self.row_strata = strata or Labels.single(sum(data.sizes))
        self.strata = of_clusters(self.row_strata, clusters, "stratum")
        """One label for each unit that moves: a cluster if there are any, and otherwise a row."""

    def count(self) -> Count:
        """Return how many arrangements there are."""
        raise NotImplementedError

    def choose(self, problem: Problem) -> Strategy:
        """Choose the program of a test with no labels, which the data's shapes then determine."""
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


class _Independent(Arrangements):
    """Every way to assign the pooled rows to groups of the same sizes."""

    description = "kind='independent' (the others are 'paired' and 'association')"
    paired = False

    def __init__(self, data: Data, strata: Labels | None, clusters: Labels | None) -> None:
        if len(data.arguments) < 2:
            raise TypeError(
                "kind='independent' needs two or more groups as separate arguments. To flip the "
                "signs of one sample, pass kind='paired'."
            )
        require_alike(data, "exchange rows")
        super().__init__(data, strata, clusters)
        row_groups = Labels(np.repeat(np.arange(len(data.sizes)), data.sizes))
        self.groups = of_clusters(row_groups, clusters, "group")
        self.sizes = np.zeros((self.strata.count, self.groups.count), int)
        np.add.at(self.sizes, (self.strata.codes, self.groups.codes), 1)
        in_group = (row_groups.codes == group for group in range(self.groups.count))
        self.moved_within = [self.row_strata.for_rows(rows) for rows in in_group]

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
            pool = pooled(problem.on_device.arguments)
            plans = [by_cluster(plan, self.clusters) for plan in self._plans(exact)]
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


class _Paired(Arrangements):
    """Every set of pairs to swap, or signs to flip. ``strata`` are checked, and change nothing."""

    description = "kind='paired'"

    def __init__(self, data: Data, strata: Labels | None, clusters: Labels | None) -> None:
        if len(data.arguments) > 2:
            raise TypeError(
                "kind='paired' takes one sample of differences, or two columns. For more, use "
                "kind='independent' with each subject as a stratum."
            )
        require_alike(data, "swap within pairs")
        super().__init__(data, strata, clusters)

    def count(self) -> Count:
        return Count.of_orders(np.full(len(self.strata.codes), 2))

    def _parts(self, problem: Problem, exact: bool, **options: Any) -> list[PlannedSample]:
        data = problem.on_device.arguments
        swapped = data[::-1] if len(data) == 2 else jax.tree.map(jnp.negative, data)

        def draw(drawn: KeyOrNumber) -> Sample:
            if self.clusters is None:
                flipped = flips(drawn, row_count(data), exact)
            else:
                flipped = take(flips(drawn, self.clusters.count, exact), self.clusters.codes)
            return jax.tree.map(lambda a, b: jnp.where(along_rows(flipped, a), b, a), data, swapped)

        return [problem.part(data, Simulated(draw), **options)]


class _Association(Arrangements):
    """Every order of the last argument's rows, against those of the others."""

    description = "kind='association'"

    def __init__(self, data: Data, strata: Labels | None, clusters: Labels | None) -> None:
        if len(data.arguments) < 2:
            raise TypeError("kind='association' needs x and y as separate arguments.")
        if clusters is not None:
            raise ValueError(
                "kind='association' moves single rows, so it takes no clusters. Pass each arm as "
                "its own argument with kind='independent', or reduce the data to one row a cluster."
            )
        super().__init__(data, strata, clusters)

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


KINDS: dict[str, type[Arrangements]] = {
    "independent": _Independent,
    "paired": _Paired,
    "association": _Association,
}


def _sliced(
    reorder: Callable[[KeyOrNumber], jax.Array], span: slice
) -> Callable[[KeyOrNumber], jax.Array]:
    return lambda drawn: reorder(drawn)[span]
