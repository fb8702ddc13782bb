"""How close a replicate must be to the estimate to differ from it by rounding alone.

No fixed tolerance will do: a difference of means near 1e9 carries a million times the rounding
error of one near 1e3. So the error is measured, by moving the data in their last digits.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, Sample, namespace
from jaxresample._draws import bits
from jaxresample._draws.variates import uniform_from
from jaxresample._plans.base import Part, Simulated
from jaxresample._results.distribution import Distribution
from jaxresample._results.moments import deviations

_PROBES = 16  # Of each of two kinds, and each is a pair of evaluations.
_SEED = np.zeros(2, np.uint32)


@np.errstate(invalid="ignore")
def tie_tolerance(problem: Problem, replicates: Array, resolution: float) -> Array:
    """``resolution`` is the rounding unit of the data as the caller gave them."""
    xp, rows = namespace(replicates), sum(problem.data.sizes)
    resolution = max(resolution, problem.epsilon)

    def probes(traced: Problem) -> list[Part]:
        data = traced.on_device.arguments
        return [traced.part(data, Simulated(lambda number: _probe(data, number, resolution)))]

    values = problem.job(probes, ("probes", resolution)).run(range(4 * _PROBES), snug=True)
    before, after = values.reshape(2, 2, _PROBES, -1)
    moves = xp.sort(xp.nan_to_num(xp.abs(after - before), posinf=0), axis=1)
    # The largest move may be a chance step across a discontinuity.
    measured = (2 + rows**0.25) * moves[:, -2].max(axis=0)

    # Fast routes add in another order, with errors that follow the spread of the data.
    gaps = xp.abs(deviations(replicates[:: len(replicates) // 1024 + 1], problem.estimate))
    typical = Distribution.of(gaps).quantile(0.75)
    floor = 4 * xp.abs(problem.estimate) + 64 * math.sqrt(rows) * xp.nan_to_num(typical)
    tolerance = xp.nan_to_num(measured + problem.epsilon * floor, posinf=0)
    return tolerance if xp is np else lax.stop_gradient(tolerance)


def _probe(arguments: Sample, number: Array, resolution: float) -> Sample:
    """The first half of the probes are the data before a nudge, and the second half after."""
    nudged, pair = jnp.divmod(number, 2 * _PROBES)
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    moved = []
    for at, leaf in enumerate(leaves):
        key, upwards = bits.replicate_key(_SEED, pair, at), pair >> at % 4
        moved.append(_moved(leaf, key, upwards, pair >= _PROBES, nudged, resolution))
    return jax.tree.unflatten(structure, moved)


@jax.jit
def _moved(
    values: Array,
    key: Array,
    upwards: Array,
    spare_integers: Array,
    nudged: Array,
    resolution: float,
) -> Array:
    """Equal values move together, so that ranks within an argument never change."""
    draws = bits.hash_values(key, values)
    # Both of a pair first step off any threshold or tie, where a nudge would cause a real jump.
    spread = jnp.abs(values - values.mean(axis=0, keepdims=True)).mean(axis=0, keepdims=True)
    reach = jnp.minimum(jnp.abs(values) * resolution**0.5, spread * 2.0**-10)
    moved = values + reach * (2 * uniform_from(draws, values.dtype) - 1)
    # One nudge is the rounding of each value; the other, of a sum of them all.
    each = jnp.where(draws & 1 == 1, resolution, -resolution) / 2
    together = jnp.where(upwards & 1 == 1, 1, -1) * float(jnp.finfo(values.dtype).eps)
    moved = moved + nudged.astype(values.dtype) * (each + together) * moved
    # Whole numbers may be labels, which the statistic compares exactly.
    whole = (values == jnp.round(values)).all(axis=0, keepdims=True)
    return jnp.where(spare_integers & whole, values, moved)
