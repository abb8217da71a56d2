"""The surrogate, the emulator or the probit curve, with the evaluated points."""

from functools import partial

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes

from simsize.question import kinds
from simsize.question.expressions import Floats
from simsize.views.figures.chart import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    Chart,
    Panel,
    has_fit,
    mark_threshold,
    name_axis,
    plain,
)
from simsize.views.phrases import exact, rounded
from simsize.views.protocol import interval_kind
from simsize.views.report import MeasureSurface, ReportData

_DENSE = 400  # more points than this are drawn as an image, to keep a vector file small


def surrogate(data: ReportData) -> Chart | None:
    if not data.surfaces:
        return None
    panels: list[Panel] = []
    for surface in data.surfaces:
        mean, spread = (_curve, _curve_sd) if len(surface.axes) == 1 else (_map, _map_sd)
        panels.append(partial(mean, data, surface))
        panels += [partial(spread, data, surface)] if has_fit(surface) else []
    first = data.surfaces[0]
    if not has_fit(first):
        return Chart("evaluations", "The designs that were simulated", _caption(data, first), panels)
    return Chart(*kinds.METHODS[data.question.method].figure, _caption(data, first), panels)


def _caption(data: ReportData, surface: MeasureSurface) -> str:
    if len(surface.axes) == 1:
        text = "Each point is the mean at one design, with two standard errors on either side."
        band = f" The line is the fitted model, and the band shows its {interval_kind(data.question)}."
        text += band if has_fit(surface) else ""
    else:
        text = "Each circle is a simulated design; a larger one had more replicates."
        text += " Colour shows the fitted model." if has_fit(surface) else ""
    if surface.prediction and np.isnan(surface.prediction.estimate).any():
        text += " Designs that break a constraint are left blank."
    for one in data.surfaces:
        if one.held:
            text += f" For {data.wording.label(one.measure)}, the slice is at {data.wording.design(rounded(one.held))}."
    if surface.held and len(surface.axes) > 1:
        text += " The circles are of all designs, in that slice or not."
    return text


def _along(data: ReportData, surface: MeasureSurface, axes: Axes) -> slice:
    """Name the horizontal axis, and return the part of the grid to draw."""
    (parameter,), (grid,) = surface.axes, surface.grid
    name_axis(axes, "x", data, parameter.name)
    if parameter.choices:
        step = -(-len(grid) // 6)
        axes.set_xticks(grid[::step], [plain(exact(choice), 12) for choice in parameter.choices[::step]])
    if not kinds.METHODS[data.question.method].crossing or len(surface.points) < 3:
        return slice(None)
    first, last = np.searchsorted(grid, [surface.points.min(), surface.points.max()])
    return slice(max(0, first - 1), last + 1)  # the curve says nothing beyond its evidence


def _curve(data: ReportData, surface: MeasureSurface, axes: Axes) -> None:
    part, found, choices = _along(data, surface, axes), surface.prediction, surface.axes[0].choices
    x = surface.grid[0][part]
    if found and choices:
        axes.vlines(x + 0.1, found.low, found.high, color=BLUE)
        axes.plot(x + 0.1, found.estimate, "s", color=BLUE, label="fitted")
    elif found:
        axes.fill_between(x, found.low[part], found.high[part], color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(x, found.estimate[part], color=BLUE, label="fitted", zorder=3)
    if np.isfinite(surface.observed).any():
        points, dense = surface.points[:, 0], len(surface.points) > _DENSE
        ends = surface.observed + np.array([[-2], [2]]) * surface.se
        ends = ends.clip(0, 1) if surface.measure in data.probabilities else ends
        axes.vlines(points, *ends, color=INK, alpha=0.25, linewidth=0.8, rasterized=dense)
        axes.plot(
            points, surface.observed, "o", color=INK, ms=3, alpha=0.7, label="simulated", rasterized=dense
        )
    mark_threshold(axes, data, surface.measure)
    crossing = data.answer.details.get("point_estimate")
    if kinds.METHODS[data.question.method].crossing and crossing and crossing["se"]:
        centre, margin = crossing["estimate"], 2 * crossing["se"]
        axes.axvspan(centre - margin, centre + margin, color=GREEN, alpha=0.25, lw=0, label="crossing ± 2 SE")
    if len(data.answer.designs) == 1 and not choices:
        at = float(data.answer.designs[0].design[surface.axes[0].name])
        axes.axvline(at, color=GREEN, linewidth=1.2, label="answer")
    name_axis(axes, "y", data, surface.measure)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _curve_sd(data: ReportData, surface: MeasureSurface, axes: Axes) -> None:
    assert surface.prediction
    part = _along(data, surface, axes)
    axes.plot(
        surface.grid[0][part],
        surface.prediction.sd[part],
        "s" if surface.axes[0].choices else "-",
        color=BLUE,
    )
    points, floor = surface.points[:, 0], axes.get_xaxis_transform()
    axes.plot(
        points, np.full(len(points), 0.02), "|", ms=7, color=INK, transform=floor, label="simulated designs"
    )
    axes.set_ylim(bottom=0)
    name_axis(axes, "y", data, surface.measure, f"SD of fitted {data.wording.label(surface.measure)}")
    axes.legend()


def _map(data: ReportData, surface: MeasureSurface, axes: Axes) -> None:
    found = surface.prediction.estimate if surface.prediction and has_fit(surface) else None
    _draw_map(data, surface, axes, found, "viridis", data.wording.label(surface.measure))
    for constraint in data.question.simulated_constraints:
        level = constraint.threshold
        if (
            constraint.name == surface.measure
            and found is not None
            and np.nanmin(found) < level < np.nanmax(found)
        ):
            line = axes.contour(*surface.grid, found.T, [level], colors=ORANGE, linewidths=1.8)
            line.set_path_effects([patheffects.withStroke(linewidth=3.2, foreground="white")])
            text = data.wording.value(constraint.name, level)
            axes.plot([], [], color=ORANGE, label=f"threshold, {text}")
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1.01), borderaxespad=0, frameon=False)


def _map_sd(data: ReportData, surface: MeasureSurface, axes: Axes) -> None:
    assert surface.prediction
    _draw_map(
        data,
        surface,
        axes,
        surface.prediction.sd,
        "Purples",
        f"SD of fitted {data.wording.label(surface.measure)}",
    )


def _draw_map(
    data: ReportData, surface: MeasureSurface, axes: Axes, values: Floats | None, colours: str, text: str
) -> None:
    x, y = surface.points.T
    sizes = 6 + 60 * surface.replicates / max(surface.replicates.max(), 4 * np.median(surface.replicates))
    dense = len(x) > _DENSE
    if values is None:
        shown = axes.scatter(x, y, 2 * sizes, surface.observed, cmap=colours, rasterized=dense)
        scale = axes.figure.colorbar(shown)
    else:
        scale = axes.figure.colorbar(axes.contourf(*surface.grid, values.T, levels=10, cmap=colours))
        inside = np.all(
            [(p.low <= v) & (v <= p.high) for p, v in zip(surface.axes, (x, y), strict=True)], axis=0
        )
        circles = {"facecolors": "#ffffffb0", "edgecolors": INK, "linewidths": 0.5, "clip_on": False}
        axes.scatter(x[inside], y[inside], sizes[inside], rasterized=dense, **circles)  # type: ignore[arg-type]
        axes.grid(False)
    name_axis(axes, "x", data, surface.axes[0].name)
    name_axis(axes, "y", data, surface.axes[1].name)
    name_axis(scale.ax, "y", data, surface.measure, text)
