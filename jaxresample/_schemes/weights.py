"""Schemes that give rows random weights, and subsampling."""

import math
from dataclasses import field
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Sample, float_type, is_traced, row_count
from jaxresample._inputs.arguments import flag, real_number, whole_number
from jaxresample._inputs.ids import halves_on_device, ids_of, in_halves
from jaxresample._inputs.labels import Labels, labels_or_name, require_one_a_row
from jaxresample._plans import poisson
from jaxresample._plans.base import Plan
from jaxresample._plans.clusters import Clustered
from jaxresample._plans.dirichlet import dirichlet
from jaxresample._plans.independent import WithReplacement
from jaxresample._plans.selection import subsets
from jaxresample._schemes.base import STATIC, Scheme, Traits, scheme
from jaxresample._schemes.groups import read_clusters


@scheme
class Bayesian(Scheme):
    """Rubin's (1981) flat Dirichlet weights, scaled to sum to n.

    A plain function will do, if `explain` gives it sums or weights.
    """

    def plan(self, *data: Any) -> Plan:
        return dirichlet(row_count(data), float_type(data))

    def _traits(self, rows: int) -> Traits:
        return Traits("these replicates are a posterior, whose quantiles need no correction")


@scheme
class Poisson(Scheme):
    """Independent Poisson(1) counts for the rows. It alone serves `Batches` and sharded rows.

    With ``clusters``, one label a row or a column's name, rows that share a label share a count.
    That follows from the key, the replicate and the label's value, wherever its rows lie.

    If `explain` says that a function cannot take counts, wrap it in ``on_host``.
    """

    clusters: Any = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        if not (self.clusters is None or isinstance(self.clusters, jax.Array)):
            object.__setattr__(self, "clusters", labels_or_name(self.clusters, "clusters"))

    @property
    def paired(self) -> bool | None:  # type: ignore[override]
        return None if self.clusters is None else True

    def plan(self, *data: Any) -> Plan:
        if self.clusters is None:
            return poisson.by_place(row_count(data))
        if is_traced(self.clusters):
            return poisson.by_id(halves_on_device(self.clusters))
        clusters = Labels.read(self.clusters, "clusters")
        return Clustered(poisson.by_id(in_halves(ids_of(clusters.values))), clusters)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        if self.clusters is None:
            return self
        if not is_traced(self.clusters):
            return Poisson(read_clusters(self.clusters, kept))
        require_one_a_row("clusters", len(self.clusters), len(kept))
        return self if kept.all() else Poisson(self.clusters[kept])

    def _traits(self, rows: int) -> Traits:
        if is_traced(self.clusters):
            return Traits("its jackknife needs concrete clusters", moves_rows=False)
        return Traits(None, clusters=self.clusters)


@scheme
class Subsample(Scheme):
    """Draw ``m`` of the n rows, and rescale the summaries to the full sample.

    The statistic's error is assumed to shrink like ``n ** -rate``: 0.5 for smooth statistics, 1
    for a maximum. Deviations from the estimate are multiplied by ``(m / n) ** rate``, and without
    replacement also by ``1 / sqrt(1 - m / n)``. ``replicates`` are not rescaled.
    """

    m: int = field(metadata=STATIC)
    replace: bool = field(default=False, metadata=STATIC)
    rate: float = field(default=0.5, metadata=STATIC)

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", whole_number("m", self.m))
        flag("replace", self.replace)
        if not 0 < real_number("rate", self.rate) < math.inf:
            raise ValueError(f"rate must be positive, such as 0.5 for root n, not {self.rate}.")

    def plan(self, *data: Any) -> Plan:
        if self.replace:
            return WithReplacement(row_count(data), self.m)
        return subsets(row_count(data), self.m, exact=False)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        if not self.replace and self.m >= row_count(sample):
            raise ValueError(
                f"Without replacement, m must be less than the {row_count(sample)} rows, not "
                f"{self.m}. Lower m, or pass replace=True."
            )
        return self

    def _traits(self, rows: int) -> Traits:
        share, smooth = self.m / rows, self.rate == 0.5
        scale = share**self.rate / (1 if self.replace else math.sqrt(1 - share))
        return Traits(
            "its corrections are derived for resamples of the full size",
            independent_rows=self.replace,
            scale=scale,
            # A smooth statistic's bias shrinks like its variance, and an extreme's like its spread.
            bias_scale=scale**2 if smooth else scale,
            # At other rates the limit is rarely symmetric, which the percentile interval assumes.
            default_method="percentile" if smooth else "basic",
        )
