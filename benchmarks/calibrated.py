"""Times one calibrated interval beside the same double bootstrap in vectorised NumPy."""

import json

import numpy as np

import jaxresample as jrs
from benchmarks.harness import best_time, duration, in_fresh_process, markdown

ROWS, OUTER, INNER = 100, 9999, 250
NAME = f"calibrated interval of a plain mean, n = {ROWS}, B = {OUTER:,}, {INNER} inner"


def in_numpy(x, at_once):
    rng = np.random.default_rng(0)
    outer = x[rng.integers(ROWS, size=(OUTER, ROWS))]
    shares = []
    for block in np.array_split(outer, -(-OUTER // at_once)):
        rows = rng.integers(ROWS, size=(len(block), INNER, ROWS))
        rows += ROWS * np.arange(len(block))[:, None, None]
        shares.append((block.take(rows).mean(axis=-1) < x.mean()).mean(axis=-1))
    return np.quantile(outer.mean(axis=-1), np.quantile(np.concatenate(shares), [0.025, 0.975]))


def measure():
    x = np.random.default_rng(0).normal(size=ROWS)

    def ours():
        boot = jrs.bootstrap(lambda v: v.mean(), x, key=0, n_resamples=OUTER)
        return boot.ci(method="calibrated", n_inner=INNER)

    np.testing.assert_allclose(ours(), in_numpy(x, 4), atol=0.3 * x.std() / ROWS**0.5)
    peer = min(best_time(lambda size=size: in_numpy(x, size))[0] for size in (1, 4, 32))
    return {"ours": best_time(ours)[0], "numpy": peer}


def measure_all(only=""):
    return {NAME: in_fresh_process(__name__, "")} if only in NAME else {}


def table(figures):
    rows = [
        [name, *map(duration, x.values()), f"{x['numpy'] / x['ours']:.1f}\N{MULTIPLICATION SIGN}"]
        for name, x in figures.items()
    ]
    return markdown(["Work", "Warm", "NumPy, at its best block", "Faster by"], rows)


if __name__ == "__main__":
    print(json.dumps(measure()))
