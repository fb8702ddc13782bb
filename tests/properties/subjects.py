"""The statistics under test, each with its reference and the data that it takes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from jaxresample import stats
from tests.properties import references as ref
from tests.properties.plain_functions import PLAIN_FUNCTIONS


@dataclass(frozen=True)
class Subject:
    statistic: Callable
    reference: Callable
    """Takes the arguments, then the weights of each sample."""
    roles: tuple[str, ...] = ("column",)
    samples: int = 1
    plain: bool = False
    unit: float = 0
    """The size of its terms, if that is fixed and the value can be far smaller."""
    compares: bool = False
    """It only compares values, so their rounding excuses nothing."""
    mixes_rows: bool = False
    """As in least squares, the rounding of a column's largest value reaches every row."""
    mixes_values: bool = False
    """The rounding of its largest component reaches the others."""
    needs_order: bool = False
    needs_counts: bool = False
    """It has no textbook definition for fractional weights."""
    draws_ranks: bool = False
    """It has draws of its own when rows are drawn with replacement."""


def _weighted_var(x, weights):
    return jnp.average((x - jnp.average(x, weights=weights)) ** 2, weights=weights)


def _weighted_gap(a, b, weights):
    return jnp.average(a, weights=weights[0]) - jnp.average(b, weights=weights[1])


def _plain(function, options):
    count = len(options["roles"])
    return Subject(
        functools.partial(function, jnp),
        lambda *arguments: function(np, *arguments[:count]),
        plain=True,
        **options,
    )


_TWO, _FRACTION, _LEVELS = ("column", "column"), ("column", "magnitude"), [0, 0.25, 0.875]
_SORTS = {"needs_counts": True}
_RANKS = {"needs_counts": True, "draws_ranks": True}

SUBJECTS = {
    "mean": Subject(stats.mean, ref.mean),
    "var": Subject(stats.var, ref.var),
    "std": Subject(stats.std, ref.std),
    "unbiased_var": Subject(stats.unbiased_var, ref.unbiased_var),
    "skew": Subject(stats.skew, ref.skew, unit=1),
    "kurtosis": Subject(stats.kurtosis, ref.kurtosis, unit=3),
    "corr": Subject(stats.corr, ref.corr, _TWO, unit=1),
    "ratio": Subject(stats.ratio, ref.ratio, _FRACTION),
    "ols": Subject(stats.ols, ref.ols, _TWO, mixes_rows=True),
    "multiple_ols": Subject(stats.ols, ref.ols, ("pair", "column"), mixes_rows=True),
    "eigenratio": Subject(stats.eigenratio, ref.eigenratio, ("table",), unit=1),
    "auc": Subject(stats.auc, ref.auc, ("label", "column"), unit=1, compares=True),
    "trimmed_mean": Subject(stats.trimmed_mean(0.25), ref.trimmed_mean(0.25), **_SORTS),
    "median": Subject(stats.median, ref.quantile(0.5), **_RANKS),
    "quantile": Subject(stats.quantile(_LEVELS), ref.quantile(_LEVELS), **_RANKS),
    "table_median": Subject(stats.median, ref.quantile(0.5), ("table",), **_SORTS),
    "table_std": Subject(stats.std, ref.std, ("table",)),
    "wide_mean": Subject(stats.mean, ref.mean, ("wide",)),
    "wide_var": Subject(stats.var, ref.var, ("wide",)),
    "wide_eigenratio": Subject(stats.eigenratio, ref.eigenratio, ("ten",), unit=1),
    "numpy_var": Subject(np.var, lambda x, w: ref.var(x.ravel(), np.repeat(w, 3)), ("table",)),
    "paired_gap": Subject(stats.difference(stats.mean), ref.difference(ref.mean), _TWO),
    "mean_gap": Subject(stats.difference(stats.mean), ref.difference(ref.mean), _TWO, 2),
    "std_gap": Subject(stats.difference(stats.std), ref.difference(ref.std), _TWO, 2),
    "median_gap": Subject(
        stats.difference(stats.median), ref.difference(ref.quantile(0.5)), _TWO, 2, **_RANKS
    ),
    "welch_t": Subject(stats.welch_t, ref.welch_t, _TWO, 2),
    "from_means_ratio": Subject(
        jrs.from_means(lambda x, y: (x, y), lambda m: m[0] / m[1]), ref.ratio, _FRACTION
    ),
    "from_means_log": Subject(
        jrs.from_means(lambda x: x, jnp.log),
        lambda x, w: np.log(ref.mean(x, w)),
        ("magnitude",),
        unit=1,
    ),
    "from_means_odds": Subject(
        jrs.from_means(lambda x: (x > 0.25, x <= 0.25), lambda m: m[0] / m[1]),
        lambda x, w: w[x > 0.25].sum() / w[x <= 0.25].sum(),
        unit=1,
        compares=True,
    ),
    "weighted_var": Subject(jrs.weighted(_weighted_var), ref.var),
    "weighted_gap": Subject(jrs.weighted(_weighted_gap), ref.difference(ref.mean), _TWO, 2),
    **{f"plain_{name}": _plain(*row) for name, row in PLAIN_FUNCTIONS.items()},
}
