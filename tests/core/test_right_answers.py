"""Inputs on which a replicate could differ, in silence, from the function on that resample."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn import linear_model, model_selection, neighbors, svm

import jaxresample as jrs
from jaxresample import models, schemes, stats
from tests.helpers import close, drawn_rows

RNG = np.random.default_rng(21)
FEW = {"key": 0, "n_resamples": 30}
X = RNG.normal(size=60)
FIRM = np.repeat(np.arange(12), [3, 7] * 6)
PANEL = pd.DataFrame({"firm": FIRM + 100, "v": X, "arm": FIRM % 2})


def counts_of(scheme):
    weights = jrs.weighted(lambda x, weights: weights)
    return jrs.bootstrap(weights, X, scheme=scheme, **FEW).replicates.astype(int)


@pytest.mark.parametrize("kind", [schemes.Clusters, schemes.Poisson])
@pytest.mark.parametrize("labels", [FIRM, FIRM[np.argsort(np.arange(60) % 7, kind="stable")]])
def test_each_copy_of_a_cluster_is_whole_and_in_order(kind, labels):
    def roughness(v):
        return np.abs(np.diff(v)).mean()

    found = jrs.bootstrap(jrs.on_host(roughness), X, scheme=kind(labels), **FEW).replicates
    for replicate, counts in zip(found, counts_of(kind(labels)), strict=True):
        members = [labels == label for label in dict.fromkeys(labels)]
        copies = [X[rows] for rows in members for _ in range(counts[rows][0])]
        close(replicate, roughness(np.concatenate(copies)))


def per_firm(d):
    return d.groupby("firm").v.mean().mean()


def per_code(v, firm):
    return jax.ops.segment_sum(v, firm.astype(int), 12).std()


@pytest.mark.parametrize(
    ("statistic", "data", "scheme"),
    [
        (jrs.on_host(per_firm), [PANEL], schemes.Clusters(PANEL.firm)),
        (jrs.on_host(per_firm), [PANEL], schemes.Poisson("firm")),
        (jrs.on_host(per_firm), [PANEL], schemes.Crossed(np.arange(60) % 10, FIRM + 100)),
        (jrs.on_host(per_firm), [PANEL.astype({"firm": str})], schemes.Clusters("firm")),
        (per_code, [X, FIRM], schemes.Clusters(FIRM)),
        (lambda t: per_code(*t.T), [np.c_[X, FIRM]], schemes.Clusters(FIRM)),
        (lambda d: per_code(d.v, d.firm - 100), [PANEL], schemes.Clusters(PANEL.firm.to_numpy())),
    ],
)
def test_grouping_by_the_clusters_is_doubted_however_they_are_given(statistic, data, scheme):
    with pytest.warns(jrs.ResampleWarning, match="merges the copies"):
        jrs.bootstrap(statistic, *data, scheme=scheme, **FEW)


@pytest.mark.parametrize("scheme", [schemes.Clusters("firm", "arm"), schemes.Clusters(PANEL.firm)])
def test_labels_that_are_not_read_raise_no_doubt(scheme):
    gap = jrs.on_host(lambda d: d.groupby("arm").v.mean().diff().iloc[-1])
    close(jrs.bootstrap(gap, PANEL, scheme=scheme, **FEW).estimate, gap(PANEL))


@pytest.mark.parametrize(
    ("parent", "labels"),
    [
        (schemes.Stratified, ["arm"]),
        (schemes.Clusters, [FIRM]),
        (schemes.Poisson, [FIRM]),
        (schemes.Crossed, [FIRM, np.arange(60) % 10]),
        (schemes.Blocks, [4]),
    ],
)
def test_a_subclass_keeps_its_own_plan(parent, labels):
    class FirstRows(parent):
        def __init__(self, rows, *labels):
            super().__init__(*labels)
            object.__setattr__(self, "rows", rows)

        def plan(self, *data):
            return schemes.Rows(lambda key: jax.random.randint(key, [60], 0, self.rows))

    with pytest.warns(jrs.ResampleWarning, match="far outside"):
        boot = jrs.bootstrap(lambda d: d.v.mean(), PANEL, scheme=FirstRows(1, *labels), **FEW)
    close(boot.replicates, X[0])


@pytest.mark.parametrize("encoding", ["mask", "encode"])
def test_a_null_in_an_arrow_dictionary_is_missing(encoding):
    column = pa.array([10, None, 30, 50]).dictionary_encode(encoding)
    for statistic, data in [
        (stats.mean, column),
        (np.mean, pa.table({"a": column})),
        (lambda d: d["a"].mean(), pa.table({"a": column})),
    ]:
        assert jrs.jackknife(statistic, data, nan_policy="omit").estimate == pytest.approx(30)
    with pytest.raises(ValueError, match="missing"):
        jrs.jackknife(stats.mean, X[:4], by=column)


def test_the_rarer_types_of_arrow_and_polars_are_read_or_refused_by_name():
    words = pa.array(["a", "b", "a", "a"], pa.string_view())
    table = pa.table({"w": words, "v": X[:4]})
    assert jrs.jackknife(lambda d: (d.w == "a").mean(), table).estimate == 0.75
    assert jrs.jackknife(jrs.on_host(lambda d: len(d.to_pandas())), table, d=2).estimate == 4
    twice = pa.table([X[:4], X[4:8]], ["a", "a"])
    close(jrs.jackknife(stats.mean, twice).estimate, X[:8].reshape(2, 4).mean(axis=1))
    long = pl.DataFrame({"k": pl.Series([1, 2, 6], dtype=pl.Int128)})
    close(jrs.jackknife(lambda d: d["k"].mean(), long).estimate, 3)
    with pytest.raises(TypeError, match=r"'k'.*too long"):
        jrs.jackknife(stats.mean, long * 2**70)
    unsigned = np.array([1, 2, 2**63 + 5], "u8")
    close(jrs.jackknife(stats.mean, unsigned).estimate, 2**63 / 3)


def test_a_result_does_not_share_the_users_frame():
    frame = pd.DataFrame({"a": np.arange(40), "t": "x"})
    statistic = jrs.on_host(lambda d: d.a.mean())
    boot = jrs.bootstrap(statistic, frame, **FEW)
    frame["a"] *= 100
    close(boot.extend(10).replicates, drawn_rows(40, 40).mean(axis=1))


@pytest.mark.parametrize("values", [X, X - X.mean()], ids=["any", "centred"])
def test_extend_refuses_a_statistic_that_has_changed(values):
    results = []
    for scale in (1, 5):
        statistic = jrs.on_host(lambda v: scale * v.mean())  # noqa: B023
        results.append(jrs.bootstrap(statistic, values, **FEW))
    with pytest.raises(ValueError, match="has changed"):
        results[0].extend(5)
    close(results[1].extend(5).replicates, 5 * values[drawn_rows(60, 35)].mean(axis=1))


def test_extend_goes_on_with_a_random_statistic():
    rng = np.random.default_rng(0)
    boot = jrs.bootstrap(jrs.on_host(lambda v: v.mean() + rng.normal()), X, **FEW)
    assert boot.extend(5).n_resamples == 35


def test_a_groups_error_is_its_own_whatever_it_says():
    def picky(v):
        if v.min() > 50:
            raise ValueError("too few devices on this mesh")
        return v.mean()

    group = np.arange(60) // 20
    with pytest.warns(jrs.ResampleWarning, match="devices"):
        found = jrs.jackknife(jrs.on_host(picky), X + 100 * (group == 1), by=group)
    assert (list(found), list(found.failed)) == ([0, 2], [1])


def test_an_error_on_one_resample_gives_its_number_and_the_way_round():
    rare = pd.DataFrame({"g": ["a"] * 39 + ["b"], "v": X[:40]})
    first = np.flatnonzero((drawn_rows(40, 30) != 39).all(axis=1))[0]
    with pytest.raises(KeyError, match=f"resample {first}.*To skip.*NaN"):
        jrs.bootstrap(jrs.on_host(lambda d: d.groupby("g").v.mean()["b"]), rare, **FEW)


@pytest.mark.parametrize(
    ("scheme", "factor"),
    [
        (schemes.Stratified(np.arange(60) // 2), "1.41"),
        (schemes.Stratified(np.arange(60) // 3), "1.22"),
        (schemes.Clusters(FIRM, FIRM // 2), "1.41"),
    ],
)
def test_small_strata_say_how_far_the_error_falls_short(scheme, factor):
    with pytest.warns(jrs.ResampleWarning, match=f"too small by a factor of about {factor}"):
        jrs.bootstrap(stats.mean, X, scheme=scheme, **FEW)


YEARS = pd.DataFrame({"x": X, "year": pd.Categorical(2000 + np.arange(60) % 4)})


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, y: jrs.wild_test(x, y, "x", key=0),
        lambda x, y: jrs.cross_validate(models.linear(), x, y),
    ],
)
def test_categories_are_no_regressor_even_as_numbers(fit):
    with pytest.raises(TypeError, match="'year' holds categories"):
        fit(YEARS, X[::-1])


def test_two_categories_are_a_dummy():
    arm = pd.Series(pd.Categorical(FIRM % 2))
    close(jrs.jackknife(stats.ols, arm, X).estimate, np.polyfit(FIRM % 2, X, 1)[::-1])


SHUFFLED = PANEL.v.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda v: jrs.bootstrap(stats.mean, v, by=PANEL.arm, key=0),
        lambda v: jrs.jackknife(stats.corr, v, PANEL.firm),
        lambda v: jrs.jackknife(stats.mean, {"v": v, "firm": PANEL.firm}),
        lambda v: jrs.jackknife(stats.mean, v, clusters=PANEL.firm),
        lambda v: jrs.bootstrap(stats.mean, v, scheme=schemes.Stratified(PANEL.arm), key=0),
        lambda v: jrs.permutation_test(
            stats.corr, v, X, kind="association", strata=PANEL.arm, key=0
        ),
        lambda v: jrs.cross_validate(models.linear(), PANEL[["arm"]], v),
        lambda v: jrs.wild_test(PANEL[["arm"]], v, "arm", key=0),
    ],
)
def test_series_in_different_orders_are_doubted(call):
    with pytest.warns(jrs.ResampleWarning, match="same labels in another order"):
        call(SHUFFLED)
    assert "doubts" not in call(SHUFFLED.sort_index()).to_dict()


def test_independent_samples_may_be_in_any_order():
    gap = jrs.stats.difference(stats.mean)
    assert "doubts" not in jrs.jackknife(gap, PANEL.v, SHUFFLED).to_dict()


@pytest.mark.parametrize("paired", [None, False])
def test_one_scheme_for_independent_samples_shows_the_tuple(paired):
    with pytest.raises(ValueError, match=r"scheme=\(Stratified\(labels_a\), Stratified"):
        jrs.bootstrap(
            jnp.subtract, X[:30], X[30:], scheme=schemes.Stratified(FIRM), paired=paired, key=0
        )


def test_a_refusal_says_that_a_piece_is_gone():
    pieces = jrs.Batches(iter(np.split(X, 3)))
    with pytest.raises(TypeError, match=r"first piece has been read.*gone"):
        jrs.bootstrap(stats.median, pieces, scheme=schemes.Poisson(), key=0)


TABLE = RNG.normal(size=(60, 3))
DISTANCES = np.abs(TABLE[:, None] - TABLE).sum(axis=2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize(
    ("model", "x", "y", "loss"),
    [
        (svm.SVR(kernel="precomputed"), TABLE @ TABLE.T, X, "squared"),
        (neighbors.KNeighborsClassifier(metric="precomputed"), DISTANCES, X > 0, "brier"),
        (linear_model.Ridge(), scipy.sparse.coo_matrix(TABLE * (TABLE > 0)), X, "squared"),
        (linear_model.LogisticRegression(), scipy.sparse.csr_array(TABLE), X > 0, "brier"),
        (svm.SVR(), TABLE, X[:, None], "squared"),
        (linear_model.LogisticRegression(), TABLE, 1 * (X[:, None] > 0), "brier"),
    ],
)
def test_an_estimator_takes_what_scikit_learn_gives_it(model, x, y, loss):
    scoring = {"squared": "neg_mean_squared_error", "brier": "neg_brier_score"}[loss]
    folds = model_selection.KFold(5)
    expected = model_selection.cross_val_score(model, x, y, cv=folds, scoring=scoring)
    close(jrs.cross_validate(model, x, y, loss=loss).fold_errors, -expected)


@pytest.mark.parametrize(
    "function", [lambda d: d.groupby("c").x.sum().mean(), lambda d: d.x.sum() / d.c.nunique()]
)
def test_totals_by_cluster_are_doubted(function, rng):
    frame = pd.DataFrame({"c": np.arange(240)[::-1] // 12, "x": rng.normal(3, size=240)})
    with pytest.warns(jrs.ResampleWarning, match="merges the copies"):
        jrs.bootstrap(
            jrs.on_host(function), frame, scheme=jrs.schemes.Clusters("c"), key=0, n_resamples=20
        )
