"""What a study file's `simulator` refers to, and what every kind of simulator offers to the engine."""

import errno
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, Literal, Protocol

from simsize.errors import HostError, InputError
from simsize.evidence.batches import Batch, FileRead, Job

COLLATION = "en"
_SUFFIXES = {".py": "python", ".r": "r"}


@dataclass(frozen=True)
class Recipe:
    """Where a simulator is, and how to run it. It is sent to worker processes, and never stored.

    `reference` is the study file's `simulator`. A function from a script or a notebook travels in `pickled`
    instead. `shipped` carries the local files, by relative path, to a host that does not have the folder.
    """

    reference: str | Mapping[str, Any]
    folder: Path | str  # a string once shipped, since the other host may have another kind of path
    files: tuple[str, ...] = ()  # further files that the fingerprint covers
    block: int = 1
    on_warning: Literal["keep", "fail"] = "keep"
    pickled: bytes | None = field(default=None, repr=False)
    identity: "Identity | None" = field(default=None, repr=False)  # of a pickled function, from its parent
    shipped: Mapping[str, bytes] | None = field(default=None, repr=False)
    expects: tuple[str, ...] = ()  # the returned names that the question needs
    echo: bool = False  # copy what R or a command prints to stderr, for `replay`
    reads: Mapping[str, FileRead] = field(default_factory=dict, repr=False)  # as the study has them
    reads_known: bool = False  # whether those include all that it read while loading
    ignored: tuple[str, ...] = ()  # simsize's own files, which do not count when they are read
    parameters: tuple[str, ...] = ()  # the design's names, in the study file's order
    assumptions: tuple[str, ...] = ()  # the names of the scenarios' values, in that order too
    collation: str | None = COLLATION  # the order in which R sorts strings; None for the host's own
    load_shift: int = 0  # added to the seeds that are set as it loads, to see how much depends on them


@dataclass(frozen=True)
class Identity:
    """A version of a simulator: its fingerprint, and the text that it covers, by relative path.

    `beside` has what else a function from a script depends on. It is stored with the files that were read.
    """

    fingerprint: str
    sources: Mapping[str, str]
    beside: Mapping[str, FileRead] = field(default_factory=dict)


@dataclass(frozen=True)
class Signature:
    """What loading a simulator shows of it.

    `accepted` are the inputs that can reach it, or None when any can: through `**kwargs`, `...` or a command's
    input file. `named` are those that it lists, with or without a default, and None for a command.
    `drew_at_load` says that loading it used random numbers, which are the same under every study seed.
    `defaults` are its default arguments that are written out as a number or a truth value.
    """

    required: tuple[str, ...] = ()
    accepted: tuple[str, ...] | None = None
    vectorised: bool = False
    named: tuple[str, ...] | None = field(default=None, compare=False)
    drew_at_load: bool = False
    seeded_at_load: bool = False  # it set a seed of its own, after which draws cannot be seen
    vectors: Mapping[str, list[str]] = field(default_factory=dict, compare=False)  # inputs, by position
    defaults: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def taken(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the values that the simulator gets."""
        return {name: v for name, v in values.items() if self.accepted is None or name in self.accepted}


@dataclass
class Activity:
    """What a runner has seen its simulator do, at least since it was last asked.

    Paths are unfiltered, and absolute or from the study's folder. `searched` has patterns such as `data/*.csv`
    by which it looked for files. `versions` are those of the language and of all loaded packages.

    `replaced` are those of the `written` that it overwrote or removed, less those in a temporary folder of its own
    or with its process id in their name. `of_profile` are those of the `read` that an R profile read.
    """

    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    searched: set[str] = field(default_factory=set)
    replaced: set[str] = field(default_factory=set)
    of_profile: set[str] = field(default_factory=set)
    versions: dict[str, str] = field(default_factory=dict)
    started_programs: bool = False


class Runner(Protocol):
    """One language's way to run a simulator. `run` is as `Simulator.run`."""

    signature: Signature

    def run(self, job: Job) -> Batch: ...

    def activity(self) -> Activity:
        """Asked after loading, and after each batch."""


class Crash(Exception):
    """The simulator's process died or hung. The engine tries again, a replicate at a time.

    `lost` says that something outside killed it, which is no fault of the replicate.
    """

    def __init__(self, message: str, trace: str = "", lost: bool = False) -> None:
        super().__init__(message, trace, lost)
        self.message, self.trace, self.lost = message, trace, lost

    def __str__(self) -> str:
        return self.message


class FileShared(Crash):
    """A job `in_company` used a scratch file that other workers may have overwritten. Run it again alone."""


class FileTouched(Crash):
    """A file was saved during the job, which may have read another version of it. Load the simulator again."""


class HostFault(HostError):
    """This host cannot run the simulator: its disk or memory is full, or its log is closed.

    Nothing of the batch is evidence. `missing` is the path of a file that was not found, as the simulator
    wrote it or from the study's folder.
    """

    def __init__(self, message: str, trace: str = "", missing: str | None = None) -> None:
        super().__init__(message, trace, missing)
        self.message, self.trace, self.missing = message, trace, missing

    def __str__(self) -> str:
        return f"{self.message}\n{self.trace}".strip()


class MissingDependency(HostFault, InputError):
    """This host lacks a package, a program or a file that the simulator needs, or has another copy of a file."""


@dataclass(frozen=True)
class SimulatorAddress:
    """`target` is a file's path or a module's dotted name. `files` are the further files to cover."""

    language: str  # a key of `languages.RUNNERS`
    kind: Literal["file", "module", "command", "pickled"]
    target: str = ""
    function: str = ""
    command: tuple[str, ...] = ()
    files: tuple[str, ...] = ()


def reference_of(recipe: Recipe) -> SimulatorAddress:
    given, files = recipe.reference, recipe.files
    if recipe.pickled is not None:
        return SimulatorAddress("python", "pickled", files=files)
    if isinstance(given, Mapping):
        files += tuple(given.get("files", ()))
        return SimulatorAddress("command", "command", command=tuple(given["command"]), files=files)
    target, _, function = (part.strip() for part in given.rpartition(":"))
    if not target or not function or "/" in function or "\\" in function:
        raise InputError(f'simulator = "{given}" names no function. Write it as "trial.py:simulate".')
    target = target.replace("\\", "/")
    suffix = PurePath(target).suffix.lower()
    if suffix in _SUFFIXES:
        return SimulatorAddress(_SUFFIXES[suffix], "file", target, function, files=files)
    if not all(part.isidentifier() for part in target.split(".")):
        raise InputError(
            f'simulator = "{given}" is neither a .py file, an .R file nor a Python module. '
            "Run other programs with simulator = { command = [...] }."
        )
    return SimulatorAddress("python", "module", target, function, files=files)


# What the operating system says when it, and not the data of a replicate, is the trouble.
_CODES = ("ENOSPC", "EDQUOT", "EFBIG", "EROFS", "ENOMEM", "EMFILE", "ENFILE", "EIO", "ESTALE", "EPIPE")
_NUMBERS = {getattr(errno, code) for code in _CODES if hasattr(errno, code)}
# Windows' own numbers, which have no errno: a network drive that went, and a lack of resources or of paging file.
_WINDOWS_NUMBERS = {59, 64, 1450, 1455}

# Windows has no signals. It ends a process with one of these exit statuses.
_WINDOWS_STOPS = {0xC000013A: "Ctrl-C or a closed console", 0x40010004: "a shutdown", 0xC000026B: "a logoff"}
_WINDOWS_LIBRARIES = (0xC000007B, 0xC0000135, 0xC0000139, 0xC0000142)
_WINDOWS_MEMORY = (0xC0000017, 0xC000012D)
_WINDOWS_CRASHES = {0xC0000005: "an access violation", 0xC00000FD: "a stack overflow", 0xC0000409: "an abort"}


def is_system_fault(error: BaseException) -> bool:
    """Whether an error is a full disk, a lack of memory or of file handles, or a broken device or pipe."""
    if isinstance(error, OSError):
        return error.errno in _NUMBERS or getattr(error, "winerror", None) in _WINDOWS_NUMBERS
    return isinstance(error, MemoryError)


def windows_ending(program: str, status: int, trace: str = "") -> Crash | HostFault | None:
    """What to raise if Windows ended a process with this exit status. None for a status of the program's own."""
    code = f"(status 0x{status:08X})"
    if status in _WINDOWS_STOPS:
        return Crash(f"{program} was ended by {_WINDOWS_STOPS[status]} {code}.", trace, lost=True)
    if status in _WINDOWS_LIBRARIES:
        return MissingDependency(f"{program} cannot load a DLL that it needs {code}. Check the PATH.", trace)
    if status in _WINDOWS_MEMORY:
        return HostFault(f"{program} ran out of memory {code}.", trace)
    if status in _WINDOWS_CRASHES:
        return Crash(f"{program} crashed with {_WINDOWS_CRASHES[status]} {code}.", trace)
    return None
