"""Crossed clusters, and the jackknife of blocks."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxresample as jrs
from jaxresample import schemes, stats
from tests.helpers import close, se_near

RNG = np.random.default_rng(0)
USER, ITEM = np.divmod(np.arange(12 * 15), 15)
RATING = RNG.normal(size=12)[USER] + 2 * RNG.normal(size=15)[ITEM] + RNG.normal(size=180)
SERIES = np.cumsum(RNG.normal(size=103))


def test_crossed_has_the_variance_of_the_pigeonhole_bootstrap():
    table = RATING.reshape(12, 15) - RATING.mean()
    users, items = table.mean(axis=1), table.mean(axis=0)
    rest = table - users[:, None] - items[None]
    expected = np.sqrt(users.var() / 12 + items.var() / 15 + rest.var() / 180)
    frame = pd.DataFrame({"user": USER, "item": ITEM.astype(str), "rating": RATING})
    scheme = schemes.Crossed("user", "item")
    se_near(jrs.bootstrap(lambda d: d.rating.mean(), frame, key=0, scheme=scheme), expected)


@pytest.mark.parametrize("statistic", [lambda v: jnp.median(v), jrs.on_host(np.median)])
def test_crossed_weights_are_products_that_repeat_rows(statistic):
    options = {"key": 0, "n_resamples": 20, "scheme": schemes.Crossed(USER, ITEM)}
    weights = jrs.bootstrap(jrs.weighted(lambda v, weights: weights), RATING, **options).replicates
    tables = weights.reshape(-1, 12, 15)
    close(tables, tables.sum(2, keepdims=True) * tables.sum(1, keepdims=True) / 180)
    expected = [np.median(np.repeat(RATING, each.astype(int))) for each in weights]
    close(jrs.bootstrap(statistic, RATING, **options).replicates, expected)


def test_crossed_follows_the_rows_into_groups():
    twice = np.tile([RATING, USER, ITEM], 2)
    options = {"key": 0, "scheme": schemes.Crossed(*twice[1:]), "by": np.repeat(["a", "b"], 180)}
    groups = jrs.bootstrap(stats.mean, twice[0], **options)
    se_near(groups["a"], groups["b"].se, slack=4.5 * groups["b"].mc_error)


def test_nested_factors_are_doubted():
    with pytest.warns(jrs.ResampleWarning, match="nested"):
        jrs.bootstrap(stats.mean, RATING, key=0, scheme=schemes.Crossed(USER, np.arange(180) // 5))


def lag_one(v):
    return ((v[1:] - v.mean()) * (v[:-1] - v.mean())).mean() / v.var()


@pytest.mark.parametrize("rows", [100, 103])
@pytest.mark.parametrize(
    ("statistic", "reference"),
    [
        (stats.mean, np.mean),
        (stats.median, np.median),
        (lambda v: v.std(ddof=1), lambda v: v.std(ddof=1)),
        (lag_one, lag_one),
        (jrs.on_host(lag_one), lag_one),
    ],
)
def test_blocks_are_left_out_in_turn(statistic, reference, rows):
    x = SERIES[:rows]
    values = np.array([reference(np.delete(x, slice(at, at + 10))) for at in range(0, rows, 10)])
    jack = jrs.jackknife(statistic, x, block_size=10)
    close(jack.replicates, values)
    close(jack.se, np.sqrt(len(values) - 1) * values.std())


def test_blocks_run_within_each_sample_and_each_group():
    first, second = (jrs.jackknife(stats.mean, x, block_size=4) for x in (SERIES[:50], SERIES[50:]))
    both = jrs.jackknife(stats.difference(stats.mean), SERIES[:50], SERIES[50:], block_size=4)
    close(both.se, np.hypot(first.se, second.se))
    groups = jrs.jackknife(stats.mean, SERIES, block_size=4, by=np.arange(103) >= 50)
    close([each.se for each in groups.values()], [first.se, second.se])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_size": 103}, "less than the 103 rows"),
        ({"block_size": 0}, "block_size"),
        ({"block_size": 5, "d": 2}, "Drop d="),
        ({"block_size": 5, "clusters": np.arange(103) // 5}, "Drop d="),
    ],
)
def test_bad_block_sizes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jrs.jackknife(stats.mean, SERIES, **options)
