"""``python -m benchmarks.devices``, which times and checks a real GPU."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from benchmarks import devices, gpu_checks, rivals
from benchmarks.harness import ROOT
from tests.every_method import CALLS, MORE_CALLS, X

EVERY_CHECK = gpu_checks.every_check()
TIMINGS = ["mean, n = 10, B = 20, float32", "mean, n = 10, B = 20, float64"]
OPTIONAL = (
    "arch cupy duckdb hypothesis matplotlib pandas polars pyarrow pytest sklearn statsmodels torch"
)


class Command:
    """The command with no GPU, two timings and three checks. Each takes a second of its clock."""

    def __init__(self, folder, capsys):
        self.folder, self.capsys = folder, capsys
        self.saved_before_each = []
        self.checks = dict.fromkeys("abc", self.item((X, X, 1e-8)))

    def item(self, value):
        def run(*_):
            self.saved_before_each.append(self.saved())
            return value

        return run

    def saved(self):
        return json.loads((self.folder / "devices.json").read_text())

    def run(self, *arguments):
        devices.main(["--out", str(self.folder), *arguments])
        return self.capsys.readouterr().out


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    command, found = Command(tmp_path / "new" / "folder", capsys), jax.devices
    monkeypatch.setattr(jax, "devices", lambda kind: found("absent" if kind == "gpu" else kind))
    monkeypatch.setattr(devices, "STATISTICS", {"mean": devices.STATISTICS["mean"]})
    monkeypatch.setattr(devices, "SIZES", {"cpu": [(10, 20)]})
    monkeypatch.setattr(rivals, "available", lambda device: {})
    monkeypatch.setattr(devices, "warm_time", command.item((0.5, X)))
    monkeypatch.setattr(devices, "monotonic", lambda: len(command.saved_before_each))
    monkeypatch.setattr(gpu_checks, "every_check", lambda: command.checks)
    return command


def test_it_times_first_and_saves_after_each_item(command):
    command.run()
    saves, order = [*command.saved_before_each, command.saved()], [*TIMINGS, *"abc"]
    assert [each["not_done"] for each in saves] == [order[at:] for at in range(6)]
    assert [len(each["times"]) + len(each["checks"]) for each in saves] == list(range(6))
    assert {each.name for each in command.folder.iterdir()} == {"devices.json", "devices.png"}


def test_it_says_that_no_gpu_was_checked(command):
    assert "3 of 3 checks passed.\nNo GPU was checked" in command.run()
    assert command.saved()["gpu"] is None


@pytest.mark.parametrize("budget", [0, 1, 3])
def test_it_stops_at_the_budget_and_resumes_there(command, budget):
    left = [*TIMINGS, *"abc"][budget:]
    assert f"{'; '.join(left)}.\nWrote" in command.run("--budget", str(budget))
    assert command.saved()["not_done"] == left
    assert "undone" not in command.run("--resume")
    assert len(command.saved_before_each) == 5
    assert list(command.saved()["checks"]) == list("abc")


def test_it_does_not_resume_the_run_of_another_machine(command, monkeypatch):
    command.run("--budget", "0")
    monkeypatch.setattr(devices, "machine", lambda: "another")
    with pytest.raises(SystemExit, match="another machine"):
        command.run("--resume")


def test_it_can_skip_the_checks_and_draw_elsewhere(command, tmp_path):
    command.run("--skip-checks", "--chart", str(tmp_path / "chart.png"))
    assert (command.saved()["checks"], command.saved()["not_done"]) == ({}, [])
    assert (tmp_path / "chart.png").exists()


def test_it_reports_failures_and_goes_on(command, monkeypatch):
    def crash(*_):
        raise OSError(f"cannot read {Path.home() / 'library.so'}")

    faults = {"wrong": lambda *_: (X + 1e-6, X, 1e-8), "nan": lambda *_: (X * np.nan, X, 1e-8)}
    command.checks = faults | {"crash": crash} | command.checks
    monkeypatch.setattr(devices, "warm_time", crash)
    monkeypatch.setattr(devices, "available", lambda: jax.devices("cpu")[:2])
    timings = "; ".join(f"jaxresample on {name}" for name in TIMINGS)
    with pytest.raises(SystemExit, match=f"Failed: {timings}; wrong; nan; crash.$"):
        command.run()
    report = command.saved()
    assert [name for name, each in report["checks"].items() if each["passed"]] == list("abc")
    assert report["checks"]["crash"]["error"] == "OSError: cannot read <path>"
    assert report["gpu"]["packages"]["jaxlib"]


@pytest.mark.parametrize("platform", devices.SIZES)
def test_every_statistic_comes_first_at_the_most_telling_size(platform):
    first = devices.every_case(SimpleNamespace(platform=platform))[:6]
    assert [case.statistic for case in first] == list(devices.STATISTICS)
    assert {(case.n, case.resamples) for case in first} == {devices.SIZES[platform][0]}


def test_it_runs_end_to_end_at_a_tiny_size(monkeypatch, tmp_path, capsys):
    cases = [devices.Case(name, 30, 500, "float32") for name in ("mean", "permutation test")]
    monkeypatch.setattr(devices, "every_case", lambda device: cases)
    monkeypatch.setattr(devices, "SIZES", {"cpu": [(30, 500)]})
    monkeypatch.setattr(devices, "available", lambda: jax.devices("cpu")[:2])
    monkeypatch.setattr(rivals, "available", lambda device: {"vmap": rivals.with_vmap})
    monkeypatch.setattr(gpu_checks, "every_check", lambda: dict([*EVERY_CHECK.items()][:1]))
    devices.main(["--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| precision | jaxresample | vmap | jaxresample on the CPU |" in printed
    assert "| permutation test | 30 | 500 | float32 |" in printed
    assert "1 of 1 checks passed." in printed
    assert (tmp_path / "devices.png").read_bytes().startswith(b"\x89PNG")


def test_the_commonest_calls_come_first_and_none_is_left_out():
    names = list(EVERY_CHECK)
    assert names[: len(gpu_checks.COMMONEST)] == [f"{x}, float64" for x in gpu_checks.COMMONEST]
    assert names[-1] == "running out of memory"
    assert {f"{x}, float{bits}" for x in CALLS | MORE_CALLS for bits in (32, 64)} <= set(names)


@pytest.mark.slow
def test_real_checks_pass_without_the_optional_packages(tmp_path):
    names = [
        "bootstrap by group, float64",
        "pieces with clusters, float32",
        "full precision in products",
        "running out of memory",
    ]
    script = f"""
import sys
sys.modules.update(dict.fromkeys({OPTIONAL.split()}))
from benchmarks import devices, gpu_checks
checks = gpu_checks.every_check()
gpu_checks.every_check = lambda: {{name: checks[name] for name in {names}}}
devices.STATISTICS, devices.SIZES = {{"mean": devices.STATISTICS["mean"]}}, {{"cpu": [(10, 200)]}}
devices.main(["--out", sys.argv[1]])
"""
    command = [sys.executable, "-c", script, tmp_path]
    printed = subprocess.check_output(command, cwd=ROOT, text=True)
    assert "no chart" in printed
    assert "| mean | 10 | 200 | float64 |" in printed
    report = json.loads((tmp_path / "devices.json").read_text())
    assert [name for name, each in report["checks"].items() if each["passed"]] == names
    assert report["rivals"] == ["vmap"]
