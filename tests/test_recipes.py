"""The manual's recipes give the numbers of SciPy, statsmodels and scikit-learn."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from sklearn import metrics

from tests.helpers import close
from tests.test_docs import RECIPES, ROOT, run_examples

# Of an se from B = 9,999: 1 / sqrt(2 B) for normal replicates. Two of them, and five such errors.
SE_SLACK = 5 * np.sqrt(2 / (2 * 9999))


@pytest.mark.parametrize("name", RECIPES)
def test_recipes_give_their_peers_numbers(name, capsys):
    checks = {
        "bootstrap.md": [band, groups],
        "jackknife.md": [regression],
        "prediction-error.md": [evaluation],
        "schemes.md": [ab_test],
    }
    page = SimpleNamespace(**run_examples(ROOT / "docs" / name, capsys))
    for check in checks[name]:
        check(page)


def ab_test(page):
    users = page.trips.groupby(["arm", "individual"]).invc.mean()
    peer = scipy.stats.bootstrap(
        (users["party"], users["alone"]), lambda a, b, axis: a.mean(axis) / b.mean(axis) - 1, rng=0
    )
    row = page.lift.to_frame().iloc[0]
    close(row.estimate, users["party"].mean() / users["alone"].mean() - 1)
    close(row.se, peer.standard_error, rtol=SE_SLACK)
    # A 2.5% quantile of B normal replicates has an error of 2.7 / sqrt(B) of their se.
    slack = 5 * np.sqrt(2) * 2.7 / np.sqrt(9999) * row.se
    close([row.low, row.high], peer.confidence_interval, rtol=0, atol=slack)


def evaluation(page):
    truth, scores = page.benign, page.held_out.predictions
    close(page.held_out.error, metrics.brier_score_loss(truth, scores))
    close(page.auc.estimate, metrics.roc_auc_score(truth, scores))
    fitted = page.model.fit(page.tumours, truth).predict_proba(page.tumours)[:, 1]
    close(page.held_out.apparent_error, metrics.brier_score_loss(truth, fitted))


def regression(page):
    def fit(frame):
        return smf.ols("invest ~ value + capital", frame).fit().params

    firms, table = page.firms, page.fit.to_frame()
    without = np.array([fit(firms[firms.firm != firm]) for firm in firms.firm.unique()])
    assert list(table.name) == ["intercept", "value", "capital"]
    close(table.estimate, fit(firms))
    close(table.se, np.sqrt(10) * without.std(axis=0))


def band(page):
    def curve(x, y):
        return np.polyval(np.polyfit(np.log(x), y, 2), np.log(page.incomes))

    data = page.homes.income, page.homes.foodexp
    peer = scipy.stats.bootstrap(data, curve, paired=True, method="percentile", rng=0)
    close(page.food.estimate, curve(*data), rtol=1e-8)
    close(page.food.se, peer.standard_error, rtol=SE_SLACK)
    low, high = page.food.ci(simultaneous=True)
    draws = peer.bootstrap_distribution.T
    held = ((low <= draws) & (draws <= high)).all(axis=1).mean()
    close(held, 0.95, rtol=0, atol=5 * np.sqrt(2 * 0.95 * 0.05 / 9999))


def groups(page):
    lengths = page.flowers.groupby("species")["sepal length (cm)"]
    table = page.species.to_frame().set_index(["name", "species"])
    close(table.loc["mean"].estimate, lengths.mean())
    close(table.loc["sd"].estimate, lengths.std())
    close(table.loc["mean"].se, lengths.apply(scipy.stats.sem, ddof=0), rtol=SE_SLACK)
