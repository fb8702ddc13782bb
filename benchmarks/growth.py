"""How cost grows when one dimension of the work grows tenfold, and what very wide calls cost."""

import json
import sys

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


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def warm(run):
    run()
    return best_time(run, most=5, budget=1.0)[0]


def means(x, count, **options):
    return jrs.bootstrap(stats.mean, x, n_resamples=count, key=0, **options)


def rows(count):
    x = normal(count)
    return warm(lambda: means(x, 999).ci())


def columns(count):
    x = normal(100, count)
    return warm(lambda: means(x, 199).se)


def outputs(count):
    x = normal(200, count)
    means(x[:, 0], 999).ci()  # JAX's own start is no part of the growth.

    def each_mean(table):
        return {f"x{at}": table[:, at].mean() for at in range(count)}

    return timed(lambda: jrs.bootstrap(each_mean, x, n_resamples=999, key=0).ci())[0]


def clusters(count):
    labels = np.random.default_rng(1).permutation(3 * count) // 3
    x, scheme = normal(len(labels)), jrs.schemes.Clusters(labels)
    return warm(lambda: means(x, 199, scheme=scheme).se)


def random_reads(count):
    """What the cache alone does to a cluster bootstrap, which reads a sum and a size at random."""
    pairs = normal(count, 2).view(complex)[:, 0]
    draws = np.random.default_rng(1).integers(count, size=20 * count).reshape(-1, 10**4)
    return warm(lambda: [pairs.take(each).sum() for each in draws])


def groups_of_five(count):
    return normal(5 * count), np.arange(5 * count) // 5


def groups(count):
    x, labels = groups_of_five(count)
    means(x[:500], 99, by=labels[:500])
    return timed(lambda: means(x, 99, by=labels))[0]


def resamples(count):
    x = normal(100)
    return warm(lambda: means(x, count).ci())


STEPS = {
    "rows of a mean, B = 999": (rows, 10**5),
    "columns of 100 rows, B = 199": (columns, 10**4),
    "outputs: a dict of column means, first call, n = 200, B = 999": (outputs, 10),
    "clusters of 3 rows, B = 199": (clusters, 10**5),
    "clusters' yardstick: 20 random reads of each, by NumPy": (random_reads, 10**5),
    "groups of 5 rows, B = 99": (groups, 10**3),
    "B, n = 100": (resamples, 10**5),
}


def wide_test():
    pool = normal(41, 20_000)

    def welch_t(a, b):
        variance = a.var(axis=0, ddof=1) / len(a) + b.var(axis=0, ddof=1) / len(b)
        return (a.mean(axis=0) - b.mean(axis=0)) / np.sqrt(variance)

    def loop():
        rng, observed = np.random.default_rng(0), welch_t(pool[:20], pool[20:])
        null = np.array([welch_t(*np.split(rng.permutation(pool), [20])) for _ in range(199)])
        tails = (null >= observed).sum(axis=0), (null <= observed).sum(axis=0)
        return np.minimum(2 * (1 + np.minimum(*tails)) / 200, 1)

    def ours():
        return jrs.permutation_test(stats.welch_t, pool[:20], pool[20:], n_resamples=199, key=0)

    np.testing.assert_allclose(ours().estimate, welch_t(pool[:20], pool[20:]), atol=1e-12)
    seconds, peer = warm(lambda: ours().pvalue), warm(loop)
    return f"{duration(seconds)}; a NumPy loop takes {duration(peer)}"


def memory_of_groups(keep):
    x, labels = groups_of_five(count := 10**5)
    means(x[:500], 99, by=labels[:500], keep_replicates=keep)
    before = peak_mebibytes()
    seconds, _ = timed(lambda: means(x, 99, by=labels, keep_replicates=keep))
    extra = (peak_mebibytes() - before) * 2**20 / count - keep * 99 * 8
    return f"{duration(seconds)}, and {extra / 1000:.1f} KB a group beyond its replicates"


def long_and_wide():
    x = normal(10**6, 100)
    before = peak_mebibytes()
    seconds, _ = timed(lambda: means(x, 99).se)
    copies = (peak_mebibytes() - before) * 2**20 / x.nbytes
    return f"{duration(seconds)}, and memory for {copies:.1f} more copies of the data"


def refusal():
    x, labels = groups_of_five(10**6)

    def refused():
        with np.testing.assert_raises_regex(ValueError, "keep_replicates=False"):
            means(x, 10**6, by=labels)

    return f"refused after {duration(timed(refused)[0])}"


CALLS = {
    "means of 1,000,000 rows of 100 columns, B = 99, first call": long_and_wide,
    "`permutation_test(stats.welch_t)`, 41 rows of 20,000 columns, B = 199": wide_test,
    "`by=`, 100,000 groups of 5 rows, B = 99": lambda: memory_of_groups(True),
    "`by=`, the same with `keep_replicates=False`": lambda: memory_of_groups(False),
    "`by=`, 1,000,000 groups whose replicates cannot fit": refusal,
}


def measure(name):
    if name in CALLS:
        return CALLS[name]()
    seconds, size = STEPS[name]
    return {"size": size, "seconds": [seconds(size), seconds(10 * size)]}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in STEPS | CALLS if only in name}


def table(figures):
    def step(name, size, seconds):
        ratio = f"{seconds[1] / seconds[0]:.1f}"
        return [name, f"{size:,} to {10 * size:,}", *map(duration, seconds), ratio]

    steps = [step(name, **found) for name, found in figures.items() if name in STEPS]
    calls = [[name, found] for name, found in figures.items() if name in CALLS]
    tables = (["Dimension", "Step", "Before", "After", "Ratio"], steps), (["Work", "Cost"], calls)
    return "\n\n".join(markdown(header, lines) for header, lines in tables if lines)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
