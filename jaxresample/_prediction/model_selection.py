"""Choosing among models by their estimated prediction error."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxresample._base.arrays import Array, namespace
from jaxresample._core.call import entry_point
from jaxresample._data.data import Data
from jaxresample._data.options import engine_for, one_of
from jaxresample._models.losses import Loss, read_loss
from jaxresample._models.model import Model, as_model
from jaxresample._prediction.cross_validation import FIVE_FOLDS, run_folds, summarise_folds
from jaxresample._prediction.doubts import warn_if_labels_meet_probabilities
from jaxresample._prediction.result import ModelSelectionResult
from jaxresample._prediction.splits import Split, folds_of
from jaxresample._prediction.task import ModelInputs, Task, inspect_model, read_inputs


@entry_point
def select_model(
    candidates: Mapping[Any, object],
    x: object,
    y: object,
    criterion: Split | str = FIVE_FOLDS,
    loss: str | Loss = "squared",
    key: object = None,
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> ModelSelectionResult:
    """Find which of several models predicts best.

    Parameters
    ----------
    candidates : dict
        The models, under names of your choice.
    x, y, loss, key
        As for `cross_validate`.
    criterion : Split or "bic"
        A split, whose folds all candidates share. Or "bic": RSS / n + log(n) p s² / n, with s² from
        the candidate that has most parameters.
    nan_policy, batch_size, progress, devices
        As for `bootstrap`.

    Returns
    -------
    ModelSelectionResult

    References
    ----------
    Efron and Tibshirani (1993), An Introduction to the Bootstrap, chapter 17.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> candidates = {"flat": jrs.models.polynomial(0), "line": jrs.models.linear()}
    >>> jrs.select_model(candidates, *jrs.datasets.law_school(), criterion="bic").best
    'line'
    """
    if not isinstance(candidates, Mapping) or not candidates:
        raise TypeError("candidates must be a dict of models, such as {1: jrs.models.linear()}.")
    models = {name: as_model(each, f"candidates[{name!r}]") for name, each in candidates.items()}
    scoring, split = read_loss(loss), None if isinstance(criterion, str) else criterion
    inputs = [read_inputs(each, scoring, x, y, nan_policy, split) for each in models.values()]
    kept = _same_rows(inputs)
    tasks = (
        inspect_model(each, engine_for(each.data.dtype, batch_size, progress, devices))
        for each in inputs
    )
    if isinstance(criterion, str):
        one_of("criterion", criterion, ("bic",))
        return _by_bic(models, inputs, tasks)
    folds = folds_of(criterion, "criterion", x, kept, key)
    results = [summarise_folds(task, folds, *run_folds(task, folds)) for task in tasks]
    responses = inputs[0].data.arguments[1]
    predictions = [r.predictions for r in results]
    warn_if_labels_meet_probabilities(list(models.items()), scoring, responses, predictions)
    errors, spreads = _stacked([r.error for r in results]), _stacked([r.se for r in results])
    return ModelSelectionResult(errors, spreads, tuple(models), "cross-validation")


def _same_rows(inputs: Sequence[ModelInputs]) -> np.ndarray:
    """Return the rows that every candidate keeps."""
    kept = [each.data.kept[0] for each in inputs]
    if any((each != kept[0]).any() for each in kept):
        raise ValueError(
            "The candidates read columns with different missing values, so they would be tested "
            "on different rows. Drop the incomplete rows first."
        )
    return kept[0]


def _by_bic(
    models: Mapping[Hashable, Model], inputs: Sequence[ModelInputs], tasks: Iterable[Task]
) -> ModelSelectionResult:
    """Add to each apparent error a penalty for the model's number of parameters."""
    if inputs[0].scoring.name != "squared":
        raise ValueError("BIC here is for squared error. For another loss, use a split.")
    counts = _parameter_counts(models, [each.data for each in inputs])
    apparent = [task.apparent_error for task in tasks]
    size, most = inputs[0].data.arguments[1].size, max(counts)
    variance = apparent[counts.index(most)] * size / (size - most)
    penalty = math.log(size) * variance / size
    errors = [error + count * penalty for error, count in zip(apparent, counts, strict=True)]
    return ModelSelectionResult(_stacked(errors), None, tuple(models), "BIC")


def _parameter_counts(models: Mapping[Hashable, Model], read: list[Data]) -> list[int]:
    counts = []
    for (name, model), data in zip(models.items(), read, strict=True):
        count = model._parameter_count(*data.arguments)
        if count is None:
            raise ValueError(
                f"BIC needs each model's number of parameters, and that of {name!r} is unknown. "
                "Pass jrs.Model(fit, predict, n_parameters=p), or use a split as the criterion."
            )
        if count >= data.arguments[1].size:
            raise ValueError(
                f"BIC needs more rows than the {count} parameters of {name!r}. Drop that model."
            )
        counts.append(count)
    return counts


def _stacked(values: list[Array]) -> Array:
    return namespace(values).stack(values)
