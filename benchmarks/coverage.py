"""How often each 95% interval holds the true value: ``python -m benchmarks.coverage``."""

import math
import sys

import numpy as np
import scipy.signal

import jaxresample as jrs
from benchmarks.harness import markdown, publish
from benchmarks.simulation import over_data_sets, percent, start
from jaxresample import models, schemes, stats

RESAMPLES = 999
METHODS = ["bca", "calibrated", "studentized", "percentile", "bc", "basic", "normal", "normal_bc"]
THIRD = "studentized, n / 3"
COLUMNS = [*METHODS[:3], THIRD, *METHODS[3:], "jackknife", "ABC"]
# Whether the data are lognormal, and their rows. Calibration makes large samples slow to study.
SMALL = [(False, 15), (True, 30)]
SAMPLES = {"mean": [*SMALL, (False, 100)], "variance": [*SMALL, (False, 100)]}
UNEQUAL = [2, 5, 13]
E, RHO = math.e, 0.5
# Each statistic, with its true value for normal data and for their exponentials.
STATISTICS = {
    "mean": (stats.mean, 0, math.sqrt(E)),
    "variance": (stats.var, 1, E * (E - 1)),
    "median": (stats.median, 0, 1),
    "correlation": (stats.corr, RHO, (E**RHO - 1) / (E - 1)),
}


def cell(interval, truth):
    low, high = interval
    return f"{percent((low <= truth) & (truth <= high))} ({np.nanmedian(high - low):.2f})"


def every_interval(statistic):
    def analyse(key, *data):
        options = {"key": key, "n_resamples": RESAMPLES}
        boot = jrs.bootstrap(statistic, *data, **options)
        third = schemes.Subsample(len(data[0]) // 3, replace=True)
        return {method: boot.ci(method=method) for method in METHODS} | {
            THIRD: jrs.bootstrap(statistic, *data, scheme=third, **options).ci(
                method="studentized"
            ),
            "jackknife": jrs.jackknife(statistic, *data).ci(),
            "ABC": jrs.abc_interval(statistic, *data),
        }

    return over_data_sets(analyse)


def independent_rows(name, sets, rng):
    statistic, *truths = STATISTICS[name]
    for skewed, n in SAMPLES.get(name, SMALL):
        x, noise = rng.normal(size=(2, sets, n))
        data = (x, RHO * x + math.sqrt(1 - RHO**2) * noise)[: statistic.arity]
        intervals = every_interval(statistic)(*(np.exp(data) if skewed else data))
        yield row(name, f"{n} {'lognormal' if skewed else 'normal'}", intervals, truths[skewed])


def clustered_mean(count, sets, rng):
    labels, values = clustered(count, sets, rng)

    def analyse(key, x):
        scheme = schemes.Clusters(labels)
        boot = jrs.bootstrap(stats.mean, x, key=key, n_resamples=RESAMPLES, scheme=scheme)
        intervals = {name: boot.ci(method=name) for name in METHODS}
        return intervals | {"jackknife": jrs.jackknife(stats.mean, x, clusters=labels).ci()}

    return row("clustered mean", f"{count} clusters", over_data_sets(analyse)(values), 0)


def clustered(count, sets, rng, sizes=UNEQUAL):
    labels = np.repeat(np.arange(count), np.resize(sizes, count))
    return labels, rng.normal(size=(sets, count))[:, labels] + rng.normal(size=(sets, len(labels)))


def row(statistic, data, intervals, truth):
    cells = [cell(intervals[name], truth) if name in intervals else "" for name in COLUMNS]
    print(statistic, data, cells, file=sys.stderr, flush=True)
    return [statistic, data, *cells]


def designs(sets, rng):
    series = scipy.signal.lfilter([1], [1, -0.6], rng.normal(size=(sets, 300)))[:, 100:]
    labels, in_clusters = clustered(30, sets, rng)
    users, items = np.divmod(np.arange(20 * 30), 30)
    effects = rng.normal(size=(sets, 20))[:, users] + rng.normal(size=(sets, 30))[:, items]
    ratings = effects + rng.normal(size=effects.shape)
    x = rng.normal(size=(sets, 100))
    y = x + x * rng.normal(size=x.shape)

    def bootstrap(statistic, scheme):
        return lambda key, *data: jrs.bootstrap(
            statistic, *data, key=key, n_resamples=RESAMPLES, scheme=scheme
        ).ci(method="percentile")

    def regression(scheme):
        return lambda key, x, y: [end[1] for end in bootstrap(stats.ols, scheme)(key, x, y)]

    studies = {
        "mean of an AR(1) series, φ = 0.6, n = 200": (
            [series],
            0,
            {
                "rows": bootstrap(stats.mean, None),
                "`Blocks()`": bootstrap(stats.mean, schemes.Blocks()),
                '`Blocks(kind="circular")`': bootstrap(stats.mean, schemes.Blocks(kind="circular")),
                "`jackknife(block_size=20)`": lambda _, v: jrs.jackknife(
                    stats.mean, v, block_size=20
                ).ci(),
            },
        ),
        "mean of 30 clusters of 2 to 13 rows, intraclass correlation 0.5": (
            [in_clusters],
            0,
            {
                "rows": bootstrap(stats.mean, None),
                "`Clusters(labels)`": bootstrap(stats.mean, schemes.Clusters(labels)),
            },
        ),
        "mean of 20 users by 30 items, whose effects are as large as the noise": (
            [ratings],
            0,
            {
                "`Clusters(users)`": bootstrap(stats.mean, schemes.Clusters(users)),
                "`Crossed(users, items)`": bootstrap(stats.mean, schemes.Crossed(users, items)),
            },
        ),
        "slope, with noise proportional to x, n = 100": (
            [x, y],
            1,
            {
                "rows": regression(None),
                "`Residuals(model)`": regression(schemes.Residuals(models.linear())),
                "`Wild(model)`": regression(schemes.Wild(models.linear())),
            },
        ),
    }
    rows = [
        [design if at == 0 else "", name, cell(over_data_sets(analyse)(*data), truth)]
        for design, (data, truth, analyses) in studies.items()
        for at, (name, analyse) in enumerate(analyses.items())
    ]
    return markdown(["Data", "Resampling", "Coverage (width)"], rows)


if __name__ == "__main__":
    options, generator = start(__doc__, sets=2000), np.random.default_rng(0)
    rows = [row for name in STATISTICS for row in independent_rows(name, options.sets, generator)]
    rows += [clustered_mean(count, options.sets, generator) for count in (12, 30)]
    table = markdown(["Statistic", "Sample", *COLUMNS], rows)
    publish("which-interval.md", "coverage", table, options.write)
    publish("schemes.md", "coverage", designs(options.sets, generator), options.write)
