"""The binomial sampler and the tree of them, against exact probabilities."""

import itertools
import math
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxresample._plans import binomial

# Each side of the switch between the two methods, the worst case for rejection, and huge sizes.
SMALL = [(1, 0.5), (19, 0.5), (1000, 0.00999), (10**12, 9.9e-12), (10**12, 1e-14)]
LARGE = [(20, 0.5), (101, 0.1), (4096, 0.03), (10**12, 1.1e-11), (10**12, 0.3), (2**52, 0.5)]
STATE = np.uint64(20260101)


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def log_factorial(k):
    if k < 1000:
        return Decimal(math.factorial(k)).ln()
    k = Decimal(k)
    return (
        (k + Decimal("0.5")) * k.ln()
        - k
        + Decimal(math.tau).ln() / 2
        + 1 / (12 * k)
        - 1 / (360 * k**3)
    )


def exact_chance(k, n, p):
    """In 50 digits, since a float64 keeps none of a difference of such factorials."""
    with localcontext(prec=50):
        p, ways = Decimal(p), log_factorial(n) - log_factorial(k) - log_factorial(n - k)
        return float((ways + k * p.ln() + (n - k) * (1 - p).ln()).exp())


def fits(counts, chances):
    """Whether Pearson's test accepts at 1 in 10,000, with the rarest cells pooled."""
    expected = counts.sum() * np.asarray(chances)
    if (rare := expected < 10).any():
        counts, expected = (np.append(x[~rare], x[rare].sum()) for x in (counts, expected))
    pearson = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    return scipy.stats.chi2.sf(pearson, len(counts) - 1) > 1e-4


@pytest.mark.parametrize(("n", "p"), SMALL)
def test_inversion_steps_where_the_distribution_function_does(n, p):
    steps = np.cumsum([exact_chance(k, n, p) for k in range(min(n, 48))])
    counts = np.flatnonzero(np.diff(steps, append=1) > 1e-12)  # Out to a chance of 1e-12.
    uniforms = np.resize(steps[counts] + np.array([[-1e-13], [1e-13]]), 96)
    found = jax.jit(binomial.by_inversion)(uniforms, np.full(96, float(n)), np.full(96, p))
    np.testing.assert_array_equal(found[: 2 * len(counts)], [*counts, *counts + 1])


@pytest.mark.parametrize(("n", "p"), LARGE)
def test_rejection_gives_each_count_its_exact_chance(n, p):
    """A count's chance is the proposal's density times that of acceptance, if that is below 1."""
    n, p = np.float64(n), np.float64(p)
    edges = np.geomspace(1e-4, 0.5, 20_000)
    uniforms = np.concatenate([edges, 1 - edges[::-1]])
    counts, accepted = map(np.asarray, jax.jit(binomial.proposals(n, p))(uniforms))
    assert accepted.max() <= 1

    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    slope = (-0.0873 + 0.0248 * b + 0.01 * p) / (0.5 - abs(uniforms - 0.5)) ** 2 + b
    scores = (counts - n * p) / spread
    within = np.flatnonzero((counts >= 0) & (counts <= n) & (abs(scores) < 10))
    assert scores[within].max() > min(9, (n - n * p) / spread - 0.01)
    picked = within[np.linspace(0, len(within) - 1, 40).astype(int)]
    ratios = [accepted[at] / slope[at] / exact_chance(int(counts[at]), int(n), p) for at in picked]
    np.testing.assert_allclose(ratios, np.median(ratios), rtol=1e-8 if n <= 1e12 else 1e-6)
    assert not accepted[(counts < 0) | (counts > n)].any()


@pytest.mark.parametrize(("n", "p"), [*SMALL[1:], *LARGE[:-1]])
def test_draws_fit_the_binomial_into_its_tails(n, p):
    size = 200_000
    draw = jax.jit(binomial.binomial, static_argnums=4)
    drawn = draw(STATE, np.full(size, float(n)), np.full(size, p), np.arange(size), size)
    law = scipy.stats.binom(n, p)
    cuts = np.unique(np.floor(law.mean() + law.std() * np.linspace(-4.5, 4.5, 37)))
    counts = np.bincount(np.searchsorted(cuts, drawn), minlength=len(cuts) + 1)
    assert fits(counts, np.diff(law.cdf(cuts), prepend=0, append=1))


def draws_among(sizes, count):
    states = np.random.default_rng(0).integers(2**63, size=count).astype(np.uint64)
    tree = jnp.asarray(binomial.tree_of(np.array(sizes)), float)
    return np.asarray(jax.jit(jax.vmap(binomial.multinomial, (0, None)))(states, tree))


@pytest.mark.parametrize("sizes", [(2, 1, 3), (7,), (1, 1, 1, 1, 1), (12, 20, 14)])
def test_every_outcome_of_a_small_multinomial_has_its_chance(sizes):
    n, drawn = sum(sizes), draws_among(sizes, 100_000)
    outcomes = [x for x in itertools.product(range(n + 1), repeat=len(sizes)) if sum(x) == n]
    digits = (n + 1) ** np.arange(len(sizes))
    counts = np.bincount((drawn @ digits).astype(int), minlength=digits[-1] * n + 1)
    counts = counts[np.array(outcomes) @ digits]
    assert counts.sum() == len(drawn)
    chances = scipy.stats.multinomial(n, np.array(sizes) / n).pmf(outcomes)
    assert len(sizes) == 1 or fits(counts, chances)


@pytest.mark.parametrize(("leaves", "scale"), [(100, 10**9), (18, 30), (1025, 20)])
def test_a_long_multinomial_has_pearsons_statistic(leaves, scale):
    sizes = np.random.default_rng(1).integers(scale, 20 * scale, leaves)
    drawn = draws_among(sizes, 1000)
    assert (drawn.sum(axis=1) == sizes.sum()).all()
    pearson = ((drawn - sizes) ** 2 / sizes).sum(axis=1)
    assert scipy.stats.kstest(pearson, scipy.stats.chi2(leaves - 1).cdf).pvalue > 1e-4
    assert fits(drawn.sum(axis=0), sizes / sizes.sum())
