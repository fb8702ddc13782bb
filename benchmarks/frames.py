"""Times a call on a wide frame beside the same call on bare arrays."""

import json
import sys

import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from benchmarks.harness import duration, in_fresh_process, markdown, timed

ROWS, UNREAD, RESAMPLES, ROUNDS = 10**6, 50, 199, 5
LIBRARIES = ("pandas", "polars")


def measure(library):
    rng = np.random.default_rng(0)
    treated, revenue = rng.random(ROWS) < 0.5, rng.gamma(2, 3, ROWS)
    columns = {"arm": np.where(treated, "b", "a"), "revenue": revenue}
    columns |= {f"unread_{at}": rng.normal(size=ROWS) for at in range(UNREAD)}
    frame = __import__(library).DataFrame(columns)

    def interval(statistic, *data):
        return lambda: jrs.bootstrap(
            statistic, *data, paired=True, key=0, n_resamples=RESAMPLES
        ).ci(method="percentile")

    named = interval(lambda d: jnp.mean(d.revenue, where=d.arm == "b"), frame)
    bare = interval(lambda x, arm: jnp.mean(x, where=arm == 1), revenue, treated.astype(float))
    np.testing.assert_allclose(named(), bare(), rtol=1e-9)
    times = np.min([[timed(run)[0] for run in (named, bare)] for _ in range(ROUNDS)], axis=0)
    return dict(zip(("frame", "arrays"), times, strict=True))


def measure_all(only=""):
    return {name: in_fresh_process(__name__, name) for name in LIBRARIES if only in name}


def table(figures):
    rows = [
        [name, *map(duration, x.values()), f"{x['frame'] / x['arrays']:.2f}\N{MULTIPLICATION SIGN}"]
        for name, x in figures.items()
    ]
    return markdown(["Frame", "Warm", "Bare arrays", "Time over the arrays'"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
