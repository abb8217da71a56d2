"""The figures of a study. Each is a `Chart`, whose panels are drawn only when they are asked for."""

from collections.abc import Callable, Mapping, Sequence

from simsize.views.figures import assumptions, diagnostics, fronts, power, surrogates
from simsize.views.figures.chart import FORMATS, Chart, rendered
from simsize.views.report import ReportData

__all__ = ["FORMATS", "Chart", "catalogue", "rendered"]

_BY_KIND: Mapping[str, Sequence[Callable[[ReportData], Chart | None]]] = {
    "calibrate": (diagnostics.calibration, diagnostics.sensitivity),
    "emulate": (surrogates.surrogate, diagnostics.accuracy, diagnostics.forecasts, diagnostics.sensitivity),
    "estimate": (assumptions.table, diagnostics.variance, diagnostics.sensitivity),
    "search": (
        fronts.trade_off,
        power.power,
        assumptions.worst_case,
        surrogates.surrogate,
        fronts.what_if,
        fronts.revisions,
        diagnostics.forecasts,
        diagnostics.progress,
        assumptions.sizes,
        diagnostics.sensitivity,
    ),
}


def catalogue(data: ReportData) -> dict[str, Chart]:
    """Those that the study has the evidence for, by name, with the main one first."""
    charts = (draw(data) for draw in _BY_KIND[data.question.kind])
    return {chart.name: chart for chart in charts if chart and chart.panels}
