"""Derived forms equal the function on repeated rows, or are refused."""

import collections
import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jrs
from jaxresample._derive.steps import Underivable
from tests.composed import check, derived, drawn_weights, repeated

pytestmark = pytest.mark.slow

SEEDS = 24


def test_random_statistics_are_right_and_mostly_derived(x64):
    tally = collections.Counter(name for seed in range(SEEDS) for name in check(seed))
    assert tally["weights"] >= 0.7 * tally["order-free"]
    assert tally["sums"] >= 0.2 * tally["order-free"]
    assert tally["gradient"]
    assert tally["by order"]


def assert_right(name, function, data, totals, draws):
    form = derived(name, function, [data], totals)
    for weights in draws:
        value, doubt = form([data], weights)
        if not doubt:
            np.testing.assert_allclose(value, function(*repeated([data], weights)), rtol=1e-9)


def with_totals(rng, rows, totals):
    return [drawn_weights(rng, (rows,), (total,), 1)[0] for total in totals]


def of_sorted(function):
    return lambda table: function(jnp.sort(table, axis=0))


def transposing_broadcast(table):
    cube = (table - table.mean(axis=0)[None]).reshape(-1, 2, 2)
    return (lax.broadcast_in_dim(cube, cube.shape, (0, 2, 1)) * cube).sum(axis=0)


TRAPS = {
    "two sorted columns": of_sorted(lambda s: s[:, 0] @ s[:, 1]),
    "a sorted column and its table": of_sorted(lambda s: (s - s[:, :1]).max(axis=0)),
    "sorted columns transposed": lambda t: of_sorted(lambda s: (s * s.mT).sum(axis=0))(
        t.reshape(-1, 2, 2)
    ),
    "a sorted broadcast": lambda t: jnp.sort(t[:, :1] * jnp.ones((1, len(t))), axis=0).sum(),
    "a broadcast that transposes": transposing_broadcast,
}


@pytest.mark.parametrize("name", ["weights", "sums"])
@pytest.mark.parametrize("trap", TRAPS)
def test_traps_are_right_or_refused(trap, name, rng, x64):
    data = (rng.normal(size=(12, 4)),)
    with contextlib.suppress(Underivable):
        assert_right(name, TRAPS[trap], data, (11,), with_totals(rng, 12, [11, 11]))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum() * jnp.ceil(0.9 * (len(x) + 1)),
        lambda x: x.sum() * jnp.asarray(len(x) * 7 / 10).astype(int),
        lambda x: x.sum() / min(len(x), 60),
    ],
)
def test_numbers_that_follow_the_size_are_right_or_refused(function, rng, x64):
    data, draws = (rng.normal(size=12),), with_totals(rng, 12, [9, 19, 29, 39, 49, 59, 69, 90])
    with contextlib.suppress(Underivable):
        assert_right("weights", function, data, None, draws)


@pytest.mark.parametrize(
    ("rows", "places"),
    [
        (13, [lambda n: n // 2, lambda n: (n - 1) // 2]),
        (12, [lambda n: n // 6, lambda n: (n + 1) // 6]),
    ],
)
def test_functions_that_agree_at_some_sizes_share_no_form(rows, places, rng, x64):
    data, draws = (rng.normal(size=rows),), with_totals(rng, rows, [11, 14, 17])
    for place in places:
        assert_right("weights", lambda x, at=place: x.sum() * at(len(x)), data, None, draws)


@pytest.mark.parametrize(
    "function",
    [
        lambda k: len(k) * (k * k).sum() - k.sum() ** 2,
        lambda k: (k @ k) % 7,
        lambda k: jnp.zeros(2, int).at[k % 2].add(k * k) % 7,
    ],
)
def test_integer_sums_stay_exact_in_float32(function, rng):
    data, draws = (rng.integers(3000, 3010, 12).astype(np.float32),), with_totals(rng, 12, [12] * 4)
    with jax.enable_x64(False):
        assert_right("weights", lambda x: function(x.astype(int)), data, (12,), draws)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: (x > 0).astype(float) @ y,
        lambda x, y: (jnp.where(x > 0, x - x.mean(), 0) * y).sum(),
    ],
)
def test_a_mask_hides_only_the_nan_that_it_selects(function, x64):
    data = (np.array([-1.0, 1, 2, 3]), np.array([np.nan, 1, 2, 4]))
    assert_right("sums", function, data, (4,), [[np.ones(4)], [np.array([0.0, 2, 1, 1])]])


@pytest.mark.parametrize(
    ("function", "absent"),
    [
        (lambda x: jnp.sqrt(x - x.min() + 1).sum(), -9.0),
        (lambda x: x.var(), np.nan),
        (lambda x: x.std(), np.inf),
    ],
)
def test_an_absent_row_stays_out_of_the_gradient(function, absent, x64):
    x, counts = np.array([absent, 1, 2, 4]), np.array([0, 2, 1, 1])

    class Fixed(jrs.schemes.Scheme):
        def plan(self, x):
            return jrs.schemes.Weights(lambda key: counts, whole=True)

    def replicate(x):
        return jrs.bootstrap(function, x, scheme=Fixed(), key=0, n_resamples=2).replicates[0]

    expected = jax.grad(lambda x: function(*repeated([(x,)], [counts])))(x)
    np.testing.assert_allclose(jax.jit(jax.grad(replicate))(x), expected, atol=1e-12)
