"""Ways to divide rows into training and test sets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxresample._base.arrays import Array, is_traced, namespace, take
from jaxresample._data.labels import Labels, labels_for, with_columns
from jaxresample._data.options import fraction, seed_from, whole_number
from jaxresample._plans import bits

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
        cls,
        orders: list[Array],
        sizes: Sequence[Sequence[int] | np.ndarray] | np.ndarray,
        groups: Labels | None = None,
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

    def only(self, chosen: np.ndarray | list[int] | slice) -> "Folds":
        return Folds._make(
            [self.orders, *(column[chosen] for column in self.per_fold), self.groups]
        )


class Split:
    """The base of the splits. Without a key rows stay in order; with one they are shuffled."""

    def _folds(self, kept: np.ndarray, key: object) -> Folds:
        raise NotImplementedError


@dataclass(frozen=True)
class Holdout(Split):
    """Fit on the first rows and test on the rest. A ``key`` shuffles the rows first.

    Parameters
    ----------
    test_fraction : float
        The last ``ceil(test_fraction * n)`` rows are tested.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> len(jrs.cross_validate(jrs.models.linear(), x, y, jrs.splits.Holdout(0.3)).fold_errors)
    1
    """

    test_fraction: float = 0.5

    def __post_init__(self) -> None:
        fraction("test_fraction", self.test_fraction)

    def _folds(self, kept: np.ndarray, key: object) -> Folds:
        rows = int(kept.sum())
        tested = max(math.ceil(round(self.test_fraction * rows, 9)), 1)
        if tested == rows:
            raise ValueError(f"test_fraction leaves none of the {rows} rows to fit. Lower it.")
        order = _order(_shuffle(key, repeats=1)(0, rows))
        return Folds.of_partitions([order], [[rows - tested, tested]]).only([1])


@dataclass(frozen=True)
class Double(Split):
    """Fit on one half and test on the other, then swap.

    Parameters
    ----------
    repeats : int
        How many times to draw new halves. More than one needs a ``key``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> len(jrs.cross_validate(jrs.models.linear(), x, y, jrs.splits.Double()).fold_errors)
    2
    """

    repeats: int = 1

    def __post_init__(self) -> None:
        whole_number("repeats", self.repeats)

    def _folds(self, kept: np.ndarray, key: object) -> Folds:
        return KFold(2, self.repeats)._folds(kept, key)


@dataclass(frozen=True, eq=False)
class KFold(Split):
    """Test on each of ``k`` parts in turn, fitting on the others.

    Parameters
    ----------
    k : int
        The number of folds.
    repeats : int
        How many times to draw new folds. More than one needs a ``key``.
    strata : array_like or column name, optional
        Labels whose shares are kept even across the folds.
    groups : array_like or column name, optional
        Labels whose rows stay together in one fold.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> len(jrs.cross_validate(jrs.models.linear(), x, y, jrs.splits.KFold(3)).fold_errors)
    3
    """

    k: int = 5
    repeats: int = 1
    strata: object = None
    groups: object = None

    _label_fields = ("strata", "groups")

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole_number("k", self.k, least=2))
        object.__setattr__(self, "repeats", whole_number("repeats", self.repeats))

    def _folds(self, kept: np.ndarray, key: object) -> Folds:
        rows, shuffle = int(kept.sum()), _shuffle(key, self.repeats)
        strata = labels_for(self.strata, "strata", kept) or Labels.single(rows)
        groups = labels_for(self.groups, "groups", kept)
        units, name = (rows, "rows") if groups is None else (groups.count, "groups")
        if self.k > units:
            raise ValueError(f"k={self.k} is more than the {units} {name}. Use k <= {units}.")
        if groups is None:
            draws = [self._assign_rows(strata, shuffle(at, rows)) for at in range(self.repeats)]
        else:
            priorities = [
                -groups.sizes if key is None else shuffle(at, units) for at in range(self.repeats)
            ]
            draws = [self._assign_groups(strata, groups, each) for each in priorities]
        return Folds.of_partitions([order for order, _ in draws], [n for _, n in draws], groups)

    def _assign_rows(self, strata: Labels, priorities: Array) -> tuple[Array, np.ndarray]:
        """Share each stratum evenly among the folds. Return the rows by fold, and the sizes."""
        by_stratum = namespace(priorities).lexsort((priorities, strata.codes))
        in_turn = np.arange(len(strata.codes)) % self.k
        fold = in_turn[np.lexsort((in_turn, np.sort(strata.codes)))]
        return take(by_stratum, np.argsort(fold, kind="stable")), np.bincount(fold)

    def _assign_groups(
        self, strata: Labels, groups: Labels, priorities: Array
    ) -> tuple[Array, np.ndarray]:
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
    """Test on each row in turn, fitting on the others.

    The least-squares models of `jaxresample.models` need only one fit.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> len(jrs.cross_validate(jrs.models.linear(), x, y, jrs.splits.LeaveOneOut()).fold_errors)
    15
    """

    def _folds(self, kept: np.ndarray, key: object) -> Folds:
        rows = int(kept.sum())
        return Folds.of_partitions([np.arange(rows)], np.ones((1, rows)))


@dataclass(frozen=True)
class Forward(Split):
    """Test on each block of a time series in turn, fitting on its past.

    Parameters
    ----------
    k : int
        The rows are cut into k + 1 blocks, and the last k are tested.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> len(jrs.cross_validate(jrs.models.linear(), x, y, jrs.splits.Forward(2)).fold_errors)
    2
    """

    k: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole_number("k", self.k))

    def _folds(self, kept: np.ndarray, key: object) -> Folds:
        rows = int(kept.sum())
        if self.k >= rows:
            raise ValueError(f"k={self.k} needs more than the {rows} rows. Use k <= {rows - 1}.")
        size = rows // (self.k + 1)
        sizes = [rows - self.k * size, *[size] * self.k]
        folds = Folds.of_partitions([np.arange(rows)], [sizes]).only(slice(1, None))
        return folds._replace(trained=folds.start)


def folds_of(split: object, name: str, x: object, kept: np.ndarray, key: object) -> Folds:
    """Return the folds of the rows that are ``kept``. The split may name columns of ``x``."""
    if not isinstance(split, Split):
        raise TypeError(f"{name} must be a split, such as jrs.splits.KFold(5), not {split!r}.")
    return with_columns(split, [x])._folds(kept, key)


def _shuffle(key: object, repeats: int) -> Shuffle:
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
