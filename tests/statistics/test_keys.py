"""A statistic with a keyword-only key, which gets one for the estimate and for each replicate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import schemes
from tests.helpers import LEAST_PVALUE, Z, close, se_near

X = np.random.default_rng(5).exponential(size=40)
FEW = {"key": 7, "n_resamples": 24}


def noise(key, shape=()):
    return jax.random.normal(key, shape, np.float32)


def shifted(x, *, key):
    return jnp.stack([x.mean(), x.mean() + noise(key)])


def jittered(x, *, key):
    return (x * noise(key, x.shape)).mean()


def draws_of(result):
    """Return the estimate's draw, and then each replicate's."""
    return np.diff(np.vstack([result.estimate, result.replicates]))[:, 0]


@functools.cache
def long_run():
    return jrs.bootstrap(shifted, X, key=7, n_resamples=4000)


def test_the_keys_are_independent_of_one_another_and_of_the_rows():
    boot, drawn = long_run(), draws_of(long_run())
    close(boot.replicates[:, 0], jrs.bootstrap(np.mean, X, key=7, n_resamples=4000).replicates)
    assert scipy.stats.kstest(drawn, "norm").pvalue > LEAST_PVALUE
    assert drawn[0] not in drawn[1:]
    for other in (drawn[:-1], boot.replicates[:, 0]):
        assert abs(np.corrcoef(drawn[1:], other)[0, 1]) < Z / np.sqrt(4000)
    se_near(boot, np.sqrt(X.var() / 40 + np.array([0, 1])))


def test_a_sampler_and_the_statistic_get_different_keys():
    scheme = schemes.Parametric(lambda key, x: 0 * x + noise(key))
    boot = jrs.bootstrap(shifted, X, scheme=scheme, **FEW)
    assert not np.isclose(boot.replicates[:, 0], draws_of(boot)[1:]).any()


def by_weights(x, weights, *, key):
    return jnp.average(x, weights=weights) + jnp.stack([0, noise(key)])


def first_of_two(a, b, *, key):
    return shifted(a, key=key)


ROUTES = {
    "extended": lambda: jrs.bootstrap(shifted, X[:9], key=7, n_resamples=5, batch_size=2).extend(
        19
    ),
    "host": lambda: jrs.bootstrap(jrs.on_host(shifted), X, **FEW),
    "derived weights": lambda: jrs.bootstrap(shifted, X, scheme=schemes.Bayesian(), **FEW),
    "jit": lambda: jax.jit(lambda key: jrs.bootstrap(shifted, X, key=key, n_resamples=24))(7),
    "permutations": lambda: jrs.permutation_test(first_of_two, X[:2], X[2:4], **FEW),
}
SLOW_ROUTES = {
    "weighted": lambda: jrs.bootstrap(jrs.weighted(by_weights), X, **FEW),
    "weighted on the host": lambda: jrs.bootstrap(jrs.on_host(jrs.weighted(by_weights)), X, **FEW),
    "devices": lambda: jrs.bootstrap(jax.jit(shifted), X, devices=jax.devices(), **FEW),
    "bootstrap test": lambda: jrs.bootstrap_test(first_of_two, X[:9], X[9:], **FEW),
}


@pytest.mark.parametrize(
    "route", [*ROUTES, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_ROUTES)]
)
def test_a_key_depends_on_the_calls_key_and_its_number_alone(route):
    close(draws_of((ROUTES | SLOW_ROUTES)[route]()), draws_of(long_run())[:25], atol=1e-5)


@pytest.mark.slow
def test_groups_and_recomputed_intervals_keep_their_keys():
    groups = jrs.bootstrap(shifted, X, by=np.arange(40) % 2, **FEW)
    assert len(np.unique([draws_of(each).round(6) for each in groups.values()])) == 50
    unkept = jrs.bootstrap(shifted, X, key=7, n_resamples=4000, keep_replicates=False)
    close(unkept.ci(method="percentile"), long_run().ci(), rtol=1e-6)


def test_the_jackknife_keeps_the_estimates_key():
    close(draws_of(jrs.jackknife(shifted, X, key=7)), np.full(41, draws_of(long_run())[0]), 1e-5)
    with pytest.warns(jrs.ResampleWarning, match="by their places"):
        jrs.jackknife(jittered, X, key=7)


def test_the_default_interval_does_not_take_the_estimates_noise_for_bias():
    close(long_run().ci(), long_run().ci(method="percentile"))
    with pytest.raises(ValueError, match="draws at random"):
        long_run().ci(method="bca")
    assert "calibrated" not in repr(long_run())


@pytest.mark.slow
def test_intervals_that_resample_again_have_the_same_keys():
    boot = jrs.bootstrap(lambda x, *, key: x.mean() + noise(key), X, key=7, n_resamples=399)
    # With a constant standard error, the studentized interval is the basic one.
    close(boot.ci(method="studentized", se=lambda x: 1.0), boot.ci(method="basic"), rtol=1e-6)
    # Inner replicates are the resample's mean plus new noise, whatever its own noise was.
    shares, _ = boot._source.inner_shares(399, 200, np.zeros(1))
    expected = scipy.stats.norm.cdf(boot.estimate - X.mean(), scale=np.sqrt(1 + X.var() / 20))
    assert shares.std() < 0.1
    assert abs(shares.mean() - expected) < Z * 0.1 / np.sqrt(399)


def test_a_key_that_is_bound_or_optional_is_left_alone():
    def optional(x, *, key=None):
        assert key is None
        return x.mean()

    @functools.wraps(shifted)
    def decorated(x):
        return shifted(x, key=jax.random.key(1))

    assert jrs.explain(optional, X).form == "sums"
    for fixed in (functools.partial(shifted, key=jax.random.key(1)), decorated):
        assert np.ptp(draws_of(jrs.bootstrap(jrs.on_host(fixed), X[:5], **FEW))) < 1e-5


@pytest.mark.parametrize(
    "call",
    [
        lambda: jrs.jackknife(shifted, X),
        lambda: jrs.infinitesimal_jackknife(shifted, X),
        lambda: jrs.ideal_bootstrap(shifted, X[:3]),
        lambda: jrs.permutation_test(shifted, X[:3], kind="paired", exact=True, key=0),
        lambda: jrs.bootstrap(shifted, jrs.Batches([X]), scheme=schemes.Poisson(), key=0),
    ],
)
def test_a_method_with_no_key_to_give_names_the_fix(call):
    with pytest.raises((TypeError, ValueError), match=r"functools\.partial"):
        call()


def test_a_key_that_is_not_keyword_only_names_the_fix():
    with pytest.raises(TypeError, match=r"x, \*, key"):
        jrs.bootstrap(lambda x, key: shifted(x, key=key), X, **FEW)


def test_a_positional_key_is_told_how_to_ask_for_one():
    with pytest.raises(TypeError) as raised:
        jrs.bootstrap(lambda x, key: x.mean(), [1.0, 2.0, 4.0], key=0)
    assert "def f(x, *, key)" in " ".join(raised.value.__notes__)
