"""A function from a script or a notebook, packed for processes that cannot import it.

The package is four pickles in a row: the files that the function imports when it runs, the function, the
random generators inside it, and its session.
"""

import builtins
import functools
import hashlib
import importlib
import io
import pickle
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.question.values import digest
from simsize.simulators import streams
from simsize.simulators.base import Identity, Recipe
from simsize.simulators.batch import message_of
from simsize.simulators.fingerprint.function_hash import CACHED, Hasher, is_users
from simsize.simulators.fingerprint.reads import record_of
from simsize.simulators.fingerprint.sources import Sources

# What a function takes from the script or notebook around it, beyond the globals that its code names.
# That is the warning filters, NumPy's handling of floating-point errors, and the globals that only a string names, as
# `np` in the formula "y ~ np.log(x)".

UNSENDABLE = (TypeError, ValueError, AttributeError, RuntimeError, pickle.PicklingError)

_APPLIED = re.compile(r"(?<![\w.])([^\W\d]\w*)(?:\(|\.[^\W\d])")  # log( or np.log
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_EVALUATORS = {"eval", "query"}
_PARTS_OF_FORMULAS = ("~", " + ")
_ALWAYS_SENT = ("numpy", "math")  # for a formula that a later revision brings


class _ByName(type):
    """Stands for a library's category of warning, so that a worker need not import that library."""

    def __subclasscheck__(cls, subclass: type) -> bool:
        return any(_name(base) == cls.__name__ for base in subclass.__mro__)


def _name(category: type) -> str:
    return f"{category.__module__}.{category.__qualname__}"


@dataclass(frozen=True)
class Session:
    """`globals` has, for a function, the further values to put in its scope. `libraries` has module names."""

    filters: list[tuple[Any, ...]] = field(default_factory=list)
    errors: dict[str, Any] = field(default_factory=dict)
    globals: list[tuple[FunctionType, str, Any]] = field(default_factory=list)
    libraries: list[tuple[FunctionType, str, str]] = field(default_factory=list)

    def restore_globals(self) -> None:
        for function, name, value in self.globals:
            function.__globals__.setdefault(name, value)
        for function, name, module in self.libraries:
            with suppress(ImportError):  # a string may only mention it
                function.__globals__.setdefault(name, importlib.import_module(module))

    @contextmanager
    def applied(self) -> Iterator[None]:
        with warnings.catch_warnings(), np.errstate(**self.errors):
            filters: Any = warnings.filters
            filters[:0] = [
                (action, text, _ByName(kind, (Warning,), {}) if isinstance(kind, str) else kind, *where)
                for action, text, kind, *where in self.filters
            ]
            yield


def capture(walked: Hasher, strings: Iterable[str]) -> tuple[Session, set[str], dict[str, FileRead]]:
    """The session around the function that was walked, the user's modules in it, and a record of it.

    `strings` are the study's own, any of which may be a formula. The record tells when the session changes.
    """
    errors = {kind: how for kind, how in np.geterr().items() if how == "raise"}
    session, lines = Session(list(_filters()), errors), set()
    modules: set[str] = set()
    strings = {*strings, *walked.strings}
    applied = {name for string in strings for name in _APPLIED.findall(string)}
    evaluates = bool(_EVALUATORS & strings)
    formulas = (s for s in strings if (evaluates and " " in s) or any(p in s for p in _PARTS_OF_FORMULAS))
    # A name that the function also has as a variable or a string of its own is a column of its data.
    names = applied | ({name for formula in formulas for name in _NAME.findall(formula)} - strings)
    for function in {id(f.__globals__): f for f in walked.functions}.values():
        for name, value in list(function.__globals__.items()):
            if isinstance(value, ModuleType) and not is_users(value.__name__):
                if name in names or value.__name__ in _ALWAYS_SENT:
                    session.libraries.append((function, name, value.__name__))
            elif name in names and not name.startswith("_") and (hashed := _hash(value, modules)):
                session.globals.append((function, name, value))
                lines.add(f"{name}: {hashed}\n")
    raising = [f"NumPy's {kind}\n" for kind in errors] + sorted(set(_raised(session.filters)))
    record = {"<names in formulas>": _entry(sorted(lines)), "<warnings made errors>": _entry(raising)}
    return session, modules, record


def _hash(value: Any, modules: set[str]) -> str | None:
    import cloudpickle

    hasher = Hasher()
    try:
        hashed = hasher.hash(value).hex()
        cloudpickle.dumps(value)
    except UNSENDABLE:
        return None
    modules |= hasher.modules
    return hashed


def _filters() -> Iterator[tuple[Any, ...]]:
    """The filters in force. One that silences all warnings ends them, so that simsize still counts warnings."""
    for action, text, category, module, line in warnings.filters:
        if (action, text, category, module) == ("ignore", None, Warning, None):
            return
        for kind in category if isinstance(category, tuple) else (category,):
            sendable = kind.__module__ == builtins.__name__ or is_users(kind.__module__)
            yield action, text, kind if sendable else _name(kind), module, line


def _raised(filters: list[tuple[Any, ...]]) -> Iterator[str]:
    """The filters that make errors of some warnings. One for all is left out, as test runners set it in passing."""
    for action, text, category, module, _ in filters:
        name = category.rpartition(".")[2] if isinstance(category, str) else category.__name__
        passing = name in ("SimsizeWarning", "DeprecationWarning") or (category is Warning and not text)
        if action == "error" and not module and not passing:
            yield f"{name} {text.pattern if text else ''}".strip() + "\n"


def _entry(lines: list[str]) -> FileRead:
    text = "".join(lines)
    return FileRead(len(text), hashlib.sha256(text.encode(errors="replace")).hexdigest(), text)


def from_function(function: Callable[..., Any], folder: Path, strings: Iterable[str] = ()) -> Recipe:
    """The recipe for a callable as it is now, with the values that its globals have now.

    `strings` are those among the study's values, which may be formulas that name further globals.
    """
    if not callable(function):
        raise InputError(f'simulator is a {type(function).__name__}. Give a function, or "file.py:function".')
    if "rpytools.call" in (type(function).__module__, getattr(function, "__module__", "")):
        raise InputError(
            "simulator is an R function, which worker processes cannot receive from this session. Save it in a "
            'file with the library() calls and helpers that it needs, and give simulator = "trial.R:simulate".'
        )
    label = _label(function)
    hasher, sources = Hasher(), Sources(folder)
    try:
        hashed = hasher.hash(function).hex()
        for module in sorted(hasher.imports):
            sources.add_module(module)
        paths = sources.complete()
        around, modules, beside = capture(hasher, strings)
        files = {name: path.read_bytes() for name, path in paths.items()}
        pickled = _pack(files, function, around, hasher.modules | modules)
    except UNSENDABLE as error:
        raise InputError(
            f"{label} uses something that cannot be sent to a worker process ({message_of(error)}). "
            'Create it inside the function, or name the simulator as "file.py:function".'
        ) from None
    read = {name: record_of(name, path) for name, path in paths.items()}
    hashes = {name: file.sha256 for name, file in read.items()}
    texts = hasher.sources | {name: file.shown for name, file in read.items()}
    identity = Identity(digest(hashed, hashes), texts, beside)
    return Recipe(label, sources.folder, pickled=pickled, identity=identity)


def modules_in(pickled: bytes) -> dict[str, bytes]:
    return pickle.loads(pickled)  # type: ignore[no-any-return]


def function_in(pickled: bytes) -> tuple[Callable[..., Any], list[Any], Session]:
    file = io.BytesIO(pickled)
    pickle.load(file)
    unpickler = pickle.Unpickler(file)
    function, generators, around = unpickler.load(), unpickler.load(), unpickler.load()
    around.restore_globals()
    return function, generators, around


def _label(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return f"<function {getattr(function, '__name__', type(function).__name__).strip('<>')}>"


def _cache_again(settings: dict[str, Any], function: Callable[..., Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _pack(files: dict[str, bytes], function: Callable[..., Any], around: Session, modules: set[str]) -> bytes:
    import cloudpickle

    generators: list[Any] = []

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if streams.is_generator(value):
                generators.append(value)
            elif isinstance(value, CACHED) and is_users(value.__module__):  # these pickle only by name
                return _cache_again, (value.cache_parameters(), value.__wrapped__)
            elif isinstance(value, functools.cached_property):  # holds a lock in Python 3.11
                return functools.cached_property, (value.func,), {"attrname": value.attrname}
            return super().reducer_override(value)

    names = modules - cloudpickle.list_registry_pickle_by_value()
    by_value = [
        sys.modules[name] for name in names if name in sys.modules and sys.modules[name].__name__ == name
    ]
    file = io.BytesIO()
    pickle.dump(files, file)
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler = Pickler(file)
        pickler.dump(function)
        pickler.dump(list(generators))
        pickler.dump(around)
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()
