"""The forest plot: a row for each group or component, with its estimate and interval."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxresample._results.plots import _MOST_PANELS, _literal, _panels, _shortened

_MOST_TICKS = 50
_COLUMNS = 4
_INCHES_A_ROW = 0.2


def forest(
    ax: Any,
    labels: Sequence[str],
    components: Mapping[str, np.ndarray],
    title: str,
    by: str,
    interval: str,
    notes: int,
) -> Any:
    """A panel for each component, whose rows hold a label's place, the estimate and both ends.

    A new figure leaves room for so many ``notes`` below it.
    """
    shown = list(components)[:_MOST_PANELS]
    columns, rows = min(len(shown), _COLUMNS), math.ceil(len(shown) / _COLUMNS)
    panels = _panels(ax, len(shown), columns)
    most_ticks = _MOST_TICKS // rows
    stride = math.ceil(len(labels) / most_ticks)
    ticks = range(0, len(labels), stride)
    names = [_shortened(labels[at], 40) for at in ticks]
    crowded = len(labels) > 2 * most_ticks
    for at, (panel, name) in enumerate(zip(panels.flat, shown, strict=False)):
        places, estimate, low, high = components[name].T
        panel.hlines(places, low, high, color="C0", linewidth=0.7 if crowded else 1.8)
        panel.plot(estimate, places, "o", color="black", markersize=1.5 if crowded else 4)
        _draw_open_ends(panel, places, low, high)
        panel.set_yticks(ticks, names if ax is not None or at % columns == 0 else [])
        panel.set(ylim=(len(labels) - 0.4, -0.6), xlabel=interval)
        panel.set_title(_shortened(name if len(components) > 1 else title))
        panel.grid(axis="x", alpha=0.3)
    panels.flat[0].set_ylabel(_literal(by) + f" (one in {stride} is named)" * (stride > 1))
    if ax is None:
        figure = panels.flat[0].figure
        height = rows * (1.6 + _INCHES_A_ROW * min(len(labels), most_ticks)) + 0.6 * notes
        figure.set_size_inches(3 + 3 * columns + 0.05 * max(map(len, names)), height)
        if len(components) > 1:
            more = f" (first {len(shown)} of {len(components)})" * (len(shown) < len(components))
            figure.suptitle(_literal(title) + more)
    return panels.flat[0] if len(shown) == 1 else panels


def _draw_open_ends(panel: Any, places: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """An infinite interval runs to the edge of the panel."""
    endless = np.isinf(low) | np.isinf(high)
    if endless.any():
        limits = panel.get_xlim()
        ends = np.clip([low[endless], high[endless]], *limits)
        panel.hlines(places[endless], *ends, color="C0", linestyle=":")
        panel.set_xlim(limits)
