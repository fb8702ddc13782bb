"""Schemes that draw new values from a fitted distribution."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Sample, Tree, as_table, from_table, matmul, root, take
from jaxresample._draws import bits, variates
from jaxresample._draws.indices import indices
from jaxresample._inputs.arguments import not_negative
from jaxresample._inputs.order import as_given, table_as_written
from jaxresample._plans.base import Plan, Simulated
from jaxresample._schemes.base import STATIC, Scheme, Traits, scheme

_SIMULATED = Traits(
    "the data's jackknife does not give the acceleration of a fitted distribution",
    independent_rows=True,
    moves_rows=False,
)


@scheme
class Normal(Scheme):
    """Draw from the normal distribution with the sample's mean and covariance (divisor n - 1).

    Paired columns are drawn jointly. The covariance may be singular.
    """

    _alters_values = True

    def plan(self, *data: Any) -> Plan:
        table = as_table(data)
        mean = table.mean(axis=0, keepdims=True)
        mean += (table - mean).mean(axis=0, keepdims=True)
        factor = _cholesky(matmul((table - mean).T, table - mean) / (len(table) - 1))

        def draw(key: Array) -> Sample:
            noise = variates.normal(key, table.shape, table.dtype)
            return from_table(mean + matmul(noise, factor), data)

        return Simulated(draw)

    def _traits(self, rows: int) -> Traits:
        return replace(_SIMULATED, moves_rows=True)


@scheme
class Parametric(Scheme):
    """Draw each resample as ``sample(key, *data)``, which returns data of the same shapes."""

    sample: Callable[..., Tree] = field(metadata=STATIC)

    _spans_samples = _alters_values = True

    def __post_init__(self) -> None:
        if not callable(self.sample):
            raise TypeError("Parametric needs a function, sample(key, *data) -> data.")

    def plan(self, *data: Any) -> Plan:
        return Simulated(lambda key: self.sample(key, *as_given(data)))

    def _traits(self, rows: int) -> Traits:
        return _SIMULATED


@scheme
class Smoothed(Scheme):
    """Resample rows, and add normal noise with standard deviation ``bandwidth``.

    ``bandwidth`` is one number or one a column. The default is Silverman's normal reference rule.
    The noise widens the distribution: nothing is shrunk to make up for it.
    """

    bandwidth: Any = None

    _alters_values = True

    def plan(self, *data: Any) -> Plan:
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

        def draw(key: Array) -> Sample:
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
        return replace(_SIMULATED, moves_rows=True)


@jax.jit
def _cholesky(covariance: Array) -> Array:
    """An upper factor with a row of zeros for each column that the ones before it determine."""
    floors = 8 * len(covariance) * jnp.finfo(covariance.dtype).eps * jnp.diagonal(covariance)

    def peel(rest: Array, column: Array) -> tuple[Array, Array]:
        determined = rest[column, column] <= floors[column]
        pivot = jnp.where(determined, 1, rest[column, column])
        row = jnp.where(determined, 0, rest[column] / jnp.sqrt(pivot))
        return rest - jnp.outer(row, row), row

    return jnp.triu(lax.scan(peel, covariance, jnp.arange(len(covariance)))[1])
