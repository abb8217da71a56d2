"""The transactions that move a study on: a planned round, a revision, a new budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from simsize.evidence.ledger import SEARCH, CandidateSet, Order, StudyState
from simsize.records import Fit
from simsize.store import answers, models, pooled, queue, studies
from simsize.store.pooled import Evidence
from simsize.store.snapshots import StudySnapshot


@dataclass(frozen=True)
class Plan:
    """A method's step, ready to store. `finished` says that it has nothing more to ask for."""

    snapshot: StudySnapshot
    evidence: Evidence
    candidates: CandidateSet
    fit: Fit | None
    orders: Sequence[Order]
    finished: bool
    seconds: float


def commit(connection: sa.Connection, plan: Plan) -> CandidateSet | None:
    """Store the fit and the candidate set, and queue the next round. None if the study has changed meanwhile."""
    state = studies.lock(connection, plan.snapshot.state.id)
    if state.epoch != plan.snapshot.state.epoch:
        return None
    return _store(connection, plan)


def _store(connection: sa.Connection, plan: Plan) -> CandidateSet:
    snapshot, state, candidates = plan.snapshot, plan.snapshot.state, plan.candidates
    pooled.save(connection, state.id, plan.evidence.stale)
    if plan.fit is not None:
        seen = {entry.number: entry.pool.replicates for entry in plan.evidence.entries}
        row = {"revision": candidates.revision, "round": state.round, "method": snapshot.question.method}
        row |= {"basis": snapshot.basis, "planned": bool(plan.orders), "replicates": sum(seen.values())}
        number = studies.append(connection, models.fit, state.id, seen=seen, **row, **vars(plan.fit))
        candidates = replace(candidates, fit=number)
    round_, seconds = state.round + bool(plan.orders), state.planning_seconds + plan.seconds
    studies.reopen(
        connection, state.id, finished=plan.finished, planner=None, round=round_, planning_seconds=seconds
    )
    queue.add(connection, state.id, snapshot.simulator.lineage, plan.orders, "method")
    return answers.add_set(connection, state.id, candidates)


def await_all(connection: sa.Connection, planned: StudyState) -> None:
    """Begin a round with nothing new in it, so that the next plan waits for what runs ahead, and sees it."""
    if studies.lock(connection, planned.id).epoch == planned.epoch:
        studies.reopen(connection, planned.id, planner=None, round=planned.round + 1)


def enqueue(connection: sa.Connection, snapshot: StudySnapshot, orders: Sequence[Order]) -> None:
    """Queue a user's own points. The method sees them once they are done."""
    queue.add(connection, snapshot.state.id, snapshot.simulator.lineage, orders, "user")
    studies.reopen(connection, snapshot.state.id)


def _enter(connection: sa.Connection, old: StudySnapshot, new: StudySnapshot) -> None:
    """Store a revision. Work that is queued goes on, unless its results could no longer be used."""
    study_id = old.state.id
    if new.simulator.number != old.simulator.number:
        studies.add_simulator(connection, study_id, new.simulator)
    studies.add_revision(connection, study_id, new.revision)
    if new.simulator.lineage != old.simulator.lineage:
        queue.withdraw(connection, study_id, queue.UNFINISHED)
    elif new.inputs != old.inputs:
        queue.withdraw(connection, study_id, ("queued", "failed"))
    else:  # a task that fails, or takes too long, may lie just where the revision no longer looks
        queue.withdraw(connection, study_id, ("failed",))
        if new.region != old.region:
            queue.withdraw(connection, study_id, ("queued",), ("method",))
    # A method counts on what runs ahead. That may now be no evidence, or hidden from a method that never asked for it.
    if (new.inputs, new.question.method) != (old.inputs, old.question.method):
        state = studies.state(connection, study_id)
        if queue.ahead(connection, state):
            studies.update(connection, study_id, round=state.round + 1)


def revise(connection: sa.Connection, old: StudySnapshot, plan: Plan) -> CandidateSet | None:
    """Store a revision with its answer, and any larger budget that it has. None if another revision came first.

    Rounds that were planned meanwhile do not stand in its way, or a quick study could never be revised.
    """
    state = studies.lock(connection, old.state.id)
    if state.revision != old.state.revision:
        return None
    _enter(connection, old, plan.snapshot)
    if (budget := plan.snapshot.state.budget) > state.budget == old.state.budget:
        studies.update(connection, state.id, budget=budget)
        studies.record_run(connection, state.id, state.budget, "")
    finished = plan.finished and state.epoch == old.state.epoch
    if state.epoch != old.state.epoch:  # a discard may have outdated these pools, and left their counts right
        plan = replace(plan, evidence=replace(plan.evidence, stale={}))
    snapshot = replace(plan.snapshot, state=studies.state(connection, state.id))
    return _store(connection, replace(plan, snapshot=snapshot, finished=finished))


def apply_file(
    connection: sa.Connection,
    old: StudySnapshot,
    new: StudySnapshot | None,
    budget: int,
    file: Mapping[str, Any],
    note: str = "",
) -> bool:
    """What `run` brings: perhaps a revision, the total budget, the study's `file_...` columns, and a note.

    False if someone else changed the revision or the budget first.
    """
    state = studies.lock(connection, old.state.id)
    if (state.revision, state.budget) != (old.state.revision, old.state.budget):
        return False
    if new is not None:
        _enter(connection, old, new)
    if budget != state.budget:
        studies.reopen(connection, state.id, budget=budget)
        if budget < state.asked:
            queue.withdraw(connection, state.id, queue.UNFINISHED, ("method",))
    if file:
        studies.update(connection, state.id, **file)
    queue.retry_failed(connection, state.id, SEARCH)
    studies.record_run(connection, state.id, state.budget, note)
    return True
