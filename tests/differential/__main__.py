"""Runs generated cases, prints disagreements, refusals and a tally, and fails if one disagreed."""

import argparse
import collections
import gc
import importlib
import itertools
import re
import sys
import time

import jax

from tests.differential.calls import is_traced_numpy
from tests.differential.cases import generate
from tests.differential.verdicts import FAILURES, UNWANTED, check

_CASES_BETWEEN_SWEEPS = 100


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="the first case's seed")
    parser.add_argument("--replay", type=int, nargs="+", metavar="SEED", help="show these in full")
    parser.add_argument("--optimise", action="store_true", help="compile as users do: slower")
    parser.add_argument("--show", nargs="+", default=[], metavar="OUTCOME", help="such as refused")
    parser.add_argument("--numpy", action="store_true", help="only traced NumPy and pandas code")
    chosen = parser.parse_args()
    if not chosen.optimise:
        importlib.import_module("tests.conftest")
    gc.freeze()
    gc.set_threshold(50_000)

    seeds = itertools.count(chosen.seed)
    if chosen.numpy:
        seeds = (seed for seed in seeds if is_traced_numpy(generate(seed)))
    seeds = chosen.replay or itertools.islice(seeds, chosen.cases)
    tally, remarks, start = collections.Counter(), collections.Counter(), time.process_time()
    for done, seed in enumerate(seeds, 1):
        case = generate(seed)
        verdicts = check(case)
        if chosen.replay or verdicts[-1].outcome in (*UNWANTED, *chosen.show):
            _show(case, verdicts, with_data=bool(chosen.replay))
        for each in verdicts:
            tally[each.outcome] += 1
            if each.outcome in ("refused", "undefined"):
                remarks[each.outcome, _gist(each.detail)] += 1
            remarks.update(("warning", _gist(message)) for message in each.warnings)
        if done % _CASES_BETWEEN_SWEEPS == 0:
            print(f"after {done} cases: {dict(tally)}\n", flush=True)
            jax.clear_caches()  # JAX would keep every program, and run out of memory.
            gc.collect()

    for (kind, gist), count in sorted(remarks.items()):
        print(f"{count:5}  {kind}: {gist}")
    seconds = (time.process_time() - start) / done
    print(f"{done} cases, {seconds:.2f} s of CPU each, JAX {jax.__version__}")
    print(f"Runs: {dict(tally)}")
    return any(tally[each] for each in FAILURES)


def _show(case, verdicts, with_data):
    print(case)
    for table in case.samples if with_data else []:
        for name in case.function.columns:
            print(f"{name} = {table[name].tolist()}")
    for each in verdicts:
        print(f"{each.mode}: {each.outcome.upper()} {each.detail}", *each.warnings, sep="\n  ")
    print(flush=True)


def _gist(message):
    """Shorten a message, so that those of one kind are counted together."""
    return re.sub(r"-?\d[\d.,e]*", "#", re.split(r"\n|: (?!.*:)|\. ", message)[0])[:90]


if __name__ == "__main__":
    sys.exit(main())
