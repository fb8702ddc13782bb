"""Statistics as users write them, by their best form. Parameters name columns of `sample`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import rankdata


def sample(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    return {
        "x": x,
        "y": np.round(2 * x + rng.normal(size=rows)),
        "far": 1e6 + rng.gamma(2, size=rows),
        "size": rng.gamma(2, size=rows),
        "won": (x + rng.normal(size=rows) > 0) * 1.0,
        "table": rng.normal(size=(rows, 3)),
    }


def data_for(function, columns):
    return [columns[name] for name in inspect.signature(function).parameters]


def with_intercept(table):
    return jnp.column_stack([np.ones(len(table)), table])


def poisson_fit(table, size):
    design = with_intercept(table)

    def step(_, beta):
        rate = jnp.exp(design @ beta)
        return beta + jnp.linalg.solve(
            design.T @ (rate[:, None] * design), design.T @ (size - rate)
        )

    return lax.fori_loop(0, 6, step, jnp.zeros(4).at[0].set(jnp.log(size.mean())))


def expectile(x):
    def step(state):
        lean = jnp.where(x > state[0], 0.8, 0.2)
        return (lean * x).mean() / lean.mean(), state[0]

    return lax.while_loop(lambda s: abs(s[0] - s[1]) > 1e-13, step, (x.mean(), x.mean() + 1))[0]


def lorenz(size):
    running = jnp.cumsum(jnp.sort(size))
    return 1 + (1 - 2 * running.sum() / running[-1]) / len(size)


def second_l_moment(x):
    n = len(x)
    return jnp.sort(x) @ (2 * np.arange(n) / (n - 1) - 1) / n


def trimmed(x):
    cut = int(0.1 * len(x))
    return jnp.sort(x)[cut : len(x) - cut].var()


def confusion(won, x):
    return jnp.zeros((2, 2)).at[won.astype(int), (x > 0).astype(int)].add(1)


def cross_entropy(table, won):
    return -jax.nn.log_softmax(table)[jnp.arange(len(won)), won.astype(int)].mean()


def brier(table, won):
    misses = jax.nn.softmax(table).at[np.arange(len(won)), won.astype(int)].add(-1)
    return (misses**2).sum(axis=1).mean()


SUMS = {
    "cross-entropy": cross_entropy,
    "brier": brier,
    "total": lambda x: x.sum(),
    "standard error": lambda far: far.std(ddof=1) / np.sqrt(len(far)),
    "kurtosis": lambda size: (((size - size.mean()) / size.std()) ** 4).mean(),
    "correlations": lambda table: jnp.corrcoef(table, rowvar=False)[0],
    "subgroup variance": lambda x, won: x.var(where=won > 0),
    "precision": lambda won, x: (won * (x > 0)).sum() / (x > 0).sum(),
    "least squares": lambda table, far: jnp.linalg.lstsq(with_intercept(table), far)[0],
    "cubic": lambda size, y: jnp.polyfit(size, y, 3),
    "bins": lambda x: jnp.histogram(x, jnp.array([-2.0, 0, 1, 3]))[0],
    "confusion": confusion,
    "ones": lambda x: (x * jnp.ones(len(x))).sum() / jnp.ones_like(x).sum(),
    "bandwidth": lambda x: x.std() * len(x) ** -0.2,
}
WEIGHTS = {
    "softmax mean": lambda x, y: jax.nn.softmax(x) @ y,
    "poisson fit": poisson_fit,
    "expectile": expectile,
    "branch": lambda x: lax.cond(x.mean() > 0, lambda: abs(x - x.mean()).mean(), x.min),
    "medians": lambda table: jnp.median(table, axis=0),
    "deciles": lambda y: jnp.quantile(y, jnp.array([0.1, 0.5, 0.9])),
    "pooled median": lambda table: jnp.median(table),
    "median deviation": lambda y: jnp.median(abs(y - jnp.median(y))),
    "second largest": lambda x: jnp.sort(x)[::-1][1],
    "trimmed": trimmed,
    "lorenz": lorenz,
    "l-moment": second_l_moment,
    "kendall": lambda x, y: (
        jnp.sign(x[:, None] - x[None]) * jnp.sign(y[:, None] - y[None])
    ).mean(),
    "ranks": lambda x, y: (rankdata(x) * rankdata(y, "max")).mean(),
    "places": lambda x, y: jnp.searchsorted(jnp.sort(y), jnp.round(x), "right") @ x,
    "pseudo-inverse": lambda table, y: jnp.linalg.pinv(table) @ y,
}
ROWS = {
    "differences": lambda x: jnp.diff(x).var(),
    "last": lambda x: x[-1],
    "discounted": lambda x: (x * 0.9 ** jnp.arange(len(x))).sum(),
    "best row": lambda x, y: y[x.argmax()],
    "filter": lambda x: lax.scan(lambda s, v: (s / 2 + v, None), 0.0, x)[0],
    "loadings": lambda table: jnp.linalg.svd(table, full_matrices=False)[2][0],
    "others' logits": lambda table, won: table[jnp.arange(len(won))[::-1], won.astype(int)].mean(),
    "columns in turn": lambda table: table[(at := jnp.arange(len(table))), at % 3].mean(),
    "search of unsorted rows": lambda x: jnp.searchsorted(-jnp.sort(x), 0.0),
    "diagonal": lambda x: (x[:, None] * x[None] * (1 - jnp.eye(len(x)))).mean(),
}
