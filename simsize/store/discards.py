"""Setting evaluations aside, and bringing them back.

They are moved to a table of their own, and their tasks are queued again. So the same replicates are simulated
again, the budget comes out the same, and no reader of evaluations needs to know.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from simsize.evidence.batches import DiscardedError
from simsize.evidence.ledger import SEARCH
from simsize.files.origins import current_author
from simsize.question.definition import Design
from simsize.records import SWEEP
from simsize.store import evaluations, models, pooled, studies
from simsize.store.evaluations import EVER, Evaluation
from simsize.store.models import discard, discarded, evaluation, point, replicates, same_start, source, task

# The failure that is not stored as such.
NO_VALUE = "has no value: the simulator gave NaN, NA or nothing for it"


@dataclass(frozen=True)
class Selector:
    """Which evaluations: those of a `host`, those simulated `since` a time, those of the `imported` files with
    these numbers, or those with a failure whose message contains `failed`. With none, the latest discard's.
    """

    host: str | None = None
    since: datetime | None = None
    imported: tuple[int, ...] | None = None
    failed: str | None = None


@dataclass(frozen=True)
class Moved:
    """An evaluation that a selector has found. `purpose` is that of its task, and None if it was imported."""

    point: int
    start: int
    count: int
    failed: int
    host: str
    purpose: str | None
    discard: int = 0


@dataclass(frozen=True)
class Discard:
    """One entry of the record. `selector` is as the user gave it."""

    number: int
    undo: bool
    selector: Mapping[str, str]
    revision: int
    author: str
    replicates: int
    evaluations: int
    created: datetime


def every(connection: sa.Connection, study_id: int) -> list[Discard]:
    return studies.records(connection, Discard, discard, study_id)


def failed(connection: sa.Connection, study_id: int) -> int:
    """The failed replicates that are set aside, among those that were simulated."""
    query = sa.select(sa.func.sum(discarded.c.failed)).where(discarded.c.study_id == study_id)
    return int(connection.scalar(query.where(discarded.c.purpose.is_not(None))) or 0)


def _at(table: sa.Table, study_id: int, moved: Moved) -> sa.ColumnElement[bool]:
    return sa.and_(table.c.study_id == study_id, table.c.point == moved.point, table.c.start == moved.start)


def find(connection: sa.Connection, study_id: int, selector: Selector, undo: bool) -> list[Moved]:
    """What a discard would set aside, or with `undo` bring back. Only the present simulator's evidence counts."""
    state, table = studies.state(connection, study_id), discarded if undo else evaluation
    lineage = studies.simulators(connection, study_id)[state.simulator].lineage
    query = sa.select(*table.c["point", "start", "count", "failed", "host"]).join_from(table, point)
    query = query.where(table.c.study_id == study_id, point.c.lineage == lineage)
    if undo:  # not what an earlier undo displaced; the latest first, so that the earliest has the last word
        query = query.add_columns(table.c.purpose, table.c.discard).join_from(table, discard)
        query = query.where(~discard.c.undo).order_by(table.c.discard.desc())
    else:
        query = query.add_columns(task.c.purpose, sa.literal(0)).outerjoin(task, same_start(task, table))
    query = query.order_by(table.c.point, table.c.start)
    if selector.imported is not None:
        query = query.where(point.c.source.in_(selector.imported))
    elif selector != Selector():
        # An imported row cannot be simulated again, so to set it aside would select on the outcome.
        query = query.where(point.c.source.is_(None))
    if selector.host is not None:
        query = query.where(table.c.host == selector.host)
    if selector.since is not None:
        query = query.where(table.c.created >= selector.since)
    if selector.failed is not None:
        rows = connection.execute(query.where(table.c.failed > 0).add_columns(table.c.problems))
        return [Moved(*row[:-1]) for row in rows if _failed_with(selector.failed, row.failed, row.problems)]
    selected = [Moved(*row) for row in connection.execute(query)]
    return [each for each in selected if selector != Selector() or each.discard == selected[0].discard]


def _failed_with(text: str, count: int, problems: Sequence[Mapping[str, Any]]) -> bool:
    failures = [problem for problem in problems if problem["kind"] == "failure"]
    if any(text.casefold() in failure["message"].casefold() for failure in failures):
        return True
    if count == sum(len(failure["replicates"]) for failure in failures):
        return False
    wanted = text.casefold()
    # The message of a missing value starts with an outcome's name.
    return wanted in NO_VALUE.casefold() or "has no value" in wanted


def apply(
    connection: sa.Connection, study_id: int, selector: Selector, undo: bool, given: Mapping[str, str]
) -> list[Moved]:
    """Set aside what `find` finds, or bring it back, and enter that in the record."""
    state = studies.lock(connection, study_id)
    selected = find(connection, study_id, selector, undo)
    if not selected:
        return []
    entry = {"undo": undo, "selector": given, "author": current_author(), "revision": state.revision}
    entry["last_answer"] = studies.last_number(connection, models.candidate_set, study_id)
    entry["last_analysis"] = studies.last_number(connection, models.analysis, study_id)
    # Each discard that is undone gets an entry of its own, since two may displace evaluations with one start.
    for _, group in itertools.groupby(selected, key=lambda each: each.discard):
        moved = list(group)
        totals = {"evaluations": len(moved), "replicates": sum(each.count for each in moved)}
        number = studies.append(connection, discard, study_id, **entry, **totals)
        for each in moved:
            if not undo:
                _set_aside(connection, study_id, number, each)
                again = task.update().where(_at(task, study_id, each))
                connection.execute(again.values(state="queued", worker=None, lost=0))
            elif each.purpose is None:
                _restore_import(connection, study_id, number, each)
            else:
                _restore(connection, study_id, number, each)
    # A pool is taken to be right if its count is.
    pooled.forget(connection, study_id, {each.point for each in selected})
    if selector.imported and not undo:  # so that the same file may be imported again
        emptied = source.update().filter_by(study_id=study_id).where(source.c.number.in_(selector.imported))
        connection.execute(emptied.values(digest=f"discard {number}: " + source.c.digest))
    searched = any(each.purpose in (None, *SEARCH) for each in selected)
    studies.reopen(connection, study_id, finished=state.finished and not searched)
    return selected


def _set_aside(connection: sa.Connection, study_id: int, number: int, moved: Moved) -> Mapping[str, Any]:
    """Move one evaluation out, and return its row."""
    query = sa.select(evaluation, replicates.c.names, replicates.c.data).join_from(evaluation, replicates)
    row = dict(connection.execute(query.where(_at(evaluation, study_id, moved))).mappings().one())
    connection.execute(discarded.insert(), row | {"discard": number, "purpose": moved.purpose})
    for table in (replicates, evaluation):
        connection.execute(table.delete().where(_at(table, study_id, moved)))
    return row


def _take_back(connection: sa.Connection, study_id: int, moved: Moved) -> Mapping[str, Any]:
    ours = discarded.delete().where(_at(discarded, study_id, moved), discarded.c.discard == moved.discard)
    row = dict(connection.execute(ours.returning(discarded)).mappings().one())
    insert(connection, row)
    return row


def insert(connection: sa.Connection, row: Mapping[Any, Any]) -> None:
    """Store a discarded row as an evaluation and its raw values."""
    for table in (evaluation, replicates):
        connection.execute(table.insert(), {column.name: row[column.name] for column in table.c})


def _restore_import(connection: sa.Connection, study_id: int, number: int, moved: Moved) -> None:
    """Bring imported rows back, in place of the same rows from a file that was imported meanwhile."""
    content = _take_back(connection, study_id, moved)["entropy"]
    when = sa.select(discard.c.created).filter_by(study_id=study_id, number=moved.discard).scalar_subquery()
    lineage = sa.select(point.c.lineage).filter_by(study_id=study_id, number=moved.point).correlate(None)
    twins = sa.select(*evaluation.c["point", "start", "count", "failed", "host"]).join_from(evaluation, point)
    twins = twins.where(point.c.study_id == study_id, point.c.lineage == lineage.scalar_subquery())
    twins = twins.where(
        point.c.source.is_not(None), evaluation.c.entropy == content, evaluation.c.created > when
    )
    for twin in connection.execute(twins.where(evaluation.c.point != moved.point)).mappings().all():
        _set_aside(connection, study_id, number, Moved(**twin, purpose=None))


def _restore(connection: sa.Connection, study_id: int, number: int, moved: Moved) -> None:
    """Bring an evaluation back, in place of whatever has its replicates now: queued, running or simulated again."""
    start, end, asked = moved.start, moved.start + moved.count, studies.lock(connection, study_id).asked
    here = sa.and_(task.c.study_id == study_id, task.c.point == moved.point)
    overlapping = sa.and_(here, task.c.start < end, task.c.start + task.c.count > start)
    # A claim or a result that commits meanwhile may queue the rest of its task, which the DELETE does not see.
    while connection.scalar(sa.select(sa.exists().where(overlapping))):
        for old in connection.execute(task.delete().where(overlapping).returning(task)).mappings().all():
            old_end = old["start"] + old["count"]
            if old["purpose"] == "method":
                asked -= min(end, old_end) - max(start, old["start"])
            outside = [(low, high) for low, high in ((old["start"], start), (end, old_end)) if low < high]
            _keep_only(connection, number, dict(old), outside)
    row = _take_back(connection, study_id, moved)
    done = {name: row[name] for name in ("study_id", "point", "start", "count", "round", "purpose")}
    connection.execute(task.insert(), done | {"state": "done", "lost": 0})
    studies.update(connection, study_id, asked=asked + moved.count * (moved.purpose == "method"))


def _keep_only(
    connection: sa.Connection, number: int, old: dict[str, Any], ranges: Sequence[tuple[int, int]]
) -> None:
    """Put back these ranges of a deleted task, with their part of its evaluation."""
    is_done = old["state"] == "done"
    state = {} if is_done else {"state": "queued", "worker": None, "error": None}
    for low, high in ranges:
        connection.execute(task.insert(), old | state | {"start": low, "count": high - low})
    if not is_done:
        return
    displaced = Moved(old["point"], old["start"], old["count"], 0, "", old["purpose"])
    row = _set_aside(connection, old["study_id"], number, displaced)
    for low, high in ranges:
        batch = evaluations.decode(*(row[name] for name in ("start", "count", "problems", "names", "data")))
        seconds = row["seconds"] * (high - low) / row["count"]
        part = Evaluation(evaluations.part_of(batch, low, high), row["entropy"], row["host"], seconds)
        insert(connection, {**row, **part.rows[0], **part.rows[1], "start": low})


def behind_answer(connection: sa.Connection, study_id: int, number: int) -> int:
    """The replicates that were evidence when a candidate set was made, and are set aside now."""
    sets, fit = models.candidate_set, models.fit
    planned = sa.select(fit.c.round).join_from(sets, fit).where(fit.c.planned, fit.c.study_id == study_id)
    seen = connection.scalar(planned.where(sets.c.number == number))  # later rounds ran ahead of that plan
    aside = _behind(connection, study_id, sets, number, discard.c.last_answer, EVER if seen is None else seen)
    return sum(count for (_, purpose), count in aside.items() if purpose in (None, *SEARCH))


def latest(connection: sa.Connection, study_id: int, kind: str) -> int:
    """The number of the last discard that holds replicates which this kind of check may use, or 0."""
    query = sa.select(sa.func.max(discarded.c.discard)).filter_by(study_id=study_id)
    return connection.scalar(query if kind == SWEEP else query.filter_by(purpose=kind)) or 0


def require_none_since(connection: sa.Connection, study_id: int, kind: str, last: int) -> None:
    """A discard sets aside only the checks that are already stored, so one that it overtook is refused."""
    studies.lock(connection, study_id)
    if latest(connection, study_id, kind) != last:
        raise DiscardedError


def behind_analysis(
    connection: sa.Connection, study_id: int, number: int, design: Design | None = None
) -> int:
    """The same for a check, such as `verify`, at one design or at any."""
    kind = connection.scalar(sa.select(models.analysis.c.kind).filter_by(study_id=study_id, number=number))
    purposes = (kind, None, *SEARCH) if kind == SWEEP else (kind,)  # a table of sizes uses the search's too
    aside = _behind(connection, study_id, models.analysis, number, discard.c.last_analysis, EVER)
    designs = sa.select(point.c.design).filter_by(study_id=study_id)
    return sum(
        count
        for (at, purpose), count in aside.items()
        if purpose in purposes and design in (None, connection.scalar(designs.filter_by(number=at)))
    )


def _behind(
    connection: sa.Connection, study_id: int, table: sa.Table, number: int, last: sa.Column[int], round_: int
) -> Mapping[tuple[int, str | None], int]:
    """Replicates up to a round, by point and purpose. Each counts once, however often it was set aside."""
    if not connection.scalar(sa.select(sa.exists().where(discard.c.study_id == study_id, last >= number))):
        return {}
    made = sa.select(table.c.created, models.simulator.c.lineage).join_from(table, models.revision)
    made = made.join_from(models.revision, models.simulator).where(table.c.study_id == study_id)
    created, lineage = connection.execute(made.where(table.c.number == number)).one()
    query = sa.select(*discarded.c["point", "purpose", "start", "count"]).where(discarded.c.round <= round_)
    query = query.join_from(discarded, discard).join_from(discarded, point).where(point.c.lineage == lineage)
    query = query.where(discard.c.study_id == study_id, last >= number, discarded.c.created <= created)
    totals: Counter[tuple[int, str | None]] = Counter()
    ends: dict[int, int] = {}
    for at, purpose, start, count in connection.execute(query.order_by(discarded.c.start)):
        low = max(start, ends.get(at, start))
        ends[at] = max(low, start + count)
        totals[at, purpose] += ends[at] - low
    return totals
