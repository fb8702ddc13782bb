"""Rounding must neither hide a real difference nor pass for one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import ResampleWarning, stats
from tests.helpers import close, drawn_rows


def share_of_ones(a, b):
    return (a == 1).mean() - (b == 1).mean()


def mann_whitney(a, b):
    return (a[:, None] > b[None]).sum() + 0.5 * (a[:, None] == b[None]).sum()


def signed_ranks(a, b):
    return (jnp.sign(a - b) * jax.scipy.stats.rankdata(abs(a - b))).sum()


def greater(statistic, how, *data, **options):
    def test(*data):
        wrapped = jrs.on_host(statistic) if how == "host" else statistic
        return jrs.permutation_test(wrapped, *data, alternative="greater", **options)

    return jax.jit(test)(*data) if how == "jit" else test(*data)


@pytest.mark.parametrize("how", ["device", "host", "jit"])
def test_labels_give_fishers_test(how):
    a, b = np.ones(6), np.array([1.0, 1, 0, 0, 0, 0])
    expected = scipy.stats.fisher_exact([[6, 0], [2, 4]], alternative="greater").pvalue
    close(greater(share_of_ones, how, a, b).pvalue, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("statistic", "kind", "how", "offset"),
    [
        *((mann_whitney, "independent", how, 1013) for how in ("device", "host", "jit")),
        (mann_whitney, "independent", "host", 1013.1),
        (mann_whitney, "independent", "jit", 10**6),
        (signed_ranks, "paired", "jit", 1013),
    ],
)
def test_ranks_in_float32_tie_only_when_equal(statistic, kind, how, offset, rng):
    a, b = (offset + np.round(4 * rng.normal(size=(2, 40))) + [[1], [0]]).astype(np.float32)
    result = greater(statistic, how, a, b, kind=kind, key=0, n_resamples=999)
    close(result.asl, np.mean(result.replicates >= result.estimate), rtol=1e-6)


@pytest.mark.parametrize("how", ["device", "host"])
def test_cancellation_inside_a_statistic_still_ties(how):
    def gap(a, b):
        return ((a * a).mean() - a.mean() ** 2) - ((b * b).mean() - b.mean() ** 2)

    whole = np.array([1, 2, 6, 3, 4, 7])
    groups = [list(each) for each in itertools.combinations(range(6), 3)]
    exact = [round(9 * (whole[g].var() - np.delete(whole, g).var())) for g in groups]
    result = greater(gap, how, 10**4 + whole[:3], 10**4 + whole[3:])
    close(result.pvalue, np.mean(np.array(exact) >= exact[0]))


@pytest.mark.parametrize(
    "ratio", [stats.ratio, jrs.from_means(lambda x, y: (x, y), lambda m: m[0] / m[1])]
)
def test_a_denominator_of_zeros_is_zero(ratio):
    x, y = np.array([3, 1, 4, 1, 5, 9.0]), np.array([0, 0, 0, 0.7, 0.3, 0.1])
    with pytest.warns(ResampleWarning, match="failed"):
        result = jrs.bootstrap(ratio, x, y, key=0, n_resamples=999)
    rows = drawn_rows(6, 999)
    with np.errstate(divide="ignore"):
        close(result.replicates, x[rows].sum(axis=1) / y[rows].sum(axis=1))


def test_both_groups_of_a_permutation_keep_their_zeros():
    statistic = stats.difference(jrs.from_means(lambda x: x, jnp.log))
    result = jrs.permutation_test(statistic, [0.1, 0.7, 0], [0, 0, 0, 0.2])
    # All three values that are not zero fall in one group, in 1 + 4 of the 35 arrangements.
    assert np.isinf(result.replicates).sum() == 5


@pytest.mark.parametrize(
    "se", [None, lambda v: (v - v.sum() / 10).std() + abs(v[0] - v.mean()) / 99]
)
def test_a_standard_error_of_rounding_is_zero(se):
    x = np.array([0.7] * 9 + [1.3])
    result = jrs.bootstrap(lambda v: v.mean(), x, key=0, n_resamples=999)
    constant = (np.ptp(x[drawn_rows(10, 999)], axis=1) == 0).sum()
    with pytest.warns(ResampleWarning, match=f"{constant} of 999 resamples have a standard error"):
        assert np.abs(result.ci(method="studentized", se=se)).max() < 2


@pytest.mark.filterwarnings("ignore:Replicates pile up")
def test_replicates_that_rounding_blew_up_are_doubted():
    x = np.array([0.1] * 4 + [0.7, 0.2])
    with pytest.warns(ResampleWarning, match="vastly larger"):
        jrs.bootstrap(lambda v: v[0] / (1e-17 + jnp.ptp(v)), x, key=0, n_resamples=999)


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
@pytest.mark.parametrize("how", ["host", "moments alone", "jit"])
def test_powers_that_cancel_are_computed_again(how, x64):
    def run(x):
        keep = how != "moments alone"
        return jrs.bootstrap(stats.skew, x, key=0, n_resamples=300, keep_replicates=keep)

    x = np.array([0, 1, 3, 1e7, 1e7 + 1, 1e7 + 5])
    drawn = x[drawn_rows(6, 300)]
    centred = (drawn - drawn[:, :1]) - (drawn - drawn[:, :1]).mean(axis=1, keepdims=True)
    expected = (centred**3).mean(axis=1) / centred.std(axis=1) ** 3
    result = jax.jit(run)(x) if how == "jit" else run(x)
    close(result.se, expected.std(ddof=1))
    assert result.n_failed == 0


def test_least_squares_survives_the_loss_of_an_outlier(rng):
    x, y = np.append(rng.normal(size=11), 1e9), rng.normal(size=12)
    close(jrs.jackknife(stats.ols, x, y).replicates[-1], np.polyfit(x[:-1], y[:-1], 1)[::-1])


COUNTS = {
    "mean": lambda v, xp=jnp: (v > 0).mean(),
    "std": lambda v, xp=jnp: xp.std(v > 0) - 0.1,
    "int32": lambda v, xp=jnp: xp.searchsorted(xp.arange(3.0), v).mean(),
    "custom derivative": lambda v, xp=jnp: (jax.nn.relu if xp is jnp else abs)((v > 0).mean()),
    "loop": lambda v, xp=jnp: (
        jax.lax.map(lambda t: (v > t).mean(), jnp.zeros(1))[0] if xp is jnp else (v > 0).mean()
    ),
    "jitted": lambda v, xp=jnp: (jax.jit if xp is jnp else lambda f: f)(lambda b: b.var())(v > 0),
}


@pytest.mark.parametrize("statistic", COUNTS.values(), ids=COUNTS)
def test_booleans_are_averaged_in_float64(statistic, rng):
    x = rng.normal(size=31)
    expected = [statistic(np.delete(x, row), np) for row in range(31)]
    close(jrs.jackknife(statistic, x).replicates, expected, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda v: jnp.mean(v * (v > 0).mean(), dtype=jnp.float32),
        lambda v: (v > 0).mean() * np.float32([0.3]),
        lambda v: jax.jit(lambda x: x.astype("float32").mean() + (x > 0).mean())(v),
        lambda v: (v.astype(np.float32) * (v > 0)).std(),
    ],
)
def test_a_float32_that_the_user_chose_is_kept(statistic, rng):
    replicates = jrs.bootstrap(statistic, rng.normal(size=31), key=0, n_resamples=20).replicates
    assert (replicates == replicates.astype(np.float32)).all()


def test_quantiles_of_small_integers_are_interpolated_in_float64(rng):
    def statistic(v, xp=jnp):
        return xp.quantile((1e4 * v).astype("int32"), np.array([0.37]))

    x = rng.normal(size=300)
    result = jrs.bootstrap(statistic, x, key=0, n_resamples=20)
    close(result.replicates, [statistic(x[rows], np) for rows in drawn_rows(300, 20)], rtol=1e-12)


def test_widening_leaves_float32_draws_as_they_are(rng):
    def statistic(v):
        return jax.random.gamma(jax.random.key(0), 2.0, (3,), np.float32).sum() + (v > 0).mean()

    x = rng.normal(size=31)
    with jax.enable_x64(True):
        expected = jax.jit(statistic)(x)
    close(jrs.bootstrap(statistic, x, key=0, n_resamples=9).estimate, expected, rtol=1e-6)


def test_a_word_in_the_function_does_not_choose_its_precision(rng):
    frame = pd.DataFrame({"status": rng.choice(["single", "married"], 200_000)})
    result = jrs.jackknife(lambda d: (d.status == "single").mean(), frame)
    assert abs(result.bias) < 200_000 * np.finfo(float).eps


LONG = 1_700_000_000_000_000_000 + np.arange(0, 90, 10)
YEARS = LONG + 10**15 * np.arange(9)


@pytest.mark.parametrize(
    "data",
    [
        LONG,
        LONG.tolist(),
        {"t": LONG.astype(np.uint64)},
        pd.Series([*LONG, None], dtype="Int64"),
        pl.DataFrame({"t": [*LONG.tolist(), None]}),
        pd.DataFrame({"start": YEARS, "end": YEARS + np.arange(9)}),
    ],
    ids=type,
)
@pytest.mark.filterwarnings("ignore:The jackknife")
def test_lost_digits_are_doubted(data):
    with pytest.warns(ResampleWarning, match="too long for a float64"):
        jrs.jackknife(stats.mean, data, nan_policy="omit")


def test_long_numbers_that_lie_far_apart_are_fine():
    close(jrs.jackknife(stats.mean, YEARS).se, 1e15 * np.arange(9).std(ddof=1) / 3)


@pytest.mark.parametrize("scale", [0.2, 1e-6, 1])
def test_shares_are_rescaled(scale):
    x, weights = [1, 2, 3, 4, 100, -50], scale * np.array([1, 1, 1, 1, 1, 0])
    close(stats.median(x, weights=weights), 3)
    close(stats.trimmed_mean(0.2)(x, weights=weights), 3)
    close(stats.unbiased_var(x, weights=weights), np.var(x[:5], ddof=1))


def test_a_scheme_may_draw_shares():
    class Shares(jrs.schemes.Scheme):
        def plan(self, x):
            return jrs.schemes.Weights(lambda key: jnp.full(5, 0.2))

    result = jrs.bootstrap(stats.median, [1, 2, 3, 4, 100], key=0, n_resamples=3, scheme=Shares())
    close(result.replicates, 3)


@pytest.mark.parametrize("gap", [stats.difference(stats.mean), lambda a, b: a.mean() - b.mean()])
def test_a_float32_trace_keeps_differences_that_it_can_resolve(gap, rng):
    a, b = (1e5 + rng.normal(size=(2, 200)) + [[0.3], [0]]).astype(np.float32)
    result = greater(gap, "jit", a, b, key=0, n_resamples=999)
    assert result.pvalue < 0.01 + 2 * scipy.stats.ttest_ind(1.0 * a - b[0], 1.0 * b - b[0]).pvalue


def test_a_variance_from_means_is_zero_on_a_constant():
    def slope(m):
        return (m[2] - m[0] * m[1]) / (m[3] - m[0] ** 2)

    x, y = np.array([0.7, 0.7, 0.7, 0.7, 0.3, 0.1]), np.array([3, 1, 4, 1, 5, 9.0])
    statistic = jrs.from_means(lambda x, y: (x, y, x * y, x * x), slope)
    with pytest.warns(ResampleWarning, match="failed"):
        result = jrs.bootstrap(statistic, x, y, key=0, n_resamples=999)
    assert (np.isnan(result.replicates) == (np.ptp(x[drawn_rows(6, 999)], axis=1) == 0)).all()


def gaps(a, b):
    return (a - 3 * b) - (a - 3 * b).mean()


@pytest.mark.parametrize(
    "spread",
    [
        lambda a, b: (a - 3 * b).std(),
        lambda a, b: (a - 3 * b).var(),
        lambda a, b: gaps(a, b) @ gaps(a, b),
        lambda a, b: (gaps(a, b) ** 4).mean() ** 0.25,
    ],
)
def test_spreads_that_are_zero_but_for_rounding_all_tie(spread):
    for value in (0.7, 0.1, 1e6 + 0.3):
        x = np.full(13, value)
        test = jrs.permutation_test(spread, x, x, kind="association", n_resamples=99, key=0)
        assert test.pvalue == 1


def test_whole_numbers_that_cancel_exactly_widen_no_tie(rng):
    def energy(a, b, xp=jnp):
        def distance(u, v):
            return xp.sqrt(u[:, None] ** 2 + v[None] ** 2 - 2 * u[:, None] * v[None]).mean()

        return 2 * distance(a, b) - distance(a, a) - distance(b, b)

    a, b = rng.integers(0, 6, 6) + 1000.0, rng.integers(1, 8, 6) + 1000.0
    expected = scipy.stats.permutation_test(
        (a, b), lambda a, b: energy(a, b, np).round(9), alternative="greater"
    )
    test = jax.jit(lambda a, b: jrs.permutation_test(energy, a, b, alternative="greater"))
    close(test(a.astype("f4"), b.astype("f4")).pvalue, expected.pvalue, rtol=1e-5)


def test_the_rounding_of_any_function_counts_towards_a_tie():
    for value in np.linspace(0.05, 0.15, 11):
        x, gap = np.full(12, value), lambda a, b: (jnp.tanh(a) - b).max()
        assert jrs.permutation_test(gap, x, x, kind="association", key=0).pvalue == 1
