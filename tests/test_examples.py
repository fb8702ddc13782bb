"""The scripts for rows beyond one machine's memory, each in processes of its own."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jaxresample as jrs
from tests.helpers import close

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "docs/examples"


def in_two_processes(script, folder, suffix, *arguments):
    """What each of them saved."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, EXAMPLES / script, "--coordinator", address, "--processes", "2"]
    paths = [folder / f"{rank}.{suffix}" for rank in range(2)]
    workers = [
        subprocess.Popen([*command, *arguments, "--process", str(rank), "--save", path])
        for rank, path in enumerate(paths)
    ]
    try:
        assert [worker.wait(timeout=120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    return list(map(np.load, paths))


def test_rows_in_two_processes(tmp_path):
    saved = in_two_processes("sharded_rows.py", tmp_path, "npz", "--rows", "5001")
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
