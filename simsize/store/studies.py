"""Studies, their revisions, their simulator versions, and the events that no other table holds."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from functools import cache
from typing import Any, Literal, TypeVar, cast

import sqlalchemy as sa

from simsize.errors import HostError, InputError
from simsize.evidence.batches import FileRead
from simsize.evidence.ledger import Revision, SimulatorVersion, StudyState
from simsize.files.origins import current_author
from simsize.store import models
from simsize.store.database import RECORDED
from simsize.store.models import study

T = TypeVar("T")
Kind = Literal["note", "budget", "time-limit"]  # of an event


@cache
def select_as(record: Any, table: sa.Table) -> "sa.Select[*tuple[Any, ...]]":
    """The columns of `table` that make up a record, in its order."""
    return sa.select(*(table.c[field.name] for field in fields(record)))


def last_number(connection: sa.Connection, table: sa.Table, study_id: int) -> int:
    """Of a study's rows in a table. 0 if it has none."""
    return int(connection.scalar(sa.select(sa.func.max(table.c.number)).filter_by(study_id=study_id)) or 0)


def append(connection: sa.Connection, table: sa.Table, study_id: int, /, **values: Any) -> int:
    """Add a row under the study's next number, and return that. The caller holds the study's lock."""
    number = last_number(connection, table, study_id) + 1
    connection.execute(table.insert(), {"study_id": study_id, "number": number, **values})
    return number


def records(
    connection: sa.Connection, record: type[T], table: sa.Table, study_id: int, *where: sa.ColumnElement[bool]
) -> list[T]:
    """A study's numbered rows in a table, oldest first."""
    query = select_as(cast(Hashable, record), table).where(table.c.study_id == study_id, *where)
    return [record(*row) for row in connection.execute(query.order_by(table.c.number))]


_STATES = select_as(StudyState, study)
_STATE = _STATES.where(study.c.id == sa.bindparam("id"))


def find(connection: sa.Connection, name: str) -> StudyState | None:
    row = connection.execute(_STATES.where(study.c.name == name)).first()
    return StudyState(*row) if row else None


def every(connection: sa.Connection) -> list[StudyState]:
    return [StudyState(*row) for row in connection.execute(_STATES.order_by(study.c.id))]


def state(connection: sa.Connection, study_id: int) -> StudyState:
    return StudyState(*connection.execute(_STATE, {"id": study_id}).one())


def lock(connection: sa.Connection, study_id: int) -> StudyState:
    """Hold the study's row until the transaction ends. An SQLite writer already holds the whole file."""
    connection.info[RECORDED] = True
    return StudyState(*connection.execute(_STATE.with_for_update(key_share=True), {"id": study_id}).one())


def update(connection: sa.Connection, /, study_id: int, **values: Any) -> None:
    connection.execute(study.update().where(study.c.id == study_id).values(**values))


def reopen(connection: sa.Connection, /, study_id: int, **values: Any) -> None:
    """Note a change that the method has yet to see. A plan that is being made without it will be refused."""
    update(connection, study_id, **({"epoch": study.c.epoch + 1, "finished": False} | values))


def insert(connection: sa.Connection, values: Mapping[str, Any]) -> int | None:
    """A new study's id, or None when the name is taken, also by a transaction that is committing now."""
    connection.info[RECORDED] = True
    try:
        with connection.begin_nested():
            return int(connection.execute(study.insert().values(**values).returning(study.c.id)).scalar_one())
    except sa.exc.IntegrityError:
        return None


def create(connection: sa.Connection, /, first: Revision, simulator: SimulatorVersion, **values: Any) -> bool:
    """Create a study with its first revision. False when another process got there first.

    `values` are its `seed`, `budget`, `file_path` and `file_document`.
    """
    row = {"name": first.document["name"], "revision": 1, "simulator": 1}
    row |= {"asked": 0, "round": 0, "epoch": 0, "planning_seconds": 0.0, "finished": False, "paused": False}
    study_id = insert(connection, row | values)
    if study_id is not None:
        add_simulator(connection, study_id, simulator)
        add_revision(connection, study_id, first)
    return study_id is not None


def file_document(connection: sa.Connection, study_id: int) -> dict[str, Any]:
    """The study file's keys when `run` last read it."""
    return dict(connection.scalars(sa.select(study.c.file_document).filter_by(id=study_id)).one())


def add_simulator(connection: sa.Connection, study_id: int, version: SimulatorVersion) -> None:
    connection.execute(models.simulator.insert().values(study_id=study_id, **vars(version)))


def simulators(connection: sa.Connection, study_id: int) -> dict[int, SimulatorVersion]:
    """Every version, by its number."""
    return {each.number: each for each in records(connection, SimulatorVersion, models.simulator, study_id)}


def simulators_used(connection: sa.Connection, study_id: int) -> set[int]:
    """The numbers of the versions under which evaluations are stored."""
    query = sa.select(models.evaluation.c.simulator).filter_by(study_id=study_id)
    return set(connection.scalars(query.distinct()))


def note_reads(connection: sa.Connection, study_id: int, number: int, files: Mapping[str, FileRead]) -> None:
    """Add to the files that a simulator version has read. Raises HostError if it has read another copy of one."""
    lock(connection, study_id)
    table = models.simulator
    row = table.c.study_id == study_id, table.c.number == number
    stored = FileRead.all_of(connection.scalar(sa.select(table.c.reads).where(*row)))
    new = {name: file for name, file in files.items() if name not in stored or file.sha256 is None}
    for name in files.keys() - new.keys():
        if stored[name].sha256 not in (None, files[name].sha256):
            raise HostError(files[name].differs_from(stored[name], name))
    if stored | new != stored:
        connection.execute(table.update().where(*row).values(reads=FileRead.stored(stored | new)))


def note_defaults(connection: sa.Connection, study_id: int, number: int, defaults: Mapping[str, Any]) -> None:
    table = models.simulator
    connection.execute(table.update().filter_by(study_id=study_id, number=number).values(defaults=defaults))


def add_revision(connection: sa.Connection, study_id: int, revision: Revision) -> None:
    """Make `revision` the current one. The caller holds the study's lock."""
    connection.execute(models.revision.insert().values(study_id=study_id, **vars(revision)))
    reopen(connection, study_id, revision=revision.number, simulator=revision.simulator)


def revisions(connection: sa.Connection, study_id: int) -> list[Revision]:
    return records(connection, Revision, models.revision, study_id)


def revision(connection: sa.Connection, study: StudyState, number: int | None = None) -> Revision:
    """A revision by its number; by default the current one."""
    number = study.revision if number is None else number
    if not 1 <= number <= study.revision:
        raise InputError(f"{study.name} has no revision {number}. Its revisions are 1 to {study.revision}.")
    return records(connection, Revision, models.revision, study.id, models.revision.c.number == number)[0]


@dataclass(frozen=True)
class Event:
    """A note, a time limit, or a change of the budget, which has `before` and `after` in its `details`."""

    number: int
    kind: Kind
    revision: int
    author: str
    note: str
    details: Mapping[str, Any]
    created: datetime


def add_event(connection: sa.Connection, /, study_id: int, kind: Kind, note: str, **values: Any) -> Event:
    """Record an event under the current revision. `values` may give its `author` and its `details`."""
    row = {"kind": kind, "revision": lock(connection, study_id).revision, "note": note}
    append(connection, models.event, study_id, **({"author": current_author(), "details": {}} | row | values))
    return events(connection, study_id)[-1]


def events(connection: sa.Connection, study_id: int) -> list[Event]:
    return records(connection, Event, models.event, study_id)


def record_run(connection: sa.Connection, study_id: int, budget_before: int, note: str) -> None:
    """Record what a `run` did to the budget, and its note. Repeating the command does not repeat the note."""
    now = state(connection, study_id)
    if note and note == revision(connection, now).note:
        note = ""
    if now.budget != budget_before:
        add_event(
            connection, study_id, "budget", note, details={"before": budget_before, "after": now.budget}
        )
    elif note and all((e.revision, e.note) != (now.revision, note) for e in events(connection, study_id)):
        add_event(connection, study_id, "note", note)


def record_time_limit(connection: sa.Connection, study_id: int) -> None:
    """Record, once for each revision, that a time limit shaped a round."""
    now = lock(connection, study_id)
    if all((e.kind, e.revision) != ("time-limit", now.revision) for e in events(connection, study_id)):
        add_event(connection, study_id, "time-limit", "")
