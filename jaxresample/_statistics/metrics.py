"""How well a classifier does, as scikit-learn defines it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import UNCHECKED, PyTree, Sample, divide, is_traced, take
from jaxresample._data.data import Data, RawData
from jaxresample._data.floats import HoldsText
from jaxresample._data.options import one_of
from jaxresample._statistics.base import Weigher
from jaxresample._statistics.built_in import BuiltIn, Public, as_function, publish
from jaxresample._statistics.classes import (
    ClassNumbering,
    NeedsClasses,
    class_count,
    class_names,
    codes_of,
    known_classes,
    nan_unless_label,
    numbered,
    read_classes,
    require_columns,
)

_RUN_LENGTH = 16


def _accuracy(labels: PyTree, predictions: PyTree) -> jax.Array:
    labels, predictions = codes_of(labels), codes_of(predictions)
    hits = (labels == predictions).astype(labels.dtype)
    return nan_unless_label(nan_unless_label(hits, labels), predictions).mean()


def _binary_f1(labels: jax.Array, predictions: jax.Array) -> jax.Array:
    actual, predicted = _positive(labels), _positive(predictions)
    return divide(2 * (actual * predicted).sum(), (actual + predicted).sum(), otherwise=0)


def _macro_f1(labels: PyTree, predictions: PyTree) -> jax.Array:
    scores, actual, predicted = _f1_by_class(labels, predictions)
    return scores.sum() / (actual + predicted != 0).sum(dtype=scores.dtype)


def _weighted_f1(labels: PyTree, predictions: PyTree) -> jax.Array:
    scores, actual, _ = _f1_by_class(labels, predictions)
    return (scores * actual).sum() / actual.sum()


def _each_f1(labels: PyTree, predictions: PyTree) -> jax.Array:
    return _f1_by_class(labels, predictions)[0]


def _classes_present(labels: PyTree, predictions: PyTree) -> jax.Array:
    _, actual, _ = _f1_by_class(labels, predictions)
    return (actual != 0).sum(dtype=actual.dtype)


def _has_positive(labels: jax.Array, predictions: jax.Array) -> jax.Array:
    return (_positive(labels).sum() != 0).astype(labels.dtype)


def _positive(labels: jax.Array) -> jax.Array:
    return nan_unless_label((labels == 1).astype(labels.dtype), labels)


def _f1_by_class(labels: PyTree, predictions: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return each class's F1, its count in the labels, and its count in the predictions."""
    columns = numbered((labels, predictions))
    count, (labels, predictions) = class_count(columns[0]), map(codes_of, columns)

    def tally(codes: jax.Array, counted: jax.Array | int) -> jax.Array:
        ones = nan_unless_label(jnp.asarray(counted, codes.dtype), codes)
        return jnp.zeros(count, codes.dtype).at[jnp.nan_to_num(codes).astype(np.int32)].add(ones)

    actual, predicted = tally(labels, 1), tally(predictions, 1)
    hits = tally(labels, labels == predictions)
    return divide(2 * hits, actual + predicted, otherwise=0), actual, predicted


@dataclass(frozen=True, eq=False, repr=False)
class OfMatches(BuiltIn):
    """A function of labels and predictions that asks only which are equal."""

    def read(self, source: RawData) -> Data:
        return source.floats() if source.makes_new_values else read_classes(self.name, source)

    def reader_of_pieces(self) -> Callable[[RawData], Data]:
        return ClassNumbering(self.name, self.read, isinstance(self, ByClass)).read

    def check(self, data: Sample) -> None:
        require_columns(self.name, data)
        known_classes(self.name, *map(codes_of, data))

    def evaluate(self, data: Sample) -> PyTree:
        return self.function(*data)


@dataclass(frozen=True, eq=False, repr=False)
class ByClass(OfMatches):
    """A metric that counts each class. Even traced labels are numbered once for all resamples."""

    is_one_step = True

    def read(self, source: RawData) -> Data:
        data = super().read(source)
        self.check(data.arguments)
        return (
            data if source.makes_new_values else replace(data, arguments=numbered(data.arguments))
        )


class OverClasses(NeedsClasses, ByClass):
    """A metric that gives every class the same weight, however rare."""

    lacking = "no row of some class, whose F1 then counts as 0 or drops out of the average"
    counter = OfMatches("classes", _classes_present, arity=2, paired=True)

    def class_sizes(self, labels: PyTree) -> np.ndarray:
        return np.bincount(np.asarray(codes_of(labels), np.intp))


class ForEachClass(OverClasses):
    """A metric with a value for each class, which takes the class's name."""

    lacking = "no row of some class, whose F1 then counts as 0"

    def read(self, source: RawData) -> Data:
        data = super().read(source)
        return replace(data, columns=(class_names(self.name, data.arguments[0]), ()))

    def evaluate(self, data: Sample) -> PyTree:
        class_names(self.name, data[0])
        return super().evaluate(data)

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return columns[0]


class OfTwoClasses(NeedsClasses, Public):
    """A metric whose first ``labelled`` arguments hold two classes, with 1 positive."""

    is_one_step = True
    labelled = 1
    remedy = "Pass labels == positive_label."
    lacking = "no positive label, and it then counts as 0"
    counter = BuiltIn("positives", _has_positive, arity=2, paired=True)

    def class_sizes(self, labels: PyTree) -> np.ndarray:
        return np.array([np.count_nonzero(np.asarray(labels) == 1)])

    def read(self, source: RawData) -> Data:
        try:
            data = source.floats()
        except HoldsText:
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

    def reader_of_pieces(self) -> Callable[[RawData], Data]:
        met = [np.empty(0)]

        def read(source: RawData) -> Data:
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
    """The mean precision at the positives' scores. It sorts the sample once."""

    name = "average_precision"
    arity = 2
    paired = True
    smooth = True

    def weigher(self, data: Sample) -> Weigher:
        """Cut the thresholds into short runs, and walk down all the runs side by side."""
        labels, scores = data
        runs = -(-len(scores) // _RUN_LENGTH)
        run, depth = jnp.divmod(jnp.searchsorted(jnp.sort(-scores), -scores), _RUN_LENGTH)
        slots = ((2 * depth + (labels == 1)) * runs + run).astype(np.int32)
        usable = ~jnp.isnan(_positive(labels)).any() & ~jnp.isnan(scores).any()

        def weigh(weights: Sequence[jax.Array]) -> jax.Array:
            counts = (
                jnp.zeros(_RUN_LENGTH * 2 * runs, scores.dtype)
                .at[slots]
                .add(weights[0], **UNCHECKED)
            )
            counts = counts.reshape(_RUN_LENGTH, 2, runs)  # Negatives, then positives.
            totals = counts.sum(axis=0)

            def descend(
                depth: jax.Array, state: tuple[jax.Array, jax.Array]
            ) -> tuple[jax.Array, jax.Array]:
                here = lax.dynamic_index_in_dim(counts, depth, keepdims=False)
                above = state[0] + here
                return above, state[1] + here[1] * divide(above[1], above[0] + above[1], 0)

            start = jnp.cumsum(totals, axis=1) - totals, 0 * totals[0]
            _, precisions = lax.fori_loop(0, _RUN_LENGTH, descend, start)
            return jnp.where(usable, divide(precisions.sum(), totals[1].sum(), 0), np.nan)

        return weigh


class AreaUnderCurve(Public):
    """The Mann-Whitney count, from cumulative weights. It sorts the sample once."""

    name = "auc"
    arity = 2
    paired = True
    smooth = True

    def check(self, data: Sample) -> None:
        if any(getattr(argument, "ndim", None) != 1 for argument in data):
            raise ValueError("auc(labels, scores) needs two 1-D arrays. Pass one column each.")
        if not is_traced(data[0]) and len(np.unique(data[0][~np.isnan(data[0])])) > 2:
            raise ValueError(
                "auc(labels, scores) needs at most two distinct labels, such as 0 and 1. "
                "Pass the labels first."
            )

    def weigher(self, data: Sample) -> Weigher:
        labels, scores = data
        order = jnp.argsort(scores)
        ordered, positive = scores[order], (labels == labels.max())[order]
        below, not_above = (jnp.searchsorted(ordered, ordered, side) for side in ("left", "right"))
        binary = (labels == labels.max()) | (labels == labels.min())
        usable = binary.all() & ~jnp.isnan(scores).any()

        def weigh(weights: Sequence[jax.Array]) -> jax.Array:
            counts = take(weights[0], order)
            positives = jnp.where(positive, counts, 0)
            negatives = jnp.cumulative_sum(counts - positives, include_initial=True)
            beaten = (take(negatives, below) + take(negatives, not_above)) / 2
            area = divide((positives * beaten).sum(), positives.sum() * negatives[-1])
            return jnp.where(usable, area, jnp.nan)

        return weigh


class F1(OfTwoClasses, BuiltIn):
    """The binary F1. Called with ``average=`` alone, it returns the statistic of that name."""

    labelled = 2
    remedy = (
        "Use f1(average='macro'), or compare both arguments with the positive label, as in "
        "labels == positive_label."
    )

    def __call__(
        self, *data: object, average: str | None = "binary", weights: object = None
    ) -> PyTree:
        """Return the F1 score: the harmonic mean of precision and recall, as in scikit-learn.

        Parameters
        ----------
        *data : array_like
            The labels and the predictions, both 1-D. Without them, return the statistic.
        average : {"binary", "macro", "micro", "weighted", None}
            "binary" is for two classes, with 1 or True positive. "macro" averages over the
            classes in the labels or the predictions, and "weighted" weights them by their sizes.
            "micro" is the accuracy. None gives a score for each class, in sorted order.
        weights : array_like, optional
            Counts for the rows.

        Returns
        -------
        float, array or statistic
            The score is 0 if there are no positives to find.

        Examples
        --------
        >>> import jaxresample as jrs
        >>> macro_f1 = jrs.stats.f1(average="macro")
        >>> float(macro_f1(["a", "a", "b", "c"], ["a", "a", "b", "b"]).round(3))
        0.556
        """
        if len(data) == 1 and isinstance(data[0], str | None):
            average, data = data[0], ()
        statistic = _EACH_F1 if average is None else _F1[one_of("average", average, tuple(_F1))]
        if not data and weights is None:
            return statistic
        return Public.__call__(statistic, *data, weights=weights)


_PREDICTED = {"labels": "The true classes, 1-D.", "predictions": "The predicted classes, 1-D."}
_SCORES = {"scores": "Higher for rows that are more likely to be positive."}

accuracy = publish(
    OfMatches("accuracy", _accuracy, arity=2, paired=True),
    "Return the share of predictions that equal their labels.",
    _PREDICTED,
    "From 0 to 1. The classes may be integers, booleans or text.",
    example=("[0, 1, 2, 2], [0, 1, 2, 0]", 0.75),
)
auc = publish(
    AreaUnderCurve(),
    "Return the area under the ROC curve.",
    {"labels": "Two classes, 1-D. The larger label is the positive one."} | _SCORES,
    "The chance that a positive outscores a negative, with ties counting half.",
    example=("[0, 0, 1, 1], [1, 3, 2, 4]", 0.75),
    reference="Hanley and McNeil (1982), Radiology 143, 29-36.",
)
average_precision = publish(
    AveragePrecision(),
    "Return the mean precision at the positives' scores, as in scikit-learn.",
    {"labels": "Two classes, 1-D. The positive one is 1 or True."} | _SCORES,
    "From 0 to 1; 0 if there are no positives.",
    example=("[0, 0, 1, 1], [1, 3, 2, 4]", 0.833),
)
f1 = as_function(F1("f1", _binary_f1, arity=2, paired=True), F1.__call__.__doc__)

_F1: dict[str, Public] = {"binary": f1} | {
    average: publish(statistic, f"Return the {statistic.name} score.", _PREDICTED, "From 0 to 1.")
    for average, statistic in {
        "macro": OverClasses("macro f1", _macro_f1, arity=2, paired=True),
        # With one label a row, each miss is one false positive and one false negative.
        "micro": replace(accuracy, name="micro f1"),
        "weighted": ByClass("weighted f1", _weighted_f1, arity=2, paired=True),
    }.items()
}
_EACH_F1 = publish(
    ForEachClass("f1 by class", _each_f1, arity=2, paired=True),
    "Return the F1 score of each class.",
    _PREDICTED,
    "From 0 to 1, for each class in the labels or the predictions, in sorted order.",
)
