"""The plots of every result. matplotlib is imported only when one is drawn."""

import datetime
import math
import numbers
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxresample._base.arrays import Array, PyTree
from jaxresample._data.options import one_of
from jaxresample._results.layout import Layout
from jaxresample._results.pvalues import NullDistribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Ax: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
"""Where to draw: one Axes, one for each panel, or None for a new figure."""

Axis: TypeAlias = ArrayLike | None
"""The place of each component of a curve."""

LabelledInterval: TypeAlias = tuple[str, Array, Array]

_MOST_PANELS = 12
_MOST_CURVES = 25
_MOST_BINS = 60
_WILD = 8  # A range this many times the bulk's would leave the bulk a few bars.
_ACCENT = "C3"
_LETTERS_PER_INCH = 18
_MOST_TEXT_TICKS = 12
_MOST_FOREST_TICKS, _FOREST_COLUMNS, _INCHES_A_ROW = 50, 4, 0.2

OVERVIEWS = ("forest", "band")
"""The kinds of plot that show all components in one panel."""


def histograms(
    ax: Ax,
    layout: Layout,
    replicates: Array,
    estimate: Array,
    interval: LabelledInterval | None = None,
    weights: Array | None = None,
    name: str = "replicates",
) -> Ax:
    """Draw each component's replicates, with its estimate and any interval."""

    def draw(panel: "Axes", at: int) -> None:
        values, marks = np.asarray(replicates[:, at]), {"estimate": estimate[at]}
        ranked = ~np.isnan(values)
        chances = None if weights is None else np.asarray(weights)[ranked]
        if interval is not None:
            marks |= {"lower bound": interval[1][at], "upper bound": interval[2][at]}
        if np.isfinite(values).any():
            shown, bins = _bulk(panel, values[ranked], marks)
            panel.hist(shown, bins, weights=chances, density=True, alpha=0.6, label=name)
        if interval is not None:
            label, low, high = interval
            if np.isinf([low[at], high[at]]).any():
                label += f" ({low[at]:.3g}, {high[at]:.3g})"
            panel.axvline(float(low[at]), color=_ACCENT, linestyle="--", label=label)
            panel.axvline(float(high[at]), color=_ACCENT, linestyle="--")
        _mark_estimate(panel, float(estimate[at]))

    return _for_components(ax, layout, draw)


def null_distributions(ax: Ax, layout: Layout, null: NullDistribution) -> Ax:
    """Draw each component's null distribution, with the extreme replicates shaded."""
    levels, tails = np.asarray(null.share(added=0)), [np.asarray(x) for x in null.tails()]

    def draw(panel: "Axes", at: int) -> None:
        values, estimate = np.asarray(null.replicates[:, at]), float(null.estimate[at])
        ranked = ~np.isnan(values)
        if np.isfinite(values).any():
            extreme = _as_extreme(values[ranked], [tail[ranked, at] for tail in tails])
            shown, bins = _bulk(panel, values[ranked], {"estimate": estimate})
            panel.hist(
                [shown[extreme], shown[~extreme]],
                bins,
                density=True,
                stacked=True,
                color=[_ACCENT, "C0"],
                alpha=0.6,
                label=[f"ASL {levels[at]:.3g} ({null.alternative})", "null distribution"],
            )
        _mark_estimate(panel, estimate)

    return _for_components(ax, layout, draw)


def convergence(ax: Ax, layout: Layout, gaps: Array, scale: float, bias_scale: float) -> Ax:
    """Draw the se and the bias against the number of replicates."""
    shown = np.unique(np.geomspace(min(10, len(gaps)), len(gaps), 200).round().astype(int))

    @np.errstate(invalid="ignore", divide="ignore")
    def draw(panel: "Axes", at: int) -> None:
        values = np.asarray(gaps[:, at])
        finite = np.isfinite(values)
        unit = np.abs(values).max(where=finite, initial=0) or 1  # So that squares stay in range.
        count, total, squares = (
            np.cumsum(np.where(finite, (values / unit) ** power, 0))[shown - 1]
            for power in range(3)
        )
        spread = unit * np.sqrt((squares - total**2 / count) / (count - 1))
        panel.plot(shown, scale * spread, label="se")
        panel.plot(shown, bias_scale * unit * total / count, label="bias")
        panel.axhline(0, color="grey", linewidth=0.5)
        panel.set(xscale="log", xlabel="replicates B")

    return _for_components(ax, layout, draw)


def influence_values(ax: Ax, layout: Layout, influence: Array, unit: str) -> Ax:
    """Draw the influence of each row, or other ``unit``, as a stem."""

    def draw(panel: "Axes", at: int) -> None:
        rows, values = np.arange(len(influence)), np.asarray(influence[:, at])
        panel.vlines(rows, 0, values)
        panel.plot(rows, values, "o", markersize=3, label="influence")
        panel.axhline(0, color="grey", linewidth=0.5)
        panel.set(xlabel=unit)

    return _for_components(ax, layout, draw)


def influence_curves(
    ax: Ax,
    layout: Layout,
    masses: Array,
    values: Array,
    estimate: Array,
    rows: Sequence[int] | Array | None,
) -> Ax:
    """Draw the statistic against the mass on a row, with a panel for each row."""
    values, labels = np.asarray(values), list(map(_literal, layout.labels()[:_MOST_PANELS]))
    if rows is None:
        reach = np.nan_to_num(np.abs(values - np.asarray(estimate))).max(axis=(1, 2))
        rows = np.sort(np.argsort(-reach)[:_MOST_CURVES])
    overlaid = ax is not None and _as_array(ax).size == 1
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


def fold_errors(ax: Ax, errors: Array, overall: Array, apparent: Array) -> Ax:
    """Draw each fold's error, beside the overall and apparent errors."""
    (panel,) = _panels(ax, 1).flat
    panel.plot(np.asarray(errors), "o", label="fold")
    panel.axhline(overall, color="black", label="cross-validated")
    panel.axhline(apparent, color=_ACCENT, linestyle="--", label="apparent")
    panel.set(title="Cross-validation", xlabel="fold", ylabel="mean loss")
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.legend()
    return panel


def errors_by_name(
    ax: Ax,
    names: Sequence[object],
    errors: Array,
    title: str,
    se: Array | None = None,
    best: int | None = None,
) -> Ax:
    """Draw named prediction errors side by side."""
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


def power_curve(ax: Ax, sizes: np.ndarray, power: Array, se: Array, alpha: float, title: str) -> Ax:
    """Draw the power against the size, above the test's level."""
    (panel,), order = _panels(ax, 1).flat, np.argsort(sizes)
    panel.errorbar(sizes[order], power[order], 2 * se[order], fmt="o-", label="power ± 2 se")
    panel.axhline(alpha, color=_ACCENT, linestyle="--", label="alpha")
    panel.set(title=_literal(title), xlabel="rows in each sample", ylabel="power", ylim=(0, 1.02))
    panel.legend()
    return panel


def caption(panels: Ax, doubts: Sequence[str]) -> None:
    """Write the doubts under the panels, or on them if the figure would not make room."""
    if not doubts:
        return
    panel = min(_as_array(panels).flat, key=lambda each: tuple(each.get_position().p0[::-1]))
    width = max(int(_LETTERS_PER_INCH * panel.bbox.width / panel.figure.dpi), 30)
    text = _literal("\n".join(textwrap.fill(f"Warning: {doubt}", width) for doubt in doubts))
    style = {"textcoords": "offset points", "color": _ACCENT, "fontsize": 7}
    if panel.figure.get_layout_engine() is None:
        backing = {"color": "white", "alpha": 0.8}
        panel.annotate(text, (0, 0), (6, 6), "axes fraction", bbox=backing, **style)
    else:
        below = ("axes fraction", panel.xaxis.label)
        panel.annotate(text, (0, 0), (0, -6), below, va="top", **style)


def _as_extreme(values: np.ndarray, tails: Sequence[np.ndarray]) -> np.ndarray:
    """Return the one tail; or the smaller of two, and as many replicates from the other end."""
    if len(tails) == 1:
        return tails[0]
    count, rank = min(tail.sum() for tail in tails), np.argsort(np.argsort(values))
    return (rank < count) | (rank >= len(values) - count)


def _bulk(
    panel: "Axes", values: np.ndarray, marks: Mapping[str, Array | float]
) -> tuple[np.ndarray, list[float]]:
    """Return the values to draw and their bins, and note wild values and far marks at the edge.

    Wild values join the end bars, so that the areas stay true.
    """
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.05, 0.95], method="nearest")
    if 0 < _WILD * (width := high - low) < np.ptp(finite):
        finite = finite[(low - width <= finite) & (finite <= high + width)]
    bins = _bin_edges(finite).tolist()
    reach, limits, cropped = _WILD * (bins[-1] - bins[0]), [bins[0], bins[-1]], False
    for side, sign, word in [(0, -1, "below"), (1, 1, "above")]:
        edge = limits[side]
        count = np.count_nonzero(sign * (values - edge) > 0)
        notes = [f"{count:,} {word} {edge:.3g}"] if count else []
        for name, mark in marks.items():
            if sign * (mark - edge) > reach:
                notes.append(f"{name} {mark:.3g}")
            elif sign * (mark - limits[side]) > 0:
                limits[side] = float(mark)
        if notes:
            panel.text(
                0.02 + 0.96 * side,
                0.5,
                "\n".join(notes),
                ha=("left", "right")[side],
                transform=panel.transAxes,
                fontsize="small",
                backgroundcolor=(1, 1, 1, 0.8),
            )
            cropped = True
    if cropped:
        margin = (limits[1] - limits[0]) / 20
        panel.set_xlim(limits[0] - margin, limits[1] + margin)
    return values.clip(bins[0], bins[-1]), bins


def _bin_edges(values: np.ndarray) -> np.ndarray:
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-12 * abs(high):
        margin = max(abs(high), 1) / 100
        return np.linspace(low - margin, high + margin, 22)
    return np.linspace(low, high, int(np.clip(2 * math.sqrt(len(values)), 10, _MOST_BINS)) + 1)


def _mark_estimate(panel: "Axes", estimate: float) -> None:
    panel.axvline(estimate, color="black", label="estimate")
    panel.set_ylabel("density")
    panel.margins(y=0.35)  # Room for the legend.


def _literal(text: str) -> str:
    """Stop matplotlib from reading a column name as mathematics."""
    return text.replace("$", r"\$")


def _shortened(text: str, most: int = 48) -> str:
    """Return `_literal` text that is short enough for a panel."""
    return _literal(text if len(text) <= most else text[: most - 3] + "...")


def _for_components(ax: Ax, layout: Layout, draw: Callable[["Axes", int], None]) -> Ax:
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


def _as_array(ax: Ax) -> np.ndarray:
    return np.atleast_1d(np.asarray(ax, dtype=object))


def _panels(
    ax: Ax, count: int, columns: int = 3, size: tuple[float, float] = (4, 3), share: bool = False
) -> np.ndarray:
    """Return the user's Axes, or those of a new figure, as an array."""
    if ax is not None:
        if _as_array(ax).size < count:
            raise ValueError(f"This plot has {count} panels. Pass that many Axes as ax, or None.")
        return _as_array(ax)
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


def choose_kind(layout: Layout, kind: str | None, x: Axis, *own: str) -> str:
    """Check or choose the kind of plot. The first of a result's ``own`` suits a few components."""
    if kind:
        kind = one_of("kind", kind, (*own, *OVERVIEWS))
        if x is not None and kind != "band":
            raise ValueError(f"x= is the axis of a curve, so drop it or kind={kind!r}.")
        return kind
    if x is not None or layout.grid is not None:
        return "band"
    if layout.size <= _MOST_PANELS:
        return own[0]
    return "forest" if _is_named(layout) else "band"


def overview(
    kind: str,
    ax: Ax,
    layout: Layout,
    estimate: Array,
    se: Array,
    interval: LabelledInterval,
    x: Axis,
    notes: int,
    simultaneous: bool = False,
) -> Ax:
    """Draw all components in one panel: as a forest, or as a curve in its band."""
    estimate = np.asarray(estimate)
    if kind == "forest":
        label, *ends = interval
        rows = np.column_stack([np.arange(layout.size), estimate, *ends])
        return forest(ax, layout.labels(), {"": rows}, layout.title, "component", label, notes)
    if x is not None or simultaneous:
        return _curve(ax, layout, estimate, [interval], x)
    bands = [(f"± {k} se", estimate - k * se, estimate + k * se) for k in (1, 2)]
    return _curve(ax, layout, estimate, bands, x)


def _curve(
    ax: Ax,
    layout: Layout,
    estimate: Array,
    bands: Sequence[LabelledInterval],
    x: Axis,
) -> Ax:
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


def _axis(layout: Layout, x: Axis) -> tuple[np.ndarray, str, list[str]]:
    """Return each component's place, the name of the axis, and its ticks if they are text."""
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


def _has_several_keys(tree: PyTree) -> bool:
    def is_such(node: object) -> bool:
        return type(node) is dict and len(node) > 1

    return any(map(is_such, jax.tree.leaves(tree, is_such)))


def _is_named(layout: Layout) -> bool:
    """Whether the components have names, and not mere positions."""
    if len(layout.names) == layout.size:
        return True
    paths = [path for path, _ in jax.tree.leaves_with_path(layout._skeleton())]
    keys = (key for path in paths for key in path)
    return len(paths) > 1 and not all(isinstance(key, jax.tree_util.SequenceKey) for key in keys)


def forest(
    ax: Ax,
    labels: Sequence[str],
    components: Mapping[str, np.ndarray],
    title: str,
    by: str,
    interval: str,
    notes: int,
) -> Ax:
    """Draw a forest plot for each component: rows of a label's place, the estimate and both ends.

    A new figure leaves space for so many ``notes`` below it.
    """
    shown = list(components)[:_MOST_PANELS]
    columns, rows = min(len(shown), _FOREST_COLUMNS), math.ceil(len(shown) / _FOREST_COLUMNS)
    panels = _panels(ax, len(shown), columns)
    most_ticks = _MOST_FOREST_TICKS // rows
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


def _draw_open_ends(panel: "Axes", places: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Draw each infinite interval out to the edge of the panel."""
    endless = np.isinf(low) | np.isinf(high)
    if endless.any():
        limits = panel.get_xlim()
        ends = np.clip([low[endless], high[endless]], *limits)
        panel.hlines(places[endless], *ends, color="C0", linestyle=":")
        panel.set_xlim(limits)
