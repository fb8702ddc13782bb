"""`map` against a run of the composed statistic with the same key."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import schemes, stats
from tests.helpers import close
from tests.releases import RECORDS

X = np.random.default_rng(3).lognormal(size=1500)
SMALL = X[:30]


def moments(x):
    return {"mean": x.mean(), "square": (x * x).mean()}


def spread(t):
    return t["square"] / t["mean"] ** 2


def boot(statistic, *data, **options):
    return jrs.bootstrap(statistic, *data, **{"key": 1, "n_resamples": 400} | options)


def stored(result):
    return pickle.loads(pickle.dumps(result))


def same(mapped, composed, rtol=1e-9):
    close(mapped.replicates, composed.replicates, rtol)
    close([mapped.se, mapped.bias], [composed.se, composed.bias], 1e3 * rtol)
    close(mapped.ci(0.6), composed.ci(0.6), rtol)
    assert mapped.n_failed == composed.n_failed


def by_place(x):
    return {"mean": x[:15].mean(), "square": x[15:].std()}


DESIGNS = {
    "two samples": (
        lambda a, b: {"mean": a.mean(), "square": b.var()},
        [SMALL, X[30:50]],
        {"paired": False},
    ),
    "clusters": (moments, [X[:90]], {"scheme": schemes.Clusters(np.arange(90) % 30)}),
    "strata": (moments, [SMALL], {"scheme": schemes.Stratified(np.arange(30) % 3)}),
    "by place": (by_place, [SMALL], {"scheme": schemes.Stratified(np.arange(30) // 15)}),
    "grouped": (moments, [X], {}),
    "dealt": (moments, [X], {"scheme": schemes.Stratified(np.arange(1500) % 3)}),
}


@pytest.mark.parametrize(("statistic", "data", "options"), DESIGNS.values(), ids=DESIGNS)
def test_it_is_the_composed_statistic_after_a_pickle_and_two_maps(statistic, data, options):
    # Neither then has an O(n) jackknife, and both compile sooner.
    composed = boot(jrs.verbatim(lambda *x: jnp.log(spread(statistic(*x)))), *data, **options)
    result = stored(boot(jrs.verbatim(statistic), *data, **options))
    same(stored(result.map(spread)).map(np.log), composed)


@pytest.mark.parametrize(("n", "width", "error"), [(50_000, 3, 1e-6), (20_000, 33, 1e-4)])
def test_a_long_jackknife_is_kept_at_a_bounded_size(n, width, error, rng):
    x = rng.lognormal(sigma=2, size=(n, width))
    result = boot(stats.mean, x, n_resamples=4)
    assert len(pickle.dumps(result)) < 8 * width * (17_000 if width > 32 else 1500)
    left_out = (x.sum(axis=0) - x) / (n - 1)
    expected = -scipy.stats.skew(np.log(left_out[:, 0] / left_out[:, 1])) / (6 * math.sqrt(n))
    mapped = stored(result).map(lambda t: t[0] / t[1]).map(math.log)
    close(mapped._acceleration, expected, rtol=0, atol=error)


def test_structures_names_and_extension():
    result = boot(moments, SMALL)
    named = result.map(lambda t: {"b": t["mean"], "a": (t["square"], jnp.ones(2) * t["mean"])})
    assert list(named.to_frame(0.6)["name"]) == ["a.0", "a.1[0]", "a.1[1]", "b"]
    series = result.map(lambda t: pd.Series({"u": t["mean"], "v": spread(t)}))
    close(series.to_frame(0.6)["estimate"], [SMALL.mean(), spread(moments(SMALL))])
    same(result.map(spread).extend(100), result.extend(100).map(spread))


@pytest.mark.parametrize("log", [jnp.log, np.log])
def test_failures_are_counted_afresh(log):
    result = boot(stats.mean, SMALL - 0.8 * SMALL.mean())
    with pytest.warns(jrs.ResampleWarning, match="of 400 replicates failed"):
        mapped = result.map(log)
    assert mapped.n_failed == (result.replicates <= 0).sum() > 0
    close(mapped.se, np.log(result.replicates[result.replicates > 0]).std(ddof=1))
    assert "failed" not in repr(mapped.map(np.nan_to_num))


def test_the_jackknife_and_groups():
    same(
        jrs.jackknife(moments, SMALL).map(spread),
        jrs.jackknife(lambda x: spread(moments(x)), SMALL),
    )
    by = np.arange(90) % 3
    mapped = boot(stats.mean, X[:90], by=by).map(jnp.log)
    for label, composed in boot(lambda x: jnp.log(x.mean()), X[:90], by=by).items():
        same(mapped[label], composed)
    grouped = jrs.jackknife(stats.mean, np.where(by, X[:90], -X[:90]), by=by)
    with pytest.warns(jrs.ResampleWarning, match="Left out.*group 0"):
        mapped = grouped.map(math.log)
    assert (list(mapped), list(mapped.failed)) == ([1, 2], [0])


def test_under_jit_and_grad(x64):
    def end(scale):
        mapped = host.map(lambda t: jnp.log(scale * t))
        return mapped.ci(0.6).high, mapped

    host = boot(stats.mean, SMALL)
    (high, mapped), slope = jax.jit(jax.value_and_grad(end, has_aux=True))(2.0)
    close([high, slope], [host.map(lambda t: math.log(2 * t)).ci(0.6).high, 1 / 2], 1e-7)
    with pytest.raises(ValueError, match="call map before returning it"):
        mapped.map(np.exp).ci(method="bca")
    with pytest.raises(TypeError, match="once it is returned"):
        jax.jit(lambda result: result.map(np.log))(host)


def test_results_of_different_sizes_stack():
    results = [boot(stats.mean, SMALL[:rows]) for rows in (7, 9)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    close(stacked.estimate, [SMALL[:7].mean(), SMALL[:9].mean()])


def test_what_cannot_be_carried_over_names_the_fix():
    result = boot(stats.mean, SMALL)
    with pytest.raises(ValueError, match="composed statistic"):
        result.map(np.log).ci(method="studentized")
    with pytest.raises(ValueError, match="keep_replicates=True"):
        jax.tree.map(np.asarray, boot(stats.mean, SMALL, keep_replicates=False)).map(np.log)
    with pytest.raises(TypeError, match="takes a function"):
        result.map("log")
    with pytest.raises(ValueError, match="batch from vmap"):
        jax.tree.map(lambda leaf: leaf[None], result).map(np.log)


def test_format_1_maps_all_but_bca():
    results = pickle.loads((RECORDS / "d32ccf0/results.pickle").read_bytes())
    then, mapped = results["bootstrap"], results["bootstrap"].map(np.square)
    expected = np.quantile(then.replicates**2, [0.025, 0.975])
    close(mapped.ci(method="percentile"), expected)
    with pytest.warns(jrs.ResampleWarning, match="not BCa.*format 1.*same key"):
        close(stored(mapped).map(abs).ci(), expected)
    with pytest.raises(ValueError, match="format 1"):
        mapped.ci(method="bca")
    close(results["jackknife"].map(lambda t: 2 * t[1]).se, 2 * results["jackknife"].se[1])
    assert all(len(result.to_frame(*[0.6] * hasattr(result, "ci"))) for result in results.values())
