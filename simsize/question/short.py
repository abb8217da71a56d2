"""The short study: what a study file may leave out, and what `power` and `alpha` stand for."""

import re
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

from simsize.errors import InputError
from simsize.question.kinds import tables_of
from simsize.question.measures import Mistakes
from simsize.question.scenarios import Parameter

P_VALUES = ("p", "p.value", "pvalue", "p_value")  # the names under which `alpha` looks for the p-value


def expansion(document: Mapping[str, Any], mistakes: Mistakes) -> dict[str, Any]:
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
