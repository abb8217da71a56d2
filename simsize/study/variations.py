"""What `sensitivity` and `sweep` vary, and the cells of a table of sizes: the question at each set of values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.methods.settings import column_name
from simsize.question import arguments
from simsize.question.definition import Parameter, Question, Scenario, Setting, Value
from simsize.question.document import scenario_value
from simsize.question.values import digest, is_array
from simsize.store.snapshots import StudySnapshot

Place = tuple[str, ...]  # a scenario, one of its values, and perhaps a setting of that value's distribution
RANGE_POINTS = 5
_ASKED = ("design", "outcomes", "minimize", "maximize", "constraints", "confidence", "on_failure")


@dataclass(frozen=True)
class Variation:
    """That of a design parameter has no `places`."""

    name: str
    places: tuple[Place, ...]
    assumed: Any
    values: tuple[Any, ...]

    @classmethod
    def of(cls, question: Question, name: str, given: Any, points: int) -> "Variation":
        """`given` is a list of values, or a range: `(low, high)` or "low:high"."""
        known = _places(question)
        if name not in known:
            raise InputError(f"'{name}' is not a scenario value. {suggest(name, known)}")
        assumed, *others = known[name].values()
        if any(other != assumed for other in others):
            choices = " or ".join(".".join(place) for place in known[name])
            raise InputError(f"The scenarios differ in {name}, so say which to vary: {choices}.")
        return cls(name, tuple(known[name]), assumed, _values(name, given, assumed, points))

    @classmethod
    def of_parameter(cls, parameter: Parameter, given: Any, points: int, assumed: Any) -> "Variation":
        """A range may also have a step, as in "100:600:50"."""
        name = parameter.name
        if isinstance(given, str) and not arguments.is_several(parameter, given):
            given = arguments.listed(given, name)
        values = arguments.values_of(parameter, given, points)
        if len(values) < 2:
            raise InputError(
                f"Give {name} a range, as in {name}=100:600, or a list, as in {name}=100,250,400."
            )
        return cls(name, (), assumed, tuple(sorted(values)))

    @property
    def numeric(self) -> bool:
        return not any(isinstance(value, str | bool) for value in self.values)

    def overlaps(self, other: "Variation") -> bool:
        """Also when one replaces the distribution whose setting the other is."""
        return any(a[: len(b)] == b[: len(a)] for a in self.places for b in other.places)

    def applied(self, question: Question, value: Any) -> Question:
        scenarios = {scenario.name: scenario for scenario in question.scenarios}
        for scenario, name, *setting in self.places:
            new = {**scenarios[scenario].values[name], setting[0]: value} if setting else value
            checked = scenario_value(new, f"{scenario}.{name}")
            scenarios[scenario] = scenarios[scenario].with_values({name: checked})
        return replace(question, scenarios=tuple(scenarios.values()))


def _places(question: Question) -> dict[str, dict[Place, Any]]:
    """Each way to name an assumption, with where it stands and its value there."""
    known: dict[str, dict[Place, Any]] = {}
    used = {term.scenario for term in question.terms}
    for scenario in (scenario for scenario in question.scenarios if scenario.name in used):
        for name, value in scenario.assumptions.items():
            inner = value.items() if isinstance(value, Mapping) else ()
            entries: dict[Place, Any] = {(name,): value}
            entries |= {(name, key): item for key, item in inner if isinstance(item, int | float)}
            for path, item in entries.items():
                for spelling in (path, (scenario.name, *path)):
                    known.setdefault(".".join(spelling), {})[(scenario.name, *path)] = item
    return known


def _values(name: str, given: Any, assumed: Any, points: int) -> tuple[Any, ...]:
    if isinstance(assumed, list) or is_array(assumed):
        raise InputError(f"{name} is a list, which cannot be varied. Give each list a scenario of its own.")
    numeric = not isinstance(assumed, str | bool)
    if isinstance(given, str):
        given = tuple(given.split(":")) if numeric and ":" in given else arguments.listed(given, name)
    if not isinstance(given, Sequence | np.ndarray) or len(given) < 2:
        raise InputError(
            f"Give {name} a range, as in {name}=0.01:0.1, or a list, as in {name}=0.01,0.05,0.1."
        )
    if isinstance(assumed, str):
        return tuple(dict.fromkeys(str(value).strip() for value in given))
    if isinstance(assumed, bool):
        return tuple(dict.fromkeys(arguments.yes_or_no(value, name) for value in given))
    numbers = [arguments.number(value, name) for value in given]
    is_range = isinstance(given, tuple) and len(given) in (2, 3)
    if is_range and len(numbers) == 3:
        raise InputError(f"A range of {name} is LOW:HIGH, with --points for their number. Or give a list.")
    if is_range:
        grid = np.linspace(numbers[0], numbers[1], points)
        are_whole = all(isinstance(number, int) for number in (assumed, *numbers))
        counts = are_whole and abs(grid[1] - grid[0]) >= 0.5
        numbers = [round(value) if counts else float(f"{value:.10g}") for value in grid]
    return tuple(sorted(set(numbers)))


@dataclass(frozen=True)
class TableCell:
    """`head` starts its rows, `fixed` has its values by column name, and `key` identifies what it asks."""

    head: Mapping[str, Any]
    question: Question
    fixed: Mapping[str, Value]
    key: str


def cells_of(
    snapshot: StudySnapshot, vary: Mapping[str, Any], thresholds: Mapping[str, Any]
) -> list[TableCell]:
    """Every cell, the last assumption varying fastest and the threshold slowest. All share scenarios and outcomes."""
    question = snapshot.question
    if not vary:
        raise InputError("Name an assumption to vary, as in --vary effect=0.25,0.3,0.35.")
    variations = [Variation.of(question, name, _given(name, vary[name]), RANGE_POINTS) for name in vary]
    for first, other in itertools.combinations(variations, 2):
        if first.overlaps(other):
            raise InputError(f"{first.name} and {other.name} are the same assumption. Vary it once.")
    name, levels = threshold_list(thresholds) if thresholds else (None, [None])
    size = len(levels) * math.prod(len(variation.values) for variation in variations)
    limits.at_most(size, limits.SIZES, "Cells in the table")
    scenarios = tuple(_varied(scenario, variations) for scenario in question.scenarios)
    edits = [snapshot if name is None else snapshot.edited({"thresholds": {name: level}}) for level in levels]
    # Each bound on a quantile defines an outcome of its own.
    outcomes = {key: definition for edit in edits for key, definition in edit.question.outcomes.items()}
    cells = {}
    for level, edit in zip(levels, edits, strict=True):
        adaptive = replace(edit.question, method="adaptive", options={}, precision=None)
        shared = replace(adaptive, scenarios=scenarios, outcomes=outcomes)
        bound = {"constraint": name, "threshold": arguments.plain(level)}
        for values in itertools.product(*(variation.values for variation in variations)):
            own, fixed = edit.question, dict[str, Value]()
            for variation, value in zip(variations, values, strict=True):
                own = variation.applied(own, value)  # which also checks the value
                fixed |= {column_name(place[0], ".".join(place[1:])): value for place in variation.places}
            head = bound | {"assumptions": dict(zip(vary, values, strict=True))}
            key = _key(snapshot, edit.revision.document, own)
            cells[key] = TableCell(head, shared, fixed, key)
    return list(cells.values())


def question_key(snapshot: StudySnapshot) -> str:
    """A digest of what the study itself asks. A table belongs to every revision that has the same."""
    return _key(snapshot, snapshot.revision.document, snapshot.question)


def _key(snapshot: StudySnapshot, document: Mapping[str, Any], question: Question) -> str:
    scenarios = {scenario.name: scenario.values for scenario in question.scenarios}
    return digest(snapshot.simulator.lineage, scenarios, [document.get(part) for part in _ASKED])


def threshold_list(thresholds: Mapping[str, Any]) -> tuple[str, Sequence[Any]]:
    """The one constraint that a sweep moves, and its thresholds."""
    name, values = next(iter(thresholds.items()), ("", ()))
    values = arguments.listed(values, name) if isinstance(values, str) else values
    if len(thresholds) != 1 or isinstance(values, int | float) or not len(values):
        raise InputError("A sweep takes one constraint and a list of thresholds, as in power=0.7,0.8,0.9.")
    return name, values


def _given(name: str, given: Any) -> Any:
    """The values as `Variation` takes them. A table may have a single one, and its ranges have no step."""
    if isinstance(given, str) and given.count(":") > 1:
        raise InputError(f"A range of {name} is LOW:HIGH, which gives {RANGE_POINTS} values. Or list them.")
    if isinstance(given, str):
        return given if "," in given or ":" in given else [given, given]
    if isinstance(given, tuple) and len(given) == 2:
        return given
    values = list(given) if hasattr(given, "__len__") else [given]
    return values * 2 if len(values) == 1 else values


def _varied(scenario: Scenario, variations: Sequence[Variation]) -> Scenario:
    """The scenario with the table's values as its choices, so that evidence at any value belongs to it."""
    places = [(p[1:], v.values) for v in variations for p in v.places if p[0] == scenario.name]
    outer = {path[0]: {"choices": list(values)} for path, values in places if len(path) == 1}
    inner = tuple(Parameter(".".join(path), choices=values) for path, values in places if len(path) == 2)
    base = scenario.with_values(outer) if outer else scenario
    return _VariedDistributions(base.name, base.values, inner=inner) if inner else base


@dataclass(frozen=True)
class _VariedDistributions(Scenario):
    """A scenario in which settings of distributions vary too. Each of `inner` is named as in `effect.sd`."""

    inner: tuple[Parameter, ...] = ()

    @cached_property
    def _outer(self) -> Scenario:
        return Scenario(self.name, self.values)

    @cached_property
    def varying(self) -> tuple[Parameter, ...]:
        return (*self._outer.varying, *self.inner)

    def at(self, setting: Setting) -> Mapping[str, Any]:
        values = dict(self._outer.at(setting))
        for parameter in self.inner:
            name, key = parameter.name.rsplit(".", 1)
            values[name] = values[name] | {key: parameter.typed(setting[parameter.name])}
        for name in {parameter.name.rsplit(".", 1)[0] for parameter in self.inner}:
            values[name] = scenario_value(values[name], f"{self.name}.{name}")
        return values

    def setting_of(self, values: Mapping[str, Any]) -> dict[str, Value] | None:
        restored, inner = dict(values), {}
        for parameter in self.inner:
            name, key = parameter.name.rsplit(".", 1)
            if not (isinstance(restored.get(name), Mapping) and key in restored[name]):
                return None
            inner[parameter.name] = parameter.typed(restored[name][key])
            restored[name] = restored[name] | {key: self.values[name][key]}
        outer = self._outer.setting_of(restored)
        return None if outer is None else outer | inner
