"""Time and peak memory of rows in pieces, beside the same call on a table in memory.

Each runs in a process of its own. Pieces are shifted copies of one block, made as they are read.
"""

import json
import sys

import numpy as np

import jaxresample as jrs
from benchmarks.harness import duration, in_fresh_process, markdown, peak_mebibytes, timed

PIECE, RESAMPLES = 1_000_000, 100
IN_MEMORY = "in memory, 20,000,000 rows"
CASES = {
    IN_MEMORY: 20,
    "in pieces, 20,000,000 rows": 20,
    "in pieces, 60,000,000 rows": 60,
    "in pieces, 200,000,000 rows": 200,
}


def measure(name):
    block = np.random.default_rng(0).normal(1e9, size=PIECE)

    def pieces(count):
        return (block + at % 2 for at in range(count))

    def run(data):
        # Kept replicates would cost the table in memory a jackknife for BCa too.
        options = {"key": 0, "n_resamples": RESAMPLES, "keep_replicates": False, "progress": False}
        return jrs.bootstrap(lambda v: v.std(), data, scheme=jrs.schemes.Poisson(), **options)

    count = CASES[name]
    table = np.concatenate(list(pieces(count))) if name == IN_MEMORY else None
    run(jrs.Batches(pieces(1)) if table is None else table)
    warm, result = timed(lambda: run(jrs.Batches(pieces(count)) if table is None else table))
    np.testing.assert_allclose(result.estimate, np.sqrt((block - 1e9).var() + 0.25), rtol=1e-9)
    return {"warm": warm, "peak_mib": peak_mebibytes(), "ns_a_row": 1e9 * warm / count / PIECE}


def measure_all(only=""):
    wanted = [name for name in CASES if only in name]
    return {name: in_fresh_process(__name__, name) for name in dict.fromkeys([IN_MEMORY, *wanted])}


def table(figures):
    rows = [
        [
            name,
            duration(found["warm"]),
            f"{found['ns_a_row']:.0f} ns",
            f"{found['ns_a_row'] / figures[IN_MEMORY]['ns_a_row']:.2f}\N{MULTIPLICATION SIGN}",
            f"{found['peak_mib']:,.0f} MiB",
        ]
        for name, found in figures.items()
    ]
    header = ["Work", "Time", "For each row", "Over in memory", "Peak memory"]
    return markdown(header, rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
