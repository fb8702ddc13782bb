"""Adjusted p-values, against statsmodels."""

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import jaxresample as jrs
from tests.helpers import close

RULES = {"holm": "holm", "bh": "fdr_bh", "by": "fdr_by", "bonferroni": "bonferroni"}


def test_a_tests_components_are_one_family_without_the_undefined(rng):
    a, b = rng.normal(np.linspace(0, 1.5, 9), size=(20, 9)), rng.normal(size=(20, 9))
    a[:, 3] = b[:, 3] = 0
    test = jrs.parametric_test(a, b)
    for ours, theirs in RULES.items():
        table = test.to_frame(adjust=ours)
        assert np.isnan(table.pvalue_adjusted[3])
        close(
            table.pvalue_adjusted.dropna(), multipletests(table.pvalue.dropna(), method=theirs)[1]
        )


def test_groups_are_one_family_without_the_failed(rng):
    labels = np.append(np.repeat(np.arange(4), 60), 9)
    x = rng.normal(0.1 * labels[:, None], size=(len(labels), 2))
    with pytest.warns(jrs.ResampleWarning, match="Left out"):
        groups = jrs.bootstrap(jrs.stats.mean, x, by=labels, n_resamples=999, key=0)
    with pytest.warns(jrs.ResampleWarning, match=r"over the 4 groups .* group 9"):
        table = groups.to_frame(0.9, "normal", "greater", adjust="holm")
    pvalues = groups.pvalue(alternative="greater", method="normal")
    assert list(pvalues) == [0, 1, 2, 3]
    close(pvalues[2], groups[2].pvalue(0, "greater", "normal"))
    close(table.pvalue, np.concatenate(list(pvalues.values())))
    close(table.pvalue_adjusted, multipletests(table.pvalue, method="holm")[1])
    assert list(table.pvalue < 0.1) == list(table.low > 0)
    assert "pvalue" not in groups.to_frame(method="normal")


def test_only_results_with_pvalues_are_adjusted():
    groups = jrs.jackknife(jrs.stats.mean, [1.0, 2.0, 6.0, 4.0, 5.0, 9.0], by=list("aaabbb"))
    for ask in (groups.pvalue, lambda: groups.to_frame(adjust="bh")):
        with pytest.raises(TypeError, match="JackknifeResult has no p-values"):
            ask()
    with pytest.raises(ValueError, match="Choose from 'holm'"):
        groups.to_frame(adjust="sidak")
