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
from simsize.methods.diagnosis import diagnosed, failure_caution, with_failures, without_failures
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
        evidence = gather(database, snapshot, last_round=state.round if ahead else EVER)
    total = max(state.budget, evidence.tally.replicates + evidence.tally.imported)
    points = points_in(question) if is_table(question) else 1
    sharing = f", which {points:,} designs and scenarios share" if is_table(question) else ""
    require_support(question, total // points, f"the budget{sharing}")
    spent = state.asked if ahead else snapshot.spent
    left = max(0, state.budget - spent)
    check_evidence(question, evidence, exhausted=not (min(left, most) or ahead))
    previous = database.read(answers.latest_fit, state.id, planned=True)
    usable = previous and (previous[0].method, previous[0].basis) == (question.method, snapshot.basis)
    history = History(question, evidence.points, previous[1] if previous and usable else None)
    allowance = Allowance(spent + min(left, most), spent, state.seed, snapshot.simulator.block, ahead)
    with method_of(snapshot) as method:

        def answer_from(other: History) -> Answer:
            return method.plan(other.question, other, replace(allowance, budget=allowance.spent)).answer

        step = method.plan(question, history, allowance)
        answer, tally = step.answer, evidence.tally
        if not step.requests:
            answer = diagnosed(history, answer, lambda other: with_failures(other, answer_from(other)))
            dropped = without_failures(history, tally)
            if dropped and (caution := failure_caution(question, answer, answer_from(dropped), tally)):
                answer = replace(answer, cautions=(*answer.cautions, caution))
    answer = with_failures(history, answer)
    orders = []
    for asked in (request for request in step.requests if request.replicates > 0):
        design = question.design(asked.design)
        values = question.scenario(asked.scenario).at(asked.assumptions)
        counts = int(asked.replicates), int(asked.ahead)
        orders.append(Order(design, asked.scenario, values, asked.stream, *counts))
    if sum(order.replicates for order in orders) > allowance.left:
        raise RunError(
            f"The {question.method} method asked for more than the budget. This is a fault in simsize."
        )
    finished = most >= left and not (orders or ahead or snapshot.backlog.open(SEARCH))
    revision, is_final = snapshot.revision.number, not orders
    candidates = CandidateSet(revision, answer, tally, spent - ahead, state.budget, is_final)
    return Plan(snapshot, evidence, candidates, step.fit, orders, finished, time.monotonic() - began)
