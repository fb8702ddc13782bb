"""Times jaxresample beside its peers, and checks that the answers agree."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy.signal
from jax.scipy.stats import rankdata

import jaxresample as jrs
from benchmarks import peers
from benchmarks.harness import best_time, duration, in_fresh_process, markdown, timed
from jaxresample import stats

B = 100_000
# A peer that would take longer than this is timed at a smaller B, and scaled: its cost is linear.
LONGEST_PEER_RUN = 3.0

RNG = np.random.default_rng(0)
X = RNG.normal(size=1000)
Y = X + RNG.normal(size=1000)
WIDE = RNG.normal(size=(1000, 100))
SERIES = scipy.signal.lfilter([1], [1, -0.5], X)
FEATURES = RNG.normal(size=(2000, 10))
RESPONSE = FEATURES.sum(axis=1) + RNG.normal(size=2000)


@dataclass
class Case:
    ours: Callable
    """Maps B to the numbers to compare, and the Monte Carlo error of one replicate in them."""
    peers: dict
    """The first is the main one."""
    count: int = B


def interval(statistic, *data, method="percentile", **options):
    def run(count):
        result = jrs.bootstrap(statistic, *data, key=0, n_resamples=count, **options)
        # A normal 2.5% quantile has standard error 2.7 se / sqrt(B); a median's is lumpier.
        return result.ci(method=method), 5 * result.se

    return run


def pvalue(statistic):
    def run(count):
        options = {"alternative": "greater", "key": 0, "n_resamples": count}
        return [jrs.permutation_test(statistic, X[:500], X[500:], **options).pvalue], 0.5

    return run


def jackknife(statistic, x):
    return lambda _: ([jrs.jackknife(statistic, x).se], 1e-9)


def leave_one_out(_):
    split = jrs.splits.LeaveOneOut()
    return [jrs.cross_validate(jrs.models.linear(), FEATURES, RESPONSE, split).error], 1e-9


def rivals(numpy_statistic, jax_statistic, name, **options):
    return {
        "SciPy": peers.scipy_bootstrap((X,), numpy_statistic),
        "foostrap": peers.foostrap(X, name, **options),
        "arch": peers.arch(X, numpy_statistic),
        "resample": peers.resample(X, numpy_statistic),
        "statax": peers.statax(X, jax_statistic),
    }


def mean_of(n, count, method="percentile"):
    x = RNG.normal(size=n)
    batches = sorted({max(1, min(elements // n, count)) for elements in (3 * 10**4, 10**5, 10**6)})
    both = {
        "SciPy": peers.scipy_bootstrap((x,), np.mean, method, batches=batches),
        "foostrap": peers.foostrap(x, "mean", method),
    }
    return Case(interval(stats.mean, x, method=method.lower()), both, count=count)


def upper_decile(x, axis=None):
    return np.quantile(x, 0.9, axis=axis)


def spearman(x, y):
    return jnp.corrcoef(rankdata(x), rankdata(y))[0, 1]


CASES = {
    "`stats.mean`": Case(interval(stats.mean, X), rivals(np.mean, jnp.mean, "mean")),
    "plain `v.std()`": Case(interval(lambda v: v.std(), X), rivals(np.std, jnp.std, "std")),
    "`stats.corr`": Case(
        interval(stats.corr, X, Y),
        {
            "SciPy": peers.scipy_bootstrap((X, Y), peers.correlation),
            "foostrap": peers.foostrap(np.column_stack([X, Y]), "pearson"),
        },
    ),
    "`stats.median`": Case(interval(stats.median, X), rivals(np.median, jnp.median, "quantile")),
    "`stats.quantile(0.9)`": Case(
        interval(stats.quantile(0.9), X),
        {
            "SciPy": peers.scipy_bootstrap((X,), upper_decile),
            "foostrap": peers.foostrap(X, "quantile", q=0.9),
        },
    ),
    "means of 100 columns": Case(
        interval(stats.mean, WIDE),
        {"SciPy": peers.scipy_bootstrap((WIDE,), np.mean, batches=(1, 3, 10, 30))},
    ),
    "plain `jnp.median(v)`": Case(
        interval(lambda v: jnp.median(v), X), {"SciPy": peers.scipy_bootstrap((X,), np.median)}
    ),
    "plain `jnp.quantile(v, 0.9)`": Case(
        interval(lambda v: jnp.quantile(v, 0.9), X),
        {"SciPy": peers.scipy_bootstrap((X,), upper_decile)},
    ),
    "plain Spearman, by `rankdata`": Case(
        interval(spearman, X, Y, paired=True),
        {"SciPy": peers.scipy_bootstrap((X, Y), peers.spearman)},
    ),
    "`verbatim` of `v.std()`": Case(
        interval(jrs.verbatim(lambda v: v.std()), X), {"SciPy": peers.scipy_bootstrap((X,), np.std)}
    ),
    "`stats.mean`, default BCa": Case(
        interval(stats.mean, X, method=None),
        {
            "SciPy": peers.scipy_bootstrap((X,), np.mean, "BCa"),
            "foostrap": peers.foostrap(X, "mean", "BCa"),
        },
    ),
    "permutation, difference of means": Case(
        pvalue(stats.difference(stats.mean)),
        {"SciPy": peers.scipy_permutation(X[:500], X[500:])},
    ),
    "permutation, plain function": Case(
        pvalue(lambda a, b: a.mean() - b.mean()),
        {"SciPy": peers.scipy_permutation(X[:500], X[500:])},
    ),
    "stationary blocks, B = 10,000": Case(
        interval(stats.mean, SERIES, scheme=jrs.schemes.Blocks(10)),
        {"arch": peers.arch(SERIES, np.mean, block_length=10)},
        10_000,
    ),
    "leave-one-out, linear, 2,000 by 10": Case(
        leave_one_out, {"scikit-learn": peers.scikit_learn_leave_one_out(FEATURES, RESPONSE)}, 1
    ),
    "jackknife, `stats.var`": Case(
        jackknife(stats.var, X), {"resample": peers.resample_jackknife(X, np.var)}, count=1
    ),
    "jackknife, plain `v.var()`": Case(
        jackknife(lambda v: v.var(), X), {"resample": peers.resample_jackknife(X, np.var)}, count=1
    ),
    "`stats.mean`, n = 15, B = 9,999, default BCa": mean_of(15, 9999, "BCa"),
    **{
        f"`stats.mean`, n = {n:,}, B = {count:,}": mean_of(n, count)
        for n, count in [(15, 9999), (100, 9999), (10_000, 9999), (100_000, 999), (10**6, 199)]
    },
}


def time_peer(settings, case, expected, error):
    """Pick the peer's best setting on a short run, then time that one."""
    trial, rates = max(case.count // 50, min(case.count, 20)), {}
    for name, run in settings.items():
        run(trial)  # Compile or import first.
        rates[name] = best_time(lambda run=run: run(trial), 2, 0.3)[0] / trial
    best = min(rates, key=rates.get)
    count = int(np.clip(LONGEST_PEER_RUN / rates[best], trial, case.count))
    if trial < count and rates[best] * count < 1:
        settings[best](count)
    seconds, found = best_time(lambda: settings[best](count), 3, 2 * LONGEST_PEER_RUN)
    allowed = 4.5 * error * np.sqrt(1 / count + 1 / case.count)
    if not np.all(np.abs(np.subtract(found, expected)) <= allowed):
        raise SystemExit(f"The answers differ: {found} against our {expected}.")
    return {"seconds": seconds * case.count / count, "setting": best, "timed_at": count}


def measure(name):
    case = CASES[name]
    first, _ = timed(lambda: case.ours(case.count))
    warm, (expected, error) = best_time(lambda: case.ours(case.count), most=15)
    figures = {"first": first, "warm": warm, "peers": {}}
    for peer, settings in case.peers.items():
        try:
            figures["peers"][peer] = time_peer(settings, case, expected, error)
        except Exception as failure:
            figures["peers"][peer] = {"failed": type(failure).__name__}
    return figures


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in CASES if only in name}


def table(figures):
    def row(name, found):
        def ratio(peer):
            result = found["peers"][peer]
            if "failed" in result:
                return f"{peer} did not run ({result['failed']})"
            scaled = "†" if result["timed_at"] < CASES[name].count else ""
            times = result["seconds"] / found["warm"]
            return f"{times:.{0 if times >= 99.5 else 1}f}\N{MULTIPLICATION SIGN} {peer}{scaled}"

        main, *others = map(ratio, found["peers"])
        times = map(duration, (found["first"], found["warm"]))
        return [name, *times, main, ", ".join(others)]

    header = ["Work", "First call", "Warm", "Speed-up", "Other peers"]
    return markdown(header, [row(name, found) for name, found in figures.items()])


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
