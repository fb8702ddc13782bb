"""A plain function that calls built-ins has their weights and sums, and its own replicates."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import ResampleWarning, schemes, stats
from tests.derive.test_derived import COLUMNS, OPTIONS, SIZE, N, PoissonAlone, X, Y, drawn_weights
from tests.helpers import close, drawn_rows

WON = COLUMNS["won"]

any_doubts = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")


def variation(x):
    return stats.std(x) / stats.mean(x)


def auc_gain(won, x, y):
    return stats.auc(won, x) - stats.auc(won, jnp.tanh(y))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@any_doubts
@pytest.mark.parametrize(
    ("statistic", "data", "form"),
    [
        (stats.trimmed_mean(0.2), (X,), "weights"),
        (stats.corr, (X, Y), "sums"),
        slow(stats.quantile([0.2, 0.7]), (COLUMNS["table"],), "weights"),
        slow(stats.ols, ({"y": Y, "x": X}, SIZE), "sums"),
        slow(stats.f1, (WON, 1.0 * (X > 0)), "sums"),
        slow(stats.f1("macro"), (WON, Y), "sums"),
        slow(stats.spearman, (X, Y), "weights"),
        slow(stats.welch_t, (X, Y), "sums"),
        slow(stats.lowess([0, 0.5]), (X, Y), "weights"),
    ],
)
def test_fractional_weights_reach_a_built_in_as_if_it_stood_alone(statistic, data, form):
    def doubled(*data):
        return 2 * statistic(*data)

    options = {"paired": True, "scheme": schemes.Bayesian(), **OPTIONS}
    alone, inside = (jrs.bootstrap(f, *data, **options).replicates for f in (statistic, doubled))
    close(inside, 2 * alone)
    assert jrs.explain(doubled, *data, paired=True).form == form


def test_two_aucs_have_the_replicates_and_the_influence_of_mann_whitney_counts():
    def wins(won, scores):
        return (np.sign(scores[won == 1, None] - scores[won == 0]) + 1) / 2

    found = jrs.bootstrap(auc_gain, WON, X, Y, paired=True, **OPTIONS).replicates
    close(found, [(wins(WON[x], X[x]) - wins(WON[x], Y[x])).mean() for x in drawn_rows(N, 20)])
    gains = wins(WON, X) - wins(WON, Y)
    influence = jrs.infinitesimal_jackknife(auc_gain, WON, X, Y, paired=True).influence
    close(influence[WON == 1], (gains.mean(axis=1) - gains.mean()) / WON.mean())


@any_doubts
def test_a_median_inside_a_function_is_that_of_the_drawn_rows():
    def spread(x):
        return stats.median(abs(x - stats.median(x))) + x.mean()

    drawn = X[drawn_rows(N, 20)]
    found = jrs.bootstrap(lambda x: stats.median(x), X, **OPTIONS).replicates
    close(found, np.median(drawn, axis=1))
    expected = scipy.stats.median_abs_deviation(drawn, axis=1) + drawn.mean(axis=1)
    close(jrs.bootstrap(spread, X, **OPTIONS).replicates, expected)


@any_doubts
@pytest.mark.parametrize("name", ["median", slow("mean")])
def test_a_row_that_is_not_drawn_spoils_nothing(name):
    def guarded(x):
        return jnp.nan_to_num(getattr(stats, name)(jnp.log(x)))

    x, counts = np.append(SIZE[1:], -1), drawn_weights(schemes.Poisson()).astype(int)
    with np.errstate(invalid="ignore"):
        expected = np.nan_to_num([getattr(np, name)(np.log(np.repeat(x, each))) for each in counts])
    assert 0 < np.count_nonzero(expected) < len(expected)
    close(jrs.bootstrap(guarded, x, scheme=PoissonAlone(), **OPTIONS).replicates, expected)


@any_doubts
def test_built_ins_that_agree_at_one_size_are_told_apart():
    counts = drawn_weights(schemes.Poisson()).astype(int)
    for cut in (0.1, 0.13):  # Both drop three of thirty rows.
        found = jrs.bootstrap(
            lambda x, cut=cut: -stats.trimmed_mean(cut)(x), X, scheme=PoissonAlone(), **OPTIONS
        )
        close(found.replicates, [-scipy.stats.trim_mean(np.repeat(X, x), cut) for x in counts])


@pytest.mark.parametrize(
    "function",
    [
        lambda t: stats.eigenratio(t.T),
        lambda t: jax.vmap(stats.corr, (1, None))(t, t[:, 0]),
        lambda t: stats.corr(t[:, 0], jnp.arange(len(t))),
        lambda t: stats.corr(t[:, 0], jnp.sort(t[:, 1])),
    ],
)
def test_a_call_on_anything_but_the_rows_is_not_given_their_weights(function):
    assert jrs.explain(function, COLUMNS["table"]).form == "rows"


@pytest.mark.slow
def test_a_call_within_each_row_or_on_a_constant_column():
    def function(t):
        return stats.quantile([0.5, 1])(t.T).mean(axis=1) + stats.f1(t[:, 0] > 0, jnp.ones(len(t)))

    table, counts = COLUMNS["table"], drawn_weights(schemes.Poisson())
    found = jrs.bootstrap(function, table, scheme=PoissonAlone(), **OPTIONS).replicates
    shares = counts / counts.sum(axis=1, keepdims=True)
    positive = shares @ (table[:, :1] > 0)
    close(found, shares @ np.quantile(table, [0.5, 1], axis=1).T + 2 * positive / (1 + positive))


@pytest.mark.slow
@any_doubts
def test_independent_samples():
    def gap(a, b):
        return variation(a) - variation(b), stats.difference(stats.median)(a, b)

    def in_numpy(a, b):
        return a.std() / a.mean() - b.std() / b.mean(), np.median(a) - np.median(b)

    for part in (0, 1):  # Sums, and weights.
        found, expected = (
            jrs.permutation_test(each, SIZE, 3 + Y[:25], **OPTIONS).replicates
            for each in (
                lambda a, b, part=part: gap(a, b)[part],
                jrs.on_host(lambda a, b, part=part: in_numpy(a, b)[part]),
            )
        )
        close(found, expected)


@pytest.mark.slow
def test_a_step_is_still_doubted(rng):
    with pytest.warns(ResampleWarning, match="not smooth"):
        jrs.infinitesimal_jackknife(lambda x: 2 * stats.median(x), rng.normal(size=200))


@pytest.mark.slow
def test_a_stream_takes_their_sums():
    options = {"scheme": schemes.Poisson(), **OPTIONS}
    whole = jrs.bootstrap(lambda x: x.std() / x.mean(), SIZE, **options)
    pieces = jrs.bootstrap(variation, jrs.Batches([SIZE[:17], SIZE[17:]]), **options)
    close(pieces.replicates, whole.replicates)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda t, y: variation(jnp.exp(t[jnp.arange(len(y)), y])),
        lambda t, y: stats.trimmed_mean(0.2)(
            optax.softmax_cross_entropy_with_integer_labels(t, y),
        ),
    ],
)
def test_gradients_are_those_of_the_drawn_rows(function, x64):
    def by_library(t, y):
        return jrs.bootstrap(function, t, y, paired=True, **OPTIONS).se

    def by_hand(t, y):
        return jax.vmap(lambda rows: function(t[rows], y[rows]))(drawn).std(ddof=1)

    drawn, data = drawn_rows(N, 20), (COLUMNS["table"], WON.astype(int))
    close(*(jax.jit(jax.grad(each))(*data) for each in (by_library, by_hand)), atol=1e-12)
