"""How often each test rejects a true null at the 5% level: ``python -m benchmarks.size``."""

import functools

import numpy as np

import jaxresample as jrs
from benchmarks.harness import markdown, publish
from benchmarks.simulation import over_data_sets, percent, start
from jaxresample import stats

GAP = stats.difference(stats.mean)


def resampled(test, statistic, **options):
    return lambda key, a, b: test(statistic, a, b, key=key, n_resamples=999, **options).pvalue


def classical(distribution):
    return lambda _, a, b: jrs.parametric_test(a, b, distribution).pvalue


permutation = functools.partial(resampled, jrs.permutation_test)
bootstrap = functools.partial(resampled, jrs.bootstrap_test)
INDEPENDENT = {
    "permutation, difference of means": permutation(GAP),
    "permutation, Welch's t": permutation(stats.welch_t),
    "bootstrap, pooled, difference of means": bootstrap(GAP, null="pooled"),
    "bootstrap, shift, difference of means": bootstrap(GAP, null="shift"),
    "bootstrap, shift, Welch's t": bootstrap(stats.welch_t, null="shift"),
    "parametric, Student's t": classical("t"),
    "parametric, normal": classical("normal"),
}
PAIRED = {
    "permutation, paired": permutation(GAP, kind="paired"),
    "permutation, association": permutation(stats.corr, kind="association"),
}


def table(sets, rng):
    nulls = {
        "normal, 12 + 12": rng.normal(size=(2, sets, 12)),
        "lognormal, 12 + 12": rng.lognormal(size=(2, sets, 12)),
        "normal, 8 with sd 3 + 24 with sd 1": (
            3 * rng.normal(size=(sets, 8)),
            rng.normal(size=(sets, 24)),
        ),
    }
    rows = []
    for name, test in (INDEPENDENT | PAIRED).items():
        pvalues = over_data_sets(test)
        rates = [
            percent(pvalues(a, b) <= 0.05) if name in INDEPENDENT or a.shape == b.shape else ""
            for a, b in nulls.values()
        ]
        rows.append([name, *rates])
    return markdown(["Test", *nulls], rows)


if __name__ == "__main__":
    options = start(__doc__, sets=4000)
    publish("tests.md", "size", table(options.sets, np.random.default_rng(0)), options.write)
