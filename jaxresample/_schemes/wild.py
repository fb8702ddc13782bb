"""The wild bootstrap."""

from __future__ import annotations

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxresample._base.arrays import PyTree, Sample, along_rows, take
from jaxresample._data.columns import without_encodings
from jaxresample._data.labels import with_fields
from jaxresample._plans.base import STATIC, Plan, Simulated
from jaxresample._plans.variates import coin_flips
from jaxresample._schemes.base import Scheme, scheme
from jaxresample._schemes.clusters import read_clusters
from jaxresample._schemes.residuals import FixedX


@scheme
class Wild(FixedX):
    """Keep x, and give each residual a random sign (Rademacher weights).

    The variance may differ from row to row. The data arguments are x and y.

    Parameters
    ----------
    model
        A JAX model, such as ``jrs.models.linear()``.
    clusters
        Each row's cluster, or the name of a column. A cluster's residuals share one sign.

    References
    ----------
    Wu (1986). Jackknife, bootstrap and other resampling methods in regression analysis. Annals
    of Statistics 14, 1261-1295.

    Examples
    --------
    >>> import jaxresample as jrs, numpy as np
    >>> x = np.linspace(0, 1, 200)
    >>> y = x + np.random.default_rng(0).normal(size=200)
    >>> scheme = jrs.schemes.Wild(jrs.models.linear())
    >>> boot = jrs.bootstrap(jrs.stats.ols, x, y, key=0, scheme=scheme)
    >>> round(float(boot.se[1]), 1)
    0.2
    """

    clusters: ArrayLike | str | None = field(default=None, metadata=STATIC)

    _label_fields = ("clusters",)

    def plan(self, *data: PyTree) -> Plan:
        x, y = data[0], without_encodings(data[1])
        mirrored = y - 2 * self._residuals(x, y)

        def draw(key: jax.Array) -> Sample:
            if self.clusters is None:
                flipped = coin_flips(key, len(y))
            else:
                clusters = self._labels("clusters")
                flipped = take(coin_flips(key, clusters.count), clusters.codes)
            return x, jnp.where(along_rows(flipped, y), mirrored, y)

        return Simulated(draw)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        super()._for_data(sample, kept)
        if self.clusters is None:
            return self
        return with_fields(self, clusters=read_clusters(self.clusters, kept))
