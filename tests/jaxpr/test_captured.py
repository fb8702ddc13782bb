"""One NumPy array, captured by the user's float32 code and by our float64 code in turn."""

from concurrent.futures import ThreadPoolExecutor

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
    "differentiated": lambda w: lambda v: v.mean() * jax.grad(lambda x: (x**2).sum() / 2)(w),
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


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_change_to_a_captured_array_reaches_no_other_function(wrap):
    def scaled_mean(scale):
        return wrap(lambda v: (v * scale).mean())

    scale = np.array(2.5)
    jrs.bootstrap(scaled_mean(scale), X, key=0, n_resamples=20)
    scale *= 3
    close(jrs.jackknife(scaled_mean(np.array(2.5)), X).bias_corrected, 2.5 * X.mean())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_call_costs_the_user_no_compiled_function(dtype, compiles):
    scales = np.array([0.1, 0.2], dtype)
    statistic = SCALED_MEANS["jitted"](scales)
    with jax.enable_x64(False):
        statistic(X)
        close(jrs.bootstrap(statistic, X, key=0, n_resamples=20).estimate, X.mean() * scales)
        compiles.clear()
        statistic(X)
    assert not compiles


@pytest.mark.parametrize("make", SCALED_MEANS.values(), ids=SCALED_MEANS)
def test_another_thread_keeps_its_precision_in_the_middle_of_a_call(make):
    scales, found = np.array([0.1, 1e9 + 0.3]), []
    scaled_mean = make(scales)

    @jax.enable_x64(False)
    def users_own():
        return jax.jit(lambda v: make(scales)(v))(X)

    def statistic(v):
        value = scaled_mean(v)
        with ThreadPoolExecutor(1) as pool:
            found.append(pool.submit(users_own))
        return (value + scaled_mean(v)) / 2

    close(jrs.bootstrap(statistic, X, key=0, n_resamples=20).estimate, X.mean() * scales, 1e-12)
    assert {each.result().dtype.name for each in found} == {"float32"}
    close(found[0].result(), X.mean() * scales, rtol=1e-5)
