"""The parameters that minimise a loss, against statsmodels and closed forms."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import jaxresample as jrs
from jaxresample import ResampleWarning
from jaxresample.stats import m_estimator
from tests.helpers import close, drawn_rows, se_near

slow = pytest.mark.slow

N, RNG = 400, np.random.default_rng(3)
X = np.column_stack([np.ones(N), RNG.uniform(-1, 1, (N, 2))])
COUNTS = RNG.negative_binomial(4, 4 / (4 + np.exp(X @ [1, 0.5, -0.3]))).astype(float)
HEAVY = X @ [100, 2, 3] + RNG.standard_t(3, N)
CORNER = 1.345


def poisson(beta, x, y):
    return jnp.exp(x @ beta) - y * (x @ beta)


def huber(beta, x, y):
    return optax.huber_loss(x @ beta, y, delta=CORNER).mean()


POISSON = m_estimator(poisson, np.zeros(3))


def glm(x, y, **options):
    return sm.GLM(y, x, sm.families.Poisson(), **options).fit(cov_type="HC0", tol=1e-13)


def test_a_poisson_regression_has_the_sandwich_errors():
    found, expected = jrs.infinitesimal_jackknife(POISSON, X, COUNTS), glm(X, COUNTS)
    close(found.estimate, expected.params)
    close(found.cov, expected.cov_params(), rtol=1e-7)


def test_replicates_are_refits_and_spread_as_the_sandwich_says():
    found = jrs.bootstrap(POISSON, X, COUNTS, key=0, n_resamples=400)
    close(found.replicates[:10], [glm(X[rows], COUNTS[rows]).params for rows in drawn_rows(N, 10)])
    se_near(found, glm(X, COUNTS).bse)


@slow
def test_a_huber_regression_from_a_start_where_the_loss_is_straight():
    model = sm.RLM(HEAVY, X, sm.robust.norms.HuberT(CORNER))
    expected = model.fit(start_scale=1.0, update_scale=False, conv="coefs", tol=1e-13)
    # RLM's own covariances assume that the errors are alike, so its parts make the sandwich.
    bread = np.linalg.inv(X.T * model.M.psi_deriv(expected.resid) @ X)
    influence = X * model.M.psi(expected.resid)[:, None] @ bread
    fit = m_estimator(huber, np.zeros(3))
    found = jrs.infinitesimal_jackknife(fit, X, HEAVY)
    close(found.estimate, expected.params)
    close(found.cov, influence.T @ influence, rtol=1e-7)
    se_near(jrs.bootstrap(fit, X, HEAVY, key=0, n_resamples=400), found.se)


@slow
def test_a_fit_with_no_minimum_is_counted_and_never_used():
    counts = np.array([0.0, 0, 0, 0, 0, 0, 1, 3])
    fit = m_estimator(lambda b, y: jnp.exp(b) - y * b, 0.0)
    with pytest.warns(ResampleWarning):
        found = jrs.bootstrap(fit, counts, key=0, n_resamples=50)
    means = counts[drawn_rows(8, 50)].mean(axis=1)
    close(found.replicates, np.log(np.where(means > 0, means, np.nan)))
    assert found.n_failed == np.sum(means == 0) > 0
    close(found.se, np.log(means[means > 0]).std(ddof=1))


def test_collinear_columns_have_no_fit():
    assert np.isnan(POISSON(X[:, [0, 1, 1]] * [1, 1, 3], COUNTS)).all()


@slow
def test_the_parameters_may_be_a_module_in_a_dict():
    def loss(fit, x, y):
        misses = (y - jax.vmap(fit["line"])(x)) * jnp.exp(-fit["log_sd"])
        return misses**2 / 2 + fit["log_sd"]

    line = eqx.nn.MLP(2, "scalar", 0, 0, key=jax.random.key(0))
    fit = m_estimator(loss, {"line": line, "log_sd": 0})
    found, expected = jrs.infinitesimal_jackknife(fit, X[:, 1:], HEAVY), sm.OLS(HEAVY, X).fit()
    close(found.estimate["log_sd"], np.log(expected.resid.std()))
    close(found.se["line"].layers[0].weight[0], expected.HC0_se[1:], rtol=1e-7)
    close(found.estimate["line"](X[0, 1:]), expected.fittedvalues[0], rtol=1e-6)


@slow
def test_gradients_in_the_data_and_in_args_are_those_of_refits(x64):
    x, y, drawn = X[:30], COUNTS[:30], drawn_rows(30, 8)

    def by_library(y, power):
        fit = m_estimator(lambda beta, x, y, power: poisson(beta, x, y * power), np.zeros(3))
        return jrs.bootstrap(fit, x, y, args=(power,), key=0, n_resamples=8).replicates.var()

    def by_refits(y, power):
        return np.var([glm(x[rows], y[rows] * power).params for rows in drawn])

    value, (of_y, of_power) = jax.jit(jax.value_and_grad(by_library, (0, 1)))(y, 1.5)
    step = 1e-5 * y * x[:, 1]
    close(value, by_refits(y, 1.5))
    close(of_y @ step, (by_refits(y + step, 1.5) - by_refits(y - step, 1.5)) / 2, rtol=1e-5)
    close(of_power, (by_refits(y, 1.50001) - by_refits(y, 1.49999)) / 2e-5, rtol=1e-5)


@slow
def test_a_large_model_needs_no_hessian(rng, x64):
    size = 4000
    x, y, new = rng.normal(size=(6, size)) / size**0.5, rng.normal(size=6), rng.normal(size=size)
    ridge = m_estimator(lambda b, x, y: ((y - x @ b) ** 2).sum() + b @ b, np.zeros(size))
    predict = jax.value_and_grad(lambda weights: ridge(x, y, weights=weights) @ new)
    program = jax.jit(predict).lower(np.ones(6)).compile()
    of_y, of_new = np.linalg.solve(x @ x.T + np.eye(6), np.column_stack([y, x @ new])).T
    value, slopes = program(np.ones(6))
    close(value, of_new @ y)
    close(slopes, of_y * of_new, rtol=1e-7)
    assert program.memory_analysis().temp_size_in_bytes < size**2


def test_bad_arguments_are_refused(monkeypatch):
    with pytest.raises(TypeError, match="start must be real numbers"):
        m_estimator(poisson, "zeros")
    with pytest.raises(ValueError, match="one number, or one a row"):
        jrs.jackknife(m_estimator(lambda b, y: y[:, None] - b * y[None], 0.0), COUNTS)
    monkeypatch.setitem(sys.modules, "optimistix", None)
    with pytest.raises(ImportError, match="pip install optimistix"):
        m_estimator(poisson, np.zeros(3))
