"""The figures of a study. Each is a `Chart`, whose panels are drawn only when they are asked for."""

from collections.abc import Callable, Mapping, Sequence

from simsize.views.figures import assumptions, diagnostics, fronts, surrogates
from simsize.views.figures.chart import FORMATS, Chart, Panel, rendered
from simsize.views.report import ReportData

__all__ = ["FORMATS", "Chart", "Panel", "catalogue", "rendered"]

_BY_KIND: Mapping[str, Sequence[Callable[[ReportData], Chart | None]]] = {
    "calibrate": (diagnostics.calibration, assumptions.sensitivity),
    "emulate": (surrogates.surrogate, diagnostics.accuracy, diagnostics.forecasts, assumptions.sensitivity),
    "estimate": (assumptions.table, diagnostics.variance, assumptions.sensitivity),
    "search": (
        fronts.trade_off,
        surrogates.power,
        assumptions.worst_case,
        surrogates.surrogate,
        fronts.what_if,
        fronts.revisions,
        diagnostics.forecasts,
        diagnostics.progress,
        assumptions.sizes,
        assumptions.sensitivity,
    ),
}


def catalogue(data: ReportData) -> dict[str, Chart]:
    """Those that the study has the evidence for, by name, with the main one first."""
    charts = (draw(data) for draw in _BY_KIND[data.question.kind])
    return {chart.name: chart for chart in charts if chart and chart.panels}
