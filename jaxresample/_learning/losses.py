"""Losses: one number for each row, from its response and its prediction."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxresample._arrays import Array, as_table, namespace
from jaxresample._inputs.arguments import one_of

Loss: TypeAlias = Callable[[Array, Array], Array]


def read_loss(loss: Any) -> Callable[[Array], Loss]:
    """Return a function that, given every response in the sample, gives the checked loss."""
    if callable(loss):
        return lambda _: _checked(loss)
    known: dict[str, Callable[[Array], Loss]] = {
        "squared": lambda _: lambda y, guess: as_table(residuals(y, guess) ** 2).mean(axis=1),
        "absolute": lambda _: lambda y, guess: as_table(abs(residuals(y, guess))).mean(axis=1),
        "zero_one": _zero_one,
    }
    return known[one_of("loss", loss, known)]


def residuals(y: Array, prediction: Array) -> Array:
    if np.shape(prediction) != y.shape:
        raise _shape_error(y, prediction)
    return y - prediction


def _shape_error(y: Array, prediction: Array) -> ValueError:
    return ValueError(
        f"predict returned shape {np.shape(prediction)} for y of shape {y.shape}, and "
        "broadcasting them would give a wrong loss. Make them match, as with prediction.ravel()."
    )


def _checked(loss: Loss) -> Loss:
    def checked(y: Array, prediction: Array) -> Array:
        if prediction.shape != y.shape and prediction.size == y.size:
            raise _shape_error(y, prediction)
        losses = loss(y, prediction)
        if np.shape(losses) != y.shape[:1]:
            raise ValueError(
                f"loss must give one value a row, shape {y.shape[:1]}, not {np.shape(losses)}. "
                "Do not average over the rows."
            )
        return namespace(y, prediction).asarray(losses).astype(y.dtype)

    return checked


def _zero_one(responses: Array) -> Loss:
    """A number predicts the nearest label; a row of scores predicts its best column."""
    xp = namespace(responses)
    labels = xp.sort(responses.reshape(-1))

    def wrong(y: Array, prediction: Array) -> Array:
        if prediction.ndim == 2 and prediction.shape[1] > 1 and len(prediction) == len(y):
            # Columns stand for the labels 0, 1, 2..., or for the columns of a one-hot y.
            missed = prediction.argmax(axis=1) != (y if y.ndim == 1 else y.argmax(axis=1))
        else:
            residuals(y, prediction)
            at = xp.clip(xp.searchsorted(labels, prediction), 1, len(labels) - 1)
            nearest = xp.where(
                2 * prediction > labels[at - 1] + labels[at], labels[at], labels[at - 1]
            )
            missed = as_table(nearest != y).any(axis=1)
        unknown = xp.isnan(as_table((y, prediction))).any(axis=1)
        return xp.where(unknown, np.nan, missed.astype(y.dtype))

    return wrong
