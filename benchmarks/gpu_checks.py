"""What ``benchmarks.devices`` checks on a GPU: every method, its products, and its memory."""

import re
import traceback
import warnings
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from jaxresample._engine.device_memory import ChunkLimit, memory_of
from tests.every_method import CALLS, MORE_CALLS, X, Y, parabola

# Each bounds the largest difference, as a share of the largest value.
TOLERANCES = {"float64": 1e-8, "float32": 2e-3}
FULL_FLOAT32 = 2e-5  # Products of ten bits miss by about 3e-4.
COMMONEST = [
    "bootstrap",
    "bootstrap of two samples",
    "bootstrap of a median",
    "permutation",
    "jackknife",
    "sums: polyfit",
    "clusters",
    "stratified",
    "bootstrap by group",
    "weights: median",
    "rows: differences",
    "auc",
    "k-fold",
    "host",
]
TRACED = ["bootstrap", "bootstrap of a median", "sums: polyfit", "permutation", "bootstrap error"]
LONG_ROWS = 100_000
COMPARED = 16


def on_both(call, dtype, cpu, gpu):
    def on(device):
        with jax.default_device(device):
            return np.asarray(call(X.astype(dtype), Y.astype(dtype), 0))

    return on(gpu), on(cpu), TOLERANCES[dtype]


def products(cpu, gpu):
    """A statistic that names no precision, against NumPy's float64."""
    x, matrix = np.random.default_rng(0).normal(size=(2, 256, 256)).astype(np.float32)

    def replicates(statistic, device):
        return jrs.bootstrap(statistic, x, key=0, n_resamples=COMPARED, devices=[device]).replicates

    found = replicates(jrs.verbatim(lambda v: (v @ matrix).max(axis=0)), gpu)
    exact = replicates(jrs.on_host(lambda v: (v.astype(float) @ matrix).max(axis=0)), cpu)
    return found, exact, FULL_FLOAT32


def first_replicates(statistic, data, count, cpu, gpu, **options):
    run = partial(jrs.bootstrap, jrs.verbatim(statistic), *data, paired=True, key=0)
    found = run(n_resamples=count, devices=[gpu], **options).replicates[:COMPARED]
    return found, run(n_resamples=COMPARED, devices=[cpu]).replicates, TOLERANCES["float64"]


def large_decompositions(cpu, gpu):
    """In one chunk, these would take 32 GB."""
    data = np.random.default_rng(0).normal(size=(2, 1000))
    return first_replicates(parabola, data, 4096, cpu, gpu)


def wandering(v):
    """Its running totals must be stored, where a sum could be fused with the draws."""
    return jnp.cumsum(v).std()


def running_out(cpu, gpu):
    """A ``batch_size`` whose resamples alone are twice the device's memory."""
    # A CPU that runs out may swap or be killed, so there this only rehearses the call.
    count = COMPARED if gpu.platform == "cpu" else 2 * memory_of(gpu)[0] // (8 * LONG_ROWS)
    data = np.random.default_rng(0).normal(size=(1, LONG_ROWS))
    halve = mock.patch.object(
        ChunkLimit,
        "halved",
        autospec=True,
        side_effect=ChunkLimit.halved,
    )
    with halve as halved:
        found = first_replicates(wandering, data, count, cpu, gpu, batch_size=count)
    if gpu.platform != "cpu" and not halved.called:
        raise RuntimeError("The device never ran out of memory, so its recovery is untested.")
    return found


def every_check():
    """The checks by name, with the commonest calls first."""
    calls = CALLS | MORE_CALLS
    others = [name for name in calls if name not in COMMONEST]
    gradient = jax.grad(lambda x, y, key: calls["bootstrap"](x, y, key)[0])

    def compared(names, dtype):
        return {f"{name}, {dtype}": partial(on_both, calls[name], dtype) for name in names}

    return {
        **compared(COMMONEST, "float64"),
        "full precision in products": products,
        **compared(COMMONEST, "float32"),
        **{f"{n}, under jit": partial(on_both, jax.jit(calls[n]), "float32") for n in TRACED},
        "bootstrap, under grad": partial(on_both, gradient, "float32"),
        "chunks of large decompositions": large_decompositions,
        **compared(others, "float64"),
        **compared(others, "float32"),
        # Last, because a device that does not recover would fail every later check.
        "running out of memory": running_out,
    }


def failure(error):
    """Print the error in full, and return an outcome that names none of the user's files."""
    traceback.print_exception(error)
    without_paths = re.sub(r"\S*[/\\]\S*", "<path>", str(error).partition("\n")[0])
    return {"passed": False, "error": f"{type(error).__name__}: {without_paths[:300]}"}


def outcome(check, cpu, gpu):
    try:
        with warnings.catch_warnings(action="ignore", category=jrs.ResampleWarning):
            found, expected, tolerance = check(cpu, gpu)
        difference = float(np.abs(found - expected).max() / np.abs(expected).max())
    except Exception as error:
        return failure(error)
    if not np.isfinite(difference):
        return {"passed": False, "error": "A result is not finite."}
    return {"passed": difference <= tolerance, "difference": difference, "tolerance": tolerance}
