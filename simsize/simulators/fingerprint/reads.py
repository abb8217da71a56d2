"""The local files that a simulator reads or rewrites as it runs, beyond those that its fingerprint covers.

A file's name is the same on every host where that can be arranged: its path from the study's folder, for a
module on `sys.path` its path from there, and otherwise its path from `~` or the root.
"""

import functools
import glob
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.batches import FileRead, Job
from simsize.files.kept_text import is_profile, shared_parents
from simsize.question.values import digest
from simsize.simulators.base import Activity, FileTouched, MissingDependency, Recipe
from simsize.simulators.fingerprint.sources import Sources, is_file, is_installed, normal, read_file
from simsize.simulators.programs import bytes_before

# Where a copy of the folder holds modules from `sys.path`. Beside the simulator they would enter its fingerprint.
FROM_PATH = ".simsize-path"

_DEVICES = ("/proc", "/sys", "/dev")
# In these places and in hidden folders, libraries keep settings and caches. Only a table there is the user's.
_UNIX = ("/etc", "/run", "/usr", "/bin", "/sbin", "/lib", "/lib64", "/var/cache", "/var/lib")
_SYSTEM = (*_UNIX, "/System", "/Library", "/private/etc", "~/Library/Caches", "~/AppData")
_TABLES = re.compile(
    r"\.([ct]sv|txt|dat|gz|rds|rda|rdata|parquet|feather|arrow|xlsx?|dta|sav|sas7bdat|xpt|np[yz]|h5|hdf5)",
    re.IGNORECASE,
)
_OWN = re.compile(r"simsize\.db(-wal|-shm|-journal)?|.*\.py[co]")
_LEVELS_UP = 3  # a file in a folder this close to the study's is sent with it
_SCRATCH_FILES = 200  # that are remembered, so that another process does not take them for data
_CLOCK_LAG = 20_000_000  # nanoseconds by which a file's time may trail the clock
# Logs, pictures and databases, which programs and simsize write but no replicate reads.
_NO_INPUT = re.compile(r".*\.(log|lst|smcl|rout|pdf|png|db|sqlite3?)(-wal|-shm|-journal)?", re.IGNORECASE)
_MOST_FILES = 2_000  # that are looked at after a batch
_TAIL = 256  # bytes by which a file that has grown is known to be the same


class ReadLog:
    """Sorts the paths that a runner saw into data, local code and scratch files, and notices later edits.

    The files of the fingerprint are watched too, unless they end in `read_once`.
    """

    def __init__(self, recipe: Recipe, sources: Sources, read_once: Collection[str]) -> None:
        self.files: dict[str, FileRead] = {}
        self._folder, self._known, self._search_path = sources.folder, recipe.reads, list(sys.path)
        # A path may reach the study's folder through a link, or on a Dask worker name the original.
        places = (sources.folder, os.path.realpath(sources.folder), recipe.folder)
        self._places = [place for place in dict.fromkeys(map(Path, places)) if place.is_absolute()]
        self._is_copy = recipe.shipped is not None
        self._settled = {os.path.realpath(str(path)) for path in (*sources.paths.values(), *recipe.ignored)}
        self._scratch = {name for name, file in recipe.reads.items() if file.sha256 is None}
        self._watched = {  # each file's place, stamp and hash
            name: (path, _stamp(path), read_file(path).sha256)
            for name, path in sources.paths.items()
            if path.suffix not in read_once
        }
        self._doubtful: dict[str, Path] = {}  # saved during the batch, by the user or unseen by the simulator
        self._searched_at_load: set[str] = set()  # a match may first be read in a late replicate
        self._saved_by_simulator: set[str] = set()
        self._loaded = self.began = time.time_ns()

    def note_load(self, activity: Activity, complete: bool) -> None:
        """If the study's record is `complete`, a file in its folder that earlier loads did not read is a change."""
        self._searched_at_load = set(activity.searched)
        self.note(activity)
        self._saved_by_simulator.update(self._doubtful)
        if complete and (names := unrecorded(self.files, self._known)):
            raise InputError(
                f"The simulator has changed: it now reads {names[0]} as it loads, which it did not for the stored "
                "replicates. Remove that file, or run with --same-simulator or --fresh."
            )

    def begin(self) -> None:
        """Start a batch. Raises InputError if a file that was read has been edited."""
        self._touched()
        self.began = max(self._loaded, time.time_ns() - _CLOCK_LAG)

    def note(self, activity: Activity) -> None:
        """Take in what the simulator did since `begin`. Raises InputError if a file was edited meanwhile."""
        self.files = dict(self.files)  # earlier batches keep theirs
        self._doubtful = {}
        for name, path in self._existing(activity.written):
            self._note_scratch(name, path)
        of_profile = dict(self._existing(activity.of_profile))
        for name, path in self._existing(activity.read):
            if name in self._scratch:
                self._note_scratch(name, path)
            elif name in self.files:
                continue
            elif name in self._known or not self._is_new(path):
                self._note_input(name, path, name in of_profile)
            else:
                self._note_scratch(name, path)
                may_be_edit = not (activity.started_programs or self._saved_by_simulator)
                if may_be_edit and name in self.files and _TABLES.fullmatch(path.suffix):
                    self._doubtful[name] = path
        self._doubtful |= self._touched()
        for pattern in self._searched_at_load.union(activity.searched):
            self._note_search(pattern)

    def refuse_touched(self, call_again: Callable[[], Activity]) -> None:
        """Raise FileTouched if someone else saved a file during the batch. The simulator would do so in each call."""
        stamps = {n: _stamp(path) for n, path in self._doubtful.items() if n not in self._saved_by_simulator}
        if not stamps:
            return
        read_again = dict(self._existing(call_again().read))
        for name, stamp in stamps.items():
            if _stamp(self._doubtful[name]) != stamp:
                self._saved_by_simulator.add(name)
            elif name in read_again or name not in self._scratch:
                raise FileTouched(f"{name} was saved while the simulator was using it.", lost=True)

    def local(self, paths: Iterable[str | Path]) -> Iterable[tuple[str, Path]]:
        """The names and places of those that are the user's own files, and outside the fingerprint."""
        for given in sorted(paths):
            path = normal(self._folder / given)
            if not os.path.isdir(path) and (real := os.path.realpath(path)) not in self._settled:  # noqa: PTH112
                name, folder = self._name(path)
                if is_local(path, folder):
                    yield name, path
                else:
                    self._settled.add(real)

    def _touched(self) -> dict[str, Path]:
        """The files that were saved, unchanged, since this was last asked. Raises InputError if one has changed."""
        touched = {}
        for name, (path, before, sha256) in self._watched.items():
            if (stamp := _stamp(path)) != before:
                if stamp is None or read_file(path).sha256 != sha256:
                    raise _edited_in_mid_run(name)
                self._watched[name], touched[name] = (path, stamp, sha256), path
        return touched

    def _existing(self, paths: Collection[str]) -> Iterable[tuple[str, Path]]:
        # Importing SciPy opens over a thousand files, so those of libraries are dropped first.
        places = (self._folder / path for path in paths if not (os.path.isabs(path) and is_installed(path)))  # noqa: PTH117
        return self.local(path for path in places if is_file(path) and os.access(path, os.R_OK))

    def _name(self, path: Path) -> tuple[str, Path]:
        """A file's name, from the place of the study's folder that is nearest to it."""
        named = [(name_of(path, folder, self._search_path), folder) for folder in self._places]
        return min(named, key=lambda pair: (is_elsewhere(pair[0]), pair[0].count("../")))

    def _is_new(self, path: Path) -> bool:
        """Whether a file was written just now, as by a program or a library that does not show its writes."""
        stamp = _stamp(path)
        return stamp is None or self.began < stamp[0] <= time.time_ns()

    def _note_scratch(self, name: str, path: Path) -> None:
        temporary = path.is_relative_to(tempfile.gettempdir()) and not path.is_relative_to(self._folder)
        self._scratch.add(name)
        self._watched.pop(name, None)
        is_recorded = name in self.files or name in self._known
        if is_recorded or not (temporary or len(self._scratch) > _SCRATCH_FILES):
            self.files[name] = FileRead()

    def _note_input(self, name: str, path: Path, of_profile: bool) -> None:
        limits.at_most(len(self.files) + 1, limits.SIMULATOR_FILES, "Files that the simulator reads")
        found = record_of(name, path, of_profile)
        if name in self._known and self._known[name].sha256 != found.sha256:
            raise MissingDependency(found.differs_from(self._known[name], name))
        self.files[name] = found
        self._watched[name] = path, _stamp(path), found.sha256

    def _note_search(self, given: str) -> None:
        """Record a pattern of which a match was read, since a further match may be read too."""
        name = self._name(normal(self._folder / given))[0]
        if self._is_copy or not is_pattern(name) or not self.files:  # a copy may lack some of the matches
            return
        matches = matches_of(name, self._folder)
        read = [match for match in matches if self.files.get(match, FileRead()).sha256]
        if not read or not self._scratch.isdisjoint(matches):
            return
        patterns = {name}
        if len(read) < len(matches):
            if set(name.split("/")) <= {"..", "**", "*"}:  # the study's folder, where reports come and go
                return
            if name.endswith("/*"):  # the other kinds of file are left aside
                patterns = {name + Path(match).suffix for match in read}
        for pattern in patterns:
            before = self.files.get(pattern) or self._known.get(pattern)
            self.files[pattern] = _listing(pattern, self._folder, before)
            if before and self.files[pattern] != before:
                raise _edited_in_mid_run(f"What matches {pattern}")


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


def _edited_in_mid_run(name: str) -> InputError:
    return InputError(
        f"{name} changed during the run, so the batch in hand was not stored. Undo the edit, or "
        "run again with --same-simulator or --fresh. If the simulator itself writes that file, "
        "leave it out of the command and of files."
    )


class ScratchWatch:
    """Finds the files that a simulator rewrites under names which another worker would use too."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ends: dict[Path, tuple[int, int, bytes]] = {}  # the time, size and last bytes of changed files
        self._job: Job | None = None
        self._latest: set[str] = set()  # the names that this job rewrote
        self._earlier: set[str] = set()  # and those of the last job before it that rewrote any

    def rewritten_since(self, began: int) -> list[Path]:
        """The files in the folder, or one level down, that a program has changed other than by appending."""
        before, self._ends = self._ends, dict(self._ends) if len(self._ends) < _MOST_FILES else {}
        rewritten = []
        for entry in islice(_entries(self._folder, depth=1), _MOST_FILES):
            with suppress(OSError):  # it may be gone already
                status = entry.stat()
                if status.st_mtime_ns <= began or _NO_INPUT.fullmatch(entry.name):
                    continue
                path = Path(entry.path)
                self._ends[path] = (
                    status.st_mtime_ns,
                    status.st_size,
                    bytes_before(path, status.st_size, _TAIL),
                )
                if path in before:
                    time, size, tail = before[path]
                    appended = status.st_size > size and bytes_before(path, size, _TAIL) == tail
                    if appended or (time, size) == (status.st_mtime_ns, status.st_size):
                        continue
                rewritten.append(path)
        return rewritten

    def note(self, names: set[str], job: Job) -> None:
        """Take in the names that a job rewrote and used. It may be the last job again."""
        job = replace(job, count=1, in_company=False)
        if job != self._job and self._latest:
            self._earlier = self._latest
        self._job, self._latest = job, names

    @property
    def recurring(self) -> tuple[str, ...]:
        return tuple(sorted(self._latest & self._earlier))

    def may_be_shared(self, calls: int) -> bool:
        """Whether the job used any such file, unless each of its calls is seen to have had a new name."""
        all_new = bool(self._earlier) and not self.recurring and len(self._latest) >= calls
        return bool(self._latest) and not all_new


def _entries(folder: Path | str, depth: int) -> Iterator[os.DirEntry[str]]:
    with suppress(OSError), os.scandir(folder) as listing:
        entries = [entry for entry in islice(listing, _MOST_FILES) if not entry.name.startswith(".")]
        yield from (entry for entry in entries if entry.is_file())
        for entry in entries:
            if depth and entry.is_dir():
                yield from _entries(entry.path, depth - 1)


def record_of(name: str, path: Path, of_profile: bool = False) -> FileRead:
    """A file as it is stored. Only the study's own code keeps its text."""
    found = read_file(path)
    if of_profile or not is_near(name):
        return replace(found, text=None, of_profile=of_profile)
    return found


def stored_text(sources: Sources, path: Path) -> str:
    """The text that the database keeps of one of a simulator's files. Empty if it keeps none."""
    texts = (record_of(name, place).text for name, place in sources.paths.items() if place == normal(path))
    return next(texts, None) or ""


def unrecorded(files: Mapping[str, FileRead], known: Collection[str]) -> list[str]:
    """The data and code in the study's folder that are not among the `known` names of a complete record."""
    if len(known) >= _SCRATCH_FILES:  # it may leave out a scratch file, which a later run only reads
        return []
    local = (name for name in files if not (is_elsewhere(name) or name.startswith("../") or is_pattern(name)))
    return sorted(name for name in local if files[name].sha256 and name not in known)


def is_pattern(name: str) -> bool:
    return "*" in name


def matches_of(pattern: str, folder: Path) -> list[str]:
    found = glob.glob(os.path.expanduser(pattern), root_dir=folder, recursive=True)  # noqa: PTH111, PTH207
    paths = (normal(folder / name) for name in found)  # without hidden files, unlike Path.glob
    return sorted(name_of(path, folder) for path in paths if is_file(path))


def _listing(pattern: str, folder: Path, before: FileRead | None) -> FileRead:
    """The record of a pattern's matches. It changes only with a new match, as an archive lacks those never read."""
    names = matches_of(pattern, folder)
    if before and set(names) <= set((before.text or "").splitlines()):
        return before
    text = "".join(f"{name}\n" for name in names)
    return FileRead(len(text), digest(names), text)


def is_local(path: Path, folder: Path) -> bool:
    """Whether a file is the user's own, and belongs neither to simsize, a package nor the system."""
    if _OWN.fullmatch(path.name) or "__pycache__" in path.parts or is_installed(path):
        return False
    if any(map(_is_package, path.parents)):
        return False
    if path.is_relative_to(folder):
        return True
    is_table = bool(_TABLES.fullmatch(path.suffix))
    foreign = [*_DEVICES, sys.prefix, sys.base_prefix, os.environ.get("SYSTEMROOT")]
    if not is_table:
        foreign += map(os.path.expanduser, _SYSTEM)
        foreign += (str(parent) for parent in path.parents if parent.name.startswith("."))
    return not any(root and path.is_relative_to(root) and not folder.is_relative_to(root) for root in foreign)


@functools.lru_cache(maxsize=4096)
def _is_package(folder: Path) -> bool:
    """Whether R, or pip with --target, installed a package there."""
    records = folder.parent.glob(f"{glob.escape(folder.name)}-*.dist-info") if folder.name else ()
    return is_file(folder / "Meta" / "package.rds") or (is_file(folder / "__init__.py") and any(records))


def name_of(path: Path, folder: Path, search_path: Sequence[str] = ()) -> str:
    if path.is_relative_to(folder):
        return path.relative_to(folder).as_posix().removeprefix(f"{FROM_PATH}/")
    for root in filter(path.is_relative_to, map(os.path.abspath, search_path)):
        inside = path.relative_to(root).as_posix()
        if _is_importable(inside, root) and not (folder / inside).exists():
            return inside
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 - Path.home raises where there is none
    at_home = home != home.parent and path.is_relative_to(home)
    if any(map(path.is_relative_to, shared_parents(folder))) and (folder.is_relative_to(home) or not at_home):
        return Path(os.path.relpath(path, folder)).as_posix()
    if at_home:
        return f"~/{path.relative_to(home).as_posix()}"
    return path.as_posix()


def is_elsewhere(name: str) -> bool:
    """Whether a name is a place on the host, which does not move with the study's folder."""
    return name.startswith(("/", "~/")) or name[1:3] == ":/"


def is_near(name: str) -> bool:
    return not is_elsewhere(name) and name.count("../") <= _LEVELS_UP


def locate(name: str, folder: Path) -> Path | None:
    """Where this host has the file of that name."""
    if is_elsewhere(name):
        places = [Path(os.path.expanduser(name))]  # noqa: PTH111
    else:
        roots = [root for root in sys.path if _is_importable(name, root)]
        places = [normal(Path(root, name)) for root in (str(folder), *roots)]
    return next((place for place in places if is_file(place) and os.access(place, os.R_OK)), None)


def _is_importable(name: str, root: str) -> bool:
    """Whether a file under an entry of `sys.path` is a module, or belongs to a package."""
    return name.endswith(".py") or is_file(Path(root, name.partition("/")[0], "__init__.py"))


def as_found(reads: Mapping[str, FileRead], folder: Path) -> dict[str, FileRead]:
    """The recorded files as they are on this host now, less those that are gone from the study's folder.

    An absent file from outside the folder is taken to be unchanged: this host may keep it in another place.
    So is an absent R profile, which no archive holds.
    """
    found = {}
    for name, file in reads.items():
        if file.sha256 is None:
            found[name] = file
        elif path := locate(name, folder):
            found[name] = record_of(name, path, file.of_profile)
        elif is_pattern(name):
            found[name] = _listing(name, folder, file)
        elif is_elsewhere(name) or name.startswith("../") or file.of_profile or is_profile(name):
            found[name] = file
    return found
