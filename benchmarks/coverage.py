"""How often each 95% interval holds the true value: ``python -m benchmarks.coverage``."""

import math

import numpy as np
import scipy.signal

import jaxresample as jrs
from benchmarks.harness import markdown, publish
from benchmarks.simulation import over_data_sets, percent, start
from jaxresample import models, schemes, stats

RESAMPLES = 999
METHODS = ["normal", "normal_bc", "percentile", "basic", "bc", "bca", "studentized"]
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
        boot = jrs.bootstrap(statistic, *data, key=key, n_resamples=RESAMPLES, batch_size=50)
        jackknife, abc = jrs.jackknife(statistic, *data).ci(), jrs.abc_interval(statistic, *data)
        return [*(boot.ci(method=method) for method in METHODS), jackknife, abc]

    return over_data_sets(analyse)


def independent_rows(name, sets, rng):
    statistic, *truths = STATISTICS[name]
    intervals, columns = every_interval(statistic), {}
    for law, transform, truth in zip(
        ("normal", "lognormal"), (np.asarray, np.exp), truths, strict=True
    ):
        for n in (15, 30, 200):
            x, noise = rng.normal(size=(2, sets, n))
            data = (x, RHO * x + math.sqrt(1 - RHO**2) * noise)[: statistic.arity]
            columns[f"{law}, n = {n}"] = [
                cell(each, truth) for each in intervals(*map(transform, data))
            ]
    rows = zip([*METHODS, "jackknife", "ABC"], *columns.values(), strict=True)
    return f"### The {name}\n\n{markdown(['', *columns], list(rows))}"


def designs(sets, rng):
    series = scipy.signal.lfilter([1], [1, -0.6], rng.normal(size=(sets, 300)))[:, 100:]
    labels = np.repeat(np.arange(30), np.resize([2, 5, 13], 30))
    clustered = rng.normal(size=(sets, 30))[:, labels] + rng.normal(size=(sets, len(labels)))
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
            },
        ),
        "mean of 30 clusters of 2 to 13 rows, intraclass correlation 0.5": (
            [clustered],
            0,
            {
                "rows": bootstrap(stats.mean, None),
                "`Clusters(labels)`": bootstrap(stats.mean, schemes.Clusters(labels)),
                "`jackknife(clusters=labels)`": lambda _, v: jrs.jackknife(
                    stats.mean, v, clusters=labels
                ).ci(),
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
    tables = [independent_rows(name, options.sets, generator) for name in STATISTICS]
    publish("which-interval.md", "coverage", "\n\n".join(tables), options.write)
    publish("schemes.md", "coverage", designs(options.sets, generator), options.write)
