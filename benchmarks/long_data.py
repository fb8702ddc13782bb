"""Long samples: `Multinomial` in blocks and by counts, and `Poisson` in memory.

Each row runs in a process of its own. A slow peer runs fewer replicates, and its time is scaled.
The rows by counts include the time of ``np.unique``.
"""

import functools
import importlib.util
import json
import sys

import numpy as np
import scipy.stats

import jaxresample as jrs
from benchmarks.harness import (
    best_time,
    duration,
    in_fresh_process,
    markdown,
    peak_mebibytes,
)
from jaxresample import schemes, stats

DRAWS_FOR_A_PEER, DRAWS_FOR_OUR_DEFAULT = 10**8, 10**9
PIECE = 1_000_000


def ours(statistic, *data, count, **options):
    return jrs.bootstrap(statistic, *data, key=0, n_resamples=count, progress=False, **options)


def warm(call):
    call()
    return best_time(call, most=3)[0]


def scaled(call, fewer, count):
    """Time ``call(B)`` at two small B, so that its set-up is not scaled with the replicates."""
    short, long = (warm(functools.partial(call, each)) for each in (fewer // 4, fewer))
    return long + (long - short) * (count - fewer) / (fewer - fewer // 4)


def peers_of_a_mean(x, count):
    fewer = DRAWS_FOR_A_PEER // len(x)

    def by_scipy():
        options = {"n_resamples": fewer, "batch": max(10**7 // len(x), 1), "method": "percentile"}
        return scipy.stats.bootstrap((x,), np.mean, rng=np.random.default_rng(0), **options)

    found = {"SciPy†": best_time(by_scipy, most=2)[0] * count / fewer}
    if importlib.util.find_spec("foostrap"):
        from foostrap import foostrap

        def by_foostrap(each, parallel):
            return foostrap(x, boot_samples=each, ci_method="percentile", parallel=parallel)

        either = (functools.partial(by_foostrap, parallel=each) for each in (False, True))
        found["foostrap†"] = min(scaled(each, fewer, count) for each in either)
    return found


def mean(rows, count):
    x = np.random.default_rng(0).normal(size=rows)
    scheme = schemes.Multinomial()
    seconds = warm(lambda: ours(stats.mean, x, count=count, scheme=scheme).ci(method="percentile"))
    peak, fewer = peak_mebibytes(), DRAWS_FOR_OUR_DEFAULT // rows // 4
    default = scaled(lambda each: ours(stats.mean, x, count=each), fewer, count)
    return seconds, peak, peers_of_a_mean(x, count) | {"our default†": default}


def rate(rows, count):
    x = (np.random.default_rng(0).random(rows) < 0.03).astype(float)

    def by_counts():
        values, counts = np.unique(x, return_counts=True)
        return ours(stats.mean, values, count=count, scheme=schemes.Multinomial(counts)).ci()

    seconds, peak = warm(by_counts), peak_mebibytes()
    fewer = DRAWS_FOR_OUR_DEFAULT // rows // 4
    others = {
        "our default†": scaled(lambda each: ours(stats.mean, x, count=each), fewer, count),
        "`np.unique` alone": warm(lambda: np.unique(x, return_counts=True)),
    }
    return seconds, peak, others


def f1(rows, count):
    rng, macro = np.random.default_rng(0), stats.f1(average="macro")
    labels, guesses = rng.integers(10, size=(2, rows))
    predictions = np.where(rng.random(rows) < 0.8, labels, guesses)

    def by_counts():
        cells, counts = np.unique(10 * labels + predictions, return_counts=True)
        scheme = schemes.Multinomial(counts)
        return ours(macro, *np.divmod(cells, 10), count=count, scheme=scheme).ci()

    def by_rows(each):
        return ours(macro, labels, predictions, count=each, keep_replicates=False)

    seconds, peak = warm(by_counts), peak_mebibytes()
    return seconds, peak, {"our default†": scaled(by_rows, DRAWS_FOR_A_PEER // rows, count)}


def poisson(rows, count):
    x = np.random.default_rng(0).normal(size=rows)

    def run(data):
        scheme = schemes.Poisson()
        return ours(stats.mean, data, count=count, scheme=scheme, keep_replicates=False)

    in_pieces = warm(lambda: run(jrs.Batches(np.split(x, rows // PIECE))))
    return warm(lambda: run(x)), peak_mebibytes(), {"the same in pieces": in_pieces}


CASES = {
    "mean, n = 10⁶, B = 999, `Multinomial()`": (mean, 10**6, 999),
    "mean, n = 10⁷, B = 999, `Multinomial()`": (mean, 10**7, 999),
    "a rate from 10⁷ 0s and 1s, B = 9,999, by counts": (rate, 10**7, 9999),
    "F1 of 10 classes from 10⁶ predictions, B = 9,999, by counts": (f1, 10**6, 9999),
    "mean, n = 2 \N{MULTIPLICATION SIGN} 10⁷, B = 100, `Poisson()`": (poisson, 2 * 10**7, 100),
}


def measure(name):
    work, rows, count = CASES[name]
    seconds, peak, others = work(rows, count)
    return {"warm": seconds, "peak_mib": peak, "others": others}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in CASES if only in name}


def table(figures):
    def speed_ups(found):
        ratios = {peer: seconds / found["warm"] for peer, seconds in found["others"].items()}
        return ", ".join(f"{x:,.1f}\N{MULTIPLICATION SIGN} {peer}" for peer, x in ratios.items())

    rows = [
        [name, duration(found["warm"]), f"{found['peak_mib']:,.0f} MiB", speed_ups(found)]
        for name, found in figures.items()
    ]
    return markdown(["Work", "Warm", "Peak memory, with the data", "Speed-up"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
