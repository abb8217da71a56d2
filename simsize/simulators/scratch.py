"""Scratch files: simsize's own temporary folders, and files through which workers could disturb each other."""

import glob
import os
import re
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from simsize.evidence.batches import Job
from simsize.question.values import digest

# Logs, pictures and databases, which programs and simsize write but no replicate reads.
_NO_INPUT = re.compile(r".*\.(log|lst|smcl|rout|pdf|png|db|sqlite3?)(-wal|-shm|-journal)?", re.IGNORECASE)
_MOST_FILES = 2_000  # that are looked at after a batch
_TAIL = 256  # bytes by which a file that has grown is known to be the same


def _prefix(pid: int) -> str:
    return f"simsize-{digest(socket.gethostname())[:6]}_{pid}_"  # hosts may share a temporary folder


def temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """A folder whose name says which process made it, so that it can be removed if that one is killed."""
    return tempfile.TemporaryDirectory(prefix=_prefix(os.getpid()), ignore_cleanup_errors=True)


def remove_temporary_folders(pid: int) -> None:
    with suppress(OSError):  # there may be no usable temporary folder
        for folder in Path(tempfile.gettempdir()).glob(f"{glob.escape(_prefix(pid))}*"):
            shutil.rmtree(folder, ignore_errors=True)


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
                self._ends[path] = status.st_mtime_ns, status.st_size, _bytes_before(path, status.st_size)
                if path in before:
                    time, size, tail = before[path]
                    appended = status.st_size > size and _bytes_before(path, size) == tail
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


def _bytes_before(path: Path, end: int) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, end - _TAIL))
        return file.read(min(end, _TAIL))
