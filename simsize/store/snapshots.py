"""Studies as they stand, read in one snapshot: one as a revision defines it, or all at a glance."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from simsize.evidence.ledger import SEARCH, Backlog, Revision, SimulatorVersion, StudyState, WorkerState
from simsize.question.definition import Question
from simsize.question.values import assumptions_of, digest
from simsize.store import models, queue, studies
from simsize.store.database import Now
from simsize.store.models import analysis, candidate_set, study, tag, task, worker


@dataclass(frozen=True)
class StudySnapshot:
    state: StudyState
    backlog: Backlog
    revision: Revision
    simulator: SimulatorVersion

    @cached_property
    def question(self) -> Question:
        from simsize.question.document import question_of  # brings pydantic, which `list` does without

        return question_of(self.revision.document, self.simulator.inputs, False, self.simulator.defaults)

    @property
    def assumptions(self) -> dict[str, dict[str, Any]]:
        """By scenario, with the function's default arguments."""
        return assumptions_of(self.revision.document, self.simulator.defaults)

    @property
    def language(self) -> str:
        given = self.revision.document["simulator"]
        if not isinstance(given, str):
            return "command"
        return "r" if given.rpartition(":")[0].strip().lower().endswith(".r") else "python"

    def edited(self, edits: Mapping[str, Any]) -> "StudySnapshot":
        """The same study, with the edits of `revise` made to its question. Nothing is stored."""
        from simsize.question.edits import edited

        document = edited(self.revision.document, edits, self.simulator.defaults)
        return replace(self, revision=replace(self.revision, document=document))

    @property
    def spent(self) -> int:
        return self.backlog.spent(self.state)

    @property
    def inputs(self) -> str:
        """A digest of what decides which stored points apply."""
        question = self.question
        scenarios = {scenario.name: scenario.values for scenario in question.scenarios}
        return digest(self.simulator.lineage, scenarios, sorted(p.name for p in question.parameters))

    @property
    def region(self) -> str:
        """A digest of what decides which designs may be simulated."""
        limits = sorted(limit.text for limit in self.question.constraints if not limit.simulated)
        return digest(self.revision.document.get("design"), limits)

    @property
    def basis(self) -> str:
        """A digest of what decides which points apply, and what their outcomes mean."""
        outcomes = {name: definition.text for name, definition in self.question.outcomes.items()}
        return digest(self.inputs, outcomes, self.question.on_failure)


def load(connection: sa.Connection, study_id: int, number: int | None = None) -> StudySnapshot:
    """Under revision `number`; by default the current one."""
    state, backlog = queue.progress(connection, study_id)
    revision = studies.revision(connection, state, number)
    simulator = studies.simulators(connection, study_id)[revision.simulator]
    return StudySnapshot(state, backlog, revision, simulator)


@dataclass
class Overview:
    """One study. `answer` is the number of its newest, and `leased` says whether a worker's lease holds."""

    state: StudyState
    last_activity: datetime
    documents: list[Mapping[str, Any]] = field(default_factory=list)
    authors: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    unfinished: dict[str, dict[str, int]] = field(default_factory=lambda: {s: {} for s in queue.UNFINISHED})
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


def at_a_glance(connection: sa.Connection, ids: Collection[int] | None = None) -> list[Overview]:
    """Oldest first, or a few `ids` in their order. `documents` and `authors` are those of the revisions.

    Each query reads every study, so that their number costs little.
    """
    states = studies.every(connection) if ids is None else [studies.state(connection, id_) for id_ in ids]
    overviews = {state.id: Overview(state, state.created) for state in states}

    def rows(query: Any) -> Any:
        """The query's first column is the study's id."""
        return connection.execute(query if ids is None else query.where(query.selected_columns[0].in_(ids)))

    query: Any = sa.select(*models.revision.c["study_id", "document", "author", "created"])
    for study_id, document, author, created in rows(query.order_by(models.revision.c.number)):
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
    for state in queue.UNFINISHED:  # through the queue's index, study by study, since most tasks are done
        query = sa.select(task.c.study_id, task.c.purpose, sa.func.sum(task.c["count"]))
        query = query.where(task.c.study_id.in_(sa.select(study.c.id)), task.c.state == state)
        for study_id, purpose, count in rows(query.group_by(task.c.study_id, task.c.purpose)):
            overviews[study_id].unfinished[state][purpose] = int(count)
    return list(overviews.values())


def standings(connection: sa.Connection, ids: Collection[int]) -> Mapping[int, Mapping[str, Any] | None]:
    """These studies' stored summaries of their answers, which may be out of date."""
    query = sa.select(study.c.id, study.c.standing).where(models.among(study.c.id, ids))
    return {row.id: row.standing for row in connection.execute(query)}
