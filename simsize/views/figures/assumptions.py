"""Figures of assumptions that take several values: a worst case's curve, and required sizes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from simsize.question.definition import Objective
from simsize.question.statistics import counted_condition
from simsize.views import assessed
from simsize.views.figures.chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Chart,
    mark_threshold,
    name_axis,
    named,
    plain,
    series,
    wrapped,
)
from simsize.views.phrases import exact, free_values, listing, percent
from simsize.views.report import AssumptionCurve, ReportData

Json = Mapping[str, Any]
_MOST_PANELS = 8
_MOST_LINES = 7
_RUG_HEIGHT = 0.14  # of the panel


def worst_case(data: ReportData) -> Chart:
    curves = data.curves[:_MOST_PANELS]
    where = data.wording.design(free_values(data.question, curves[0].design)) if curves else ""
    caption = (
        f"The surrogate's estimate{f' at {where}' if where else ''}, as an assumption moves. Its limits are one-sided, "
        f"at {percent(data.question.confidence)} for each value alone. The grey bars show at which values the "
        "replicates were spent."
    )
    if not all(curve.listed for curve in curves):
        caption += " Between those values the curve is assumed to be smooth."
    for name, share in {curve.measure: curve.share for curve in curves if curve.share}.items():
        caption += (
            f" The curve of {data.wording.label(name)} is not the quantile, but the share of replicates with "
            f"{counted_condition(share)}. The bound on the quantile holds where that share is at least "
            f"{100 * share.threshold:g}%."
        )
    return Chart(
        "worst-case", "The worst case", caption, [partial(_curve_panel, data, curve) for curve in curves]
    )


def _curve_panel(data: ReportData, curve: AssumptionCurve, axes: Axes) -> None:
    found, values = curve.prediction, list(curve.values)
    if curve.listed:
        x = np.arange(len(values), dtype=float)
        spent = {float(values.index(value)): count for value, count in curve.spent.items() if value in values}
        axes.plot(x, found.estimate, "o", color=BLUE)
        axes.vlines(x, found.low, found.high, color=BLUE, linewidth=1.2)
        axes.set_xlim(-0.5, len(values) - 0.5)
    else:
        x = np.array(values, dtype=float)
        spent = {float(v): count for v, count in curve.spent.items() if x[0] <= float(v) <= x[-1]}
        axes.plot(x, found.estimate, color=BLUE, linewidth=1.6)
        axes.fill_between(x, found.low, found.high, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(x[curve.worst], found.estimate[curve.worst], "D", color=INK, ms=5.5, label="worst")
    name_axis(axes, "x", data, curve.assumption)
    if curve.share:
        axes.axhline(curve.share.threshold, color=ORANGE, linestyle="--", linewidth=1.2, label="required")
        name_axis(axes, "y", data, "", f"share with {counted_condition(curve.share)}")
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    else:
        mark_threshold(axes, data, curve.measure)
        name_axis(axes, "y", data, curve.measure)
    if curve.listed:
        _name_ticks(axes, values)
    low, high = axes.get_ylim()
    axes.set_ylim(low - 1.3 * _RUG_HEIGHT * (high - low), high)
    if spent:
        heights = _RUG_HEIGHT * np.array(list(spent.values())) / max(spent.values())
        axes.vlines(list(spent), 0, heights, color=GREY, linewidth=2, transform=axes.get_xaxis_transform())
    given = f", with {data.wording.design(curve.given)}" if curve.given else ""
    axes.set_title(plain(f"{data.wording.label(curve.measure)}{given}", 46))
    axes.legend(loc="best", bbox_to_anchor=(0, _RUG_HEIGHT, 1, 1 - _RUG_HEIGHT))


def _name_ticks(axes: Axes, values: Sequence[Any]) -> None:
    step = 1 + (len(values) - 1) // 8
    axes.set_xticks(range(0, len(values), step), [plain(exact(value), 12) for value in values[::step]])


def sizes(data: ReportData) -> Chart:
    tables, objectives = data.size_tables, data.question.objectives
    panels = [
        partial(_size_panel, data, objective, rows)
        for table in reversed(tables)
        for rows in _panels_of(data, table)
        for objective in objectives[:2]
    ]
    caption = (
        "The best design under each set of assumptions."
        if len(objectives) == 1
        else "The best value of each objective under each set of assumptions. It may come at a cost in the others."
    )
    caption = " ".join([caption, *dict.fromkeys(table.promise() for table in tables)])
    if any(row["status"] != "solved" for table in tables for row in table):
        caption += " A cross in the grey band marks assumptions under which no design was found."
    if len(panels) > _MOST_PANELS:
        caption += f" These are {_MOST_PANELS} of {len(panels)} panels."
    return Chart("sizes", "Sizes under other assumptions", caption, panels[:_MOST_PANELS])


def _others(data: ReportData, row: Json) -> str:
    """What tells a row's line from the rest: its threshold, and all the assumptions but the first."""
    threshold = {row["constraint"]: row["threshold"]} if row["constraint"] else {}
    return data.wording.design(threshold | dict(list(row["assumptions"].items())[1:]))


def _panels_of(data: ReportData, rows: Sequence[Json]) -> list[list[Json]]:
    """The rows, split so that no panel has too many lines."""
    lines = list(dict.fromkeys(_others(data, row) for row in rows))
    each = -(-len(lines) // -(-len(lines) // _MOST_LINES))
    return [
        [row for row in rows if _others(data, row) in lines[i : i + each]] for i in range(0, len(lines), each)
    ]


def _size_panel(data: ReportData, objective: Objective, rows: Sequence[Json], axes: Axes) -> None:
    first = next(iter(rows[0]["assumptions"]))
    values = list(dict.fromkeys(row["assumptions"][first] for row in rows))
    numeric = all(type(value) in (int, float) for value in values)
    x, best = (
        np.array(values if numeric else range(len(values)), dtype=float),
        max if objective.maximize else min,
    )
    lines: dict[str, dict[Any, list[float]]] = {}
    for row in rows:
        found = lines.setdefault(_others(data, row), {}).setdefault(row["assumptions"][first], [])
        found += [row["objectives"][objective.name]] if "objectives" in row else []
    for position, (others, cells) in enumerate(lines.items()):
        y, style = (
            np.array([best(cells[value], default=np.nan) for value in values], dtype=float),
            series(position),
        )
        text = f" {plain(others)}" if others else None  # a label that began with _ would be left out
        axes.plot(x, y, linestyle="-" if numeric else "", linewidth=1.2, label=text, **style)
        top = np.full(np.isnan(y).sum(), 0.97 - 0.035 * position)
        axes.plot(x[np.isnan(y)], top, "x", color=style["color"], transform=axes.get_xaxis_transform())
    if any("objectives" not in row for row in rows):
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + (0.1 + 0.04 * len(lines)) * (high - low))
        axes.axhspan(high, axes.get_ylim()[1], color=GREY, alpha=0.12, linewidth=0, label="no design")
    name_axis(axes, "x", data, first)
    name_axis(axes, "y", data, objective.name)
    if not numeric:
        _name_ticks(axes, values)
    elif len(values) <= 7:
        axes.xaxis.set_major_locator(ticker.FixedLocator(list(x)))
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


Rows = Sequence[Mapping[str, Any]]
_MOST_CELL_PANELS = 12
_MOST_SERIES = 7
_MOST_TICKS = 9
_CROWDED = 150  # cells


def table(data: ReportData) -> Chart | None:
    cells = assessed.answer_cells(data.answer, data.question.kind)
    if not (names := assessed.quantities_in(cells)):
        return None
    inputs = assessed.inputs_of(cells)
    levels = {name: list(dict.fromkeys(row[name] for row in inputs)) for name in inputs[0]}
    across = max(
        levels, key=lambda name: (_is_numeric(levels[name]) and len(levels[name]) > 1, len(levels[name]))
    )
    others, coloured = [name for name in levels if name != across], list[str]()
    for name in sorted(others, key=lambda name: _is_numeric(levels[name])):
        if len({tuple(row[key] for key in (*coloured, name)) for row in inputs}) <= _MOST_SERIES:
            coloured.append(name)
    caption = f"Each point is a cell, with its {percent(data.question.confidence)} Monte Carlo interval."
    if plain_lines := [name for name in others if name not in coloured]:
        caption += f" Lines of one colour differ in {listing(plain_lines)}."
    if len(names) > _MOST_CELL_PANELS:
        caption += f" These are the first {_MOST_CELL_PANELS} of {len(names)} quantities."
    panels = [
        partial(_panel, data, cells, inputs, across, coloured, name) for name in names[:_MOST_CELL_PANELS]
    ]
    return Chart("table", "The cells and their errors", caption, panels)


def _is_numeric(values: Sequence[Any]) -> bool:
    return not any(isinstance(value, str | bool) for value in values)


def _panel(
    data: ReportData, cells: Rows, inputs: Rows, across: str, coloured: Sequence[str], name: str, axes: Axes
) -> None:
    levels = list(dict.fromkeys(row[across] for row in inputs))
    numeric, crowded = _is_numeric(levels), len(cells) > _CROWDED
    place = {level: float(level if numeric else position) for position, level in enumerate(levels)}
    lines: dict[str, dict[tuple[Any, ...], list[list[float]]]] = {}
    for row, cell in zip(inputs, cells, strict=True):
        points = lines.setdefault(", ".join(exact(row[key]) for key in coloured), {}).setdefault(
            tuple(value for key, value in row.items() if key != across), []
        )
        found = cell["constraints"].get(name, {})
        points.append([place[row[across]], *(found.get(key, np.nan) for key in ("estimate", "low", "high"))])
    spots = sorted(place.values())
    gap = min(np.diff(spots).min() / 12, np.ptp(spots) / 70) if numeric and len(spots) > 1 else 0.08
    for position, (text, group) in enumerate(lines.items()):
        style = series(position) if coloured else {"color": BLUE, "marker": "o"}
        for number, points in enumerate(group.values()):
            x, y, low, high = np.array(sorted(points), float).T
            x = x + gap * (position - (len(lines) - 1) / 2)  # so that intervals do not hide each other
            axes.vlines(
                x, low, high, color=style["color"], linewidth=0.6 if crowded else 1.3, rasterized=crowded
            )
            axes.plot(
                x, y, linewidth=0.7 * numeric, markersize=1.2 if crowded else 3.5, rasterized=crowded,
                label=None if number else plain(text, 32), **style,
            )  # fmt: skip
    axes.set_title(plain(data.wording.label(name), 40))
    name_axis(axes, "y", data, name)
    name_axis(axes, "x", data, across)
    if not numeric or (
        len(levels) <= _MOST_TICKS and np.diff(spots).min(initial=np.inf) > np.ptp(spots) / 12
    ):
        axes.set_xticks(list(place.values()), [wrapped(exact(level), 14) for level in levels])
    if not numeric:
        axes.set_xlim(-0.5, len(levels) - 0.5)
        axes.tick_params(axis="x", labelrotation=90 * (len(levels) > 5))
    if coloured:
        axes.legend(
            title=plain(", ".join(named(data, key) for key in coloured)),
            title_fontsize=8.5,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
