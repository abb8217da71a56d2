"""What an estimate reports: always the count, the settings and the Monte Carlo error."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from simsize.errors import inputs_text
from simsize.methods.estimate.cell import CellResult
from simsize.methods.estimate.rules import Stopping
from simsize.methods.estimates import scenarios_of
from simsize.question.definition import Question
from simsize.question.values import as_stored
from simsize.records import Answer

_SETTINGS = ("rule", "omega", "run_length", "minimum")
_TITLES = {
    "half-width": "Half-width rule",
    "omega": "Omega test",
    "unitless omega": "Unitless variant of the Omega test",
}


def single(question: Question, stopping: Stopping, cell: CellResult, missing: int | None) -> Answer:
    """The answer at fixed inputs. `missing` is a forecast of the replicates that are still needed."""
    sentences = [_verdict(cell.count, len(scenarios_of(question)), stopping, cell.converged)]
    sentences[0] += _outlook(stopping, cell.converged, cell.hopeless, missing)
    if stopping.replicates and (found := cell.candidate.constraints):
        errors = (f"{name} {cell.rows[name]['monte_carlo_error']:.2g}" for name in found)
        sentences.append(f"Monte Carlo errors: {', '.join(errors)}.")
    for (name, row), rule in zip(cell.rows.items(), stopping.rules, strict=True):
        if rule and name in cell.candidate.constraints:
            sentences.append(_report(name, row))
        sentences += [text for (about, _), text in cell.doubts.items() if about == name]
    sentences += [text for (about, _), text in cell.doubts.items() if not about]
    details = {"converged": cell.converged, "replicates_used": cell.count}
    return Answer(
        status="solved" if cell.converged else "undecided",
        guarantee="pointwise",
        designs=(cell.candidate,) if cell.candidate.constraints else (),
        notes=(*sentences, *_ignored(stopping)),
        details=as_stored(details | {"quantities": cell.rows, "trace": cell.trace}),
    )


def table(question: Question, stopping: Stopping, cells: Sequence[CellResult], missing: int | None) -> Answer:
    """The answer with an entry for each cell, in `designs` and in the details' `cells` alike."""
    waiting = [cell for cell in cells if not cell.converged]
    verdict = _table_verdict([cell.count for cell in cells], len(waiting), stopping)
    verdict += _outlook(stopping, not waiting, all(cell.hopeless for cell in waiting), missing)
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
        notes=(verdict, *_table_rules(quantities), *_doubts(cells), *_ignored(stopping)),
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
        also = (
            f", and likewise in {len(others):,} other cell{'s' if len(others) > 1 else ''}" if others else ""
        )
        yield f"At {inputs_text(inputs)}{also}: {first.doubts[key]}"


def _verdict(count: int, scenarios: int, stopping: Stopping, converged: bool) -> str:
    replicates = f"{count:,} replicates{' in each scenario' if scenarios > 1 else ''}"
    if stopping.replicates:
        fixed = f"The count is fixed at {stopping.replicates:,}"
        return f"{fixed}, and {'the estimates use' if converged else 'there are only'} {replicates}."
    if converged:
        return f"The stopping rule was met after {replicates}, and the estimates use just those."
    return f"Not converged: the stopping rule is not met after {replicates}."


def _table_verdict(counts: Sequence[int], waiting: int, stopping: Stopping) -> str:
    span = " to ".join(dict.fromkeys(f"{count:,}" for count in (min(counts), max(counts))))
    used = f"The cells use {span} replicates in each scenario."
    goal = f"the fixed count of {stopping.replicates:,}" if stopping.replicates else "the stopping rule"
    if waiting:
        return f"Not finished: {waiting:,} of {len(counts):,} cells fall short of {goal}. {used}"
    return f"Every cell {'has reached' if stopping.replicates else 'met'} {goal}. {used}"


def _outlook(stopping: Stopping, converged: bool, hopeless: bool, missing: int | None) -> str:
    """What more replicates would do, as a sentence to append."""
    if converged or hopeless:
        return ""
    if missing is None:
        return " Add budget to go on."
    return (
        f" That takes {missing:,} more."
        if stopping.replicates
        else f" Roughly {missing:,} more may be enough."
    )


def _ignored(stopping: Stopping) -> Iterator[str]:
    if stopping.overruled:
        yield f"options.estimate.replicates fixes the count, so {stopping.overruled} has no effect."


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
