"""Reads a model's x and y. The losses work on floats, and the user's code gets y's own kind."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxresample._analysis.reception import receive
from jaxresample._arrays import Array, Sample, Tree
from jaxresample._inputs.data import Data
from jaxresample._inputs.frames import frame_of, values_of
from jaxresample._inputs.kinds import Kind, is_kinded
from jaxresample._inputs.label_columns import (
    column_named,
    names_in,
    refuse_name_as_responses,
    with_columns,
)
from jaxresample._inputs.source import Source
from jaxresample._inputs.text import Words
from jaxresample._inputs.typed import is_plain, read_typed
from jaxresample._learning.losses import Scoring
from jaxresample._learning.model import Model, predict
from jaxresample._learning.responses import with_responses_as


@dataclass(frozen=True)
class Examples:
    model: Model
    scoring: Scoring
    data: Data
    """With y as floats."""


def read_examples(
    model: Model, scoring: Scoring, x: Any, y: Any, nan_policy: str, split: Any = None
) -> Examples:
    labels = () if isinstance(split, str) else names_in(split)
    for name in labels:
        column_named(name, [x])
    y, words = _read_responses(y, scoring)
    source = Source((x, y), ("x", "y"), True, nan_policy, labels=labels)

    def unwrapped(arguments: Sample) -> tuple[Model, Scoring, Tree, Array]:
        x, y = arguments
        kind, y = (y.kind, y.values) if is_kinded(y) else (words, y)
        return *with_responses_as(kind, model, scoring), x, y

    def fit_all(arguments: Sample) -> Array:
        model, scoring, x, y = unwrapped(arguments)
        fitted = predict(model, model.fit(x, y), x, y)
        return fitted if scoring.name else (fitted, scoring.loss_for(y)(y, fitted))

    needs_no_trial = model._on_host and not source.has_native and _holds_numbers(x)
    if needs_no_trial or (not model._is_users and scoring.name):
        data = source.floats()
    else:
        on_host = lambda arguments: fit_all(jax.tree.map(np.array, arguments))  # noqa: E731
        data = receive(source, None if model._on_host else fit_all, on_host)
    model, scoring, *arguments = unwrapped(data.arguments)
    if not hasattr(arguments[1], "shape"):
        raise TypeError("y must be one array. Stack several responses as its columns.")
    return Examples(model, scoring, replace(data, arguments=tuple(arguments)))


def split_for(split: Any, x: Any) -> Any:
    return split if isinstance(split, str) else with_columns(split, [x])


def _read_responses(y: Any, scoring: Scoring) -> tuple[Any, Kind | None]:
    """Text becomes places among its sorted labels. Nothing else is left in a frame library."""
    refuse_name_as_responses(y)
    if is_plain(y):
        return y, None
    if frame_of(y) is not None:
        return read_typed(y, "y"), None
    read = read_typed(y, "y", keeps_missing=True)
    if not (is_kinded(read) and isinstance(read.kind, Words)):
        return (values_of(y) if is_kinded(read) else read), None
    if scoring.name and not scoring.of_classes:
        raise TypeError(
            f"y holds text, which loss={scoring.name!r} cannot score. Pass loss='zero_one', "
            "'brier' or 'log'."
        )
    return read.values, read.kind


def _holds_numbers(x: Any) -> bool:
    return isinstance(x, np.ndarray | jax.Array) and x.dtype.kind in "biuf"


def same_rows(examples: Sequence[Examples]) -> np.ndarray:
    """The rows that every candidate keeps."""
    kept = [each.data.kept[0] for each in examples]
    if any((each != kept[0]).any() for each in kept):
        raise ValueError(
            "The candidates read columns with different missing values, so they would be tested "
            "on different rows. Drop the incomplete rows first."
        )
    return kept[0]
