"""Renaming and deleting studies, and the names that they leave behind."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from simsize.spec.errors import InputError
from simsize.spec.local.author import current_author
from simsize.store import models, parts, points, studies
from simsize.store.database import allow_idling
from simsize.store.models import former_name, revision, study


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
    for one in studies.revisions(connection, study_id):
        row = revision.update().filter_by(study_id=study_id, number=one.number)
        connection.execute(row.values(document={**one.document, "name": name}))
    connection.execute(former_name.delete().filter_by(name=name))


def leave_name(connection: sa.Connection, name: str, successor: str | None) -> None:
    """Record what became of the study of this name, also under the names that it had before."""
    now: dict[str, Any] = {"successor": successor}
    connection.execute(former_name.delete().filter_by(name=name))
    connection.execute(former_name.insert().values(name=name, author=current_author(), **now))
    if successor is None:
        gone = former(connection, name)
        now |= {"author": gone.author, "created": gone.created} if gone else {}
    connection.execute(former_name.update().filter_by(successor=name).values(**now))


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
        "notes": sum(total(t, rows, t.c.note != "") for t in parts.tables() if "note" in t.c),
        "tags": list(connection.scalars(labels)),
    }


def delete(connection: sa.Connection, study_id: int) -> None:
    """Delete every row of a study. The error that its `choose` spent stays spent in its forks."""
    allow_idling(connection)
    for other in points.relatives(connection, study_id):
        points.adopt_tests(connection, other, study_id)
    for table in reversed(parts.tables()):
        connection.execute(table.delete().filter_by(study_id=study_id))
    connection.execute(study.delete().filter_by(id=study_id))
