import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import linear_model, model_selection

import jaxresample as jrs
from jaxresample import models, splits
from tests.helpers import close, drawn_rows, to_digits

RNG = np.random.default_rng(3)
X = RNG.normal(size=(43, 3)) * [1, 100, 0.01]
Y = X @ [1, 0.01, 50] + RNG.normal(size=43)
CLASSES = (Y + RNG.normal(size=43) > 0.5).astype(int)
GROUPS = np.repeat(np.arange(7), [1, 3, 5, 6, 8, 9, 11])[RNG.permutation(43)]


def with_intercept(x):
    return jnp.column_stack([jnp.ones(len(x)), x])


PLAIN_LINEAR = jrs.Model(
    lambda x, y: jnp.linalg.lstsq(with_intercept(x), y)[0],
    lambda coefficients, x: with_intercept(x) @ coefficients,
)
# Its predictions spell out the rows that it was trained on.
SPY = jrs.Model(lambda x, y: x.sum(axis=0), lambda trained, x: 0 * x + trained[None])


def training_sets(split, n=43, key=None):
    def loss(y, prediction):
        return 0 * y

    return jrs.cross_validate(SPY, np.eye(n), np.zeros(n), split, loss, key).predictions


@pytest.mark.parametrize(
    ("degree", "apparent", "left_out"),
    [(1, "0.05177796", "0.05963445"), (2, "0.05177438", "0.06538102")],
)
def test_line30(line30, degree, apparent, left_out):
    result = jrs.cross_validate(models.polynomial(degree), *line30, splits.LeaveOneOut())
    to_digits(result.apparent_error, apparent)
    to_digits(result.error, left_out)
    close(result.se, result.fold_errors.std(ddof=1) / np.sqrt(30))


SPLITS = {
    "k-fold": (splits.KFold(5), model_selection.KFold(5)),
    "double": (splits.Double(), model_selection.KFold(2)),
    "stratified": (splits.KFold(4, strata=CLASSES), model_selection.StratifiedKFold(4)),
    "grouped": (splits.KFold(3, groups=GROUPS), model_selection.GroupKFold(3)),
    "leave-one-out": (splits.LeaveOneOut(), model_selection.LeaveOneOut()),
    "forward": (splits.Forward(4), model_selection.TimeSeriesSplit(4)),
    "holdout": (splits.Holdout(0.3), model_selection.PredefinedSplit([-1] * 30 + [0] * 13)),
}
MODELS = {
    "masked": (models.ridge(2.0), linear_model.Ridge(2.0)),
    "plain": (PLAIN_LINEAR, linear_model.LinearRegression(tol=0)),
    "estimator": (linear_model.Ridge(2.0), linear_model.Ridge(2.0)),
}


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@pytest.mark.parametrize(("model", "estimator"), MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(("split", "splitter"), SPLITS.values(), ids=SPLITS)
def test_matches_scikit_learn(split, splitter, model, estimator):
    expected, errors = np.full(43, np.nan), []
    for train, test in splitter.split(X, CLASSES, GROUPS):
        expected[test] = estimator.fit(X[train], Y[train]).predict(X[test])
        errors.append(np.mean((expected[test] - Y[test]) ** 2))
    result = jrs.cross_validate(model, X, Y, split)
    close(result.predictions, expected, rtol=1e-7)
    close(result.fold_errors, errors, rtol=1e-7)
    close(result.error, np.nanmean((expected - Y) ** 2))


def test_shuffled_repeats_test_each_row_once():
    trained = training_sets(splits.KFold(5, repeats=3, strata=CLASSES), key=0)
    assert trained.shape == (3, 43, 43)
    assert (trained[0] != trained[1]).any()
    for repeat in trained:
        folds = 1 - np.unique(repeat, axis=0)
        assert (np.diagonal(repeat) == 0).all()
        assert (folds.sum(axis=0) == 1).all()
        assert max(np.ptp(folds.sum(axis=1)), np.ptp(folds @ CLASSES)) <= 1


def test_shuffled_groups_stay_together():
    split = splits.KFold(3, repeats=2, strata=CLASSES, groups=GROUPS)
    for repeat in training_sets(split, key=0):
        assert not repeat[GROUPS[:, None] == GROUPS].any()
        assert len(np.unique(repeat, axis=0)) == 3


def test_forward_is_never_shuffled():
    close(training_sets(splits.Forward(3), key=0), training_sets(splits.Forward(3)))


def test_leave_one_out_refits_when_a_row_has_full_leverage():
    x = np.column_stack([X[:, 0], np.arange(43) == 0])
    expected = model_selection.cross_val_predict(
        linear_model.LinearRegression(), x, Y, cv=model_selection.LeaveOneOut()
    )
    close(jrs.cross_validate(models.linear(), x, Y, splits.LeaveOneOut()).predictions, expected)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
@pytest.mark.parametrize("alpha", [0, 3.0])
def test_logistic_matches_scikit_learn(alpha):
    estimator = linear_model.LogisticRegression(
        C=1 / alpha if alpha else 1e30, solver="newton-cholesky", tol=1e-12
    )
    chances = model_selection.cross_val_predict(
        estimator, X, CLASSES, cv=model_selection.KFold(5), method="predict_proba"
    )[:, 1]
    result = jrs.cross_validate(models.logistic(alpha), X, CLASSES, loss="zero_one")
    close(result.predictions, chances, rtol=1e-7)
    close(result.error, np.mean((chances > 0.5) != CLASSES))


def test_logistic_survives_separable_classes():
    x = np.r_[np.arange(10), 30 + np.arange(10)]
    assert jrs.cross_validate(models.logistic(), x, x > 20, loss="zero_one", key=0).error == 0


def test_cubic_in_calendar_years():
    years = np.arange(1980.0, 2023)
    expected = [
        np.polynomial.Polynomial.fit(np.delete(years, i), np.delete(Y, i), 3)(years[i])
        for i in range(43)
    ]
    for model, x in [(models.polynomial(3), years), (models.linear(), years[:, None] ** [1, 2, 3])]:
        close(
            jrs.cross_validate(model, x, Y, splits.LeaveOneOut()).predictions, expected, atol=1e-7
        )


@pytest.mark.parametrize(
    ("loss", "expected"), [("squared", 100), ("absolute", 10), (lambda y, guess: guess - y, 10)]
)
def test_a_predictor_always_off_by_ten(loss, expected):
    model = jrs.Model(lambda x, y: (), lambda _, x: x + 10)
    close(jrs.cross_validate(model, Y, Y, loss=loss).error, expected)
    close(jrs.bootstrap_error(model, Y, Y, key=0, loss=loss).e632, expected)


def test_zero_one_with_class_scores():
    labels = np.arange(43) % 3
    scores = jrs.Model(lambda x, y: (), lambda _, x: x)
    result = jrs.cross_validate(scores, X, labels, loss="zero_one")
    close(result.error, np.mean(X.argmax(axis=1) != labels))


def test_an_untraceable_model_falls_back(line30):
    model = jrs.Model(lambda x, y: np.polyfit(x, y, 1), np.polyval)
    with pytest.warns(jrs.ResampleWarning, match="cannot trace"):
        to_digits(jrs.cross_validate(model, *line30, splits.LeaveOneOut()).error, "0.05963445")


@pytest.mark.parametrize(
    "model", [models.linear(), linear_model.LinearRegression(tol=0)], ids=["jax", "host"]
)
def test_bootstrap_error_follows_efron_and_tibshirani(model):
    estimator, rows = linear_model.LinearRegression(tol=0), drawn_rows(43, 50)
    losses = np.array([(estimator.fit(X[r], Y[r]).predict(X) - Y) ** 2 for r in rows])
    fitted = estimator.fit(X, Y).predict(X)
    apparent, gamma = np.mean((fitted - Y) ** 2), np.mean((fitted[:, None] - Y) ** 2)
    optimism = losses.mean() - np.take_along_axis(losses, rows, 1).mean()
    out_of_bag = np.mean([losses[(rows != i).all(axis=1), i].mean() for i in range(43)])
    weight = 0.632 / (1 - 0.368 * (out_of_bag - apparent) / (gamma - apparent))
    result = jrs.bootstrap_error(model, X, Y, key=0, n_resamples=50, batch_size=16)
    close([result.apparent, result.naive, result.optimism], [apparent, losses.mean(), optimism])
    close([result.corrected, result.out_of_bag], [apparent + optimism, out_of_bag])
    close(result.e632, 0.368 * apparent + 0.632 * out_of_bag)
    close(result.e632_plus, (1 - weight) * apparent + weight * out_of_bag)


def test_select_model_shares_its_folds(line30):
    candidates = {degree: models.polynomial(degree) for degree in (2, 1, 0)}
    result = jrs.select_model(candidates, *line30, key=4)
    assert (result.best, list(result.errors)) == (1, [2, 1, 0])
    assert result.errors[2] == jrs.cross_validate(candidates[2], *line30, key=4).error


def test_bic(line30):
    result = jrs.select_model({d: models.polynomial(d) for d in (1, 2)}, *line30, "bic")
    penalty = np.log(30) * (0.05177438 * 30 / 27) / 30
    close(
        list(result.errors.values()),
        [0.05177796 + 2 * penalty, 0.05177438 + 3 * penalty],
        atol=1e-8,
    )
    assert result.best == 1


@pytest.mark.parametrize(
    ("model", "y", "split"),
    [
        (models.ridge, Y, splits.KFold(4)),
        (models.ridge, Y, splits.LeaveOneOut()),
        (models.logistic, CLASSES, splits.KFold(4)),
    ],
    ids=["ridge", "ridge by leverage", "logistic"],
)
def test_error_is_differentiable_in_the_penalty(model, y, split, x64):
    def error(alpha):
        return jrs.cross_validate(model(alpha), X, y, split, key=0).error

    close(jax.jit(jax.grad(error))(2.0), (error(2.0001) - error(1.9999)) / 2e-4, rtol=1e-5)


COLUMN = jrs.Model(lambda x, y: (), lambda _, x: x[:, :1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": splits.KFold(44)}, "k <= 43"),
        ({"split": splits.KFold(8, groups=GROUPS)}, "7 groups"),
        ({"split": splits.KFold(2, strata=[0, 1])}, "one value for each row"),
        ({"split": splits.Double(repeats=2)}, "key=0"),
        ({"split": 5}, r"KFold\(5\)"),
        ({"loss": "mse"}, "'squared', 'absolute'"),
        ({"loss": lambda y, guess: (y - guess).mean()}, "one value a row"),
        ({"model": COLUMN}, r"shape \(43, 1\).*ravel"),
        ({"model": COLUMN, "loss": "zero_one"}, "ravel"),
        ({"model": models.linear}, r"jrs\.models\.linear\(\)"),
        ({"model": models.logistic()}, "0 and 1"),
        ({"y": Y[1:]}, "x has 43, y has 42"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jrs.cross_validate(**{"model": models.linear(), "x": X, "y": Y, **options})


def test_bic_needs_a_parameter_count():
    with pytest.raises(ValueError, match="n_parameters=p"):
        jrs.select_model({"plain": PLAIN_LINEAR}, X, Y, "bic")
