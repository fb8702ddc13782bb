"""Padding changes no replicate, and a new size needs no new program."""

import functools
from collections import OrderedDict
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import rankdata

import jaxresample as jrs
from jaxresample import schemes, stats
from jaxresample._core import padding
from jaxresample._data.grouping import label_hash
from jaxresample._engine import cache

pytestmark = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")

bootstrap = functools.partial(jrs.bootstrap, key=3, n_resamples=40)
permutation_test = functools.partial(jrs.permutation_test, key=3, n_resamples=40)


def gini(x):
    places = jnp.arange(1, len(x) + 1)
    return ((2 * places - len(x) - 1) * jnp.sort(x)).sum() / (len(x) * x.sum())


def t_ratio(x):
    return x.mean() / x.std(ddof=1) * np.sqrt(len(x))


def thirds(x):
    return np.arange(len(x)) % 3


def uneven(x):
    return np.sqrt(7 * np.arange(len(x))).astype(int)


CALLS = {
    "np.mean": lambda x, y: bootstrap(np.mean, x),
    "np.median": lambda x, y: bootstrap(np.median, x),
    "quantiles": lambda x, y: bootstrap(stats.quantile([0.9, 0, 0.5, 0.51, 1]), x),
    "corr": lambda x, y: bootstrap(stats.corr, x, y),
    "auc": lambda x, y: bootstrap(stats.auc, x > 1, y),
    "two medians": lambda x, y: bootstrap(stats.difference(np.median), x, y[3:]),
    "plain t": lambda x, y: bootstrap(t_ratio, x),
    "plain Gini": lambda x, y: bootstrap(gini, x),
    "plain with args": lambda x, y: bootstrap(lambda v, c: (v > c).sum(), x, args=(y[0],)),
    "plain ranks": lambda x, y: bootstrap(
        lambda a, b: rankdata(a) @ rankdata(b), x, y, paired=True
    ),
    "strata": lambda x, y: bootstrap(t_ratio, x, scheme=schemes.Stratified(thirds(x))),
    "clusters": lambda x, y: bootstrap(
        stats.ratio, x, y, scheme=schemes.Clusters(np.arange(len(x)))
    ),
    "unequal clusters": lambda x, y: bootstrap(stats.var, x, scheme=schemes.Clusters(uneven(x))),
    "jackknife": lambda x, y: jrs.jackknife(stats.skew, x),
    "plain jackknife": lambda x, y: jrs.jackknife(lambda v: jnp.sort(v)[2:-2].mean(), x),
    "permutation": lambda x, y: permutation_test(stats.welch_t, x, y[3:]),
    "plain permutation": lambda x, y: permutation_test(lambda a, b: a.sum() - b.var(), x, y[3:]),
    "signs": lambda x, y: permutation_test(t_ratio, x - y, kind="paired"),
    "association": lambda x, y: permutation_test(stats.corr, x, y, kind="association"),
}


def sample(rows):
    return np.random.default_rng(rows).lognormal(size=(2, rows))


def unpadded():
    return mock.patch.object(padding, "LARGEST_CAPACITY", 0)


def assert_same(found, expected):
    np.testing.assert_allclose(found.replicates, expected.replicates, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-12)
    if hasattr(found, "ci"):
        np.testing.assert_allclose(found.ci(), expected.ci(), rtol=1e-9)
    else:
        assert found.pvalue == expected.pvalue


@pytest.mark.parametrize("name", CALLS)
def test_new_sizes_compile_nothing_and_keep_their_replicates(name, compiles):
    CALLS[name](*sample(40))
    compiles.clear()
    found = [CALLS[name](*sample(rows)) for rows in (37, 50, 64, 43)]
    assert not compiles
    with unpadded():
        assert_same(found[-1], CALLS[name](*sample(43)))


@pytest.mark.parametrize("rows", [2, 3, 255, 256, 1024, 1025, 4099])
def test_the_draws_are_the_same_at_the_edges_of_a_capacity(rows):
    x = sample(rows)[0]
    expected = bootstrap(jrs.on_host(lambda v: [v.mean(), v.max()]), x).replicates
    np.testing.assert_allclose(bootstrap(np.mean, x).replicates, expected[0], rtol=1e-12)
    np.testing.assert_array_equal(bootstrap(lambda v: v.max(), x).replicates, expected[1])


def test_a_long_sample_keeps_its_grouped_acceleration():
    x = sample(1500)[0]
    found = bootstrap(stats.trimmed_mean(0.1), x)
    with unpadded():
        assert_same(found, bootstrap(stats.trimmed_mean(0.1), x))


def test_exact_tests_keep_their_order():
    groups = [np.array([1.0, 4]), np.array([2.0, 8, 16]), np.array([32.0, 64])]
    found = permutation_test(lambda a, b, c: a.sum() - c.max(), *groups, exact=True)
    with unpadded():
        expected = permutation_test(lambda a, b, c: a.sum() - c.max(), *groups, exact=True)
    assert_same(found, expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.mean() if len(x) == 41 else x.sum(),
        lambda x: x.mean() * (2.0 if len(x) == 41 else 3.0),
        lambda x: x.mean() * np.array([1.0, len(x) % 7]),
        lambda x: x.sum() * (len(x) // 2) + (len(x) + 1) // 2,
        lambda x: x.sum() ** (1 + (len(x) < 50)),
    ],
)
def test_a_function_may_treat_each_size_in_its_own_way(function):
    for rows in (40, 41):
        x = sample(rows)[0]
        assert_same(bootstrap(function, x), bootstrap(jrs.on_host(function), x))


def test_a_new_number_of_resamples_compiles_nothing(compiles):
    x = sample(40)[0]
    longest = bootstrap(np.std, x, n_resamples=20_001)
    compiles.clear()
    for count in (1, 999, 5000, 9999):
        found = bootstrap(np.std, x, n_resamples=count).replicates
        np.testing.assert_array_equal(found, longest.replicates[:count])
    assert not compiles


def test_a_first_call_compiles_once(compiles):
    bootstrap(lambda v: (v**3).mean() / v.std(), sample(71)[0]).ci()
    assert len(compiles) == 1


def test_the_caches_are_bounded(monkeypatch):
    stores = cache.cached, cache.noted
    for store in stores:
        monkeypatch.setattr(store, "entries", OrderedDict())
        monkeypatch.setattr(store, "capacity", 24)
    for rows in range(30, 60):
        x = sample(rows)[0]
        found = jrs.jackknife(lambda v, shift=rows: v.mean() + shift, x)
        np.testing.assert_allclose(found.se, x.std(ddof=1) / np.sqrt(rows))
    assert [len(store.entries) for store in stores] == [24, 24]


@pytest.mark.parametrize("statistic", [np.mean, t_ratio, gini])
def test_groups_of_many_sizes_share_a_program_and_equal_their_single_calls(statistic, compiles):
    sizes = range(33, 64)
    x, by = sample(sum(sizes))[0], np.repeat(sizes, sizes)
    grouped = bootstrap(statistic, x, by=by)
    assert len(compiles) <= 2
    for rows in (33, 63):
        found, single = grouped[rows], bootstrap(statistic, x[by == rows], key=3 ^ label_hash(rows))
        assert_same(found, single)
        assert_same(found.extend(9), single.extend(9))
        fewer = bootstrap(statistic, x[by % 3 == 0], by=by[by % 3 == 0])
        np.testing.assert_array_equal(fewer[rows].replicates, found.replicates)


def test_groups_of_two_samples_equal_their_single_calls():
    (x, y), by = sample(60), np.arange(60) % 3
    difference = stats.difference(np.mean)
    found = bootstrap(difference, x, y[9:], by=(by, by[9:]))[1]
    assert_same(found, bootstrap(difference, x[1::3], y[10::3], key=3 ^ label_hash(1)))
