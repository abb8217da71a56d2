"""What `sensitivity` and `sweep` vary: an assumption, or for the first, a design parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simsize.errors import InputError, suggest
from simsize.question import arguments
from simsize.question.definition import Parameter, Question
from simsize.question.document import scenario_value
from simsize.question.values import is_array

Place = tuple[str, ...]  # a scenario, one of its values, and perhaps a setting of that value's distribution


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
            scenarios[scenario] = scenarios[scenario].with_values(
                {name: scenario_value(new, f"{scenario}.{name}")}
            )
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
        counts = (
            all(isinstance(number, int) for number in (assumed, *numbers)) and abs(grid[1] - grid[0]) >= 0.5
        )
        numbers = [round(value) if counts else float(f"{value:.10g}") for value in grid]
    return tuple(sorted(set(numbers)))
