"""One result of every type, and all that a user can read from one."""

import inspect

import matplotlib.pyplot as plt
import numpy as np

import jaxresample as jrs
from jaxresample import models, schemes, stats
from tests.helpers import LAW, MEAN_GAP, MICE, MIXTURE
from tests.releases.calls import numbers_of

MAKERS = {
    "bootstrap": lambda: jrs.bootstrap(stats.corr, *LAW, key=0, n_resamples=300),
    "pytree": lambda: jrs.bootstrap(
        lambda x: {"mean": x.mean(), "sd": x.std()}, MIXTURE, key=0, n_resamples=300
    ),
    "moments alone": lambda: jrs.bootstrap(
        stats.lowess([560, 600, 640], 1),
        *LAW,
        key=0,
        keep_replicates=False,
        scheme=schemes.Bayesian(),
    ),
    "blocks": lambda: jrs.bootstrap(
        stats.mean, MIXTURE, key=0, n_resamples=300, scheme=schemes.Blocks(4)
    ),
    "jackknife": lambda: jrs.jackknife(stats.ols, *LAW),
    "infinitesimal": lambda: jrs.infinitesimal_jackknife(stats.corr, *LAW),
    "positive": lambda: jrs.positive_jackknife(stats.corr, *LAW),
    "curves": lambda: jrs.influence_curves(stats.corr, *LAW, masses=[0, 0.1, 0.3]),
    "ideal": lambda: jrs.ideal_bootstrap(stats.mean, MICE[0][:5]),
    "permutation": lambda: jrs.permutation_test(MEAN_GAP, *MICE, key=0, n_resamples=300),
    "parametric": lambda: jrs.parametric_test(*MICE),
    "validation": lambda: jrs.cross_validate(models.linear(), *LAW),
    "bootstrap error": lambda: jrs.bootstrap_error(models.linear(), *LAW, key=0),
    "selection": lambda: jrs.select_model({d: models.polynomial(d) for d in (1, 2)}, *LAW),
}


def contents(result):
    """Its numbers, intervals, printed lines and plotted lines."""
    numbers = {}
    for name in dir(result):
        value = None if name[0] == "_" else getattr(result, name)
        if value is not None and not isinstance(value, str) and not inspect.ismethod(value):
            numbers[name] = numbers_of(value)
    if hasattr(result, "ci"):
        numbers["ci"] = numbers_of([result.ci(), result.ci(0.8, alternative="less")])
    if isinstance(result, jrs.BootstrapResult) and result.replicates is not None:
        numbers["other ci"] = numbers_of([result.ci(0.8, m) for m in ("normal", "basic", "bc")])
    panels = np.ravel(result.plot())
    numbers["plot"] = numbers_of([line.get_xydata() for panel in panels for line in panel.lines])
    plt.close("all")
    return {"numbers": numbers, "dict": result.to_dict(), "printed": repr(result).splitlines()}
