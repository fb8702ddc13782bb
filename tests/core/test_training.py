"""A call inside a training step builds only what the loss reads, and the rest is still right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample._bootstrap.acceleration import Jackknives
from tests.helpers import close

X = np.random.default_rng(3).gamma(8, size=30)


def sharpe(returns):
    return returns.mean() / returns.std()


def boot(x, statistic=sharpe, **options):
    return jrs.bootstrap(statistic, x, key=0, n_resamples=999, **options)


@pytest.mark.parametrize("statistic", [sharpe, jrs.stats.std])
def test_a_loss_of_se_holds_no_jackknife_or_fallback(statistic, monkeypatch):
    monkeypatch.delattr(Jackknives, "acceleration")
    program = str(jax.make_jaxpr(lambda x: boot(x, statistic).se)(X))
    assert "custom_vmap_call" not in program  # The test of whether a fallback is needed.


def test_an_interval_read_late_is_of_the_function_as_it_was(x64):
    @jax.jit
    def ends(x):
        power = [2]
        result = boot(x, lambda v: jnp.mean(v ** power[0]))
        power[0] = 3
        return tuple(result.ci())

    close(ends(X), tuple(boot(X**2, np.mean).ci()))


def test_an_interval_can_be_read_inside_a_branch_and_again_after_it(x64):
    @jax.jit
    def ends(x):
        result = boot(x)
        low = jax.lax.cond(x[0] > 0, lambda: result.ci().low, lambda: 0.0)
        return low, result.ci().high

    close(ends(X), tuple(boot(X).ci()))


def test_so_can_the_infinitesimal_jackknifes_bias(x64):
    @jax.jit
    def biases(x):
        result = jrs.infinitesimal_jackknife(jnp.var, x)
        return jax.lax.cond(x[0] == x[0], lambda: result.bias, lambda: 0.0), result.bias

    close(biases(X), [-X.var() / len(X)] * 2)


@pytest.mark.parametrize("kind", ["circular", "moving"])
def test_the_gradient_under_blocks_counts_the_draws(kind, x64):
    scheme = jrs.schemes.Blocks(7, kind)
    shares = boot(np.eye(len(X)), jrs.on_host(lambda v: v.mean(0)), scheme=scheme).replicates
    slopes = jax.jit(jax.grad(lambda x: boot(x, jnp.mean, scheme=scheme).se))(X)
    covariance = np.cov(shares.T)
    close(slopes, covariance @ X / np.sqrt(X @ covariance @ X))
