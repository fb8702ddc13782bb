"""Times the bootstrap of a classifier's metrics beside SciPy's with scikit-learn's metric."""

import functools
import json
import sys

import numpy as np
import scipy.stats
import sklearn.metrics

import jaxresample as jrs
from benchmarks.harness import best_time, duration, in_fresh_process, markdown

ROWS, CLASSES, RESAMPLES = 10_000, 5, 1999


def macro_f1(rng):
    labels = rng.integers(CLASSES, size=ROWS)
    predictions = np.where(rng.random(ROWS) < 0.7, labels, rng.integers(CLASSES, size=ROWS))
    theirs = functools.partial(sklearn.metrics.f1_score, average="macro")
    return jrs.stats.f1(average="macro"), theirs, (labels, predictions)


def average_precision(rng):
    labels = (rng.random(ROWS) < 0.3).astype(int)
    data = labels, labels + rng.normal(size=ROWS)
    return jrs.stats.average_precision, sklearn.metrics.average_precision_score, data


CASES = {"macro F1": macro_f1, "average precision": average_precision}


def measure(name):
    statistic, metric, data = CASES[name](np.random.default_rng(0))

    def ours():
        return jrs.bootstrap(statistic, *data, key=0, n_resamples=RESAMPLES).ci(method="percentile")

    def theirs():
        options = {"paired": True, "vectorized": False, "method": "percentile", "batch": 100}
        return scipy.stats.bootstrap(data, metric, n_resamples=RESAMPLES, rng=0, **options)

    ours()
    (our_time, interval), (their_time, result) = best_time(ours), best_time(theirs)
    # Each end has a Monte Carlo error of 0.06 standard errors, in each program.
    np.testing.assert_allclose(interval, result.confidence_interval, atol=result.standard_error / 2)
    return {"jaxresample": our_time, "scipy": their_time}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in CASES if only in name}


def table(figures):
    rows = [
        [
            name,
            *map(duration, x.values()),
            f"{x['scipy'] / x['jaxresample']:.0f}\N{MULTIPLICATION SIGN}",
        ]
        for name, x in figures.items()
    ]
    return markdown(["Metric", "Warm", "SciPy with scikit-learn", "Faster by"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
