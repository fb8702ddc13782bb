"""Every method under jit, vmap and grad, and lowered for CUDA."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import schemes, stats
from tests.every_method import CALLS, X, Y
from tests.helpers import MIXTURE, close, drawn_rows

pytestmark = pytest.mark.slow

every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@every_call
def test_traced_results_equal_host_results(call):
    """At the precision that the suite runs in, with the data and the key both batched."""
    traced = jax.jit(jax.vmap(call))(np.stack([X, Y]), np.stack([Y, X]), jnp.arange(2))
    assert isinstance(traced, jax.Array)
    rtol = 1e-8 if jax.config.jax_enable_x64 else 2e-3
    close(traced[1], call(Y, X, 1), rtol=rtol, atol=rtol / 10)


@every_call
def test_lowers_for_cuda(call):
    shape = jax.ShapeDtypeStruct(X.shape, jnp.result_type(float))
    exported = jax.export.export(jax.jit(call), platforms=["cuda"])(shape, shape, jax.random.key(0))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def bootstrap_summaries(statistic, **options):
    def summaries(x, scale):
        result = jrs.bootstrap(statistic, scale * x, key=0, n_resamples=200, **options)
        return jnp.stack([result.se, result.bias, *result.ci(0.8)])

    return summaries


def with_args(x, power):
    result = jrs.bootstrap(lambda v, p: (v**p).mean(), x, key=0, n_resamples=200, args=(power,))
    return jnp.stack([result.se, *result.ci(0.8, "studentized"), *result.ci(0.8, "basic")])


def deterministic(x, scale):
    jack = jrs.jackknife(lambda v, s: jnp.log(v.var() + s), x, args=(scale,))
    exact = jrs.infinitesimal_jackknife(stats.std, scale * x)
    return jnp.stack([jack.se, jack.bias, *jack.ci(), exact.se, exact.bias])


def exponential(key, x):
    return x.mean() * jax.random.exponential(key, x.shape)


DIFFERENTIABLE = {
    "means": bootstrap_summaries(stats.std),
    "order statistics": bootstrap_summaries(stats.quantile(0.3)),
    "normal": bootstrap_summaries(stats.var, scheme=schemes.Normal()),
    "parametric": bootstrap_summaries(stats.mean, scheme=schemes.Parametric(exponential)),
    "blocks": bootstrap_summaries(stats.mean, scheme=schemes.Blocks(3)),
    "clusters": bootstrap_summaries(stats.var, scheme=schemes.Clusters(np.arange(12) % 10)),
    "subsample": bootstrap_summaries(stats.var, scheme=schemes.Subsample(6)),
    "moments alone": bootstrap_summaries(stats.var, keep_replicates=False, batch_size=64),
    "args": with_args,
    "jackknives": deterministic,
}


@pytest.mark.parametrize("function", DIFFERENTIABLE.values(), ids=DIFFERENTIABLE)
def test_gradients_match_finite_differences(function, x64, rng):
    x, direction, step = np.abs(MIXTURE[:12]), rng.normal(size=12), 1e-6

    def along(t):
        return function(x + t * direction, 1.5 + t)

    expected = (along(step) - along(-step)) / (2 * step)
    close(jax.jit(jax.jacfwd(along))(0.0), expected, rtol=1e-5, atol=1e-7)
    close(jax.jit(jax.grad(lambda t: along(t).sum()))(0.0), expected.sum(), rtol=1e-5, atol=1e-7)


def test_gradient_of_a_plain_mean_counts_the_draws():
    def total(x):
        return jrs.bootstrap(lambda v: v.sum(), x, key=0, n_resamples=50).replicates.sum()

    counts = np.bincount(drawn_rows(41, 50).ravel().astype(int))
    close(jax.jit(jax.grad(total))(MIXTURE[:41]), counts)
    jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(jnp.ones(41))


@pytest.mark.parametrize("std", [stats.std, lambda x: x.std()], ids=["fast", "plain"])
def test_gradient_is_right_where_resamples_are_constant(std):
    x, rows = np.array([1.0, 2, 4]), drawn_rows(3, 900)
    gradient = jax.grad(lambda x: jrs.bootstrap(std, x, key=0, n_resamples=900).replicates.mean())(
        x
    )
    nudges = 1e-6 * np.eye(3)
    expected = [
        ((x + h)[rows].std(axis=1) - (x - h)[rows].std(axis=1)).mean() / 2e-6 for h in nudges
    ]
    close(gradient, expected, rtol=1e-4)


@pytest.mark.parametrize(
    "statistic", [stats.corr, lambda x, y: jnp.corrcoef(x, y)[0, 1]], ids=["fast", "plain"]
)
@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_failed_replicates_do_not_reach_the_gradient(statistic, x64):
    def se(t):
        x = jnp.array([1.0, 2, 4, 8]) + t * np.array([1, 0, 0, 0])
        return jrs.bootstrap(statistic, x, [1, 3, 2, 5], paired=True, key=0, n_resamples=300).se

    close(jax.grad(se)(0.0), (se(2.0**-20) - se(-(2.0**-20))) * 2**19, rtol=1e-5)


def test_reverse_mode_does_not_store_resamples():
    def temporary_bytes(count):
        gradient = jax.grad(
            lambda x: jrs.bootstrap(lambda v: v.std(), x, key=0, n_resamples=count).se
        )
        return (
            jax.jit(gradient).lower(jnp.ones(1000)).compile().memory_analysis().temp_size_in_bytes
        )

    assert temporary_bytes(100_000) < 100_000 * 1000 * 4 / 5


class Projection(eqx.Module):
    direction: jax.Array

    def __call__(self, x):
        return (x @ self.direction).mean()


def test_equinox_modules_are_statistics():
    table, model = np.column_stack([X, Y]), Projection(jnp.array([1.0, 2.0]))
    covariance = np.cov(table.T) / len(X)
    close(jrs.jackknife(model, table).se ** 2, np.array([1, 2]) @ covariance @ [1, 2])
    gradient = eqx.filter_grad(lambda model: jrs.jackknife(model, table).se ** 2)(model)
    close(gradient.direction, 2 * covariance @ [1, 2], rtol=1e-4)


def test_results_and_schemes_cross_transformations():
    def run(scheme, x):
        return jrs.bootstrap(stats.mean, x, key=0, n_resamples=300, scheme=scheme)

    scheme = schemes.Stratified(np.arange(len(X)) % 2)
    batch, single = jax.jit(jax.vmap(run, (None, 0)))(scheme, np.stack([X, Y])), run(scheme, Y)
    close(batch.se[1], single.se, rtol=1e-4)
    close(np.array(batch.ci())[:, 1], single.ci(), rtol=1e-3)
    assert "batched" in repr(batch)
    assert "Bootstrap of mean" in repr(jax.tree.map(lambda leaf: leaf[1], batch))
    with pytest.raises(ValueError, match="returned from jit"):
        batch.extend(10)


def test_clusters_in_groups_take_a_traced_column_beside_a_concrete_one(rng):
    x, y = rng.normal(size=(2, 36))
    scheme = jrs.schemes.Clusters(np.arange(36) % 11)

    def replicates(x):
        options = {"scheme": scheme, "by": np.arange(36) % 2, "n_resamples": 20, "key": 0}
        return jrs.bootstrap(lambda a, b: (a * b).mean(), x, y, **options)[0].replicates

    # It is linear in x, so its slope along x is its value.
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jvp(replicates, (x,), (x,))[1], replicates(x))


def test_groups_of_nearby_sizes_keep_their_weights_with_args_under_jit(rng):
    x, sizes = rng.normal(size=93).astype(np.float32), [30, 31, 32]
    groups = np.repeat(range(3), sizes)
    scheme = jrs.schemes.Clusters(np.arange(93) % 13)

    @jax.jit
    def estimates(x):
        options = {"scheme": scheme, "by": groups, "args": (1.5,), "n_resamples": 20, "key": 0}
        found = jrs.bootstrap(lambda v, a: (v * a).mean(), x, **options)
        return [found[group].estimate for group in range(3)]

    expected = [1.5 * x[groups == group].mean() for group in range(3)]
    np.testing.assert_allclose(estimates(x), expected, atol=1e-6)
