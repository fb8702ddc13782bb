"""How close a replicate must be to the estimate to differ from it by rounding alone.

No fixed tolerance will do: a difference of means near 1e9 carries a million times the rounding
error of one near 1e3, and a count or a rank carries none. So the error is measured. Where JAX can,
it differentiates along random roundings, which no comparison or label can mistake for a real
change. Otherwise the data are moved in their last digits.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, PyTree, Sample, namespace
from jaxresample._core.choose import choose, choose_for_sample
from jaxresample._core.inspect import Problem
from jaxresample._core.run import prepare
from jaxresample._data.encodings import encodings_in
from jaxresample._jaxpr.rounding import first_order_error
from jaxresample._plans import bits
from jaxresample._plans.base import PlannedSample, Simulated
from jaxresample._plans.variates import uniform_from
from jaxresample._results.distribution import Distribution
from jaxresample._results.moments import deviations

_PROBES = 16
_SEED = np.zeros(2, np.uint32)
_NUDGE = 8  # In rounding units: a smaller one is often lost to the result's own rounding.


class Ties(NamedTuple):
    """How far from the estimate, in each component, a replicate ties with it or nearly does."""

    estimate: Array
    tolerance: Array
    reach: Array
    """The most that a shortcut's sums could lose."""

    @classmethod
    @np.errstate(invalid="ignore")
    def of(cls, problem: Problem, pilot: Array, rounding: Array) -> "Ties":
        """Judge by some of the replicates, and by the estimate's `rounding_error`."""
        xp = namespace(pilot)
        size = xp.abs(problem.estimate)
        widest = xp.nan_to_num(xp.abs(xp.abs(pilot[:64]) - size[None]), posinf=0).max(axis=0)
        reach = problem.epsilon**0.6 * (size + widest)
        return cls(problem.estimate, _tolerance(problem, pilot, rounding), reach)

    @np.errstate(invalid="ignore")
    def are_near(self, replicates: Array) -> Array:
        """Mark the replicates that miss a tie, with the estimate or its opposite, within reach."""
        xp = namespace(replicates)
        gaps = xp.abs(xp.abs(replicates) - xp.abs(self.estimate)[None])
        return ((gaps > self.tolerance[None]) & (gaps <= self.reach[None])).any(axis=1)


def _tolerance(problem: Problem, pilot: Array, rounding: Array) -> Array:
    xp, rows = namespace(pilot), sum(problem.data.sizes)
    # Fast routes add in another order, with errors that follow the spread of the data.
    gaps = xp.abs(deviations(pilot, problem.estimate))
    typical = Distribution.of(xp.where(xp.isinf(gaps), np.nan, gaps)).quantile(0.75)
    growth = math.sqrt(rows) * min(8 + math.sqrt(rows), 64)
    floor = 4 * xp.abs(problem.estimate) + growth * xp.nan_to_num(typical)
    tolerance = xp.nan_to_num(rounding + problem.epsilon * floor, posinf=0)
    # A ratio or an exponential can be tiny beside most replicates, and yet keep its digits.
    own = xp.nan_to_num(problem.epsilon**0.5 * xp.abs(problem.estimate) + 16 * growth * rounding)
    tolerance = xp.where(problem.estimate != 0, xp.minimum(tolerance, own), tolerance)
    # Where the replicates stand clear of the noise, too wide a tolerance does more harm than good.
    tolerance = xp.where(2 * typical > tolerance, xp.minimum(tolerance, typical / 16), tolerance)
    return tolerance if xp is np else lax.stop_gradient(tolerance)


def rounding_error(problem: Problem, resolution: float = 0) -> Array:
    """A generous measure of the estimate's rounding error.

    ``resolution`` is the rounding unit of the data as the caller gave them.
    """
    single = any(each.is_float32() for each in encodings_in(problem.data.arguments))
    dtype = np.dtype(np.float32) if single else problem.on_device.dtype
    resolution = max(resolution, float(np.finfo(dtype).eps))
    moves = None if problem.statistic.in_python else _by_derivatives(problem, resolution)
    if moves is not None:
        return 2 * moves
    return (2 + sum(problem.data.sizes) ** 0.25) * _by_differences(problem, resolution)


def _by_derivatives(problem: Problem, resolution: float) -> Array | None:
    engine, view = problem.engine, choose_for_sample(problem)

    def build(inputs: PyTree) -> Callable[[jax.Array], Array]:
        traced = view.restore(inputs)
        arguments = traced.on_device.arguments
        leaves = jax.tree.leaves(lax.stop_gradient(arguments))
        graph, constants, _ = engine.trace(traced.flat_statistic, arguments)

        def error(number: jax.Array) -> Array:
            key = bits.replicate_key(_SEED, number)
            errors = [_own_rounding(leaf, key, resolution) for leaf in leaves]
            return first_order_error(graph, constants, leaves, errors, number)[0]

        return error

    name = view.identity and (view.identity, "rounding", resolution)
    try:
        job = engine.prepare(build, view.inputs, name=name)
    except (NotImplementedError, TypeError, ValueError):
        return None
    moves = job.run(range(_PROBES), fixed_count=True)
    xp = namespace(moves)
    return xp.nan_to_num(xp.abs(moves), posinf=0).max(axis=0)


def _by_differences(problem: Problem, resolution: float) -> Array:
    def probed(moves_whole: bool) -> Array:
        def probes(traced: Problem) -> list[PlannedSample]:
            data = traced.on_device.arguments
            return [
                traced.part(data, Simulated(lambda at: _probe(data, at, resolution, moves_whole)))
            ]

        job = prepare(replace(problem, seed=None), choose(problem), probes)
        return job.run(range(4 * _PROBES), fixed_count=True)

    try:
        values = probed(moves_whole=True)
    except (IndexError, KeyError, ValueError):  # As scikit-learn does, for labels that were moved.
        values = probed(moves_whole=False)
    xp, (before, after) = namespace(values), values.reshape(2, 2, _PROBES, -1)
    moves = xp.sort(xp.nan_to_num(xp.abs(after - before), posinf=0), axis=1)
    # The largest moves may be chance steps across a discontinuity.
    return moves[:, -_PROBES // 4].max(axis=0) / _NUDGE


@jax.jit
def _own_rounding(values: Array, key: Array, resolution: float) -> Array:
    """An error that storing each value could have caused. Equal values share theirs."""
    upwards = bits.hash_values(key, values) & 1 == 1
    exact = (values == jnp.round(values)) & (jnp.abs(values) * resolution < 1)
    return jnp.where(exact, 0, jnp.where(upwards, values, -values) * resolution / 2)


def _probe(arguments: Sample, number: Array, resolution: float, moves_whole: bool) -> Sample:
    """The first half of the probes are the data before a nudge, and the second half after."""
    nudged, pair = jnp.divmod(number, 2 * _PROBES)
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    moved = []
    for at, leaf in enumerate(leaves):
        # One nudge is the rounding of each value; the other, of a sum of them all.
        each = _own_rounding(leaf, bits.replicate_key(_SEED, pair, len(leaves)), resolution)
        together = jnp.where(pair >> at % 4 & 1 == 1, leaf, -leaf) * jnp.finfo(leaf.dtype).eps
        aside = _stepped_aside(leaf, bits.replicate_key(_SEED, pair, at), resolution)
        # Whole numbers may be labels, which the statistic compares exactly.
        spared = ((pair >= _PROBES) | (not moves_whole)) & (leaf == jnp.round(leaf)).all(
            axis=0, keepdims=True
        )
        nudge = nudged.astype(leaf.dtype) * _NUDGE * (each + together)
        moved.append(jnp.where(spared, leaf, aside + nudge))
    return jax.tree.unflatten(structure, moved)


@jax.jit
def _stepped_aside(values: Array, key: Array, resolution: float) -> Array:
    """Off any threshold or tie, where a nudge would cause a real jump."""
    spread = jnp.abs(values - values.mean(axis=0, keepdims=True)).mean(axis=0, keepdims=True)
    constant = (values == values[:1]).all(axis=0, keepdims=True)
    reach = jnp.minimum(jnp.abs(values) * resolution**0.5, jnp.where(constant, np.inf, spread / 32))
    return values + reach * (2 * uniform_from(bits.hash_values(key, values), values.dtype) - 1)
