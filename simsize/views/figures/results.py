"""Figures of the answer: the trade-off, how thresholds and revisions move it, and how the work settled on it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from simsize.question import kinds
from simsize.question.definition import Objective
from simsize.question.expressions import Floats
from simsize.records import Prediction
from simsize.stats.pareto import hypervolume, non_dominated
from simsize.views.blocks import selection
from simsize.views.figures import chart
from simsize.views.figures.chart import BLUE, GREEN, GREY, INK, ORANGE, Chart, Dot, Panel, name_axes, series
from simsize.views.phrases import listing
from simsize.views.report import ReportData, Solution

_MOST_FRONTS = 6
Rows = Sequence[Mapping[str, Any]]
_MOST_OBJECTIVES = 5  # past this, an exact hypervolume for every round takes too long


def trade_off(data: ReportData) -> Chart | None:
    objectives = data.question.objectives
    names = listing(data.wording.label(objective.name) for objective in objectives)
    if len(objectives) == 1:
        return Chart(
            "trade-off",
            f"{names} against what is required",
            "Each point is the best design at that threshold, and the ring is the recorded answer. A hollow point "
            "has thin evidence, and a cross above the axes means that no design was reported.",
            [partial(_price, data, name) for name in data.sliders],
            needs_what_ifs=True,
        )
    if not data.answer.designs:
        return None
    caption = "Each line is a design that meets the requirements. Lines that cross show a trade-off."
    panels: list[Panel] = [partial(_parallel, data)]
    if len(objectives) == 2:
        caption = (
            "Each point is a design that meets the requirements. Doing better on one axis means doing worse on the "
            "other."
        )
        panels = [partial(_pair, data)]
    if len(objectives) == 3:
        panels.append(partial(_coloured, data))
    if len(_chosen(data)):
        caption += " The chosen design is in green."
    return Chart("trade-off", f"The trade-off between {names}", caption, panels)


def _chosen(data: ReportData) -> Floats:
    """The chosen design's objectives, with no row if there is none. Shape (0 or 1, objectives)."""
    values = data.chosen["objectives"] if data.chosen else {}
    row = np.array([[values.get(objective.name) for objective in data.question.objectives]], float)
    return np.asarray(row[np.isfinite(row).all(axis=1)])


def _mark_chosen(data: ReportData, axes: Axes) -> None:
    for x, y, *_ in _chosen(data):
        axes.plot(x, y, "D", color=GREEN, markersize=7, zorder=4, label="chosen design")
        axes.legend(edgecolor=GREY)


def _pair(data: ReportData, axes: Axes) -> None:
    _overlay(data, data.question.objectives, {"": data.solution}, axes)
    _mark_chosen(data, axes)


def _price(data: ReportData, name: str, axes: Axes) -> None:
    solutions, (objective,) = data.along(name), data.question.objectives
    dots = [Dot.best(x, objective, solution.values([objective]).flat) for x, solution in solutions.items()]
    x, y = np.array([[dot.value, dot.estimate.estimate] for dot in dots]).T
    thin = np.array([any(map(data.is_thin, solution.answer.designs)) for solution in solutions.values()])
    ringed = np.array([solution is data.solution for solution in solutions.values()]) & np.isfinite(y)
    name_axes(axes, data, name, objective.name, f"threshold for {data.wording.label(name)}")
    chart.draw_dots(axes, dots, unknown="no design")
    if thin.any():
        axes.plot(x[thin], y[thin], "o", color=BLUE, markerfacecolor="white", label="thin evidence")
    if ringed.any():
        axes.plot(x[ringed], y[ringed], "o", ms=11, mfc="none", mec=ORANGE, mew=2, label="recorded answer")
    if np.isnan(y).all():
        axes.set_yticks([])


def _overlay(data: ReportData, pair: Sequence[Objective], fronts: Mapping[str, Solution], axes: Axes) -> None:
    """Staircases, which show the best that can be had under any cap on either objective."""
    signs = np.array([-1 if objective.maximize else 1 for objective in pair])
    for position, (name, solution) in enumerate(fronts.items()):
        costs = solution.values(pair) * signs
        costs = costs[non_dominated(costs)]
        x, y = (costs[costs[:, 0].argsort()] * signs).T
        text = chart.plain(name if len(x) else f"{name}: no design")
        size, order = 4.5 if len(fronts) == 1 else 3, 3 - position / 100
        axes.step(x, y, where="post", lw=1, ms=size, zorder=order, label=text, **chart.series(position))
    name_axes(axes, data, pair[0].name, pair[1].name)


def _pairs(data: ReportData, fronts: Mapping[str, Solution]) -> list[Panel]:
    first, *others = data.question.objectives
    return [partial(_overlay, data, (first, other), fronts) for other in others[:4]]


def _parallel(data: ReportData, axes: Axes) -> None:
    objectives, count = data.question.objectives, len(data.answer.designs)
    values = np.vstack([data.solution.values(objectives), _chosen(data)])
    low, high = values.min(axis=0), values.max(axis=0)
    heights = np.where(high > low, (values - low) / np.where(high > low, high - low, 1), 0.5)
    axes.plot(heights[:count].T, color=BLUE, alpha=0.5, linewidth=1, marker="o", markersize=3)
    axes.plot(heights[count:].T, color=GREEN, linewidth=2, marker="D", zorder=4)
    for x, objective in enumerate(objectives):
        axes.plot([x, x], [0, 1], color=INK, linewidth=0.8)
        for y, end in ((-0.06, low[x]), (1.05, high[x])):
            axes.text(x, y, data.wording.roughly(objective, end), ha="center", va="center", fontsize=9)
    names = [chart.wrapped(data.wording.label(o.name), max(6, 48 // len(objectives))) for o in objectives]
    axes.set_xticks(range(len(objectives)), names, color=INK)
    axes.set(yticks=[], ylim=(-0.12, 1.1), xlim=(-0.3, len(objectives) - 0.7), frame_on=False)
    axes.tick_params(length=0)
    axes.grid(False)


def _coloured(data: ReportData, axes: Axes) -> None:
    objectives = data.question.objectives
    x, y, z = data.solution.values(objectives).T
    dots = axes.scatter(x, y, c=z, cmap="viridis", edgecolors=INK, linewidths=0.4)
    _mark_chosen(data, axes)
    name_axes(axes, data, objectives[0].name, objectives[1].name)
    chart.name_axis(axes.figure.colorbar(dots).ax.yaxis, data, objectives[2].name)


def what_if(data: ReportData) -> Chart:
    words, panels = data.wording, []
    for name in data.sliders:
        solutions = selection(list(data.along(name).items()), _MOST_FRONTS)[::-1]
        panels += _pairs(data, {f"{words.value(name, x)} {words.label(name)}": at_x for x, at_x in solutions})
    caption = "The best designs at each of several thresholds, from the same replicates."
    return Chart("what-if", "The trade-off at other thresholds", caption, panels, needs_what_ifs=True)


def revisions(data: ReportData) -> Chart | None:
    objectives, alike = data.question.objectives, {}
    for chapter in data.chapters:
        if chapter.solution and set(objectives) <= set(chapter.solution.question.objectives):
            alike[chapter.revision.number] = chapter.solution
    if len(alike) < 2 or not any(solution.answer.designs for solution in alike.values()):
        return None
    caption = "Each answer as it was reported, for the latest revisions that have today's objectives."
    panels = _pairs(data, _distinct(alike, objectives)) or [partial(_by_revision, data, alike)]
    return Chart("revisions", "The answers of the revisions", caption, panels)


def _distinct(solutions: Mapping[int, Solution], objectives: Sequence[Objective]) -> dict[str, Solution]:
    """The latest first. Revisions with one answer share a line, since one would hide the other."""
    groups: dict[bytes, list[int]] = {}
    for number in sorted(solutions, reverse=True):
        groups.setdefault(solutions[number].values(objectives).tobytes(), []).insert(0, number)
    return {
        f"{'revisions' if numbers[1:] else 'revision'} {listing(map(str, numbers))}": solutions[numbers[-1]]
        for numbers in list(groups.values())[:_MOST_FRONTS]
    }


def _by_revision(data: ReportData, solutions: Mapping[int, Solution], axes: Axes) -> None:
    (objective,) = data.question.objectives
    name_axes(axes, data, "", objective.name, "revision")
    dots = [Dot.best(str(n), objective, solutions[n].values([objective]).flat) for n in solutions]
    chart.draw_dots(axes, dots, unknown="no design")


def forecasts(data: ReportData) -> Chart:
    near, count = sum(forecast.is_near for forecast in data.forecasts), len(data.forecasts)
    caption = (
        f"{kinds.KINDS[data.question.kind].forecasts} {near:,} of {count:,} ({near / max(count, 1):.0%}) fell within "
        "two standard deviations of what was then observed, allowing for both errors. A sound model gives about 95%."
    )
    names = list(dict.fromkeys(forecast.quantity for forecast in data.forecasts))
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
    axes.set_title(chart.plain(data.wording.label(names[0] if names else name), 40))
    name_axes(axes, data, name, name, "predicted", "observed")


def progress(data: ReportData) -> Chart | None:
    objectives = data.question.objectives
    answered = {solution.evidence for _, solution in data.rounds if solution.answer.designs}
    if len(answered) < 2 or len(objectives) > _MOST_OBJECTIVES:
        return None
    caption = "Hypervolume measures how good a set of designs is, here as a share of the best set reported."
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
        panels += [partial(_calibration, data, rows, group, name) for name in rows[0][group]]
    caption = "Each point is one evaluation, in the order in which they were run: the value tried, and what it gave."
    solved = data.answer.status == "solved"
    title = "How the calibration closed in" if solved else "What the calibration tried"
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
    for name, trace in (data.answer.details.get("trace") or {}).items():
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
    panels = [partial(_accuracy, data, name) for name in names]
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
    axes.set_title(chart.plain(data.wording.label(name), 40))
    name_axes(axes, data, "", name, "replicates", "largest in the region")
    axes.set_ylim(bottom=0)
