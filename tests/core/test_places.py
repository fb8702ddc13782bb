"""Rows and columns stay where the statistic expects them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import ResampleWarning, schemes, stats
from tests.helpers import close, drawn_rows

RNG = np.random.default_rng(4)
Y = (RNG.random(60) < 0.5) * 1.0
P = np.where(RNG.random(60) < 0.9, Y, 1 - Y)
X, GRID = RNG.lognormal(size=60), np.linspace(0.5, 2, 60)
IDS, HALVES = np.tile(np.arange(12), 5), np.repeat([0, 1], 30)


def skewness_of(influence):
    return (influence**3).sum() / (influence**2).sum() ** 1.5 / 6


def test_a_dicts_columns_come_in_the_order_written(rng):
    w, a = rng.normal(size=(2, 20))
    table, y = {"weight": w, "age": a}, 10 * w - 3 * a
    close(stats.ols(table, y), [0, 10, -3])
    printed = repr(jrs.jackknife(stats.ols, table, y + 1e-6 * rng.random(20)))
    assert printed.splitlines()[3].split()[:2] == ["weight", "10"]

    def first(columns):
        assert type(columns) is dict
        return next(iter(columns.values())).mean()

    for statistic in (first, jrs.on_host(first)):
        close(jrs.jackknife(statistic, table).se, w.std(ddof=1) / 20**0.5)
    gap = stats.difference(stats.mean)
    result = jrs.permutation_test(gap, table, {"age": a + 1, "weight": w}, key=0, n_resamples=9)
    close([result.estimate["weight"], result.estimate["age"]], [0, -1])


def test_bandwidths_follow_a_dicts_order():
    table, scheme = {"z": np.zeros(9), "a": np.zeros(9)}, schemes.Smoothed(np.array([1.0, 0]))
    se = jrs.bootstrap(stats.mean, table, key=0, n_resamples=9, scheme=scheme).se
    assert se["a"] == 0 < se["z"]


def accuracy(p, y=Y):
    return (p == y).mean()


CAPTURING = {
    "closure": lambda **o: jrs.bootstrap(accuracy, P, **o),
    "args": lambda **o: jrs.bootstrap(accuracy, P, args=(Y,), **o),
    "jitted": lambda **o: jrs.bootstrap(jax.jit(lambda p: accuracy(p)), P, **o),
    "host": lambda **o: jrs.bootstrap(jrs.on_host(lambda p: np.mean(p == Y)), P, **o),
    "weak link": lambda **o: jrs.bootstrap(lambda x: jnp.average(x, weights=GRID), X, **o),
    "blocks": lambda **o: jrs.bootstrap(accuracy, P, scheme=schemes.Blocks(3), **o),
    "clusters": lambda **o: jrs.bootstrap(accuracy, P, scheme=schemes.Clusters(IDS), **o),
    "test": lambda **o: jrs.permutation_test(lambda a, b: accuracy(a) - b.mean(), P, P[:9], **o),
}


@pytest.mark.filterwarnings("ignore:The estimate")
@pytest.mark.parametrize("call", CAPTURING.values(), ids=CAPTURING)
def test_a_captured_row_array_is_doubted(call):
    with pytest.warns(ResampleWarning, match="not resampled"):
        assert "paired=True" in repr(call(key=0, n_resamples=40))


def test_a_jackknife_names_the_captured_array():
    with pytest.raises(TypeError, match="captured or in args"):
        jrs.jackknife(accuracy, P)


HARMLESS = {
    "grid": (lambda x: (x[:, None] <= GRID[None]).mean(axis=0), None),
    "host grid": (jrs.on_host(lambda x: np.interp(GRID, np.sort(x), np.arange(60))[30]), None),
    "weights of ranks": (lambda x: jnp.sort(x) @ GRID, None),
    "strata": (lambda x: (x * HALVES).mean(), schemes.Stratified(HALVES)),
    "taper": (lambda x: abs(jnp.fft.rfft(x * GRID))[1:].mean(), schemes.Blocks(4)),
    "weighted": (jrs.weighted(lambda x, weights: (weights * x * Y).mean()), None),
}


@pytest.mark.parametrize(("statistic", "scheme"), HARMLESS.values(), ids=HARMLESS)
def test_other_arrays_of_that_length_are_fine(statistic, scheme):
    result = jrs.bootstrap(statistic, X, key=0, n_resamples=40, scheme=scheme)
    assert not result._doubts


@pytest.mark.parametrize("keep", [True, False])
def test_an_estimate_far_outside_the_replicates_is_doubted(keep):
    def distinct(x):
        return (jnp.diff(jnp.sort(x)) > 0).sum()

    with pytest.warns(ResampleWarning, match="far outside"):
        jrs.bootstrap(distinct, X, key=0, n_resamples=99, keep_replicates=keep)


def test_drawn_clusters_fill_one_clusters_places():
    def between(v):
        return jax.ops.segment_sum(v, IDS, 12).var()

    totals = np.bincount(IDS, X)
    result = jrs.bootstrap(between, X, key=0, n_resamples=99, scheme=schemes.Clusters(IDS))
    close(result.replicates, totals[drawn_rows(12, 99)].var(axis=1))
    close(result._acceleration, skewness_of((totals - totals.mean()) ** 2 - totals.var()), 0.02)


def test_a_cluster_jackknife_keeps_the_rows_in_order():
    result = jrs.jackknife(lambda v: jnp.diff(v).var(), X, clusters=IDS)
    close(result.replicates, [np.diff(X[cluster != IDS]).var() for cluster in range(12)])


@pytest.mark.parametrize("how", ["device", "host", "jit"])
def test_strata_read_by_place_get_the_two_sample_acceleration(how):
    def by_place(x):
        return x[:30].std() / x[30:].std()

    def run(x):
        statistic = jrs.on_host(by_place) if how == "host" else by_place
        scheme = schemes.Stratified(HALVES)
        return jrs.bootstrap(statistic, x, key=0, n_resamples=9, scheme=scheme)._acceleration

    logs = [[np.log(np.delete(half, i).std()) for i in range(30)] for half in X.reshape(2, 30)]
    ratios = np.exp((logs - np.log(X.reshape(2, 30).std(axis=1))[:, None]) * [[1], [-1]])
    expected = skewness_of(ratios.mean(axis=1, keepdims=True) - ratios)
    close(jax.jit(run)(X) if how == "jit" else run(X), expected, rtol=0, atol=0.01)


@pytest.mark.filterwarnings("ignore:The strata hold only")
@pytest.mark.parametrize(("strata", "by_place"), [(50, False), (1000, False), (2, True)])
def test_a_grouped_acceleration_follows_the_strata(strata, by_place, rng):
    labels = np.arange(3000) % strata
    x = rng.lognormal(size=3000) + 50 * rng.normal(size=strata)[labels]
    statistic = (lambda v: v[::2].mean() + v[1::2].mean()) if by_place else (lambda v: v.mean())
    result = jrs.bootstrap(statistic, x, key=0, n_resamples=9, scheme=schemes.Stratified(labels))
    within = x - (np.bincount(labels, x) / np.bincount(labels))[labels]
    close(result._acceleration, skewness_of(within), rtol=0, atol=0.003)


@pytest.mark.filterwarnings("ignore:The estimate")
@pytest.mark.parametrize("method", [jrs.jackknife, functools.partial(jrs.bootstrap, key=0)])
def test_captured_row_numbers_are_doubted(method):
    first, second = np.flatnonzero(Y), np.flatnonzero(1 - Y)
    with pytest.warns(ResampleWarning, match="not resampled"):
        method(lambda v: v[first].mean() - v[second].mean(), X)
