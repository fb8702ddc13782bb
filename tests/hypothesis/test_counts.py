"""Tests that keep only counts, and `extend`. One run that keeps its replicates is the reference."""

import pickle
import subprocess
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from benchmarks.harness import ROOT
from jaxresample import stats
from tests.helpers import LAW, MEAN_GAP, MICE, close

B = 3000
RNG = np.random.default_rng(0)
TENTHS = 1000 + 0.1 * RNG.integers(0, 4, (2, 30, 4)) + [[[0, 0.1, 0, 0.05]], [[0, 0, 0, 0]]]
TIED = TENTHS[..., 0]
NOISE = RNG.normal(size=TIED.shape)
FLAT = [2.0] * 3, [1.0] * 3
SPOILED = np.where(np.arange(4) == 1, np.nan, TENTHS)


def sometimes_nan(a, b):
    gap = a.mean(axis=0) - b.mean(axis=0)
    return {"gap": gap, "root": jnp.sqrt(gap[1] + 0.02)}


def in_float32_alone(a, b):
    return jax.lax.sub(a.mean(), b.mean().astype(np.float32))


def simulate(key, x):
    return jax.random.choice(key, x - x.mean() + 50, x.shape)


def permuted(*arguments, **options):
    return partial(jrs.permutation_test, *arguments, **{"exact": False} | options)


def slow(test, name):
    return pytest.param(test, id=name, marks=pytest.mark.slow)


TIES = permuted(MEAN_GAP, *TIED)
FAILURES = permuted(sometimes_nan, *TENTHS)
TESTS = [
    pytest.param(FAILURES, id="failures"),
    pytest.param(permuted(stats.welch_t, *MICE, exact=True), id="exact"),
    slow(TIES, "ties"),
    slow(permuted(MEAN_GAP, *TIED.astype(np.float32)), "float32"),
    slow(permuted(in_float32_alone, *(1e6 + NOISE[:, :12]).astype(np.float32)), "last bits"),
    slow(permuted(lambda a, b: a.mean() - b.mean(), *TIED + 1e-10 * NOISE), "near ties"),
    slow(permuted(stats.welch_t, *TENTHS), "columns"),
    slow(permuted(stats.welch_t, *SPOILED, nan_policy="propagate"), "a NaN column"),
    slow(permuted(stats.welch_t, *FLAT), "an infinite estimate"),
    slow(permuted(lambda a, b: a.std() / b.std(), 1e6 + TIED[0], TIED[1]), "lost digits"),
    slow(permuted(stats.difference(stats.median), *TIED), "medians"),
    slow(permuted(MEAN_GAP, *TIED, strata=np.arange(60) % 3), "strata"),
    slow(permuted(MEAN_GAP, *TENTHS[:, :12], kind="paired", exact=True), "exact pairs"),
    slow(permuted(stats.corr, *LAW, kind="association"), "association"),
    slow(permuted(stats.corr, *TIED[:, :7], kind="association", exact=True), "exact association"),
    slow(permuted(stats.difference(jrs.on_host(np.mean)), *TIED), "host"),
    slow(permuted(stats.difference(jrs.on_host(np.mean)), *TIED[:, :7], exact=True), "exact host"),
    slow(permuted(MEAN_GAP, *TENTHS, devices=jax.devices(), batch_size=100), "devices"),
    slow(partial(jrs.bootstrap_test, stats.welch_t, [1, 1, 2], [1, 3, 3]), "pooled"),
    slow(partial(jrs.bootstrap_test, stats.welch_t, *MICE, null="shift"), "shift"),
    slow(partial(jrs.bootstrap_test, stats.mean, MICE[0], null=simulate), "simulated"),
]

pytestmark = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")


def same(found, expected):
    np.testing.assert_equal(found.to_dict(), expected.to_dict())
    assert str(found) == str(expected)


@pytest.mark.parametrize(
    "alternative",
    ["two-sided", *(slow(each, each) for each in ["greater", "less", "absolute"])],
)
@pytest.mark.parametrize("test", TESTS)
def test_counts_give_what_kept_replicates_do(test, alternative):
    for count in (100, B):
        run = partial(test, key=1, n_resamples=count, alternative=alternative)
        same(counted := run(keep_replicates=False), run())
        assert counted.replicates is None


def test_an_exact_count_is_hypergeometric():
    a, b = [1] * 6 + [0] * 2, [1] * 3 + [0] * 5
    test = jrs.permutation_test(
        MEAN_GAP, a, b, alternative="greater", exact=True, keep_replicates=False
    )
    assert test.n_resamples == 12870
    close(test.pvalue, scipy.stats.hypergeom.sf(5, 16, 9, 8))


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("test", [FAILURES, *(each for each in TESTS if each.marks)])
def test_extend_gives_one_longer_run(test, keep):
    whole = test(key=1, n_resamples=B)
    for first, second in [(10, 90), (1000, 1000), (1024, 1), (2000, 500)]:
        start = test(key=1, n_resamples=first, keep_replicates=keep)
        before = start.to_dict()
        same(longer := start.extend(second).extend(B - first - second), whole)
        np.testing.assert_equal(start.to_dict(), before)
        if keep:
            jax.tree.map(close, longer.replicates, whole.replicates)


def test_extend_warns_once_of_all_the_failures():
    start = FAILURES(key=1, n_resamples=2000, keep_replicates=False)
    with warnings.catch_warnings(record=True, action="always") as said:
        longer = start.extend(1000)
    assert [str(each.message) for each in said] == longer.to_dict()["doubts"]
    assert f"{longer.n_failed:,} of 3,000 replicates failed" in str(said[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("first", [100, 2000])
def test_extend_is_not_misled_by_a_variable_that_changed(first):
    shift = 0

    def gap(a, b):
        return a.mean() - b.mean() + shift * (a.max() - b.max() + 1)

    whole = jrs.bootstrap_test(gap, *MICE, key=0, n_resamples=B)
    compiled, hosted = (
        jrs.bootstrap_test(each, *MICE, key=0, n_resamples=first, keep_replicates=False)
        for each in (gap, jrs.on_host(gap))
    )
    shift = 1
    same(compiled.extend(B - first), whole)
    with pytest.raises(ValueError, match="has changed"):
        hosted.extend(10)


def test_extend_does_not_settle_near_ties_by_a_statistic_that_changed():
    scale = 1

    def gap(a, b):
        return scale * (a.mean() - b.mean())

    start = jrs.bootstrap_test(gap, *TIED + 1e-10 * NOISE, key=0, n_resamples=2)
    scale = 7
    with pytest.raises(ValueError, match="has changed"):
        start.extend(B)


def test_extend_does_not_take_a_division_by_rounding_for_a_change():
    data = np.full(30, 0.1), np.full(30, 0.1 + 0.2)
    for test in jrs.bootstrap_test, jrs.permutation_test:
        run = partial(test, lambda a, b: (a.mean() - b.mean()) / a.std(), *data, key=0)
        same(run(n_resamples=50).extend(5), run(n_resamples=55))


def test_counts_survive_pickling_and_the_rest_is_refused():
    counted = FAILURES(key=1, n_resamples=B, keep_replicates=False)
    same(stored := pickle.loads(pickle.dumps(counted)), counted)
    assert stored.to_frame().equals(FAILURES(key=1, n_resamples=B).to_frame())
    with pytest.raises(ValueError, match=r"pickled.*same key"):
        stored.extend(10)
    with pytest.raises(ValueError, match="keep_replicates=True"):
        counted.plot()
    with pytest.raises(ValueError, match="m "):
        counted.extend(0)
    with pytest.raises(ValueError, match="2,000,000,000"):
        counted.extend(2 * 10**9)
    with pytest.raises(TypeError, match="keep_replicates"):
        FAILURES(key=1, keep_replicates="no")


def test_an_exact_test_has_nothing_to_add():
    exact = jrs.permutation_test(stats.welch_t, *MICE, exact=True)
    assert exact.extend(10) is exact


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("wide", [False, True])
def test_counts_under_transformations(exact, wide):
    def test(keep, a, b, count=B):
        options = {"exact": exact, "n_resamples": count, "keep_replicates": keep}
        return jrs.permutation_test(sometimes_nan, a, b, key=1, **options)

    def summaries(result):
        return result.pvalue, result.pvalue_adjusted, result.mc_error, result.n_failed

    def equal(found, expected):
        jax.tree.map(np.testing.assert_array_equal, summaries(found), summaries(expected))

    with jax.enable_x64(wide):
        a, b = jnp.asarray(TENTHS[:, :7] - 1000)
        kept = jax.jit(partial(test, True))(a, b)
        equal(jax.jit(partial(test, False))(a, b), kept)
        equal(jax.jit(lambda a, b: test(False, a, b, 2000).extend(B - 2000))(a, b), kept)
        both = jnp.stack([a, b]), jnp.stack([b, a])
        equal(*(jax.vmap(partial(test, keep))(*both) for keep in (False, True)))
        slope = jax.grad(lambda a: test(False, a, b).pvalue["gap"].sum())(a)
        assert not slope.any()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_number_of_replicates():
    script = """
import jaxresample as jrs
from benchmarks.harness import peak_mebibytes
gap, options = jrs.stats.difference(jrs.stats.mean), {"keep_replicates": False, "exact": False}
test = jrs.permutation_test(gap, range(10), range(3, 13), key=0, n_resamples=2**21, **options)
before = peak_mebibytes()
test.extend(2**26)
print(peak_mebibytes() - before)
"""
    growth = float(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT))
    assert growth < 2**26 * 8 / 2**20 / 8  # An eighth of what the replicates would take.
