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
from simsize.views.assessed import selection
from simsize.views.figures import chart
from simsize.views.figures.chart import BLUE, GREEN, GREY, INK, ORANGE, Chart, Dot, Panel, name_axes, series
from simsize.views.phrases import listing
from simsize.views.report import ReportData, Solution

_MOST_FRONTS = 6
Rows = Sequence[Mapping[str, Any]]
_MOST_OBJECTIVES = 5  # past this, an exact hypervolume for every round takes too long


class ObjectiveCharts:
    """The figures of a search's objectives. `_chosen` has the chosen design's, with shape (0 or 1, objectives)."""

    def __init__(self, data: ReportData) -> None:
        self._data, self._words, self._objectives = data, data.wording, data.question.objectives
        values = data.chosen["objectives"] if data.chosen else {}
        row = np.array([[values.get(objective.name) for objective in self._objectives]], float)
        self._chosen = row[np.isfinite(row).all(axis=1)]

    def trade_off(self) -> Chart | None:
        names = listing(self._words.label(objective.name) for objective in self._objectives)
        if len(self._objectives) == 1:
            caption = (
                "Each point is the best design at that threshold, and the ring is the recorded answer. A hollow "
                "point has thin evidence, and a cross above the axes means that no design was reported."
            )
            prices = [partial(self._price, name) for name in self._data.sliders]
            return Chart("trade-off", f"{names} against each threshold", caption, prices, needs_what_ifs=True)
        if not self._data.answer.designs:
            return None
        caption = "Each line is a design that meets the requirements. Lines that cross show a trade-off."
        panels: list[Panel] = [self._parallel]
        if len(self._objectives) == 2:
            caption = "Each point is a design that meets the requirements. A gain on one axis is a loss on the other."
            panels = [self._pair]
        if len(self._objectives) == 3:
            panels.append(self._coloured)
        if len(self._chosen):
            caption += " The chosen design is in green."
        return Chart("trade-off", f"The trade-off between {names}", caption, panels)

    def _mark_chosen(self, axes: Axes) -> None:
        for x, y, *_ in self._chosen:
            axes.plot(x, y, "D", color=GREEN, markersize=7, zorder=4, label="chosen design")
            axes.legend(edgecolor=GREY)

    def _pair(self, axes: Axes) -> None:
        self._overlay(self._objectives, {"": self._data.solution}, axes)
        self._mark_chosen(axes)

    def _draw_best(self, solutions: Mapping[Any, Solution], axes: Axes) -> Floats:
        """The best value of the only objective in each answer, at the answer's key. It gives those values."""
        (goal,) = self._objectives
        dots = [Dot.best(x, goal, solution.values([goal]).flat) for x, solution in solutions.items()]
        chart.draw_dots(axes, dots, unknown="no design")
        return np.array([dot.estimate.estimate for dot in dots])

    def _price(self, name: str, axes: Axes) -> None:
        data, solutions = self._data, self._data.along(name)
        name_axes(axes, data, name, self._objectives[0].name, f"threshold for {self._words.label(name)}")
        x, y = np.array(list(solutions)), self._draw_best(solutions, axes)
        thin = np.array([any(map(data.is_thin, solution.answer.designs)) for solution in solutions.values()])
        ring = np.array([solution is data.solution for solution in solutions.values()]) & np.isfinite(y)
        if thin.any():
            axes.plot(x[thin], y[thin], "o", color=BLUE, markerfacecolor="white", label="thin evidence")
        if ring.any():
            axes.plot(x[ring], y[ring], "o", ms=11, mfc="none", mec=ORANGE, mew=2, label="recorded answer")
        if np.isnan(y).all():
            axes.set_yticks([])

    def _overlay(self, pair: Sequence[Objective], fronts: Mapping[str, Solution], axes: Axes) -> None:
        """Staircases, which show the best that can be had under any cap on either objective."""
        signs = np.array([-objective.direction for objective in pair])
        for position, (name, solution) in enumerate(fronts.items()):
            costs = solution.values(pair) * signs
            costs = costs[non_dominated(costs)]
            x, y = (costs[costs[:, 0].argsort()] * signs).T
            text = chart.plain(name if len(x) else f"{name}: no design")
            size, order = 4.5 if len(fronts) == 1 else 3, 3 - position / 100
            axes.step(x, y, where="post", lw=1, ms=size, zorder=order, label=text, **series(position))
        name_axes(axes, self._data, pair[0].name, pair[1].name)

    def _pairs(self, fronts: Mapping[str, Solution]) -> list[Panel]:
        first, *others = self._objectives
        return [partial(self._overlay, (first, other), fronts) for other in others]

    def _parallel(self, axes: Axes) -> None:
        objectives, count = self._objectives, len(self._data.answer.designs)
        values = np.vstack([self._data.solution.values(objectives), self._chosen])
        low, high = values.min(axis=0), values.max(axis=0)
        heights = np.where(high > low, (values - low) / np.where(high > low, high - low, 1), 0.5)
        axes.plot(heights[:count].T, color=BLUE, alpha=0.5, linewidth=1, marker="o", markersize=3)
        axes.plot(heights[count:].T, color=GREEN, linewidth=2, marker="D", zorder=4)
        for x, objective in enumerate(objectives):
            axes.plot([x, x], [0, 1], color=INK, linewidth=0.8)
            for y, end in ((-0.06, low[x]), (1.05, high[x])):
                axes.text(x, y, self._words.roughly(objective, end), ha="center", va="center", fontsize=9)
        names = [chart.wrapped(self._words.label(o.name), max(6, 48 // len(objectives))) for o in objectives]
        axes.set_xticks(range(len(objectives)), names, color=INK)
        axes.set(yticks=[], ylim=(-0.12, 1.1), xlim=(-0.3, len(objectives) - 0.7), frame_on=False)
        axes.tick_params(length=0)
        axes.grid(False)

    def _coloured(self, axes: Axes) -> None:
        x, y, z = self._data.solution.values(self._objectives).T
        dots = axes.scatter(x, y, c=z, cmap="viridis", edgecolors=INK, linewidths=0.4)
        self._mark_chosen(axes)
        name_axes(axes, self._data, self._objectives[0].name, self._objectives[1].name)
        chart.name_axis(axes.figure.colorbar(dots).ax.yaxis, self._data, self._objectives[2].name)

    def what_if(self) -> Chart:
        words, panels = self._words, []
        for name in self._data.sliders:
            stops = selection(list(self._data.along(name).items()), _MOST_FRONTS)[::-1]
            panels += self._pairs({f"{words.value(name, x)} {words.label(name)}": at for x, at in stops})
        caption = "The best designs at each of several thresholds, from the same replicates."
        return Chart("what-if", "The trade-off at other thresholds", caption, panels, needs_what_ifs=True)

    def revisions(self) -> Chart | None:
        alike = {}
        for chapter in self._data.chapters:
            if chapter.solution and set(self._objectives) <= set(chapter.solution.question.objectives):
                alike[str(chapter.revision.number)] = chapter.solution
        if len(alike) < 2 or not any(solution.answer.designs for solution in alike.values()):
            return None
        caption = "Each answer as it was reported, for the latest revisions that have today's objectives."
        panels = self._pairs(self._distinct(alike)) or [partial(self._by_revision, alike)]
        return Chart("revisions", "The answers of the revisions", caption, panels)

    def _distinct(self, solutions: Mapping[str, Solution]) -> dict[str, Solution]:
        """The latest first. Revisions with one answer share a line, since one would hide the other."""
        groups: dict[bytes, list[str]] = {}
        for number in reversed(list(solutions)):
            groups.setdefault(solutions[number].values(self._objectives).tobytes(), []).insert(0, number)
        return {
            f"{'revisions' if numbers[1:] else 'revision'} {listing(numbers)}": solutions[numbers[-1]]
            for numbers in list(groups.values())[:_MOST_FRONTS]
        }

    def _by_revision(self, solutions: Mapping[str, Solution], axes: Axes) -> None:
        name_axes(axes, self._data, "", self._objectives[0].name, "revision")
        self._draw_best(solutions, axes)

    def progress(self) -> Chart | None:
        answered = {solution.evidence for _, solution in self._data.rounds if solution.answer.designs}
        if len(answered) < 2 or len(self._objectives) > _MOST_OBJECTIVES:
            return None
        caption = "Hypervolume measures how good a set of designs is, here as a share of the best reported."
        if len(self._objectives) == 1:
            caption = "The best value that could be reported after each round."
        return Chart("progress", "The answer as replicates were added", caption, [self._progress])

    def _progress(self, axes: Axes) -> None:
        data, signs = self._data, [-objective.direction for objective in self._objectives]
        fronts = [solution.values(self._objectives) * signs for _, solution in data.rounds]
        if len(signs) == 1:
            scores = np.array([signs[0] * costs.min() if len(costs) else np.nan for costs in fronts])
            name_axes(axes, data, "", self._objectives[0].name, "replicates")
        else:
            spans = np.ptp(np.vstack(fronts), axis=0)
            reference = np.vstack(fronts).max(axis=0) + 0.1 * np.where(spans > 0, spans, 1)
            scores = np.array([hypervolume(costs, reference) for costs in fronts])
            scores /= scores.max()
            name_axes(axes, data, "", "", "replicates", "hypervolume, relative")
        revisions, counts = np.array([[number, solution.evidence] for number, solution in data.rounds]).T
        for position, revision in enumerate(np.unique(revisions[np.isfinite(scores)])[:-7:-1]):
            own, label = revisions == revision, f"revision {revision}" if len(data.chapters) > 1 else ""
            axes.plot(counts[own], scores[own], linewidth=1.2, label=label, **series(position))
        axes.set_xlim(left=0)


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
