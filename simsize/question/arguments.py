"""Checking the arguments that users give: counts, designs and scenarios."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from simsize import limits
from simsize.errors import InputError, inputs_text, suggest, warn
from simsize.question.definition import Design, Parameter, Question, Scenario, Value
from simsize.question.schema import number_from_text

Designs = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Assumed = Mapping[str, Value]  # by `scenario.name`
MOST_DESIGNS = 10_000  # in the ranges of one command
_REAL_POINTS = 11  # in the range of a parameter that has no step


def plain(given: Any) -> Any:
    """A NumPy scalar as Python's own, and a string such as "80%" as its number."""
    return number_from_text(given.item() if getattr(given, "ndim", None) == 0 else given)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= limits.MAGNITUDE


def number(given: Any, name: str) -> Any:
    if not is_number(value := plain(given)):
        raise InputError(f"{name} is '{given}'. Give a number, with a decimal point and no separator.")
    return value


def yes_or_no(given: Any, name: str) -> bool:
    word = str(given).strip().lower()
    if word not in ("true", "yes", "1", "1.0", "false", "no", "0", "0.0"):
        raise InputError(f"{name} is '{given}'. Give true or false.")
    return word in ("true", "yes", "1", "1.0")


def listed(text: str, name: str) -> list[str]:
    """The entries between commas. One with a leading zero shows that a comma stood inside a number."""
    if re.search(r"[0-9],0[0-9]|(?<![0-9.])0,[0-9]+,\s*0,[0-9]", text):
        raise InputError(f"{name}={text}: commas separate values here. Write numbers such as 0.05 or 1000.")
    return [entry.strip() for entry in text.split(",")]


def _check_count(given: Any, name: str) -> None:
    """A count that is typed as 20.000 or 100% does not mean 20 or 1."""
    if isinstance(given, str) and re.fullmatch(r"\s*[1-9][0-9]{0,2}\.000\s*|.*%\s*", given):
        raise InputError(f"{name} is {given}. Write a whole number, without a separator or a percent sign.")


def whole(given: Any, name: str, least: int, most: int) -> int | None:
    """An optional whole number, such as 5000 or 5e3."""
    if given is None:
        return None
    _check_count(given, name)
    value = plain(given)
    is_numeric = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_numeric and least <= value <= most and value % 1 == 0):
        raise InputError(f"{name} is {given}. Give a whole number from {least} to {most:,}.")
    return int(value)


def replicates_of(value: Any, name: str = "replicates") -> int | None:
    return whole(value, name, 1, limits.BUDGET)


def like(given: Any, known: Sequence[Any], name: str) -> Any:
    """A value of the same kind as those that are `known`. A string takes the spelling of one that it matches."""
    if isinstance(known[0], bool):
        return yes_or_no(given, name)
    if not isinstance(known[0], str):
        return number(given, name)
    spelt = {text.lower(): text for text in known if isinstance(text, str)}
    return given if given in known else spelt.get(str(given).strip().lower(), str(given))


def value_of(parameter: Parameter, given: Any) -> Value:
    """A parameter's value, which may lie outside its range. Strings are read as the parameter's kind."""
    known = parameter.choices or [parameter.typed(0)]
    value = like(given, known, parameter.name)
    if isinstance(value, str) and value not in known:
        raise InputError(f"{parameter.name} cannot be '{given}'. {suggest(value, map(str, known))}")
    if isinstance(value, bool):
        return value
    if not all(isinstance(entry, int) for entry in known):
        return parameter.typed(value)
    _check_count(given, parameter.name)
    if value % 1:
        raise InputError(f"{parameter.name} is {given}, but it only takes whole numbers. Round it.")
    return parameter.typed(int(value))


def is_several(parameter: Parameter, given: Any) -> bool:
    """Whether a parameter is given a range or a list, and not one value."""
    if isinstance(given, str):
        return ":" in given and not any(isinstance(choice, str) for choice in parameter.choices)
    return isinstance(given, Sequence) or getattr(given, "ndim", 0) == 1


def values_of(parameter: Parameter, given: Any, most: int | None = None) -> list[Value]:
    """The values of a list, or of a range: "low:high", "low:high:step", or a tuple of those numbers.

    A range without a step has every value that the parameter takes, or the `most` that are spread most evenly.
    """
    name = parameter.name
    if not is_several(parameter, given):
        return [value_of(parameter, given)]
    parts = tuple(given.split(":")) if isinstance(given, str) else given
    is_named = any(isinstance(choice, str | bool) for choice in parameter.choices)
    if is_named or not isinstance(parts, tuple):
        limits.at_most(len(parts), MOST_DESIGNS, f"Values of {name}")
        values = list(dict.fromkeys(value_of(parameter, value) for value in parts))
    else:
        values = _range_of(parameter, [number(part, name) for part in parts], most)
    if not values:
        raise InputError(f"{name}={given} has none of the values that {name} takes. Widen it.")
    return values


def _range_of(parameter: Parameter, numbers: Sequence[float], most: int | None) -> list[Value]:
    name = parameter.name
    if len(numbers) not in (2, 3) or numbers[0] >= numbers[1] or min(numbers[2:], default=1) <= 0:
        raise InputError(
            f"A range of {name} rises from LOW to HIGH, as in {name}=100:600 or {name}=100:600:50."
        )
    low, high, *own_step = numbers
    if own_step:
        step, most = own_step[0], None
    elif len(parameter.choices) > 1:
        return sorted(choice for choice in parameter.choices if low <= float(choice) <= high)
    elif step := parameter.step or float(parameter.integer or isinstance(parameter.middle, int)):
        low = parameter.low + math.ceil((low - parameter.low) / step - 1e-9) * step
    else:
        step = (high - low) / ((most or _REAL_POINTS) - 1)
    last = math.floor((high - low) / step + 1e-9)
    limits.at_most(min(last + 1, most or last + 1), MOST_DESIGNS, f"Values of {name}")
    steps: Iterable[int] = range(last + 1)
    if most and last >= most:
        steps = (round(position * last / (most - 1)) for position in range(most))
    return [value_of(parameter, float(f"{low + count * step:.12g}")) for count in steps]


def parameter_of(question: Question, name: str) -> Parameter:
    parameters = {parameter.name: parameter for parameter in question.parameters}
    if name not in parameters:
        raise InputError(f"'{name}' is not a design parameter. {suggest(name, parameters)}")
    return parameters[name]


def only_value(parameter: Parameter) -> Value | None:
    """The value of a parameter that is fixed."""
    return parameter.middle if parameter.size == 1 else None


def _row(given: Any) -> Mapping[str, Any] | None:
    """The cells of a pandas row or a named tuple."""
    if isinstance(given, tuple) and hasattr(given, "_asdict"):
        return dict(given._asdict())
    is_series = getattr(given, "ndim", None) == 1 and hasattr(given, "to_dict")
    return dict(given.to_dict()) if is_series and all(isinstance(key, str) for key in given.index) else None


def design_of(question: Question, given: Any) -> Design:
    """A full design. An entry of `result.designs` or a frame's row will do. Fixed parameters may be left out."""
    names = [parameter.name for parameter in question.parameters]
    if (row := _row(given)) is not None:  # it may have other columns, such as its power
        given = {key: value for key, value in row.items() if key in names}
    if not isinstance(given, Mapping):
        raise InputError(
            f"A design gives each parameter by name, as in {{'n': 100}}, and {given!r:.60} does not."
        )
    given = given["design"] if isinstance(given.get("design"), Mapping) else given
    for name in given:
        parameter_of(question, name)
    design = {}
    for parameter in question.parameters:
        value = given.get(parameter.name, only_value(parameter))
        if value is None:
            remedy = f"Give all of: {', '.join(names)}."
            raise InputError(f"The design has no value for {parameter.name}. {remedy}")
        design[parameter.name] = value_of(parameter, value)
    return design


def designs_of(question: Question, given: Designs) -> list[Design]:
    """One design or several, each of which may have ranges. It warns of any that the study could not choose."""
    frame: Any = given
    rows = [row for _, row in frame.astype(object).iterrows()] if hasattr(frame, "iterrows") else given
    several = isinstance(rows, Iterable) and not isinstance(rows, Mapping | str) and _row(rows) is None
    entries = [entry for row in (rows if several else [rows]) for entry in _expanded(question, row)]
    designs = [design_of(question, entry) for entry in entries]
    faulty: dict[str, list[Design]] = {}
    for design in {inputs_text(design): design for design in designs}.values():
        if faults := _faults(question, design):
            faulty.setdefault(" and ".join(faults), []).append(design)
    for fault, (first, *others) in faulty.items():
        more = f" and {len(others):,} more" if others else ""
        warn(f"At {inputs_text(first)}{more}, {fault}.")
    return designs


def _expanded(question: Question, given: Any) -> list[Any]:
    """An entry for each combination of a design's ranges."""
    if not isinstance(given, Mapping):
        return [given]
    ranges = {
        parameter.name: values_of(parameter, given[parameter.name])
        for parameter in question.parameters
        if is_several(parameter, given.get(parameter.name))
    }
    limits.at_most(math.prod(map(len, ranges.values())), MOST_DESIGNS, "Designs in the ranges")
    combinations = itertools.product(*ranges.values())
    return [{**given, **dict(zip(ranges, values, strict=True))} for values in combinations]


def _faults(question: Question, design: Design) -> list[str]:
    outside = [p.name for p in question.parameters if not p.spans(design[p.name])]
    between = [p.name for p in question.parameters if p.step and not p.allows(design[p.name])]
    faults = [f"{name} lies outside its range" for name in outside]
    faults = faults or [f"{name} lies between its steps" for name in between]
    broken = [c for c in question.constraints if not c.simulated and not c.holds(design)]
    return faults + [f"it breaks {constraint.name}" for constraint in broken]


def costs_of(question: Question, design: Design) -> dict[str, Any]:
    """The objectives that need no simulation."""
    return {o.name: o.expression.evaluate(design) for o in question.objectives if not o.simulated}


def split(question: Question, given: Any) -> tuple[Any, Assumed]:
    """Separate the varying assumptions from a design. A table's cell will do, with its `assumptions`."""
    if not isinstance(given, Mapping):
        return given, {}
    if isinstance(given.get("design"), Mapping):
        given = {**given["design"], **given.get("assumptions", {})}
    names, assumed, used = {parameter.name for parameter in question.parameters}, {}, set()
    for scenario in question.scenarios:
        for parameter in scenario.varying:
            full = f"{scenario.name}.{parameter.name}"
            if key := next((k for k in (full, parameter.name) if k in given and k not in names), None):
                assumed[full] = value_of(parameter, given[key])
                used.add(key)
    return {name: value for name, value in given.items() if name not in used}, assumed


def placed(question: Question, given: Designs) -> list[tuple[Design, Assumed]]:
    """One design or several, each with the assumptions that were given beside it."""
    if not isinstance(given, Mapping | list | tuple) or hasattr(given, "_asdict"):
        return [(design, {}) for design in designs_of(question, given)]
    parts = [split(question, one) for one in ([given] if isinstance(given, Mapping) else given)]
    return [(design, assumed) for entry, assumed in parts for design in designs_of(question, [entry])]


def narrowed(scenario: Scenario, assumed: Assumed) -> Scenario:
    """A scenario with the given assumptions fixed."""
    keys = {parameter.name: f"{scenario.name}.{parameter.name}" for parameter in scenario.varying}
    fixed = {name: assumed[key] for name, key in keys.items() if key in assumed}
    return scenario.with_values(fixed) if fixed else scenario
