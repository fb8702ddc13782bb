import pytest

from tests.differential.cases import generate
from tests.differential.verdicts import UNWANTED, check

QUICK, SLOW = range(40), range(40, 300)


def marked(seed):
    return pytest.param(seed, marks=[pytest.mark.slow] * (seed in SLOW))


@pytest.mark.parametrize("seed", [marked(seed) for seed in (*QUICK, *SLOW)])
def test_a_generated_call_agrees_with_the_loop(seed):
    case = generate(seed)
    for verdict in check(case):
        report = f"{case}\n{verdict.mode}: {verdict.outcome}: {verdict.detail}"
        assert verdict.outcome not in UNWANTED, report
