"""Cross-validation, with the folds as replicates."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, along_rows, divide, group_sums, namespace, root, take
from jaxresample._core.call import entry_point
from jaxresample._data.options import engine_for
from jaxresample._models.losses import Loss, read_loss
from jaxresample._models.model import as_model, predict
from jaxresample._plans.deletion import LeaveWindowOut
from jaxresample._prediction.doubts import (
    warn_if_a_class_is_never_fitted,
    warn_if_losses_are_not_finite,
)
from jaxresample._prediction.result import CrossValidationResult
from jaxresample._prediction.splits import Folds, KFold, Split, folds_of
from jaxresample._prediction.task import Task, inspect_model, read_inputs

FIVE_FOLDS = KFold(5)


@entry_point
def cross_validate(
    model: object,
    x: object,
    y: object,
    split: Split = FIVE_FOLDS,
    loss: str | Loss = "squared",
    key: object = None,
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> CrossValidationResult:
    """Estimate a model's prediction error on rows that it was not fitted to.

    Parameters
    ----------
    model : Model or scikit-learn estimator
        Your own `Model`, or one from `jaxresample.models`.
    x, y : array_like
        The predictors and the responses, one row each. x may be a frame or a dict of columns.
    split : Split
        One from `jaxresample.splits`.
    loss : str or callable
        "squared", "absolute", "zero_one", or a function ``(y, prediction)`` giving one value a row.
        "brier" and "log" score probabilities: from a scikit-learn classifier, its predict_proba.
    key : int or JAX key, optional
        Shuffles the rows. Without it they stay in order.
    nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Returns
    -------
    CrossValidationResult

    References
    ----------
    Stone (1974), "Cross-validatory choice and assessment of statistical predictions", JRSS B 36.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> result = jrs.cross_validate(jrs.models.linear(), x, y, jrs.splits.LeaveOneOut())
    >>> bool(result.error > result.apparent_error)
    True
    """
    inputs = read_inputs(as_model(model), read_loss(loss), x, y, nan_policy, split)
    folds = folds_of(split, "split", x, inputs.data.kept[0], key)
    task = inspect_model(inputs, engine_for(inputs.data.dtype, batch_size, progress, devices))
    predictions, losses = run_folds(task, folds)
    return summarise_folds(task, folds, predictions, losses)


def run_folds(task: Task, folds: Folds) -> tuple[Array, Array]:
    """Return the held-out predictions and their losses, fold after fold."""
    # Before the fits, since a missing class may make one raise.
    of_classes = task.scoring.scores_classes or task.model._predicts in ("probabilities", "labels")
    warn_if_a_class_is_never_fitted(task.responses, folds, of_classes, task.fitted.shape)
    rows = len(task.y)
    if task.on_host or len(folds.size) != rows or (folds.trained != rows - 1).any():
        return _refit(task, folds)

    def from_one_fit() -> tuple[tuple[Array, Array], Array] | None:
        shortcut = task.model._leave_one_out(task.x, jnp.asarray(task.y))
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


def summarise_folds(
    task: Task, folds: Folds, predictions: Array, losses: Array
) -> CrossValidationResult:
    """Build the result from the held-out predictions and losses, and warn of any doubts."""
    warn_if_losses_are_not_finite(task.scoring, task.apparent_error, losses)
    fold_of_loss = np.repeat(np.arange(len(folds.size)), folds.size)
    by_row = _by_row(folds, predictions)
    return CrossValidationResult(
        error=losses.mean(),
        se=_standard_error(folds, losses),
        fold_errors=group_sums(losses, fold_of_loss) / folds.size.astype(losses.dtype),
        predictions=by_row[0] if len(by_row) == 1 else by_row,
        apparent_error=task.apparent_error,
    )


def _refit(task: Task, folds: Folds) -> tuple[Array, Array]:
    """Refit for each fold. All share a program if the model takes weights, else those of a size."""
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
    """Run folds in one program. If ``masked``, weights of 0 and 1 choose the training rows."""
    model, rows, width = task.model, len(task.y), int(folds.size.max())

    def draw(number: jax.Array) -> tuple[Array, Array]:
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

    padded = task.job(draw, work).run(range(len(folds.size)), fixed_count=True)
    real = np.nonzero(np.arange(width) < folds.size[:, None])
    return padded[0][real], padded[1][real]


def _positions(folds: Folds) -> np.ndarray:
    """Return where each held-out row stands in the flattened orders."""
    firsts = folds.repeat.astype(np.int64) * folds.orders.shape[1] + folds.start
    before = np.cumsum(folds.size) - folds.size
    return np.repeat(firsts - before, folds.size) + np.arange(folds.size.sum())


def _by_row(folds: Folds, held_out: Array) -> Array:
    """Rearrange held-out values as (repeats, rows, ...), with NaN for an untested row."""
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
    """Return the standard error of the mean loss. A row that repeats test again counts once."""
    if len(folds.orders) > 1 or folds.groups is not None:
        losses = _by_row(folds, losses).mean(axis=0)
    terms = (losses - losses.mean()) / len(losses)
    if folds.groups is not None:
        terms = group_sums(terms, folds.groups.codes)
    return root(divide((terms**2).sum() * len(terms), len(terms) - 1))[()]
