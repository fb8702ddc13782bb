"""The coverage of a survey's intervals, and the time of its bootstrap."""

import json
import sys

import numpy as np
import pandas as pd

import jaxresample as jrs
from benchmarks.harness import best_time, duration, in_fresh_process, markdown
from benchmarks.simulation import percent

STRATA, ROWS_A_CLUSTER, CALLS, SETS_A_CALL, RESAMPLES = 30, 10, 20, 400, 999
ROWS, EVALUATIONS, ALLOWANCE = 100_000, 20, 0.05


def ratio(d):
    return (d["w"] @ d["y"]) / (d["w"] @ d["x"])


def coverage():
    """Strata differ in weight and in slope. A call's data sets are analysed as columns."""
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(2 * STRATA), ROWS_A_CLUSTER)
    strata = clusters // 2
    weights, slopes = rng.uniform(50, 200, STRATA)[strata], rng.uniform(1, 3, STRATA)[strata]
    truth, design = np.average(slopes, weights=weights), jrs.schemes.Survey("w", strata, clusters)

    def skewed():
        """Return values of mean 1, with a factor for the cluster and one for the row."""
        shared = rng.gamma(8, 1 / 8, (2 * STRATA, SETS_A_CALL))[clusters]
        return shared * rng.gamma(4, 1 / 4, shared.shape)

    def covered(key):
        x = skewed()
        data = {"w": weights, "x": x, "y": slopes[:, None] * x * skewed()}
        boot = jrs.bootstrap(ratio, data, key=key, scheme=design, n_resamples=RESAMPLES)
        jack = jrs.jackknife(ratio, data, strata=strata, clusters=clusters)
        rows = jrs.bootstrap(ratio, data, key=key, n_resamples=RESAMPLES).ci(method="normal")
        return [(low <= truth) & (truth <= high) for low, high in (boot.ci(), jack.ci(), rows)]

    names = ["`Survey`", "`jackknife(strata=, clusters=)`", "resampling rows, without the design"]
    return dict(zip(names, map(percent, np.hstack([*map(covered, range(CALLS))])), strict=True))


def speed():
    rng = np.random.default_rng(0)
    psu = rng.integers(0, 2 * STRATA, ROWS)
    y, w = rng.normal(size=ROWS) + rng.normal(size=2 * STRATA)[psu], rng.uniform(50, 200, ROWS)
    frame = pd.DataFrame({"y": y, "w": w, "stratum": psu // 2, "psu": psu % 2})

    def times(mean):
        def ours():
            scheme = jrs.schemes.Survey("w", "stratum", "psu")
            return jrs.bootstrap(mean, frame, key=0, scheme=scheme).ci()

        ours()
        return best_time(ours)[0], best_time(lambda: mean(frame))[0]

    return {
        "`(d.w * d.y).sum() / d.w.sum()`": times(lambda d: (d.w * d.y).sum() / d.w.sum()),
        "`np.average(d.y, weights=d.w)`": times(lambda d: np.average(d.y, weights=d.w)),
    }


STUDIES = {"coverage": coverage, "speed": speed}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in STUDIES if only in name}


def table(figures):
    tables = []
    if shares := figures.get("coverage"):
        header = [f"A ratio, {STRATA} strata of two clusters", "Coverage of 95% intervals, percent"]
        tables.append(markdown(header, shares.items()))
    if times := figures.get("speed"):
        target = f"{EVALUATIONS} evaluations + {duration(ALLOWANCE)}"
        work = f"`Survey` on {ROWS:,} rows in {2 * STRATA} clusters, B = 9,999"
        rows = [
            [name, *map(duration, (warm, once, EVALUATIONS * once + ALLOWANCE))]
            for name, (warm, once) in times.items()
        ]
        tables.append(markdown([work, "Warm", "One evaluation", target], rows))
    return "\n\n".join(tables)


if __name__ == "__main__":
    print(json.dumps(STUDIES[sys.argv[1]]()))
