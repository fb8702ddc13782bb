"""Each built-in against an independent program, and each fast route against the plain one."""

import inspect
import pickle
import pydoc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import sklearn.metrics
import statsmodels.api as sm

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import MICE, MIXTURE, close, drawn_rows, same_distribution

pytestmark = pytest.mark.filterwarnings("ignore:The jackknife is.*not smooth")

RNG = np.random.default_rng(1)
TABLE = RNG.lognormal(size=(37, 3)).round(1)
X = RNG.normal(size=37)
Y = X + RNG.normal(size=37) + 5
GRID = np.linspace(-1, 1, 5)


def eigenratio(x):
    values = np.linalg.eigvalsh(np.cov(x.T))
    return values[-1] / values.sum()


CASES = {
    "mean": (stats.mean, lambda x: x.mean(axis=0), [TABLE]),
    "var": (stats.var, lambda x: x.var(axis=0), [TABLE]),
    "std": (stats.std, np.std, [X]),
    "unbiased_var": (stats.unbiased_var, lambda x: x.var(ddof=1), [X]),
    "skew": (stats.skew, scipy.stats.skew, [TABLE]),
    "kurtosis": (stats.kurtosis, scipy.stats.kurtosis, [TABLE]),
    "median": (stats.median, lambda x: np.median(x, axis=0), [TABLE]),
    "quantile": (
        stats.quantile([0, 0.3, 1]),
        lambda x: np.quantile(x, [0, 0.3, 1], axis=0),
        [TABLE],
    ),
    "trimmed_mean": (stats.trimmed_mean(0.2), lambda x: scipy.stats.trim_mean(x, 0.2), [TABLE]),
    "corr": (stats.corr, lambda x, y: np.corrcoef(x, y)[0, 1], [X, Y]),
    "ratio": (stats.ratio, lambda x, y: x.sum(axis=0) / y.sum(), [TABLE, Y]),
    "auc": (stats.auc, sklearn.metrics.roc_auc_score, [X > 0, Y.round()]),
    "ols": (stats.ols, lambda x, y: sm.OLS(y, sm.add_constant(x)).fit().params, [TABLE, Y]),
    "eigenratio": (stats.eigenratio, eigenratio, [TABLE]),
    "lowess": (
        stats.lowess(GRID, 0.6),
        lambda x, y: sm.nonparametric.lowess(y, x, 0.6, it=0, xvals=GRID),
        [X, Y],
    ),
}
every_case = pytest.mark.parametrize(("statistic", "oracle", "data"), CASES.values(), ids=CASES)


@every_case
def test_value_and_weights(statistic, oracle, data, rng):
    close(statistic(*data), oracle(*data))
    counts = rng.integers(0, 4, 37)
    close(statistic(*data, weights=counts), oracle(*(np.repeat(x, counts, axis=0) for x in data)))


@every_case
def test_bootstrap_and_jackknife_routes(statistic, oracle, data):
    expected = [oracle(*(x[rows] for x in data)) for rows in drawn_rows(37, 30)]
    close(jrs.bootstrap(statistic, *data, key=0, n_resamples=30).replicates, expected, rtol=1e-8)
    expected = [oracle(*(np.delete(x, row, axis=0) for x in data)) for row in range(37)]
    close(jrs.jackknife(statistic, *data).replicates, expected, rtol=1e-8)


@every_case
def test_is_an_ordinary_jax_function_that_propagates_nan(statistic, oracle, data):
    compiled = jax.jit(statistic)
    close(compiled(*data), oracle(*data), rtol=1e-4, atol=1e-5)
    spoiled = np.array(data[-1], float)
    spoiled[3] = np.nan
    assert np.isnan(compiled(*data[:-1], spoiled)).all()


@pytest.mark.parametrize("n", [2, 9, 100])
@pytest.mark.parametrize("q", [0.5, [0.1, 0.25, 0.9]], ids=str)
@pytest.mark.filterwarnings("ignore:Replicates pile up")
def test_order_statistics_have_the_bootstrap_distribution(n, q):
    x = MIXTURE[:n].round(1)
    fast = jrs.bootstrap(stats.quantile(q), x, key=0, n_resamples=40_000).replicates
    plain = np.quantile(np.random.default_rng(0).choice(x, (40_000, n)), q, axis=1).T
    fast, plain = fast.reshape(40_000, -1), plain.reshape(40_000, -1)
    same_distribution(fast[:, 0], plain[:, 0])
    same_distribution(fast[:, -1] - fast[:, 0], plain[:, -1] - plain[:, 0])


def test_leave_one_out_quantiles_with_ties():
    x, q = TABLE[:, 0], [0, 0.25, 0.5, 1]
    expected = [np.quantile(np.delete(x, row), q) for row in range(37)]
    close(jrs.jackknife(stats.quantile(q), x).replicates, expected)


def test_wide_tables(rng):
    x = rng.normal(size=(37, 60))
    result = jrs.bootstrap(stats.mean, x, key=0, n_resamples=30)
    close(result.replicates, x[drawn_rows(37, 30)].mean(axis=1))


@pytest.mark.parametrize("name", ["mean", "var", "std", "median"])
def test_bare_numpy_functions_keep_their_meaning(name):
    expected = [getattr(np, name)(TABLE[rows]) for rows in drawn_rows(37, 30)]
    for module in (np, jnp):
        result = jrs.bootstrap(getattr(module, name), TABLE, key=0, n_resamples=30)
        close(result.estimate, getattr(np, name)(TABLE))
        close(result.replicates, expected)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("each", [stats.var, stats.trimmed_mean(0.1), lambda x: x.var()])
def test_difference(each, paired):
    fast, plain = (
        jrs.bootstrap(statistic, X, Y, paired=paired, key=0, n_resamples=30).replicates
        for statistic in (stats.difference(each), lambda a, b: each(a) - each(b))
    )
    close(fast, plain)


@pytest.mark.parametrize(("cut", "n"), [(0.29, 100), (0.35, 180), (0.21, 300)])
def test_float32_trims_as_many_rows_as_scipy(cut, n, rng):
    x, statistic = rng.lognormal(size=n).astype(np.float32), stats.trimmed_mean(cut)

    def replicates(x):
        return jrs.bootstrap(statistic, x, key=0, n_resamples=30).replicates

    close(statistic(x, weights=np.ones(n)), scipy.stats.trim_mean(x, cut), rtol=1e-5)
    for found in (replicates(x), jax.jit(replicates)(x)):
        close(found, scipy.stats.trim_mean(x[drawn_rows(n, 30)], cut, axis=1), rtol=1e-5)


def test_welch_t():
    close(stats.welch_t(*MICE), scipy.stats.ttest_ind(*MICE, equal_var=False).statistic)
    counts = (np.arange(7), np.arange(9) % 3)
    repeated = map(np.repeat, MICE, counts)
    expected = scipy.stats.ttest_ind(*repeated, equal_var=False).statistic
    close(stats.welch_t(*MICE, weights=counts), expected)


def test_moments_survive_a_large_offset():
    for statistic in (stats.var, stats.kurtosis):
        near, far = (jrs.bootstrap(statistic, offset + MICE[1], key=0) for offset in (0, 1e12))
        close(far.replicates, near.replicates)


@pytest.mark.parametrize("statistic", [stats.corr, stats.ols])
def test_constant_resamples_fail_instead_of_giving_rounding_noise(statistic):
    x, y = np.array([0.1, 0.7, 1.3]), np.array([0.3, 0.2, 0.9])
    with pytest.warns(jrs.ResampleWarning, match="failed"):
        result = jrs.bootstrap(statistic, x, y, key=0, n_resamples=999)
    assert result.n_failed == (np.ptp(drawn_rows(3, 999), axis=1) == 0).sum()


def test_least_squares_on_a_cubic_in_years(rng):
    years = np.arange(1990.0, 2020)
    y = rng.normal(size=30)
    expected = np.polynomial.Polynomial.fit(years, y, 3).convert().coef
    close(stats.ols(years[:, None] ** np.arange(1, 4), y), expected, rtol=1e-7)
    assert np.isnan(stats.ols(np.column_stack([years, 2 * years]), y)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.quantile(50), "from 0 to 1"),
        (lambda: stats.trimmed_mean(0.5), "cut < 0.5"),
        (lambda: stats.lowess(GRID, 30), "span <= 1"),
        (lambda: stats.auc(Y, X > 0), "labels first"),
        (lambda: stats.corr(TABLE, TABLE[:, :2]), "one shape"),
        (lambda: stats.mean(X, weights=[1, 2]), "one number a row"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_single_row_takes_weights():
    close(stats.ratio([1], [4], weights=[3]), 0.25)


@pytest.mark.parametrize("name", stats.__all__)
def test_help_shows_a_statistics_own_signature_and_page(name):
    statistic = getattr(stats, name)
    page = pydoc.render_doc(statistic, renderer=pydoc.plaintext)
    assert f"\n{name}(" in page
    assert f"jrs.stats.{name}(" in page.partition("Examples")[2]
    for parameter in inspect.signature(statistic).parameters:
        assert re.search(rf"^ *[\w*, ]*\b{parameter}\b[\w, ]* : ", page, re.MULTILINE)


def test_built_ins_can_be_sent_to_another_process():
    for name in stats.__all__:
        assert pickle.loads(pickle.dumps(getattr(stats, name))) is getattr(stats, name)
    copy = pickle.loads(pickle.dumps(stats.difference(stats.quantile(0.25))))
    close(copy(X, Y), np.quantile(X, 0.25) - np.quantile(Y, 0.25))
