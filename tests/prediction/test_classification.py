"""Losses for classes and probabilities, and the doubts about them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import dummy, linear_model, metrics, model_selection, naive_bayes, svm

import jaxresample as jrs
from jaxresample import models, splits
from tests.helpers import close, drawn_rows

RNG = np.random.default_rng(8)
CODES = RNG.permutation(np.arange(30) % 3)
X = RNG.normal(size=(30, 3)) + 1.5 * np.eye(3)[CODES]
CHANCES = np.exp(X) / np.exp(X).sum(axis=1, keepdims=True)
BINARY = (CODES == 1).astype(int)
ECHO = jrs.Model(lambda x, y: (), lambda _, x: x)
BAYES = naive_bayes.GaussianNB()
METRICS = {"brier": metrics.brier_score_loss, "log": metrics.log_loss}


def error(predictions, y, loss):
    return jrs.cross_validate(ECHO, predictions, y, splits.Double(), loss).error


@pytest.mark.parametrize("labels", [[0, 1, 2], [1, 2, 3], [-1, 0, 1], [0.5, 10, 20]])
def test_columns_stand_for_the_sorted_labels(labels):
    y = np.array(labels)[CODES]
    close(error(X, y, "zero_one"), np.mean(X.argmax(axis=1) != CODES))
    close(error(CHANCES, y, "brier"), metrics.brier_score_loss(CODES, CHANCES))
    close(error(CHANCES, y, "log"), metrics.log_loss(CODES, CHANCES))


def test_labels_from_zero_name_their_columns_with_a_class_absent():
    close(error(X, 2 * BINARY, "zero_one"), np.mean(X.argmax(axis=1) != 2 * BINARY))


def test_responses_with_columns():
    for y in (CODES[:, None] + 1, np.eye(3)[CODES], 2 * np.eye(3)[CODES] - 1):
        close(error(X, y, "zero_one"), np.mean(X.argmax(axis=1) != CODES))
    several = X + RNG.normal(scale=0.3, size=X.shape) > 0.5
    close(error(X, several, "zero_one"), metrics.zero_one_loss(several, X > 0.5))


def test_traced_labels_give_the_answer_or_nan():
    traced = jax.jit(lambda y: error(X, y, "zero_one"))
    close(traced(CODES + 1), np.mean(X.argmax(axis=1) != CODES), rtol=1e-6)
    assert np.isnan(traced(BINARY + 5))


@pytest.mark.parametrize("loss", METRICS)
def test_one_probability_is_that_of_the_larger_label(loss):
    chance = np.r_[0, 1, CHANCES[2:, 1]]
    for y in (BINARY, 2 * BINARY - 1, BINARY + 1):
        close(error(chance, y, loss), METRICS[loss](BINARY, chance))
    close(error(np.c_[1 - chance, chance], BINARY, loss), METRICS[loss](BINARY, chance))


@pytest.mark.parametrize("loss", METRICS)
@pytest.mark.parametrize("y", [BINARY + 1, CODES * 10], ids=["two", "three"])
def test_a_classifier_is_scored_by_its_probabilities(loss, y):
    folds = model_selection.KFold(5)
    chances = model_selection.cross_val_predict(BAYES, X, y, cv=folds, method="predict_proba")
    close(jrs.cross_validate(BAYES, X, y, loss=loss).error, METRICS[loss](y, chances))


def test_a_class_missing_from_a_fit_has_no_chance():
    y = np.r_[0, 0, BINARY[2:] + 1]
    with pytest.warns(RuntimeWarning, match="Number of classes"):
        chances = model_selection.cross_val_predict(
            BAYES, X, y, cv=model_selection.KFold(5), method="predict_proba"
        )
    with pytest.warns(jrs.ResampleWarning, match="class 0 "):
        close(jrs.cross_validate(BAYES, X, y, loss="log").error, metrics.log_loss(y, chances))


@pytest.mark.parametrize(
    ("model", "x", "y", "loss", "message"),
    [
        (ECHO, X, BINARY + 5, "zero_one", "3 classes, but y has 2"),
        (ECHO, CHANCES[:, 0], CODES, "brier", "2 classes, but y has 3"),
        (ECHO, X[:, 0], BINARY, "log", "sigmoid"),
        (ECHO, CHANCES / 2, CODES, "log", "adding up to 1"),
        (ECHO, CHANCES, X > 0, "brier", "one-hot"),
        (ECHO, CHANCES[:, :1], BINARY, "brier", "ravel"),
        (svm.SVC(), X, BINARY, "brier", "SVC has no predict_proba"),
    ],
)
def test_predictions_that_cannot_be_scored(model, x, y, loss, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jrs.cross_validate(model, x, y, loss=loss)


def test_a_number_on_the_wrong_scale_is_doubted():
    logits = X[:, 1] - 0.75
    with pytest.warns(jrs.ResampleWarning, match="look like logits"):
        error(logits, BINARY, "zero_one")
    with pytest.warns(jrs.ResampleWarning, match="look like probabilities"):
        error(CHANCES[:, 1], 2 * BINARY - 1, "zero_one")
    close(error(logits, 2 * BINARY - 1, "zero_one"), np.mean((logits > 0) != BINARY))


def test_hard_labels_beside_probabilities_are_doubted():
    candidates = {"good": BAYES, "useless": models.logistic(1e9)}
    with pytest.warns(jrs.ResampleWarning, match="'good' predicts hard labels.*'brier'"):
        jrs.select_model(candidates, X, BINARY)
    assert jrs.select_model(candidates, X, BINARY, loss="brier").best == "good"


@pytest.mark.parametrize("split", [splits.KFold(3), splits.Holdout(0.4), splits.Forward(2)])
def test_rows_sorted_by_class_are_doubted(split):
    with pytest.warns(jrs.ResampleWarning, match="never fitted.*key=.*strata="):
        result = jrs.select_model({"bayes": BAYES}, X, np.sort(CODES), split, "zero_one")
    assert "never fitted" in str(result)


def test_a_class_is_called_unfitted_exactly_when_it_is(rng):
    pairs = [
        (splits.KFold(3), model_selection.KFold(3)),
        (splits.Forward(2), model_selection.TimeSeriesSplit(2)),
        (splits.Holdout(0.25), model_selection.PredefinedSplit([-1] * 9 + [0] * 3)),
    ]
    for y in rng.integers(4, size=(12, 12)):
        for split, splitter in pairs:
            with warnings.catch_warnings(record=True, action="always") as said:
                jrs.cross_validate(dummy.DummyClassifier(), X[:12], y, split)
            assert bool(said) == any(set(y[b]) - set(y[a]) for a, b in splitter.split(y))


def test_ordinary_cases_raise_no_false_alarm(rng):
    regressions = {"ours": models.linear(), "theirs": linear_model.Ridge()}
    classifiers = {"bayes": BAYES, "commonest": dummy.DummyClassifier()}
    own = jrs.Model(models.linear().fit, models.linear().predict)
    with warnings.catch_warnings(record=True, action="always") as said:
        for key in range(8):
            x = rng.normal(size=(30, 3))
            y = (x[:, 0] * key + rng.normal(size=30) > 0).astype(int)
            for numbers in (np.sort(rng.poisson(3, 30)), np.sort(y)):
                jrs.select_model(regressions, x, numbers, splits.Double())
            jrs.select_model(classifiers, x, y, key=key)
            jrs.select_model({**regressions, "chances": models.logistic(1)}, x, y, key=key)
            for labels in (y, 2 * y - 1):
                jrs.cross_validate(own, x, labels, loss="zero_one", key=key)
    assert not said


@pytest.mark.parametrize(("bad", "words"), [(np.inf, "infinite.*too low"), (np.nan, "failed")])
def test_failed_bootstrap_fits_are_shown(bad, words):
    model = jrs.Model(lambda x, y: x.min(), lambda least, x: jnp.where(x < least, bad, x))
    failed = (drawn_rows(30, 20) != 0).all(axis=1).sum()
    with pytest.warns(jrs.ResampleWarning, match=words):
        result = jrs.bootstrap_error(model, np.arange(30), CODES, key=0, n_resamples=20)
    assert result.n_failed == failed
    assert f"{failed} of 20 fits" in str(result)
