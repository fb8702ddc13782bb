"""The cluster bootstrap, and the checks on the number of clusters."""

from __future__ import annotations

from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._base.errors import warn
from jaxresample._data.labels import Labels, labels_for, with_fields
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.replacement import within_strata
from jaxresample._schemes.base import Scheme, Traits, scheme
from jaxresample._schemes.stratified import warn_of_small_strata

FEW_CLUSTERS = 10
_USE_JACKKNIFE = "Bootstrap intervals are too narrow; prefer jackknife(..., clusters=labels).ci()."


@scheme
class Clusters(Scheme):
    """Resample whole clusters, optionally within strata.

    Clusters of unequal size give the rows weights. If `explain` says that a function cannot take
    them, wrap it in ``on_host``.

    Parameters
    ----------
    labels
        Each row's cluster, or the name of a column.
    strata
        Each row's stratum, or the name of a column. A cluster must lie in one stratum.

    References
    ----------
    Field and Welsh (2007). Bootstrapping clustered data. JRSS B 69, 369-390.

    Examples
    --------
    >>> import jaxresample as jrs, numpy as np
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Clusters(np.arange(len(x)) // 2)
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.3
    """

    labels: ArrayLike | str = field(metadata=STATIC)
    strata: ArrayLike | str | None = field(default=None, metadata=STATIC)

    paired = _plan_pads = True
    _label_fields = ("labels", "strata")

    def plan(self, *data: PyTree) -> Plan:
        of_clusters = within_strata(self._strata_of_clusters())
        return by_cluster(of_clusters, self._labels("labels"), deletes=False)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        clusters, strata = read_clusters(self.labels, kept), labels_for(self.strata, "strata", kept)
        settled = with_fields(self, labels=clusters, strata=strata)
        warn_of_small_strata(settled._strata_of_clusters(), "cluster")
        return settled

    def _traits(self, rows: int) -> Traits:
        clusters, strata = self._labels("labels"), self._strata_of_clusters()
        return Traits(None, units=clusters.count, strata=strata, clusters=clusters)

    def _copied_clusters(self) -> list[Labels]:
        return [self._labels("labels")]

    def _strata_of_clusters(self) -> Labels:
        clusters = self._labels("labels")
        if self.strata is None:
            return Labels.single(clusters.count)
        strata = self._labels("strata")
        codes = strata.codes[clusters.first_rows]
        strays = codes[clusters.codes] != strata.codes
        if strays.any():
            raise ValueError(
                f"Each cluster must lie in one stratum, but the cluster of row {strays.argmax()} "
                "spans several. If strata reuse cluster labels, name both columns, as in "
                "Clusters(['stratum', 'cluster'], strata='stratum')."
            )
        return Labels(codes, "strata")


def read_clusters(values: object, kept: np.ndarray, remedy: str = _USE_JACKKNIFE) -> Labels:
    """Return the clusters of the rows that are kept, and check that there are enough."""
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
