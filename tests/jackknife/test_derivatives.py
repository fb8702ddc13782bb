"""Derivatives are those of a function's values, or else they are doubted or refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jrs
from jaxresample import ResampleWarning, models, schemes, stats
from jaxresample import infinitesimal_jackknife as jackknife
from tests.helpers import close

X, Y = np.linspace(-1, 1, 8), np.array([0.0, 1, 0, 2, 1, 3, 2, 5])
BALANCED = np.column_stack([np.ones(8), np.tile([1, -1], 4), np.repeat([1, -1], 4)])
V = np.array([0.0, 1, 2, 7])

slow = pytest.mark.slow


def slope(x, y):
    return jnp.polyfit(x, y, 1)[0]


def by_differences(function, at, step=1e-4):
    """The first and second derivative along each axis."""
    after, before = (
        np.array([function(at + x) for x in np.eye(len(at)) * s]) for s in (step, -step)
    )
    return (after - before) / (2 * step), (after + before - 2 * function(at)) / step**2


def influence_and_bias(of_weights, rows):
    first, second = by_differences(lambda t: of_weights(1 + t - t.mean()), np.zeros(rows), 1e-3)
    return rows * first, second.sum(axis=0) / 2


def ridge_fit(table, y, alpha=0.0, weights=1.0):
    gram = table.T * weights @ table
    return np.linalg.solve(gram + alpha * np.eye(len(gram)), table.T * weights @ y)


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-5), (False, 5e-3)])
def test_a_slope_on_centred_x_under_jit(wide, tolerance):
    table = np.column_stack([X, np.ones(8)])
    influence, bias = influence_and_bias(lambda w: ridge_fit(table, Y, weights=w)[0], 8)
    with jax.enable_x64(wide):
        found = jax.jit(lambda x: jackknife(slope, x, Y + 10, paired=True))(X)
    close(found.influence, influence, atol=tolerance)
    close(found.bias, bias, atol=tolerance)


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_abc_interval_of_a_slope_whose_ends_need_negative_weights(transform):
    found = transform(lambda x: jrs.abc_interval(slope, x, Y, paired=True))(X)
    close(found, (0.932, 2.904), atol=1e-3)


def test_each_coefficient_has_its_influence_among_many_rows_under_jit(rng):
    x, y = rng.normal(size=(20_000, 2)), rng.normal(size=20_000)
    table = np.column_stack([np.ones(len(x)), x])
    expected = len(x) * np.linalg.pinv(table) * (y - table @ ridge_fit(table, y))
    close(jax.jit(lambda x: jackknife(stats.ols, x, y).influence)(x), expected.T, atol=1e-3)


@pytest.mark.parametrize("statistic", [stats.var, lambda x: x.var()], ids=["built-in", "plain"])
def test_a_warm_call_follows_its_own_data(statistic, compiles):
    first = jackknife(statistic, Y).bias, jrs.abc_interval(statistic, Y, level=0.8)
    compiles.clear()
    result = jackknife(statistic, 3 * Y[::-1])
    close(result.influence, 9 * ((Y - Y.mean()) ** 2 - Y.var())[::-1])
    close(result.bias, 9 * first[0])
    close(jrs.abc_interval(statistic, 3 * Y[::-1], level=0.8), 9 * np.array(first[1]))
    assert jrs.abc_interval(statistic, Y, level=0.7).high < first[1].high
    assert not compiles


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("form", ["plain", "weighted", "from_means"])
def test_a_late_bias_is_that_of_the_statistic_as_it_was(form, transform):
    def biases(v):
        scale, power = np.ones(2), 2
        statistic = {
            "plain": lambda v: scale * v.mean() ** power,
            "weighted": jrs.weighted(lambda v, w: scale * jnp.average(v, weights=w) ** power),
            "from_means": jrs.from_means(lambda v: v, lambda m: scale * m**power),
        }[form]
        result = jackknife(statistic, v)
        mapped = jackknife(stats.mean, v).map(lambda m: scale * m**power)
        power = 3
        if transform is not jax.jit:  # JAX itself would see this in a trace.
            scale *= 5
        return result.bias, mapped.bias

    close(transform(biases)(Y), np.full((2, 2), Y.var() / 8), rtol=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_influence_traces_no_second_derivative(transform):
    orders = set()

    @functools.partial(jax.custom_jvp, nondiff_argnums=[0])
    def exp(order, x):
        return jnp.exp(x)

    @exp.defjvp
    def derivative(order, inputs, tangents):
        orders.add(order)
        value = exp(order + 1, *inputs)
        return value, value * tangents[0]

    def read(v):
        result = jackknife(lambda v: exp(1, v.mean()), v)
        influence = result.influence
        assert orders == {1}
        return influence, result.bias

    influence, bias = transform(read)(X)
    close(influence, X, atol=1e-5)
    close(bias, X.var() / 16, rtol=1e-5)


def ridge_by_svd(table, y):
    left, values, right = jnp.linalg.svd(table, full_matrices=False)
    return right.T @ (values / (values**2 + 2) * (left.T @ y))


def ridge_by_eigh(table, y):
    values, vectors = jnp.linalg.eigh(table.T @ table)
    return vectors @ (vectors.T @ (table.T @ y) / (values + 2))


def fit_in_a_loop(table, y):
    def step(_, fit):
        return fit + jnp.linalg.lstsq(table, y - table @ fit)[0]

    return lax.fori_loop(0, 2, step, jnp.zeros(3))


@jrs.weighted
def fit_with_weights(table, y, weights):
    return jnp.linalg.lstsq(table.T * weights[None] @ table, (weights * y) @ table)[0]


FITS = {
    "pinv": (lambda table, y: jnp.linalg.pinv(table) @ y, 0),
    "zero column": (lambda t, y: jnp.linalg.lstsq(jnp.pad(t, ((0, 0), (0, 2))), y)[0][:3], 0),
    "loop": (fit_in_a_loop, 0),
    "weighted": (fit_with_weights, 0),
    "svd": (ridge_by_svd, 2),
    "eigh": (ridge_by_eigh, 2),
}


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("name", FITS)
def test_influence_and_bias_on_a_balanced_design(name, transform, x64):
    fit, alpha = FITS[name]
    found = transform(lambda table: jackknife(fit, table, Y, paired=True))(BALANCED)
    influence, bias = influence_and_bias(lambda w: ridge_fit(BALANCED, Y, alpha, w), 8)
    close(found.influence, influence, atol=1e-5)
    close(found.bias, bias, atol=1e-4)


@slow
def test_the_bias_of_a_symmetric_function_of_equal_singular_values():
    found = jackknife(lambda table: jnp.log(jnp.linalg.svdvals(table)).sum(), BALANCED)
    _, bias = influence_and_bias(lambda w: np.linalg.slogdet(BALANCED.T * w @ BALANCED)[1] / 2, 8)
    close(found.bias, bias, atol=1e-4)


def test_the_larger_of_two_equal_eigenvalues_is_doubted():
    table = np.random.default_rng(0).normal(size=(8, 3))
    with pytest.warns(ResampleWarning, match="equal eigenvalues"):
        jackknife(stats.eigenratio, np.linalg.qr(table - table.mean(axis=0))[0])


def shortest_fit(x, y):
    return jnp.linalg.lstsq(jnp.stack([x, 0 * x + (5 / 9) ** 0.5]), y[1:3])[0][0]


@slow
@pytest.mark.parametrize(
    "statistic",
    [
        slope,
        shortest_fit,
        lambda x, y: stats.ols(x, y)[1],
        lambda x, y: ridge_by_eigh(jnp.stack([x, 0 * x + (5 / 9) ** 0.5], 1), y)[0],
    ],
    ids=["polyfit", "wide", "ols", "eigh"],
)
def test_the_gradient_of_an_se_in_centred_x(statistic, x64):
    @jax.jit
    def se(x):
        options = {"scheme": schemes.Wild(models.linear()), "key": 0, "n_resamples": 20}
        return jrs.bootstrap(statistic, x, Y[:4], **options).se

    x = np.linspace(-1, 1, 4)
    close(jax.grad(se)(x), by_differences(se, x)[0], atol=1e-6)


def scale_gradient(value, scale=0.1):
    scaled = jax.custom_vjp(lambda x: x)
    scaled.defvjp(lambda x: (x, None), lambda _, cotangent: (scale * cotangent,))
    return scaled(value)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("change", [lax.stop_gradient, scale_gradient])
def test_influence_ignores_a_rule_that_changes_no_value(change, transform):
    found = transform(lambda v: jackknife(lambda v: change(v.mean()), v).influence)(V)
    close(found, V - V.mean(), atol=1e-5)


def test_a_gradient_in_the_data_follows_the_rules():
    def mean_replicate(v):
        options = {"key": 0, "n_resamples": 20, "scheme": schemes.Bayesian()}
        return jrs.bootstrap(lambda v: scale_gradient(v.mean()), v, **options).replicates.mean()

    close(jax.grad(mean_replicate)(V).sum(), 0.1, rtol=1e-5)


@jax.custom_jvp
def doubled(value):
    return 2 * value


doubled.defjvps(lambda tangent, *_: tangent)
leaky = jax.custom_jvp(jax.nn.relu)
leaky.defjvps(lambda tangent, *_: tangent / 2)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda v: doubled(v.mean()),
        lambda v: lax.fori_loop(0, 2, lambda _, x: x + lax.stop_gradient(x), v.mean()),
        jrs.weighted(lambda v, weights: weights @ v / lax.stop_gradient(weights @ v**2)),
        pytest.param(lambda v: leaky(v.mean()), marks=slow),
    ],
    ids=["rule", "loop", "weighted", "around JAX's own"],
)
def test_a_derivative_that_disagrees_with_the_values_is_doubted(statistic):
    with pytest.warns(ResampleWarning, match="disagree"):
        jackknife(statistic, V)
    traced = jax.jit(lambda v: jackknife(statistic, v))(V)
    assert np.isnan([traced.se, traced.bias]).all()


def by_newton(f, start):
    return start - f(start) / jax.grad(f)(start)


def by_bisection(f, start):
    def halve(at, x):
        return x + jnp.sign(f(x)) * 8 * 0.5**at

    return lax.fori_loop(0, 30, halve, start)


def mean_as_root(v, solve=by_newton):
    return lax.custom_root(lambda m: (v - m).mean(), 0.0, solve, lambda g, y: y / g(1.0))


def mean_by_cg(v):
    return jax.scipy.sparse.linalg.cg(
        lambda m: (v**2 + 1).mean() * m, (v**2 + 1).mean() * v.mean()
    )[0]


@slow
@pytest.mark.parametrize("mean", [mean_as_root, mean_by_cg])
def test_a_solver_takes_weights_under_jit(mean, x64):
    def posterior(v, statistic=mean):
        return jrs.bootstrap(statistic, v, scheme=schemes.Bayesian(), key=0, n_resamples=20).se

    close(jax.jit(lambda v: jackknife(mean, v).influence)(V), V - V.mean(), atol=1e-6)
    close(jax.jit(posterior)(V), posterior(V, stats.mean), rtol=1e-6)
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(posterior)(V)


@slow
def test_a_solver_that_moves_by_steps_has_no_influence_under_jit(x64):
    assert np.isnan(jax.jit(lambda v: jackknife(lambda v: mean_as_root(v, by_bisection), v).se)(V))


@pytest.mark.parametrize("scale", [1e160, 1e-170])
def test_no_square_overflows_or_vanishes(scale):
    close(jackknife(stats.mean, Y * scale).se / scale, Y.std() / 8**0.5)
    close(
        np.array(jrs.abc_interval(stats.mean, Y * scale)) / scale, jrs.abc_interval(stats.mean, Y)
    )
    added = jrs.positive_jackknife(stats.mean, Y * scale)
    close(added.se / scale, Y.std() / 8**0.5)
    with jax.enable_x64(True):
        fitted = models.linear().fit(X * scale, Y).predict(X * scale)
    close(fitted, np.polyval(np.polyfit(X, Y, 1), X))


def test_a_far_row_of_no_weight_leaves_a_linear_fit():
    x, weights = np.r_[X[:-1] * 1e-12, 1e12], np.r_[np.ones(7), 0]
    fitted = models.linear().fit(x, Y, weights).predict(x[:-1])
    close(fitted, np.polyval(np.polyfit(X[:-1], Y[:-1], 1), X[:-1]), atol=1e-4)


def test_a_degree_far_beyond_the_rows_is_refused():
    with pytest.raises(ValueError, match="below the number of rows"):
        jrs.cross_validate(models.polynomial(10**5), X, Y, jrs.splits.LeaveOneOut())


def test_a_minimum_of_simulated_values_has_a_gradient(x64):
    x = np.array([-0.1, -0.1, 0.3, 0.1, 0.1, 0.1, -0.1, 0.1, 0, 0, 0, -0.2])

    def se(x):
        scheme = jrs.schemes.Normal()
        return jrs.bootstrap(
            lambda v: (v - v.min()).std(), x, key=0, n_resamples=16, scheme=scheme
        ).se

    # The se is proportional to the scale of x, so by Euler's theorem x @ gradient is the se.
    close(x @ jax.grad(se)(x), se(x))
