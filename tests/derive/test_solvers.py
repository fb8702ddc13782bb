"""A plain function that calls a solver gets every method."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
import scipy.optimize
from jax import lax

import jaxresample as jrs
from jaxresample import schemes
from tests.derive.test_derived import OPTIONS, N, PoissonAlone, X, Y, drawn_weights
from tests.helpers import close, drawn_rows

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def score(centre, x):
    return jnp.tanh(x - centre).mean()


def by_custom_root(x):
    def newton(f, start):
        return lax.while_loop(
            lambda m: abs(f(m)) > 1e-14, lambda m: m - f(m) / jax.grad(f)(m), start
        )

    return lax.custom_root(lambda m: score(m, x), x.mean(), newton, lambda g, y: y / g(1.0))


def by_newton(x):
    return optimistix.root_find(score, optimistix.Newton(1e-10, 1e-10), x.mean(), x).value


def by_bfgs(x):
    def loss(centre, x):
        return jnp.log(jnp.cosh(x - centre)).mean()

    # At the minimum, rounding can stall the line search, which optimistix reports as a failure.
    return optimistix.minimise(loss, optimistix.BFGS(1e-6, 1e-6), x.mean(), x, throw=False).value


def by_scipy(x, weights=1):
    return scipy.optimize.brentq(lambda m: np.sum(weights * np.tanh(x - m)), -9, 9, xtol=1e-14)


def drawn(solve, x):
    return jrs.bootstrap(solve, x, **OPTIONS).replicates


def left_out(solve, x):
    return jrs.jackknife(solve, x).replicates


def flipped(solve, x):
    return jrs.permutation_test(solve, x, kind="paired", **OPTIONS).replicates


def bayesian(solve, x):
    return jrs.bootstrap(solve, x, scheme=schemes.Bayesian(), **OPTIONS).replicates


def poisson(solve, x):
    return jrs.bootstrap(solve, x, scheme=PoissonAlone(), **OPTIONS).replicates


def influence(solve, x):
    return jrs.infinitesimal_jackknife(solve, x).influence


def sandwich():
    scores = np.tanh(X - by_scipy(X))
    return scores / (1 - scores**2).mean()


EXPECTED = {
    drawn: lambda: [by_scipy(X[rows]) for rows in drawn_rows(N, 20)],
    left_out: lambda: [by_scipy(np.delete(X, row)) for row in range(N)],
    flipped: lambda: flipped(jrs.on_host(by_scipy), X),
    bayesian: lambda: [by_scipy(X, each) for each in drawn_weights(schemes.Bayesian())],
    poisson: lambda: [by_scipy(X, each) for each in drawn_weights(schemes.Poisson())],
    influence: sandwich,
}


@pytest.mark.parametrize(
    ("solve", "method", "jitted"),
    [
        (by_newton, influence, False),
        (by_newton, bayesian, True),
        (by_newton, drawn, False),
        (by_bfgs, influence, True),
        (by_bfgs, bayesian, False),
        (by_bfgs, left_out, True),
        (by_custom_root, poisson, True),
        (by_custom_root, flipped, True),
    ],
)
def test_a_solver_gives_what_scipy_does(solve, method, jitted):
    run = jax.jit(method, static_argnums=0) if jitted else method
    close(run(solve, X), EXPECTED[method](), atol=1e-5)


def test_the_rows_in_a_linear_operator_are_weighted_in_its_derivative():
    def slope(x, y):
        squares = lineax.FunctionLinearOperator(
            lambda b: x @ (x * b), jax.ShapeDtypeStruct((), x.dtype)
        )
        return lineax.linear_solve(squares, x @ y, lineax.LU()).value

    found = jrs.infinitesimal_jackknife(slope, X, Y, paired=True).influence
    close(found, X * (Y - X * (X @ Y) / (X @ X)) / np.mean(X**2))
