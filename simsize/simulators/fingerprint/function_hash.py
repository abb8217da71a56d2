"""A hash of a live function and of all that it uses, which is the same in every interpreter run.

A pickle would not do: it holds line numbers, file names, random class ids and sets in hash order.
"""

import copy
import dis
import enum
import functools
import hashlib
import importlib.util
import inspect
import sys
import typing
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from simsize.files.kept_text import in_place_of
from simsize.simulators import streams
from simsize.simulators.fingerprint import sources

CACHED = type(functools.cache(len))
_SCALARS = {type(None), bool, int, float, complex, str, type(...)}
_LONGEST_FORMULA = 5_000
_CACHES = ("_cache", "diagn", "_nobs_int")  # how the names of attributes end that statsmodels fills on demand


def is_users(module: str | None) -> bool:
    """Whether a module is the user's own, which a worker cannot be trusted to import unchanged."""
    if module not in sys.modules or module in ("__main__", "__mp_main__"):
        return True
    found = vars(sys.modules[module])
    file = found.get("__file__") or next(iter(found.get("__path__", ())), None)
    return file is not None and not _is_installed(file)


_is_installed = functools.cache(sources.is_installed)


class Hasher:
    """Walks a value. On the way it notes the user's modules, their source text, and imports yet to run.

    It leaves out what a library's object, such as a fitted model, remembers when it is looked at.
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
            return _joined(b"bytes", bytes(value))
        if id(value) not in self._seen:
            self._seen[id(value)] = (
                value,
                _joined(b"cycle", ascii(getattr(value, "__name__", "")).encode())
                if isinstance(value, FunctionType | type | ModuleType)
                else b"cycle",
            )
            kind = type(value).__name__.encode()
            self._seen[id(value)] = value, _joined(kind, *map(self.hash, self._parts(value)))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> typing.Iterable[Any]:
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
            return self._module(value)
        return self._instance(value)

    def _function(self, function: FunctionType) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
        scope = function.__globals__
        if not is_users(scope.get("__name__")):  # a library's function, or its wrapper of the user's
            self._note(function.__module__)
            wraps = "<locals>" in function.__qualname__ or is_users(function.__module__)
            return [function.__module__, function.__qualname__, cells if wraps else None]
        self._note(function.__module__)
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
        return [
            function.__code__,
            function.__defaults__,
            function.__kwdefaults__,
            cells,
            used,
            vars(function),
        ]

    def _class(self, cls: type) -> list[Any]:
        if not self._note(cls.__module__):
            return [cls.__module__, cls.__qualname__]
        members = [
            (name, member)
            for name, member in sorted(vars(cls).items())
            if (isinstance(member, FunctionType) or not _is_special(name)) and name != "_abc_impl"
        ]
        return [cls.__name__, cls.__bases__, members]

    def _module(self, module: ModuleType) -> list[Any]:
        if not self._note(module.__name__):
            return [module.__name__]
        return [item for item in sorted(vars(module).items()) if not _is_special(item[0])]

    def _instance(self, value: Any) -> typing.Iterable[Any]:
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
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part)
    return hasher.digest()


def _code(code: CodeType) -> list[Any]:
    """What a function does, without where it stands in its file."""
    shape = (
        code.co_argcount,
        code.co_kwonlyargcount,
        code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS),
    )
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
