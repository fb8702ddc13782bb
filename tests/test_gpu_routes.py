"""A GPU's branches, forced on the CPU, and the command that checks them on a real one."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxresample as jrs
from benchmarks import devices, gpu_checks, harness
from jaxresample._analysis import padding
from jaxresample._engine import room
from tests.every_method import CALLS, MORE_CALLS, X, Y, line, parabola
from tests.gpu_routes import as_on_a_gpu
from tests.helpers import close, drawn_rows

EVERY_CALL = CALLS | MORE_CALLS


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_CALL)
def test_a_gpus_routes_give_the_cpus_results(name):
    with as_on_a_gpu():
        found = EVERY_CALL[name](X, Y, 0)
    assert np.isfinite(found).all()
    close(found, EVERY_CALL[name](X, Y, 0), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bootstrap", "sums: lstsq", "weights: median"])
def test_so_do_those_for_samples_too_large_to_pad(name, monkeypatch):
    x, y = np.random.default_rng(1).normal(size=(2, 40))
    expected = EVERY_CALL[name](x, y, 0)
    monkeypatch.setattr(padding, "LARGEST_CAPACITY", 0)
    with as_on_a_gpu():
        close(EVERY_CALL[name](x, y, 0), expected)


@pytest.mark.slow
def test_so_do_its_traced_routes(x64):
    with as_on_a_gpu():
        found = jax.jit(CALLS["bootstrap"])(X, Y, 0)
    close(found, CALLS["bootstrap"](X, Y, 0))


def test_a_gpu_draws_the_rows_that_a_cpu_does():
    on_cpu = {rows: drawn_rows(rows, 5) for rows in (7, 1025)}
    with as_on_a_gpu() as taken:
        for rows, expected in on_cpu.items():
            np.testing.assert_array_equal(drawn_rows(rows, 5), expected)
    assert taken


@pytest.mark.slow
def test_the_calls_hold_the_forms_that_they_name():
    assert {jrs.explain(each, X, Y, paired=True).form for each in (line, parabola)} == {"sums"}
    assert jrs.explain(lambda x: jax.numpy.median(x), X).form == "weights"


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Runs it briefly, and gives what it printed and the file that it wrote."""
    monkeypatch.setattr(harness, "RESULTS", tmp_path)
    monkeypatch.setattr(devices, "RESAMPLES", 100)
    monkeypatch.setattr(devices, "STATISTICS", {"stats.mean": jrs.stats.mean})

    def run():
        try:
            devices.main(["--chart", str(tmp_path / "chart.png")])
        except SystemExit as stop:
            print(f"Exit: {stop}")
        assert (tmp_path / "chart.png").exists()
        return capsys.readouterr().out, json.loads((tmp_path / "devices.json").read_text())

    return run


@pytest.mark.slow
def test_the_command_says_when_there_is_no_gpu(command, monkeypatch):
    found = jax.devices
    monkeypatch.setattr(jax, "devices", lambda kind: found("absent" if kind == "gpu" else kind))
    printed, report = command()
    assert printed.count("No GPU was found") == 1
    assert "Exit" not in printed
    assert (report["gpu"], report["checks"]) == (None, {})
    assert list(report["seconds"]) == ["cpu, float32", "cpu, float64"]


@pytest.mark.slow
def test_the_command_reports_what_passes_and_what_fails(command, monkeypatch):
    def crash(cpu, gpu):
        raise OSError(f"cannot read {Path.home() / 'library.so'}")

    every = gpu_checks.every_check()
    sound = ["poisson, float64", "poisson, float32", "full precision in products"]
    checks = {name: every[name] for name in [*sound, "running out of memory"]}
    faults = {
        "wrong": lambda *_: (X + 1e-6, X, 1e-8),
        "missing": lambda *_: (X * np.nan, X, 1e-8),
        "crash": crash,
    }
    monkeypatch.setattr(gpu_checks, "every_check", lambda: checks | faults)
    monkeypatch.setattr(room, "memory_of", lambda _: (2**23, 2**23))
    monkeypatch.setattr(devices, "available", lambda: jax.devices("cpu")[:2])
    printed, report = command()
    assert [name for name, each in report["checks"].items() if each["passed"]] == list(checks)
    assert "Exit: Failed: wrong; missing; crash." in printed
    assert report["checks"]["crash"]["error"] == "OSError: cannot read <path>"
    assert report["gpu"]["packages"]["jaxlib"]
