"""The rearrangements that each kind of permutation test allows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.problem import Problem, View
from jaxresample._analysis.significance import pooled, require_alike
from jaxresample._arrays import Array, Sample, along_rows, row_count, take
from jaxresample._draws.padded import shuffle
from jaxresample._inputs.data import Data
from jaxresample._inputs.labels import Labels, labels_for
from jaxresample._plans.base import Part, Plan, Simulated, TrustedRows, shared
from jaxresample._plans.counting import Count, multinomial
from jaxresample._plans.padded import LARGEST_CAPACITY
from jaxresample._plans.padded_deal import PaddedDeal
from jaxresample._plans.selection import Deal, Group
from jaxresample._plans.shuffles import flips, reorderings

# Dealing takes a step for each group at each row, so with more groups a shuffle is cheaper.
_MOST_GROUPS_TO_DEAL = 8


class Arrangements:
    description: ClassVar[str]
    paired: ClassVar[bool] = True
    moved_within: Sequence[Labels] = ()
    """The strata of each sample whose rows must take all their values with them."""

    def __init__(self, data: Data, strata: Any) -> None:
        kept = np.concatenate(data.kept)
        self.strata = labels_for(strata, "strata", kept) or Labels.single(int(kept.sum()))

    def count(self) -> Count:
        raise NotImplementedError

    def parts(self, problem: Problem) -> list[Part]:
        """Without a seed, a replicate's number is the rank of its arrangement."""
        if problem.seed is None:
            return self._parts(problem, exact=True)
        return self._parts(problem, exact=False, token=shared(problem.keys(0)))

    def padded(self, problem: Problem) -> View | None:
        """For a test with no strata. These rearrange the data, so no sort could be done ahead."""
        with problem.engine.precision():
            cheap = problem.statistic.form == "sums" or (
                problem.outline and problem.statistic.is_cheap(problem.data.arguments)
            )
        return problem.padded(np.int32(len(self.strata.codes))) if cheap else None

    def _parts(self, problem: Problem, exact: bool, **token: Any) -> list[Part]:
        raise NotImplementedError


class Independent(Arrangements):
    description = "kind='independent' (the others are 'paired' and 'association')"
    paired = False

    def __init__(self, data: Data, strata: Any) -> None:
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

    def padded(self, problem: Problem) -> View | None:
        sizes, exact = problem.data.sizes, problem.seed is None
        room = problem.padding and len(sizes) * problem.padding.capacity <= LARGEST_CAPACITY
        if not room or len(sizes) > _MOST_GROUPS_TO_DEAL:
            return None
        deal = PaddedDeal(
            np.array(sizes, np.int32), np.int32(multinomial(sizes) if exact else 1), exact
        )
        return problem.padded(deal, sizes, pooled=True)

    def _parts(self, problem: Problem, exact: bool, **token: Any) -> list[Part]:
        if problem.plans is None:
            pool, plans = pooled(problem.on_device.arguments), self._plans(exact)
        else:
            pool = (problem.plans.pool(problem.on_device.arguments),)
            plans = problem.plans.groups(row_count(pool))
        return [problem.part(pool, plan, pooled=True, **token) for plan in plans]

    def _plans(self, exact: bool) -> list[Plan]:
        spans = list(map(slice, self.groups.starts, self.groups.starts + self.groups.sizes))
        if not exact and self.groups.count > _MOST_GROUPS_TO_DEAL:
            reorder = shared(reorderings(self.strata, exact))
            return [
                TrustedRows(_sliced(reorder, span), int(span.stop - span.start)) for span in spans
            ]
        deal = Deal(self.sizes, exact)
        if self.strata.count == 1:
            return [Group(deal, number) for number in range(self.groups.count)]
        # Each place in a group gets a row of the stratum that it had.
        places = [np.argsort(np.argsort(self.strata.codes[span], kind="stable")) for span in spans]
        return [
            Group(deal, number, self.strata.order, each.astype(np.int32))
            for number, each in enumerate(places)
        ]


class Paired(Arrangements):
    """Each pair is its own stratum already, so ``strata`` are checked and change nothing."""

    description = "kind='paired'"

    def __init__(self, data: Data, strata: Any) -> None:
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

    def _parts(self, problem: Problem, exact: bool, **token: Any) -> list[Part]:
        data = problem.on_device.arguments
        swapped = data[::-1] if len(data) == 2 else jax.tree.map(jnp.negative, data)

        def draw(drawn: Any) -> Sample:
            flipped = flips(drawn, row_count(data), exact)
            return jax.tree.map(lambda a, b: jnp.where(along_rows(flipped, a), b, a), data, swapped)

        return [problem.part(data, Simulated(draw), **token)]


class Association(Arrangements):
    description = "kind='association'"

    def __init__(self, data: Data, strata: Any) -> None:
        if len(data.arguments) < 2:
            raise TypeError("kind='association' needs x and y as separate arguments.")
        super().__init__(data, strata)

    def count(self) -> Count:
        return Count.of_orders(self.strata.sizes)

    def padded(self, problem: Problem) -> View | None:
        return None if problem.seed is None else super().padded(problem)

    def _parts(self, problem: Problem, exact: bool, **token: Any) -> list[Part]:
        data, reorder = problem.on_device.arguments, reorderings(self.strata, exact)
        if problem.plans is not None:
            reorder = functools.partial(shuffle, rows=problem.plans, capacity=row_count(data))
        plan = Simulated(lambda drawn: (*data[:-1], take(data[-1], reorder(drawn))))
        return [problem.part(data, plan, **token)]


KINDS: dict[str, type[Arrangements]] = {
    "independent": Independent,
    "paired": Paired,
    "association": Association,
}


def _sliced(reorder: Callable[[Any], Array], span: slice) -> Callable[[Any], Array]:
    return lambda token: reorder(token)[span]


def _end_to_end(strata: Any, data: Data) -> Any:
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
