"""Gives a user's model and loss their responses as integers, booleans or text."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxresample._arrays import Array, Tree
from jaxresample._inputs.frames import values_of
from jaxresample._inputs.kinds import Kind
from jaxresample._inputs.text import Text, Words
from jaxresample._learning.losses import Scoring
from jaxresample._learning.model import Model


def with_responses_as(kind: Kind | None, model: Model, scoring: Scoring) -> tuple[Model, Scoring]:
    if kind is None:
        return model, scoring
    predicts_labels = model._predicts == "labels"

    def predict(params: Tree, x: Tree) -> Array:
        nonlocal predicts_labels
        guess = values_of(model.predict(params, x))
        if isinstance(guess, Text):
            raise TypeError("A model that predicts text runs on the host.")
        if isinstance(kind, Words) and _is_text(guess):
            predicts_labels = True
            return kind.codes(guess)
        return guess

    def given(y: Array, guess: Array) -> tuple[Any, Any]:
        return kind.given(y), kind.given(guess) if predicts_labels else guess

    if not model._is_users:
        return model, scoring._replace(given=given)
    fit = model.fit
    adapted = replace(model, fit=lambda x, y: fit(x, kind.given(y)), predict=predict)
    if isinstance(kind, Words):
        adapted = adapted._naming_classes(kind.codes)
    return adapted, scoring._replace(given=given)


def _is_text(values: Any) -> bool:
    array = np.asarray(values) if isinstance(values, np.ndarray | list) else np.zeros(1)
    return array.size > 0 and isinstance(array.flat[0], str)
