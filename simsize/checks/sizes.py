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
from typing import Any

import sqlalchemy as sa
from threadpoolctl import threadpool_limits

from simsize.answers.solving import assessed_sizes
from simsize.checks.sampler import Sampler, gather, sampling
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.evidence.ledger import Order
from simsize.methods import adaptive
from simsize.methods.size_table import plan_table
from simsize.question.kinds import KINDS
from simsize.question.statistics import quantiles_in, require_support
from simsize.question.values import as_stored, digest
from simsize.records import MAIN, SWEEP, Allowance, Request
from simsize.running import work
from simsize.store import answers, pooled, studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.size_cells import TableCell, cells_of, question_key
from simsize.study.stored import StoredStudy
from simsize.views.answer import entries_of
from simsize.views.checked import SizeTable

ROUND = "sweep-round"


def size_table(
    handle: StoredStudy,
    vary: Mapping[str, Any],
    thresholds: Mapping[str, Any],
    replicates: int | None,
    worker_options: work.WorkerOptions,
) -> SizeTable:
    """Simulate what the table lacks, answer each of its cells, and store the result."""
    snapshot = handle.snapshot()
    if KINDS[snapshot.question.kind].entries != "objectives" or not snapshot.question.terms:
        raise InputError(
            f"A table of sizes needs a search with something to simulate, and {handle.name} is none. "
            "Under [estimate], give an assumption several values with choices."
        )
    cells = cells_of(snapshot, vary, thresholds)
    share = (snapshot.state.budget if replicates is None else replicates) / len(cells)
    tables = [row.result for row in handle.database.read(answers.analyses, snapshot.state.id, SWEEP)]
    paid = [max((table["shares"].get(cell.key, 0) for table in tables), default=0) for cell in cells]
    owed = math.ceil(sum(max(0, share - one) for one in paid) - 1e-6)

    table = _Table(handle, snapshot, cells, share, owed)
    if owed:
        table.require_support([max(share, one) for one in paid])
    simulated = table.simulate(worker_options)
    found = table.gather()
    seen = [
        (p.replicates, [repr(p.outcomes[name].mean) for name in sorted(p.outcomes)]) for p in found.points
    ]
    identity = digest(question_key(snapshot), [[cell.key, *cell.head.values()] for cell in cells], seen)
    result = next((one for one in reversed(tables) if one["evidence"] == identity and not owed), None)
    if result is None:
        result = table.answer(found) | {
            "evidence": identity,
            "question": question_key(snapshot),
            "shares": {cell.key: share for cell in cells},
        }
        handle.database.write(_store, snapshot, SWEEP, result, found)
    return assessed_sizes(handle, snapshot, result | {"revision": snapshot.revision.number}, simulated)


class _Table:
    def __init__(
        self,
        handle: StoredStudy,
        snapshot: StudySnapshot,
        cells: Sequence[TableCell],
        share: float,
        owed: int,
    ) -> None:
        self._handle, self._snapshot, self._cells, self._owed = handle, snapshot, cells, owed
        self._question, self._spent = cells[0].question, 0
        self._plan = digest(sorted(cell.key for cell in cells), share, owed)

    def gather(self) -> pooled.Evidence:
        """All that may choose designs, and the replicates of every table."""
        return gather(
            self._handle,
            self._snapshot,
            self._question,
            lambda stream: stream == SWEEP or pooled.chooses(stream),
        )

    def require_support(self, shares: Sequence[float]) -> None:
        """Refuse a quantile that some set of assumptions cannot support. `shares` has each cell's replicates."""
        if not any(quantiles_in(self._question, measure) for measure in self._question.measures):
            return
        searched = [point for point in self.gather().points if point.stream != SWEEP]
        totals: dict[str, float] = {}
        for cell, share in zip(self._cells, shares, strict=True):
            has = adaptive.Cell(cell.question, cell.fixed).has
            own = sum(point.replicates for point in searched if has(point.scenario, point.assumptions))
            totals[digest(cell.fixed)] = totals.get(digest(cell.fixed), own) + share
        shared = f", which {len(totals):,} sets of assumptions share" if len(totals) > 1 else ""
        require_support(self._question, math.floor(min(totals.values()) + 1e-6), f"--replicates{shared}")

    def history(self, found: pooled.Evidence) -> History:
        """To the method, a table's stream is more of the main one."""
        points = (replace(p, stream=MAIN) if p.stream == SWEEP else p for p in found.points)
        return History(self._question, tuple(points))

    def simulate(self, worker_options: work.WorkerOptions) -> int:
        """Finish the last of the stored rounds, run the rest, and count the replicates of them all."""
        with sampling(self._handle, self._snapshot, "sweep", worker_options, self._owed) as sampler:
            if not self._owed:  # entering the sampler has still shown that the simulator is the same
                return 0
            while True:
                rounds = self._handle.database.read(self._rounds)
                self._spent = sum(one["replicates"] for one in rounds)
                found = self._run(rounds[-1], sampler) if rounds else self.gather()
                if self._spent >= self._owed or not (new := self._next_round(found)):
                    return self._spent
                self._handle.database.write(self._add_round, new, len(rounds), found)

    def _rounds(self, connection: sa.Connection) -> list[Mapping[str, Any]]:
        stored = answers.analyses(connection, self._snapshot.state.id, ROUND)
        return [row.result for row in stored if row.result["plan"] == self._plan]

    def _next_round(self, found: pooled.Evidence) -> dict[str, Any] | None:
        requests = self._step(found, self._owed - self._spent).requests
        if not requests:
            return None
        result = {"plan": self._plan, "replicates": sum(request.replicates for request in requests)}
        return result | {"orders": [asdict(order) for order in self._orders(requests, found)]}

    def _add_round(
        self, connection: sa.Connection, new: Mapping[str, Any], earlier: int, found: pooled.Evidence
    ) -> None:
        """Store the round that follows so many `earlier` ones, unless another command has done so."""
        studies.lock(connection, self._snapshot.state.id)
        if len(self._rounds(connection)) == earlier:
            _store(connection, self._snapshot, ROUND, new, found)

    def _orders(self, requests: Sequence[Request], found: pooled.Evidence) -> list[Order]:
        """Each asks for the first so many replicates at its point, so that ordering it again adds nothing."""
        totals, orders = self._counts(found), {}
        for request in requests:
            design = self._question.design(request.design)
            values = self._question.scenario(request.scenario).at(request.assumptions)
            key = digest(design, values)
            totals[key] += int(request.replicates)
            orders[key] = Order(design, request.scenario, values, SWEEP, totals[key])
        return list(orders.values())

    def _counts(self, found: pooled.Evidence) -> Counter[str]:
        own = (entry.point for entry in found.entries if entry.point.stream == SWEEP)
        scenario = self._question.scenario
        return Counter({digest(p.design, scenario(p.scenario).at(p.assumptions)): p.replicates for p in own})

    def _run(self, one_round: Mapping[str, Any], sampler: Sampler) -> pooled.Evidence:
        orders = [Order(**order) for order in one_round["orders"]]

        def read() -> pooled.Evidence | None:
            counts = self._counts(stored := self.gather())
            complete = all(counts[digest(order.design, order.values)] >= order.replicates for order in orders)
            return stored if complete else None

        return sampler.ensure(orders, read, self._spent)

    def _step(self, found: pooled.Evidence, left: int) -> adaptive.TableStep:
        state, spent = self._snapshot.state, self._spent
        allowance = Allowance(spent + left, spent, state.seed, self._snapshot.simulator.block)
        cells = [adaptive.Cell(cell.question, cell.fixed) for cell in self._cells]
        with threadpool_limits(1):  # sums in linear algebra would otherwise round by the number of cores
            return plan_table(cells, self.history(found), allowance)

    def answer(self, found: pooled.Evidence) -> dict[str, Any]:
        step, tally, rows = self._step(found, 0), found.tally, []
        for cell, answer in zip(self._cells, step.answers, strict=True):
            head = {**cell.head, "status": answer.status}
            rows += [head | entry for entry in entries_of(answer)] or [head]
        table = {
            "revision": self._snapshot.revision.number,
            "confidence": self._question.confidence,
            "replicates": tally.replicates + tally.imported,
            "failed": tally.failed,
            "chance_all_feasible": step.chance_all_feasible,
            "rows": rows,
            "notes": step.notes,
            "messages": [vars(message) for message in tally.messages],
            "cautions": [asdict(caution) for caution in step.cautions],
        }
        return dict(as_stored(table))


def _store(
    connection: sa.Connection,
    snapshot: StudySnapshot,
    kind: str,
    result: Mapping[str, Any],
    found: pooled.Evidence,
) -> None:
    answers.add_analysis(connection, snapshot.state.id, kind, snapshot.revision.number, result)
    pooled.save(connection, snapshot.state.id, found.stale)
