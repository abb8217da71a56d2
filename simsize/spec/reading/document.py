"""A study's document: the keys of its file as plain JSON, in one spelling. Revisions store it whole."""

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from simsize.spec import limits, schema, syntax
from simsize.spec.errors import InputError, suggest
from simsize.spec.kinds import METHODS, Kind, kind_of, method_of, tables_of
from simsize.spec.question import Constraint, Objective, Parameter, Quantity, Question, Scenario
from simsize.spec.reading.entries import parameter_entry, scenario_value
from simsize.spec.reading.measures import Reader, at, read_outcomes
from simsize.spec.reading.suspicions import warn_of_oddities
from simsize.spec.reading.varying import check_varying
from simsize.spec.summaries import check_quantiles

__all__ = ["RESERVED", "Document", "normalise", "question_of", "scenario_value"]

Document = dict[str, Any]

RESERVED = ("rng", "replicates")
_NAME = re.compile(r"[^\W\d]\w*")
_DOTTED_NAME = re.compile(r"[^\W\d]\w*(\.\w+)*")


def normalise(keys: Mapping[str, Any]) -> Document:
    """The document of a study file's keys. Keys that were not given stay absent."""
    study = schema.validate(schema.StudyFile, _plain(keys, "", 0))
    document = {key: value for key, value in study.model_dump().items() if value is not None and value != {}}
    if isinstance(study.simulator, Mapping):
        command = schema.validate(schema.Command, study.simulator, "simulator")
        document["simulator"] = command.model_dump(exclude_defaults=True)
    elif not isinstance(study.simulator, str | None):
        raise InputError('simulator should be "file.py:function", "file.R:function" or { command = [...] }.')
    limits.at_most(len(study.design), limits.PARAMETERS, "Design parameters")
    limits.at_most(len(study.scenarios), limits.SCENARIOS, "Scenarios")
    limits.at_most(len(study.outcomes), limits.OUTCOMES, "Outcomes")
    limits.at_most(len(study.minimize) + len(study.maximize), limits.OBJECTIVES, "Objectives")
    for table in ("constraints", *tables_of("targets", "quantities")):
        limits.at_most(len(document.get(table, ())), limits.CONSTRAINTS, f"Entries in [{table}]")
    if study.design:
        document["design"] = {
            name: parameter_entry(entry, f"design.{name}") for name, entry in study.design.items()
        }
    for scenario, values in study.scenarios.items():
        document["scenarios"][scenario] = {
            name: scenario_value(value, f"scenarios.{scenario}.{name}") for name, value in values.items()
        }
    for method in study.options:
        if method not in METHODS:
            raise InputError(f"options.{method} is not a method's name. {suggest(method, METHODS)}")
    return document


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
    if isinstance(value, int | float) and not abs(value) <= (
        most := 2**63 if place == "seed" else limits.MAGNITUDE
    ):
        raise InputError(f"{place} should be a finite number below {most:g}.")
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(f"{place} is a {type(value).__name__}. Give a number, a string, true or false.")


def question_of(
    document: Mapping[str, Any], accepts: Sequence[str] | None = None, new: bool = True
) -> Question:
    """The question in a normalised document, with every name and expression checked.

    `accepts` has the names that the simulator can receive, where its signature limits them. Unless the
    document is `new`, a warning that this process has already given is not repeated.
    """
    kind = kind_of(document)
    if len(kind.methods) == 1 and "method" in document:
        raise InputError(
            f"method is for a search. Remove it; [options.{kind.name}] chooses how to {kind.name}."
        )
    method = method_of(document)
    parameters = tuple(Parameter.of(name, entry) for name, entry in document.get("design", {}).items())
    scenarios = tuple(Scenario.of(name, values) for name, values in document.get("scenarios", {}).items())
    if not parameters and kind.needs_design:
        raise InputError("[design] is missing. Add what may be chosen, as in n = { min = 10, max = 500 }.")
    if not scenarios:
        raise InputError(
            "The study has no scenario. Add one, as in [scenarios.alternative]; it may be empty."
        )
    _check_names(document)
    reader = Reader(parameters, scenarios, read_outcomes(document.get("outcomes", {})))
    objectives = _objectives(reader, document)
    question = Question(
        kind=kind.name,
        method=method,
        parameters=parameters,
        scenarios=scenarios,
        outcomes=reader.outcomes,
        objectives=objectives,
        constraints=_constraints(reader, document, "constraints", objectives),
        targets=_constraints(reader, document, "calibrate", ()),
        quantities=_quantities(reader, document, kind),
        options=document.get("options", {}).get(method, {}),
        accepts=None if accepts is None else tuple(accepts),
        **{key: document[key] for key in ("confidence", "on_failure", "precision") if key in document},
    )
    _check_measures(question)
    check_quantiles(question)
    check_varying(question)
    warn_of_oddities(question, repeat=new)
    return question


def _check_names(document: Mapping[str, Any]) -> None:
    design, scenarios = document.get("design", {}), document["scenarios"]
    inputs = {name: f"design.{name}" for name in design}
    for scenario, values in scenarios.items():
        _check_name(scenario, f"scenarios.{scenario}", _NAME)
        for name in values:
            if name in design:
                raise InputError(f"'{name}' is in both [design] and [scenarios.{scenario}]. Keep one.")
            inputs[name] = f"scenarios.{scenario}.{name}"
    for name, place in inputs.items():
        _check_name(name, place, _DOTTED_NAME)
        if name in RESERVED:
            raise InputError(f"{place}: simsize itself passes '{name}' to the simulator. Rename it.")
    for name in document.get("outcomes", {}):
        _check_name(name, f"outcomes.{name}", _DOTTED_NAME)
        if name in inputs:
            raise InputError(f"outcomes.{name} has the name of {inputs[name]}. Rename one.")


def _check_name(name: str, place: str, pattern: re.Pattern[str]) -> None:
    if not pattern.fullmatch(name) or name.lower() in syntax.KEYWORDS:
        raise InputError(
            f"{place}: {json.dumps(name[:80], ensure_ascii=False)} cannot stand in an expression. "
            "Use letters, digits and underscores, starting with a letter."
        )


def _objectives(reader: Reader, document: Mapping[str, Any]) -> tuple[Objective, ...]:
    objectives = []
    for table in ("minimize", "maximize"):
        for name, text in document.get(table, {}).items():
            with at(f"{table}.{name}"):
                objectives.append(reader.objective(name, text, table == "maximize"))
    return tuple(objectives)


def _constraints(
    reader: Reader, document: Mapping[str, Any], table: str, objectives: tuple[Objective, ...]
) -> tuple[Constraint, ...]:
    constraints = []
    for name, text in document.get(table, {}).items():
        with at(f"{table}.{name}"):
            constraint = reader.constraint(name, text, objectives)
            if table == "calibrate" and not (constraint.simulated and constraint.operator == "=="):
                raise InputError('a target sets a mean to a number, as in "population.prevalence == 0.1".')
            if table == "constraints" and constraint.simulated and not constraint.sign:
                raise InputError(
                    f"simulation cannot show {constraint.operator}. Use >= or <=, or [calibrate]."
                )
        constraints.append(constraint)
    return tuple(constraints)


def _quantities(reader: Reader, document: Mapping[str, Any], kind: Kind) -> tuple[Quantity, ...]:
    quantities = []
    for name, entry in document.get(kind.name, {}).items() if kind.entries == "quantities" else ():
        with at(f"{kind.name}.{name}"):
            quantities.append(reader.quantity(name, entry))
    return tuple(quantities)


def _check_measures(question: Question) -> None:
    if not question.measures:
        raise InputError(
            'Nothing needs simulating. Add a constraint, as in power = "alternative.reject >= 0.9".'
        )
    if not question.objectives and question.simulated_constraints:
        raise InputError(
            f"Beside [{question.kind}], constraints may only use design parameters. Remove the others."
        )
    seen: dict[str, str] = {}
    for measure in (*question.objectives, *question.measures):
        if seen.setdefault(measure.name, measure.expression.text) != measure.expression.text:
            raise InputError(f"'{measure.name}' names two different things. Rename one.")
    if len({objective.name for objective in question.objectives}) < len(question.objectives):
        raise InputError("An objective is in both [minimize] and [maximize]. Keep one.")
