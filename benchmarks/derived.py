"""Times plain functions beside the built-ins that do the same, in one process each."""

import json
import sys
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from benchmarks.harness import duration, in_fresh_process, markdown, timed
from benchmarks.speed import B, X, Y
from jaxresample import stats

RNG = np.random.default_rng(1)
TABLE, LONG = RNG.normal(size=(1000, 3)), RNG.normal(size=10**6)
LOGITS, CLASSES = RNG.normal(size=(10_000, 100)), RNG.integers(100, size=10_000)
WON, POSITIVE = X + RNG.normal(size=len(X)) > 0, RNG.gamma(2, size=len(X))
ROUNDS = 9


@dataclass
class Twins:
    plain: Any
    built_in: Any
    """Each runs a call, and returns the numbers that must agree."""


def interval(statistic, *data):
    return lambda: jrs.bootstrap(statistic, *data, paired=True, key=0, n_resamples=B).ci(
        method="percentile"
    )


def replicates(statistic, *data):
    return jrs.bootstrap(statistic, *data, paired=True, key=0, n_resamples=B).replicates


def losses(logits, classes):
    return -jax.nn.log_softmax(logits)[jnp.arange(len(classes)), classes]


def losses_first(jitted=jax.jit(losses)):  # noqa: B008
    with jax.enable_x64(True):
        each = np.asarray(jitted(LOGITS, CLASSES))
    return replicates(stats.mean, each)


def pvalue(statistic):
    return lambda: jrs.permutation_test(statistic, X[:500], X[500:], key=0, n_resamples=B).pvalue


def least_squares(table, y):
    return jnp.linalg.lstsq(jnp.column_stack([jnp.ones(len(table)), table]), y)[0]


CASES = {
    "`v.std()`": Twins(interval(lambda v: v.std(), X), interval(stats.std, X)),
    "skewness": Twins(
        interval(lambda v: (((v - v.mean()) / v.std()) ** 3).mean(), X), interval(stats.skew, X)
    ),
    "`jnp.corrcoef`": Twins(
        interval(lambda x, y: jnp.corrcoef(x, y)[0, 1], X, Y), interval(stats.corr, X, Y)
    ),
    "permutation, difference of means": Twins(
        pvalue(lambda a, b: a.mean() - b.mean()), pvalue(stats.difference(stats.mean))
    ),
    "`lstsq`, 3 columns, beside `stats.ols`": Twins(
        interval(least_squares, TABLE, Y), interval(stats.ols, TABLE, Y)
    ),
    "quadratic `polyfit`, beside `stats.ols`": Twins(
        interval(lambda x, y: jnp.polyfit(x, y, 2)[::-1], X, Y),
        interval(stats.ols, np.column_stack([X, X**2]), Y),
    ),
    "cross-entropy, 10,000 rows of 100 logits, beside the mean of jitted losses": Twins(
        lambda: replicates(lambda x, y: losses(x, y).mean(), LOGITS, CLASSES), losses_first
    ),
    "`auc(y, p) - auc(y, q)`, beside two bootstraps": Twins(
        lambda: replicates(lambda y, p, q: stats.auc(y, p) - stats.auc(y, q), WON, X, Y),
        lambda: replicates(stats.auc, WON, X) - replicates(stats.auc, WON, Y),
    ),
    "`std(v) / mean(v)`, beside two bootstraps": Twins(
        lambda: replicates(lambda v: stats.std(v) / stats.mean(v), POSITIVE),
        lambda: replicates(stats.std, POSITIVE) / replicates(stats.mean, POSITIVE),
    ),
    "jackknife of `v.std()`, n = 1,000,000": Twins(
        lambda: jrs.jackknife(lambda v: v.std(), LONG).se, lambda: jrs.jackknife(stats.std, LONG).se
    ),
}


def measure(name):
    case = CASES[name]
    first, found = timed(case.plain)
    np.testing.assert_allclose(found, case.built_in(), rtol=1e-6, atol=1e-12)
    # In turn, so that both meet the same neighbours on a shared machine.
    times = [[timed(run)[0] for run in (case.plain, case.built_in)] for _ in range(ROUNDS)]
    plain, built_in = np.min(times, axis=0)
    return {"first": first, "plain": plain, "built-in": built_in}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in CASES if only in name}


def table(figures):
    def row(name, found):
        ratio = f"{found['plain'] / found['built-in']:.2f}\N{MULTIPLICATION SIGN}"
        return [name, *map(duration, found.values()), ratio]

    header = ["Plain function", "First call", "Warm", "The built-in", "Time over the built-in's"]
    return markdown(header, [row(name, found) for name, found in figures.items()])


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
