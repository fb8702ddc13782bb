"""A doubt stays with its result, names the right remedy, and never cries wolf."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sklearn.metrics

import jaxresample as jrs
from jaxresample import ResampleWarning, schemes, stats
from tests.helpers import MIXTURE, close, drawn_rows

FEW = np.arange(100) % 4
DOUBTED = {
    "Too few replicates": lambda: jrs.bootstrap(stats.mean, MIXTURE, key=0, n_resamples=20),
    "not BCa": lambda: jrs.bootstrap(lambda x: x.reshape(10, 10).var(), MIXTURE, key=0),
    "only 4 clusters": lambda: jrs.bootstrap(
        stats.mean, MIXTURE, key=0, n_resamples=500, scheme=schemes.Clusters(FEW)
    ).extend(500),
    "not smooth": lambda: jrs.jackknife(stats.median, MIXTURE),
    "failed": lambda: jrs.permutation_test(lambda a, b: jnp.log(a.sum()), [3, -1], [2, -5, 1]),
}


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
@pytest.mark.parametrize(("words", "make"), DOUBTED.items(), ids=DOUBTED)
def test_every_view_shows_the_doubt(words, make):
    result = pickle.loads(pickle.dumps(make()))
    for ax in (None, plt.subplots()[1]):
        assert words in " ".join(" ".join(x.get_text().split()) for x in result.plot(ax).texts)
    plt.close("all")
    for view in (repr(result), result._repr_html_(), *[" ".join(result.to_dict()["doubts"])]):
        assert words in view


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
def test_results_with_different_doubts_share_a_structure():
    results = [jrs.jackknife(stats.median, x) for x in (MIXTURE, np.ones(100))]
    assert [bool(result._doubts) for result in results] == [True, False]
    close(jax.tree.map(lambda *x: np.stack(x), *results).estimate, [np.median(MIXTURE), 1])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("ratio", [stats.ratio, lambda a, b: a.mean() / b.mean()])
def test_infinite_replicates_keep_their_rank(ratio, sign, rng):
    a, b = sign * rng.random(40), (np.arange(40) < 2) * 1.0
    with pytest.warns(ResampleWarning, match="keep their rank"):
        result = jrs.bootstrap(ratio, a, b, paired=True, key=0, n_resamples=1001)
    rows = drawn_rows(40, 1001)
    with np.errstate(divide="ignore"):
        expected = np.sort(a[rows].sum(axis=1) / b[rows].sum(axis=1))[[25, 975]]
    close(result.ci(method="percentile"), expected)
    assert sign * np.inf in result.ci(method="bc")
    assert np.isfinite(result.se)


def test_infinite_replicates_keep_their_rank_in_the_ideal_bootstrap():
    with pytest.warns(ResampleWarning, match="keep their rank"):
        assert jrs.ideal_bootstrap(lambda x: 1 / x.sum(), [0, 0, 1]).ci().high == np.inf


@pytest.mark.parametrize("median", [stats.median, lambda x: jnp.log(jnp.median(x))])
def test_a_median_of_ratings_is_not_called_an_extreme(median):
    with pytest.warns(ResampleWarning, match="Ties in the data"):
        jrs.bootstrap(median, np.repeat([1, 2, 3, 4, 5], [2, 6, 14, 22, 6]), key=0, n_resamples=500)


def test_an_error_on_the_host_names_its_replicate():
    labels = np.arange(12) < 1
    first = int(np.argmin((drawn_rows(12, 50) < 1).any(axis=1)))
    statistic = jrs.on_host(sklearn.metrics.log_loss)
    with pytest.raises(ValueError, match=rf"(?s)one label.*resample {first}\..*Stratified"):
        jrs.bootstrap(statistic, labels, np.full(12, 0.3), paired=True, key=0, n_resamples=50)


ORDINARY = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(sigma=1.5, size=n),
    "heavy": lambda rng, n: rng.standard_t(2, size=n),
    "counts": lambda rng, n: rng.poisson(4, size=n),
    "far from zero": lambda rng, n: 1e6 + rng.exponential(size=n),
}


def test_ordinary_cases_raise_no_alarm():
    grid = np.linspace(0, 1, 40)
    statistics = [
        stats.mean,
        stats.std,
        stats.skew,
        lambda x: (x - x.mean()).mean(),
        lambda x: jnp.tanh((x[:, None] - x.mean()) * grid[None]).mean(),
        lambda x: jnp.log(x.var()),
    ]
    with warnings.catch_warnings(record=True) as alarms:
        warnings.simplefilter("always")
        for seed in range(10):
            for draw in ORDINARY.values():
                x = draw(np.random.default_rng(seed), 40)
                for statistic in statistics:
                    jrs.bootstrap(statistic, x, key=seed, n_resamples=500)
    assert [str(alarm.message) for alarm in alarms] == []
