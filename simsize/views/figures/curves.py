"""Figures along inputs: the fit and its power curves, a worst case, sizes, a sensitivity analysis and a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes

from simsize.command_lines import command, design_text
from simsize.question import kinds
from simsize.question.definition import Design, Objective
from simsize.question.expressions import Floats
from simsize.question.statistics import counted_condition
from simsize.records import Estimate, Prediction
from simsize.views import assessed
from simsize.views.figures import chart
from simsize.views.figures.chart import BLUE, GREEN, GREY, INK, ORANGE, Chart, Dot, name_axes, plain
from simsize.views.phrases import exact, interval_kind, listing, percent
from simsize.views.report import THIN_REPLICATES, AssumptionCurve, MeasureSurface, ReportData, Sensitivity
from simsize.views.text import Json, break_value

_RUG_HEIGHT = 0.14  # of the panel
_THIN_RATIO = 3.0  # a mean whose error is so many times its curve's smallest has little evidence


def worst_case(data: ReportData) -> Chart | None:
    if not (curves := data.curves):
        return None
    caption = (
        f"The surrogate's estimate at {data.wording.design(data.free_values(curves[0].design))}, as an assumption "
        f"moves. Its limits are one-sided, at {percent(data.question.confidence)} for each value alone. The grey bars "
        "show at which values the replicates were spent."
    )
    if not all(curve.listed for curve in curves):
        caption += " Between those values the curve is assumed to be smooth."
    for name, share in {curve.measure: curve.share for curve in curves if curve.share}.items():
        caption += (
            f" The curve of {data.wording.label(name)} is not the quantile, but the share of replicates with "
            f"{counted_condition(share)}. The bound on the quantile holds where that share is at least "
            f"{100 * share.threshold:g}%."
        )
    panels = [partial(_worst_case, data, curve) for curve in curves]
    return Chart("worst-case", "The worst case", caption, panels)


def _worst_case(data: ReportData, curve: AssumptionCurve, axes: Axes) -> None:
    values = list(curve.values)
    name_axes(axes, data, curve.assumption, curve.measure)
    if curve.listed:
        x = np.arange(len(values), dtype=float)
        spent = {float(values.index(value)): count for value, count in curve.spent.items() if value in values}
        chart.name_choices(axes, values)
    else:
        x = np.array(values, dtype=float)
        spent = {float(v): count for v, count in curve.spent.items() if x[0] <= float(v) <= x[-1]}
    chart.draw_fit(axes, x, curve.prediction, curve.listed)
    worst = x[curve.worst], curve.prediction.estimate[curve.worst]
    axes.plot(*worst, "D", color=INK, ms=5.5, zorder=4, label="worst")
    if curve.share:
        chart.mark_level(axes, curve.share.threshold, "required")
        axes.set_ylabel(chart.wrapped(f"share with {counted_condition(curve.share)}"))
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    else:
        chart.mark_threshold(axes, data, curve.measure)
    low, high = axes.get_ylim()
    axes.set_ylim(low - 1.3 * _RUG_HEIGHT * (high - low), high)
    if spent:
        heights = _RUG_HEIGHT * np.array(list(spent.values())) / max(spent.values())
        axes.vlines(list(spent), 0, heights, color=GREY, linewidth=2, transform=axes.get_xaxis_transform())
    given = f", with {data.wording.design(curve.given)}" if curve.given else ""
    axes.set_title(plain(f"{data.wording.label(curve.measure)}{given}", 46))
    axes.legend(loc="best", bbox_to_anchor=(0, _RUG_HEIGHT, 1, 1 - _RUG_HEIGHT))


def sizes(data: ReportData) -> Chart:
    tables, objectives = data.size_tables, data.question.objectives
    panels = []
    for table in reversed(tables):
        lines: dict[str, list[Json]] = {}  # each is a threshold, and all the assumptions but the first
        for row in table:
            threshold = {row["constraint"]: row["threshold"]} if row["constraint"] else {}
            others = threshold | dict(list(row["assumptions"].items())[1:])
            lines.setdefault(data.wording.design(others), []).append(row)
        for names in np.array_split(list(lines), -(-len(lines) // len(chart.SERIES))):
            part = {str(name): lines[name] for name in names}
            panels += [partial(_sizes, data, objective, part) for objective in objectives[:2]]
    caption = "The best design under each set of assumptions."
    if len(objectives) > 1:
        caption = "The best value of each objective under each set of assumptions. It may cost in the others."
    caption = " ".join([caption, *dict.fromkeys(table.promise() for table in tables)])
    if any(row["status"] != "solved" for table in tables for row in table):
        caption += " A cross above the axes marks assumptions under which no design was found."
    return Chart("sizes", "Sizes under other assumptions", caption, panels)


def _sizes(data: ReportData, objective: Objective, lines: Mapping[str, Sequence[Json]], axes: Axes) -> None:
    dots = []
    for name, rows in lines.items():
        first = next(iter(rows[0]["assumptions"]))
        for value in {exact(row["assumptions"][first]): row["assumptions"][first] for row in rows}.values():
            solved = [row for row in rows if row["assumptions"][first] == value and "objectives" in row]
            values = (row["objectives"][objective.name] for row in solved)
            dots.append(Dot.best(value, objective, values, name))
    name_axes(axes, data, first, objective.name)
    chart.draw_dots(axes, dots, unknown="no design")


def sensitivity(data: ReportData) -> Chart:
    analyses = data.sensitivities[::-1]  # the latest first
    panels = [partial(_sensitivity, data, a, name) for a in analyses for name in a.points[0].entries]
    caption = "Each point is from new simulated trials, as one input varies, with its Monte Carlo interval."
    if any(analysis.breaks for analysis in analyses):
        caption += " A diamond marks where a smooth curve through the points crosses a threshold."
    only_sizes = all(not analysis.points[0].assumptions for analysis in analyses)
    title = "Other sizes, simulated directly" if only_sizes else "If the assumptions are wrong"
    return Chart("sensitivity", title, caption, panels)


def _sensitivity(data: ReportData, analysis: Sensitivity, name: str, axes: Axes) -> None:
    (first, *rest), dots = analysis.assumed, []
    for point in analysis.points:
        inputs = {**point.design, **point.assumptions}
        given = data.wording.design({other: inputs[other] for other in rest})
        dots.append(Dot(inputs[first], point.estimates[name], given))
    name_axes(axes, data, first, name)
    chart.draw_dots(axes, dots)
    chart.mark_threshold(axes, data, name)
    for entry in analysis.breaks:
        if entry["constraint"] == name and "threshold" in entry:
            value, level = entry["value"], entry["threshold"]
            axes.plot(value, level, "D", color=ORANGE, markersize=5, zorder=4)
            if not entry["given"]:  # so the panel has one line
                shift = (8, -11) if entry["breaks"] == "below" else (8, 5)
                text = f"{data.wording.value(name, level)} at {break_value(value)}"
                axes.annotate(text, (value, level), shift, textcoords="offset points", fontsize=8.5)
    if chart.is_numeric([analysis.assumed[first], *(dot.value for dot in dots)]):
        word = "assumed" if first in analysis.points[0].assumptions else "the design"
        axes.axvline(analysis.assumed[first], color=GREY, linestyle=":", label=word)
    design = data.free_values(analysis.points[0].design)
    if held := {key: value for key, value in design.items() if key not in analysis.assumed}:
        axes.set_title(chart.wrapped(f"With {data.wording.briefly(held)}"))


def table(data: ReportData) -> Chart | None:
    """The numeric input with the most values runs across, and as many others as there are colours for are coloured."""
    if not (names := assessed.quantities_in(data.cells)):
        return None
    inputs = assessed.inputs_of(data.cells)
    levels = {name: list(dict.fromkeys(row[name] for row in inputs)) for name in inputs[0]}
    numeric = {name: chart.is_numeric(values) for name, values in levels.items()}
    across = max(levels, key=lambda name: (numeric[name] and len(levels[name]) > 1, len(levels[name])))
    others, coloured = [name for name in levels if name != across], list[str]()
    for name in sorted(others, key=numeric.__getitem__):
        if len({tuple(row[key] for key in (*coloured, name)) for row in inputs}) <= len(chart.SERIES):
            coloured.append(name)

    def panel(name: str, axes: Axes) -> None:
        dots = []
        for row, cell in zip(inputs, data.cells, strict=True):
            if entry := cell["constraints"].get(name):
                colour, line = ", ".join(exact(row[key]) for key in coloured), tuple(map(row.get, others))
                dots.append(Dot(row[across], Estimate.from_json(entry), colour, line))
        name_axes(axes, data, across, name)
        axes.set_title(plain(data.wording.label(name), 40))
        chart.draw_dots(axes, dots, apart=True)
        if coloured:
            title = plain(", ".join(map(data.wording.label, coloured)))
            axes.legend(title=title, title_fontsize=8.5, loc="upper left", bbox_to_anchor=(1, 1))

    caption = f"Each point is a cell, with its {percent(data.question.confidence)} Monte Carlo interval."
    if uncoloured := [name for name in others if name not in coloured]:
        caption += f" Lines of one colour differ in {listing(uncoloured)}."
    return Chart("table", "The cells and their errors", caption, [partial(panel, name) for name in names])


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
    if first.has_gaps:
        text += " Designs that break a constraint are left blank."
    for surface in data.surfaces:
        if surface.held:
            name = data.wording.label(surface.measure)
            text += f" For {name}, the slice is at {data.wording.briefly(surface.held)}."
    if first.held and len(first.axes) > 1:
        text += " The circles are of all designs, in that slice or not."
    return text


def _curve(data: ReportData, surface: MeasureSurface, shows_sd: bool, axes: Axes) -> None:
    (parameter,), (x,), points, fitted = surface.axes, surface.grid, surface.points[:, 0], surface.fitted
    name_axes(axes, data, parameter.name, surface.measure, y_text=_scale_text(data, surface, shows_sd))
    if parameter.choices:
        chart.name_choices(axes, parameter.choices)
    is_crossing = kinds.METHODS[data.question.method].crossing  # such a fit says nothing beyond its evidence
    if fitted and is_crossing and len(points) >= 3:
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
        ends, dense = surface.observed + np.array([[-2], [2]]) * surface.se, len(points) > chart.DENSE
        ends = ends.clip(0, 1) if surface.measure in data.probabilities else ends
        axes.vlines(points, *ends, color=INK, alpha=0.25, linewidth=0.8, rasterized=dense)
        axes.plot(points, surface.observed, "o", c=INK, ms=3, alpha=0.7, label="simulated", rasterized=dense)
    chart.mark_threshold(axes, data, surface.measure)
    crossing = data.answer.details.get("point_estimate")
    if is_crossing and crossing and crossing["se"]:
        centre, margin = crossing["estimate"], 2 * crossing["se"]
        axes.axvspan(centre - margin, centre + margin, color=GREEN, alpha=0.25, lw=0, label="crossing ± 2 SE")
    if len(data.answer.designs) == 1 and not parameter.choices:
        answer = float(data.answer.designs[0].design[parameter.name])
        axes.axvline(answer, color=GREEN, lw=1.2, label="answer")


def _scale_text(data: ReportData, surface: MeasureSurface, shows_sd: bool) -> str:
    return f"SD of fitted {data.wording.label(surface.measure)}" if shows_sd else ""


def _map(data: ReportData, surface: MeasureSurface, shows_sd: bool, axes: Axes) -> None:
    (x, y), fitted, dense = surface.points.T, surface.fitted, len(surface.points) > chart.DENSE
    sizes = 6 + 60 * surface.replicates / max(surface.replicates.max(), 4 * np.median(surface.replicates))
    if fitted is None:
        scale = axes.figure.colorbar(axes.scatter(x, y, 2 * sizes, surface.observed, rasterized=dense))
    else:
        values, colours = (fitted.sd, "Purples") if shows_sd else (fitted.estimate, "viridis")
        scale = axes.figure.colorbar(axes.contourf(*surface.grid, values.T, levels=10, cmap=colours))
        low, high = np.array([[parameter.low, parameter.high] for parameter in surface.axes]).T
        inside = ((low <= surface.points) & (surface.points <= high)).all(axis=1)
        circles = axes.scatter(x[inside], y[inside], sizes[inside], "#ffffffb0", rasterized=dense)
        circles.set(edgecolor=INK, linewidth=0.5, clip_on=False)
        axes.grid(False)
    name_axes(axes, data, surface.axes[0].name, surface.axes[1].name)
    chart.name_axis(scale.ax.yaxis, data, surface.measure, _scale_text(data, surface, shows_sd))
    bound = None if shows_sd else data.bounds.get(surface.measure)
    if fitted and bound and np.nanmin(fitted.estimate) < bound.threshold < np.nanmax(fitted.estimate):
        line = axes.contour(*surface.grid, fitted.estimate.T, [bound.threshold], colors=ORANGE)
        line.set(linewidth=1.8, path_effects=[patheffects.withStroke(linewidth=3.2, foreground="white")])
        axes.plot([], [], color=ORANGE, label=f"threshold, {data.wording.value(bound.name, bound.threshold)}")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1.01), borderaxespad=0, frameon=False)


def power(data: ReportData) -> Chart | None:
    curves = [_PowerCurve(data, surface) for surface in data.power_curves]
    if not (curves := [curve for curve in curves if curve.fitted or len(curve.points)]):
        return None
    measures = listing(dict.fromkeys(data.wording.label(curve.measure) for curve in curves))
    sizes = listing(dict.fromkeys(data.wording.label(curve.size.name) for curve in curves))
    advice = " ".join(dict.fromkeys(filter(None, (curve.advice() for curve in curves))))
    title = f"{measures[:1].upper()}{measures[1:]} against {sizes}"
    return Chart("power", title, _power_caption(data, curves), [c.draw for c in curves], advice=advice)


def _power_caption(data: ReportData, curves: Sequence["_PowerCurve"]) -> str:
    question, sentences = data.question, []
    if any(curve.fitted for curve in curves):
        level = percent(question.confidence)
        band = f"one-sided {level} limits" if kinds.METHODS[question.method].one_sided else f"{level} limits"
        sentences.append(f"The curve is fitted to the simulated trials, and the band shows its {band}.")
    if any(curve.thin.any() for curve in curves if curve.fitted):
        sentences.append("Where it is dotted, few trials were simulated and the curve is only a rough guide.")
    if any(len(curve.points) for curve in curves):
        sentences.append("Each point is the result of simulating one design, with its Monte Carlo interval.")
    sentences.append("The dashed line is the requirement.")
    terms = [term for curve in curves for term in data.bounds[curve.measure].terms]
    if any(question.scenario(term.scenario).varying for term in terms):
        sentences.append("Each value is the worst over the assumptions that vary.")
    if any(curve.surface.has_gaps for curve in curves):
        sentences.append("Designs that another requirement rules out are left blank.")
    return " ".join(sentences)


class _PowerCurve:
    """A constraint along one size. `thin` (grid,) says where there is no fit, or one on little evidence.

    `points` (designs, 4) has the size, estimate and limits of each design on the curve that has fresh replicates.
    Without a fit, it has the search's own designs too.
    """

    def __init__(self, data: ReportData, surface: MeasureSurface) -> None:
        self.data, self.surface, self.measure, self.fitted = data, surface, surface.measure, surface.fitted
        (self.size,), (self.grid,) = surface.axes, surface.grid
        self.points, self.thin = self._simulated(), np.ones(len(self.grid), bool)
        if self.fitted and self.measure in data.probabilities:
            share = np.clip(self.fitted.estimate, 0.01, 0.99)
            self.thin = self.fitted.sd > np.sqrt(share * (1 - share) / THIN_REPLICATES)
        elif self.fitted:
            self.thin = self.fitted.sd > _THIN_RATIO * np.nanmin(self.fitted.sd)
        if kinds.METHODS[data.question.method].crossing:
            seen = surface.points
            self.thin |= (self.grid < seen.min(initial=np.inf)) | (self.grid > seen.max(initial=-np.inf))

    def _has(self, design: Design) -> bool:
        is_within = self.grid[0] <= float(design[self.size.name]) <= self.grid[-1]
        return is_within and self.surface.held.items() <= design.items()

    def _simulated(self) -> Floats:
        surface, checks, rows = self.surface, [*self.data.sensitivity_points, *self.data.verifications], {}
        for x, mean, se in zip(surface.points[:, 0], surface.observed, surface.se, strict=True):
            if not self.fitted and np.isfinite(mean) and self.grid[0] <= x <= self.grid[-1]:
                rows[x] = (x, mean, mean - 2 * se, mean + 2 * se)
        for check in sorted(checks, key=lambda check: check.replicates):
            if not check.assumptions and self.measure in check.entries and self._has(check.design):
                x, value = float(check.design[self.size.name]), check.estimates[self.measure]
                rows[x] = (x, value.estimate, value.low, value.high)
        return np.array(sorted(rows.values()), float).reshape(-1, 4)

    def advice(self) -> str:
        """How to firm up the part that is thin, unless fresh points already cover it."""
        grid, name = self.grid, self.size.name
        weak = self.thin & (np.abs(grid - self.points[:, :1]) > np.ptp(grid) / 10).all(axis=0)
        edges = np.flatnonzero(np.diff(np.r_[False, weak, False])).reshape(-1, 2)
        stretches = [
            [exact(self.size.typed(float(f"{grid[end]:.6g}"))) for end in (start, stop - 1)]
            for start, stop in edges
            if stop - start > 1
        ]
        if not stretches:
            return ""
        where = listing(f"from {low} to {high}" for low, high in stretches)
        held = ("--design", design_text(self.surface.held)) if self.surface.held else ()
        span = f"{name}={stretches[0][0]}:{stretches[-1][1]}"
        line = command("sensitivity", self.data.result.study, *held, "--vary", span)
        return f"The curve rests on little evidence for {name} {where}. `{line}` adds fresh points to it."

    def draw(self, axes: Axes) -> None:
        if fitted := self.fitted:
            firm = replace(fitted, estimate=np.where(self.thin, np.nan, fitted.estimate))
            chart.draw_fit(axes, self.grid, firm, False, "" if self.thin.all() else "fitted curve")
            if self.thin.any():
                joined = np.convolve(self.thin, [1, 1, 1])[1:-1] > 0  # so that the two parts meet
                rough = np.where(joined, fitted.estimate, np.nan)
                axes.plot(self.grid, rough, color=BLUE, linestyle=":", label="few trials simulated")
        x, estimate, low, high = self.points.T
        if len(x):
            axes.vlines(x, low, high, color=INK, linewidth=1)
            axes.plot(x, estimate, "o", color=INK, markersize=3.5, zorder=5, label="simulated directly")
        chart.mark_threshold(axes, self.data, self.measure)
        self._mark_design(axes)
        name_axes(axes, self.data, self.size.name, self.measure)
        if self.measure in self.data.probabilities:
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, 0), min(top, 1.01))
        if self.surface.held:
            axes.set_title(chart.wrapped(f"With {self.data.wording.briefly(self.surface.held)}"))
        axes.legend(edgecolor=GREY)

    def _mark_design(self, axes: Axes) -> None:
        """The chosen design if it lies on the curve, and else one that the search reports."""
        data, name = self.data, self.size.name
        designs = [(data.chosen["design"], "chosen", GREEN)] if data.chosen else []
        designs += [(member.design, "found", GREY) for member in data.answer.designs]
        for design, word, colour in [entry for entry in designs if self._has(entry[0])][:1]:
            text = chart.plain(f"{word}: {data.wording.briefly({name: design[name]})}", 36)
            x = float(design[name])
            y = np.interp(x, self.grid, self.fitted.estimate) if self.fitted else np.nan
            if np.isfinite(y):
                axes.plot(x, y, "D", color=colour, markersize=7, zorder=4, label=text)
            else:
                axes.axvline(x, color=colour, linewidth=1.4, label=text)
