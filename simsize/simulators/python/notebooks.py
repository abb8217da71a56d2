"""A function from a script or a notebook: its hash, and its package for processes that cannot import it.

The package is three pickles in a row: the files that the function imports when it runs, the function, and the
random generators inside it with its session.
"""

import copy
import dis
import enum
import functools
import hashlib
import importlib
import importlib.util
import inspect
import io
import pickle
import re
import sys
import typing
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.files.kept_text import in_place_of
from simsize.question.values import digest
from simsize.simulators import streams
from simsize.simulators.base import Identity, Recipe
from simsize.simulators.batch import message_of
from simsize.simulators.fingerprint.reads import record_of
from simsize.simulators.fingerprint.sources import Sources, is_users

CACHED = type(functools.cache(len))
_SCALARS = {type(None), bool, int, float, complex, str, type(...)}
_LONGEST_FORMULA = 5_000
_CACHES = ("_cache", "diagn", "_nobs_int")  # how the names of attributes end that statsmodels fills on demand


class Hasher:
    """Hashes a value and all that it uses. It notes the user's modules, their source text, and imports yet to run.

    A pickle would differ between runs: it holds line numbers, file names, random class ids and sets in hash order.
    The hash leaves out what a library's object, such as a fitted model, remembers when it is looked at.
    """

    def __init__(self) -> None:
        self.functions: list[FunctionType] = []  # the user's own
        self.strings: set[str] = set()
        self.modules: set[str] = set()
        self.imports: set[str] = set()
        self.sources: dict[str, str] = {}
        self._seen: dict[int, tuple[Any, bytes]] = {}  # holding each value keeps its id from being reused

    def hash(self, value: Any) -> bytes:
        if type(value) in _SCALARS:
            if type(value) is str and len(value) <= _LONGEST_FORMULA:
                self.strings.add(value)
            return _joined(ascii(value).encode())
        if type(value) in (bytes, bytearray):
            return _joined(b"bytes", value)
        if id(value) not in self._seen:
            cycle = b"cycle"  # what stands for the value inside itself
            if isinstance(value, FunctionType | type | ModuleType):
                cycle = _joined(cycle, ascii(getattr(value, "__name__", "")).encode())
            self._seen[id(value)] = value, cycle
            kind = type(value).__name__.encode()
            self._seen[id(value)] = value, _joined(kind, *map(self.hash, self._parts(value)))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return value  # type: ignore[no-any-return]
        if kind is dict:
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(self.hash, value))
        if kind is np.ndarray:
            return str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, CodeType):
            return _code(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            if not self._note(value.__name__):
                return [value.__name__]
            return [item for item in sorted(vars(value).items()) if not _is_special(item[0])]
        return self._instance(value)

    def _function(self, function: FunctionType) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
        scope = function.__globals__
        is_wrapper = self._note(function.__module__) or "<locals>" in function.__qualname__
        if not is_users(scope.get("__name__")):  # a library's function, or its wrapper of the user's
            return [function.__module__, function.__qualname__, cells if is_wrapper else None]
        self._keep_source(function)
        self.functions.append(function)
        names = set()
        for instruction, module in _instructions(function.__code__, scope.get("__package__")):
            if module:
                self.imports.add(module)
            elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and instruction.argval in scope:
                names.add(instruction.argval)
        used = [(name, scope[name]) for name in sorted(names) if not _is_special(name)]
        for name, value in used:
            if type(value) in _SCALARS:
                self.sources[f"<global {name}>"] = in_place_of(f"{name} = {value!r:.1000}\n")
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, *defaults, cells, used, vars(function)]

    def _class(self, cls: type) -> list[Any]:
        if not self._note(cls.__module__):
            return [cls.__module__, cls.__qualname__]
        members = [
            (name, member)
            for name, member in sorted(vars(cls).items())
            if (isinstance(member, FunctionType) or not _is_special(name)) and name != "_abc_impl"
        ]
        return [cls.__name__, cls.__bases__, members]

    def _instance(self, value: Any) -> Iterable[Any]:
        import cloudpickle

        if streams.is_generator(value):  # it is seeded afresh for each replicate
            return ()
        if isinstance(value, CACHED):
            return [value.__wrapped__]
        if isinstance(value, enum.Enum):
            return [type(value), value.name, value.value]
        if isinstance(value, typing.TypeVar):
            return [value.__name__]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return [value.py_func]
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
        if len(parts) > 2 and type(parts[2]) is dict and not is_users(type(value).__module__):
            parts[2] = _uncached(value, parts[2])
        return parts

    def _note(self, module: str) -> bool:
        users = is_users(module)
        if users:
            self.modules.add(module)
        return users

    def _keep_source(self, function: FunctionType) -> None:
        try:
            self.sources[f"<function {function.__qualname__}>"] = inspect.getsource(function.__code__)
        except (OSError, TypeError, SyntaxError):
            self.sources.setdefault(f"<function {function.__qualname__}>", "(no source text)\n")


def _uncached(value: Any, state: dict[str, Any]) -> dict[str, Any]:
    kept = {
        name: item
        for name, item in state.items()
        if not str(name).endswith(_CACHES)
        and not isinstance(getattr(type(value), str(name), None), functools.cached_property)
    }
    if type(state.get("_cache")) is dict and hasattr(type(value), "scale"):  # a user may overwrite this one
        twin = copy.copy(value)
        twin._cache = dict(state["_cache"])
        kept["scale"] = twin.scale
    return kept


def _joined(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def _code(code: CodeType) -> list[Any]:
    """What a function does, without where it stands in its file."""
    variadic = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    shape = code.co_argcount, code.co_kwonlyargcount, variadic
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return [code.co_code, code.co_exceptiontable, code.co_consts, names, shape]


def _instructions(code: CodeType, package: str | None) -> Iterator[tuple[dis.Instruction, str]]:
    """Every instruction, also of inner functions, with the dotted name that it may import."""
    instructions = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    module = ""
    for position, step in enumerate(instructions):
        if step.opname == "IMPORT_NAME":
            dots = "." * instructions[position - 2].argval
            module = importlib.util.resolve_name(dots + step.argval, package) if package else step.argval
            yield step, module
        else:
            yield step, f"{module}.{step.argval}" if step.opname == "IMPORT_FROM" else ""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant, package)


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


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
    """What a function takes from the script or notebook around it, beyond the globals that its code names.

    That is the warning filters, NumPy's handling of floating-point errors, and the `globals` and `libraries` that
    only a string names, as `np` in the formula "y ~ np.log(x)".
    """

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
            sendable = kind.__module__ == "builtins" or is_users(kind.__module__)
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


def function_in(pickled: bytes) -> tuple[Callable[..., Any], list[Any], Session]:
    file = io.BytesIO(pickled)
    pickle.load(file)
    unpickler = pickle.Unpickler(file)
    function, (generators, around) = unpickler.load(), unpickler.load()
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

    file = io.BytesIO()
    pickle.dump(files, file)
    with ExitStack() as registered:
        for name in modules - cloudpickle.list_registry_pickle_by_value():
            if (module := sys.modules.get(name)) and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler = Pickler(file)
        pickler.dump(function)
        pickler.dump((list(generators), around))
    return file.getvalue()
