"""Times NumPy, SciPy and pandas functions as users paste them, with the BCa interval.

SciPy runs each as it is written, and also rewritten with ``axis``, at its best ``batch``, where
that is simple. Frames and matrices reach it by their row numbers. Each row has a process of its
own. Names begin with their group, so that ``--only "by axis"`` runs that group.
"""

import functools
import inspect
import json
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

from benchmarks.harness import duration, in_fresh_process, markdown, timed
from jaxresample import ResampleWarning, bootstrap, explain, on_host

ROWS, RESAMPLES = 1000, 9999
BATCHES = (100, 300, 1000, None)
MOST_ROUNDS, SECONDS_FOR_ROUNDS = 7, 6


class Case(NamedTuple):
    function: Callable
    """Its parameters name entries of `sample`, unless it takes only ``axis`` beside one array."""
    vectorised: Callable | None = None
    twin: Callable | None = None
    """The same in JAX."""


def sample():
    import pandas as pd

    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    y, positive = x + rng.normal(size=ROWS), rng.lognormal(size=ROWS)
    arm, visits = rng.choice(["a", "b"], ROWS), rng.integers(1, 9, ROWS)
    frame = pd.DataFrame({"arm": arm, "revenue": positive, "visits": visits, "age": x})
    table = rng.normal(size=(ROWS, 3))
    return {"x": x, "y": y, "positive": positive, "table": table, "frame": frame}


def gini(positive):
    ordered = np.sort(positive)
    n = len(ordered)
    return np.sum((2 * np.arange(1, n + 1) - n - 1) * ordered) / (n * np.sum(ordered))


def r_squared(table, y):
    design = np.column_stack([np.ones(len(y)), table])
    beta, *_ = np.linalg.lstsq(design, y, rcond=None)
    return 1 - np.sum((y - design @ beta) ** 2) / np.sum((y - y.mean()) ** 2)


def lift(frame):
    treated = frame.loc[frame.arm == "b", "revenue"]
    return treated.mean() / frame.revenue[frame.arm == "a"].mean() - 1


def ratio_in_arm(frame):
    treated = frame[frame.arm == "b"]
    return treated.revenue.sum() / treated.visits.sum()


def gamma_shape(positive):
    gap = np.log(positive.mean()) - np.log(positive).mean()
    return optimize.brentq(lambda k: np.log(k) - special.digamma(k) - gap, 1e-3, 1e3)


def products(x, y, axis):
    x, y = (each - each.mean(axis, keepdims=True) for each in (x, y))
    return [np.vecdot(*pair, axis=axis) for pair in [(x, y), (x, x), (y, y)]]


def correlations(x, y, axis):
    xy, xx, yy = products(x, y, axis)
    return xy / np.sqrt(xx * yy)


def means_where(x, mask, axis):
    return np.sum(x * mask, axis) / np.count_nonzero(mask, axis)


def ginis(x, axis):
    n = x.shape[axis]
    return np.sort(x, axis) @ (2.0 * np.arange(1, n + 1) - n - 1) / (n * x.sum(axis))


def trimmed(x, axis=-1):
    return stats.trim_mean(x, 0.1, axis=axis)


SUMS = {
    "geometric mean": Case(
        lambda positive: np.exp(np.mean(np.log(positive))),
        lambda x, axis: np.exp(np.log(x).mean(axis)),
        lambda x: jnp.exp(jnp.log(x).mean()),
    ),
    "variation": Case(
        lambda positive: np.std(positive, ddof=1) / np.mean(positive),
        lambda x, axis: x.std(axis, ddof=1) / x.mean(axis),
        lambda x: jnp.std(x, ddof=1) / jnp.mean(x),
    ),
    "correlation": Case(
        lambda x, y: np.corrcoef(x, y)[0, 1], correlations, lambda x, y: jnp.corrcoef(x, y)[0, 1]
    ),
    "rmse": Case(
        lambda x, y: np.sqrt(np.mean((x - y) ** 2)),
        lambda x, y, axis: np.sqrt(np.mean((x - y) ** 2, axis)),
        lambda x, y: jnp.sqrt(jnp.mean((x - y) ** 2)),
    ),
    "two numbers": Case(
        lambda x: np.stack([np.mean(x), np.std(x)]),
        lambda x, axis: np.stack([x.mean(axis), x.std(axis)]),
        lambda x: jnp.stack([jnp.mean(x), jnp.std(x)]),
    ),
    "weighted": Case(
        lambda x, positive: np.average(x, weights=positive),
        lambda x, weights, axis: np.average(x, axis, weights),
        lambda x, w: jnp.average(x, weights=w),
    ),
    "masked": Case(
        lambda x, y: y[x > 0].mean() - y[x <= 0].mean(),
        lambda x, y, axis: means_where(y, x > 0, axis) - means_where(y, x <= 0, axis),
        lambda x, y: jnp.mean(y, where=x > 0) - jnp.mean(y, where=x <= 0),
    ),
    "share": Case(
        lambda x: np.count_nonzero(np.abs(x) > 1) / len(x),
        lambda x, axis: np.count_nonzero(np.abs(x) > 1, axis) / x.shape[axis],
        lambda x: jnp.count_nonzero(jnp.abs(x) > 1) / len(x),
    ),
    "probability": Case(
        lambda x: special.expit(x).mean(),
        lambda x, axis: special.expit(x).mean(axis),
        lambda x: jax.nn.sigmoid(x).mean(),
    ),
    "ratio in an arm": Case(
        ratio_in_arm,
        twin=lambda d: (
            jnp.sum(d.revenue, where=d.arm == "b") / jnp.sum(d.visits, where=d.arm == "b")
        ),
    ),
    "lift": Case(
        lift,
        twin=lambda d: (
            jnp.mean(d.revenue, where=d.arm == "b") / jnp.mean(d.revenue, where=d.arm == "a") - 1
        ),
    ),
    "correlation in a frame": Case(
        lambda frame: frame.revenue.corr(frame.age),
        twin=lambda d: jnp.corrcoef(d.revenue, d.age)[0, 1],
    ),
}
COMPILED = {
    "percentiles": Case(
        lambda x: np.percentile(x, [10, 90]), lambda x, axis: np.percentile(x, [10, 90], axis)
    ),
    "mad": Case(
        lambda x: np.median(np.abs(x - np.median(x))),
        lambda x, axis: np.median(np.abs(x - np.median(x, axis, keepdims=True)), axis),
    ),
    "shortfall": Case(
        lambda x: x[x <= np.quantile(x, 0.05)].mean(),
        lambda x, axis: means_where(x, x <= np.quantile(x, 0.05, axis, keepdims=True), axis),
    ),
    "gini": Case(gini, ginis),
    "slope": Case(
        lambda x, y: np.polyfit(x, y, 1)[0],
        lambda x, y, axis: np.divide(*products(x, y, axis)[:2]),
    ),
    "r squared": Case(r_squared),
    "top eigenvalue": Case(lambda table: np.linalg.eigvalsh(np.cov(table, rowvar=False))[-1]),
    "median in a frame": Case(lambda frame: frame.revenue.median()),
}
BY_AXIS = {
    name: Case(function, function)
    for name, function in [
        ("sem", stats.sem),
        ("skew", stats.skew),
        ("iqr", stats.iqr),
        ("trimmed mean", trimmed),
    ]
}
ONE_BY_ONE = {
    "gamma shape": Case(gamma_shape),
    "as a float": Case(lambda x: float(np.asarray(x).var())),
    "groupby": Case(lambda frame: frame.groupby("arm").revenue.mean().max()),
    "kendall": Case(lambda x, y: stats.kendalltau(x, y).statistic),
}
GROUPS = {"sums": SUMS, "compiled": COMPILED, "by axis": BY_AXIS, "one by one": ONE_BY_ONE}
CASES = {f"{group}: {name}": x for group, cases in GROUPS.items() for name, x in cases.items()}


def ours(function, data, count=RESAMPLES):
    return bootstrap(function, *data, paired=True, key=0, n_resamples=count).ci(method="bca")


def theirs(function, data, **options):
    options |= {"paired": len(data) > 1, "n_resamples": RESAMPLES, "rng": 0}
    return stats.bootstrap(data, function, **options).confidence_interval


def theirs_as_written(function, data):
    if all(each.ndim == 1 for each in data):
        return theirs(function, data, vectorized=False, batch=BATCHES[0])

    def of_rows(rows):
        return function(*(each.take(rows, axis=0) for each in data))

    return theirs(of_rows, [np.arange(ROWS)], vectorized=False, batch=BATCHES[0])


def least_times(runs):
    """Take turns, so that a busy moment slows them all alike."""
    rounds = []
    while len(rounds) < MOST_ROUNDS and np.sum(rounds) < SECONDS_FOR_ROUNDS:
        times, intervals = zip(*map(timed, runs.values()), strict=True)
        rounds.append(times)
    widths = [high - low for low, high in intervals]
    for width in widths:
        np.testing.assert_allclose(width, widths[0], rtol=0.15, err_msg="The intervals differ.")
    return dict(zip(runs, np.min(rounds, axis=0), strict=True))


def measure(name):
    warnings.simplefilter("ignore", ResampleWarning)
    (function, vectorised, twin), entries = CASES[name], sample()
    data = [entries[each] for each in inspect.signature(function).parameters if each in entries]
    data = data or [entries["x"]]
    runs = {"warm": lambda: ours(function, data)}
    first, _ = timed(runs["warm"])
    runs["SciPy as written"] = lambda: theirs_as_written(function, data)
    if vectorised:
        tries = [functools.partial(theirs, vectorised, data, batch=each) for each in BATCHES]
        runs["SciPy vectorised"] = min(tries, key=lambda run: min(timed(run)[0] for _ in range(2)))
    if vectorised is function:
        del runs["SciPy as written"]
    if twin:
        runs["JAX twin"] = lambda: ours(twin, data)
        runs["JAX twin"]()
    if name.startswith("one by one"):
        runs["two workers"] = lambda: ours(on_host(function, workers=2), data)
        ours(on_host(function, workers=2), data, 1999)
    form = explain(function, *data, paired=True).form
    return {"form": form, "first": first, **least_times(runs)}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in CASES if only in name}


def table(figures):
    def times(ratio):
        return f"{ratio:.{1 if ratio >= 10 else 2}f}\N{MULTIPLICATION SIGN}"

    def row(name, x):
        peers = [x.get("SciPy as written"), x.get("SciPy vectorised")]
        best = min(filter(None, peers))
        return [
            name,
            x["form"],
            duration(x["warm"]),
            *(duration(each) if each else "" for each in peers),
            times(best / x["warm"]),
            times(x["warm"] / x["JAX twin"]) if "JAX twin" in x else "",
            times(x["warm"] / x["two workers"]) if "two workers" in x else "",
            f"{x['first'] - best:+.2f} s",
        ]

    header = ["Function", "Form", "Warm", "SciPy as written", "SciPy vectorised"]
    header += ["Speed over SciPy's best", "Time over the JAX twin's", "Gain from two workers"]
    header += ["First call, less SciPy's best"]
    return markdown(header, [row(*each) for each in figures.items()])


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
