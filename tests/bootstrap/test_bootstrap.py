import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import (
    LAW,
    MEAN_GAP,
    MICE,
    MIXTURE,
    Z,
    close,
    drawn_rows,
    quantile_near,
    se_near,
    share_near,
    to_digits,
)

METHODS = ["normal", "normal_bc", "percentile", "basic", "bc", "bca", "studentized"]


def scipy_interval(result, data, statistic, **options):
    """SciPy's formulas on our replicates, so that there is no Monte Carlo error to allow for."""
    earlier = scipy.stats.bootstrap(data, statistic, n_resamples=2, method="percentile", rng=0)
    earlier.bootstrap_distribution = result.replicates
    return scipy.stats.bootstrap(
        data, statistic, n_resamples=0, bootstrap_result=earlier, **options
    ).confidence_interval


def test_mean_of_mixture():
    se_near(jrs.bootstrap(stats.mean, MIXTURE, key=0, n_resamples=200_000), 0.219563)


def test_mouse_difference():
    result = jrs.bootstrap(MEAN_GAP, *MICE, key=0, n_resamples=200_000)
    to_digits(result.estimate, "30.6349")
    se_near(result, 26.8989)


def test_law_school():
    result = jrs.bootstrap(stats.corr, *LAW, key=0, n_resamples=400_000)
    se_near(result, 0.1337, slack=5e-5)
    assert abs(result.bias + 0.0059) < Z * result.se / math.sqrt(400_000) + 2e-4
    for method, expected in {"percentile": (0.459, 0.962), "bca": (0.332, 0.942)}.items():
        for end, value in zip(result.ci(method=method), expected, strict=True):
            quantile_near(result.replicates, end, value, slack=5e-4, runs=2)
    assert result.ci() == result.ci(method="bca")


def test_agrees_with_an_independent_scipy_run():
    ours = jrs.bootstrap(stats.std, MIXTURE, key=0, n_resamples=40_000)
    theirs = scipy.stats.bootstrap((MIXTURE,), np.std, n_resamples=40_000, rng=0)
    assert abs(ours.se - theirs.standard_error) < Z * math.sqrt(2) * ours.mc_error
    for end, value in zip(ours.ci(), theirs.confidence_interval, strict=True):
        quantile_near(ours.replicates, end, value, runs=3)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_interval_formulas_match_scipy(method, alternative):
    result = jrs.bootstrap(stats.var, MIXTURE, key=1)
    options = {"method": method, "alternative": alternative}
    expected = scipy_interval(result, (MIXTURE,), np.var, confidence_level=0.9, **options)
    close(result.ci(0.9, **options), expected)


def test_bca_of_independent_samples_matches_scipy(rng):
    a, b = rng.lognormal(size=12), rng.lognormal(size=30)
    result = jrs.bootstrap(MEAN_GAP, a, b, key=1)
    close(result.ci(), scipy_interval(result, (a, b), lambda a, b: a.mean() - b.mean()))


def test_grouped_acceleration_is_close_to_the_exact_one(rng):
    x = rng.lognormal(size=3000)
    exact = jrs.bootstrap(stats.mean, x, key=0, n_resamples=2000)
    grouped = jrs.bootstrap(lambda v: v.mean(), x, key=0, n_resamples=2000)
    # The skewness of 250 groups has standard error sqrt(6 / 250); a bound moves by a z² se.
    error = math.sqrt(6 / 250) / (6 * math.sqrt(250)) * 1.96**2 * exact.se
    close(grouped.ci(), exact.ci(), atol=Z * error)


def test_summaries_follow_their_definitions():
    result = jrs.bootstrap(stats.ols, *LAW, key=2)
    t, replicates, z = result.estimate, result.replicates, scipy.stats.norm.ppf([[0.025], [0.975]])
    close(result.se, replicates.std(axis=0, ddof=1))
    close(result.bias, replicates.mean(axis=0) - t)
    close(result.bias_corrected, 2 * t - replicates.mean(axis=0))
    close(result.cov, np.cov(replicates.T))
    close(result.ci(method="normal"), t + z * result.se)
    close(result.ci(method="normal_bc"), t - result.bias + z * result.se)
    share = scipy.stats.percentileofscore(replicates[:, 1], t[1], kind="mean") / 100
    levels = scipy.stats.norm.cdf(2 * scipy.stats.norm.ppf(share) + z[:, 0])
    close(np.array(result.ci(method="bc"))[:, 1], np.quantile(replicates[:, 1], levels))


def test_ties_with_the_estimate_count_half_despite_rounding():
    counts = np.array([1, 2, 3, 3, 7, 4, 1, 9])
    whole = jrs.bootstrap(stats.mean, counts, key=0).ci()
    close(jrs.bootstrap(lambda x: x.mean(), 0.1 * counts, key=0).ci(), 0.1 * np.array(whole))


def test_mc_error_is_the_spread_of_se_over_keys():
    results = [jrs.bootstrap(stats.var, MICE[0], key=k, n_resamples=1000) for k in range(150)]
    spread = np.std([result.se for result in results], ddof=1)
    close(np.mean([result.mc_error for result in results]), spread, rtol=Z / math.sqrt(300))


@pytest.mark.parametrize("value", [7, 0.1])
def test_constant_data(value):
    result = jrs.bootstrap(stats.mean, [value] * 12, key=0)
    assert (result.se, result.bias, result.mc_error) == (0, 0, 0)
    assert all(result.ci(method=method) == (value, value) for method in METHODS)


def test_flat_jackknife_gives_finite_bca_and_a_warning():
    result = jrs.bootstrap(stats.median, [1, 2, 3, 5, 5, 5, 8, 9, 12], key=0)
    with pytest.warns(jrs.ResampleWarning, match="jackknife is flat"):
        low, high = result.ci()
    assert 1 <= low < 5 < high <= 12


def test_a_constant_component_does_not_spoil_the_other():
    low, high = jrs.bootstrap(lambda x: jnp.array([x.mean(), 1]), MIXTURE, key=0).ci()
    close([low[0], high[0]], jrs.bootstrap(stats.mean, MIXTURE, key=0).ci())
    assert low[1] == high[1] == 1


def test_failed_replicates_are_counted_left_out_and_warned_of_once(rng):
    labels, scores = np.repeat([0, 1], [18, 2]), rng.normal(size=20)
    with pytest.warns(jrs.ResampleWarning, match="replicates failed") as caught:
        result = jrs.bootstrap(stats.auc, labels, scores, key=0)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    share_near(result.n_failed / 9999, 0.9**20, 9999)
    close(result.se, np.nanstd(result.replicates, ddof=1))
    close(result.ci(method="percentile"), np.nanquantile(result.replicates, [0.025, 0.975]))
    stratified = jrs.schemes.Stratified(labels)
    assert jrs.bootstrap(stats.auc, labels, scores, key=0, scheme=stratified).n_failed == 0


def test_an_undefined_estimate_gives_no_numbers():
    with pytest.warns(jrs.ResampleWarning, match="on the sample itself"):
        result = jrs.bootstrap(stats.corr, [1, 1, 1], [1, 2, 3], key=0)
    assert np.isnan([result.se, result.bias, *result.ci()]).all()


def test_pytree_output():
    def summary(x):
        return {"mean": x.mean(), "powers": (x[:, None] ** jnp.array([[1, 2]])).mean(axis=0)}

    result = jrs.bootstrap(summary, MIXTURE, key=0, n_resamples=999)
    assert result.replicates["powers"].shape == (999, 2)
    assert result.cov.shape == (3, 3)
    close(result.ci().low["mean"], result.ci().low["powers"][0])


def test_maximum_piles_up_and_warns():
    with pytest.warns(jrs.ResampleWarning, match="pile up.*parametric"):
        result = jrs.bootstrap(jnp.max, jrs.datasets.uniform(), key=0)
    share_near(np.mean(result.replicates == result.estimate), 0.6513, 9999)


def test_too_few_replicates_for_the_tail():
    result = jrs.bootstrap(stats.mean, MIXTURE, key=0, n_resamples=199)
    result.ci(method="percentile")
    result.ci(0.999, method="normal")
    with pytest.warns(jrs.ResampleWarning, match="Too few replicates.*1,000"):
        result.ci(0.99, method="percentile")


def test_a_statistic_with_no_jackknife_falls_back_to_percentile():
    weights = np.linspace(0, 1, 100)
    result = jrs.bootstrap(lambda x: jnp.sort(x) @ weights, MIXTURE, key=0)
    with pytest.warns(jrs.ResampleWarning, match="percentile interval, not BCa"):
        assert result.ci() == result.ci(method="percentile")
    with pytest.raises(ValueError, match="fails on fewer rows"):
        result.ci(method="bca")


@pytest.mark.parametrize("statistic", [stats.mean, lambda x: x.mean()], ids=["fast", "plain"])
@pytest.mark.parametrize(
    "se",
    [None, lambda x: x.std(ddof=1) / math.sqrt(len(x)), jrs.on_host(scipy.stats.sem)],
    ids=["jackknife", "formula", "host"],
)
def test_studentized(statistic, se):
    x = MIXTURE[:20]
    resamples = x[drawn_rows(20, 999)]
    pivots = (resamples.mean(axis=1) - x.mean()) / scipy.stats.sem(resamples, axis=1)
    expected = x.mean() - scipy.stats.sem(x) * np.quantile(pivots, [0.975, 0.025])
    result = jrs.bootstrap(statistic, x, key=0, n_resamples=999)
    close(result.ci(method="studentized", se=se), expected)


def test_studentized_with_a_normal_scheme_is_students_interval():
    x = MICE[0]
    result = jrs.bootstrap(stats.mean, x, key=0, n_resamples=50_000, scheme=jrs.schemes.Normal())
    law = scipy.stats.t(6, x.mean(), scipy.stats.sem(x))
    share_near(law.cdf(result.ci(method="studentized")), np.array([0.025, 0.975]), 50_000)


def test_studentized_refuses_what_it_cannot_do():
    factor = [1.0]
    result = jrs.bootstrap(lambda x: factor[0] * x.mean(), MIXTURE, key=0, n_resamples=999)
    with pytest.raises(ValueError, match="one standard error for each"):
        result.ci(se=lambda x: x[:2])
    with pytest.raises(ValueError, match="not used"):
        result.ci(method="bca", se=jnp.std)
    factor[0] = 2.0
    with pytest.raises(ValueError, match="has changed"):
        result.ci(method="studentized")


@pytest.mark.parametrize("statistic", [stats.mean, stats.median, lambda x: x.std()])
def test_extend_equals_one_longer_run(statistic):
    short = jrs.bootstrap(statistic, MIXTURE, key=5, n_resamples=700)
    longer, whole = (
        short.extend(1000).extend(300),
        jrs.bootstrap(statistic, MIXTURE, key=5, n_resamples=2000),
    )
    close(longer.replicates, whole.replicates, rtol=1e-14)
    close([longer.se, longer.bias, longer.mc_error], [whole.se, whole.bias, whole.mc_error])
    assert (short.n_resamples, longer.n_resamples) == (700, 2000)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_moments_alone_match_the_kept_replicates(offset):
    def statistic(x):
        return jnp.array([x.mean(), jnp.where(x[0] > offset + 2, x.var(), jnp.nan)])

    with pytest.warns(jrs.ResampleWarning, match="failed"):
        kept, merged = (
            jrs.bootstrap(
                statistic,
                offset + MIXTURE,
                key=0,
                n_resamples=900,
                keep_replicates=keep,
                batch_size=64,
            ).extend(333)
            for keep in (True, False)
        )
    for name in ("se", "bias", "mc_error", "cov", "n_failed"):
        close(getattr(merged, name), getattr(kept, name))
    assert merged.replicates is None
    close(merged.ci(), kept.ci(method="normal"))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales_neither_overflow_nor_vanish(scale):
    unit, scaled = (jrs.bootstrap(stats.mean, factor * MIXTURE, key=0) for factor in (1, scale))
    close(
        np.array([scaled.se, scaled.mc_error, *scaled.ci()]) / scale,
        [unit.se, unit.mc_error, *unit.ci()],
    )


def test_replicates_that_cannot_fit_are_refused_at_once():
    with pytest.raises(ValueError, match="keep_replicates=False"):
        jrs.bootstrap(stats.mean, np.ones((5, 10_000)), key=0, n_resamples=10**9)


def test_ideal_median():
    result = jrs.ideal_bootstrap(stats.median, MICE[1])
    to_digits(result.se, "12.860863")
    assert len(result.replicates) == math.comb(17, 9)
    # The median is at most the j-th value when five of nine draws are.
    at_most = scipy.stats.binom.sf(4, 9, np.arange(1, 10) / 9)
    close(result.ci(), np.sort(MICE[1])[np.searchsorted(at_most, [0.025, 0.975])])


def test_ideal_se_of_the_mean_is_the_plug_in_se():
    x = MIXTURE[:11]
    result = jrs.ideal_bootstrap(lambda v: v.mean(), x)
    assert result.probabilities.shape == (352_716,)
    close([result.probabilities.sum(), result.se, result.bias], [1, x.std() / math.sqrt(11), 0])


def test_ideal_with_independent_samples():
    a, b = MICE[0][:4], MICE[1][:5]
    close(jrs.ideal_bootstrap(MEAN_GAP, a, b).se, math.sqrt(a.var() / 4 + b.var() / 5))


def test_ideal_refuses_a_large_sample_with_the_count():
    with pytest.raises(ValueError, match=r"77,558,760 distinct.*jrs\.bootstrap"):
        jrs.ideal_bootstrap(stats.corr, *LAW)


def test_summaries_in_many_blocks_match_numpy(rng):
    def statistic(table):
        means = table.mean(axis=0)
        return means.at[70].set(jnp.where(means[0] > 1.5, jnp.nan, means[70]))

    table = rng.normal(size=(6, 100))
    table[:, 0] = [0, 0, 0, 1, 2, 3]
    with pytest.warns(jrs.ResampleWarning, match="replicates failed"):
        result = jrs.bootstrap(statistic, table, key=0, n_resamples=12_000)
    values = result.replicates
    assert result.n_failed == np.isnan(values[:, 70]).sum()
    close(result.se, np.nanstd(values, axis=0, ddof=1))
    close(result.bias, np.nanmean(values, axis=0) - table.mean(axis=0), atol=1e-12)
    close(result.ci(method="percentile"), np.nanquantile(values, [0.025, 0.975], axis=0))
    ends, z = np.transpose(result.ci(method="bc")), scipy.stats.norm.ppf([0.025, 0.975])
    for at in (1, 50, 99):
        gaps = np.round(values[:, at] - result.estimate[at], 10)
        share = scipy.stats.percentileofscore(gaps, 0, kind="mean") / 100
        levels = scipy.stats.norm.cdf(2 * scipy.stats.norm.ppf(share) + z)
        close(ends[at], np.quantile(values[:, at], levels))
