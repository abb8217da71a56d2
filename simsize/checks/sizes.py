"""`sweep --vary`: the required sizes under other assumptions, from replicates that the whole table shares.

Two kinds of stored analysis make it resumable. A `sweep-round` has the orders of one round, so a command that
was stopped finishes that round and goes on as it would have, and commands that run at once share their rounds.
A `sweep` has a finished table, with the share of the replicates that each of its cells was given: a later table
pays only for what its cells still lack.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import sqlalchemy as sa
from threadpoolctl import threadpool_limits

from simsize.answers.assessor import Assessor
from simsize.checks.fresh import gather, sampling
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.evidence.ledger import Order
from simsize.methods import adaptive
from simsize.question.kinds import KINDS
from simsize.question.statistics import quantiles_in, require_support
from simsize.question.values import as_stored, digest
from simsize.records import MAIN, SWEEP, Allowance, Request
from simsize.running.work import WorkerOptions
from simsize.store import answers, discards, pooled, studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.study.variations import TableCell, cells_of, question_key
from simsize.views.answer import entries_of
from simsize.views.checked import SizeTable

ROUND = "sweep-round"


def size_table(
    study: StoredStudy,
    vary: Mapping[str, Any],
    thresholds: Mapping[str, Any],
    replicates: int | None,
    worker_options: WorkerOptions,
) -> SizeTable:
    """Simulate what the table lacks, answer each of its cells, and store the result."""
    snapshot = study.snapshot()
    if KINDS[snapshot.question.kind].entries != "objectives" or not snapshot.question.terms:
        raise InputError(
            f"A table of sizes needs a search with something to simulate, and {study.name} is none. "
            "Under [estimate], give an assumption several values with choices."
        )
    table = _SharedTable(study, snapshot, cells_of(snapshot, vary, thresholds), replicates)
    table.require_support()
    simulated = table.simulate(worker_options)
    result = table.result(simulated) | {"revision": snapshot.revision.number}
    return study.database.read(lambda connection: Assessor(connection, snapshot).sizes(result, simulated))


class _SharedTable:
    """Each cell is to have a `share` of the replicates, of which earlier tables have `paid` some.

    `plan` names the rounds that are to spend those that are still `owed`.
    """

    def __init__(
        self, study: StoredStudy, snapshot: StudySnapshot, cells: list[TableCell], total: int | None
    ) -> None:
        self.study, self.snapshot, self.question, self.cells = study, snapshot, cells[0].question, cells
        self.share = (snapshot.state.budget if total is None else total) / len(cells)
        self.earlier = [row.result for row in study.database.read(answers.analyses, snapshot.state.id, SWEEP)]
        self.paid = [max((t["shares"].get(cell.key, 0) for t in self.earlier), default=0) for cell in cells]
        self.owed = math.ceil(sum(max(0, self.share - paid) for paid in self.paid) - 1e-6)
        self.last_discard = study.database.read(discards.latest, snapshot.state.id, SWEEP)
        self.plan = digest(sorted(cell.key for cell in cells), self.share, self.owed)

    def gather(self) -> pooled.Evidence:
        """All that may choose designs, and the replicates of every table."""
        return gather(self.study, self.snapshot, self.question, lambda s: s == SWEEP or pooled.chooses(s))

    def require_support(self) -> None:
        """Refuse a quantile that some set of assumptions cannot support."""
        if not (self.owed and any(quantiles_in(self.question, m) for m in self.question.measures)):
            return
        searched = [point for point in self.gather().points if point.stream != SWEEP]
        totals: dict[str, float] = {}
        for cell, paid in zip(self.cells, self.paid, strict=True):
            has = adaptive.Cell(cell.question, cell.fixed).has
            own = sum(point.replicates for point in searched if has(point.scenario, point.assumptions))
            totals[digest(cell.fixed)] = totals.get(digest(cell.fixed), own) + max(self.share, paid)
        shared = f", which {len(totals):,} sets of assumptions share" if len(totals) > 1 else ""
        require_support(self.question, math.floor(min(totals.values()) + 1e-6), f"--replicates{shared}")

    def simulate(self, worker_options: WorkerOptions) -> int:
        """Finish the last of the stored rounds, run the rest, and count the replicates of them all."""
        with sampling(self.study, self.snapshot, "sweep", worker_options, self.owed) as sampler:
            while self.owed:  # without any, the sampler has still shown that the simulator is the same
                rounds = self.study.database.read(self._rounds)
                spent = sum(stored["replicates"] for stored in rounds)
                orders = [Order(**order) for order in rounds[-1]["orders"]] if rounds else []
                read = partial(self._after, orders)
                evidence = sampler.ensure(orders, read, spent) if rounds else self.gather()
                if spent >= self.owed or not (requests := self._step(evidence, self.owed, spent).requests):
                    return spent
                self.study.database.write(self._add_round, requests, len(rounds), evidence)
        return 0

    def _rounds(self, connection: sa.Connection) -> list[Mapping[str, Any]]:
        stored = answers.analyses(connection, self.snapshot.state.id, ROUND)
        return [row.result for row in stored if row.result["plan"] == self.plan]

    def _add_round(
        self, connection: sa.Connection, requests: Sequence[Request], earlier: int, evidence: pooled.Evidence
    ) -> None:
        """Store the round that follows so many `earlier` ones, unless another command has done so.

        Each order asks for the first so many replicates at its point, so that ordering it again adds nothing.
        """
        totals, orders = self._counts(evidence), {}
        for request in requests:
            design = self.question.design(request.design)
            values = self.question.scenario(request.scenario).at(request.assumptions)
            totals[key := digest(design, values)] += int(request.replicates)
            orders[key] = asdict(Order(design, request.scenario, values, SWEEP, totals[key]))
        result = {"plan": self.plan, "replicates": sum(request.replicates for request in requests)}
        studies.lock(connection, self.snapshot.state.id)
        if len(self._rounds(connection)) == earlier:
            self._store(connection, ROUND, result | {"orders": list(orders.values())}, evidence)

    def _store(
        self, connection: sa.Connection, kind: str, result: Mapping[str, Any], evidence: pooled.Evidence
    ) -> None:
        discards.require_none_since(connection, self.snapshot.state.id, SWEEP, self.last_discard)
        answers.add_analysis(connection, self.snapshot.state.id, kind, self.snapshot.revision.number, result)
        pooled.save(connection, self.snapshot.state.id, evidence.stale)

    def _counts(self, evidence: pooled.Evidence) -> Counter[str]:
        own = (entry.point for entry in evidence.entries if entry.point.stream == SWEEP)
        scenario = self.question.scenario
        return Counter({digest(p.design, scenario(p.scenario).at(p.assumptions)): p.replicates for p in own})

    def _after(self, orders: Sequence[Order]) -> pooled.Evidence | None:
        """The evidence, if it has all that was ordered."""
        counts = self._counts(evidence := self.gather())
        complete = all(counts[digest(order.design, order.values)] >= order.replicates for order in orders)
        return evidence if complete else None

    def _step(self, evidence: pooled.Evidence, budget: int, spent: int) -> adaptive.TableStep:
        """To the method, a table's stream is more of the main one."""
        points = tuple(replace(p, stream=MAIN) if p.stream == SWEEP else p for p in evidence.points)
        allowance = Allowance(budget, spent, self.snapshot.state.seed, self.snapshot.simulator.block)
        cells = [adaptive.Cell(cell.question, cell.fixed) for cell in self.cells]
        with threadpool_limits(1):  # sums in linear algebra would otherwise round by the number of cores
            return adaptive.plan_table(cells, History(self.question, points), allowance)

    def result(self, spent: int) -> dict[str, Any]:
        """The table. If an earlier one had the same cells and evidence, that one, and otherwise it is stored."""
        evidence, asked = self.gather(), question_key(self.snapshot)
        points = evidence.points
        seen = [(p.replicates, [repr(p.outcomes[name].mean) for name in sorted(p.outcomes)]) for p in points]
        identity = digest(asked, [[cell.key, *cell.head.values()] for cell in self.cells], seen)
        for earlier in reversed(self.earlier):
            if earlier["evidence"] == identity and not self.owed:
                return dict(earlier)
        step, tally, rows = self._step(evidence, spent, spent), evidence.tally, []
        for cell, answer in zip(self.cells, step.answers, strict=True):
            head = {**cell.head, "status": answer.status}
            rows += [head | entry for entry in entries_of(answer)] or [head]
        table = {
            "revision": self.snapshot.revision.number,
            "confidence": self.question.confidence,
            "replicates": tally.replicates + tally.imported,
            "failed": tally.failed,
            "chance_all_feasible": step.chance_all_feasible,
            "rows": rows,
            "notes": step.notes,
            "messages": [vars(message) for message in tally.messages],
            "cautions": [asdict(caution) for caution in step.cautions],
            "evidence": identity,
            "question": asked,
            "shares": {cell.key: self.share for cell in self.cells},
        }
        self.study.database.write(self._store, SWEEP, stored := as_stored(table), evidence)
        return dict(stored)
