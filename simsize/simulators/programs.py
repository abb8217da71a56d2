"""What running R has in common with running a command: its environment and folder, and reading why it failed."""

import glob
import os
import re
import shutil
import signal
import socket
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from simsize import limits
from simsize.evidence.batches import PRINTED
from simsize.files.text import encoding_of
from simsize.question.values import digest
from simsize.simulators import base
from simsize.simulators.base import Crash, HostFault, MissingDependency
from simsize.simulators.batch import shorten

TAIL = limits.MESSAGE_LENGTH - 100  # bytes kept from the end of what a program printed
_INSIDE_LETTER = bytes(range(0x80, 0xC0))  # with which such an end starts, if it cuts a letter of UTF-8

# SIGHUP, SIGINT, SIGKILL and SIGTERM. A shell script passes one on as the status 128 + its number.
_FROM_OUTSIDE = (1, 2, 9, 15)
_FILE_TOO_LARGE = (-25, 128 + 25)  # SIGXFSZ
NO_SUCH_PROGRAM = (127, 9009)  # from a POSIX shell, and from cmd.exe
_LAST_LINES = 8  # in which a program says why it ends

# The words of the operating system, R, Python, Julia, Stata and SAS.
_MEMORY = re.compile(
    r"cannot allocate (vector|memory|buffer)|could not allocate memory|(vector|cons) memory|memory exhausted"
    r"|bad_alloc|MemoryError|out of memory|refuses to provide memory|insufficient memory|unable to fork"
    r"|paging file is too small",
    re.IGNORECASE,
)
_DISK = re.compile(
    r"No space left on device|not enough space on the disk|Disk quota exceeded|File too large|disk full"
    r"|(error|problem) writing to connection|R_TempDir|Insufficient space in file",
    re.IGNORECASE,
)
_DEVICE = re.compile(
    r"Too many open files|all (\d+ )?connections are in use|Input/output error|Stale file handle"
    r"|Read-only file system|(cannot open|Errno 13).*Permission denied|being used by another process"
)
_R_PACKAGE = re.compile(r"there is no package called \W?([\w.]+)")
_SOFTWARE = re.compile(
    r"No module named|Package \w+ not found in|unable to load shared object|error while loading shared libraries"
    r"|command not found|^\S+: \d+: \S+: not found|error in running command|command \w+ is unrecognized"
    r"|is not recognized as an internal or external command|DLL load failed",
    re.MULTILINE,
)
_QUOTED = "['\"‘]([^'\"’\n]+)['\"’]"
_DATA = r"['\"‘]([^'\"’\n]+\.(?i:[ct]sv|txt|gz|xlsx?|dta|sav|sas7bdat|xpt|rds|json|parquet))['\"’]"
_MISSING_FILE = [
    re.compile(pattern, re.MULTILINE)
    for pattern in (
        f"{_QUOTED}[^'\n]*(?:reason ')?No such file or directory",
        f"No such file or directory: {_QUOTED}",
        r": ([^:'\"\n]+): No such file or directory",
        f"{_DATA} does not exist",
        f"does not exist: {_DATA}",
        r"^(?:file|FileNotFoundError:) (.+) not found",
        r"Physical file does not exist, (.+)\.$",
    )
]
# Python doubles each backslash of a path that it quotes.
_TEMPORARY = re.compile(r"[/\\](Rtmp\w{6}[/\\]|simsize-\w+[/\\]+output\.csv|tmp\w{8}(\.\w+)?$)")
# R quotes a call with its arguments, which after do.call() are the data themselves.
_R_CALL = re.compile(r"((?:Error in|Warning in|(?:^|(?<=: ))In) [^\s(]*)\(.* :(?=\s|$)", re.MULTILINE)
_R_UNUSED = re.compile(r"(unused arguments? \()(?:([\w.]+ = )|(?=[\w.]*[(\"])).*")


def environment(settings: Mapping[str, str]) -> dict[str, str]:
    """The environment of a program. Its messages are in English, since faults of the host are told by them."""
    return {**os.environ, "LANGUAGE": "en", **settings}


@contextmanager
def variables_set(settings: Mapping[str, str | None]) -> Iterator[None]:
    """Change this process's environment for a while. None removes a variable."""

    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


def sorting_alike(language: str) -> dict[str, str | None]:
    """The variables by which programs sort alike on every host: R by a language, and others by bytes."""
    settings: dict[str, str | None] = {}
    if sys.platform != "win32":  # which has no such locale
        if everything := os.environ.get("LC_ALL"):  # which would overrule LC_COLLATE
            settings = {name: None for name in os.environ if name.startswith("LC_")}
            settings |= {"LANG": everything, "LC_CTYPE": everything}
        settings["LC_COLLATE"] = "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"
    return settings | {"R_ICU_LOCALE": language}  # R heeds it in any locale but plain C


def without_arguments(text: str) -> str:
    """A message in which the calls that R quotes have only their function's name."""
    return _R_UNUSED.sub(r"\1\2...)", _R_CALL.sub(r"\1() :", text))


def _decoded(printed: bytes) -> str:
    """On Windows, R prints UTF-8 and other programs print in the code page. Odd bytes must not hide a message."""
    if not printed:  # as is usual, and then chardet need not be imported
        return ""
    return printed.decode(encoding_of(printed) or "utf-8", errors="replace").replace("\r\n", "\n")


def text_of(printed: bytes) -> str:
    """The end of what a program printed, under the heading that keeps it out of the database."""
    text = shorten(_decoded(printed[-TAIL:].lstrip(_INSIDE_LETTER)))
    return text and f"{PRINTED}\n{text}"


def echo(printed: bytes) -> None:
    print(_decoded(printed), end="", file=sys.stderr, flush=True)


def _line(match: re.Match[str]) -> str:
    start = match.string.rfind("\n", 0, match.start()) + 1
    return match.string[start:].partition("\n")[0].strip()


def _fault(pattern: re.Pattern[str], what: str, messages: str, trace: str) -> HostFault | None:
    match = pattern.search(messages)
    return HostFault(f"The simulator {what} ({_line(match)}).", trace) if match else None


def full_disk(messages: str, trace: str = "") -> HostFault | None:
    """The fault, if the messages say that something could not be written in full."""
    return _fault(_DISK, "could not write to the disk, which may be full", messages, trace)


def host_fault(messages: str, trace: str, folder: Path, written: Collection[str] = ()) -> HostFault | None:
    """The fault, if the messages of a failure blame the host and not the replicate.

    A missing file does not count if it is temporary or among those `written`: an earlier step of the same
    replicate failed to make it.
    """
    messages = "\n".join([line for line in messages.splitlines() if line.strip()][-_LAST_LINES:])
    if match := _R_PACKAGE.search(messages):
        return MissingDependency(
            f"The simulator needs the R package '{match[1]}', which is not installed. "
            f'In R, run install.packages("{match[1]}").'
        )
    if match := _SOFTWARE.search(messages):
        return MissingDependency(
            f"The simulator needs a program or package that is missing ({_line(match)}). Install it.", trace
        )
    for name in (match[1] for pattern in _MISSING_FILE for match in pattern.finditer(messages)):
        path = folder / name
        scratch = name in written or (_TEMPORARY.search(name) and not path.is_relative_to(folder))
        if not (scratch and os.path.isdir(path.parent)):  # noqa: PTH112 - it takes any text that is no path
            return MissingDependency(
                f"The simulator cannot open '{name}': no such file or folder. Put it there, or correct the "
                "path, which starts at the study's folder.",
                trace,
                missing=name,
            )
    return (
        _fault(_MEMORY, "ran out of memory", messages, trace)
        or full_disk(messages, trace)
        or _fault(_DEVICE, "could not use a file or device", messages, trace)
    )


def was_killed(status: int) -> bool:
    """Whether an exit status, which is negative after a signal, says that something outside ended a program."""
    return -status in _FROM_OUTSIDE or status - 128 in _FROM_OUTSIDE


def signal_name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), f"signal {number}")


def is_named_by_process(path: str, pid: int) -> bool:
    return bool(re.search(rf"(?<!\d){pid}(?!\d)", path))


def killed_program(status: int) -> Crash:
    return Crash(
        f"A program that the simulator runs was killed from outside (status {status}). If the simulator ends it on "
        "purpose, have it exit with another status, as plain `timeout` does, or use the study's own `timeout`.",
        lost=True,
    )


def ending_of(program: str, status: int, printed: bytes, folder: Path) -> Crash | HostFault:
    """What to raise for a program that ended with `status`, which is negative after a signal."""
    text = text_of(printed)
    lost = was_killed(status)
    if not lost and (fault := host_fault(text, text, folder)):
        return fault
    if ending := base.windows_ending(program, status, text):
        return ending
    if status in _FILE_TOO_LARGE:
        return HostFault(f"{program} passed this host's limit on the size of a file.", text)
    if status in NO_SUCH_PROGRAM:
        return MissingDependency(f"{program} did not find a program that it runs (status {status}).", text)
    if status < 0:
        return Crash(f"{program} was ended by {signal_name(-status)}.", text, lost)
    return Crash(f"{program} exited with status {status}.", text, lost)


def _prefix(pid: int) -> str:
    return f"simsize-{digest(socket.gethostname())[:6]}_{pid}_"  # hosts may share a temporary folder


def temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """A folder whose name says which process made it, so that it can be removed if that one is killed."""
    return tempfile.TemporaryDirectory(prefix=_prefix(os.getpid()), ignore_cleanup_errors=True)


def remove_temporary_folders(pid: int) -> None:
    with suppress(OSError):  # there may be no usable temporary folder
        for folder in Path(tempfile.gettempdir()).glob(f"{glob.escape(_prefix(pid))}*"):
            shutil.rmtree(folder, ignore_errors=True)


def bytes_before(path: Path, end: int, most: int) -> bytes:
    """The last bytes of a file as it was when its size was `end`."""
    with path.open("rb") as file:
        file.seek(max(0, end - most))
        return file.read(min(end, most))
