"""Times influence values beside hand-written derivatives in the weights, under jit and eagerly.

The rival is always jitted. An eager call works in float64, and so then does its rival.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from benchmarks.harness import best_time, duration, in_fresh_process, markdown, timed

FEW_ROWS, OUTPUTS, FEATURES = 80, 10_000, 20
ROWS, TEST_ROWS, INPUTS, HIDDEN, STEPS = 1000, 200, 200, 500, 5


def predictions(rng, dtype):
    """A ridge regression's predictions at many new points."""
    x, y, new = (
        rng.normal(size=shape).astype(dtype)
        for shape in [(FEW_ROWS, FEATURES), FEW_ROWS, (OUTPUTS, FEATURES)]
    )

    def statistic(x, y, weights=None):
        rows = x.T if weights is None else x.T * weights[None]
        return new @ jnp.linalg.solve(rows @ x + jnp.eye(FEATURES, dtype=dtype), rows @ y)

    return statistic, jax.jacfwd, (x, y)


def held_out_loss(rng, dtype):
    """The test loss of a network after a few steps of gradient descent."""
    x, y, test_x, test_y, first, second = (
        rng.normal(size=shape).astype(dtype)
        for shape in [
            (ROWS, INPUTS),
            ROWS,
            (TEST_ROWS, INPUTS),
            TEST_ROWS,
            (INPUTS, HIDDEN),
            HIDDEN,
        ]
    )

    def loss(layers, x, y, weights=None):
        fitted = jnp.tanh(x @ layers[0] / INPUTS**0.5) @ layers[1] / HIDDEN**0.5
        return jnp.average((fitted - y) ** 2, weights=weights)

    def statistic(x, y, weights=None):
        def step(layers, _):
            slopes = jax.grad(loss)(layers, x, y, weights)
            return jax.tree.map(lambda now, slope: now - 0.5 * slope, layers, slopes), None

        return loss(jax.lax.scan(step, (first, second), length=STEPS)[0], test_x, test_y)

    return statistic, jax.grad, (x, y)


WORK = {
    f"{FEW_ROWS} rows on {OUTPUTS:,} outputs, against `jacfwd`": predictions,
    f"{ROWS:,} rows on a test loss, {(INPUTS + 1) * HIDDEN:,} parameters, against `grad`": (
        held_out_loss
    ),
}
CASES = {
    f"{work}; {form}; {call}": (WORK[work], form, call)
    for work in WORK
    for form in ("plain", "weighted")
    for call in ("under jit", "eager")
}


def measure(name):
    make, form, call = CASES[name]
    dtype = np.float64 if call == "eager" else np.float32
    jax.config.update("jax_enable_x64", call == "eager")
    function, differentiate, data = make(np.random.default_rng(0), dtype)
    statistic = jrs.weighted(function) if form == "weighted" else function

    def ours(x, y):
        return jrs.infinitesimal_jackknife(statistic, x, y, paired=True).influence

    @jax.jit
    def theirs(x, y):
        slopes = differentiate(lambda weights: function(x, y, weights))(jnp.ones(len(y), dtype)).T
        return len(y) * (slopes - slopes.mean(axis=0))

    def times(run):
        first, _ = timed(lambda: np.asarray(run(*data)))
        return first, *best_time(lambda: np.asarray(run(*data)), most=50, budget=1.0)

    # Neither side should pay for imports, or for starting XLA and LAPACK.
    jrs.infinitesimal_jackknife(lambda v: v.var(), np.arange(3.0))
    jax.jit(jnp.linalg.inv)(np.eye(2)).block_until_ready()
    *own, found = times(ours if call == "eager" else jax.jit(ours))
    jax.clear_caches()
    *rival, expected = times(theirs)
    slack = np.finfo(dtype).eps ** 0.5 * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=slack)
    return {"ours": own, "theirs": rival}


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in CASES if only in name}


def table(figures):
    def cells(ours, theirs):
        return [f"{duration(a)}, {a / b:.2f}" for a, b in zip(ours, theirs, strict=True)]

    header = ["Influence of", "Statistic", "Call", "First call, ratio", "Warm, ratio"]
    return markdown(header, [[*name.split("; "), *cells(**x)] for name, x in figures.items()])


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
