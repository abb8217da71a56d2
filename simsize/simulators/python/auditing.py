"""Seeing which files a Python simulator opens and which packages it loads, through the audit hooks."""

import functools
import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from simsize.simulators.base import Activity
from simsize.simulators.programs import is_named_by_process, was_killed

_WRITES = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_READS = ("sqlite3.connect", "ctypes.dlopen")
_LISTS = ("os.listdir", "os.scandir")
_STARTS = ("subprocess.Popen", "os.system")
_KILLS = ("os.kill", "os.killpg")
_TEMPORARIES = ("tempfile.mkstemp", "tempfile.mkdtemp")
_GLOBS = ("glob.glob", "pathlib.Path.glob", "pathlib.Path.rglob")
_EVENTS = frozenset(
    ("open", "os.rename", "os.remove", *_GLOBS, *_READS, *_LISTS, *_STARTS, *_KILLS, *_TEMPORARIES)
)
_QUOTED = re.compile(r'"([^"]+)"')  # on Windows every command arrives as one line
_LISTS_FOR_A_PATTERN = re.compile(r"^(_frozen_importlib|importlib|glob:|pathlib:_scandir)")

_active: list["Auditor"] = []


class Auditor:
    """Collects what happens inside `watching`. `programs` counts the other programs that were started."""

    def __init__(self) -> None:
        self.programs = 0
        self._programs_reported = 0
        self._children: list[subprocess.Popen[Any]] = []  # that the simulator has not itself killed
        self._statuses: list[int] = []  # of the programs that os.system ran
        self._written: set[str] = set()
        self._replaced: set[str] = set()
        self._temporary: set[str] = set()  # files and folders that tempfile has named
        self._read: set[str] = set()
        self._searched: set[str] = set()
        self._modules = set(sys.modules)
        self._versions: dict[str, str] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        _install_hook()
        _active.append(self)
        try:
            yield
        finally:
            _active.remove(self)

    def activity(self) -> Activity:
        """What happened since this was last asked."""
        new = sys.modules.copy().keys() - self._modules
        self._modules |= new
        # A module may come from its cached bytecode, and then its source is not opened.
        self._read.update(file for name in new if isinstance(file := _attribute(name, "__file__"), str))
        if new or not self._versions:
            self._versions = _versions()
        activity = Activity(
            read=self._read,
            written=self._written,
            versions=self._versions,
            searched=self._searched,
            replaced=[path for path in self._replaced if not self._is_private(path)],
            started_programs=self.programs > self._programs_reported,
        )
        self._read, self._written, self._searched, self._replaced = set(), set(), set(), set()
        self._programs_reported = self.programs
        self._temporary = set(filter(os.path.exists, self._temporary))
        return activity

    def _is_private(self, path: str) -> bool:
        places = (path, *map(str, Path(path).parents))
        return is_named_by_process(path, os.getpid()) or not self._temporary.isdisjoint(places)

    def status_of_killed_program(self) -> int | None:
        """The status of a program that was started since this was last asked, and was killed from outside."""
        statuses = [*self._statuses, *(child.returncode for child in self._children)]
        self._children, self._statuses = [], []
        return next((status for status in statuses if status and was_killed(status)), None)

    def note_status(self, status: int) -> None:
        self._statuses.append(status)

    def note(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            path, _, flags = arguments
            # Tracebacks, warnings and `inspect` read source files through tokenize, only to quote them.
            if sys._getframe(2).f_globals.get("__name__") != "tokenize":
                _add(self._written if flags & _WRITES else self._read, path)
            if flags & os.O_TRUNC:
                _add(self._replaced, path)
        elif event == "os.rename":
            _add(self._written, arguments[1])
            _add(self._replaced, arguments[1])
        elif event == "os.remove":
            if arguments[1] in (None, -1):  # otherwise the path starts at a folder that is open
                _add(self._replaced, arguments[0])
        elif event in _TEMPORARIES:
            _add(self._temporary, arguments[0])
        elif event in _KILLS:
            self._children.clear()
        elif event in _READS:
            _add(self._read, arguments[0])
        elif event in _STARTS:
            self._note_program(event, arguments, sys._getframe(2))
        elif event == "glob.glob":
            _add(self._searched, arguments[0])
        elif event in _GLOBS:
            folder, pattern = arguments
            _add(self._searched, Path(folder, "**" if event.endswith("rglob") else "", pattern))
        elif not _LISTS_FOR_A_PATTERN.search(_place_of(sys._getframe(2))):
            _add(self._searched, Path(os.fsdecode(arguments[0] or "."), "*"))

    def _note_program(self, event: str, arguments: tuple[Any, ...], caller: FrameType) -> None:
        self.programs += 1
        if isinstance(child := caller.f_locals.get("self"), subprocess.Popen):
            self._children.append(child)
        command = arguments[1 if event == "subprocess.Popen" else 0]
        for part in command if isinstance(command, list | tuple) else [command]:
            line = os.fsdecode(part)
            for word in (line, *line.split(), *_QUOTED.findall(line)):  # such as a script that it runs
                _add(self._read, word)


def _place_of(frame: FrameType) -> str:
    return f"{frame.f_globals.get('__name__')}:{frame.f_code.co_name}"


def _add(paths: set[str], path: Any) -> None:
    if isinstance(path, str | bytes | os.PathLike):
        paths.add(os.path.abspath(os.fsdecode(path)))  # noqa: PTH100 - far quicker, and it runs at each open


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and _active:
        with suppress(TypeError, ValueError, OSError):  # an error here would be raised in the simulator
            _active[-1].note(event, arguments)


@functools.cache
def _install_hook() -> None:
    """A hook cannot be removed, so one serves the process. No audit event has the status of os.system."""
    sys.addaudithook(_hook)
    system = os.system

    @functools.wraps(system)
    def watched(command: Any) -> int:
        status = system(command)
        if _active and status > 0 and os.name == "posix":
            _active[-1].note_status(os.waitstatus_to_exitcode(status))
        return status

    os.system = watched


def _attribute(module: str, name: str) -> Any:
    """Read it without waking a lazy module."""
    try:
        return object.__getattribute__(sys.modules[module], "__dict__").get(name)
    except (KeyError, AttributeError):
        return None


def _versions() -> dict[str, str]:
    """Python's version, and that of each loaded package, by the name under which it is imported."""
    found = {"Python": platform.python_version()}
    for name in sorted(sys.modules.copy()):
        if name.isidentifier() and name[0] != "_" and name not in sys.stdlib_module_names:
            version = _attribute(name, "__version__")
            if version := version if isinstance(version, str) else _installed_version(name):
                found[name] = version
    return found


@functools.cache
def _installed_version(package: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
