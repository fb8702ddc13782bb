"""The built-in statistics by their definitions, in two passes and in the type that they are given.

``w`` has a positive weight for each row. What is undefined comes out as NaN or infinite.
"""

from fractions import Fraction

import numpy as np


def _average(x, w):
    return np.tensordot(w, x, 1) / w.sum()


def _centred(x, w):
    # Starting from one of the rows makes the deviations of a constant exactly zero.
    return x - x[0] - _average(x - x[0], w)


def _moment(x, w, power):
    return _average(_centred(x, w) ** power, w)


def mean(x, w):
    return _average(x, w)


def var(x, w):
    return _moment(x, w, 2)


def std(x, w):
    return np.sqrt(var(x, w))


def unbiased_var(x, w):
    return var(x, w) * w.sum() / (w.sum() - 1)


def skew(x, w):
    return _moment(x, w, 3) / std(x, w) ** 3


def kurtosis(x, w):
    return _moment(x, w, 4) / var(x, w) ** 2 - 3


def corr(x, y, w):
    return _average(_centred(x, w) * _centred(y, w), w) / (std(x, w) * std(y, w))


def ratio(x, y, w):
    return _average(x, w) / _average(y, w)


def ols(x, y, w):
    """Modified Gram-Schmidt on the centred columns, since LAPACK has no long doubles."""
    x = x.reshape(len(x), -1)
    width = x.shape[1]
    if _is_singular(x):
        return np.full(1 + width, np.nan)
    columns = _centred(np.column_stack([x, y]), w)
    loadings, slopes = np.zeros((width, width + 1), x.dtype), np.zeros(width, x.dtype)
    for j in range(width):
        direction = columns[:, j].copy()
        loadings[j] = (w * direction) @ columns / ((w * direction) @ direction)
        columns = columns - np.outer(direction, loadings[j])
    for j in reversed(range(width)):
        slopes[j] = loadings[j, -1] - loadings[j, :-1] @ slopes
    return np.concatenate([[mean(y, w) - mean(x, w) @ slopes], slopes])


def _is_singular(x):
    """Whether an intercept and these columns are dependent, by elimination in fractions."""
    pivots = {}
    for values in x:
        row = [Fraction(1), *(Fraction(*value.as_integer_ratio()) for value in values)]
        for at, pivot in pivots.items():
            row = [mine - row[at] * theirs for mine, theirs in zip(row, pivot, strict=True)]
        if any(row):
            at = next(at for at, value in enumerate(row) if value)
            pivots[at] = [value / row[at] for value in row]
        if len(pivots) == len(row):
            return False
    return True


def eigenratio(x, w):
    products = (_centred(x, w).T * w) @ _centred(x, w)
    if not products.any():
        return np.nan
    return np.linalg.eigvalsh((products / np.trace(products)).astype(float))[-1]


def auc(labels, scores, w):
    positive = labels == 1
    wins = (1 + np.sign(scores[positive, None] - scores[None, ~positive])) / 2
    return w[positive] @ wins @ w[~positive] / (w[positive].sum() * w[~positive].sum())


def quantile(levels):
    """For rows that each count once."""
    return lambda x, w: np.quantile(x, levels, axis=0)


def trimmed_mean(cut):
    """For rows that each count once."""

    def of_rows(x, w):
        dropped = int(cut * len(x))
        return np.sort(x, axis=0)[dropped : len(x) - dropped].mean(axis=0)

    return of_rows


def difference(statistic):
    return lambda a, b, w, other=None: statistic(a, w) - statistic(b, w if other is None else other)


def welch_t(a, b, w, other):
    error = np.sqrt(unbiased_var(a, w) / w.sum() + unbiased_var(b, other) / other.sum())
    return (mean(a, w) - mean(b, other)) / error
