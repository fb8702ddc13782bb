"""BCa's acceleration, from a jackknife that follows the design.

It is Σ L³ / (6 (Σ L²)^1.5), where L is a row's or a cluster's influence within its stratum.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.positions import depends_on_places
from jaxresample._analysis.problem import Problem
from jaxresample._arrays import UNCHECKED, Array, divide, group_sums, namespace, root, take
from jaxresample._engine.memory import TooLarge, lack_of_room
from jaxresample._errors import warn
from jaxresample._inputs.labels import Labels
from jaxresample._plans.base import Plan, TrustedRows
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.deletion import LeaveOneOut, LeaveWindowOut
from jaxresample._results.moments import deviations
from jaxresample._schemes.base import Traits

# Past this size, a jackknife that costs O(n²) leaves out groups instead. The acceleration is a
# skewness of sums, so grouping leaves it the same, to within about 0.002.
_LARGEST_EXACT = 1024
_GROUPS = 256
_DEALS = 4
_MOST_STAND_INS = 16
_COPIES = 8

Terms = tuple[Array, float, float]
"""Values, and the weights of their squares and of their cubes in the two sums."""


def acceleration(
    problem: Problem, traits: Sequence[Traits], jackknives: Sequence[Array] = ()
) -> Array:
    """One value for each component; NaN where the jackknife is flat.

    Samples of independent rows may come with their ``jackknives``, in place of their traits.
    """
    problem = problem.in_float64()
    terms = [_terms(problem, at, each) for at, each in enumerate(traits)]
    terms += [_left_out(deviations(x, problem.estimate), Labels.single(len(x))) for x in jackknives]
    xp = namespace(terms)
    largest = functools.reduce(xp.maximum, (abs(values).max(axis=0) for values, _, _ in terms))
    noise = 2 * problem.epsilon * xp.abs(problem.estimate)
    flat = ~(largest > noise)
    second = third = 0
    for values, of_squares, of_cubes in terms:
        scaled = values / xp.where(flat, 1, largest)[None]
        squares = scaled * scaled  # NumPy's own cube is many times slower than two products.
        second += of_squares * squares.sum(axis=0)
        third += of_cubes * (squares * scaled).sum(axis=0)
    if not problem.engine.traced and problem.epsilon > 1e-10 and (largest < 8 * noise)[~flat].any():
        warn(
            f"{problem.statistic.name} runs in float32, whose rounding blurs the jackknife behind "
            "BCa. Subtract a typical value from the data, or use method='percentile'."
        )
    return xp.where(flat, np.nan, divide(third, root(second) ** 3, otherwise=0) / 6)


def _terms(problem: Problem, sample: int, traits: Traits) -> Terms:
    clusters = traits.clusters
    units = problem.data.sizes[sample] if clusters is None else clusters.count
    strata = traits.strata or Labels.single(units)

    def run(plan: Plan, count: int, **token: Callable) -> Array:
        if lack := lack_of_room(count * problem.layout.size, _COPIES):
            raise TooLarge(f"its jackknife {lack}")
        values = problem.vary_one_sample(sample, by_cluster(plan, clusters), count, **token)
        return deviations(values, problem.estimate)

    # Leaving out a row moves those after it, which a statistic that reads places would notice.
    in_place = depends_on_places(problem, sample, strata, clusters)
    if units <= _LARGEST_EXACT or (clusters is None and leaves_out_each_row(problem, units)):
        if in_place:
            return _centred(_replaced_in_turn(run, strata), strata)[0], 1, 1
        return _left_out(run(LeaveOneOut(units), units), strata)
    if strata.count > 1 or in_place:
        return _in_matched_groups(run, strata, in_place)
    size = -(-units // _GROUPS)
    count = -(-units // size)
    gaps = run(LeaveWindowOut(_dealt_round(units, count), size), count)
    return _left_out(gaps, Labels.single(count))


def leaves_out_each_row(problem: Problem, rows: int) -> bool:
    fits = not lack_of_room(rows * problem.layout.size, _COPIES)
    return rows <= _LARGEST_EXACT or (fits and problem.has_linear_jackknife)


def _left_out(gaps: Array, strata: Labels) -> Terms:
    influence, sizes = _centred(gaps, strata)
    return influence * divide(sizes - 1, sizes, otherwise=0), 1, 1


def _centred(gaps: Array, groups: Labels) -> tuple[Array, Array]:
    """Each group's mean less each gap, or zero for one that failed; and its group's size."""
    xp = namespace(gaps)
    usable = xp.isfinite(gaps)
    if xp is np and groups.count == 1 and usable.all():
        return gaps.mean(axis=0) - gaps, np.float64(len(gaps))
    gaps = xp.where(usable, gaps, 0)
    sizes = group_sums(usable.astype(gaps.dtype), groups.codes)
    means = divide(group_sums(gaps, groups.codes), sizes, otherwise=0)
    return xp.where(usable, means[groups.codes] - gaps, 0), sizes[groups.codes]


def _replaced_in_turn(run: Callable[..., Array], strata: Labels) -> Array:
    """The mean effect of putting others from its stratum in each unit's place."""
    units, each = len(strata.codes), min(int(strata.sizes.max()), _MOST_STAND_INS)
    offsets = np.arange(each) * strata.sizes[:, None] // each
    stand_ins = strata.order[strata.starts[:, None] + offsets][strata.codes].reshape(-1)

    def rows(number: Array) -> Array:
        places = lax.iota(np.int32, units)
        return jnp.where(places == number // each, take(stand_ins, number), places)

    gaps = run(TrustedRows(rows, units), units * each).reshape(units, each, -1)
    xp = namespace(gaps)
    usable = xp.isfinite(gaps)
    return divide(xp.where(usable, gaps, 0).sum(axis=1), usable.sum(axis=1).astype(gaps.dtype))


def _in_matched_groups(run: Callable[..., Array], strata: Labels, in_place: bool) -> Terms:
    """Deal the units into groups several times, each group with the same strata every time.

    A group's effects then differ only by influence within strata, and their k-statistics estimate
    its share of the two sums.
    """
    units, rng = len(strata.codes), np.random.default_rng(0)
    size = -(-units // _GROUPS)
    count = -(-units // size)
    places = np.argsort(np.arange(units) % count, kind="stable")
    deals = [np.lexsort((rng.random(units), strata.codes))[places] for _ in range(_DEALS)]
    orders = np.stack(deals).astype(np.int32)
    stand_ins = strata.order[strata.starts][strata.codes]

    def rows(number: Array) -> Array:
        start = jnp.minimum(number // _DEALS * size, units - size)
        order = take(orders, number % _DEALS)
        if not in_place:
            return LeaveWindowOut(order, size).skipping(start)
        group = lax.dynamic_slice_in_dim(order, start, size)
        return lax.iota(np.int32, units).at[group].set(take(stand_ins, group), **UNCHECKED)

    gaps = run(TrustedRows(rows, units if in_place else units - size), count * _DEALS)
    influence, _ = _centred(gaps, Labels(np.repeat(np.arange(count), _DEALS)))
    return influence, 1 / (_DEALS - 1), _DEALS / (_DEALS - 1) / (_DEALS - 2)


def _dealt_round(units: int, groups: int) -> np.ndarray:
    """A fixed random order."""
    order = np.argsort(np.random.default_rng(0).random(units), kind="stable")
    return order[np.argsort(np.arange(units) % groups, kind="stable")].astype(np.int32)
