"""Rows in pieces give the replicates of the whole table, however it is cut."""

import functools
import itertools
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample import ResampleWarning, schemes, stats
from jaxresample._bootstrap import stream
from tests.helpers import close, se_near

ROWS, COUNT = 9001, 24
RNG = np.random.default_rng(5)
X, NOISE = RNG.normal(size=(2, ROWS))
Y = 1 + 2 * X + NOISE
FRAME = pd.DataFrame(
    {
        "x": X,
        "y": Y,
        "arm": np.where(np.arange(ROWS) < 5000, "a", RNG.choice(["a", "b", "c"], ROWS)),
        "user": RNG.integers(-300, 300, ROWS),
        "when": pd.date_range("2020", periods=ROWS),
    }
)
CUTS = [0, 0, 1, 2, 2, 777, 4096, 4097, 8500, ROWS, ROWS]

bootstrap = functools.partial(jrs.bootstrap, key=3, n_resamples=COUNT, scheme=schemes.Poisson())


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(stream, "_MOST_ROWS_IN_A_BLOCK", stream.SLICE_ROWS)


def cut(*data, cuts=CUTS):
    parts = (tuple(x[a:b] for x in data) for a, b in itertools.pairwise(cuts))
    return jrs.Batches(each if len(data) > 1 else each[0] for each in parts)


@functools.cache
def counts(rows=ROWS):
    """Those of the whole table, read back through the public interface."""
    weights = jrs.weighted(lambda x, weights: weights)
    found = bootstrap(weights, np.arange(rows, dtype=float), keep_replicates=True)
    return found.replicates.astype(int)


def agrees(result, reference, *data, weights=None, rtol=1e-9):
    weights = counts(len(data[0])) if weights is None else weights
    data = list(map(np.asarray, data))
    close(result.estimate, reference(*data), rtol, 1e-11)
    expected = [reference(*(np.repeat(x, w, axis=0) for x in data)) for w in weights]
    close(result.replicates, expected, rtol, 1e-11)


def least_squares(x, y):
    return np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), y)[0]


def share_of_first(x):
    values = np.linalg.eigvalsh(np.cov(x.T))
    return values[-1] / values.sum()


SORTED, LATE = np.sort(X), np.column_stack([X, np.arange(ROWS) > 6000])
CASES = {
    "np.mean": (np.mean, np.mean, X),
    "kurtosis": (stats.kurtosis, scipy.stats.kurtosis, X),
    "unbiased variance": (stats.unbiased_var, lambda x: x.var(0, ddof=1), LATE),
    "corr": (stats.corr, lambda x, y: np.corrcoef(x, y)[0, 1], X, Y),
    "ols, with a dummy that starts late": (stats.ols, least_squares, LATE, Y),
    "eigenratio": (stats.eigenratio, share_of_first, np.column_stack([X, Y])),
    "difference": (stats.difference(stats.std), lambda x, y: x.std() - y.std(), X, Y),
    "from_means": (jrs.from_means(jnp.exp, jnp.log), lambda x: np.log(np.exp(x).mean()), X),
    "t": (lambda x: x.mean() / x.std(ddof=1) * len(x) ** 0.5,) * 2 + (Y,),
    "count": (lambda x: (x > 0).sum(),) * 2 + (X,),
    "cubic of sorted rows": (
        lambda x, y: jnp.polyfit(x, y, 3),
        lambda x, y: np.polyfit(x, y, 3),
        SORTED,
        Y,
    ),
    "integers that index": (
        lambda k: jnp.bincount(k, length=3),
        np.bincount,
        FRAME.user.to_numpy() % 3,
    ),
    "float32 beside a threshold": (lambda x: (x > 0.3).mean(),) * 2 + (np.float32(X.round(1)),),
}


@pytest.mark.parametrize("name", CASES)
def test_pieces_give_what_numpy_does_on_the_repeated_rows(name):
    statistic, reference, *data = CASES[name]
    agrees(bootstrap(statistic, cut(*data)), reference, *data)


@pytest.mark.parametrize("statistic", [stats.std, lambda x: x.std()], ids=["built-in", "plain"])
def test_values_far_from_zero_keep_their_digits(statistic):
    far = X + 1e9
    agrees(bootstrap(statistic, cut(far)), np.std, far - 1e9)
    steps = np.where(np.arange(ROWS) < 4096, X, X + 1e9)
    agrees(bootstrap(statistic, cut(steps)), np.std, steps)


def test_sums_that_cancel_are_doubted():
    late = np.arange(ROWS) > 5000
    data = np.where(late, X + 1e9, X), late
    with pytest.warns(ResampleWarning) as said:
        bootstrap(lambda x, late: x.var(where=late > 0), cut(*data))
    assert "Do not trust" in str(said[0].message)


def test_a_few_rows_give_the_whole_table_s_replicates():
    x, y = X[:5] + 3, Y[:5]
    with pytest.warns(ResampleWarning, match="replicates failed"):
        found, expected = (
            bootstrap(stats.corr, *data, n_resamples=300).replicates
            for data in ([cut(x, y, cuts=range(6))], [x, y])
        )
    close(found, expected)


def gap(d):
    return d.y.mean(where=d.arm == "b") - d.y.mean(where=d.arm.isin(["a", "c"]))


def gap_in_numpy(y, arm):
    return y[arm == "b"].mean() - y[arm != "b"].mean()


LIBRARIES = {
    "pandas": lambda piece: piece,
    "polars": pl.from_pandas,
    "arrow": lambda piece: pa.RecordBatch.from_pandas(piece, preserve_index=False),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_frames_are_read_by_name_with_words_that_come_late(library):
    def pieces():
        for at, piece in enumerate(cut(FRAME).source):
            yield LIBRARIES[library](piece[piece.columns[:: (-1) ** at]])

    result = bootstrap(gap, jrs.Batches(pieces()))
    agrees(result, gap_in_numpy, Y, FRAME.arm)
    assert isinstance(
        result.to_frame(method="normal"), pl.DataFrame if library == "polars" else pd.DataFrame
    )


def test_a_word_that_never_comes_is_doubted():
    with pytest.warns(ResampleWarning, match=r"'B' never occurs.*nearest value is 'b'"):
        bootstrap(lambda d: (d.arm == "B").mean() + d.x.mean(), cut(FRAME))


def test_a_frame_s_columns_are_matched_by_name_and_may_turn_from_integers_to_floats():
    first = pd.DataFrame({"a": [1, 2], "b": [3, 5]})
    second = pd.DataFrame({"b": [0.5, 7], "a": [0.25, 9]})
    whole = pd.concat([first, second])
    sums = {"array": lambda d: d.sum(axis=0), "names": lambda d: jnp.stack([d.a.sum(), d.b.sum()])}
    for statistic in sums.values():
        agrees(bootstrap(statistic, jrs.Batches([first, second])), sums["array"], whole)


def test_omitted_rows_get_no_count():
    holes = np.where((np.arange(ROWS) % 7 == 0), np.nan, X)
    result = bootstrap(np.mean, cut(holes), nan_policy="omit")
    agrees(result, np.mean, holes[~np.isnan(holes)])


@pytest.mark.parametrize("average", ["micro", "macro"])
def test_classes_keep_their_meaning_from_piece_to_piece(average):
    from sklearn.metrics import f1_score

    labels = FRAME.arm.to_numpy(str)
    predicted = np.where(X > 1, "d", labels)
    result = bootstrap(stats.f1(average=average), cut(labels, predicted), n_resamples=3)
    reference = functools.partial(f1_score, average=average)
    agrees(result, reference, labels, predicted, weights=counts()[:3])


def test_new_cuts_and_lengths_compile_nothing(compiles):
    def statistic(x):
        return x.std(ddof=1)

    bootstrap(statistic, cut(X))
    known = counts()  # The reference compiles too.
    compiles.clear()
    for cuts in ([0, 5, 3000], [0, 17, 18, 60], range(0, ROWS, 1234)):
        agrees(
            bootstrap(statistic, cut(X, cuts=cuts)),
            statistic,
            X[: cuts[-1]],
            weights=known[:, : cuts[-1]],
        )
    assert not compiles


def test_memory_does_not_follow_the_rows():
    def peak(pieces):
        tracemalloc.start()
        bootstrap(lambda x: x.mean(), jrs.Batches(X.copy() for _ in range(pieces)))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    bootstrap(lambda x: x.mean(), jrs.Batches([X] * 60))
    assert peak(60) < 60 * X.nbytes / 2


def test_a_use_of_the_length_is_checked_at_the_true_one():
    with pytest.raises(TypeError, match=r"at 45,005 rows.*number of rows"):
        bootstrap(lambda x: x.sum() / min(len(x), 40_000), jrs.Batches([X] * 5))


def test_what_needs_a_second_pass_is_refused_and_the_result_pickles():
    result = bootstrap(np.mean, cut(X), n_resamples=400)
    assert "percentile interval" in str(result)
    for method in ("bca", "studentized", "calibrated"):
        with pytest.raises(ValueError, match="second pass"):
            result.ci(method=method)
    with pytest.raises(ValueError, match="second pass"):
        result.extend(5)
    close(result.ci(), np.quantile(result.replicates, [0.025, 0.975]), atol=result.se / 5)
    assert pickle.loads(pickle.dumps(result)).ci() == result.ci()
    moments = bootstrap(np.mean, cut(X), n_resamples=400, keep_replicates=False)
    close([moments.se**2, moments.cov], result.replicates.var(ddof=1))
    with pytest.raises(ValueError, match=r"second pass.*keep_replicates=True"):
        moments.ci(method="percentile")


def test_progress_is_in_rows(capsys):
    bootstrap(np.mean, cut(X), progress=True)
    assert " rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    "statistic",
    [lambda x: jnp.median(x), stats.median, lambda x: np.sort(x)[0], jrs.verbatim(jnp.sum)],
    ids=["plain", "built-in", "host", "verbatim"],
)
def test_a_statistic_without_sums_is_refused_at_the_first_piece(statistic):
    source = iter([X[:1], X])
    with pytest.raises(TypeError, match="sums form") as refusal:
        bootstrap(statistic, batches := jrs.Batches(source))
    assert jrs.explain(statistic, X).reason[:40] in str(refusal.value)
    assert next(source) is X
    with pytest.raises(ValueError, match="read before"):
        bootstrap(np.mean, batches)


BAD_PIECES = {
    "missing value": (np.mean, X, [1, np.nan], "missing value.*row 1"),
    "infinity": (np.mean, X, [np.inf], "infinite"),
    "text": (lambda x: x.mean(), X, ["a"], "has text in a column"),
    "a number": (np.mean, X, 3.0, "not a float"),
    "more columns": (np.mean, X, LATE, "shapes"),
    "other names": (gap, FRAME, FRAME.rename(columns={"y": "z"}), "'z'"),
    "a named column": (gap, FRAME, FRAME.assign(y=np.nan), "'y'.*missing"),
    "numbers for text": (gap, FRAME, FRAME.assign(arm=1), "held text"),
    "text after gaps": (lambda d: d["x"].mean(), {"x": [1.0]}, {"x": ["a"]}, "one type"),
    "fractions": (lambda k: jnp.bincount(k, length=2), [0, 1], [0.5], "held integers"),
    "a third class": (stats.f1, ([0, 1], [1, 1]), ([2], [1]), "two classes"),
    "uneven pairs": (stats.corr, (X, Y), (X, Y[1:]), "same length"),
}


@pytest.mark.parametrize("name", BAD_PIECES)
def test_an_error_says_which_piece(name):
    statistic, good, bad, words = BAD_PIECES[name]
    with pytest.raises((TypeError, ValueError), match=rf"In piece 2 \(the 3rd\): .*{words}"):
        bootstrap(statistic, jrs.Batches([good, good, bad]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jrs.Batches(X), "one table"),
        (lambda: jrs.Batches(FRAME), "one table"),
        (lambda: jrs.Batches(cut), "iterable"),
        (lambda: bootstrap(np.mean, cut(X), scheme=None), "Poisson"),
        (lambda: bootstrap(np.mean, cut(X), by="arm"), "by="),
        (lambda: bootstrap(stats.corr, cut(X), cut(Y)), "only data"),
        (lambda: bootstrap(np.mean, cut(X), scheme=schemes.Poisson(X > 0)), "name the column"),
        (lambda: bootstrap(np.mean, jrs.Batches([X[:0]])), "no rows"),
        (lambda: jrs.jackknife(np.mean, cut(X)), "sole data of bootstrap"),
        (lambda: jrs.bootstrap_test(lambda x: x.sum(), cut(X), key=0), "sole data of bootstrap"),
        (lambda: jax.jit(lambda: bootstrap(np.mean, cut(X)).se)(), "under jit"),
    ],
)
def test_misuse_names_the_fix(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def counts_of_clusters(labels, count=COUNT):
    weights = jrs.weighted(lambda x, weights: weights)
    rows = np.arange(len(labels), dtype=float)
    options = {"n_resamples": count, "scheme": schemes.Poisson(labels)}
    return bootstrap(weights, rows, **options).replicates.astype(int)


@pytest.mark.parametrize("spell", [int, "u{}".format], ids=["integers", "text"])
def test_a_cluster_s_count_follows_from_its_label_alone(spell):
    frame = FRAME.assign(user=FRAME.user.map(spell))
    distinct = [spell(label) for label in range(400, -400, -1)]
    weights = counts_of_clusters(distinct)[:, 400 - FRAME.user]
    clustered = functools.partial(bootstrap, gap, scheme=schemes.Poisson(clusters="user"))
    shuffled = frame.sample(frac=1, random_state=0)
    for data in (frame, cut(frame), cut(pl.from_pandas(shuffled))):
        agrees(clustered(data), gap_in_numpy, Y, FRAME.arm, weights=weights)


@pytest.mark.parametrize("order", [1, -1])
def test_labels_that_turn_to_text_are_refused(order):
    numbers = FRAME[["x", "user"]]
    source = jrs.Batches([numbers, numbers.astype({"user": str})][::order])
    with pytest.raises(TypeError, match=r"In piece 1 .*split clusters"):
        bootstrap(lambda d: d.x.mean(), source, scheme=schemes.Poisson("user"))


def test_a_captured_column_is_explained():
    with pytest.raises(ValueError, match="must come in the piece"):
        bootstrap(lambda x: (x * Y).mean(), cut(X))


def test_equal_labels_of_any_type_get_equal_counts():
    labels = np.arange(-6, 6)
    expected = counts_of_clusters(labels)
    for same in (labels.astype(np.int8), labels * 1.0, labels.tolist(), jnp.asarray(labels)):
        close(counts_of_clusters(same), expected)
    close(jax.jit(counts_of_clusters)(labels), expected)


def test_counts_of_clusters_are_independent_and_poisson():
    found = counts_of_clusters(np.arange(50), 4000)
    expected = np.diff([0, *scipy.stats.poisson(1).cdf(range(5)), 1]) * found.size
    assert scipy.stats.chisquare(np.bincount(found.clip(0, 5).ravel()), expected).pvalue > 1e-5
    assert np.abs(np.corrcoef(found.T) - np.eye(50)).max() < 5 / np.sqrt(4000)


def test_clusters_give_the_cluster_error_and_bca():
    labels, options = FRAME.user.to_numpy(), {"n_resamples": 2000}
    result = bootstrap(lambda x: x.sum(), Y, scheme=schemes.Poisson(labels), **options)
    totals = FRAME.groupby("user").y.sum()
    se_near(result, np.sqrt((totals**2).sum()))
    centred = totals - totals.mean()
    close(result._acceleration, (centred**3).sum() / (centred**2).sum() ** 1.5 / 6, rtol=1e-6)


def test_few_clusters_are_doubted_and_groups_keep_their_labels():
    with pytest.warns(ResampleWarning, match="only 3 clusters"):
        bootstrap(lambda d: d.x.sum(), cut(FRAME), scheme=schemes.Poisson("arm"))
    grouped = functools.partial(bootstrap, lambda d: d.x.sum(), scheme=schemes.Poisson("user"))
    forward, backward = (grouped(x, by="arm")["b"].replicates for x in (FRAME, FRAME[::-1]))
    close(forward, backward)
