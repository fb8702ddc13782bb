"""Warnings about a prediction error. Each needs values, and is silent where they are traced."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxresample._base.arrays import Array, is_traced
from jaxresample._base.errors import warn
from jaxresample._models.losses import Scoring, holds_one_class_a_row, list_labels
from jaxresample._models.model import Model
from jaxresample._prediction.splits import Folds


def classifies(model: Model, scoring: Scoring, y: Array, fitted: Array) -> bool:
    """Return whether ``y`` holds classes. Whole numbers prove nothing: they may be counts."""
    if scoring.scores_classes or model._predicts in ("probabilities", "labels"):
        return True
    return (y.ndim, fitted.ndim) == (1, 2) and (
        not is_traced(y) and 1 < fitted.shape[1] == len(np.unique(y))
    )


def warn_if_a_class_is_never_fitted(y: Array, folds: Folds) -> None:
    if is_traced(y, folds.orders) or np.isnan(y).any():
        return
    if y.size > len(y):
        if y.ndim > 2 or not holds_one_class_a_row(y):
            return
        y = y.argmax(axis=1)
    labels, codes = np.unique(y.reshape(-1), return_inverse=True)
    unseen = np.zeros(len(labels), bool)
    for repeat, order in enumerate(folds.orders):
        unseen |= _tested_unseen(codes[order], folds.only(folds.repeat == repeat))
    if not unseen.any():
        return
    remedy = "Shuffle sorted rows with key=0, or spread each class with KFold(k, strata=y)."
    if (np.bincount(codes)[unseen] == 1).all():
        remedy = "A class of one row is beyond the help of key= or strata=: merge or drop it."
    elif (folds.trained + folds.size < len(y)).any():
        remedy = "Lower Forward's k or, if the rows are no series, use KFold with key= or strata=."
    warn(
        f"A tested class was never fitted: a fold tests class {list_labels(labels[unseen])} with "
        f"no such row to train on, which inflates the error. {remedy}"
    )


def _tested_unseen(codes: np.ndarray, folds: Folds) -> np.ndarray:
    """Return, for each class, whether a fold tests it and has none of its rows to train on."""
    # Only the fold that tests a class's first row can lack it: later ones train on that row.
    first = np.unique(codes, return_index=True)[1]
    last = len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1]
    fold = folds.only(np.searchsorted(folds.start, first, side="right") - 1)
    trains_on_later_rows = fold.trained > fold.start
    return (first >= fold.start) & ((last < fold.start + fold.size) | ~trains_on_later_rows)


def warn_if_scores_are_not_labels(model: Model, scoring: Scoring, y: Array, fitted: Array) -> None:
    """Warn if "zero_one", which takes the nearest label, gets logits or probabilities."""
    if scoring.name != "zero_one" or model._predicts or is_traced(y, fitted):
        return
    labels = np.unique(y)
    if len(labels) != 2 or fitted.size != len(y) or not np.isfinite(fitted).all():
        return
    if (labels == (0, 1)).all():
        # A regression on 0 and 1 also strays below 0, but does no worse than a constant 1/2.
        strays = (fitted < 0).mean() > 0.05 and ((fitted - y) ** 2).mean() > 0.25
        if strays and ((fitted > 0) & (fitted <= 0.5)).any():
            warn(
                "The predictions look like logits, but 'zero_one' takes a number for the nearest "
                "label, and so divides the classes at 0.5, not 0. Apply jax.nn.sigmoid to them."
            )
    elif ((fitted >= 0) & (fitted <= 1)).all() and not np.isin(fitted, labels).all():
        share, mean = (y == labels[1]).mean(), fitted.mean()
        if abs(mean - share) < abs(mean - y.mean()):
            warn(
                "The predictions look like probabilities, but 'zero_one' takes a number for the "
                f"nearest of the labels {list_labels(labels)}. Pass y == {labels[1]:.10g} as y, or "
                "predict a column for each label."
            )


def warn_if_labels_meet_probabilities(
    models: Mapping[Hashable, Model], scoring: Scoring, y: Array, predictions: Sequence[Array]
) -> None:
    """Warn if hard labels are compared with probabilities by a loss that favours one kind."""
    if scoring.name not in ("squared", "absolute") or is_traced(y, predictions):
        return
    labels = np.unique(y)
    if len(labels) != 2:
        return
    hard, soft = [], []
    for (name, model), held_out in zip(models.items(), predictions, strict=True):
        values = np.unique(held_out[~np.isnan(held_out)])
        if model._predicts == "probabilities" or not np.isin(values, labels).all():
            soft.append(name)
        elif model._predicts == "labels" or (model._predicts is None and len(values) == 2):
            hard.append(name)
    if hard and soft:
        warn(
            f"{hard[0]!r} predicts hard labels and {soft[0]!r} probabilities, which {scoring.name} "
            "loss cannot compare fairly. Use loss='brier', which scores a classifier's "
            "predict_proba, or loss='zero_one'."
        )


def warn_of_failed_fits(failed: int, infinite: int, count: int) -> None:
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


def warn_if_losses_are_not_finite(scoring: Scoring, apparent_error: Array, losses: Array) -> None:
    """Warn if held-out rows cannot be scored, although the fit to all rows could."""
    if is_traced(losses) or not np.isfinite(apparent_error) or np.isfinite(losses).all():
        return
    also = " Predictions that are not probabilities score NaN too."
    warn(
        f"{(~np.isfinite(losses)).sum():,} held-out losses are NaN or infinite, and so is the "
        "error. A fit may need more training rows: raise k, or stratify the folds."
        + (also if scoring.scores_probabilities else "")
    )
