"""Figures of the answer itself: the trade-off, how it moves with a threshold, and how revisions changed it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from simsize.question.definition import Objective
from simsize.question.expressions import Floats
from simsize.stats.pareto import non_dominated
from simsize.views.explorer import thin_designs
from simsize.views.figures.chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    Chart,
    Panel,
    name_axis,
    plain,
    series,
    wrapped,
)
from simsize.views.phrases import listing
from simsize.views.report import ReportData, RevisionSummary, Solution

_MOST_FRONTS = 6


def _values(solution: Solution, objectives: Sequence[Objective]) -> Floats:
    """(designs, objectives)."""
    table = [[design.objectives[o.name] for o in objectives] for design in solution.answer.designs]
    return np.array(table, float).reshape(-1, len(objectives))


def trade_off(data: ReportData) -> Chart | None:
    objectives = data.question.objectives
    if len(objectives) == 1 and data.sliders:
        names = [slider.constraint for slider in data.sliders]
        return Chart(
            "trade-off",
            f"{data.wording.label(objectives[0].name)} against what is required",
            "Each point is the best design at that threshold, and the ring is the recorded answer. A hollow point "
            "has thin evidence, and a cross above the axes means that no design was reported.",
            [partial(_price, data, name, objectives[0]) for name in names],
            needs_what_ifs=True,
        )
    if len(objectives) < 2 or not data.answer.designs:
        return None
    title = f"The trade-off between {listing(data.wording.label(o.name) for o in objectives)}"
    chosen = " The chosen design is in green." if len(_chosen(data)) else ""
    if len(objectives) == 2:
        caption = (
            "Each point is a design that meets the requirements. Doing better on one axis means doing worse on the "
            f"other.{chosen}"
        )
        return Chart("trade-off", title, caption, [partial(_pair, data)])
    panels: list[Panel] = [partial(_parallel, data)]
    if len(objectives) == 3:
        panels.append(partial(_coloured, data))
    caption = f"Each line is a design that meets the requirements. Lines that cross show a trade-off.{chosen}"
    return Chart("trade-off", title, caption, panels)


def _chosen(data: ReportData) -> Floats:
    """The chosen design's objectives, with no row if there is none. Shape (0 or 1, objectives)."""
    names = [objective.name for objective in data.question.objectives]
    values = data.chosen["objectives"] if data.chosen else {}
    row = np.array([[values.get(name) for name in names]], float)
    return np.asarray(row[np.isfinite(row).all(axis=1)])


def _mark_chosen(data: ReportData, axes: Axes) -> None:
    for x, y, *_ in _chosen(data):
        axes.plot(x, y, "D", color=GREEN, markersize=7, zorder=4, label="chosen design")
        axes.legend(edgecolor=GREY)


def _pair(data: ReportData, axes: Axes) -> None:
    _overlay(data, data.question.objectives, {"": data.solution}, axes)
    _mark_chosen(data, axes)


def _price(data: ReportData, name: str, objective: Objective, axes: Axes) -> None:
    entries = data.along(name)
    x = np.array([entry.threshold for entry in entries])
    y = np.array([next(iter(_values(entry.solution, [objective])[:, 0]), np.nan) for entry in entries])
    thin = np.array([any(thin_designs(data, entry.solution)) for entry in entries])
    recorded = np.array([entry.solution is data.solution for entry in entries])
    axes.plot(x, y, color=BLUE, marker="o")
    if thin.any():
        axes.plot(x[thin], y[thin], "o", color=BLUE, markerfacecolor="white", label="thin evidence")
    if np.isfinite(y[recorded]).any():
        axes.plot(
            x[recorded], y[recorded], "o", ms=11, mfc="none", mec=ORANGE, mew=2, label="recorded answer"
        )
    if (missing := np.isnan(y)).any():
        edge = axes.get_xaxis_transform()
        axes.plot(
            x[missing],
            np.full(missing.sum(), 1.05),
            "x",
            color=GREY,
            transform=edge,
            clip_on=False,  # above the axes, so that a cross is level with no value
            label="no design",
        )
    name_axis(axes, "x", data, name, f"threshold for {data.wording.label(name)}")
    name_axis(axes, "y", data, objective.name)
    if missing.all():
        axes.set_yticks([])
    axes.legend()


def _overlay(data: ReportData, pair: Sequence[Objective], fronts: dict[str, Solution], axes: Axes) -> None:
    """Staircases, which show the best that can be had under any cap on either objective."""
    signs = np.array([-1 if objective.maximize else 1 for objective in pair])
    for position, (name, solution) in enumerate(fronts.items()):
        costs = _values(solution, pair) * signs
        costs = costs[non_dominated(costs)]
        x, y = (costs[costs[:, 0].argsort()] * signs).T
        size = 4.5 if len(fronts) == 1 else 3
        text = plain(name if len(x) else f"{name}: no design")
        axes.step(
            x,
            y,
            where="post",
            linewidth=1,
            zorder=3 - position / 100,
            markersize=size,
            label=text,
            **series(position),
        )
    name_axis(axes, "x", data, pair[0].name)
    name_axis(axes, "y", data, pair[1].name)
    if len(fronts) > 1:
        axes.legend()


def _pairs(data: ReportData, fronts: dict[str, Solution]) -> list[Panel]:
    first, *others = data.question.objectives
    return [partial(_overlay, data, (first, other), fronts) for other in others[:4]]


def _parallel(data: ReportData, axes: Axes) -> None:
    objectives, wording = data.question.objectives, data.wording
    count = len(data.answer.designs)
    values = np.vstack([_values(data.solution, objectives), _chosen(data)])
    low, high = values.min(axis=0), values.max(axis=0)
    heights = np.where(high > low, (values - low) / np.where(high > low, high - low, 1), 0.5)
    axes.plot(heights[:count].T, color=BLUE, alpha=0.5, linewidth=1, marker="o", markersize=3)
    for chosen in heights[count:]:
        axes.plot(chosen, color=GREEN, linewidth=2, marker="D", zorder=4)
    for x, objective in enumerate(objectives):
        axes.plot([x, x], [0, 1], color=INK, linewidth=0.8)
        for y, end in ((-0.06, low[x]), (1.05, high[x])):
            text = wording.value(objective.name, float(f"{end:.3g}") if objective.simulated else end)
            axes.text(x, y, text, ha="center", va="center", fontsize=9)
    width = max(6, 48 // len(objectives))
    axes.set_xticks(
        range(len(objectives)), [wrapped(data.wording.label(o.name), width) for o in objectives], color=INK
    )
    axes.set(yticks=[], ylim=(-0.12, 1.1), xlim=(-0.3, len(objectives) - 0.7), frame_on=False)
    axes.tick_params(length=0)
    axes.grid(False)


def _coloured(data: ReportData, axes: Axes) -> None:
    objectives = data.question.objectives
    x, y, z = _values(data.solution, objectives).T
    dots = axes.scatter(x, y, c=z, cmap="viridis", edgecolors=INK, linewidths=0.4)
    _mark_chosen(data, axes)
    name_axis(axes, "x", data, objectives[0].name)
    name_axis(axes, "y", data, objectives[1].name)
    name_axis(axes.figure.colorbar(dots).ax, "y", data, objectives[2].name)


def what_if(data: ReportData) -> Chart | None:
    if len(data.question.objectives) < 2:
        return None
    wording, panels = data.wording, []
    for slider in data.sliders:
        entries = data.along(slider.constraint)
        chosen = np.unique(np.linspace(0, len(entries) - 1, _MOST_FRONTS).round().astype(int))
        name = slider.constraint
        fronts = {
            f"{wording.value(name, entries[i].threshold)} {data.wording.label(name)}": entries[i].solution
            for i in chosen[::-1]
        }
        panels += _pairs(data, fronts)
    caption = "The best designs at each of several thresholds, from the same replicates."
    return Chart("what-if", "The trade-off at other thresholds", caption, panels, needs_what_ifs=True)


def revisions(data: ReportData) -> Chart | None:
    objectives = data.question.objectives
    alike = [
        c for c in data.chapters if c.solution and set(objectives) <= set(c.solution.question.objectives)
    ]
    if not objectives or len(alike) < 2 or not any(c.solution and c.solution.answer.designs for c in alike):
        return None
    caption = (
        "Each revision's answer as it was reported, for the latest revisions that have today's objectives."
    )
    panels: list[Panel] = [partial(_by_revision, data, alike[-12:])]
    if len(objectives) > 1:
        panels = _pairs(data, _distinct_fronts(alike, objectives))
    return Chart("revisions", "The answers of the revisions", caption, panels)


def _distinct_fronts(
    chapters: Sequence[RevisionSummary], objectives: Sequence[Objective]
) -> dict[str, Solution]:
    """The latest first. Revisions with one answer share a line, since one would hide the other."""
    groups: dict[bytes, tuple[list[str], Solution]] = {}
    for chapter in reversed(chapters):
        if solution := chapter.solution:
            numbers, _ = groups.setdefault(_values(solution, objectives).tobytes(), ([], solution))
            numbers.insert(0, str(chapter.number))
    return {
        f"revision{'s' * (len(numbers) > 1)} {listing(numbers)}": solution
        for numbers, solution in list(groups.values())[:_MOST_FRONTS]
    }


def _by_revision(data: ReportData, chapters: Sequence[RevisionSummary], axes: Axes) -> None:
    (objective,), wording = data.question.objectives, data.wording
    for row, chapter in enumerate(chapters):
        values = _values(chapter.solution, [objective])[:, 0] if chapter.solution else np.empty(0)
        if not len(values):
            axes.annotate("no design", (0, row), (4, 0), textcoords="offset points", va="center", color=GREY)
            continue
        best = values.max() if objective.maximize else values.min()
        bar = axes.barh(row, best, height=0.55, color=BLUE if chapter.number == data.revision else "#a9b6c2")
        text = wording.value(objective.name, float(f"{best:.3g}") if objective.simulated else best)
        axes.bar_label(bar, [text], padding=4)
    axes.set_yticks(range(len(chapters)), [f"revision {chapter.number}" for chapter in chapters])
    axes.set_ylim(len(chapters) - 0.4, -0.6)
    axes.margins(x=0.15)
    axes.grid(False, axis="y")
    name_axis(axes, "x", data, objective.name)
