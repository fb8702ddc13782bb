"""Time and peak memory of large jobs, each in a process of its own."""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxresample as jrs
from benchmarks.harness import (
    best_time,
    duration,
    in_fresh_process,
    markdown,
    peak_mebibytes,
    timed,
)
from jaxresample import stats
from jaxresample._engine import Job


class Noted(NamedTuple):
    """A job with one more figure, which is taken after the others."""

    run: Callable[[], object]
    note: Callable[[], str]


def normal(n):
    return np.random.default_rng(0).normal(size=n)


def jackknife(n):
    x = normal(n)
    return lambda: np.testing.assert_allclose(
        jrs.jackknife(stats.var, x).bias_corrected, x.var(ddof=1)
    )


def bca():
    x = normal(500_000)
    return lambda: jrs.bootstrap(lambda v: v.std(), x, key=0, n_resamples=999).ci(method="bca")


def moments_alone():
    x = normal(15)

    def run():
        result = jrs.bootstrap(stats.mean, x, key=0, n_resamples=10**8, keep_replicates=False)
        np.testing.assert_allclose(result.se, x.std() / np.sqrt(15), atol=4.5 * result.mc_error)

    return run


def bca_of_kept(count):
    result = jrs.bootstrap(stats.mean, normal(20), key=0, n_resamples=count)

    def against_percentile():
        bca, plain = (best_time(partial(result.ci, method=x))[0] for x in ("bca", "percentile"))
        return f"{bca / plain:.2f} times the percentile interval's time"

    return Noted(partial(result.ci, method="bca"), against_percentile)


def bca_of_none_kept(count):
    x, lengths, sweep = normal(20), [], Job._sweep

    def counted(job, numbers, *more, **options):
        lengths.append(len(numbers))
        return sweep(job, numbers, *more, **options)

    def run():
        lengths.clear()
        result = jrs.bootstrap(stats.mean, x, key=0, n_resamples=count, keep_replicates=False)
        with mock.patch.object(Job, "_sweep", counted):
            result.ci(method="bca")

    return Noted(run, lambda: f"{sum(lengths) / count:.2f} passes after the first")


def counted_test(count):
    gap, samples = stats.difference(stats.mean), normal(20).reshape(2, 10)
    options = {"key": 0, "n_resamples": count, "exact": False, "keep_replicates": False}
    return lambda: jrs.permutation_test(gap, *samples, **options).pvalue


def gradient():
    jax.config.update("jax_enable_x64", True)
    slope = jax.grad(lambda x: jrs.bootstrap(lambda v: v.std(), x, key=0, n_resamples=10**5).se)
    return lambda: slope(normal(1000)).block_until_ready()


def exact_test():
    gap = stats.difference(stats.mean)
    return lambda: jrs.permutation_test(gap, *normal(24).reshape(2, 12), exact=True).pvalue


def clusters(n, count):
    x, sizes = normal(n), np.arange(1, 1001)
    scheme = jrs.schemes.Clusters(np.random.default_rng(1).choice(1000, n, p=sizes / sizes.sum()))
    return lambda: jrs.bootstrap(stats.mean, x, key=0, n_resamples=count, scheme=scheme).ci()


CASES = {
    "jackknife of `stats.var`, n = 300,000": lambda: jackknife(300_000),
    "jackknife of `stats.var`, n = 3,000,000": lambda: jackknife(3_000_000),
    "BCa of a plain function, n = 500,000, B = 999": bca,
    "B = 100,000,000, n = 15, `keep_replicates=False`": moments_alone,
    "BCa from 100,000,000 kept replicates, n = 20": lambda: bca_of_kept(10**8),
    "bootstrap and BCa, B = 1,000,000,000, n = 20, none kept": lambda: bca_of_none_kept(10**9),
    "permutation test, B = 1,000,000,000, n = 20, none kept": lambda: counted_test(10**9),
    "gradient of se, n = 1,000, B = 100,000": gradient,
    "exact test, 12 + 12 rows (2,704,156 arrangements)": exact_test,
    "1,000 unequal clusters, n = 100,000, B = 100,000": lambda: clusters(10**5, 10**5),
    "1,000 unequal clusters, n = 100,000, B = 1,000,000": lambda: clusters(10**5, 10**6),
    "1,000 unequal clusters, n = 1,000,000, B = 100,000": lambda: clusters(10**6, 10**5),
    "1,000 unequal clusters, n = 1,000,000, B = 1,000,000": lambda: clusters(10**6, 10**6),
}


def measure(name):
    case = CASES[name]()
    run, note = case if isinstance(case, Noted) else (case, str)
    first, _ = timed(run)
    mebibytes = peak_mebibytes()
    return {"first": first, "warm": timed(run)[0], "peak_mib": mebibytes, "note": note()}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in CASES if only in name}


def table(figures):
    rows = [
        [
            f"{name} ({found['note']})" if found.get("note") else name,
            duration(found["first"]),
            duration(found["warm"]),
            f"{found['peak_mib']:.0f} MiB",
        ]
        for name, found in figures.items()
    ]
    return markdown(["Work", "First call", "Warm", "Peak memory"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
