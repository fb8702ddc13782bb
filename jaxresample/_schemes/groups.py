"""Schemes for stratified and clustered samples."""

from dataclasses import field
from typing import Any

import numpy as np

from jaxresample._arrays import Sample
from jaxresample._errors import warn
from jaxresample._inputs.labels import Labels, labels_for, labels_or_name
from jaxresample._plans.base import Plan
from jaxresample._plans.clusters import Clustered
from jaxresample._plans.crossed import Product
from jaxresample._plans.independent import within_strata
from jaxresample._schemes.base import STATIC, Scheme, Traits, scheme

FEW_CLUSTERS = 10
_USE_JACKKNIFE = "Bootstrap intervals are too narrow; prefer jackknife(..., clusters=labels).ci()."


@scheme
class Stratified(Scheme):
    """Resample within each stratum. Every row is replaced by one with the same label."""

    labels: Any = field(metadata=STATIC)

    paired = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", labels_or_name(self.labels, "labels"))

    def plan(self, *data: Any) -> Plan:
        return within_strata(self.labels)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        strata = self.labels.for_rows(kept)
        _warn_of_lone_units(strata, "row")
        return Stratified(strata)

    def _traits(self, rows: int) -> Traits:
        return Traits(None, units=rows, strata=self.labels)


@scheme
class Clusters(Scheme):
    """Resample whole clusters, optionally within ``strata``. Both have one label a row.

    Clusters of unequal size give the rows weights. If `explain` says that a function cannot take
    them, wrap it in ``on_host``.
    """

    labels: Any = field(metadata=STATIC)
    strata: Any = field(default=None, metadata=STATIC)

    paired = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", labels_or_name(self.labels, "labels"))
        if self.strata is not None:
            object.__setattr__(self, "strata", labels_or_name(self.strata, "strata"))

    def plan(self, *data: Any) -> Plan:
        return Clustered(within_strata(self._strata_of_clusters()), self.labels)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        settled = Clusters(
            read_clusters(self.labels, kept), labels_for(self.strata, "strata", kept)
        )
        _warn_of_lone_units(settled._strata_of_clusters(), "cluster")
        return settled

    def _traits(self, rows: int) -> Traits:
        strata = self._strata_of_clusters()
        return Traits(None, units=self.labels.count, strata=strata, clusters=self.labels)

    def _strata_of_clusters(self) -> Labels:
        if self.strata is None:
            return Labels.single(self.labels.count)
        codes = self.strata.codes[self.labels.order[self.labels.starts]]
        strays = codes[self.labels.codes] != self.strata.codes
        if strays.any():
            raise ValueError(
                f"Each cluster must lie in one stratum, but the cluster of row {strays.argmax()} "
                "spans several. If strata reuse cluster labels, make the labels unique."
            )
        return Labels(codes, "strata")


@scheme
class Crossed(Scheme):
    """Two-way clusters, such as users and items: ``a`` and ``b`` each have one label a row.

    Each factor is resampled on its own, and a row's weight is the product of its labels' counts
    (Owen, 2007). If `explain` says that a function cannot take weights, wrap it in ``on_host``.
    """

    a: Any = field(metadata=STATIC)
    b: Any = field(metadata=STATIC)

    paired = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "a", labels_or_name(self.a, "a"))
        object.__setattr__(self, "b", labels_or_name(self.b, "b"))

    def plan(self, *data: Any) -> Plan:
        return Product(self.a, self.b)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        remedy = "Each factor of Crossed needs that many labels, or intervals are too narrow."
        a, b = (read_clusters(each, kept, remedy) for each in (self.a, self.b))
        if len(np.unique(a.codes.astype(np.int64) * b.count + b.codes)) == max(a.count, b.count):
            warn(
                "One factor of Crossed is nested in the other, so its variance is counted twice. "
                "Use Clusters with the coarser labels."
            )
        return Crossed(a, b)


def read_clusters(values: Any, kept: np.ndarray, remedy: str = _USE_JACKKNIFE) -> Labels:
    clusters = Labels.read(values, "clusters").for_rows(kept)
    check_cluster_count(clusters.count, remedy)
    return clusters


def check_cluster_count(count: int, remedy: str = _USE_JACKKNIFE) -> None:
    if count < 2:
        raise ValueError(
            "There is a single cluster, so nothing varies between clusters. Pass labels for at "
            "least two clusters, or resample rows."
        )
    if count < FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters. With fewer than {FEW_CLUSTERS}, standard "
            f"errors are noisy. {remedy}"
        )


def _warn_of_lone_units(strata: Labels, unit: str) -> None:
    if lone := int((strata.sizes == 1).sum()):
        warn(
            f"{lone} of the strata have one {unit} only. They add no variance, so the standard "
            "error is too small. Merge each with a similar stratum."
        )
