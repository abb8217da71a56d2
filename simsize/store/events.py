"""Notes, changes of the budget and time limits: the entries of a study's timeline that no other table holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa

from simsize.files.origins import current_author
from simsize.store import studies
from simsize.store.models import event

Kind = Literal["note", "budget", "time-limit"]


@dataclass(frozen=True)
class Event:
    """A change of the budget has `before` and `after` in its `details`."""

    number: int
    kind: Kind
    revision: int
    author: str
    note: str
    details: Mapping[str, Any]
    created: datetime


def add(
    connection: sa.Connection,
    /,
    study_id: int,
    kind: Kind,
    note: str,
    author: str | None = None,
    **details: Any,
) -> Event:
    """Record an event under the current revision."""
    state = studies.lock(connection, study_id)
    row = {"kind": kind, "revision": state.revision, "author": current_author(author), "note": note}
    number = studies.append(connection, event, study_id, details=details, **row)
    return studies.records(connection, Event, event, study_id, event.c.number == number)[0]


def every(connection: sa.Connection, study_id: int) -> list[Event]:
    return studies.records(connection, Event, event, study_id)


def record_run(connection: sa.Connection, study_id: int, budget_before: int, note: str) -> None:
    """Record what a `run` did to the budget, and its note. Repeating the command does not repeat the note."""
    state = studies.state(connection, study_id)
    if note and note == studies.revision(connection, state).note:
        note = ""
    if state.budget != budget_before:
        add(connection, study_id, "budget", note, before=budget_before, after=state.budget)
    elif note and all((e.revision, e.note) != (state.revision, note) for e in every(connection, study_id)):
        add(connection, study_id, "note", note)


def record_time_limit(connection: sa.Connection, study_id: int) -> None:
    """Record, once for each revision, that a time limit shaped a round."""
    state = studies.lock(connection, study_id)
    if all((e.kind, e.revision) != ("time-limit", state.revision) for e in every(connection, study_id)):
        add(connection, study_id, "time-limit", "")
