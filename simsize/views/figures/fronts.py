"""Figures of the answer itself: the trade-off, how it moves with a threshold, and how revisions changed it."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from simsize.question.definition import Objective
from simsize.question.expressions import Floats
from simsize.records import Estimate
from simsize.stats.pareto import non_dominated
from simsize.views.figures import chart
from simsize.views.figures.chart import BLUE, GREEN, GREY, INK, ORANGE, Chart, Panel, name_axes, name_axis
from simsize.views.phrases import listing
from simsize.views.report import ReportData, Solution

_MOST_FRONTS = 6


def trade_off(data: ReportData) -> Chart | None:
    objectives = data.question.objectives
    names = listing(data.wording.label(objective.name) for objective in objectives)
    if len(objectives) == 1:
        return Chart(
            "trade-off",
            f"{names} against what is required",
            "Each point is the best design at that threshold, and the ring is the recorded answer. A hollow point "
            "has thin evidence, and a cross above the axes means that no design was reported.",
            [partial(_price, data, slider.constraint) for slider in data.sliders],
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
    entries, objectives = data.along(name), data.question.objectives
    x = np.array([entry.threshold for entry in entries])
    y = np.array([next(entry.solution.values(objectives).flat, np.nan) for entry in entries])
    thin = np.array([any(map(data.is_thin, entry.solution.answer.designs)) for entry in entries])
    recorded = np.array([entry.solution is data.solution for entry in entries]) & np.isfinite(y)
    name_axes(axes, data, name, objectives[0].name, f"threshold for {data.wording.label(name)}")
    dots = [chart.Dot(level, Estimate(best, best, best)) for level, best in zip(x, y, strict=True)]
    chart.draw_dots(axes, dots, unknown="no design")
    if thin.any():
        axes.plot(x[thin], y[thin], "o", color=BLUE, markerfacecolor="white", label="thin evidence")
    if recorded.any():
        axes.plot(
            x[recorded], y[recorded], "o", ms=11, mfc="none", mec=ORANGE, mew=2, label="recorded answer"
        )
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
    name_axis(axes.figure.colorbar(dots).ax.yaxis, data, objectives[2].name)


def what_if(data: ReportData) -> Chart:
    words, panels = data.wording, []
    for name in (slider.constraint for slider in data.sliders):
        entries, fronts = data.along(name), {}
        for place in np.linspace(0, len(entries) - 1, _MOST_FRONTS).round().astype(int)[::-1]:
            fronts[f"{words.value(name, entries[place].threshold)} {words.label(name)}"] = entries[
                place
            ].solution
        panels += _pairs(data, fronts)
    caption = "The best designs at each of several thresholds, from the same replicates."
    return Chart("what-if", "The trade-off at other thresholds", caption, panels, needs_what_ifs=True)


def revisions(data: ReportData) -> Chart | None:
    objectives, alike = data.question.objectives, {}
    for chapter in data.chapters:
        if chapter.solution and set(objectives) <= set(chapter.solution.question.objectives):
            alike[chapter.revision.number] = chapter.solution
    if len(alike) < 2 or not any(solution.answer.designs for solution in alike.values()):
        return None
    caption = (
        "Each revision's answer as it was reported, for the latest revisions that have today's objectives."
    )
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
    (objective,), numbers = data.question.objectives, list(solutions)[-12:]
    for row, number in enumerate(numbers):
        values = solutions[number].values([objective])
        if not len(values):
            axes.annotate("no design", (0, row), (4, 0), textcoords="offset points", va="center", color=GREY)
            continue
        best = values.max() if objective.maximize else values.min()
        bar = axes.barh(row, best, height=0.55, color=BLUE if number == data.result.revision else "#a9b6c2")
        axes.bar_label(bar, [data.wording.roughly(objective, best)], padding=4)
    axes.set_yticks(range(len(numbers)), [f"revision {number}" for number in numbers])
    axes.set_ylim(len(numbers) - 0.4, -0.6)
    axes.margins(x=0.15)
    axes.grid(False, axis="y")
    name_axis(axes.xaxis, data, objective.name)
