"""The power curve: what each size buys, for a reader who knows nothing of how it was found."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from simsize.command_lines import command, design_text
from simsize.question import kinds
from simsize.question.definition import Design
from simsize.views.figures.chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    Chart,
    has_fit,
    mark_threshold,
    name_axis,
    plain,
    wrapped,
)
from simsize.views.phrases import exact, listing, percent, rounded
from simsize.views.report import MeasureSurface, ReportData

_THIN_REPLICATES = 500  # a probability that is known less well than from so many has little evidence
_THIN_RATIO = 3.0  # and so has another mean whose error is so many times the curve's smallest


def power(data: ReportData) -> Chart | None:
    curves = [curve for curve in data.power_curves if has_fit(curve) or len(_simulated(data, curve))]
    if not curves:
        return None
    wording = data.wording
    measures = listing(dict.fromkeys(wording.label(curve.measure) for curve in curves))
    sizes = listing(dict.fromkeys(wording.label(curve.axes[0].name) for curve in curves))
    advice = " ".join(dict.fromkeys(filter(None, (_advice(data, curve) for curve in curves))))
    panels = [partial(_panel, data, curve) for curve in curves]
    title = f"{measures[:1].upper()}{measures[1:]} against {sizes}"
    return Chart("power", title, _caption(data, curves), panels, advice=advice)


def _caption(data: ReportData, curves: list[MeasureSurface]) -> str:
    question, sentences = data.question, []
    if any(map(has_fit, curves)):
        level = percent(question.confidence)
        band = f"one-sided {level} limits" if kinds.METHODS[question.method].one_sided else f"{level} limits"
        sentences.append(f"The curve is fitted to the simulated trials, and the band shows its {band}.")
    if any(_thin(data, curve).any() for curve in curves):
        sentences.append("Where it is dotted, few trials were simulated and the curve is only a rough guide.")
    if any(len(_simulated(data, curve)) for curve in curves):
        sentences.append("Each point is the result of simulating one design, with its Monte Carlo interval.")
    sentences.append("The dashed line is the requirement.")
    drawn = {curve.measure for curve in curves}
    terms = [term for measure in question.measures if measure.name in drawn for term in measure.terms]
    if any(question.scenario(term.scenario).varying for term in terms):
        sentences.append("Each value is the worst over the assumptions that vary.")
    if any(curve.prediction and np.isnan(curve.prediction.estimate).any() for curve in curves):
        sentences.append("Designs that another requirement rules out are left blank.")
    return " ".join(sentences)


def _is_on(curve: MeasureSurface, design: Design) -> bool:
    grid = curve.grid[0]
    return curve.held.items() <= design.items() and grid[0] <= float(design[curve.axes[0].name]) <= grid[-1]


def _simulated(data: ReportData, curve: MeasureSurface) -> NDArray[np.float64]:
    """The position, estimate and limits of each design on the curve that has fresh replicates. Shape (designs, 4).

    Without a fit, the search's own designs are shown too.
    """
    checks = [*(point for analysis in data.sensitivities for point in analysis.points), *data.verifications]
    rows = {}
    if not has_fit(curve):
        for x, mean, se in zip(curve.points[:, 0], curve.observed, curve.se, strict=True):
            if np.isfinite(mean) and curve.grid[0][0] <= x <= curve.grid[0][-1]:
                rows[x] = (x, mean, mean - 2 * se, mean + 2 * se)
    for check in sorted(checks, key=lambda check: check.replicates):
        if not check.assumptions and curve.measure in check.entries and _is_on(curve, check.design):
            x, value = float(check.design[curve.axes[0].name]), check.estimates[curve.measure]
            rows[x] = (x, value.estimate, value.low, value.high)
    return np.array(sorted(rows.values()), float).reshape(-1, 4)


def _thin(data: ReportData, curve: MeasureSurface) -> NDArray[np.bool_]:
    """Where the fit rests on little evidence. Shape (grid,)."""
    grid, fitted = curve.grid[0], curve.prediction
    if fitted is None or not has_fit(curve):
        return np.zeros(len(grid), bool)
    if curve.measure in data.probabilities:
        share = np.clip(fitted.estimate, 0.01, 0.99)
        thin = fitted.sd > np.sqrt(share * (1 - share) / _THIN_REPLICATES)
    else:
        thin = fitted.sd > _THIN_RATIO * np.nanmin(fitted.sd)
    if kinds.METHODS[data.question.method].crossing:  # such a fit says nothing beyond its evidence
        thin |= (grid < curve.points.min(initial=np.inf)) | (grid > curve.points.max(initial=-np.inf))
    return np.asarray(thin)


def _advice(data: ReportData, curve: MeasureSurface) -> str:
    """How to firm up the part of a curve that is thin, unless fresh points already cover it."""
    (parameter,), grid = curve.axes, curve.grid[0]
    weak = _thin(data, curve) if has_fit(curve) else np.ones(len(grid), bool)
    for x in _simulated(data, curve)[:, 0]:
        weak = weak & (np.abs(grid - x) > np.ptp(grid) / 10)
    edges = np.flatnonzero(np.diff(np.r_[False, weak, False])).reshape(-1, 2)
    stretches = [
        [exact(parameter.typed(float(f"{grid[end]:.6g}"))) for end in (start, stop - 1)]
        for start, stop in edges
        if stop - start > 1
    ]
    if not stretches:
        return ""
    where = listing(f"from {low} to {high}" for low, high in stretches)
    held = ("--design", design_text(curve.held)) if curve.held else ()
    span = f"{parameter.name}={stretches[0][0]}:{stretches[-1][1]}"
    line = command("sensitivity", data.name, *held, "--vary", span)
    return (
        f"The curve rests on little evidence for {parameter.name} {where}. `{line}` adds fresh points to it."
    )


def _panel(data: ReportData, curve: MeasureSurface, axes: Axes) -> None:
    grid, fitted, name = curve.grid[0], curve.prediction, curve.axes[0].name
    if fitted and has_fit(curve):
        thin = _thin(data, curve)
        axes.fill_between(grid, fitted.low, fitted.high, color=BLUE, alpha=0.18, linewidth=0)
        if not thin.all():
            axes.plot(grid, np.where(thin, np.nan, fitted.estimate), color=BLUE, label="fitted curve")
        if thin.any():
            joined = np.convolve(thin, [1, 1, 1])[1:-1] > 0  # so that the two parts meet
            rough = np.where(joined, fitted.estimate, np.nan)
            axes.plot(grid, rough, color=BLUE, linestyle=":", label="few trials simulated")
    x, estimate, low, high = _simulated(data, curve).T
    if len(x):
        axes.vlines(x, low, high, color=INK, linewidth=1)
        axes.plot(x, estimate, "o", color=INK, markersize=3.5, zorder=3, label="simulated directly")
    mark_threshold(axes, data, curve.measure)
    _mark_design(data, curve, axes)
    name_axis(axes, "x", data, name)
    name_axis(axes, "y", data, curve.measure)
    if curve.measure in data.probabilities:
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, 0), min(top, 1.01))
    if curve.held:
        axes.set_title(wrapped(f"With {data.wording.design(rounded(curve.held))}", 46))
    axes.legend(edgecolor=GREY)


def _mark_design(data: ReportData, curve: MeasureSurface, axes: Axes) -> None:
    """The chosen design if it lies on the curve, and else one that the search reports."""
    name = curve.axes[0].name
    designs = [(data.chosen["design"], "chosen", GREEN)] if data.chosen else []
    designs += [(member.design, "found", GREY) for member in data.answer.designs]
    for design, word, colour in designs:
        if _is_on(curve, design):
            text = plain(f"{word}: {data.wording.design(rounded({name: design[name]}))}", 36)
            x = float(design[name])
            y = np.interp(x, curve.grid[0], curve.prediction.estimate) if curve.prediction else np.nan
            if np.isfinite(y):
                axes.plot(x, y, "D", color=colour, markersize=7, label=text)
            else:
                axes.axvline(x, color=colour, linewidth=1.4, label=text)
            return
