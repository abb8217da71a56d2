"""A study's place: its database, its name there, and the way to its simulator.

An SQLite database keeps the study file's path from its own folder, so the two can be copied or moved together.
PostgreSQL has no folder, and keeps the absolute path. Either is only a hint, which no output shows.
"""

import json
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from simsize import command_lines
from simsize.errors import InputError, StoreError, suggest
from simsize.evidence.ledger import StudyState
from simsize.files.origins import current_author
from simsize.question import differences
from simsize.store import copying, formats, snapshots, studies
from simsize.store.database import Database

if TYPE_CHECKING:
    from simsize.study.source import Source


def stored(database: Database, path: Path | None) -> str | None:
    """What a database keeps of a study file's place."""
    if path is None:
        return None
    if database.path is None or database.path.drive != path.drive:
        return str(path)
    return Path(os.path.relpath(path, database.path.parent)).as_posix()


def last_run_from(database: Database, state: StudyState) -> Path | None:
    """The place that the database has, whether or not a file is there."""
    if state.file_path is None:
        return None
    folder = database.path.parent if database.path else Path()
    return Path(os.path.normpath(folder / state.file_path))


def study_file(database: Database, state: StudyState) -> Path | None:
    """The study's file, if it can be found.

    Whoever works in a copy of the study's folder means the copy, unless the database lies beside the original.
    """
    hint = last_run_from(database, state)
    if hint is None:
        return None
    here, exists = Path.cwd(), os.path.isfile(hint)  # noqa: PTH113 - Path raises where it may not look
    if exists and (hint.is_relative_to(here) or (database.path and hint.parent == database.path.parent)):
        return hint
    for first in range(1, len(hint.parts)):
        copy = here.joinpath(*hint.parts[first:])
        # The file of a fork, or of a study that was renamed, has another name in it.
        if (name := name_in(copy)) and name in (state.name, name_in(hint)):
            return copy
    return hint if exists else None


def name_in(path: Path) -> str | None:
    """The name of the study that a file defines. None if it defines none."""
    from simsize.question import reading

    with warnings.catch_warnings(action="ignore"), suppress(InputError):  # whoever runs it is warned
        return str(reading.read(path).document["name"])
    return None


def require_own_name(database: Database, source: "Source") -> None:
    """Refuse a name that was taken from the simulator, if another study has it."""
    study = StoredStudy(database, source.document["name"])
    state = None
    if "name" in source.added:
        with database.impatient(2), suppress(StoreError):  # `check` does without the database
            state = study.find()
    if state is None:
        return
    path, snapshot = last_run_from(database, state), study.snapshot()
    last = database.read(studies.file_document, state.id)
    if path == source.path and (path or last.get("simulator") == source.document["simulator"]):
        return
    # The study's own file may have been renamed, or its folder moved, or this may be its copy on another host.
    is_gone = path is not None and name_in(path) != state.name
    is_own = is_gone and snapshot.revision.author == current_author()
    asks_the_same = differences.same(last, source.as_last_read(last))
    if (is_own or asks_the_same) and source.has_fingerprint_of(snapshot.simulator):
        return
    origin = f"last run from {path.parent.name}/{path.name}" if path else "made in Python"
    raise InputError(
        f"This study has no name, so it would take its simulator's, but {database.label} already has a study "
        f"'{state.name}', {origin}. Give this one its own, as in name = \"{state.name}-2\". If it is that same "
        f'study, write name = "{state.name}".'
    )


class StoredStudy:
    """`read` gives the file or the keys afresh. `defines` is False when they only supply the simulator."""

    tag: str | None = None  # its label, if this is the study as it stood at a tag

    def __init__(
        self, database: Database, name: str, read: Callable[[], "Source"] | None = None, defines: bool = False
    ) -> None:
        self.database, self.name, self.defines = database, name, defines
        self._read = read
        self._prepared = False

    @property
    def quoted(self) -> str:
        """The name as it stands in a command."""
        return command_lines.quoted(self.name)

    @property
    def has_own_source(self) -> bool:
        """Whether the user named the file or the function, so that no hint from the database is followed."""
        return self._read is not None

    def prepare(self, create: bool) -> bool:
        self._prepared = self._prepared or formats.prepare(self.database, create)
        return self._prepared

    def find(self) -> StudyState | None:
        return self.database.read(studies.find, self.name) if self.prepare(create=False) else None

    def state(self) -> StudyState:
        if state := self.find():
            return state
        self.refuse_former_name()
        names = [study.name for study in self.database.read(studies.every)] if self._prepared else []
        if self.defines:
            remedy = "Run it first, or name the database that has it with --db."
        elif names:
            remedy = suggest(self.name, names)
        else:
            remedy = "It has none: start one with `simsize run FILE`, or name another database with --db."
        remedy += "" if names else formats.wal_hint(self.database)
        raise InputError(f"There is no study '{self.name}' in {self.database.label}. {remedy}")

    def refuse_former_name(self) -> None:
        """Raise InputError if the study of this name, which `find` did not find, was renamed or deleted."""
        name, database = self.name, self.database
        former = database.read(copying.former, name) if self._prepared else None
        if former is None:
            return
        when = f"by {former.author} on {former.created:%Y-%m-%d}"
        anew = f"To start a new study called '{name}', use `simsize run FILE --fresh`."
        if former.successor is None:
            raise InputError(f"The study '{name}' was deleted from {database.label} {when}. {anew}")
        raise InputError(
            f"The study '{name}' was renamed {when}, and is now '{former.successor}'. Use that name, and write "
            f"name = {json.dumps(former.successor, ensure_ascii=False)} in its file. {anew}"
        )

    def snapshot(self, revision: int | None = None) -> snapshots.StudySnapshot:
        return self.database.read(snapshots.load, self.state().id, revision)

    def source(self) -> "Source":
        """The source to work with. A file that has been given another name stands for that study from now on."""
        source = self.peek()
        if self.defines:
            self.name = source.document["name"]
        return source

    def peek(self) -> "Source":
        """The user's own file or keys. The database only hints at the file: nothing in it is ever run."""
        from simsize.study.source import Source

        if self._read is not None:
            return self._read()
        snapshot = self.snapshot()
        state, document = snapshot.state, snapshot.revision.document
        if path := study_file(self.database, state):
            return Source.from_file(path)
        if "simulator" not in document:
            return Source(dict(document), Path.cwd())
        if state.file_path is None:
            raise InputError(
                f"{self.name} was made in Python, so it has no file to find its simulator by. Call create_study "
                "again, or load_study(name, simulator=...)."
            )
        raise InputError(
            f"This needs the simulator of {self.name}, but its study file {Path(state.file_path).name} is neither "
            "here nor where it was last run. Give the file in place of the study's name."
        )
