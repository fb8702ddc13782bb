"""The parametric bootstrap from a normal distribution."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._base.arrays import PyTree, Sample, as_table, from_table, matmul
from jaxresample._plans import variates
from jaxresample._plans.base import Plan, Simulated
from jaxresample._schemes.base import Scheme, Traits, scheme
from jaxresample._schemes.parametric import FROM_A_FIT


@scheme
class Normal(Scheme):
    """Draw from the normal distribution with the sample's mean and covariance (divisor n - 1).

    Paired columns are drawn jointly. The covariance may be singular.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Normal()
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    _alters_values = True

    def plan(self, *data: PyTree) -> Plan:
        table = as_table(data)
        mean = table.mean(axis=0, keepdims=True)
        mean += (table - mean).mean(axis=0, keepdims=True)
        factor = _cholesky(matmul((table - mean).T, table - mean) / (len(table) - 1))

        def draw(key: jax.Array) -> Sample:
            noise = variates.normal(key, table.shape, table.dtype)
            return from_table(mean + matmul(noise, factor), data)

        return Simulated(draw)

    def _traits(self, rows: int) -> Traits:
        return replace(FROM_A_FIT, moves_rows=True)


@jax.jit
def _cholesky(covariance: jax.Array) -> jax.Array:
    """Return an upper factor, with a row of zeros for each column that earlier ones determine."""
    floors = 8 * len(covariance) * jnp.finfo(covariance.dtype).eps * jnp.diagonal(covariance)

    def peel(rest: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
        determined = rest[column, column] <= floors[column]
        pivot = jnp.where(determined, 1, rest[column, column])
        row = jnp.where(determined, 0, rest[column] / jnp.sqrt(pivot))
        return rest - jnp.outer(row, row), row

    return jnp.triu(lax.scan(peel, covariance, jnp.arange(len(covariance)))[1])
