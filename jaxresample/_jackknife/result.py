"""The results of the jackknife, and of the methods that find influence values."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import field, replace
from typing import Any, ClassVar

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, is_traced, matmul, namespace
from jaxresample._base.errors import collected_doubts
from jaxresample._engine.later import Later
from jaxresample._engine.memory import require_covariance_memory
from jaxresample._jackknife import chain_rule
from jaxresample._results import checks, mapping, plots
from jaxresample._results.base import STATIC, ResamplingResult, StatisticResult, pytree
from jaxresample._results.doubts import Doubts
from jaxresample._results.intervals import (
    Bound,
    Interval,
    Tails,
    ends_columns,
    student_bound,
    total_error,
)
from jaxresample._results.moments import Moments, Products, deviations, length
from jaxresample._results.table import Table

_CHEAP_TO_PRINT = 1000


class StudentResult(StatisticResult):
    """A result whose variance is a sum over independent samples, with a Student t interval."""

    @property
    def se(self) -> PyTree:
        """The standard error of the estimate, shaped like it."""
        return self._layout.unflatten(self._se)

    def ci(self, level: float = 0.95, alternative: str = "two-sided") -> Interval:
        """Return Student's t interval on n - 1 degrees of freedom, or Welch's for several samples.

        Parameters
        ----------
        level, alternative
            As for `BootstrapResult.ci`.

        Returns
        -------
        Interval
            For `jackknife`, it is centred on the bias-corrected estimate.

        Examples
        --------
        >>> import numpy as np, jaxresample as jrs
        >>> low, high = jrs.jackknife(np.mean, [1.0, 2.0, 6.0]).ci(0.9)
        >>> print(f"{low:.2f} {high:.2f}")
        -1.46 7.46
        """
        return Tails.read(level, alternative).interval(self._bound(), self._layout)

    def to_dict(self) -> dict[str, Any]:
        """Return the summaries as plain Python numbers and lists, ready for JSON.

        Returns
        -------
        dict
            An entry for each summary, the 95% interval as ``"ci"``, and any ``"doubts"``.
        """
        return self._as_dict(ci={"level": 0.95, **self.ci()._asdict()})

    @property
    def _se(self) -> Array:
        return total_error(self._errors())

    def _overview(self, kind: str, ax: plots.Ax, x: plots.Axis) -> plots.Ax:
        interval = ("95% t interval", *Tails.read().ends(self._bound()))
        return self._plot_overview(kind, ax, self._se, interval, x)

    def _errors(self) -> list[Array]:
        """Return each sample's share of the standard error."""
        raise NotImplementedError

    def _bound(self) -> Bound:
        raise NotImplementedError


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _by_sample(values: Array, counts: tuple[int, ...]) -> list[Array]:
    return namespace(values).split(values, np.cumsum(counts)[:-1].tolist(), axis=-2)


@pytree
class JackknifeResult(StudentResult, ResamplingResult):
    """The result of `jackknife`: the statistic with rows left out, and its error.

    Attributes
    ----------
    estimate
        The statistic on the sample.
    replicates, pseudo_values
        One for each deletion. Independent samples, or strata, follow one another along axis 0.
    se, cov, bias, bias_corrected
        The estimate's standard error, covariance and bias, and the estimate less that bias.
    d
        How many rows, or clusters, each replicate leaves out.
    n_failed
        How many replicates had a NaN or infinite component.
    """

    _replicates: Array
    d: int = field(metadata=STATIC)
    """How many rows, or clusters, each replicate leaves out."""
    _units: tuple[int, ...] = field(metadata=STATIC)
    """The rows or clusters of each sample, or of each stratum."""
    _counts: tuple[int, ...] = field(metadata=STATIC)
    """The replicates of each."""
    _degrees: int | None = field(default=None, metadata=STATIC)
    """A stratified design's degrees of freedom."""
    _block_sizes: tuple[int, ...] = field(default=(), metadata=STATIC)

    _reported = ("estimate", "se", "bias", "bias_corrected", "d", "n_failed")

    @property
    def cov(self) -> Array:
        """The covariance matrix of the estimate's components."""
        require_covariance_memory(self._layout.size)
        matrix = _total(factor * Products.of(gaps).covariance(0) for factor, gaps in self._gaps())
        checks.warn_if_out_of_range(matrix, lambda: self._se)
        return self._layout.unflatten_matrix(matrix)

    @property
    def pseudo_values(self) -> PyTree:
        """The values (n t - (n - d) t(i)) / d, with n the size of row i's sample."""
        parts = [self._estimate[..., None, :] - factor * gaps for factor, gaps in self._gaps()]
        return self._layout.unflatten(namespace(parts).concatenate(parts, axis=-2))

    def _method_of_groups(self) -> tuple[str, list[str]]:
        return "Jackknife" if self.d == 1 else f"Delete-{self.d} jackknife", []

    def map(self, f: Callable[[PyTree], PyTree]) -> "JackknifeResult":
        """Return the result that ``f(statistic(...))`` would have given, with no new resampling.

        Parameters
        ----------
        f
            It gets one value of the statistic, in its own structure, and may return any other.

        Returns
        -------
        JackknifeResult

        Examples
        --------
        >>> import numpy as np, jaxresample as jrs
        >>> round(float(jrs.jackknife(np.mean, [1.0, 2.0, 6.0]).map(lambda m: 2 * m).se), 3)
        3.055
        """
        layout, estimate, (replicates,), _ = mapping.apply(
            f, self._layout, self._estimate, [self._replicates]
        )
        result = replace(self, _layout=layout, _estimate=estimate, _replicates=replicates)
        with collected_doubts() as doubts:
            checks.warn_of_failures(layout, estimate, result.n_failed, len(replicates))
        return replace(result, _doubts=Doubts((*self._doubts.apart_from_failures(), *doubts)))

    def plot(
        self,
        ax: plots.Ax = None,
        *,
        inflate: bool = False,
        kind: str | None = None,
        x: plots.Axis = None,
    ) -> plots.Ax:
        """Draw the replicates, or all components with their intervals.

        Parameters
        ----------
        ax
            Where to draw: matplotlib Axes, one for each panel. The default is a new figure.
        inflate
            Whether to stretch them by sqrt(n - 1) about their mean, to the bootstrap's scale.
        kind
            A "histogram" of the replicates, a "forest" of the components, or a curve's "band".
        x
            The place of each of a curve's components on its own axis.

        Returns
        -------
        Axes, or an array of them
        """
        self._require_single()
        if (kind := plots.choose_kind(self._layout, kind, x, "histogram")) in plots.OVERVIEWS:
            return self._overview(kind, ax, x)
        replicates, name = self._replicates, "jackknife replicates"
        if inflate:
            means = [moments.average[None] for _, moments in self._moments()]
            stretched = [
                mean + math.sqrt(factor) * (gaps - mean)
                for mean, (factor, gaps) in zip(means, self._gaps(), strict=True)
            ]
            replicates, name = self._estimate[None] + np.concatenate(stretched), f"inflated {name}"
        return self._captioned(
            plots.histograms(ax, self._layout, replicates, self._estimate, name=name)
        )

    def _samples(self) -> list[tuple[float, Array]]:
        """Return, for each sample, the factor (n - d) / d and its replicates."""
        parts = _by_sample(self._replicates, self._counts)
        return [((n - self.d) / self.d, each) for n, each in zip(self._units, parts, strict=True)]

    def _gaps(self) -> list[tuple[float, Array]]:
        return [(factor, deviations(each, self._estimate)) for factor, each in self._samples()]

    def _moments(self) -> list[tuple[float, Moments]]:
        return [(factor, Moments.around(each, self._estimate)) for factor, each in self._samples()]

    def _bias_and_errors(self) -> tuple[Array, list[Array]]:
        samples = self._moments()
        bias = _total(factor * moments.average for factor, moments in samples)
        return bias, [math.sqrt(factor) * moments.spread(0) for factor, moments in samples]

    @property
    def _bias(self) -> Array:
        return self._bias_and_errors()[0]

    def _errors(self) -> list[Array]:
        return self._bias_and_errors()[1]

    def _bound(self) -> Bound:
        bias, errors = self._bias_and_errors()
        if self._degrees:
            return student_bound(self._estimate - bias, [total_error(errors)], [self._degrees])
        return student_bound(self._estimate - bias, errors, [units - 1 for units in self._units])

    def _table(self) -> Table:
        method, _ = self._method_of_groups()
        failed = f"; {int(self.n_failed):,} failed" if self.n_failed else ""
        columns = {"se": self._se, "bias": self._bias, **ends_columns(self._bound())}
        degrees = f" on {self._degrees:,} degrees of freedom" if self._degrees else ""
        sizes = " and ".join(f"{size:,}" for size in dict.fromkeys(self._block_sizes))
        note = f"{sum(self._counts):,} replicates; t interval{degrees}{failed}"
        return self._tabulate(method, columns, note, *[f"Blocks of {sizes} rows."] * bool(sizes))


@jax.tree_util.register_pytree_node_class
class DeferredArray:
    """An array that is computed when it is first read, flattened or stored."""

    def __init__(self, compute: Callable[[], Array]) -> None:
        self._compute = Later(compute)
        self._value: Array | None = None

    def value(self) -> Array:
        if self._value is None or is_traced(self._value):  # It may belong to a branch.
            self._value = self._compute()
        return self._value

    def tree_flatten(self) -> tuple[list[Array], None]:
        return [self.value()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Array]) -> "DeferredArray":
        return cls(lambda: leaves[0])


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
        return self._layout.unflatten_matrix(_total(matmul(x.mT, x) for x in self._shares()))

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
        return [each / each.shape[-2] for each in _by_sample(self._influence, self._sizes)]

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

    _bias: DeferredArray

    _reported = ("estimate", "se", "bias")
    _method = "Infinitesimal jackknife"

    @property
    def bias(self) -> PyTree:
        """The bias. It costs a second derivative for each row, so it is computed on first use."""
        return self._layout.unflatten(self._bias.value())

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
                f, self._layout, self._estimate, self._influence, self._sizes, self._bias.value
            )
        return replace(
            self,
            _layout=layout,
            _estimate=estimate,
            _influence=influence,
            _bias=DeferredArray(bias),
            _doubts=Doubts((*self._doubts.apart_from_failures(), *doubts)),
        )

    def _columns(self) -> dict[str, Array]:
        cheap = sum(self._sizes) <= _CHEAP_TO_PRINT
        return super()._columns() | ({"bias": self._bias.value()} if cheap else {})

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "_bias": jax.device_get(self._bias.value())}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "InfinitesimalResult":
        return cls(**{**state, "_bias": DeferredArray(lambda: state["_bias"])})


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
