"""The figures of a study. Each is a `Chart`, whose panels are drawn only when they are asked for."""

import pkgutil

from simsize.report.data import ReportData
from simsize.report.figures.chart import FORMATS, Chart, rendered
from simsize.spec import kinds

__all__ = ["FORMATS", "Chart", "catalogue", "rendered"]


def catalogue(data: ReportData) -> dict[str, Chart]:
    """Those that the study has the evidence for, by name, with the main one first."""
    charts = (
        pkgutil.resolve_name(f"simsize.report.{name}")(data)
        for name in kinds.KINDS[data.question.kind].figures
    )
    return {chart.name: chart for chart in charts if chart and chart.panels}
