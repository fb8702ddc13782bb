"""Timing, fresh processes, and the files that figures are published in."""

import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
PACKAGES = ["jax", "numpy", "scipy", "arch", "foostrap", "resample", "statax", "scikit-learn"]


def timed(function):
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def best_time(function, most=7, budget=2.0):
    """The least of up to ``most`` runs, stopping once ``budget`` seconds are spent."""
    times = []
    while len(times) < most and sum(times) < budget:
        seconds, value = timed(function)
        times.append(seconds)
    return min(times), value


def peak_mebibytes():
    if (status := Path("/proc/self/status")).exists():  # There getrusage counts the parent's too.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(module, name):
    """Run ``python -m module name``, which prints JSON last: no cache or memory is inherited."""
    done = subprocess.run(
        [sys.executable, "-m", module, name],
        cwd=ROOT,
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    named = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    vectors = cpuinfo.exists() and ("AVX-512" if "avx512f" in cpuinfo.read_text() else None)
    versions = []
    for package in PACKAGES:
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"{package} not installed")
    cpu = named[1] if named else platform.processor()
    return (
        f"{cpu}, {os.cpu_count()} cores, {vectors or 'no AVX-512'}; "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def duration(seconds):
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def save(name, figures, folder=RESULTS):
    """Replace the file in one step, so that a kill leaves the old one or the new."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f"{name}.json.part"
    draft.write_text(json.dumps(figures, indent=1) + "\n")
    draft.replace(folder / f"{name}.json")


def publish(page, name, text, write):
    """Print ``text``, and if ``write`` put it between the page's markers for ``name``."""
    print(f"\n{text}\n", flush=True)
    if write:
        path, start, end = ROOT / "docs" / page, f"<!-- {name} -->", f"<!-- /{name} -->"
        before, rest = path.read_text(encoding="utf-8").split(start)
        path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", encoding="utf-8")
