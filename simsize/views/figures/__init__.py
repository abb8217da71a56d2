"""The figures of a study. Each is a `Chart`, whose panels are drawn only when they are asked for."""

import pkgutil

from simsize.question import kinds
from simsize.views.figures.chart import FORMATS, Chart, rendered
from simsize.views.report import ReportData

__all__ = ["FORMATS", "Chart", "catalogue", "rendered"]


def catalogue(data: ReportData) -> dict[str, Chart]:
    """Those that the study has the evidence for, by name, with the main one first."""
    charts = (
        pkgutil.resolve_name(f"simsize.views.{name}")(data)
        for name in kinds.KINDS[data.question.kind].figures
    )
    return {chart.name: chart for chart in charts if chart and chart.panels}
