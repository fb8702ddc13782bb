"""The jackknife behind BCa's acceleration, which follows the design."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import UNCHECKED, Array, take
from jaxresample._bootstrap.acceleration import (
    N_GROUPINGS,
    Acceleration,
    GroupsLeftOut,
    Influences,
    Jackknives,
    LeftOut,
    Replaced,
)
from jaxresample._bootstrap.counted import counted_jackknife
from jaxresample._bootstrap.summarise import why_no_bca
from jaxresample._core.fallback import is_of_the_machine
from jaxresample._core.inspect import Problem
from jaxresample._core.positions import depends_on_places
from jaxresample._core.run import stage_on_one_sample
from jaxresample._data.labels import Labels
from jaxresample._engine.later import Later
from jaxresample._engine.memory import TooLarge, memory_shortage
from jaxresample._plans.base import Plan, TrustedRows
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.deletion import DeleteOne, LeaveWindowOut
from jaxresample._schemes.base import Traits

# Past this size, a jackknife that costs O(n²) leaves out groups instead. The acceleration is a
# skewness of sums, so grouping leaves it the same, to within about 0.002.
_LARGEST_EXACT = 1024
_GROUPS = 256
# A linear jackknife does too, if it would hold more values than this, and than groups need indices.
_MOST_VALUES, _INDICES_FOR_A_ROW = 2**25, 4
_MOST_STAND_INS = 16
_COPIES = 8


class _Design(NamedTuple):
    plan: Plan
    replicates: int
    influences: Callable[[Array], Influences]


def acceleration_for(problem: Problem, traits: Sequence[Traits]) -> Acceleration:
    """Return the acceleration if the design has one, or why its jackknife failed."""
    if why_no_bca(traits):
        return Acceleration()
    try:
        return acceleration(problem, traits)
    except Exception as error:
        if is_of_the_machine(error) or isinstance(error, Warning):
            raise
        cause = next(iter(str(error).splitlines()), type(error).__name__).rstrip(".")
        if not isinstance(error, TooLarge):
            cause = f"it needs a jackknife, and the statistic fails on fewer rows ({cause})"
        return Acceleration(why_none=cause)


def acceleration(
    problem: Problem, traits: Sequence[Traits], jackknives: Sequence[Array] = ()
) -> Acceleration:
    """Return one value for each component, and what a result keeps of the jackknife behind it.

    Samples of independent rows may come with their ``jackknives``, in place of their traits.
    """
    problem = problem.in_float64()
    staged = [_jackknife(problem, at, each) for at, each in enumerate(traits)]

    def run() -> tuple[Array, Jackknives]:
        parts = (*(each() for each in staged), *map(LeftOut, jackknives))
        found = Jackknives(problem.estimate, parts, problem.epsilon)
        return found.acceleration(problem.statistic.name), found.bounded()

    if not problem.engine.traced:
        return Acceleration(*run())
    both = Later(run)
    return Acceleration(Later(lambda: both()[0]), Later(lambda: both()[1]))


def _jackknife(problem: Problem, sample: int, traits: Traits) -> Callable[[], Influences]:
    if problem.data.counts:
        return counted_jackknife(problem, sample)
    clusters = traits.clusters
    units = problem.data.sizes[sample] if clusters is None else clusters.count
    strata = traits.strata or Labels.single(units)

    # Leaving out a row moves those after it, which a statistic that reads places would notice.
    in_place = depends_on_places(problem, sample, strata, clusters)
    if units <= _LARGEST_EXACT or (clusters is None and leaves_out_each_row(problem, units)):
        design = _replaced_in_turn(strata) if in_place else _left_out_in_turn(strata)
    elif strata.count > 1 or in_place:
        design = _in_matched_groups(strata, in_place)
    else:
        design = _in_groups(units)
    if lack := memory_shortage(design.replicates * problem.layout.size, _COPIES):
        raise TooLarge(f"its jackknife {lack}")
    run = stage_on_one_sample(problem, sample, by_cluster(design.plan, clusters), design.replicates)
    return lambda: design.influences(run())


def leaves_out_each_row(problem: Problem, rows: int) -> bool:
    values = rows * problem.layout.size
    few = values <= max(_MOST_VALUES, _INDICES_FOR_A_ROW * rows)
    fits = few and not memory_shortage(values, _COPIES)
    return rows <= _LARGEST_EXACT or (fits and problem.has_linear_jackknife)


def _codes(strata: Labels) -> bytes | None:
    return None if strata.count == 1 else strata.codes.astype(np.int32).tobytes()


def _left_out_in_turn(strata: Labels) -> _Design:
    units = len(strata.codes)
    return _Design(DeleteOne(units), units, lambda values: LeftOut(values, _codes(strata)))


def _replaced_in_turn(strata: Labels) -> _Design:
    units, each = len(strata.codes), min(int(strata.sizes.max()), _MOST_STAND_INS)
    offsets = np.arange(each) * strata.sizes[:, None] // each
    stand_ins = strata.order[strata.starts[:, None] + offsets][strata.codes].reshape(-1)

    def rows(number: jax.Array) -> jax.Array:
        places = lax.iota(np.int32, units)
        return jnp.where(places == number // each, take(stand_ins, number), places)

    return _Design(
        TrustedRows(rows, units),
        units * each,
        lambda values: Replaced(values, _codes(strata), each),
    )


def _in_matched_groups(strata: Labels, in_place: bool) -> _Design:
    """Group the units at random several times, each group with the same strata every time."""
    units, rng = len(strata.codes), np.random.default_rng(0)
    size = -(-units // _GROUPS)
    count = -(-units // size)
    places = np.argsort(np.arange(units) % count, kind="stable")
    groupings = [np.lexsort((rng.random(units), strata.codes))[places] for _ in range(N_GROUPINGS)]
    orders = np.stack(groupings).astype(np.int32)
    stand_ins = strata.order[strata.starts][strata.codes]

    def rows(number: jax.Array) -> jax.Array:
        start = jnp.minimum(number // N_GROUPINGS * size, units - size)
        order = take(orders, number % N_GROUPINGS)
        if not in_place:
            return LeaveWindowOut(order, size).skipping(start)
        group = lax.dynamic_slice_in_dim(order, start, size)
        return lax.iota(np.int32, units).at[group].set(take(stand_ins, group), **UNCHECKED)

    plan = TrustedRows(rows, units if in_place else units - size)
    return _Design(plan, count * N_GROUPINGS, GroupsLeftOut)


def _in_groups(units: int) -> _Design:
    """Leave out each group in turn. The groups are runs of a fixed random order."""
    size = -(-units // _GROUPS)
    count = -(-units // size)
    order = np.argsort(np.random.default_rng(0).random(units), kind="stable")
    order = order[np.argsort(np.arange(units) % count, kind="stable")].astype(np.int32)
    return _Design(LeaveWindowOut(order, size), count, LeftOut)
