"""The rivals of ``benchmarks.devices``, and the check that keeps a wrong one out of its table."""

import sys
from contextlib import contextmanager
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from benchmarks import devices, rivals

CPU = jax.devices("cpu")[0]
BY_NUMPY = {
    "mean": np.mean,
    "correlation": lambda x, y: np.corrcoef(x, y)[0, 1],
    "100 columns": lambda table: table.mean(0),
    "plain median": np.median,
    "polyfit": lambda x, y: np.polyfit(x, y, 2),
}


@pytest.fixture(autouse=True)
def numpy_as_cupy(monkeypatch):
    pool = SimpleNamespace(free_all_blocks=lambda: None)
    extras = {
        "asnumpy": np.asarray,
        "get_default_memory_pool": lambda: pool,
        "cuda": SimpleNamespace(is_available=lambda: True),
        "random": np.random,
    }
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(**vars(np) | extras))


@pytest.fixture(params=["vmap", "torch", "cupy"])
def rival(request, monkeypatch):
    if request.param == "torch":
        pytest.importorskip("torch")
    monkeypatch.setattr(rivals, "CHUNK_ROWS", {"cpu": 9000})  # Several chunks, and rows to spare.
    return getattr(rivals, f"with_{request.param}")


@pytest.mark.parametrize("name", BY_NUMPY)
def test_a_rival_gives_what_numpy_does_on_the_same_rows(rival, name, rng, monkeypatch):
    rows, data = rng.integers(30, size=(1, 30)), devices.Case(name, 30, 1, "float64").data()
    monkeypatch.setattr(rivals.Jax, "rows", lambda self: rows[0])
    monkeypatch.setattr(rivals.Torch, "rows", lambda self: self.torch.as_tensor(rows))
    monkeypatch.setattr(rivals.Cupy, "rows", lambda self: rows)
    with rival(devices.STATISTICS[name][1], 30, 1, CPU) as replicates:
        expected = BY_NUMPY[name](*(each[rows[0]] for each in data))
        np.testing.assert_allclose(replicates(*data)[0], expected, atol=1e-12)


@pytest.mark.parametrize("name", ["100 columns", "permutation test"])
def test_a_rival_draws_as_we_do(rival, name):
    row, failures = devices.measure(devices.Case(name, 30, 1001, "float32"), [CPU], {"it": rival})
    assert not failures
    assert row["seconds"]["it"] > 0


@pytest.mark.parametrize(
    ("name", "spoil", "complaint"),
    [
        ("mean", lambda r: r + r.std() / 2, "Monte Carlo errors"),
        ("mean", lambda r: r.mean() + (r - r.mean()) * 0.8, "Monte Carlo errors"),
        ("mean", lambda r: r * np.nan, "Monte Carlo errors"),
        ("mean", lambda r: r[:, None], "shape"),
        ("mean", lambda r: r[::2], "1,000 replicates"),
        ("mean", lambda r: r.astype(np.float32), "in float32"),
        ("permutation test", np.sort, None),
        ("permutation test", np.zeros_like, "Monte Carlo errors"),
    ],
)
def test_only_a_right_rival_posts_a_time(name, spoil, complaint):
    @contextmanager
    def spoilt(*arguments):
        with rivals.with_cupy(*arguments) as replicates:
            yield lambda *data: spoil(replicates(*data))

    row, failures = devices.measure(devices.Case(name, 30, 2000, "float64"), [CPU], {"it": spoilt})
    assert [complaint in each["error"] for each in failures.values()] == [True] * bool(complaint)
    assert ("FAILED" in devices.table({name: row})) == bool(complaint)


def test_a_rival_is_left_out_unless_it_can_use_our_device(monkeypatch):
    without_cuda = SimpleNamespace(__version__="2", cuda=SimpleNamespace(is_available=bool))
    monkeypatch.setitem(sys.modules, "torch", without_cuda)
    gpu = SimpleNamespace(platform="gpu")
    assert list(rivals.available(CPU)) == ["vmap", "PyTorch 2"]
    assert list(rivals.available(gpu)) == ["vmap", f"CuPy {np.__version__}"]
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert list(rivals.available(gpu)) == ["vmap"]
