"""Reading, copying, renaming and deleting whole studies, whatever their tables are.

Each page of rows is read in a transaction of its own, so a slow reader holds nothing, and a retry repeats no row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from operator import itemgetter
from typing import Any

import sqlalchemy as sa

from simsize.errors import InputError
from simsize.evidence.batches import Batch
from simsize.files.origins import current_author
from simsize.store import evaluations, models, points, studies, workers
from simsize.store.database import Database, allow_idling
from simsize.store.models import former_name, revision, study

Row = dict[str, Any]

_LARGE_ROWS = (models.replicates, models.discarded, models.fit)  # one row may hold megabytes
_REPLICATES_AT_ONCE = 100_000


def tables() -> list[sa.Table]:
    """The tables that hold one study's rows, each after those that it refers to."""
    return [table for table in models.metadata.sorted_tables if "study_id" in table.c]


def _page_size(table: sa.Table) -> int:
    return 20 if table in _LARGE_ROWS else 1000


def _keys(table: sa.Table, given: Row) -> list[sa.Column[Any]]:
    return [column for column in table.primary_key if column.name not in given]


def _fetch(connection: sa.Connection, query: "sa.Select[*tuple[Any, ...]]") -> list[Row]:
    return [dict(row) for row in connection.execute(query).mappings()]


def rows(database: Database, study_id: int, table: sa.Table, **equal: Any) -> Iterator[Row]:
    """A table's rows in the order of their keys, without the study's id and raw values."""
    given, size = {"study_id": study_id, **equal}, _page_size(table)
    keys = _keys(table, given)
    wanted = (c for c in table.c if c.name != "study_id" and not isinstance(c.type, sa.LargeBinary))
    first = sa.select(*wanted).filter_by(**given).order_by(*keys).limit(size)
    query = first
    while page := database.read(_fetch, query):
        query = first.where(sa.tuple_(*keys) > tuple(page[-1][key.name] for key in keys))
        yield from page
        if len(page) < size:
            return


def batches(
    database: Database, study_id: int, discarded: bool = False, **equal: Any
) -> Iterator[tuple[Row, Batch]]:
    """Each evaluation with its raw values: of those that count, or of those that were `discarded`."""
    heads, values = (models.discarded,) * 2 if discarded else (models.evaluation, models.replicates)
    given = {"study_id": study_id, **equal}
    keys, every_head = _keys(values, given), rows(database, study_id, heads, **equal)

    def key_of(row: Row) -> tuple[Any, ...]:
        return tuple(row[key.name] for key in keys)

    for group in points.parts(every_head, itemgetter("count"), _REPLICATES_AT_ONCE):
        query = sa.select(*keys, values.c.names, values.c.data).filter_by(**given)
        query = query.where(sa.tuple_(*keys) >= key_of(group[0]), sa.tuple_(*keys) <= key_of(group[-1]))
        raws = {key_of(row): row for row in database.read(_fetch, query)}
        for head in group:
            if raw := raws.get(key_of(head)):  # unless it has been discarded just now
                stored = head["start"], head["count"], head["problems"], raw["names"], raw["data"]
                yield head, evaluations.decode(*stored)


def returned_names(connection: sa.Connection, study_id: int) -> list[str]:
    """Every name under which a raw value is stored, in the order of their first appearance."""
    names: dict[str, None] = {}
    for table in (models.replicates, models.discarded):
        query = sa.select(table.c.names).filter_by(study_id=study_id).order_by(table.c.point, table.c.start)
        for stored in connection.scalars(query):
            names.update(dict.fromkeys(stored))
    return list(names)


def hosts(connection: sa.Connection, study_id: int, *among: sa.Table) -> list[str]:
    """Every host that these tables name, or by default any table."""
    naming = among or [table for table in tables() if "host" in table.c]
    queries = (sa.select(table.c.host).filter_by(study_id=study_id) for table in naming)
    return sorted(filter(None, connection.scalars(sa.union(*queries))))


# Given a table and one of its rows, the row to write, or None to leave it out.
Edit = Callable[[sa.Table, Row], Row | None]
Finish = Callable[[sa.Connection, int], Any]


class _ReadError(Exception):
    """Carries the source's error, as its cause, past the target, which would otherwise take it for its own."""


def copy_study(
    source: Database, study_id: int, target: Database, edit: Edit | None = None, finish: Finish | None = None
) -> int:
    """One snapshot of the study, in one transaction. Tasks that were running are queued in the copy.

    `finish` is called with the copy's id, in the same transaction. That id is returned.
    """

    def write(writer: sa.Connection, reader: sa.Connection) -> int:
        new_id = _write(writer, reader, study_id, target.label, edit or (lambda _, row: row))
        if finish:
            finish(writer, new_id)
        return new_id

    def copy(reader: sa.Connection) -> int:
        allow_idling(reader)  # each waits while the other works
        try:
            # Without a WAL, a reader of the same file would block the writer.
            return write(reader, reader) if is_one_file else target.write(write, reader)
        except _ReadError as failure:
            raise failure.__cause__ or failure from None

    is_one_file = source.path is not None and source.path == target.path
    return target.write(copy) if is_one_file else source.read(copy)


def _read(reader: sa.Connection, table: sa.Table, **equal: Any) -> Iterator[Sequence[sa.RowMapping]]:
    query = table.select().filter_by(**equal).execution_options(yield_per=_page_size(table))
    try:
        with reader.execute(query) as result:
            yield from result.mappings().partitions()
    except sa.exc.DBAPIError as error:
        raise _ReadError from error


def _write(writer: sa.Connection, reader: sa.Connection, study_id: int, label: str, edit: Edit) -> int:
    allow_idling(writer)
    pages = list(_read(reader, study, id=study_id))
    if not pages:
        raise InputError("The study has just been deleted, so there is nothing to copy.")
    row = dict(pages[0][0])
    del row["id"]
    row = edit(models.study, row | {"planner": None}) or row
    new_id = studies.insert(writer, row)
    if new_id is None:
        raise InputError(
            f"{label} already has a study named '{row['name']}'. Use another name, or another database."
        )
    for table in tables():
        for rows in _read(reader, table, study_id=study_id):
            copies = [{**row, "study_id": new_id} for row in rows]
            if copies := [edited for row in copies if (edited := edit(table, row))]:
                writer.execute(table.insert(), copies)
    writer.execute(models.worker.update().where(models.worker.c.study_id == new_id).values(lease_until=0.0))
    workers.reclaim(writer, new_id)
    return new_id


@dataclass(frozen=True)
class FormerName:
    """`successor` is the study's present name, or None if it was deleted."""

    name: str
    successor: str | None
    author: str
    created: datetime


def former(connection: sa.Connection, name: str) -> FormerName | None:
    row = connection.execute(studies.select_as(FormerName, former_name).filter_by(name=name)).first()
    return FormerName(*row) if row else None


def hold(connection: sa.Connection, study_id: int, name: str) -> bool:
    """Lock a study so that no worker can join it. False if it no longer has this name."""
    query = sa.select(study.c.id).filter_by(id=study_id, name=name).with_for_update()
    return connection.scalar(query) is not None


def give_name(connection: sa.Connection, study_id: int, name: str) -> None:
    """Put the name wherever the study's keys are stored, so that a file with that name is no revision."""
    document = studies.file_document(connection, study_id) | {"name": name}
    try:
        with connection.begin_nested():
            studies.update(connection, study_id, name=name, file_document=document)
    except sa.exc.IntegrityError:
        raise InputError(f"There is a study named '{name}' already. Choose another name.") from None
    for old in studies.revisions(connection, study_id):
        row = revision.update().filter_by(study_id=study_id, number=old.number)
        connection.execute(row.values(document={**old.document, "name": name}))
    connection.execute(former_name.delete().filter_by(name=name))


def leave_name(connection: sa.Connection, name: str, successor: str | None) -> None:
    """Record what became of the study of this name, also under the names that it had before."""
    act = {"author": current_author(), "created": datetime.now(UTC)}
    connection.execute(former_name.delete().filter_by(name=name))
    connection.execute(former_name.insert().values(name=name, successor=successor, **act))
    earlier = former_name.update().filter_by(successor=name).values(successor=successor)
    connection.execute(earlier if successor else earlier.values(act))


def contents(connection: sa.Connection, study_id: int) -> dict[str, Any]:
    """What deleting a study would lose."""

    def total(table: sa.Table, what: sa.ColumnElement[Any], *conditions: sa.ColumnElement[bool]) -> Any:
        query = sa.select(what).select_from(table).where(table.c.study_id == study_id, *conditions)
        return connection.scalar(query) or 0

    evaluation, rows = models.evaluation, sa.func.count()
    labels = sa.select(models.tag.c.label).filter_by(study_id=study_id).order_by(models.tag.c.number)
    return {
        "replicates": int(total(evaluation, sa.func.sum(evaluation.c.count))),
        "seconds": float(total(evaluation, sa.func.sum(evaluation.c.seconds))),
        "revisions": total(revision, rows),
        "analyses": total(models.analysis, rows),
        "notes": sum(total(t, rows, t.c.note != "") for t in tables() if "note" in t.c),
        "tags": list(connection.scalars(labels)),
    }


def delete(connection: sa.Connection, study_id: int) -> None:
    """Delete every row of a study. The error that its `choose` spent stays spent in its forks."""
    allow_idling(connection)
    for other in points.relatives(connection, study_id):
        points.adopt_tests(connection, other, study_id)
    for table in reversed(tables()):
        connection.execute(table.delete().filter_by(study_id=study_id))
    connection.execute(study.delete().filter_by(id=study_id))
