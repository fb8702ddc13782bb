"""The pigeonhole bootstrap, for two crossed factors."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._base.errors import warn
from jaxresample._data.labels import Labels, with_fields
from jaxresample._plans import bits
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.replacement import WithReplacement
from jaxresample._schemes.base import Scheme, scheme
from jaxresample._schemes.clusters import read_clusters


@scheme
class Crossed(Scheme):
    """Resample two crossed factors, such as users and items, each on its own.

    A row's weight is the product of its two labels' counts. If `explain` says that a function
    cannot take weights, wrap it in ``on_host``.

    Parameters
    ----------
    a, b
        Each row's level of the factor, or the name of a column.

    References
    ----------
    Owen (2007). The pigeonhole bootstrap. Annals of Applied Statistics 1, 386-411.

    Examples
    --------
    >>> import jaxresample as jrs, numpy as np
    >>> users, items = np.divmod(np.arange(400), 20)
    >>> x = np.random.default_rng(0).normal(scale=2, size=400)
    >>> scheme = jrs.schemes.Crossed(users, items)
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    a: ArrayLike | str = field(metadata=STATIC)
    b: ArrayLike | str = field(metadata=STATIC)

    paired = True
    _label_fields = ("a", "b")

    def plan(self, *data: PyTree) -> Plan:
        return _CrossedCounts(self._labels("a"), self._labels("b"))

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        remedy = "Each factor of Crossed needs that many labels, or intervals are too narrow."
        a, b = (read_clusters(each, kept, remedy) for each in (self.a, self.b))
        if len(np.unique(a.codes.astype(np.int64) * b.count + b.codes)) == max(a.count, b.count):
            warn(
                "One factor of Crossed is nested in the other, so its variance is counted twice. "
                "Use Clusters with the coarser labels."
            )
        return with_fields(self, a=a, b=b)

    def _copied_clusters(self) -> list[Labels]:
        return [self._labels("a"), self._labels("b")]


@dataclass(frozen=True, eq=False)
class _CrossedCounts(Plan):
    """A row's weight is the product of how often each of its labels was drawn."""

    a: Labels
    b: Labels

    gives_data = False

    @property
    def cluster_codes(self) -> np.ndarray:
        return self.a.codes

    def weights(self, rows: int, dtype: DTypeLike, key: jax.Array) -> jax.Array:
        def of(factor: Labels, number: int) -> jax.Array:
            own = bits.replicate_key(jax.random.key_data(key), np.int32(number))
            plan = by_cluster(WithReplacement(factor.count, factor.count), factor, deletes=False)
            return plan.weights(rows, dtype, own)

        return of(self.a, 0) * of(self.b, 1)
