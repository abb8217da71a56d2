"""The queue. A task is a range of replicates at a point: queued, running, done or failed.

A round is queued as one task for each request, and each worker cuts off the piece that it wants when it
claims. So pieces suit that worker's speed, and a worker that joins late finds work.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import sqlalchemy as sa

from simsize.evidence.batches import Job, without_output
from simsize.evidence.ledger import Backlog, Order, Purpose, StudyState, Task
from simsize.store import evaluations, points, studies, workers
from simsize.store.evaluations import Evaluation
from simsize.store.models import study, task

EVERY_PURPOSE: tuple[Purpose, ...] = get_args(Purpose)
UNFINISHED = ("queued", "running", "failed")

_OURS = task.c.study_id == sa.bindparam("study")
_THIS = sa.and_(_OURS, task.c.point == sa.bindparam("at"), task.c.start == sa.bindparam("first"))
_RESIZE = task.update().where(_THIS).values(count=sa.bindparam("size"))
_FINISH = (
    task.update()
    .where(_THIS, task.c.state != "done")
    .values(state="done", error=None)
    .returning(task.c.count, task.c.round, task.c.purpose)
)
_GIVEN_UP = (
    sa.select(task.c.error, task.c.point, task.c.start)
    .where(_OURS, task.c.state == "failed", task.c.error.is_not(None))
    .order_by(task.c.round, task.c.point, task.c.start)
)
# A query for each state. With IN or OR, a plan made while the table was small goes on to read every done task.
_BACKLOG = sa.union_all(
    *(
        sa.select(task.c.state, task.c.purpose, sa.func.sum(task.c.count))
        .where(_OURS, task.c.state == sa.literal_column(f"'{state}'"))
        .group_by(task.c.state, task.c.purpose)
        for state in UNFINISHED
    )
)


def _claim_statement() -> sa.Executable:
    """One atomic claim. The subquery is scalar: under IN, PostgreSQL may run it again and take more rows."""
    first, purpose = task.alias("first"), sa.bindparam("only", type_=sa.Text)
    may_work = sa.exists().where(
        study.c.id == sa.bindparam("study"), study.c.simulator == sa.bindparam("version"), ~study.c.paused
    )
    head = (
        sa.select(first.c.point, first.c.start)
        .where(first.c.study_id == sa.bindparam("study"), first.c.state == sa.literal_column("'queued'"))
        .where(first.c.purpose == sa.func.coalesce(purpose, first.c.purpose), may_work)
        .order_by(first.c.round, first.c.point, first.c.start)
        .limit(sa.literal_column("1"))
        .with_for_update(skip_locked=True, of=first)
    )
    return (
        task.update()
        .where(_OURS, sa.tuple_(task.c.point, task.c.start) == head.scalar_subquery())
        .values(state="running", worker=sa.bindparam("token"))
        .returning(task.c.point, task.c.start, task.c.lost, task.c.count, task.c.round, task.c.purpose)
    )


_CLAIM = _claim_statement()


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
    for chunk in points.chunks(sorted(set(numbers))):
        query = sa.select(task.c.point, task.c.start, task.c.count).where(_OURS, task.c.point.in_(chunk))
        for number, start, count in connection.execute(query, {"study": study_id}):
            taken[number].append((start, count))
    rows = []
    for number, order in zip(numbers, orders, strict=True):
        gaps = list(_gaps(taken[number], order.replicates))
        if top_up:
            gaps = [
                (start, min(n, order.replicates - start)) for start, n in gaps if start < order.replicates
            ]
        for start, count in gaps:
            taken[number].append((start, count))
            rows.append(_row(study_id, number, start, count, state.round, purpose))
    if rows:
        connection.execute(task.insert(), rows)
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


def _row(study_id: int, point: int, start: int, count: int, round_: int, purpose: str) -> dict[str, Any]:
    place = {"study_id": study_id, "point": point, "start": start, "count": count}
    return place | {"round": round_, "purpose": purpose, "state": "queued", "lost": 0}


def _cut(
    connection: sa.Connection, study_id: int, point: int, start: int, keep: int, rest: Sequence[Any]
) -> None:
    """Shorten a task to `keep` replicates and queue the others. `rest` is its count, round and purpose."""
    count, round_, purpose = rest
    if keep < count:
        connection.execute(_RESIZE, {"study": study_id, "at": point, "first": start, "size": keep})
        connection.execute(task.insert(), _row(study_id, point, start + keep, count - keep, round_, purpose))


def claim(
    connection: sa.Connection,
    state: StudyState,
    token: str,
    most: int,
    block: int = 1,
    only: Purpose | None = None,
) -> Task | None:
    """Take about `most` replicates, ending on a block's edge. `token` is the worker's id, and names its lease.

    Nothing is given while the study is paused, or once its simulator is no longer `state.simulator`.
    """
    bound = {"study": state.id, "version": state.simulator, "token": token, "only": only}
    row = connection.execute(_CLAIM, bound).first()
    if row is None:
        return None
    point, start, lost, keep = row[:4]
    if keep > most and not lost:  # a lost task keeps its size, so that a late result for it counts in full
        keep = min(keep, max((start + most) // block, start // block + 1) * block - start)
        _cut(connection, state.id, point, start, keep, row[3:])
    return Task(point, points.job_at(connection, state, point, start, keep))


def complete(
    connection: sa.Connection, state: StudyState, token: str, point: int, result: Evaluation
) -> bool:
    """Store a result and finish its task; whatever it did not reach is queued again.

    Results do not depend on who ran them, so the first one wins, even if its lease has lapsed. False says
    that the task was already done or withdrawn, and that nothing changed.
    """
    start = result.batch.start
    row = connection.execute(_FINISH, {"study": state.id, "at": point, "first": start}).first()
    if row is None:
        return False
    if result.batch.count > row[0]:  # claimed again meanwhile, and cut shorter
        result = result.first(row[0])
    _cut(connection, state.id, point, start, result.batch.count, row)
    evaluations.add(connection, state.id, state.simulator, row[1], [(point, result)])
    workers.credit(connection, state.id, token, result)
    return True


def fail(connection: sa.Connection, study_id: int, token: str, failed: Task, error: str) -> None:
    """Give a task up, with the rest that is queued at its point, until the next `run`."""
    held = sa.and_(task.c.start == failed.job.start, task.c.state == "running", task.c.worker == token)
    here = task.update().where(task.c.study_id == study_id, task.c.point == failed.point)
    if connection.execute(here.where(held).values(state="failed", error=without_output(error))).rowcount:
        connection.execute(here.where(task.c.state == "queued").values(state="failed"))


def errors(
    connection: sa.Connection, study_id: int, purposes: Sequence[Purpose] = EVERY_PURPOSE
) -> list[str]:
    """Why tasks were given up."""
    return list(connection.scalars(_GIVEN_UP.where(task.c.purpose.in_(purposes)), {"study": study_id}))


def first_failed(connection: sa.Connection, state: StudyState) -> Job | None:
    """The start of the first task that was given up."""
    row = connection.execute(_GIVEN_UP, {"study": state.id}).first()
    return points.job_at(connection, state, row.point, row.start, 1) if row else None


def retry_failed(connection: sa.Connection, study_id: int, purposes: Sequence[Purpose]) -> None:
    failed = task.update().where(task.c.study_id == study_id, task.c.state == "failed")
    connection.execute(failed.where(task.c.purpose.in_(purposes)).values(state="queued", error=None))


def withdraw(
    connection: sa.Connection,
    study_id: int,
    states: Sequence[str],
    purposes: Sequence[Purpose] = EVERY_PURPOSE,
) -> None:
    """Delete unfinished tasks, and give their replicates back to the budget."""
    asked = studies.lock(connection, study_id).asked
    doomed = sa.and_(task.c.study_id == study_id, task.c.state.in_(states), task.c.purpose.in_(purposes))
    doomed &= task.c.state != "done"
    # A claim or a result that commits meanwhile may queue the rest of its task, which the DELETE does not see.
    while connection.scalar(sa.select(sa.exists().where(doomed))):
        rows = connection.execute(task.delete().where(doomed).returning(task.c.purpose, task.c.count))
        asked -= sum(count for purpose, count in rows if purpose == "method")
    studies.update(connection, study_id, asked=asked)


def backlog(connection: sa.Connection, study_id: int) -> Backlog:
    """It reads only unfinished tasks, so its cost does not grow with the history."""
    counts: dict[str, dict[str, int]] = {state: {} for state in UNFINISHED}
    for state, purpose, count in connection.execute(_BACKLOG, {"study": study_id}):
        counts[state][purpose] = int(count)
    return Backlog(**counts, slots=workers.live_slots(connection, study_id))


def simulated(connection: sa.Connection, study_id: int) -> dict[str, int]:
    """The replicates of all finished tasks, by purpose."""
    query = sa.select(task.c.purpose, sa.func.sum(task.c.count)).where(_OURS, task.c.state == "done")
    rows = connection.execute(query.group_by(task.c.purpose), {"study": study_id})
    return {purpose: int(count) for purpose, count in rows}


def progress(connection: sa.Connection, study_id: int) -> tuple[StudyState, Backlog]:
    return studies.state(connection, study_id), backlog(connection, study_id)
