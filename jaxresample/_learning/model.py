"""A model is a way to fit and a way to predict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxresample._arrays import Array, Tree, as_table, take
from jaxresample._inputs.arguments import whole_number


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


class _Estimator(Model):
    _on_host = True


def as_model(model: Any, name: str = "model") -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, type) or not all(hasattr(model, m) for m in ("get_params", "predict")):
        raise TypeError(
            f"{name} must be a jrs.Model, a built-in such as jrs.models.linear() or a "
            f"scikit-learn estimator, not {type(model).__name__}. The model comes before x and y."
        )
    from sklearn.base import clone

    return _Estimator(
        lambda x, y: clone(model).fit(as_table(x), y), lambda fitted, x: fitted.predict(as_table(x))
    )
