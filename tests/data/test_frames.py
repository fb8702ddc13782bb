"""Frames, integers and text on the way in."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from sklearn import compose, linear_model, model_selection, pipeline, preprocessing

import jaxresample as jrs
from jaxresample import schemes, splits
from tests.helpers import close

RNG = np.random.default_rng(16)
N = 60
PLAIN = {
    "arm": RNG.choice(["a", "b"], N),
    "user": np.repeat([f"u{at:02}" for at in range(20)], 3),
    "country": np.tile(["fr", "de", "uk"], 20),
    "visits": RNG.integers(1, 5, N),
    "paid": RNG.random(N) < 0.5,
    "revenue": RNG.gamma(2, 3, N),
}
ARM, USER, COUNTRY, VISITS, PAID, REVENUE = PLAIN.values()
JUNK = {
    "note": [None, "x"] * 30,
    "gap": [np.nan, np.inf, 1.0] * 20,
    "day": np.datetime64("2020-01-01", "us") + np.arange(N) * np.timedelta64(1, "D"),
}
FRAME = pd.DataFrame(PLAIN | JUNK)
FRAMES = {
    "pandas": FRAME.set_axis([7] * N),
    "nullable": FRAME.astype(
        {"arm": "string", "visits": "Int8", "paid": "boolean", "revenue": "Float64"}
    ),
    "arrow-backed": pa.table(PLAIN | JUNK).to_pandas(types_mapper=pd.ArrowDtype),
    "categorical": FRAME.astype(dict.fromkeys(["arm", "user", "country", "visits"], "category")),
    "polars": pl.DataFrame(PLAIN | JUNK),
    "polars categories": pl.DataFrame(PLAIN).with_columns(pl.col("arm").cast(pl.Categorical)),
    "arrow": pa.table(PLAIN | JUNK),
}
FEW = {"key": 0, "n_resamples": 40}


def drawn_rows(rows=N, **options):
    return jrs.bootstrap(lambda at: at, np.arange(rows), **FEW, **options).replicates.astype(int)


ROWS = drawn_rows()


def rate(d):
    return jnp.where((d.arm == "b") & d["paid"], d.revenue, 0).sum() / d.visits.sum()


def rate_of(rows):
    return (((ARM == "b") & PAID) * REVENUE)[rows].sum(-1) / VISITS[rows].sum(-1)


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_columns_are_read_by_name_and_the_rest_may_hold_anything(frame):
    assert jrs.explain(rate, frame).form == "sums"
    close(jrs.bootstrap(rate, frame, **FEW).replicates, rate_of(ROWS))


@pytest.mark.parametrize("name", ["pandas", "categorical", "polars", "arrow"])
def test_a_string_names_the_labels(name):
    frame = FRAMES[name]
    named = jrs.bootstrap(rate, frame, scheme=schemes.Clusters("user"), **FEW)
    given = jrs.bootstrap(rate, FRAME, scheme=schemes.Clusters(USER), **FEW)
    close(named.replicates, given.replicates)
    left_out = jrs.jackknife(rate, frame, clusters="user").replicates
    close(left_out, [rate_of(user != USER) for user in np.unique(USER)])
    grouped = jrs.jackknife(lambda d: d.revenue.mean(), frame, by=["country", "arm"])
    close(grouped["fr", "a"].estimate, REVENUE[(COUNTRY == "fr") & (ARM == "a")].mean())


def test_a_label_column_is_not_data_unless_it_is_asked_for():
    frame = FRAME[["visits", "revenue"]]
    for data in (frame, dict(frame)):
        close(
            jrs.jackknife(jrs.stats.mean, data, by="visits")[2].to_dict()["estimate"]["revenue"]
            if isinstance(data, dict)
            else jrs.jackknife(np.mean, data, by="visits")[2].estimate,
            REVENUE[VISITS == 2].mean(),
        )
        asked = jrs.jackknife(lambda d: (d["revenue"] / d["visits"]).mean(), data, by="visits")
        close(asked[2].estimate, REVENUE[VISITS == 2].mean() / 2)


def test_independent_samples_each_have_their_labels():
    a, b = FRAME[ARM == "a"], FRAME[ARM == "b"].astype({"visits": float}).drop(columns="note")
    gap = jrs.stats.difference(lambda d: jnp.mean(d.visits * (d.user == "u03")))
    bare = [(VISITS * (USER == "u03"))[arm == ARM] for arm in "ab"]
    strata = [COUNTRY[arm == ARM] for arm in "ab"]
    expected = jrs.permutation_test(jrs.stats.difference(np.mean), *bare, strata=strata, **FEW)
    close(jrs.permutation_test(gap, a, b, strata="country", **FEW).replicates, expected.replicates)
    grouped = jrs.jackknife(jrs.stats.difference(lambda d: d.revenue.mean()), a, b, by="country")
    means = FRAME.groupby(["country", "arm"]).revenue.mean()
    close(grouped["uk"].estimate, means["uk", "a"] - means["uk", "b"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jrs.jackknife(rate, FRAME, by="contry"), "'contry'. Did you mean 'country'"),
        (lambda: jrs.jackknife(rate, FRAME, clusters="User"), "Did you mean 'user'"),
        (lambda: jrs.jackknife(lambda d: d.revenu.mean(), FRAME), "Did you mean 'revenue'"),
        (lambda: jrs.jackknife(np.mean, REVENUE, by="country"), "no frame or dict"),
        (lambda: jrs.jackknife(lambda d: d.gap.mean(), FRAME), r"\['gap'\] has an infinite"),
        (lambda: jrs.jackknife(lambda d: (d.note == "x").mean(), FRAME), "'note'.*missing"),
        (lambda: jrs.jackknife(np.mean, FRAME), "column 'arm'.* holds text"),
        (lambda: jrs.jackknife(jrs.verbatim(jrs.stats.mean), ARM), "holds text"),
        (lambda: jrs.jackknife(rate, FRAMES["polars"].lazy()), "collect"),
        (lambda: jax.jit(lambda: jrs.jackknife(lambda d: d.day.max(), FRAME))(), "'day'.* dates"),
        (lambda: jrs.bootstrap(rate, FRAME, scheme=schemes.Normal(), key=0), "'arm'.*new values"),
    ],
)
def test_an_error_names_the_column(call, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        call()


def test_only_the_columns_that_are_read_drop_rows():
    frame = FRAME.assign(visits=FRAME.visits.astype("Int64").mask(np.arange(N) < 5))
    boot = jrs.bootstrap(
        lambda d: jnp.bincount(d.visits, length=5), frame, nan_policy="omit", **FEW
    )
    close(boot.replicates, [np.bincount(VISITS[5:][rows], minlength=5) for rows in drawn_rows(55)])


def test_a_word_that_never_occurs_is_a_doubt():
    with pytest.warns(jrs.ResampleWarning, match="'UK' never occurs.*'country'.*'uk'") as said:
        result = jrs.jackknife(lambda d: (d.revenue + (d.country == "UK")).mean(), FRAME)
    assert len(said) == 1
    assert "never occurs" in repr(result)


def test_text_compares_with_text_and_with_lists():
    guess = np.where(PAID, ARM, "other")
    for pair in [(ARM, guess), (FRAMES["categorical"].arm, pl.Series(guess)), (list(ARM), guess)]:
        agree = jrs.bootstrap(lambda y, p: (y == p).mean(), *pair, paired=True, **FEW)
        close(agree.replicates, PAID[ROWS].mean(1))

    def shares(d):
        return d.country.isin(["fr", "de"]).mean(), (d.arm[:, None] != ["b", "a"]).mean(0)

    either, each = jrs.bootstrap(jax.jit(shares), FRAME, **FEW).replicates
    close(either, (COUNTRY != "uk")[ROWS].mean(1), rtol=1e-6)
    close(each[:, 0], (ARM == "a")[ROWS].mean(1), rtol=1e-6)


def test_integers_keep_their_kind_where_floats_fail():
    logits = np.random.default_rng(1).normal(size=(N, 5))
    losses = np.log(np.exp(logits).sum(1)) - logits[np.arange(N), VISITS]

    def loss(logits, labels):
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    close(jrs.bootstrap(loss, logits, VISITS, paired=True, **FEW).replicates, losses[ROWS].mean(1))
    traced = jax.jit(lambda z, y: jrs.jackknife(loss, z, y, paired=True).se)(logits, VISITS)
    close(traced, losses.std(ddof=1) / N**0.5, rtol=1e-4)
    counts = jrs.bootstrap(jrs.on_host(lambda v: np.bincount(v, minlength=5)), VISITS, **FEW)
    close(counts.replicates, [np.bincount(rows, minlength=5) for rows in VISITS[ROWS]])
    close(jrs.jackknife(lambda paid: (~paid).mean(), PAID).estimate, 1 - PAID.mean())


def test_whole_numbers_take_fractional_weights():
    named = jrs.bootstrap(
        lambda d: d.visits.sum() + d.paid.sum(), FRAME, scheme=schemes.Bayesian(), **FEW
    )
    bare = jrs.bootstrap(np.mean, 1.0 * VISITS + PAID, scheme=schemes.Bayesian(), **FEW)
    close(named.replicates, N * bare.replicates)


@pytest.mark.parametrize("wrap", [lambda f: f, jrs.on_host])
def test_code_that_takes_floats_keeps_getting_them(wrap):
    def look(table, counts):
        assert (table.ndim, table.dtype.kind, counts.dtype.kind) == (2, "f", "f")
        return table.std() + counts.mean()

    frame = FRAME[["visits", "revenue"]].set_axis(["std", "std"], axis=1)
    result = jrs.jackknife(wrap(look), frame, FRAME.visits, paired=True)
    close(result.estimate, frame.to_numpy().std() + VISITS.mean())


@pytest.mark.parametrize("name", ["pandas", "nullable", "categorical", "polars", "arrow"])
def test_the_host_gets_the_users_own_frame(name):
    frame = FRAMES[name]

    def types(d):
        return [str(d[x].type if name == "arrow" else d[x].dtype) for x in (*PLAIN, "day")]

    def total(d):
        assert (type(d), types(d)) == (type(frame), types(frame))
        return np.asarray(d["revenue"], float)[np.asarray(d["arm"]) == "b"].sum()

    replicates = jrs.bootstrap(jrs.on_host(total), frame, **FEW).replicates
    close(replicates, (REVENUE * (ARM == "b"))[ROWS].sum(1))


def test_a_formula_names_its_coefficients():
    def fit(d):
        return smf.ols("revenue ~ visits + arm", d).fit().params

    with pytest.warns(jrs.ResampleWarning, match="runs in plain Python"):
        boot = jrs.bootstrap(fit, FRAME, key=0, n_resamples=3, scheme=schemes.Stratified("arm"))
    rows = drawn_rows(scheme=schemes.Stratified(ARM))[:3]
    close(boot.replicates, [fit(FRAME.iloc[each]) for each in rows])
    assert boot._layout.labels() == ["Intercept", "arm[T.b]", "visits"]


def test_a_series_is_matched_by_name_and_fails_if_it_loses_one():
    counts = jrs.on_host(lambda d: {"n": d.country.value_counts()})
    boot = jrs.bootstrap(counts, FRAME, **FEW)
    names = [label.removeprefix("n.") for label in boot._layout.labels()]
    close(boot.replicates["n"], (COUNTRY[ROWS][..., None] == np.array(names)).sum(1))
    with pytest.warns(jrs.ResampleWarning, match="failed"):
        users = jrs.bootstrap(jrs.on_host(lambda s: s.value_counts()), FRAME.user, **FEW)
    assert users.n_failed == sum(len(set(rows)) < 20 for rows in USER[ROWS])
    ranked = jrs.bootstrap(jrs.on_host(lambda x: pd.Series(x).sort_values()), REVENUE, **FEW)
    close(ranked.replicates, np.sort(REVENUE[ROWS]))


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        (lambda d: (d.day.max() - d.day.min()).days, np.ptp(ROWS, axis=1)),
        (lambda d: jnp.mean(d.revenue[d.paid]), (REVENUE * PAID)[ROWS].sum(1) / PAID[ROWS].sum(1)),
    ],
)
def test_dates_and_masks_move_to_the_host(statistic, expected):
    with pytest.warns(jrs.ResampleWarning, match="runs in plain Python"):
        close(jrs.bootstrap(statistic, FRAME, **FEW).replicates, expected)


def test_the_host_sees_missing_values_only_as_nan_policy_says():
    frame = FRAME.assign(revenue=FRAME.revenue.mask(np.arange(N) < 5))
    total = jrs.on_host(lambda d: d.revenue.to_numpy().sum())
    close(jrs.jackknife(total, frame, nan_policy="omit").estimate, REVENUE[5:].sum())
    with pytest.raises(ValueError, match=r"'revenue'.*missing"):
        jrs.jackknife(total, frame)


def test_host_frames_exchange_rows_and_keep_their_ties():
    a, b = (pd.DataFrame({"x": x, "t": "w"}) for x in 1000 + np.array([[1, 2, 7], [3, 4, 6]]) / 10)
    gap = jrs.on_host(lambda a, b: a.x.mean() - b.x.mean())
    assert jrs.permutation_test(gap, a, b, alternative="greater").pvalue == 15 / 20


def test_designs_that_make_new_values_give_floats_by_name():
    for statistic in (lambda d: d.visits.mean(), jrs.on_host(lambda d: d.visits.mean())):
        named = jrs.bootstrap(statistic, FRAME[["visits"]], scheme=schemes.Normal(), **FEW)
        bare = jrs.bootstrap(np.mean, VISITS, scheme=schemes.Normal(), **FEW)
        close(named.replicates, bare.replicates)


def test_built_ins_take_columns_inside_a_statistic():
    boot = jrs.jackknife(lambda d: jrs.stats.ols(d[["visits", "paid"]], d.revenue), FRAME)
    close(boot.estimate, smf.ols("revenue ~ visits + I(1 * paid)", FRAME).fit().params)


@pytest.mark.parametrize("loss", ["zero_one", "log", lambda y, guess: y != guess])
def test_a_pipeline_picks_columns_by_name(loss):
    columns = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(), ["country"]), (preprocessing.StandardScaler(), ["revenue"])
    )
    model = pipeline.make_pipeline(columns, linear_model.LogisticRegression())
    result = jrs.cross_validate(model, FRAME, FRAME.arm, split=splits.KFold(3), loss=loss)
    scoring = "neg_log_loss" if loss == "log" else "accuracy"
    scores = model_selection.cross_val_score(
        model, FRAME, ARM, cv=model_selection.KFold(3), scoring=scoring
    )
    close(result.fold_errors, (loss != "log") - scores)


def test_a_model_reads_by_name_and_gets_integer_labels():
    def fit(x, y):
        return jnp.zeros(5).at[y].add(x.arm == "a")

    model = jrs.Model(fit, lambda counts, x: jnp.full(len(x), counts[2]))
    split = splits.KFold(4, groups="user")
    named = jrs.cross_validate(model, FRAME, VISITS, split=split)
    bare = jrs.Model(lambda x, y: (x * (y == 2)).sum(), lambda count, x: jnp.full(len(x), count))
    expected = jrs.cross_validate(bare, ARM == "a", VISITS, split=splits.KFold(4, groups=USER))
    close(named.predictions, expected.predictions)


@pytest.mark.parametrize("wrap", [lambda f: f, jrs.on_host])
@pytest.mark.parametrize(
    ("names", "gap"),
    [
        ([2023, 2024], lambda d: (d[2024] - d[2023]).mean()),
        ([0, 1], lambda d: (d[1] - d[0]).mean()),
        ([0, 1], lambda d: (d[:, 1] - d[:, 0]).mean()),
        (["real", "imag"], lambda d: (d.imag - d.real).mean()),
    ],
)
def test_names_that_an_array_answers_to_are_columns(names, gap, wrap):
    table = np.random.default_rng(0).normal(size=(12, 2))
    jack = jrs.jackknife(wrap(gap), pd.DataFrame(table, columns=names))
    close(jack.pseudo_values, table[:, 1] - table[:, 0])


def test_a_column_named_as_the_transpose_is_doubted():
    with pytest.warns(jrs.ResampleWarning, match="d.T is no column"):
        jrs.jackknife(lambda d: d.T.mean(), pd.DataFrame({"T": [1.0, 2, 4], "p": [3.0, 5, 9]}))


def test_numbers_as_categories_keep_their_own_order():
    frame = pd.DataFrame({"rank": pd.Categorical([1, 1, 1, 2, 3], [3, 2, 1], ordered=True)})
    close(jrs.jackknife(jrs.on_host(lambda d: (d["rank"] > 2).mean()), frame).estimate, 0.6)
    with pytest.warns(jrs.ResampleWarning, match="host"):
        close(jrs.jackknife(lambda d: (d["rank"] > 2).mean(), frame).estimate, 0.6)


def test_columns_read_after_a_comparison_of_text_still_compile():
    frame = pd.DataFrame({"a": list("xyz") * 10, "b": list("xwx") * 10, "v": np.arange(30.0)})

    def matched(d):
        return ((d.a == d.b) * d.v).mean()

    assert jrs.explain(matched, frame).form == "sums"
    close(jrs.jackknife(matched, frame).estimate, matched(frame))


def test_grouping_by_the_resampled_clusters_is_doubted():
    frame = pd.DataFrame({"user": np.repeat(np.arange(12), 2), "v": np.arange(24.0)})
    per_user = jrs.on_host(lambda d: d.groupby("user").v.mean().mean())
    with pytest.warns(jrs.ResampleWarning, match="merges the copies"):
        jrs.bootstrap(per_user, frame, key=0, n_resamples=20, scheme=jrs.schemes.Clusters("user"))


def test_a_frame_that_must_be_whole_names_its_incomplete_column():
    frame = pd.DataFrame({"x": [1.0, 2, 4], "note": None})
    with pytest.raises(ValueError, match="note"):
        jrs.jackknife(lambda d: d.x.sum() / d.size, frame)


def test_named_components_are_matched_by_name_in_map_and_pvalue():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(5, size=20), "y": rng.normal(2, size=20)})
    boot = jrs.bootstrap(jrs.on_host(lambda d: d[["y", "x"]].mean()), frame, key=0, n_resamples=299)
    close(boot.pvalue(pd.Series({"x": 5, "y": 2})), boot.pvalue(np.array([2, 5])))
    close(boot.map(lambda t: t["x"] - t.y).replicates, np.diff(boot.replicates)[:, 0])
    assert list(boot.map(np.exp).to_frame()["name"]) == ["y", "x"]
    means = jrs.jackknife(jrs.stats.mean, frame)
    close(means.map(lambda t: t["x"] - t["y"]).pseudo_values, frame.x - frame.y)


def test_a_curve_takes_periods_and_refuses_the_sorted_keys_of_a_dict():
    table = np.random.default_rng(0).normal(size=(9, 2))
    months = pd.period_range("2024-01", periods=2, freq="M")
    ticks = jrs.jackknife(jrs.stats.mean, table).plot(x=months).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["2024-01", "2024-02"]
    with pytest.raises(ValueError, match="sorts a dict's keys"):
        jrs.jackknife(lambda v: {"p5": v.mean(), "p25": v.var()}, table).plot(x=[5, 25])


GAP = jrs.stats.difference(jrs.stats.mean)
TWO_SAMPLE_CALLS = {
    "parametric_test": jrs.parametric_test,
    "permutation_test": lambda a, b: jrs.permutation_test(GAP, a, b, n_resamples=39, key=0),
    "bootstrap_test": lambda a, b: jrs.bootstrap_test(GAP, a, b, n_resamples=39, key=0),
    "bootstrap": lambda a, b: jrs.bootstrap(GAP, a, b, key=0),
    "jackknife": lambda a, b: jrs.jackknife(GAP, a, b),
}


@pytest.mark.parametrize("call", TWO_SAMPLE_CALLS.values(), ids=TWO_SAMPLE_CALLS)
def test_two_frames_warn_if_a_column_changes_its_place(call):
    first, second = np.random.default_rng(0).normal(size=(2, 30, 2))
    frame, gap = pd.DataFrame(first, columns=["b", "a"]), first.mean(0) - second.mean(0)
    for names, message in [(["a", "b"], "different orders"), (["a", "c"], "different places")]:
        with pytest.warns(jrs.ResampleWarning, match=message):
            result = call(frame, pd.DataFrame(second, columns=names))
        close(result.estimate, gap)
        assert "Two frames" in repr(result)
    for names in (["b", "a"], ["b", "c"], ["c", "d"]):
        close(call(frame, pd.DataFrame(second, columns=names)).estimate, gap)


def test_paired_frames_may_share_a_column_in_another_place():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["t0", "t1", "t2"])
    later, earlier = frame[["t1", "t2"]], frame[["t0", "t1"]]
    change = jrs.jackknife(lambda a, b: jnp.mean(a - b, axis=0), later, earlier, paired=True)
    close(change.estimate, np.diff(frame.mean()))
