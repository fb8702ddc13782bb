"""An A/B test, by user, on a Parquet data set that is larger than the memory it may use.

python event_log.py events --make 40000000   # write a made-up log
python event_log.py events                   # read it with pyarrow
python event_log.py events --duckdb          # or with DuckDB
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

import jaxresample as jrs

ROWS_IN_A_FILE = 1_000_000


def make(folder, rows):
    folder.mkdir(parents=True)
    for first in range(0, rows, ROWS_IN_A_FILE):
        rng, count = np.random.default_rng(first), min(ROWS_IN_A_FILE, rows - first)
        user, visits = rng.integers(50_000, size=count), rng.integers(1, 5, size=count)
        revenue = (visits * rng.exponential(1 + user % 7 + 0.1 * (user % 2))).round(1)
        arm = pa.array(["a", "b"]).take(user % 2)
        table = pa.table({"user": user, "arm": arm, "visits": visits, "revenue": revenue})
        pyarrow.parquet.write_table(table, folder / f"{first:012}.parquet", row_group_size=2**18)


def lift(d):
    a, b = (d.revenue.sum(where=d.arm == x) / d.visits.sum(where=d.arm == x) for x in "ab")
    return b / a - 1


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--make", type=int, metavar="ROWS", help="write a log, and stop")
parser.add_argument("--duckdb", action="store_true")
parser.add_argument("--resamples", type=int, default=1000)
parser.add_argument("--limit", type=float, default=1, help="fail if memory passes so many GiB")
options = parser.parse_args()
if options.make:
    make(options.folder, options.make)
    sys.exit()

if options.duckdb:
    import duckdb

    pieces = duckdb.read_parquet(f"{options.folder}/*.parquet").to_arrow_reader(2**17)
else:
    # With threads, Arrow reads ahead of a slower consumer and holds what it has read.
    pieces = pyarrow.dataset.dataset(options.folder).to_batches(use_threads=False)

by_user = jrs.schemes.Poisson(clusters="user")
boot = jrs.bootstrap(
    lift, jrs.Batches(pieces), scheme=by_user, key=0, n_resamples=options.resamples
)
print(f"{boot}\nlift {boot.estimate:.12f}, se {boot.se:.12f}")

if (status := Path("/proc/self/status")).exists():
    peak = int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20
    print(f"Peak memory: {peak:.2f} GiB")
    sys.exit(peak > options.limit)
