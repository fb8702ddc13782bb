"""Permutation tests that move whole clusters, against plain enumeration and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxresample as jrs
from tests.helpers import MEAN_GAP, close, share_near

UNEQUAL, EQUAL = [3, 9, 1, 14, 6, 2, 11], [5] * 7


def trial(sizes):
    """Clusters 0 to 2 are treated. The rows are in no order."""
    rng = np.random.default_rng(1)
    school = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y = rng.normal(size=len(sizes))[school] + rng.normal(size=len(school))
    return y, school, school < 3


def reassigned(function, y, school, keep=lambda treated: True):
    chosen = filter(keep, itertools.combinations(np.unique(school), 3))
    masks = (np.isin(school, treated) for treated in chosen)
    return np.sort([function(y[mask], y[~mask]) for mask in masks])


def mean_gap(a, b):
    return a.mean() - b.mean()


def median_gap(a, b):
    return np.median(a) - np.median(b)


def welch(a, b):
    return scipy.stats.ttest_ind(a, b, equal_var=False).statistic


def with_lengths(a, b):
    return a.sum() / len(b) + a.std(ddof=1) - b.max()


STATISTICS = {
    "mean": (MEAN_GAP, mean_gap),
    "plain mean": (mean_gap, mean_gap),
    "median": (jrs.stats.difference(jrs.stats.median), median_gap),
    "numpy median": (median_gap, median_gap),
    "welch": (jrs.stats.welch_t, welch),
    "lengths": (with_lengths, with_lengths),
    "host": (jrs.on_host(with_lengths), with_lengths),
}


@pytest.mark.parametrize("sizes", [UNEQUAL, EQUAL], ids=["unequal", "equal"])
@pytest.mark.parametrize("name", STATISTICS)
def test_replicates_are_the_function_on_each_reassignment(name, sizes):
    (statistic, plain), (y, school, arm) = STATISTICS[name], trial(sizes)
    test = jrs.permutation_test(
        statistic, y[arm], y[~arm], clusters=(school[arm], school[~arm]), alternative="greater"
    )
    expected = reassigned(plain, y, school)
    assert test.exact
    close(np.sort(test.replicates), expected)
    close(test.pvalue, np.mean(expected >= plain(y[arm], y[~arm]) - 1e-12))


@pytest.mark.parametrize("sizes", [UNEQUAL, EQUAL], ids=["unequal", "equal"])
def test_clusters_stay_in_their_strata(sizes):
    y, school, arm = trial(sizes)
    frame = pd.DataFrame({"y": y, "region": school % 2, "number": school // 2})
    test = jrs.permutation_test(
        MEAN_GAP, frame[arm], frame[~arm], strata="region", clusters=["region", "number"]
    )
    expected = reassigned(mean_gap, y, school, lambda treated: sum(x % 2 for x in treated) == 1)
    close(np.sort(test.replicates.ravel()), expected)


@pytest.mark.slow
def test_a_function_may_group_by_its_clusters():
    y, school, arm = trial(UNEQUAL)
    frame = pd.DataFrame({"y": y, "school": [f"s{at}" for at in school]})

    def of_means(a, b):
        return a.groupby("school").y.mean().mean() - b.groupby("school").y.mean().mean()

    test = jrs.permutation_test(jrs.on_host(of_means), frame[arm], frame[~arm], clusters="school")
    means = frame.groupby("school").y.mean().to_numpy()
    peer = scipy.stats.permutation_test((means[:3], means[3:]), mean_gap)
    close(np.sort(test.replicates), np.sort(peer.null_distribution))
    close(test.pvalue, peer.pvalue)


def test_a_cluster_flips_its_signs_together():
    y, school, _ = trial(UNEQUAL)
    test = jrs.permutation_test(jrs.stats.mean, y, kind="paired", clusters=school)
    shares = np.bincount(school, y) / len(y)
    peer = scipy.stats.permutation_test((shares,), np.sum, permutation_type="samples")
    close(np.sort(test.replicates), np.sort(peer.null_distribution))
    close(test.pvalue, peer.pvalue)


@pytest.mark.slow
def test_random_counted_and_traced_tests_agree_with_the_exact_one(x64):
    y, school, arm = trial(UNEQUAL)

    def run(a, b, **options):
        labels = np.concatenate([school[arm], school[~arm]])
        return jrs.permutation_test(mean_gap, a, b, clusters=labels, alternative="less", **options)

    exact, drawn = run(y[arm], y[~arm]), run(y[arm], y[~arm], exact=False, key=0)
    share_near(drawn.pvalue, exact.pvalue, 9999)
    assert run(y[arm], y[~arm], exact=False, key=0, keep_replicates=False).pvalue == drawn.pvalue
    close(jax.jit(run)(y[arm], y[~arm]).pvalue, exact.pvalue)


@pytest.mark.slow
def test_three_arms_and_omitted_rows():
    arms = [np.array([1, np.nan, 2, 4]), np.array([8.0, 16]), np.array([32.0, 64, 128])]
    test = jrs.permutation_test(
        lambda a, b, c: jnp.stack([a.sum(), b.sum()]),
        *arms,
        clusters=list("aabbccdee"),
        nan_policy="omit",
    )
    orders = itertools.permutations([1, 6, 24, 32, 192])
    assert set(map(tuple, test.replicates.round())) == {(a + b, c) for a, b, c, _, _ in orders}
    assert test.n_resamples == 30


def test_clusters_that_cannot_move_whole_are_refused():
    x = np.arange(4.0)
    for options, message in [
        ({"clusters": (list("aabb"), list("bccc"))}, "one group, but cluster 'b'"),
        ({"clusters": list("aabbccdd"), "strata": [0, 1] * 4}, "one stratum, but cluster 'a'"),
        ({"clusters": ([0, 1], [2, 3])}, "clusters has lengths"),
        ({"clusters": [0] * 4, "kind": "paired"}, "single cluster"),
        ({"clusters": [0, 0, 1, 1], "kind": "association"}, "takes no clusters"),
    ]:
        with pytest.raises(ValueError, match=message):
            jrs.permutation_test(mean_gap, x, x, **options)
