"""The keys of a study file and their types. What they mean together is checked in `document`."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.question.kinds import SEARCH_METHODS, tables_of

Guard = Literal[
    "fixed-seed", "seed-suspected", "design-unused", "input-unused", "shared-file", "host-differs"
]

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}


def number_from_text(value: Any) -> Any:
    """A text such as "12", "0.5" or "80%" as a number. Anything else comes back unchanged."""
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    digits = text.removesuffix("%").strip()
    if len(digits) > 40 or not _NUMBER.fullmatch(digits):
        return value
    if text.endswith("%"):
        return float(Decimal(digits) / 100)
    return int(digits) if digits.lstrip("+-").isdigit() else float(digits)


def _number(value: Any) -> Any:
    number = number_from_text(value)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError("should be a number, such as 20000 or 0.05")
    if not abs(number) <= limits.MAGNITUDE:
        raise ValueError(f"should be a finite number below {limits.MAGNITUDE:g}")
    return number


def seconds_from(value: Any) -> Any:
    """A duration such as 90, "90s", "10 min" or "2h", in seconds."""
    match = re.fullmatch(r"\s*([0-9.]+)\s*([a-z]+?)s?\s*", value.lower()) if isinstance(value, str) else None
    if match and match[2] in _SECONDS and match[0].strip()[-2:] != "ms":
        return _number(match[1]) * _SECONDS[match[2]]
    if isinstance(number_from_text(value), str):
        raise ValueError('should be seconds, or a duration such as "10 min" or "2h"')
    return _number(value)


def _seed(value: Any) -> Any:
    """R's numbers are doubles, so a whole one counts, as far as doubles are exact."""
    number = number_from_text(value)
    return int(number) if isinstance(number, float) and number.is_integer() and number < 2**53 else number


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


Number = Annotated[int | float, BeforeValidator(_number)]
Real = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Share = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_number)]
Duration = Annotated[float, Field(gt=0), BeforeValidator(seconds_from)]
Seed = Annotated[pydantic.StrictInt, Field(ge=0, lt=2**63), BeforeValidator(_seed)]
Line = Annotated[str, Field(min_length=1, max_length=limits.NAME_LENGTH, pattern=r"^[^\x00-\x1f]+$")]
Word = BeforeValidator(_word)


class TomlTable(pydantic.BaseModel):
    """A TOML table that allows no unknown key. Methods describe their options with it."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Range(TomlTable):
    min: Number
    max: Number
    step: Number | None = None


class Choices(TomlTable):
    choices: Any


class CommandTable(TomlTable):
    command: Annotated[list[str], Field(min_length=1)]
    files: list[str] = Field(default_factory=list)


class _StudyKeys(TomlTable):
    name: Line | None = None
    simulator: Any = None
    power: Share | None = None
    alpha: Share | None = None
    budget: Annotated[Whole, Field(ge=1, le=limits.BUDGET)] | None = None
    seed: Seed | None = None
    block: Annotated[Whole, Field(ge=1, le=limits.BLOCK)] | None = None
    method: Annotated[Literal[SEARCH_METHODS], Word] | None = None  # type: ignore[valid-type]
    confidence: Annotated[Real, Field(ge=0.5, le=0.9999)] | None = None
    on_failure: Annotated[Literal["count-against", "drop", "stop"], Word] | None = None
    on_warning: Annotated[Literal["keep", "fail"], Word] | None = None
    timeout: Duration | None = None
    time_limit: Duration | None = None
    precision: Share | None = None
    files: list[str] | None = None
    override: list[Annotated[Guard, Word]] | None = None
    design: dict[str, Any] = Field(default_factory=dict)
    scenarios: dict[str, dict[str, Any]] = Field(default_factory=dict)
    outcomes: dict[str, str] = Field(default_factory=dict)
    minimize: dict[str, str] = Field(default_factory=dict)
    maximize: dict[str, str] = Field(default_factory=dict)
    constraints: dict[str, str] = Field(default_factory=dict)
    describe: dict[str, str] = Field(default_factory=dict)
    labels: dict[str, Line] = Field(default_factory=dict)
    options: dict[str, dict[str, Any]] = Field(default_factory=dict)


_KIND_TABLES: dict[str, Any] = {
    **{table: (dict[str, str], Field(default_factory=dict)) for table in tables_of("targets")},
    **{table: (dict[str, Any], Field(default_factory=dict)) for table in tables_of("quantities")},
}
StudyFile = pydantic.create_model("StudyFile", __base__=_StudyKeys, **_KIND_TABLES)

T = TypeVar("T", bound=TomlTable)
_SPELLINGS = {"minimise": "minimize", "maximise": "maximize", "minimum": "min", "maximum": "max"}
_SETTINGS = {"simulator", "budget", "seed", "block", "method", "confidence", "on_failure", "on_warning"}
_SETTINGS |= {"timeout", "time_limit", "precision", "override", "power", "alpha"}
_MOVE_UP = "If it is the study's setting, move it to the top of the file, above the first [table]."
_EXAMPLES = {
    "scenarios": "Put it under a named scenario, such as [scenarios.alternative].",
    "options": "Put it under its method's name, such as [options.adaptive].",
    "outcomes": 'Write it as in reject = "p < 0.025".',
    "minimize": 'Write it as in participants = "2 * n".',
    "maximize": 'Write it as in power = "alternative.reject".',
    "constraints": 'Write it as in power = "alternative.reject >= 0.9".',
    "describe": 'Write it as in type_1 = "null.reject".',
    "labels": 'Write it as in n = "patients in each arm".',
    "calibrate": 'Write it as in prevalence = "population.prevalence == 0.1".',
}


def key_of(typed: str) -> str:
    """One of simsize's own keys, however it was capitalised, hyphenated or spelt."""
    key = unicodedata.normalize("NFC", typed).strip().lower().replace("-", "_")
    return _SPELLINGS.get(key, key)


def validate(model: type[T], table: Mapping[str, Any], place: str = "") -> T:
    """Read `table` as `model`. `place` is its dotted path in the study file, for the message."""
    fields = {key_of(field): field for field in model.model_fields}  # a field may be called `minimum`
    keyed = {fields.get(key_of(key), key_of(key)): value for key, value in table.items()}
    if len(keyed) < len(table):
        remedy = "Keep one."
        raise InputError(f"{place or 'The study'} has one key in two spellings: {', '.join(table)}. {remedy}")
    try:
        return model.model_validate(keyed)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the news.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    where = ".".join(map(str, [place, *first["loc"]])).strip(".")
    key = where.rpartition(".")[2]
    if first["type"] == "extra_forbidden":
        remedy = _MOVE_UP if place and key in _SETTINGS else suggest(key, model.model_fields)
        raise InputError(f"{where} is not a known key. {remedy}")
    if first["type"] == "missing":
        raise InputError(f"{where} is missing. Add it.")
    cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
    cause = cause.replace("a valid dictionary", "a table").replace("a valid string", "a text in quotes")
    cause = cause.replace("a valid integer, got a number with a fractional part", "a whole number")
    cause = "should be one line of text" if first["type"] == "string_pattern_mismatch" else cause
    remedy = _remedy(where, first["input"], first.get("ctx", {}))
    raise InputError(f"{where} = {first['input']!r:.80}: {cause[0].lower()}{cause[1:]}. {remedy}".strip())


def _remedy(where: str, value: Any, bounds: Mapping[str, Any]) -> str:
    """What was probably meant by a value of the wrong type or size."""
    table, _, key = where.partition(".")
    if isinstance(value, int | float) and 1 < value < 100 and bounds.get("le", bounds.get("lt", 2)) <= 1:
        return f"Write {value / 100:g} or {value:g}%."
    if key in _SETTINGS and table in StudyFile.model_fields and (table, key) != ("constraints", "power"):
        return _MOVE_UP
    return _EXAMPLES.get(table, "") if key and "." not in key else ""
