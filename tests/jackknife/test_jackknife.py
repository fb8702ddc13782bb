import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import LAW, MEAN_GAP, MICE, MIXTURE, Z, close, to_digits

MEANS = {
    "built-in": stats.mean,
    "plain": lambda x: x.sum() / len(x),
    "weighted": jrs.weighted(lambda x, weights: jnp.average(x, weights=weights)),
    "from_means": jrs.from_means(lambda x: x, lambda mean: mean),
    "on_host": jrs.on_host(np.mean),
}
every_mean = pytest.mark.parametrize("mean", MEANS.values(), ids=MEANS)
ALTERNATING = np.tile(np.float32([99_999, 100_001]), 500)


@every_mean
def test_mean_of_mixture(mean):
    result = jrs.jackknife(mean, MIXTURE)
    to_digits(result.estimate, "4.997028")
    to_digits(result.se, "0.220669")
    close(result.bias, 0)
    close(result.pseudo_values, MIXTURE)
    close(result.ci(0.9), scipy.stats.ttest_1samp(MIXTURE, 0).confidence_interval(0.9))


def test_bias_correction_gives_the_unbiased_variance():
    result = jrs.jackknife(stats.var, MIXTURE)
    to_digits(result.bias, "-0.048695")
    close(result.bias_corrected, MIXTURE.var(ddof=1))


def test_normal25(normal25):
    to_digits(jrs.jackknife(stats.mean, normal25).se, "1.873911")


def test_least_squares(line30):
    result = jrs.jackknife(stats.ols, *line30)
    close(result.se, [0.1042806, 0.1358563], atol=1e-7)
    close(result.bias, [-0.0005130173, 0.0008851131], atol=1e-10)
    x, y = line30
    fits = [np.polyfit(np.delete(x, i), np.delete(y, i), 1)[::-1] for i in range(30)]
    close(result.cov, 29 * np.cov(np.transpose(fits), bias=True))


def test_law_school():
    result = jrs.jackknife(stats.corr, *LAW)
    to_digits(result.estimate, "0.776374")
    to_digits(result.se, "0.142519")
    to_digits(result.bias, "-0.006474")
    to_digits((1 - result.estimate**2) / math.sqrt(12), "0.114674")
    to_digits((1 - result.estimate**2) / math.sqrt(15), "0.102568")


def test_independent_samples_add_variances_and_biases():
    result = jrs.jackknife(MEAN_GAP, *MICE)
    welch = scipy.stats.ttest_ind(*MICE, equal_var=False)
    close(result.se, result.estimate / welch.statistic)
    close(result.ci(), welch.confidence_interval(), rtol=1e-6)
    assert result.replicates.shape == (16,)
    corrected = jrs.jackknife(lambda a, b: a.var() - b.var(), *MICE, paired=False).bias_corrected
    close(corrected, MICE[0].var(ddof=1) - MICE[1].var(ddof=1))


def test_weighted_statistics_get_masks():
    masks = jrs.jackknife(jrs.weighted(lambda x, weights: weights), [3.0, 1, 2]).replicates
    close(masks, 1 - np.eye(3))


@pytest.mark.parametrize("median", [stats.median, lambda x: jnp.median(x), jrs.on_host(np.median)])
def test_median_warns_and_names_the_remedy(median):
    with pytest.warns(jrs.ResampleWarning, match="not smooth.*delete-d"):
        result = jrs.jackknife(median, np.sort(MICE[1]))
    close(result.replicates, [48, 48, 48, 48, 45, 43, 43, 43, 43])
    to_digits(result.se, "6.681465")


@pytest.mark.parametrize("median", [jnp.median, jrs.on_host(np.median)])
def test_median_of_one_to_ten(median):
    with pytest.warns(jrs.ResampleWarning, match="not smooth"):
        close(jrs.jackknife(median, np.arange(1, 11)).replicates, [6] * 5 + [5] * 5)


@pytest.mark.parametrize(
    "statistic",
    [lambda x: (x > 5).mean(), jax.nn.logsumexp, jrs.on_host(lambda x: (x > 5).mean())],
    ids=["share", "logsumexp", "share on host"],
)
def test_smooth_cases_stay_silent(statistic):
    assert jrs.jackknife(statistic, MIXTURE).se > 0


def test_flat_jackknife_warns_but_constant_data_does_not():
    with pytest.warns(jrs.ResampleWarning, match="flat"):
        assert jrs.jackknife(stats.median, [1, 2, 3, 5, 5, 5, 8, 9, 12]).se == 0
    assert jrs.jackknife(stats.mean, [0.1] * 12).ci() == (0.1, 0.1)


@every_mean
def test_large_offset(mean):
    to_digits(jrs.jackknife(mean, 1e9 + np.arange(10)).se, "0.957427")


def test_an_outlier_does_not_spoil_the_replicate_without_it():
    x = np.array([1e15, 1, 2, 4, 8])
    close(jrs.jackknife(stats.var, x).replicates[0], x[1:].var())


def test_float64_that_is_too_coarse_warns():
    with pytest.warns(jrs.ResampleWarning, match="rounding"):
        jrs.jackknife(stats.mean, 1e15 + np.arange(10))


@every_mean
def test_float32_is_right_on_the_host(mean):
    to_digits(jrs.jackknife(mean, ALTERNATING).se, "0.031639")


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
def test_float32_warns_under_a_trace(transform):
    traced = transform(lambda x: jrs.jackknife(lambda v: v.mean(), x).se)
    with pytest.warns(jrs.ResampleWarning, match="rounding"):
        jax.block_until_ready((traced(ALTERNATING), jax.effects_barrier()))


@pytest.mark.parametrize("method", [jrs.jackknife, functools.partial(jrs.bootstrap, key=0)])
def test_captured_float64_data_that_a_float32_trace_would_flatten_warns(method):
    with jax.enable_x64(False), pytest.warns(jrs.ResampleWarning, match="float32"):
        jax.eval_shape(lambda: method(stats.mean, 1e9 + np.arange(10)).se)


def test_failed_replicates_are_counted_and_left_out():
    x, y = np.array([0, 0, 0, 0, 1.0]), np.array([1, 2, 4, 3, 9.0])
    with pytest.warns(jrs.ResampleWarning, match="1 of 5 replicates failed"):
        result = jrs.jackknife(stats.corr, x, y)
    kept = [np.corrcoef(np.delete(x, i), np.delete(y, i))[0, 1] for i in range(4)]
    assert result.n_failed == 1
    close(result.se, 2 * np.std(kept))


@pytest.mark.parametrize("d", range(1, 9))
def test_delete_d_of_the_mean_is_the_textbook_se(d):
    close(jrs.jackknife(stats.mean, MICE[1], d=d).se, scipy.stats.sem(MICE[1]))


@pytest.mark.parametrize("median", [stats.median, lambda x: jnp.median(x)], ids=["fast", "plain"])
def test_delete_four_median(median):
    result = jrs.jackknife(median, MICE[1], d=4)
    to_digits(result.se, "7.163907")
    close(result.replicates, [np.median(kept) for kept in itertools.combinations(MICE[1], 5)])


def test_delete_d_bias_of_the_variance():
    close(jrs.jackknife(stats.var, MICE[1], d=3).bias_corrected, MICE[1].var(ddof=1))


def test_delete_d_draws_subsets_when_there_are_too_many():
    result = jrs.jackknife(stats.mean, MIXTURE, d=20, key=0, n_resamples=20_000)
    assert result.replicates.shape == (20_000,)
    close(result.se, scipy.stats.sem(MIXTURE), rtol=Z / math.sqrt(2 * 20_000))
    with pytest.raises(TypeError, match=r"535,983,370,403,809,682,970 subsets.*key=0"):
        jrs.jackknife(stats.mean, MIXTURE, d=20)


@pytest.mark.parametrize("d", [0, -1, 9, 10])
def test_d_out_of_range(d):
    with pytest.raises(ValueError, match="d must be"):
        jrs.jackknife(stats.mean, MICE[1], d=d)
