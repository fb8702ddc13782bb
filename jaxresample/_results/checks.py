"""Warnings about replicates that failed or look wrong, for every family.

``inputs`` are what the statistic was computed from. Their size says what is mere rounding.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxresample._base.arrays import (
    Array,
    PyTree,
    all_finite,
    is_traced,
    namespace,
    split_last_axis,
)
from jaxresample._base.errors import advise
from jaxresample._results.distribution import Distribution
from jaxresample._results.doubts import FAILED, UNDEFINED, OneOf, check, check_if, possibly, warn_if
from jaxresample._results.layout import Layout
from jaxresample._results.moments import Moments

ENOUGH_TO_JUDGE = 2000

_FEWEST_TO_JUDGE = 30
# In standard errors. Even a maximum lies within about one of its replicates' mean.
_FAR = 4


@check
def warn_of_failures(layout: Layout, estimate: Array, failed: int | Array, total: int) -> None:
    defined = all_finite(estimate)
    warn_if(
        ~defined,
        f"The value of {{name}} {UNDEFINED}, so it has no summaries. Look for a division by zero, "
        "or a value outside the function's domain.",
        name=layout.title,
    )
    warn_if(
        defined & (failed > 0),
        f"{{failed:,.0f}} of {total:,} {FAILED} ({{share:.2%}}): {{name}} was not finite on them. "
        "They are left out of the summaries, and counted in n_failed.",
        failed=failed,
        share=failed / total,
        name=layout.title,
    )


@check
def warn_if_weights_are_ignored(
    layout: Layout, estimate: Array, moments: Moments, epsilon: float, column: str
) -> None:
    """Judge each returned array whole, since part of one may be fixed, as a matrix's diagonal."""
    xp = namespace(estimate, moments.mean)
    fixed = moments.spread(0) <= 16 * epsilon * xp.abs(estimate)
    ignored = xp.concatenate(
        [xp.full(each.size, each.all()) for each in split_last_axis(fixed, layout.shapes)]
    )
    warn_if(
        ignored.any(),
        "No change of the weights moves {name}, so its se is zero. Check that it weights "
        "the rows by the column {column}, and that they vary between clusters.",
        name=OneOf(tuple(name or "the statistic" for name in layout.labels()), ignored.argmax()),
        column=repr(column),
    )


def warn_if_out_of_range(covariance: Array, se: Callable[[], Array]) -> None:
    """Warn if a variance overflowed or underflowed, though its se did not."""
    if is_traced(covariance):
        return
    variances, limits = np.diagonal(covariance, 0, -2, -1), np.finfo(covariance.dtype)
    lost = ~((limits.tiny <= variances) & (variances <= limits.max))
    if lost.any() and (np.asarray(se())[lost] > 0).any():
        advise(
            "The covariance is too large or too small for a float, though se is right. Rescale "
            "the data, or the result with map()."
        )


@check
def warn_if_wild(
    layout: Layout,
    estimate: Array,
    replicates: Array | None,
    moments: Moments,
    epsilon: float,
    inputs: PyTree,
) -> None:
    """Warn if the replicates lie far from the estimate, or a few of them dwarf the rest."""
    _warn_if_far_from_estimate(layout, estimate, moments, epsilon, inputs)
    if replicates is not None and len(replicates) >= _FEWEST_TO_JUDGE:
        _warn_if_blown_up(estimate, replicates[:ENOUGH_TO_JUDGE], moments, epsilon, inputs)


def _warn_if_far_from_estimate(
    layout: Layout, estimate: Array, moments: Moments, epsilon: float, inputs: PyTree
) -> None:
    xp = namespace(estimate, moments.mean)
    excess = xp.abs(moments.average) - _FAR * moments.spread(1)
    far = (excess > epsilon**0.75 * abs(estimate)) & (moments.count >= _FEWEST_TO_JUDGE)
    if not possibly(far):
        return
    # A statistic that is zero but for rounding has a bias of that size, and no spread.
    far = far & (excess > 64 * epsilon * xp.minimum(_largest(inputs), 1e9))
    at = far.argmax()
    value = xp.asarray(estimate)[at]
    warn_if(
        far.any(),
        "The estimate{name}, {value:.4g}, lies far outside its replicates, which average "
        "{average:.4g}, so no interval can be trusted. Pass every per-row array as data, with "
        "paired=True, and check that the scheme suits the data and that the statistic allows for "
        "repeated rows.",
        name=OneOf(tuple(name and f" of {name}" for name in layout.labels()), at),
        value=value,
        average=value + moments.average[at],
    )


def _warn_if_blown_up(
    estimate: Array, replicates: Array, moments: Moments, epsilon: float, inputs: PyTree
) -> None:
    limit, spread = epsilon**-0.75, moments.spread(1)
    suspects = spread > limit * abs(estimate)

    def compare_with_the_bulk() -> None:
        some: Any = slice(None) if is_traced(suspects) else suspects
        xp = namespace(replicates)
        typical = Distribution.of(xp.abs(replicates[:, some])).quantile(0.25)
        typical = xp.maximum(typical, abs(estimate[some]))
        warn_if(
            ((spread[some] > limit * typical) & (typical > _largest(inputs) / limit)).any(),
            "Some replicates are vastly larger than the rest, as when a denominator is zero "
            "but for rounding, so se and bias mean nothing. Use the percentile interval, or "
            "have the statistic return NaN there.",
        )

    check_if(suspects.any(), compare_with_the_bulk)


def _largest(inputs: PyTree) -> Array:
    xp = namespace(inputs)
    return functools.reduce(xp.maximum, (xp.nanmax(abs(x)) for x in jax.tree.leaves(inputs)))
