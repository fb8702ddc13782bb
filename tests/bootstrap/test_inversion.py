"""The bootstrap's p-values and simultaneous band."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import stats
from jaxresample._bootstrap.intervals import METHODS
from tests.helpers import close

TABLE = np.random.default_rng(4).gamma(4, size=(40, 3))


@pytest.fixture(scope="module")
def means():
    return jrs.bootstrap(
        stats.mean, pd.DataFrame(TABLE, columns=list("abc")), key=0, n_resamples=1999
    )


# The calibrated bound rises in steps, so one end belongs to a range of levels.
@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("calibrated", "t")])
def test_an_intervals_end_has_its_level_as_pvalue(means, method):
    null = means.ci(0.8, method).low
    close(means.pvalue(null, method=method), 0.2, 1e-7)
    if method != "studentized":  # It resamples again for each call.
        close(means.pvalue(null, "less", method), 0.9, 1e-7)
        close(means.pvalue(means.ci(0.3, method, "greater").low, "greater", method), 0.7, 1e-7)


def test_pvalues_match_theory_and_are_never_zero(means):
    score = (means.estimate - 4) / means.se
    close(means.pvalue(4, method="normal"), 2 * scipy.stats.norm.sf(abs(score)))
    close(means.pvalue(4, "greater", "percentile"), (means.replicates <= 4).mean(axis=0), atol=1e-3)
    close(means.pvalue(), 2 / 2000)
    close(means.pvalue(alternative="less"), 1)
    assert (means.pvalue(-1e9, method="normal") > 0).all()
    constant = means.map(lambda t: 0 * t[0])
    assert [constant.pvalue(method=each) for each in ("normal", "bca")] == [1, 1]


def test_null_follows_the_structure(means):
    expected = means.pvalue([4.1, 3.9, 4.0])
    close(means.pvalue(pd.Series({"c": 4.0, "b": 3.9, "a": 4.1})), expected)
    found = means.map(lambda t: {"z": t[0], "rest": t[1:]}).pvalue({"z": 4.1, "rest": [3.9, 4]})
    close([found["z"], *found["rest"]], expected, 1e-7)
    for null in ([1, 2], "0", None, {"a": 1}, np.nan):
        with pytest.raises(ValueError, match="null"):
            means.pvalue(null)


def test_under_jit_and_grad(means, x64):
    def both(null, result):
        found = result.pvalue(null, "greater", "normal")[0]
        return found, (result.pvalue(4, "less"), result.ci(simultaneous=True))

    (_, (bca, band)), slope = jax.jit(jax.value_and_grad(both, has_aux=True))(4.0, means)
    close(slope, scipy.stats.norm.pdf(4, means.estimate[0], means.se[0]), 1e-7)
    close(bca, means.pvalue(4, "less"), 1e-7)
    close(band, means.ci(simultaneous=True))


def test_the_band_follows_its_formula_and_skips_constants(means):
    t, se = means.estimate, means.se
    scores = (means.replicates - t) / se
    q = np.quantile(abs(scores).max(axis=1), 0.9)
    close(q, scipy.stats.norm.ppf((1 + 0.9 ** (1 / 3)) / 2), 0.06)  # Šidák's, for independence.
    padded = means.map(lambda t: jnp.append(t, jnp.array([0, (t / t.sum()).sum()])))
    close(padded.ci(0.9, simultaneous=True), [[*(t - q * se), 0, 1], [*(t + q * se), 0, 1]])
    low, high = means.ci(0.9, alternative="less", simultaneous=True)
    close([low, high], [[-np.inf] * 3, t + np.quantile((-scores).max(axis=1), 0.9) * se])


def test_the_band_takes_no_method_and_has_its_doubts(means):
    with pytest.raises(ValueError, match="Drop method="):
        means.ci(method="bca", simultaneous=True)
    with pytest.warns(jrs.ResampleWarning, match="Too few"):
        means.ci(0.9999, simultaneous=True)
