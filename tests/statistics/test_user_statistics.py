import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from tests.helpers import LAW, MICE, MIXTURE, close, drawn_rows

ROWS = drawn_rows(100, 40)


def replicates_of(statistic, *data, **options):
    return jrs.bootstrap(statistic, *data, key=0, n_resamples=40, **options).replicates


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x, power: (x**power).mean(),
        jrs.weighted(lambda x, w, power: w @ x**power / w.sum()),
        jrs.weighted(lambda x, power, weights: weights @ x**power / weights.sum()),
        jrs.weighted(lambda x, power, *, weights: weights @ x**power / weights.sum()),
        jrs.from_means(lambda x, power: {"a": x**power}, lambda means: means["a"]),
        jrs.on_host(lambda x, power: np.mean(np.asarray(x) ** power)),
        jrs.on_host(jrs.weighted(lambda x, weights, power: np.average(x**power, weights=weights))),
    ],
)
def test_every_form_sees_the_same_draws_and_args(statistic):
    close(replicates_of(statistic, MIXTURE, args=(2.0,)), (MIXTURE[ROWS] ** 2).mean(axis=1))


def test_weights_are_a_tuple_for_independent_samples():
    totals = jrs.weighted(lambda a, b, weights: (weights[0] @ a, weights[1] @ b))
    expected = replicates_of(lambda a, b: (a.sum(), b.sum()), *MICE, paired=False)
    close(replicates_of(totals, *MICE, paired=False), expected)


def test_from_means_of_paired_columns():
    covariance = jrs.from_means(lambda x, y: (x, y, x * y), lambda m: m[2] - m[0] * m[1])
    close(covariance(*LAW), np.cov(*LAW, bias=True)[0, 1])
    close(jrs.jackknife(covariance, *LAW).bias_corrected, np.cov(*LAW)[0, 1])


def test_features_must_act_row_by_row():
    with pytest.raises(ValueError, match="row by row"):
        jrs.jackknife(jrs.from_means(lambda x: (x - x.mean()) ** 2, jnp.sqrt), MIXTURE)
    with pytest.raises(ValueError, match="axis=-1"):
        jrs.jackknife(jrs.from_means(lambda x: jnp.stack([x, x]), jnp.sum), MIXTURE)


def sorts_in_place(x):
    x.sort()
    x[0] = 0
    return x[:10].sum()


@pytest.mark.parametrize(
    "function",
    [scipy.stats.iqr, lambda x: len(x[x > 5]), lambda x: float(x.mean()), sorts_in_place],
    ids=["scipy", "mask", "float", "in place"],
)
def test_untraceable_functions_fall_back_with_one_warning(function):
    data = MIXTURE.copy()
    with pytest.warns(jrs.ResampleWarning, match=r"cannot trace \w+ \(.*plain Python") as caught:
        replicates = replicates_of(function, data)
    assert len(caught) == 1
    close(replicates, list(map(function, MIXTURE[ROWS])))
    close(data, MIXTURE)


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda x: x.meen(), AttributeError),
        (lambda x: {}["missing"], KeyError),
        (lambda x: float(x.mean()) / 0, ZeroDivisionError),
        (lambda x: x @ x[1:], ValueError),
    ],
)
def test_a_real_bug_raises_its_own_error(function, error):
    with pytest.raises(error):
        replicates_of(function, MIXTURE)


@pytest.mark.parametrize("value", [None, 1j])
def test_a_statistic_must_return_real_numbers(value):
    with pytest.raises(TypeError, match="return"):
        replicates_of(lambda x: value, MIXTURE)


def test_a_scipy_result_becomes_a_dict():
    replicates = replicates_of(jrs.on_host(scipy.stats.pearsonr), *LAW, paired=True)
    close(replicates["statistic"], replicates_of(jrs.stats.corr, *LAW))


def test_host_code_cannot_be_traced():
    with pytest.raises(TypeError, match="runs in plain Python"):
        jax.jit(lambda x: replicates_of(jrs.on_host(np.mean), x))(MIXTURE)


def test_host_code_with_moments_alone():
    result = jrs.bootstrap(
        jrs.on_host(np.std), MIXTURE, key=0, n_resamples=40, keep_replicates=False
    )
    close(result.se, MIXTURE[ROWS].std(axis=1).std(ddof=1))
