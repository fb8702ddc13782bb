"""The results of the methods that find influence values."""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import ClassVar

from jaxresample._base.arrays import Array, PyTree, matmul
from jaxresample._base.errors import collected_doubts
from jaxresample._engine.later import Later
from jaxresample._engine.memory import require_covariance_memory
from jaxresample._jackknife import chain_rule
from jaxresample._jackknife.result import StudentResult, by_sample, total
from jaxresample._results import plots
from jaxresample._results.base import STATIC, StatisticResult, pytree
from jaxresample._results.doubts import Doubts
from jaxresample._results.intervals import (
    Bound,
    ends_columns,
    student_bound,
)
from jaxresample._results.moments import length
from jaxresample._results.table import Table

_CHEAP_TO_PRINT = 1000


@pytree
class InfluenceResult(StudentResult):
    """The result of `positive_jackknife`: influence values, and the error that they imply.

    Attributes
    ----------
    estimate
        The statistic on the sample.
    influence
        One value for each row. Independent samples follow one another along axis 0.
    se, cov
        The estimate's standard error and covariance.
    """

    _influence: Array
    _sizes: tuple[int, ...] = field(metadata=STATIC)
    _unit: str = field(default="row", kw_only=True, metadata=STATIC)
    """What has an influence value: a row, or a cluster."""

    _reported: ClassVar[tuple[str, ...]] = ("estimate", "se")
    _method = "Positive jackknife"

    @property
    def influence(self) -> PyTree:
        """How fast the statistic changes as mass moves to each row, or to each cluster."""
        return self._layout.unflatten(self._influence)

    @property
    def cov(self) -> Array:
        """The covariance matrix of the estimate's components."""
        require_covariance_memory(self._layout.size)
        return self._layout.unflatten_matrix(total(matmul(x.mT, x) for x in self._shares()))

    def plot(
        self, ax: plots.Ax = None, *, kind: str | None = None, x: plots.Axis = None
    ) -> plots.Ax:
        """Draw the influence values, or all components with their intervals.

        Parameters
        ----------
        ax
            Where to draw: matplotlib Axes, one for each panel. The default is a new figure.
        kind
            Each row's "influence", a "forest" of the components, or a curve's "band".
        x
            The place of each of a curve's components on its own axis.

        Returns
        -------
        Axes, or an array of them
        """
        self._require_single()
        if (kind := plots.choose_kind(self._layout, kind, x, "influence")) in plots.OVERVIEWS:
            return self._overview(kind, ax, x)
        return self._captioned(
            plots.influence_values(ax, self._layout, self._influence, self._unit)
        )

    def _shares(self) -> list[Array]:
        return [each / each.shape[-2] for each in by_sample(self._influence, self._sizes)]

    def _errors(self) -> list[Array]:
        return [length(share) for share in self._shares()]

    def _bound(self) -> Bound:
        return student_bound(self._estimate, self._errors(), [size - 1 for size in self._sizes])

    def _columns(self) -> dict[str, Array]:
        return {"se": self._se}

    def _table(self) -> Table:
        columns = {**self._columns(), **ends_columns(self._bound())}
        note = f"{sum(self._sizes):,} {self._unit}s; t interval"
        return self._tabulate(self._method, columns, note)


@pytree
class InfinitesimalResult(InfluenceResult):
    """The result of `infinitesimal_jackknife`: an `InfluenceResult` that also has a bias.

    Attributes
    ----------
    estimate, influence, se, cov
        As in `InfluenceResult`. Clusters have one influence value each, in the order of their
        first rows.
    bias
        From second derivatives, which are computed on first use.
    """

    _bias: Array

    _deferred = ("_bias",)
    _reported = ("estimate", "se", "bias")
    _method = "Infinitesimal jackknife"

    @property
    def bias(self) -> PyTree:
        """The bias. It costs a second derivative for each row, so it is computed on first use."""
        return self._layout.unflatten(self._bias)

    def map(self, f: Callable[[PyTree], PyTree]) -> "InfinitesimalResult":
        """Return the result that ``f(statistic(...))`` would have given, by the chain rule.

        Parameters
        ----------
        f
            It gets one value of the statistic, in its own structure, and may return any other.
            JAX must be able to differentiate it.

        Returns
        -------
        InfinitesimalResult
            Its standard error is that of the delta method.

        Examples
        --------
        >>> import jax.numpy as jnp, jaxresample as jrs
        >>> jrs.infinitesimal_jackknife(jnp.mean, [1.0, 2.0, 6.0]).map(jnp.square).influence.round()
        array([-12.,  -6.,  18.])
        """
        with collected_doubts() as doubts:
            layout, estimate, influence, bias = chain_rule.apply(
                f, self._layout, self._estimate, self._influence, self._sizes, lambda: self._bias
            )
        return self._with(
            _layout=layout,
            _estimate=estimate,
            _influence=influence,
            _bias=Later(bias),
            _doubts=Doubts((*self._doubts.apart_from_failures(), *doubts)),
        )

    def _columns(self) -> dict[str, Array]:
        cheap = sum(self._sizes) <= _CHEAP_TO_PRINT
        return super()._columns() | ({"bias": self._bias} if cheap else {})


@pytree
class InfluenceCurves(StatisticResult):
    """The result of `influence_curves`: the statistic as the mass on each row varies.

    Attributes
    ----------
    estimate
        The statistic on the sample.
    masses
        The masses that each row was given in turn.
    values
        The statistic for each row and mass, of shape (rows, masses, ...).
    """

    masses: Array
    _values: Array

    _reported = ("estimate", "masses", "values")

    @property
    def values(self) -> PyTree:
        """The statistic for each row and mass, of shape (rows, masses, ...)."""
        return self._layout.unflatten(self._values)

    def plot(self, ax: plots.Ax = None, *, rows: Sequence[int] | Array | None = None) -> plots.Ax:
        """Draw a grid with a panel for each row.

        Parameters
        ----------
        ax
            One matplotlib Axes for each row, or one for all curves. The default is a new figure.
        rows
            Which rows to draw. The default is the 25 that move the statistic most.

        Returns
        -------
        Axes, or an array of them
        """
        self._require_single()
        return self._captioned(
            plots.influence_curves(
                ax, self._layout, self.masses, self._values, self._estimate, rows
            )
        )

    def _table(self) -> Table:
        columns = {
            "lowest": self._values.min(axis=(0, 1)),
            "highest": self._values.max(axis=(0, 1)),
        }
        note = (
            f"{len(self._values):,} rows; masses {self.masses.min():.3g} to {self.masses.max():.3g}"
        )
        return self._tabulate("Influence curves", columns, note)
