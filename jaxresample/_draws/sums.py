"""A table's weighted column sums, and the total weight."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._arrays import Array, matmul
from jaxresample._graphs.nested import with_derivative_of


def by_product(weights: Array, table: Array) -> tuple[Array, Array]:
    return matmul(weights, table), weights.sum()


@jax.jit
def of_few_columns(weights: Array, table: Array) -> tuple[Array, Array]:
    either = functools.partial(lax.platform_dependent, cpu=by_product, default=_by_one_reduction)
    return with_derivative_of(by_product, either)(weights, table)


def _by_one_reduction(weights: Array, table: Array) -> tuple[Array, Array]:
    """A GPU fuses the draws into a reduction only if each weight enters it once.

    So rows go in unweighted and marked as raw, and are weighted as they are added.
    """

    def weighted(raw: Array, weight: Array, *values: Array) -> list[Array]:
        return [weight, *(jnp.where(raw, weight * value, value) for value in values)]

    def add(first: Any, second: Any) -> list[Array]:
        return [jnp.array(False), *map(lax.add, weighted(*first), weighted(*second))]

    rows = [jnp.ones(len(table), bool), weights, *table.T]
    zeros = [jnp.zeros((), each.dtype) for each in rows]
    # XLA hands back a lone row as it is, still raw.
    total, *sums = weighted(*lax.reduce(rows, zeros, add, [0]))
    return jnp.stack(sums), total
