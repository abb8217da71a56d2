"""[estimate]: at fixed inputs, or in each cell of a table, add replicates until there are enough.

Enough is a fixed count, or what the rules of `simsize.stats.stopping` ask. Replicates past it stay stored but unused.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from simsize.errors import inputs_text
from simsize.evidence.history import History
from simsize.methods.estimate.cell import CellReplicates, CellResult, Stopping
from simsize.methods.rows import distinct_scenarios
from simsize.question.definition import Question
from simsize.question.grid import CELL_BUDGET, GridCell, cells_of, designs_in, is_table
from simsize.question.values import as_stored
from simsize.records import Allowance, Answer, Candidate, Request, Status, Step

Cells = Sequence[tuple[GridCell, CellResult]]
_SETTINGS = ("rule", "omega", "run_length", "minimum")
_TITLES = {
    "half-width": "Half-width rule",
    "omega": "Omega test",
    "unitless omega": "Unitless variant of the Omega test",
}


@dataclass
class _Demand:
    """What the cells that share some inputs want of them. All are counts, and `credit` of each is imported."""

    request: Request
    credit: int
    stored: int
    wanted: int = 0
    forecast: int = 0


def check(question: Question) -> None:
    Stopping(question, designs_in(question)[0])


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    cells, table = cells_of(question), is_table(question)
    stopping = Stopping(question, cells[0].design)
    results, demands, empty = [], dict[str, _Demand](), None
    for cell in cells:
        replicates = CellReplicates(history, cell)
        if any(source.stored or source.opening for source in replicates.sources.values()):
            result = CellResult(replicates, stopping, traced=not table)
        else:  # cells without replicates differ only in their inputs
            result = empty = empty or CellResult(replicates, stopping, traced=not table)
        results.append(result)
        if result.converged:
            continue
        # A cell that may never meet its rule must not take the budget of a whole table.
        wanted = min(result.wanted, CELL_BUDGET) if table and result.hopeless else result.wanted
        for key, source in replicates.sources.items():
            name = source.scenarios[-1]
            request = Request(cell.design, name, 0, assumptions=cell.settings[name])
            demand = demands.setdefault(key, _Demand(request, source.credit, source.stored))
            demand.wanted = max(demand.wanted, wanted)
            demand.forecast = max(demand.forecast, 0 if result.hopeless else result.forecast or 0)
    requests = _requests(demands.values(), 1 if stopping.replicates else allowance.block, allowance.left)
    foreseen = all(result.converged or result.hopeless or result.forecast for result in results)
    missing = sum(max(0, d.forecast - d.stored) for d in demands.values()) if foreseen else None
    answer = _answer(question, stopping, list(zip(cells, results, strict=True)), missing)
    return Step(replace(answer, notes=()) if requests else answer, requests)


def _requests(demands: Collection[_Demand], block: int, left: int) -> tuple[Request, ...]:
    """Meet every demand, in whole blocks. If the budget is short, raise the lowest counts to a common level."""
    goals = [d.credit - (d.credit - d.wanted) // block * block for d in demands]

    def additions(level: int) -> list[int]:
        return [max(0, min(goal, level) - d.stored) for d, goal in zip(demands, goals, strict=True)]

    level = bisect_right(range(max(goals, default=0) + 1), left, key=lambda level: sum(additions(level))) - 1
    pairs = zip(demands, additions(level), strict=True)
    return tuple(replace(demand.request, replicates=more) for demand, more in pairs if more)


def _answer(question: Question, stopping: Stopping, cells: Cells, missing: int | None) -> Answer:
    """`missing` is a forecast of the replicates that are still needed."""
    designs = [Candidate(c.design, {}, r.estimates, {}, r.simulated, c.assumptions) for c, r in cells]
    waiting, first = [result for _, result in cells if not result.converged], cells[0][1]
    if is_table(question):
        notes, details = _table(question, stopping, cells)
    else:
        notes, details = _single(question, stopping, first)
        designs = designs if first.estimates else []
    if not all(result.hopeless for result in waiting):
        notes[0] += _outlook(stopping, missing)
    status: Status = "undecided" if waiting else "solved"
    details = as_stored({"converged": not waiting} | details)
    return Answer(status, "pointwise", tuple(designs), (*notes, *stopping.notes), details)


def _single(question: Question, stopping: Stopping, result: CellResult) -> tuple[list[str], dict[str, Any]]:
    """The notes and details at fixed inputs."""
    notes = [_verdict(result.count, len(distinct_scenarios(question)), stopping, result.converged)]
    if stopping.replicates and result.estimates:
        errors = (f"{name} {estimate.se:.2g}" for name, estimate in result.estimates.items())
        notes.append(f"Monte Carlo errors: {', '.join(errors)}.")
    for name, report in result.reports.items():
        if name in result.estimates and not stopping.replicates:
            notes.append(_report(name, report))
        notes += [text for (about, _), text in result.doubts.items() if about == name]
    notes += [text for (about, _), text in result.doubts.items() if not about]
    return notes, {"replicates_used": result.count, "quantities": result.reports, "trace": result.trace}


def _table(question: Question, stopping: Stopping, cells: Cells) -> tuple[list[str], dict[str, Any]]:
    """The same for a table, whose details have an entry for each cell."""
    results = [result for _, result in cells]
    quantities = {
        quantity.name: _overall(quantity.name, getattr(rule, "half_width", None), results)
        for quantity, rule in zip(question.quantities, stopping.rules, strict=True)
    }
    counts = [
        {"converged": result.converged, "replicates_used": result.count}
        | {"replicates": {name: report["replicates"] for name, report in result.reports.items()}}
        for result in results
    ]
    verdict = _table_verdict(results, stopping)
    return [verdict, *_table_rules(quantities), *_doubts(cells)], {"quantities": quantities, "cells": counts}


def _overall(name: str, half_width: float | None, cells: Sequence[CellResult]) -> dict[str, Any]:
    """A quantity's rule, and how the cells fared under it."""
    first = cells[0].reports[name]
    errors = [estimate.se for cell in cells if (estimate := cell.estimates.get(name)) and estimate.se]
    settings = {key: first[key] for key in _SETTINGS if key in first}
    settings |= {"half_width": half_width} if "half_width" in first else {}
    met = all(cell.reports[name]["met"] for cell in cells)
    return settings | {"met": met, "largest_monte_carlo_error": max(errors, default=None)}


def _doubts(cells: Cells) -> Iterator[str]:
    """Each kind of doubt about a quantity once, in the words of the first cell that raised it."""
    raised: dict[tuple[str, str], list[tuple[GridCell, str]]] = {}
    for cell, result in cells:
        for key, text in result.doubts.items():
            raised.setdefault(key, []).append((cell, text))
    for (cell, text), *others in raised.values():
        noun = "cells" if len(others) > 1 else "cell"
        also = f", and likewise in {len(others):,} other {noun}" if others else ""
        yield f"At {inputs_text({**cell.design, **cell.assumptions})}{also}: {text}"


def _verdict(count: int, scenarios: int, stopping: Stopping, converged: bool) -> str:
    replicates = f"{count:,} replicates{' in each scenario' if scenarios > 1 else ''}"
    if stopping.replicates:
        fixed = f"The count is fixed at {stopping.replicates:,}"
        return f"{fixed}, and {'the estimates use' if converged else 'there are only'} {replicates}."
    if converged:
        return f"The stopping rule was met after {replicates}, and the estimates use just those."
    return f"Not converged: the stopping rule is not met after {replicates}."


def _table_verdict(results: Sequence[CellResult], stopping: Stopping) -> str:
    counts, waiting = [result.count for result in results], sum(not result.converged for result in results)
    span = " to ".join(dict.fromkeys(f"{count:,}" for count in (min(counts), max(counts))))
    used = f"The cells use {span} replicates in each scenario."
    goal = f"the fixed count of {stopping.replicates:,}" if stopping.replicates else "the stopping rule"
    if waiting:
        return f"Not finished: {waiting:,} of {len(counts):,} cells fall short of {goal}. {used}"
    return f"Every cell {'has reached' if stopping.replicates else 'met'} {goal}. {used}"


def _outlook(stopping: Stopping, missing: int | None) -> str:
    """What more replicates would do, as a sentence to append."""
    if missing is None:
        return " Add budget to go on."
    if stopping.replicates:
        return f" That takes {missing:,} more."
    return f" Roughly {missing:,} more may be enough."


def _rule(row: Mapping[str, Any]) -> str:
    if "omega" in row:
        settings = f"omega {row['omega']:g}, run_length {row['run_length']}"
    else:
        settings = f"half_width {row['half_width']:.3g}" if row["half_width"] else "the default half_width"
    return f"({settings}, minimum {row['minimum']})"


def _report(name: str, row: dict[str, Any]) -> str:
    """All that a methods section needs to reproduce the count."""
    return (
        f"{_TITLES[row['rule']]} for {name} {_rule(row)}: {'met' if row['met'] else 'not met'} at "
        f"{row['replicates']:,} replicates, with Monte Carlo error {row['monte_carlo_error']:.2g}."
    )


def _table_rules(quantities: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Each distinct rule of a table, with the quantities that it watches."""
    watched: dict[tuple[str, str], list[str]] = {}
    for name, row in quantities.items():
        if row["rule"] in _TITLES:
            watched.setdefault((_TITLES[row["rule"]], _rule(row)), []).append(name)
    return (f"{title} for {', '.join(names)} {settings}." for (title, settings), names in watched.items())
