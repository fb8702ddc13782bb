"""Intervals of the form centre ± a multiple of the standard error."""

from dataclasses import replace

import numpy as np

from jaxresample._base.arrays import Array, divide, namespace
from jaxresample._bootstrap.intervals.base import BootstrapDistribution, Method, Request
from jaxresample._results.distribution import (
    Distribution,
    normal_quantile,
    normal_share,
    student_score,
)
from jaxresample._results.intervals import Bound, Tails
from jaxresample._results.moments import deviations


def _normal(boot: BootstrapDistribution, request: Request) -> Bound:
    se = boot.se
    return lambda level: boot.estimate + normal_quantile(level) * se


def _normal_bc(boot: BootstrapDistribution, request: Request) -> Bound:
    return _normal(replace(boot, estimate=boot.estimate - boot.bias), request)


def _student(boot: BootstrapDistribution, request: Request) -> Bound:
    if (degrees := boot.degrees) is None:
        raise ValueError(
            "The 't' interval takes its degrees of freedom from schemes.Survey or "
            "ReplicateWeights. For other schemes, use 'normal' or 'studentized'."
        )
    se = boot.se
    return lambda level: boot.estimate + student_score(degrees, level) * se


STUDENT = Method(_student, ranks=False)
NORMAL = Method(_normal, ranks=False)
NORMAL_BC = Method(_normal_bc, ranks=False)


def simultaneous_band(
    boot: BootstrapDistribution, request: Request, tails: Tails
) -> tuple[Array, Array]:
    """Return t ± q se, where q is a quantile of a replicate's largest standardised deviation."""
    estimate, se, xp = boot.estimate, boot.se, namespace(boot.estimate)
    gaps = deviations(boot.rescaled("The 'simultaneous' interval"), estimate)
    varies = boot.varies[..., None, :]
    usable = varies & ~xp.isnan(gaps)
    finite = usable & xp.isfinite(gaps)
    # An infinite deviation keeps its rank, and stays out of the division for the gradient's sake.
    scores = divide(xp.where(finite, gaps, 0), xp.where(varies, se[..., None, :], 1))
    scores = xp.where(finite, scores, gaps)
    scores = -scores if tails.low is None else scores if tails.high is None else abs(scores)
    largest = xp.where(usable, scores, -np.inf).max(axis=-1, keepdims=True)
    largest = xp.where(usable.any(axis=-1, keepdims=True), largest, np.nan)
    request.doubt_if_too_few(boot.n_resamples, 1 - tails.level)
    multiple = Distribution.of(largest).quantile(tails.level)
    if boot.degrees:
        # A survey's se is itself uncertain: take Student's t at the tail that q has as a normal
        # score. Few clusters give few distinct replicates, whose q can fall below one component's.
        tail = xp.minimum(normal_share(-multiple), tails.low or 1 - tails.level)
        multiple = -xp.asarray(student_score(boot.degrees, tail))
    reach = xp.where(varies[..., 0, :], multiple, 0).astype(se.dtype) * se
    return tails.opened(estimate - reach, estimate + reach)
