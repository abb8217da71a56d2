"""What `revise` is asked to change: applied to a study's document, and spelt as its command."""

import copy
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from simsize import command_lines
from simsize.errors import InputError, at, suggest
from simsize.question import arguments
from simsize.question.document import Document, normalise
from simsize.question.expressions import Expression, parse, readable, substitute
from simsize.question.kinds import KINDS, tables_of
from simsize.question.measures import split_comparison
from simsize.question.schema import StudyFile, key_of, validate
from simsize.question.values import Keys, assumptions_of, is_array, is_tied, is_varying, left_to_default

_SETTINGS = ("confidence", "method", "on_failure", "precision")
_NAMED = ("constraints", "outcomes", "describe", *tables_of())
_WITH_THRESHOLDS = ("constraints", *tables_of("targets", "quantities"))
_NAMED_TABLES = (*_NAMED, "design", "scenarios", "options", "labels")
_DROPPABLE = (*_NAMED, "scenarios")
_OPTIONS = {"thresholds": "--set", "constraints": "--constraint", "outcomes": "--outcome"}
_ADD_IN_FILE = "A new one is added in the study file."
_TEST = re.compile(r"\s*([\w.]+\s*<=?)\s*(0?\.[0-9]+|[0-9.]+e-[0-9]+)\s*")  # as `alpha` is written out
_GROUPED = re.compile(r"(?<![\w.])[1-9][0-9]{0,2}\.[0-9]00(?![\w.%])")  # as 80.000 is, in much of the world


def edited(document: Keys, edits: Keys, defaults: Keys | None = None, file: Keys | None = None) -> Document:
    """`edits` has `thresholds`, `drop`, or keys of the study file. Any other key is a threshold's name.

    `defaults` are the function's default arguments, and `file` is the study file's own document.
    """
    defaults = {name: v for name, v in (defaults or {}).items() if name not in document.get("design", ())}
    new, thresholds = copy.deepcopy(dict(document)), dict(edits.get("thresholds") or {})
    drop = edits.get("drop") or ()
    for name in [drop] if isinstance(drop, str) else drop:
        _drop(new, name)
    for typed, value in edits.items():
        key = key_of(typed)
        if key in ("thresholds", "drop") or value is None:
            continue
        if key in _NAMED_TABLES and isinstance(value, Mapping):
            _enter(new, key, value, defaults)
        elif key in _NAMED_TABLES and not _table_of_threshold(new, typed):
            raise InputError(f"{typed} takes its entries by name, as in {typed}={{'NAME': ...}}.")
        else:
            thresholds[typed] = value
    for name, value in thresholds.items():
        _move(new, name, value, defaults)
    for name, values in (edits.get("scenarios") or {}).items():
        written = (file or document).get("scenarios", {}).get(name, ())
        for key in (values.keys() & defaults.keys()) - {*written}:
            _leave_to_default(new, name, key, defaults[key])
    return normalise(keeping_defaults(new, document, file or {}, defaults, defaults))


def keeping_defaults(keys: Keys, before: Keys, file: Keys, old: Keys | None, new: Keys | None) -> Document:
    """A document's `keys` without the `file`'s values that only spell out what the revision `before` left to a default.

    A scenario's values seed its streams, so one more would set its replicates aside. `old` and `new` are the
    function's defaults before and now. A value comes back once it is not the default, or an expression reads it.
    """
    kept = copy.deepcopy(dict(keys))
    for scenario in kept.get("scenarios", {}).keys() & before["scenarios"].keys():
        written = file.get("scenarios", {}).get(scenario, {})
        for name, default in left_to_default(before, scenario, old).items():
            if written.get(name) == default:
                kept["scenarios"][scenario].setdefault(name, written[name])
                _leave_to_default(kept, scenario, name, (new or {}).get(name))
    return kept


def _leave_to_default(document: Document, scenario: str, name: str, default: Any) -> None:
    """A value that goes back to the function's default finds the evidence from before it was changed."""
    values = document["scenarios"][scenario]
    texts = [*document.get("outcomes", {}).values(), *(v["equals"] for v in values.values() if is_tied(v))]
    is_read = any(name in re.findall(r"[\w.]+", str(text)) for text in texts)
    if values[name] == default and not is_read:
        del values[name]


def revise_command(study: str, revision: int, *options: str) -> str:
    """The command that records a what-if. It starts from `revision`, whatever has been recorded since."""
    return command_lines.command("revise", study, "--restore", revision, *options)


def options_of(edits: Keys) -> list[str]:
    """A what-if's edits, which must be `spellable`, as the options of its command."""
    words = [word for name in edits.get("drop", ()) for word in ("--drop", name)]
    for table, option in _OPTIONS.items():
        for name, value in edits.get(table, {}).items():
            words += [option, f"{name}={value}"]
    if "confidence" in edits:
        words += ["--confidence", edits["confidence"]]
    return words


def spellable(edits: Keys, texts: Mapping[str, str], taken: Collection[str]) -> dict[str, Any]:
    """The same edits, with a constraint whose name no option can spell dropped, and added again under a plain one.

    `texts` are the recorded constraints, and `taken` has the names that are in use.
    """
    new = copy.deepcopy(dict(edits))
    for table in ("thresholds", "constraints"):
        for name, value in edits.get(table, {}).items():
            plain = command_lines.option_name(name, taken)
            if plain == name:
                continue
            del new[table][name]
            new.setdefault("drop", []).append(f"constraints.{name}")
            parts = split_comparison(parse(texts[name])) if table == "thresholds" else None
            text = f"{readable(parts[0])} {parts[1]} {value}" if parts else value
            new.setdefault("constraints", {})[plain] = text
    return new


def require_ungrouped(given: Any, name: str) -> None:
    """Refuse a typed number whose point may stand between the thousands."""
    if isinstance(given, str) and (found := _GROUPED.search(given)):
        small, large = f"{float(found[0]):g}", found[0].replace(".", "")
        raise InputError(f"{name}: {found[0]} could mean {small} or {large}. Write one of those.")


def _table_of_threshold(document: Document, name: str) -> str | None:
    return next((table for table in _WITH_THRESHOLDS if name in document.get(table, ())), None)


def _drop(document: Document, name: str) -> None:
    places = {f"{table}.{entry}": (table, entry) for table in _DROPPABLE for entry in document.get(table, ())}
    found = [place for place, (_, entry) in places.items() if name in (place, entry)]
    if name == "precision" and name in document and not found:
        del document[name]
    elif len(found) == 1:
        table, entry = places[found[0]]
        dropped = document[table].pop(entry)
        if table in ("minimize", "maximize") and entry not in document.get("design", ()):
            _spell_out(document.get("constraints", {}), entry, dropped)
    elif found:
        raise InputError(f"'{name}' could be {' or '.join(found)}. Drop one of those.")
    else:
        names = [entry for _, entry in places.values()]
        raise InputError(f"There is no '{name}' to drop. {suggest(name, names)}")


def _spell_out(constraints: dict[str, str], objective: str, text: str) -> None:
    """A cap on an objective outlives the objective."""
    for name, condition in constraints.items():
        if objective in (parsed := Expression.parse(condition)).names:
            constraints[name] = readable(substitute(parsed.tree, {objective: parse(text)}))


def _is_number(given: Any) -> bool:
    return arguments.is_number(arguments.plain(given))


def _enter(document: Document, key: str, entries: Keys, defaults: Keys) -> None:
    table = document.setdefault(key, {})
    for name, entry in entries.items():
        if key == "design":
            entry = _parameter(table, name, entry)
        elif key == "scenarios":
            entry = _scenario(table, name, entry, defaults)
        elif key == "options" and isinstance(entry, Mapping):
            entry = {**table.get(name, {}), **entry}
        elif key == "outcomes" and _is_number(entry) and not _is_number(table.get(name, entry)):
            raise InputError(
                f'The outcome {name} is "{table[name]}". As just {entry} it would be the same in every replicate. '
                "Write its whole expression, with the number in its place."
            )
        elif key in ("minimize", "maximize"):
            document.get("maximize" if key == "minimize" else "minimize", {}).pop(name, None)
        table[name] = entry


def _move(document: Document, name: str, given: Any, defaults: Keys) -> None:
    table = _table_of_threshold(document, name)
    if table is None and key_of(name) in _SETTINGS:
        document[key_of(name)] = given
        return
    test = _TEST.fullmatch(document.get("outcomes", {}).get("reject", ""))
    if table is None and name == "alpha" and test:
        for scenario, values in assumptions_of(document, defaults).items():
            if values.get(name, arguments.plain(given)) != arguments.plain(given):
                raise InputError(
                    f"The simulator has an alpha of its own. Move it too, with --scenario {scenario}.alpha={given}, "
                    f'or move only the final test, with --outcome "reject={test[1]} {given}".'
                )
        document["outcomes"]["reject"] = f"{test[1]} {validate(StudyFile, {name: given}).alpha!r}"
        return
    if table is None:
        raise InputError(f"No constraint is named '{name}'. {_remedy(document, name, defaults)}")
    if not arguments.is_number(number := arguments.plain(given)):
        raise InputError(f"{name}={given}: a threshold is a number, such as 0.8 or 80%.")
    require_ungrouped(given, name)
    entry = document[table][name]
    if table in tables_of("quantities"):
        settings = dict(entry) if isinstance(entry, Mapping) else {"of": entry}
        keys, shared = KINDS[table].set_keys, document.get("options", {}).get(table, {})
        in_use = [key for key in keys if key in settings] or [key for key in keys[1:] if key in shared]
        document[table][name] = settings | {(in_use or keys)[0]: number}
        return
    with at(f"{table}.{name}"):
        if (parts := split_comparison(parse(entry))) is None:
            remedy = f'Replace it: --constraint "{name}=...".'
            raise InputError(f'"{entry}" has no single number to move. {remedy}')
    if parts[2] != number:
        document[table][name] = f"{readable(parts[0])} {parts[1]} {number!r}"


def _remedy(document: Document, name: str, defaults: Keys) -> str:
    for scenario, values in assumptions_of(document, defaults).items():
        if name in values or name.removeprefix(f"{scenario}.") in values:
            full = f"{scenario}.{name.removeprefix(f'{scenario}.')}"
            return (
                f"To change that assumption, use --scenario {full}=VALUE with `revise`. To try several values, "
                f"use --vary {full}=A,B with `sweep`."
            )
    if name in document.get("design", ()):
        return f"To change that range, use --range {name}=MIN:MAX."
    if name == "budget":
        return "The budget is set by `run`, with --budget or --more."
    if name in document.get("outcomes", ()):
        return f'To redefine that outcome, use --outcome "{name}=EXPRESSION".'
    if name in document.get("minimize", ()):
        return f'To cap that objective, use --constraint "cap={name} <= NUMBER".'
    return suggest(name, [entry for table in _WITH_THRESHOLDS for entry in document.get(table, ())])


def _parameter(design: Document, name: str, entry: Any) -> Any:
    """A pair of numbers is `min, max`. Bounds that are not given stay."""
    if name not in design:
        raise InputError(f"'{name}' is not a design parameter. {suggest(name, design)} {_ADD_IN_FILE}")
    old: Keys = design[name] if isinstance(design[name], Mapping) else {"choices": [design[name]]}
    known = old["choices"] if "choices" in old else [old["min"], old["max"], old.get("step", 0) % 1 or 0]
    if isinstance(entry, Sequence) and not isinstance(entry, str):
        is_range = len(entry) == 2 and not isinstance(known[0], str | bool)
        entry = {"min": entry[0], "max": entry[1]} if is_range else {"choices": list(entry)}
    if not isinstance(entry, Mapping):
        return _of_kind(name, entry, known)
    entry = {key_of(key): value for key, value in entry.items()}
    if isinstance(choices := entry.get("choices"), list | tuple):
        return entry | {"choices": [_of_kind(name, choice, known) for choice in choices]}
    if isinstance(known[0], str | bool):
        raise InputError(f"{name} is not a number, so it has choices and no range. List them.")
    if "choices" in old and all(isinstance(entry.get(bound), float) for bound in ("min", "max")):
        return entry  # a value that was fixed at 1 may be freed as a real one
    bounds = {key: value if value is None else _of_kind(name, value, known) for key, value in entry.items()}
    return bounds if "choices" in old else {**old, **bounds}


def _of_kind(name: str, given: Any, known: Sequence[Any]) -> Any:
    """Whole numbers stay whole, however they are written, and real ones stay real."""
    value = arguments.like(given, known, f"design.{name}")
    if isinstance(value, str | bool):
        return value
    if not all(isinstance(one, int) for one in known):
        return float(value)
    if value % 1:
        remedy = "Round it, or change the range in the study file."
        raise InputError(f"{name} takes whole numbers, and {given} is not one. {remedy}")
    return int(value)


def _assumption(place: str, given: Any, old: Any) -> Any:
    """A scenario's new value. "LOW:HIGH" is a range and "A,B" lists choices. Bounds that are not given stay."""
    if isinstance(given, np.ndarray) or isinstance(old, list):
        return given
    if is_array(old):
        return {**old, "array": list(given)} if isinstance(given, list | tuple) else given
    known = old["choices"] if is_varying(old) and "choices" in old else [old]
    if isinstance(given, str) and ":" in given and not isinstance(known[0], str | bool):
        bounds = zip(("min", "max", "step"), given.split(":", 2), strict=False)
        given = {key: arguments.number(bound, place) for key, bound in bounds if bound.strip()}
    elif isinstance(given, str) and "," in given and (is_varying(old) or not isinstance(old, str)):
        given = {"choices": [arguments.like(entry, known, place) for entry in arguments.listed(given, place)]}
    elif isinstance(given, list | tuple) and is_varying(old) and "choices" in old:
        given = {"choices": list(given)}
    if not isinstance(given, Mapping):
        return arguments.like(given, known, place)
    bounds_only = set(map(key_of, given)) <= {"min", "max", "step"}
    if bounds_only and is_varying(old) and "min" in old:
        return {**old, **{key_of(key): bound for key, bound in given.items()}}
    return given


def _scenario(scenarios: Document, name: str, given: Any, defaults: Keys) -> dict[str, Any]:
    """Only values that the simulator is known to take may be set. `effect.sd` is a distribution's setting."""
    if not isinstance(given, Mapping):
        raise InputError(f"scenarios.{name}: give its values by name, as in {name}.effect=0.3.")
    known, values = dict(defaults), dict(scenarios.get(name, {}))
    for other in (*scenarios.values(), values):
        known.update(other)
    for key, value in given.items():
        drawn, _, setting = key.rpartition(".")
        if key not in known and isinstance(values.get(drawn), Mapping):
            values[drawn] = {**values[drawn], setting: value}
        elif key not in known:
            raise InputError(f"No scenario has a value '{key}'. {suggest(key, sorted(known))} {_ADD_IN_FILE}")
        else:
            values[key] = _assumption(f"scenarios.{name}.{key}", value, values.get(key, known[key]))
    if missing := set(known).intersection(*scenarios.values()) - set(values):
        raise InputError(
            f"There is no scenario '{name}'. {suggest(name, scenarios)} "
            f"To add it, also give its {', '.join(sorted(missing))}."
        )
    return values
