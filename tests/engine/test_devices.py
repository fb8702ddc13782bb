import jax
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import stats
from tests.every_method import CALLS, X, Y
from tests.helpers import MIXTURE, close

pytestmark = pytest.mark.slow

SHARDED = [
    "bootstrap of a median",
    "moments alone",
    "stationary",
    "wild",
    "jackknife",
    "abc",
    "exact",
    "association",
    "k-fold",
    "bootstrap error",
]


@pytest.mark.parametrize("name", SHARDED)
def test_three_devices_give_the_result_of_one(name):
    close(CALLS[name](X, Y, 0, devices=jax.devices("cpu")[1:]), CALLS[name](X, Y, 0))


@pytest.mark.parametrize("count", [1, 1001])
def test_replicates_ignore_the_devices(count):
    def replicates(**options):
        return jrs.bootstrap(stats.mean, MIXTURE, key=0, n_resamples=count, **options).replicates

    four = jax.devices("cpu")
    for options in ({"devices": four}, {"devices": four, "batch_size": 50}, {"devices": four[2:3]}):
        close(replicates(**options), replicates(), rtol=1e-14)


def test_each_device_computes_its_share():
    chunks = set()

    def record(values):
        chunks.add(values.shape)
        return values

    def statistic(x):
        value = x.mean()
        return jax.pure_callback(record, value, value, vmap_method="expand_dims")

    x, four = MIXTURE.astype(np.float32), jax.devices("cpu")
    jrs.bootstrap(
        statistic, x, key=0, n_resamples=80, batch_size=40, devices=four, keep_replicates=False
    )
    assert chunks == {(), (10,)}


def test_gradients_across_devices():
    def gradient(devices):
        return jax.grad(
            lambda x: jrs.bootstrap(stats.std, x, key=0, n_resamples=301, devices=devices).se
        )(X)

    close(gradient(jax.devices("cpu")), gradient(None), rtol=1e-3, atol=1e-6)
