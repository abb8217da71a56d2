"""Figures of inputs that take several values: a worst case, required sizes, a sensitivity analysis and a table."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from simsize.question.definition import Objective
from simsize.question.statistics import counted_condition
from simsize.records import Estimate
from simsize.views import assessed
from simsize.views.figures import chart
from simsize.views.figures.chart import GREY, INK, MOST_PANELS, ORANGE, Chart, Dot, name_axes, plain
from simsize.views.phrases import exact, listing, percent
from simsize.views.report import AssumptionCurve, ReportData, Sensitivity
from simsize.views.text import break_value

Json = Mapping[str, Any]
_MOST_CELL_PANELS = 12
_RUG_HEIGHT = 0.14  # of the panel


def worst_case(data: ReportData) -> Chart | None:
    if not (curves := data.curves[:MOST_PANELS]):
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
    return Chart("worst-case", "The worst case", caption, [partial(_curve, data, curve) for curve in curves])


def _curve(data: ReportData, curve: AssumptionCurve, axes: Axes) -> None:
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
    caption = (
        "The best value of each objective under each set of assumptions. It may come at a cost in the others."
    )
    if len(objectives) == 1:
        caption = "The best design under each set of assumptions."
    caption = " ".join([caption, *dict.fromkeys(table.promise() for table in tables)])
    if any(row["status"] != "solved" for table in tables for row in table):
        caption += " A cross above the axes marks assumptions under which no design was found."
    if len(panels) > MOST_PANELS:
        caption += f" These are {MOST_PANELS} of {len(panels)} panels."
    return Chart("sizes", "Sizes under other assumptions", caption, panels[:MOST_PANELS])


def _sizes(data: ReportData, objective: Objective, lines: Mapping[str, Sequence[Json]], axes: Axes) -> None:
    best, dots = max if objective.maximize else min, []
    for name, rows in lines.items():
        first = next(iter(rows[0]["assumptions"]))
        for value in {exact(row["assumptions"][first]): row["assumptions"][first] for row in rows}.values():
            solved = [row for row in rows if row["assumptions"][first] == value and "objectives" in row]
            size = best((row["objectives"][objective.name] for row in solved), default=np.nan)
            dots.append(Dot(value, Estimate(size, size, size), name))
    name_axes(axes, data, first, objective.name)
    chart.draw_dots(axes, dots, unknown="no design")


def sensitivity(data: ReportData) -> Chart:
    analyses = data.sensitivities
    panels = [partial(_sensitivity, data, one, name) for one in analyses for name in one.points[0].entries]
    caption = (
        "Each point is from new simulated trials, as one input varies. Each bar is its Monte Carlo interval."
    )
    if any(analysis.breaks for analysis in analyses):
        caption += " A diamond marks where a smooth curve through the points crosses a threshold."
    only_sizes = all(not analysis.points[0].assumptions for analysis in analyses)
    title = "Other sizes, simulated directly" if only_sizes else "If the assumptions are wrong"
    return Chart("sensitivity", title, caption, panels[-2 * MOST_PANELS :])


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
            title = plain(", ".join(chart.named(data, key) for key in coloured))
            axes.legend(title=title, title_fontsize=8.5, loc="upper left", bbox_to_anchor=(1, 1))

    caption = f"Each point is a cell, with its {percent(data.question.confidence)} Monte Carlo interval."
    if uncoloured := [name for name in others if name not in coloured]:
        caption += f" Lines of one colour differ in {listing(uncoloured)}."
    if len(names) > _MOST_CELL_PANELS:
        caption += f" These are the first {_MOST_CELL_PANELS} of {len(names)} quantities."
    panels = [partial(panel, name) for name in names[:_MOST_CELL_PANELS]]
    return Chart("table", "The cells and their errors", caption, panels)
