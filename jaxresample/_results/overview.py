"""All of a statistic's components in one panel: a forest of named ones, or a curve in its band."""

import datetime
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Array
from jaxresample._inputs.arguments import one_of
from jaxresample._results.base import StatisticResult
from jaxresample._results.forest import forest
from jaxresample._results.layout import Layout
from jaxresample._results.plots import _MOST_PANELS, _literal, _panels, _shortened

KINDS = ("forest", "band")

_MOST_TEXT_TICKS = 12


def choose(layout: Layout, kind: str | None, x: Any, *own: str) -> str:
    """The kind of plot. The first of a result's ``own`` kinds suits a few components."""
    if kind:
        kind = one_of("kind", kind, (*own, *KINDS))
        if x is not None and kind != "band":
            raise ValueError(f"x= is the axis of a curve, so drop it or kind={kind!r}.")
        return kind
    if x is not None or layout.grid is not None:
        return "band"
    if layout.size <= _MOST_PANELS:
        return own[0]
    return "forest" if _is_named(layout) else "band"


def draw(
    kind: str,
    ax: Any,
    result: StatisticResult,
    se: Array,
    interval: tuple[str, Array, Array],
    x: Any,
    doubts: Sequence[str] = (),
    simultaneous: bool = False,
) -> Any:
    layout, estimate = result._layout, np.asarray(result._estimate)
    if kind == "forest":
        label, *ends = interval
        rows = np.column_stack([np.arange(layout.size), estimate, *ends])
        names, notes = layout.labels(), len(result._doubts) + len(doubts)
        return forest(ax, names, {"": rows}, layout.title, "component", label, notes)
    if x is not None or simultaneous:
        return _curve(ax, layout, estimate, [interval], x)
    bands = [(f"± {k} se", estimate - k * se, estimate + k * se) for k in (1, 2)]
    return _curve(ax, layout, estimate, bands, x)


def _curve(
    ax: Any, layout: Layout, estimate: Array, bands: Sequence[tuple[str, Array, Array]], x: Any
) -> Any:
    places, name, texts = _axis(layout, x)
    (panel,) = _panels(ax, 1).flat
    order = np.argsort(places)
    for at, (label, *ends) in enumerate(bands, 1):
        shade = {"color": "C0", "alpha": 0.4 / at, "linewidth": 0}
        low, high = (np.asarray(end)[order] for end in ends)
        panel.fill_between(places[order], low, high, label=label, **shade)
    panel.plot(places[order], estimate[order], color="black", label="estimate")
    panel.set(title=_shortened(layout.title), xlabel=_literal(name))
    if texts:
        stride = -(-len(texts) // _MOST_TEXT_TICKS)
        panel.set_xticks(places[::stride], [_shortened(text, 24) for text in texts[::stride]])
    if texts or places.dtype.kind in "MO":
        for tick in panel.get_xticklabels():
            tick.set(rotation=30, ha="right")
    panel.legend()
    return panel


def _axis(layout: Layout, x: Any) -> tuple[np.ndarray, str, list[str]]:
    """Each component's place, the name of the axis, and its ticks if they are text."""
    if x is None:
        if layout.grid is None:
            return np.arange(layout.size), "component", []
        x = layout.grid
    if _has_several_keys(layout._skeleton()):
        raise ValueError(
            "x= needs components in a known order, and JAX sorts a dict's keys. Return an array, "
            "or order them first: map(lambda t: jnp.stack([t[key] for key in keys]))."
        )
    places, name = np.asarray(x), getattr(x, "name", None)
    if places.shape != (layout.size,):
        raise ValueError(
            f"x must hold one value for each of the {layout.size:,} components, not have shape "
            f"{places.shape}. Pass the grid that the statistic used, or pick the curve with map."
        )
    name = "x" if name is None or name == "" else str(name)
    if not isinstance(places[0], numbers.Number | datetime.date | np.number | np.datetime64):
        return np.arange(layout.size), name, list(map(str, places))
    return places, name, []


def _has_several_keys(tree: Any) -> bool:
    def is_such(node: Any) -> bool:
        return type(node) is dict and len(node) > 1

    return any(map(is_such, jax.tree.leaves(tree, is_such)))


def _is_named(layout: Layout) -> bool:
    """Whether the components have names, and not mere positions."""
    if len(layout.names) == layout.size:
        return True
    paths = [path for path, _ in jax.tree.leaves_with_path(layout._skeleton())]
    keys = (key for path in paths for key in path)
    return len(paths) > 1 and not all(isinstance(key, jax.tree_util.SequenceKey) for key in keys)
