"""Figures that test an answer: forecasts against what followed, how the work settled, and sensitivity."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from simsize.question import kinds
from simsize.stats.pareto import hypervolume
from simsize.views.figures.chart import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    Chart,
    Panel,
    mark_threshold,
    name_axis,
    plain,
    series,
    wrapped,
)
from simsize.views.phrases import exact, free_values, rounded
from simsize.views.report import Forecast, ReportData, Sensitivity

_MOST_PANELS = 8
_MOST_POINTS = 400
_MOST_OBJECTIVES = 5  # past this, an exact hypervolume for every round takes too long


def _is_near(forecast: Forecast) -> bool:
    return abs(forecast.observed - forecast.predicted) <= 2 * math.hypot(forecast.sd, forecast.se) + 1e-12


def forecasts(data: ReportData) -> Chart:
    groups: dict[str, list[Forecast]] = {}
    for forecast in data.forecasts:
        groups.setdefault(forecast.quantity, []).append(forecast)
    how = kinds.KINDS[data.question.kind].forecasts
    near, count = sum(map(_is_near, data.forecasts)), len(data.forecasts)
    caption = (
        f"{how} {near:,} of {count:,} ({near / max(count, 1):.0%}) fell within two standard deviations of what was "
        "then observed, allowing for both errors. A sound model gives about 95%."
    )
    panels = [partial(_forecast_panel, data, name, group) for name, group in groups.items()]
    return Chart("forecasts", "Predicted against observed", caption, panels[:_MOST_PANELS])


def _forecast_panel(data: ReportData, name: str, group: Sequence[Forecast], axes: Axes) -> None:
    x, y = np.array([[one.predicted, one.observed] for one in group]).T
    near, dense = np.array(list(map(_is_near, group))), len(group) > _MOST_POINTS
    axes.axline((x[0], x[0]), slope=1, color=GREY, linewidth=1)
    axes.plot(x[near], y[near], "o", color=BLUE, alpha=0.55, mew=0, label="within 2 SD", rasterized=dense)
    if not near.all():
        axes.plot(x[~near], y[~near], "^", color=ORANGE, mew=0, ms=5.5, label="further off", rasterized=dense)
    names = [measure.name for measure in data.question.measures if measure.expression.text == name]
    axes.set_title(plain(data.wording.label(names[0] if names else name), 40))
    name_axis(axes, "x", data, name, "predicted")
    name_axis(axes, "y", data, name, "observed")
    axes.legend()


def progress(data: ReportData) -> Chart | None:
    objectives = data.question.objectives
    if len({m.replicates for m in data.milestones if len(m.costs)}) < 2 or len(objectives) > _MOST_OBJECTIVES:
        return None
    measure = (
        "The best value that could be reported after each round."
        if len(objectives) == 1
        else "Hypervolume measures how good a whole set of designs is, here as a share of the best set reported."
    )
    return Chart("progress", "The answer as replicates were added", measure, [partial(_progress_panel, data)])


def _progress_panel(data: ReportData, axes: Axes) -> None:
    objectives, milestones = data.question.objectives, data.milestones
    if len(objectives) == 1:
        sign = -1 if objectives[0].maximize else 1
        scores = np.array([sign * m.costs.min() if len(m.costs) else np.nan for m in milestones])
        name_axis(axes, "y", data, objectives[0].name)
    else:
        costs = np.vstack([m.costs for m in milestones])
        reference = costs.max(axis=0) + 0.1 * np.where(np.ptp(costs, axis=0) > 0, np.ptp(costs, axis=0), 1)
        scores = np.array([hypervolume(m.costs, reference) for m in milestones])
        scores /= scores.max()
        name_axis(axes, "y", data, "", "hypervolume, relative")
    revisions, counts = np.array([[m.revision, m.replicates] for m in milestones]).T
    latest = np.unique(revisions[np.isfinite(scores)])[:-7:-1]
    for position, revision in enumerate(latest):
        own = revisions == revision
        axes.plot(counts[own], scores[own], linewidth=1.2, label=f"revision {revision}", **series(position))
    name_axis(axes, "x", data, "", "replicates")
    axes.set_xlim(left=0)
    if len(data.chapters) > 1:
        axes.legend()


def sensitivity(data: ReportData) -> Chart:
    panels = [
        partial(_sensitivity_panel, data, analysis, name)
        for analysis in data.sensitivities
        for name in analysis.points[0].estimates
    ]
    caption = (
        "Each point is from new simulated trials, as one input varies. Each bar is its Monte Carlo interval."
    )
    if any(analysis.breaks for analysis in data.sensitivities):
        caption += " A diamond marks where a smooth curve through the points crosses a threshold."
    only_sizes = all(not analysis.points[0].assumptions for analysis in data.sensitivities)
    title = "Other sizes, simulated directly" if only_sizes else "If the assumptions are wrong"
    return Chart("sensitivity", title, caption, panels[-2 * _MOST_PANELS :])


def _sensitivity_panel(data: ReportData, analysis: Sensitivity, name: str, axes: Axes) -> None:
    first, *rest = analysis.assumed
    inputs = [{**point.design, **point.assumptions} for point in analysis.points]
    numeric = all(type(values[first]) in (int, float) for values in inputs)
    texts = list(dict.fromkeys(exact(values[first]) for values in inputs))
    lines: dict[str, list[list[float]]] = {}
    for point, values in zip(analysis.points, inputs, strict=True):
        value, found = values[first], point.estimates[name]
        row = [value if numeric else texts.index(exact(value)), found.estimate, found.low, found.high]
        lines.setdefault(data.wording.design({other: values[other] for other in rest}), []).append(row)
    for position, (given, rows) in enumerate(lines.items()):
        x, y, low, high = np.array(sorted(rows), float).T
        text = f" {plain(given)}" if given else None  # a label that began with _ would be left out
        axes.plot(x, y, linestyle="-" if numeric else "", linewidth=1.2, label=text, **series(position))
        axes.vlines(x, low, high, color=series(position)["color"], linewidth=1)
    mark_threshold(axes, data, name)
    _mark_breaks(data, analysis, name, axes)
    name_axis(axes, "x", data, first)
    name_axis(axes, "y", data, name)
    if not numeric:
        axes.set_xticks(range(len(texts)), [plain(text, 12) for text in texts])
    elif type(assumed := analysis.assumed[first]) in (int, float):
        word = "assumed" if first in analysis.points[0].assumptions else "the design"
        axes.axvline(assumed, color=GREY, linestyle=":", label=word)
    design = free_values(data.question, analysis.points[0].design)
    if held := {key: value for key, value in design.items() if key not in analysis.assumed}:
        axes.set_title(wrapped(f"With {data.wording.design(rounded(held))}", 46))
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _mark_breaks(data: ReportData, analysis: Sensitivity, name: str, axes: Axes) -> None:
    """A break is labelled where its panel has one line."""
    for entry in analysis.breaks:
        if entry["constraint"] == name and "threshold" in entry:
            value, level = entry["value"], entry["threshold"]
            axes.plot(value, level, "D", color=ORANGE, markersize=5, zorder=4)
            if not entry["given"]:
                at = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
                shift = (8, -11) if entry["breaks"] == "below" else (8, 5)
                text = f"{data.wording.value(name, level)} at {at}"
                axes.annotate(text, (value, level), shift, textcoords="offset points", fontsize=8.5)


Rows = Sequence[Mapping[str, Any]]
_MOST = 6  # quantities, targets or parameters in one figure


def calibration(data: ReportData) -> Chart | None:
    if not (rows := data.answer.details.get("trace")):
        return None
    panels = [
        partial(_calibration_panel, data, rows, group, name)
        for group in ("design", "values")
        for name in list(rows[0][group])[:_MOST]
    ]
    caption = "Each point is one evaluation, in the order in which they were run: the value tried, and what it gave."
    solved = data.answer.status == "solved"
    title = "How the calibration closed in" if solved else "What the calibration tried"
    return Chart("calibration", title, caption, panels)


def _calibration_panel(data: ReportData, rows: Rows, group: str, name: str, axes: Axes) -> None:
    x, y = np.arange(1, len(rows) + 1), np.array([row[group][name] for row in rows], float)
    stages = np.array([row["stage"] for row in rows])
    axes.plot(x, y, color=GREY, linewidth=0.7)
    for position, stage in enumerate(dict.fromkeys(stages)):
        axes.plot(x[stages == stage], y[stages == stage], linestyle="", label=stage, **series(position))
    if group == "values":
        mark_threshold(axes, data, name)
    elif data.answer.designs:
        found = float(data.answer.designs[0].design[name])
        axes.axhline(found, color=ORANGE, linestyle="--", linewidth=1.2, label="answer")
    name_axis(axes, "y", data, name)
    axes.set_xlabel("evaluation")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.legend()


def variance(data: ReportData) -> Chart:
    panels: list[Panel] = [
        partial(_running_panel, data, name, trace, statistic)
        for name, trace in list((data.answer.details.get("trace") or {}).items())[:_MOST]
        for statistic in ("mean", "variance")
        if trace["replicates"]
    ]
    caption = (
        "The running mean, with two standard errors on either side, and the running variance of one replicate. "
        "Both should have levelled off by the end."
    )
    return Chart("variance", "Mean and variance against replicates", caption, panels)


def _running_panel(data: ReportData, name: str, trace: Mapping[str, Any], statistic: str, axes: Axes) -> None:
    count, mean, spread = (np.array(trace[key], float) for key in ("replicates", "mean", "variance"))
    start = int(len(count) > 20)  # the first few replicates would set the scale
    count, mean, spread = count[start:], mean[start:], spread[start:]
    if statistic == "mean":
        margin = 2 * np.sqrt(spread / count)
        axes.fill_between(count, mean - margin, mean + margin, color=BLUE, alpha=0.2, linewidth=0)
        name_axis(axes, "y", data, name)
    else:
        name_axis(axes, "y", data, "", f"variance of {data.wording.label(name)}")
        axes.set_ylim(0, 1.15 * np.nan_to_num(spread).max() or 1)
    axes.plot(count, mean if statistic == "mean" else spread, color=BLUE, linewidth=1.3)
    if data.answer.status == "solved":
        axes.axvline(count[-1], color=GREEN, linestyle="--", linewidth=1.2, label="rule met")
        axes.legend()
    name_axis(axes, "x", data, "", "replicates")
    axes.set_xlim(left=0)


def accuracy(data: ReportData) -> Chart:
    traces: dict[str, list[Mapping[str, Any]]] = {}
    for row in data.answer.details.get("trace") or ():
        traces.setdefault(row["quantity"], []).append(row)
    panels = [partial(_accuracy_panel, data, name, rows) for name, rows in traces.items()][:_MOST]
    caption = (
        "Two measures of the emulator's worst error, after each round: how far a prediction moves when one design is "
        "left out, and the largest standard error. Each dashed line is the limit for its colour."
    )
    return Chart("accuracy", "The emulator's error as it learned", caption, panels)


def _accuracy_panel(data: ReportData, name: str, rows: Rows, axes: Axes) -> None:
    limits = data.answer.details["quantities"][name]
    lines = (
        ("largest_range", "tolerance", "leave-one-out range"),
        ("largest_se", "se_tolerance", "standard error"),
    )
    for position, (key, limit, text) in enumerate(lines):
        values = np.array([row[key] for row in rows], float)
        axes.plot([row["replicates"] for row in rows], values, lw=1.2, ms=3.5, label=text, **series(position))
        if limits.get(limit):
            axes.axhline(limits[limit], color=series(position)["color"], linestyle="--", linewidth=1)
    axes.set_title(plain(data.wording.label(name), 40))
    name_axis(axes, "x", data, "", "replicates")
    name_axis(axes, "y", data, name, "largest in the region")
    axes.set_ylim(bottom=0)
    axes.legend()
