"""The smoothed bootstrap."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxresample._base.arrays import PyTree, Sample, as_table, from_table, root, take
from jaxresample._data.encodings import table_as_written
from jaxresample._data.options import not_negative
from jaxresample._plans import bits, variates
from jaxresample._plans.base import Plan, Simulated
from jaxresample._plans.indices import indices
from jaxresample._schemes.base import Scheme, Traits, scheme
from jaxresample._schemes.parametric import FROM_A_FIT


@scheme
class Smoothed(Scheme):
    """Resample rows, and add normal noise to them.

    The noise widens the distribution: nothing is shrunk to make up for it.

    Parameters
    ----------
    bandwidth
        The noise's standard deviation: one number, or one for each column. The default is
        Silverman's normal reference rule.

    References
    ----------
    Silverman and Young (1987). The bootstrap: to smooth or not to smooth? Biometrika 74, 469-479.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Smoothed(0.1)
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    bandwidth: ArrayLike | None = None

    _alters_values = True

    def plan(self, *data: PyTree) -> Plan:
        table = as_table(data)
        rows, columns = table.shape
        if self.bandwidth is None:
            factor = (4 / (columns + 2) / rows) ** (1 / (columns + 4))
            bandwidth = factor * root(table.var(axis=0, ddof=1))
        else:
            bandwidth = jnp.asarray(self.bandwidth).astype(table.dtype)
            if bandwidth.ndim:
                written = table_as_written(from_table(np.arange(columns)[None], data))[0]
                bandwidth = bandwidth[np.argsort(written)]

        def draw(key: jax.Array) -> Sample:
            noise = variates.normal(bits.skip(key, rows), table.shape, table.dtype)
            # With `draw_rows`, XLA fuses this and the noise into a loop half as fast.
            drawn = take(table, indices(key, rows, rows))
            return from_table(drawn + bandwidth.reshape(1, -1) * noise, data)

        return Simulated(draw)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        if self.bandwidth is not None:
            not_negative("bandwidth", self.bandwidth)
            columns = as_table(sample).shape[1]
            if np.shape(self.bandwidth) not in ((), (columns,)):
                raise ValueError(f"bandwidth must be one number, or {columns}: one a column.")
        return self

    def _traits(self, rows: int) -> Traits:
        return replace(FROM_A_FIT, moves_rows=True)
