"""Statistics that call LAPACK, an FFT or Python, at sizes where XLA shares them among threads.

A fault here is usually a hang, so call `check` under a watchdog.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample import stats
from tests.properties.catalogue import without_doubts
from tests.properties.designs import DESIGNS
from tests.properties.generators import left_unchanged

_ROWS, _STEPS, _CHECKED = 1000, 3, 20


def _eigenratio(x):
    values = np.linalg.eigvalsh(np.cov(x.T))
    return values[-1] / values.sum()


def _gram(x):
    return x.T @ x / len(x)


def _polyfit(xp, x):
    return xp.polyfit(x[:, 0], x[:, 1], 3)


def _solve(xp, x):
    return xp.linalg.solve(_gram(x), x.mean(axis=0))


def _svd(xp, x):
    return xp.linalg.svd(x, compute_uv=False)


def _refactored(xp, matrix):
    factor = xp.linalg.cholesky(matrix)
    return factor.T @ factor


def _cholesky_loop(x):
    return jnp.diag(jax.lax.fori_loop(0, _STEPS, lambda _, m: _refactored(jnp, m), _gram(x)))


def _cholesky_steps(x):
    matrix = _gram(x)
    for _ in range(_STEPS):
        matrix = _refactored(np, matrix)
    return np.diag(matrix)


def _own_vmap(x):
    parts = jnp.stack(jnp.split(x, 3, axis=1))
    return jax.vmap(lambda part: jnp.linalg.eigh(_gram(part))[0])(parts)


def _each_third(x):
    return np.array([np.linalg.eigvalsh(_gram(part)) for part in np.split(x, 3, axis=1)])


def _fft(xp, x):
    return xp.abs(xp.fft.rfft(x[:, 0]))[:8]


def _fft2(xp, x):
    return xp.abs(xp.fft.fft2(x))[:4, :4]


def _callback(x):
    def spread(values):
        return np.std(np.asarray(values))

    result = jax.ShapeDtypeStruct((), np.float64)
    return jax.pure_callback(spread, result, x[:, 0] + 1e4, vmap_method="sequential")


def _in_both(function, columns):
    return partial(function, jnp), partial(function, np), columns


# A statistic of a table, its reference, and the table's columns.
_STATISTICS = {
    "eigenratio": (stats.eigenratio, _eigenratio, 30),
    "polyfit": _in_both(_polyfit, 2),
    "solve": _in_both(_solve, 30),
    "svd": _in_both(_svd, 12),
    "cholesky_loop": (_cholesky_loop, _cholesky_steps, 30),
    "own_vmap_of_eigh": (_own_vmap, _each_third, 30),
    "fft": _in_both(_fft, 1),
    "fft2": _in_both(_fft2, 16),
    # Rounding to float32 on the way would show at this offset.
    "callback": (_callback, lambda x: np.std(x[:, 0] + 1e4), 1),
}

NAMES = tuple(
    f"{statistic}/{method}"
    for statistic in _STATISTICS
    for method in ("bootstrap", "jackknife", "permutation")
)


def check(name, seed=0, threads=1, devices=None, n_resamples=2000):
    """Make the same call from each of ``threads`` threads at once, and hold each against NumPy."""
    label, method = name.split("/")
    (statistic, reference, columns), design = _STATISTICS[label], DESIGNS[method]
    table = np.random.default_rng(seed).normal(size=(_ROWS, columns))
    data = (table,)
    if method == "permutation":
        data, statistic = tuple(np.split(table, 2)), stats.difference(statistic)
    samples = len(data)

    def replicates(_):
        return design.run(statistic, data, samples, seed, n_resamples, devices=devices).replicates

    # Warning filters belong to the process, so they are set once, around all the threads.
    with without_doubts(), left_unchanged(data):
        if threads == 1:
            runs = [replicates(0)]
        else:
            with ThreadPoolExecutor(threads) as pool:
                runs = list(pool.map(replicates, range(threads)))
        step = -(-len(runs[0]) // _CHECKED)
        drawn = itertools.islice(design.resamples(data, samples, seed, n_resamples), 0, None, step)
        values = np.array([list(map(reference, each.arguments)) for each in drawn])
    expected = values[:, 0] - values[:, 1] if samples == 2 else values[:, 0]
    for run in runs:
        assert np.isfinite(run).all(), f"{name} {seed}: some replicates failed"
        # These tables have condition numbers near one, and values near one or above.
        np.testing.assert_allclose(run[::step], expected, 1e-9, 1e-9, err_msg=f"{name} {seed}")
