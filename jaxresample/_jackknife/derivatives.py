"""Derivatives of a statistic in the weights of its rows, or of its clusters."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, matmul, namespace, take
from jaxresample._core.choose import choose
from jaxresample._core.inspect import Problem
from jaxresample._core.run import Router, parts_varying, prepare_job
from jaxresample._derive.steps import Underivable
from jaxresample._engine import Engine, Job
from jaxresample._engine.memory import require_memory
from jaxresample._engine.recheck import Rechecked
from jaxresample._engine.settings import callers_settings
from jaxresample._jackknife.reweighting import CUSTOM_RULES, ArrayFunction, Reweighting, Snapshot
from jaxresample._jaxpr.derivatives import decomposes, differentiable_at_ties
from jaxresample._jaxpr.graph import Graph, nested_graphs, trace
from jaxresample._jaxpr.versions import jax_function_name
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.deletion import OneRowReweighted
from jaxresample._results.doubts import Flag, warn_if
from jaxresample._results.moments import length
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.derived import Derived
from jaxresample._statistics.user import Weighted

_NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)
_TRIAL_MOVES = 12
_LARGEST_SHARE_MISSED = 0.25
_LARGEST_SHARE_MISSED_IF_SMOOTH = 0.02
# The check costs 48 evaluations, which these functions of JAX's would add to most models.
_WITH_SOUND_RULES = {
    "jit": {"solve", "_solve", "slogdet", "log_softmax"},
    "custom_jvp_call": {"relu", "logaddexp", "_softmax", "_logsumexp_impl"},
}


def influence_of(statistic: Reweighting) -> Array:
    """Return each unit's influence on each component, of shape (units, components)."""
    sizes = statistic.sizes
    require_memory(sum(sizes), len(statistic.estimate), "Return fewer values from the statistic.")
    gradients = _gradients(statistic)
    xp = namespace(gradients)
    # Mass that moves to one unit comes evenly from all the units of its sample.
    samples = xp.split(gradients, np.cumsum(sizes)[:-1].tolist())
    influence = xp.concatenate(
        [len(each) * (each - each.mean(axis=0, keepdims=True)) for each in samples]
    )
    return _checked(statistic, influence) if _could_be_wrong(statistic) else influence


def per_unit(influence: Array, sizes: tuple[int, ...]) -> Array:
    """Divide influence values by their sample's size, which gives the slope in each weight."""
    return influence / np.repeat(sizes, sizes)[:, None].astype(influence.dtype)


def _gradients(statistic: Reweighting) -> Array:
    """Take a reverse pass for each component or a forward pass for each unit, whichever is less."""
    has_fewer_components = len(statistic.estimate) <= sum(statistic.sizes)
    # A while loop has only the forward mode, and a custom_vjp only the reverse.
    for in_reverse in (has_fewer_components, not has_fewer_components):
        try:
            job = _passes(statistic, in_reverse)
        except _NO_DERIVATIVE as error:
            cause = error
        else:
            count = len(statistic.estimate) if in_reverse else sum(statistic.sizes)
            found = job.run(range(count), fixed_count=True)
            return found.T if in_reverse else found
    raise TypeError(
        f"JAX cannot differentiate {statistic.name} in either mode. Use jrs.positive_jackknife, "
        "which needs no derivative."
    ) from cause


def _passes(statistic: Reweighting, in_reverse: bool) -> Job:
    """Return the job whose replicate is a component's gradient, or else a unit's slopes."""
    units, size, dtype = sum(statistic.sizes), len(statistic.estimate), statistic.dtype

    def build(function: ArrayFunction) -> ArrayFunction:
        function, ones = _at_ties(function, statistic.of_rows.graph), jnp.ones(units, dtype)
        if in_reverse:
            _, pull_back = jax.vjp(function, ones)
            return lambda at: pull_back(jax.nn.one_hot(at, size, dtype=dtype))[0]
        _, push_forward = jax.linearize(function, ones)
        return lambda at: push_forward(jax.nn.one_hot(at, units, dtype=dtype))

    job, engine = statistic.prepare(("gradients", in_reverse), build), statistic.engine
    if "custom_lin" in job.program.graph.primitive_names():  # JAX would refuse only as it runs.
        raise TypeError("A custom_vjp has no forward mode.")
    if in_reverse and engine.traced and engine.placement.on_cpu and dtype == np.float32:
        # JAX 0.10 miscompiles a batch of such gradients over many rows.
        return replace(job, batch_size=1)
    return job


def _could_be_wrong(statistic: Reweighting) -> bool:
    graph, use = statistic.of_rows.graph, statistic.row_use
    has_rules = statistic.is_users and any(map(_has_unknown_rule, graph.equations))
    # The weights form runs a solver without its rule, and a trace may never run `misses_jumps`.
    has_solver = statistic.engine.traced and use and use.may_jump and "inside" in use.kinds
    return bool(has_rules or has_solver or decomposes(graph))


def _has_unknown_rule(equation: core.JaxprEqn) -> bool:
    name, graphs = equation.primitive.name, list(nested_graphs(equation))
    bodies = map(jax_function_name, core.jaxprs_in_params(equation.params))
    if next(bodies, None) in _WITH_SOUND_RULES.get(name, ()):
        # A user's rule around one of them takes its name.
        return name != "jit" and bool(graphs[0].primitive_names() & CUSTOM_RULES)
    inner = (each for graph in graphs for each in graph.equations)
    return name in (*CUSTOM_RULES, "stop_gradient") or any(map(_has_unknown_rule, inner))


def _checked(statistic: Reweighting, influence: Array) -> Array:
    """Warn if the derivatives are not those of the values. A trace also gives NaN."""
    step, xp = statistic.epsilon**0.2, namespace(influence)
    predicted, (near, far) = _trial_slopes(statistic, influence, [step, 2 * step])
    # Sorted rows have corners at equal weights, where the two sides differ a little.
    sorts = statistic.row_use and statistic.row_use.orders_rows
    share = _LARGEST_SHARE_MISSED if sorts else _LARGEST_SHARE_MISSED_IF_SMOOTH
    noise = 4 * length(near - far) + 16 * statistic.epsilon / step * abs(statistic.estimate)
    wrong = length(near - predicted) > share * length(near) + noise
    warn_if(
        wrong.any(),
        "The derivatives of {name} disagree with how its value changes, so its influence values "
        "are wrong. Look for stop_gradient, a custom derivative or equal eigenvalues, or use "
        "jrs.positive_jackknife, which needs no derivative.",
        name=statistic.name,
    )
    return xp.where(wrong[None], np.nan, influence) if statistic.engine.traced else influence


def misses_jumps(statistic: Reweighting, influence: Array) -> Flag:
    """Return whether a plain function moves by steps, as a median does, which derivatives miss.

    Large random changes of all the weights are compared with what the influence predicts.
    """
    if not (statistic.row_use and statistic.row_use.may_jump):
        return False
    predicted, (found,) = _trial_slopes(statistic, influence, [1])
    noise = statistic.epsilon**0.75 * abs(statistic.estimate)
    return (length(found - predicted) > _LARGEST_SHARE_MISSED * length(found) + noise).any()


def _trial_slopes(
    statistic: Reweighting, influence: Array, steps: list[float]
) -> tuple[Array, Array]:
    """Return the slopes along random moves of the weights: as predicted, and over each step."""
    dtype, rng = statistic.dtype, np.random.default_rng(0)
    parts = [rng.uniform(-0.5, 0.5, (_TRIAL_MOVES, size)) for size in statistic.sizes]
    moves = np.hstack([part - part.mean(axis=1, keepdims=True) for part in parts]).astype(dtype)
    both_ways = np.outer([1, -1], steps).astype(dtype).ravel()

    def build(function: ArrayFunction, moves: jax.Array, steps: jax.Array) -> ArrayFunction:
        return lambda at: function(
            1 + take(steps, at // _TRIAL_MOVES) * take(moves, at % _TRIAL_MOVES)
        )

    job = statistic.prepare("trial moves", build, moves, both_ways)
    values = job.run(range(len(both_ways) * _TRIAL_MOVES), fixed_count=True)
    after, before = values.reshape(2, len(steps), _TRIAL_MOVES, -1)
    predicted = matmul(moves, per_unit(influence, statistic.sizes))
    return predicted, (after - before) / (2 * np.array(steps, dtype)[:, None, None])


def deferred_bias(problem: Problem, statistic: Reweighting) -> Callable[[], Array]:
    """Return a function that computes the bias, of the statistic as it is now."""
    if (frozen := _frozen(problem, statistic)) is None:
        return _staged_bias(problem, statistic)
    return deferred(
        problem.engine, lambda: _staged_bias(replace(problem, statistic=frozen), statistic)()
    )


def deferred(engine: Engine, compute: Callable[[], Array]) -> Callable[[], Array]:
    """Make ``compute`` run with the present settings, and outside any trace that begins later."""
    settings = callers_settings()

    def later() -> Array:
        with contextlib.nullcontext() if engine.traced else jax.core.eval_context(), settings():
            return compute()

    return later


def _frozen(problem: Problem, statistic: Reweighting) -> Statistic | None:
    """Return a statistic that runs none of the user's code again, unless it would lose its sums."""
    own = problem.statistic
    if own.is_built_in:
        return own
    if isinstance(own, Derived):
        # Under a transformation, the second derivatives of two routes would be slow to compile.
        if not problem.engine.traced:
            return _as_traced(own)
    elif problem.has_linear_jackknife:
        return None

    def weigh(*data: PyTree, weights: PyTree) -> PyTree:
        joined = jnp.concatenate(jax.tree.leaves(weights))
        return problem.layout.unflatten(statistic.of_rows(joined))

    return Weighted(own.name, weigh, one_sample=problem.data.paired)


def _as_traced(statistic: Derived) -> Derived:
    """Return a plain function's traces so far, with their own copies of what it captured."""

    def untraced(*_: PyTree) -> PyTree:
        raise Underivable("it may have changed since the call")

    def copied(leaf: object) -> object:
        is_borrowed = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        return np.array(leaf) if is_borrowed else leaf

    traces = {key: jax.tree.map(copied, each) for key, each in statistic.traces.items()}
    return replace(statistic, function=untraced, traces=traces)


def _staged_bias(problem: Problem, statistic: Reweighting) -> Callable[[], Array]:
    """Trace the second derivative as mass moves to each unit, and return what adds them up."""
    dtype, clusters = statistic.dtype, statistic.clusters

    def prepared(sample: int, units: int) -> Job | Rechecked:
        def build(router: Router) -> ArrayFunction:
            # The route hands its argument to the plan, which takes a unit and two weights.
            plan = by_cluster(OneRowReweighted(0), clusters)
            route = router(parts_varying(router.problem, sample, plan))

            def of_unit(unit: jax.Array) -> jax.Array:
                def moved(step: jax.Array) -> jax.Array:
                    value = route((unit, 1 + step - step / units, 1 - step / units))
                    return jnp.asarray(problem.layout.flatten(value, dtype))

                # A shortcut's NaN has derivative zero, and must not be lost.
                return second_derivative(moved, dtype) + 0 * moved(jnp.zeros((), dtype))

            return of_unit

        name = None if clusters else ("second derivatives", sample)
        return prepare_job(problem, choose(problem, name=name), build)

    jobs = [(prepared(at, units), range(units)) for at, units in enumerate(statistic.sizes)]

    def bias() -> Array:
        totals = [job.run(units, fixed_count=True).sum(axis=0) for job, units in jobs]
        return sum(totals[1:], totals[0]) / 2

    return bias


def second_derivative(function: ArrayFunction, dtype: DTypeLike) -> jax.Array:
    """Return the second derivative of a function of one number, at zero."""
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    graph, constants, _ = trace(function, zero)
    function = _at_ties(Snapshot(graph, constants), graph)
    if "custom_vjp_call" in graph.primitive_names():
        # Its rule serves one reverse pass, and promises nothing about a second.
        slope, step = jax.jacrev(function), float(jnp.finfo(dtype).eps) ** (1 / 6)
        after, before = jax.vmap(slope)(jnp.array([step, -step], dtype))
        return (after - before) / (2 * step)
    return _slope(lambda at: _slope(function, at, one), zero, one)


def _slope(function: ArrayFunction, at: jax.Array, direction: jax.Array) -> jax.Array:
    return jax.jvp(function, (at,), (direction,))[1]


def _at_ties(function: ArrayFunction, graph: Graph) -> ArrayFunction:
    """Return the function of this graph, with derivatives that hold at equal eigenvalues."""
    return differentiable_at_ties(function) if decomposes(graph) else function
