"""Warnings about a prediction error."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxresample._base.arrays import Array, Sample, all_finite, namespace, take
from jaxresample._core.doubts import count_distinct
from jaxresample._models.losses import Scoring, holds_one_class_a_row
from jaxresample._models.model import Model
from jaxresample._prediction.splits import Folds
from jaxresample._results.doubts import Flag, OneOf, check, possibly, warn_if

_MOST_CLASSES_NAMED = 5


@check
def warn_if_a_class_is_never_fitted(
    y: Array, folds: Folds, of_classes: bool, fitted_shape: tuple[int, ...]
) -> None:
    """``of_classes`` says whether the model or the loss shows that ``y`` holds classes."""
    applies: Flag = of_classes
    if not of_classes and (y.ndim, len(fitted_shape)) == (1, 2) and fitted_shape[1] > 1:
        applies = count_distinct(y) == fitted_shape[1]  # Whole numbers alone may be counts.
    if not possibly(applies) or (y.size > len(y) and y.ndim > 2):
        return
    applies &= ~namespace(y).isnan(y).any()
    if y.size > len(y):
        applies, y = applies & holds_one_class_a_row(y), y.argmax(axis=1)
    xp = namespace(y, folds.orders)
    y = xp.reshape(y, -1)
    labels = xp.sort(y)
    # A class stands at the first of its places in sorted order, so that shapes follow the rows.
    ends = xp.searchsorted(labels, labels, side="right")
    unseen = xp.zeros(len(y), bool)
    for repeat, order in enumerate(folds.orders):
        places = xp.argsort(take(y, order), stable=True)
        unseen |= _tested_unseen(places, places[ends - 1], folds.only(folds.repeat == repeat))
    unseen &= xp.searchsorted(labels, labels) == np.arange(len(y))
    if not possibly(found := applies & unseen.any()):
        return
    remedy = "Shuffle sorted rows with key=0, or spread each class with KFold(k, strata=y)."
    if (folds.trained + folds.size < len(y)).any():
        remedy = "Lower Forward's k or, if the rows are no series, use KFold with key= or strata=."
    warn_if(
        found,
        "A tested class was never fitted: a fold tests class {labels:.10g}{more} with no such row "
        "to train on, which inflates the error. {remedy}",
        labels=xp.sort(xp.where(unseen, labels, np.nan))[:_MOST_CLASSES_NAMED],
        more=OneOf(("", ", ..."), unseen.sum() > _MOST_CLASSES_NAMED),
        remedy=OneOf(
            ("A class of one row is beyond the help of key= or strata=: merge or drop it.", remedy),
            (unseen & (ends - np.arange(len(y)) > 1)).any(),
        ),
    )


def _tested_unseen(first: Array, last: Array, folds: Folds) -> Array:
    """Return whether a fold tests a class, and has none of its rows to train on.

    ``first`` and ``last`` are the places of its rows in the folds' order.
    """
    # Only the fold that tests a class's first row can lack it: later ones train on that row.
    xp = namespace(first)
    at = xp.maximum(xp.searchsorted(folds.start, first, side="right") - 1, 0)
    _, start, size, trained = take(folds.per_fold, at)
    return (first >= start) & ((last < start + size) | (trained <= start))


@check
def warn_if_scores_are_not_labels(model: Model, scoring: Scoring, y: Array, fitted: Array) -> None:
    """Warn if "zero_one", which takes the nearest label, gets logits or probabilities."""
    if scoring.name != "zero_one" or model._predicts or not y.size == fitted.size == len(y):
        return
    y, fitted, low, high = y.reshape(-1), fitted.reshape(-1), y.min(), y.max()
    applies, of_0_and_1 = _are_just(y, low, high) & all_finite(fitted), (low == 0) & (high == 1)
    # A regression on 0 and 1 also strays below 0, but does no worse than a constant 1/2.
    strays = ((fitted < 0).mean() > 0.05) & (((fitted - y) ** 2).mean() > 0.25)
    warn_if(
        applies & of_0_and_1 & strays & ((fitted > 0) & (fitted <= 0.5)).any(),
        "The predictions look like logits, but 'zero_one' takes a number for the nearest "
        "label, and so divides the classes at 0.5, not 0. Apply jax.nn.sigmoid to them.",
    )
    soft = ((fitted >= 0) & (fitted <= 1)).all() & ((fitted != low) & (fitted != high)).any()
    share, mean = (y == high).mean(), fitted.mean()
    warn_if(
        applies & ~of_0_and_1 & soft & (abs(mean - share) < abs(mean - y.mean())),
        "The predictions look like probabilities, but 'zero_one' takes a number for the nearest "
        "of the labels {low:.10g}, {high:.10g}. Pass y == {high:.10g} as y, or predict a column "
        "for each label.",
        low=low,
        high=high,
    )


def _are_just(values: Array, low: Array, high: Array) -> Array:
    """Return whether the values that are not missing take two labels, and no others."""
    is_low, is_high = values == low, values == high
    return (low < high) & is_low.any() & is_high.any() & _are_among(values, low, high)


def _are_among(values: Array, low: Array, high: Array) -> Array:
    return ((values == low) | (values == high) | namespace(values).isnan(values)).all()


@check
def warn_if_labels_meet_probabilities(
    models: Sequence[tuple[Hashable, Model]],
    scoring: Scoring,
    y: Array,
    predictions: Sequence[Array],
) -> None:
    """Warn if hard labels are compared with probabilities by a loss that favours one kind."""
    if scoring.name not in ("squared", "absolute"):
        return
    xp, low, high = namespace(y, predictions), y.min(), y.max()
    hard, soft = [], []
    for (_, model), held_out in zip(models, predictions, strict=True):
        kind = model._predicts
        soft.append((kind == "probabilities") | ~_are_among(held_out, low, high))
        hard.append(~soft[-1] & (kind == "labels" or (not kind and _are_just(held_out, low, high))))
    is_hard, is_soft, names = xp.stack(hard), xp.stack(soft), tuple(repr(x) for x, _ in models)
    warn_if(
        _are_just(y, low, high) & is_hard.any() & is_soft.any(),
        f"{{hard}} predicts hard labels and {{soft}} probabilities, which {scoring.name} loss "
        "cannot compare fairly. Use loss='brier', which scores a classifier's predict_proba, or "
        "loss='zero_one'.",
        hard=OneOf(names, is_hard.argmax()),
        soft=OneOf(names, is_soft.argmax()),
    )


@check
def warn_of_failed_fits(data: Sample, failed: Array | int, infinite: Array, count: int) -> None:
    if not possibly(failed > 0):
        return
    # Missing values that the caller chose to keep fail every fit, and the NaN results say so.
    unexpected = (failed < count) | all_finite(data)
    warn_if(
        unexpected & (infinite > 0),
        f"{{fits:,.0f}} of {count:,} fits gave an infinite loss on some row. They count as failed "
        "and are left out, so the estimates are too low: with them, the mean loss is infinite. "
        "Penalise the model, or use a bounded loss such as 'brier'.",
        fits=infinite,
    )
    warn_if(
        unexpected & (failed > infinite),
        f"{{fits:,.0f}} of {count:,} fits failed, with a loss that is not finite, and are left "
        "out. The estimates describe only the other fits. Penalise or simplify the model, so that "
        "it fits every resample.",
        fits=failed - infinite,
    )


@check
def warn_if_losses_are_not_finite(scoring: Scoring, apparent_error: Array, losses: Array) -> None:
    """Warn if held-out rows cannot be scored, although the fit to all rows could."""
    lost = (~namespace(losses).isfinite(losses)).sum()
    also = " Predictions that are not probabilities score NaN too."
    warn_if(
        all_finite(apparent_error) & (lost > 0),
        "{lost:,.0f} held-out losses are NaN or infinite, and so is the error. A fit may need "
        "more training rows: raise k, or stratify the folds."
        + (also if scoring.scores_probabilities else ""),
        lost=lost,
    )
