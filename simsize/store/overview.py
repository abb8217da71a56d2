"""All of a database's studies at a glance. Each query reads every study, so that their number costs little."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from simsize.evidence.ledger import SEARCH, Backlog, StudyState, WorkerState
from simsize.store import models, studies
from simsize.store.database import Now
from simsize.store.models import analysis, candidate_set, revision, study, tag, task, worker
from simsize.store.queue import UNFINISHED


@dataclass
class Overview:
    """One study. `answer` is the number of its newest, and `leased` says whether a worker's lease holds."""

    state: StudyState
    last_activity: datetime
    documents: list[Mapping[str, Any]] = field(default_factory=list)
    authors: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    unfinished: dict[str, dict[str, int]] = field(default_factory=lambda: {s: {} for s in UNFINISHED})
    answer: int | None = None
    answer_revision: int | None = None
    status: str | None = None
    leased: bool = False
    discards: int = 0
    analyses: int = 0

    @property
    def backlog(self) -> Backlog:
        return Backlog(**self.unfinished, slots=0, ahead=0)

    def note_activity(self, when: datetime) -> None:
        self.last_activity = max(self.last_activity, when)


def phase_of(state: StudyState, backlog: Backlog, living: list[WorkerState]) -> str:
    """Whether a study is paused, finished, running, failed or stopped."""
    if state.paused:
        return "paused"
    if state.finished and not backlog.open(SEARCH):
        return "finished"
    if living:
        return "running"
    return "failed" if any(purpose in backlog.failed for purpose in SEARCH) else "stopped"


def ordered(connection: sa.Connection) -> list[int]:
    """Every study's id: those on which a worker holds a lease first, and then the newest."""
    leased = sa.select(worker.c.study_id).where(worker.c.lease_until > Now())
    query = sa.select(study.c.id).order_by(study.c.id.in_(leased).desc(), study.c.id.desc())
    return list(connection.scalars(query))


def every(connection: sa.Connection, ids: Collection[int] | None = None) -> list[Overview]:
    """Oldest first, or a few `ids` in their order. `documents` and `authors` are those of the revisions."""
    states = studies.every(connection) if ids is None else [studies.state(connection, id_) for id_ in ids]
    overviews = {state.id: Overview(state, state.created) for state in states}

    def rows(query: Any) -> Any:
        """The query's first column is the study's id."""
        return connection.execute(query if ids is None else query.where(query.selected_columns[0].in_(ids)))

    query: Any = sa.select(*revision.c["study_id", "document", "author", "created"])
    for study_id, document, author, created in rows(query.order_by(revision.c.number)):
        overviews[study_id].documents.append(document)
        overviews[study_id].authors.append(author)
        overviews[study_id].note_activity(created)
    query = sa.select(*tag.c["study_id", "label", "created"]).order_by(tag.c.number)
    for study_id, label, created in rows(query):
        overviews[study_id].tags.append(label)
        overviews[study_id].note_activity(created)
    last = sa.select(sa.func.max(candidate_set.c.number)).where(candidate_set.c.study_id == study.c.id)
    newest = sa.select(study.c.id, last.scalar_subquery().label("number")).subquery()
    query = sa.select(*candidate_set.c["study_id", "number", "revision", "status", "created"]).join(
        newest, sa.and_(newest.c.id == candidate_set.c.study_id, newest.c.number == candidate_set.c.number)
    )
    for row in rows(query):
        overview = overviews[row.study_id]
        overview.answer, overview.answer_revision, overview.status = row.number, row.revision, row.status
        overview.note_activity(row.created)
    for table in (analysis, models.event, models.source, models.discard):
        query = sa.select(table.c.study_id, sa.func.max(table.c.created), sa.func.count())
        for study_id, created, count in rows(query.group_by(table.c.study_id)):
            overviews[study_id].note_activity(created)
            overviews[study_id].discards += count if table is models.discard else 0
            overviews[study_id].analyses += count if table is analysis else 0
    is_leased = sa.func.max(worker.c.lease_until) > Now()
    query = sa.select(worker.c.study_id, sa.func.max(worker.c.seen), is_leased)
    for study_id, seen, leased in rows(query.group_by(worker.c.study_id)):
        overviews[study_id].note_activity(datetime.fromtimestamp(seen, UTC))
        overviews[study_id].leased = bool(leased)
    for state in UNFINISHED:  # through the queue's index, study by study, since most tasks are done
        query = sa.select(task.c.study_id, task.c.purpose, sa.func.sum(task.c["count"]))
        query = query.where(task.c.study_id.in_(sa.select(study.c.id)), task.c.state == state)
        for study_id, purpose, count in rows(query.group_by(task.c.study_id, task.c.purpose)):
            overviews[study_id].unfinished[state][purpose] = int(count)
    return list(overviews.values())


def standings(connection: sa.Connection, ids: Collection[int]) -> Mapping[int, Mapping[str, Any] | None]:
    """These studies' stored summaries of their answers, which may be out of date."""
    query = sa.select(study.c.id, study.c.standing).where(models.among(study.c.id, ids))
    return {row.id: row.standing for row in connection.execute(query)}
