import dataclasses
import itertools
import pickle
from fractions import Fraction

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import jaxresample as jrs
from jaxresample._data.options import seed_from
from jaxresample._plans.bits import replicate_key
from jaxresample._plans.variates import WILD_WEIGHTS, equally_likely
from tests.helpers import close, to_digits, uniform

FIRMS = sm.datasets.grunfeld.load_pandas().data
COLUMNS = ["value", "capital", "firm"]
WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]
SIDES = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}
few_clusters = pytest.mark.filterwarnings("ignore:With only")


def simulated(count=14, rows=60, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.sort(np.append(np.arange(count), rng.integers(count, size=rows - count)))
    x = rng.normal(size=(rows, 3)) + rng.normal(size=(count, 3))[labels]
    return x, x @ [1, 0.2, -1] + rng.normal(size=count)[labels] + rng.normal(size=rows), labels


X, Y, LABELS = simulated()


def run(x=X, y=Y, coefficient=1, **options):
    options = {"clusters": LABELS, "key": 0, "n_resamples": 199} | options
    return jrs.wild_test(x, y, coefficient, **options)


def grunfeld(coefficient, **options):
    return jrs.wild_test(FIRMS[COLUMNS], FIRMS.invest, coefficient, clusters="firm", **options)


def drawn(weights, units, count):
    def draw(number):
        key = replicate_key(seed_from(0, ""), number)
        return equally_likely(key, np.array(WILD_WEIGHTS[weights]), units)

    with jax.enable_x64(True):
        return np.array(jax.jit(jax.vmap(draw))(np.arange(count, dtype=np.int32)))


def refitted(x, y, value, labels, patterns):
    """The fit by statsmodels, then the t of column 1 on the sample and for each pattern."""
    design = sm.add_constant(x)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": labels}}
    if labels is None:
        errors, labels = {"cov_type": "HC1"}, np.arange(len(y))
    residuals = sm.OLS(y - value * x[:, 1], np.delete(design, 2, axis=1)).fit().resid
    responses = [y, *(y + (pattern[labels] - 1) * residuals for pattern in patterns)]
    fits = [sm.OLS(response, design).fit(**errors) for response in responses]
    t = np.array([(fit.params[2] - value) / fit.bse[2] for fit in fits])
    return fits[0], t[0], t[1:]


@pytest.mark.parametrize("weights", WILD_WEIGHTS)
@pytest.mark.parametrize("labels", [LABELS, None], ids=["clusters", "rows"])
def test_equals_refitting_on_the_same_draws(weights, labels):
    patterns = drawn(weights, 60 if labels is None else 14, 99)
    fit, t, replicates = refitted(X, Y, 0.3, labels, patterns)
    for side, size in SIDES.items():
        test = run(value=0.3, clusters=labels, weights=weights, alternative=side, n_resamples=99)
        close([test.estimate, test.se, test.t], [fit.params[2], fit.bse[2], t])
        close(test.replicates, replicates)
        close(test.pvalue, (1 + np.sum(size(replicates) >= size(t) - 1e-9)) / 100)
        assert not test.exact


def test_weights_are_equally_likely_and_independent():
    patterns = drawn("webb", 2, 5000)
    close(np.unique(patterns), WEBB)
    uniform(patterns, 36)
    uniform(drawn("rademacher", 3, 5000), 8)


@few_clusters
@pytest.mark.parametrize(
    ("weights", "values", "count"), [("rademacher", [-1, 1], 6), ("webb", WEBB, 3)]
)
def test_enumerates_without_a_key(weights, values, count):
    x, y, labels = simulated(count)
    patterns = np.array(list(itertools.product(values, repeat=count)))
    _, t, replicates = refitted(x, y, 0, labels, patterns)
    options = {"clusters": labels, "weights": weights, "key": None}
    test = run(x, y, n_resamples=len(patterns), **options)
    assert test.exact
    assert test.mc_error == 0
    close(np.sort(test.replicates), np.sort(replicates))
    close(test.pvalue, np.mean(abs(replicates) >= abs(t) - 1e-9))
    with pytest.raises(TypeError, match="needs a key"):
        run(x, y, n_resamples=len(patterns) - 1, **options)


@pytest.mark.parametrize(
    ("name", "t", "pvalue"),
    [("value", 7.069828015224589, 0.00390625), ("capital", 2.661674500377847, 0.021484375)],
)
def test_grunfeld_as_wildboottest_has_it_with_the_two_ties(name, t, pvalue):
    test = grunfeld(name)  # The values are those of wildboottest 0.3.2.
    close(test.t, t)
    assert test.pvalue == pvalue + 2 / 2048 == {"value": 10, "capital": 46}[name] / 2048


@few_clusters
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1000, 0.1), (1e9, 0.1)])
def test_ties_in_discrete_data_are_those_of_exact_arithmetic(offset, unit):
    arm, counts = np.repeat([0, 1], 4), np.array([1, 2, 3, 2, 2, 4, 3, 7])

    def signed_square(y):
        a, b = y[:4], y[4:]
        gap, squares = sum(b - a) / 4, sum((a - sum(a) / 4) ** 2 + (b - sum(b) / 4) ** 2)
        return gap * abs(gap) / squares

    residuals = np.array([Fraction(int(count) - 3) for count in counts])
    exact = [signed_square(residuals * signs) for signs in itertools.product([-1, 1], repeat=8)]
    for side, size in SIDES.items():
        test = jrs.wild_test(arm, offset + unit * counts, 0, alternative=side)
        assert test.pvalue == np.mean(size(exact) >= size(signed_square(residuals)))


@few_clusters
def test_a_refit_with_no_effect_and_no_error_has_a_t_of_zero():
    test = jrs.wild_test([0, 0, 0, 0, 1, 1, 1, 1], 0.1 * np.array([1, 1, 1, 3, 3, 3, 3, 1]), 0)
    # Signs that agree in each arm give an infinite t, or 0 / 0 if the arms agree too.
    assert np.sum(abs(test.replicates) > 1e6) == 2
    assert np.sum(abs(test.replicates) < 1e-9) == 70


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("options", [{}, {"weights": "webb"}, {"n_resamples": 2**14}], ids=str)
def test_the_interval_ends_where_the_test_starts_to_reject(side, options):
    test = run(alternative=side, value=5, **options)
    ends = test.ci(0.9)
    assert ends == run(**options).ci(0.9, side)
    assert list(np.isinf(ends)) == [side == "less", side == "greater"]
    for end, outwards in zip(ends, (-1e-8, 1e-8), strict=True):
        if np.isfinite(end):
            inside, outside = (
                run(value=end + step, alternative=side, **options).pvalue
                for step in (-outwards, outwards)
            )
            assert outside <= 0.1 < inside


def test_separate_pieces_are_spanned_and_named():
    test = grunfeld("capital")
    with pytest.warns(jrs.ResampleWarning, match=r"2 separate pieces.*0\.3691 to 0\.5662"):
        low, high = test.ci()
    assert "separate pieces" in repr(test)
    assert "separate pieces" in test.to_dict()["doubts"][0]
    for value in np.linspace(-0.2, 1, 25):
        kept = low < value < high and not 0.3691 < value < 0.5662
        assert (grunfeld("capital", value=value).pvalue > 0.05) == kept


def test_few_clusters_warn_and_can_leave_the_interval_unbounded():
    x, y, labels = simulated(5)
    with pytest.warns(jrs.ResampleWarning, match="only 5 clusters.*Webb"):
        test = run(x, y, clusters=labels, value=1e6)
    assert test.pvalue == 2 / 32
    with pytest.warns(jrs.ResampleWarning, match="unbounded.*webb"):
        assert test.ci() == (-np.inf, np.inf)
    assert "Webb's" in repr(pickle.loads(pickle.dumps(test)))
    assert np.isfinite(run(x, y, clusters=labels, weights="webb", n_resamples=6**5).ci()).all()
    with pytest.warns(jrs.ResampleWarning, match="Too few replicates"):
        assert run(n_resamples=9).ci() == (-np.inf, np.inf)


def test_clusters_that_bear_no_weight_tie_at_every_value():
    x, y, labels = simulated(10)
    x = np.column_stack([x[:, 0] * (labels < 4), np.eye(10)[labels][:, 1:]])
    test = run(x, y, 0, clusters=labels, value=1e5, n_resamples=1024)
    assert test.pvalue == 2 / 2**4
    with pytest.warns(jrs.ResampleWarning, match="unbounded"):
        assert test.ci() == (-np.inf, np.inf)


def test_offsets_and_units_cost_no_digits():
    x, y = np.round(X * 1024), np.round(Y * 1024)
    plain, far, small = run(x, y), run(x + 2.0**40, y - 2.0**40), run(x * 1e-200, y * 1e-190)
    for other, unit in ((far, 1), (small, 1e10)):
        close(other.replicates, plain.replicates)
        close([other.estimate, *other.ci()], unit * np.array([plain.estimate, *plain.ci()]))
        assert other.pvalue == plain.pvalue


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_series_and_text_labels(library):
    text = [f"firm {13 - label}" for label in LABELS]
    frame = library.DataFrame({"firm": text, "a": X[:, 0], "b": X[:, 1], "c": X[:, 2]})
    for coefficient in ("b", 2, -2):
        test = run(frame, library.Series(Y), coefficient, clusters="firm")
        close(test.replicates, run().replicates)
    table = test.to_frame(0.9)
    assert isinstance(table, library.DataFrame)
    assert list(table.columns) == ["name", "estimate", "se", "low", "high", "pvalue"]
    assert (table["name"][0], table["low"][0]) == ("b", test.ci(0.9).low)
    assert run(frame["b"], Y, "b", clusters=frame["firm"]).t == run(X[:, 1], Y, 0).t


def test_a_dict_keeps_its_order_and_whole_numbers_can_name_columns():
    columns = {"z": X[:, 0], "firm": LABELS, "a": X[:, 1], "m": X[:, 2]}
    close(run(columns, Y, "a", clusters="firm").t, run().t)
    close(run(pd.DataFrame(np.column_stack([LABELS, X])), Y, 2, clusters="0").t, run().t)


def test_missing_values():
    y = np.where(LABELS == 3, np.nan, Y)
    kept = LABELS != 3
    expected = run(X[kept], Y[kept], clusters=LABELS[kept])
    close(run(y=y, nan_policy="omit").replicates, expected.replicates)
    with pytest.raises(ValueError, match="y has a missing value"):
        run(y=y)
    for data in ({"y": y}, {"x": np.column_stack([X, y])}):
        with pytest.warns(jrs.ResampleWarning, match="not finite"):
            test = run(**data, nan_policy="propagate")
        assert np.isnan([test.t, test.pvalue, *test.ci()]).all()
        assert "not finite" in repr(test)


def test_a_replicate_depends_on_the_key_and_its_number_alone(compiles):
    expected = run().replicates
    compiles.clear()
    assert not np.allclose(run(*simulated(seed=1)[:2], 0, value=2, key=1).replicates, expected)
    assert not compiles
    for options in ({"n_resamples": 500}, {"batch_size": 7}, {"devices": jax.devices()}):
        close(run(**options).replicates[:199], expected)


def test_many_rows_without_clusters(rng):
    x, y = rng.normal(size=(2, 200_000))  # A square matrix of them would take 320 GB.
    test = jrs.wild_test(x, y, 0, n_resamples=9, key=0)
    close(test.se, sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC1").bse[1])


def test_under_transformations():
    expected = run()
    tests = jax.jit(jax.vmap(lambda y: run(y=y)))(np.stack([Y, -Y]))
    close(tests.t, [expected.t, -expected.t], rtol=1e-4)
    close(tests.pvalue, [expected.pvalue] * 2, rtol=1e-6)
    close(jax.tree.map(lambda leaf: leaf[0], tests).ci(), expected.ci(), rtol=1e-4)
    with pytest.raises(ValueError, match="batch from vmap"):
        tests.ci()
    close(jax.jit(lambda key: run(key=key).pvalue)(jax.random.key(0)), expected.pvalue, rtol=1e-6)
    of_x = jax.jit(lambda x: run(x).pvalue)
    close(of_x(X), expected.pvalue, rtol=1e-6)
    assert np.isnan(of_x(X[:, [0, 1, 0]]))


def test_the_result():
    test = grunfeld("value")
    restored = pickle.loads(pickle.dumps(test))
    assert isinstance(restored, jrs.WildTestResult)
    assert restored.ci(0.9) == test.ci(0.9)
    assert restored.to_dict() == test.to_dict()
    to_digits(test.to_dict()["t"], "7.069828")
    assert "11 clusters; Rademacher weights; 2,048 patterns (exact)" in repr(test)
    assert "<table>" in test._repr_html_()
    assert test.plot().get_title() == "t of value"
    plt.close("all")
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.value = 1


FRAME = pd.DataFrame(X, columns=["price", "size", "age"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": FRAME.assign(total=X[:, 0] + X[:, 2])}, "'total' follows .* 'price', 'age'. Drop"),
        ({"x": FRAME.assign(late=X[:, 1] + 1e9)}, "'size' follows .* and 'late'. Drop"),
        ({"x": FRAME.assign(one=0.1)}, "'one' is constant"),
        ({"x": FRAME.assign(none=0)}, "'none' is constant"),
        ({"x": np.eye(14)[LABELS]}, "collinear.* and 5 more"),
        ({"x": FRAME, "coefficient": "prize"}, "Did you mean 'price'"),
        ({"x": FRAME, "clusters": "aeg"}, "Did you mean 'age'"),
        ({"x": FRAME.assign(g=LABELS), "clusters": "g", "coefficient": 3}, "holds the clusters"),
        ({"x": FRAME[["age"]], "clusters": "age"}, "no column but"),
        ({"x": pd.DataFrame(X, columns=[1, 2, 3])}, "name of one column and the position"),
        ({"x": X[:, :, None]}, "table of rows and columns"),
        ({"x": X[:4], "y": Y[:4], "clusters": None}, "no residuals"),
        ({"x": LABELS < 7, "clusters": LABELS < 7, "coefficient": 0}, "zero but for rounding"),
        ({"y": X @ [1, 2, 3] + 1e6}, "zero but for rounding"),
        ({"y": np.full(60, 0.1)}, "zero but for rounding"),
        ({"y": X}, "one response"),
        ({"y": Y[1:]}, "same length"),
        ({"coefficient": "size"}, "no column names"),
        ({"coefficient": 3}, "position 3"),
        ({"coefficient": [0, 1]}, "one column's name"),
        ({"clusters": "firm"}, "no frame"),
        ({"clusters": LABELS[1:]}, "one value for each row"),
        ({"clusters": np.zeros(60)}, "single cluster"),
        ({"weights": "mammen"}, "'rademacher', 'webb'"),
        ({"alternative": "both"}, "Unknown alternative"),
        ({"value": np.nan}, "finite"),
        ({"n_resamples": 0}, "at least 1"),
        ({"batch_size": 0}, "at least 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)


def test_coarse_data_do_not_tie_replicates_that_differ():
    rng = np.random.default_rng(1)
    x = np.float32(rng.gamma(4, size=40) + 1e6)
    y, clusters = np.float32(0.3 * (x - 1e6) + rng.normal(size=40)), np.arange(40) % 10
    coarse = jrs.wild_test(x, y, 0, clusters=clusters)
    assert (
        coarse.pvalue
        == jrs.wild_test(np.float64(x - 1e6), np.float64(y), 0, clusters=clusters).pvalue
    )


def test_labels_left_among_the_regressors_are_doubted():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"a": rng.normal(size=40), "firm": np.arange(40) % 10})
    with pytest.warns(jrs.ResampleWarning, match="'firm' holds the clusters' labels"):
        jrs.wild_test(frame, rng.normal(size=40), "a", clusters=frame.firm)
    panel = frame.assign(year=np.arange(40) // 10)
    with pytest.raises(ValueError, match="one column"):
        jrs.wild_test(panel, rng.normal(size=40), "a", clusters=["year", "firm"])
