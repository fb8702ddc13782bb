"""Ready-made statistics.

Each is an ordinary JAX function that also takes ``weights=``, and each takes the fastest route
that its structure allows. Those of one sample work column by column on 2-D data.

``var`` and ``std`` divide by n, and ``unbiased_var`` by n - 1. ``skew`` and ``kurtosis`` (excess)
are the plug-in values, as in SciPy.
"""

from jaxresample._statistics.built_in import ratio
from jaxresample._statistics.lowess import lowess
from jaxresample._statistics.moments import (
    corr,
    kurtosis,
    mean,
    skew,
    std,
    unbiased_var,
    var,
)
from jaxresample._statistics.products import eigenratio, ols
from jaxresample._statistics.ranks import auc, median, quantile, trimmed_mean
from jaxresample._statistics.two_sample import difference, welch_t

__all__ = [
    "auc",
    "corr",
    "difference",
    "eigenratio",
    "kurtosis",
    "lowess",
    "mean",
    "median",
    "ols",
    "quantile",
    "ratio",
    "skew",
    "std",
    "trimmed_mean",
    "unbiased_var",
    "var",
    "welch_t",
]
