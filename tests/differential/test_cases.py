import itertools

import pytest

from tests.differential.cases import generate
from tests.differential.verdicts import UNWANTED, check

QUICK, SLOW = range(40), range(40, 300)


def marked(seed):
    return pytest.param(seed, marks=[pytest.mark.slow] * (seed in SLOW))


def require_agreement(case):
    for verdict in check(case):
        report = f"{case}\n{verdict.mode}: {verdict.outcome}: {verdict.detail}"
        assert verdict.outcome not in UNWANTED, report


@pytest.mark.parametrize("seed", [marked(seed) for seed in (*QUICK, *SLOW)])
def test_a_generated_call_agrees_with_the_loop(seed):
    require_agreement(generate(seed))


@pytest.mark.slow
@pytest.mark.parametrize("number", range(5))
def test_a_generated_fit_agrees_with_the_loop(number):
    """Fits are too rare to turn up among the other seeds."""
    fits = (x for x in map(generate, itertools.count()) if "m_estimator" in x.function.statistic)
    require_agreement(next(itertools.islice(fits, number, None)))
