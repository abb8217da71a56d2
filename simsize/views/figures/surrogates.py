"""Figures of the fit: the surrogate, the emulator or the probit curve, and power curves for any reader."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from numpy.typing import NDArray

from simsize.command_lines import command, design_text
from simsize.question import kinds
from simsize.question.definition import Design
from simsize.question.expressions import Floats
from simsize.records import Prediction
from simsize.views.figures import chart
from simsize.views.figures.chart import BLUE, DENSE, GREEN, GREY, INK, ORANGE, Chart, name_axes
from simsize.views.phrases import exact, interval_kind, listing, percent
from simsize.views.report import THIN_REPLICATES, MeasureSurface, ReportData

_THIN_RATIO = 3.0  # a mean whose error is so many times its curve's smallest has little evidence


def surrogate(data: ReportData) -> Chart | None:
    if not data.surfaces:
        return None
    panels = []
    for surface in data.surfaces:
        draw = _curve if len(surface.axes) == 1 else _map
        panels.append(partial(draw, data, surface, False))
        if surface.fitted:
            panels.append(partial(draw, data, surface, True))
    name, title = kinds.METHODS[data.question.method].figure
    if not data.surfaces[0].fitted:
        name, title = "evaluations", "The designs that were simulated"
    return Chart(name, title, _caption(data, data.surfaces[0]), panels)


def _caption(data: ReportData, first: MeasureSurface) -> str:
    if len(first.axes) == 1:
        text = "Each point is the mean at one design, with two standard errors on either side."
        fit = f" The line is the fitted model, and the band shows its {interval_kind(data.question)}."
    else:
        text = "Each circle is a simulated design; a larger one had more replicates."
        fit = " Colour shows the fitted model."
    if first.fitted:
        text += fit
    if _has_gaps(first):
        text += " Designs that break a constraint are left blank."
    for surface in data.surfaces:
        if surface.held:
            name = data.wording.label(surface.measure)
            text += f" For {name}, the slice is at {data.wording.briefly(surface.held)}."
    if first.held and len(first.axes) > 1:
        text += " The circles are of all designs, in that slice or not."
    return text


def _has_gaps(surface: MeasureSurface) -> bool:
    return bool(surface.prediction and np.isnan(surface.prediction.estimate).any())


def _is_crossing(data: ReportData) -> bool:
    """Whether the fit says nothing beyond its evidence."""
    return kinds.METHODS[data.question.method].crossing


def _curve(data: ReportData, surface: MeasureSurface, shows_sd: bool, axes: Axes) -> None:
    (parameter,), (x,), points, fitted = surface.axes, surface.grid, surface.points[:, 0], surface.fitted
    name_axes(axes, data, parameter.name, surface.measure, y_text=_scale_text(data, surface, shows_sd))
    if parameter.choices:
        chart.name_choices(axes, parameter.choices)
    if fitted and _is_crossing(data) and len(points) >= 3:
        first, last = np.searchsorted(x, [points.min(), points.max()])
        part = slice(max(0, first - 1), last + 1)
        x, fitted = x[part], Prediction(*(values[part] for values in vars(fitted).values()))
    if fitted and shows_sd:
        axes.plot(x, fitted.sd, "s" if parameter.choices else "-", color=BLUE)
        rug, floor = np.full(len(points), 0.02), axes.get_xaxis_transform()
        axes.plot(points, rug, "|", ms=7, color=INK, transform=floor, label="simulated designs")
        axes.set_ylim(bottom=0)
        return
    if fitted:
        chart.draw_fit(axes, x + 0.1 if parameter.choices else x, fitted, bool(parameter.choices), "fitted")
    if np.isfinite(surface.observed).any():
        ends, dense = surface.observed + np.array([[-2], [2]]) * surface.se, len(points) > DENSE
        ends = ends.clip(0, 1) if surface.measure in data.probabilities else ends
        axes.vlines(points, *ends, color=INK, alpha=0.25, linewidth=0.8, rasterized=dense)
        axes.plot(points, surface.observed, "o", c=INK, ms=3, alpha=0.7, label="simulated", rasterized=dense)
    chart.mark_threshold(axes, data, surface.measure)
    crossing = data.answer.details.get("point_estimate")
    if _is_crossing(data) and crossing and crossing["se"]:
        centre, margin = crossing["estimate"], 2 * crossing["se"]
        axes.axvspan(centre - margin, centre + margin, color=GREEN, alpha=0.25, lw=0, label="crossing ± 2 SE")
    if len(data.answer.designs) == 1 and not parameter.choices:
        axes.axvline(
            float(data.answer.designs[0].design[parameter.name]), color=GREEN, lw=1.2, label="answer"
        )


def _scale_text(data: ReportData, surface: MeasureSurface, shows_sd: bool) -> str:
    return f"SD of fitted {data.wording.label(surface.measure)}" if shows_sd else ""


def _map(data: ReportData, surface: MeasureSurface, shows_sd: bool, axes: Axes) -> None:
    (x, y), fitted, dense = surface.points.T, surface.fitted, len(surface.points) > DENSE
    sizes = 6 + 60 * surface.replicates / max(surface.replicates.max(), 4 * np.median(surface.replicates))
    if fitted is None:
        scale = axes.figure.colorbar(axes.scatter(x, y, 2 * sizes, surface.observed, rasterized=dense))
    else:
        values, colours = (fitted.sd, "Purples") if shows_sd else (fitted.estimate, "viridis")
        scale = axes.figure.colorbar(axes.contourf(*surface.grid, values.T, levels=10, cmap=colours))
        low, high = np.array([[parameter.low, parameter.high] for parameter in surface.axes]).T
        inside = ((low <= surface.points) & (surface.points <= high)).all(axis=1)
        circles = axes.scatter(
            x[inside], y[inside], sizes[inside], "#ffffffb0", edgecolors=INK, linewidths=0.5
        )
        circles.set(clip_on=False, rasterized=dense)
        axes.grid(False)
    name_axes(axes, data, surface.axes[0].name, surface.axes[1].name)
    chart.name_axis(scale.ax.yaxis, data, surface.measure, _scale_text(data, surface, shows_sd))
    bound = None if shows_sd else data.bounds.get(surface.measure)
    if fitted and bound and np.nanmin(fitted.estimate) < bound.threshold < np.nanmax(fitted.estimate):
        line = axes.contour(
            *surface.grid, fitted.estimate.T, [bound.threshold], colors=ORANGE, linewidths=1.8
        )
        line.set_path_effects([patheffects.withStroke(linewidth=3.2, foreground="white")])
        axes.plot([], [], color=ORANGE, label=f"threshold, {data.wording.value(bound.name, bound.threshold)}")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1.01), borderaxespad=0, frameon=False)


def power(data: ReportData) -> Chart | None:
    curves = [curve for curve in data.power_curves if curve.fitted or len(_simulated(data, curve))]
    if not curves:
        return None
    wording = data.wording
    measures = listing(dict.fromkeys(wording.label(curve.measure) for curve in curves))
    sizes = listing(dict.fromkeys(wording.label(curve.axes[0].name) for curve in curves))
    advice = " ".join(dict.fromkeys(filter(None, (_advice(data, curve) for curve in curves))))
    panels = [partial(_power, data, curve) for curve in curves]
    title = f"{measures[:1].upper()}{measures[1:]} against {sizes}"
    return Chart("power", title, _power_caption(data, curves), panels, advice=advice)


def _power_caption(data: ReportData, curves: list[MeasureSurface]) -> str:
    question, sentences = data.question, []
    if any(curve.fitted for curve in curves):
        level = percent(question.confidence)
        band = f"one-sided {level} limits" if kinds.METHODS[question.method].one_sided else f"{level} limits"
        sentences.append(f"The curve is fitted to the simulated trials, and the band shows its {band}.")
    if any(_thin(data, curve).any() for curve in curves):
        sentences.append("Where it is dotted, few trials were simulated and the curve is only a rough guide.")
    if any(len(_simulated(data, curve)) for curve in curves):
        sentences.append("Each point is the result of simulating one design, with its Monte Carlo interval.")
    sentences.append("The dashed line is the requirement.")
    drawn = {curve.measure for curve in curves}
    terms = [term for measure in question.measures if measure.name in drawn for term in measure.terms]
    if any(question.scenario(term.scenario).varying for term in terms):
        sentences.append("Each value is the worst over the assumptions that vary.")
    if any(map(_has_gaps, curves)):
        sentences.append("Designs that another requirement rules out are left blank.")
    return " ".join(sentences)


def _is_on(curve: MeasureSurface, design: Design) -> bool:
    grid = curve.grid[0]
    return curve.held.items() <= design.items() and grid[0] <= float(design[curve.axes[0].name]) <= grid[-1]


def _simulated(data: ReportData, curve: MeasureSurface) -> Floats:
    """The position, estimate and limits of each design on the curve that has fresh replicates. Shape (designs, 4).

    Without a fit, the search's own designs are shown too.
    """
    checks = [*data.sensitivity_points, *data.verifications]
    rows = {}
    if not curve.fitted:
        for x, mean, se in zip(curve.points[:, 0], curve.observed, curve.se, strict=True):
            if np.isfinite(mean) and curve.grid[0][0] <= x <= curve.grid[0][-1]:
                rows[x] = (x, mean, mean - 2 * se, mean + 2 * se)
    for check in sorted(checks, key=lambda check: check.replicates):
        if not check.assumptions and curve.measure in check.entries and _is_on(curve, check.design):
            x, value = float(check.design[curve.axes[0].name]), check.estimates[curve.measure]
            rows[x] = (x, value.estimate, value.low, value.high)
    return np.array(sorted(rows.values()), float).reshape(-1, 4)


def _thin(data: ReportData, curve: MeasureSurface) -> NDArray[np.bool_]:
    """Where the fit rests on little evidence. Shape (grid,)."""
    grid, fitted = curve.grid[0], curve.fitted
    if fitted is None:
        return np.zeros(len(grid), bool)
    if curve.measure in data.probabilities:
        share = np.clip(fitted.estimate, 0.01, 0.99)
        thin = fitted.sd > np.sqrt(share * (1 - share) / THIN_REPLICATES)
    else:
        thin = fitted.sd > _THIN_RATIO * np.nanmin(fitted.sd)
    if _is_crossing(data):
        thin |= (grid < curve.points.min(initial=np.inf)) | (grid > curve.points.max(initial=-np.inf))
    return np.asarray(thin)


def _advice(data: ReportData, curve: MeasureSurface) -> str:
    """How to firm up the part of a curve that is thin, unless fresh points already cover it."""
    (parameter,), grid = curve.axes, curve.grid[0]
    weak = _thin(data, curve) if curve.fitted else np.ones(len(grid), bool)
    for x in _simulated(data, curve)[:, 0]:
        weak = weak & (np.abs(grid - x) > np.ptp(grid) / 10)
    edges = np.flatnonzero(np.diff(np.r_[False, weak, False])).reshape(-1, 2)
    stretches = [
        [exact(parameter.typed(float(f"{grid[end]:.6g}"))) for end in (start, stop - 1)]
        for start, stop in edges
        if stop - start > 1
    ]
    if not stretches:
        return ""
    where = listing(f"from {low} to {high}" for low, high in stretches)
    held = ("--design", design_text(curve.held)) if curve.held else ()
    span = f"{parameter.name}={stretches[0][0]}:{stretches[-1][1]}"
    line = command("sensitivity", data.result.study, *held, "--vary", span)
    return (
        f"The curve rests on little evidence for {parameter.name} {where}. `{line}` adds fresh points to it."
    )


def _power(data: ReportData, curve: MeasureSurface, axes: Axes) -> None:
    if fitted := curve.fitted:
        grid, thin = curve.grid[0], _thin(data, curve)
        firm = replace(fitted, estimate=np.where(thin, np.nan, fitted.estimate))
        chart.draw_fit(axes, grid, firm, False, "" if thin.all() else "fitted curve")
        if thin.any():
            joined = np.convolve(thin, [1, 1, 1])[1:-1] > 0  # so that the two parts meet
            rough = np.where(joined, fitted.estimate, np.nan)
            axes.plot(grid, rough, color=BLUE, linestyle=":", label="few trials simulated")
    x, estimate, low, high = _simulated(data, curve).T
    if len(x):
        axes.vlines(x, low, high, color=INK, linewidth=1)
        axes.plot(x, estimate, "o", color=INK, markersize=3.5, zorder=3, label="simulated directly")
    chart.mark_threshold(axes, data, curve.measure)
    _mark_design(data, curve, axes)
    name_axes(axes, data, curve.axes[0].name, curve.measure)
    if curve.measure in data.probabilities:
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, 0), min(top, 1.01))
    if curve.held:
        axes.set_title(chart.wrapped(f"With {data.wording.briefly(curve.held)}"))
    axes.legend(edgecolor=GREY)


def _mark_design(data: ReportData, curve: MeasureSurface, axes: Axes) -> None:
    """The chosen design if it lies on the curve, and else one that the search reports."""
    name = curve.axes[0].name
    designs = [(data.chosen["design"], "chosen", GREEN)] if data.chosen else []
    designs += [(member.design, "found", GREY) for member in data.answer.designs]
    for design, word, colour in designs:
        if _is_on(curve, design):
            text = chart.plain(f"{word}: {data.wording.briefly({name: design[name]})}", 36)
            x = float(design[name])
            y = np.interp(x, curve.grid[0], curve.prediction.estimate) if curve.prediction else np.nan
            if np.isfinite(y):
                axes.plot(x, y, "D", color=colour, markersize=7, zorder=4, label=text)
            else:
                axes.axvline(x, color=colour, linewidth=1.4, label=text)
            return
