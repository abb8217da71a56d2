"""What all figures share: their style, safe labels, common marks, and turning panels into a figure or a file."""

import io
import textwrap
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from simsize.question.definition import Objective
from simsize.question.expressions import Floats
from simsize.records import Estimate, Prediction
from simsize.views.blocks import Picture
from simsize.views.phrases import exact, percent
from simsize.views.report import ReportData
from simsize.views.text import one_line, printable

FORMATS = ("png", "svg", "pdf")
DENSE = 400  # more points than this are drawn as an image, to keep a vector file small
Panel = Callable[[Axes], None]

# Okabe and Ito's colours. Series also differ in their markers, for print in grey.
BLUE, ORANGE, GREEN, PINK, SKY, AMBER = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"
INK, GREY = "#1c2733", "#66727f"
SERIES = list(zip((BLUE, ORANGE, GREEN, PINK, AMBER, SKY, INK), "os^DvPX", strict=True))
_PANEL = (4.8, 3.5)  # inches
_MOST_TICKS = 9
_CROWDED = 150  # dots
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

    def picture(self) -> Picture:
        caption = f"{self.title}. {self.caption}"
        return Picture(self.name, caption, lambda: rendered(drawn(self.panels), "png", 200))


def drawn(panels: Sequence[Panel], fixed: bool = False) -> Figure:
    """Two panels abreast. One that has labelled marks, and has placed no legend of its own, gets one.

    A lone panel that nobody will restyle has its layout `fixed`, in one pass and with no trial drawing.
    """
    columns = min(2, len(panels))
    rows = -(-len(panels) // columns)
    size = _PANEL[0] * columns, _PANEL[1] * rows
    with style.context(["default", _STYLE]):
        figure = ShownFigure(figsize=size, layout=None if fixed else "constrained")
        for position, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, position)
            panel(axes)
            if not axes.get_legend() and axes.get_legend_handles_labels()[0]:
                axes.legend()
        if fixed:
            TightLayoutEngine(pad=0.3).execute(figure)
    return figure


def rendered(figure: Figure, form: str, dpi: int, *, outlines: bool = True) -> bytes:
    """The same figure gives the same bytes. Without `outlines` an SVG's text is set in the reader's fonts."""
    file = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(form)
    with style.context(["default", _STYLE, {"svg.fonttype": "path" if outlines else "none"}]):
        figure.savefig(file, format=form, dpi=dpi, metadata=undated)
    return file.getvalue()


def plain(text: str, most: int = 48) -> str:
    """One short line that matplotlib will not read as mathematics."""
    line = "".join(letter if letter.isprintable() else "\ufffd" for letter in one_line(printable(text)))
    return (line if len(line) <= most else f"{line[: most - 1]}…").replace("$", r"\$")


def wrapped(text: str, width: int = 44) -> str:
    return "\n".join(map(plain, textwrap.wrap(text, width, max_lines=2, placeholder=" …")))


def series(position: int) -> dict[str, Any]:
    colour, marker = SERIES[position % len(SERIES)]
    return {"color": colour, "marker": marker}


def name_axis(axis: Axis, data: ReportData, name: str, text: str = "") -> None:
    """Label an axis as that of a measure or a parameter, or with `text`, and write its ticks to suit."""
    axis.set_label_text(wrapped(text or data.wording.label(name)))
    axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    if name in data.probabilities:
        axis.set_major_formatter(lambda value, _: percent(value))
    else:
        axis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0:,.7g}")


def name_axes(axes: Axes, data: ReportData, x: str, y: str, x_text: str = "", y_text: str = "") -> None:
    name_axis(axes.xaxis, data, x, x_text)
    name_axis(axes.yaxis, data, y, y_text)


def name_choices(axes: Axes, choices: Sequence[Any]) -> None:
    """Make the horizontal axis a row of choices, which stand at 0, 1, 2 and so on."""
    step = -(-len(choices) // (2 * _MOST_TICKS))
    names = [wrapped(exact(choice), 14) for choice in choices[::step]]
    axes.set_xticks(range(0, len(choices), step), names, rotation=90 if len(choices) > 5 else 0)
    axes.set_xlim(-0.5, len(choices) - 0.5)


def mark_level(axes: Axes, level: float, text: str) -> None:
    axes.axhline(level, color=ORANGE, linestyle="--", linewidth=1.2, label=text)


def mark_threshold(axes: Axes, data: ReportData, name: str) -> None:
    if bound := data.bounds.get(name):
        mark_level(axes, bound.threshold, "required" if bound.sign else "target")


def draw_fit(axes: Axes, x: Floats, fitted: Prediction, listed: bool, label: str = "") -> None:
    """A curve in its band. Where the values are `listed`, nothing lies between them."""
    if listed:
        axes.vlines(x, fitted.low, fitted.high, color=BLUE, linewidth=1.2)
    else:
        axes.fill_between(x, fitted.low, fitted.high, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(x, fitted.estimate, "s" if listed else "-", color=BLUE, label=label, zorder=3)


@dataclass(frozen=True)
class Dot:
    """An estimate at one value of an input. Dots of a `series` share a colour, and those of a `line` are joined."""

    value: Any
    estimate: Estimate
    series: str = ""
    line: Hashable = None

    @classmethod
    def best(cls, value: Any, objective: Objective, values: Iterable[float], series: str = "") -> "Dot":
        """For the best of some designs' values of an objective. Without any, it has no estimate."""
        best = (max if objective.maximize else min)(values, default=np.nan)
        return cls(value, Estimate(best, best, best), series)


def is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def draw_dots(axes: Axes, dots: Sequence[Dot], apart: bool = False, unknown: str = "") -> None:
    """With their intervals, on axes that have been named. `apart` keeps intervals from hiding each other.

    With `unknown`, a dot without an estimate is a cross of that name above the axes, level with no value.
    """
    levels = {exact(dot.value): dot.value for dot in dots}
    numeric, crowded = is_numeric(list(levels.values())), len(dots) > _CROWDED
    places = levels if numeric else {name: place for place, name in enumerate(levels)}
    spots = np.array(sorted(places.values()), float)
    gap = np.diff(spots).min(initial=np.inf)
    if not numeric:
        name_choices(axes, list(levels.values()))
    elif len(spots) <= _MOST_TICKS and gap > np.ptp(spots) / 12 and max(map(len, levels)) <= 6:
        axes.xaxis.set_major_locator(ticker.FixedLocator(list(spots)))
    shift = (min(gap / 12, np.ptp(spots) / 70) if numeric else 0.08) if apart else 0
    names = list(dict.fromkeys(dot.series for dot in dots))
    lines: dict[tuple[str, Hashable], list[tuple[float, ...]]] = {}
    for dot in dots:
        point = places[exact(dot.value)], dot.estimate.estimate, dot.estimate.low, dot.estimate.high
        lines.setdefault((dot.series, dot.line), []).append(point)
    unlabelled, width, edge = set(filter(None, names)), 0.7 if apart else 1.2, axes.get_xaxis_transform()
    for (name, _), points in lines.items():
        x, y, low, high = np.array(sorted(points), float).T
        position = names.index(name)
        x, look = x + shift * (position - (len(names) - 1) / 2), series(position)
        look |= {"markersize": 1.2 if crowded else 4, "rasterized": crowded}
        label = f" {plain(name, 40)}" if name in unlabelled else ""  # one that began with _ would be left out
        unlabelled.discard(name)
        axes.plot(x, y, linewidth=width, linestyle="-" if numeric else "", label=label, **look)
        axes.vlines(x, low, high, color=look["color"], linewidth=0.6 if crowded else 1.2, rasterized=crowded)
        if unknown and (missing := x[np.isnan(y)]).size:
            above = np.full(missing.size, 1.04 + 0.035 * position)
            axes.plot(missing, above, "x", color=look["color"], transform=edge, clip_on=False)
    if unknown and any(np.isnan(dot.estimate.estimate) for dot in dots):
        axes.plot([], [], "x", color=GREY, label=unknown)
