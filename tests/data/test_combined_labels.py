"""A list of columns gives what one column of their combinations does."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxresample as jrs
from tests.helpers import close

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"site": list("abc") * 24, "ward": np.arange(72) // 18, "x": RNG.normal(size=72)}
)
Y, NAMES = RNG.normal(size=72), ["site", "ward"]
JOINED = FRAME.assign(both=FRAME.site + FRAME.ward.astype(str)).drop(columns=NAMES)


def bootstrap(frame, scheme):
    return jrs.bootstrap(jrs.stats.mean, frame, scheme=scheme, n_resamples=50, key=0).replicates


CALLS = {
    "Stratified": lambda frame, by: bootstrap(frame, jrs.schemes.Stratified(by)),
    "Clusters": lambda frame, by: bootstrap(frame, jrs.schemes.Clusters(by)),
    "jackknife": lambda frame, by: jrs.jackknife(jrs.stats.mean, frame, clusters=by).se,
    "wild_test": lambda frame, by: jrs.wild_test(frame, Y, "x", clusters=by).replicates,
    "regression_test": lambda frame, by: jrs.regression_test(frame, Y, "x", by, key=0).replicates,
    "KFold": lambda frame, by: (
        jrs.cross_validate(jrs.models.linear(), frame, Y, jrs.splits.KFold(3, groups=by)).error
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_list_of_columns_stands_for_their_combination(name):
    expected = CALLS[name](JOINED, "both")
    close(CALLS[name](FRAME, NAMES), expected)
    close(CALLS[name](pl.DataFrame(FRAME.to_dict("list")), NAMES), expected)


@pytest.mark.slow
def test_pieces_draw_the_same_combinations():
    scheme = jrs.schemes.Poisson(clusters=NAMES)
    close(bootstrap(jrs.Batches([FRAME[:25], FRAME[25:]]), scheme), bootstrap(FRAME, scheme))
    with pytest.raises(TypeError, match="'ward' is text in some pieces"):
        bootstrap(jrs.Batches([FRAME[:25], FRAME[25:].astype({"ward": str})]), scheme)


@pytest.mark.slow
def test_grouping_by_copied_combinations_is_reported():
    def of_means(d):
        return (d.groupby(NAMES).x.mean() ** 2).mean()

    scheme = jrs.schemes.Clusters(NAMES)
    with pytest.warns(jrs.ResampleWarning, match="reads 'site' and 'ward'"):
        jrs.bootstrap(jrs.on_host(of_means), FRAME, scheme=scheme, n_resamples=20, key=0)


def test_a_list_with_a_label_for_each_row_is_still_labels():
    few = pd.DataFrame({"a": [1.0, 2.0, 4.0]})
    assert jrs.permutation_test(jrs.stats.mean, few, kind="paired", clusters=list("abc")).exact
    with pytest.raises(ValueError, match="wart"):
        bootstrap(FRAME, jrs.schemes.Clusters(["site", "wart"]))
    with pytest.raises(ValueError, match="row 0"):
        bootstrap(FRAME.assign(ward=np.nan), jrs.schemes.Clusters(NAMES))


def test_a_list_names_columns_also_after_a_nested_dict():
    data = {"pair": {"x": FRAME.x.to_numpy(), "y": Y}, "site": FRAME.site, "ward": FRAME.ward}
    result = jrs.jackknife(lambda d: d["pair"]["y"].mean(), data, clusters=NAMES)
    left_out = np.array([Y[JOINED.both != each].mean() for each in JOINED.both.unique()])
    close(result.se, np.sqrt((len(left_out) - 1) * left_out.var()))
