"""The Poisson bootstrap."""

from __future__ import annotations

from dataclasses import field
from typing import Any

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, is_traced, row_count
from jaxresample._data.labels import Labels, require_one_a_row, with_fields
from jaxresample._plans import poisson
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.cluster_ids import halves_on_device, ids_of, in_halves
from jaxresample._plans.clusters import by_cluster
from jaxresample._schemes.base import Scheme, Traits, scheme
from jaxresample._schemes.clusters import read_clusters


@scheme
class Poisson(Scheme):
    """Give the rows independent Poisson(1) counts.

    It alone serves `Batches` and sharded rows. If `explain` says that a function cannot take
    counts, wrap it in ``on_host``.

    Parameters
    ----------
    clusters
        Each row's cluster, or the name of a column. Rows that share a label share a count, which
        follows from the key, the replicate and the label's value, wherever the rows lie.

    References
    ----------
    Hanley and MacGibbon (2006). Creating non-parametric bootstrap samples using Poisson
    frequencies. Computer Methods and Programs in Biomedicine 83, 57-62.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Poisson()
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    clusters: Any = field(default=None, metadata=STATIC)

    _label_fields = ("clusters",)

    def __post_init__(self) -> None:
        if not isinstance(self.clusters, jax.Array):  # It may be traced or sharded.
            super().__post_init__()

    @property
    def paired(self) -> bool | None:  # type: ignore[override]
        return None if self.clusters is None else True

    @property
    def _streams(self) -> bool:
        return type(self) is Poisson

    def plan(self, *data: PyTree) -> Plan:
        if self.clusters is None:
            return poisson.by_place(row_count(data))
        if is_traced(self.clusters):
            return poisson.by_id(halves_on_device(self.clusters))
        clusters = self._labels("clusters")
        assert clusters.values is not None
        of_clusters = poisson.by_id(in_halves(ids_of(clusters.values)))
        return by_cluster(of_clusters, clusters, deletes=False)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        if self.clusters is None:
            return self
        if not is_traced(self.clusters):
            return with_fields(self, clusters=read_clusters(self.clusters, kept))
        require_one_a_row("clusters", len(self.clusters), len(kept))
        return self if kept.all() else with_fields(self, clusters=self.clusters[kept])

    def _traits(self, rows: int) -> Traits:
        if is_traced(self.clusters):
            return Traits("its jackknife needs concrete clusters", moves_rows=False)
        return Traits(None, clusters=self.clusters)

    def _copied_clusters(self) -> list[Labels]:
        return [self.clusters] if isinstance(self.clusters, Labels) else []
