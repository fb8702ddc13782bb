"""Nothing may wait on XLA's threads from one of them, and Ctrl-C is prompt."""

import os
import re
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jrs
from jaxresample._jaxpr.graph import nested_graphs, trace
from jaxresample._jaxpr.linalg import LAPACK
from tests.helpers import close, drawn_rows

TABLE = np.random.default_rng(1).normal(size=(20, 4))


def in_a_loop(a, xp=jnp):
    def step(_, total):
        return total + xp.linalg.cholesky(a.T @ a + total * xp.eye(4))[-1, -1]

    return step(1, step(0, 0.0)) if xp is np else lax.fori_loop(0, 2, step, 0 * a[0, 0])


WAITERS = {
    "lstsq": lambda a, xp=jnp: xp.linalg.lstsq(a[:, :3], a[:, 3])[0],
    "solve": lambda a, xp=jnp: xp.linalg.solve(a.T @ a, a.sum(axis=0)),
    "custom derivative": lambda a, xp=jnp: xp.linalg.pinv(a.T @ a)[0],
    "own batch": lambda a, xp=jnp: xp.linalg.svd(a.reshape(2, 10, 4), compute_uv=False),
    "loop": in_a_loop,
    "fft": lambda a, xp=jnp: xp.fft.irfft2(abs(xp.fft.rfft2(a)))[1] + xp.fft.ifft2(a).real[1],
}


def batches(graph):
    """How many matrices or series each call gets on a CPU."""
    for equation in graph.equations:
        name, inner = equation.primitive.name, list(nested_graphs(equation))
        if name in LAPACK or name == "fft":
            yield np.prod(equation.invars[0].aval.shape[: -1 if name == "fft" else -2])
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[platforms.index(("cpu",) if ("cpu",) in platforms else None)]]
        for each in inner:
            yield from batches(each)


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
@pytest.mark.parametrize("statistic", WAITERS.values(), ids=WAITERS)
def test_linear_algebra_keeps_its_values(statistic):
    result = jrs.bootstrap(statistic, TABLE, key=0, n_resamples=9)
    close(result.replicates, [statistic(TABLE[rows], np) for rows in drawn_rows(20, 9)])


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap, jax.grad], ids=["", "vmap", "grad"])
@pytest.mark.parametrize("statistic", WAITERS.values(), ids=WAITERS)
def test_a_trace_never_hands_a_cpu_a_batch(statistic, transform):
    def total(a):
        scheme = jrs.schemes.Blocks(2)
        return jrs.bootstrap(statistic, a, key=0, n_resamples=9, scheme=scheme).se.sum()

    data = np.stack([TABLE] * 3) if transform is jax.vmap else TABLE
    assert set(batches(trace(transform(total), data)[0])) == {1}


def callback_std(x):
    value = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda v: np.std(v, axis=-1), value, x, vmap_method="expand_dims")


@pytest.mark.parametrize(("rows", "devices"), [(40, 1), (40, 2), (100_000, 2)])
def test_callbacks_keep_float64(rows, devices, rng):
    x = 1e8 + rng.normal(size=rows)
    options = {"key": 0, "n_resamples": 10, "scheme": jrs.schemes.Blocks(1)}
    result = jrs.bootstrap(callback_std, x, devices=jax.devices()[:devices], **options)
    close(result.replicates, x[drawn_rows(rows, 10, scheme=options["scheme"])].std(axis=1))


@pytest.mark.usefixtures("x64")
def test_callbacks_keep_float64_in_a_trace_and_still_have_no_derivative(rng):
    def replicates(x):
        options = {"key": 0, "n_resamples": 10, "devices": jax.devices()[:2]}
        return jrs.bootstrap(callback_std, x, **options).replicates

    x = 1e8 + rng.normal(size=40)
    close(jax.jit(replicates)(x), x[drawn_rows(40, 10)].std(axis=1))
    with pytest.raises(ValueError, match="JVP"):
        jax.grad(lambda x: replicates(x).sum())(x)


@pytest.mark.parametrize("keep", [True, False])
def test_a_callback_that_raises_on_one_device_stops_the_run(keep):
    def picky(values):
        if (values == bad).all():
            raise RuntimeError("not this one")
        return values.mean()

    def statistic(x):
        return jax.pure_callback(picky, x[0], x, vmap_method="sequential")

    x, bad = np.arange(12.0), drawn_rows(12, 8)[1]
    options = {"devices": jax.devices()[:2], "keep_replicates": keep, "batch_size": 8}
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="not this one"):
        jrs.bootstrap(statistic, x, key=0, n_resamples=8, **options)


BREAST_CANCER = """
import jax.numpy as jnp, numpy as np, jaxresample as jrs
from concurrent.futures import ThreadPoolExecutor
from sklearn.datasets import load_breast_cancer
table = load_breast_cancer().data
def analyse(key):
    share = jrs.bootstrap(jrs.stats.eigenratio, table, key=key, n_resamples=2000)
    fit = jrs.bootstrap(lambda x, y: jnp.polyfit(x, y, 2), table[:, 0], table[:, 3],
                        paired=True, key=key, n_resamples=2000)
    return share.estimate, *fit.estimate
print(*analyse(0))
with ThreadPoolExecutor(3) as pool:
    list(pool.map(analyse, range(3)))
"""


@pytest.mark.slow
def test_real_tables_finish_with_default_settings_and_threads():
    from sklearn.datasets import load_breast_cancer

    table = load_breast_cancer().data
    printed = subprocess.check_output([sys.executable, "-c", BREAST_CANCER], timeout=150)
    variances = np.linalg.eigvalsh(np.cov(table.T))
    expected = [variances[-1] / variances.sum(), *np.polyfit(table[:, 0], table[:, 3], 2)]
    close(list(map(float, printed.split())), expected, rtol=1e-8)


SLOW_LOOP = """
import os, jax, numpy as np, jaxresample as jrs
def slow(x):
    def step(state):
        return state[0] + 1, jax.numpy.sin(state[1] + x).mean()
    return jax.lax.while_loop(lambda state: state[0] < 10**6, step, (0, x[0]))[1]
try:
    print("start", flush=True)
    jrs.bootstrap(slow, np.arange(50.0), key=0, progress=True)
except KeyboardInterrupt:
    print("stopped", flush=True)
print(jrs.jackknife(np.mean, [1.0, 3.0]).se, flush=True)
os._exit(0)
"""


def test_an_interrupt_does_not_wait_for_a_long_chunk():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SLOW_LOOP], **pipes) as process:
        try:
            seen = b""
            while not re.search(b"replicates", seen):
                seen += os.read(process.stderr.fileno(), 4096) or pytest.fail(seen.decode())
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            # The chunk in hand would take several minutes.
            assert process.communicate(timeout=40)[0].split() == [b"start", b"stopped", b"1.0"]
        finally:
            process.kill()
