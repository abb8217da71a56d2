"""Slices through the surrogate, with the evaluated points."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from simsize.answers.assessor import typical_design
from simsize.engine import planner
from simsize.errors import InputError
from simsize.evidence.history import History, Sample, distance
from simsize.methods.space import Space
from simsize.question import arguments, kinds
from simsize.question.definition import Design, Measure, Parameter, Question
from simsize.question.expressions import Floats
from simsize.question.statistics import quantiles_in
from simsize.records import Answer, Fit, Prediction
from simsize.stats.intervals import adjusted_proportion
from simsize.store.snapshots import StudySnapshot
from simsize.views.report import MeasureSurface

_MOST_MEASURES = 6
_MOST_CURVES = 4
_REACH = 2.5  # times the design's size, at which a power curve ends
_STEPS = {1: 200, 2: 48}  # along each axis, by the number of axes


def of(snapshot: StudySnapshot, seen: History, answer: Answer, fit: Fit | None) -> Iterator[MeasureSurface]:
    question = snapshot.question
    free = [question.parameters[j] for j in Space(question).free]
    if not kinds.KINDS[question.kind].surfaces or not free:
        return
    drawn = _drawable(question, question.measures)[:_MOST_MEASURES]
    slicer = _Slicer(snapshot, fit, drawn)
    for measure in drawn:
        with suppress(InputError):  # unscored failures, or no emulator yet: the page says so elsewhere
            if (sample := seen.sample(measure.terms[0])).designs:
                centre = _centre(question, answer, sample)
                yield slicer.surface(measure, centre, slicer.axes(measure, centre, free), sample)


def power_curves(
    snapshot: StudySnapshot,
    seen: History,
    answer: Answer,
    fit: Fit | None,
    chosen: Design | None,
    given: Mapping[str, Any] | None = None,
) -> Iterator[MeasureSurface]:
    """Each power along each size, through the chosen design. `given` holds parameters, or gives one a range.

    A power is a probability with a lower bound. A study that has none gets the curves of its other constraints.
    """
    question = snapshot.question
    if question.kind != "search":
        return
    held, ranges = _held_and_ranges(question, given or {})
    constraints = question.simulated_constraints
    powers = [c for c in constraints if c.sign > 0 and c.is_one_mean and seen.is_binary(c.terms[0].outcome)]
    drawn = _drawable(question, powers or constraints)
    slicer, left = _Slicer(snapshot, fit, drawn), _MOST_CURVES
    for measure in drawn:
        with suppress(InputError):  # as for the surrogate's slices
            if (sample := seen.sample(measure.terms[0])).designs:
                centre = {**(chosen or _centre(question, answer, sample, held)), **held}
                for axis in (ranges or _sizes(question, held, centre))[:left]:
                    yield slicer.surface(measure, centre, (axis,), sample)
                    left -= 1


def _held_and_ranges(question: Question, given: Mapping[str, Any]) -> tuple[Design, list[Parameter]]:
    held, ranges = {}, []
    for name, value in (given["design"] if isinstance(given.get("design"), Mapping) else given).items():
        parameter = arguments.parameter_of(question, name)
        if not arguments.is_several(parameter, value):
            held[name] = arguments.value_of(parameter, value)
        elif parameter.choices:
            raise InputError(
                f"A curve needs a parameter with a range, and {name} has none. Give it one value."
            )
        else:
            values = [float(value) for value in arguments.values_of(parameter, value, _STEPS[1])]
            ranges.append(replace(parameter, low=min(values), high=max(values)))
    return held, ranges


def _sizes(question: Question, held: Design, centre: Design) -> list[Parameter]:
    """The ranges to draw along, each cut off where it is far beyond the design.

    They are those that are not held, and among these the ones that an objective uses, where there are any.
    """
    ranges = [parameter for parameter in question.parameters if parameter.low < parameter.high]
    ranges = [parameter for parameter in ranges if parameter.name not in held] or ranges
    used = {name for objective in question.objectives for name in objective.expression.names}
    sizes = []
    for parameter in [parameter for parameter in ranges if parameter.name in used] or ranges:
        size, high = float(centre[parameter.name]), parameter.high
        if parameter.integer and parameter.low >= 0:
            high = min(high, max(_REACH * size, size + 10 * (parameter.step or 1)))
        sizes.append(replace(parameter, high=max(high, size)))
    return sizes


def _drawable(question: Question, measures: Sequence[Measure]) -> list[Measure]:
    """Far from the answer, nothing tells a quantile's worst case: the share within its bound is 0 or 1 there."""
    kept = (m for m in measures if not (_is_worst_case(question, m) and quantiles_in(question, m)))
    return list({measure.name: measure for measure in kept}.values())


def _is_worst_case(question: Question, measure: Measure) -> bool:
    return any(question.scenario(term.scenario).varying for term in measure.terms)


def _centre(question: Question, answer: Answer, sample: Sample, held: Design | None = None) -> Design:
    """The answer's design nearest to `held`, else its typical one, else the most central one."""
    if answer.designs and held:
        parameters = [parameter for parameter in question.parameters if parameter.name in held]
        return min((member.design for member in answer.designs), key=lambda d: distance(parameters, d, held))
    if typical := typical_design(answer):
        return typical
    space = Space(question)
    rows = space.rows(sample.designs)
    if not len(rows):
        return space.design(space.snap((space.low + space.high)[None] / 2)[0])
    unit = space.unit(rows, log=False)
    return space.design(rows[np.square(unit - unit.mean(axis=0)).sum(axis=1).argmin()])


def _along(parameter: Parameter, steps: int) -> Floats:
    if parameter.choices:
        return np.arange(len(parameter.choices), dtype=float)
    return np.unique(parameter.snap(np.linspace(parameter.low, parameter.high, steps)))


def _position(parameter: Parameter, design: Design) -> float:
    value = design[parameter.name]
    if parameter.choices:
        return parameter.choices.index(value) if value in parameter.choices else np.nan
    return float(value)


class _Slicer:
    """Slices the measures that are drawn. They mostly share their grids, so each grid is predicted once."""

    def __init__(self, snapshot: StudySnapshot, fit: Fit | None, measures: Sequence[Measure]) -> None:
        question, self._snapshot, self._fit = snapshot.question, snapshot, fit
        kept = tuple(c for c in question.constraints if c in measures or not c.simulated)
        self._question = replace(question, constraints=kept)
        self._known: dict[object, Mapping[str, Prediction]] = {}

    def axes(self, measure: Measure, centre: Design, free: Sequence[Parameter]) -> Sequence[Parameter]:
        """The two ranges along which the measure moves most. Choices serve only where there is no range."""

        def movement(parameter: Parameter) -> float:
            line = self._predict(measure, centre, {parameter: _along(parameter, 9)})
            values = line.estimate[np.isfinite(line.estimate)] if line else np.empty(0)
            return float(np.ptp(values)) if len(values) else 0.0

        ranges = [parameter for parameter in free if not parameter.choices]
        moving = sorted(ranges, key=movement, reverse=True)[:2] if len(ranges) > 2 else ranges
        return [parameter for parameter in ranges if parameter in moving] or free[:1]

    def _predict(
        self, measure: Measure, centre: Design, grid: Mapping[Parameter, Floats]
    ) -> Prediction | None:
        """With the grid's shape, and NaN at designs that a constraint rules out."""
        if not self._fit:
            return None
        question, mesh = self._question, np.meshgrid(*grid.values(), indexing="ij")
        columns = dict(question.columns([centre] * mesh[0].size))
        for p, values in zip(grid, mesh, strict=True):
            columns[p.name] = np.array(p.choices)[values.astype(int)] if p.choices else values.ravel()
        key = tuple((p.name, values.tobytes()) for p, values in grid.items()), tuple(centre.items())
        if key not in self._known:
            with planner.method_of(self._snapshot) as method:
                self._known[key] = method.predict(question, self._fit, columns)
        if (prediction := self._known[key].get(measure.name)) is None:
            return None
        admitted, parts = question.admits(columns), vars(prediction).values()
        return Prediction(*(np.where(admitted, part, np.nan).reshape(mesh[0].shape) for part in parts))

    def surface(
        self, measure: Measure, centre: Design, axes: Sequence[Parameter], sample: Sample
    ) -> MeasureSurface:
        """One measure through the design `centre`."""
        grid = {parameter: _along(parameter, _STEPS[len(axes)]) for parameter in axes}
        along = {parameter.name for parameter in axes}
        held = {
            p.name: centre[p.name]
            for p in self._question.parameters
            if p.name not in along and centre[p.name] != arguments.only_value(p)
        }
        points = np.array([[_position(parameter, design) for parameter in axes] for design in sample.designs])
        kept = np.isfinite(points).all(axis=1)
        if len(axes) == 1:  # a curve has only the points that lie on it; a map has them all, seen from above
            kept &= [held.items() <= design.items() for design in sample.designs]
        count, observed = sample.count[kept].astype(float), sample.mean[kept]
        rate = adjusted_proportion(observed * count, count, 1)  # so that 20 in 20 still has an error
        se = np.sqrt((rate * (1 - rate) if sample.binary else sample.variance[kept]) / count)
        if not measure.is_one_mean or _is_worst_case(self._question, measure):  # no single mean shows it
            observed = se = np.full(len(count), np.nan)
        prediction, evidence = self._predict(measure, centre, grid), (points[kept], count, observed, se)
        return MeasureSurface(measure.name, tuple(axes), tuple(grid.values()), held, prediction, *evidence)
