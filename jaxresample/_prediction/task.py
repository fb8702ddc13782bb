"""The first two steps of each prediction method: read its inputs, and fit the model once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, float_type
from jaxresample._core.fallback import evaluate_anywhere
from jaxresample._core.readings import FOR_ESTIMATORS, READINGS, choose_reading
from jaxresample._core.reference import Code
from jaxresample._data.data import Data, RawData
from jaxresample._data.encodings import Encoding, is_encoded
from jaxresample._data.floats import is_plain, refuse_categories
from jaxresample._data.frames import (
    frame_of,
    values_of,
    warn_if_rows_are_reordered,
    without_columns,
)
from jaxresample._data.labels import column_named, names_in, refuse_name_as_responses
from jaxresample._data.options import engine_for
from jaxresample._data.records import as_record
from jaxresample._data.text import Text, TextEncoding
from jaxresample._data.typed import read_typed
from jaxresample._engine import Engine, Job
from jaxresample._engine.finishing import finish_each
from jaxresample._jaxpr.graph import Trace
from jaxresample._models.losses import Loss, Scoring
from jaxresample._models.model import Model, predict
from jaxresample._prediction.doubts import warn_if_scores_are_not_labels


@dataclass(frozen=True)
class ModelInputs:
    """A model, a loss, and x and y in the form that those receive."""

    model: Model
    scoring: Scoring
    data: Data
    """With y as floats."""


@dataclass(frozen=True)
class Task:
    """A model that has been fitted to all the rows, and is ready to be refitted on any."""

    model: Model
    x: PyTree
    y: Array
    """With ``x``: on the device, or NumPy arrays if the model runs on the host."""
    responses: Array
    """``y`` as it was given, whose values may be known even under a transformation."""
    scoring: Scoring
    engine: Engine
    on_host: bool
    fitted: Array
    """The predictions of the fit to all rows."""
    apparent_error: Array

    def job(
        self, draw: Callable[[jax.Array], PyTree], work: Callable[[Loss, PyTree], PyTree]
    ) -> Job:
        """Return the job that computes ``work(loss, draw(i))`` for each replicate i."""
        if self.on_host:
            loss = self.scoring.loss_for(self.y)
            hint = "If a rare class goes missing from a fit, use KFold(k, strata=y)."
            finish = finish_each(lambda drawn: work(loss, drawn))
            return self.engine.prepare(lambda: draw, finish=finish, hint=hint)

        def build() -> Callable[[jax.Array], PyTree]:
            loss = self.scoring.loss_for(self.y)
            return lambda number: work(loss, draw(number))

        return self.engine.prepare(build)


def read_inputs(
    model: Model, scoring: Scoring, x: PyTree, y: PyTree, nan_policy: str, split: object = None
) -> ModelInputs:
    """Check x and y, and choose the form in which the model and the loss receive them."""
    x = as_record(x, "x")
    labels = () if isinstance(split, str) else names_in(split, values=[x])
    for name in labels:
        column_named(name, [x])
    warn_if_rows_are_reordered([(x, y)], [split])
    if not model._is_users:
        refuse_categories(without_columns(x, labels))
    model, x = model._with_resampled_x(x)
    y, words = _read_responses(y, scoring)
    source = RawData((x, y), ("x", "y"), True, nan_policy, labels=labels)

    def unwrapped(arguments: Sample) -> tuple[Model, Scoring, PyTree, Array]:
        x, y = arguments
        encoding, y = (y.encoding, y.values) if is_encoded(y) else (words, y)
        return *_with_responses_decoded(encoding, model, scoring), x, y

    def fit_all(arguments: Sample) -> PyTree:
        model, scoring, x, y = unwrapped(arguments)
        fitted = predict(model, model.fit(x, y), x, y)
        return fitted if scoring.name else (fitted, scoring.loss_for(y)(y, fitted))

    def trace(arguments: Sample) -> Trace:
        return engine_for(float_type(arguments)).trace(fit_all, arguments)

    def call(arguments: Sample) -> PyTree:
        with engine_for(float_type(arguments)).precision():
            return fit_all(jax.tree.map(np.array, arguments))

    needs_no_trial = model._on_host and not source.has_native and _holds_numbers(x)
    if needs_no_trial or (not model._is_users and scoring.name):
        data = source.floats()
    elif model._on_host:
        data = choose_reading([source], Code("the model", None, call), FOR_ESTIMATORS)
    else:
        data = choose_reading([source], Code("the model or the loss", trace, call), READINGS)
    model, scoring, *arguments = unwrapped(data.arguments)
    if not hasattr(arguments[1], "shape"):
        raise TypeError("y must be one array. Stack several responses as its columns.")
    return ModelInputs(model, scoring, replace(data, arguments=tuple(arguments)))


def inspect_model(inputs: ModelInputs, engine: Engine) -> Task:
    """Fit the model to all the rows, which shows whether it compiles or must run on the host."""
    model, scoring, data = inputs.model, inputs.scoring, inputs.data
    model._check(*data.arguments)
    responses = data.arguments[1]
    if scoring.scores_probabilities:
        model = model._with_probabilities(responses)
    on_device = engine.put(data.arguments)

    def fit_all(x: PyTree, y: Array) -> tuple[Array, Array]:
        fitted = predict(model, model.fit(x, y), x, y)
        return fitted, scoring.loss_for(y)(y, fitted)

    (fitted, losses), on_host = evaluate_anywhere(
        engine,
        "the model" if model._on_host else "the model or the loss",
        None if model._on_host else lambda data: fit_all(*data),
        on_device,
        lambda: fit_all(*jax.tree.map(np.array, data.arguments)),
        "",
        why_in_python=data.why_in_python,
    )
    scoring.check(responses, fitted)
    warn_if_scores_are_not_labels(model, scoring, responses, fitted)
    x, y = data.arguments if on_host else on_device
    error = losses.mean(dtype=None if engine.traced else np.float64)
    return Task(model, x, y, responses, scoring, engine, on_host, fitted, error)


def _read_responses(y: PyTree, scoring: Scoring) -> tuple[PyTree, Encoding | None]:
    """Return y as arrays, with text as class numbers, and the encoding of that text."""
    refuse_name_as_responses(y)
    if is_plain(y):
        return y, None
    if frame_of(y) is not None:
        return read_typed(y, "y"), None
    read = read_typed(y, "y", keeps_missing=True)
    if not (is_encoded(read) and isinstance(read.encoding, TextEncoding)):
        return (values_of(y) if is_encoded(read) else read), None
    if scoring.name and not scoring.scores_classes:
        raise TypeError(
            f"y holds text, which loss={scoring.name!r} cannot score. Pass loss='zero_one', "
            "'brier' or 'log'."
        )
    return read.values, read.encoding


def _holds_numbers(x: object) -> bool:
    return isinstance(x, np.ndarray | jax.Array) and x.dtype.kind in "biuf"


def _with_responses_decoded(
    encoding: Encoding | None, model: Model, scoring: Scoring
) -> tuple[Model, Scoring]:
    """Give the user's model and loss their responses as integers, booleans or text."""
    if encoding is None:
        return model, scoring
    predicts_labels = model._predicts == "labels"

    def predict(params: PyTree, x: PyTree) -> Array:
        nonlocal predicts_labels
        guess = values_of(model.predict(params, x))
        if isinstance(guess, Text):
            raise TypeError("A model that predicts text runs in plain Python.")
        if isinstance(encoding, TextEncoding) and _is_text(guess):
            predicts_labels = True
            return encoding.codes(guess)
        return guess

    def decode(y: Array, guess: Array) -> tuple[object, object]:
        return encoding.decode(y), encoding.decode(guess) if predicts_labels else guess

    if not model._is_users:
        return model, scoring._replace(decode=decode)
    fit = model.fit
    adapted = replace(model, fit=lambda x, y: fit(x, encoding.decode(y)), predict=predict)
    if isinstance(encoding, TextEncoding):
        adapted = adapted._with_class_codes(encoding.codes)
    return adapted, scoring._replace(decode=decode)


def _is_text(values: object) -> bool:
    array = np.asarray(values) if isinstance(values, np.ndarray | list) else np.zeros(1)
    return array.size > 0 and isinstance(array.flat[0], str)
