import collections
import gc
import os
import zlib
from pathlib import Path
from unittest import mock

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jaxresample._engine import device_memory
from tests.gpu_routes import as_on_a_gpu

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is nearly all compilation. OPTIMISE=1 compiles as users do.
UNOPTIMISED = os.environ.get("OPTIMISE") != "1"
jax.config.update("jax_disable_most_optimizations", UNOPTIMISED)
if UNOPTIMISED and jax.__version_info__ < (0, 11):
    # These halve that time again. Later versions abort on the first flag.
    quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    with mock.patch.dict(os.environ, XLA_FLAGS=quick):
        jax.block_until_ready(jax.numpy.ones(2) + 1)  # XLA reads its flags once, on first use.


settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # Before -m reads the marks.
def pytest_collection_modifyitems(items):
    """Keep the quick run quick: it takes a quarter of each table of cases."""
    tables = collections.defaultdict(list)
    for item in items:
        if not item.get_closest_marker("slow"):
            tables[item.nodeid.partition("[")[0]].append(item)
    for cases in tables.values():
        # Shuffled, since every fourth case in order might share one parameter's value.
        cases.sort(key=lambda item: zlib.crc32(item.nodeid.encode()))
        for item in cases[-(-len(cases) // 4) :]:
            item.add_marker(pytest.mark.slow)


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
    return np.loadtxt(Path(__file__).parent / "samples/line30.csv", delimiter=",", skiprows=1).T


@pytest.fixture
def normal25():
    return np.loadtxt(Path(__file__).parent / "samples/normal25.csv", skiprows=1)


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


@pytest.fixture(params=["cpu", "gpu"])
def either_platform(request):
    """Runs a test as it is, and again on a GPU's branches."""
    if request.param == "cpu":
        yield request.param
        return
    with as_on_a_gpu():
        device_memory._own_limits.entries.clear()
        yield request.param
