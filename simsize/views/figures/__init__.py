"""The figures of a study. Each is a `Chart`, whose panels are drawn only when they are asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from simsize.views.figures import curves, results
from simsize.views.figures.chart import FORMATS, Chart, Panel, rendered
from simsize.views.report import ReportData

__all__ = ["FORMATS", "Chart", "Panel", "catalogue", "rendered"]

_MOST_PANELS = 12
_BY_KIND: Mapping[str, Sequence[Callable[[ReportData], Chart | None]]] = {
    "calibrate": (results.calibration, curves.sensitivity),
    "emulate": (curves.surrogate, results.accuracy, results.forecasts, curves.sensitivity),
    "estimate": (curves.table, results.variance, curves.sensitivity),
    "search": (
        results.trade_off,
        curves.power,
        curves.worst_case,
        curves.surrogate,
        results.what_if,
        results.revisions,
        results.forecasts,
        results.progress,
        curves.sizes,
        curves.sensitivity,
    ),
}


def catalogue(data: ReportData) -> dict[str, Chart]:
    """Those that the study has the evidence for, by name, with the main one first."""
    charts = {}
    for draw in _BY_KIND[data.question.kind]:
        if (chart := draw(data)) and chart.panels:
            if len(chart.panels) > _MOST_PANELS:
                caption = f"{chart.caption} These are the first {_MOST_PANELS} of {len(chart.panels)} panels."
                chart = replace(chart, caption=caption, panels=chart.panels[:_MOST_PANELS])
            charts[chart.name] = chart
    return charts
