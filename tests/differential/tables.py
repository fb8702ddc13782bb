"""Random samples, each a dict of NumPy columns.

x and y are floats, k integers, b booleans and t text. The other columns are labels.
"""

import numpy as np

Table = dict[str, np.ndarray]

WORDS = ["low", "mid", "high"]
LABELS = ("stratum", "cluster", "family", "item", "group")


def _centred(rng, n):
    values = rng.normal(size=n)
    return (values - values.mean()) / values.std()


FLOATS = {
    "normal": lambda rng, n: rng.normal(0.3, size=n),
    "skewed": lambda rng, n: rng.lognormal(size=n),
    "centred": _centred,
    "symmetric": lambda rng, n: rng.permutation(np.linspace(-1, 1, n)),
    "offset": lambda rng, n: rng.normal(1000, size=n),
    "tied": lambda rng, n: rng.integers(-2, 4, n) / 10,
    "whole": lambda rng, n: rng.integers(0, 3, n).astype(float),
    "constant": lambda rng, n: np.full(n, 0.1),
    "sparse": lambda rng, n: rng.permutation(np.arange(n) < 2) * rng.lognormal(size=n),
}
# Fits divide by the spread of y, and libraries differ on what a singular fit returns.
SPREAD = ["normal", "skewed", "centred", "symmetric"]
INTEGERS = {
    "int64": lambda rng, n: rng.integers(-3, 9, n),
    "int32": lambda rng, n: rng.integers(0, 50, n).astype(np.int32),
    "uint8": lambda rng, n: rng.integers(0, 256, n).astype(np.uint8),
    "huge": lambda rng, n: rng.integers(2**62, size=n),
}


def random_table(rng, n, x, y, k) -> Table:
    """``x``, ``y`` and ``k`` name the distributions of those columns."""
    rows = np.arange(n)
    # Labels fix the shapes of programs, so there are two layouts only: in runs, and scattered.
    places = rows if rng.random() < 0.5 else np.random.default_rng(n).permutation(n)
    cluster = places // 2
    return {
        "x": FLOATS[x](rng, n),
        "y": FLOATS[y](rng, n),
        "k": INTEGERS[k](rng, n),
        "b": rng.permutation(rows % 5 < 2),
        "t": rng.permutation(np.array(WORDS)[rows % 3]),
        "stratum": np.array(["west", "east"])[cluster % 2],
        "cluster": 90 - 7 * cluster,
        "family": np.sqrt(4 * places).astype(int),
        "item": rows % 5,
        "group": np.array(["one", "two"])[(cluster % 5 < 2).astype(int)],
    }


def size(table: Table) -> int:
    return len(table["x"])


def take(table: Table, rows) -> Table:
    return {name: column[rows] for name, column in table.items()}


def pooled(tables) -> Table:
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
