"""One NumPy array, captured by the user's float32 code and by our float64 code in turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jrs
from tests.helpers import close

X = np.random.default_rng(0).normal(size=30)
SCALED_MEANS = {
    "operand": lambda w: lambda v: v.mean() * w,
    "converted": lambda w: lambda v: v.mean() * jnp.asarray(w),
    "jitted": lambda w: jax.jit(lambda v: v.mean() * w),
    "in a loop": lambda w: (
        lambda v: lax.fori_loop(0, 1, lambda _, x: x * w, jnp.full(2, v.mean(), v.dtype))
    ),
}


@pytest.mark.parametrize("make", SCALED_MEANS.values(), ids=SCALED_MEANS)
def test_each_side_keeps_its_own_precision(make):
    scales, alive = np.array([0.1, 1e9 + 0.3]), []
    statistic = make(scales)
    with jax.enable_x64(False):
        for _ in range(2):
            own = jax.jit(lambda v: statistic(v))
            assert own(X).dtype == np.float32
            close(own(X), X.mean() * scales, rtol=1e-5)
            result = jrs.bootstrap(statistic, X, key=0, n_resamples=20)
            close(result.estimate, X.mean() * scales, rtol=1e-12)
            alive += [own, result]


def test_an_array_that_is_truly_float32_costs_the_user_no_compiled_function(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("The caches were cleared."))
    scales = np.array([0.1, 0.2], np.float32)
    statistic = SCALED_MEANS["jitted"](scales)
    statistic(X)
    close(jrs.bootstrap(statistic, X, key=0, n_resamples=20).estimate, X.mean() * scales)
