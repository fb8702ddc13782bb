"""A survey's strata and clusters, and the plans that reweight them."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import UNCHECKED, Sample, along_rows, take
from jaxresample._data.floats import read_array
from jaxresample._data.frames import label_text
from jaxresample._data.labels import Labels
from jaxresample._data.sampling_weights import with_changed_column
from jaxresample._engine import Placement
from jaxresample._plans.base import KeyOrNumber, Plan, Totals, Weights
from jaxresample._plans.clusters import Clustered
from jaxresample._plans.indices import indices_below

_MOST_TO_NAME = 5


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The clusters that were sampled, numbered stratum by stratum. A cluster may be one row."""

    codes: np.ndarray
    """Each row's cluster."""
    counts: np.ndarray
    """Each stratum's number of clusters."""
    shares: np.ndarray
    """Each stratum's sampling fraction."""

    @classmethod
    def of(
        cls, strata: Labels, clusters: Labels | None, fpc: Labels | None = None
    ) -> "SurveyDesign":
        """Cluster labels count within their stratum. ``fpc`` counts the population's clusters."""
        population = None if fpc is None else _population(strata, fpc)
        within = Labels(np.arange(len(strata.codes))) if clusters is None else clusters
        codes, pairs = _ranks(strata.codes.astype(np.int64) * within.count + within.codes)
        counts = np.bincount(pairs // within.count).astype(np.int32)
        if population is not None and (population < counts).any():
            raise ValueError(
                f"fpc is less than the number of clusters sampled in "
                f"{_named(strata, population < counts)}. Give each row its stratum's number of "
                "clusters in the population, and not a sampling fraction."
            )
        shares = np.zeros(len(counts)) if population is None else counts / population
        if (lone := (counts == 1) & (shares < 1)).any():
            raise ValueError(
                f"There is only one {'row' if clusters is None else 'cluster'} in "
                f"{_named(strata, lone)}, so its variance cannot be estimated. Merge it with a "
                "similar stratum. If it was taken whole, say so with schemes.Survey(fpc=...)."
            )
        return cls(codes.astype(np.int32), counts, shares)

    @property
    def strata(self) -> np.ndarray:
        """Each cluster's stratum."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Each cluster's number of rows."""
        return np.bincount(self.codes, minlength=self.counts.sum()).astype(np.int32)

    @property
    def degrees(self) -> int:
        """The clusters that have rows, less their strata. Strata taken whole do not count."""
        present = np.bincount(self.strata, self.sizes > 0)
        return max(int((present - 1)[self.shares < 1].sum()), 1)

    def take(self, rows: np.ndarray) -> "SurveyDesign":
        """Return the design of a domain. A stratum with any of its rows keeps all its clusters."""
        codes, strata = self.codes[rows], self.strata
        reached = np.bincount(strata[codes], minlength=len(self.counts)) > 0
        numbers = np.cumsum(reached[strata], dtype=np.int32) - 1
        return SurveyDesign(numbers[codes], self.counts[reached], self.shares[reached])

    def rao_wu(self, dtype: np.dtype) -> Plan:
        """Return the plan that draws n - 1 of each stratum's n clusters, as factors for rows."""
        strata, draws = self.strata, np.maximum(self.counts - 1, 1)
        starts = np.repeat(np.cumsum(self.counts, dtype=np.int32) - self.counts, draws)
        bounds, reach = np.repeat(self.counts, draws), np.sqrt(1 - self.shares)
        least, step = (x[strata].astype(dtype) for x in (1 - reach, reach * self.counts / draws))

        def factors(key: jax.Array) -> jax.Array:
            drawn = indices_below(key, bounds, int(bounds.max())) + starts
            times = jnp.zeros(len(strata), np.int32).at[drawn].add(1, **UNCHECKED)
            return least + step * times.astype(dtype)

        return Clustered(Weights(factors), self.codes, self.sizes)

    def jackknife(self) -> Plan:
        """Return the plan whose replicate i leaves out cluster i."""
        return Clustered(_LeaveOutOfStratum(self.strata, self.counts), self.codes, self.sizes)


def _population(strata: Labels, fpc: Labels) -> np.ndarray:
    """Return each stratum's number of clusters, from that of each row."""
    of_rows = read_array(np.asarray(fpc), "fpc").values
    sizes = of_rows[strata.first_rows]
    if (uneven := np.bincount(strata.codes, of_rows != sizes[strata.codes]) > 0).any():
        raise ValueError(
            f"fpc varies within {_named(strata, uneven)}. Give each row its stratum's number of "
            "clusters in the population."
        )
    return sizes


def _ranks(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each number's place among the distinct ones, and those."""
    if numbers.max() > len(numbers):
        return np.unique(numbers, return_inverse=True)[::-1]
    occurs = np.bincount(numbers) > 0  # It spares a sort.
    return (np.cumsum(occurs) - 1)[numbers], np.flatnonzero(occurs)


def _named(strata: Labels, chosen: np.ndarray) -> str:
    if strata.values is None:
        return "the sample"
    first = [repr(label_text(label)) for label in strata.values[chosen][:_MOST_TO_NAME]]
    more = f" and {chosen.sum() - len(first)} more" if chosen.sum() > len(first) else ""
    return f"stratum {', '.join(first)}{more}"


@dataclass(frozen=True, eq=False)
class _LeaveOutOfStratum(Plan):
    """Replicate i gives the weight of row i to the other rows of its stratum, in equal parts."""

    strata: np.ndarray
    counts: np.ndarray

    sums_ahead, gives_data = True, False

    @property
    def whole_weights(self) -> bool:
        return bool((self.counts == 2).all())

    def total(self, rows: int) -> int:
        return rows

    def weights(self, rows: int, dtype: DTypeLike, row: jax.Array) -> jax.Array:
        stratum = take(self.strata, row)
        count = take(self.counts, stratum).astype(dtype)
        others = jnp.where(stratum == self.strata, count / (count - 1), 1)
        return jnp.where(lax.iota(np.int32, rows) == row, 0, others)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        counts = take(self.counts, self.strata).astype(table.dtype)[:, None]
        of_stratum = take(jax.ops.segment_sum(table, self.strata, len(self.counts)), self.strata)
        sums = table.sum(axis=0)[None] + (of_stratum - counts * table) / (counts - 1)
        return lambda row: (take(sums, row), len(table))


@dataclass(frozen=True, eq=False)
class RescaledColumn(Plan):
    """Keeps every row, and multiplies one column by the weights that ``factors`` draws.

    Its `totals` are those of the factors, which serve only a function of weighted sums.
    """

    column: str
    factors: Plan

    sums_ahead, gives_weights = True, False

    def resample(self, sample: Sample, key: KeyOrNumber) -> Sample:
        def rescaled(column: jax.Array) -> jax.Array:
            return column * along_rows(self.factors.weights(len(column), column.dtype, key), column)

        return with_changed_column(sample, self.column, rescaled)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        return self.factors.totals(table, placement)


@dataclass(frozen=True, eq=False)
class ReplacedColumn(Plan):
    """Replicate i keeps every row, and has ``columns[i]`` in the place of one column."""

    column: str
    columns: np.ndarray

    gives_weights = False

    def resample(self, sample: Sample, number: jax.Array) -> Sample:
        new = take(self.columns, number)
        return with_changed_column(
            sample, self.column, lambda old: new.astype(old.dtype).reshape(old.shape)
        )
