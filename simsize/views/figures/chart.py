"""What all figures share: their style, safe labels, and turning panels into a figure or a file."""

import io
import itertools
import textwrap
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simsize.views.report import MeasureSurface, ReportData
from simsize.views.text import printable

FORMATS = ("png", "svg", "pdf")
Panel = Callable[[Axes], None]

# Okabe and Ito's colours. Series also differ in their markers, for print in grey.
BLUE, ORANGE, GREEN, PINK, SKY, AMBER = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"
INK, GREY = "#1c2733", "#66727f"
_SERIES = list(zip((BLUE, ORANGE, GREEN, PINK, AMBER, SKY, INK), "os^DvPX", strict=True))
_PANEL = (4.8, 3.5)  # inches
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Segoe UI", "Helvetica", "Arial"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.color": "#e6eaee",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 8.5,
    "legend.edgecolor": "none",
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.hashsalt": "simsize",
}


class ShownFigure(Figure):
    """A figure that a notebook shows although pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", 110)


@dataclass(frozen=True)
class Chart:
    """`advice` says how to improve the figure. It is for the user, and no part of a document."""

    name: str
    title: str
    caption: str
    panels: Sequence[Panel]
    needs_what_ifs: bool = False
    advice: str = ""

    def figure(self) -> Figure:
        """All its panels, two abreast."""
        return drawn(self.panels)


def _styled() -> AbstractContextManager[None]:
    return style.context(["default", _STYLE])


def drawn(panels: Sequence[Panel]) -> Figure:
    columns = min(2, len(panels))
    rows = -(-len(panels) // columns)
    with _styled():
        figure = ShownFigure(figsize=(_PANEL[0] * columns, _PANEL[1] * rows), layout="constrained")
        for position, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, position))
    return figure


def rendered(figure: Figure, form: str, dpi: int, *, outlines: bool = True) -> bytes:
    """The same figure gives the same bytes. Without `outlines` an SVG's text is set in the reader's fonts."""
    file = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(form)
    with _styled(), mpl.rc_context({"svg.fonttype": "path" if outlines else "none"}):
        figure.savefig(file, format=form, dpi=dpi, metadata=undated)
    return file.getvalue()


def plain(text: str, most: int = 48) -> str:
    """One short line that matplotlib will not read as mathematics."""
    line = " ".join(printable(text).split())
    line = "".join(character if character.isprintable() else "\ufffd" for character in line)
    return (line if len(line) <= most else f"{line[: most - 1]}…").replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    return "\n".join(map(plain, textwrap.wrap(text, width, max_lines=2, placeholder=" …")))


def series(position: int) -> dict[str, Any]:
    colour, marker = _SERIES[position % len(_SERIES)]
    return {"color": colour, "marker": marker}


def formatter(data: ReportData, name: str) -> ticker.Formatter:
    if name in data.probabilities:
        return ticker.FuncFormatter(lambda value, _: f"{100 * value:.6g}%")
    return ticker.FuncFormatter(lambda value, _: f"{round(value, 12) + 0:,.7g}")


def named(data: ReportData, name: str) -> str:
    """The user's label. Without one, a measure's name reads as words, and any other stays as it is typed."""
    question = data.question
    is_measure = any(measure.name == name for measure in (*question.measures, *question.objectives))
    return data.wording.label(name) if is_measure or name in question.labels else name


def name_axis(axes: Axes, which: Literal["x", "y"], data: ReportData, name: str, text: str = "") -> None:
    """Label an axis as that of a measure or a parameter, or with `text`, and write its ticks to suit."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_label_text(wrapped(text or named(data, name), 44))
    axis.set_major_formatter(formatter(data, name))
    axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))


def has_fit(surface: MeasureSurface) -> bool:
    return surface.prediction is not None and bool(np.isfinite(surface.prediction.estimate).any())


def mark_threshold(axes: Axes, data: ReportData, name: str) -> None:
    question = data.question
    for constraint in itertools.chain(question.constraints, question.targets):
        if constraint.name == name:
            text = "required" if constraint.sign else "target"
            axes.axhline(constraint.threshold, color=ORANGE, linestyle="--", linewidth=1.2, label=text)
