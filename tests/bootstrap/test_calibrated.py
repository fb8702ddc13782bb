"""The double bootstrap, against NumPy on the same draws and against enumeration."""

import itertools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import schemes, stats
from jaxresample._data.options import seed_from
from jaxresample._plans import bits
from jaxresample._plans.indices import indices, indices_below
from tests.helpers import close, share_near

pytestmark = pytest.mark.filterwarnings("ignore:Calibration ran out")

B, C = 199, 37
RNG = np.random.default_rng(0)
X, Y = RNG.lognormal(size=(2, 40))


def draws(draw, sample=0):
    """The outer rows, and for each outer resample the inner ones, as rows of the sample."""

    def both(number):
        key = bits.replicate_key(seed_from(0, ""), number, sample)
        inner = jax.vmap(lambda at: draw(bits.replicate_key(jax.random.key_data(key), at)))
        return draw(key), draw(key)[inner(jnp.arange(C))]

    return jax.device_get(jax.jit(jax.vmap(both))(jnp.arange(B)))


def rows_of(n, sample=0):
    return draws(lambda key: indices(key, n, n), sample)


def by_hand(estimate, outer, inner, levels=(0.1, 0.9)):
    tied = abs(inner - estimate) <= 1e-7 * scipy.stats.iqr(outer)
    shares = np.where(tied, 0.5, inner < estimate).mean(axis=1)
    return np.quantile(outer, np.quantile(shares, levels))


def calibrated(statistic, *data, **options):
    boot = jrs.bootstrap(statistic, *data, key=0, n_resamples=B, **options)
    return boot.ci(0.8, "calibrated", n_inner=C)


@pytest.mark.parametrize(
    ("statistic", "reference", "x"),
    [
        (stats.mean, np.mean, X),
        (lambda v: v.std(), np.std, X + 1e6),
        (lambda v: v.mean(), np.mean, np.round(X)),
        (stats.var, np.var, np.append(X, 1e9)),
        (lambda v: v.var(), np.var, np.append(X[:28], 1e8 + X[28:]) * np.repeat([1e-3, 1], 20)),
        (stats.std, np.std, np.array([1.0, 2, 4, 8])),
        (lambda v: jnp.median(v), np.median, X),
        (
            jrs.on_host(lambda v: np.ptp(v) + v.mean()),
            lambda v, axis: np.ptp(v, axis) + v.mean(axis),
            X,
        ),
        (stats.mean, np.mean, RNG.normal(size=3000)),
    ],
    ids=[
        "built-in",
        "offset",
        "ties",
        "outlier",
        "two scales",
        "constant resamples",
        "median",
        "host",
        "blocks",
    ],
)
@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
def test_it_equals_numpy_on_the_same_draws(statistic, reference, x):
    outer, inner = (reference(x[rows], axis=-1) for rows in rows_of(len(x)))
    close(calibrated(statistic, x), by_hand(reference(x, axis=-1), outer, inner), rtol=1e-7)


def test_each_component_of_a_wide_statistic_is_calibrated_on_its_own():
    table = RNG.normal(size=(40, 50))
    outer, inner = (table[rows].mean(axis=-2) for rows in rows_of(40))
    each = [by_hand(table[:, at].mean(), outer[:, at], inner[..., at]) for at in range(50)]
    close(calibrated(stats.mean, table, batch_size=7), np.transpose(each))


def test_independent_samples_are_each_resampled_twice():
    first, second = rows_of(40), rows_of(25, sample=1)
    outer, inner = (X[a].mean(-1) / Y[b].mean(-1) for a, b in zip(first, second, strict=True))
    found = calibrated(lambda x, y: x.mean() / y.mean(), X, Y[:25], paired=False)
    close(found, by_hand(X.mean() / Y[:25].mean(), outer, inner))


def test_strata_hold_at_both_levels():
    labels = np.repeat([0, 1], [10, 30])
    sizes, starts = np.int32([10, 30])[labels], np.int32([0, 10])[labels]
    x = X + 100 * labels
    outer, inner = (x[r].mean(-1) for r in draws(lambda k: indices_below(k, sizes, 30) + starts))
    found = calibrated(lambda v: v.mean(), x, scheme=schemes.Stratified(labels))
    close(found, by_hand(x.mean(), outer, inner))


@pytest.mark.parametrize("sizes", [[4] * 10, [2, 6] * 5])
@pytest.mark.parametrize("statistic", [stats.mean, lambda v: v.mean(), jrs.on_host(np.average)])
def test_whole_clusters_are_drawn_at_both_levels(sizes, statistic):
    labels = np.repeat(np.arange(10), sizes)
    sums, counts = np.bincount(labels, X), np.bincount(labels)
    outer, inner = (sums[r].sum(-1) / counts[r].sum(-1) for r in rows_of(10))
    found = calibrated(statistic, X, scheme=schemes.Clusters(labels))
    close(found, by_hand(X.mean(), outer, inner))


def test_the_built_in_median_has_the_shares_of_an_enumeration():
    x = np.array([1.0, 2, 4, 8, 16])
    rows = np.array(list(itertools.product(range(5), repeat=5)))
    outers, counts = np.unique(np.sort(rows), axis=0, return_counts=True)
    medians = np.median(x[outers[:, rows]], axis=-1)
    exact = ((medians < 4) + (medians == 4) / 2).mean(axis=1)
    boot = jrs.bootstrap(stats.median, x, key=0, n_resamples=4000)
    shares, _ = boot._source.inner_shares(4000, 500, np.zeros(1))
    for threshold in (0.1, 0.5, 0.9):
        gap = 0.08  # Four errors of one share.
        low, high = (np.average(exact < threshold + x, weights=counts) for x in (-gap, gap))
        found = np.mean(shares < threshold)
        share_near(found, np.clip(found, low, high), 4000)


def test_it_is_the_same_under_jit_and_has_a_gradient():
    def upper(x):
        return calibrated(stats.mean, x).high

    value, gradient = jax.jit(jax.value_and_grad(upper))(jnp.asarray(X))
    close(value, upper(X), rtol=1e-4)
    close(gradient.sum(), 1, rtol=1e-4)


def test_the_pvalue_and_the_frame_follow_the_interval():
    boot = jrs.bootstrap(stats.mean, np.log(X), key=0, n_resamples=999)
    low, high = boot.ci(0.8, "calibrated")
    close(boot.to_frame(0.8, "calibrated")[["low", "high"]].values[0], [low, high])
    assert boot.pvalue(low - 0.01, method="calibrated") < 0.2
    assert boot.pvalue(low + 0.01, method="calibrated") > 0.2
    longer = jrs.bootstrap(stats.mean, np.log(X), key=0, n_resamples=1500)
    close(boot.extend(501).ci(n_inner=250), longer.ci(method="calibrated"))


def test_a_constant_has_a_point_for_an_interval():
    with warnings.catch_warnings(action="error"):
        close(calibrated(stats.mean, np.full(12, 7.0)), (7, 7))


def test_running_out_of_replicates_names_the_end_and_the_remedy():
    boot = jrs.bootstrap(stats.mean, np.append(X[:14], 30), key=0, n_resamples=999)
    with pytest.warns(jrs.ResampleWarning, match="upper end.*Raise n_inner"):
        assert boot.ci(method="calibrated").high == boot.replicates.max()


@pytest.mark.parametrize("scheme", [schemes.Blocks(4), schemes.Poisson(), schemes.Normal()])
def test_other_schemes_are_refused(scheme):
    with pytest.raises(ValueError, match=f"but not {type(scheme).__name__}"):
        calibrated(stats.mean, X, scheme=scheme)


def test_bad_requests_name_the_fix():
    boot = jrs.bootstrap(stats.mean, X, key=0, n_resamples=B)
    for call, message in [
        (lambda: boot.ci(method="bca", n_inner=10), "not used by"),
        (lambda: boot.ci(n_inner=0), "n_inner"),
        (lambda: boot.map(jnp.log).ci(method="calibrated"), "composed"),
        (lambda: pickle.loads(pickle.dumps(boot)).ci(method="calibrated"), "run bootstrap again"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_only_a_small_skewed_sample_is_pointed_to_it():
    def advised(x, **options):
        return "calibrated" in str(jrs.bootstrap(stats.mean, x, key=0, **options))

    skewed = np.exp(np.linspace(-2.5, 2.5, 30))
    assert advised(skewed)
    assert not advised(np.log(skewed))
    assert not advised(np.tile(skewed, 20))
    assert not advised(skewed, scheme=schemes.Poisson())


@pytest.mark.parametrize(
    ("sizes", "advised"),
    [
        ([1] * 15, True),
        ([1] * 100, False),
        ([5] * 12, True),
        ([2] * 40, False),
        ([1] * 36 + [16] * 4, True),  # Effectively 100² / 1060 = 9 clusters.
    ],
)
def test_few_rows_or_clusters_are_pointed_to_it(sizes, advised):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = (-1.0) ** labels * (1 + labels // 2 / len(sizes))  # In opposite pairs, so with no skew.
    scheme = schemes.Clusters(labels) if max(sizes) > 1 else None
    boot = jrs.bootstrap(stats.mean, x, key=0, n_resamples=999, scheme=scheme)
    assert ("so few" in str(boot)) == ("calibrated" in str(boot)) == advised
    assert "calibrated" not in str(boot.map(np.exp))


def test_the_bootstrap_t_of_fewer_rows_is_not_rescaled():
    scheme = schemes.Subsample(14, replace=True)
    drawn = X[draws(lambda key: indices(key, 40, 14))[0]]
    ratios = (drawn.mean(axis=1) - X.mean()) / scipy.stats.sem(drawn, axis=1)
    boot = jrs.bootstrap(lambda v: v.mean(), X, key=0, n_resamples=B, scheme=scheme)
    expected = X.mean() - scipy.stats.sem(X) * np.quantile(ratios, [0.975, 0.025])
    close(boot.ci(method="studentized"), expected)


def test_coarse_data_do_not_shrink_it():
    x = np.float32(np.log(X) + 1e6)
    np.testing.assert_allclose(
        calibrated(stats.mean, x), calibrated(stats.mean, np.float64(x)), 1e-7
    )


def test_the_pvalue_stops_where_calibration_runs_out():
    outer, inner = (X[rows].mean(axis=-1) for rows in rows_of(40))
    never_above = (inner < X.mean()).all(axis=1).sum()
    boot = jrs.bootstrap(stats.mean, X, key=0, n_resamples=B)
    close(boot.pvalue(2 * outer.max(), "less", n_inner=C), (never_above - 1) / (B - 1), 1e-6)
