"""The result of a power study."""

from dataclasses import field
from typing import Any

import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._results import plots
from jaxresample._results.base import STATIC, Result, has_rank, pytree
from jaxresample._results.plots import Ax
from jaxresample._results.table import LabelledTable, Table


@pytree
class PowerResult(Result):
    """The result of `power`.

    Attributes
    ----------
    sizes, power, se : array
        The rows in each sample, the share of tests that rejected, and its Monte Carlo error.
    alpha, alternative, n_simulations
        As they were given.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> curve = jrs.power(jrs.stats.mean, [1.0, 2.0, 4.0], sizes=[5, 6], key=0)
    >>> curve.sizes.tolist(), curve.power.tolist()
    ([5, 6], [0.0, 1.0])
    """

    power: Array
    """The share of simulations that rejected, at each size."""
    _sizes: tuple[int, ...] = field(metadata=STATIC)
    _statistic: str = field(metadata=STATIC)
    _kind: str = field(metadata=STATIC)
    alpha: float = field(metadata=STATIC)
    alternative: str = field(metadata=STATIC)
    n_simulations: int = field(metadata=STATIC)

    _reported = ("sizes", "power", "se", "alpha", "alternative", "n_simulations")

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each sample."""
        return np.array(self._sizes)

    @property
    def se(self) -> Array:
        """The Monte Carlo standard error of `power`. It leaves out the pilot's own error."""
        return (self.power * (1 - self.power) / self.n_simulations) ** 0.5

    def plot(self, ax: Ax = None) -> Ax:
        """Draw the power against the size, with bars of two standard errors.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Axes
        """
        self._require_single()
        return self._captioned(
            plots.power_curve(ax, self.sizes, self.power, self.se, self.alpha, self._statistic)
        )

    def _is_single(self) -> bool:
        return has_rank(self.power, 1)

    def _tidy(self) -> dict[str, Any]:
        return {"size": self.sizes, "power": np.array(self.power), "se": np.array(self.se)}

    def _table(self) -> Table:
        rows = zip(self._sizes, self.power, self.se, strict=True)
        cells = [
            ["size", "power", "se"],
            *([f"{n:,}", f"{p:.3f}", f"{se:.3f}"] for n, p, se in rows),
        ]
        note = (
            f"kind: {self._kind}; alpha: {self.alpha:g}; alternative: {self.alternative}; "
            f"{self.n_simulations:,} simulations a size"
        )
        title = f"Power of the permutation test of {self._statistic}"
        return LabelledTable(title, (), {}, [note], cells=cells)
