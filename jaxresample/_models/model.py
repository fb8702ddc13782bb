"""`Model`, and the wrappers that make one of a user's functions or a scikit-learn estimator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal, TypeAlias

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, is_traced, namespace, take
from jaxresample._data.encodings import decoded, is_encoded, table_as_written
from jaxresample._data.options import whole_number

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_PredictionKind: TypeAlias = Literal["numbers", "probabilities", "labels"] | None


@dataclass(frozen=True, eq=False)
class Model:
    """A way to fit and a way to predict.

    Parameters
    ----------
    fit : callable
        ``fit(x, y)`` returns the parameters, as any pytree.
    predict : callable
        ``predict(params, x)`` returns one prediction for each row of x.
    n_parameters : int, optional
        The number of fitted parameters. Only BIC needs it.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> constant = jrs.Model(lambda x, y: y.mean(), lambda mean, x: mean + 0 * x)
    >>> float(jrs.cross_validate(constant, [0, 0], [1, 3], split=jrs.splits.LeaveOneOut()).error)
    4.0
    """

    fit: Callable[..., PyTree]
    predict: Callable[[PyTree, PyTree], Array]
    n_parameters: int | None = None

    _takes_weights = False
    """Whether ``fit`` has a third argument, counts for the rows."""
    _on_host = False
    _is_users = False
    """Whether its code gets data as given, and so may take more than floats."""
    _predicts: ClassVar[_PredictionKind] = None
    """What kind of prediction it gives, if that is known."""

    def __post_init__(self) -> None:
        if not (callable(self.fit) and callable(self.predict)):
            raise TypeError("Model needs two functions: fit(x, y) and predict(params, x).")
        if self.n_parameters is not None:
            whole_number("n_parameters", self.n_parameters, least=0)

    def _fit_rows(self, x: PyTree, y: Array, rows: Array) -> PyTree:
        return self.fit(take(x, rows), take(y, rows))

    def _with_resampled_x(self, x: PyTree) -> tuple["Model", PyTree]:
        """Return the model and the x to resample, which differ if x is not a table of rows."""
        return self, x

    def _parameter_count(self, x: PyTree, y: Array) -> int | None:
        return self.n_parameters

    def _check(self, x: PyTree, y: Array) -> None:
        """Refuse data that it cannot fit. Shapes are known; values may be traced."""

    def _leave_one_out(self, x: PyTree, y: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        """Return all held-out predictions from one fit, and whether they are accurate."""
        return None

    def _with_probabilities(self, y: Array) -> "Model":
        """Return the model to use with a loss that scores probabilities."""
        return self

    def _with_class_codes(self, codes: Callable[[np.ndarray], np.ndarray]) -> "Model":
        """Return the model for text responses, which ``codes`` turns into class numbers."""
        return self


class _UserModel(Model):
    """A `Model` of the user's own functions, which get x decoded."""

    _is_users = True


def _table(x: PyTree, trained: PyTree) -> object:
    return decoded(x) if is_encoded(x) else table_as_written(x)


@dataclass(frozen=True, eq=False)
class _Estimator(Model):
    """A scikit-learn estimator, cloned for each fit. It runs on the host."""

    estimator: "BaseEstimator" = None
    codes: Callable[[np.ndarray], np.ndarray] = np.asarray

    table: Callable[[PyTree, PyTree], object] = _table
    """Maps some rows, and those that were fitted, to what the estimator takes."""

    _on_host = _is_users = True
    _predicts: ClassVar[_PredictionKind] = "numbers"

    @classmethod
    def of(
        cls, estimator: "BaseEstimator", table: Callable[[PyTree, PyTree], object] = _table
    ) -> Model:
        from sklearn.base import clone

        return cls(
            lambda x, y: (clone(estimator).fit(table(x, x), y), x),
            lambda fitted, x: fitted[0].predict(table(x, fitted[1])),
            estimator=estimator,
            table=table,
        )

    def _with_resampled_x(self, x: PyTree) -> tuple[Model, PyTree]:
        """A sparse matrix or a kernel stays whole, and the numbers of its rows are resampled."""
        from scipy import sparse

        pairwise = _is_pairwise(self.estimator)
        if not (pairwise or sparse.issparse(x)):
            return self, x
        matrix = x.tocsr() if sparse.issparse(x) else np.asarray(x)
        if pairwise and matrix.shape != (matrix.shape[0],) * 2:
            raise ValueError(
                f"A precomputed kernel or distance needs a square x, not shape {matrix.shape}. "
                "Pass its value for every pair of rows."
            )

        def table(rows: np.ndarray, trained: np.ndarray) -> object:
            chosen = matrix[rows.astype(int)]
            return chosen[:, trained.astype(int)] if pairwise else chosen

        return type(self).of(self.estimator, table), np.arange(float(matrix.shape[0]))

    def _with_class_codes(self, codes: Callable[[np.ndarray], np.ndarray]) -> Model:
        return replace(self, codes=codes)

    def _with_probabilities(self, y: Array) -> Model:
        if not hasattr(self.estimator, "predict_proba"):
            raise TypeError(
                f"This loss scores probabilities, but {type(self.estimator).__name__} has no "
                "predict_proba. Wrap a classifier in scikit-learn's CalibratedClassifierCV, or use "
                "loss='zero_one'; for a regressor, use loss='squared'."
            )
        if y.size != len(y):
            raise ValueError(
                f"To score predict_proba, y must be a 1-D array of labels, not of shape {y.shape}. "
                "Pass y.argmax(axis=1) for one-hot rows."
            )

        def probabilities(params: tuple["BaseEstimator", PyTree], x: PyTree) -> Array:
            fitted, trained = params
            known = fitted.predict_proba(self.table(x, trained))
            # A class that the fit never saw has no column of its own, and probability zero.
            table = known @ (self.codes(fitted.classes_)[:, None] == labels)
            return table[:, 1] if len(labels) == 2 else table

        # A traced y is refused when the model is first run.
        labels = np.array([0, 1]) if is_traced(y) or np.isin(y, (0, 1)).all() else np.unique(y)
        return _Classifier(self.fit, probabilities, estimator=self.estimator)


class _Classifier(_Estimator):
    _predicts = "labels"


def _is_pairwise(estimator: "BaseEstimator") -> bool:
    tags = getattr(estimator, "__sklearn_tags__", None)
    return tags is not None and tags().input_tags.pairwise


def as_model(model: "Model | BaseEstimator", name: str = "model") -> Model:
    """Read a ``model`` argument."""
    if type(model) is Model:
        return _UserModel(
            lambda x, y: model.fit(decoded(x), y),
            lambda params, x: model.predict(params, decoded(x)),
            model.n_parameters,
        )
    if isinstance(model, Model):
        return model
    if isinstance(model, type) or not all(hasattr(model, m) for m in ("get_params", "predict")):
        raise TypeError(
            f"{name} must be a jrs.Model, a built-in such as jrs.models.linear() or a "
            f"scikit-learn estimator, not {type(model).__name__}. The model comes before x and y."
        )
    from sklearn.base import is_classifier

    try:
        kind = _Classifier if is_classifier(model) else _Estimator
    except AttributeError:  # It follows scikit-learn's interface without inheriting its tags.
        kind = _Classifier if hasattr(model, "predict_proba") else _Estimator
    return kind.of(model)


def predict(model: Model, params: PyTree, x: PyTree, y: Array) -> Array:
    """Return checked predictions for the rows of ``x``, as the same kind of array as ``y``."""
    prediction = namespace(y).asarray(model.predict(params, x))
    if prediction.shape[:1] != y.shape[:1]:
        raise ValueError(
            f"predict returned shape {prediction.shape} for y of shape {y.shape}. Return one "
            "prediction a row, as with jnp.full(len(x), value)."
        )
    if model._on_host and prediction.size == y.size:  # scikit-learn flattens a y of one column.
        prediction = prediction.reshape(y.shape)
    return prediction.astype(y.dtype)
