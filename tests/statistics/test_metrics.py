"""Classifier metrics, rank correlation, logistic fits and effect sizes, against other programs."""

import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
import scipy.stats
import sklearn.metrics
import statsmodels.api as sm

import jaxresample as jrs
from jaxresample import stats
from tests.helpers import close, drawn_rows

N, B = 40, 20
RNG = np.random.default_rng(3)
X = RNG.normal(size=(N, 2)).round(1)
WON = X[:, 0] + 2 * RNG.normal(size=N) > 0
FAR = 1e9 + (4 * X[:, 0]).round()
# The last two classes occur once: one among the labels, and one among the predictions.
LABELS = np.append(RNG.choice([-3, 0, 10**9], N - 2), [10**9 + 1, 0])
GUESSES = np.append(np.where(RNG.random(N - 2) < 0.6, LABELS[:-2], -3), [0, 7])
RARE = np.arange(N) == 5
A, C = RNG.gamma(4, size=N).round(1), RNG.gamma(3, size=N - 9).round(1)


def f1_score(average):
    return functools.partial(sklearn.metrics.f1_score, average=average, zero_division=0)


def precision_score(labels, scores, **options):
    if not np.any(labels == 1):
        return 0  # As scikit-learn gives, with a warning.
    return sklearn.metrics.average_precision_score(labels, scores, **options)


def logit(x, y, sample_weight=None):
    model = sm.GLM(1.0 * y, sm.add_constant(x), sm.families.Binomial(), freq_weights=sample_weight)
    return model.fit(tol=1e-13).params


def spearman(x, y):
    return scipy.stats.spearmanr(x, y).statistic


def cohen(a, b):
    return scipy.stats.ttest_ind(a, b).statistic * np.sqrt(1 / len(a) + 1 / len(b))


PAIRED = {
    "accuracy": (stats.accuracy, sklearn.metrics.accuracy_score, (LABELS, GUESSES)),
    "binary": (stats.f1, f1_score("binary"), (RARE, RARE | (np.arange(N) == 6))),
    "macro": (stats.f1(average="macro"), f1_score("macro"), (LABELS, GUESSES)),
    "weighted": (stats.f1("weighted"), f1_score("weighted"), (LABELS, GUESSES)),
    "average_precision": (stats.average_precision, precision_score, (WON, FAR)),
    "spearman": (stats.spearman, spearman, (FAR, X[:, 1])),
    "logistic": (stats.logistic, logit, (X, WON)),
}
INDEPENDENT = {
    "cohens_d": (stats.cohens_d, cohen),
    "lift": (stats.lift(stats.mean), lambda a, b: a.mean() / b.mean() - 1),
    "plain lift": (stats.lift(lambda x: x.std()), lambda a, b: a.std() / b.std() - 1),
}
every_paired = pytest.mark.parametrize(("statistic", "oracle", "data"), PAIRED.values(), ids=PAIRED)


def on_rows(oracle, data, draws):
    return [oracle(*(x[rows] for x in data)) for rows in draws]


@every_paired
def test_value_and_weights(statistic, oracle, data, rng):
    close(statistic(*data), oracle(*data))
    counts = np.append(rng.integers(0, 4, N - 1), 0)
    close(statistic(*data, weights=counts), oracle(*(np.repeat(x, counts, axis=0) for x in data)))


@every_paired
@pytest.mark.filterwarnings("ignore:Replicates pile up", "ignore:.*resamples distort")
def test_bootstrap_and_jackknife(statistic, oracle, data):
    result = jrs.bootstrap(statistic, *data, key=0, n_resamples=B)
    close(result.replicates, on_rows(oracle, data, drawn_rows(N, B)))
    left = [np.delete(np.arange(N), row) for row in range(N)]
    close(jrs.jackknife(statistic, *data).replicates, on_rows(oracle, data, left))


@pytest.mark.parametrize("name", ["macro", "average_precision", "logistic"])
def test_fractional_weights(name, rng):
    statistic, oracle, data = PAIRED[name]
    weights = 1 + rng.exponential(size=N)
    close(statistic(*data, weights=weights), oracle(*data, sample_weight=weights))


@pytest.mark.parametrize(("statistic", "oracle"), INDEPENDENT.values(), ids=INDEPENDENT)
def test_two_samples(statistic, oracle):
    rows = jrs.bootstrap(lambda *x: x, A, C, paired=False, key=0, n_resamples=B).replicates
    result = jrs.bootstrap(statistic, A, C, key=0, n_resamples=B)
    close(result.estimate, oracle(A, C))
    close(result.replicates, list(map(oracle, *rows)))
    counts = (np.arange(len(A)) % 3, np.arange(len(C)) % 4)
    close(statistic(A, C, weights=counts), oracle(*map(np.repeat, (A, C), counts)))


def test_exact_permutation_tests():
    small = (np.array([2, 0, 2, 5, 0]), np.array([2, 0, 5, 5, 2]))
    for statistic, oracle, data, kind, theirs in [
        (stats.cohens_d, cohen, (A[:4], C[:3]), "independent", "independent"),
        (stats.f1("macro"), f1_score("macro"), small, "association", "pairings"),
    ]:
        ours = jrs.permutation_test(statistic, *data, kind=kind, alternative="greater")
        if theirs == "pairings":
            oracle, data = functools.partial(oracle, data[0]), data[1:]
        expected = scipy.stats.permutation_test(
            data, oracle, permutation_type=theirs, alternative="greater", vectorized=False
        )
        close(ours.pvalue, expected.pvalue)


def test_average_precision_with_no_positives_or_infinite_scores():
    assert stats.average_precision(RARE, A, weights=~RARE) == 0
    scores = np.where(abs(X[:, 0]) > 1, np.copysign(np.inf, X[:, 0]), X[:, 0])
    for weights in (None, np.ones(N)):
        value = stats.average_precision(WON, scores, weights=weights)
        close(value, precision_score(WON, scores.clip(-2, 2)))


def test_columns_far_from_zero():
    a, c = A.round(), C.round()
    close(stats.cohens_d(a + 1e9, c + 1e9), cohen(a, c), rtol=1e-6)
    level, slope = logit(FAR - 1e9, WON)
    close(stats.logistic(FAR, WON), [level - 1e9 * slope, slope])


@pytest.mark.parametrize(
    "kind", [list, pd.Series, pl.Series, lambda x: pd.Series(x, dtype="category")]
)
def test_text_labels(kind):
    words = [kind(x.astype(str).tolist()) for x in (LABELS, GUESSES)]
    close(stats.accuracy(*words), np.mean(LABELS == GUESSES))
    close(stats.f1(*words, average="micro"), f1_score("micro")(LABELS, GUESSES))
    close(stats.f1(*words, average="macro"), f1_score("macro")(LABELS, GUESSES))


def test_macro_f1_verbatim():
    close(jrs.verbatim(stats.f1("macro"))(LABELS, GUESSES), f1_score("macro")(LABELS, GUESSES))


def test_labels_too_long_for_a_float():
    close(stats.f1("macro")(LABELS + 2**60, GUESSES + 2**60), f1_score("macro")(LABELS, GUESSES))


def test_text_by_group_with_missing_labels():
    frame = pd.DataFrame({"y": LABELS.astype(str), "guess": GUESSES.astype(str), "arm": WON})
    frame.loc[3, "y"] = None
    options = {"by": frame.arm, "nan_policy": "omit", "key": 0, "n_resamples": 999}
    result = jrs.bootstrap(stats.f1("weighted"), frame.y, frame.guess, **options)
    for arm, group in frame.dropna().groupby("arm"):
        close(result[arm].estimate, f1_score("weighted")(group.y, group.guess))
        low, high = result[arm].ci()
        assert low < result[arm].estimate < high


def test_traced_labels_give_the_value_or_nan():
    labels, guesses = LABELS % 11, GUESSES % 11
    macro, binary = jax.jit(stats.f1("macro")), jax.jit(stats.f1())
    close(macro(labels, guesses), f1_score("macro")(labels, guesses), rtol=1e-5)
    close(binary(2 * WON - 1, 2 * RARE - 1), f1_score("binary")(WON, RARE), rtol=1e-5)
    assert np.isnan([macro(labels, guesses + 0.5), binary(labels % 3, guesses % 3)]).all()


@every_paired
def test_nan_propagates(statistic, oracle, data):
    assert np.isnan(statistic(data[0], np.where(np.arange(N) == 3, np.nan, data[1]))).all()


def test_spearman_by_column_and_of_a_constant():
    close(stats.spearman(X, A), [spearman(column, A) for column in X.T])
    assert np.isnan(stats.spearman(np.ones(N), A, weights=A))


def has_no_fit(x, y):
    """Singular, or some direction moves no row away from its class and some row towards it."""
    signed = np.column_stack([np.ones(len(x)), x]) * (2 * y - 1)[:, None]
    best = scipy.optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(x)), bounds=(-1, 1))
    return np.linalg.matrix_rank(signed) < signed.shape[1] or best.fun < -1e-7


def test_separated_and_singular_fits_fail():
    x, y = np.column_stack([X[:14, 1], np.arange(14) < 4]), np.arange(14) % 2
    with pytest.warns(jrs.ResampleWarning, match="failed"):
        result = jrs.bootstrap(stats.logistic, x, y, key=0, n_resamples=150)
    expected = on_rows(has_no_fit, (x, y), drawn_rows(14, 150))
    assert np.isnan(result.replicates).all(axis=1).tolist() == expected
    assert 0 < result.n_failed == sum(expected) < 150


def test_coefficients_are_named_as_in_ols():
    frame = pd.DataFrame(X, columns=["dose", "age"])
    names = jrs.jackknife(stats.logistic, frame, WON).to_frame()["name"]
    assert list(names) == ["intercept", "dose", "age"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.accuracy(WON, A), "scores.*where class labels belong"),
        (lambda: stats.f1(WON, A), "scores.*where class labels belong"),
        (lambda: stats.average_precision(A, WON), "labels first"),
        (lambda: stats.f1(LABELS, GUESSES), "two classes.*macro"),
        (lambda: stats.f1(2 * WON, 2 * WON), "1 or True"),
        (lambda: stats.f1(WON.astype(str), WON.astype(str)), "positive_label"),
        (lambda: stats.f1(average="samples"), "average"),
        (lambda: stats.accuracy(LABELS.astype(str), GUESSES), "text in one"),
        (lambda: stats.f1("macro")(LABELS, X), "1-D"),
        (lambda: stats.logistic(X, A), "0 and 1"),
        (lambda: jrs.bootstrap(stats.accuracy, WON, WON, paired=False, key=0), "share their rows"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
