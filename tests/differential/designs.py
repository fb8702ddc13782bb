"""The methods and schemes that are checked, and what each asks of a case."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from tests.differential.grammar import ORDER_FREE, ORDERED, SMOOTH

RESAMPLES = 16
# Either side of where the library starts to derive forms, and of its padded capacities.
SIZES = (12, 12, 30, 30, 30, 48, 48, 300)
SMALL = (12, 30)


class Design(NamedTuple):
    method: str
    options: str = ""
    """Source text, in which the names of `tables.LABELS` stand for labels."""
    draws: str = "rows"
    """The function of `oracle` that gives its replicates."""
    samples: tuple[int, ...] = (1,)
    level: int = ORDERED
    sizes: tuple[int, ...] = SIZES
    weights: bool = False
    """Whether it weights rows, which a compiled function that minds their order cannot follow."""
    pairs: bool = False
    """Whether its two samples share their rows."""
    columns: str = "xykbt"
    count: int | None = None
    """How many distinct resamples it must use, if it uses them all."""
    share: int = 2
    spread: str = ""
    """Where `spread_out` is applied, if at all: "within" the function, or by the result's "map"."""

    def arguments(self, labels):
        names = {"schemes": jrs.schemes, "models": jrs.models, "jitter": jitter, "Halves": Halves}
        return eval(f"dict({self.options})", names | labels)

    @property
    def checks_bias(self):
        """Second derivatives are slow to compile, so the plainest cases go without."""
        return self.draws == "infinitesimal" and bool(self.spread or self.options)

    @property
    def is_random(self):
        return self.method.startswith("bootstrap") or "key" in self.options


def jitter(key, *data):
    moved = [each + jax.random.normal(key, each.shape, each.dtype) for each in data]
    return moved[0] if len(moved) == 1 else tuple(moved)


def spread_out(value):
    """Return a curved function of a value, with more components than a small case has rows."""
    leaves = jax.tree.leaves(value)
    xp = jnp if any(isinstance(each, jax.Array) for each in leaves) else np
    flat, shares = xp.hstack([xp.ravel(each) for each in leaves]), np.linspace(0, 1, 64)
    return (xp.outer(flat, shares) + xp.outer(flat * flat[::-1], 1 - shares)).ravel()


class Halves(jrs.schemes.Scheme):
    def plan(self, *data):
        n = len(jax.tree.leaves(data)[0])
        return jrs.schemes.Rows(lambda key: jax.random.permutation(key, n)[: n // 2])


def _bootstrap(scheme, **rest):
    return Design("bootstrap", f"scheme={scheme}", **rest)


def _simulated(scheme, columns="xy"):
    return _bootstrap(scheme, draws="simulated", columns=columns, sizes=SMALL, share=1)


def _permutation(options, **rest):
    return Design("permutation_test", options, **{"samples": (2,), "level": ORDER_FREE} | rest)


def _influence(method, options="", level=SMOOTH, **rest):
    draws, samples = method.removesuffix("_jackknife"), (1,) if "clusters" in options else (1, 1, 2)
    return Design(method, options, draws, samples, level, SMALL, weights=True, **rest)


EITHER = (1, 1, 1, 2)
DESIGNS = [
    Design("bootstrap", samples=EITHER, share=18),
    _bootstrap("schemes.Stratified(stratum)", share=4),
    _bootstrap("schemes.Clusters(cluster)"),
    _bootstrap("schemes.Clusters(cluster, strata=stratum)"),
    _bootstrap("schemes.Clusters(family)", weights=True, share=4),
    _bootstrap("schemes.Crossed(family, item)", weights=True, sizes=(30, 48)),
    _bootstrap("schemes.Poisson()", weights=True, samples=EITHER, sizes=SIZES[1:], share=4),
    _bootstrap("schemes.Poisson(cluster)", weights=True, sizes=(30, 48)),
    _bootstrap("schemes.Bayesian()", draws="fractions", level=SMOOTH, sizes=SMALL, weights=True),
    _bootstrap("schemes.Blocks(3)", samples=EITHER),
    _bootstrap("schemes.Blocks(4, 'circular')", share=1),
    _bootstrap("schemes.Blocks(4, 'moving')", share=1),
    _bootstrap("schemes.Subsample(7)"),
    _bootstrap("schemes.Subsample(9, replace=True)", share=1),
    _bootstrap("Halves()", share=1),
    _simulated("schemes.Normal()"),
    _simulated("schemes.Smoothed(0.3)"),
    _simulated("schemes.Parametric(jitter)"),
    _simulated("schemes.Residuals(models.linear())", "yx"),
    _simulated("schemes.Wild(models.linear())", "yx"),
    _simulated("schemes.Wild(models.linear(), family)", "yx"),
    Design("ideal_bootstrap", level=ORDER_FREE, sizes=(4,), columns="xkbt", count=35),
    Design("jackknife", draws="deletions", samples=EITHER, sizes=SIZES[:-1], share=8),
    Design("jackknife", "clusters=cluster", "deletions", sizes=SIZES[:-1]),
    Design("jackknife", "clusters=family", "deletions", weights=True),
    Design("jackknife", "block_size=7", "deletions", samples=EITHER, sizes=(30, 48, 300)),
    Design("jackknife", "d=2", sizes=(8,), count=28, share=1),
    Design("jackknife", f"d=4, n_resamples={RESAMPLES}, key=key"),
    _influence("infinitesimal_jackknife", share=2),
    _influence("infinitesimal_jackknife", spread="within", share=1),
    _influence("infinitesimal_jackknife", spread="map", share=1),
    _influence("infinitesimal_jackknife", "clusters=family", share=1),
    _influence("infinitesimal_jackknife", "clusters=cluster", spread="within", share=1),
    _influence("positive_jackknife", level=ORDER_FREE),
    _influence("influence_curves", "masses=masses", share=1),
    _permutation(f"n_resamples={RESAMPLES}, key=key", share=4),
    _permutation(f"strata=stratum, n_resamples={RESAMPLES}, key=key"),
    _permutation("exact=True", sizes=(4,), columns="xkbt", count=70),
    _permutation("kind='paired'", samples=(1,), sizes=(5,), columns="x", count=32),
    _permutation(f"kind='paired', n_resamples={RESAMPLES}, key=key", samples=(1,), columns="x"),
    _permutation(f"kind='paired', n_resamples={RESAMPLES}, key=key", pairs=True, level=ORDERED),
    _permutation(f"kind='association', n_resamples={RESAMPLES}, key=key", pairs=True),
    _permutation(
        f"kind='association', strata=stratum, n_resamples={RESAMPLES}, key=key", pairs=True, share=1
    ),
    _permutation("kind='association'", pairs=True, sizes=(4,), columns="xkbt", count=24, share=1),
    Design("bootstrap_test", samples=(2,)),
    Design("bootstrap_test", "null='shift'", "shifted", samples=(2,), columns="x"),
    Design("bootstrap_test", "null=jitter", "simulated", columns="xy", sizes=SMALL, share=1),
]
