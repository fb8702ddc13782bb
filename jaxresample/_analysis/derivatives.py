"""Derivatives of a statistic in the weights of its rows."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, namespace
from jaxresample._graphs.graph import trace
from jaxresample._plans.deletion import OneRowReweighted

_NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)


def of_weights(problem: Problem) -> Callable[[Array], Array]:
    """The flat statistic as a function of all the samples' weights, end to end."""
    weigh, dtype = problem.statistic.weigher(problem.on_device.arguments), problem.on_device.dtype
    ends = np.cumsum(problem.data.sizes)[:-1].tolist()
    return lambda weights: problem.layout.flatten(weigh(jnp.split(weights, ends)), dtype)


def influence_of(problem: Problem) -> Array:
    """Shape (rows, components), from one gradient for each component."""
    sizes, dtype = problem.data.sizes, problem.on_device.dtype
    problem.require_room(sum(sizes), "Return fewer values from the statistic.")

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


def second_derivative(function: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Of a function of one number, at zero."""
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    if "custom_vjp_call" in trace(function, zero)[0].primitive_names():
        # Its rule serves one reverse pass, and promises nothing about a second.
        slope, step = jax.jacrev(function), float(jnp.finfo(dtype).eps) ** (1 / 6)
        after, before = jax.vmap(slope)(jnp.array([step, -step], dtype))
        return (after - before) / (2 * step)
    return jax.jvp(lambda at: jax.jvp(function, (at,), (one,))[1], (zero,), (one,))[1]


def curvature(problem: Problem) -> Callable[[], Array]:
    """Trace now, and return a function that computes the second-order bias."""
    dtype, statistic = problem.on_device.dtype, problem.statistic

    def build(sample: int, rows: int) -> Callable[[Array], Array]:
        # The route hands whatever it is given to the plan, so it can be given the token itself.
        route = statistic.route(problem.varying_one(sample, OneRowReweighted()))

        def half_bend(row: Array) -> Array:
            def moved(step: Array) -> Array:
                return problem.layout.flatten(
                    route((row, 1 + step - step / rows, 1 - step / rows)), dtype
                )

            return second_derivative(moved, dtype) / 2

        return half_bend

    jobs = {
        problem.engine.prepare(functools.partial(build, at, rows)): rows
        for at, rows in enumerate(problem.data.sizes)
    }
    return lambda: sum(job.run(range(rows), snug=True).sum(axis=0) for job, rows in jobs.items())
