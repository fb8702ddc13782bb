"""The estimate is what the function returns on the user's own data, or a warning says why not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

import jaxresample as jrs
from tests.helpers import close, drawn_rows

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=40)
FRAME = pd.DataFrame({"a": X, "b": X + RANDOM.normal(size=40) + 10})
BITS = RANDOM.random((2, 40)) < 0.5


def without(data, row):
    if isinstance(data, dict):
        return {name: without(column, row) for name, column in data.items()}
    rows = np.delete(np.arange(len(data)), row)
    return data.iloc[rows].reset_index(drop=True) if hasattr(data, "iloc") else data[rows]


def swallows(d):
    try:
        return scipy.stats.pearsonr(d.a, d.b)[0]
    except Exception:
        return 0.0


def swallows_on_a_series(s):
    try:
        return {"mean": s.mean(), "lag": s.autocorr()}
    except AttributeError:
        return {"mean": s.mean(), "lag": 0.0}


def swallows_a_skew(s):
    try:
        return s.skew()
    except AttributeError:
        return 0.0


def trims(x):
    x = x.copy()
    x.sort()
    return x[5:-5].mean()


def trims_in_jax(x):
    x.sort()
    return jnp.mean(x[5:-5])


def centres_in_place(v):
    v = v.copy()
    alias = v
    alias -= v.mean()
    return jnp.mean(v**2)


def falls_back(v):
    try:
        centre = scipy.stats.trim_mean(v, 0.2)
    except Exception:
        centre = v.mean()
    return jnp.log(centre)


def assigns_a_column(d):
    d.a = d.a - 1
    return (d["a"] ** 2).mean()


def shifts_an_alias(x):
    y = x
    y -= 1
    return (x**2).mean()


ORDERED = pd.Categorical(["low", "mid", "high", "high"], ["low", "mid", "high"], ordered=True)
TOKYO = pd.Series(pd.date_range("2020-01-01", periods=6, freq="h", tz="Asia/Tokyo"))

ITS_OWN_VALUE = {
    "swallowed error": (swallows, FRAME),
    "swallowed in one output": (swallows_on_a_series, FRAME.a),
    "swallowed, and right on the sample": (swallows_a_skew, pd.Series(np.linspace(-1, 1, 24))),
    "sort in place": (trims, X),
    "sort in place, then JAX": (trims_in_jax, X),
    "in place, then JAX": (centres_in_place, X + 3),
    "in place, on centred data": (centres_in_place, X - X.mean()),
    "swallowed, then JAX": (falls_back, np.exp(X)),
    "swallowed, on symmetric data": (falls_back, np.linspace(1, 5, 24)),
    "assignment": (assigns_a_column, FRAME),
    "alias": (shifts_an_alias, X),
    "integers as text": (lambda s: (s.astype(str) == "3").mean(), pd.Series(np.arange(40) % 5)),
    "narrow integers": (lambda v: (~v).mean(), np.arange(40, dtype="u1") * 6),
    "long integers": (lambda v: (v % 2).mean(), RANDOM.integers(2**62, size=40)),
    "long integers in JAX": (
        lambda v: jnp.linalg.norm(jax.scipy.stats.rankdata(v % 5) - v % 2),
        RANDOM.integers(2**62, size=40),
    ),
    "booleans": (lambda d: (d["a"] + d["b"]).mean(), dict(zip("ab", BITS, strict=True))),
    "column nbytes": (lambda d: d.nbytes.mean(), FRAME.rename(columns={"a": "nbytes"})),
    "column mT": (lambda d: d.mT.mean(), FRAME.rename(columns={"a": "mT"})),
    "column itemsize": (lambda d: np.mean(d.itemsize), FRAME.rename(columns={"a": "itemsize"})),
    "ordered categories": (lambda d: (d["g"] >= "mid").mean(), {"g": pd.Series(ORDERED)}),
    "time zone": (lambda d: pd.DatetimeIndex(d["t"]).hour.to_numpy().mean(), {"t": TOKYO}),
    "dict of Series": (lambda d: d["a"].kurt(), {"a": FRAME.a}),
}


@pytest.mark.filterwarnings("ignore:JAX cannot trace", "ignore:.*on your integers or booleans")
@pytest.mark.parametrize(("function", "data"), ITS_OWN_VALUE.values(), ids=ITS_OWN_VALUE)
def test_estimate_and_replicates_are_the_functions_own(function, data):
    result = jrs.jackknife(function, data)
    with jax.enable_x64(True):
        expected = function(without(data, [])), function(without(data, 1))
    found = result.estimate, jax.tree.map(lambda leaf: leaf[1], result.replicates)
    jax.tree.map(close, found, expected)


@pytest.mark.parametrize("largest", [lambda v: (v % 5).max(), lambda v: float((v % 5).max())])
def test_long_integers_keep_their_digits_though_floats_agree_on_the_sample(largest):
    # Floats this long are multiples of 1,024. They put the one remainder of 4 in another row.
    ids = 5 * 2**60 + np.array([4, 1024 + 1, *range(0, 50, 5)])
    assert largest(ids) == largest(ids.astype(float)) == 4
    expected = [largest(np.delete(ids, row)) for row in range(len(ids))]
    with warnings.catch_warnings(action="ignore", category=jrs.ResampleWarning):
        close(jrs.jackknife(largest, ids).replicates, expected)


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
def test_a_list_of_long_integers_is_read_as_numpy_reads_it():
    def spread(ids):
        return np.cov(np.take(X, ids % 7), ids % 5)[0, 1]

    ids = np.random.default_rng(1).integers(2**62, size=12)
    expected = [spread(np.delete(ids, row)) for row in range(len(ids))]
    close(jrs.jackknife(spread, ids.tolist()).replicates, expected)


def rolling_spread(*samples):
    return sum(x.rolling(3, min_periods=1).mean().var() for x in samples)


def rolling_spread_or_zero(*samples):
    try:
        return rolling_spread(*samples)
    except Exception:
        return 0.0


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
@pytest.mark.parametrize("exchanged", [False, True])
def test_a_caught_error_is_found_though_constant_samples_hide_it(exchanged):
    ones = pd.Series(np.ones(8))

    def replicates(statistic):
        options = {"key": 0, "n_resamples": 20}
        if exchanged:
            return jrs.permutation_test(statistic, ones, ones + 1, **options).replicates

        def null(key, x):
            return x + jax.random.normal(key, x.shape, x.dtype)

        return jrs.bootstrap_test(statistic, ones, null=null, **options).replicates

    expected = replicates(jrs.on_host(lambda *samples: rolling_spread(*map(pd.Series, samples))))
    assert expected.max() > 0
    close(replicates(rolling_spread_or_zero), expected)


def test_a_sort_in_place_is_found_on_data_that_are_sorted_already():
    assert "on a resample" in jrs.explain(trims, np.sort(X)).passed_over[0]
    with pytest.warns(jrs.ResampleWarning, match="in place"):
        found = jrs.bootstrap(trims, np.sort(X), key=0, n_resamples=20)
    expected = jrs.bootstrap(lambda x: jnp.sort(x)[5:-5].mean(), np.sort(X), key=0, n_resamples=20)
    close(found.replicates, expected.replicates)


@pytest.mark.parametrize("data", [FRAME.to_numpy(), FRAME], ids=["array", "frame"])
def test_a_position_out_of_range_is_the_users_error(data):
    with pytest.raises(IndexError, match="out of bounds"):
        jrs.jackknife(lambda a: a[:, 2].mean(), data)


SERIES = pd.Series([1, 2, 4, 8, 16, 3])
KEEPS_NUMPYS_MEANING = {
    "ddof": (lambda s: {"sd": s.std()}, SERIES, r"5\.12076 .* 5\.60952"),
    "ddof in Python": (jrs.on_host(lambda s: s.std()), SERIES, r"5\.12076 .* 5\.60952"),
    "ddof inside JAX": (lambda s: jnp.abs(s.std()), SERIES, r"5\.12076 .* 5\.60952"),
    "pooled cells": (lambda d: d.mean(), FRAME, f"{FRAME.to_numpy().mean():.6g} on arrays"),
    "polars booleans": (
        lambda d: (d["a"] + d["b"]).mean(),
        pl.DataFrame(dict(zip("ab", BITS, strict=True))),
        f"{BITS.any(0).mean():.6g} on arrays, but {BITS.sum(0).mean():.6g}",
    ),
}


@pytest.mark.parametrize(
    ("function", "data", "numbers"), KEEPS_NUMPYS_MEANING.values(), ids=KEEPS_NUMPYS_MEANING
)
def test_a_function_of_arrays_gets_arrays_and_a_warning_with_both_numbers(function, data, numbers):
    with pytest.warns(jrs.ResampleWarning, match=numbers) as said:
        result = jrs.jackknife(function, data)
    assert len(said) == 1
    assert "ddof=" in str(result)


@pytest.mark.parametrize("mean", [np.mean, jnp.mean])
@pytest.mark.parametrize("in_a_frame", [False, True])
def test_an_overflow_is_the_functions_own_but_is_doubted(mean, in_a_frame):
    v = np.arange(40, dtype="u1") * 6
    wrapped, exact = (v * v).mean(), (v.astype(float) ** 2).mean()
    call = (
        (lambda d: mean(d.v * d.v), pd.DataFrame({"v": v}))
        if in_a_frame
        else (lambda v: mean(v * v), v)
    )
    with pytest.warns(jrs.ResampleWarning, match=f"{wrapped:.6g} .* {exact:.6g} .*overflow"):
        close(jrs.jackknife(*call).estimate, wrapped)


def test_booleans_that_add_as_or_are_doubted():
    a, b = BITS
    with pytest.warns(jrs.ResampleWarning, match=f"{(a | b).sum()} .* {BITS.sum()} .*'or'"):
        jrs.jackknife(lambda a, b: (a + b).sum(), a, b, paired=True)


def test_traced_booleans_keep_their_meaning():
    either = jax.jit(lambda a, b: jrs.jackknife(lambda a, b: (a + b).sum(), a, b, paired=True))
    assert either(*BITS).estimate == BITS.any(axis=0).sum()


def test_work_in_place_that_integers_refuse_is_done_on_floats():
    counts = np.arange(40) % 7
    with pytest.warns(jrs.ResampleWarning, match="in place"):
        close(jrs.jackknife(centres_in_place, counts).estimate, counts.var())


def test_noise_that_compiling_would_freeze_is_doubted():
    with pytest.warns(jrs.ResampleWarning, match="drawn once"):
        jrs.jackknife(lambda v: v.mean() + RANDOM.normal(), X)


def test_long_data_are_held_to_the_reference_too():
    long = RANDOM.normal(size=20_000)
    assert "in place" in jrs.explain(trims, long).reason
    with pytest.warns(jrs.ResampleWarning, match=f"{long.std(ddof=1):.6g} on your own"):
        jrs.jackknife(lambda s: s.std(), pd.Series(long))
    assert not jrs.explain(lambda v: v[19_000] + v.mean(), long).passed_over


def test_groups_are_tried_once_on_the_largest():
    frame = FRAME.assign(g=np.arange(40) // 25)
    with pytest.warns(jrs.ResampleWarning, match=f"{FRAME.a[:25].std():.6g} on your own"):
        jrs.jackknife(lambda d: d.a.std(), frame, by="g")
    seasons = jrs.jackknife(jrs.on_host(lambda x: x.reshape(-1, 1).mean()), X, by=frame.g)
    close(seasons[1].estimate, X[25:].mean())


def test_pieces_warn_of_numpys_meaning_too():
    pieces = jrs.Batches([FRAME[:20], FRAME[20:]])
    with pytest.warns(jrs.ResampleWarning, match="pools all cells"):
        jrs.bootstrap(
            lambda d: d.mean(), pieces, key=0, n_resamples=20, scheme=jrs.schemes.Poisson()
        )


@pytest.mark.filterwarnings("ignore:The jackknife is inconsistent")
def test_an_index_that_matters_is_doubted():
    series = pd.Series(X, index=np.arange(40) // 4)

    def best(s):
        return s.groupby(level=0).mean().max()

    with pytest.warns(jrs.ResampleWarning, match=f"{X.max():.6g} .* {best(series):.6g} .*reset_"):
        jrs.jackknife(jrs.on_host(best), series)
    close(jrs.jackknife(jrs.on_host(lambda s: s.median()), series).estimate, np.median(X))
    dated = pd.Series(X, index=pd.date_range("2020", periods=40))
    with pytest.raises(AttributeError, match="reset_index"):
        jrs.jackknife(lambda s: s.groupby(s.index.month).mean().max(), dated)


ORDINARY = {
    "centred": (lambda s: s.mean(), pl.Series(X - X.mean())),
    "cancelling": (lambda s: (s**2).mean() - s.mean() ** 2, pl.Series(X + 1e7)),
    "thirds": (lambda s: (s / 3).sum(), pl.Series(np.arange(41) - 20)),
    "float32 column": (lambda d: (d.a * d.b).mean(), FRAME.astype({"a": "f4"})),
    "JAX's float32": (lambda k: jnp.mean(k) * 8**0.5, jnp.arange(40)),
    "ddof stated": (lambda d: d.std(axis=0, ddof=1), FRAME),
    "JAX alone": (lambda x: x.at[0].get() * 0 + x.mean(), X),
    "JAX's order": (lambda x: x[jnp.argsort(x)][5:].mean(), X),
    "random": (jrs.on_host(lambda s: s.mean() + RANDOM.normal()), FRAME.a),
}


@pytest.mark.parametrize(("function", "data"), ORDINARY.values(), ids=ORDINARY)
def test_ordinary_functions_take_the_first_reading_in_silence(function, data):
    with warnings.catch_warnings(action="error"):
        jrs.jackknife(function, data)
    assert not jrs.explain(function, data).passed_over


def test_the_reference_compiles_nothing(compiles):
    def trimmed(x):
        return jnp.mean(jnp.clip(x, -1, 1))

    jrs.bootstrap(trimmed, X, key=0, n_resamples=20)
    compiles.clear()
    jrs.bootstrap(trimmed, X[:37], key=0, n_resamples=20)
    assert not compiles


def test_explain_says_what_the_function_receives_and_why():
    found = jrs.explain(trims, X)
    assert found.receives == "float arrays, in Python"
    assert f"{trims(X):.6g} on your own data" in found.passed_over[0]
    assert "named columns, compiled" in str(jrs.explain(lambda d: d.a.mean(), FRAME))


def test_a_frame_whose_only_column_is_incomplete_follows_the_policy():
    frame = pd.DataFrame({"x": [1, 2, np.nan, 4, 5, 6]})
    filled = jrs.on_host(lambda d: d["x"].fillna(0).mean())
    close(jrs.jackknife(filled, frame, nan_policy="omit").estimate, 3.6)
    with pytest.raises(ValueError, match="missing value"):
        jrs.jackknife(filled, frame)


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("scheme", [jrs.schemes.Wild, jrs.schemes.Residuals])
def test_new_responses_reach_a_function_of_series(library, scheme):
    options = {"scheme": scheme(jrs.models.linear()), "key": 0, "n_resamples": 20}
    x, y = FRAME.to_numpy().T
    middle = jrs.on_host(lambda x, y: y.median())
    found = jrs.bootstrap(middle, library.Series(x), library.Series(y), **options)
    close(found.replicates, jrs.bootstrap(lambda x, y: jnp.median(y), x, y, **options).replicates)


def test_samples_of_dates_exchange_rows():
    days = np.array([0, 2, 3, 5, 9, 11])
    dates = np.datetime64("2020-01-01") + days.astype("m8[D]")
    gap = jrs.on_host(lambda a, b: (a.max() - b.min()).astype(float))
    found = jrs.permutation_test(gap, dates[:3], dates[3:])
    expected = jrs.permutation_test(lambda a, b: a.max() - b.min(), days[:3], days[3:])
    close(found.replicates, expected.replicates)


def test_an_estimator_gets_its_frame():
    codes = RANDOM.integers(30, size=300)
    x, y = pd.DataFrame({"c": pd.Categorical(codes)}), RANDOM.normal(size=30)[codes]
    model, folds = HistGradientBoostingRegressor(max_iter=5, max_depth=2), np.arange(300) % 3
    scores = cross_val_score(
        model, x, y, groups=folds, cv=LeaveOneGroupOut(), scoring="neg_mean_squared_error"
    )
    split = jrs.splits.KFold(3, groups=folds)
    close(jrs.cross_validate(model, x, y, split=split, key=0).error, -scores.mean())


def test_blocks_ignore_the_row_numbers_of_a_series():
    noise, scheme = RANDOM.normal(size=200), jrs.schemes.Blocks()
    lag = jrs.on_host(lambda s: s.autocorr())
    found = jrs.bootstrap(lag, pd.Series(noise), scheme=scheme, key=0, n_resamples=20)
    expected = jrs.bootstrap(np.mean, noise, scheme=scheme, key=0, n_resamples=20)
    assert found.block_length == expected.block_length


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: smf.ols("a ~ c", d).fit().params, "name 'c' is not defined"),
        (lambda d: jnp.mean(d.aa), "Did you mean 'a'"),
        (lambda d: jnp.dot(d.a, jnp.ones(3)), "contracting dimensions"),
        (lambda d: d.groupby("note").a.maen(), "maen"),
        (lambda d: d.mean(), "column 'note'"),
        (jrs.on_host(np.mean), "column 'note'"),
    ],
)
def test_when_nothing_runs_the_error_is_the_telling_one(function, message):
    with pytest.raises(Exception, match=message):
        jrs.jackknife(function, FRAME.assign(note="x"))


def test_booleans_add_as_numpys_do_even_if_the_sample_does_not_show_it():
    x = np.arange(20.0)
    flag = x < 10

    def either(x, flag):
        return (flag + (x > x.mean())).mean()

    with pytest.warns(jrs.ResampleWarning, match="pile up"):
        found = jrs.bootstrap(either, x, flag, paired=True, n_resamples=50, key=0)
    close(found.replicates, [either(x[at], flag[at]) for at in drawn_rows(20, 50)])


def test_a_caught_error_is_seen_although_its_constant_is_the_estimate():
    frame = pd.DataFrame({"x": [-1.0] * 3 + [0.0] * 14 + [1.0] * 3})

    def guarded(d):
        try:
            return d.x.quantile(0.25, interpolation="lower")
        except Exception:
            return 0.0

    with warnings.catch_warnings(action="ignore"):
        found = jrs.bootstrap(guarded, frame, n_resamples=200, key=0)
    close(found.replicates, [guarded(frame.iloc[at]) for at in drawn_rows(20, 200)])
