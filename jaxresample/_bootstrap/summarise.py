"""The last step of every bootstrap, and the one place that builds its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._bootstrap.acceleration import Acceleration, Jackknives
from jaxresample._bootstrap.result import BootstrapResult, Source
from jaxresample._results.checks import warn_if_weights_are_ignored
from jaxresample._results.layout import Layout
from jaxresample._results.moments import Summary
from jaxresample._schemes.base import Traits


@dataclass(frozen=True)
class Replicates:
    """What a run gives, whether on one sample, a stream or a batch of groups."""

    layout: Layout
    estimate: Array
    count: int
    values: Array | None
    """One flat replicate in each row, or None if they were not kept."""
    summary: Summary
    epsilon: float
    rerun: Source
    """Computes more of them, for `extend` and for intervals that resample again."""


def why_no_bca(traits: Sequence[Traits]) -> str | None:
    return next((each.why_no_bca for each in traits if each.why_no_bca), None)


def _effective_units(traits: Traits) -> float:
    """Return the rows, or Kish's effective number of clusters, which unequal sizes lower."""
    if traits.clusters is None or not traits.units:
        return traits.units
    sizes = traits.clusters.sizes.astype(float)
    return sizes.sum() ** 2 / (sizes @ sizes)


def summarise(
    replicates: Replicates, traits: Sequence[Traits], acceleration: Acceleration
) -> BootstrapResult:
    """``traits`` are those of each sample's scheme."""
    first, barred = traits[0], why_no_bca(traits)
    method = first.default_method if barred else "bca"
    lengths = tuple(each.block_length for each in traits if each.block_length is not None)
    degrees = min((each.degrees for each in traits if each.degrees), default=None)
    if all(each.weights for each in traits):
        flat = replicates.estimate, replicates.summary.moments, replicates.epsilon
        warn_if_weights_are_ignored(replicates.layout, *flat, str(first.weights))
    return BootstrapResult(
        _layout=replicates.layout,
        _estimate=replicates.estimate,
        n_resamples=replicates.count,
        _replicates=replicates.values,
        _moments=replicates.summary.moments,
        _products=replicates.summary.products,
        _acceleration=cast(Array, acceleration.value),  # Either may be a `Later` until it is read.
        _jackknives=cast(Jackknives, acceleration.jackknives),
        _why_no_bca=barred or acceleration.why_none,
        _preferred_method="t" if degrees else "normal" if replicates.values is None else method,
        _epsilon=replicates.epsilon,
        _scale=first.scale,
        _bias_scale=first.bias_scale,
        block_length=lengths[0] if len(lengths) == 1 else lengths or None,
        _source=replicates.rerun,
        _units=np.float64(0 if barred else min(map(_effective_units, traits))),
        _degrees=degrees,
        _published=first.published,
    )
