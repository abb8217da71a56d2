"""Which of a Python simulator's exceptions are faults of the host."""

import dis
import errno
import os
import re
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator

from simsize.simulators import base
from simsize.simulators.base import Crash, HostFault, MissingDependency
from simsize.simulators.batch import message_of, trace_of
from simsize.simulators.programs import NO_SUCH_PROGRAM

# NumPy and libraries in Rust or C++ name a missing file only in their message.
_NAMED = re.compile(r"(.+) not found\.$|.*\(os error 2\): (.+)|.*?['\"](.+?)['\"]")


def host_fault(error: BaseException, is_output: Callable[[str], bool]) -> HostFault | None:
    """The fault of the host behind an exception, if there is one.

    `is_output` says whether a program that the replicate started may have been due to write a file or, for the
    empty name, to read from a pipe. The error is then the failure of that trial.
    """
    for cause in _causes(error):
        if fault := _fault(cause, is_output):
            return type(fault)(fault.message, trace_of(error), fault.missing)
    return None


def _causes(error: BaseException) -> Iterator[BaseException]:
    """An exception, and those that it was raised in place of. An error within a fallback stands alone."""
    for _ in range(10):
        yield error
        earlier = error.__cause__ or error.__context__
        if earlier is None or (error.__cause__ is None and not _raised_in_handler(error, earlier)):
            return
        error = earlier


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
        if _is_from_subprocess(error) or not is_output(name):
            missing = name if isinstance(error, FileNotFoundError) else None
            return MissingDependency(
                f"The simulator cannot open a file that it needs: {said}.", missing=missing
            )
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


def _is_from_subprocess(error: BaseException) -> bool:
    return any(frame.f_globals is vars(subprocess) for frame, _ in traceback.walk_tb(error.__traceback__))
