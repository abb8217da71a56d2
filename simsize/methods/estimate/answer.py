"""What an estimate reports: always the count, the settings and the Monte Carlo error."""

from collections.abc import Iterator, Sequence
from typing import Any

from simsize.methods.estimate import notes
from simsize.methods.estimate.cell import CellResult
from simsize.methods.estimate.rules import Stopping
from simsize.methods.estimates import scenarios_of
from simsize.question.definition import Question
from simsize.question.values import as_stored
from simsize.records import Answer

_SETTINGS = ("rule", "omega", "run_length", "minimum")


def single(question: Question, stopping: Stopping, cell: CellResult, missing: int | None) -> Answer:
    """The answer at fixed inputs. `missing` is a forecast of the replicates that are still needed."""
    sentences = [notes.verdict(cell.count, len(scenarios_of(question)), stopping, cell.converged)]
    sentences[0] += notes.outlook(stopping, cell.converged, cell.hopeless, missing)
    if stopping.replicates and (found := cell.candidate.constraints):
        sentences.append(notes.errors({name: cell.rows[name]["monte_carlo_error"] for name in found}))
    for (name, row), rule in zip(cell.rows.items(), stopping.rules, strict=True):
        if rule and name in cell.candidate.constraints:
            sentences.append(notes.report(name, row))
        sentences += [text for (about, _), text in cell.doubts.items() if about == name]
    sentences += [text for (about, _), text in cell.doubts.items() if not about]
    details = {"converged": cell.converged, "replicates_used": cell.count}
    return Answer(
        status="solved" if cell.converged else "undecided",
        guarantee="pointwise",
        designs=(cell.candidate,) if cell.candidate.constraints else (),
        notes=(*sentences, *notes.ignored(stopping)),
        details=as_stored(details | {"quantities": cell.rows, "trace": cell.trace}),
    )


def table(question: Question, stopping: Stopping, cells: Sequence[CellResult], missing: int | None) -> Answer:
    """The answer with an entry for each cell, in `designs` and in the details' `cells` alike."""
    waiting = [cell for cell in cells if not cell.converged]
    verdict = notes.table_verdict([cell.count for cell in cells], len(waiting), stopping)
    verdict += notes.outlook(stopping, not waiting, all(cell.hopeless for cell in waiting), missing)
    quantities = {
        quantity.name: _overall(quantity.name, getattr(rule, "half_width", None), cells)
        for quantity, rule in zip(question.quantities, stopping.rules, strict=True)
    }
    counts = [
        {"converged": cell.converged, "replicates_used": cell.count}
        | {"replicates": {name: row["replicates"] for name, row in cell.rows.items()}}
        for cell in cells
    ]
    return Answer(
        status="undecided" if waiting else "solved",
        guarantee="pointwise",
        designs=tuple(cell.candidate for cell in cells),
        notes=(verdict, *notes.table_rules(quantities), *_doubts(cells), *notes.ignored(stopping)),
        details=as_stored({"converged": not waiting, "quantities": quantities, "cells": counts}),
    )


def _overall(name: str, half_width: float | None, cells: Sequence[CellResult]) -> dict[str, Any]:
    """A quantity's rule, and how the cells fared under it."""
    first = cells[0].rows[name]
    errors = [found.se for cell in cells if (found := cell.candidate.constraints.get(name)) and found.se]
    settings = {key: first[key] for key in _SETTINGS if key in first}
    settings |= {"half_width": half_width} if "half_width" in first else {}
    met = all(cell.rows[name]["met"] for cell in cells)
    return settings | {"met": met, "largest_monte_carlo_error": max(errors, default=None)}


def _doubts(cells: Sequence[CellResult]) -> Iterator[str]:
    """Each kind of doubt about a quantity once, in the words of the first cell that raised it."""
    raised: dict[tuple[str, str], list[CellResult]] = {}
    for cell in cells:
        for key in cell.doubts:
            raised.setdefault(key, []).append(cell)
    for key, (first, *others) in raised.items():
        inputs = {**first.candidate.design, **first.candidate.assumptions}
        yield notes.in_cells(inputs, len(others), first.doubts[key])
