"""``by=``: each group gets the single call on its rows, with a key of its own."""

import datetime
import hashlib
import json
import pickle
import signal
import sys
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jrs
from jaxresample._data.grouping import label_hash
from jaxresample._engine import memory, threads

N, B = 12, 400
X = np.random.default_rng(1).normal(size=3 * N)
BY = np.tile(["b", "c", "a"], N)
MEAN = jrs.stats.mean


def boot(*data, statistic=MEAN, **options):
    return jrs.bootstrap(statistic, *data, **{"key": 7, "n_resamples": B, **options})


def key_of(text):
    digest = hashlib.blake2b(f"text:{text}".encode(), digest_size=8).digest()
    return 7 ^ int.from_bytes(digest, "big")


def warned(call, *args, **kwargs):
    with pytest.warns(jrs.ResampleWarning) as caught:
        result = call(*args, **kwargs)
    (warning,) = caught
    assert warning.filename == __file__
    return result, str(warning.message)


@pytest.fixture(autouse=True)
def two_lanes(monkeypatch):
    monkeypatch.setattr(threads, "cpu_threads", lambda: 2)
    yield
    plt.close("all")


def test_each_group_is_the_single_call_on_its_rows():
    grouped = boot(X, by=BY)
    assert list(grouped) == ["a", "b", "c"]
    assert not grouped.failed
    for label, result in grouped.items():
        single = boot(X[label == BY], key=key_of(label))
        assert_array_equal(result.replicates, single.replicates)
        assert result.ci() == single.ci()
    assert grouped["a"].extend(B).n_resamples == 2 * B
    with pytest.raises(TypeError):
        grouped.failed["a"] = ""


def test_the_jackknife_of_a_mean_is_the_textbook_error():
    for label, result in jrs.jackknife(MEAN, X, by=BY).items():
        assert_allclose(result.se, X[label == BY].std(ddof=1) / N**0.5)


def test_draws_follow_from_the_key_and_the_label_alone():
    twins = boot(np.tile(X[:N], 3), by=[1] * N + ["1"] * N + [2] * N)
    assert list(twins) == [1, 2, "1"]
    correlations = np.corrcoef([each.replicates for each in twins.values()])
    assert np.abs(np.triu(correlations, 1)).max() < 4 / B**0.5
    for by in (np.ones(N), np.ones(N, np.int8), pl.Series([1] * N), pd.Categorical([1] * N)):
        assert_array_equal(boot(X[:N], by=by)[1].replicates, twins[1].replicates)
    assert boot(X[:N], by=[1] * N, key=8)[1].se != twins[1].se
    assert label_hash(datetime.date(2020, 1, 2)) == label_hash(datetime.datetime(2020, 1, 2))
    assert label_hash(("a", "bc")) != label_hash(("ab", "c"))


DAYS = np.tile(np.array(["2020-01-03", "2020-01-01", "2020-01-02"], "M8[D]"), N)
ODD = np.tile([1, 0, 0], N)


@pytest.mark.parametrize(
    ("by", "first"),
    [
        (BY.tolist(), "a"),
        (pd.Series(BY, dtype="category"), "a"),
        (pl.Series(BY, dtype=pl.Categorical), "a"),
        (pd.DataFrame({"only": BY}), "a"),
        (jax.numpy.tile(np.array([3, 2, 1]), N), 1),
        (DAYS, datetime.date(2020, 1, 1)),
        (DAYS.astype("M8[ns]"), datetime.datetime(2020, 1, 1)),
        (pd.Series(DAYS).dt.tz_localize("UTC"), datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)),
        (pd.cut(np.tile([0.5, 1.5, 2.5], N), [0, 1, 2, 3]), pd.Interval(0, 1)),
        ((ODD == 1, BY), (False, "a")),
        ([ODD.tolist(), BY.tolist()], (0, "a")),
        (list(zip(ODD, BY, strict=True)), (0, "a")),
        (np.stack([BY, BY], axis=1), ("a", "a")),
        ({"odd": ODD, "by": BY}, (0, "a")),
        (pl.DataFrame({"odd": ODD, "by": BY}), (0, "a")),
    ],
)
def test_labels_are_plain_and_sorted(by, first):
    grouped = boot(X, by=by)
    assert len(grouped) == 3
    assert repr(next(iter(grouped))) == repr(first)
    assert list(grouped) == sorted(grouped) == list(pickle.loads(pickle.dumps(grouped)))
    assert len(grouped.to_frame(method="normal")) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "country"}, "names a column"),
        ({"by": ["country", "year"]}, "one value for each row"),
        ({"by": BY[1:]}, "by has length 35"),
        ({"by": (BY, ODD[1:])}, "length 35"),
        ({"by": [None, *BY[1:]]}, "missing value, first in row 0"),
        ({"by": (BY, np.where(ODD, 1, np.nan))}, "missing value, first in row 1"),
        ({"by": [object()] * len(X)}, "lasts between runs"),
        ({"by": {}}, "no columns"),
        ({"by": np.arange(len(X))}, "No group can be analysed"),
        ({"key": None}, "needs a key"),
        ({"n_resamples": 0}, "at least 1"),
        ({"batch_size": 0}, "at least 1"),
        ({"scheme": "rows"}, "scheme must be"),
        ({"scheme": jrs.schemes.Stratified(ODD[1:])}, "length 35"),
        ({"statistic": lambda x: x.meen()}, "meen"),
    ],
)
def test_bad_arguments_raise(options, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        boot(X, **{"by": BY, **options})


def test_omitted_rows_keep_labels_aligned_and_short_groups_fail():
    x, by = np.r_[np.nan, np.nan, 5.0, np.nan, X], ["b", "gone", "one", "a", *BY]
    with pytest.raises(ValueError, match="missing value"):
        boot(x, by=by)
    grouped, message = warned(boot, x, by=by, nan_policy="omit")
    assert_array_equal(grouped["a"].replicates, boot(X, by=BY)["a"].replicates)
    assert list(grouped.failed) == ["gone", "one"]
    assert "omitted" in grouped.failed["gone"]
    assert "one" not in grouped
    restored = pickle.loads(pickle.dumps(grouped))
    assert restored.failed == grouped.failed
    caption = grouped.plot().texts[0].get_text()
    for shown in (message, repr(restored), caption, str(grouped.to_dict()["doubts"])):
        assert "'gone'" in shown
        assert "'one'" in shown


def test_independent_samples():
    gap, y = jrs.stats.difference(MEAN), np.r_[X[::-1] ** 2, 1, 2]
    other = [*BY, "z", "z"]
    for by in ((BY, other), [*BY, *other]):
        grouped, _ = warned(jrs.jackknife, gap, X, y, by=by)
        assert "no rows in data[0]" in grouped.failed["z"]
        first, second = X[BY == "a"], y[:-2][BY == "a"]
        assert_allclose(grouped["a"].estimate, first.mean() - second.mean())
        assert_allclose(grouped["a"].se ** 2, (first.var(ddof=1) + second.var(ddof=1)) / N)


def test_strata_and_clusters_are_cut_to_each_group():
    clusters = np.arange(3 * N) // 6
    strata, rows = clusters // 3, BY == "c"
    grouped = boot(X, by=BY, scheme=jrs.schemes.Stratified(strata))
    single = boot(X[rows], key=key_of("c"), scheme=jrs.schemes.Stratified(strata[rows]))
    assert_array_equal(grouped["c"].replicates, single.replicates)

    grouped, message = warned(boot, X, by=BY, scheme=jrs.schemes.Clusters(clusters, strata))
    own = jrs.schemes.Clusters(clusters[rows], strata[rows])
    with pytest.warns(jrs.ResampleWarning) as doubts:
        single = boot(X[rows], key=key_of("c"), scheme=own)
    assert_array_equal(grouped["c"].replicates, single.replicates)
    assert message == "\n".join(f"Groups 'a', 'b', 'c': {doubt.message}" for doubt in doubts)
    assert str(doubts[0].message) in repr(grouped["c"])

    grouped, _ = warned(jrs.jackknife, MEAN, X, by=BY, clusters=np.where(BY == "a", 0, clusters))
    assert "single cluster" in grouped.failed["a"]
    assert_allclose(grouped["c"].se, X[rows].reshape(6, 2).mean(axis=1).std(ddof=1) / 6**0.5)


def test_delete_d_needs_its_key_and_enough_rows():
    x, by = np.r_[X, 1, 2], [*BY, "z", "z"]
    with pytest.raises(TypeError, match="needs a key"):
        jrs.jackknife(MEAN, x, by=by, d=3, n_resamples=50)
    grouped, _ = warned(jrs.jackknife, MEAN, x, by=by, d=3, n_resamples=50, key=7)
    assert "d must be" in grouped.failed["z"]
    single = jrs.jackknife(MEAN, X[BY == "b"], d=3, n_resamples=50, key=key_of("b"))
    assert_array_equal(grouped["b"].replicates, single.replicates)


def test_a_host_function_is_traced_once_and_may_fail_on_a_group():
    traced = []

    def fussy(x):
        traced.append(isinstance(x, jax.core.Tracer))
        if np.asarray(x).max() > 50:
            raise ArithmeticError("too large")
        return x.mean()

    with pytest.warns(jrs.ResampleWarning) as caught:
        grouped = jrs.jackknife(fussy, X + 100 * (BY == "b"), by=BY)
    assert ["cannot trace" in str(each.message) for each in caught] == [True, False]
    assert dict(grouped.failed) == {"b": "ArithmeticError: too large"}
    assert not any(traced[traced.index(False) :])
    with pytest.raises(ArithmeticError, match="too large"):
        jrs.jackknife(jrs.on_host(fussy), X + 100, by=BY)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_interruptions_are_not_failures(error):
    def stops(x):
        if x.max() > 50:
            raise error
        return x.mean()

    with pytest.raises(error):
        jrs.jackknife(jrs.on_host(stops), X + 100 * (BY == "c"), by=BY)


def test_workers_have_the_callers_settings_and_stop_at_ctrl_c():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    seen, device = [], jax.devices()[1]
    with jax.enable_x64(True), jax.default_device(device):
        look = lambda _: seen.append((jax.config.jax_enable_x64, jax.config.jax_default_device))  # noqa: E731
        threads.run_concurrently(look, range(4))
    assert seen == [(True, device)] * 4

    def work(item):
        seen.append(item)
        if item == 3:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        threads.run_concurrently(work, range(1000))
    assert len(seen) < 500


def test_one_bar_and_a_refusal_for_all_groups(capsys, monkeypatch):
    boot(X, by=BY, progress=True)
    bars = capsys.readouterr().err
    assert "/1.20k" in bars
    assert "/400" not in bars
    monkeypatch.setattr(memory, "host_memory", lambda: 2**27)
    with pytest.raises(ValueError, match=r"15,000,000 replicates.*keep_replicates=False"):
        boot(X, by=BY, n_resamples=5_000_000)


def test_transformations(x64):
    traced = jax.jit(lambda x, key: boot(x, by=BY, key=key))(X, jax.random.key(7))
    assert_allclose(traced["c"].replicates, boot(X, by=BY)["c"].replicates, atol=1e-12)
    slope = jax.jit(jax.grad(lambda x: jrs.jackknife(MEAN, x, by=BY)["a"].estimate))(X)
    assert_allclose(slope, (BY == "a") / N)
    batch = jax.jit(jax.vmap(lambda x: jrs.jackknife(MEAN, x, by=BY)))(np.stack([X, 2 * X]))
    assert "batched" in repr(batch)
    assert_allclose(batch["a"].se[1], 2 * X[BY == "a"].std(ddof=1) / N**0.5, rtol=1e-5)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda by: boot(X, by=by))(ODD)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames(library):
    table = library.DataFrame({"u": X, "v": X**2, "name": BY})
    grouped = boot(table[["u", "v"]], by=table["name"])
    frame = grouped.to_frame(0.8, method="basic")
    assert isinstance(frame, library.DataFrame)
    assert list(frame.columns) == ["name_", "name", "estimate", "se", "bias", "low", "high"]
    assert list(frame["name_"]) == list("aabbcc")
    assert list(frame["name"]) == list("uvuvuv")
    assert_array_equal(frame["high"][2:4], grouped["b"].ci(0.8, "basic").high)
    assert_array_equal(frame["se"][4:], grouped["c"].se)
    assert "mean(u, v) by name" in repr(grouped)
    assert [panel.get_title() for panel in grouped.plot()] == ["u", "v"]
    assert "Groups 'a', 'b', 'c': Too few" in warned(grouped.to_frame, 0.999)[1]
    assert json.loads(json.dumps(grouped.to_dict()))["groups"][0]["n"] == N


def test_a_missing_library_is_named(monkeypatch):
    grouped = boot(X, by=BY)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        grouped.to_frame()


def test_long_tables_are_brief_and_labels_stay_text(monkeypatch):
    labels = [f"<${at:02}^$>" for at in range(40)]
    grouped = jrs.jackknife(MEAN, np.tile(X[:N], 40), by=np.repeat(labels, N))
    panel = grouped.plot()
    panel.figure.canvas.draw()
    assert_allclose(panel.collections[0].get_segments()[0][:, 0], grouped[labels[0]].ci())
    asked, ci = [], jrs.JackknifeResult.ci
    monkeypatch.setattr(jrs.JackknifeResult, "ci", lambda self: asked.append(1) or ci(self))
    assert "(16 more groups)" in repr(grouped)
    assert len(asked) == 24
    assert "&lt;$00^$&gt;" in grouped._repr_html_()
