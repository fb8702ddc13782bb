"""Losses: one number for each row, from its response and its prediction."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxresample._arrays import Array, as_table, is_traced, namespace
from jaxresample._inputs.arguments import one_of
from jaxresample._learning.classes import Classes, holds_one_class_a_row

Loss: TypeAlias = Callable[[Array, Array], Array]

# Rounding may take a probability this far past 0 or 1, and a half-precision row's sum this far.
_RANGE_SLACK, _SUM_SLACK = 1e-6, 0.02


class Scoring(NamedTuple):
    name: str | None
    loss: Callable[..., Any]
    """The user's own, or a function of every response in the sample that gives a named one."""
    given: Callable[[Array, Array], tuple[Any, Any]] = lambda y, prediction: (y, prediction)
    """What the user's own loss receives."""

    def loss_for(self, responses: Array) -> Loss:
        if self.name:
            return self.loss(responses)
        return _checked(lambda y, prediction: self.loss(*self.given(y, prediction)))

    @property
    def of_chances(self) -> bool:
        return self.name in ("brier", "log")

    @property
    def of_classes(self) -> bool:
        return self.of_chances or self.name == "zero_one"

    def check(self, y: Array, fitted: Array) -> None:
        """Say why predictions cannot be scored. Where values are traced, the loss is NaN."""
        if not self.of_classes or is_traced(y):
            return
        if y.size == len(y) and (self.of_chances or fitted.size > len(y)):
            Classes.of(y).require_columns(max(fitted.size // len(y), 2))
        elif self.of_chances and not _are_chances(y)[~np.isnan(y).any(axis=1)].all():
            raise ValueError(
                f"loss={self.name!r} needs y as labels or one-hot rows. Score several yes-or-no "
                "responses one at a time, or together with loss='squared'."
            )
        if self.of_chances and not is_traced(fitted):
            table = _chance_table(fitted)
            if not (_are_chances(table) | np.isnan(table).any(axis=1)).all():
                raise ValueError(
                    f"loss={self.name!r} scores probabilities: in [0, 1], and adding up to 1 if "
                    f"there is a row of them. The predictions run from {np.nanmin(fitted):.3g} to "
                    f"{np.nanmax(fitted):.3g}. Apply jax.nn.sigmoid or jax.nn.softmax to scores."
                )


def read_loss(loss: Any) -> Scoring:
    if callable(loss):
        return Scoring(None, loss)
    known: dict[str, Callable[[Array], Loss]] = {
        "squared": lambda _: lambda y, guess: as_table(residuals(y, guess) ** 2).mean(axis=1),
        "absolute": lambda _: lambda y, guess: as_table(abs(residuals(y, guess))).mean(axis=1),
        "zero_one": _zero_one,
        "brier": lambda responses: _of_chances(_brier, responses),
        "log": lambda responses: _of_chances(_log, responses),
    }
    return Scoring(loss, known[one_of("loss", loss, known)])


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
    xp, classes = namespace(responses), Classes.of(responses)
    one_class_a_row = holds_one_class_a_row(responses)

    def wrong(y: Array, prediction: Array) -> Array:
        unknown = xp.isnan(as_table((y, prediction))).any(axis=1)
        has_scores = prediction.ndim == 2 and prediction.shape[1] > 1
        if has_scores and y.size == len(y):
            column = classes.column_of(y.reshape(-1), prediction.shape[1])
            missed, unknown = prediction.argmax(axis=1) != column, unknown | (column < 0)
        else:
            residuals(y, prediction)
            missed = as_table(classes.nearest(prediction) != y).any(axis=1)
            if has_scores:
                best_differs = prediction.argmax(axis=1) != y.argmax(axis=1)
                missed = xp.where(one_class_a_row, best_differs, missed)
        return xp.where(unknown, np.nan, missed.astype(y.dtype))

    return wrong


def _of_chances(score: Loss, responses: Array) -> Loss:
    """``score`` compares one-hot rows with rows of probabilities."""
    xp, classes = namespace(responses), Classes.of(responses)

    def loss(y: Array, prediction: Array) -> Array:
        has_row = prediction.ndim == 2 and prediction.shape[1] > 1
        if y.ndim > 2 or not (prediction.shape == y.shape or (has_row and y.size == len(y))):
            raise _shape_error(y, prediction)
        chances, truth = _chance_table(prediction), y
        if y.size == len(y):
            column = classes.column_of(y.reshape(-1), chances.shape[1])
            truth = (column[:, None] == xp.arange(chances.shape[1])[None]).astype(y.dtype)
        return xp.where(_are_chances(truth) & _are_chances(chances), score(truth, chances), np.nan)

    return loss


def _brier(truth: Array, chances: Array) -> Array:
    # With two classes the custom is to count one column, as the other repeats it.
    return ((truth - chances) ** 2).sum(axis=1) / (2 if truth.shape[1] == 2 else 1)


def _log(truth: Array, chances: Array) -> Array:
    xp, least = namespace(truth, chances), np.finfo(chances.dtype).eps
    return -(truth * xp.log(xp.clip(chances, least, 1 - least))).sum(axis=1)


def _chance_table(prediction: Array) -> Array:
    """One number is the chance of the larger of two labels."""
    table = as_table(prediction)
    return as_table((1 - table, table)) if table.shape[1] == 1 else table


def _are_chances(table: Array) -> Array:
    return (table >= -_RANGE_SLACK).all(axis=1) & (abs(table.sum(axis=1) - 1) <= _SUM_SLACK)
