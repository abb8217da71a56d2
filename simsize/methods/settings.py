"""The assumptions that vary in a question, as arrays.

A *setting* gives a value to each of them. Settings are rows, (settings, assumptions), as `Space` has designs: a
range's own value, or the index of a choice. A *point* is a design's row followed by a setting.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from simsize.evidence.history import Point
from simsize.methods.rows import Case, scenarios_in
from simsize.methods.space import Space, distinct, low_discrepancy
from simsize.question.definition import (
    Columns,
    Constraint,
    Design,
    Measure,
    Objective,
    Parameter,
    Quantity,
    Question,
    Scenario,
    Setting,
    Value,
)
from simsize.question.expressions import Floats
from simsize.records import Request

Scale = Literal["linear", "log", "arcsine"]
Tested = Mapping[str, Sequence[Setting]]  # the settings at which a design is checked, by scenario
_LEVELS = (65, 25, 11)  # of each range in a grid over one, two or three of them
_MOST_SETTINGS = 1500  # in a grid, unless lists of choices alone make more
_WIDE = 20  # a positive range whose ends differ by more than this factor is taken on the log scale
_DIGITS = 3


def column_name(scenario: str, assumption: str) -> str:
    """The name of an assumption's column, which no design parameter or outcome can have."""
    return f"{scenario}@{assumption}"


def setting_columns(scenario: Scenario, settings: Sequence[Setting]) -> Columns:
    """The columns of a scenario's varying assumptions, at some of its settings."""
    names = (parameter.name for parameter in scenario.varying)
    return {column_name(scenario.name, name): np.array([at[name] for at in settings]) for name in names}


def settings_in(points: Iterable[Point], scenario: str) -> list[Setting]:
    """The distinct settings at which some points simulate a scenario."""
    return list(
        {tuple(p.assumptions.items()): p.assumptions for p in points if p.scenario == scenario}.values()
    )


def varies(question: Question) -> bool:
    """Whether a scenario that the question uses has an assumption with several values."""
    return any(question.scenario(term.scenario).varying for term in question.terms)


def single_cases(question: Question, measure: Measure, tested: Tested) -> list[tuple[Setting, Question]]:
    """The question of one measure alone, at each combination of its scenarios' `tested` settings, with its name.

    Combinations are left out in which assumptions that move together differ.
    """
    scenarios = [question.scenario(name) for name in scenarios_in(measure.terms)]
    alone = replace(
        question,
        constraints=(measure,) if isinstance(measure, Constraint) else (),
        objectives=(measure,) if isinstance(measure, Objective) else (),
        quantities=(measure,) if isinstance(measure, Quantity) else (),
    )
    settings, cases = Settings(alone), {}
    for chosen in itertools.product(*(tested.get(s.name, [s.middle]) for s in scenarios)):
        pairs = list(zip(scenarios, chosen, strict=True))
        values = {(p, setting[p.name]) for scenario, setting in pairs for p in scenario.varying}
        if len(values) == len(dict(values)):
            fixed = {
                scenario.name: Scenario(scenario.name, scenario.at(setting)) for scenario, setting in pairs
            }
            at = {settings.label(measure, p): dict(values)[p] for p in settings.free(measure)}
            cases[tuple(at.values())] = at, replace(alone, scenarios=tuple(fixed.values()))
    return [cases[key] for key in sorted(cases)]


def cases_at(question: Question, measures: Iterable[Measure], design: Design, tested: Tested) -> list[Case]:
    """The `single_cases` of some measures, at a design."""
    return [Case(alone, design, at) for m in measures for at, alone in single_cases(question, m, tested)]


def scale_of(low: float, high: float) -> Scale:
    """The scale on which a curve over this range is likeliest to bend evenly.

    A rate's distribution changes at the same pace everywhere on the arcsine scale, so that scale gives room
    to the peaks that error rates have near 0 and 1.
    """
    if low >= 0 and high <= 1:
        return "arcsine"
    return "log" if low > 0 and high > _WIDE * low else "linear"


def warped(values: Floats, scale: Scale) -> Floats:
    if scale == "arcsine":
        return np.asarray(np.arcsin(np.sqrt(np.clip(values, 0, 1))))
    return np.log(np.maximum(values, 1e-300)) if scale == "log" else values


def _unwarped(values: Floats, scale: Scale) -> Floats:
    return np.sin(values) ** 2 if scale == "arcsine" else np.exp(values) if scale == "log" else values


class Settings:
    """The settings of a question. Those named in `fixed`, by column, keep one value, as in a cell of a table.

    Scenarios that give one name the same range or choices move together.
    """

    def __init__(self, question: Question, fixed: Mapping[str, Value] | None = None) -> None:
        used, fixed = scenarios_in(question.terms), fixed or {}
        self.owners = [(name, p) for name in used for p in question.scenario(name).varying]
        parameters = tuple(replace(p, name=column_name(name, p.name)) for name, p in self.owners)
        self.space = Space(replace(question, parameters=parameters, constraints=()), _DIGITS)
        self.points = Space(replace(question, parameters=question.parameters + parameters))
        self._question = question
        middle = {p.name: fixed.get(p.name, p.middle) for p in parameters}
        self.middle = np.array(
            [p.choices.index(middle[p.name]) if p.choices else middle[p.name] for p in parameters], float
        )
        self._free: dict[Parameter, list[int]] = {}
        for j, (name, parameter) in enumerate(self.owners):
            if column_name(name, parameter.name) not in fixed and parameter.size > 1:
                self._free.setdefault(parameter, []).append(j)

    def free(self, measure: Measure) -> list[Parameter]:
        """The assumptions over which a measure takes its worst case."""
        scenarios = {term.scenario for term in measure.terms}
        return [p for p, places in self._free.items() if any(self.owners[j][0] in scenarios for j in places)]

    def places(self, parameter: Parameter) -> list[int]:
        """The columns of a free assumption."""
        return self._free[parameter]

    def grid(self, measure: Measure, coarseness: float = 1.0) -> Floats:
        """Every listed value of a measure's assumptions, crossed with evenly spread values of its ranges."""
        rows = self.middle[None]
        count = max(2, round(self._levels(measure) / coarseness))
        for parameter in self.free(measure):
            levels = self.along(parameter, count)
            rows = np.repeat(rows, len(levels), axis=0)
            rows[:, self._free[parameter]] = np.resize(levels, len(rows))[:, None]
        return rows

    def along(self, parameter: Parameter, count: int) -> Floats:
        """All the values of a free assumption, or `count` of a range that has more."""
        if parameter.choices:
            return np.arange(len(parameter.choices), dtype=float)
        if parameter.size <= count:
            return np.array(parameter.levels(), dtype=float)
        return np.unique(self._from_unit(parameter, np.linspace(0, 1, count)))

    def around(self, measure: Measure, row: Floats, share: float) -> Floats:
        """The settings that lie `share` of the grid's step from `row`, where the grid leaves out any."""
        rows, count = row[None], self._levels(measure)
        for parameter in self.free(measure):
            if not parameter.choices and parameter.size > count:
                places, scale = self._free[parameter], scale_of(parameter.low, parameter.high)
                start, end, here = warped(np.array([parameter.low, parameter.high, row[places[0]]]), scale)
                unit = (here - start) / (end - start) + np.array([-1, 0, 1]) * share / (count - 1)
                rows = np.repeat(rows, 3, axis=0)
                rows[:, places] = np.resize(self._from_unit(parameter, unit.clip(0, 1)), len(rows))[:, None]
        return distinct(rows)

    def _levels(self, measure: Measure) -> int:
        free = self.free(measure)
        ranges = sum(not parameter.choices for parameter in free)
        room = _MOST_SETTINGS / math.prod(len(parameter.choices) or 1 for parameter in free)
        return max(5, min(_LEVELS[min(ranges, 3) - 1], int(room ** (1 / max(ranges, 1)))))

    def _from_unit(self, parameter: Parameter, unit: Floats) -> Floats:
        scale, j = scale_of(parameter.low, parameter.high), self._free[parameter][0]
        start, end = warped(np.array([parameter.low, parameter.high]), scale)
        rows = np.tile(self.middle, (len(unit), 1))
        rows[:, j] = _unwarped(start + unit * (end - start), scale)
        values = self.space.snap(rows)[:, j] + 0.0
        return np.where(unit <= 0, self.space.low[j], np.where(unit >= 1, self.space.high[j], values))

    def of_scenario(self, scenario: str, values: Mapping[str, Value]) -> dict[str, Value]:
        """A setting as `Scenario.at` takes it, from values by column name."""
        return {p.name: values[column_name(name, p.name)] for name, p in self.owners if name == scenario}

    def named(self, measure: Measure, row: Floats) -> dict[str, Value]:
        """The values of a measure's free assumptions, as users read them."""
        free, values = self.free(measure), list(self.space.design(row).values())
        return {self.label(measure, parameter): values[self._free[parameter][0]] for parameter in free}

    def label(self, measure: Measure, parameter: Parameter) -> str:
        """An assumption's own name; with its scenario's, if another of the measure has the same."""
        if sum(other.name == parameter.name for other in self.free(measure)) == 1:
            return parameter.name
        return f"{self.owners[self._free[parameter][0]][0]}.{parameter.name}"

    def request(self, scenario: str, point: Mapping[str, Value], replicates: int) -> Request:
        """A request at a point, whose values are by column name."""
        design = self._question.design(point)
        return Request(design, scenario, replicates, assumptions=self.of_scenario(scenario, point))

    def spread(self, count: int, rng: np.random.Generator) -> Floats:
        """Settings that cover the free assumptions evenly."""
        rows = np.tile(self.middle, (count, 1))
        unit = low_discrepancy(count, max(1, len(self._free)), rng)
        for (parameter, places), shares in zip(self._free.items(), unit.T, strict=False):
            levels = self.along(parameter, _LEVELS[0])
            rows[:, places] = levels[(shares * len(levels)).astype(int), None]
        return rows


def crossed(designs: Floats, settings: Floats) -> Floats:
    """The points of every design at every setting, setting by setting."""
    return np.hstack([np.tile(designs, (len(settings), 1)), np.repeat(settings, len(designs), axis=0)])
