"""Bootstrap estimates of prediction error."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.examples import read_examples
from jaxresample._analysis.problem import keys_for
from jaxresample._analysis.task import Task
from jaxresample._arrays import Array, as_table, divide, is_traced, namespace, take
from jaxresample._errors import warn
from jaxresample._inputs.arguments import engine_for, replicate_count
from jaxresample._inputs.keys import seed_from
from jaxresample._learning.losses import Loss, read_loss
from jaxresample._learning.model import as_model, predict
from jaxresample._plans.independent import WithReplacement
from jaxresample._results.moments import count_of
from jaxresample._results.prediction import BootstrapErrorResult

# The no-information rate pairs every response with every prediction, up to this many each.
_MOST_PAIRINGS = 4096


class _Totals(NamedTuple):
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
    model: Any,
    x: Any,
    y: Any,
    key: Any = None,
    n_resamples: int = 200,
    loss: str | Loss = "squared",
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> BootstrapErrorResult:
    """Estimate a model's prediction error by refitting it to bootstrap resamples.

    ``key`` is required. The other arguments are as for `cross_validate`.
    """
    examples = read_examples(as_model(model), read_loss(loss), x, y, nan_policy)
    data = examples.data
    keys = keys_for(seed_from(key, "The bootstrap draws at random"), 0)
    count, rows = replicate_count(n_resamples), data.sizes[0]
    task = Task.create(examples, engine_for(data.dtype, batch_size, progress, devices))
    model, plan = task.model, WithReplacement(rows, rows)

    def draw(number: Array) -> tuple[Array, Array]:
        return plan.rows(keys(number)), plan.weights(rows, task.y.dtype, keys(number))

    def work(loss: Loss, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        params = model._fit_rows(task.x, task.y, drawn[0])
        return loss(task.y, predict(model, params, task.x, task.y)), drawn[1]

    totals = task.job(draw, work).reduce(range(count), _summarise, _merge)
    failed = count_of(totals.failed)
    # Missing values that the caller chose to keep fail every fit, and the NaN results say so.
    if not is_traced(failed) and (failed < count or np.isfinite(as_table(data.arguments)).all()):
        _warn_of_failures(failed, count_of(totals.infinite), count)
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


def _warn_of_failures(failed: int, infinite: int, count: int) -> None:
    if infinite:
        warn(
            f"{infinite:,} of {count:,} fits gave an infinite loss on some row. They count as "
            "failed and are left out, so the estimates are too low: with them, the mean loss is "
            "infinite. Penalise the model, or use a bounded loss such as 'brier'."
        )
    if failed > infinite:
        warn(
            f"{failed - infinite:,} of {count:,} fits failed, with a loss that is not finite, and "
            "are left out. The estimates describe only the other fits. Penalise or simplify the "
            "model, so that it fits every resample."
        )


def _summarise(chunk: tuple[Array, Array], included: Array) -> _Totals:
    losses, counts = chunk
    xp = namespace(losses)
    usable = xp.isfinite(losses).all(axis=1) & included
    infinite = (losses.max(axis=1) == np.inf) & ~xp.isnan(losses).any(axis=1) & included
    losses, left_out = xp.where(usable[:, None], losses, 0), usable[:, None] & (counts == 0)
    return _Totals(
        usable.sum(),
        (included & ~usable).sum(),
        infinite.sum(),
        losses.mean(axis=1).sum(),
        (losses * counts).mean(axis=1).sum(),
        xp.where(left_out, losses, 0).sum(axis=0),
        left_out.sum(axis=0),
    )


def _merge(first: _Totals, second: _Totals) -> _Totals:
    return jax.tree.map(operator.add, first, second)


def _no_information(task: Task) -> Array:
    """Each rotation of the predictions pairs them with the responses in a new way."""
    rows = len(task.y)
    rotations = np.random.default_rng(0).permutation(rows)[:_MOST_PAIRINGS].astype(np.int32)
    job = task.job(
        lambda number: (lax.iota(np.int32, rows) + take(rotations, number)) % rows,
        lambda loss, partners: loss(task.y, take(task.fitted, partners)).mean(),
    )
    return job.run(range(len(rotations)), snug=True).mean()
