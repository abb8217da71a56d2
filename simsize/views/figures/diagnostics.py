"""Figures that test an answer: forecasts against what followed, and how the work settled."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from simsize.question import kinds
from simsize.records import Prediction
from simsize.stats.pareto import hypervolume
from simsize.views.figures import chart
from simsize.views.figures.chart import BLUE, GREEN, GREY, ORANGE, Chart, name_axes, plain, series
from simsize.views.report import ReportData

Rows = Sequence[Mapping[str, Any]]
_MOST = 6  # quantities, targets or parameters in one figure
_MOST_OBJECTIVES = 5  # past this, an exact hypervolume for every round takes too long


def forecasts(data: ReportData) -> Chart:
    near, count = sum(forecast.is_near for forecast in data.forecasts), len(data.forecasts)
    caption = (
        f"{kinds.KINDS[data.question.kind].forecasts} {near:,} of {count:,} ({near / max(count, 1):.0%}) fell within "
        "two standard deviations of what was then observed, allowing for both errors. A sound model gives about 95%."
    )
    names = list(dict.fromkeys(forecast.quantity for forecast in data.forecasts))[: chart.MOST_PANELS]
    panels = [partial(_forecasts, data, name) for name in names]
    return Chart("forecasts", "Predicted against observed", caption, panels)


def _forecasts(data: ReportData, name: str, axes: Axes) -> None:
    own = [forecast for forecast in data.forecasts if forecast.quantity == name]
    x, y = np.array([[forecast.predicted, forecast.observed] for forecast in own]).T
    near, dense = np.array([forecast.is_near for forecast in own]), len(own) > chart.DENSE
    axes.axline((x[0], x[0]), slope=1, color=GREY, linewidth=1)
    axes.plot(x[near], y[near], "o", color=BLUE, alpha=0.55, mew=0, label="within 2 SD", rasterized=dense)
    if not near.all():
        axes.plot(x[~near], y[~near], "^", color=ORANGE, mew=0, ms=5.5, label="further off", rasterized=dense)
    names = [measure.name for measure in data.question.measures if measure.expression.text == name]
    axes.set_title(plain(data.wording.label(names[0] if names else name), 40))
    name_axes(axes, data, name, name, "predicted", "observed")


def progress(data: ReportData) -> Chart | None:
    objectives = data.question.objectives
    answered = {solution.evidence for _, solution in data.rounds if solution.answer.designs}
    if len(answered) < 2 or len(objectives) > _MOST_OBJECTIVES:
        return None
    caption = (
        "Hypervolume measures how good a whole set of designs is, here as a share of the best set reported."
    )
    if len(objectives) == 1:
        caption = "The best value that could be reported after each round."
    return Chart("progress", "The answer as replicates were added", caption, [partial(_progress, data)])


def _progress(data: ReportData, axes: Axes) -> None:
    objectives = data.question.objectives
    signs = [-1 if objective.maximize else 1 for objective in objectives]
    fronts = [solution.values(objectives) * signs for _, solution in data.rounds]
    if len(objectives) == 1:
        scores = np.array([signs[0] * costs.min() if len(costs) else np.nan for costs in fronts])
        name_axes(axes, data, "", objectives[0].name, "replicates")
    else:
        spans = np.ptp(np.vstack(fronts), axis=0)
        reference = np.vstack(fronts).max(axis=0) + 0.1 * np.where(spans > 0, spans, 1)
        scores = np.array([hypervolume(costs, reference) for costs in fronts])
        scores /= scores.max()
        name_axes(axes, data, "", "", "replicates", "hypervolume, relative")
    revisions, counts = np.array([[revision, solution.evidence] for revision, solution in data.rounds]).T
    for position, revision in enumerate(np.unique(revisions[np.isfinite(scores)])[:-7:-1]):
        own, label = revisions == revision, f"revision {revision}" if len(data.chapters) > 1 else ""
        axes.plot(counts[own], scores[own], linewidth=1.2, label=label, **series(position))
    axes.set_xlim(left=0)


def calibration(data: ReportData) -> Chart | None:
    if not (rows := data.answer.details.get("trace")):
        return None
    panels = []
    for group in ("design", "values"):
        panels += [partial(_calibration, data, rows, group, name) for name in list(rows[0][group])[:_MOST]]
    caption = "Each point is one evaluation, in the order in which they were run: the value tried, and what it gave."
    title = (
        "How the calibration closed in" if data.answer.status == "solved" else "What the calibration tried"
    )
    return Chart("calibration", title, caption, panels)


def _calibration(data: ReportData, rows: Rows, group: str, name: str, axes: Axes) -> None:
    x, y = np.arange(1, len(rows) + 1), np.array([row[group][name] for row in rows], float)
    stages = np.array([row["stage"] for row in rows])
    axes.plot(x, y, color=GREY, linewidth=0.7)
    for position, stage in enumerate(dict.fromkeys(stages)):
        axes.plot(x[stages == stage], y[stages == stage], linestyle="", label=stage, **series(position))
    if group == "values":
        chart.mark_threshold(axes, data, name)
    elif data.answer.designs:
        chart.mark_level(axes, float(data.answer.designs[0].design[name]), "answer")
    name_axes(axes, data, "", name, "evaluation")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))


def variance(data: ReportData) -> Chart:
    panels = []
    for name, trace in list((data.answer.details.get("trace") or {}).items())[:_MOST]:
        if trace["replicates"]:
            panels += [partial(_running, data, name, trace, statistic) for statistic in ("mean", "variance")]
    caption = (
        "The running mean, with two standard errors on either side, and the running variance of one replicate. "
        "Both should have levelled off by the end."
    )
    return Chart("variance", "Mean and variance against replicates", caption, panels)


def _running(data: ReportData, name: str, trace: Mapping[str, Any], statistic: str, axes: Axes) -> None:
    start = int(len(trace["replicates"]) > 20)  # the first few replicates would set the scale
    count, mean, spread = (np.array(trace[key][start:], float) for key in ("replicates", "mean", "variance"))
    if statistic == "mean":
        error = np.sqrt(spread / count)
        chart.draw_fit(axes, count, Prediction(mean, error, mean - 2 * error, mean + 2 * error), listed=False)
        name_axes(axes, data, "", name, "replicates")
    else:
        axes.plot(count, spread, color=BLUE)
        name_axes(axes, data, "", "", "replicates", f"variance of {data.wording.label(name)}")
        axes.set_ylim(0, 1.15 * np.nan_to_num(spread).max() or 1)
    if data.answer.status == "solved":
        axes.axvline(count[-1], color=GREEN, linestyle="--", linewidth=1.2, label="rule met")
    axes.set_xlim(left=0)


def accuracy(data: ReportData) -> Chart:
    names = list(dict.fromkeys(row["quantity"] for row in data.answer.details.get("trace") or ()))
    caption = (
        "Two measures of the emulator's worst error, after each round: how far a prediction moves when one design is "
        "left out, and the largest standard error. Each dashed line is the limit for its colour."
    )
    panels = [partial(_accuracy, data, name) for name in names[:_MOST]]
    return Chart("accuracy", "The emulator's error as it learned", caption, panels)


def _accuracy(data: ReportData, name: str, axes: Axes) -> None:
    rows = [row for row in data.answer.details["trace"] if row["quantity"] == name]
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
    name_axes(axes, data, "", name, "replicates", "largest in the region")
    axes.set_ylim(bottom=0)
