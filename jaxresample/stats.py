"""Ready-made statistics.

Each is an ordinary JAX function that also takes ``weights=``, and each takes the fastest route
that its structure allows. Those of one sample work column by column on 2-D data.

``var`` and ``std`` divide by n, and ``unbiased_var`` by n - 1. ``skew`` and ``kurtosis`` (excess)
are the plug-in values, as in SciPy.

``accuracy``, ``f1`` and ``average_precision`` take the labels first, and follow scikit-learn: the
positive class is 1 or True, and a score with no positives to find is 0. ``cohens_d`` divides the
difference of two means by the root of their pooled unbiased variance.
"""

from jaxresample._learning.logistic import Coefficients as _Coefficients
from jaxresample._statistics.built_in import ratio, spearman
from jaxresample._statistics.lowess import lowess
from jaxresample._statistics.metrics import accuracy, average_precision, f1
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
from jaxresample._statistics.two_sample import cohens_d, difference, lift, welch_t

logistic = _Coefficients()

__all__ = [
    "accuracy",
    "auc",
    "average_precision",
    "cohens_d",
    "corr",
    "difference",
    "eigenratio",
    "f1",
    "kurtosis",
    "lift",
    "logistic",
    "lowess",
    "mean",
    "median",
    "ols",
    "quantile",
    "ratio",
    "skew",
    "spearman",
    "std",
    "trimmed_mean",
    "unbiased_var",
    "var",
    "welch_t",
]
