"""Bootstrap estimates of prediction error."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, divide, namespace, take
from jaxresample._core.call import entry_point
from jaxresample._core.inspect import keys_for
from jaxresample._data.data import Data
from jaxresample._data.options import engine_for, replicate_count, seed_from
from jaxresample._models.losses import Loss, read_loss
from jaxresample._models.model import as_model, predict
from jaxresample._plans.replacement import WithReplacement
from jaxresample._prediction.doubts import warn_of_failed_fits
from jaxresample._prediction.result import BootstrapErrorResult
from jaxresample._prediction.task import Task, inspect_model, read_inputs
from jaxresample._results.base import count_of

# The no-information rate pairs every response with every prediction, up to this many each.
_MOST_PAIRINGS = 4096


class _LossTotals(NamedTuple):
    """Sums over resamples. The last two have one value for each row."""

    succeeded: Array
    failed: Array
    infinite: Array
    """How many of the failures have an infinite loss, and no NaN."""
    on_sample: Array
    on_resample: Array
    left_out_losses: Array
    times_left_out: Array


@entry_point
def bootstrap_error(
    model: object,
    x: object,
    y: object,
    key: object = None,
    n_resamples: int = 200,
    loss: str | Loss = "squared",
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> BootstrapErrorResult:
    """Estimate a model's prediction error by refitting it to bootstrap resamples.

    Parameters
    ----------
    model, x, y, loss
        As for `cross_validate`.
    key : int or JAX key
        Seeds the resamples. It is required.
    n_resamples : int
        The number of fits.
    nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Returns
    -------
    BootstrapErrorResult
        The optimism-corrected, out-of-bag, .632 and .632+ estimates.

    References
    ----------
    Efron and Tibshirani (1997), "Improvements on cross-validation: the .632+ bootstrap method",
    JASA 92.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> result = jrs.bootstrap_error(jrs.models.linear(), *jrs.datasets.law_school(), key=0)
    >>> bool(result.apparent < result.e632 < result.out_of_bag)
    True
    """
    inputs = read_inputs(as_model(model), read_loss(loss), x, y, nan_policy)
    data = inputs.data
    keys = keys_for(seed_from(key, "The bootstrap draws at random"), 0)
    count = replicate_count(n_resamples)
    task = inspect_model(inputs, engine_for(data.dtype, batch_size, progress, devices))
    totals = _run_resamples(task, keys, count)
    return _summarise(task, data, totals, count)


def _run_resamples(task: Task, keys: Callable[[jax.Array], jax.Array], count: int) -> _LossTotals:
    """Fit to each resample, score on every row, and add up the losses."""
    rows = len(task.y)
    model, plan = task.model, WithReplacement(rows, rows)

    def draw(number: jax.Array) -> tuple[Array, Array]:
        return plan.rows(keys(number)), plan.weights(rows, task.y.dtype, keys(number))

    def work(loss: Loss, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        params = model._fit_rows(task.x, task.y, drawn[0])
        return loss(task.y, predict(model, params, task.x, task.y)), drawn[1]

    return task.job(draw, work).reduce(range(count), _chunk_totals, _merge)


def _summarise(task: Task, data: Data, totals: _LossTotals, count: int) -> BootstrapErrorResult:
    """Build the result from the total losses, and warn of failed fits."""
    failed = count_of(totals.failed)
    warn_of_failed_fits(data.arguments, failed, totals.infinite, count)
    row_errors = divide(totals.left_out_losses, totals.times_left_out, otherwise=0)
    return BootstrapErrorResult(
        apparent=task.apparent_error,
        naive=divide(totals.on_sample, totals.succeeded)[()],
        optimism=divide(totals.on_sample - totals.on_resample, totals.succeeded)[()],
        out_of_bag=divide(row_errors.sum(), (totals.times_left_out > 0).sum())[()],
        no_information=_no_information(task),
        n_failed=failed,
        n_resamples=count,
    )


def _chunk_totals(chunk: tuple[Array, Array], included: Array) -> _LossTotals:
    losses, counts = chunk
    xp = namespace(losses)
    usable = xp.isfinite(losses).all(axis=1) & included
    infinite = (losses.max(axis=1) == np.inf) & ~xp.isnan(losses).any(axis=1) & included
    losses, left_out = xp.where(usable[:, None], losses, 0), usable[:, None] & (counts == 0)
    return _LossTotals(
        usable.sum(),
        (included & ~usable).sum(),
        infinite.sum(),
        losses.mean(axis=1).sum(),
        (losses * counts).mean(axis=1).sum(),
        xp.where(left_out, losses, 0).sum(axis=0),
        left_out.sum(axis=0),
    )


def _merge(first: _LossTotals, second: _LossTotals) -> _LossTotals:
    return jax.tree.map(operator.add, first, second)


def _no_information(task: Task) -> Array:
    """Return the mean loss over rotations of the predictions against the responses."""
    rows = len(task.y)
    rotations = np.random.default_rng(0).permutation(rows)[:_MOST_PAIRINGS].astype(np.int32)
    job = task.job(
        lambda number: (lax.iota(np.int32, rows) + take(rotations, number)) % rows,
        lambda loss, partners: loss(task.y, take(task.fitted, partners)).mean(),
    )
    return job.run(range(len(rotations)), fixed_count=True).mean()
