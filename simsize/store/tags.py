"""Tags: answers that are pinned under a label, with all that is needed to read the study as it then stood."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from simsize.spec.errors import InputError, suggest
from simsize.spec.ledger import StudyState
from simsize.store import models, studies
from simsize.store.models import evaluation, tag, tagged, task

# The tables whose rows are numbered in order, so that a tag need only hold the last number. Referring ones first.
NUMBERED = ("event", "environment", "analysis", "candidate_set", "fit", "discard", "point", "source")


@dataclass(frozen=True)
class Tag:
    """`assessment` has the `cautions`, `chosen` and `notes` of that day, in which the study is called `name`.

    `state` has the study's `spent`, `budget`, `final`, `finished`, `round` and `file_document`, and under `last`
    the last number in each of `NUMBERED`. Two kinds of row grow later, so it also has the names in each simulator
    version's `reads`, and the `packages` of each environment.
    """

    number: int
    label: str
    revision: int
    answer: int
    author: str
    note: str
    assessment: Mapping[str, Any]
    state: Mapping[str, Any]
    created: datetime


def every(connection: sa.Connection, study_id: int) -> list[Tag]:
    query = studies.select_as(Tag, tag).where(tag.c.study_id == study_id)
    return [Tag(*row) for row in connection.execute(query.order_by(tag.c.number))]


def labelled(connection: sa.Connection, study: StudyState, label: str) -> Tag:
    """The tag with this label. Raises InputError if there is none."""
    found = {one.label: one for one in every(connection, study.id)}
    if label not in found:
        remedy = suggest(str(label), found) if found else "It has none: `simsize tag` pins an answer."
        raise InputError(f"{study.name} has no tag '{label}'. {remedy}")
    return found[label]


def add(connection: sa.Connection, study: StudyState, state: Mapping[str, Any], **values: Any) -> Tag:
    """Store a tag, and list the evaluations that count now. The caller holds the study's lock."""
    number = studies.next_number(connection, tag, study.id)
    last = {name: studies.next_number(connection, getattr(models, name), study.id) - 1 for name in NUMBERED}
    state = {**state, "last": last, "finished": study.finished, "round": study.round}
    state |= {"file_document": studies.file_document(connection, study.id)}
    state["reads"] = _names(connection, study.id, models.simulator.c.reads)
    state["packages"] = _names(connection, study.id, models.environment.c.versions)
    row = {"study_id": study.id, "number": number, "revision": study.revision, "state": state}
    connection.execute(tag.insert(), row | values)
    same = sa.and_(*(task.c[name] == evaluation.c[name] for name in ("study_id", "point", "start")))
    copied = ("study_id", "point", "start", "count", "created")
    counting = sa.select(*evaluation.c[copied], sa.literal(number), task.c.purpose)
    counting = counting.outerjoin_from(evaluation, task, same).where(evaluation.c.study_id == study.id)
    connection.execute(tagged.insert().from_select([*copied, "tag", "purpose"], counting))
    return every(connection, study.id)[-1]


def _names(connection: sa.Connection, study_id: int, column: sa.Column[Any]) -> dict[str, list[str] | None]:
    """The keys of a JSON column, by the row's number."""
    rows = connection.execute(sa.select(column.table.c.number, column).filter_by(study_id=study_id))
    return {str(number): None if value is None else list(value) for number, value in rows}
