"""`fork`, `rename`, `delete`, `db copy` and `db backup`. Each is one transaction, or one file that appears whole."""

import logging
import os
import re
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.ledger import StudyState
from simsize.store import copying, formats, models, studies, workers
from simsize.store.database import Database
from simsize.study import outputs, stored
from simsize.study.stored import StoredStudy
from simsize.views.assessed import Record
from simsize.views.text import counted

log = logging.getLogger("simsize")


def fork(study: StoredStudy, name: str) -> Database:
    """Returns a connection of its own to the database. Tags stay with the original, whose answers they name."""
    if study.tag is not None:  # the fork would be deleted with the temporary copy, and its work too
        raise InputError(
            f"This is {study.name} as it stood at '{study.tag}', which can only be read. To go on from there, "
            "archive the study with that tag, and unpack it."
        )
    state, database = study.state(), study.database
    _check_name(name, state)

    def edit(table: sa.Table, row: copying.Row) -> copying.Row | None:
        if table is models.study:
            return row | {"name": name, "paused": False, "created": datetime.now(UTC)}
        return None if table in (models.tag, models.tagged) else row

    def finish(connection: sa.Connection, study_id: int) -> None:
        copying.give_name(connection, study_id, name)
        studies.add_event(connection, study_id, "note", f"Forked from {state.name}.")

    target = Database(database.url.render_as_string(hide_password=False))
    with closing(target):
        copying.copy_study(database, state.id, target, edit, finish)
    if workers.living(database.read(workers.every, state.id)):
        log.warning(
            "The workers of %s go on with that study alone. %s has what they had stored, and needs a run of its own.",
            state.name,
            name,
        )
    return target


def rename(study: StoredStudy, name: str) -> None:
    state = study.state()
    _check_name(name, state)
    study.database.write(_give_up_name, state, name)
    study.name, study.defines = name, False  # its file still has the old name


def delete(study: StoredStudy, dry_run: bool) -> Record:
    state, database = study.state(), study.database
    database.read(_refuse_workers, state, "deleted")
    lost = {"study": state.name} | database.read(copying.contents, state.id)
    if not dry_run:
        database.write(_give_up_name, state, None)
        if not formats.give_space_back(database):
            log.warning("%s could not shrink now. Later studies will use the space.", database.label)
    return Record(lost | {"deleted": not dry_run})


def _give_up_name(connection: sa.Connection, state: StudyState, successor: str | None) -> None:
    """Rename a study, or without a `successor` delete it."""
    if not copying.hold(connection, state.id, state.name):
        # A transaction may be repeated after it was committed. Anything else is someone else's doing.
        former = copying.former(connection, state.name)
        if former is None or former.successor != successor:
            remedy = "`simsize list` has the studies."
            raise InputError(f"{state.name} has just been renamed or deleted. {remedy}")
        return
    _refuse_workers(connection, state, "renamed" if successor else "deleted")
    if successor:
        copying.give_name(connection, state.id, successor)
        studies.add_event(connection, state.id, "note", f"Renamed from {state.name} to {successor}.")
    else:
        copying.delete(connection, state.id)
    copying.leave_name(connection, state.name, successor)


def _check_name(name: str, state: StudyState) -> None:
    shape = rf"[^\x00-\x1f\ud800-\udfff]{{1,{limits.NAME_LENGTH}}}"
    if not isinstance(name, str) or not re.fullmatch(shape, name) or name != name.strip():
        raise InputError(
            f"A study's name has 1 to {limits.NAME_LENGTH} characters, no control character, and no space at "
            "either end. Choose another."
        )
    if name == state.name:
        raise InputError(f"The study is called '{name}' already. Choose another name.")


def _refuse_workers(connection: sa.Connection, state: StudyState, done: str) -> None:
    if living := workers.living(workers.every(connection, state.id)):
        where = workers.places(living)
        raise InputError(
            f"{state.name} cannot be {done} while it has {counted(len(living), 'running worker')} ({where}). "
            "Stop them with Ctrl-C, which loses nothing, or wait until they finish; then try again."
        )


def copy_to(study: StoredStudy, db: str | os.PathLike[str]) -> str:
    state, database = study.state(), study.database
    with closing(Database(db)) as target:
        if target.url == database.url:
            raise InputError(f"{study.name} is in {target.label} already. Copy it to another database.")
        if target.path:
            outputs.refuse_users_file(database, target.path)
        formats.prepare(target, create=True, like=database.original)
        place = stored.stored(target, stored.study_file(database.original, state))
        copying.copy_study(database, state.id, target, finish=partial(studies.update, file_path=place))
        return target.label


def back_up(database: Database, file: Path) -> None:
    """The database is neither migrated nor changed."""
    if database.path is None:
        raise InputError(
            f"{database.label} is a PostgreSQL database. Back it up with pg_dump, or put one study in an SQLite "
            "file with `simsize db copy STUDY FILE`. Workers may go on during either."
        )
    if not database.path.is_file() or database.read(formats.stored_format) is None:
        raise InputError(
            f"{database.label} holds no studies. Name the database with --db.{formats.wal_hint(database)}"
        )
    for taken in (file, Path(f"{file}-wal"), Path(f"{file}-journal")):  # SQLite would apply a stale journal
        if os.path.lexists(taken):
            raise InputError(f"{taken} exists, and a backup replaces nothing. Name a new file.")
    formats.back_up(database, file)
