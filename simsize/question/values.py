"""Values as documents and databases hold them: the forms of a scenario's value, strict JSON, and digests.

A number, string, boolean or list stands for itself. A table is one of:

    {"distribution": "normal", ...}          drawn afresh for each replicate
    {"array": [...], "names": [...]}         a NumPy array or a matrix; with `names`, a named vector
    {"min": ..., "max": ...}, {"choices": }  several values, of which each simulation takes one
    {"equals": "p0 + 0.1"}                   tied to the scenario's other values

The last two never reach a simulator: `Scenario.at` replaces them.
"""

import copy
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

Keys = Mapping[str, Any]  # a document, or one of its tables
_PLAIN, _NUMPY = (str, int, bool, type(None)), (np.ndarray, np.generic)


def is_drawn(value: Any) -> bool:
    return isinstance(value, Mapping) and "distribution" in value


def is_array(value: Any) -> bool:
    return isinstance(value, Mapping) and "array" in value


def is_varying(value: Any) -> bool:
    return isinstance(value, Mapping) and not is_drawn(value) and ("min" in value or "choices" in value)


def is_tied(value: Any) -> bool:
    return isinstance(value, Mapping) and "equals" in value


def left_to_default(document: Keys, scenario: str, defaults: Keys | None) -> dict[str, Any]:
    """Those of a function's default arguments that neither the design nor the scenario replaces."""
    given = {*document.get("design", ()), *document["scenarios"][scenario]}
    return {name: value for name, value in (defaults or {}).items() if name not in given}


def assumptions_of(document: Keys, defaults: Keys | None) -> dict[str, dict[str, Any]]:
    """Each scenario's values as they are written, and then the function's default arguments."""
    scenarios = document.get("scenarios", {})
    return {name: values | left_to_default(document, name, defaults) for name, values in scenarios.items()}


def draws_whole(value: Any) -> bool:
    """Whether a value is drawn from a list of integers, and so reaches the simulator as an integer."""
    return is_drawn(value) and "values" in value and all(isinstance(one, int) for one in value["values"])


def for_json(value: Any) -> Any:
    """A value in plain JSON: an array as nested lists, and a named vector as an object."""
    if not is_array(value):
        return value
    return dict(zip(value["names"], value["array"], strict=True)) if "names" in value else value["array"]


def for_python(value: Any) -> Any:
    """A value as a Python function gets it. It is a copy, which the function may change."""
    if is_array(value):
        return for_json(value) if "names" in value else np.array(value["array"])
    return copy.deepcopy(value) if isinstance(value, list) else value


def unwrapped(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values with arrays as lists. Streams are seeded from these, so an array shares its list's stream."""
    return {name: v["array"] if is_array(v) and "names" not in v else v for name, v in values.items()}


def as_stored(value: Any) -> Any:
    """Arrays and tuples become lists, and NaN and infinities None. `np.array(..., float)` gives NaN back."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, _NUMPY):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): as_stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_stored(item) for item in value]
    return value


def strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from strings_in(item)


def _canonical(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _canonical(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def digest(*values: Any) -> str:
    """A hash of JSON values, in which neither the order of keys nor 2 against 2.0 makes a difference."""
    text = json.dumps(_canonical(values), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
