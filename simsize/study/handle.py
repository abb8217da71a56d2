"""A study's place: its database, its name there, and the way to its simulator."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from simsize.spec import commands
from simsize.spec.errors import InputError, suggest
from simsize.spec.ledger import StudyState
from simsize.store import formats, snapshots, studies, upkeep
from simsize.store.database import Database
from simsize.study import former_names, places

if TYPE_CHECKING:
    from simsize.study.source import Source


class Handle:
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
        return commands.quoted(self.name)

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
        if found := self.find():
            return found
        self.refuse_former_name()
        names = [study.name for study in self.database.read(studies.every)] if self._prepared else []
        if self.defines:
            remedy = "Run it first, or name the database that has it with --db."
        elif names:
            remedy = suggest(self.name, names)
        else:
            remedy = "It has none: start one with `simsize run FILE`, or name another database with --db."
        remedy += "" if names else upkeep.wal_hint(self.database)
        raise InputError(f"There is no study '{self.name}' in {self.database.label}. {remedy}")

    def refuse_former_name(self) -> None:
        """Raise InputError if the study of this name, which `find` did not find, was renamed or deleted."""
        if self._prepared:
            former_names.refuse(self.database, self.name)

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
        if path := places.study_file(self.database, state):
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
