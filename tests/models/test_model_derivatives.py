"""The built-in models' derivatives, against plain normal equations and unrolled Newton steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import models, splits
from tests.helpers import close, drawn_rows

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

RNG = np.random.default_rng(5)
X = RNG.normal(size=(40, 2)) * [1, 3]
Y = X @ [1, 0.2] + RNG.normal(size=40)
CLASSES = (Y + 2 * RNG.normal(size=40) > 0).astype(float)
WEIGHTS = np.r_[0, 0, RNG.uniform(0.5, 2, 38)]
COLLINEAR = np.column_stack([X, X @ [2, -5], np.ones(40)])


def newton(x, y, weights, alpha, logistic=False):
    """Coefficients, the intercept first. Complex input gives derivatives by the complex step."""
    design = np.column_stack([np.ones(len(x)), x])
    ridge, fit = alpha * np.diag(np.arange(design.shape[1]) > 0), np.zeros(design.shape[1])
    for _ in range(12 if logistic else 2):
        mean = 1 / (1 + np.exp(-design @ fit)) if logistic else design @ fit
        spread = weights * (mean * (1 - mean) if logistic else 1)
        gradient = (weights * (mean - y)) @ design + ridge @ fit
        fit = fit - np.linalg.solve(design.T * spread @ design + ridge, gradient)
    return fit


def predicted(fit, x, logistic=False):
    scores = fit[0] + x @ fit[1:]
    return 1 / (1 + np.exp(-scores)) if logistic else scores


def derivatives(function, step=1e-5):
    """The first and second at zero, of an analytic NumPy function."""
    slopes = [function(at + 1e-30j).imag / 1e-30 for at in (-step, 0, step)]
    return slopes[1], (slopes[2] - slopes[0]) / (2 * step)


CASES = {
    "linear": (lambda _: models.linear(), lambda x: x, Y, None),
    "polynomial": (lambda _: models.polynomial(2), lambda x: np.hstack([x, x**2]), Y, None),
    "ridge": (models.ridge, lambda x: x, Y, 0.0),
    "logistic": (models.logistic, lambda x: x, CLASSES, 0.0),
}


@pytest.mark.parametrize("name", CASES)
def test_two_derivatives_in_everything_even_at_zero_weight_and_penalty(name, rng):
    make, features, y, alpha = CASES[name]
    dx, dy, dw = rng.normal(size=X.shape), rng.normal(size=40), rng.uniform(size=40)

    def ours(t):
        model = make(t)
        return model.predict(model.fit(X + t * dx, y + t * dy, WEIGHTS + t * dw), X[:3]).sum()

    def plain(t):
        penalty, logistic = 0 if alpha is None else t, name == "logistic"
        fit = newton(features(X + t * dx), y + t * dy, WEIGHTS + t * dw, penalty, logistic)
        return predicted(fit, features(X[:3]), logistic).sum()

    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.value_and_grad(jax.grad(ours)))(0.0)
    close(found, derivatives(plain), rtol=1e-6)


@pytest.mark.parametrize("name", ["ridge", "logistic"])
def test_a_penalised_constant_column_has_derivatives(name):
    make, _, y, _ = CASES[name]
    x, model = np.column_stack([X, np.arange(40) == 0]), make(2.0)

    def ours(t):
        return model.predict(model.fit(x, y, WEIGHTS + t), x)[0]

    def plain(t):
        return predicted(newton(x, y, WEIGHTS + t, 2, name == "logistic"), x, name == "logistic")[0]

    close(jax.jit(jax.jacfwd(ours))(0.0), derivatives(plain)[0])


def test_the_shortest_solution_of_a_wide_problem_has_derivatives(rng):
    x, dx, new = rng.normal(size=(3, 5, 8))

    def ours(t):
        return models.linear().predict(models.linear().fit(x + t * dx, Y[:5]), new).sum()

    def plain(t):
        moved = x + t * dx
        centre = moved.mean(axis=0)
        scale = np.sqrt(((moved - centre) ** 2).mean(axis=0))
        unit = (moved - centre) / scale
        slopes = unit.T @ np.linalg.solve(unit @ unit.T + 1, Y[:5] - Y[:5].mean())
        return (Y[:5].mean() + (new - centre) / scale @ slopes).sum()

    close(jax.jit(jax.value_and_grad(jax.jacfwd(ours)))(0.0), derivatives(plain), rtol=1e-6)


def test_derivatives_keep_their_digits_on_a_cubic_in_calendar_years():
    years, model = np.arange(1980.0, 2020), models.linear()
    x, (basis, _) = years[:, None] ** [1, 2, 3], np.linalg.qr(np.vander(years - 2000, 4))
    found = jax.jit(jax.grad(lambda y: model.predict(model.fit(x, y), x)[0]))(Y)
    close(found, basis @ basis[0], atol=1e-8)


def test_float32_slope_with_a_tiny_column_beside_collinear_ones():
    x, model = np.column_stack([X * [1e-4, 1e3], X[:, 1] * 3e3]), models.ridge

    def ours(alpha):
        return model(alpha).fit(np.float32(x), np.float32(Y)).predict(np.float32(x))[0]

    expected = derivatives(lambda alpha: predicted(newton(x[:, :2], Y, 1, alpha), x[0, :2]))[0]
    close(jax.jit(jax.jacfwd(ours))(0.0), expected, rtol=1e-4)


def test_a_holdout_gradient_under_the_strictest_settings():
    def plain(alpha):
        return np.mean((predicted(newton(X[:20], Y[:20], 1, alpha), X[20:]) - Y[20:]) ** 2)

    def ours(alpha):
        return jrs.cross_validate(models.ridge(alpha), X, Y, splits.Holdout()).error

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        close(jax.grad(ours)(0.0), derivatives(plain)[0])
        level = models.ridge(1).fit(np.float32(X), CLASSES > 0, np.ones(40, int)).level
    close(level, CLASSES.mean(), rtol=1e-6)


def test_bias_and_abc_interval_of_a_logistic_slope():
    def ours(x, y, weights):
        fit = models.logistic().fit(x, y, weights)
        return fit.slopes[0] * fit.scaling.inverse_scale[0]

    def unrolled(x, y, weights):
        design = jnp.column_stack([jnp.ones(40), x])

        def step(fit, _):
            chance = jax.nn.sigmoid(design @ fit)
            (a, b), (_, d) = design.T * (weights * chance * (1 - chance))[None] @ design
            inverse = jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
            return fit + inverse @ (weights * (y - chance) @ design), None

        return jax.lax.scan(step, jnp.zeros(2), length=10)[0][1]

    both = jrs.weighted(
        lambda x, y, weights: jnp.stack([ours(x, y, weights), unrolled(x, y, weights)])
    )
    close(*jrs.infinitesimal_jackknife(both, X[:, 0], CLASSES, paired=True).bias, rtol=1e-7)
    close(*np.transpose(jrs.abc_interval(both, X[:, 0], CLASSES, paired=True)), rtol=1e-7)


ROWS = np.arange(40)
HALVES = [(ROWS >= 20, ROWS < 20), (ROWS < 20, ROWS >= 20)]


@pytest.mark.parametrize(
    ("name", "method"),
    [("ridge", "each row"), ("ridge", "bootstrap"), ("logistic", "halves")],
)
def test_the_slope_at_no_penalty_is_one_sided_even_with_collinear_columns(name, method):
    make, _, y, _ = CASES[name]
    if method == "bootstrap":
        pairs = [(rows, ROWS) for rows in drawn_rows(40, 4)]
    else:
        pairs = HALVES if method == "halves" else [(row != ROWS, row == ROWS) for row in ROWS]
    # Under any penalty the slopes lie in the rows' span, where nothing is collinear.
    x = COLLINEAR[:, :3] @ np.linalg.svd(COLLINEAR[:, :3])[2][:2].T

    def plain(alpha):
        fits = [(newton(x[fit], y[fit], 1, alpha, name == "logistic"), at) for fit, at in pairs]
        return np.mean([(predicted(b, x[at], name == "logistic") - y[at]) ** 2 for b, at in fits])

    def ours(alpha):
        if method == "bootstrap":
            return jrs.bootstrap_error(make(alpha), COLLINEAR, y, key=0, n_resamples=4).naive
        split = splits.Double() if method == "halves" else splits.LeaveOneOut()
        return jrs.cross_validate(make(alpha), COLLINEAR, y, split).error

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        close(jax.jit(jax.grad(ours))(0.0), derivatives(plain)[0], rtol=1e-7)
