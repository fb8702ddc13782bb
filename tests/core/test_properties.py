"""Shapes are fixed, so that examples share their compiled code."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import MEAN_GAP, close

pytestmark = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")

N = 8
samples = st.lists(st.integers(-400, 400), min_size=N, max_size=N).map(lambda x: np.array(x) / 8)
counts = st.lists(st.integers(0, 3), min_size=N, max_size=N).filter(lambda w: sum(w) > 1)
keys = st.integers(0, 2**31 - 1)


@given(samples, st.floats(-1e4, 1e4), st.floats(1e-2, 1e3), keys)
def test_shifting_and_scaling(x, shift, scale, key):
    before, after = (
        jrs.bootstrap(stats.mean, v, key=key, n_resamples=300) for v in (x, shift + scale * x)
    )
    close(after.se, scale * before.se, atol=1e-10)
    close(after.ci(), shift + scale * np.array(before.ci()), atol=1e-8)
    tests = [jrs.permutation_test(MEAN_GAP, v[:3], v[3:]) for v in (x, shift + scale * x)]
    assert tests[0].pvalue == tests[1].pvalue


@given(samples, st.permutations(range(N)))
def test_row_order_does_not_matter_to_deterministic_methods(x, order):
    for method in (jrs.jackknife, jrs.infinitesimal_jackknife, jrs.ideal_bootstrap):
        before, after = method(stats.var, x), method(stats.var, x[order])
        close([after.se, after.bias], [before.se, before.bias], atol=1e-9)


@given(samples, counts)
def test_weights_equal_repeated_rows(x, weights):
    repeated = np.repeat(x, weights)
    close(stats.unbiased_var(x, weights=weights), repeated.var(ddof=1))
    close(stats.quantile([0.1, 0.5])(x, weights=weights), np.quantile(repeated, [0.1, 0.5]))
    cut = len(repeated) // 4
    close(
        stats.trimmed_mean(0.25)(x, weights=weights),
        np.sort(repeated)[cut : len(repeated) - cut].mean(),
    )


def summaries(x, key, batch_size=None):
    result = jrs.bootstrap(stats.std, x, key=key, n_resamples=100, batch_size=batch_size)
    return result.se, result.bias, *result.ci(0.8)


traced_summaries = jax.jit(summaries)


@given(samples, keys)
def test_host_equals_traced(x, key):
    with jax.enable_x64(True):
        close(traced_summaries(x, key), summaries(x, key), atol=1e-9)


@given(samples, keys, st.integers(1, 120))
def test_any_batch_size(x, key, batch_size):
    close(summaries(x, key, batch_size), summaries(x, key), atol=1e-9)
