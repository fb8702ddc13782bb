"""How well a classifier does, as scikit-learn defines it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import UNCHECKED, Array, Sample, Tree, divide, is_traced
from jaxresample._inputs.arguments import one_of
from jaxresample._inputs.data import Data
from jaxresample._inputs.source import Source
from jaxresample._statistics.base import Statistic, Weigher
from jaxresample._statistics.built_in import BuiltIn
from jaxresample._statistics.classes import (
    Numbering,
    class_count,
    codes_of,
    if_whole,
    known_classes,
    numbered,
    read_classes,
    require_columns,
)

_RUN = 16


def _accuracy(labels: Tree, predictions: Tree) -> Array:
    labels, predictions = codes_of(labels), codes_of(predictions)
    hits = (labels == predictions).astype(labels.dtype)
    return if_whole(if_whole(hits, labels), predictions).mean()


def _binary_f1(labels: Array, predictions: Array) -> Array:
    actual, predicted = _positive(labels), _positive(predictions)
    return divide(2 * (actual * predicted).sum(), (actual + predicted).sum(), otherwise=0)


def _macro_f1(labels: Tree, predictions: Tree) -> Array:
    scores, actual, predicted = _f1_by_class(labels, predictions)
    return scores.sum() / (actual + predicted != 0).sum(dtype=scores.dtype)


def _weighted_f1(labels: Tree, predictions: Tree) -> Array:
    scores, actual, _ = _f1_by_class(labels, predictions)
    return (scores * actual).sum() / actual.sum()


def _positive(labels: Array) -> Array:
    return if_whole((labels == 1).astype(labels.dtype), labels)


def _f1_by_class(labels: Tree, predictions: Tree) -> tuple[Array, Array, Array]:
    columns = numbered((labels, predictions))
    count, (labels, predictions) = class_count(columns[0]), map(codes_of, columns)

    def tally(codes: Array, counted: Any) -> Array:
        ones = if_whole(jnp.asarray(counted, codes.dtype), codes)
        return jnp.zeros(count, codes.dtype).at[jnp.nan_to_num(codes).astype(np.int32)].add(ones)

    actual, predicted = tally(labels, 1), tally(predictions, 1)
    hits = tally(labels, labels == predictions)
    return divide(2 * hits, actual + predicted, otherwise=0), actual, predicted


@dataclass(frozen=True, eq=False, repr=False)
class OfMatches(BuiltIn):
    """A function of labels and predictions that asks only which are equal."""

    def read(self, source: Source) -> Data:
        return source.floats() if source.alters else read_classes(self.name, source)

    def reader_of_pieces(self) -> Callable[[Source], Data]:
        return Numbering(self.name, self.read, isinstance(self, ByClass)).read

    def check(self, data: Sample) -> None:
        require_columns(self.name, data)
        known_classes(self.name, *map(codes_of, data))

    def evaluate(self, data: Sample) -> Tree:
        return self.function(*data)


@dataclass(frozen=True, eq=False, repr=False)
class ByClass(OfMatches):
    """It counts each class, so even traced labels are numbered, once for all resamples."""

    def read(self, source: Source) -> Data:
        data = super().read(source)
        self.check(data.arguments)
        return data if source.alters else replace(data, arguments=numbered(data.arguments))


class OfTwoClasses(Statistic):
    """Its first ``labelled`` arguments hold two classes, of which 1 is the positive one."""

    labelled = 1
    remedy = "Pass labels == positive_label."

    def read(self, source: Source) -> Data:
        try:
            data = source.floats()
        except TypeError as error:
            if "holds text" not in str(error):
                raise
            raise TypeError(
                f"{self.name} cannot tell which text is positive. {self.remedy}"
            ) from None
        self.check(data.arguments)
        labels = data.arguments[: self.labelled]
        if not is_traced(labels):
            return data
        # A trace cannot raise, so a third class makes the labels NaN.
        other = jnp.stack([jnp.where(x == 1, -np.inf, x).max() for x in labels]).max()
        spoiled = (jnp.where((x == 1) | (x == other), x, np.nan) for x in labels)
        return replace(data, arguments=(*spoiled, *data.arguments[self.labelled :]))

    def reader_of_pieces(self) -> Callable[[Source], Data]:
        met = [np.empty(0)]

        def read(source: Source) -> Data:
            data = self.read(source)
            met[0] = known_classes(self.name, met[0], *data.arguments[: self.labelled])
            self.check(tuple(met))
            return data

        return read

    def check(self, data: Sample) -> None:
        require_columns(self.name, data)
        classes = known_classes(self.name, *data[: self.labelled])
        if len(classes) > 2:
            raise ValueError(
                f"{self.name} needs two classes, the labels first, but has {len(classes)}. "
                + self.remedy
            )
        if (classes != 1).sum() > 1:
            raise ValueError(
                f"{self.name} takes 1 or True as the positive class, but the classes are "
                f"{classes[0]:.0f} and {classes[1]:.0f}. {self.remedy}"
            )


class AveragePrecision(OfTwoClasses):
    """``average_precision(labels, scores)``: the mean precision at the positives' scores."""

    name = "average_precision"
    arity = 2
    paired = True
    smooth = True

    @property
    def identity(self) -> Hashable:
        return self

    def weigher(self, data: Sample) -> Weigher:
        """By hand, as a form derived from ranks takes four times as long.

        The thresholds are cut into short runs, which are all walked down side by side.
        """
        labels, scores = data
        runs = -(-len(scores) // _RUN)
        run, depth = jnp.divmod(jnp.searchsorted(jnp.sort(-scores), -scores), _RUN)
        slots = ((2 * depth + (labels == 1)) * runs + run).astype(np.int32)
        usable = ~jnp.isnan(_positive(labels)).any() & ~jnp.isnan(scores).any()

        def weigh(weights: Sequence[Array]) -> Array:
            counts = jnp.zeros(_RUN * 2 * runs, scores.dtype).at[slots].add(weights[0], **UNCHECKED)
            counts = counts.reshape(_RUN, 2, runs)  # Negatives, then positives.
            totals = counts.sum(axis=0)

            def descend(depth: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                here = lax.dynamic_index_in_dim(counts, depth, keepdims=False)
                above = state[0] + here
                return above, state[1] + here[1] * divide(above[1], above[0] + above[1], 0)

            start = jnp.cumsum(totals, axis=1) - totals, 0 * totals[0]
            _, precisions = lax.fori_loop(0, _RUN, descend, start)
            return jnp.where(usable, divide(precisions.sum(), totals[1].sum(), 0), np.nan)

        return weigh


class F1(OfTwoClasses, BuiltIn):
    """The harmonic mean of precision and recall, for ``(labels, predictions)``.

    As it stands it is for two classes, with 1 or True positive. ``f1(average=...)`` gives the
    statistic for "binary", "macro", "micro" or "weighted". "macro" averages over the classes that
    occur in the labels or the predictions.

    >>> import jaxresample as jrs
    >>> float(jrs.stats.f1(average="macro")(["a", "a", "b", "c"], ["a", "a", "b", "b"]).round(3))
    0.556
    """

    labelled = 2
    remedy = (
        "Use f1(average='macro'), or compare both arguments with the positive label, as in "
        "labels == positive_label."
    )

    def __call__(self, *data: Any, average: str = "binary", weights: Any = None) -> Tree:
        if len(data) == 1 and isinstance(data[0], str):
            average, data = data[0], ()
        statistic = _F1[one_of("average", average, tuple(_F1))]
        if not data and weights is None:
            return statistic
        return Statistic.__call__(statistic, *data, weights=weights)


accuracy = OfMatches("accuracy", _accuracy, arity=2, paired=True)
average_precision = AveragePrecision()
f1 = F1("f1", _binary_f1, arity=2, paired=True)

_F1: dict[str, Statistic] = {
    "binary": f1,
    "macro": ByClass("macro f1", _macro_f1, arity=2, paired=True),
    # With one label a row, each miss is one false positive and one false negative.
    "micro": replace(accuracy, name="micro f1"),
    "weighted": ByClass("weighted f1", _weighted_f1, arity=2, paired=True),
}
