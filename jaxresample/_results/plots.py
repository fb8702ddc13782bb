"""Drawing, with matplotlib imported only when it is needed."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxresample._arrays import Array
from jaxresample._results.layout import Layout
from jaxresample._results.pvalues import NullDistribution

_MOST_PANELS = 12
_MOST_CURVES = 25
_MOST_BINS = 60
_ACCENT = "C3"
_LETTERS_PER_INCH = 18


def histograms(
    ax: Any,
    layout: Layout,
    replicates: Array,
    estimate: Array,
    interval: tuple[str, Array, Array] | None = None,
    weights: Array = None,
    name: str = "replicates",
) -> Any:
    def draw(panel: Any, at: int) -> None:
        values = np.asarray(replicates[:, at])
        finite = np.isfinite(values)
        chances = None if weights is None else np.asarray(weights)[finite]
        if finite.any():
            bins = _bin_edges(values[finite])
            panel.hist(values[finite], bins, weights=chances, density=True, alpha=0.6, label=name)
        if interval is not None:
            label, low, high = interval
            if np.isinf([low[at], high[at]]).any():
                label += f" ({low[at]:.3g}, {high[at]:.3g})"
            panel.axvline(low[at], color=_ACCENT, linestyle="--", label=label)
            panel.axvline(high[at], color=_ACCENT, linestyle="--")
        _mark_estimate(panel, estimate[at])

    return _for_components(ax, layout, draw)


def null_distributions(ax: Any, layout: Layout, null: NullDistribution) -> Any:
    levels = np.asarray(null.share(added=0))

    def draw(panel: Any, at: int) -> None:
        values, estimate = np.asarray(null.replicates[:, at]), float(null.estimate[at])
        values = values[np.isfinite(values)]
        if values.size:
            slack = np.broadcast_to(null.tolerance, levels.shape)[at]
            extreme = _as_extreme(values, estimate, slack, null.alternative)
            panel.hist(
                [values[extreme], values[~extreme]],
                _bin_edges(values),
                density=True,
                stacked=True,
                color=[_ACCENT, "C0"],
                alpha=0.6,
                label=[f"ASL {levels[at]:.3g} ({null.alternative})", "null distribution"],
            )
        _mark_estimate(panel, estimate)

    return _for_components(ax, layout, draw)


def convergence(ax: Any, layout: Layout, gaps: Array, scale: float, bias_scale: float) -> Any:
    shown = np.unique(np.geomspace(min(10, len(gaps)), len(gaps), 200).round().astype(int))

    @np.errstate(invalid="ignore", divide="ignore")
    def draw(panel: Any, at: int) -> None:
        values = np.asarray(gaps[:, at])
        finite = np.isfinite(values)
        count, total, squares = (
            np.cumsum(np.where(finite, values**power, 0))[shown - 1] for power in range(3)
        )
        panel.plot(shown, scale * np.sqrt((squares - total**2 / count) / (count - 1)), label="se")
        panel.plot(shown, bias_scale * total / count, label="bias")
        panel.axhline(0, color="grey", linewidth=0.5)
        panel.set(xscale="log", xlabel="replicates B")

    return _for_components(ax, layout, draw)


def influence_values(ax: Any, layout: Layout, influence: Array) -> Any:
    def draw(panel: Any, at: int) -> None:
        rows, values = np.arange(len(influence)), np.asarray(influence[:, at])
        panel.vlines(rows, 0, values)
        panel.plot(rows, values, "o", markersize=3, label="influence")
        panel.axhline(0, color="grey", linewidth=0.5)
        panel.set(xlabel="row")

    return _for_components(ax, layout, draw)


def influence_curves(
    ax: Any, layout: Layout, masses: Array, values: Array, estimate: Array, rows: Any
) -> Any:
    values, labels = np.asarray(values), list(map(_literal, layout.labels()[:_MOST_PANELS]))
    if rows is None:
        reach = np.nan_to_num(np.abs(values - np.asarray(estimate))).max(axis=(1, 2))
        rows = np.sort(np.argsort(-reach)[:_MOST_CURVES])
    overlaid = ax is not None and np.size(ax) == 1
    panels = _panels(ax, 1 if overlaid else len(rows), columns=5, size=(2.2, 1.8), share=True)
    for number, row in enumerate(rows):
        panel = panels.flat[0 if overlaid else number]
        for at in range(min(layout.size, _MOST_PANELS)):
            panel.plot(masses, values[row, :, at], color=f"C{at}", label=labels[at])
            panel.axhline(estimate[at], color="grey", linewidth=0.5)
        if not overlaid:
            panel.set_title(f"row {row}", fontsize="medium")
        if number == 0 and layout.size > 1:
            # A legend would skip a label that starts with an underscore.
            curves = panel.lines[-2 * len(labels) :: 2]
            legend = panel.legend(curves, ["name"] * len(labels), fontsize="small")
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set_text(label)
    if ax is None:
        panels.flat[0].figure.supxlabel("mass on the row")
        panels.flat[0].figure.supylabel(_literal(layout.title))
    elif overlaid:
        panels.flat[0].set(xlabel="mass on the row", ylabel=_literal(layout.title))
    return panels.flat[0] if overlaid else panels


def fold_errors(ax: Any, errors: Array, overall: Array, apparent: Array) -> Any:
    (panel,) = _panels(ax, 1).flat
    panel.plot(np.asarray(errors), "o", label="fold")
    panel.axhline(overall, color="black", label="cross-validated")
    panel.axhline(apparent, color=_ACCENT, linestyle="--", label="apparent")
    panel.set(title="Cross-validation", xlabel="fold", ylabel="mean loss")
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.legend()
    return panel


def errors_by_name(
    ax: Any,
    names: Sequence[Any],
    errors: Any,
    title: str,
    se: Array = None,
    best: int | None = None,
) -> Any:
    (panel,) = _panels(ax, 1).flat
    positions, errors = np.arange(len(names)), np.asarray(errors)
    label = "error" if se is None else "error ± se"
    panel.errorbar(positions, errors, None if se is None else np.asarray(se), fmt="o", label=label)
    if best is not None:
        panel.plot(best, errors[best], "o", color=_ACCENT, zorder=3, markersize=9, label="best")
        panel.legend()
    labels = [_literal(str(name)) for name in names]
    slant = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 30 else {}
    panel.set_xticks(positions, labels, **slant)
    panel.set(title=_literal(title), ylabel="mean loss")
    return panel


def caption(panels: Any, doubts: Sequence[str]) -> None:
    """Write the doubts under the panels, or on them if the figure would not make room."""
    if not doubts:
        return
    panel = min(np.ravel(panels), key=lambda each: tuple(each.get_position().p0[::-1]))
    width = max(int(_LETTERS_PER_INCH * panel.bbox.width / panel.figure.dpi), 30)
    text = _literal("\n".join(textwrap.fill(f"Warning: {doubt}", width) for doubt in doubts))
    style = {"textcoords": "offset points", "color": _ACCENT, "fontsize": 7}
    if panel.figure.get_layout_engine() is None:
        backing = {"color": "white", "alpha": 0.8}
        panel.annotate(text, (0, 0), (6, 6), "axes fraction", bbox=backing, **style)
    else:
        below = ("axes fraction", panel.xaxis.label)
        panel.annotate(text, (0, 0), (0, -6), below, va="top", **style)


def _as_extreme(values: np.ndarray, estimate: float, slack: float, alternative: str) -> np.ndarray:
    above, below = values >= estimate - slack, values <= estimate + slack
    if alternative == "two-sided":
        # The smaller tail, and as many replicates from the other end.
        count, rank = min(above.sum(), below.sum()), np.argsort(np.argsort(values))
        return (rank < count) | (rank >= len(values) - count)
    sides = {"greater": above, "less": below, "absolute": np.abs(values) >= abs(estimate) - slack}
    return sides[alternative]


def _bin_edges(values: np.ndarray) -> np.ndarray:
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-12 * abs(high):
        margin = max(abs(high), 1) / 100
        return np.linspace(low - margin, high + margin, 22)
    return np.linspace(low, high, int(np.clip(2 * math.sqrt(len(values)), 10, _MOST_BINS)) + 1)


def _mark_estimate(panel: Any, estimate: Array) -> None:
    panel.axvline(estimate, color="black", label="estimate")
    panel.set_ylabel("density")
    panel.margins(y=0.35)  # Room for the legend.


def _literal(text: str) -> str:
    """Stop matplotlib from reading a column name as mathematics."""
    return text.replace("$", r"\$")


def _shortened(text: str, most: int = 48) -> str:
    """`_literal`, and short enough for a panel."""
    return _literal(text if len(text) <= most else text[: most - 3] + "...")


def _for_components(ax: Any, layout: Layout, draw: Callable[[Any, int], None]) -> Any:
    count = min(layout.size, _MOST_PANELS)
    panels, labels = _panels(ax, count), layout.labels()
    for at in range(count):
        draw(panels.flat[at], at)
        title = labels[at] if count > 1 else layout.title
        panels.flat[at].set_title(_literal(title))
    panels.flat[0].legend(fontsize="small")
    if ax is None and count > 1:
        more = f" (first {count} of {layout.size})" if count < layout.size else ""
        panels.flat[0].figure.suptitle(_literal(layout.title) + more)
    return panels.flat[0] if count == 1 else panels


def _panels(
    ax: Any, count: int, columns: int = 3, size: tuple[float, float] = (4, 3), share: bool = False
) -> np.ndarray:
    if ax is not None:
        if np.size(ax) < count:
            raise ValueError(f"This plot has {count} panels. Pass that many Axes as ax, or None.")
        return np.atleast_1d(np.asarray(ax, dtype=object))
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: pip install matplotlib, or ".[plot]" in the checkout.'
        ) from error
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figsize = (6, 4) if count == 1 else (size[0] * columns, size[1] * rows)
    _, panels = plt.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, sharey=share
    )
    for spare in panels.flat[count:]:
        spare.set_visible(False)
    return panels.reshape(-1)[:count]
