"""Compare today's output with a release's: fields may be added, and sentences reworded."""

import math

# Sentences, tracebacks, a private id, and an exact comparison of floats that another processor can fail.
REWORDED = frozenset({"notes", "changes", "text", "machine", "same_as_stored"})


def differences(found, saved, *, free=REWORDED, tolerance=1e-6, path=""):
    """Where `found` lacks a field or a value of `saved`. A field named in `free` may hold anything of its type."""
    if isinstance(saved, dict) and isinstance(found, dict):
        lines = []
        for key, value in saved.items():
            if key not in found:
                lines.append(f"{path}.{key} is missing")
            elif key in free or (key == "trace" and isinstance(value, str)):
                lines += [] if _kind(found[key]) == _kind(value) else [f"{path}.{key} has another type"]
            else:
                lines += differences(found[key], value, free=free, tolerance=tolerance, path=f"{path}.{key}")
        return lines
    if isinstance(saved, list) and isinstance(found, list | tuple):
        if len(found) != len(saved):
            return [f"{path} has {len(found)} entries, and had {len(saved)}"]
        return [
            line
            for index, pair in enumerate(zip(found, saved, strict=True))
            for line in differences(*pair, free=free, tolerance=tolerance, path=f"{path}[{index}]")
        ]
    if isinstance(saved, float) and _kind(found) == "number":
        same = math.isclose(found, saved, rel_tol=tolerance, abs_tol=tolerance / 100)
    else:
        same = _kind(found) == _kind(saved) and found == saved
    return [] if same else [f"{path} is {found!r}, and was {saved!r}"]


def fields(value, path=""):
    """The path and type of every field that has a value, whatever the values and the lengths of lists."""
    if isinstance(value, dict):
        return {field for key, inner in value.items() for field in fields(inner, f"{path}.{key}")}
    if isinstance(value, list | tuple):
        return {field for inner in value for field in fields(inner, f"{path}[]")}
    return set() if value is None else {f"{path}: {_kind(value)}"}


def _kind(value):
    kinds = {"boolean": bool, "number": int | float, "string": str, "object": dict, "list": list | tuple}
    return next((name for name, types in kinds.items() if isinstance(value, types)), "null")
