"""Times us and our rivals on a GPU, then checks it against the CPU."""

import argparse
import importlib.metadata
import json
import sys
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from benchmarks import gpu_checks, rivals
from benchmarks.harness import RESULTS, best_time, duration, machine, markdown, save
from jaxresample import stats
from jaxresample._engine.device_memory import memory_of

# Each has our statistic, the rivals', and its data from two related columns.
STATISTICS = {
    "mean": (stats.mean, rivals.mean, lambda x, y: [x]),
    "correlation": (stats.corr, rivals.correlation, lambda x, y: [x, y]),
    "100 columns": (lambda v: v.mean(0), rivals.column_means, lambda x, y: [columns(len(x))]),
    "plain median": (lambda v: jnp.median(v), rivals.median, lambda x, y: [x]),
    "polyfit": (lambda x, y: jnp.polyfit(x, y, 2), rivals.parabola, lambda x, y: [x, y]),
    "permutation test": (stats.difference(stats.mean), rivals.half_sum, lambda x, y: [halves(x)]),
}
# Pairs of n and B, the most telling first. On a CPU the rivals would take hours over a GPU's.
SIZES = {
    "gpu": [(10_000, 100_000), (1_000, 10_000), (100_000, 10_000)],
    "cpu": [(1_000, 10_000), (100, 100_000), (10_000, 1_000)],
}
OURS = "jaxresample"
MOST_ERRORS = 6  # Of Monte Carlo error. Chance then fails a whole run less than once in 10,000.
NOTE = (
    "In brackets is the time as a multiple of jaxresample's, "
    "whose permutation test computes in float64 even for float32 data."
)
BUDGET = 480  # Seconds. Ten minutes then hold the imports and the last item too.


def available():
    try:
        return [jax.devices("cpu")[0], jax.devices("gpu")[0]]
    except RuntimeError:
        print("No GPU was found, so this measures the CPU alone.")
        return [jax.devices("cpu")[0]]


def columns(n):
    return np.random.default_rng(1).normal(size=(n, 100))


def halves(x):
    """Two groups end to end, one standard error apart: a wrong test cannot guess p = 0.16."""
    a, b = np.split(x, 2)
    return np.concatenate([a - a.mean() + 2 / np.sqrt(len(x)), b - b.mean()])


class Case(NamedTuple):
    """A row of the table. Its answer is the replicates, or for the test the p-value."""

    statistic: str
    n: int
    resamples: int
    dtype: str

    def __str__(self):
        return f"{self.statistic}, n = {self.n:,}, B = {self.resamples:,}, {self.dtype}"

    @property
    def is_test(self):
        return self.statistic == "permutation test"

    def data(self):
        x, noise = np.random.default_rng(0).normal(size=(2, self.n))
        data = STATISTICS[self.statistic][2](x, 1 + x + x**2 / 2 + noise)
        return [each.astype(self.dtype) for each in data]

    def time_ours(self, data, device):
        statistic = STATISTICS[self.statistic][0]
        options = {"key": 0, "n_resamples": self.resamples, "devices": [device], "progress": False}

        def test(pooled):
            groups = np.split(pooled, 2)
            return jrs.permutation_test(statistic, *groups, alternative="greater", **options).pvalue

        def bootstrap(*data):
            return jrs.bootstrap(statistic, *data, paired=True, **options).replicates

        return warm_time(test if self.is_test else bootstrap, data)

    def time_rival(self, rival, data, device):
        with rival(STATISTICS[self.statistic][1], self.n, self.resamples, device) as replicates:

            def answer(*data):
                found = replicates(*data)
                if found.dtype != self.dtype or len(found) != self.resamples:
                    raise ValueError(f"It gave {len(found):,} replicates in {found.dtype}.")
                if self.is_test:
                    return (1 + (found >= data[0][: self.n // 2].sum()).sum()) / (1 + len(found))
                return found

            return warm_time(answer, data)

    def summary(self, answer):
        """The p-value or the first two moments, and the variances of their Monte Carlo errors."""
        answer = answer.astype(float)
        if self.is_test:
            return answer, answer * (1 - answer) / self.resamples
        terms = answer, (answer - answer.mean(0)) ** 2
        return np.array([t.mean(0) for t in terms]), np.array([t.var(0) / len(t) for t in terms])

    def check(self, answer, ours):
        if answer.shape != ours.shape:
            raise ValueError(f"Its answer has shape {answer.shape}, and ours {ours.shape}.")
        (found, variance), (expected, our_variance) = self.summary(answer), self.summary(ours)
        errors = np.max(np.abs(found - expected) / np.sqrt(variance + our_variance))
        if not errors <= MOST_ERRORS:
            raise ValueError(f"Its answer is {errors:.3g} Monte Carlo errors from ours.")


def warm_time(function, data):
    def run():
        return np.asarray(function(*data))

    run()
    return best_time(run, most=3, budget=1)


def every_case(device):
    return [
        Case(statistic, n, resamples, dtype)
        for n, resamples in SIZES[device.platform]
        for dtype in ("float32", "float64")
        for statistic in STATISTICS
    ]


def measure(case, devices, contenders):
    """The row's times, where None marks a failure, and the failures by name."""
    cpu, device, data = devices[0], devices[-1], case.data()
    timers = {OURS: partial(case.time_ours, data, device)}
    timers |= {
        name: partial(case.time_rival, contenders[name], data, device) for name in contenders
    }
    if device != cpu and (case.n, case.resamples) == SIZES[device.platform][0]:
        timers[f"{OURS} on the CPU"] = partial(case.time_ours, data, cpu)
    seconds, failures = {}, {}
    for name, timer in timers.items():
        try:
            seconds[name], answer = timer()
            if name == OURS:
                ours = answer
            case.check(answer, ours)
        except Exception as error:  # The checks may then show why.
            seconds[name], failures[f"{name} on {case}"] = None, gpu_checks.failure(error)
            if name == OURS:
                break  # No other answer could be checked.
    return case._asdict() | {"device": device.device_kind, "seconds": seconds}, failures


def measure_all(only=""):
    devices = available()
    contenders = rivals.available(devices[-1])
    cases = [case for case in every_case(devices[-1]) if only in str(case)]
    return {str(case): measure(case, devices, contenders)[0] for case in cases}


def distinct(values):
    return list(dict.fromkeys(values))


def timed_names(rows):
    return distinct(name for row in rows for name in row["seconds"])


def cell(seconds, name):
    if name not in seconds:
        return ""
    if seconds[name] is None:
        return "FAILED"
    ratio = "" if name == OURS else f" ({seconds[name] / seconds[OURS]:,.2f}x)"
    return duration(seconds[name]) + ratio


def table(figures):
    rows = figures.values()
    names, device = timed_names(rows), "".join(distinct(row["device"] for row in rows))
    lines = [
        [row["statistic"], f"{row['n']:,}", f"{row['resamples']:,}", row["dtype"]]
        + [cell(row["seconds"], name) for name in names]
        for row in rows
    ]
    header = [f"Warm, on {device}", "n", "B", "precision", *names]
    return f"{markdown(header, lines)}\n\n{NOTE}"


def chart(figures, path):
    rows = [row for row in figures.values() if row["seconds"][OURS]]
    if not rows:
        return
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print("matplotlib is missing, so there is no chart.")
        return
    sizes = distinct((row["n"], row["resamples"]) for row in rows)
    dtypes, names = distinct(row["dtype"] for row in rows), timed_names(rows)
    figure = Figure(figsize=(10, 1 + 2.4 * len(sizes)), layout="constrained")
    axes = figure.subplots(len(sizes), len(dtypes), sharex=True, sharey=True, squeeze=False)
    marks = {}
    for row in rows:
        ax = axes[sizes.index((row["n"], row["resamples"])), dtypes.index(row["dtype"])]
        ax.set(title=f"n = {row['n']:,}, B = {row['resamples']:,}, {row['dtype']}", xscale="log")
        ax.grid(alpha=0.3)
        for at, name in enumerate(names):
            height = list(STATISTICS).index(row["statistic"]) + 0.12 * (at - (len(names) - 1) / 2)
            seconds = row["seconds"].get(name) or np.nan
            (marks[name],) = ax.plot(seconds, height, "os^Dx"[at], color=f"C{at}")
    ax.set_yticks(range(len(STATISTICS)), STATISTICS)
    ax.set_ylim(len(STATISTICS) - 0.5, -0.5)
    figure.supxlabel(f"Seconds for a warm call on {rows[0]['device']}: left is faster")
    figure.legend(marks.values(), marks, loc="outside upper center", ncols=len(names))
    figure.savefig(path)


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


def take_times(report, case, devices, contenders):
    row, failures = measure(case, devices, contenders)
    report["times"][str(case)] = row
    report["checks"] |= failures
    return ", ".join(f"{name} {cell(row['seconds'], name)}" for name in row["seconds"])


def take_check(report, name, check, devices):
    found = report["checks"][name] = gpu_checks.outcome(check, devices[0], devices[-1])
    return "ok" if found["passed"] else f"FAILED {found}"


def items_left(report, devices, contenders, with_checks):
    """What the report lacks, by name and in order. Each item adds itself to the report."""
    items = {
        str(case): partial(take_times, report, case, devices, contenders)
        for case in every_case(devices[-1])
    }
    for name, check in (gpu_checks.every_check() if with_checks else {}).items():
        items[name] = partial(take_check, report, name, check, devices)
    done = report["times"] | report["checks"]
    return {name: item for name, item in items.items() if name not in done}


def work_through(items, report, folder, deadline):
    """Start items until the deadline, and save after each."""
    report["not_done"] = list(items)
    save("devices", report, folder)
    for at, (name, item) in enumerate(items.items(), 1):
        if monotonic() >= deadline:
            break
        verdict = item()
        report["not_done"].remove(name)
        save("devices", report, folder)
        print(f"[{at}/{len(items)}] {name}: {verdict}", flush=True)


def conclude(report, path):
    checks, not_done = report["checks"], report["not_done"]
    failed = [name for name, outcome in checks.items() if not outcome["passed"]]
    print(f"\n{table(report['times'])}\n")
    print(f"{len(checks) - len(failed)} of {len(checks)} checks passed.")
    if not report["gpu"]:
        print("No GPU was checked: any checks compared the CPU with itself.")
    if not_done:
        print(
            f"The budget left {len(not_done)} undone, which --resume runs: {'; '.join(not_done)}."
        )
    print(f"Wrote {path}")
    if report["gpu"]:
        print("Please send us that file. It holds no name, path or data of yours.")
    if failed:
        sys.exit(f"Failed: {'; '.join(failed)}.")


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    add = parser.add_argument
    add(
        "--budget",
        type=float,
        default=BUDGET,
        help=f"start nothing after this many seconds ({BUDGET})",
    )
    add("--out", type=Path, default=RESULTS, help="the folder for devices.json and devices.png")
    add("--resume", action="store_true", help="keep that folder's results, and run the rest")
    add("--chart", type=Path, help="another path for the chart")
    add("--skip-checks", action="store_true", help="only measure the times")
    return parser.parse_args(arguments)


def main(arguments=None):
    options = parse(arguments)
    deadline, path = monotonic() + options.budget, options.out / "devices.json"
    devices = available()
    contenders = rivals.available(devices[-1])
    setting = {
        "machine": machine(),
        "jaxresample": jrs.__version__,
        "rivals": list(contenders),
        "gpu": described(devices[1]) if len(devices) > 1 else None,
    }
    report = setting | {"times": {}, "checks": {}}
    if options.resume and path.exists():
        report = json.loads(path.read_text())
        if not setting.items() <= report.items():
            sys.exit(f"{path} is from another machine or other packages. Leave out --resume.")
    items = items_left(report, devices, contenders, not options.skip_checks)
    work_through(items, report, options.out, deadline)
    chart(report["times"], options.chart or options.out / "devices.png")
    conclude(report, path)


if __name__ == "__main__":
    main()
