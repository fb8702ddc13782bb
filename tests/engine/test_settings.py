"""Ordinary JAX works: float32 models, one-way derivatives, meshes and strict settings."""

import resource

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jrs
from jaxresample import ResampleWarning, stats
from jaxresample._engine import memory, program
from tests.every_method import CALLS, X, Y
from tests.helpers import MIXTURE, close

START = np.zeros((), np.float32)


def scanned_mean(x):
    return lax.scan(lambda total, value: (total + value, None), START, x)[0] / len(x)


def test_a_float32_network_runs_in_every_method(rng):
    network = eqx.nn.Conv1d(1, 1, 3, key=jax.random.key(0), dtype=np.float32)
    x = rng.normal(size=(20, 1, 5)).astype(np.float32)
    scores = np.asarray(jax.vmap(network)(x).mean(axis=(1, 2)), float)

    def score(x):
        return jax.vmap(network)(x).mean()

    close(jrs.jackknife(score, x).se, scores.std(ddof=1) / 20**0.5, rtol=1e-4)
    options = {"key": 0, "n_resamples": 400}
    ends = [jrs.bootstrap(*each, **options).ci(0.8) for each in ((score, x), (np.mean, scores))]
    close(*ends, rtol=1e-4)
    test = jrs.permutation_test(lambda a, b: score(a) - score(b), x[:4], x[4:8])
    assert (
        test.pvalue
        == jrs.permutation_test(stats.difference(np.mean), *scores[:8].reshape(2, 4)).pvalue
    )


def test_a_float32_start_warns_only_if_rounding_matters():
    x = np.arange(30, dtype=np.float32)
    close(jrs.jackknife(scanned_mean, x).se, x.std(ddof=1) / 30**0.5, rtol=1e-4)
    with pytest.warns(ResampleWarning, match="rounding error"):
        jrs.jackknife(scanned_mean, x + np.float32(4e5))


@jax.custom_vjp
def reverse_only_log(x):
    return jnp.log(x)


reverse_only_log.defvjp(lambda x: (jnp.log(x), x), lambda x, slope: (slope / x,))


def forward_only_log(x):
    def step(state):
        return state[0] + 1, state[1] + x * jnp.exp(-state[1]) - 1

    return lax.while_loop(lambda state: state[0] < 40, step, (0, 0 * x))[1]


@pytest.mark.parametrize("log", [reverse_only_log, forward_only_log])
def test_influence_uses_the_mode_that_exists(log):
    statistic = jrs.weighted(lambda x, weights: log(jnp.average(x, weights=weights)))
    result = jrs.infinitesimal_jackknife(statistic, MIXTURE)
    influence = MIXTURE / MIXTURE.mean() - 1
    close(result.influence, influence)
    close(result.bias, -influence.var() / 200, rtol=1e-6)
    close(jrs.abc_interval(statistic, MIXTURE), np.log(jrs.abc_interval(stats.mean, MIXTURE)), 1e-6)


SETTINGS = {
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
    "guard": lambda: jax.transfer_guard("disallow"),
    "nans": lambda: jax.debug_nans(True),
    "mesh": lambda: jax.set_mesh(jax.make_mesh((2,), ("rows",))),
}
SOME_CALLS = ["bootstrap", "clusters", "jackknife", "infinitesimal", "permutation", "k-fold"]


@pytest.mark.parametrize("name", SOME_CALLS)
def test_the_callers_settings_change_nothing(name):
    found = []
    for setting in SETTINGS.values():
        with setting():
            found.append(CALLS[name](X[:24], Y, 1))
    close(found, [CALLS[name](X, Y, 1)] * len(found))


def test_gradients_work_under_the_callers_settings():
    def width(x):
        low, high = jrs.bootstrap(stats.std, x, key=0, n_resamples=200).ci(0.8)
        return high - low

    with SETTINGS["strict"](), SETTINGS["nans"](), SETTINGS["mesh"]():
        found = jax.grad(jax.jit(width))(X)
    close(found, jax.jit(jax.grad(width))(X), rtol=1e-4, atol=1e-6)


def test_sharded_data_and_captures_work_under_a_mesh():
    with SETTINGS["mesh"]():
        x, factor = (jax.device_put(each, jax.P("rows")) for each in (X, np.ones(2)))
        result = jrs.jackknife(lambda v: (v.mean() * factor).sum(), x)
        traced = jax.jit(lambda v: jrs.bootstrap(jnp.mean, v, key=0, n_resamples=9).se)(x)
    close(traced, jrs.bootstrap(jnp.mean, X, key=0, n_resamples=9).se, rtol=1e-5)
    close(result.se, 2 * X.std(ddof=1) / 24**0.5, rtol=1e-5)


def test_an_error_of_the_device_is_not_blamed_on_the_statistic(monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

    monkeypatch.setattr(program.Program, "call", fail)
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        jrs.jackknife(lambda v: v.mean(), X)


@pytest.mark.parametrize("key", [0, 7, 2**31, 2**32 - 1])
def test_an_int_draws_as_its_jax_key_does(key):
    ours, theirs = (
        jrs.bootstrap(stats.mean, X, key=each, n_resamples=9) for each in (key, jax.random.key(key))
    )
    close(ours.replicates, theirs.replicates)


def test_what_cannot_fit_is_refused_first(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 2**26)
    wide = jrs.weighted(
        lambda x, weights: jnp.average(x, weights=weights) * jnp.arange(1.0, 40_001)
    )
    result = jrs.bootstrap(wide, MIXTURE, key=0, n_resamples=9)
    with pytest.raises(ValueError, match="covariance of 40,000 components needs"):
        _ = result.cov
    with pytest.raises(ValueError, match=r"BCa is not available.*GiB"):
        result.ci(method="bca")
    with pytest.raises(ValueError, match="fewer values"):
        jrs.positive_jackknife(wide, MIXTURE)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/a/b", "a/memory.max"), ("4:memory:/a/b", "memory/a/memory.limit_in_bytes")],
)
def test_the_limit_of_a_parent_cgroup_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(line + "\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("12345\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.host_memory() == 12345


def test_the_address_space_that_is_left_counts(tmp_path, monkeypatch):
    (tmp_path / "statm").write_text("100 5 5")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (150 * resource.getpagesize(),) * 2)
    assert memory.host_memory() == 50 * resource.getpagesize()
