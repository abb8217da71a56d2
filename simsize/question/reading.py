"""Reading a study as its author wrote it.

The TOML of its file is forgiven what can mean only one thing, and a short study gets the keys that it leaves out.
"""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path, PurePosixPath
from typing import Any

from simsize import limits
from simsize.errors import InputError, at
from simsize.files.text import decode, read_bytes
from simsize.question.definition import Parameter
from simsize.question.document import Document, read_entries, sound_part
from simsize.question.kinds import tables_of
from simsize.question.measures import Mistakes
from simsize.question.schema import key_of

P_VALUES = ("p", "p.value", "pvalue", "p_value")  # the names under which `alpha` looks for the p-value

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
_NAMING_TABLE = re.compile(r"(?i)\s*\[\s*(design|outcomes|labels|scenarios\s*\.[^.\]]+)\s*\]")
_DOTTED_KEY = re.compile(r"(?m)^[ \t]*(?P<key>\w++(?:\.\w++)+)[ \t]*=[ \t]*(?P<table>\{)?")
_TABLE_FORMS = ({"min", "max"}, {"choices"}, {"distribution"}, {"study"}, {"equals"}, {"array"})
_REMEDIES = {  # for a line that is not TOML
    r"^```": "Remove this line, which belongs to the page that the file was copied from.",
    r"=\s*matrix\(": "Write a matrix by rows, as in [[1, 0.5], [0.5, 1]].",
    r"=\s*(c|list)\(\s*[\w.]+\s*=": "Write a named vector in braces, as in { control = 0, treated = 0.5 }.",
    r"=\s*(c|list|rep)\(": "Write a vector in square brackets, as in [0, 0.5].",
    r"=\s*(seq\(|-?[0-9.]+:-?[0-9])": "Write a range as in { min = 10, max = 100, step = 5 }.",
    r"^[\w.]+\s*<-": "Write = in place of <-.",
    r"=\s*-?[0-9]+L\b": "Write a whole number without the L.",
    r"[0-9][, ][0-9]": "Write numbers with a decimal point and no separator: 0.05, 20000.",
    r"\\": "Write a path with forward slashes.",
    r"=\s*-?\.[0-9]": "Write a zero before the decimal point: 0.05.",
}
_BASES = ("name", "simulator", "design", "scenarios", "outcomes", "minimize", "maximize")
_REFUSED = {
    "deep": "a key has too many dots. Flatten it.",  # tomllib's time and memory grow with their square
    "commas": "the commas in {} could be decimal marks. Write 0.5 for a decimal, and a space after each comma.",
    "thousands": "{} could have a thousands separator. Write the number without one.",
}


@dataclass(frozen=True)
class Written:
    """`added` are those keys of the `document` that a short study left out, or gave as `power` and `alpha`."""

    document: Document
    added: Document
    text: str | None = None


def from_keys(keys: Mapping[str, Any]) -> Written:
    mistakes = Mistakes()
    document = sound_part(keys, mistakes)
    # Without a table that the expressions rest on, which may be misspelt, all of them would seem wrong too.
    if any(get_close_matches(key_of(key), _BASES, cutoff=0.8) for key in keys if key_of(key) not in document):
        mistakes.refuse()
    added = _expansion(document, mistakes)
    document = {key: value for key, value in document.items() if key not in ("power", "alpha")}
    for key, value in added.items():
        document[key] = value | document.get(key, {}) if isinstance(value, dict) else value
    if mistakes:
        with suppress(InputError):  # it may ask nothing, for one of those mistakes
            read_entries(document, None, mistakes)
        mistakes.refuse()
    return Written(document, added)


def read(path: Path) -> Written:
    text = decode(read_bytes(path, limits.STUDY_FILE_BYTES), str(path))
    with at(str(path)):
        if not text.strip():
            raise InputError("the file is empty. `simsize init` copies an example to start from.")
        is_json = path.suffix.lower() == ".json"
        corrected = text if is_json else _with_dotted_names(_PIECE.sub(_corrected, text))
        try:
            keys = json.loads(text) if is_json else tomllib.loads(corrected)
        except RecursionError:
            raise InputError("its brackets nest too deeply. Flatten them.") from None
        except ValueError as error:
            cause = f"this is not valid JSON: {error}." if is_json else _explain(str(error), text)
            raise InputError(cause) from None
        if not isinstance(keys, dict):
            raise InputError('it should hold one object, as in {"simulator": "trial.R:simulate", ...}.')
        return replace(from_keys(keys), text=text)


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
    remedies = [remedy for pattern, remedy in _REMEDIES.items() if re.search(pattern, line)]
    if re.search("overwrite|twice|Duplicate", error):
        remedies.append("Give each key and table once.")
    remedies.append("Put texts and expressions in double quotes, and close every bracket.")
    return f"this is not valid TOML: {error[:200]}.\n  {line}\n{remedies[0]}"


def _expansion(document: Mapping[str, Any], mistakes: Mistakes) -> dict[str, Any]:
    """The keys that a normalised document stands for, besides those that it has."""
    added: dict[str, Any] = {}
    if "name" not in document:
        with mistakes.noted():
            added["name"] = _name(document.get("simulator"))
    if "scenarios" not in document:
        added["scenarios"] = {"alternative": {}}
    if "alpha" in document:
        with mistakes.noted("alpha"):
            _require_free(document, "outcomes", "reject")
            added["outcomes"] = {"reject": f"{P_VALUES[0]} < {document['alpha']!r}"}
    asks_nothing = not any(table in document for table in tables_of())
    if asks_nothing and ("power" in document or "constraints" in document):
        with mistakes.noted():
            added["minimize"] = _sizes(document.get("design", {}))
    if "power" in document:
        with mistakes.noted("power"):
            _require_free(document, "constraints", "power")
            scenario = _scenario_of_power(list(document.get("scenarios", ["alternative"])))
            added["constraints"] = {"power": f"{scenario}.reject >= {document['power']!r}"}
    return added


def _name(simulator: Any) -> str:
    """The stem of the simulator's file. A function from a script or a notebook has only its own name."""
    if isinstance(simulator, str):
        if function := re.fullmatch(r"<function (\w+)>", simulator):
            return function[1]
        target = simulator.rpartition(":")[0] or simulator
        path = PurePosixPath(target.strip().replace("\\", "/"))
        if stem := path.stem if path.suffix.lower() in (".py", ".r") else path.name:
            return stem
    raise InputError('name is missing, and there is no simulator file to take it from. Add name = "trial".')


def _require_free(document: Mapping[str, Any], table: str, name: str) -> None:
    if name in document.get(table, ()):
        raise InputError(f"it stands for {table}.{name}, which the study also has. Keep one.")


def _scenario_of_power(scenarios: list[str]) -> str:
    if "alternative" in scenarios:
        return "alternative"
    if len(scenarios) == 1 and scenarios[0].lower() not in ("null", "h0"):
        return scenarios[0]
    raise InputError(
        f"it is the power in the scenario `alternative`, and the study has only {', '.join(scenarios)}. Add "
        "[scenarios.alternative], which may be empty, or name the scenario under [constraints], as in "
        f'power = "{scenarios[-1]}.reject >= 0.9".'
    )


def _sizes(design: Mapping[str, Any]) -> dict[str, str]:
    """Each parameter that may be chosen, as an objective. A size is a whole number from 1 on."""
    parameters = [Parameter.of(name, entry) for name, entry in design.items()]
    free = [parameter for parameter in parameters if parameter.size > 1] or parameters
    if others := [parameter.name for parameter in free if not _is_size(parameter)]:
        size = next((parameter.name for parameter in free if _is_size(parameter)), others[0])
        raise InputError(
            f"The study has no objective, and not every design parameter is a size ({', '.join(others)}). Say what "
            f'is to be as small as possible, as in [minimize] size = "{size}".'
        )
    return {parameter.name: parameter.name for parameter in free}


def _is_size(parameter: Parameter) -> bool:
    if parameter.choices:
        return all(type(choice) is int and choice >= 1 for choice in parameter.choices)
    return parameter.integer and parameter.low >= 1
