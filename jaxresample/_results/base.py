"""What all results share: immutability, pytrees, printing, dicts and frames."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxresample._arrays import Array, Tree, is_traced
from jaxresample._engine.settings import with_own_settings
from jaxresample._results import plots
from jaxresample._results.frames import frame
from jaxresample._results.layout import Layout
from jaxresample._results.storage import Stored, fields_of
from jaxresample._results.table import Table

_T = TypeVar("_T")

SUMMARIES = ("estimate", "se", "bias", "low", "high", "pvalue")

STATIC = {"static": True}
LIVE = {"live": True}
"""Marks a field that holds compiled work, which pickling and flattening leave behind."""
SIZED = {"sized": True}
"""Marks a field whose shape follows the sample. Flattening leaves it, so that results stack."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[_T]) -> type[_T]:
    """Make a frozen dataclass, registered with JAX."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)

    def marked(mark: dict[str, bool]) -> list[str]:
        return [field.name for field in fields_of(cls) if field.metadata == mark]

    return jax.tree_util.register_dataclass(
        cls, marked({}), marked(STATIC), marked(LIVE) + marked(SIZED)
    )


class Doubts(tuple[str, ...]):
    """All compare equal, so that results keep one tree structure whatever was doubted."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Doubts)

    def __hash__(self) -> int:
        return 0


@pytree
class Result(Stored):
    _doubts: tuple[str, ...] = dataclasses.field(default=(), kw_only=True, metadata=STATIC)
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
        object.__setattr__(self, "_doubts", Doubts(self._doubts))
        for field in fields_of(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                view = value.view()
                view.flags.writeable = False
                object.__setattr__(self, field.name, view)

    def to_dict(self) -> dict[str, Any]:
        """The summaries, as plain Python numbers and lists, and any ``"doubts"``."""
        return self._as_dict()

    def to_frame(self, *args: Any, **kwargs: Any) -> Any:
        """A data frame with a row for each component. It takes the arguments of ``ci``.

        The columns are any groups' labels, then name, estimate and whichever of se, bias, low,
        high and pvalue apply. polars in gives polars out; otherwise pandas.
        """
        self._require_single()
        if (args or kwargs) and not self._has_intervals():
            raise TypeError(
                f"{type(self).__name__} has no interval, so call to_frame() with no arguments."
            )
        return frame(self._library, self._tidy(*args, **kwargs))

    def _has_intervals(self) -> bool:
        return hasattr(self, "ci")

    def _tidy(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """The columns of `to_frame`."""
        raise NotImplementedError

    def _as_dict(self, *doubts: str, **more: Any) -> dict[str, Any]:
        summaries = plain({name: getattr(self, name) for name in self._reported} | more)
        doubts = (*self._doubts, *doubts)
        return summaries | {"doubts": list(doubts)} if doubts else summaries

    def _doubting(self, doubts: Sequence[str]) -> Self:
        return dataclasses.replace(self, _doubts=(*self._doubts, *doubts)) if doubts else self

    def _answering_in(self, library: str) -> Self:
        return self if library == self._library else dataclasses.replace(self, _library=library)

    def _captioned(self, panels: Any, *doubts: str) -> Any:
        plots.caption(panels, (*self._doubts, *doubts))
        return panels

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "_doubts": tuple(self._doubts)}

    @with_own_settings
    def _shown(self) -> Table:
        table = self._table()
        return dataclasses.replace(table, doubts=(*self._doubts, *table.doubts))

    def _table(self) -> Table:
        raise NotImplementedError

    def _is_single(self) -> bool:
        """Whether this is one concrete result, not a trace or a batch from ``vmap``."""
        raise NotImplementedError

    def _require_single(self) -> None:
        if not self._is_single():
            raise ValueError(
                "This result is traced, or a batch from vmap. Return it from the transformation, "
                "and pick one with jax.tree.map(lambda x: x[0], result)."
            )

    def __repr__(self) -> str:
        if not self._is_single():
            return f"<{type(self).__name__}, traced or batched>"
        return self._shown().text()

    def _repr_html_(self) -> str | None:
        return self._shown().html() if self._is_single() else None


@pytree
class StatisticResult(Result):
    """A result about a statistic, whose components lie along the last axis of every field."""

    _layout: Layout = dataclasses.field(metadata=STATIC)
    _estimate: Array

    @property
    def estimate(self) -> Tree:
        """The statistic on the sample."""
        return self._layout.unflatten(self._estimate)

    def _is_single(self) -> bool:
        return has_rank(self._estimate, 1)

    def _tidy(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        names = [label or self._layout.title for label in self._layout.labels()]
        return {"name": names, **self._numbers(*args, **kwargs)}

    def _numbers(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """Those of `SUMMARIES` that apply, each as a flat vector."""
        found = {name: getattr(self, name) for name in SUMMARIES if name in self._reported}
        if ci := getattr(self, "ci", None):
            found |= ci(*args, **kwargs)._asdict()
        return {
            name: self._layout.flatten(jax.device_get(found[name]), float)
            for name in SUMMARIES
            if name in found
        }

    def _tabulate(self, method: str, columns: dict[str, Array], *notes: str) -> Table:
        title = f"{method} of {self._layout.title}"
        return Table(title, self._layout.labels(), {"estimate": self._estimate, **columns}, notes)


def has_rank(value: Any, rank: int) -> bool:
    concrete = isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value)
    return concrete and value.ndim == rank


def plain(tree: Tree) -> Tree:
    def unwrap(leaf: Any) -> Any:
        return leaf.tolist() if hasattr(leaf, "tolist") and not is_traced(leaf) else leaf

    return (
        {key: plain(value) for key, value in tree.items()}
        if isinstance(tree, dict)
        else jax.tree.map(unwrap, tree)
    )
