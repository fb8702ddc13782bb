"""Freedman and Lane's test, against statsmodels and a plain loop."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm

import jaxresample as jrs
from tests.helpers import close, share_near


def freedman_lane(x, y, tested, orders):
    """Refit the reduced model's fitted values plus its reordered residuals."""
    design = sm.add_constant(np.asarray(x))
    reduced = sm.OLS(y, np.delete(design, tested + 1, axis=1)).fit()
    responses = (reduced.fittedvalues + reduced.resid[list(order)] for order in orders)
    return np.array([sm.OLS(each, design).fit().tvalues[tested + 1] for each in responses])


@pytest.mark.parametrize("tested", [0, 1])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_exact_test_refits_every_order(rng, tested, sign):
    x, y = sign * rng.normal(size=(5, 2)), rng.normal(size=5)
    expected = freedman_lane(x, y, tested, itertools.permutations(range(5)))
    test = jrs.regression_test(x, y, tested, alternative="greater")
    assert test.exact
    close(test.estimate, expected[0])
    close(np.sort(test.replicates), np.sort(expected))
    close(test.pvalue, np.mean(expected >= expected[0] - 1e-9))


def test_residuals_stay_in_their_strata(rng):
    frame = pd.DataFrame({"site": list("abababa"), "dose": rng.random(7), "age": rng.random(7)})
    y = rng.normal(size=7)
    orders = (x for x in itertools.permutations(range(7)) if not any((x - np.arange(7)) % 2))
    test = jrs.regression_test(frame, y, "dose", strata="site")
    close(np.sort(test.replicates), np.sort(freedman_lane(frame[["dose", "age"]], y, 0, orders)))
    assert list(test.to_frame().name) == ["dose"]


@pytest.mark.parametrize("offset", [0, 1000, 1e6])
def test_one_binary_column_gives_the_two_sample_test_with_its_ties(offset):
    y = offset + np.array([0.1, 0.2, 0.7, 0.3, 0.4, 0.6])
    test = jrs.regression_test([1, 1, 1, 0, 0, 0], y, 0, alternative="less")
    whole = scipy.stats.permutation_test(
        ([1, 2, 7], [3, 4, 6]), lambda a, b: np.sum(a), alternative="less"
    )
    close(test.pvalue, whole.pvalue)


@pytest.mark.slow
def test_random_orders_extend_pickle_and_trace(rng, x64):
    x, y = rng.normal(size=(7, 2)), rng.exponential(size=7)

    def run(x, y, count=999):
        return jrs.regression_test(x, y, 0, alternative="absolute", n_resamples=count, key=3)

    test = run(x, y)
    share_near(test.pvalue, run(x, y, 5040).pvalue, 999)
    close(run(x, y, 500).extend(499).replicates, test.replicates)
    close(jax.jit(run)(x, y).replicates, test.replicates)
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


def test_a_regression_with_no_t_is_refused(rng):
    x = rng.normal(size=(20, 2))
    with pytest.raises(ValueError, match="fits y exactly"):
        jrs.regression_test(x, x @ [1, 2], 0, key=0)
    with pytest.raises(ValueError, match="collinear"):
        jrs.regression_test(x[:, [0, 0]], x[:, 1], 0, key=0)
    with pytest.raises(TypeError, match="needs a key"):
        jrs.regression_test(x[:, 0], x[:, 1], 0)
