"""How a bootstrap that keeps only totals begins and ends."""

from typing import Any

import numpy as np

from jaxresample._analysis.bootstrap_run import LARGEST_COVARIANCE
from jaxresample._analysis.call import Call
from jaxresample._arrays import Array, Tree, is_traced
from jaxresample._errors import collected_doubts, warn, withheld_warnings
from jaxresample._inputs.data import Data
from jaxresample._results.bootstrap import BootstrapResult, Source
from jaxresample._results.checks import warn_if_wild, warn_of_failures
from jaxresample._results.layout import Layout
from jaxresample._results.moments import Moments, Products, count_of, deviations

ROWS_OF_A_TRIAL = 256


def tried_on(call: Call, labels: tuple[str, ...], required: tuple[str, bool] | None = None) -> Data:
    """How the statistic takes a few rows. Doubts are left for the whole sample."""
    with withheld_warnings(), collected_doubts():
        return call.read(required, least_rows=0, labels=labels)


def result_of(
    layout: Layout,
    estimate: Array,
    replicates: Array,
    keep: bool,
    source: Source,
    acceleration: Array = None,
    why_no_bca: str | None = None,
) -> BootstrapResult:
    has_products = not keep and layout.size <= LARGEST_COVARIANCE
    return BootstrapResult(
        _layout=layout,
        _estimate=estimate,
        n_resamples=len(replicates),
        _replicates=replicates if keep else None,
        _moments=Moments.around(replicates, estimate),
        _products=Products.of(deviations(replicates, estimate)) if has_products else None,
        _acceleration=acceleration,
        _why_no_bca=why_no_bca,
        _preferred_method="normal" if not keep else "percentile" if why_no_bca else "bca",
        _epsilon=float(np.finfo(estimate.dtype).eps),
        _scale=1.0,
        _bias_scale=1.0,
        block_length=None,
        _source=source,
    )


def examine(result: BootstrapResult, lost: Any, anchor: Tree, nan_policy: str) -> None:
    layout, estimate, moments = result._layout, result._estimate, result._moments
    if is_traced(estimate):
        return
    if lost.any():
        name = layout.labels()[int(lost.argmax())] or layout.title
        warn(
            f"Do not trust the estimate, se or interval of {name}: the sums behind it cancel, "
            "and may have lost every digit. If some rows lie far from the first ones, subtract a "
            "typical value from them inside the statistic, or pass the whole table. If it is the "
            "same on every resample, it needs no interval."
        )
    if nan_policy != "propagate" or np.isfinite(estimate).all():
        warn_of_failures(layout, estimate, count_of(moments.failed), result.n_resamples)
    warn_if_wild(layout, estimate, result._replicates, moments, result._epsilon, anchor)
