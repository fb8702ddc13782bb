"""Resampling inside a jitted step, beside the few lines of JAX that one would write by hand."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import best_time, duration, in_fresh_process, markdown, timed
from jaxresample import bootstrap, schemes

ASSETS, BLOCK, HIDDEN = 8, 16, 32


def ours(statistic, values, key, count, block=None):
    scheme = block and schemes.Blocks(block, "circular")
    return bootstrap(statistic, values, scheme=scheme, n_resamples=count, key=key).se


def by_hand(statistic, values, key, count, block=None):
    rows = len(values)
    if block:
        starts = jax.random.randint(key, (count, rows // block, 1), 0, rows)
        drawn = ((starts + jnp.arange(block)) % rows).reshape(count, rows)
    else:
        drawn = jax.random.randint(key, (count, rows), 0, rows)
    return jax.vmap(lambda each: statistic(values[each]))(drawn).std(ddof=1)


def sharpe(rows, block=None):
    """The gradient of a Sharpe ratio's se, in a portfolio's weights."""
    returns = np.random.default_rng(0).normal(0.3, 1, (rows, ASSETS)).astype(np.float32)

    def loss(se, weights, returns, key):
        return se(lambda r: r.mean() / r.std(), returns @ weights, key, 1000, block)

    def step(se, *inputs):
        return jax.value_and_grad(loss, 1)(se, *inputs)

    return step, (np.full(ASSETS, 1 / ASSETS, np.float32), returns)


def network():
    """A step of gradient descent on the mean of a network's losses, plus its se."""
    rng = np.random.default_rng(0)
    shapes = (442, 10), 442, (10, HIDDEN), HIDDEN
    x, y, *layers = (rng.normal(size=shape).astype(np.float32) / 3 for shape in shapes)

    def loss(se, layers, x, y, key):
        losses = (jnp.tanh(x @ layers[0]) @ layers[1] - y) ** 2
        error = se(jnp.mean, losses, key, 256)
        return losses.mean() + error, error

    def step(se, layers, *inputs):
        slopes, error = jax.grad(loss, 1, has_aux=True)(se, layers, *inputs)
        return error, jax.tree.map(lambda old, slope: old - 0.01 * slope, layers, slopes)

    return step, (layers, x, y)


CASES = {
    "gradient of a Sharpe ratio's se, n = 256": functools.partial(sharpe, 256),
    "the same, n = 4,096": functools.partial(sharpe, 4096),
    "circular blocks, n = 256": functools.partial(sharpe, 256, BLOCK),
    "circular blocks, n = 4,096": functools.partial(sharpe, 4096, BLOCK),
    "a network's step on mean + se": network,
}


def measure(name):
    """Time one side of a case, in a process that has compiled nothing like it."""
    case, side = name.split(":")
    step, inputs = CASES[case]()
    inputs = jax.device_put((*inputs, jax.random.key(0)))
    # Neither side should pay for imports, or for starting XLA.
    jax.block_until_ready(jax.jit(jax.grad(jnp.sin))(1.0))
    jitted = jax.jit(functools.partial(step, {"ours": ours, "hand": by_hand}[side]))

    def run():
        return jax.block_until_ready(jitted(*inputs))

    first, (se, _) = timed(run)
    return {"first": first, "warm": best_time(run, most=200, budget=0.5)[0], "se": float(se)}


def measure_all(only=""):
    figures = {}
    for case in (each for each in CASES if only in each):
        mine, theirs = (in_fresh_process(__name__, f"{case}:{side}") for side in ("ours", "hand"))
        # Two estimates from 256 resamples each differ by about 6%.
        np.testing.assert_allclose(mine["se"], theirs["se"], rtol=0.25)
        figures[case] = {"ours": mine, "hand": theirs}
    return figures


def table(figures):
    def cells(sides, time):
        mine, theirs = sides["ours"][time], sides["hand"][time]
        return duration(mine), duration(theirs), f"{mine / theirs:.2f}"

    header = ["Step", "First call", "By hand", "Ratio", "Warm", "By hand", "Ratio"]
    rows = [[case, *cells(x, "first"), *cells(x, "warm")] for case, x in figures.items()]
    return markdown(header, rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
