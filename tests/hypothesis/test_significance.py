import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sklearn.metrics

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import (
    LAW,
    MEAN_GAP,
    MICE,
    close,
    same_distribution,
    share_near,
    to_digits,
    uniform,
)

GAPS = {
    "fast": MEAN_GAP,
    "plain": lambda a, b: a.mean() - b.mean(),
    "weighted": jrs.weighted(lambda a, b, w: w[0] @ a / w[0].sum() - w[1] @ b / w[1].sum()),
    "host": stats.difference(jrs.on_host(np.mean)),
}
every_gap = pytest.mark.parametrize("gap", GAPS.values(), ids=GAPS)


def greater(statistic, *data, **options):
    return jrs.permutation_test(statistic, *data, alternative="greater", **options)


def rational_pvalues(observed, null):
    above, below = (sum(sign * t >= sign * observed for t in null) / len(null) for sign in (1, -1))
    outer = sum(abs(t) >= abs(observed) for t in null) / len(null)
    both = min(1, 2 * min(above, below))
    return {"greater": above, "less": below, "absolute": outer, "two-sided": both}


def regroupings(a, b):
    pool = [*a, *b]
    for chosen in itertools.combinations(range(len(pool)), len(a)):
        yield [pool[i] for i in chosen], [x for i, x in enumerate(pool) if i not in chosen]


def test_mouse_permutation():
    result = greater(MEAN_GAP, *MICE, exact=True)
    assert (result.exact, result.mc_error, result.n_resamples) == (True, 0, 11440)
    assert result.pvalue == result.asl == 1608 / 11440
    sampled = greater(MEAN_GAP, *MICE, key=0)
    assert not sampled.exact
    share_near(sampled.asl, 1608 / 11440, 9999)
    close(sampled.pvalue, (sampled.asl * 9999 + 1) / 10_000)
    close(sampled.mc_error, math.sqrt(sampled.pvalue * (1 - sampled.pvalue) / 9999))


@pytest.mark.parametrize(
    ("statistic", "null", "expected"),
    [(MEAN_GAP, "pooled", 0.1263), (stats.welch_t, "shift", 0.1447)],
)
def test_mouse_bootstrap_tests(statistic, null, expected):
    result = jrs.bootstrap_test(
        statistic, *MICE, key=0, null=null, alternative="greater", n_resamples=200_000
    )
    share_near(result.asl, expected, 200_000, slack=3e-4)


def test_a_users_own_null():
    def standard_normal(key, x):
        return jax.random.normal(key, x.shape)

    x = np.array([0.3, 1.2, -0.4, 0.9])
    result = jrs.bootstrap_test(stats.mean, x, key=0, null=standard_normal, alternative="greater")
    share_near(result.asl, scipy.stats.norm.sf(2 * x.mean()), 9999)


def test_mouse_parametric():
    to_digits(jrs.parametric_test(*MICE, "normal", "greater").asl, "0.131061")
    to_digits(jrs.parametric_test(*MICE, "t", "greater").pvalue, "0.140494")


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_parametric_matches_scipy(alternative, rng):
    a, b = rng.normal(size=(6, 3)), rng.normal(size=(9, 3))
    ours, theirs = (
        jrs.parametric_test(a, b, "t", alternative),
        scipy.stats.ttest_ind(a, b, alternative=alternative),
    )
    close(ours.pvalue, theirs.pvalue)
    close(ours.ci(0.9, alternative), theirs.confidence_interval(0.9))


@every_gap
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_does_not_break_ties(gap, dtype):
    assert greater(gap, dtype([0.1, 0.2, 0.3]), dtype([0.3, 0.2, 0.1])).pvalue == 14 / 20
    a, b = dtype([1000.1, 1000.2, 1000.7]), dtype([1000.3, 1000.4, 1000.6])
    assert greater(gap, a, b).pvalue == 15 / 20


@every_gap
def test_real_differences_stay_apart(gap):
    assert greater(gap, [1, 2, 3 + 1e-12], [1, 2, 3]).pvalue == 10 / 20


@pytest.mark.parametrize("gap", [GAPS["fast"], GAPS["plain"]], ids=["fast", "plain"])
@pytest.mark.parametrize(
    ("offset", "step"),
    [(0, "0.1"), (10**3, "0.1"), (-(10**11), "0.1"), (0, "7e-30"), (10**20, "3e17")],
)
def test_exact_pvalues_match_rational_arithmetic(gap, offset, step, rng):
    for _ in range(6):
        values = [offset + Fraction(step) * int(k) for k in rng.integers(-3, 4, 9)]
        null = [sum(a) / 4 - sum(b) / 5 for a, b in regroupings(values[:4], values[4:])]
        floats = np.array(values, float)
        for alternative, expected in rational_pvalues(null[0], null).items():
            result = jrs.permutation_test(gap, floats[:4], floats[4:], alternative=alternative)
            close(result.pvalue, expected)


@pytest.mark.parametrize("offset", [0, 1000])
def test_ties_in_large_samples(offset, rng):
    counts = rng.integers(0, 4, 1000)
    whole = greater(lambda a, b: a.sum() - b.sum(), counts[:500], counts[500:], key=0)
    expected = np.mean(whole.replicates >= whole.estimate)
    for gap in (GAPS["fast"], GAPS["plain"]):
        assert greater(gap, *np.split(offset + 0.1 * counts, 2), key=0).asl == expected


def test_ties_with_labels_and_an_offset(rng):
    labels, counts = np.arange(60) % 2, rng.integers(0, 4, 60)

    def gap(labels, y):
        return jnp.where(labels == 1, y, 0).sum() / 30 - jnp.where(labels == 0, y, 0).sum() / 30

    whole = greater(lambda g, y: g @ y, labels, counts, kind="association", key=0)
    shifted = greater(gap, labels, 1e6 + 0.1 * counts, kind="association", key=0)
    assert shifted.asl == np.mean(whole.replicates >= whole.estimate)


def test_a_discontinuous_statistic_gets_no_wide_tolerance(rng):
    def wins(a, b):
        return (a[:, None] > b[None]).sum() + (a >= 2).sum()

    a, b = rng.integers(0, 4, 5), rng.integers(0, 4, 5)
    null = [wins(*map(np.array, pair)) for pair in regroupings(a, b)]
    close(greater(wins, a, b).pvalue, rational_pvalues(null[0], null)["greater"])


def test_welch_counts_the_observed_arrangement_when_groups_are_far_apart():
    assert greater(stats.welch_t, 1e6 + np.array([0.1, 0.4, 0.8]), [0.2, 0.3, 0.7]).pvalue == 1 / 20
    assert greater(stats.welch_t, [2, 2, 2], [1, 1, 1]).pvalue == 1 / 20


def test_paired_and_association_match_rational_arithmetic(rng):
    x, y = ([Fraction(int(k), 10) for k in rng.integers(0, 5, 6)] for _ in range(2))
    gaps = [a - b for a, b in zip(x, y, strict=True)]
    flips = [np.dot(signs, gaps) for signs in itertools.product([1, -1], repeat=6)]
    products = [np.dot(x, order) - sum(x) * sum(y) / 6 for order in itertools.permutations(y)]
    x, y, gaps = (np.array(values, float) for values in (x, y, gaps))
    for statistic, data, kind, null in [
        (MEAN_GAP, (x, y), "paired", flips),
        (stats.mean, (gaps,), "paired", flips),
        (stats.corr, (x, y), "association", products),
    ]:
        for alternative, expected in rational_pvalues(null[0], null).items():
            result = jrs.permutation_test(statistic, *data, kind=kind, alternative=alternative)
            close(result.pvalue, expected)


def test_nan_never_gives_a_small_pvalue():
    with pytest.raises(ValueError, match="missing value"):
        greater(MEAN_GAP, [1, 2, np.nan], [1, 2, 3])
    result = greater(MEAN_GAP, [1, 2, np.nan], [1, 2, 3], nan_policy="propagate")
    assert np.isnan([result.pvalue, result.asl, result.pvalue_adjusted]).all()
    assert np.isnan(jrs.parametric_test([1, 2, np.nan], [1, 2], nan_policy="propagate").pvalue)
    with pytest.warns(jrs.ResampleWarning, match="failed"):
        result = greater(lambda a, b: jnp.sqrt(a.sum() - b.sum()), [4, 3], [1, 2])
    assert (result.n_failed, result.pvalue) == (2, 1 / 4)


def test_a_monte_carlo_pvalue_is_never_zero():
    a = np.arange(1, 21)
    result = jrs.permutation_test(MEAN_GAP, a, a + 100, alternative="less", n_resamples=99, key=0)
    assert (result.pvalue, result.asl) == (0.01, 0)


def test_two_sided_and_absolute_differ():
    data = [1, 2, 4], [3, 5, 6, 30]
    close(jrs.permutation_test(MEAN_GAP, *data).pvalue, 4 / 35)
    close(jrs.permutation_test(MEAN_GAP, *data, alternative="absolute").pvalue, 11 / 35)


def test_seventy_pairs_are_sampled():
    signs = np.repeat([1, -1], [40, 30])
    result = greater(stats.mean, signs, kind="paired", key=0)
    assert not result.exact
    share_near(result.asl, scipy.stats.binom.sf(39, 70, 0.5), 9999)
    with pytest.raises(ValueError, match=f"{2**70:,} arrangements"):
        greater(stats.mean, signs, kind="paired", exact=True)


def joined(*data):
    return jnp.concatenate(data)


STRATA = np.array(list("abbaab"))
DESIGNS = {
    "two groups": (([0, 1, 2], [3, 4, 5]), {}, 20),
    "three groups": (([0], [1, 2], [3, 4, 5]), {}, 60),
    "groups in strata": (([0, 1, 2], [3, 4, 5]), {"strata": STRATA}, 9),
    "strata by group": (([0, 1], [2, 3], [4, 5]), {"strata": np.split(STRATA, 3)}, 36),
    "nine groups": (np.arange(9)[:, None], {"strata": [0, 0, 0, 1, 1, 1, 2, 2, 3]}, 72),
    "pairs": (([0, 1, 2], [3, 4, 5]), {"kind": "paired"}, 8),
    "association": ((range(4), range(4)), {"kind": "association"}, 24),
    "association in strata": ((range(6), range(6)), {"kind": "association", "strata": STRATA}, 36),
}


@pytest.mark.parametrize(("data", "options", "count"), DESIGNS.values(), ids=DESIGNS)
def test_arrangements_are_complete_and_uniform(data, options, count):
    every = jrs.permutation_test(joined, *data, **options).replicates
    assert len(every) == len(np.unique(every, axis=0)) == count
    close(np.sort(every), np.tile(np.sort(np.concatenate(data)), (count, 1)))
    drawn = jrs.permutation_test(joined, *data, **options, exact=False, key=0).replicates
    uniform(drawn, count)
    if "strata" in options:
        labels = np.hstack(options["strata"])
        assert (labels[np.vstack([every, drawn])[:, -len(labels) :].astype(int)] == labels).all()


@pytest.mark.parametrize("each", [stats.mean, stats.median, stats.var])
def test_fast_routes_take_the_plain_routes_arrangements(each, rng):
    a, b, strata = rng.normal(size=20), rng.normal(size=31), rng.integers(0, 3, 51)
    fast, plain = (
        greater(statistic, a, b, strata=strata, key=0, n_resamples=200).replicates
        for statistic in (stats.difference(each), lambda a, b: each(a) - each(b))
    )
    close(fast, plain)


def test_association_has_scipys_null_distribution():
    ours = jrs.permutation_test(stats.corr, *LAW, kind="association", key=0)
    shuffled = np.random.default_rng(0).permuted(np.tile(LAW[1], (9999, 1)), axis=1)
    same_distribution(ours.replicates, scipy.stats.pearsonr(LAW[0], shuffled, axis=1).statistic)


@pytest.mark.parametrize(
    ("alternative", "extremity"), [("less", np.negative), ("absolute", np.abs)]
)
def test_step_down_max_t(alternative, extremity, rng):
    a, b = rng.normal(size=(5, 4)) - [0, 1, 2, 0.5], rng.normal(size=(5, 4))
    null = extremity([np.mean(x, axis=0) - np.mean(y, axis=0) for x, y in regroupings(a, b)])
    expected, running, order = np.empty(4), 0, np.argsort(-null[0])
    for step, at in enumerate(order):
        running = max(running, np.mean(null[:, order[step:]].max(axis=1) >= null[0, at] - 1e-12))
        expected[at] = running
    close(jrs.permutation_test(MEAN_GAP, a, b, alternative=alternative).pvalue_adjusted, expected)
    a[0, 1] = np.nan
    spoiled = jrs.permutation_test(MEAN_GAP, a, b, alternative=alternative, nan_policy="propagate")
    others = jrs.permutation_test(
        MEAN_GAP, a[:, [0, 2, 3]], b[:, [0, 2, 3]], alternative=alternative
    )
    close(spoiled.pvalue_adjusted, np.insert(others.pvalue_adjusted, 1, np.nan))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: greater(MEAN_GAP, [], [1, 2]), r"data\[0\] is empty"),
        (lambda: greater(MEAN_GAP, *MICE, kind="paired"), "same length"),
        (lambda: greater(MEAN_GAP, *MICE, strata=[1, 2]), "one value for each row"),
        (lambda: greater(MEAN_GAP, *MICE), "11,440 arrangements.*key=0"),
        (lambda: greater(MEAN_GAP, range(500), range(500), exact=True), r"2\.70e\+299"),
        (lambda: greater(stats.corr, *LAW), "association"),
        (lambda: greater(stats.mean, MICE[0]), "kind='paired'"),
        (lambda: greater(MEAN_GAP, *MICE, kind="pairs"), "'independent', 'paired'"),
        (lambda: jrs.bootstrap_test(stats.mean, MICE[0], key=0, null="shift"), "simulate the null"),
        (lambda: jrs.bootstrap_test(MEAN_GAP, *MICE, key=0, null="zero"), "'pooled', 'shift'"),
        (lambda: jrs.parametric_test(*MICE, alternative="both"), "'two-sided'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_host_metric_that_checks_its_labels_can_be_tested():
    labels, predicted = np.array([0, 0, 0, 1, 1, 1]), np.array([0, 0, 0, 1, 1, 1])
    accuracy = jrs.on_host(sklearn.metrics.accuracy_score)
    test = jrs.permutation_test(
        accuracy, labels, predicted, kind="association", alternative="greater"
    )
    close(test.pvalue, 1 / 20)


def test_a_float32_frame_in_python_ties_within_its_own_rounding():
    # Both samples are symmetric, so the estimate is zero and no arrangement is less extreme.
    first = pd.DataFrame({"x": np.float32([-1 / 3, -1, 1, 1 / 3])})
    second = first.iloc[[0, 3, 2, 1]]
    gap = jrs.on_host(lambda a, b: a.x.mean() - np.average(b.x, weights=1 + b.x**2))
    assert jrs.permutation_test(gap, first, second, alternative="absolute", exact=True).pvalue == 1
