"""Describe the public functions, classes and commands as JSON values."""

import importlib
import inspect
import re

import simsize
from simsize.cli import cli


def documented(docs):
    """The names, signatures and commands that a release promised: those that its manual's reference names."""
    text = "".join(page.read_text(encoding="utf-8") for page in docs.glob("reference/*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    documented_modules = ("simsize.calibration.", "simsize.stats.stopping.")
    names = [n for n in public_names() if n.split(".")[-1] in words or n.startswith(documented_modules)]
    names = [name for name in names if not name.endswith(".of")]  # `of` there is a key of the study file
    called = {name: given for name, given in signatures().items() if name in names}
    return {"names": names, "signatures": called, "commands": commands()}


def public_names():
    """Each public object by its dotted name, methods included."""
    modules = {
        "simsize": simsize.__all__,
        "simsize.calibration": importlib.import_module("simsize.calibration").__all__,
        "simsize.stats.stopping": ("HalfWidth", "Omega", "decide"),
    }
    found = {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for module, names in modules.items()
        for name in names
    }
    for cls in (simsize.Study, simsize.Result, simsize.Record, simsize.Records):
        for name, method in inspect.getmembers(cls, inspect.isfunction):
            if not name.startswith("_") or name in ("__enter__", "__exit__", "_repr_html_"):
                found[f"simsize.{cls.__name__}.{name}"] = method
    return found


def parameters(function):
    """A function's parameters in order. `default` is None for one that has none."""
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    return {
        name: parameters(value)
        for name, value in public_names().items()
        if inspect.isfunction(value) or name.startswith("simsize.stats")
    }


def commands(command=cli, name="simsize"):
    """Each command's arguments in order, and its options by flag."""
    options = [p for p in command.params if p.param_type_name == "option"]
    found = {
        name: {
            "arguments": [_parameter(p) for p in command.params if p not in options],
            "options": {flag: _parameter(p) for p in options for flag in (*p.opts, *p.secondary_opts)},
        }
    }
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {word}")
    return found


def _parameter(parameter):
    return {
        "required": parameter.required,
        "takes_value": not getattr(parameter, "is_flag", False),
        "repeats": parameter.multiple or parameter.nargs == -1,
        "choices": list(getattr(parameter.type, "choices", ())),
    }
