"""A quotient that decides a comparison is the one that NumPy computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from tests.helpers import close

SCORES = np.random.default_rng(0).integers(1, 9, 60).astype(float)
FEW = {"key": 0, "n_resamples": 50}


def above_three(k):
    return jnp.mean(k > 3)


QUOTIENTS = {
    "compared": lambda k: (k / 10 > 0.3).mean(),
    "as NumPy code": lambda k: np.mean(np.divide(k, 10) > 0.3),
    "rounded down": lambda k: jnp.mean(jnp.floor((k + 45) / 49)),
    "under the user's jit": jax.jit(lambda k: jnp.mean(k / 10 > 0.3)),
    "on rows": jrs.verbatim(lambda k: jnp.mean(k / 10 > 0.3)),
    "by columns": lambda k: jnp.mean(jnp.stack([k, k], 1) / np.full((1, 2), 10.0) > 0.3),
    "weighted": jrs.weighted(lambda k, weights: weights @ (k / 10 > 0.3) / weights.sum()),
}


@pytest.mark.parametrize("name", QUOTIENTS)
def test_rows_on_a_threshold_stay_on_their_side(name):
    for method, options in ((jrs.bootstrap, FEW), (jrs.jackknife, {})):
        found, expected = (method(f, SCORES, **options) for f in (QUOTIENTS[name], above_three))
        close(found.estimate, np.mean(SCORES > 3))
        close(found.replicates, expected.replicates)


def test_a_divisor_that_is_traced():
    def share(k, top):
        return jnp.mean((k + 45) / top >= 1)

    found = jax.jit(lambda k, top: jrs.bootstrap(share, k, args=(top,), **FEW).replicates)
    close(found(SCORES, 49.0), jrs.bootstrap(above_three, SCORES, **FEW).replicates, 1e-6)


def test_other_quotients_keep_their_form():
    assert jrs.explain(lambda k: jnp.std((k - k.mean()) / 10), SCORES).form == "sums"
    assert jrs.explain(lambda k: np.polyfit(k, np.sqrt(k), 1), SCORES).form == "sums"
