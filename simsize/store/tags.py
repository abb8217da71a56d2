"""Tags: answers that are pinned under a label, with all that is needed to read the study as it then stood."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from simsize.errors import InputError, suggest
from simsize.evidence.ledger import StudyState
from simsize.store import discards, models, studies
from simsize.store.models import discarded, evaluation, replicates, same_start, tag, tagged, task

# The tables whose rows are numbered in order, so that a tag need only hold the last number. Referring ones first.
NUMBERED = ("event", "environment", "analysis", "candidate_set", "fit", "discard", "point", "source")


@dataclass(frozen=True)
class Tag:
    """`assessment` has the `cautions`, `chosen` and `notes` of that day, in which the study is called `name`. In a
    copy that was taken back to the tag, it also has what has happened `since`.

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
    return studies.records(connection, Tag, tag, study_id)


def labelled(connection: sa.Connection, study: StudyState, label: str) -> Tag:
    """The tag with this label. Raises InputError if there is none."""
    by_label = {tag.label: tag for tag in every(connection, study.id)}
    if label not in by_label:
        remedy = suggest(str(label), by_label) if by_label else "It has none: `simsize tag` pins an answer."
        raise InputError(f"{study.name} has no tag '{label}'. {remedy}")
    return by_label[label]


def rewound_to(connection: sa.Connection, study_id: int) -> Tag | None:
    """The tag that `rewind` took this copy back to, unless another answer has been stored since."""
    latest = sa.select(sa.func.max(models.candidate_set.c.number)).filter_by(study_id=study_id)
    pinning = studies.records(connection, Tag, tag, study_id, tag.c.answer == latest.scalar_subquery())
    return next((tag for tag in pinning if "since" in tag.assessment), None)


def add(connection: sa.Connection, study: StudyState, state: Mapping[str, Any], **values: Any) -> Tag:
    """Store a tag, and list the evaluations that count now. The caller holds the study's lock."""
    last = {name: studies.last_number(connection, getattr(models, name), study.id) for name in NUMBERED}
    state = {**state, "last": last, "finished": study.finished, "round": study.round}
    state |= {"file_document": studies.file_document(connection, study.id)}
    state["reads"] = _names(connection, study.id, models.simulator.c.reads)
    state["packages"] = _names(connection, study.id, models.environment.c.versions)
    number = studies.append(connection, tag, study.id, revision=study.revision, state=state, **values)
    copied = ("study_id", "point", "start", "count", "created")
    counting = sa.select(*evaluation.c[copied], sa.literal(number), task.c.purpose)
    counting = counting.outerjoin_from(evaluation, task, same_start(task, evaluation))
    counting = counting.where(evaluation.c.study_id == study.id)
    connection.execute(tagged.insert().from_select([*copied, "tag", "purpose"], counting))
    return every(connection, study.id)[-1]


def _names(connection: sa.Connection, study_id: int, column: sa.Column[Any]) -> dict[str, list[str] | None]:
    """The keys of a JSON column, by the row's number."""
    rows = connection.execute(sa.select(column.table.c.number, column).filter_by(study_id=study_id))
    return {str(number): None if value is None else list(value) for number, value in rows}


def rewind(connection: sa.Connection, study_id: int, tag: Tag) -> None:
    """Remove what came after a tag, and bring back what has been discarded since.

    The tag's assessment is stored as it is given, with the cautions from the later events that are gone.
    """

    def delete(table: sa.Table, *conditions: sa.ColumnElement[bool]) -> None:
        connection.execute(table.delete().where(table.c.study_id == study_id, *conditions))

    last = tag.state["last"]
    _restore_evaluations(connection, study_id, tag.number)
    for table in (task, models.pooled_outcome, models.pool):
        delete(table)
    _restore_tasks(connection, study_id, tag.number)
    delete(tagged, tagged.c.tag > tag.number)
    delete(models.tag, models.tag.c.number > tag.number)
    delete(discarded, discarded.c.discard > last["discard"])
    delete(models.candidate, models.candidate.c.candidate_set > last["candidate_set"])
    for name in NUMBERED:
        table = getattr(models, name)
        delete(table, table.c.number > last[name])
    delete(models.revision, models.revision.c.number > tag.revision)
    scenarios = sa.select(models.point.c.scenario).filter_by(study_id=study_id)
    delete(models.scenario, models.scenario.c.key.not_in(scenarios))
    simulators = sa.select(models.revision.c.simulator).filter_by(study_id=study_id)
    delete(models.simulator, models.simulator.c.number.not_in(simulators))
    _keep_names(connection, study_id, models.simulator.c.reads, tag.state["reads"])
    _keep_names(connection, study_id, models.environment.c.versions, tag.state["packages"])
    delete(models.worker, models.worker.c.joined > tag.created.timestamp())
    simulator = studies.revision(connection, studies.state(connection, study_id), tag.revision).simulator
    then = {name: tag.state[name] for name in ("budget", "finished", "round", "file_document")}
    then |= {"revision": tag.revision, "simulator": simulator, "asked": tag.state["spent"], "standing": None}
    studies.update(connection, study_id, **then)
    answer = models.candidate_set.update().filter_by(study_id=study_id, number=tag.answer)
    cautions = tag.assessment["cautions"]
    connection.execute(answer.values(cautions=[{"code": c["code"], "text": c["text"]} for c in cautions]))
    pinned = models.tag.update().filter_by(study_id=study_id, number=tag.number)
    connection.execute(pinned.values(assessment=tag.assessment))


def _keep_names(
    connection: sa.Connection, study_id: int, column: sa.Column[Any], kept: Mapping[str, list[str] | None]
) -> None:
    """Take out of a JSON column the keys that it has gained since the tag."""
    table = column.table
    rows = connection.execute(sa.select(table.c.number, column).filter_by(study_id=study_id)).all()
    for number, value in rows:
        names = kept[str(number)]
        then = None if names is None else {name: item for name, item in value.items() if name in names}
        connection.execute(table.update().filter_by(study_id=study_id, number=number).values({column: then}))


def _restore_evaluations(connection: sa.Connection, study_id: int, tag: int) -> None:
    ours = sa.and_(tagged.c.study_id == study_id, tagged.c.tag == tag)
    is_tagged = sa.exists().where(ours, same_start(tagged, evaluation, "count", "created"))
    later = sa.select(evaluation.c.point, evaluation.c.start).filter_by(study_id=study_id).where(~is_tagged)
    for table in (replicates, evaluation):
        is_later = sa.tuple_(table.c.point, table.c.start).in_(later.correlate(None))
        connection.execute(table.delete().where(table.c.study_id == study_id, is_later))
    absent = sa.select(*tagged.c["point", "start"]).where(~sa.exists().where(same_start(tagged, evaluation)))
    for point, start in connection.execute(absent.where(ours)).all():
        query = sa.select(discarded).join(tagged, same_start(tagged, discarded, "count", "created"))
        query = query.where(ours, tagged.c.point == point, tagged.c.start == start)
        discards.insert(connection, connection.execute(query.limit(1)).mappings().one())


def _restore_tasks(connection: sa.Connection, study_id: int, tag: int) -> None:
    """A task that is done for each simulated evaluation, so that the copy could go on."""
    copied = ("study_id", "point", "start", "count", "round")
    done = sa.select(*evaluation.c[copied], tagged.c.purpose, sa.literal("done"), sa.literal(0))
    done = done.join_from(evaluation, tagged, same_start(tagged, evaluation))
    done = done.where(tagged.c.study_id == study_id, tagged.c.tag == tag, tagged.c.purpose.is_not(None))
    connection.execute(task.insert().from_select([*copied, "purpose", "state", "lost"], done))
