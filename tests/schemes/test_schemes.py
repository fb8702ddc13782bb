import math

import arch.bootstrap
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import statsmodels.api as sm

import jaxresample as jrs
from jaxresample import models, schemes, stats
from jaxresample._data.grouping import label_hash
from tests.helpers import (
    LAW,
    LEAST_PVALUE,
    MEAN_GAP,
    MICE,
    MIXTURE,
    Z,
    close,
    drawn_rows,
    se_near,
    share_near,
    uniform,
)

RNG = np.random.default_rng(5)
STRATA = RNG.choice(["north", "south", "west"], 100, p=[0.6, 0.3, 0.1])
CLUSTERS = RNG.integers(0, 14, 100)
SERIES = scipy.signal.lfilter([1], [1, -0.6], RNG.normal(size=200))
X = RNG.uniform(size=100)
Y = 1 + X + X * RNG.normal(size=100)


def boot(statistic, *data, scheme, n_resamples=20_000, **options):
    return jrs.bootstrap(statistic, *data, key=0, scheme=scheme, n_resamples=n_resamples, **options)


def test_law_school_bivariate_normal():
    result = boot(stats.corr, *LAW, scheme=schemes.Normal(), n_resamples=200_000)
    se_near(result, 0.1197, slack=5e-5)
    assert abs(result.replicates.mean() - 0.7644) < Z * result.se / math.sqrt(200_000) + 5e-5


def test_normal_fits_each_independent_sample():
    expected = math.hypot(*map(scipy.stats.sem, MICE))
    se_near(boot(MEAN_GAP, *MICE, scheme=schemes.Normal()), expected)


def test_normal_with_a_singular_covariance():
    table = np.column_stack([X, 3 * X + 1, np.full(100, 0.1), 1e-9 * Y])
    result = boot(stats.mean, table, scheme=schemes.Normal())
    close(result.replicates[:, 1], 3 * result.replicates[:, 0] + 1)
    se_near(result, scipy.stats.sem(table), slack=1e-16)


def test_parametric_maximum_has_its_known_density():
    x = jrs.datasets.uniform()
    scheme = schemes.Parametric(lambda key, x: x.max() * jax.random.uniform(key, x.shape))
    replicates = boot(jnp.max, x, scheme=scheme).replicates
    assert scipy.stats.kstest(replicates, lambda u: (u / x.max()) ** 10).pvalue > LEAST_PVALUE


@pytest.mark.parametrize("bandwidth", [None, 3.0])
def test_smoothed_adds_the_kernels_variance(bandwidth):
    kernel = scipy.stats.gaussian_kde(MIXTURE, "silverman").covariance[0, 0]
    expected = math.sqrt((MIXTURE.var() + (bandwidth**2 if bandwidth else kernel)) / 100)
    se_near(boot(stats.mean, MIXTURE, scheme=schemes.Smoothed(bandwidth)), expected)


def test_stratified():
    scheme = schemes.Stratified(STRATA)
    variance = sum(MIXTURE[h == STRATA].var() * (h == STRATA).sum() for h in set(STRATA)) / 100**2
    se_near(boot(stats.mean, MIXTURE + 50 * (STRATA == "west"), scheme=scheme), math.sqrt(variance))
    assert (STRATA[drawn_rows(100, 50, scheme=scheme)] == STRATA).all()
    with pytest.warns(jrs.ResampleWarning, match="only 2.5 rows on average.* 1.29"):
        uniform(drawn_rows(5, 9999, scheme=schemes.Stratified(list("ababb"))), 2**2 * 3**3)


def test_stratified_bca_is_that_of_independent_samples():
    labels = np.repeat([0, 1], [7, 9])

    def gap(x, labels, weights):
        return jnp.average(x, weights=weights * (1 - labels)) - jnp.average(
            x, weights=weights * labels
        )

    result = boot(
        jrs.weighted(gap), np.concatenate(MICE), labels, scheme=schemes.Stratified(labels)
    )
    close(
        result.ci(),
        bca(result, np.r_[(MICE[0] - MICE[0].mean()) / 7, (MICE[1].mean() - MICE[1]) / 9]),
    )


def bca(result, influence):
    acceleration = (influence**3).sum() / (6 * (influence**2).sum() ** 1.5)
    share = scipy.stats.percentileofscore(
        result.replicates.round(9), result.estimate.round(9), "mean"
    )
    bias = scipy.stats.norm.ppf(share / 100)
    scores = bias + scipy.stats.norm.ppf([0.025, 0.975])
    levels = scipy.stats.norm.cdf(bias + scores / (1 - acceleration * scores))
    return np.quantile(result.replicates, levels)


@pytest.mark.parametrize("mean", [stats.mean, lambda x: x.mean()], ids=["fast", "plain"])
def test_four_clusters(mean):
    x = np.tile([1, 2, 3, 10], 5)
    with pytest.warns(jrs.ResampleWarning, match="only 4 clusters"):
        se_near(boot(mean, x, scheme=schemes.Clusters(list("abcd") * 5)), 1.768, slack=5e-4)
    with pytest.warns(jrs.ResampleWarning, match="only 4 clusters"):
        close(jrs.jackknife(mean, x, clusters=x).se, scipy.stats.sem([1, 2, 3, 10]))
    se_near(boot(mean, x, scheme=None), 0.791, slack=5e-4)


def test_unequal_clusters_are_resampled_whole():
    scheme, codes = schemes.Clusters(CLUSTERS), pd.factorize(CLUSTERS)[0]
    resamples = [np.concatenate([Y[codes == c] for c in drawn]) for drawn in drawn_rows(14, 40)]
    for statistic, oracle in [
        (stats.unbiased_var, lambda y: y.var(ddof=1)),
        (stats.median, np.median),
        (jrs.on_host(np.sum), np.sum),
    ]:
        close(
            boot(statistic, Y, scheme=scheme, n_resamples=40).replicates,
            list(map(oracle, resamples)),
        )
    with pytest.raises(TypeError, match=r"(?s)jrs\.weighted.*on_host"):
        boot(lambda y: y[0], Y, scheme=scheme)


def test_cluster_jackknife_and_acceleration():
    left_out = np.array([Y[c != CLUSTERS].mean() for c in pd.unique(CLUSTERS)])
    result = jrs.jackknife(stats.mean, Y, clusters=CLUSTERS)
    close(result.replicates, left_out)
    close(result.se, math.sqrt(13) * left_out.std())
    result = boot(stats.mean, Y, scheme=schemes.Clusters(CLUSTERS))
    close(result.ci(), bca(result, left_out.mean() - left_out))


def test_clusters_within_strata():
    clusters, strata = np.arange(100) // 5, np.arange(100) // 25
    means = (MIXTURE + 9 * strata).reshape(4, 5, 5).mean(axis=2)
    result = boot(stats.mean, MIXTURE + 9 * strata, scheme=schemes.Clusters(clusters, strata))
    se_near(result, math.sqrt(means.var(axis=1).mean() / 20))


@pytest.mark.parametrize("make", [schemes.Stratified, schemes.Clusters])
def test_label_names_and_row_order_do_not_matter(make, rng):
    labels = np.arange(100) % 11
    result, order = boot(stats.mean, Y, scheme=make(labels)), rng.permutation(100)
    names = [f"site {-3 * label}" for label in labels]
    for renamed in (names, pd.Series(names, dtype="category"), jnp.asarray(9 - labels)):
        close(boot(stats.mean, Y, scheme=make(renamed)).replicates, result.replicates)
    se_near(
        boot(stats.mean, Y[order], scheme=make(labels[order])), result.se, Z * result.mc_error / 2
    )


@pytest.mark.parametrize("make", [schemes.Stratified, schemes.Clusters])
def test_omitted_rows_take_their_labels(make):
    missing = (CLUSTERS[0] == CLUSTERS) | (np.arange(100) == 50)
    omitted = boot(
        stats.mean, np.where(missing, np.nan, Y), scheme=make(CLUSTERS), nan_policy="omit"
    )
    close(
        omitted.replicates,
        boot(stats.mean, Y[~missing], scheme=make(CLUSTERS[~missing])).replicates,
    )


@pytest.mark.parametrize(
    ("kind", "peer"),
    [
        ("stationary", arch.bootstrap.StationaryBootstrap),
        ("circular", arch.bootstrap.CircularBlockBootstrap),
        ("moving", arch.bootstrap.MovingBlockBootstrap),
    ],
)
def test_blocks_match_arch(kind, peer):
    scheme = schemes.Blocks(7, kind)
    ours, theirs = (
        boot(stats.mean, SERIES, scheme=scheme),
        peer(7, SERIES, seed=0).apply(np.mean, 20_000),
    )
    se_near(ours, theirs.std(), slack=Z * ours.mc_error / 2)
    assert abs(ours.replicates.mean() - theirs.mean()) < Z * ours.se / 100
    rows = drawn_rows(200, 200, scheme=scheme)
    close(ours.replicates[:200], SERIES[rows].mean(axis=1))
    follows = np.diff(rows) % 200 == 1
    if kind == "stationary":
        share_near(follows.mean(), 6 / 7 + 1 / 1400, follows.size)
    else:
        assert follows[:, np.arange(1, 200) % 7 != 0].all()


@pytest.mark.parametrize(("memory", "n"), [(0.6, 200), (0.9, 1000), (-0.5, 60), (0.3, 200)])
def test_chosen_block_length_matches_arch(memory, n, rng):
    x = scipy.signal.lfilter([1], [1, -memory], rng.normal(size=n))
    expected = arch.bootstrap.optimal_block_length(x).iloc[0]
    result = boot(stats.mean, x, scheme=schemes.Blocks(), n_resamples=10)
    close(result.block_length, expected["stationary"])
    assert "block length" in repr(result)
    circular = boot(stats.mean, x, scheme=schemes.Blocks(kind="circular"), n_resamples=10)
    assert circular.block_length == round(expected["circular"])


def test_gaps_inside_a_series_warn():
    ends, middle = SERIES.copy(), SERIES.copy()
    ends[[0, -1]] = middle[9] = np.nan
    boot(stats.mean, ends, scheme=schemes.Blocks(5), nan_policy="omit")
    with pytest.warns(jrs.ResampleWarning, match="inside the time series"):
        boot(stats.mean, middle, scheme=schemes.Blocks(5), nan_policy="omit")


@pytest.mark.parametrize(("m", "replace"), [(10, True), (150, True), (10, False), (80, False)])
def test_subsamples_are_rescaled(m, replace):
    result = boot(stats.mean, MIXTURE, scheme=schemes.Subsample(m, replace))
    se_near(result, MIXTURE.std(ddof=0 if replace else 1) / 10)
    scale = result.se / result.replicates.std(ddof=1)
    ends = np.quantile(result.replicates, [0.025, 0.975])
    close(result.ci(), result.estimate + scale * (ends - result.estimate))


def test_subsample_rate_and_uniformity():
    result = boot(jnp.max, X, scheme=schemes.Subsample(10, replace=True, rate=1))
    close(result.se, result.replicates.std(ddof=1) / 10)
    assert result.ci().high > X.max()
    picks = jrs.weighted(lambda x, weights: weights)
    uniform(boot(picks, np.arange(6), scheme=schemes.Subsample(2)).replicates, 15)


def test_bayesian():
    se_near(boot(stats.mean, MICE[0], scheme=schemes.Bayesian()), MICE[0].std() / math.sqrt(8))
    for statistic in (lambda x: x[0], jrs.on_host(np.mean)):
        with pytest.raises(TypeError, match=r"jrs\.weighted"):
            boot(statistic, MICE[0], scheme=schemes.Bayesian())


@pytest.mark.parametrize(
    "scheme",
    [schemes.Bayesian(), schemes.Poisson(), schemes.Normal(), schemes.Smoothed()],
    ids=repr,
)
def test_sums_in_one_pass_match_a_users_function(scheme):
    def by_hand(x, weights):
        mean, count = weights @ x / weights.sum(), weights.sum()
        return mean, weights @ (x - mean) ** 2 / (count - 1)

    def replicates(statistic):
        return boot(statistic, 1e6 + MIXTURE, scheme=scheme, n_resamples=200).replicates

    means, variances = replicates(jrs.weighted(by_hand))
    close(replicates(stats.mean), means, rtol=1e-14)
    close(replicates(stats.unbiased_var), variances)


def test_poisson():
    total = jrs.weighted(lambda x, weights: weights @ x)
    result = boot(total, MIXTURE, scheme=schemes.Poisson())
    se_near(result, np.linalg.norm(MIXTURE))
    repeated = boot(jrs.on_host(np.sum), MIXTURE, scheme=schemes.Poisson(), n_resamples=20)
    close(repeated.replicates, result.replicates[:20])


def test_residuals_give_the_classical_se():
    expected = sm.OLS(Y, sm.add_constant(X)).fit().bse * math.sqrt(98 / 100)
    se_near(boot(stats.ols, X, Y, scheme=schemes.Residuals(models.linear())), expected)


@pytest.mark.parametrize("clusters", [None, CLUSTERS], ids=["by row", "by cluster"])
def test_wild_gives_the_sandwich_se(clusters):
    groups = np.arange(100) if clusters is None else clusters
    options = {"groups": groups, "use_correction": False}
    expected = sm.OLS(Y, sm.add_constant(X)).fit(cov_type="cluster", cov_kwds=options).bse
    se_near(boot(stats.ols, X, Y, scheme=schemes.Wild(models.linear(), clusters)), expected)


@pytest.mark.parametrize(
    "scheme",
    [
        schemes.Normal(),
        schemes.Blocks(3),
        schemes.Subsample(30),
        schemes.Bayesian(),
        schemes.Wild(models.linear()),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_without_bca_the_default_is_percentile_and_bca_says_why(scheme):
    result = boot(stats.corr, X, Y, scheme=scheme, n_resamples=300)
    assert result.ci() == result.ci(method="percentile")
    with pytest.raises(ValueError, match=r"BCa is not available: .+ Use method='percentile'"):
        result.ci(method="bca")
    other = boot(stats.corr, X, Y, scheme=scheme, n_resamples=100, batch_size=7).extend(200)
    close(other.replicates, result.replicates)


def test_one_scheme_for_each_sample():
    result = boot(MEAN_GAP, *MICE, scheme=(None, schemes.Bayesian()))
    se_near(result, math.sqrt(MICE[0].var() / 7 + MICE[1].var() / 10))


class Drawn(schemes.Scheme):
    def __init__(self, plan):
        self.plan = lambda *data: plan


@pytest.mark.parametrize("mean", [stats.mean, lambda x: x.mean()], ids=["fast", "plain"])
def test_a_users_own_scheme(mean):
    def rows(low):
        return Drawn(schemes.Rows(lambda key: jax.random.randint(key, (25,), low, 100)))

    se_near(boot(mean, MIXTURE, scheme=rows(0)), MIXTURE.std() / 5)
    with pytest.warns(jrs.ResampleWarning, match="failed"):
        result = boot(mean, MIXTURE, scheme=rows(-1))
    share_near(result.n_failed / 20_000, 1 - (100 / 101) ** 25, 20_000)


@pytest.mark.parametrize(
    "make", [schemes.Clusters, lambda labels: schemes.Wild(models.linear(), labels)]
)
def test_a_schemes_labels_follow_the_rows_of_each_group(make):
    labels, half = np.arange(100) // 4, np.arange(100) % 2
    grouped = boot(stats.ols, X, Y, scheme=make(labels), by=half, n_resamples=50)
    single = jrs.bootstrap(
        stats.ols, X[1::2], Y[1::2], key=label_hash(1), scheme=make(labels[1::2]), n_resamples=50
    )
    close(grouped[1].replicates, single.replicates)


def test_a_subclass_of_a_built_in_scheme_may_have_its_own_plan():
    class FirstStratum(schemes.Stratified):
        def plan(self, x):
            rows = np.flatnonzero(np.asarray(self.labels) == "north")
            return schemes.Rows(lambda key: jax.random.choice(key, rows, rows.shape))

    north = MIXTURE[STRATA == "north"]
    se_near(boot(stats.mean, MIXTURE, scheme=FirstStratum(STRATA)), north.std() / len(north) ** 0.5)


def test_lone_strata_warn():
    with pytest.warns(jrs.ResampleWarning, match="one row only"):
        boot(stats.mean, MICE[0], scheme=schemes.Stratified([0, 0, 0, 1, 1, 1, 2]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: schemes.Stratified([0, 1]), "length 2.*100 rows"),
        (lambda: schemes.Stratified(["a", None] * 50), "missing value, first in row 1"),
        (lambda: schemes.Clusters(["a", np.nan] * 50), "missing value"),
        (lambda: schemes.Clusters(["a", np.nan] * 5000), "missing value"),
        (lambda: schemes.Clusters(np.zeros(100)), "single cluster"),
        (lambda: schemes.Clusters(CLUSTERS, STRATA), "one stratum"),
        (lambda: schemes.Blocks(101), "100 rows"),
        (lambda: schemes.Blocks(2.5, "moving"), "whole number"),
        (lambda: schemes.Blocks(kind="round"), "'stationary', 'circular'"),
        (lambda: schemes.Subsample(101), "replace=True"),
        (lambda: schemes.Smoothed(-1), "zero or more"),
        (lambda: schemes.Parametric(lambda key, x: x[:5]), r"shape=x\.shape"),
        (lambda: schemes.Residuals(models.linear()), "two data arguments"),
        (lambda: schemes.Normal, r"such as Normal\(\)"),
        (lambda: Drawn(schemes.Weights(lambda key: jnp.ones(3))), "one weight a row"),
        (lambda: Drawn(None), "must return Rows"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        boot(stats.mean, MIXTURE, scheme=make())


def with_plan(plan):
    return type("Own", (schemes.Scheme,), {"plan": lambda self, x: plan})()


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("how", [lambda f: f, jrs.verbatim, jrs.on_host])
def test_a_row_out_of_range_fails_a_statistic_that_would_hide_its_nan(how, keep):
    one_too_many = with_plan(schemes.Rows(lambda key: jax.random.randint(key, [30], 0, 31)))
    options = {"scheme": one_too_many, "n_resamples": 999, "key": 0, "keep_replicates": keep}
    with pytest.warns(jrs.ResampleWarning, match="row numbers"):
        found = jrs.bootstrap(how(lambda v: (v > 0).mean()), np.arange(30.0) - 10, **options)
    share = 1 - (30 / 31) ** 30
    assert abs(found.n_failed / 999 - share) < 4 * np.sqrt(share * (1 - share) / 999)


def test_rows_may_come_in_a_type_too_narrow_for_their_number():
    scheme = with_plan(schemes.Rows(lambda key: jax.random.bits(key, [256], "uint8")))
    x = np.arange(256.0)
    se_near(boot(np.mean, x, scheme=scheme), x.std() / 16)


def test_random_weights_that_fall_short_of_n_are_not_taken_for_shares():
    scheme = with_plan(schemes.Weights(lambda key: jax.random.exponential(key, [100])))
    se_near(boot(np.sum, MIXTURE + 5, scheme=scheme), np.linalg.norm(MIXTURE + 5))


def test_weights_that_are_not_whole_as_promised_are_refused():
    plan = schemes.Weights(lambda key: jax.random.exponential(key, [100]), whole=True)
    with pytest.raises(ValueError, match="drew fractions"):
        boot(jrs.on_host(lambda x: x.mean()), MIXTURE, scheme=with_plan(plan))
