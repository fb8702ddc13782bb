"""Losses: one number for each row, from its response and its prediction."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxresample._base.arrays import Array, as_table, is_traced, namespace
from jaxresample._data.options import one_of

Loss: TypeAlias = Callable[[Array, Array], Array]

# Rounding may take a probability this far past 0 or 1, and a half-precision row's sum this far.
_RANGE_SLACK, _SUM_SLACK = 1e-6, 0.02


class Scoring(NamedTuple):
    """The ``loss`` argument, once read."""

    name: str | None
    """None for the user's own loss."""
    own_loss: Callable[..., Array] | None = None
    decode: Callable[[Array, Array], tuple[object, object]] = lambda y, prediction: (y, prediction)
    """Gives the user's own loss its responses and predictions as integers or text."""

    def loss_for(self, responses: Array) -> Loss:
        """Return the loss for a sample with these responses, which fix its classes."""
        if (own := self.own_loss) is None:
            return _NAMED_LOSSES[str(self.name)](responses)
        return _checked(lambda y, prediction: own(*self.decode(y, prediction)))

    @property
    def scores_probabilities(self) -> bool:
        return self.name in ("brier", "log")

    @property
    def scores_classes(self) -> bool:
        return self.scores_probabilities or self.name == "zero_one"

    def check(self, y: Array, fitted: Array) -> None:
        """Refuse predictions that cannot be scored. Where values are traced, the loss is NaN."""
        if not self.scores_classes or is_traced(y):
            return
        if y.size == len(y) and (self.scores_probabilities or fitted.size > len(y)):
            SortedLabels.of(y).require_columns(max(fitted.size // len(y), 2))
        elif (
            self.scores_probabilities and not _are_probabilities(y)[~np.isnan(y).any(axis=1)].all()
        ):
            raise ValueError(
                f"loss={self.name!r} needs y as labels or one-hot rows. Score several yes-or-no "
                "responses one at a time, or together with loss='squared'."
            )
        if self.scores_probabilities and not is_traced(fitted):
            table = _probability_table(fitted)
            if not (_are_probabilities(table) | np.isnan(table).any(axis=1)).all():
                raise ValueError(
                    f"loss={self.name!r} scores probabilities: in [0, 1], and adding up to 1 if "
                    f"there is a row of them. The predictions run from {np.nanmin(fitted):.3g} to "
                    f"{np.nanmax(fitted):.3g}. Apply jax.nn.sigmoid or jax.nn.softmax to scores."
                )


def read_loss(loss: str | Loss) -> Scoring:
    return Scoring(None, loss) if callable(loss) else Scoring(one_of("loss", loss, _NAMED_LOSSES))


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
    """Wrap the user's loss in checks of its shapes."""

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
    """Return the 0-1 loss. A number predicts the nearest label, and a row of scores its best."""
    xp, classes = namespace(responses), SortedLabels.of(responses)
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


def _of_probabilities(score: Loss, responses: Array) -> Loss:
    """Return the loss that applies ``score`` to one-hot rows and rows of probabilities."""
    xp, classes = namespace(responses), SortedLabels.of(responses)

    def loss(y: Array, prediction: Array) -> Array:
        has_row = prediction.ndim == 2 and prediction.shape[1] > 1
        if y.ndim > 2 or not (prediction.shape == y.shape or (has_row and y.size == len(y))):
            raise _shape_error(y, prediction)
        probabilities, truth = _probability_table(prediction), y
        if y.size == len(y):
            column = classes.column_of(y.reshape(-1), probabilities.shape[1])
            truth = (column[:, None] == xp.arange(probabilities.shape[1])[None]).astype(y.dtype)
        return xp.where(
            _are_probabilities(truth) & _are_probabilities(probabilities),
            score(truth, probabilities),
            np.nan,
        )

    return loss


def _brier(truth: Array, probabilities: Array) -> Array:
    # With two classes the custom is to count one column, as the other repeats it.
    return ((truth - probabilities) ** 2).sum(axis=1) / (2 if truth.shape[1] == 2 else 1)


def _log(truth: Array, probabilities: Array) -> Array:
    xp, least = namespace(truth, probabilities), np.finfo(probabilities.dtype).eps
    return -(truth * xp.log(xp.clip(probabilities, least, 1 - least))).sum(axis=1)


def _probability_table(prediction: Array) -> Array:
    """Return a column for each class. One number is the probability of the larger of two labels."""
    table = as_table(prediction)
    return as_table((1 - table, table)) if table.shape[1] == 1 else table


def _are_probabilities(table: Array) -> Array:
    return (table >= -_RANGE_SLACK).all(axis=1) & (abs(table.sum(axis=1) - 1) <= _SUM_SLACK)


class SortedLabels(NamedTuple):
    """Finds the class that a response or a prediction stands for, even under jit."""

    labels: Array
    """Every response in order, with its repeats, so that the shape is known under jit."""

    @classmethod
    def of(cls, responses: Array) -> "SortedLabels":
        return cls(namespace(responses).sort(responses.reshape(-1)))

    def nearest(self, prediction: Array) -> Array:
        xp, labels = namespace(self.labels), self.labels
        at = xp.clip(xp.searchsorted(labels, prediction), 1, len(labels) - 1)
        return xp.where(2 * prediction > labels[at - 1] + labels[at], labels[at], labels[at - 1])

    def column_of(self, y: Array, columns: int) -> Array:
        """Return each label's column in a row of scores, or -1 if it has none.

        Labels that are all among 0, 1, ... ``columns - 1`` name their own columns, even if some
        are absent. Otherwise there must be a column for each distinct label, in sorted order.
        """
        xp, labels = namespace(self.labels), self.labels
        whole = (labels >= 0) & (labels < columns) & (labels == xp.round(labels))
        ranks = xp.cumsum(xp.concatenate([xp.zeros(1, bool), labels[1:] > labels[:-1]]))
        rank = ranks[xp.minimum(xp.searchsorted(labels, y), len(labels) - 1)]
        ranked = xp.where(ranks[-1] == columns - 1, rank, -1)
        return xp.where(xp.isnan(y), -1, xp.where((whole | xp.isnan(labels)).all(), y, ranked))

    def require_columns(self, columns: int) -> None:
        distinct = np.unique(self.labels[~np.isnan(self.labels)])
        if (self.column_of(distinct, columns) < 0).any():
            raise ValueError(
                f"The predictions score {columns} classes, but y has {len(distinct):,} distinct "
                f"labels ({list_labels(distinct)}). Predict a column for each label, in sorted "
                f"order, or number the labels by their columns, from 0 to {columns - 1}."
            )


def holds_one_class_a_row(responses: Array) -> Array:
    """Return whether rows are one-hot or shares, and not a label in each column."""
    xp, table = namespace(responses), as_table(responses)
    missing = xp.isnan(table).any(axis=1, keepdims=True)
    low, high = xp.where(missing, np.inf, table).min(), xp.where(missing, -np.inf, table).max()
    one_hot = ((table == high).sum(axis=1, keepdims=True) == 1) & ((table == high) | (table == low))
    return (one_hot | missing).all() | ~((table == xp.round(table)) | missing).all()


def list_labels(labels: np.ndarray) -> str:
    return ", ".join([*(f"{label:.10g}" for label in labels[:5]), *["..."] * (len(labels) > 5)])


_NAMED_LOSSES: dict[str, Callable[[Array], Loss]] = {
    "squared": lambda _: lambda y, guess: as_table(residuals(y, guess) ** 2).mean(axis=1),
    "absolute": lambda _: lambda y, guess: as_table(abs(residuals(y, guess))).mean(axis=1),
    "zero_one": _zero_one,
    "brier": lambda responses: _of_probabilities(_brier, responses),
    "log": lambda responses: _of_probabilities(_log, responses),
}
"""Each maps all the responses of a sample, which fix its classes, to a loss."""
