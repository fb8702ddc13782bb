"""Tolerances from Monte Carlo error. Each allows Z standard errors."""

import warnings

import numpy as np
import scipy.stats

import jaxresample as jrs

Z = 4.5
LEAST_PVALUE = 2 * scipy.stats.norm.sf(Z)

LAW = jrs.datasets.law_school()
MICE = jrs.datasets.mouse()
MIXTURE = jrs.datasets.mixture()
MEAN_GAP = jrs.stats.difference(jrs.stats.mean)


def close(actual, expected, rtol=1e-9, atol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def to_digits(actual, printed):
    """Equal to the last digit of a printed reference value."""
    assert abs(actual - float(printed)) <= 0.51 * 10.0 ** -len(printed.partition(".")[2])


def se_near(result, expected, slack=0.0):
    assert np.all(np.abs(result.se - expected) <= Z * result.mc_error + slack)


def share_near(share, expected, draws, slack=0.0):
    assert np.all(abs(share - expected) <= Z * np.sqrt(expected * (1 - expected) / draws) + slack)


def quantile_near(replicates, actual, expected, slack=0.0, runs=1):
    """Two estimates of a quantile are close if few replicates lie between them."""
    level = np.mean(replicates <= actual)
    reach = Z * np.sqrt(runs * level * (1 - level) / len(replicates))
    low, high = np.quantile(replicates, np.clip([level - reach, level + reach], 0, 1))
    assert low - slack <= expected <= high + slack


def same_distribution(first, second):
    first, second = np.round(first, 9), np.round(second, 9)
    assert scipy.stats.ks_2samp(first, second, method="asymp").pvalue > LEAST_PVALUE


def uniform(outcomes, possible):
    """Rows of ``outcomes`` take each of ``possible`` values equally often."""
    _, counts = np.unique(outcomes, axis=0, return_counts=True)
    assert len(counts) == possible
    assert scipy.stats.chisquare(counts).pvalue > LEAST_PVALUE


def drawn_rows(n, count, key=0, **options):
    """The rows of each resample, read back through the public interface."""
    rows = np.arange(n, dtype=float)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Replicates pile up")
        result = jrs.bootstrap(lambda x: x, rows, key=key, n_resamples=count, **options)
    return result.replicates.astype(int)
