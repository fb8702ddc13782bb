"""Pasted NumPy and pandas code is compiled, and keeps the replicates that it has on the host."""

import math
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats

import jaxresample as jrs
from tests.helpers import close

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=40)
FRAME = pd.DataFrame(
    {"arm": RANDOM.choice(["a", "b"], 40), "spend": np.exp(X), "visits": RANDOM.integers(1, 9, 40)}
)
SECOND = np.sort(X)[-2]
FEW = {"key": 0, "n_resamples": 60}
slow = pytest.mark.slow

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates failed", "ignore::RuntimeWarning")


def same_as_on_the_host(method, function, *data, **options):
    assert jrs.explain(function, *data, paired=False).receives.startswith("stand-ins")
    found, expected = (method(f, *data, **options) for f in (function, jrs.on_host(function)))
    close(found.estimate, expected.estimate)
    close(found.replicates, expected.replicates)
    return found, expected


def ratio_in_arm(d):
    treated = d[d.arm == "b"]
    return treated.spend.sum() / treated.visits.sum()


def gini(x):
    n, ordered = len(x), np.sort(np.exp(x))
    return np.sum((2 * np.arange(1, n + 1) - n - 1) * ordered) / (n * np.sum(ordered))


PASTED = {
    "geometric mean": (lambda x: np.exp(np.mean(np.log(x))), np.exp(X), "sums"),
    "rows of a frame": (ratio_in_arm, FRAME, "sums"),
    "pandas' ddof": (lambda d: d.loc[d.arm == "b", "spend"].std(), FRAME, "sums"),
}
SLOWER = {
    "shortfall": (lambda x: x[x <= np.quantile(x, 0.1)].mean(), X, "weights"),
    "selection in JAX": (lambda x: jnp.log(x[jnp.abs(x) < 1].var()), X, "sums"),
    "gini": (gini, X, "weights"),
    "logs of a selection": (lambda x: np.log(x[x > 0]).std(), X, "sums"),
    "order": (lambda x: np.mean(np.diff(x) ** 2), X, "rows"),
    "integers": (lambda k: np.mean(np.abs(k) // 2), FRAME.visits.to_numpy(), "sums"),
    "a Series": (lambda s: s.median() / s.std(), FRAME.spend, "weights"),
    "rows of polars' columns": (ratio_in_arm, pl.from_pandas(FRAME), "sums"),
    "polars' columns": (lambda d: d.spend[d.arm == "a"].std(), pl.from_pandas(FRAME), "sums"),
}


@pytest.mark.parametrize(
    ("function", "data", "form"),
    [*PASTED.values(), *(pytest.param(*case, marks=slow) for case in SLOWER.values())],
    ids=[*PASTED, *SLOWER],
)
def test_pasted_code_is_compiled_and_keeps_its_replicates(function, data, form):
    assert jrs.explain(function, data).form == form
    same_as_on_the_host(jrs.bootstrap, function, data, **FEW)


def test_a_draw_that_seldom_changes_the_value_is_not_frozen():
    random = np.random.default_rng(0)
    assert jrs.explain(lambda x: np.max(np.abs(x)[random.permutation(40)[:39]]), X).form == "host"


def test_where_pandas_skips_a_nan_the_real_function_decides():
    def spread(d):  # The root is NaN only where a resample's mean is low.
        return np.sqrt(d.spend.mean() - FRAME.spend.mean() + d.spend.abs()).median()

    found, _ = same_as_on_the_host(jrs.bootstrap, spread, FRAME, **FEW)
    assert found.n_failed == 0
    gappy = FRAME.spend.where(X < 1)
    with pytest.warns(jrs.ResampleWarning, match="meets a NaN"):
        result = jrs.jackknife(lambda s: s.sem(), gappy, nan_policy="propagate")
    close(result.estimate, gappy.sem())


def test_an_empty_selection_gives_what_numpy_gives():
    found, _ = same_as_on_the_host(jrs.bootstrap, lambda x: x[x >= SECOND].mean(), X, **FEW)
    assert found.n_failed > 0
    first = np.isnan(found.replicates).argmax()
    with pytest.raises(ValueError, match="zero-size array") as raised:
        jrs.bootstrap(lambda x: x[x >= SECOND].max() > 0, X, **FEW)
    assert f"resample {first}." in raised.value.__notes__[0]


@slow
def test_an_infinity_is_the_real_functions_own():
    def inverse(x):
        return 1 / np.count_nonzero(x >= SECOND)

    found, _ = same_as_on_the_host(jrs.bootstrap, inverse, X, **FEW)
    assert np.isinf(found.replicates).any()


@slow
def test_rounding_decides_no_comparison():
    def tenths(k):
        return np.mean(np.multiply(k, 0.1) > 0.3)

    visits = FRAME.visits.to_numpy()
    with pytest.warns(jrs.ResampleWarning, match="cannot trace"):
        close(jrs.jackknife(tenths, visits).estimate, (visits >= 3).mean())  # 3 * 0.1 > 0.3


TENTHS = np.array([2.7, 3.1, 2.9, 3.4, 2.6, 3.0, 3.3, 2.8, 3.2, 3.1, 2.9, 2.7])
RARE = {
    "a row ties with the mean": (lambda x: x[x < x.mean()].sum(), TENTHS),
    "a tie far from zero": (lambda x: np.mean(np.sign(x - np.mean(x))), TENTHS + 1e5),
    "a quantile next to inf": (lambda x: np.quantile(1 / np.abs(x), 0.9), np.r_[X[:30], 0]),
    "a singular matrix": (
        lambda t: np.log(np.linalg.det(np.cov(t.T))),
        np.column_stack([X, X + (np.arange(40) < 2)]),
    ),
}


@slow
@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
@pytest.mark.parametrize(("function", "data"), RARE.values(), ids=RARE)
def test_a_rare_resample_has_numpys_value(function, data):
    same_as_on_the_host(jrs.bootstrap, function, data, key=0, n_resamples=300)


def test_explain_names_the_arguments_of_a_pandas_method():
    reason = jrs.explain(lambda d: d.spend.median(skipna=False), FRAME).reason
    assert "traced only with no arguments" in reason


def centres(x):
    x = np.log(x**2)
    x -= x.mean()
    return np.max(x)


def swallows(x):
    try:
        return np.log(np.asarray(x).var())
    except Exception:
        return np.log(x.var())


STAYS = {
    "array": (lambda x: np.array([np.mean(x), np.std(x)]), r"np\.array\(\[np\.mean.*np\.stack"),
    "number": (lambda x: math.sqrt(np.var(x)), "math.sqrt.*in place of math's"),
    "branch": (lambda x: max(np.log(x.var()), 0), "branches on the data; use np.where"),
    "in place": (centres, r"x -= x\.mean.*in place"),
    "swallowed": (swallows, "drop np.asarray"),
    "length": (lambda x: len(x[x > 0]), r"\.size or mask\.sum"),
    "function": (lambda x: np.unique(x).mean(), "np.unique is not among"),
    "keyword": (lambda x: np.sort(x, kind="heapsort")[3], "np.sort is traced only with"),
    "method": (lambda x: np.quantile(x, 0.3, method="lower"), "only linear"),
    "library": (lambda x: scipy.stats.kendalltau(x, x**2)[0], "hands the data to scipy"),
    "loop": (lambda x: sum(np.tanh(a * b) for a in x for b in x), "replace its loop"),
}


@pytest.mark.parametrize(("function", "words"), STAYS.values(), ids=STAYS)
def test_explain_names_the_line_that_stays_on_the_host_and_the_cure(function, words):
    found = jrs.explain(function, X)
    assert found.form == "host"
    assert re.search(rf"test_pasted\.py:\d+ .*{words}", found.reason)


@pytest.mark.parametrize(
    ("function", "data"),
    [
        (jrs.on_host(lambda x: np.log(x.var())), X),
        (lambda x: np.log(x.var()) + RANDOM.normal(), X),
        (lambda x: np.log(x.var()) * isinstance(x, np.ndarray), X),
        (lambda x: np.log(x.var()), X.astype(np.float32)),
        (lambda d: d.groupby("arm").spend.mean().max(), FRAME),
        (lambda d: d.loc[:, "spend"].median(), FRAME.astype({"spend": "Float64"})),
    ],
    ids=["on_host", "random", "by type", "float32", "groupby", "nullable"],
)
def test_what_a_trace_could_get_wrong_stays_on_the_host(function, data):
    assert jrs.explain(function, data).form == "host"


@slow
def test_a_function_without_weights_still_takes_a_scheme_of_counts():
    def roughness(x):
        return np.mean(np.abs(np.diff(np.log(x**2))))

    with pytest.warns(jrs.ResampleWarning, match="cannot take weights"):
        same_as_on_the_host(jrs.bootstrap, roughness, X, scheme=jrs.schemes.Poisson(), **FEW)


@slow
def test_it_gains_the_methods_that_need_weights():
    found = jrs.infinitesimal_jackknife(lambda x: np.mean(np.exp(x)), X)
    close(found.influence, np.exp(X) - np.exp(X).mean())


@slow
@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
def test_intervals_that_resample_again_are_those_of_the_host():
    found, expected = same_as_on_the_host(jrs.bootstrap, ratio_in_arm, FRAME, **FEW)
    for options in (
        {"method": "studentized", "se": lambda d: d.spend.sem()},
        {"method": "calibrated", "n_inner": 10},
    ):
        close(found.ci(0.5, **options), expected.ci(0.5, **options))


@slow
def test_a_group_that_the_trace_defers_gets_the_real_function():
    def log_mean(d):
        return np.log(d.spend - 0.3 * (d.visits > 100)).median()

    frame = FRAME.assign(group=np.arange(40) // 25)
    frame.loc[39, ["spend", "visits"]] = 0.1, 200
    with pytest.warns(jrs.ResampleWarning, match="cannot trace"):
        found = jrs.bootstrap(log_mean, frame, by="group", **FEW)
    expected = jrs.bootstrap(jrs.on_host(log_mean), frame, by="group", **FEW)
    for group in (0, 1):
        close(found[group].replicates, expected[group].replicates)


@slow
def test_frames_exchange_rows():
    def gap(a, b):
        return ratio_in_arm(a) - ratio_in_arm(b)

    same_as_on_the_host(jrs.permutation_test, gap, FRAME[:25], FRAME[25:], **FEW)
