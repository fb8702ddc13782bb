"""Tests and intervals stay right, or warn, where numbers are huge, tiny, tied or undefined."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import ResampleWarning, schemes, stats
from tests.helpers import close, drawn_rows, share_near

X = np.random.default_rng(0).normal(size=40)
SCALES = [1e160, 1e-170]
quietly = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")


def t(v):
    return v.mean(0) / v.std(0, ddof=1) * len(v) ** 0.5


def t_of_correlation(x, y):
    r = jnp.corrcoef(x, y)[0, 1]
    return r / jnp.sqrt(jnp.abs(1 - r**2))


@quietly
@pytest.mark.parametrize("value", [0.1, 1.0, -0.7, 1e9 / 3])
def test_a_t_with_no_spread_ties_only_with_its_mirror(value):
    found = {
        side: jrs.permutation_test(t, np.full(6, value), kind="paired", alternative=side).pvalue
        for side in ("two-sided", "absolute", "greater", "less")
    }
    tails = [1 / 64, 1] if value > 0 else [1, 1 / 64]
    close(list(found.values()), [2 / 64, 2 / 64, *tails])


@quietly
def test_constant_groups_and_a_perfect_correlation_are_the_most_extreme():
    close(jrs.permutation_test(stats.welch_t, np.full(3, 0.7), np.full(4, 0.1)).pvalue, 2 / 35)
    close(jrs.permutation_test(t, np.full(3, 0.1), kind="paired").pvalue, 2 / 8)
    close(jrs.permutation_test(stats.welch_t, [0.7, 0.7], [0.1, 0.1]).pvalue, 2 / 6)
    x = np.array([0.1, 0.25, 0.7, 1.3, 2.9])
    close(jrs.permutation_test(t_of_correlation, x, 3 * x + 1, kind="association").pvalue, 2 / 120)


@quietly
@pytest.mark.parametrize("value", [1.0, 0.1])
def test_an_infinite_component_reaches_itself(value):
    data = np.c_[np.arange(6.0) - 2, np.full(6, value)]
    test = jrs.permutation_test(t, data, kind="paired")
    alone = jrs.permutation_test(t, data[:, 0], kind="paired").pvalue
    close(test.pvalue, [alone, 2 / 64])
    close(test.pvalue_adjusted, [alone, 2 / 64])
    close(jax.jit(lambda r: r.pvalue_adjusted)(test), [alone, 2 / 64], rtol=1e-6)


def test_a_statistic_that_is_zero_but_for_rounding_still_ties():
    test = jrs.permutation_test(stats.mean, [0.1, 0.2, -0.3], kind="paired", alternative="greater")
    close(test.pvalue, 5 / 8)


def test_the_frame_of_several_components_has_adjusted_pvalues():
    test = jrs.permutation_test(t, X[:18].reshape(6, 3) + 0.5, kind="paired")
    assert list(test.to_frame()) == ["name", "estimate", "pvalue", "pvalue_adjusted"]
    close(test.to_frame()["pvalue_adjusted"], test.pvalue_adjusted)


@quietly
@pytest.mark.parametrize("method", ["bca", "bc", "percentile"])
@pytest.mark.parametrize(("sign", "shift"), [(1, 0), (-1, 0), (1, 0.1)])
def test_replicates_that_equal_the_null_count_in_full(method, sign, shift):
    result = jrs.bootstrap(stats.mean, sign * (np.arange(100) < 3) + shift, key=0)
    tied = np.isclose(result.replicates, shift).mean()
    share_near(tied, 0.97**100, 9999)
    close(result.pvalue(shift, method=method), 2 * tied, atol=5e-4)
    close(result.pvalue(shift, "greater" if sign > 0 else "less", method), tied, atol=3e-4)


@quietly
def test_the_bca_test_holds_its_size_on_sparse_paired_scores():
    size, rows, chance = 0, 100, 0.02
    for wins, losses in np.ndindex(10, 10):
        if wins > losses:  # The other half mirrors this one.
            gaps = np.repeat([1.0, -1, 0], [wins, losses, rows - wins - losses])
            if jrs.bootstrap(stats.mean, gaps, key=0).pvalue() <= 0.05:
                counts = [wins, losses, rows - wins - losses]
                size += 2 * scipy.stats.multinomial.pmf(
                    counts, rows, [chance, chance, 1 - 2 * chance]
                )
    assert 0.01 < size <= 0.05


@pytest.mark.parametrize("metric", [stats.average_precision, stats.f1, stats.f1("macro")])
def test_resamples_that_lack_a_class_are_counted(metric):
    labels, scores = np.arange(200) < 3, -np.r_[0, 1, 4.5, 3:200]
    guesses = scores if metric is stats.average_precision else scores > -4
    lacking = (drawn_rows(200, 2000) >= 3).all(axis=1).mean()
    share_near(lacking, 0.985**200, 2000)
    with pytest.warns(ResampleWarning) as caught:
        jrs.bootstrap(metric, labels, guesses, key=0, n_resamples=2000)
    assert any(f"{lacking:.1%} of" in str(x.message) for x in caught)
    assert any("Stratified" in str(x.message) for x in caught)


@quietly
def test_only_the_group_with_a_rare_class_is_doubted_and_strata_cure_it():
    labels = np.r_[np.arange(60) < 2, np.arange(60) < 30]
    scores, group = np.random.default_rng(1).normal(size=120) + labels, np.arange(120) // 60
    options = {"key": 0, "n_resamples": 999}
    found = jrs.bootstrap(stats.average_precision, labels, scores, by=group, **options)
    assert ["no positive" in repr(found[at]) for at in (0, 1)] == [True, False]
    scheme = schemes.Stratified(labels[:60])
    cured = jrs.bootstrap(
        stats.average_precision, labels[:60], scores[:60], scheme=scheme, **options
    )
    assert "no positive" not in repr(cured)


@pytest.mark.parametrize("scale", SCALES)
def test_the_t_test_is_the_same_at_any_scale(scale):
    test = jrs.parametric_test(X[:15] * scale, X[15:] * scale)
    expected = scipy.stats.ttest_ind(X[:15], X[15:])
    close(test.pvalue, expected.pvalue)
    close(np.divide(test.ci(), scale), expected.confidence_interval())


@pytest.mark.parametrize("scale", SCALES)
def test_summaries_follow_the_scale_or_warn(scale):
    for run, x in [
        (lambda x: jrs.bootstrap(stats.mean, x, key=0, n_resamples=2000), X),
        (lambda x: jrs.jackknife(stats.mean, x), X),
        (lambda x: jrs.ideal_bootstrap(stats.mean, x), X[:5]),
    ]:
        plain, scaled = run(x), run(x * scale)
        close(scaled.se / scale, plain.se)
        close(np.divide(scaled.ci(), scale), plain.ci())
        if hasattr(type(plain), "cov"):
            with pytest.warns(ResampleWarning, match="covariance is too large or too small"):
                _ = scaled.cov


@quietly
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    ("statistic", "data"), [(stats.std, [X]), (stats.corr, [X, X**2]), (stats.ols, [X, X**2])]
)
def test_built_in_squares_that_leave_the_range_warn(statistic, data, scale):
    result = jrs.bootstrap(statistic, *(x * scale for x in data), key=0, n_resamples=999)
    assert "Rescale the data" in repr(result)


@quietly
def test_doubts_do_not_pass_to_another_result_through_jit():
    doubted, clean = (
        jrs.bootstrap(stats.mean, X, key=0, n_resamples=999, scheme=schemes.Clusters(labels))
        for labels in (np.arange(40) % 4, np.arange(40))
    )
    same = jax.jit(lambda r: r)
    assert "4 clusters" in repr(doubted)
    assert "4 clusters" in repr(jax.device_get(doubted))
    same(doubted)
    assert "4 clusters" not in repr(same(clean))
    stacked = jax.tree.map(lambda *x: np.stack(x), doubted, clean)
    assert "4 clusters" not in repr(jax.tree.map(lambda x: x[1], stacked))
    close(stacked.se, [doubted.se, clean.se])


@quietly
def test_a_result_made_under_jit_keeps_its_own_doubts():
    scheme = schemes.Clusters(np.arange(40) % 4)

    def run(x):
        return jrs.bootstrap(stats.mean, x, key=0, n_resamples=500, scheme=scheme).extend(500)

    assert "4 clusters" in repr(jax.jit(run)(X))


@quietly
def test_a_histogram_shows_the_bulk_and_counts_the_wild():
    result = jrs.bootstrap(lambda v: v.mean() + 1e6 * (v.mean() > 0.25), X, key=0)
    wild = np.count_nonzero(result.replicates > 1000)
    panel = result.plot()
    bars = [bar for bar in panel.containers[0] if bar.get_height() > 0]
    plt.close("all")
    assert wild > 0
    assert len(bars) > 20
    assert panel.get_xlim()[1] < 2
    assert any(text.get_text().startswith(f"{wild} above") for text in panel.texts)
    close(sum(bar.get_height() * bar.get_width() for bar in bars), 1)


@quietly
@pytest.mark.parametrize(("dtype", "level"), [(np.float32, 1e4), (np.float64, 1e9)])
def test_extend_refuses_a_function_that_has_changed_far_from_zero(dtype, level):
    share = 0.25
    quantile = jrs.on_host(lambda v: np.quantile(v, share))
    found = jrs.bootstrap(quantile, (level + X).astype(dtype), key=0, n_resamples=99)
    assert found.extend(10).n_resamples == 109
    share = 0.75
    with pytest.raises(ValueError, match="has changed since"):
        found.extend(10)


@quietly
@pytest.mark.parametrize(
    "later",
    [lambda r: r.extend(99), lambda r: r.ci(method="studentized"), lambda r: r.ci(n_inner=50)],
)
def test_later_work_on_a_group_refuses_a_function_that_has_changed(later):
    factor = 1.0
    found = jrs.bootstrap(
        lambda v: v.mean() * factor, X, by=np.arange(40) % 2, key=0, n_resamples=999
    )
    factor = 3.0
    with pytest.raises(ValueError, match="has changed since"):
        later(found[0])
    factor = 1.0
    close(found[1].extend(99).replicates[:999], found[1].replicates)


@pytest.mark.parametrize("regression", [stats.ols, stats.logistic])
def test_categories_of_numbers_are_not_fitted_as_one_slope(regression):
    x = pd.DataFrame({"size": X, "year": pd.Categorical(2000 + np.arange(40) % 4)})
    y = np.arange(40) % 3 == 0
    for run in (regression, lambda *data: jrs.bootstrap(regression, *data, key=0)):
        with pytest.raises(TypeError, match="year"):
            run(x, y)


@pytest.mark.parametrize(
    "statistic",
    [lambda a, b: a.var() / b.var(), lambda a, b: jnp.exp(20 * (a.sum() - b.sum()) / b.sum())],
)
def test_a_tiny_statistic_ties_only_with_itself(statistic):
    a, b = np.array([1, 1.1, 1.2, 1.3]), np.array([2, 5, 9, 1e5])
    pool = np.r_[a, b]
    with jax.enable_x64(True):
        values = [
            float(statistic(pool[list(first)], np.delete(pool, first)))
            for first in itertools.combinations(range(8), 4)
        ]
    found = jrs.permutation_test(statistic, a, b, alternative="less").pvalue
    assert found == pytest.approx(np.mean(np.array(values) <= values[0]))
