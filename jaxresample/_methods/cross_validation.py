"""Cross-validation, with the folds as replicates."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.examples import read_examples, split_for
from jaxresample._analysis.task import Task
from jaxresample._arrays import (
    Array,
    along_rows,
    divide,
    group_sums,
    is_traced,
    namespace,
    root,
    take,
)
from jaxresample._errors import warn
from jaxresample._inputs.arguments import engine_for
from jaxresample._learning.doubts import classifies, warn_if_a_class_is_never_fitted
from jaxresample._learning.losses import Loss, read_loss
from jaxresample._learning.model import as_model, predict
from jaxresample._learning.splits import Folds, KFold, Split, folds_of
from jaxresample._plans.deletion import LeaveWindowOut
from jaxresample._results.prediction import CrossValidationResult

FIVE_FOLDS = KFold(5)


@entry_point
def cross_validate(
    model: Any,
    x: Any,
    y: Any,
    split: Split = FIVE_FOLDS,
    loss: str | Loss = "squared",
    key: Any = None,
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> CrossValidationResult:
    """Estimate a model's prediction error on rows that it was not fitted to.

    Parameters
    ----------
    model
        A `Model`, one from `jaxresample.models`, or a scikit-learn estimator.
    x, y
        Predictors and responses, one row each.
    split
        One from `jaxresample.splits`.
    loss
        "squared", "absolute", "zero_one", or a function ``(y, prediction)`` giving one value a row.
        "brier" and "log" score probabilities: from a scikit-learn classifier, its predict_proba.
    key
        Shuffles the rows. Without it they stay in order.
    nan_policy, batch_size, progress, devices
        As for `bootstrap`.
    """
    examples = read_examples(as_model(model), read_loss(loss), x, y, nan_policy, split)
    folds = folds_of(split_for(split, x), "split", examples.data.kept[0], key)
    engine = engine_for(examples.data.dtype, batch_size, progress, devices)
    return validate(Task.create(examples, engine), folds)


def validate(task: Task, folds: Folds) -> CrossValidationResult:
    if classifies(task.model, task.scoring, task.responses, task.fitted):
        warn_if_a_class_is_never_fitted(task.responses, folds)
    predictions, losses = _held_out(task, folds)
    if not is_traced(losses) and np.isfinite(task.apparent_error) and not np.isfinite(losses).all():
        warn(
            f"{(~np.isfinite(losses)).sum():,} held-out losses are NaN or infinite, and so is the "
            "error. A fit may need more training rows: raise k, or stratify the folds."
            + " Predictions that are not probabilities score NaN too."
            * task.scoring.of_chances
        )
    fold_of_loss = np.repeat(np.arange(len(folds.size)), folds.size)
    by_row = _by_row(folds, predictions)
    return CrossValidationResult(
        error=losses.mean(),
        se=_standard_error(folds, losses),
        fold_errors=group_sums(losses, fold_of_loss) / folds.size.astype(losses.dtype),
        predictions=by_row[0] if len(by_row) == 1 else by_row,
        apparent_error=task.apparent_error,
    )


def _held_out(task: Task, folds: Folds) -> tuple[Array, Array]:
    """Predictions and losses, fold after fold."""
    rows = len(task.y)
    if task.on_host or len(folds.size) != rows or (folds.trained != rows - 1).any():
        return _refit(task, folds)

    def from_one_fit() -> tuple[tuple[Array, Array], Array] | None:
        shortcut = task.model._leave_one_out(task.x, task.y)
        if shortcut is None:
            return None
        held_out = shortcut[0], task.scoring.loss_for(task.y)(task.y, shortcut[0])
        return take(held_out, folds.orders[0]), shortcut[1]

    found = task.engine.fetch(task.engine.call(from_one_fit))
    if found is None:
        return _refit(task, folds)
    held_out, trusted = found
    if task.engine.traced:
        return lax.cond(trusted, lambda: held_out, lambda: _refit(task, folds))
    return jax.tree.map(np.float64, held_out) if trusted else _refit(task, folds)


def _refit(task: Task, folds: Folds) -> tuple[Array, Array]:
    """Masks let all folds share one compile. Without them, folds of one shape do."""
    masked = task.model._takes_weights and not task.on_host
    shapes = np.column_stack([folds.size, folds.trained]) * (not masked)
    _, batch_of_fold = np.unique(shapes, axis=0, return_inverse=True)
    batches = [folds.only(batch_of_fold == at) for at in range(batch_of_fold.max() + 1)]
    pieces = [_run_batch(task, batch, masked) for batch in batches]
    xp = namespace(pieces)
    positions = np.concatenate([_positions(batch) for batch in batches])
    joined = jax.tree.map(lambda *arrays: xp.concatenate(arrays), *pieces)
    return take(joined, np.argsort(positions))


def _run_batch(task: Task, folds: Folds, masked: bool) -> tuple[Array, Array]:
    model, rows, width = task.model, len(task.y), int(folds.size.max())

    def draw(number: Array) -> tuple[Array, Array]:
        repeat, start, size, trained = take(folds.per_fold, number)
        order = take(folds.orders, repeat)
        tested = take(order, start + jnp.minimum(lax.iota(np.int32, width), size - 1))
        if not masked:
            return LeaveWindowOut(order, width).skipping(start)[: folds.trained[0]], tested
        at = lax.iota(np.int32, rows)
        trains = jnp.where(at < start, at < trained, (at >= start + size) & (at - size < trained))
        return jnp.zeros_like(task.y, shape=rows).at[order].set(trains.astype(task.y.dtype)), tested

    def work(loss: Loss, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        training, tested = drawn
        x, y = task.x, task.y
        params = model.fit(x, y, training) if masked else model._fit_rows(x, y, training)
        prediction = predict(model, params, *take((x, y), tested))
        return prediction, loss(take(y, tested), prediction)

    padded = task.job(draw, work).run(range(len(folds.size)), snug=True)
    real = np.nonzero(np.arange(width) < folds.size[:, None])
    return padded[0][real], padded[1][real]


def _positions(folds: Folds) -> np.ndarray:
    """Where each held-out row stands in the flattened orders."""
    firsts = folds.repeat.astype(np.int64) * folds.orders.shape[1] + folds.start
    return np.repeat(firsts - np.cumsum(folds.size) + folds.size, folds.size) + np.arange(
        folds.size.sum()
    )


def _by_row(folds: Folds, held_out: Array) -> Array:
    """Shape (repeats, rows, ...), with NaN for a row that is never tested."""
    xp = namespace(held_out)
    source = np.full(folds.orders.size, -1)
    source[_positions(folds)] = np.arange(len(held_out))
    source = xp.take_along_axis(
        xp.asarray(source.reshape(folds.orders.shape)), xp.argsort(folds.orders, axis=1), axis=1
    )
    values = held_out[source]
    return xp.where(along_rows(source >= 0, values), values, np.nan)


@np.errstate(invalid="ignore")
def _standard_error(folds: Folds, losses: Array) -> Array:
    """Repeats test the same rows again, so each row counts once, with its mean loss."""
    if len(folds.orders) > 1 or folds.groups is not None:
        losses = _by_row(folds, losses).mean(axis=0)
    terms = (losses - losses.mean()) / len(losses)
    if folds.groups is not None:
        terms = group_sums(terms, folds.groups.codes)
    return root(divide((terms**2).sum() * len(terms), len(terms) - 1))[()]
