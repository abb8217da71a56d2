"""What a Python simulator does on its host: the files, programs and packages that it uses, and the host's faults."""

import dis
import errno
import functools
import os
import platform
import re
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from simsize.simulators import base
from simsize.simulators.base import Activity, Crash, HostFault, MissingDependency
from simsize.simulators.batch import message_of, trace_of
from simsize.simulators.programs import NO_SUCH_PROGRAM, is_named_by_process, killed_program, was_killed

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
        self._seen = Activity()
        self._children: list[subprocess.Popen[Any]] = []  # that the simulator has not itself killed
        self.statuses: list[int] = []  # of the programs that os.system ran
        self._temporary: set[str] = set()  # files and folders that tempfile has named
        self._modules = set(sys.modules)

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
        seen, new = self._seen, sys.modules.copy().keys() - self._modules
        self._modules |= new
        # A module may come from its cached bytecode, and then its source is not opened.
        seen.read.update(file for name in new if isinstance(file := _attribute(name, "__file__"), str))
        if new or not seen.versions:
            seen.versions = _versions()
        seen.replaced = {path for path in seen.replaced if not self._is_private(path)}
        self._seen = Activity(versions=seen.versions)
        self._temporary = set(filter(os.path.exists, self._temporary))
        return seen

    def _is_private(self, path: str) -> bool:
        places = (path, *map(str, Path(path).parents))
        return is_named_by_process(path, os.getpid()) or not self._temporary.isdisjoint(places)

    def refuse_killed_program(self) -> None:
        """Raise Crash if a program that was started since the last call was killed from outside.

        Whatever the simulator made of that, it says nothing about the trial.
        """
        statuses = [*self.statuses, *(child.returncode for child in self._children)]
        self._children, self.statuses = [], []
        for status in statuses:
            if status and was_killed(status):
                raise killed_program(status) from None

    def note(self, event: str, arguments: tuple[Any, ...], caller: FrameType) -> None:
        if event == "open":
            path, _, flags = arguments
            # Tracebacks, warnings and `inspect` read source files through tokenize, only to quote them.
            if caller.f_globals.get("__name__") != "tokenize":
                _add(self._seen.written if flags & _WRITES else self._seen.read, path)
            if flags & os.O_TRUNC:
                _add(self._seen.replaced, path)
        elif event == "os.rename":
            _add(self._seen.written, arguments[1])
            _add(self._seen.replaced, arguments[1])
        elif event == "os.remove":
            if arguments[1] in (None, -1):  # otherwise the path starts at a folder that is open
                _add(self._seen.replaced, arguments[0])
        elif event in _TEMPORARIES:
            _add(self._temporary, arguments[0])
        elif event in _KILLS:
            self._children.clear()
        elif event in _READS:
            _add(self._seen.read, arguments[0])
        elif event in _STARTS:
            self._note_program(event, arguments, caller)
        elif event == "glob.glob":
            _add(self._seen.searched, arguments[0])
        elif event in _GLOBS:
            folder, pattern = arguments
            _add(self._seen.searched, Path(folder, "**" if event.endswith("rglob") else "", pattern))
        elif not _LISTS_FOR_A_PATTERN.search(f"{caller.f_globals.get('__name__')}:{caller.f_code.co_name}"):
            _add(self._seen.searched, Path(os.fsdecode(arguments[0] or "."), "*"))

    def _note_program(self, event: str, arguments: tuple[Any, ...], caller: FrameType) -> None:
        self.programs += 1
        self._seen.started_programs = True
        if isinstance(child := caller.f_locals.get("self"), subprocess.Popen):
            self._children.append(child)
        command = arguments[1 if event == "subprocess.Popen" else 0]
        for part in command if isinstance(command, list | tuple) else [command]:
            line = os.fsdecode(part)
            for word in (line, *line.split(), *_QUOTED.findall(line)):  # such as a script that it runs
                _add(self._seen.read, word)


def _add(paths: set[str], path: Any) -> None:
    if isinstance(path, str | bytes | os.PathLike):
        paths.add(os.path.abspath(os.fsdecode(path)))  # noqa: PTH100 - far quicker, and it runs at each open


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and _active:
        with suppress(TypeError, ValueError, OSError):  # an error here would be raised in the simulator
            _active[-1].note(event, arguments, sys._getframe(1))


@functools.cache
def _install_hook() -> None:
    """A hook cannot be removed, so one serves the process. No audit event has the status of os.system."""
    sys.addaudithook(_hook)
    system = os.system

    @functools.wraps(system)
    def watched(command: Any) -> int:
        status = system(command)
        if _active and status > 0 and os.name == "posix":
            _active[-1].statuses.append(os.waitstatus_to_exitcode(status))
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


# NumPy and libraries in Rust or C++ name a missing file only in their message.
_NAMED = re.compile(r"(.+) not found\.$|.*\(os error 2\): (.+)|.*?['\"](.+?)['\"]")


def host_fault(error: BaseException, is_output: Callable[[str], bool]) -> HostFault | None:
    """The fault of the host behind an exception, if there is one.

    `is_output` says whether a program that the replicate started may have been due to write a file or, for the
    empty name, to read from a pipe. The error is then the failure of that trial.
    """
    cause = error
    for _ in range(10):
        if fault := _fault(cause, is_output):
            return type(fault)(fault.message, trace_of(error), fault.missing)
        # It may have been raised in place of another. An error within a fallback stands alone.
        earlier = cause.__cause__ or cause.__context__
        if earlier is None or (cause.__cause__ is None and not _raised_in_handler(cause, earlier)):
            break
        cause = earlier
    return None


def _raised_in_handler(error: BaseException, handled: BaseException) -> bool:
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or handled.__traceback__ is None or last.tb_frame is not handled.__traceback__.tb_frame:
        return False
    return last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def _fault(error: BaseException, is_output: Callable[[str], bool]) -> HostFault | None:
    said = message_of(error).rstrip(".")
    if isinstance(error, ImportError):
        package = (error.name or "").partition(".")[0]
        absent = isinstance(error, ModuleNotFoundError) and package
        remedy = f"Install '{package}' for" if absent else "Check the packages of"
        return MissingDependency(f"{said}. {remedy} {sys.executable}, or check its spelling.")
    if isinstance(error, subprocess.CalledProcessError):
        if error.returncode in NO_SUCH_PROGRAM:
            return MissingDependency(f"The simulator runs a program that was not found: {said}.")
        ending = base.windows_ending("A program that the simulator runs", error.returncode)
        if isinstance(ending, Crash):
            return HostFault(ending.message) if ending.lost else None
        return ending
    if isinstance(error, FileNotFoundError | PermissionError):
        name = _file_of(error)
        frames = traceback.walk_tb(error.__traceback__)
        if any(frame.f_globals is vars(subprocess) for frame, _ in frames) or not is_output(name):
            missing = name if isinstance(error, FileNotFoundError) else None
            return MissingDependency(f"The simulator cannot open a file that it needs: {said}.", "", missing)
    if isinstance(error, MemoryError):
        return HostFault("The simulator ran out of memory.")
    if isinstance(error, BrokenPipeError) or _is_closed_log(error):
        return None if is_output("") else HostFault(f"What the simulator prints cannot be written: {said}.")
    if base.is_system_fault(error):
        return HostFault(f"The operating system refused the simulator: {said}.")
    return None


def _is_closed_log(error: BaseException) -> bool:
    """Windows calls a broken pipe an invalid argument. Only then does the unwritten text fail again."""
    if isinstance(error, OSError) and error.errno == errno.EINVAL:
        try:
            sys.stderr.flush()
        except OSError:
            return True
    return False


def _file_of(error: OSError) -> str:
    if isinstance(error.filename, str | bytes | os.PathLike):
        return os.fsdecode(error.filename)
    named = _NAMED.match(str(error))
    return next(filter(None, named.groups())) if named else ""
