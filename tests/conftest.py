import gc
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is nearly all compilation. Benchmarks and subprocess tests keep the default.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Tracing makes many small objects, and each full collection would walk every imported library.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def line30():
    return np.loadtxt(Path(__file__).parent / "data/line30.csv", delimiter=",", skiprows=1).T


@pytest.fixture
def normal25():
    return np.loadtxt(Path(__file__).parent / "data/normal25.csv", skiprows=1)


@pytest.fixture
def compiles():
    """A list that grows by one for each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
