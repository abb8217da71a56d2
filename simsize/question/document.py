"""A study's document: the keys of its file as plain JSON, in one spelling. Revisions store it whole."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.files.text import decode, read_bytes
from simsize.question import distributions, schema, syntax
from simsize.question.definition import Constraint, Objective, Parameter, Quantity, Question, Scenario
from simsize.question.grid import check_varying
from simsize.question.kinds import METHODS, Kind, kind_of, method_of, tables_of
from simsize.question.measures import Reader, at, read_outcomes, warn_of_oddities
from simsize.question.schema import key_of
from simsize.question.statistics import check_quantiles
from simsize.question.values import left_to_default


class _Array(schema.Table):
    array: list[Any]
    names: list[str] | None = None


class _Tie(schema.Table):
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
    if (
        items
        and all(isinstance(item, int | float) for item in items)
        and not distributions.lacks_family(value)
    ):
        return {"array": items, "names": list(value)}
    return distributions.normalise(value, place)  # which says what is missing


def _array(value: Mapping[str, Any], place: str) -> dict[str, Any]:
    entry = schema.validate(_Array, value, place)
    try:
        array = np.array(entry.array)
    except ValueError:
        raise InputError(
            f"{place}: the rows of the array differ in length. Write it as a plain list."
        ) from None
    if entry.names is not None and not (
        array.ndim == 1 and len(array) == len(set(entry.names)) == len(entry.names)
    ):
        raise InputError(f"{place}.names should give one distinct name to each entry of the array.")
    return entry.model_dump(exclude_none=True)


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
    document: Mapping[str, Any],
    accepts: Sequence[str] | None = None,
    new: bool = True,
    defaults: Mapping[str, Any] | None = None,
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
    scenarios = tuple(
        Scenario.of(name, values, left_to_default(document, name, defaults))
        for name, values in document.get("scenarios", {}).items()
    )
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
    describer = Reader(parameters, scenarios, dict(reader.outcomes))
    described = tuple(describer.quantity(name, text) for name, text in document.get("describe", {}).items())
    question = replace(
        question,
        described=described,
        described_outcomes=describer.outcomes,
        labels=document.get("labels", {}),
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


# Comments and texts are kept as they are; between them, what word processors and people type is put right.
_PIECE = re.compile(
    r"""(?P<kept>\#[^\n]*|"{3}.*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'?)
      | [“”„](?P<curly>[^“”„"\n]*)[“”"]
      | (?<==)[ ]*‘(?P<single>[^‘’"\n]*)’
      | (?P<deep>(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){20})
      | (?P<commas>\[[ ]*+(?=[-0-9, ]*?[0-9],[0-9])-?[0-9]++(?:,[0-9]++)?(?:,[ ]++-?[0-9]++(?:,[0-9]++)?)++[ ]*+\])
      | (?P<thousands>budget[ ]*+=[ ]*+[0-9]{1,3}\.000(?![0-9eE]))
      | (?P<percent>(?<![\w.])[-−]?[0-9]+(?:\.[0-9]+)?[ \u00a0\u202f]?%)
      | (?P<minus>−)
      | (?P<space>[\u00a0\u202f\u2009\u200b])
      | (?P<word>\w+)""",
    re.VERBOSE | re.DOTALL,
)
_NAMING_TABLE = re.compile(r"(?i)\s*\[\s*(design|outcomes|scenarios\s*\.[^.\]]+)\s*\]")
_DOTTED_KEY = re.compile(r"(?m)^[ \t]*(?P<key>\w++(?:\.\w++)+)[ \t]*=[ \t]*(?P<table>\{)?")
_TABLE_FORMS = ({"min", "max"}, {"choices"}, {"distribution"}, {"study"}, {"equals"}, {"array"})
_FROM_R = {
    r"=\s*matrix\(": "Write a matrix by rows, as in [[1, 0.5], [0.5, 1]].",
    r"=\s*(c|list)\(\s*[\w.]+\s*=": "Write a named vector in braces, as in { control = 0, treated = 0.5 }.",
    r"=\s*(c|list|rep)\(": "Write a vector in square brackets, as in [0, 0.5].",
    r"=\s*(seq\(|-?[0-9.]+:-?[0-9])": "Write a range as in { min = 10, max = 100, step = 5 }.",
    r"^[\w.]+\s*<-": "Write = in place of <-.",
    r"=\s*-?[0-9]+L\b": "Write a whole number without the L.",
}
_REFUSED = {
    "deep": "a key has too many dots. Flatten it.",  # tomllib's time and memory grow with their square
    "commas": "the commas in {} could be decimal marks. Write 0.5 for a decimal, and a space after each comma.",
    "thousands": "{} could have a thousands separator. Write the number without one.",
}


@dataclass(frozen=True)
class StudyFile:
    path: Path
    text: str
    document: Document


def read(path: Path) -> StudyFile:
    text = decode(read_bytes(path, limits.STUDY_FILE_BYTES), str(path))
    with at(str(path)):
        if not text.strip():
            raise InputError("the file is empty. `simsize init` copies an example to start from.")
        corrected = _with_dotted_names(_PIECE.sub(_corrected, text))
        try:
            keys = tomllib.loads(corrected)
        except RecursionError:
            raise InputError("its brackets nest too deeply. Flatten them.") from None
        except ValueError as error:
            raise InputError(_explain(str(error), text)) from None
        return StudyFile(path.resolve(), text, normalise(keys))


def _corrected(match: re.Match[str]) -> str:
    kind = match.lastgroup
    if kind in _REFUSED:
        line = match.string.count("\n", 0, match.start()) + 1
        raise InputError(f"line {line}: {_REFUSED[kind].format(match[0][:80])}")
    if kind in ("curly", "single", "percent"):
        return f'"{match[kind]}"'
    if kind == "word" and not match[0].isascii():  # TOML wants quotes around a key with accents
        return f'"{match[0]}"'
    if kind == "word" and match[0] in ("TRUE", "FALSE", "True", "False"):
        return match[0].lower()
    return {"minus": "-", "space": " "}.get(kind or "", match[0])


def _with_dotted_names(text: str) -> str:
    """Quote keys such as `n.sites`, which R users mean as one name and TOML reads as a table."""
    parts = re.split(r"(?m)^([ \t]*\[[^\[\]\n,]+\][ \t]*(?:#.*)?\r?)$", text)
    for position in range(2, len(parts), 2):
        if _NAMING_TABLE.match(parts[position - 1]):
            parts[position] = _quote_names(parts[position])
    return "".join(parts)


def _quote_names(table: str) -> str:
    """Dotted keys that together spell a range, choices or a distribution are left as the table that they are."""
    settings: dict[str, set[str]] = {}
    for match in _DOTTED_KEY.finditer(table):
        head, _, setting = match["key"].partition(".")
        if not match["table"]:
            settings.setdefault(head, set()).add(key_of(setting))

    def quote(match: re.Match[str]) -> str:
        head = match["key"].partition(".")[0]
        alone = re.search(rf"(?m)^[ \t]*{head}[ \t]*=", table) is not None
        is_table = not alone and any(form <= settings.get(head, set()) for form in _TABLE_FORMS)
        return match[0] if is_table else match[0].replace(match["key"], f'"{match["key"]}"', 1)

    return _DOTTED_KEY.sub(quote, table)


def _explain(error: str, text: str) -> str:
    if "digits" in error:
        return f"a number is too long. Keep numbers below {limits.MAGNITUDE:g}."
    found = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1].strip()[:120] if found else ""
    if line.startswith("```"):
        remedy = "Remove this line, which belongs to the page that the file was copied from."
    elif advice := [remedy for pattern, remedy in _FROM_R.items() if re.search(pattern, line)]:
        remedy = advice[0]
    elif re.search(r"[0-9][, ][0-9]", line):
        remedy = "Write numbers with a decimal point and no separator: 0.05, 20000."
    elif "\\" in line:
        remedy = "Write a path with forward slashes."
    elif re.search(r"=\s*-?\.[0-9]", line):
        remedy = "Write a zero before the decimal point: 0.05."
    elif "overwrite" in error or "twice" in error or "Duplicate" in error:
        remedy = "Give each key and table once."
    else:
        remedy = "Put texts and expressions in double quotes, and close every bracket."
    return f"this is not valid TOML: {error[:200]}.\n  {line}\n{remedy}"
