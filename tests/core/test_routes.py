"""A quick cut of the properties: every statistic and every design, each on few shapes.

``python -m benchmarks.stress`` runs every pairing, on many more.
"""

import numpy as np
import pytest

from tests.properties.catalogue import PROPERTIES, check
from tests.properties.conditioning import Yardstick, ordinary_size
from tests.properties.designs import DESIGNS, Resample
from tests.properties.generators import FLAVOURS, Case, seeds_of
from tests.properties.replicates import yardsticks
from tests.properties.subjects import SUBJECTS

CHOSEN = {
    "least": """
        mean/bootstrap  var/jackknife  skew/ideal  mean_gap/exact_permutation
    """,
    "small": """
        from_means_ratio/bootstrap  from_means_log/jackknife  from_means_odds/poisson
        std/unequal_clusters  unbiased_var/bayesian  kurtosis/delete_d  ratio/equal_clusters
        corr/stationary_blocks  ols/jackknife  eigenratio/jackknife_unequal_clusters
        trimmed_mean/poisson  median/jackknife  quantile/subsample  table_median/m_out_of_n
        weighted_var/bayesian  weighted_gap/jackknife  paired_gap/swaps  numpy_var/jackknife
        median_gap/jackknife  std_gap/jackknife  table_std/jackknife_equal_clusters
        wide_eigenratio/jackknife  wide_var/jackknife  plain_sum/sign_flips  plain_slope/association
        plain_share/bootstrap  plain_ratio/bootstrap  plain_std/bootstrap  ratio/moments
        mean_gap/exact_pvalue  share_gap/exact_pvalue  mean/percentiles_of_40000
    """,
    "medium": """
        wide_mean/bootstrap  auc/stratified  multiple_ols/stratified_clusters
        welch_t/permutation  plain_mean_gap/stratified_permutation  plain_lag_product/moving_blocks
    """,
    "single": """
        var/circular_blocks  mann_whitney/sampled_pvalue
    """,
}
QUICK = [(name, shape) for shape, names in CHOSEN.items() for name in names.split()]
# The jackknife compiles fastest, so a new plain function joins through it.
QUICK += [(f"{name}/jackknife", "small") for name, each in SUBJECTS.items() if each.plain]

# Rarer data that a route is apt to get wrong.
RARE = [
    ("mean/bootstrap", 75),  # Half the rows are outliers, so the typical row is one.
    ("from_means_ratio/bootstrap", 1562),  # A resample's denominator is all zeros.
    ("share_gap/exact_pvalue", 39),  # The statistic jumps when the data move at all.
    ("mean_gap/exact_pvalue", 45),  # Real differences are small beside an outlier.
    ("mann_whitney/sampled_pvalue", 168),  # Ties across groups, in float32.
]


@pytest.mark.parametrize(("name", "shape"), QUICK)
def test_property(name, shape):
    failures = []
    for seed in seeds_of(shape, len(FLAVOURS)):
        try:
            check(name, seed)
        except AssertionError as failure:
            failures.append(str(failure))
    assert not failures, "\n\n".join(failures)


@pytest.mark.parametrize(("name", "seed"), RARE)
def test_rare_case(name, seed):
    check(name, seed)


def test_the_quick_cut_has_every_statistic_and_design():
    subjects, designs = zip(*(name.split("/") for name, _ in QUICK), strict=True)
    assert set(subjects) >= set(SUBJECTS)
    assert set(designs) >= set(DESIGNS)


@pytest.mark.parametrize("shape", ["small", "single"])
def test_the_tolerance_admits_two_passes_in_working_precision(shape):
    for seed in seeds_of(shape, len(FLAVOURS)):
        for name in ("mean", "var", "skew", "kurtosis", "corr", "ratio", "ols", "welch_t"):
            for measure in yardsticks(SUBJECTS[name], DESIGNS["bootstrap"], Case.of(seed))[1][:8]:
                honest = measure.evaluate(measure.resample.arguments, measure.dtype)
                assert not measure.rejects(honest).any(), (name, seed)


def test_the_tolerance_catches_cancellation_and_invented_values(rng):
    def rejects(name, x, value):
        measure = Yardstick(SUBJECTS[name], Resample.of([x], 1), np.float64, [ordinary_size(x)])
        return measure.rejects(value).all()

    x = rng.normal(size=10)
    assert rejects("var", x + 1e9, np.mean((x + 1e9) ** 2) - np.mean(x + 1e9) ** 2)
    assert rejects("mean", x, (x.sum() + 1e12 - 1e12) / 10)
    assert rejects("plain_mean", x, x.mean() + 1e-8)
    assert rejects("skew", np.full(10, 0.7), 0.0)
    assert rejects("var", np.full(10, 0.7), np.nan)
    assert rejects("plain_log_mean", np.zeros(10), -39.0)


def test_a_failure_names_its_property_and_seed(monkeypatch):
    monkeypatch.setitem(PROPERTIES, "broken/jackknife", lambda case: 1 / 0)
    with pytest.raises(AssertionError, match=r"^broken/jackknife 57 .*ZeroDivisionError"):
        check("broken/jackknife", 57)
