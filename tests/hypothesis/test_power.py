"""Power, against exact sums, Student's test and the ordinary permutation test."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from statsmodels.stats.power import TTestIndPower

import jaxresample as jrs
from tests.helpers import MEAN_GAP, MICE, close, share_near

NORMAL = scipy.stats.zscore(scipy.stats.norm.ppf((np.arange(1000) + 0.5) / 1000))


def test_normal_samples_have_the_power_of_students_test():
    curve = jrs.power(MEAN_GAP, NORMAL + 0.5, NORMAL, sizes=40, n_simulations=4000, key=0)
    curve = pickle.loads(pickle.dumps(curve))
    # Random arrangements lose a little power.
    share_near(curve.power, TTestIndPower().power(0.5, 40, 0.05), 4000, slack=0.01)
    close(curve.se, np.sqrt(curve.power * (1 - curve.power) / 4000))
    assert list(curve.to_frame()) == ["size", "power", "se"]
    assert curve.to_dict()["sizes"] == [40]
    assert "kind: independent" in repr(curve)
    assert curve.plot().get_ylabel() == "power"
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.1, 1e6 + 0.1])
def test_two_values_have_the_power_of_fishers_test(offset):
    hits = np.arange(7)
    chances = np.outer(*(scipy.stats.binom.pmf(hits, 6, p) for p in (0.75, 0.25)))
    rejects = scipy.stats.hypergeom.sf(hits[:, None] - 1, 12, hits[:, None] + hits, 6) <= 0.05
    a, b = offset + 0.3 * np.array([[1, 1, 1, 0], [1, 0, 0, 0]])
    curve = jrs.power(MEAN_GAP, a, b, sizes=6, alternative="greater", n_simulations=4000, key=0)
    share_near(curve.power, chances[rejects].sum(), 4000)


@pytest.mark.slow
def test_one_sample_of_signs_has_the_power_of_the_sign_test():
    curve = jrs.power(jrs.stats.mean, [1, 1, 1, 1, -1], sizes=[5, 9], key=0)
    # Of 5 signs none can reject, and of 9 at most one may differ.
    share_near(curve.power, np.array([0, scipy.stats.binom.cdf(1, 9, 0.2)]), 1000)


FRAMES = [pd.DataFrame({"days": each}) for each in MICE]
CASES = {
    "plain": (lambda a, b: a.mean() - b.mean(), MICE, None),
    "median": (lambda a, b: np.median(a) - np.median(b), MICE, None),
    "frames": (lambda a, b: a.days.mean() - b.days.mean(), FRAMES, None),
    "association": (lambda x, y: x @ y, jrs.datasets.law_school(), "association"),
    "undefined": (lambda a, b: (a.mean() - b.mean() + 15) ** 0.5, (MICE[0] + 20, MICE[1]), None),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value", "ignore:At 25 rows")
@pytest.mark.parametrize("name", CASES)
def test_compiled_simulations_are_the_ordinary_tests(name):
    statistic, pilot, kind = CASES[name]
    options = {"sizes": 25, "kind": kind, "n_simulations": 36, "n_resamples": 39, "key": 1}
    alpha = 0.05 if kind else 0.2
    compiled = jrs.power(statistic, *pilot, alpha=alpha, **options)
    assert compiled.power == jrs.power(jrs.on_host(statistic), *pilot, alpha=alpha, **options).power


@pytest.mark.slow
def test_undefined_samples_do_not_reject():
    with pytest.warns(jrs.ResampleWarning, match="At 4 rows the statistic is NaN"):
        curve = jrs.power(jrs.stats.corr, [0, 0, 1], [0, 1, 1], sizes=4, n_simulations=20, key=0)
    assert curve.power == 0


def test_bad_studies_are_refused():
    for options, message in [
        ({"sizes": []}, "sizes is empty"),
        ({"sizes": [10, 1]}, "at least 2"),
        ({"sizes": 2.5}, "whole number"),
        ({"sizes": [(20, 60)]}, "all samples share"),
        ({"alpha": 5}, "alpha=0.05"),
        ({"alpha": 0.001}, "Raise n_resamples"),
        ({"key": None}, "needs a key"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jrs.power(MEAN_GAP, *MICE, **{"sizes": 10, "key": 0} | options)
    with pytest.raises(ValueError, match="one number"):
        jrs.power(jrs.stats.mean, np.eye(3), sizes=10, key=0)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda x: jrs.power(jnp.mean, x, sizes=10, key=0))(np.ones(3))
