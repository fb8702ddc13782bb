"""Whether a statistic depends on where its rows stand, found by moving them."""

import contextlib
import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxresample._base.arrays import Array, Sample, is_traced, take
from jaxresample._base.errors import warn
from jaxresample._core.fallback import is_of_the_machine
from jaxresample._core.inspect import Problem
from jaxresample._core.ties import rounding_error
from jaxresample._data.labels import Labels
from jaxresample._jaxpr.graph import type_of
from jaxresample._statistics.host import OnHost

_SHUFFLES = 3
_FEWEST_ROW_NUMBERS = 5
_MOST_ARRAYS_TO_TRY = 4


def depends_on_places(
    problem: Problem, sample: int, strata: Labels, clusters: Labels | None
) -> bool:
    """Whether the statistic tells strata or clusters apart by the places of their rows."""
    uneven = clusters is not None and np.ptp(clusters.sizes) > 0
    if problem.statistic.has_weights or uneven or (strata.count == 1 and clusters is None):
        return False
    if problem.row_use:
        return False
    kept = _rows_of(np.arange(1, len(strata.codes)), clusters)
    try:
        problem.try_on(_with_rows(problem, sample, kept))
    except Exception as error:
        if is_of_the_machine(error):
            raise
        return True
    if strata.count == 1:
        return False
    if problem.engine.traced:
        return _picks_places(problem, problem.data.sizes[sample])
    orders = _shuffles(Labels.single(len(strata.codes)), clusters)
    return any(changes(problem, _with_rows(problem, sample, rows)) for rows in orders)


def warn_if_rows_are_captured(
    problem: Problem,
    sample: int,
    strata: Labels | None = None,
    clusters: Labels | None = None,
    in_order: bool = False,
) -> None:
    """Warn of an array that lines up with a sample's rows, but is not resampled with them.

    Moving rows as the design does must then change the statistic.
    """
    rows = problem.data.sizes[sample]
    if problem.engine.traced or problem.row_use:
        return
    picks = not in_order and captures_row_numbers(problem, rows)
    if not (picks or any(rows in np.shape(each) for each in _captured(problem))):
        return
    if clusters is not None and np.ptp(clusters.sizes) > 0:
        strata, clusters = clusters, None
    strata = strata or Labels.single(rows if clusters is None else clusters.count)
    for order in _shuffles(strata, clusters):
        moved = _with_rows(problem, sample, order)
        if changes(problem, moved) and (picks or _lines_up(problem, moved, order, in_order)):
            warn(
                f"{problem.statistic.name} uses an array that lines up with the {rows:,} "
                "rows, but is captured or in args, so it is not resampled with them. Pass it as "
                "data, as in jrs.bootstrap(lambda x, y: ..., x, y, paired=True, key=0)."
            )
            return


def warn_if_draws_follow_places(problem: Problem, remedy: str) -> None:
    """Warn that a jackknife measures noise, if the rows after a gap get other random numbers."""
    statistic = problem.statistic
    if not statistic.takes_key or statistic.has_weights or problem.row_use:
        return
    moved = (
        _with_rows(problem, sample, order)
        for sample, rows in enumerate(problem.data.sizes)
        for order in _shuffles(Labels.single(rows), None)
    )
    if problem.engine.traced or any(changes(problem, each) for each in moved):
        warn(
            f"{statistic.name} gives its random numbers to the rows by their places. Leaving out "
            f"a row moves the others, so the jackknife's se is mostly noise. {remedy}, or draw the "
            "numbers first and pass them as data."
        )


def _picks_places(problem: Problem, rows: int) -> bool:
    """A trace has no values to move, so look for anything that singles out some of the rows."""
    graph, _, _ = problem.engine.trace(problem.flat_statistic, problem.on_device.arguments)
    return any(rows in each.shape for each in problem.captured) or any(
        equation.primitive.name in ("dynamic_slice", "gather", "reshape", "slice", "split")
        and rows in type_of(equation.invars[0]).shape
        and rows not in type_of(equation.outvars[0]).shape
        for equation in graph.equations
    )


def _shuffles(strata: Labels, clusters: Labels | None) -> Iterator[np.ndarray]:
    """Orders of the rows, in which units move within their strata."""
    rng = np.random.default_rng(0)
    for _ in range(_SHUFFLES):
        shuffled = np.lexsort((rng.random(len(strata.codes)), strata.codes))
        rows = _rows_of(shuffled[np.argsort(strata.order)], clusters)
        yield rows if clusters is None else rows[np.argsort(clusters.order)]


def _rows_of(units: np.ndarray, clusters: Labels | None) -> np.ndarray:
    return units if clusters is None else clusters.order.reshape(clusters.count, -1)[units].ravel()


def _with_rows(problem: Problem, sample: int, rows: np.ndarray) -> Sample:
    samples = list(problem.data.samples)
    samples[sample] = take(samples[sample], rows)
    return tuple(argument for each in samples for argument in each)


def changes(problem: Problem, arguments: Sample) -> bool:
    try:
        return _differs(problem, problem.value_on(arguments), problem.estimate)
    except Exception as error:
        if is_of_the_machine(error):
            raise
        return True


@np.errstate(invalid="ignore")
def _differs(problem: Problem, value: Array, other: Array) -> bool:
    """Beyond what adding in another order, or a solver's tolerance, could explain."""
    excess = np.abs(value - other) - problem.epsilon**0.5 * np.abs(other)
    return bool((excess > 0).any() and (excess > 4 * rounding_error(problem)).any())


def _lines_up(problem: Problem, moved: Sample, order: np.ndarray, in_order: bool) -> bool:
    """Whether moving a captured array matters too, and for rows ``in_order`` undoes the change."""
    if problem.statistic.in_python:
        return not in_order
    engine = problem.engine
    graph, constants, _ = engine.trace(problem.flat_statistic, problem.on_device.arguments)
    aligned = [at for at, each in enumerate(constants) if len(order) in np.shape(each)]
    if not aligned:  # A jitted function holds it, out of reach.
        return not in_order

    def moving(chosen: list[int]) -> Array:
        inputs = [*constants, *jax.tree.leaves(moved)]
        for at in chosen:
            inputs[at] = np.take(np.asarray(inputs[at]), order, inputs[at].shape.index(len(order)))
        return engine.fetch(engine.call(lambda inputs: graph.replay(inputs, {})[0], inputs))

    if not in_order:
        return _differs(problem, moving(aligned), moving([]))
    choices = [aligned, *([at] for at in aligned[:_MOST_ARRAYS_TO_TRY])]
    return not all(_differs(problem, moving(chosen), problem.estimate) for chosen in choices)


def captures_row_numbers(problem: Problem, rows: int) -> bool:
    """Whether it holds the numbers of many rows, as JAX makes of a captured mask."""
    numbers = [
        np.asarray(each)
        for each in _captured(problem)
        if getattr(getattr(each, "dtype", None), "kind", "") in ("i", "u") and not is_traced(each)
    ]
    picks = [
        x
        for x in numbers
        if 0 < x.size == len(np.unique(x)) < rows and 0 <= x.min() <= x.max() < rows
    ]
    return sum(each.size for each in picks) >= max(rows / 4, _FEWEST_ROW_NUMBERS)


def _captured(problem: Problem) -> Sequence[Array]:
    statistic = problem.statistic
    if not isinstance(statistic, OnHost):
        return problem.captured
    found = [*problem.call.args, *_reachable(getattr(statistic.inner, "function", None), depth=2)]
    flat_lists = (np.array(x) for x in found if isinstance(x, list) and all(map(np.isscalar, x)))
    return [*flat_lists, *(x for x in found if isinstance(getattr(x, "shape", None), tuple))]


def _reachable(value: Any, depth: int) -> Iterator[Any]:
    """What a Python function holds or names, since on the host there is no graph to read."""
    yield value
    inside: list[Any] = []
    if isinstance(value, functools.partial):
        inside = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, dict):
        inside = list(value.values())
    elif inspect.isfunction(value):
        with contextlib.suppress(ValueError):
            names = inspect.getclosurevars(value)
            inside = [*names.nonlocals.values(), *names.globals.values()]
        inside += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    for each in inside if depth else ():
        yield from _reachable(each, depth - 1)
