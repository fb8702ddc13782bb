"""The studentized interval of clusters and strata, against the sandwich formula in a plain loop."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxresample as jrs
from jaxresample import schemes, stats
from tests.helpers import MEAN_GAP, close

B, LEVELS = 199, [0.2, 0.5, 0.8]
_RNG = np.random.default_rng(0)
UNEQUAL = _RNG.permutation(np.repeat(np.arange(12), [2, 5, 8] * 4))
EQUAL = _RNG.permutation(np.arange(60) % 12)
X, NOISE = _RNG.lognormal(size=(2, 60))
Y = X + NOISE + UNEQUAL / 4


def mean(x, y):
    """Each of these returns the value, and each row's influence over the number of rows."""
    return y.mean(), (y - y.mean()) / len(y)


def ratio(x, y):
    value = y.sum() / x.sum()
    return value, (y - value * x) / x.sum()


def variance(x, y):
    return y.var(), ((y - y.mean()) ** 2 - y.var()) / len(y)


def total(x, y):
    return y.sum(), y


def ols(x, y):
    design = sm.add_constant(x)
    fit = np.linalg.lstsq(design, y)[0]
    return fit, (y - design @ fit)[:, None] * design @ np.linalg.inv(design.T @ design)


def sandwich(formula, clusters, strata):
    """``clusters`` holds the rows of each one that was drawn, and ``strata`` its stratum."""
    rows = np.concatenate(clusters)
    value, influence = formula(X[rows], Y[rows])
    sums = np.add.reduceat(influence, np.cumsum([0, *map(len, clusters[:-1])]))
    within = (sums[strata == each] for each in set(strata))
    return value, np.sqrt(sum(len(x) * x.var(axis=0, ddof=1) for x in within if len(x) > 1))


def expected(formula, labels, strata=None, scheme=None):
    count = labels.max() + 1
    members = [np.flatnonzero(labels == each) for each in range(count)]
    counter = jrs.weighted(lambda y, weights: weights[np.array([rows[0] for rows in members])])
    with warnings.catch_warnings(action="ignore"):
        scheme = scheme or schemes.Clusters(labels)
        counts = jrs.bootstrap(counter, Y, scheme=scheme, key=0, n_resamples=B).replicates
    draws = [np.repeat(np.arange(count), each.astype(int)) for each in counts]
    strata = np.zeros(count) if strata is None else strata
    estimate, se = sandwich(formula, members, strata)
    found = [sandwich(formula, [members[at] for at in each], strata[each]) for each in draws]
    pivots = [(value - estimate) / error for value, error in found]
    tails = [[(1 + level) / 2, (1 - level) / 2] for level in LEVELS]
    return estimate - se * np.quantile(pivots, tails, axis=0)


def studentized(statistic, *data, scheme, levels=LEVELS, **options):
    boot = jrs.bootstrap(statistic, *data, scheme=scheme, key=0, n_resamples=B, **options)
    return [boot.ci(level, "studentized") for level in levels]


def by_newton(x, y):
    """The ratio, by a loop that has no reverse mode."""
    top, bottom = y.mean(), x.mean()
    step = lambda state: (state[0] + 1, state[1] * (2 - bottom * state[1]))  # noqa: E731
    return top * jax.lax.while_loop(lambda state: state[0] < 20, step, (0, 0.01 / bottom))[1]


CASES = {
    "built-in mean": (stats.mean, [Y], mean),
    "plain ratio": (lambda x, y: y.sum() / x.sum(), [X, Y], ratio),
    "variance": (lambda y: y.var(), [Y], variance),
    "total": (lambda y: y.sum(), [Y], total),
    "ols": (stats.ols, [X, Y], ols),
    "weighted": (jrs.weighted(lambda y, weights: weights @ y / weights.sum()), [Y], mean),
    "frame": (lambda d: d.y.sum() / d.x.sum(), [pd.DataFrame({"x": X, "y": Y})], ratio),
    "loop": (by_newton, [X, Y], ratio),
    "keyed": (lambda y, *, key: y.mean() + 0 * jax.random.normal(key), [Y], mean),
}


@pytest.mark.parametrize("labels", [UNEQUAL, EQUAL], ids=["unequal", "equal"])
@pytest.mark.parametrize("name", CASES)
def test_each_resample_has_its_cluster_sandwich(name, labels):
    statistic, data, formula = CASES[name]
    found = studentized(statistic, *data, scheme=schemes.Clusters(labels))
    close(found, expected(formula, labels))


def test_the_loop_gives_the_sandwich_of_statsmodels():
    options = {"groups": UNEQUAL, "use_correction": False}
    fit = sm.OLS(Y, sm.add_constant(X)).fit(cov_type="cluster", cov_kwds=options)
    members = [np.flatnonzero(each == UNEQUAL) for each in range(12)]
    close(sandwich(ols, members, np.zeros(12))[1], fit.bse * np.sqrt(12 / 11))


@pytest.mark.filterwarnings("ignore:.*strat")
def test_influence_is_centred_within_strata():
    strata = np.repeat([2, 0, 1], [1, 4, 7])
    scheme = schemes.Clusters(UNEQUAL, strata[UNEQUAL])
    close(studentized(stats.mean, Y, scheme=scheme), expected(mean, UNEQUAL, strata, scheme))
    rows, scheme = np.arange(60), schemes.Stratified(UNEQUAL % 3)
    close(studentized(stats.mean, Y, scheme=scheme), expected(mean, rows, UNEQUAL % 3, scheme))


def test_independent_samples_add_their_variances():
    scheme = schemes.Clusters(EQUAL), None

    def se(a, b):  # Equal clusters keep their places in a resample.
        means = a[np.argsort(EQUAL)].reshape(12, 5).mean(axis=1)
        return jnp.sqrt(means.var(ddof=1) / 12 + b.var(ddof=1) / len(b))

    boot = jrs.bootstrap(MEAN_GAP, Y, X[:30], scheme=scheme, key=0, n_resamples=B)
    close(boot.ci(0.8, "studentized"), boot.ci(0.8, se=se))


@pytest.mark.slow
def test_it_is_the_same_traced_and_far_from_zero(x64):
    def run(y):
        return studentized(lambda y: y.var(), y, scheme=schemes.Clusters(UNEQUAL), levels=[0.8])

    wanted = expected(variance, UNEQUAL)[-1:]
    close(jax.jit(run)(Y), wanted)
    close(run(Y + 1e8), wanted, rtol=1e-6)


@pytest.mark.parametrize(
    "statistic",
    [stats.median, lambda y: jnp.median(y), jrs.on_host(np.mean), jrs.verbatim(jnp.mean)],
    ids=["median", "plain median", "host", "rows"],
)
def test_a_statistic_with_no_influence_is_pointed_to_calibration(statistic):
    with pytest.raises(ValueError, match="'calibrated' interval needs none"):
        studentized(statistic, Y, scheme=schemes.Clusters(EQUAL))


def test_a_statistic_that_moves_by_steps_gets_no_point_for_an_interval():
    with pytest.warns(jrs.ResampleWarning) as caught:
        found = studentized(lambda y: jnp.round(10 * y.mean()), Y, scheme=schemes.Clusters(UNEQUAL))
    assert np.isnan(found).all()
    assert any("moves by steps" in str(each.message) for each in caught)


def test_a_plan_of_the_users_is_not_taken_for_clusters():
    class Halves(schemes.Clusters):
        def plan(self, y):
            return schemes.Weights(lambda key: 2 * jax.random.bernoulli(key, shape=[len(y)]))

    boot = jrs.bootstrap(stats.mean, Y, scheme=Halves(EQUAL), key=0, n_resamples=999)
    assert "covers better" not in str(boot)
    with pytest.raises(ValueError, match="needs the standard error"):
        boot.ci(method="studentized")
