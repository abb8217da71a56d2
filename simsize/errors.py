"""The exceptions and warnings that simsize raises on purpose. Each message names the cause and the remedy."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager


class SimsizeError(Exception):
    """The root of simsize's exceptions."""

    exit_code = 1


class InputError(SimsizeError, ValueError):
    """Something that the user gave is wrong: a file, an argument, a name or a database address."""

    exit_code = 2


class RunError(SimsizeError):
    """The run could not go on. Every finished batch is stored."""


class SimulatorError(RunError):
    """The simulator failed as a whole, and not just on one replicate."""


class HostError(RunError):
    """This host cannot run the simulator, for want of a package, a file, disk or memory. No trial has failed."""


class GuardError(InputError):
    """A guard stopped the work, because the answer would be wrong. The study file's `override` turns one off."""


class StoreError(RunError):
    """The database could not be read or written."""


class SimsizeWarning(UserWarning):
    """Something that looks wrong, but does not stop the work."""


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put a place, such as a key of the study file, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def inputs_text(values: Mapping[str, object]) -> str:
    """Inputs as a message names them, with every digit, since they may be typed: `n=330, k=41`."""
    return ", ".join(f"{name}={value}" for name, value in values.items())


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: its nearest known spelling, or else all the known names."""
    names = {known_name.lower(): known_name for known_name in known}
    if close := difflib.get_close_matches(name.lower(), names, n=1):
        return f"Did you mean '{names[close[0]]}'?"
    return f"Choose from: {', '.join(names.values())}." if names else "None is defined."


def warn(text: str) -> None:
    """Warn at the user's own line, however deep in simsize the cause arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("simsize.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, SimsizeWarning, stacklevel=level)
