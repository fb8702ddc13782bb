"""Applies a plan for whole clusters to their rows."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxresample._base.arrays import PyTree, take
from jaxresample._data.labels import Labels
from jaxresample._engine import Placement
from jaxresample._plans.base import (
    STATIC,
    KeyOrNumber,
    Paddable,
    Plan,
    Totals,
    capacity_for,
    extended,
    paddable,
)

_LEAST_CAPACITY = 256  # For clusters, unless the rows' is less.


@paddable
class Clustered(Paddable):
    """Gives each row what ``of_clusters`` gives its cluster."""

    of_clusters: Plan
    codes: np.ndarray
    """Each row's cluster."""
    sizes: np.ndarray
    """Each cluster's number of rows."""
    deletes: bool = field(default=False, metadata=STATIC)
    """Whether clusters are only left out, so that the other rows keep their order."""

    sums_ahead = True

    @property
    def gives_data(self) -> bool:
        return self.of_clusters.gives_data and self._is_balanced

    @property
    def whole_weights(self) -> bool:
        return self.of_clusters.whole_weights

    @property
    def _is_balanced(self) -> bool:
        return not self.is_padded and bool(self.sizes.min() == self.sizes.max())

    @property
    def cluster_codes(self) -> np.ndarray | None:
        return None if self.deletes else self.codes

    def total(self, rows: int) -> int | None:
        drawn = self.of_clusters.total(len(self.sizes))
        return drawn * int(self.sizes[0]) if drawn and self._is_balanced else None

    def padded(self, rows: int, capacity: int) -> Plan | None:
        count = capacity_for(len(self.sizes), min(capacity, _LEAST_CAPACITY))
        if (of_clusters := self.of_clusters.padded(len(self.sizes), count)) is None:
            return None
        codes, sizes = extended(self.codes, capacity, 0), extended(self.sizes, count, 0)
        return Clustered(of_clusters, codes, sizes, self.deletes, used=np.int32(rows))

    def resample(self, sample: PyTree, key: KeyOrNumber) -> PyTree:
        """Put each drawn cluster in one cluster's own places. With fewer, rows keep their order."""
        order = np.argsort(self.codes, kind="stable").astype(np.int32)
        members = jnp.asarray(order.reshape(len(self.sizes), -1))
        rows = self.of_clusters.resample(members, key).reshape(-1)
        if (np.diff(self.codes) >= 0).all():
            return take(sample, rows)
        if len(rows) < members.size:
            return take(sample, jnp.sort(rows))
        return take(sample, take(rows, np.argsort(order).astype(np.int32)))

    def weights(self, rows: int, dtype: DTypeLike, key: KeyOrNumber) -> jax.Array:
        return self._masked(take(self.of_clusters.weights(len(self.sizes), dtype, key), self.codes))

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        """Sum each cluster once, so that a replicate's cost follows clusters, not rows."""
        sums = jax.ops.segment_sum(self._masked(table), self.codes, len(self.sizes))
        with_sizes = jnp.column_stack([sums, jnp.asarray(self.sizes, table.dtype)])
        of_clusters = self.of_clusters.totals(with_sizes, placement)

        def totals(key: KeyOrNumber) -> tuple[jax.Array, jax.Array]:
            drawn, _ = of_clusters(key)
            return drawn[:-1], drawn[-1]

        return totals


def by_cluster(plan: Plan, clusters: Labels | None, deletes: bool = True) -> Plan:
    """Return ``plan`` for whole clusters, if there are any. Pass deletes=False if it draws them."""
    return plan if clusters is None else Clustered(plan, clusters.codes, clusters.sizes, deletes)
