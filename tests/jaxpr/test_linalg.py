"""Tiny SVDs by rotations, against NumPy's."""

import functools
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample._engine import cache
from jaxresample._jaxpr import linalg
from tests.helpers import close

slow = pytest.mark.slow


def awkward_matrices(rng, shape, dtype):
    """Forty ordinary ones come first."""
    matrices = rng.normal(size=(64, *shape))
    matrices[40:44] *= np.logspace(0, -6, shape[1])
    matrices[44:48] *= np.logspace(-30, 0, shape[1])
    matrices[48:52, :, 0] = matrices[48:52, :, 1]
    matrices[52:56, :, -1] = 0
    matrices[56], matrices[57], matrices[58] = 0, 1, np.eye(*shape)
    matrices[59] *= 1e30
    matrices[60] *= 1e-30
    matrices[61, 1:] = 0
    return matrices.astype(dtype)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((5, 4), np.float64),
        ((3, 3), np.float32),
        *(pytest.param(x, np.float64, marks=slow) for x in [(2, 2), (6, 5), (7, 7), (12, 8)]),
        pytest.param((9, 6), np.float32, marks=slow),
    ],
)
def test_rotations_give_numpy_s_values_and_orthonormal_factors(shape, dtype, rng, x64):
    matrices = awkward_matrices(rng, shape, dtype)
    matrices[-1, 0, 0] = np.nan
    decompose = jax.jit(functools.partial(linalg.batched_svd, linalg._one_by_one, True))
    values, left, right = (np.asarray(x, float) for x in decompose(matrices))
    assert np.isnan(values[-1]).all()
    assert jax.jit(linalg._by_rotations)(matrices)[1][:40].all()

    known, tolerance = matrices[:-1].astype(float), 30 * shape[1] * np.finfo(dtype).eps
    values, left, right = values[:-1], left[:-1], right[:-1]
    expected = np.linalg.svd(known, compute_uv=False)
    size = np.where(expected[:, :1] > 0, expected[:, :1], 1)
    close(values / size, expected / size, atol=tolerance)
    close(left * (values / size)[:, None] @ right, known / size[..., None], atol=tolerance)
    for factor in (left, right):
        assert np.abs(factor.swapaxes(1, 2) @ factor - np.eye(shape[1])).max() < tolerance


@pytest.mark.parametrize(
    "design",
    [
        lambda xp, x: xp.vander(x, 3),
        pytest.param(lambda xp, x: xp.vander(x + 100, 3), marks=slow),
        pytest.param(lambda xp, x: xp.column_stack([1.0 * (x > 0), x <= 0, x**0]), marks=slow),
    ],
)
def test_a_long_run_of_least_squares_rotates_and_a_short_one_does_not(design, rng, monkeypatch):
    monkeypatch.setattr(cache.cached, "entries", OrderedDict())
    rotated, rotate = [], linalg._by_rotations
    monkeypatch.setattr(linalg, "_by_rotations", lambda x: rotated.append(x.shape) or rotate(x))
    x, y = rng.normal(size=(2, 83))
    run = functools.partial(jrs.bootstrap, paired=True, key=0)

    def fit(xp, x, y):
        return xp.linalg.lstsq(design(xp, x), y, rcond=1e-12)[0]

    on_the_host = jrs.on_host(functools.partial(fit, np))
    expected = run(on_the_host, x, y, n_resamples=200).replicates
    for count in (200, linalg.FEWEST_REPLICATES_TO_ROTATE):
        found = run(functools.partial(fit, jnp), x, y, n_resamples=count).replicates
        close(found[:200], expected, rtol=1e-6, atol=1e-9)
        assert bool(rotated) == (count > 200)
