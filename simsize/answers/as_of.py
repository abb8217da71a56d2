"""A study as it stood at a tag: a temporary copy, taken back in time, on which everything that reads works."""

import tempfile
from pathlib import Path
from typing import Any, NoReturn

from simsize.answers.pinning import result
from simsize.engine import planner
from simsize.errors import InputError
from simsize.store import copying, formats, pooled, snapshots, studies, tags
from simsize.store.database import Database
from simsize.study.stored import StoredStudy


def copy_as_of(handle: StoredStudy, label: str, target: Database) -> None:
    """Copy a study to an empty database as it stood at a tag. Later cautions are stored with the tagged answer."""
    state = handle.state()
    tag, cautions = handle.database.read(tags.labelled, state, label), result(handle, label).cautions
    formats.prepare(target, create=True)
    copying.copy_study(handle.database, state.id, target)
    (copy,) = (study for study in target.read(studies.every) if study.name == state.name)
    target.write(tags.rewind, copy.id, tag)
    target.write(tags.set_cautions, copy.id, tag, cautions)
    evidence = planner.evidence_for(target, target.read(snapshots.load, copy.id))
    target.write(pooled.save, copy.id, evidence.stale)


def _refuse(name: str, label: str) -> NoReturn:
    raise InputError(
        f"This is {name} as it stood at '{label}', which can only be read. Use the study itself."
    )


class _TemporaryCopy(Database):
    """Refuses writing, which would be lost, and deletes its file when it is closed."""

    def __init__(self, handle: StoredStudy, label: str) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="simsize-", ignore_cleanup_errors=True)
        self._of = handle.name, label
        path = Path(self._folder.name, "tagged.db")
        writable = Database(path)
        try:
            copy_as_of(handle, label, writable)
        except BaseException:
            self._folder.cleanup()
            raise
        finally:
            writable.close()
        super().__init__(path)
        self.label, self._original = handle.database.label, handle.database.original

    @property
    def original(self) -> Database:
        return self._original

    def write(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse(*self._of)

    def close(self) -> None:
        super().close()
        self._folder.cleanup()


class TaggedStudy(StoredStudy):
    """The place of a study as it stood at a tag. It has no simulator."""

    def __init__(self, handle: StoredStudy, label: str) -> None:
        super().__init__(_TemporaryCopy(handle, label), handle.name)
        self.tag = label

    def peek(self) -> NoReturn:
        _refuse(self.name, str(self.tag))
