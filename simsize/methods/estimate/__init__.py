"""[estimate]: at fixed inputs, or in each cell of a table, add replicates until there are enough.

Enough is a fixed count, or what the rules of `simsize.stats.stopping` ask. Replicates past it stay stored but unused.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.estimate import answer
from simsize.methods.estimate.cell import CellResult, result_of
from simsize.methods.estimate.replicates import CellReplicates, reader
from simsize.methods.estimate.rules import Stopping, decide_on_reported, excess_width, rule_of
from simsize.question.definition import Columns, Question
from simsize.question.grid import CELL_BUDGET, cells_of, designs_in, is_table
from simsize.records import Allowance, Candidate, Fit, Prediction, Request, Step

__all__ = ["check", "decide_on_reported", "excess_width", "plan", "predict", "rule_of"]


@dataclass
class _Demand:
    """What the cells that share some inputs want of them. All are counts, and `credit` of each is imported."""

    request: Request
    credit: int
    stored: int
    wanted: int = 0
    forecast: int = 0


def check(question: Question) -> None:
    Stopping.of(question, designs_in(question)[0])


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    cells, table, read = cells_of(question), is_table(question), reader()
    stopping = Stopping.of(question, cells[0].design)
    results: list[CellResult] = []
    demands: dict[str, _Demand] = {}
    empty: CellResult | None = None
    for cell in cells:
        replicates = CellReplicates.of(history, cell, read)
        if any(source.stored or source.opening for source in replicates.sources):
            result = result_of(cell, replicates, stopping, traced=not table)
        else:  # cells without replicates differ only in their inputs
            empty = empty or result_of(cell, replicates, stopping, traced=not table)
            result = replace(empty, candidate=Candidate(cell.design, assumptions=cell.assumptions))
        results.append(result)
        if result.converged:
            continue
        # A cell that may never meet its rule must not take the budget of a whole table.
        wanted = min(result.wanted, CELL_BUDGET) if table and result.hopeless else result.wanted
        for source in replicates.sources:
            name = source.scenarios[-1]
            request = Request(cell.design, name, 0, assumptions=cell.settings[name])
            demand = demands.setdefault(source.key, _Demand(request, source.credit, source.stored))
            demand.wanted = max(demand.wanted, wanted)
            demand.forecast = max(demand.forecast, 0 if result.hopeless else result.forecast or 0)
    requests = _requests(
        list(demands.values()), 1 if stopping.replicates else allowance.block, allowance.left
    )
    foreseen = all(result.converged or result.hopeless or result.forecast for result in results)
    missing = sum(max(0, d.forecast - d.stored) for d in demands.values()) if foreseen else None
    if table:
        found = answer.table(question, stopping, results, missing)
    else:
        found = answer.single(question, stopping, results[0], missing)
    return Step(replace(found, notes=()) if requests else found, requests)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    raise InputError(
        "[estimate] works at fixed inputs and fits no surrogate. Use [emulate] to predict others."
    )


def _requests(demands: Sequence[_Demand], block: int, left: int) -> tuple[Request, ...]:
    """Meet every demand, in whole blocks. If the budget is short, raise the lowest counts to a common level."""
    goals = [d.credit - (d.credit - d.wanted) // block * block for d in demands]

    def additions(level: int) -> list[int]:
        return [max(0, min(goal, level) - d.stored) for d, goal in zip(demands, goals, strict=True)]

    level = bisect_right(range(max(goals, default=0) + 1), left, key=lambda level: sum(additions(level))) - 1
    pairs = zip(demands, additions(level), strict=True)
    return tuple(replace(demand.request, replicates=more) for demand, more in pairs if more)
