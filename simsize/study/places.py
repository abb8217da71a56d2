"""Where a study's files are now.

An SQLite database keeps the study file's path from its own folder, so the two can be copied or moved together.
PostgreSQL has no folder, and keeps the absolute path. Either is only a hint, which no output shows.
"""

import os
import warnings
from contextlib import suppress
from pathlib import Path

from simsize.spec.errors import InputError
from simsize.spec.ledger import StudyState
from simsize.store import studies
from simsize.store.database import Database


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
    from simsize.spec.reading import studyfile

    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore")  # whoever runs the file is warned about it
        return str(studyfile.read(path).document["name"])
    return None


def files_of(database: Database, state: StudyState) -> set[Path]:
    """The study file, and the code and data of every version of the simulator, as far as they are here."""
    from simsize.simulators.fingerprint.reads import locate

    study_files = {path for path in (study_file(database, state), last_run_from(database, state)) if path}
    folders = {path.parent for path in study_files}
    if not folders:  # a study that was made in Python starts its paths at the working folder
        folders = {Path.cwd(), *([database.path.parent] if database.path else [])}
    versions = database.read(studies.simulators, state.id).values()
    names = {name for version in versions for name in (*version.sources, *(version.reads or ()))}
    located = {path for name in names for folder in folders if (path := locate(name, folder))}
    return {path.resolve() for path in study_files | located}
