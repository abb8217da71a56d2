"""Copying a study: to another database, or under another name."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from simsize.spec.errors import InputError
from simsize.store import models, parts, studies, workers
from simsize.store.database import Database, allow_idling

# Given a table and one of its rows, the row to write, or None to leave it out.
Edit = Callable[[sa.Table, parts.Row], parts.Row | None]
Finish = Callable[[sa.Connection, int], Any]


class _ReadError(Exception):
    """Carries the source's error past the target, which would otherwise take it for its own."""

    def __init__(self, error: sa.exc.DBAPIError) -> None:
        self.error = error


def copy_study(
    source: Database, study_id: int, target: Database, edit: Edit | None = None, finish: Finish | None = None
) -> None:
    """One snapshot of the study, in one transaction. Tasks that were running are queued in the copy.

    `finish` is called with the copy's id, in the same transaction.
    """

    def write(writer: sa.Connection, reader: sa.Connection) -> None:
        new_id = _write(writer, reader, study_id, target.label, edit or (lambda _, row: row))
        if finish:
            finish(writer, new_id)

    def copy(reader: sa.Connection) -> None:
        allow_idling(reader)  # each waits while the other works
        target.write(write, reader)

    try:
        if source.path and source.path == target.path:  # without a WAL, a reader would block the writer
            target.write(_guarded, lambda connection: write(connection, connection))
        else:
            source.read(_guarded, copy)
    except sa.exc.NoResultFound:
        raise InputError("The study has just been deleted, so there is nothing to copy.") from None


def _guarded(connection: sa.Connection, work: Callable[[sa.Connection], None]) -> None:
    try:
        work(connection)
    except _ReadError as failure:
        raise failure.error from None


def _read(reader: sa.Connection, table: sa.Table, study_id: int) -> Iterator[Sequence[sa.RowMapping]]:
    query = table.select().filter_by(study_id=study_id).execution_options(yield_per=parts.page_size(table))
    try:
        with reader.execute(query) as result:
            yield from result.mappings().partitions()
    except sa.exc.DBAPIError as error:
        raise _ReadError(error) from None


def _write(writer: sa.Connection, reader: sa.Connection, study_id: int, label: str, edit: Edit) -> int:
    allow_idling(writer)
    try:
        row = dict(reader.execute(models.study.select().filter_by(id=study_id)).mappings().one())
    except sa.exc.DBAPIError as error:
        raise _ReadError(error) from None
    del row["id"]
    row = edit(models.study, row | {"planner": None}) or row
    new_id = studies.insert(writer, row)
    if new_id is None:
        raise InputError(
            f"{label} already has a study named '{row['name']}'. Use another name, or another database."
        )
    for table in parts.tables():
        for rows in _read(reader, table, study_id):
            copies = [{**row, "study_id": new_id} for row in rows]
            if copies := [edited for row in copies if (edited := edit(table, row))]:
                writer.execute(table.insert(), copies)
    writer.execute(models.worker.update().where(models.worker.c.study_id == new_id).values(lease_until=0.0))
    workers.reclaim(writer, new_id)
    return new_id
