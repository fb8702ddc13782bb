"""Applies a plan for whole clusters to their rows."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Tree, group_sums, take
from jaxresample._engine import Placement
from jaxresample._inputs.labels import Labels
from jaxresample._plans.base import Plan, Totals


@dataclass(frozen=True, eq=False)
class Clustered(Plan):
    of_clusters: Plan
    clusters: Labels

    sums_ahead = True

    @property
    def gives_data(self) -> bool:
        sizes = self.clusters.sizes
        return self.of_clusters.gives_data and bool(sizes.min() == sizes.max())

    def total(self, rows: int) -> int | None:
        drawn = self.of_clusters.total(self.clusters.count)
        return drawn * int(self.clusters.sizes[0]) if drawn and self.gives_data else None

    def resample(self, sample: Tree, token: Any) -> Tree:
        """Each drawn cluster fills one cluster's own places. With fewer, rows keep their order."""
        members = jnp.asarray(self.clusters.order.reshape(self.clusters.count, -1))
        rows = self.of_clusters.resample(members, token).reshape(-1)
        if (np.diff(self.clusters.codes) >= 0).all():
            return take(sample, rows)
        if len(rows) < members.size:
            return take(sample, jnp.sort(rows))
        return take(sample, take(rows, np.argsort(self.clusters.order).astype(np.int32)))

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        return take(
            self.of_clusters.weights(self.clusters.count, dtype, token), self.clusters.codes
        )

    def totals(self, table: Array, placement: Placement) -> Totals:
        """Sum each cluster once, so that a replicate's cost follows clusters, not rows."""
        sums = group_sums(table, self.clusters.codes)
        sizes = jnp.asarray(self.clusters.sizes, table.dtype)
        return totals_of_rows(self.of_clusters.totals(jnp.column_stack([sums, sizes]), placement))


def totals_of_rows(of_clusters: Totals) -> Totals:
    """From the totals of a table whose last column is each cluster's size."""

    def totals(token: Any) -> tuple[Array, Array]:
        drawn, _ = of_clusters(token)
        return drawn[:-1], drawn[-1]

    return totals


def by_cluster(plan: Plan, clusters: Labels | None) -> Plan:
    return plan if clusters is None else Clustered(plan, clusters)
