"""The scripts in the manual, each in processes of its own."""

import re
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import jaxresample as jrs
from tests.helpers import LAW, close
from tests.processes import ROOT, in_two_processes

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "docs/examples"


def on_two_hosts(script, folder, suffix, *more):
    """What each of them saved."""

    def arguments(address, rank):
        place = ["--coordinator", address, "--processes", "2", "--process", rank]
        return [EXAMPLES / script, *place, "--save", folder / f"{rank}.{suffix}", *more]

    in_two_processes(arguments)
    return [np.load(folder / f"{rank}.{suffix}") for rank in "01"]


def test_replicates_in_two_processes(tmp_path):
    alone = jrs.bootstrap(jrs.stats.corr, *LAW, key=0, n_resamples=10_001).replicates
    for found in on_two_hosts("cluster.py", tmp_path, "npy", "--resamples", "10001"):
        close(found, alone, rtol=1e-13)


def test_rows_in_two_processes(tmp_path):
    saved = on_two_hosts("sharded_rows.py", tmp_path, "npz", "--rows", "5001")
    x = np.concatenate([np.random.default_rng(rank).lognormal(size=5001) for rank in range(2)])
    alone = jrs.bootstrap(np.std, x, scheme=jrs.schemes.Poisson(), key=0, n_resamples=999)
    for found in saved:
        with found:
            close(found["replicates"], alone.replicates)
            close([*found["ci"], found["se"]], [*alone.ci(), alone.se])


def test_a_parquet_log_larger_than_the_memory_limit(tmp_path):
    def run(*arguments):
        command = [sys.executable, EXAMPLES / "event_log.py", tmp_path / "log", *arguments]
        return subprocess.check_output(command, text=True, timeout=120)

    rows, count, row_bytes = 38_000_000, 10, 3 * 8 + 5
    assert rows * row_bytes > 2**30
    run("--make", str(rows))
    users = pl.scan_parquet(tmp_path / "log").group_by("user").agg(pl.sum("revenue", "visits"))
    user, revenue, visits = users.collect(engine="streaming").to_numpy().T

    def lift(user, revenue, visits, weights):
        a, b = (weights * (user % 2 == arm) for arm in (0, 1))
        return (b @ revenue) / (b @ visits) / ((a @ revenue) / (a @ visits)) - 1

    options = {"scheme": jrs.schemes.Poisson(user), "key": 0, "n_resamples": count}
    expected = jrs.bootstrap(jrs.weighted(lift), user, revenue, visits, **options)
    for reader in ([], ["--duckdb"]):
        printed = run(*reader, "--resamples", str(count), "--limit", "1")
        found = re.search(r"lift (\S+), se (\S+)", printed).groups()
        close(list(map(float, found)), [expected.estimate, expected.se], atol=1e-10)
