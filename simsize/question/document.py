"""A study's document: the keys of its file as plain JSON, in one spelling. Revisions store it whole."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.question import distributions, schema
from simsize.question.definition import Parameter, Question, Scenario
from simsize.question.expressions import KEYWORDS
from simsize.question.grid import check_varying
from simsize.question.kinds import METHODS, kind_of, method_of, tables_of
from simsize.question.measures import ExpressionReader, Mistakes, read_outcomes, warn_of_oddities
from simsize.question.schema import key_of
from simsize.question.statistics import check_quantiles
from simsize.question.values import Keys, left_to_default

Document = dict[str, Any]
T = TypeVar("T")

RESERVED = ("rng", "replicates")
_NAME = re.compile(r"[^\W\d]\w*")
_DOTTED_NAME = re.compile(r"[^\W\d]\w*(\.\w+)*")


class _Array(schema.TomlTable):
    array: list[Any]
    names: list[str] | None = None


class _Tie(schema.TomlTable):
    equals: str


def parameter_entry(entry: Any, place: str) -> Any:
    """A fixed value, a range or a list of choices."""
    if isinstance(entry, list) or entry is None:
        raise InputError(f"{place}: write {{ min = ..., max = ... }} for a range, or {{ choices = [...] }}.")
    if not isinstance(entry, Mapping):
        return _percent(entry)
    if any(key_of(key).startswith("choic") for key in entry):
        choices = _percent(schema.validate(schema.Choices, entry, place).choices)
        kinds = {isinstance(choice, str) for choice in choices} if isinstance(choices, list) else set()
        if len(kinds) != 1 or not all(isinstance(choice, int | float | str) for choice in choices):
            raise InputError(f"{place}.choices should be a list of texts, or a list of numbers.")
        limits.at_most(len(choices), limits.CHOICES, f"Choices of {place}")
        return {"choices": list(dict.fromkeys(choices))}
    bounds = schema.validate(schema.Range, entry, place)
    if bounds.min > bounds.max:
        raise InputError(f"{place}: min ({bounds.min}) is above max ({bounds.max}). Swap them.")
    if bounds.step is not None and not (bounds.max - bounds.min) / limits.MAGNITUDE < bounds.step:
        raise InputError(f"{place}.step is {bounds.step}. It should be above 0, and not vanishingly small.")
    return bounds.model_dump(exclude_none=True)


def _percent(value: Any) -> Any:
    if isinstance(value, list):
        return [_percent(item) for item in value]
    return schema.number_from_text(value) if isinstance(value, str) and value.endswith("%") else value


def scenario_value(value: Any, place: str) -> Any:
    """One scenario value, in a form of `values.py`. `{ study = ... }` is left for the study to look up."""
    if value is None:
        raise InputError(f"{place} has no value. Give a number, a string, true or false.")
    if not isinstance(value, Mapping):
        return _percent(value)
    keys = set(map(key_of, value))
    if "study" in value:
        return dict(value)
    if "distribution" in keys:
        return distributions.normalise(value, place)
    if keys & {"min", "max", "step", "choices", "choice"}:
        return parameter_entry(value, place)
    if keys & {"equals", "equal"}:
        return schema.validate(_Tie, value, place).model_dump()
    if "array" in keys:
        return _array(value, place)
    items = _percent(list(value.values()))
    is_numeric = items and all(isinstance(item, int | float) for item in items)
    if is_numeric and not distributions.lacks_family(value):
        return {"array": items, "names": list(value)}
    return distributions.normalise(value, place)  # which says what is missing


def _array(value: Keys, place: str) -> dict[str, Any]:
    entry = schema.validate(_Array, value, place)
    try:
        shape = np.shape(entry.array)
    except ValueError:
        remedy = "Write it as a plain list."
        raise InputError(f"{place}: the rows of the array differ in length. {remedy}") from None
    if entry.names is not None and not shape == (len(entry.names),) == (len(set(entry.names)),):
        raise InputError(f"{place}.names should give one distinct name to each entry of the array.")
    return entry.model_dump(exclude_none=True)


def normalise(keys: Keys) -> Document:
    """The document of a study's keys. Keys that were not given stay absent."""
    mistakes = Mistakes()
    document = sound_part(keys, mistakes)
    mistakes.refuse()
    return document


def sound_part(keys: Keys, mistakes: Mistakes) -> Document:
    """The document, without the keys that have mistakes. A name whose value has one keeps a stand-in."""
    _check_sizes(keys)
    sound: dict[str, Any] = {}
    for key, value in _plain(keys, "", 0).items():
        with mistakes.noted():
            schema.validate(schema.StudyFile, {key: value})
            sound[key] = value
    study = schema.validate(schema.StudyFile, sound)
    document = {key: value for key, value in study.model_dump().items() if value is not None and value != {}}
    with mistakes.noted():
        if isinstance(study.simulator, Mapping):
            command = schema.validate(schema.CommandTable, study.simulator, "simulator")
            document["simulator"] = command.model_dump(exclude_defaults=True)
        elif not isinstance(study.simulator, str | None):
            raise InputError(
                'simulator should be "file.py:function", "file.R:function" or { command = [...] }.'
            )
    for name, entry in study.design.items():
        document["design"][name] = 1
        with mistakes.noted():
            document["design"][name] = parameter_entry(entry, f"design.{name}")
    for scenario, values in study.scenarios.items():
        for name, value in values.items():
            document["scenarios"][scenario][name] = 1
            with mistakes.noted():
                document["scenarios"][scenario][name] = scenario_value(value, f"scenarios.{scenario}.{name}")
    for method in study.options.keys() - METHODS.keys():
        mistakes.append(f"options.{method} is not a method's name. {suggest(method, METHODS)}")
    return document


def _check_sizes(keys: Keys) -> None:
    counts = {key_of(key): len(value) for key, value in keys.items() if isinstance(value, Mapping)}
    limits.at_most(counts.get("design", 0), limits.PARAMETERS, "Design parameters")
    limits.at_most(counts.get("scenarios", 0), limits.SCENARIOS, "Scenarios")
    limits.at_most(counts.get("outcomes", 0), limits.OUTCOMES, "Outcomes")
    limits.at_most(counts.get("minimize", 0) + counts.get("maximize", 0), limits.OBJECTIVES, "Objectives")
    for table in ("constraints", "describe", *tables_of("targets", "quantities")):
        limits.at_most(counts.get(table, 0), limits.CONSTRAINTS, f"Entries in [{table}]")


def _plain(value: Any, place: str, depth: int) -> Any:
    """JSON values only, so that what is stored is what was given."""
    limits.at_most(depth, limits.NESTING, f"Levels of nesting at {place}")
    if isinstance(value, np.ndarray) and value.ndim and depth == 3 and place.startswith("scenarios."):
        value = {"array": value}  # so that the simulator gets an array too
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        longest = max(map(str, value), key=len, default="")
        limits.at_most(len(longest), limits.NAME_LENGTH, f"Characters in the name {longest[:20]}...")
        return {
            unicodedata.normalize("NFC", str(key)): _plain(item, f"{place}.{key}".lstrip("."), depth + 1)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | range):
        limits.at_most(len(value), limits.LIST_LENGTH, f"Entries in {place}")
        return [_plain(item, place, depth + 1) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    most = 2**63 if place == "seed" else limits.MAGNITUDE
    if isinstance(value, int | float) and not abs(value) <= most:
        raise InputError(f"{place} should be a finite number below {most:g}.")
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(f"{place} is a {type(value).__name__}. Give a number, a string, true or false.")


def question_of(
    document: Keys, accepts: Sequence[str] | None = None, new: bool = True, defaults: Keys | None = None
) -> Question:
    """The question in a normalised document, with every name and expression checked.

    `accepts` has the names that the simulator can receive, where its signature limits them, and `defaults` its
    default arguments. Unless the document is `new`, a warning that this process has already given is not repeated.
    """
    kind, mistakes = kind_of(document), Mistakes()
    if kind.name != "search" and "method" in document:
        remedy = f"Remove it; [options.{kind.name}] chooses how to {kind.name}."
        raise InputError(f"method is for a search. {remedy}")
    if not document.get("design") and kind.name != "estimate":
        raise InputError("[design] is missing. Add what may be chosen, as in n = { min = 10, max = 500 }.")
    if not document.get("scenarios"):
        remedy = "Add one, as in [scenarios.alternative]; it may be empty."
        raise InputError(f"The study has no scenario. {remedy}")
    question = read_entries(document, defaults, mistakes)
    mistakes.refuse()
    question = replace(question, accepts=None if accepts is None else tuple(accepts))
    _check_measures(question)
    check_quantiles(question)
    check_varying(question)
    warn_of_oddities(question, repeat=new)
    return question


def read_entries(document: Keys, defaults: Keys | None, mistakes: Mistakes) -> Question:
    """The question, less the entries that have mistakes. Nothing is yet asked of it as a whole."""
    kind, method = kind_of(document), method_of(document)
    parameters = tuple(Parameter.of(name, entry) for name, entry in document.get("design", {}).items())
    scenarios = []
    for name, values in document["scenarios"].items():
        scenario = Scenario(name, values)
        with mistakes.noted():
            scenario = Scenario.of(name, values, left_to_default(document, name, defaults))
        scenarios.append(scenario)
    mistakes += _bad_names(document)

    def entries(table: str, read: Callable[[str, Any], T]) -> tuple[T, ...]:
        sound = []
        for name, entry in document.get(table, {}).items():
            with mistakes.noted(f"{table}.{name}"):
                sound.append(read(name, entry))
        return tuple(sound)

    reader = ExpressionReader(parameters, scenarios, read_outcomes(document.get("outcomes", {}), mistakes))
    objectives = entries("minimize", partial(reader.objective, maximize=False))
    objectives += entries("maximize", partial(reader.objective, maximize=True))
    constraints, targets = entries("constraints", reader.bound), entries("calibrate", reader.target)
    quantities = entries(kind.name, reader.quantity) if kind.entries == "quantities" else ()
    describer = ExpressionReader(parameters, scenarios, dict(reader.outcomes))
    return Question(
        kind=kind.name,
        method=method,
        parameters=parameters,
        scenarios=tuple(scenarios),
        outcomes=reader.outcomes,
        objectives=objectives,
        constraints=constraints,
        targets=targets,
        quantities=quantities,
        options=document.get("options", {}).get(method, {}),
        labels=document.get("labels", {}),
        described=entries("describe", describer.described),
        described_outcomes=describer.outcomes,
        **{key: document[key] for key in ("confidence", "on_failure", "precision") if key in document},
    )


def _bad_names(document: Keys) -> Iterator[str]:
    design, scenarios = document.get("design", {}), document["scenarios"]
    inputs = {name: f"design.{name}" for name in design}
    for scenario, values in scenarios.items():
        yield from _unfit(scenario, f"scenarios.{scenario}", _NAME)
        for name in values:
            if name in design:
                yield f"'{name}' is in both [design] and [scenarios.{scenario}]. Keep one."
            inputs[name] = f"scenarios.{scenario}.{name}"
    for name, place in inputs.items():
        yield from _unfit(name, place, _DOTTED_NAME)
        if name in RESERVED:
            yield f"{place}: simsize itself passes '{name}' to the simulator. Rename it."
    for name in document.get("outcomes", {}):
        yield from _unfit(name, f"outcomes.{name}", _DOTTED_NAME)
        if name in inputs:
            yield f"outcomes.{name} has the name of {inputs[name]}. Rename one."


def _unfit(name: str, place: str, pattern: re.Pattern[str]) -> Iterator[str]:
    if not pattern.fullmatch(name) or name.lower() in KEYWORDS:
        yield (
            f"{place}: {json.dumps(name[:80], ensure_ascii=False)} cannot stand in an expression. "
            "Use letters, digits and underscores, starting with a letter."
        )


def _check_measures(question: Question) -> None:
    if not question.measures:
        remedy = 'Add a constraint, as in power = "alternative.reject >= 0.9".'
        raise InputError(f"Nothing needs simulating. {remedy}")
    if not question.objectives and question.simulated_constraints:
        remedy = "Remove the others."
        raise InputError(f"Beside [{question.kind}], constraints may only use design parameters. {remedy}")
    seen: dict[str, str] = {}
    for measure in (*question.objectives, *question.measures, *question.described):
        if seen.setdefault(measure.name, measure.expression.text) != measure.expression.text:
            raise InputError(f"'{measure.name}' names two different things. Rename one.")
    if len({objective.name for objective in question.objectives}) < len(question.objectives):
        raise InputError("An objective is in both [minimize] and [maximize]. Keep one.")
