"""Ready-made statistics.

Each is an ordinary JAX function that also takes ``weights=``, and each takes the fastest route
that its structure allows. Those of one sample work column by column on 2-D data.

Weights count how often each row occurs. If they total less than the number of rows with a non-zero
weight, as proportions do, they are scaled up to that number.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import as_table, divide, root
from jaxresample._models.logistic import logistic_statistic as logistic
from jaxresample._statistics.built_in import built_in, require_two_columns, side_by_side
from jaxresample._statistics.least_squares import eigenratio, lowess, ols
from jaxresample._statistics.m_estimator import m_estimator
from jaxresample._statistics.metrics import accuracy, auc, average_precision, f1
from jaxresample._statistics.moments import corr, kurtosis, mean, skew, std, unbiased_var, var
from jaxresample._statistics.ranks import median, quantile, trimmed_mean
from jaxresample._statistics.two_sample import cohens_d, difference, lift, welch_t

# To add a statistic, write it below as `ratio` is written, and name it here.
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
    "m_estimator",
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


def __dir__() -> list[str]:
    return __all__


@built_in(check=require_two_columns, smooth=True)
def ratio(x: jax.Array, y: jax.Array) -> jax.Array:
    """Return the sum of x over the sum of y.

    Parameters
    ----------
    x, y : array_like
        Paired rows, of one shape unless either is 1-D.
    weights : array_like, optional
        Counts for the rows.

    Returns
    -------
    float or array
        One for each column.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> float(jrs.stats.ratio([1, 2], [4, 8]))
    0.25
    """
    x, y = side_by_side(x, y)
    return x.sum(axis=0) / y.sum(axis=0)


@built_in(check=require_two_columns, smooth=True, sorts=True)
def spearman(x: jax.Array, y: jax.Array) -> jax.Array:
    """Return Spearman's correlation: that of the ranks, with ties sharing their mean rank.

    Parameters
    ----------
    x, y : array_like
        Paired rows, of one shape unless either is 1-D.
    weights : array_like, optional
        Counts for the rows.

    Returns
    -------
    float or array
        One for each column; NaN if x or y is constant.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> float(jrs.stats.spearman([1, 2, 3, 40], [1, 3, 2, 4]).round(3))
    0.8
    """
    x, y = side_by_side(_centred_ranks(x), _centred_ranks(y))
    spread = root((x * x).mean(axis=0)) * root((y * y).mean(axis=0))
    return jnp.clip(divide((x * y).mean(axis=0), spread), -1, 1)


def _centred_ranks(values: jax.Array) -> jax.Array:
    from jax.scipy.stats import rankdata  # Slow to import.

    ranks = jnp.stack([rankdata(column) for column in as_table(values).T], axis=1)
    centred = (ranks - ranks.mean(axis=0, keepdims=True)).astype(values.dtype)
    # Under fractional weights a constant column would otherwise keep its rounding error.
    varies = jnp.ptp(ranks, axis=0, keepdims=True) > 0
    return jnp.where(varies, centred, np.nan).reshape(values.shape)
