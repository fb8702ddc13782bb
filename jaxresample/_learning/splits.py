"""Ways to divide rows into training and test sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxresample._arrays import Array, is_traced, namespace, take
from jaxresample._draws import bits
from jaxresample._inputs.arguments import fraction, whole_number
from jaxresample._inputs.keys import seed_from
from jaxresample._inputs.labels import Labels, labels_for

Shuffle: TypeAlias = Callable[[int, int], Array]
"""Maps a repeat and a count to that many sort keys."""


class Folds(NamedTuple):
    """Fold f tests ``size[f]`` rows of ``orders[repeat[f]]``, from position ``start[f]``.

    It trains on the first ``trained[f]`` of the other rows in that order.
    """

    orders: Array
    repeat: np.ndarray
    start: np.ndarray
    size: np.ndarray
    trained: np.ndarray
    groups: Labels | None = None

    @classmethod
    def of_partitions(
        cls, orders: list[Array], sizes: Any, groups: Labels | None = None
    ) -> "Folds":
        """Cut each order into consecutive folds, each trained on all the others."""
        sizes = np.array(sizes, np.int32)
        return cls(
            namespace(orders).stack(orders).astype(np.int32),
            np.repeat(np.arange(len(orders), dtype=np.int32), sizes.shape[1]),
            (np.cumsum(sizes, axis=1, dtype=np.int32) - sizes).reshape(-1),
            sizes.reshape(-1),
            (len(orders[0]) - sizes).reshape(-1),
            groups,
        )

    @property
    def per_fold(self) -> tuple[np.ndarray, ...]:
        return self.repeat, self.start, self.size, self.trained

    def only(self, chosen: Any) -> "Folds":
        return Folds._make(
            [self.orders, *(column[chosen] for column in self.per_fold), self.groups]
        )


class Split:
    """The base of the splits. Without a key rows stay in order; with one they are shuffled."""

    def _folds(self, kept: np.ndarray, key: Any) -> Folds:
        raise NotImplementedError


@dataclass(frozen=True)
class Holdout(Split):
    """Fit on the first rows and test on the last ``ceil(test_fraction * n)``."""

    test_fraction: float = 0.5

    def __post_init__(self) -> None:
        fraction("test_fraction", self.test_fraction)

    def _folds(self, kept: np.ndarray, key: Any) -> Folds:
        rows = int(kept.sum())
        tested = max(math.ceil(round(self.test_fraction * rows, 9)), 1)
        if tested == rows:
            raise ValueError(f"test_fraction leaves none of the {rows} rows to fit. Lower it.")
        order = _order(_shuffle(key, repeats=1)(0, rows))
        return Folds.of_partitions([order], [[rows - tested, tested]]).only([1])


@dataclass(frozen=True)
class Double(Split):
    """Fit on one half and test on the other, then swap. Repeats draw new halves."""

    repeats: int = 1

    def __post_init__(self) -> None:
        whole_number("repeats", self.repeats)

    def _folds(self, kept: np.ndarray, key: Any) -> Folds:
        return KFold(2, self.repeats)._folds(kept, key)


@dataclass(frozen=True, eq=False)
class KFold(Split):
    """Test on each of ``k`` parts in turn.

    ``strata`` keeps each label's share even across the parts, and ``groups`` keeps each label's
    rows together in one part.
    """

    k: int = 5
    repeats: int = 1
    strata: Any = None
    groups: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole_number("k", self.k, least=2))
        object.__setattr__(self, "repeats", whole_number("repeats", self.repeats))

    def _folds(self, kept: np.ndarray, key: Any) -> Folds:
        rows, shuffle = int(kept.sum()), _shuffle(key, self.repeats)
        strata = labels_for(self.strata, "strata", kept) or Labels.single(rows)
        groups = labels_for(self.groups, "groups", kept)
        units, name = (rows, "rows") if groups is None else (groups.count, "groups")
        if self.k > units:
            raise ValueError(f"k={self.k} is more than the {units} {name}. Use k <= {units}.")
        if groups is None:
            draws = [self._deal_rows(strata, shuffle(at, rows)) for at in range(self.repeats)]
        else:
            priorities = [
                -groups.sizes if key is None else shuffle(at, units) for at in range(self.repeats)
            ]
            draws = [self._deal_groups(strata, groups, each) for each in priorities]
        return Folds.of_partitions([order for order, _ in draws], [n for _, n in draws], groups)

    def _deal_rows(self, strata: Labels, priorities: Array) -> tuple[Array, np.ndarray]:
        """Deal the strata round the folds, then give each fold a run of each stratum's rows."""
        by_stratum = namespace(priorities).lexsort((priorities, strata.codes))
        dealt = np.arange(len(strata.codes)) % self.k
        fold = dealt[np.lexsort((dealt, np.sort(strata.codes)))]
        return take(by_stratum, np.argsort(fold, kind="stable")), np.bincount(fold)

    def _deal_groups(
        self, strata: Labels, groups: Labels, priorities: Array
    ) -> tuple[Array, Array]:
        """Give each group in turn to the fold that has least of its strata."""
        if is_traced(priorities):
            raise TypeError("With groups, fold sizes follow the key. Pass a fixed int as the key.")
        contents = np.zeros((groups.count, strata.count))
        np.add.at(contents, (groups.codes, strata.codes), 1)
        loads, fold_of_group = np.zeros((self.k, strata.count)), np.zeros(groups.count, int)
        for group in _order(priorities):
            crowding = loads @ (contents[group] / strata.sizes**2.0)
            fold_of_group[group] = np.lexsort((loads.sum(axis=1), crowding))[0]
            loads[fold_of_group[group]] += contents[group]
        fold = fold_of_group[groups.codes]
        return np.argsort(fold, kind="stable"), np.bincount(fold)


@dataclass(frozen=True)
class LeaveOneOut(Split):
    """Test on each row in turn."""

    def _folds(self, kept: np.ndarray, key: Any) -> Folds:
        rows = int(kept.sum())
        return Folds.of_partitions([np.arange(rows)], np.ones((1, rows)))


@dataclass(frozen=True)
class Forward(Split):
    """For time series: test on each of the last ``k`` of k + 1 blocks, fitting on the past."""

    k: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole_number("k", self.k))

    def _folds(self, kept: np.ndarray, key: Any) -> Folds:
        rows = int(kept.sum())
        if self.k >= rows:
            raise ValueError(f"k={self.k} needs more than the {rows} rows. Use k <= {rows - 1}.")
        size = rows // (self.k + 1)
        sizes = [rows - self.k * size, *[size] * self.k]
        folds = Folds.of_partitions([np.arange(rows)], [sizes]).only(slice(1, None))
        return folds._replace(trained=folds.start)


def folds_of(split: Any, name: str, kept: np.ndarray, key: Any) -> Folds:
    if not isinstance(split, Split):
        raise TypeError(f"{name} must be a split, such as jrs.splits.KFold(5), not {split!r}.")
    return split._folds(kept, key)


def _shuffle(key: Any, repeats: int) -> Shuffle:
    if key is None and repeats == 1:
        return lambda _, count: np.arange(count)
    seed = seed_from(key, "Repeats differ only by shuffling")

    def priorities(repeat: int, count: int) -> Array:
        with jax.ensure_compile_time_eval():
            drawn = bits.halves(bits.replicate_key(seed, np.int32(repeat)), count)
        return drawn if is_traced(drawn) else np.asarray(drawn)

    return priorities


def _order(priorities: Array) -> Array:
    return namespace(priorities).argsort(priorities, stable=True)
