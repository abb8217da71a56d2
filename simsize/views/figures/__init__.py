"""The figures of a study. Each is a `Chart`, whose panels are drawn only when they are asked for."""

from dataclasses import replace

from simsize.views.figures import curves, results
from simsize.views.figures.chart import FORMATS, Chart, Panel, drawn, rendered
from simsize.views.report import ReportData

__all__ = ["FORMATS", "Chart", "Panel", "catalogue", "drawn", "rendered"]

_MOST_PANELS = 12


def _charts(data: ReportData) -> list[Chart | None]:
    match data.question.kind:
        case "calibrate":
            return [results.calibration(data)]
        case "emulate":
            return [curves.surrogate(data), results.accuracy(data), results.forecasts(data)]
        case "estimate":
            return [curves.table(data), results.variance(data)]
    fronts = results.ObjectiveCharts(data)
    main = [fronts.trade_off(), curves.power(data), curves.worst_case(data), curves.surrogate(data)]
    history = [fronts.revisions(), results.forecasts(data), fronts.progress()]
    return [*main, fronts.what_if(), *history, curves.sizes(data)]


def catalogue(data: ReportData) -> dict[str, Chart]:
    """Those that the study has the evidence for, by name, with the main one first."""
    charts = {}
    for chart in (*_charts(data), curves.sensitivity(data)):
        if chart and chart.panels:
            if len(chart.panels) > _MOST_PANELS:
                caption = f"{chart.caption} These are the first {_MOST_PANELS} of {len(chart.panels)} panels."
                chart = replace(chart, caption=caption, panels=chart.panels[:_MOST_PANELS])
            charts[chart.name] = chart
    return charts
