"""Compares the CPU with a GPU, in float32 and float64: ``python -m benchmarks.devices``."""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

import jaxresample as jrs
from benchmarks.harness import RESULTS, best_time, duration, machine, markdown, save
from jaxresample import stats

STATISTICS = {
    "stats.mean": stats.mean,
    "plain v.std()": lambda v: v.std(),
    "stats.median": stats.median,
}
RESAMPLES = 1_000_000


def available():
    try:
        return [jax.devices("cpu")[0], jax.devices("gpu")[0]]
    except RuntimeError:
        print("No GPU was found, so this measures the CPU alone.")
        return [jax.devices("cpu")[0]]


def measure_all(only=""):
    x, figures = np.random.default_rng(0).normal(size=1000), {}
    for device in available():
        for dtype in ("float32", "float64"):
            times = figures[f"{device.device_kind}, {dtype}"] = {}
            for name, statistic in STATISTICS.items():
                if only not in name:
                    continue
                options = {
                    "key": 0,
                    "n_resamples": RESAMPLES,
                    "devices": [device],
                    "progress": False,
                }
                run = functools.partial(jrs.bootstrap, statistic, x.astype(dtype), **options)
                run()
                times[name], _ = best_time(run, most=3, budget=5)
    return figures


def measured(figures):
    return list(next(iter(figures.values())))


def table(figures):
    rows = [
        [name, *(duration(times[name]) for times in figures.values())] for name in measured(figures)
    ]
    return markdown(["n = 1,000, B = 1,000,000, warm", *figures], rows)


def chart(figures, path):
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7, 3.5), layout="constrained").subplots()
    width, positions = 0.8 / len(figures), np.arange(len(measured(figures)))
    for at, (label, times) in enumerate(figures.items()):
        rates = [RESAMPLES / seconds / 1e6 for seconds in times.values()]
        ax.bar_label(ax.bar(positions + at * width, rates, width, label=label), fmt="%.2g")
    ax.set_xticks(positions + 0.4 - width / 2, measured(figures))
    ax.set(ylabel="million resamples a second", title="Bootstrap of 1,000 rows")
    ax.margins(y=0.12)
    ax.legend()
    ax.figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart", type=Path, default=RESULTS / "devices.png")
    path, found = parser.parse_args().chart, measure_all()
    save("devices", {"machine": machine(), "seconds": found})
    chart(found, path)
    print(f"{table(found)}\n\nWrote {RESULTS / 'devices.json'} and {path}")
