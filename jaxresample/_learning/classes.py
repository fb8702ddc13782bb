"""Which class a response or a prediction stands for. The responses may be traced."""

from typing import NamedTuple

import numpy as np

from jaxresample._arrays import Array, as_table, namespace


class Classes(NamedTuple):
    labels: Array
    """Every response in order, with its repeats, so that the shape is known under jit."""

    @classmethod
    def of(cls, responses: Array) -> "Classes":
        return cls(namespace(responses).sort(responses.reshape(-1)))

    def nearest(self, prediction: Array) -> Array:
        xp, labels = namespace(self.labels), self.labels
        at = xp.clip(xp.searchsorted(labels, prediction), 1, len(labels) - 1)
        return xp.where(2 * prediction > labels[at - 1] + labels[at], labels[at], labels[at - 1])

    def column_of(self, y: Array, columns: int) -> Array:
        """Each label's column in a row of scores, or -1 if it has none.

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
                f"labels ({listed(distinct)}). Predict a column for each label, in sorted order, "
                f"or number the labels by their columns, from 0 to {columns - 1}."
            )


def holds_one_class_a_row(responses: Array) -> Array:
    """Whether rows are one-hot or shares, and not a label in each column."""
    xp, table = namespace(responses), as_table(responses)
    missing = xp.isnan(table).any(axis=1, keepdims=True)
    low, high = xp.where(missing, np.inf, table).min(), xp.where(missing, -np.inf, table).max()
    one_hot = ((table == high).sum(axis=1, keepdims=True) == 1) & ((table == high) | (table == low))
    return (one_hot | missing).all() | ~((table == xp.round(table)) | missing).all()


def listed(labels: np.ndarray) -> str:
    return ", ".join([*(f"{label:.10g}" for label in labels[:5]), *["..."] * (len(labels) > 5)])
