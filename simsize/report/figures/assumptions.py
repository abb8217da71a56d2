"""Figures of assumptions that take several values: a worst case's curve, and required sizes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from simsize.report.data import AssumptionCurve, ReportData
from simsize.report.figures.chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Chart,
    mark_threshold,
    name_axis,
    plain,
    series,
)
from simsize.report.phrases import exact, free_values, label, percent, settings_text
from simsize.spec.question import Objective
from simsize.spec.summaries import counted_condition

Json = Mapping[str, Any]
_MOST_PANELS = 8
_MOST_LINES = 7
_RUG_HEIGHT = 0.14  # of the panel


def worst_case(data: ReportData) -> Chart:
    curves = data.curves[:_MOST_PANELS]
    where = settings_text(free_values(data.question, curves[0].design)) if curves else ""
    caption = (
        f"The surrogate's estimate{f' at {where}' if where else ''}, as an assumption moves. Its limits are one-sided, "
        f"at {percent(data.question.confidence)} for each value alone. The grey bars show at which values the "
        "replicates were spent."
    )
    if not all(curve.listed for curve in curves):
        caption += " Between those values the curve is assumed to be smooth."
    for name, share in {curve.measure: curve.share for curve in curves if curve.share}.items():
        caption += (
            f" The curve of {label(name)} is not the quantile, but the share of replicates with "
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
    name_axis(axes, "x", data, "", curve.assumption)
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
    given = f", with {settings_text(curve.given)}" if curve.given else ""
    axes.set_title(plain(f"{label(curve.measure)}{given}", 46))
    axes.legend(loc="best", bbox_to_anchor=(0, _RUG_HEIGHT, 1, 1 - _RUG_HEIGHT))


def _name_ticks(axes: Axes, values: Sequence[Any]) -> None:
    step = 1 + (len(values) - 1) // 8
    axes.set_xticks(range(0, len(values), step), [plain(exact(value), 12) for value in values[::step]])


def sizes(data: ReportData) -> Chart:
    tables, objectives = data.size_tables, data.question.objectives
    panels = [
        partial(_size_panel, data, objective, rows)
        for table in reversed(tables)
        for rows in _panels_of(table)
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


def _others(row: Json) -> str:
    """What tells a row's line from the rest: its threshold, and all the assumptions but the first."""
    threshold = {row["constraint"]: row["threshold"]} if row["constraint"] else {}
    return settings_text(threshold | dict(list(row["assumptions"].items())[1:]))


def _panels_of(rows: Sequence[Json]) -> list[list[Json]]:
    """The rows, split so that no panel has too many lines."""
    lines = list(dict.fromkeys(map(_others, rows)))
    each = -(-len(lines) // -(-len(lines) // _MOST_LINES))
    return [[row for row in rows if _others(row) in lines[i : i + each]] for i in range(0, len(lines), each)]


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
        found = lines.setdefault(_others(row), {}).setdefault(row["assumptions"][first], [])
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
    name_axis(axes, "x", data, "", first)
    name_axis(axes, "y", data, objective.name)
    if not numeric:
        _name_ticks(axes, values)
    elif len(values) <= 7:
        axes.xaxis.set_major_locator(ticker.FixedLocator(list(x)))
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
