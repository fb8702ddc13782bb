"""A plain function gets every method, and its forms change no replicate."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy.stats import rankdata

import jaxresample as jrs
from jaxresample import ResampleWarning, schemes, stats
from jaxresample._derive import derivation
from tests.helpers import LAW, close, drawn_rows, to_digits
from tests.plain_statistics import ROWS, SUMS, WEIGHTS, data_for, sample

N = 30
COLUMNS = sample(N)
X, Y, SIZE = (COLUMNS[name] for name in ("x", "y", "size"))
FORMS = {"sums": SUMS, "weights": WEIGHTS, "rows": ROWS}
OPTIONS = {"key": 0, "n_resamples": 20}

any_doubts = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")


def drawn_weights(scheme, count=20):
    read_back = jrs.weighted(lambda x, weights: weights)
    return jrs.bootstrap(read_back, X, key=0, n_resamples=count, scheme=scheme).replicates


def correlation(x, y):
    return jnp.corrcoef(x, y)[0, 1]


class PoissonAlone(schemes.Poisson):
    """Spares each test BCa's jackknife."""

    def _traits(self, rows):
        return schemes.Bayesian()._traits(rows)


@any_doubts
@pytest.mark.parametrize(("form", "name"), [(x, name) for x in FORMS for name in FORMS[x]])
def test_whole_weights_equal_repeated_rows(form, name):
    function = FORMS[form][name]
    data = data_for(function, COLUMNS)
    found = jrs.explain(function, *data, paired=True)
    assert found.form == form
    options = {"paired": True, "key": 0, "n_resamples": 2, "scheme": PoissonAlone()}
    if form == "rows":
        with pytest.raises(TypeError) as refusal:
            jrs.bootstrap(function, *data, **options)
        assert found.reason in str(refusal.value)
        return
    counts = drawn_weights(schemes.Poisson(), 2)[1].astype(int)
    assert counts.sum() != N
    with jax.enable_x64(True):
        expected = jax.jit(function)(*(np.repeat(each, counts, axis=0) for each in data))
    close(jrs.bootstrap(function, *data, **options).replicates[1], expected, atol=1e-8)


def test_explain_names_the_operation_and_the_line():
    def running(x):
        return jnp.cumsum(x).max()

    line = inspect.getsourcelines(running)[1] + 1
    found = jrs.explain(running, X)
    assert found.reason.startswith(f"`cumsum`, at test_derived.py:{line} (return jnp.cumsum")
    assert found.reason in repr(found)
    assert "`abs`" in jrs.explain(lambda x: abs(x - x.mean()).mean(), X).reason
    assert jrs.explain(lambda x, power: (x**power).mean(), SIZE, args=(1.5,)).reason is None


@pytest.mark.parametrize(
    ("statistic", "form"),
    [
        (np.mean, "sums"),
        (stats.median, "weights"),
        (jrs.verbatim(jnp.mean), "rows"),
        (jrs.verbatim(stats.std), "rows"),
        (jrs.on_host(np.std), "host"),
        (scipy.stats.gmean, "host"),
    ],
)
def test_explain_knows_every_kind_of_statistic(statistic, form):
    assert jrs.explain(statistic, SIZE).form == form


def test_verbatim_derives_nothing(monkeypatch):
    statistic, expected = jrs.verbatim(lambda x: x.std()), X[drawn_rows(N, 20)].std(axis=1)
    monkeypatch.setattr(derivation.Derivation, "steps_at", None)
    close(jrs.bootstrap(statistic, X, **OPTIONS).replicates, expected)
    with pytest.raises(TypeError, match="verbatim"):
        jrs.infinitesimal_jackknife(statistic, X)


def test_a_failure_of_derivation_falls_back_to_rows(monkeypatch):
    monkeypatch.setattr(derivation, "tag_body", None)
    with pytest.warns(RuntimeWarning, match="could not analyse"):
        result = jrs.bootstrap(lambda x: (x**7).mean(), X, **OPTIONS)
    close(result.replicates, (X[drawn_rows(N, 20)] ** 7).mean(axis=1))
    assert "could not be read (TypeError" in jrs.explain(lambda x: (x**7).mean(), X).reason


def test_a_function_is_derived_once(monkeypatch, rng):
    def analyse(scale):
        options = {"scheme": schemes.Poisson(), "args": (scale,), **OPTIONS}
        jrs.bootstrap(lambda x, by: (by * x).var(ddof=1), rng.normal(size=N), **options)

    analyse(2.0)
    monkeypatch.setattr(derivation.Derivation, "steps_at", None)
    analyse(3.0)


def test_functions_that_agree_at_one_size_are_told_apart():
    for function in (lambda x: x.sum() / len(x), lambda x: x.sum() / N):
        expected = [function(np.delete(X, row)) for row in range(N)]
        close(jrs.jackknife(function, X).replicates, expected)


def test_a_dependence_on_the_size_that_fits_no_formula_is_refused():
    def odd(x):
        return x.mean() * np.sin(len(x))

    assert "number of rows" in jrs.explain(odd, X).reason
    with pytest.raises(TypeError, match="number of rows"):
        jrs.bootstrap(odd, X, scheme=schemes.Poisson(), **OPTIONS)
    close(jrs.jackknife(odd, X).replicates[0], X[1:].mean() * np.sin(N - 1))


@pytest.mark.parametrize("sizes", [range(25), range(33, 36), range(37, 38)], ids=str)
def test_a_branch_on_the_size_is_refused_and_bars_no_other_function(sizes):
    def shifted_at(low, high):
        return lambda x: x.mean() + 10 if low <= len(x) < high else x.mean()

    options = {"scheme": PoissonAlone(), **OPTIONS}
    jrs.bootstrap(shifted_at(0, 0), X, **options)
    with pytest.raises(TypeError, match="number of rows"):
        jrs.bootstrap(shifted_at(sizes.start, sizes.stop), X, **options)
    jrs.bootstrap(shifted_at(1, 1), X, **options)


def test_a_grid_as_long_as_a_resample_is_no_branch():
    grid = np.linspace(0.1, 0.9, N + 3)
    assert "not a function of sums" in jrs.explain(lambda x: jnp.quantile(x, grid), X).reason


@any_doubts
def test_reductions_of_integers_keep_every_bit():
    def reductions(k, xp=jnp):
        k, small = k.astype(np.int32), (100 + k % 20).astype(np.int8)
        return {
            "or": xp.bitwise_or.reduce(1 << k),
            "and": xp.bitwise_and.reduce(~(1 << k)),
            "product": (2 * k + 1).prod(dtype=np.int32),
            "dot": jnp.dot(small, small, preferred_element_type=np.int32),
        }

    k = np.arange(N)
    found = jrs.bootstrap(reductions, k, scheme=PoissonAlone(), **OPTIONS).replicates
    for at, counts in enumerate(drawn_weights(schemes.Poisson(), 2).astype(int)):
        expected = reductions(np.repeat(k, counts), np)
        assert {name: found[name][at] for name in found} == expected


def test_the_law_school_values_from_a_plain_correlation():
    influence = jrs.infinitesimal_jackknife(correlation, *LAW, paired=True)
    to_digits(influence.se, "0.124276")
    to_digits(jrs.positive_jackknife(correlation, *LAW, paired=True).se, "0.1149")
    close(jrs.abc_interval(correlation, *LAW, paired=True), [0.33796, 0.94207], atol=2e-5)


def test_the_influence_of_a_variance_and_its_curves():
    result = jrs.infinitesimal_jackknife(lambda x: x.var(), X)
    close(result.influence, (X - X.mean()) ** 2 - X.var())
    close(result.bias, -X.var() / N)
    curves = jrs.influence_curves(lambda x: x.var(ddof=1), X, masses=[0, 1 / N])
    close(curves.values, [[np.delete(X, row).var(ddof=1), X.var(ddof=1)] for row in range(N)])


def test_the_influence_of_a_gini_mean_difference_by_sorting():
    def by_sorting(x):
        return 2 * (jnp.sort(x) * (2 * jnp.arange(len(x)) - len(x) + 1)).sum() / len(x) ** 2

    gaps = np.abs(X[:, None] - X[None])
    close(jrs.infinitesimal_jackknife(by_sorting, X).influence, 2 * (gaps.mean(1) - gaps.mean()))


@pytest.mark.parametrize("function", [lambda x: jnp.median(x), lambda x: (x > x.mean()).mean()])
def test_the_influence_of_a_step_is_doubted(function, rng):
    with pytest.warns(ResampleWarning, match="not smooth"):
        jrs.infinitesimal_jackknife(function, rng.normal(size=200))


def test_an_order_within_rows_is_no_step():
    hits = COLUMNS["table"].argmax(axis=1) == COLUMNS["won"]
    data = COLUMNS["table"], COLUMNS["won"]
    result = jrs.jackknife(lambda t, y: (t.argmax(axis=1) == y).mean(), *data, paired=True)
    close(result.se, scipy.stats.sem(hits))


def test_a_place_that_is_counted_needs_whole_weights():
    def next_above(x):
        ordered = jnp.sort(x)
        return ordered[jnp.searchsorted(ordered, np.median(X))]

    assert "needs a whole count" in jrs.explain(next_above, X).reason


def test_fractional_weights():
    weights = drawn_weights(schemes.Bayesian())
    result = jrs.bootstrap(
        lambda x: (x > 0).sum() / len(x) + abs(x - x.mean()).mean(),
        X,
        scheme=schemes.Bayesian(),
        **OPTIONS,
    )
    spread = (weights * abs(X[None] - (weights @ X / N)[:, None])).mean(axis=1)
    close(result.replicates, weights @ (X > 0) / N + spread)


@any_doubts
@pytest.mark.parametrize(("name", "options"), [("std", {"ddof": 1}), ("quantile", {"q": 0.3})])
def test_unequal_clusters(name, options):
    function, in_numpy = (functools.partial(getattr(xp, name), **options) for xp in (jnp, np))
    labels = np.minimum(np.arange(N) % 17, 11)
    counts = drawn_weights(schemes.Clusters(labels)).astype(int)
    plain = jrs.bootstrap(function, X, scheme=schemes.Clusters(labels), **OPTIONS)
    close(plain.replicates, [in_numpy(np.repeat(X, each)) for each in counts])
    left_out = [in_numpy(X[labels != label]) for label in range(12)]
    close(jrs.jackknife(function, X, clusters=labels).replicates, left_out)


def welch(a, b):
    return (a.mean() - b.mean()) / (a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b)) ** 0.5


def rank_sum(a, b):
    return rankdata(jnp.concatenate([a, b]))[: len(a)].sum()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (welch, lambda a, b: scipy.stats.ttest_ind(a, b, equal_var=False).statistic),
        (rank_sum, lambda a, b: scipy.stats.rankdata([*a, *b])[: len(a)].sum()),
        (stats.difference(lambda x: jnp.median(x)), lambda a, b: np.median(a) - np.median(b)),
    ],
)
@any_doubts
def test_two_samples(function, expected):
    a, b = Y, SIZE[:25]
    for method in (jrs.permutation_test, jrs.bootstrap):
        found, on_host = (
            method(each, a, b, paired=False, **OPTIONS)
            for each in (function, jrs.on_host(expected))
        )
        close(found.replicates, on_host.replicates)


def test_the_sample_ties_with_itself_though_its_sums_lose_digits(rng):
    a, b = rng.normal(size=2), 300 + rng.normal(size=28)
    assert jrs.permutation_test(welch, a, b, alternative="less").pvalue == 1 / 435


@any_doubts
def test_sums_that_cancel_give_way_to_rows():
    x = np.append(np.ones(N - 2), [1e12, 1 + 1e-6])
    for data in (x, np.repeat([0.1, 1e9 + 0.1, 1e9 + 0.3], [1, 14, 15])):
        expected = np.var(data[drawn_rows(N, 20)] - data[-1], axis=1)
        close(jrs.bootstrap(lambda v: v.var(), data, **OPTIONS).replicates, expected, 1e-6, 1e-28)
    close(jrs.jackknife(lambda v: v.var(), x).replicates[-2], np.delete(x, -2).var(), 1e-6, 0)


@any_doubts
@pytest.mark.parametrize("function", [lambda x: jnp.log(x).mean(), lambda x: jnp.log(x).min()])
def test_an_absent_row_is_absent(function, x64):
    def replicates(x):
        return jrs.bootstrap(function, x, scheme=PoissonAlone(), **OPTIONS).replicates

    x = np.append(0, SIZE[1:])
    counts = drawn_weights(schemes.Poisson()).astype(int)
    at = int(counts[:, 0].argmin())
    expected, slope = jax.value_and_grad(lambda v: function(jnp.repeat(v, counts[at])))(x)
    close(replicates(x)[at], expected)
    close(jax.grad(lambda v: replicates(v)[at])(x), slope)


@pytest.mark.parametrize("name", ["kurtosis", "subgroup variance", "medians", "trimmed"])
def test_gradients_equal_those_of_the_rows(name, x64):
    function = (SUMS | WEIGHTS)[name]
    first, *others = data_for(function, COLUMNS)
    rows = drawn_rows(N, 20)

    def ours(x):
        options = {"paired": True, "scheme": schemes.Subsample(N, replace=True), **OPTIONS}
        return jrs.bootstrap(function, x, *others, **options).replicates.var()

    def by_rows(x):
        return jax.vmap(function)(x[rows], *(each[rows] for each in others)).var()

    close(jax.jit(jax.grad(ours))(first), jax.jit(jax.grad(by_rows))(first), atol=1e-11)


def test_a_plain_jackknife_of_many_rows_takes_one_pass(rng):
    x = rng.normal(size=300_000)
    close(jrs.jackknife(lambda v: v.var(), x).bias_corrected, x.var(ddof=1), rtol=1e-8)


def test_powers_of_tiny_float32_values_do_not_underflow(rng):
    def kurtosis(x):
        return (((x - x.mean()) / x.std()) ** 4).mean()

    x, options = np.float32(rng.lognormal(size=40) * 1e-10), {"key": 0, "n_resamples": 200}
    expected = jrs.bootstrap(jrs.on_host(kurtosis), np.float64(x), **options).replicates
    np.testing.assert_allclose(jrs.bootstrap(kurtosis, x, **options).replicates, expected, 1e-3)


@pytest.mark.parametrize("imbalance", [0, 1e-14])
def test_least_squares_has_influence_values_on_a_balanced_design(imbalance, rng):
    def slope(table, y):
        return jnp.linalg.lstsq(table, y)[0][1]

    x, y = np.tile([1, imbalance - 1], 20), rng.normal(size=40)
    table = np.column_stack([np.ones(40), x])
    found = jrs.infinitesimal_jackknife(slope, table, y, paired=True)
    np.testing.assert_allclose(found.influence, x * (y - table @ (table.T @ y) / 40), atol=1e-8)
    expected = np.array(jrs.abc_interval(jrs.stats.ols, x, y))[:, 1]
    np.testing.assert_allclose(jrs.abc_interval(slope, table, y, paired=True), expected, 1e-6)


def test_weights_that_are_never_zero_warn_of_an_extreme_unless_it_cancels(rng):
    x, options = rng.normal(3, size=40), {"key": 0, "scheme": jrs.schemes.Bayesian()}
    with pytest.warns(jrs.ResampleWarning, match="never moves"):
        jrs.bootstrap(lambda v: v.mean() / jnp.ptp(v), x, **options)
    with pytest.warns(jrs.ResampleWarning, match="never moves"):
        jrs.infinitesimal_jackknife(lambda v: v.mean() / v.max(), x)
    steadied = jrs.bootstrap(lambda v: jnp.log(jnp.exp(v - v.max()).mean()) + v.max(), x, **options)
    assert "doubts" not in steadied.to_dict()
