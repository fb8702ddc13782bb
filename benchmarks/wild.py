"""How often the wild test rejects a true null, and its time beside wildboottest's."""

import json
import sys

import numpy as np
import scipy.stats

import jaxresample as jrs
from benchmarks.harness import best_time, duration, in_fresh_process, markdown
from benchmarks.simulation import percent

SETS, LEVEL = 4000, 0.05
SIZES = np.geomspace(10, 100, 12).round().astype(int)
ROWS, CLUSTERS, COLUMNS, RESAMPLES = 100_000, 50, 10, 99_999


def size():
    """The regressor is constant within clusters, and a third of the errors' variance is shared."""
    rng, count = np.random.default_rng(0), len(SIZES)
    labels, pvalues = np.repeat(np.arange(count), SIZES), []
    for key in range(SETS):
        x = np.column_stack([rng.normal(size=count)[labels], rng.normal(size=len(labels))])
        y = x[:, 1] + rng.normal(size=count)[labels] + 2**0.5 * rng.normal(size=len(labels))
        signs, webb = (
            jrs.wild_test(x, y, 0, clusters=labels, weights=weights, key=key)
            for weights in ("rademacher", "webb")
        )
        pvalues.append([signs.pvalue, webb.pvalue, 2 * scipy.stats.t.sf(abs(signs.t), count - 1)])
    names = ["`wild_test`", '`wild_test(weights="webb")`', f"CR1 t-test, {count - 1} df"]
    return dict(zip(names, map(percent, np.transpose(pvalues) <= LEVEL), strict=True))


def speed():
    import pandas as pd
    import statsmodels.api as sm
    from wildboottest.wildboottest import wildboottest

    rng = np.random.default_rng(0)
    labels = rng.integers(CLUSTERS, size=ROWS)
    x = pd.DataFrame(rng.normal(size=(ROWS, COLUMNS))).add_prefix("x")
    y = rng.normal(size=CLUSTERS)[labels] + rng.normal(size=ROWS)
    model = sm.OLS(y, sm.add_constant(x))

    def ours():
        return jrs.wild_test(x, y, "x0", clusters=labels, n_resamples=RESAMPLES, key=0)

    def theirs():
        return wildboottest(model, RESAMPLES, pd.Series(labels), "x0", seed=1, show=False)

    test, table = ours(), theirs()
    np.testing.assert_allclose(test.t, table["statistic"].item(), rtol=1e-9)
    assert abs(test.pvalue - table["p-value"].item()) < 4.5 * 2**0.5 * test.mc_error
    runs = {
        "`wild_test`": lambda: ours().pvalue,
        "`wild_test` and its interval": lambda: ours().ci(),
        "wildboottest, which gives no interval": theirs,
    }
    return {name: best_time(run)[0] for name, run in runs.items()}


STUDIES = {"size": size, "speed": speed}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in STUDIES if only in name}


def table(figures):
    tables = []
    if "size" in figures:
        header = [f"{len(SIZES)} unequal clusters", f"True nulls rejected at {LEVEL:.0%}, percent"]
        tables.append(markdown(header, figures["size"].items()))
    if "speed" in figures:
        work = f"{ROWS:,} rows, {CLUSTERS} clusters, {COLUMNS} columns, B = {RESAMPLES:,}"
        rows = [[name, duration(seconds)] for name, seconds in figures["speed"].items()]
        tables.append(markdown([work, "Warm"], rows))
    return "\n\n".join(tables)


if __name__ == "__main__":
    print(json.dumps(STUDIES[sys.argv[1]]()))
