"""BCa's acceleration, from a jackknife that follows the design."""

from collections.abc import Sequence

import numpy as np

from jaxresample._analysis.problem import Problem
from jaxresample._arrays import Array, divide, group_sums, namespace, root
from jaxresample._inputs.labels import Labels
from jaxresample._plans.clusters import by_cluster
from jaxresample._plans.deletion import LeaveOneOut, LeaveWindowOut
from jaxresample._results.moments import deviations
from jaxresample._schemes.base import Traits

# Past this size, a jackknife that costs O(n²) leaves out groups instead. The acceleration is a
# skewness of sums, so grouping leaves it the same, to within about 0.002.
_LARGEST_EXACT = 1024
_GROUPS = 256


def acceleration(problem: Problem, traits: Sequence[Traits]) -> Array:
    """One value for each component; NaN where the jackknife is flat."""
    problem = problem.in_float64()
    parts = [_influence(problem, at, each) for at, each in enumerate(traits)]
    xp = namespace(parts)
    influence = xp.concatenate(parts)
    largest = xp.abs(influence).max(axis=0)
    flat = ~(largest > 2 * problem.epsilon * xp.abs(problem.estimate))
    scaled = influence / xp.where(flat, 1, largest)[None]
    squares = scaled * scaled  # NumPy's own cube is many times slower than two products.
    skew = divide((squares * scaled).sum(axis=0), root(squares.sum(axis=0)) ** 3, otherwise=0)
    return xp.where(flat, np.nan, skew / 6)


def _influence(problem: Problem, sample: int, traits: Traits) -> Array:
    """Jackknife influence values over their stratum's size, for one sample."""
    clusters = traits.clusters
    units = problem.data.sizes[sample] if clusters is None else clusters.count
    strata = traits.strata or Labels.single(units)
    linear = clusters is None and problem.statistic.has_linear_jackknife(
        problem.on_device.arguments
    )
    if linear or units <= _LARGEST_EXACT:
        values = problem.vary_one_sample(sample, by_cluster(LeaveOneOut(units), clusters), units)
    else:
        size = -(-units // _GROUPS)
        count = -(-units // size)
        plan = by_cluster(LeaveWindowOut(_balanced_order(strata, count), size), clusters)
        values = problem.vary_one_sample(
            sample,
            plan,
            count,
            token=lambda at: namespace(at).minimum(at * size, units - size),
        )
        strata = Labels.single(count)

    xp, gaps = namespace(values), deviations(values, problem.estimate)
    usable = xp.isfinite(gaps)
    gaps = xp.where(usable, gaps, 0)
    sizes = group_sums(usable.astype(gaps.dtype), strata.codes)
    means = divide(group_sums(gaps, strata.codes), sizes, otherwise=0)
    shrink = divide(sizes - 1, sizes, otherwise=0)
    return xp.where(usable, (means[strata.codes] - gaps) * shrink[strata.codes], 0)


def _balanced_order(strata: Labels, groups: int) -> np.ndarray:
    """A fixed random order whose consecutive groups each take a fair share of every stratum."""
    priorities = np.random.default_rng(0).random(len(strata.codes))
    by_stratum = np.lexsort((priorities, strata.codes))
    return by_stratum[np.argsort(np.arange(len(by_stratum)) % groups, kind="stable")].astype(
        np.int32
    )
