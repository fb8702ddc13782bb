"""Permutation p-values against counts made in fractions."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

import jaxresample as jrs
from jaxresample import stats
from tests.properties.designs import DESIGNS, REPLICATES
from tests.properties.generators import left_unchanged
from tests.properties.subjects import SUBJECTS


@dataclass(frozen=True)
class Rational:
    statistic: Callable
    exact: Callable
    """Takes lists of fractions."""
    kind: str = "independent"
    size: Callable = lambda *data: 0
    """The size of the terms whose rounding may pass for a tie. Counts and ranks have none."""


def _mean(values):
    return Fraction(sum(values), len(values))


def _median(values):
    ordered = sorted(values)
    return _mean([ordered[(len(values) - 1) // 2], ordered[len(values) // 2]])


def _largest(*data):
    return max(abs(value) for each in data for value in each)


def _wins(a, b):
    return Fraction(sum(2 * (x > y) + (x == y) for x in a for y in b), 2)


RATIONALS = {
    "mean_gap": Rational(
        stats.difference(stats.mean), lambda a, b: _mean(a) - _mean(b), size=_largest
    ),
    "plain_mean_gap": Rational(
        lambda a, b: a.mean() - b.mean(), lambda a, b: _mean(a) - _mean(b), size=_largest
    ),
    "median_gap": Rational(
        stats.difference(stats.median), lambda a, b: _median(a) - _median(b), size=_largest
    ),
    "share_gap": Rational(
        lambda a, b: (a == 1).mean() - (b == 1).mean(),
        lambda a, b: _mean([x == 1 for x in a]) - _mean([x == 1 for x in b]),
    ),
    "count": Rational(lambda a, b: (a > 0).sum(), lambda a, b: sum(x > 0 for x in a)),
    "mann_whitney": Rational(SUBJECTS["plain_mann_whitney"].statistic, _wins),
    "signed_mean": Rational(stats.mean, _mean, "paired", _largest),
    "sign_count": Rational(lambda x: (x > 0).sum(), lambda x: sum(v > 0 for v in x), "paired"),
    "agreement": Rational(
        lambda x, y: (x == y).mean(),
        lambda x, y: _mean([a == b for a, b in zip(x, y, strict=True)]),
        "association",
    ),
}


def _deals(a, b):
    pool = a + b
    for chosen in itertools.combinations(range(len(pool)), len(a)):
        yield [pool[at] for at in chosen], [x for at, x in enumerate(pool) if at not in chosen]


def _flips(x):
    return ((list(each),) for each in itertools.product(*((value, -value) for value in x)))


def _orders(x, y):
    return ((x, list(each)) for each in itertools.permutations(y))


# For each kind: every arrangement, the most rows to enumerate, and the design that samples them.
_KINDS = {
    "independent": (_deals, 5, DESIGNS["permutation"]),
    "paired": (_flips, 7, DESIGNS["sign_flips"]),
    "association": (_orders, 5, DESIGNS["association"]),
}


def _as_written(data):
    """The decimals that print, so that 0.1 + 0.2 ties with 0.3 as the user means it to."""
    return [[Fraction(str(value)) for value in each] for each in data]


def _pvalue(estimate, replicates, alternative, tolerance, added):
    def tail(extremity):
        threshold = extremity(estimate) - tolerance
        reached = sum(extremity(value) >= threshold for value in replicates)
        return Fraction(reached + added, len(replicates) + added)

    if alternative == "two-sided":
        return min(1, 2 * tail(lambda t: t), 2 * tail(lambda t: -t))
    return tail({"greater": lambda t: t, "less": lambda t: -t, "absolute": abs}[alternative])


def pvalue_matches(rational, exact, case):
    every_arrangement, most_rows, design = _KINDS[rational.kind]
    samples = 2 if rational.kind == "independent" else 1
    arguments = 1 if rational.kind == "paired" else 2
    # With fewer than six rows, the sampling designs would enumerate.
    rows = min(case.rows, most_rows) if exact else min(max(case.rows, 6), 40)
    data = case.data(["column"] * arguments, design.sizes(rows, samples, arguments))
    floats = tuple(each.astype(case.dtype) for each in data)
    written = _as_written(floats)
    if exact:
        arrangements = every_arrangement(*written)
    else:
        drawn = design.resamples(floats, samples, case.key)
        arrangements = (_as_written(each.arguments) for each in drawn)
    estimate, replicates = rational.exact(*written), [rational.exact(*a) for a in arrangements]
    tolerance = 64 * Fraction(float(np.finfo(case.dtype).eps)) * rational.size(*written)

    rng = np.random.default_rng(case.seed)
    alternative = str(rng.choice(["two-sided", "greater", "less", "absolute"]))
    options = {"kind": rational.kind, "alternative": alternative, "exact": exact}
    with left_unchanged(data):
        result = jrs.permutation_test(
            rational.statistic, *data, key=case.key, n_resamples=REPLICATES, **options
        )
    least, most = (
        float(_pvalue(estimate, replicates, alternative, each, added=int(not exact)))
        for each in (0, tolerance)
    )
    assert least - 1e-12 <= result.pvalue <= most + 1e-12, (
        f"the {alternative} p-value is {result.pvalue}, not from {least} to {most}\ndata: {data}"
    )
