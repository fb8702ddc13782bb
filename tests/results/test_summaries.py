"""The host's fast summaries of many replicates, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.stats

from jaxresample._results import selection
from jaxresample._results.distribution import Distribution
from jaxresample._results.moments import Moments
from jaxresample._results.selection import Selection
from tests.helpers import close

LEVELS = [0, 1e-6, 0.001, 0.025, 0.05, 0.0625, 0.1, 0.5, 0.9, 0.95, 0.975, 1 - 1e-6, 1]


def late(value):
    """It spoils one replicate, well after those that the pilot reads."""
    return lambda column: np.where(np.arange(len(column)) == len(column) - 7, value, column)


COLUMNS = {
    "smooth": lambda column: column,
    "skewed": np.exp,
    "ties": lambda column: np.round(4 * column),
    "two values": np.sign,
    "constant": np.ones_like,
    "ascending": np.sort,
    "widest first": lambda column: column[np.argsort(-np.abs(column))],
    "narrowest first": lambda column: column[np.argsort(np.abs(column))],
    "many failures": lambda column: np.where(column > 1, np.nan, column),
    "late nan": late(np.nan),
    "late inf": late(np.inf),
    "late -inf": late(-np.inf),
    "huge": lambda column: 1e100 * column,
    "tiny": lambda column: 1e-100 * column,
    "biased": lambda column: column + 1.9,
    "far off": lambda column: column + 1e4,
}


def table(kind, width, rng):
    values = rng.normal(size=(2**15 + 1, width))
    values[:, -1] = COLUMNS[kind](values[:, -1])
    values.flags.writeable = False
    return values, np.where(np.isfinite(values), values, np.nan)


def numpy_quantiles(values):
    # NumPy cannot interpolate towards an infinity, so a huge number holds its rank.
    found = np.nanquantile(np.clip(values, -1e300, 1e300), LEVELS, axis=0)
    return np.where(np.abs(found) > 1e200, np.copysign(np.inf, found), found)


@pytest.mark.parametrize("width", [1, 60])
@pytest.mark.parametrize("kind", COLUMNS)
def test_percentiles_match_numpy(kind, width, rng):
    values, _ = table(kind, width, rng)
    expected = numpy_quantiles(values)
    np.testing.assert_allclose(
        list(map(Distribution.of(values).quantile, LEVELS)), expected, rtol=1e-12
    )


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_selection_is_exact_however_its_pilot_misleads(kind, rng, monkeypatch):
    monkeypatch.setattr(selection, "_MOST_TO_SORT", 2**10)
    values, _ = table(kind, 2, rng)
    centre, slack = values[5], np.array([0, 0.01])
    quantiles, counts = Selection(
        lambda count: np.array_split(values[:count], 3), *values.shape
    ).exactly(lambda x: (list(map(x.quantile, LEVELS)), x.counts_around(centre, slack)))
    np.testing.assert_allclose(quantiles, numpy_quantiles(values), rtol=1e-12)
    gaps = values - centre
    np.testing.assert_equal(counts, ((gaps < -slack).sum(0), (abs(gaps) <= slack).sum(0)))


@pytest.mark.parametrize("kind", COLUMNS)
def test_moments_of_many_components_match_scipy(kind, rng):
    values, successes = table(kind, 60, rng)
    moments = Moments.around(values, np.zeros(60))
    size = np.nanmax(np.abs(successes), axis=0)
    assert moments.failed == np.isnan(successes).sum()
    close(moments.average / size, np.nanmean(successes / size, axis=0), atol=1e-13)
    centred = (successes - np.nanmean(successes, axis=0)) / size
    for power, sums in enumerate([moments.squares, moments.cubes, moments.fourths], 2):
        expected = scipy.stats.moment(centred, power, nan_policy="omit")
        spread = np.nanstd(centred, axis=0) + np.finfo(float).eps
        error = sums / moments.count * (moments.unit / size) ** power - expected
        close(error / spread**power, 0, atol=1e-10)
