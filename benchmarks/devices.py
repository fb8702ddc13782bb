"""Checks a GPU's results against the CPU's, and times both: ``python -m benchmarks.devices``."""

import argparse
import functools
import importlib.metadata
import sys
from pathlib import Path

import jax
import numpy as np

import jaxresample as jrs
from benchmarks import gpu_checks
from benchmarks.harness import RESULTS, best_time, duration, machine, markdown, save
from jaxresample import stats
from jaxresample._engine.room import memory_of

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


def measure_all(only="", devices=None):
    x, figures = np.random.default_rng(0).normal(size=1000), {}
    for device in devices or available():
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


def described(gpu):
    packages = {each.name: each.version for each in importlib.metadata.distributions() if each.name}
    return {
        "kind": gpu.device_kind,
        "platform": gpu.client.platform_version,
        "compute_capability": getattr(gpu, "compute_capability", None),
        "bytes_limit": memory_of(gpu)[0],
        "packages": {
            name: version
            for name, version in sorted(packages.items())
            if name.startswith(("jaxlib", "jax-cuda", "jax_cuda", "nvidia-"))
        },
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart", type=Path, default=RESULTS / "devices.png")
    parser.add_argument("--skip-checks", action="store_true", help="only measure the times")
    options, devices = parser.parse_args(arguments), available()
    cpu, gpu = devices if len(devices) > 1 else (devices[0], None)
    checks = gpu_checks.run(cpu, gpu) if gpu and not options.skip_checks else {}
    report = {
        "machine": machine(),
        "jaxresample": jrs.__version__,
        "gpu": gpu and described(gpu),
        "checks": checks,
    }
    save("devices", report)  # The checks are worth sending even if the timing fails.
    found = measure_all(devices=devices)
    save("devices", report | {"seconds": found})
    chart(found, options.chart)
    failed = [name for name, outcome in checks.items() if not outcome["passed"]]
    verdict = f"{len(checks) - len(failed)} of {len(checks)} checks passed."
    print(f"{table(found)}\n\n{verdict if checks else 'No result was checked on a GPU.'}")
    print(f"Wrote {RESULTS / 'devices.json'} and {options.chart}")
    if gpu:
        print("Please send us devices.json. It holds no name, path or data of yours.")
    if failed:
        sys.exit(f"Failed: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
