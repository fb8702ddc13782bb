"""Derivatives of a statistic in the weights of its rows."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, Sample, matmul, namespace, take
from jaxresample._base.errors import warn
from jaxresample._core.choose import choose
from jaxresample._core.inspect import Problem
from jaxresample._core.run import Router, parts_varying, prepare_job
from jaxresample._engine import Job
from jaxresample._engine.recheck import Rechecked
from jaxresample._jaxpr.derivatives import decomposes, differentiable_at_ties
from jaxresample._jaxpr.graph import Graph, trace
from jaxresample._plans.deletion import OneRowReweighted
from jaxresample._results.moments import length
from jaxresample._statistics.base import LacksWeights
from jaxresample._statistics.derived import Derived

_NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)
_TRIAL_MOVES = 12
_LARGEST_SHARE_MISSED = 0.25
_LARGEST_SHARE_MISSED_IF_SMOOTH = 0.02
_OWN_RULES = {"custom_jvp_call", "custom_vjp_call", "call_hi_primitive", "stop_gradient"}

ArrayFunction = Callable[[jax.Array], jax.Array]
"""A function of one array: of the rows' weights, of a step, or of a replicate's number."""


class _Unchecked(NamedTuple):
    """Marks derivatives that must be compared with the values, even if their program is cached."""

    value: Array


def prepare_on_weights(
    problem: Problem, name: Hashable, build: Callable[..., Callable], *inputs: PyTree
) -> Job:
    """Compile the function of a replicate's number that ``build(statistic, *inputs)`` returns.

    ``statistic`` maps all the samples' weights, end to end, to the flat value. Programs of one
    ``name`` are shared between calls, so every array that ``build`` uses must be among ``inputs``.
    """
    ends, dtype = np.cumsum(problem.data.sizes)[:-1].tolist(), problem.on_device.dtype

    def set_up(arguments: Sample, *inputs: PyTree) -> Callable:
        weigh = problem.statistic.weigher_at_full_size(arguments)
        return build(lambda x: problem.layout.flatten(weigh(jnp.split(x, ends)), dtype), *inputs)

    strategy = choose(problem, name=name)
    return problem.engine.prepare(set_up, strategy.inputs, *inputs, name=strategy.identity)


def influence_of(problem: Problem) -> Array:
    """Return each row's influence on each component, of shape (rows, components)."""
    sizes = problem.data.sizes
    problem.require_memory(sum(sizes), "Return fewer values from the statistic.")
    gradients, needs_check = _gradients(problem)
    xp = namespace(gradients)
    # Mass that moves to one row comes evenly from all the rows of its sample.
    samples = xp.split(gradients, np.cumsum(sizes)[:-1].tolist())
    influence = xp.concatenate(
        [len(each) * (each - each.mean(axis=0, keepdims=True)) for each in samples]
    )
    # The weights form runs a solver without its rule, and a trace has no `misses_jumps`.
    has_solver = problem.engine.traced and problem.row_use and "inside" in problem.row_use.kinds
    return _checked(problem, influence) if needs_check or has_solver else influence


def per_row(problem: Problem, influence: Array) -> Array:
    """Divide influence values by their sample's size, which gives the slope in each weight."""
    sizes = problem.data.sizes
    return influence / np.repeat(sizes, sizes)[:, None].astype(influence.dtype)


def _gradients(problem: Problem) -> tuple[Array, bool]:
    """Return each component's gradient in the weights, and whether it could be wrong."""
    rows, size, dtype = sum(problem.data.sizes), problem.layout.size, problem.on_device.dtype

    def prepared(in_reverse: bool) -> Job:
        def build(statistic: ArrayFunction) -> Callable[[jax.Array], PyTree]:
            ones = jnp.ones(rows, dtype)
            statistic, graph = _differentiable(statistic, ones)
            has_rules = problem.statistic.is_users and graph.primitive_names() & _OWN_RULES
            mark = _Unchecked if has_rules or decomposes(graph) else lambda value: value
            if in_reverse:
                _, pull_back = jax.vjp(statistic, ones)
                return lambda at: mark(pull_back(jax.nn.one_hot(at, size, dtype=dtype))[0])
            return lambda row: mark(_slope(statistic, ones, jax.nn.one_hot(row, rows, dtype=dtype)))

        return prepare_on_weights(problem, ("gradients", in_reverse), build)

    in_reverse = True
    try:
        job = prepared(in_reverse)
    except LacksWeights:
        raise
    except _NO_DERIVATIVE:  # A while loop has only the forward mode, which takes a pass a row.
        in_reverse = False
        try:
            job = prepared(in_reverse)
        except _NO_DERIVATIVE as error:
            raise TypeError(
                f"JAX cannot differentiate {problem.statistic.name} in either mode. Use "
                "jrs.positive_jackknife, which needs no derivative."
            ) from error
    engine = problem.engine
    if in_reverse and engine.traced and engine.placement.on_cpu and dtype == np.float32:
        # JAX 0.10 miscompiles a batch of such gradients over many rows.
        job = replace(job, batch_size=1)
    (found,) = jax.tree.leaves(job.run(range(size if in_reverse else rows), fixed_count=True))
    return found.T if in_reverse else found, isinstance(job.shapes, _Unchecked)


def _checked(problem: Problem, influence: Array) -> Array:
    """Warn if the derivatives are not those of the values. A trace gives NaN instead."""
    step, xp = problem.epsilon**0.2, namespace(influence)
    predicted, (near, far) = _trial_slopes(problem, influence, [step, 2 * step])
    # Sorted rows have corners at equal weights, where the two sides differ a little.
    sorts = problem.row_use and problem.row_use.orders_rows
    share = _LARGEST_SHARE_MISSED if sorts else _LARGEST_SHARE_MISSED_IF_SMOOTH
    noise = 4 * length(near - far) + 16 * problem.epsilon / step * abs(problem.estimate)
    wrong = length(near - predicted) > share * length(near) + noise
    if problem.engine.traced:
        return xp.where(wrong[None], np.nan, influence)
    if wrong.any():
        warn(
            f"The derivatives of {problem.statistic.name} disagree with how its value changes, so "
            "its influence values are wrong. Look for stop_gradient, a custom derivative or equal "
            "eigenvalues, or use jrs.positive_jackknife, which needs no derivative."
        )
    return influence


def misses_jumps(problem: Problem, influence: Array) -> bool:
    """Return whether a plain function moves by steps, as a median does, which derivatives miss.

    Large random changes of all the weights are compared with what the influence predicts.
    """
    if problem.engine.traced or not (problem.row_use and problem.row_use.may_jump):
        return False
    predicted, (found,) = _trial_slopes(problem, influence, [1])
    noise = problem.epsilon**0.75 * np.abs(problem.estimate)
    return bool((length(found - predicted) > _LARGEST_SHARE_MISSED * length(found) + noise).any())


def _trial_slopes(problem: Problem, influence: Array, steps: list[float]) -> tuple[Array, Array]:
    """Return the slopes along random moves of the weights: as predicted, and over each step."""
    dtype, rng = problem.on_device.dtype, np.random.default_rng(0)
    parts = [rng.uniform(-0.5, 0.5, (_TRIAL_MOVES, size)) for size in problem.data.sizes]
    moves = np.hstack([part - part.mean(axis=1, keepdims=True) for part in parts]).astype(dtype)
    both_ways = np.outer([1, -1], steps).astype(dtype).ravel()

    def build(statistic: ArrayFunction, moves: jax.Array, steps: jax.Array) -> ArrayFunction:
        return lambda at: statistic(
            1 + take(steps, at // _TRIAL_MOVES) * take(moves, at % _TRIAL_MOVES)
        )

    job = prepare_on_weights(problem, "trial moves", build, moves, both_ways)
    values = job.run(range(len(both_ways) * _TRIAL_MOVES), fixed_count=True)
    after, before = values.reshape(2, len(steps), _TRIAL_MOVES, -1)
    predicted = matmul(moves, per_row(problem, influence))
    return predicted, (after - before) / (2 * np.array(steps, dtype)[:, None, None])


def deferred_bias(problem: Problem) -> Callable[[], Array]:
    """Trace now, and return a function that computes the bias from second derivatives."""
    dtype = problem.on_device.dtype
    # Under a transformation, both routes' second derivatives would be slow to compile.
    shortcuts = not (problem.engine.traced and isinstance(problem.statistic, Derived))

    def prepared(sample: int, rows: int) -> Job | Rechecked:
        def build(router: Router) -> ArrayFunction:
            # The route hands its argument to the plan, which takes a row and two weights.
            route = router(parts_varying(router.problem, sample, OneRowReweighted(0)))

            def of_row(row: jax.Array) -> jax.Array:
                def moved(step: jax.Array) -> jax.Array:
                    value = route((row, 1 + step - step / rows, 1 - step / rows))
                    return jnp.asarray(problem.layout.flatten(value, dtype))

                # A shortcut's NaN has derivative zero, and must not be lost.
                return second_derivative(moved, dtype) + 0 * moved(jnp.zeros((), dtype))

            return of_row

        strategy = choose(problem, name=("second derivatives", sample))
        return prepare_job(problem, strategy, build, shortcuts=shortcuts)

    jobs = [(prepared(at, rows), range(rows)) for at, rows in enumerate(problem.data.sizes)]

    def bias() -> Array:
        totals = [job.run(rows, fixed_count=True).sum(axis=0) for job, rows in jobs]
        return sum(totals[1:], totals[0]) / 2

    return bias


def second_derivative(function: ArrayFunction, dtype: DTypeLike) -> jax.Array:
    """Return the second derivative of a function of one number, at zero."""
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    function, graph = _differentiable(function, zero)
    if "custom_vjp_call" in graph.primitive_names():
        # Its rule serves one reverse pass, and promises nothing about a second.
        slope, step = jax.jacrev(function), float(jnp.finfo(dtype).eps) ** (1 / 6)
        after, before = jax.vmap(slope)(jnp.array([step, -step], dtype))
        return (after - before) / (2 * step)
    return _slope(lambda at: _slope(function, at, one), zero, one)


def _slope(function: ArrayFunction, at: jax.Array, direction: jax.Array) -> jax.Array:
    return jax.jvp(function, (at,), (direction,))[1]


def _differentiable(function: ArrayFunction, at: jax.Array) -> tuple[ArrayFunction, Graph]:
    """Return the function with derivatives that hold at equal eigenvalues, and its graph."""
    graph, constants, _ = trace(function, at)

    def replay(at: jax.Array) -> jax.Array:
        return graph.replay([*constants, at], {})[0]

    return differentiable_at_ties(replay) if decomposes(graph) else replay, graph
