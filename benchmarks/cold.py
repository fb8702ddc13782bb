"""Times work that a new process does once, beside SciPy at its best ``batch``.

Each side runs in a process of its own, with no disk cache, default settings and the BCa interval.
"""

import compileall
import json
import subprocess
import sys

import numpy as np

from benchmarks.harness import ROOT, duration, in_fresh_process, markdown, timed

BATCHES = (300, 1000, 3000, None)
ROUNDS, WHOLE_ROUNDS = 3, 20
WHOLE_PROCESS = "a whole process: import, 100 rows, print an interval"
OURS = "import jaxresample as jrs; print(jrs.bootstrap(np.mean, x, key=0).ci())"
THEIRS = "import scipy.stats as s; print(s.bootstrap((x,), np.mean, batch={}).confidence_interval)"


def samples(sizes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=size) for size in sizes]


def in_a_loop(statistic, data):
    from jaxresample import bootstrap  # Names load lazily, and neither side's import is timed.

    return lambda: [bootstrap(statistic, x, key=0).ci() for x in data]


def after_others(statistic, data):
    in_a_loop(statistic, samples([len(x) - 2 for x in data]))()
    return in_a_loop(statistic, data)


def in_groups(statistic, data):
    from jaxresample import bootstrap

    x, labels = np.concatenate(data), np.repeat(np.arange(len(data)), list(map(len, data)))
    return lambda: [each.ci() for each in bootstrap(statistic, x, by=labels, key=0).values()]


def plain_median(v):
    import jax.numpy as jnp

    return jnp.median(v)


FIFTY = range(52, 250, 4)
THOUSAND = np.random.default_rng(1).integers(20, 201, 1000)
CASES = {
    "50 samples of 50 to 250 rows, `np.mean`, in a loop": (in_a_loop, np.mean, np.mean, FIFTY),
    "the same, `np.median`": (in_a_loop, np.median, np.median, FIFTY),
    "the same, plain `jnp.median(v)`": (in_a_loop, plain_median, np.median, FIFTY),
    "50 further sizes of `v.std()`, after a first 50": (
        after_others,
        lambda v: v.std(),
        np.std,
        FIFTY,
    ),
    "1,000 groups of 20 to 200 rows, `np.mean`, `by=`": (in_groups, np.mean, np.mean, THOUSAND),
    "the same, plain `v.std()`": (in_groups, lambda v: v.std(), np.std, THOUSAND),
}


def with_scipy(statistic, data):
    import scipy.stats

    def run(batch, data):
        return [
            scipy.stats.bootstrap((x,), statistic, batch=batch, rng=0).confidence_interval
            for x in data
        ]

    best = min(BATCHES, key=lambda batch: timed(lambda: run(batch, data[:: len(data) // 10]))[0])
    return lambda: run(best, data)


def measure(side, name):
    ours, statistic, numpy_statistic, sizes = CASES[name]
    data = samples(sizes)
    run = ours(statistic, data) if side == "ours" else with_scipy(numpy_statistic, data)
    seconds, intervals = timed(run)
    return seconds, float(np.mean(np.diff(intervals)))


def whole_process(script):
    script = f"import numpy as np; x = np.random.default_rng(0).normal(size=100); {script}"
    command = [sys.executable, "-c", script]
    return timed(lambda: subprocess.run(command, cwd=ROOT, check=True, capture_output=True))[0]


def compare(name):
    if name == WHOLE_PROCESS:
        compileall.compile_dir(ROOT / "jaxresample", quiet=1)  # As pip did for SciPy.
        scripts = [OURS, *map(THEIRS.format, BATCHES)]
        times = np.min([list(map(whole_process, scripts)) for _ in range(WHOLE_ROUNDS)], axis=0)
        return times[0], times[1:].min()
    sides = ("ours", "SciPy")
    runs = [[in_fresh_process(__name__, f"{x}:{name}") for x in sides] for _ in range(ROUNDS)]
    times, widths = np.min(runs, axis=0).T
    np.testing.assert_allclose(*widths, rtol=0.03, err_msg="The intervals' mean widths differ.")
    return tuple(times)


def measure_all(only=""):
    return {name: compare(name) for name in (*CASES, WHOLE_PROCESS) if only in name}


def table(figures):
    rows = [
        [name, duration(ours), duration(theirs), f"{ours / theirs:.2f}\N{MULTIPLICATION SIGN}"]
        for name, (ours, theirs) in figures.items()
    ]
    return markdown(["Work", "Time", "SciPy", "Time over SciPy's"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1].split(":", 1))))
