"""Runs the properties on fresh seeds, and linear algebra from several threads, for a set time.

    python -m benchmarks.stress --minutes 10 [--seed S]

The work is done in rounds, each in a process of its own. That lets the number of devices change,
lets the run outlive a hang or an abort, and returns the memory of compiled code.
"""

import argparse
import collections
import faulthandler
import itertools
import json
import resource
import secrets
import subprocess
import sys
import time

import numpy as np

from benchmarks.harness import ROOT

# The work of each round, its CPU devices, and its share of a cycle.
CYCLE = [
    ("properties", 1, 0.45),
    ("linear_algebra", 1, 0.15),
    ("properties", 2, 0.25),
    ("linear_algebra", 2, 0.075),
    ("linear_algebra", 4, 0.075),
]
LONGEST_CYCLE = 200  # Seconds.
MOST_MEGABYTES = 4000
_MARK = "stress: "


def property_cases(rng, devices):
    from tests.properties import catalogue, generators

    for name in itertools.cycle(rng.permutation(list(catalogue.PROPERTIES)).tolist()):
        for seed in generators.seeds_of(int(rng.integers(10**7))):
            yield f"python -m tests.properties {name} {seed}", catalogue.check, (name, seed)


def linear_algebra_cases(rng, devices):
    from tests.properties import linear_algebra

    for name in itertools.cycle(rng.permutation(linear_algebra.NAMES).tolist()):
        # A deadlock is a race, and is likeliest once nothing is left to compile.
        for threads in (1, 1, 2, 4):
            seed = int(rng.integers(10**7))
            call = f"linear_algebra.check({name!r}, {seed}, {threads}) on {len(devices)} device(s)"
            spread = devices if len(devices) > 1 else None
            yield call, linear_algebra.check, (name, seed, threads, spread)


def work(kind, device_count, seconds, patience, seed):
    """One round. It reports each case before running it, in case it never returns."""
    import jax

    def report(**event):
        print(_MARK + json.dumps(event), flush=True)

    deadline = time.monotonic() + seconds
    faulthandler.enable()
    faulthandler.dump_traceback_later(patience, exit=True)
    jax.config.update("jax_num_cpu_devices", device_count)
    cases = {"properties": property_cases, "linear_algebra": linear_algebra_cases}[kind]
    for label, check, arguments in cases(np.random.default_rng(seed), jax.devices("cpu")):
        report(started=label)
        faulthandler.dump_traceback_later(patience, exit=True)
        try:
            check(*arguments)
        except Exception as error:
            report(failed=f"{type(error).__name__}: {error}")
        if time.monotonic() > deadline:
            break
    report(megabytes=_peak_megabytes())


def _peak_megabytes():
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // unit


def run_round(kind, device_count, seconds, patience, seed):
    """Return the number of cases, and each failure's case and message."""
    order = json.dumps([kind, device_count, seconds, patience, seed])
    command = [sys.executable, "-m", "benchmarks.stress", "--round", order]
    count, label, megabytes, failures = 0, f"the start of a round of {kind}", None, []

    def fail(message):
        failures.append((label, message))
        print(f"FAILED {label}\n{message}\n", flush=True)

    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as child:
        for line in child.stdout:
            event = json.loads(line.removeprefix(_MARK)) if line.startswith(_MARK) else {}
            count, label = count + ("started" in event), event.get("started", label)
            megabytes = event.get("megabytes", megabytes)
            if "failed" in event:
                fail(event["failed"])
    if child.returncode:
        fail(
            f"It hung for {patience:g} s or crashed (exit {child.returncode}). See its stack above."
        )
    elif megabytes > MOST_MEGABYTES:
        fail(f"The round that ended with this case reached {megabytes:,} MB.")
    peak = "" if megabytes is None else f", peak {megabytes:,} MB"
    print(f"{kind}, {device_count} device(s): {count:,} cases, {len(failures)} failed{peak}")
    sys.stdout.flush()
    return count, failures


def stress(minutes, seed, patience):
    print(f"Seed {seed}", flush=True)
    deadline, cycle = time.monotonic() + 60 * minutes, min(60 * minutes, LONGEST_CYCLE)
    counts, failures = collections.Counter(), []
    for number, (kind, device_count, share) in enumerate(itertools.cycle(CYCLE)):
        seconds = share * cycle
        # However slow a case was, every kind of round gets a turn.
        if number >= len(CYCLE):
            seconds = min(seconds, deadline - time.monotonic())
        if seconds <= 0:
            break
        count, failed = run_round(kind, device_count, seconds, patience, [seed, number])
        counts[kind] += count
        failures += failed
    for label, message in failures:
        print(f"FAILED {label}: {message.strip().splitlines()[0]}")
    print(f"Seed {seed}: {counts.total():,} cases {dict(counts)}, {len(failures):,} failed")
    return int(bool(failures))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**9))
    parser.add_argument(
        "--patience", type=float, default=90, help="seconds that make a case a hang"
    )
    parser.add_argument("--round", type=json.loads, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.round:
        return work(*chosen.round)
    if chosen.minutes <= 0 or chosen.patience <= 0 or chosen.seed < 0:
        parser.error("--minutes and --patience must be positive, and --seed not negative")
    return stress(chosen.minutes, chosen.seed, chosen.patience)


if __name__ == "__main__":
    sys.exit(main())
