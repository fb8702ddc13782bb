"""Randomly composed statistics, held against NumPy on repeated rows.

python -m tests.composed COUNT [FIRST_SEED]
"""

import collections
import contextlib
import random
import re
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import scipy.stats

from jaxresample._derive.derivation import Derivation
from jaxresample._derive.steps import Underivable

# In a template, V is a value for each row, T a table of three columns, P a value for each pair of
# rows, O sorted values, C three numbers, S one number and N the number of rows. The offsets keep
# comparisons away from ties, which rounding would decide.
LEAVES = {
    "V": ["x", "x", "k", "t[:, 0]", "t[:, -1]", "t.T[1]"],
    "T": ["t"],
    "P": ["(x[:, None] - t[:, 1][None])"],
    "O": ["xp.sort(x)", "xp.sort(k)", "xp.sort(t, axis=0)[:, 1]"],
    "C": ["t.mean(axis=0)", "xp.array([0.5, -1.0, 2.0])"],
    "S": ["x.mean()", "0.7", "t.sum()", "k.var()", "(N / 9)"],
}
SUMMING = {
    "V": """
        xp.tanh(V); (V + V); (V * V); (V - S); (V * S); (V ** 2); (V / (1 + S ** 2)); centred(V)
        xp.where(x > 0.0137, V, V); xp.where(k > 0, V, S); (V * (k < 1)); (T @ C); T[:, 1]
        T.sum(axis=1); T.mean(axis=1); (V + xp.ones(N)); (V / (1 + x ** 2)); (V * np.full(N, 0.5))
        xp.where(S > 0.0137, V, V); (C @ T.T); xp.einsum("ij,ij->i", T, T)
    """,
    "T": """
        xp.stack([V, V, V], axis=1); xp.stack([V, V, V]).T; (T - C[None]); (T * V[:, None])
        T[:, ::-1]; xp.column_stack([np.ones(N), T[:, 1:]]); xp.outer(V, C); (T + T); xp.sin(T)
        (T @ (T.T @ T) / N); xp.roll(T, 1, axis=1); T[:, None].reshape(N, 3)
    """,
    "C": """
        T.mean(axis=0); T.var(axis=0); (V @ T); T.T.sum(axis=1); xp.cov(T.T)[1]; (C * S)
        xp.stack([S, S, S]); xp.linalg.solve(ridge(T), C); binned(V, k)
    """,
    "S": """
        V.mean(); V.sum(); V.var(); V.var(ddof=1); (V @ V); T.mean(); C.sum(); C[1]; (S + S)
        (S * S); xp.tanh(S); (S / N); (S * N ** 0.5); (S / (N - 1)); (S * (N // 3)); (k > 0).sum()
        V.mean(where=k > -2); (x > 1.5).any(); xp.ones_like(V).sum(); (k * k).sum()
    """,
}
WEIGHING = {
    "V": """
        abs(V - S - 0.0137); xp.where(V > S + 0.0137, V, S); T.max(axis=1); P.mean(axis=0); (P @ V)
        P.max(axis=1); rank(k); rank(x, "min"); rank(k, "max"); xp.sort(T, axis=1)[:, 1]
        C[k % 3]; xp.log(shifted(V)); xp.take_along_axis(T, (k % 3)[:, None], axis=1)[:, 0]
        T[xp.arange(N), k % 3]; loop(lambda v: xp.tanh(v - v.mean()), V)
    """,
    "T": "xp.cumsum(T, axis=1); T[:, xp.array([2, 0, 0])]; (P @ T / N); xp.sort(T, axis=1)",
    "P": "(V[:, None] * V[None]); xp.cos(P); P.T; (T @ T.T); (P * P); (P - V[None]); (P @ P / N)",
    "O": """
        xp.sort(V); xp.sort(V); O[::-1]; O[1:]; O[:-2]; xp.sort(V)[N // 4 : N - N // 4]; (O * S)
        xp.tanh(O); xp.cumsum(O); by_place(O); xp.sort(T.ravel()); xp.sort(T.T, axis=1)[2]
        columns_times(xp.sort(T, axis=0)); (xp.sort(V) * xp.sort(V))
    """,
    "C": """
        T.max(axis=0); xp.median(T, axis=0); xp.quantile(V, xp.array([0.1, 0.5, 0.75]))
        xp.sort(T, axis=0)[1:-1].mean(axis=0); xp.sort(T, axis=0)[N // 2]
        xp.linalg.lstsq(t, V)[0]
    """,
    "S": """
        V.max(); V.min(); xp.median(V); xp.quantile(V, 0.3); O.mean(); O.sum(); O[0]; O[-1]; O.max()
        O.var(); P.mean(); (V @ P @ V); xp.median(T); xp.concatenate([V, V]).var(); k.max()
        (1 + xp.tanh(V) / 9).prod(); xp.sort(V)[(N - 1) // 2]; xp.sort(V)[int(0.3 * N)]
        loop(lambda s: xp.tanh(x - s).mean(), S); branch(S > 0.0137, lambda: V.sum(), lambda: S)
    """,
}
OF_TWO_SAMPLES = """
    (S - y.mean()); (S * y.var(ddof=1) / len(y)); (S + xp.concatenate([V, y]).var())
    xp.tanh(V[:, None] - y[None]).mean(); (S + xp.median(xp.concatenate([y, V])))
    ((y - S) ** 2).sum(); (S * len(y) / (N + len(y))); (V * y.sum()).mean()
    (S + rank(xp.concatenate([x, y]))[:N].sum())
"""
BY_ORDER = """
    W[0]; W[-1]; xp.cumsum(W).mean(); (W * xp.arange(N)).sum(); (W * xp.roll(x, 1)).mean()
    W[1:].mean(); W[::2].sum(); (W * x[::-1]).sum(); xp.diff(W).var(); W[: N // 2].sum()
    (W @ xp.sort(x)); xp.argmax(W); xp.trace(W[:, None] * x[None] * xp.tri(N)); (W @ np.arange(N))
    (T + x[:, None]).reshape(3, N)[0].sum(); W[xp.arange(N) // 2].sum(); W[k % 3].sum()
    (T + x[:, None])[xp.arange(N), xp.arange(N) % 3].sum(); xp.convolve(W, x).max()
"""


class Statistic(NamedTuple):
    source: str
    samples: int
    by_order: bool

    def written_for(self, xp):
        return eval(f"lambda x, k, t, y=None: {self.source}", _vocabulary(xp))


def composed(seed):
    rng = random.Random(seed)
    grammars = [SUMMING] if rng.random() < 0.4 else [SUMMING, WEIGHING, WEIGHING]

    def one_of(templates):
        return rng.choice([each.strip() for each in re.split("[;\n]", templates) if each.strip()])

    def filled(template, depth):
        return re.sub(r"(?<![\w.])[VTPOCSN]\b", lambda found: grown(found[0], depth), template)

    def grown(kind, depth):
        if kind == "N":
            return "len(x)"
        if depth <= 0:
            text = filled(rng.choice(LEAVES[kind]), 0)
        else:
            templates = rng.choice([each[kind] for each in grammars if kind in each])
            text = filled(one_of(templates), depth - rng.choice([1, 1, 2]))
        return f"real({text})" if kind in "VOS" else text

    samples, by_order = 1 + (rng.random() < 0.25), rng.random() < 0.15
    parts = [grown("S", 3), grown("C", 3) + "[0]"]
    parts += [filled(one_of(OF_TWO_SAMPLES), 2)] * (samples - 1)
    parts += [filled(one_of(BY_ORDER).replace("W", "(x + xp.sin(V) / 9)"), 1)] * by_order
    return Statistic(f"xp.stack([{', '.join(parts)}])", samples, by_order)


def _vocabulary(xp):
    def loop(step, value):
        if xp is jnp:
            return jax.lax.fori_loop(0, 3, lambda _, each: step(each), value)
        return step(step(step(value)))

    def branch(test, first, second):
        return jax.lax.cond(test, first, second) if xp is jnp else (first if test else second)()

    def binned(values, k):
        if xp is jnp:
            return jnp.zeros(3).at[k % 3].add(values)
        return np.bincount(k % 3, values, 3)

    return {
        "xp": xp,
        "np": np,
        "loop": loop,
        "branch": branch,
        "binned": binned,
        "rank": (jax.scipy.stats if xp is jnp else scipy.stats).rankdata,
        "real": lambda values: xp.asarray(values, dtype=float),
        "centred": lambda values: values - values.mean(),
        "shifted": lambda values: values - values.min() + 0.1,
        "ridge": lambda table: xp.tanh(table).T @ xp.tanh(table) + xp.eye(3),
        "by_place": lambda values: values * (xp.arange(len(values)) + 1) / len(values),
        "columns_times": lambda table: table[:, 0] * table[:, 2],
    }


def drawn_weights(rng, rows, totals, count=4):
    """A list of each sample's whole weights, for each replicate."""
    return [
        [
            rng.multinomial(total, np.full(size, 1 / size)).astype(float)
            for size, total in zip(
                rows, totals or [rng.integers(n - 3, 2 * n) for n in rows], strict=True
            )
        ]
        for _ in range(count)
    ]


def repeated(samples, weights):
    pairs = zip(samples, weights, strict=True)
    return [x[np.repeat(np.arange(len(x)), np.int32(own))] for each, own in pairs for x in each]


def derived(name, function, samples, totals, traced=False):
    """The form as a function of the samples and their weights, which gives a value and a doubt."""
    derivation = Derivation(lambda data: function(*data), samples, {}, traced, totals)
    stages = getattr(derivation, name)().stages
    captured = derivation.inputs[: -len(jax.tree.leaves(samples))]

    def evaluate(samples, weights):
        tables, prepared = stages.once([*captured, *jax.tree.leaves(samples)])
        if name == "weights":
            return stages.each(prepared, weights)
        sums = [w[:0] if x is None else w @ x for w, x in zip(weights, tables, strict=True)]
        return stages.each(prepared, (sums, [each.sum() for each in weights]))

    return jax.jit(evaluate)


def check(seed):
    """Raise if a form is wrong, and otherwise return what was held against the rows."""
    statistic, rng = composed(seed), np.random.default_rng(seed)
    function, reference = statistic.written_for(jnp), statistic.written_for(np)
    rows = (12, rng.choice([12, 9]).item())[: statistic.samples]
    first = (rng.normal(size=12), rng.integers(-2, 3, 12), rng.normal(size=(12, 3)))
    samples = [first, *((rng.normal(size=size),) for size in rows[1:])]
    totals = [rows, (rows[0] - 1, *rows[1:]), None][seed % 3]
    draws, traced = drawn_weights(rng, rows, totals), seed % 4 == 0
    held = {"by order" if statistic.by_order else "order-free"}
    for name in ("weights", "sums"):
        with contextlib.suppress(Underivable):
            form = derived(name, function, samples, totals, traced)
            note = f"seed {seed}, {name}, totals {totals}: {statistic.source}"
            assert not statistic.by_order, note
            for weights in draws:
                value, doubt = form(samples, weights)
                if not doubt:
                    _assert_close(value, reference(*repeated(samples, weights)), note)
                    held.add(name)
            if traced and not doubt:
                _check_gradient(form, function, samples, weights, note)
                held.add("gradient")
    return held


def _check_gradient(form, function, samples, weights, note):
    def gradient(of):
        def total(x, table):
            return of([(x, samples[0][1], table), *samples[1:]]).sum()

        return np.column_stack(jax.jit(jax.grad(total, (0, 1)))(*samples[0][::2]))

    expected = gradient(lambda data: function(*repeated(data, weights)))
    _assert_close(gradient(lambda data: form(data, weights)[0]), expected, f"gradient, {note}")


def _assert_close(found, expected, note):
    slack = 1e-9 * (1 + np.abs(np.nan_to_num(expected)).max())
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=slack, err_msg=note)


def main(count, first=0):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    warnings.simplefilter("error", RuntimeWarning)
    tally = collections.Counter()
    for seed in range(first, first + count):
        try:
            tally.update(check(seed))
        except Exception as error:
            tally["failed"] += 1
            print(f"seed {seed}: {type(error).__name__}: {error}")
        if (seed - first) % 25 == 24 or seed == first + count - 1:
            print(f"after {seed - first + 1} seeds: {dict(tally)}", flush=True)
    return tally["failed"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
