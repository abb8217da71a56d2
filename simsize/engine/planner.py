"""Putting the stored evidence before a method."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

from threadpoolctl import ThreadpoolController

from simsize import methods
from simsize.engine.returned import check_evidence
from simsize.errors import RunError
from simsize.evidence.history import History
from simsize.evidence.ledger import SEARCH, CandidateSet, Order
from simsize.methods.diagnosis import diagnosed
from simsize.methods.failures import failure_caution, with_failures, without_failures
from simsize.question.grid import is_table, points_in
from simsize.question.statistics import require_support
from simsize.records import Allowance, Answer
from simsize.store import answers
from simsize.store.database import Database
from simsize.store.evaluations import EVER
from simsize.store.pooled import Evidence, gather
from simsize.store.rounds import Plan
from simsize.store.snapshots import StudySnapshot


@contextmanager
def method_of(snapshot: StudySnapshot) -> Iterator[methods.Method]:
    """The method, on one thread: sums in linear algebra would otherwise round by the number of cores."""
    method = methods.load(snapshot.question.method)
    with _libraries(len(sys.modules)).limit(limits=1):
        yield method


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only when more `modules` have been imported."""
    return ThreadpoolController()


def evidence_for(database: Database, snapshot: StudySnapshot, last_round: int = EVER) -> Evidence:
    return gather(database, snapshot, last_round=last_round)


def plan(
    database: Database, snapshot: StudySnapshot, most: int, evidence: Evidence | None = None, ahead: int = 0
) -> Plan:
    """The next round, for a study that may spend `most` further replicates. With 0, only the answer.

    Nothing is stored. `evidence` may be passed to ask several questions that differ only in their thresholds.
    Given the replicates that run `ahead` of the round, the plan does not see them, and is never the last.
    """
    began, question, state = time.monotonic(), snapshot.question, snapshot.state
    # A quantile's threshold defines an outcome.
    if evidence is None or evidence.outcomes != question.outcomes:
        evidence = evidence_for(database, snapshot, state.round if ahead else EVER)
    total = max(state.budget, evidence.tally.replicates + evidence.tally.imported)
    if is_table(question):
        points = points_in(question)
        require_support(
            question, total // points, f"the budget, which {points:,} designs and scenarios share"
        )
    else:
        require_support(question, total, "the budget")
    spent = state.asked if ahead else snapshot.spent
    left = max(0, state.budget - spent)
    check_evidence(question, evidence, exhausted=not (min(left, most) or ahead))
    previous = database.read(answers.latest_fit, state.id, planned=True)
    usable = previous and (previous[0].method, previous[0].basis) == (question.method, snapshot.basis)
    history = History(question, evidence.points, previous[1] if previous and usable else None)
    allowance = Allowance(spent + min(left, most), spent, state.seed, snapshot.simulator.block, ahead)
    with method_of(snapshot) as method:

        def answer_from(other: History) -> Answer:
            answer = method.plan(other.question, other, replace(allowance, budget=allowance.spent)).answer
            return with_failures(other, answer)

        step = method.plan(question, history, allowance)
        if not step.requests:
            step = replace(step, answer=diagnosed(history, step.answer, answer_from))
        if not step.requests and (dropped := without_failures(history, evidence.tally)):
            other = method.plan(dropped.question, dropped, replace(allowance, budget=allowance.spent)).answer
            if caution := failure_caution(question, step.answer, other, evidence.tally):
                step = replace(step, answer=replace(step.answer, cautions=(*step.answer.cautions, caution)))
    step = replace(step, answer=with_failures(history, step.answer))
    orders = [
        Order(
            question.design(r.design),
            r.scenario,
            question.scenario(r.scenario).at(r.assumptions),
            r.stream,
            int(r.replicates),
            int(r.ahead),
        )
        for r in step.requests
        if r.replicates > 0
    ]
    if sum(order.replicates for order in orders) > allowance.left:
        raise RunError(
            f"The {question.method} method asked for more than the budget. This is a fault in simsize."
        )
    finished = most >= left and not (orders or ahead or snapshot.backlog.open(SEARCH))
    candidates = CandidateSet(
        snapshot.revision.number, step.answer, evidence.tally, spent - ahead, state.budget, not orders
    )
    return Plan(snapshot, evidence, candidates, step.fit, orders, finished, time.monotonic() - began)
