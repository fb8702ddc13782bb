import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import LAW, MEAN_GAP, MICE, MIXTURE, close, to_digits

X = np.arange(8.0)


@jrs.weighted
def correlation(x, y, weights):
    def average(values):
        return weights @ values / weights.sum()

    x, y = x - average(x), y - average(y)
    return average(x * y) / jnp.sqrt(average(x * x) * average(y * y))


both_forms = pytest.mark.parametrize("corr", [stats.corr, correlation], ids=["means", "weighted"])


@both_forms
def test_law_school_influence(corr):
    result = jrs.infinitesimal_jackknife(corr, *LAW, paired=True)
    u, v = map(scipy.stats.zscore, LAW)
    close(result.influence, u * v - result.estimate * (u**2 + v**2) / 2)
    to_digits(result.se, "0.124276")
    close(result.cov, result.se**2)


@both_forms
def test_positive_jackknife(corr):
    result = jrs.positive_jackknife(corr, *LAW, paired=True)
    added = [np.corrcoef(*(np.append(x, x[row]) for x in LAW))[0, 1] for row in range(15)]
    close(result.influence, 16 * (added - result.estimate))
    to_digits(result.se, "0.1149")


@both_forms
def test_abc(corr):
    # The reference takes finite differences, which can move its last digit.
    close(jrs.abc_interval(corr, *LAW, paired=True), (0.33796, 0.94207), atol=1e-5)


def test_abc_works_by_component_and_side():
    both = jrs.abc_interval(stats.mean, np.column_stack([MIXTURE, -MIXTURE]), level=0.9)
    close(both.low, -both.high[::-1])
    upper = jrs.abc_interval(stats.mean, MIXTURE, alternative="less")
    close(upper, (-np.inf, both.high[0]))
    assert jrs.abc_interval(stats.mean, [7] * 5) == (7, 7)


def test_bias_of_the_variance_and_the_ratio():
    close(jrs.infinitesimal_jackknife(stats.var, MIXTURE).bias, -MIXTURE.var() / 100)
    x, y = LAW
    ratio, cov = x.mean() / y.mean(), np.cov(x, y, bias=True)
    expected = (ratio * cov[1, 1] - cov[0, 1]) / (15 * y.mean() ** 2)
    close(jrs.infinitesimal_jackknife(stats.ratio, x, y).bias, expected)


def test_least_squares_gives_the_sandwich(line30):
    x, y = line30
    design = np.column_stack([np.ones(30), x])
    scores = np.linalg.pinv(design) * (y - np.polyval(np.polyfit(x, y, 1), x))
    close(jrs.infinitesimal_jackknife(stats.ols, x, y).cov, scores @ scores.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    "column",
    [
        lambda rng, n: rng.normal(100, size=n),
        lambda rng, n: rng.standard_cauchy(n),
        lambda rng, n: np.arange(n) < 3,
    ],
    ids=["offset", "outliers", "rare"],
)
def test_the_bias_of_plain_least_squares_among_many_rows(column, rng):
    design = np.column_stack([np.ones(50_000), rng.normal(size=50_000), column(rng, 50_000)])
    y, inverse = rng.normal(1 + design[:, 1]), np.linalg.pinv(design)
    leverage, residuals = (design * inverse.T).sum(axis=1), y - design @ (inverse @ y)
    expected = -inverse @ (leverage * residuals)
    found = jrs.infinitesimal_jackknife(
        lambda x, y: jnp.linalg.lstsq(x, y)[0], design, y, paired=True
    )
    close(found.bias, expected, atol=0.01 * np.abs(expected).max())


def test_clusters_give_the_robust_sandwich(rng):
    labels = rng.integers(12, size=60)
    x, y = rng.normal(size=(2, 60)) + rng.normal(size=(2, 12))[:, labels]
    options = {"groups": labels, "use_correction": False}
    fit = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds=options, use_t=True)
    result = pickle.loads(
        pickle.dumps(jrs.infinitesimal_jackknife(stats.ols, x, y, clusters=labels))
    )
    close(result.cov, fit.cov_params())
    close(result.ci(), fit.conf_int().T)
    assert "12 clusters" in repr(result)


def test_unequal_clusters_change_the_number_of_rows(rng):
    labels = np.repeat(np.arange(12)[::-1], np.arange(1, 13))
    table = {"x": rng.normal(3, size=78), "family": labels}
    totals, sizes = np.bincount(labels, table["x"])[::-1], np.bincount(labels)[::-1]
    result = jrs.infinitesimal_jackknife(
        lambda d: (d["x"].sum(), d["x"].mean()), table, clusters="family"
    )
    # The mean is the ratio of the clusters' totals to their sizes.
    ratio = jrs.infinitesimal_jackknife(stats.ratio, totals, sizes)
    close(result.influence, [12 * (totals - totals.mean()), ratio.influence])
    close(result.bias, [0, ratio.bias], atol=1e-12)


def test_clusters_need_one_sample():
    with pytest.raises(ValueError, match="clusters= means that the data arguments share"):
        jrs.infinitesimal_jackknife(MEAN_GAP, X, X, clusters=np.arange(8), paired=False)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_map_has_the_bias_of_both_functions(transform, x64):
    # The variance has bias -v / n and variance (m4 - v^2) / n, so this is the delta method.
    found = transform(lambda x: jrs.infinitesimal_jackknife(stats.var, x).map(jnp.log))(MIXTURE)
    influence = (MIXTURE - MIXTURE.mean()) ** 2 / MIXTURE.var() - 1
    close(found.influence, influence)
    close(found.bias, -(1 + influence.var() / 2) / 100)


def test_map_takes_a_result_that_left_a_float32_trace():
    with jax.enable_x64(False):
        found = jax.jit(lambda x: jrs.infinitesimal_jackknife(stats.mean, x))(X).map(jnp.square)
        close(found.influence, 2 * X.mean() * (X - X.mean()), 1e-5)
        close(found.bias, X.var() / 8, 1e-5)


def test_map_takes_names_and_doubts_what_has_no_slope():
    fit = jrs.infinitesimal_jackknife(stats.ols, {"x": LAW[0]}, LAW[1])
    close(fit.map(lambda t: {"slope": t["x"]}).se["slope"], fit.se[1])
    with pytest.warns(jrs.ResampleWarning, match="flat"):
        assert "flat" in repr(fit.map(jnp.floor))
    with pytest.raises(TypeError, match=r"Write it with jax\.numpy"):
        fit.map(np.exp)


def reverse_only(value):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    return same(value)


@pytest.mark.parametrize("last", [lambda value: value, reverse_only], ids=["either", "reverse"])
def test_more_components_than_rows(last):
    grid = np.linspace(0, 1, 20)
    terms = np.cos(np.outer(X, grid))
    curve = jrs.weighted(lambda x, w: last(w @ jnp.cos(jnp.outer(x, grid)) / w.sum()))
    close(jrs.infinitesimal_jackknife(curve, X).influence, terms - terms.mean(axis=0), atol=1e-12)


def test_independent_samples():
    result = jrs.infinitesimal_jackknife(MEAN_GAP, *MICE)
    to_digits(result.se, "26.8989")
    close(result.influence, np.r_[MICE[0] - MICE[0].mean(), MICE[1].mean() - MICE[1]])


def test_the_se_needs_no_evaluation_for_each_row(rng):
    x = rng.normal(size=300_000)
    mean = jrs.weighted(lambda x, weights: jnp.average(x, weights=weights))
    close(jrs.infinitesimal_jackknife(mean, x).se, x.std() / np.sqrt(x.size))


@pytest.mark.parametrize("statistic", [stats.unbiased_var, stats.trimmed_mean(0.1)])
def test_curves_pass_through_the_jackknife_and_the_estimate(statistic):
    curves = jrs.influence_curves(statistic, MIXTURE, masses=[0, 1 / 100, 1 / 3])
    assert curves.values.shape == (100, 3)
    close(curves.values[:, 0], jrs.jackknife(statistic, MIXTURE).replicates)
    close(curves.values[:, 1], curves.estimate)


def test_curve_of_the_mean_is_a_line():
    others = (MIXTURE.sum() - MIXTURE) / 99
    values = jrs.influence_curves(stats.mean, MIXTURE, masses=[0.25]).values
    close(values[:, 0], 0.25 * MIXTURE + 0.75 * others)


@pytest.mark.parametrize("masses", [[1], [-0.1, 0.2], [np.nan], []], ids=str)
def test_masses_out_of_range(masses):
    with pytest.raises(ValueError, match=r"\[0, 1\)"):
        jrs.influence_curves(stats.mean, MIXTURE, masses=masses)


@pytest.mark.parametrize(
    "method", [jrs.infinitesimal_jackknife, jrs.positive_jackknife, jrs.abc_interval]
)
def test_a_function_of_the_order_is_shown_how_to_take_weights(method):
    with pytest.raises(TypeError, match=r"(?s)order of the rows.*jrs\.weighted"):
        method(lambda x: x[1:].mean(), MIXTURE)


def test_median_warns():
    with pytest.warns(jrs.ResampleWarning, match="not smooth"):
        jrs.infinitesimal_jackknife(stats.median, MIXTURE)
