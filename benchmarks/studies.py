"""Sizes of tests, coverage with few clusters, and the time of `power` beside SciPy's."""

import itertools
import json
import sys

import jax
import numpy as np
import scipy.stats

import jaxresample as jrs
from benchmarks import coverage
from benchmarks.harness import best_time, duration, in_fresh_process, markdown
from benchmarks.simulation import over_data_sets, percent

LEVEL, RESAMPLES = 0.05, 999
GAP = jrs.stats.difference(jrs.stats.mean)
SIZES, CORRELATION, SETS_AN_ASSIGNMENT = np.geomspace(10, 100, 10).round().astype(int), 0.3, 96
SETS, ROWS = 4000, 40
SIMULATIONS, SAMPLE, SIMULATIONS_IN_A_LOOP = 1000, 50, 100


def clustered():
    """Each assignment of the clusters gets as many data sets, which are tested as columns."""
    jax.config.update("jax_disable_most_optimizations", True)  # Each assignment compiles anew.
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(len(SIZES)), SIZES)

    def rejections(treated, sets):
        shared, own = rng.normal(size=(len(SIZES), sets)), rng.normal(size=(len(labels), sets))
        y = CORRELATION**0.5 * shared[labels] + (1 - CORRELATION) ** 0.5 * own
        arm = np.isin(labels, treated)
        whole = jrs.permutation_test(GAP, y[arm], y[~arm], clusters=(labels[arm], labels[~arm]))
        return np.array([whole.pvalue, jrs.parametric_test(y[arm], y[~arm]).pvalue]) <= LEVEL

    # A two-sided test is the same for an assignment's mirror image, so cluster 0 is always treated.
    assignments = [(0, *rest) for rest in itertools.combinations(range(1, 10), 4)]
    # Every third, in order of the rows treated, stands for them all.
    assignments = sorted(assignments, key=lambda each: SIZES[list(each)].sum())[1::3]
    whole, by_rows = np.hstack([rejections(each, SETS_AN_ASSIGNMENT) for each in assignments])
    lopsided, _ = rejections(range(5), len(whole))
    return {
        "`permutation_test(clusters=)`, 5 of 10 clusters treated at random": percent(whole),
        "the same, if the 5 smallest are always treated": percent(lopsided),
        "a t-test of the rows, with clusters treated at random": percent(by_rows),
    }


def regression():
    """Three normal covariates correlate at 0.7, and the errors are lognormal."""
    rng, pvalues = np.random.default_rng(0), []
    for key in range(SETS):
        x = 0.7**0.5 * rng.normal(size=(ROWS, 1)) + 0.3**0.5 * rng.normal(size=(ROWS, 3))
        y = x[:, 1] + x[:, 2] + rng.lognormal(size=ROWS)
        test = jrs.regression_test(x, y, 0, n_resamples=RESAMPLES, key=key)
        pvalues.append([test.pvalue, 2 * scipy.stats.t.sf(abs(test.estimate), ROWS - 4)])
    names = [f"`regression_test`, {ROWS} rows", "the classical t-test of that coefficient"]
    return dict(zip(names, map(percent, np.transpose(pvalues) <= LEVEL), strict=True))


def few_clusters():
    """The mean of 12 clusters, with a correlation of 0.5 within them."""
    jax.config.update("jax_enable_x64", True)
    rng, figures = np.random.default_rng(0), {}
    for name, sizes in {"5": [5], "2 to 13": coverage.UNEQUAL}.items():
        labels, values = coverage.clustered(12, SETS, rng, sizes)

        def analyse(key, x, labels=labels):
            boot = jrs.bootstrap(jrs.stats.mean, x, key=key, scheme=jrs.schemes.Clusters(labels))
            return boot.ci(method="studentized")

        interval = over_data_sets(analyse)(values)
        figures[f"12 clusters of {name} rows"] = coverage.cell(interval, 0)
    return figures


def speed():
    rng = np.random.default_rng(0)
    pilot = rng.normal(0.5, size=200), rng.normal(size=200)
    draws = [lambda size, x=x: rng.choice(x, size) for x in pilot]

    def gap(a, b, axis=-1):
        return a.mean(axis) - b.mean(axis)

    def test(a, b, axis=-1):
        options = {"n_resamples": RESAMPLES, "vectorized": True, "axis": axis, "rng": rng}
        return scipy.stats.permutation_test((a, b), gap, **options).pvalue

    def theirs(count=SIMULATIONS, vectorized=True, batch=None):
        options = {"n_resamples": count, "vectorized": vectorized, "batch": batch}
        return scipy.stats.power(test, draws, (SAMPLE, SAMPLE), significance=LEVEL, **options).power

    def ours(statistic):
        return jrs.power(statistic, *pilot, sizes=SAMPLE, n_simulations=SIMULATIONS, key=0)

    curve, _ = ours(GAP), ours(gap)
    assert abs(curve.power[0] - theirs(batch=100)) < 4.5 * 2**0.5 * curve.se[0]
    loop, _ = best_time(lambda: theirs(SIMULATIONS_IN_A_LOOP, vectorized=False))
    batches = (best_time(lambda x=x: theirs(batch=x), budget=1)[0] for x in (20, 50, 100, 200))
    return {
        "`power`, built-in difference of means": best_time(lambda: ours(GAP))[0],
        "`power`, plain function": best_time(lambda: ours(gap))[0],
        "SciPy, vectorised, at the best `batch` from 20 to 200": min(batches),
        "SciPy, vectorised, with no `batch`": best_time(theirs)[0],
        "SciPy, one test at a time": loop * SIMULATIONS / SIMULATIONS_IN_A_LOOP,
    }


STUDIES = {
    "clustered": clustered,
    "regression": regression,
    "few_clusters": few_clusters,
    "speed": speed,
}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in STUDIES if only in name}


def table(figures):
    tables = []
    if sizes := figures.get("clustered", {}) | figures.get("regression", {}):
        header = ["Test", f"True nulls rejected at {LEVEL:.0%}, percent"]
        tables.append(markdown(header, sizes.items()))
    if covered := figures.get("few_clusters"):
        header = ["Mean of", "Coverage of the 95% studentized interval (width)"]
        tables.append(markdown(header, covered.items()))
    if times := figures.get("speed"):
        work = f"Two samples of {SAMPLE}, {SIMULATIONS:,} tests with B = {RESAMPLES}"
        ours = next(iter(times.values()))
        rows = [[name, duration(each), f"{each / ours:.1f}"] for name, each in times.items()]
        tables.append(markdown([work, "Warm", "Relative time"], rows))
    return "\n\n".join(tables)


if __name__ == "__main__":
    print(json.dumps(STUDIES[sys.argv[1]]()))
