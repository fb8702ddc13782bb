"""A checked model, data and loss, ready to be refitted on any rows."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxresample._analysis.examples import Examples
from jaxresample._analysis.fallback import evaluate_anywhere
from jaxresample._arrays import Array, Tree
from jaxresample._engine import Engine, Job
from jaxresample._learning.doubts import warn_if_scores_are_not_labels
from jaxresample._learning.losses import Loss, Scoring
from jaxresample._learning.model import Model, predict


@dataclass(frozen=True)
class Task:
    model: Model
    x: Tree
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

    @classmethod
    def create(cls, examples: Examples, engine: Engine) -> "Task":
        model, scoring, data = examples.model, examples.scoring, examples.data
        model._check(*data.arguments)
        responses = data.arguments[1]
        if scoring.of_chances:
            model = model._giving_chances(responses)
        on_device = engine.put(data.arguments)

        def fit_all(x: Tree, y: Array) -> tuple[Array, Array]:
            fitted = predict(model, model.fit(x, y), x, y)
            return fitted, scoring.loss_for(y)(y, fitted)

        (fitted, losses), on_host = evaluate_anywhere(
            engine,
            "the model" if model._on_host else "the model or the loss",
            None if model._on_host else lambda data: fit_all(*data),
            on_device,
            lambda: fit_all(*jax.tree.map(np.array, data.arguments)),
            "",
            untraceable=data.untraceable,
        )
        scoring.check(responses, fitted)
        warn_if_scores_are_not_labels(model, scoring, responses, fitted)
        x, y = data.arguments if on_host else on_device
        error = losses.mean() if engine.traced else np.mean(losses, dtype=np.float64)
        return cls(model, x, y, responses, scoring, engine, on_host, fitted, error)

    def job(self, draw: Callable[[Array], Tree], work: Callable[[Loss, Tree], Tree]) -> Job:
        """Apply ``work`` to the loss and each draw, on the host if the model must run there."""
        if self.on_host:
            loss = self.scoring.loss_for(self.y)
            hint = "If a rare class goes missing from a fit, use KFold(k, strata=y)."
            return self.engine.prepare(lambda: draw, finish=lambda x: work(loss, x), hint=hint)

        def build() -> Callable[[Array], Tree]:
            loss = self.scoring.loss_for(self.y)
            return lambda number: work(loss, draw(number))

        return self.engine.prepare(build)
