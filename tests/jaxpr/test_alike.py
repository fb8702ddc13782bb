"""A function of many separate columns has its steps batched, and gives what it gave before."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxresample as jrs
from jaxresample._jaxpr import alike, staging
from jaxresample._jaxpr.alike import trace_in_batches
from jaxresample._jaxpr.graph import trace
from tests.helpers import drawn_rows

COUNT = 40
COLUMNS = range(COUNT)
TABLE = np.random.default_rng(0).uniform(1, 2, (30, COUNT))


@jax.custom_jvp
def steep(x):
    return x * 1


steep.defjvps(lambda tangent, *_: 5 * tangent)


@jax.custom_jvp
def flat(x):
    return x * 1


flat.defjvps(lambda tangent, *_: 0 * tangent)

FUNCTIONS = {
    "out of order": lambda t: {f"x{j}": t[:, j].mean() * 2 for j in COLUMNS},
    "own constants": lambda t: [(t[:, j] * (j % 2) + j).sum() for j in COLUMNS],
    "zeros of each sign": lambda t: [1 / (t[:, j] * (0.0, -0.0)[j % 2]).max() for j in COLUMNS],
    "captured arrays": lambda t: [(t[:, j] * TABLE[:, -j]).sum() for j in COLUMNS],
    "own parameters": lambda t: [(t[:, j] ** (2 + j % 2)).sum() for j in COLUMNS],
    "own types": lambda t: [
        (9 * t[:, j]).astype((np.int8, np.float16)[j % 2]).max() for j in COLUMNS
    ],
    "own derivatives": lambda t: [(steep, flat)[j % 2](t[:, j]).sum() for j in COLUMNS],
    "pairs": lambda t: [(t[:, j] - t[:, 7 * j % COUNT] / t[:, 0]).sum() for j in COLUMNS],
    "uneven slices": lambda t: [t[j % 3 :: 1 + j % 2, j : j + 2].sum(axis=0) * 2 for j in COLUMNS],
    "joined": lambda t: jnp.concatenate([t[:, j : j + 2] ** 2 * 3 + 1 for j in COLUMNS], axis=1),
    "several results": lambda t: [lax.top_k(t[:, j], 3) for j in COLUMNS],
    "branches": lambda t: [lax.cond(t[0, j] > 1.5, jnp.sum, jnp.max, t[:, j]) for j in COLUMNS],
    "unused NaN": lambda t: [jnp.sqrt(t.at[:, 0].add(-9)[:, j]) for j in COLUMNS][1:],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_types_and_gradients_are_unchanged(name, monkeypatch):
    monkeypatch.setattr(alike, "_LEAST_SHARE", 0)
    function, table = FUNCTIONS[name], jnp.asarray(TABLE)

    def long_enough(t):
        return [function(t), [jnp.cos(jnp.sin(t[0, j])) for j in COLUMNS]]

    graph, constants, _ = trace_in_batches(long_enough, table)
    assert len(graph.equations) < len(trace(long_enough, table)[0].equations)

    def batched(t):
        return graph.replay([*constants, t], {})[:-COUNT]

    def with_gradient(f):
        def total(t):
            return sum((at + 1) * x.astype(t.dtype).sum() for at, x in enumerate(f(t)))

        return jax.tree.leaves(jax.jit(lambda t: (f(t), jax.grad(total)(t)))(table))

    expected = with_gradient(lambda t: jax.tree.leaves(function(t)))
    for found, wanted in zip(with_gradient(batched), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-5, atol=1e-4, strict=True)


def test_each_table_is_sliced_where_it_lies():
    def function(tables):
        return [t[:, j].mean() for t in tables for j in COLUMNS]

    graph, _, _ = trace_in_batches(function, [TABLE, TABLE + 1])
    assert max(x.aval.size for step in graph.equations for x in step.outvars) <= 2 * TABLE.size


@pytest.mark.slow
def test_means_that_skip_missing_values_are_batched(monkeypatch):
    shares = []

    def counting(*arguments):
        traced = trace_in_batches(*arguments)
        shares.append(len(traced[0].equations) / len(trace(*arguments)[0].equations))
        return traced

    monkeypatch.setattr(staging, "trace_in_batches", counting)
    table, options = np.where(TABLE < 1.1, np.nan, TABLE), {"key": 0, "nan_policy": "propagate"}
    boot = jrs.bootstrap(
        lambda t: [np.nanmean(t[:, j]) for j in COLUMNS], table, n_resamples=9, **options
    )
    assert_allclose(np.transpose(boot.replicates), np.nanmean(table[drawn_rows(30, 9)], axis=1))
    assert min(shares) < 1 / 4


def summaries(t):
    return {f"x{j}": t[:, j].std() if j % 2 else (t[:, j] - j).mean() for j in COLUMNS}


@pytest.mark.slow
def test_replicates_are_those_of_a_loop():
    found = jrs.bootstrap(summaries, TABLE, n_resamples=9, key=0).replicates
    loop = [summaries(TABLE[rows]) for rows in drawn_rows(30, 9)]
    jax.tree.map(lambda ours, *each: assert_allclose(ours, each), found, *loop)


@pytest.mark.slow
def test_columns_of_several_types_give_the_replicates_of_a_loop():
    types = np.float64, np.float32, np.int64, bool
    columns = {f"x{j}": (4 * TABLE[:, j] - 4).astype(int).astype(types[j % 4]) for j in COLUMNS}
    boot = jrs.bootstrap(
        lambda d: {name: d[name].mean() for name in d}, columns, n_resamples=9, key=0
    )
    for name, column in columns.items():
        assert_allclose(boot.replicates[name], column[drawn_rows(30, 9)].mean(axis=1), rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_jackknife_is_that_of_its_formula():
    def variance(t):
        se = jrs.jackknife(lambda d: [d[:, j].mean() for j in COLUMNS], t).se
        return (jnp.stack(se) ** 2 * np.arange(COUNT)).sum()

    expected = 2 * (TABLE - TABLE.mean(axis=0)) / (30 * 29) * np.arange(COUNT)
    assert_allclose(jax.jit(jax.grad(variance))(TABLE), expected, atol=1e-5)
