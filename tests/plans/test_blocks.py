"""Sums over blocks, against NumPy on the rows that were drawn."""

import jax
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import schemes, stats
from tests.gpu_routes import as_on_a_gpu
from tests.helpers import close

ROWS = 70
SERIES = np.random.default_rng(0).normal(size=ROWS)


def bootstrap(statistic, data, scheme):
    return jrs.bootstrap(statistic, data, scheme=scheme, key=0, n_resamples=40)


def drawn(scheme):
    places = np.arange(ROWS, dtype=float)
    return bootstrap(jrs.on_host(lambda v: v), places, scheme).replicates.astype(int)


@pytest.mark.parametrize(
    ("length", "kind"),
    [(1, "moving"), (7, "circular"), (8, "moving"), (15, "circular"), (69, "moving")],
)
@pytest.mark.filterwarnings("ignore:The estimate.*far outside")
def test_fixed_blocks_sum_their_rows_and_an_outlier_costs_the_others_no_digits(length, kind):
    series, scheme = np.where(np.arange(ROWS) == 0, 1e18, SERIES), schemes.Blocks(length, kind)
    close(bootstrap(stats.mean, series, scheme).replicates, series[drawn(scheme)].mean(axis=1))


def test_lengths_that_share_a_program_each_get_their_own_blocks(compiles):
    blocks = [schemes.Blocks(length, "moving") for length in (4, 7, 5)]
    expected = [SERIES[drawn(scheme)].mean(axis=1) for scheme in blocks]
    bootstrap(stats.mean, SERIES, schemes.Blocks(6, "moving"))
    compiles.clear()
    for scheme, means in zip(blocks, expected, strict=True):
        close(bootstrap(stats.mean, SERIES, scheme).replicates, means)
    assert not compiles


@pytest.mark.parametrize(
    ("length", "kind"), [(9, "circular"), (3, "stationary"), (50, "stationary")]
)
def test_a_row_counts_in_a_gradient_as_often_as_it_is_drawn(length, kind, either_platform, x64):
    scheme = schemes.Blocks(length, kind)
    rows = drawn(scheme)
    total = jax.jit(jax.value_and_grad(lambda v: bootstrap(stats.mean, v, scheme).replicates.sum()))
    value, gradient = total(SERIES)
    close(value, SERIES[rows].sum() / ROWS)
    close(gradient, np.bincount(rows.ravel(), minlength=ROWS) / ROWS)


@pytest.mark.parametrize("length", [3, 50])
def test_a_gpu_finds_the_same_stationary_blocks(length):
    expected = drawn(schemes.Blocks(length))
    with as_on_a_gpu():
        close(drawn(schemes.Blocks(length)), expected)


@pytest.mark.parametrize("kind", ["stationary", "circular", "moving"])
@pytest.mark.parametrize("statistic", [np.mean, np.median])
def test_a_traced_length_that_would_be_refused_gives_nan(statistic, kind, x64):
    @jax.jit
    def replicates(length):
        return bootstrap(statistic, SERIES, schemes.Blocks(length, kind)).replicates

    close(replicates(7.0), statistic(SERIES[drawn(schemes.Blocks(7, kind))], axis=1))
    for length in (0.0, -3.0, ROWS + 1.0, 1000.0, np.nan):
        assert np.isnan(replicates(length)).all()
    assert np.isnan(replicates(2.5)).all() == (kind != "stationary")
