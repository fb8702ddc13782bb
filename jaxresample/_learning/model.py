"""A model is a way to fit and a way to predict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from jaxresample._arrays import Array, Tree, is_traced, namespace, take
from jaxresample._inputs.arguments import whole_number
from jaxresample._inputs.kinds import is_kinded
from jaxresample._inputs.order import as_given, table_as_written

_Kind: TypeAlias = Literal["numbers", "chances", "labels"] | None


@dataclass(frozen=True, eq=False)
class Model:
    """``fit(x, y) -> params`` and ``predict(params, x) -> predictions``.

    ``n_parameters`` is needed for BIC alone.

    >>> import jaxresample as jrs
    >>> constant = jrs.Model(lambda x, y: y.mean(), lambda mean, x: mean + 0 * x)
    >>> float(jrs.cross_validate(constant, [0, 0], [1, 3], split=jrs.splits.LeaveOneOut()).error)
    4.0
    """

    fit: Callable[..., Tree]
    predict: Callable[[Tree, Tree], Array]
    n_parameters: int | None = None

    _takes_weights = False
    """Whether ``fit`` has a third argument, counts for the rows."""
    _on_host = False
    _is_users = False
    """Whether its code gets data as given, and so may take more than floats."""
    _predicts: ClassVar[_Kind] = None
    """What kind of prediction it gives, if that is known."""

    def __post_init__(self) -> None:
        if not (callable(self.fit) and callable(self.predict)):
            raise TypeError("Model needs two functions: fit(x, y) and predict(params, x).")
        if self.n_parameters is not None:
            whole_number("n_parameters", self.n_parameters, least=0)

    def _fit_rows(self, x: Tree, y: Array, rows: Array) -> Tree:
        return self.fit(take(x, rows), take(y, rows))

    def _parameter_count(self, x: Tree, y: Array) -> int | None:
        return self.n_parameters

    def _check(self, x: Tree, y: Array) -> None:
        """Refuse data that it cannot fit. Shapes are known; values may be traced."""

    def _leave_one_out(self, x: Tree, y: Array) -> tuple[Array, Array] | None:
        """Every row's held-out prediction from one fit, and whether they can be trusted."""
        return None

    def _giving_chances(self, y: Array) -> "Model":
        """The model to use with a loss that scores probabilities."""
        return self

    def _naming_classes(self, codes: Callable[[Any], Array]) -> "Model":
        """For text responses, whose places among the labels ``codes`` gives."""
        return self


class _Users(Model):
    _is_users = True


@dataclass(frozen=True, eq=False)
class _Estimator(Model):
    estimator: Any = None
    codes: Callable[[Any], Array] = np.asarray

    _on_host = _is_users = True
    _predicts: ClassVar[_Kind] = "numbers"

    def _naming_classes(self, codes: Callable[[Any], Array]) -> Model:
        return replace(self, codes=codes)

    def _giving_chances(self, y: Array) -> Model:
        if not hasattr(self.estimator, "predict_proba"):
            raise TypeError(
                f"This loss scores probabilities, but {type(self.estimator).__name__} has no "
                "predict_proba. Wrap a classifier in scikit-learn's CalibratedClassifierCV, or use "
                "loss='zero_one'; for a regressor, use loss='squared'."
            )
        if y.ndim != 1:
            raise ValueError(
                f"To score predict_proba, y must be a 1-D array of labels, not of shape {y.shape}. "
                "Pass y.ravel() for a column, or y.argmax(axis=1) for one-hot rows."
            )

        def chances(fitted: Any, x: Tree) -> Array:
            known = fitted.predict_proba(_table(x))
            # A class that the fit never saw has no column of its own, and no chance.
            table = known @ (self.codes(fitted.classes_)[:, None] == labels)
            return table[:, 1] if len(labels) == 2 else table

        # A traced y is refused when the model is first run.
        labels = np.array([0, 1]) if is_traced(y) or np.isin(y, (0, 1)).all() else np.unique(y)
        return _Classifier(self.fit, chances, estimator=self.estimator)


class _Classifier(_Estimator):
    _predicts = "labels"


def _table(x: Tree) -> Any:
    return as_given(x) if is_kinded(x) else table_as_written(x)


def as_model(model: Any, name: str = "model") -> Model:
    if type(model) is Model:
        return _Users(
            lambda x, y: model.fit(as_given(x), y),
            lambda params, x: model.predict(params, as_given(x)),
            model.n_parameters,
        )
    if isinstance(model, Model):
        return model
    if isinstance(model, type) or not all(hasattr(model, m) for m in ("get_params", "predict")):
        raise TypeError(
            f"{name} must be a jrs.Model, a built-in such as jrs.models.linear() or a "
            f"scikit-learn estimator, not {type(model).__name__}. The model comes before x and y."
        )
    from sklearn.base import clone, is_classifier

    try:
        kind = _Classifier if is_classifier(model) else _Estimator
    except AttributeError:  # It follows scikit-learn's interface without inheriting its tags.
        kind = _Classifier if hasattr(model, "predict_proba") else _Estimator
    return kind(
        lambda x, y: clone(model).fit(_table(x), y),
        lambda fitted, x: fitted.predict(_table(x)),
        estimator=model,
    )


def predict(model: Model, params: Tree, x: Tree, y: Array) -> Array:
    """Predictions for the rows of ``x``, as the same kind of array as ``y``."""
    prediction = namespace(y).asarray(model.predict(params, x))
    if prediction.shape[:1] != y.shape[:1]:
        raise ValueError(
            f"predict returned shape {prediction.shape} for y of shape {y.shape}. Return one "
            "prediction a row, as with jnp.full(len(x), value)."
        )
    return prediction.astype(y.dtype)
