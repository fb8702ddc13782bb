"""The results of the prediction error methods."""

from collections.abc import Hashable
from dataclasses import field
from typing import Any

import numpy as np

from jaxresample._base.arrays import Array, namespace
from jaxresample._results import plots
from jaxresample._results.base import STATIC, Result, has_rank, pytree
from jaxresample._results.table import Table


@pytree
class CrossValidationResult(Result):
    """The result of `cross_validate`.

    Attributes
    ----------
    error : float
        The mean loss over all held-out predictions.
    se : float
        The standard error of that mean, taking rows (or groups) as independent.
    predictions : array
        Each row's held-out prediction, NaN if it had none; a leading axis counts any repeats.
    apparent_error : float
        The mean loss on the rows that were fitted.
    fold_errors : array
        The mean loss in each fold.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> jrs.cross_validate(jrs.models.linear(), x, y).predictions.shape
    (15,)
    """

    error: Array
    se: Array
    fold_errors: Array
    predictions: Array
    apparent_error: Array

    _reported = ("error", "se", "apparent_error", "fold_errors")

    def plot(self, ax: plots.Ax = None) -> plots.Ax:
        """Draw each fold's error beside the overall and apparent errors.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        self._require_single()
        return self._captioned(
            plots.fold_errors(ax, self.fold_errors, self.error, self.apparent_error)
        )

    def _is_single(self) -> bool:
        return has_rank(self.error, 0)

    def _tidy(self) -> dict[str, Any]:
        return {
            "name": ["error", "apparent_error"],
            "estimate": np.array([self.error, self.apparent_error], float),
            "se": np.array([self.se, np.nan], float),
        }

    def _table(self) -> Table:
        columns = {"error": self.error, "se": self.se, "apparent": self.apparent_error}
        return Table("Cross-validation", [""], columns, [f"{len(self.fold_errors):,} fold(s)"])


@pytree
class BootstrapErrorResult(Result):
    """The result of `bootstrap_error`. Its estimates include `corrected`, `e632` and `e632_plus`.

    Attributes
    ----------
    apparent : float
        The mean loss on the rows that were fitted.
    naive : float
        Fit on a resample, test on the sample.
    optimism : float
        `naive` less the error on the resample itself.
    out_of_bag : float
        The mean over rows of their loss under the fits that never saw them.
    no_information : float
        The mean loss when predictions are paired with responses at random.
    n_resamples, n_failed : int
        How many fits were made, and how many are left out for a loss that is not finite.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> jrs.bootstrap_error(jrs.models.linear(), x, y, key=0).n_failed
    0
    """

    apparent: Array
    naive: Array
    optimism: Array
    out_of_bag: Array
    no_information: Array
    n_failed: int | Array
    n_resamples: int = field(metadata=STATIC)

    _estimates = ("apparent", "naive", "corrected", "out_of_bag", "e632", "e632_plus")
    _reported = (*_estimates, "optimism", "no_information", "n_resamples", "n_failed")

    @property
    def corrected(self) -> Array:
        """The apparent error plus the optimism."""
        return self.apparent + self.optimism

    @property
    def e632(self) -> Array:
        """The .632 estimate: a weighted mean of the apparent and out-of-bag errors."""
        return 0.368 * self.apparent + 0.632 * self.out_of_bag

    @property
    def e632_plus(self) -> Array:
        """`e632`, moved towards `out_of_bag` as far as the model overfits."""
        xp = namespace(self.apparent)
        excess = xp.minimum(self.out_of_bag, self.no_information) - self.apparent
        most_excess = xp.where(excess > 0, self.no_information - self.apparent, 1)
        overfit = xp.where(excess > 0, excess / most_excess, 0)
        return self.e632 + excess * 0.368 * 0.632 * overfit / (1 - 0.368 * overfit)

    def plot(self, ax: plots.Ax = None) -> plots.Ax:
        """Draw the estimates side by side.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        self._require_single()
        values = self._tidy()["estimate"]
        return self._captioned(
            plots.errors_by_name(ax, self._estimates, values, "Bootstrap prediction error")
        )

    def _is_single(self) -> bool:
        return has_rank(self.apparent, 0)

    def _tidy(self) -> dict[str, Any]:
        values = np.array([getattr(self, name) for name in self._estimates], float)
        return {"name": list(self._estimates), "estimate": values}

    def _table(self) -> Table:
        values = self._tidy()["estimate"]
        note = f"{self.n_resamples:,} resamples; optimism {float(self.optimism):.4g}"
        note += f"; {int(self.n_failed):,} failed" if self.n_failed else ""
        return Table("Bootstrap prediction error", self._estimates, {"error": values}, [note])


@pytree
class ModelSelectionResult(Result):
    """The result of `select_model`.

    Attributes
    ----------
    best : hashable
        The key of the candidate with the least error.
    errors : dict
        Each candidate's estimated prediction error.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x, y = jrs.datasets.law_school()
    >>> list(jrs.select_model({"line": jrs.models.linear()}, x, y, criterion="bic").errors)
    ['line']
    """

    _errors: Array
    _standard_errors: Array | None
    _names: tuple[Hashable, ...] = field(metadata=STATIC)
    _criterion: str = field(metadata=STATIC)

    _reported = ("best", "errors")

    @property
    def errors(self) -> dict[Hashable, Array]:
        """Each candidate's estimated prediction error."""
        return {name: self._errors[..., at][()] for at, name in enumerate(self._names)}

    @property
    def best(self) -> Hashable:
        """The key of the candidate with the least error; the first, if several tie."""
        self._require_single()
        if np.isnan(self._errors).all():
            raise ValueError("Every candidate's error is NaN. Check the data and the models.")
        return self._names[np.nanargmin(np.asarray(self._errors))]

    def plot(self, ax: plots.Ax = None) -> plots.Ax:
        """Draw prediction error by model.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        title = f"Prediction error by {self._criterion}"
        best = self._names.index(self.best)
        return self._captioned(
            plots.errors_by_name(ax, self._names, self._errors, title, self._standard_errors, best)
        )

    def _is_single(self) -> bool:
        return has_rank(self._errors, 1)

    def _tidy(self) -> dict[str, Any]:
        columns = {"name": list(map(str, self._names)), "estimate": np.array(self._errors, float)}
        if self._standard_errors is not None:
            columns["se"] = np.array(self._standard_errors, float)
        return columns

    def _table(self) -> Table:
        columns = {"error": self._errors}
        if self._standard_errors is not None:
            columns["se"] = self._standard_errors
        notes = [] if np.isnan(self._errors).all() else [f"best: {self.best}"]
        return Table(
            f"Model selection by {self._criterion}", list(map(str, self._names)), columns, notes
        )
