"""A function that takes ``axis`` gives what single calls give, whichever way it is run."""

import functools

import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:Replicates pile up", "ignore:.*replicates failed")

N = 12
X, Y = np.random.default_rng(0).normal(size=(2, N))
TABLE = np.random.default_rng(1).normal(size=(N, N))
RANDOM = np.random.default_rng(2)


def bootstrap(function, *data, **options):
    options = {"key": 0, "n_resamples": 3 * N + 1, "batch_size": N, "paired": True} | options
    return jrs.bootstrap(jrs.on_host(function), *data, **options)


def by_loop(function, *data):
    rows = bootstrap(lambda v: v, np.arange(N, dtype=float)).replicates.astype(int)
    return [function(*(each[at] for each in data)) for at in rows]


def in_place(x, axis=-1):
    x -= x.mean(axis, keepdims=True)
    return x.max(axis)


def lost_if_any_is_constant(x, axis=-1):
    return x.mean(axis) * np.all(np.ptp(x, axis) > 0)


CASES = {
    "scipy": (scipy.stats.sem, [X], True),
    "resamples last": (functools.partial(np.percentile, q=np.arange(1, N + 1)), [X], True),
    "resamples first": (lambda x, axis=0: np.sort(x, axis), [X], True),
    "square table": (scipy.stats.skew, [TABLE], True),
    "bound axis": (functools.partial(np.ptp, axis=0), [TABLE], True),
    "integers": (lambda k, axis=0: np.bitwise_xor.reduce(k, axis), [np.arange(N)], True),
    "pairs": (lambda x, y, axis=0: (x * y).mean(axis), [X, Y], True),
    "in place": (in_place, [X], True),
    "pools the cells": (np.ptp, [TABLE], False),
    "goes along each row": (lambda x, axis=-1: x.mean(axis), [TABLE], False),
    "bound to the other axis": (functools.partial(np.ptp, axis=1), [TABLE], False),
    "ignores its axis": (lambda x, axis=None: x.mean(0), [X], False),
    "counts by len": (lambda x, axis=0: x.sum(axis) / len(x), [X], False),
    "shares a tied maximum": (lambda x, axis=0: (x - x.max()).mean(axis), [1.0 * (X > 0)], False),
    "shares a branch": (lost_if_any_is_constant, [X], False),
    "raises on a chunk": (lambda x, axis=0: float(x.mean(axis)), [X], False),
}


@pytest.mark.parametrize(("function", "data", "by_axis"), CASES.values(), ids=CASES)
def test_replicates_are_those_of_single_calls(function, data, by_axis):
    explained = jrs.explain(jrs.on_host(function), *data, paired=True)
    assert explained.by_axis is by_axis
    assert ("one resample at a time" in repr(explained)) is not by_axis
    close(bootstrap(function, *data).replicates, by_loop(function, *data))


def test_a_result_object_keeps_its_fields():
    assert jrs.explain(jrs.on_host(scipy.stats.pearsonr), X, Y, paired=True).by_axis
    found = bootstrap(scipy.stats.pearsonr, X, Y).replicates
    close(np.c_[found["statistic"], found["pvalue"]], by_loop(scipy.stats.pearsonr, X, Y))


def test_a_random_function_gets_new_noise_for_each_resample():
    noise = bootstrap(lambda x, axis=0: 0 * x.mean(axis) + RANDOM.normal(), X).replicates
    assert len(set(noise)) == len(noise)


def test_calls_are_few_and_their_size_is_bounded():
    sizes = []

    def mean(x, axis=0):
        sizes.append(x.size)
        return x.mean(axis)

    bootstrap(mean, np.tile(X, 50), n_resamples=3000, batch_size=None)
    assert len(sizes) < 100
    assert max(sizes) <= 2**18


def is_rare(x, axis):
    """True of one resample of the run, and of none that the function is first tried on."""
    return x.sum(axis) == SUMS[2 * N + 3]


SUMS = by_loop(np.sum, X)


def test_nan_in_one_resample_stays_there():
    def spreads_nan(x, axis=0):
        return x.mean(axis) * (np.nan if is_rare(x, axis).any() else 1)

    assert jrs.explain(jrs.on_host(spreads_nan), X).by_axis
    close(bootstrap(spreads_nan, X).replicates, by_loop(spreads_nan, X))


def test_an_error_names_its_resample():
    def fussy(x, axis=0):
        if is_rare(x, axis).any():
            raise ArithmeticError("too rare")
        return x.mean(axis)

    with pytest.raises(ArithmeticError, match=f"raised on resample {2 * N + 3}"):
        bootstrap(fussy, X)


def test_a_late_disagreement_is_a_doubt():
    def shifted(x, axis=0):
        return x.mean(axis) + is_rare(x, axis).any()

    with pytest.warns(jrs.ResampleWarning, match="Hide that argument"):
        found = bootstrap(shifted, X).replicates
    close(found, by_loop(shifted, X))
