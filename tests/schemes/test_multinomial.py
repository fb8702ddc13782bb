"""`Multinomial`: the ordinary bootstrap's law, and counts that mean the rows written out."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import stats
from jaxresample._plans.multinomial import ByBlocks
from jaxresample.schemes import Multinomial, Poisson
from tests.gpu_routes import as_on_a_gpu

VALUES = np.array([4.0, 1, 9, 2, 30, 7])
COUNTS = np.array([120, 210, 33, 0, 2, 85])
ROWS = np.repeat(VALUES, COUNTS)
LONG = np.random.default_rng(0).exponential(size=70_001)


def counted(statistic, counts=COUNTS, values=VALUES, **options):
    options = {"key": 0, "n_resamples": 20} | options
    return jrs.bootstrap(statistic, values, scheme=Multinomial(counts), **options)


def drawn_counts(counts=COUNTS, values=VALUES, **options):
    tally = jrs.weighted(lambda x, weights: weights @ (x[:, None] == values[None]))
    return counted(tally, counts, values, **options).replicates.astype(np.int64)


def trimmed(v):
    return jnp.sort(v)[len(v) // 10 : len(v) - len(v) // 10].mean()


def by_size(v):
    return v.mean() if len(v) < 300 else (v**2).mean()


def distinct(v):
    return len(np.unique(v)) + v.sum()


MEANINGS = {
    "ddof": (lambda v: v.std(ddof=1) / len(v) ** 0.5, lambda v: scipy.stats.sem(v)),
    "unbiased": (stats.unbiased_var, lambda v: v.var(ddof=1)),
    "quantiles": (stats.quantile([0.2, 0.999]), lambda v: np.quantile(v, [0.2, 0.999])),
    "plain quantile": (lambda v: jnp.quantile(v, 0.996), lambda v: np.quantile(v, 0.996)),
    "in Python": (jrs.on_host(distinct), distinct),
    "trimmed": (trimmed, lambda v: scipy.stats.trim_mean(v, 0.1)),
    "built-in trimmed": (stats.trimmed_mean(0.1), lambda v: scipy.stats.trim_mean(v, 0.1)),
    "sum": (lambda v: v.sum() + (v > 5).sum(), lambda v: v.sum() + (v > 5).sum()),
    "NumPy": (lambda v: np.var(v, ddof=1) + np.median(v),) * 2,
    "branch on the size": (by_size, by_size),
    "array of the size": (lambda v: v @ np.ones(len(v)), np.sum),
    "maximum": (lambda v: v.max() + v.mean(),) * 2,
    "verbatim": (jrs.verbatim(lambda v: v.var(ddof=1)), lambda v: v.var(ddof=1)),
    "weights in Python": (
        jrs.on_host(jrs.weighted(lambda x, weights: np.average(x, weights=weights))),
        np.mean,
    ),
}


@pytest.mark.parametrize("name", MEANINGS)
def test_each_replicate_is_the_function_on_the_rows_written_out(name):
    statistic, plain = MEANINGS[name]
    boot = counted(statistic, n_resamples=12).extend(8)
    np.testing.assert_allclose(boot.estimate, plain(ROWS), rtol=1e-12)
    expected = [plain(np.repeat(VALUES, each)) for each in drawn_counts()]
    np.testing.assert_allclose(boot.replicates, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
@pytest.mark.parametrize("statistic", [lambda v: v[0] + 3 * v[1] + 9 * v[2]])
def test_every_ordered_resample_of_a_small_table_has_its_chance(statistic):
    found = counted(statistic, [2, 1], np.array([0.0, 1]), n_resamples=20_000).replicates
    outcomes = np.array(list(itertools.product([0, 1], repeat=3)))
    counts = (found[:, None] == (outcomes @ [1, 3, 9])[None]).sum(axis=0)
    expected = len(found) * np.where(outcomes, 1 / 3, 2 / 3).prod(axis=1)
    assert scipy.stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.parametrize(
    "statistic",
    [stats.std, lambda v: np.log(v.mean()), stats.quantile(0.9965), stats.trimmed_mean(0.1)],
)
def test_the_jackknife_counts_each_row_as_often_as_it_occurs(statistic):
    left = np.repeat([statistic(np.delete(ROWS, at)) for at in np.cumsum(COUNTS) - 1], COUNTS)
    gaps = left.mean() - left
    expected = (gaps**3).sum() / (gaps**2).sum() ** 1.5 / 6
    np.testing.assert_allclose(counted(statistic)._acceleration, expected, rtol=1e-6)


def test_a_trillion_rows():
    n, hits = 10**12, 7
    boot = counted(lambda v: v.mean(), [n - hits, hits], np.array([0, 1]), n_resamples=4000)
    assert boot.estimate == pytest.approx(hits / n, rel=1e-12, abs=0)
    found = np.bincount(np.round(boot.replicates * n).astype(int).clip(1, 14))[1:]
    chances = np.diff(scipy.stats.poisson(hits).cdf(np.arange(1, 14)), prepend=0, append=1)
    assert scipy.stats.chisquare(found, 4000 * chances).pvalue > 1e-4
    assert boot._acceleration == pytest.approx(1 / (6 * hits**0.5), rel=1e-6)
    stored = pickle.loads(pickle.dumps(boot))
    assert stored.ci() == boot.ci()
    np.testing.assert_allclose(stored.map(lambda t: n * t).ci(), n * np.array(boot.ci()))


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
@pytest.mark.parametrize(
    "statistic", [stats.median, lambda v: jnp.median(v), lambda v: np.quantile(v, 0.5)]
)
def test_the_median_of_a_trillion_rows_lies_on_an_edge(statistic):
    counts, values = [5 * 10**11, 5 * 10**11], np.array([1.0, 2])
    boot = counted(statistic, counts, values)
    assert boot.estimate == 1.5
    more_ones = drawn_counts(counts, values)[:, 0] > counts[0]
    np.testing.assert_array_equal(boot.replicates, np.where(more_ones, 1, 2))


@pytest.mark.parametrize("second", [Multinomial([300, 700]), None, Poisson()])
def test_independent_samples(second):
    a, b = np.array([0.0, 1]), np.repeat([0.0, 1], [300, 700])
    schemes = Multinomial([900, 100]), second
    other = a if isinstance(second, Multinomial) else b
    boot = jrs.bootstrap(stats.difference(stats.mean), a, other, scheme=schemes, key=0)
    assert boot.estimate == pytest.approx(-0.6)
    assert boot.se == pytest.approx(((0.09 + 0.21) / 1000) ** 0.5, rel=0.03)
    cubes = (0.09 * 0.8 + 0.21 * 0.4) / 1000**2
    assert boot._acceleration == pytest.approx(cubes / (0.3 / 1000) ** 1.5 / 6, rel=1e-6)


def test_a_column_of_counts_omitted_rows_and_groups():
    frame = pd.DataFrame({"x": [*VALUES, np.nan], "n": [*COUNTS, 50], "g": [*"ababaab"]})
    options = {"values": frame, "nan_policy": "omit"}
    boot = counted(lambda d: d["x"].std(ddof=1), "n", **options)
    np.testing.assert_allclose(boot.replicates, counted(lambda v: v.std(ddof=1)).replicates)
    frame.loc[3, "n"] = 5
    groups = counted(lambda d: d["x"].mean(), "n", by="g", **options)
    assert groups["b"].estimate == pytest.approx((210 + 10) / 215)


@pytest.mark.slow
def test_a_confusion_table():
    metrics = pytest.importorskip("sklearn.metrics")
    labels, predictions = np.divmod(np.arange(9), 3)
    counts = np.array([500, 20, 0, 31, 400, 9, 4, 0, 60])
    scheme, f1 = Multinomial(counts), stats.f1(average="macro")
    boot = jrs.bootstrap(f1, labels, predictions, scheme=scheme, key=0, n_resamples=20)
    expected = [
        metrics.f1_score(labels, predictions, average="macro", sample_weight=each)
        for each in (counts, *drawn_counts(counts, np.arange(9.0)))
    ]
    np.testing.assert_allclose([boot.estimate, *boot.replicates], expected)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [COUNTS, None])
def test_jit_and_grad_give_the_same_numbers(counts):
    values = LONG if counts is None else VALUES

    def run(x):
        return counted(lambda v: v.std(ddof=1), counts, x)

    boot, traced = run(values), jax.jit(run)(values)
    np.testing.assert_allclose(traced.replicates, boot.replicates, rtol=1e-4)
    slope = jax.jit(jax.grad(lambda scale: run(scale * values).se))(1.0)
    assert slope == pytest.approx(boot.se, rel=1e-2)


@pytest.mark.slow
def test_other_intervals():
    kept = counted(stats.mean, n_resamples=999)
    unkept = counted(stats.mean, n_resamples=999, keep_replicates=False)
    np.testing.assert_allclose(unkept.ci(method="bca"), kept.ci())
    np.testing.assert_allclose(kept.ci(method="studentized"), kept.ci(), atol=kept.se / 2)
    with pytest.raises(ValueError, match="but not counts"):
        kept.ci(method="calibrated")


@pytest.mark.slow
def test_many_distinct_rows_keep_their_jackknife():
    values, counts = LONG[:20_000], np.arange(20_000) % 3 + 1
    boot, rows = counted(stats.mean, counts, values), np.repeat(values, counts)
    expected = scipy.stats.skew(rows) / (6 * len(rows) ** 0.5)
    assert boot.map(lambda t: 2 * t)._acceleration == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "statistic", [lambda v: v[0], jrs.on_host(distinct), by_size, lambda v: v @ np.ones(len(v))]
)
def test_what_needs_too_many_rows_is_refused(statistic):
    with pytest.raises(ValueError, match=r"too many to write out.*jrs\.weighted"):
        counted(statistic, 10**7 * COUNTS)


def test_bad_counts_are_refused():
    for counts, words in {
        (1, 2): "has length 2",
        (1, 0.5, 1, 1, 1, 1): "row 1 has 0.5",
        (1, 1, -1, 1, 1, 1): "row 2 has -1",
        (1, 1, np.inf, 1, 1, 1): "row 2 has inf",
        (1, 1, np.nan, 1, 1, 1): "missing value",
        (0, 0, 0, 1, 0, 0): "at least 2",
        (0, 0, 0, 0, 0, 0): "at least 2",
        (2**62,) * 6: "less than 2",
    }.items():
        with pytest.raises(ValueError, match=words):
            counted(lambda v: v.mean(), counts)
    with pytest.raises(TypeError, match="must be concrete"):
        jax.jit(lambda counts: counted(stats.mean, counts))(COUNTS)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(lambda x: counted(stats.mean, 10**6 * COUNTS, x))(np.float32(VALUES))


@pytest.mark.parametrize("rows", [3 * 4096 + 1000, 2 * 4096, 4097])
def test_blocks_draw_every_row_evenly_and_independently(rows):
    keys = jax.random.split(jax.random.key(0), 400)
    counts = np.array(
        jax.jit(jax.vmap(lambda key: ByBlocks(rows).weights(rows, "int32", key)))(keys)
    )
    assert (counts.sum(axis=1) == rows).all()
    of_a_row = np.diff(scipy.stats.binom(rows, 1 / rows).cdf(range(7)), prepend=0, append=1)
    found = np.bincount(counts.clip(0, 7).ravel())
    assert scipy.stats.chisquare(found, counts.size * of_a_row).pvalue > 1e-4
    assert 1e-4 < scipy.stats.chisquare(counts.sum(axis=0)).pvalue < 1 - 1e-4
    for stop in (2000, 4096):  # Part of a block, and a whole one.
        law = scipy.stats.binom(rows, stop / rows)
        assert counts[:, :stop].sum(axis=1).std() == pytest.approx(law.std(), rel=4 / 800**0.5)


@pytest.mark.parametrize(
    "statistic",
    [stats.mean, jrs.verbatim(lambda v: v.mean()), lambda v: v.mean() + 0 * v.max()],
)
def test_every_route_through_blocks_gives_the_same_replicates(statistic):
    by_weights = jrs.weighted(lambda x, weights: weights @ x / len(x))
    found, expected = (
        counted(each, None, LONG, n_resamples=4, keep_replicates=False)
        for each in (statistic, by_weights)
    )
    np.testing.assert_allclose([found.bias, found.se], [expected.bias, expected.se], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [COUNTS, None])
def test_a_gpu_draws_the_same(counts):
    def run():
        boot = counted(lambda v: v.var(), counts, LONG if counts is None else VALUES)
        return boot.replicates

    with as_on_a_gpu():
        found = run()
    np.testing.assert_allclose(found, run(), rtol=1e-10)


@pytest.mark.slow
def test_equal_shapes_with_other_counts_share_no_answer():
    for counts in (COUNTS + 50, COUNTS[::-1] + 50):
        boot, rows = counted(stats.mean, counts), np.repeat(VALUES, counts)
        assert boot.estimate == pytest.approx(rows.mean())
        assert boot._acceleration == pytest.approx(scipy.stats.skew(rows) / 6 / len(rows) ** 0.5)


def test_the_bar_points_to_it(capsys):
    def shown(x, **options):
        options |= {"key": 0, "n_resamples": 2, "keep_replicates": False, "progress": True}
        jrs.bootstrap(stats.mean, x, **options)
        return capsys.readouterr().err

    x = np.random.default_rng(0).normal(size=10**6)
    assert "Multinomial()" in shown(x)
    assert "Multinomial(counts)" in shown(np.round(x))
    assert "Multinomial" not in shown(x[:100])
