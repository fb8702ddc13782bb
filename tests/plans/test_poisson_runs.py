"""Poisson sums in memory are added a run of rows at a time, with the counts of the whole table."""

import numpy as np
import pytest

import jaxresample as jrs
from jaxresample.schemes import Poisson


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("rows", [1024, 2561, 300_001])
def test_sums_in_runs_are_those_of_the_weights(rows, clustered):
    rng = np.random.default_rng(0)
    x, scheme = rng.exponential(size=rows), Poisson(rng.permutation(rows) if clustered else None)
    options = {"scheme": scheme, "key": 0, "n_resamples": 3}
    counts = jrs.bootstrap(
        jrs.on_host(lambda v: [v.sum(), len(v)]), x, keep_replicates=False, **options
    )
    found = jrs.bootstrap(lambda v: [v.sum(), len(v) + 0.0], x, keep_replicates=False, **options)
    np.testing.assert_allclose([found.bias, found.se], [counts.bias, counts.se], rtol=1e-8)
