"""The base classes of results: frozen pytrees that print, pickle, and give dicts and frames."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, is_traced, namespace
from jaxresample._base.errors import Doubt
from jaxresample._engine.later import now
from jaxresample._engine.settings import with_own_settings
from jaxresample._results import plots
from jaxresample._results.doubts import Doubts
from jaxresample._results.layout import Layout
from jaxresample._results.multiplicity import adjustment
from jaxresample._results.plots import Ax, Axis, LabelledInterval
from jaxresample._results.storage import Stored, fields_of
from jaxresample._results.table import Table, frame

_T = TypeVar("_T")
_Panels = TypeVar("_Panels", bound=Ax)

SUMMARIES = ("estimate", "se", "bias", "low", "high", "pvalue")

STATIC = {"static": True}
"""Marks a field that is part of the tree structure, and is never traced."""
LIVE = {"live": True}
"""Marks a field that holds compiled work, which pickling and flattening leave behind."""
SIZED = {"sized": True}
"""Marks a field whose shape follows the sample. Flattening leaves it, so that results stack."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[_T]) -> type[_T]:
    """Make a frozen dataclass, registered with JAX.

    The fields that it names in ``_deferred`` may be given a `Later`. Flattening reads them.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)

    def marked(mark: dict[str, bool]) -> list[str]:
        return [field.name for field in fields_of(cls) if field.metadata == mark]

    for name in vars(cls).get("_deferred", ()):
        setattr(cls, name, _Deferred(name))
    return jax.tree_util.register_dataclass(
        cls, marked({}), marked(STATIC), marked(LIVE) + marked(SIZED)
    )


@dataclasses.dataclass
class _Deferred:
    """A field that may be given a `Later`, and then reads as its value."""

    name: str

    def __get__(self, result: object, owner: type | None = None) -> object:
        return self if result is None else now(vars(result)[self.name])

    def __set__(self, result: object, value: object) -> None:
        vars(result)[self.name] = value


@pytree
class Result(Stored):
    """The base of every result. A subclass supplies `_table`, `_tidy` and `_is_single`."""

    _doubts: Doubts = dataclasses.field(default=Doubts(), kw_only=True)
    """The warnings of the call that made it."""
    _library: str = dataclasses.field(default="pandas", kw_only=True, metadata=STATIC)
    """Whose data frames it gives."""

    _reported: ClassVar[tuple[str, ...]]
    """The attributes that `to_dict` gives."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Summaries of traced results are JAX code that runs after the call has ended.
        for name, member in list(vars(cls).items()):
            if isinstance(member, property) and name[0] != "_" and member.fget:
                setattr(cls, name, property(with_own_settings(member.fget)))
            elif inspect.isfunction(member) and name[0] != "_":
                setattr(cls, name, with_own_settings(member))

    def __post_init__(self) -> None:
        if type(self._doubts) is tuple:  # As it is stored.
            object.__setattr__(self, "_doubts", Doubts(self._doubts))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = view = value.view()
                view.flags.writeable = False

    def to_dict(self) -> dict[str, Any]:
        """Return the summaries as plain Python numbers and lists, ready for JSON.

        Returns
        -------
        dict
            An entry for each summary, and ``"doubts"`` if the call warned of any.
        """
        return self._as_dict()

    def to_frame(self, *args: Any, adjust: str | None = None, **kwargs: Any) -> Any:
        """Return a data frame with a row for each component.

        Parameters
        ----------
        *args, **kwargs
            As for ``ci``, if the result has an interval: ``level``, ``method`` and so on.
        adjust : {"holm", "bh", "by", "bonferroni"}, optional
            Give each row's ``pvalue``, and as ``pvalue_adjusted`` the same adjusted over all the
            rows: by Holm's or Bonferroni's rule for the chance of any false rejection, or by
            Benjamini and Hochberg's or Yekutieli's for the false discovery rate. A bootstrap tests
            against zero, by the interval's ``method`` and ``alternative``.

        Returns
        -------
        pandas.DataFrame or polars.DataFrame
            polars if the data came from polars. The columns are any groups' labels, then name,
            estimate and whichever of se, bias, low, high, pvalue and pvalue_adjusted apply.

        Examples
        --------
        >>> import jaxresample as jrs
        >>> list(jrs.jackknife(jrs.stats.mean, [1.0, 2.0, 6.0]).to_frame(level=0.9))
        ['name', 'estimate', 'se', 'bias', 'low', 'high']
        """
        self._require_single()
        if (args or kwargs) and not self._has_intervals():
            raise TypeError(
                f"{type(self).__name__} has no interval, so call to_frame() with no arguments."
            )
        if adjust is None:
            return frame(self._library, self._tidy(*args, **kwargs))
        rule, pvalues = adjustment(adjust), self._pvalues(*args, **kwargs)
        tested = {"pvalue": pvalues, "pvalue_adjusted": rule(pvalues)}
        return frame(self._library, self._tidy(*args, **kwargs) | tested)

    def _pvalues(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return a p-value for each row of `to_frame`, given the arguments of ``ci``."""
        raise lacks_pvalues(self)

    def _has_intervals(self) -> bool:
        return hasattr(self, "ci")

    def _tidy(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Return the columns of `to_frame`."""
        raise NotImplementedError

    def _as_dict(self, *doubts: str, **more: PyTree) -> dict[str, Any]:
        summaries = _as_python({name: getattr(self, name) for name in self._reported} | more)
        doubts = (*self._warnings(), *doubts)
        return summaries | {"doubts": list(doubts)} if doubts else summaries

    def _warnings(self) -> list[str]:
        """Return the doubts that it shows."""
        return self._doubts.texts()

    def _doubting(self, doubts: Sequence[Doubt]) -> Self:
        """Return a copy that also shows ``doubts``."""
        return self._with(_doubts=Doubts((*self._doubts, *doubts))) if doubts else self

    def _answering_in(self, library: str) -> Self:
        """Return a copy whose `to_frame` uses ``library``."""
        return self if library == self._library else self._with(_library=library)

    def _with(self, **changes: Any) -> Self:
        """Return a changed copy. `dataclasses.replace` would read the deferred fields."""
        return type(self)(**{x.name: vars(self)[x.name] for x in fields_of(self)} | changes)

    def _captioned(self, panels: _Panels, *doubts: str) -> _Panels:
        """Write the result's doubts, and any others, under a plot."""
        plots.caption(panels, (*self._warnings(), *doubts))
        return panels

    def _state(self) -> dict[str, Any]:
        doubts = self._doubts.texts() if self._is_single() else self._doubts
        return {**super()._state(), "_doubts": tuple(doubts)}

    @with_own_settings
    def _shown(self) -> Table:
        table = self._table()
        return dataclasses.replace(table, doubts=(*self._warnings(), *table.doubts))

    def _table(self) -> Table:
        """Return what printing shows."""
        raise NotImplementedError

    def _is_single(self) -> bool:
        """Whether this is one concrete result, not a trace or a batch from ``vmap``."""
        raise NotImplementedError

    def _require_single(self) -> None:
        if not self._is_single():
            raise ValueError(
                "This result is still inside jit or grad, or is a batch from vmap. Return it from "
                "that function first. From a batch, pick one: jax.tree.map(lambda x: x[0], result)."
            )

    def __repr__(self) -> str:
        if not self._is_single():
            return f"<{type(self).__name__}, inside jit or grad, or batched>"
        return self._shown().text()

    def _repr_html_(self) -> str | None:
        return self._shown().html() if self._is_single() else None


@pytree
class StatisticResult(Result):
    """A result about a statistic, whose components lie along the last axis of every field."""

    _layout: Layout = dataclasses.field(metadata=STATIC)
    _estimate: Array

    @property
    def estimate(self) -> PyTree:
        """The statistic on the sample."""
        return self._layout.unflatten(self._estimate)

    def _is_single(self) -> bool:
        return has_rank(self._estimate, 1)

    def _tidy(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        names = [label or self._layout.title for label in self._layout.labels()]
        return {"name": names, **self._numbers(*args, **kwargs)}

    def _numbers(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """Return those of `SUMMARIES` that apply, each as a flat vector."""
        found = {name: getattr(self, name) for name in SUMMARIES if name in self._reported}
        if ci := getattr(self, "ci", None):
            found |= ci(*args, **kwargs)._asdict()
        return {
            name: np.asarray(self._layout.flatten(jax.device_get(found[name]), float))
            for name in SUMMARIES
            if name in found
        }

    def _pvalues(self, *args: Any, **kwargs: Any) -> np.ndarray:
        if (pvalue := getattr(self, "pvalue", None)) is None:
            raise lacks_pvalues(self)
        if callable(pvalue) and (ci := getattr(self, "ci", None)):
            given = inspect.signature(ci).bind(*args, **kwargs).arguments
            shared = given.keys() & inspect.signature(pvalue).parameters
            pvalue = pvalue(**{name: given[name] for name in shared})
        return np.asarray(self._layout.flatten(jax.device_get(pvalue), float))

    def _plot_overview(
        self,
        kind: str,
        ax: Ax,
        se: Array,
        interval: LabelledInterval,
        x: Axis,
        doubts: Sequence[str] = (),
        simultaneous: bool = False,
    ) -> Ax:
        notes = len(self._warnings()) + len(doubts)
        panels = plots.overview(
            kind, ax, self._layout, self._estimate, se, interval, x, notes, simultaneous
        )
        return self._captioned(panels, *doubts)

    def _tabulate(self, method: str, columns: dict[str, Array], *notes: str) -> Table:
        title = f"{method} of {self._layout.title}"
        return Table(title, self._layout.labels(), {"estimate": self._estimate, **columns}, notes)


class ResamplingResult(StatisticResult):
    """A result whose replicates give a standard error and a bias."""

    _replicates: Array | None

    @property
    def replicates(self) -> PyTree:
        """The statistic on each resample, along a leading axis; None if they were not kept."""
        return None if self._replicates is None else self._layout.unflatten(self._replicates)

    @property
    def se(self) -> PyTree:
        """The standard error of the estimate, shaped like it."""
        return self._layout.unflatten(self._se)

    @property
    def bias(self) -> PyTree:
        """The bias of the estimate, shaped like it."""
        return self._layout.unflatten(self._bias)

    @property
    def bias_corrected(self) -> PyTree:
        """The estimate less its bias."""
        return self._layout.unflatten(self._estimate - self._bias)

    @property
    def n_failed(self) -> int | Array:
        """How many replicates had a NaN or infinite component, which the summaries leave out."""
        return count_of(self._failures)

    @property
    def _se(self) -> Array:
        raise NotImplementedError

    @property
    def _bias(self) -> Array:
        raise NotImplementedError

    @property
    def _failures(self) -> Array:
        xp = namespace(self._replicates)
        return (~xp.isfinite(self._replicates).all(axis=-1)).sum(axis=-1)


def lacks_pvalues(result: Result) -> TypeError:
    return TypeError(
        f"{type(result).__name__} has no p-values. Use jrs.bootstrap, or one of the tests."
    )


def count_of(count: Array) -> int | Array:
    """Return a concrete count as an int, and a traced or batched one as it is."""
    return int(count) if isinstance(count, np.ndarray | np.generic) and not count.ndim else count


def has_rank(value: object, rank: int) -> bool:
    """Return whether ``value`` is a concrete array with ``rank`` axes."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return False
    return not is_traced(value) and value.ndim == rank


def _as_python(tree: PyTree) -> PyTree:
    def unwrap(leaf: object) -> object:
        return leaf.tolist() if hasattr(leaf, "tolist") and not is_traced(leaf) else leaf

    return (
        {key: _as_python(value) for key, value in tree.items()}
        if isinstance(tree, dict)
        else jax.tree.map(unwrap, tree)
    )
