"""Choosing among models by their estimated prediction error."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.examples import read_examples, same_rows, split_for
from jaxresample._analysis.task import Task
from jaxresample._arrays import Array, namespace
from jaxresample._inputs.arguments import engine_for, one_of
from jaxresample._inputs.data import Data
from jaxresample._learning.doubts import warn_if_labels_meet_chances
from jaxresample._learning.losses import Loss, read_loss
from jaxresample._learning.model import Model, as_model
from jaxresample._learning.splits import Split, folds_of
from jaxresample._methods.cross_validation import FIVE_FOLDS, validate
from jaxresample._results.prediction import ModelSelectionResult


@entry_point
def select_model(
    candidates: Mapping[Any, Any],
    x: Any,
    y: Any,
    criterion: Split | str = FIVE_FOLDS,
    loss: str | Loss = "squared",
    key: Any = None,
    *,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> ModelSelectionResult:
    """Find which of a dict of models predicts best.

    ``criterion`` is a split, whose folds all candidates share, or "bic": RSS / n + log(n) p s² / n,
    with s² from the candidate that has most parameters. The rest is as for `cross_validate`.
    """
    if not isinstance(candidates, Mapping) or not candidates:
        raise TypeError("candidates must be a dict of models, such as {1: jrs.models.linear()}.")
    models = {name: as_model(each, f"candidates[{name!r}]") for name, each in candidates.items()}
    scoring, split = read_loss(loss), None if isinstance(criterion, str) else criterion
    examples = [read_examples(each, scoring, x, y, nan_policy, split) for each in models.values()]
    kept, data = same_rows(examples), examples[0].data
    tasks = (
        Task.create(each, engine_for(each.data.dtype, batch_size, progress, devices))
        for each in examples
    )

    if isinstance(criterion, str):
        one_of("criterion", criterion, ("bic",))
        if loss != "squared":
            raise ValueError("BIC here is for squared error. For another loss, use a split.")
        counts = _parameter_counts(models, [each.data for each in examples])
        errors = _bic([task.apparent_error for task in tasks], counts, data.arguments[1].size)
        return ModelSelectionResult(_stacked(errors), None, tuple(models), "BIC")

    folds = folds_of(split_for(criterion, x), "criterion", kept, key)
    results = [validate(task, folds) for task in tasks]
    warn_if_labels_meet_chances(
        models, scoring, data.arguments[1], [r.predictions for r in results]
    )
    errors, spreads = _stacked([r.error for r in results]), _stacked([r.se for r in results])
    return ModelSelectionResult(errors, spreads, tuple(models), "cross-validation")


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


def _bic(apparent: list[Array], counts: list[int], size: int) -> list[Array]:
    most = max(counts)
    variance = apparent[counts.index(most)] * size / (size - most)
    penalty = math.log(size) * variance / size
    return [error + count * penalty for error, count in zip(apparent, counts, strict=True)]


def _stacked(values: list[Array]) -> Array:
    return namespace(values).stack(values)
