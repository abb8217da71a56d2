"""The queue. A task is a range of replicates at a point: queued, running, done or failed.

A round is queued as one task for each request, and each worker cuts off the piece that it wants when it
claims. So pieces suit that worker's speed, and a worker that joins late finds work.

The replicates that a request marks as `ahead` are queued under the number of the round after their own. They are
therefore claimed last, and a task or an evaluation is ahead for as long as its round is beyond the study's.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, get_args

import sqlalchemy as sa

from simsize.evidence.batches import Job, without_output
from simsize.evidence.ledger import Backlog, Order, Purpose, StudyState, Task
from simsize.store import evaluations, points, studies, workers
from simsize.store.evaluations import Evaluation
from simsize.store.models import among, point, scenario, study, task

Purposes = Sequence[Purpose]
EVERY_PURPOSE: tuple[Purpose, ...] = get_args(Purpose)
UNFINISHED = ("queued", "running", "failed")

_OURS = task.c.study_id == sa.bindparam("study")
_THIS = sa.and_(_OURS, task.c.point == sa.bindparam("at"), task.c.start == sa.bindparam("first"))
_TAKE = (
    task.update()
    .where(_THIS)
    .values(state="running", worker=sa.bindparam("token"), count=sa.bindparam("size"))
)
_ADD = task.insert()
_RESIZE = task.update().where(_THIS).values(count=sa.bindparam("size"))
_FINISH = (
    task.update()
    .where(_THIS, task.c.state != "done")
    .values(state="done", error=None)
    .returning(*task.c["study_id", "point", "count", "round", "purpose"])
)
_GIVEN_UP = (
    sa.select(task.c.error, task.c.point, task.c.start)
    .where(_OURS, task.c.state == "failed", task.c.error.is_not(None))
    .order_by(task.c.round, task.c.point, task.c.start)
)
# A query for each state. With IN or OR, a plan made while the table was small goes on to read every done task.
_BACKLOG = sa.union_all(
    *(
        sa.select(task.c.state, task.c.purpose, task.c.round, sa.func.sum(task.c.count))
        .where(_OURS, task.c.state == sa.literal_column(f"'{state}'"))
        .group_by(task.c.state, task.c.round, task.c.purpose)
        for state in UNFINISHED
    )
)
# The first queued tasks stay locked, and another claim passes over them.
_MAY_WORK = sa.exists().where(
    study.c.id == sa.bindparam("study"), study.c.simulator == sa.bindparam("version"), ~study.c.paused
)
_HEAD = (
    sa.select(*task.c["study_id", "point", "start", "count", "round", "purpose", "lost"])
    .where(_OURS, task.c.state == sa.literal_column("'queued'"))
    .where(task.c.purpose == sa.func.coalesce(sa.bindparam("only", type_=sa.Text), task.c.purpose), _MAY_WORK)
    .order_by(task.c.round, task.c.point, task.c.start)
    .limit(sa.bindparam("tasks"))
    .with_for_update(skip_locked=True, of=task)
    .subquery()
)
_FIRST_IN_LINE = (
    sa.select(_HEAD, point.c.design, point.c.stream, scenario.c.assumptions)
    .join_from(_HEAD, point, sa.and_(point.c.study_id == _HEAD.c.study_id, point.c.number == _HEAD.c.point))
    .join_from(point, scenario)
    .order_by(_HEAD.c.round, _HEAD.c.point, _HEAD.c.start)
)


def add(
    connection: sa.Connection,
    study_id: int,
    lineage: int,
    orders: Sequence[Order],
    purpose: Purpose,
    *,
    top_up: bool = False,
) -> list[int]:
    """Queue each order at the lowest replicates that no task has. Returns the orders' points.

    With `top_up`, an order asks for the first so many replicates at its point, so that ordering twice adds nothing.
    """
    state = studies.lock(connection, study_id)
    numbers = points.number_orders(connection, study_id, lineage, orders)
    taken: dict[int, list[tuple[int, int]]] = defaultdict(list)
    query = sa.select(*task.c["point", "start", "count"]).where(_OURS, among(task.c.point, numbers))
    for number, start, count in connection.execute(query, {"study": study_id}):
        taken[number].append((start, count))
    rows = []
    # Scenarios may share a point, where the replicates that the next plan sees must have no gap.
    awaited = [order.replicates - order.ahead for order in orders]
    for round_, counts in enumerate((awaited, [order.ahead for order in orders]), state.round):
        for number, wanted in zip(numbers, counts, strict=True):
            gaps = list(_gaps(taken[number], wanted))
            if top_up:
                gaps = [(start, min(count, wanted - start)) for start, count in gaps if start < wanted]
            taken[number] += gaps
            like = {"study_id": study_id, "point": number, "round": round_, "purpose": purpose}
            rows += [_row(like, start, count) for start, count in gaps]
    if rows:
        connection.execute(_ADD, rows)
    if purpose == "method":
        studies.update(connection, study_id, asked=state.asked + sum(row["count"] for row in rows))
    return numbers


def _gaps(taken: list[tuple[int, int]], wanted: int) -> Iterator[tuple[int, int]]:
    position = 0
    for start, count in sorted(taken):
        if (size := min(wanted, start - position)) > 0:
            yield position, size
            wanted -= size
        position = start + count
    if wanted > 0:
        yield position, wanted


def _row(like: Mapping[Any, Any], start: int, count: int) -> dict[str, Any]:
    """A queued task with the study, point, round and purpose of `like`."""
    row = {name: like[name] for name in ("study_id", "point", "round", "purpose")}
    return row | {"start": start, "count": count, "state": "queued", "worker": None, "lost": 0}


def claim(
    connection: sa.Connection,
    state: StudyState,
    token: str,
    most: int,
    block: int = 1,
    only: Purpose | None = None,
    slots: int = 1,
    spare: int = 0,
) -> list[Task]:
    """Take a task of about `most` replicates for each of so many `slots`. `token` is the worker's id.

    A task is cut at a block's edge. If they are short, up to `spare` more make up the replicates. Nothing is given
    while the study is paused, or once its simulator is no longer `state.simulator`.
    """
    bound = {"study": state.id, "version": state.simulator, "only": only, "tasks": slots + spare}
    claimed: list[Task] = []
    taken, cut_off, wanted = [], [], most * slots
    for row in connection.execute(_FIRST_IN_LINE, bound).mappings().all():
        start, end = row["start"], row["start"] + row["count"]
        while start < end and len(claimed) < slots + spare:
            count = end - start
            # A lost task keeps its size, so that a late result counts in full.
            if count > most and not row["lost"]:
                count = min(count, max((start + most) // block, start // block + 1) * block - start)
            if len(claimed) >= slots and count > wanted:
                break
            if start == row["start"]:
                this = {"study": state.id, "at": row["point"], "first": start}
                taken.append(this | {"size": count, "token": token})
            else:
                cut_off.append(_row(row, start, count) | {"state": "running", "worker": token})
            job = Job(row["design"], row["assumptions"], state.seed, start, count, row["stream"])
            claimed.append(Task(row["point"], job, row["round"]))
            start, wanted = start + count, wanted - count
        if start < end:
            if start > row["start"]:
                cut_off.append(_row(row, start, end - start))
            break
    for statement, rows in ((_TAKE, taken), (_ADD, cut_off)):
        if rows:
            connection.execute(statement, rows)
    return claimed


def release(connection: sa.Connection, study_id: int, token: str, unstarted: Iterable[Task]) -> None:
    """Queue tasks again that a worker has claimed, and will not run."""
    held = task.update().where(_THIS, task.c.state == "running", task.c.worker == token)
    places = [{"study": study_id, "at": each.point, "first": each.job.start} for each in unstarted]
    connection.execute(held.values(state="queued", worker=None), places)


def complete(
    connection: sa.Connection, state: StudyState, token: str, results: Sequence[tuple[int, Evaluation]]
) -> int:
    """Store results, each at its point's number, and finish their tasks. What one did not reach is queued again.

    Results do not depend on who ran them, so the first one wins, even if its lease has lapsed. One whose task is
    already done or withdrawn changes nothing. Returns how many were stored.
    """
    by_round = defaultdict(list)
    for number, result in results:
        start, count = result.batch.start, result.batch.count
        this = {"study": state.id, "at": number, "first": start}
        row = connection.execute(_FINISH, this).mappings().first()
        if row is None:
            continue
        if count < row["count"]:
            connection.execute(_RESIZE, this | {"size": count})
            connection.execute(_ADD, _row(row, start + count, row["count"] - count))
        was_cut = count > row["count"]  # by another claim meanwhile
        by_round[row["round"]].append((number, result.first(row["count"]) if was_cut else result))
    for round_, stored in by_round.items():
        evaluations.add(connection, state, round_, stored)
        workers.credit(connection, state.id, token, [result for _, result in stored])
    return sum(map(len, by_round.values()))


def fail(connection: sa.Connection, study_id: int, token: str, failed: Task, error: str) -> None:
    """Give a task up, with the rest that is queued at its point, until the next `run`."""
    held = sa.and_(task.c.start == failed.job.start, task.c.state == "running", task.c.worker == token)
    here = task.update().where(task.c.study_id == study_id, task.c.point == failed.point)
    if connection.execute(here.where(held).values(state="failed", error=without_output(error))).rowcount:
        connection.execute(here.where(task.c.state == "queued").values(state="failed"))


def errors(connection: sa.Connection, study_id: int, purposes: Purposes = EVERY_PURPOSE) -> list[str]:
    """Why tasks were given up."""
    return list(connection.scalars(_GIVEN_UP.where(task.c.purpose.in_(purposes)), {"study": study_id}))


def first_failed(connection: sa.Connection, state: StudyState) -> Job | None:
    """The start of the first task that was given up."""
    row = connection.execute(_GIVEN_UP, {"study": state.id}).first()
    return points.job_at(connection, state, row.point, row.start, 1) if row else None


def retry_failed(connection: sa.Connection, study_id: int, purposes: Purposes) -> None:
    failed = task.update().where(task.c.study_id == study_id, task.c.state == "failed")
    connection.execute(failed.where(task.c.purpose.in_(purposes)).values(state="queued", error=None))


def withdraw(
    connection: sa.Connection, study_id: int, states: Sequence[str], purposes: Purposes = EVERY_PURPOSE
) -> None:
    """Delete unfinished tasks, and give their replicates back to the budget."""
    asked = studies.lock(connection, study_id).asked
    doomed = sa.and_(task.c.study_id == study_id, task.c.state.in_(states), task.c.purpose.in_(purposes))
    # A claim or a result that commits meanwhile may queue the rest of its task, which the DELETE does not see.
    while connection.scalar(sa.select(sa.exists().where(doomed))):
        rows = connection.execute(task.delete().where(doomed).returning(task.c.purpose, task.c.count))
        asked -= sum(count for purpose, count in rows if purpose == "method")
    studies.update(connection, study_id, asked=asked)


def ahead(connection: sa.Connection, state: StudyState) -> int:
    """The replicates that the next plan does not see, whether or not they have been run."""
    query = sa.select(sa.func.sum(task.c.count)).where(_OURS, task.c.round > state.round)
    query = query.where(task.c.state.in_([*UNFINISHED, "done"]))  # so that the index serves
    return int(connection.scalar(query, {"study": state.id}) or 0)


def simulated(connection: sa.Connection, study_id: int) -> dict[str, int]:
    """The replicates of all finished tasks, by purpose."""
    query = sa.select(task.c.purpose, sa.func.sum(task.c.count)).where(_OURS, task.c.state == "done")
    rows = connection.execute(query.group_by(task.c.purpose), {"study": study_id})
    return {purpose: int(count) for purpose, count in rows}


def progress(connection: sa.Connection, study_id: int) -> tuple[StudyState, Backlog]:
    """It reads only unfinished tasks, so its cost does not grow with the history."""
    now, open_ahead = studies.state(connection, study_id), 0
    counts: dict[str, dict[str, int]] = {state: {} for state in UNFINISHED}
    for state, purpose, round_, count in connection.execute(_BACKLOG, {"study": study_id}):
        counts[state][purpose] = counts[state].get(purpose, 0) + int(count)
        if round_ > now.round and state != "failed":
            open_ahead += int(count)
    return now, Backlog(**counts, slots=workers.live_slots(connection, study_id), ahead=open_ahead)
