"""Derivatives of a statistic in the weights of its rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis import differences
from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, namespace, take
from jaxresample._engine import Job
from jaxresample._graphs.graph import trace
from jaxresample._plans.deletion import OneRowReweighted
from jaxresample._statistics.base import LacksWeights
from jaxresample._statistics.derived import Derived

_NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)
_TRIAL_MOVES = 12
_LARGEST_SHARE_MISSED = 0.25


def of_weights(problem: Problem) -> Callable[[Array], Array]:
    """The flat statistic as a function of all the samples' weights, end to end."""
    weigh = problem.statistic.weigher_at_full_size(problem.on_device.arguments)
    dtype = problem.on_device.dtype
    ends = np.cumsum(problem.data.sizes)[:-1].tolist()
    return lambda weights: problem.layout.flatten(weigh(jnp.split(weights, ends)), dtype)


def influence_of(problem: Problem) -> Array:
    """Shape (rows, components), from one gradient for each component."""
    sizes, dtype = problem.data.sizes, problem.on_device.dtype
    problem.require_room(sum(sizes), "Return fewer values from the statistic.")
    if _needs_differences(problem):
        slopes = _along_each_row(problem, lambda moved, _: differences.slope(moved, dtype))()
        return np.concatenate([len(each) * each for each in slopes])

    def build() -> Callable[[Array], Array]:
        _, pull_back = jax.vjp(of_weights(problem), jnp.ones(sum(sizes), dtype))

        def gradient(component: Array) -> Array:
            return pull_back(jax.nn.one_hot(component, problem.layout.size, dtype=dtype))[0]

        return gradient

    def build_forward() -> Callable[[Array], Array]:
        statistic, ones = of_weights(problem), jnp.ones(sum(sizes), dtype)
        return lambda row: jax.jvp(
            statistic, (ones,), (jax.nn.one_hot(row, len(ones), dtype=dtype),)
        )[1]

    try:
        job = problem.engine.prepare(build)
    except LacksWeights:
        raise
    except _NO_DERIVATIVE:  # A while loop has only the forward mode, which takes a pass a row.
        try:
            job = problem.engine.prepare(build_forward)
        except _NO_DERIVATIVE as error:
            raise TypeError(
                f"JAX cannot differentiate {problem.statistic.name} in either mode. Use "
                "jrs.positive_jackknife, which needs no derivative."
            ) from error
        gradients = job.run(range(sum(sizes)), snug=True)
    else:
        gradients = job.run(range(problem.layout.size), snug=True).T
    xp = namespace(gradients)
    # Mass that moves to one row comes evenly from all the rows of its sample.
    samples = xp.split(gradients, np.cumsum(sizes)[:-1].tolist())
    return xp.concatenate(
        [len(each) * (each - each.mean(axis=0, keepdims=True)) for each in samples]
    )


def misses_jumps(problem: Problem, influence: Array) -> bool:
    """Whether a derived statistic moves by steps, as a median does, which derivatives cannot see.

    Large random changes of all the weights are compared with what the influence predicts.
    """
    if problem.engine.traced or not (problem.outline and problem.outline.may_jump):
        return False
    sizes = problem.data.sizes
    rng = np.random.default_rng(0)
    moves = np.hstack([rng.uniform(-0.5, 0.5, (_TRIAL_MOVES, size)) for size in sizes])
    for part in np.split(moves, np.cumsum(sizes)[:-1], axis=1):
        part -= part.mean(axis=1, keepdims=True)

    def build() -> Callable[[Array], Array]:
        statistic = of_weights(problem)
        return lambda at: (statistic(1 + take(moves, at)) - statistic(1 - take(moves, at))) / 2

    found = problem.engine.prepare(build).run(range(_TRIAL_MOVES), snug=True)
    predicted = moves @ (influence / np.repeat(sizes, sizes)[:, None])
    missed, seen = (np.linalg.norm(each, axis=0) for each in (found - predicted, found))
    return bool(
        (
            missed > _LARGEST_SHARE_MISSED * seen + problem.epsilon**0.75 * np.abs(problem.estimate)
        ).any()
    )


def _needs_differences(problem: Problem) -> bool:
    """An SVD has no derivative where two of its values meet, as in a balanced design."""
    precise = not problem.engine.traced and problem.on_device.dtype == np.float64
    return precise and problem.outline is not None and "svd" in problem.outline.kinds


def second_derivative(function: Callable[[Array], Array], problem: Problem, rows: int = 0) -> Array:
    """Of a function of one number, at zero. ``rows`` is as for `differences.bend`."""
    dtype = problem.on_device.dtype
    if _needs_differences(problem):
        return differences.bend(function, dtype, rows)
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    if "custom_vjp_call" in trace(function, zero)[0].primitive_names():
        # Its rule serves one reverse pass, and promises nothing about a second.
        slope, step = jax.jacrev(function), float(jnp.finfo(dtype).eps) ** (1 / 6)
        after, before = jax.vmap(slope)(jnp.array([step, -step], dtype))
        return (after - before) / (2 * step)
    return jax.jvp(lambda at: jax.jvp(function, (at,), (one,))[1], (zero,), (one,))[1]


def curvature(problem: Problem) -> Callable[[], Array]:
    """Trace now, and return a function that computes the second-order bias."""
    bends = _along_each_row(problem, lambda moved, rows: second_derivative(moved, problem, rows))
    return lambda: sum(each.sum(axis=0) for each in bends()) / 2


def _along_each_row(problem: Problem, derivative: Callable) -> Callable[[], list[Array]]:
    """For each sample, a ``derivative`` of the statistic as mass moves to each row."""
    dtype, statistic = problem.on_device.dtype, problem.statistic

    def job(sample: int, careful: bool) -> Job:
        rows = problem.data.sizes[sample]

        def build() -> Callable[[Array], Array]:
            # The route hands whatever it is given to the plan, so it can be given the token itself.
            parts = problem.varying_one(sample, OneRowReweighted(0))
            route = statistic.careful_route(parts) if careful else statistic.route(parts)

            def of_row(row: Array) -> Array:
                def moved(step: Array) -> Array:
                    value = route((row, 1 + step - step / rows, 1 - step / rows))
                    return problem.layout.flatten(value, dtype)

                # An unsure route's NaN has derivative zero, and must not be lost.
                return derivative(moved, rows) + 0 * moved(jnp.zeros((), dtype))

            return of_row

        return problem.engine.prepare(build)

    # A trace cannot look at the sums of a derived form, and go back if they cancelled.
    careful = problem.engine.traced and isinstance(statistic, Derived)
    jobs = [job(at, careful) for at in range(len(problem.data.sizes))]

    def run(sample: int) -> Array:
        rows = range(problem.data.sizes[sample])
        found = jobs[sample].run(rows, snug=True)
        if problem.engine.traced or not (np.isnan(found) & np.isfinite(problem.estimate)).any():
            return found
        return job(sample, careful=True).run(rows, snug=True)

    return lambda: list(map(run, range(len(jobs))))
