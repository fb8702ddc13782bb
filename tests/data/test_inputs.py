from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import LAW, MEAN_GAP, MICE, close

VALUES = [120, 7, 99, 101, 3, 64]
CLEAN = np.array(VALUES, float)
FORMS = {
    "list": VALUES,
    "tuple": tuple(VALUES),
    "int8": np.int8(VALUES),
    "uint64": np.uint64(VALUES),
    "float16": np.float16(VALUES),
    "longdouble": np.longdouble(VALUES),
    "big-endian": np.array(VALUES, ">f8"),
    "strided": np.repeat(CLEAN, 2)[::2],
    "objects": np.array([Decimal(120), *VALUES[1:]], object),
    "masked": np.ma.array(VALUES),
    "jax": jnp.array(VALUES),
    "series with repeated labels": pd.Series(VALUES, index=[3, 3, 1, 1, 0, 0]),
    "nullable": pd.Series(VALUES, dtype="Int8"),
    "polars": pl.Series(VALUES, dtype=pl.Int8),
}
WITH_GAP = [*VALUES[:2], None, *VALUES[2:]]
GAPS = {
    "nan": np.array(WITH_GAP, float),
    "none": WITH_GAP,
    "masked": np.ma.masked_equal([*VALUES[:2], -1, *VALUES[2:]], -1),
    "nullable": pd.Series(WITH_GAP, dtype="Int64"),
    "pandas objects": pd.Series([*VALUES[:2], pd.NA, *VALUES[2:]]),
    "polars": pl.Series(WITH_GAP, dtype=pl.Int8),
}


def everything(x, **options):
    other = np.arange(len(x)) % 2 if len(x) == 6 else [0, 1, 9, 0, 1, 0, 1]
    return [
        jrs.bootstrap(lambda v: jnp.mean(v / 2), x, key=0, n_resamples=50, **options).se,
        jrs.jackknife(stats.corr, x, other, **options).se,
        jrs.infinitesimal_jackknife(stats.var, x, **options).se,
        jrs.permutation_test(MEAN_GAP, x, [1, 50], **options).pvalue,
        jrs.parametric_test(x, [1, 50], **options).pvalue,
        jrs.cross_validate(jrs.models.linear(), x, other, **options).error,
    ]


@pytest.mark.parametrize("x", FORMS.values(), ids=FORMS)
def test_every_form_equals_a_clean_array(x):
    assert everything(x) == everything(CLEAN)


@pytest.mark.parametrize("x", GAPS.values(), ids=GAPS)
def test_missing_values_follow_the_policy(x):
    with pytest.raises(ValueError, match=r"data has a missing value.*row 2.*nan_policy='omit'"):
        jrs.jackknife(stats.mean, x)
    assert everything(x, nan_policy="omit") == everything(CLEAN)
    assert np.isnan(everything(x, nan_policy="propagate")).all()


@pytest.mark.parametrize(
    "x",
    [
        [True, False, None, True],
        pd.array([1, 0, None, 1], "boolean"),
        pl.Series([True, False, None, True]),
    ],
)
def test_booleans(x):
    close(jrs.jackknife(stats.mean, x, nan_policy="omit").se, 1 / 3)


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_frames(library):
    frame = library.DataFrame({"lsat": LAW[0].astype(int), "gpa": LAW[1]})
    result = jrs.jackknife(stats.mean, frame)
    close(result.se, np.std(LAW, axis=1, ddof=1) / np.sqrt(15))
    assert [line.split()[0] for line in str(result).splitlines()[2:4]] == ["lsat", "gpa"]
    assert "corr(lsat, gpa)" in str(jrs.jackknife(stats.corr, frame["lsat"], frame["gpa"]))
    for column in (["1.5", "2"], np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]")):
        with pytest.raises(TypeError, match="column 'bad'"):
            jrs.jackknife(stats.mean, library.DataFrame({"good": [1, 2], "bad": column}))


def test_frames_with_reordered_columns_warn():
    frame = pd.DataFrame({"lsat": LAW[0], "gpa": LAW[1]})
    with pytest.warns(jrs.ResampleWarning, match="matched by position"):
        jrs.jackknife(MEAN_GAP, frame, frame[["gpa", "lsat"]])


def test_series_pair_by_position():
    x, y = pd.Series(LAW[0]), pd.Series(LAW[1], index=range(14, -1, -1))
    with pytest.warns(jrs.ResampleWarning, match="matched by position"):
        assert jrs.jackknife(stats.corr, x, y).se == jrs.jackknife(stats.corr, *LAW).se


def test_a_dicts_rows_belong_together():
    data = {"x": LAW[0], "y": pd.Series(LAW[1])}
    result = jrs.bootstrap(lambda d: stats.corr(d["x"], d["y"]), data, key=0)
    close(result.replicates, jrs.bootstrap(stats.corr, *LAW, key=0).replicates)


def test_the_users_array_is_neither_changed_nor_kept():
    x = CLEAN.copy()
    result = jrs.bootstrap(lambda v: v.mean(), x, key=0, n_resamples=50)
    assert x.flags.writeable
    close(x, CLEAN)
    x[:] = 0
    close(result.extend(50).se, jrs.bootstrap(stats.mean, CLEAN, key=0, n_resamples=100).se)


def never_called(*data):
    raise AssertionError("The statistic ran before the arguments were checked.")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[]], {}, "data is empty"),
        ([[1.0]], {}, "1 row.*at least 2"),
        ([], {}, "no data"),
        (MICE, {"paired": True}, r"data\[0\] has 7, data\[1\] has 9"),
        (MICE, {}, "paired=True.*paired=False"),
        ([LAW], {}, "separate arguments"),
        ([CLEAN, 999], {"paired": False}, "single number"),
        ([[1, np.inf]], {"nan_policy": "omit"}, "infinite value, first in row 1"),
        ([{"a": [1, 2], "b": [np.nan, 1]}], {}, r"data\['b'\] has a missing"),
        ([[[1, 2], [3]]], {}, "unequal length"),
        ([[1j, 2]], {}, "real numbers"),
        ([CLEAN], {"key": None}, "key=0"),
        ([CLEAN], {"key": 0.5}, "one int or one JAX key"),
        ([CLEAN], {"key": jax.random.split(jax.random.key(0))}, "one int or one JAX key"),
        ([CLEAN], {"n_resamples": 0}, "n_resamples must be at least 1"),
        ([CLEAN], {"n_resamples": 9.5}, "n_resamples must be a whole number"),
        ([CLEAN], {"batch_size": 0}, "batch_size"),
        ([CLEAN], {"nan_policy": "drop"}, "'raise', 'omit', 'propagate'"),
        ([CLEAN], {"args": 2.0}, r"args=\(value,\)"),
        ([CLEAN], {"devices": "gpu"}, r"jax\.devices\(\)"),
    ],
)
def test_bad_input_is_refused_before_any_work(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jrs.bootstrap(never_called, *data, **{"key": 0, **options})


@pytest.mark.parametrize("method", [jrs.bootstrap, jrs.jackknife, jrs.permutation_test])
def test_swapped_arguments(method):
    with pytest.raises(TypeError, match="statistic comes first"):
        method(CLEAN, np.mean)


def test_a_statistic_that_declares_its_data():
    with pytest.raises(ValueError, match=r"corr means.*paired=False"):
        jrs.jackknife(stats.corr, *LAW, paired=False)
    with pytest.raises(TypeError, match=r"stats\.difference"):
        jrs.jackknife(stats.mean, *MICE, paired=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level=0.95"),
        ({"method": "magic"}, "'normal', 'normal_bc', .*'percentile', 'basic', 'bc', 'bca'"),
        ({"alternative": "both"}, "'two-sided', 'less', 'greater'"),
    ],
)
def test_bad_interval_options(options, message):
    with pytest.raises(ValueError, match=message):
        jrs.bootstrap(stats.mean, CLEAN, key=0).ci(**options)
