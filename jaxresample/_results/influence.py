"""The results of the influence methods."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar

import jax

from jaxresample._arrays import Array, Tree, matmul, root
from jaxresample._engine.memory import require_matrix_room
from jaxresample._results import overview, plots
from jaxresample._results.base import STATIC, StatisticResult, pytree
from jaxresample._results.intervals import Bound, ends_columns, student_bound
from jaxresample._results.jackknife import StudentResult, by_sample
from jaxresample._results.table import Table

_CHEAP_TO_PRINT = 1000


@jax.tree_util.register_pytree_node_class
class Deferred:
    """An array that is computed when it is first read, flattened or stored."""

    def __init__(self, compute: Callable[[], Array]) -> None:
        self._compute, self._value = compute, None

    def value(self) -> Array:
        if self._value is None:
            self._value = self._compute()
        return self._value

    def tree_flatten(self) -> tuple[list[Array], None]:
        return [self.value()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Array]) -> "Deferred":
        return cls(lambda: leaves[0])


@pytree
class InfluenceResult(StudentResult):
    """Influence values. Independent samples follow one another along axis 0."""

    _influence: Array
    _sizes: tuple[int, ...] = field(metadata=STATIC)

    _reported: ClassVar[tuple[str, ...]] = ("estimate", "se")
    _method = "Positive jackknife"

    @property
    def influence(self) -> Tree:
        """How fast the statistic changes as mass moves to each row."""
        return self._layout.unflatten(self._influence)

    @property
    def cov(self) -> Array:
        require_matrix_room(self._layout.size)
        return self._layout.unflatten_matrix(sum(matmul(x.mT, x) for x in self._shares()))

    def plot(self, ax: Any = None, *, kind: str | None = None, x: Any = None) -> Any:
        """Draw each row's "influence", a "forest", or a curve's "band" along ``x``."""
        self._require_single()
        if (kind := overview.choose(self._layout, kind, x, "influence")) in overview.KINDS:
            return self._overview(kind, ax, x)
        return self._captioned(plots.influence_values(ax, self._layout, self._influence))

    def _shares(self) -> list[Array]:
        return [each / each.shape[-2] for each in by_sample(self._influence, self._sizes)]

    def _errors(self) -> list[Array]:
        return [root((share**2).sum(axis=-2)) for share in self._shares()]

    def _bound(self) -> Bound:
        return student_bound(self._estimate, self._errors(), [size - 1 for size in self._sizes])

    def _columns(self) -> dict[str, Array]:
        return {"se": self._se}

    def _table(self) -> Table:
        columns = {**self._columns(), **ends_columns(self._bound())}
        return self._tabulate(self._method, columns, f"{sum(self._sizes):,} rows; t interval")


@pytree
class InfinitesimalResult(InfluenceResult):
    """Exact influence values, and the bias from second derivatives."""

    _bias: Deferred

    _reported = ("estimate", "se", "bias")
    _method = "Infinitesimal jackknife"

    @property
    def bias(self) -> Tree:
        """It costs one second derivative a row, so it is computed on first use."""
        return self._layout.unflatten(self._bias.value())

    def _columns(self) -> dict[str, Array]:
        cheap = sum(self._sizes) <= _CHEAP_TO_PRINT
        return super()._columns() | ({"bias": self._bias.value()} if cheap else {})

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "_bias": jax.device_get(self._bias.value())}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "InfinitesimalResult":
        return cls(**{**state, "_bias": Deferred(lambda: state["_bias"])})


@pytree
class InfluenceCurves(StatisticResult):
    """The statistic as the mass on one row varies, for each row."""

    masses: Array
    _values: Array

    _reported = ("estimate", "masses", "values")

    @property
    def values(self) -> Tree:
        """Shape (rows, masses, ...)."""
        return self._layout.unflatten(self._values)

    def plot(self, ax: Any = None, *, rows: Any = None) -> Any:
        """Draw a grid with one panel a row: ``rows``, or the 25 that move the statistic most.

        Given a single ``ax``, draw all the curves on it.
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
