"""An interval is one `Method` and one line in the table."""

import sys
import types

import numpy as np
import pytest

import jaxresample as jrs
from jaxresample._bootstrap import intervals
from jaxresample._bootstrap.intervals.base import Method
from tests.helpers import MIXTURE, close


@pytest.fixture(autouse=True)
def _uniform_interval(monkeypatch):
    def uniform(boot, request):
        return lambda level: boot.estimate + (2 * level - 1) * boot.se

    file = types.SimpleNamespace(UNIFORM=Method(uniform, ranks=False))
    monkeypatch.setitem(sys.modules, f"{intervals.__name__}.uniform", file)
    monkeypatch.setitem(intervals.METHODS, "uniform", "uniform:UNIFORM")


def test_a_registered_interval_is_known_to_a_result():
    boot = jrs.bootstrap(jrs.stats.mean, MIXTURE, key=0)
    ends = boot.estimate + np.array([-0.8, 0.8]) * boot.se
    close(boot.ci(0.8, "uniform"), ends)
    close(boot.to_frame(0.8, "uniform")[["low", "high"]].iloc[0], ends)
    close(boot.pvalue(ends[0], method="uniform"), 0.2, 1e-7)
    with pytest.raises(ValueError, match="'uniform'"):
        boot.ci(method="unknown")


def test_a_registered_interval_is_known_to_groups():
    groups = jrs.bootstrap(jrs.stats.mean, MIXTURE, by=np.arange(100) % 2, key=0)
    frame = groups.to_frame(0.8, "uniform")
    close(frame["high"], frame["estimate"] + 0.8 * frame["se"])
