"""Intervals and p-values of a bootstrap that kept no replicates, against one that kept them."""

import copy
import pickle
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import schemes, stats
from jaxresample._bootstrap import recomputed
from jaxresample._bootstrap import result as result_module
from jaxresample._results import selection
from tests.helpers import LAW, MICE, MIXTURE, close

METHODS = ["percentile", "basic", "bc", "bca"]
X = MIXTURE[:20]
COUNT = 20_000

pytestmark = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    """A modest run then has a pilot, several blocks, and room for only some of its components."""
    monkeypatch.setattr(selection, "_MOST_TO_SORT", 2**10)
    monkeypatch.setattr(selection, "_MOST_HELD", 2**15)
    monkeypatch.setattr(recomputed, "_VALUES_IN_A_BLOCK", 2**13)


def both(statistic, *data, n_resamples=COUNT, **options):
    return [
        jrs.bootstrap(
            statistic, *data, key=3, n_resamples=n_resamples, keep_replicates=keep, **options
        )
        for keep in (True, False)
    ]


def with_doubts(function, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = function(*args, **options)
    return np.hstack(jax.tree.leaves(value)), [str(each.message) for each in caught]


def agree(kept, unkept, name, *args, rtol=0.0, **options):
    expected, doubts = with_doubts(getattr(kept, name), *args, **options)
    found, others = with_doubts(getattr(unkept, name), *args, **options)
    close(found, expected, rtol=rtol, atol=0)
    assert others == doubts


def agree_on_all(kept, unkept, methods=METHODS, rtol=0.0):
    null = jax.tree.map(np.nan_to_num, kept.ci(0.8, "percentile").low)
    for method in methods:
        agree(kept, unkept, "ci", 0.95, method, rtol=rtol)
        agree(kept, unkept, "pvalue", null, method=method, rtol=rtol)


def awkward(x):
    return {
        "ties": jnp.stack([jnp.sort(x)[9], (x > 1).mean(), x.max(), 0 * x[0] + 0.1]),
        "tails": jnp.stack([jnp.exp(9 * x.mean()), 1 / (x[0] - x[1])]),
        "failed": jnp.where(x[:2] > jnp.array([X[0], X[1]]), jnp.nan, x.mean()),
    }


def test_a_correlation_has_the_intervals_of_kept_replicates():
    kept, unkept = both(stats.corr, *LAW)
    agree_on_all(kept, unkept)
    close(unkept.ci(0.9, "percentile"), np.quantile(kept.replicates, [0.05, 0.95]), rtol=1e-14)
    for level, alternative in (0.2, "two-sided"), (0.99999, "less"), (0.9, "greater"):
        agree(kept, unkept, "ci", level, "bca", alternative)
        agree(kept, unkept, "pvalue", 3 * level - 1.5, alternative, "bca")
    agree(kept.extend(777), unkept.extend(777), "ci", 0.95, "bca")


def test_ties_heavy_tails_and_failures():
    kept, unkept = both(awkward, X)
    assert kept.n_failed > COUNT / 4
    agree_on_all(kept, unkept, ["basic", "bca"])
    expected = np.nanquantile(kept.replicates["failed"], 0.025, axis=0)
    close(unkept.ci(method="percentile").low["failed"], expected, rtol=1e-14)


CALLS = {
    "median": lambda: both(stats.median, MICE[1]),
    "zeros and ones": lambda: both(lambda v: v.mean(), X > 1),
    "float32": lambda: both(lambda v: v.std(), X.astype(np.float32)),
    "far from zero": lambda: both(stats.mean, X + 1e9),
    "zero but for rounding": lambda: both(lambda v: (v - v.mean()).mean(), X),
    "powers that cancel": lambda: both(stats.skew, np.array([0, 1, 3, 1e7, 1e7 + 1, 1e7 + 5])),
    "undefined": lambda: both(lambda v: jnp.log(v.mean() - 100), X),
    "two samples": lambda: both(stats.difference(stats.mean), *MICE),
    "clusters": lambda: both(stats.mean, MIXTURE, scheme=schemes.Clusters(np.arange(100) // 3)),
    "python": lambda: both(jrs.on_host(np.std), X, n_resamples=4200),
    "few": lambda: both(stats.mean, X, n_resamples=9),
    "wide": lambda: both(stats.mean, MIXTURE.reshape(5, 20), n_resamples=5000),
    "devices": lambda: both(stats.mean, X, devices=jax.devices()[:2], batch_size=500),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_any_call_has_the_intervals_of_kept_replicates(name):
    agree_on_all(*CALLS[name]())


@pytest.mark.slow
def test_subsamples_are_rescaled():
    kept, unkept = both(stats.mean, MIXTURE, scheme=schemes.Subsample(20))
    agree_on_all(kept, unkept, ["percentile", "basic"])
    with pytest.raises(ValueError, match="BCa is not available: its corrections"):
        unkept.ci(method="bca")


def test_map_needs_no_replicates():
    def shares(r):
        return jnp.stack([r**2, jnp.log(r - 0.5)])

    kept, unkept = (each.map(shares) for each in both(stats.corr, *LAW))
    assert unkept.replicates is None
    for name in ("se", "bias", "cov", "n_failed"):
        close(getattr(unkept, name), getattr(kept, name))
    agree(kept, unkept, "ci", 0.95, "bca", rtol=1e-13)
    agree(*(each.extend(50).map(jnp.sum) for each in (kept, unkept)), "ci", 0.9, "bc", rtol=1e-13)


@pytest.mark.slow
def test_each_group_recomputes_its_own():
    kept, unkept = both(stats.mean, MIXTURE, by=np.arange(100) % 3)
    ends = [each.to_frame(method="bca")[["low", "high"]] for each in (kept, unkept)]
    close(*ends, rtol=1e-12)
    assert "not kept; normal interval" in repr(unkept)


@pytest.mark.slow
def test_sharded_rows_are_read_again():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("rows",))
    rows = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    x = jax.device_put(np.tile(MIXTURE, 4), rows)
    agree_on_all(*both(lambda v: v.mean(), x, scheme=schemes.Poisson(), n_resamples=5000))


def test_an_interval_takes_one_pass_and_is_remembered(monkeypatch):
    monkeypatch.setattr(recomputed, "progress_bar", lambda *_: bar)
    bar = Bar()
    result = jrs.bootstrap(stats.corr, *LAW, key=0, n_resamples=COUNT, keep_replicates=False)
    answers = result.ci(method="bca")
    assert COUNT < bar.count < 1.2 * COUNT
    answers = answers, result.pvalue(0.5, method="bca")
    assert 2 * COUNT < bar.count < 2.4 * COUNT
    bar.count = 0
    assert (result.ci(method="bca"), result.pvalue(0.5, method="bca")) == answers
    assert bar.count == 0


class Bar:
    """Counts the replicates that are computed again."""

    count = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def update(self, count):
        self.count += count


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [stats.mean, stats.median], ids=["smooth", "ties"])
def test_a_pass_holds_few_of_the_replicates(statistic, monkeypatch):
    monkeypatch.setattr(recomputed, "_VALUES_IN_A_BLOCK", 2**17)
    count = 10**7
    result = jrs.bootstrap(statistic, X[:9], key=0, n_resamples=count, keep_replicates=False)
    tracemalloc.start()
    try:
        result.ci(method="bca")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * count / 3


def test_many_kept_replicates_are_not_sorted(monkeypatch):
    kept = jrs.bootstrap(stats.corr, *LAW, key=3, n_resamples=COUNT)
    expected = kept.ci(), kept.pvalue(0.5)
    monkeypatch.setattr(result_module, "_FEWEST_TO_SELECT", COUNT)
    monkeypatch.delattr(result_module.BootstrapDistribution, "rescaled")
    assert (kept.ci(), kept.pvalue(0.5)) == expected


def test_the_default_is_normal_and_says_so():
    kept, unkept = both(stats.corr, *LAW)
    close(unkept.ci(), kept.ci(method="normal"))
    assert "normal approximation" in repr(unkept)
    assert "normal approximation" not in repr(kept)


def test_what_cannot_be_recomputed_names_the_fix():
    _, result = both(stats.corr, *LAW)
    result.ci(method="bc")
    for other in pickle.loads(pickle.dumps(result)), copy.copy(result):
        assert other.ci() == result.ci()
        with pytest.raises(ValueError, match=r"original result.*keep_replicates=True"):
            other.ci(method="bc")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: result.ci(method="bc"))()
    for options in {"method": "studentized"}, {"method": "calibrated"}, {"simultaneous": True}:
        with pytest.raises(ValueError, match=r"all the replicates.*keep_replicates=True"):
            result.ci(**options)


@pytest.mark.parametrize("x", [np.float32(X + 1e4), X + 1e9], ids=["float32", "float64"])
def test_a_change_far_smaller_than_the_estimate_is_refused(x):
    share = 0.25
    result = jrs.bootstrap(
        lambda v: jnp.quantile(v, share), x, key=0, n_resamples=300, keep_replicates=False
    )
    share = 0.5
    with pytest.raises(ValueError, match="has changed"):
        result.ci(method="percentile")


def test_a_change_of_spread_alone_is_refused():
    result = jrs.bootstrap(stats.mean, X, key=0, n_resamples=300, keep_replicates=False)
    centre, stretch = result.estimate + result.bias, 1
    mapped = result.map(lambda mean: stretch * (mean - centre))
    stretch = 2
    with pytest.raises(ValueError, match="has changed"):
        mapped.ci(method="percentile")


@pytest.mark.slow
@pytest.mark.parametrize("later", [8, 15], ids=["same estimate", "another estimate"])
@pytest.mark.parametrize("wrap", [lambda f: f, jrs.on_host], ids=["compiled", "python"])
def test_a_statistic_that_has_changed_is_refused(wrap, later):
    rank, x = 6, np.repeat([0.0, 1, 2, 3], 5)
    statistic = wrap(lambda v: jnp.sort(v)[rank])
    result = jrs.bootstrap(statistic, x, key=0, n_resamples=300, keep_replicates=False)
    rank = later
    with pytest.raises(ValueError, match="has changed"):
        result.ci(method="percentile")
