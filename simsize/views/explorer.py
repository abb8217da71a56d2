"""The data of the what-if explorer: each solved answer as a table, a protocol text and a command."""

import statistics
from collections.abc import Mapping
from typing import Any

from simsize import command_lines
from simsize.question.definition import Constraint, Question
from simsize.question.edits import options_of, revise_command, spellable
from simsize.records import Candidate, Estimate
from simsize.views import protocol
from simsize.views.answer import entries_of
from simsize.views.phrases import exact, number, rounded
from simsize.views.report import Cap, ReportData, ShownDesign, Solution, error_of
from simsize.views.text import decimals_for, share_text

Json = dict[str, Any]
THIN_REPLICATES = 500  # a probability known less well than from so many replicates has thin evidence
THIN_RATIO = 2.0  # and so has an estimate whose error is so many times that of the recorded answer
_GAP = "90718463529071846352"  # stands for what the script fills in; like a number, it needs no quotes


def explorer_data(data: ReportData) -> Json:
    """`views[0]` is the recorded answer, and each stop of a slider or a cap points to its view.

    `revise` and each `option` are the texts before and after what the script fills in. The command starts from
    this revision, so it states the whole question, whatever has been recorded since.
    """
    question, words, limits = data.question, data.wording, _thin_beyond(data)
    views = [_view(data, data.solution, limits)]

    def stops(name: str) -> list[Json]:
        found = []
        for entry in data.along(name):
            moved = entry.solution is not data.solution
            if moved:
                views.append(_view(data, entry.solution, limits))
            bound = words.bound(_constraint(entry.solution.question, name))
            found.append(
                {"threshold": entry.threshold, "text": bound, "view": len(views) - 1 if moved else 0}
            )
        return found

    sliders = [
        {
            "label": words.label(name),
            "percent": name in data.probabilities,
            "sign": _constraint(question, name).sign,
        }
        | {"option": _option(question, {"thresholds": {name: _GAP}}), "stops": stops(name)}
        for name in (slider.constraint for slider in data.sliders)
    ]
    caps = {cap.objective: _cap(question, cap) | {"stops": stops(cap.constraint)} for cap in data.caps}
    columns = _columns(data)
    keys = [column["key"] for column in columns]
    return {
        "revise": revise_command(data.name, data.revision, _GAP).split(_GAP),
        "columns": columns,
        "objectives": [
            {"label": words.label(o.name), "maximize": o.maximize, "percent": o.name in data.probabilities}
            | {"column": keys.index(o.name), "cap": caps.get(o.name)}
            for o in question.objectives
        ],
        "sliders": sliders,
        "views": views,
    }


def _constraint(question: Question, name: str) -> Constraint:
    return next(constraint for constraint in question.constraints if constraint.name == name)


def _columns(data: ReportData) -> list[Json]:
    question, words = data.question, data.wording
    return [
        *({"key": None, "label": words.label(p.name), "kind": "design"} for p in question.parameters),
        *({"key": name, "label": words.label(name), "kind": "measure"} for name in _measures(question)),
        {"key": None, "label": "remarks", "kind": "remarks"},
    ]


def _measures(question: Question) -> list[str]:
    return list(dict.fromkeys(m.name for m in (*question.objectives, *question.simulated_constraints)))


def _cap(question: Question, cap: Cap) -> Json:
    if cap.recorded is None:
        added = {"constraints": {cap.constraint: f"{cap.condition} {_GAP}"}}
        return {"recorded": None, "option": _option(question, added)}
    (drop,) = _option(question, {"drop": [f"constraints.{cap.constraint}"]})
    moved = {"thresholds": {cap.constraint: _GAP}}
    return {"recorded": cap.recorded, "option": _option(question, moved), "drop": drop}


def _option(question: Question, edits: Json) -> list[str]:
    texts = {constraint.name: constraint.text for constraint in question.constraints}
    taken = {*texts, *(objective.name for objective in question.objectives)}
    return command_lines.options(*options_of(spellable(edits, texts, taken))).split(_GAP)


def _estimates(candidate: Candidate) -> Mapping[str, Estimate]:
    return {**candidate.intervals, **candidate.constraints}


def _error(data: ReportData, name: str, found: Estimate) -> float:
    """A standard error; for a probability, in units of one replicate's, so that it is alike at 70% and at 95%."""
    error = error_of(data.question, found)
    if name not in data.probabilities:
        return error
    middle = min(max((found.low + found.high) / 2, 0.01), 0.99)
    return float(error / (middle * (1 - middle)) ** 0.5)


def _thin_beyond(data: ReportData) -> dict[str, float]:
    """For each measure, the `_error` past which its evidence counts as thin."""
    limits = {}
    for name in {measure.name for measure in data.question.measures}:
        usual = [_error(data, name, _estimates(design)[name]) for design in data.answer.designs]
        relative = THIN_RATIO * statistics.median(usual) if usual else float("inf")
        limits[name] = min(relative, THIN_REPLICATES**-0.5) if name in data.probabilities else relative
    return limits


def thin_designs(
    data: ReportData, solution: Solution, limits: Mapping[str, float] | None = None
) -> list[bool]:
    """Say of each design whether its evidence is thin."""
    beyond = _thin_beyond(data) if limits is None else limits
    return [
        any(not _error(data, k, found) <= beyond[k] for k, found in _estimates(one).items() if k in beyond)
        for one in solution.answer.designs
    ]


def _view(data: ReportData, solution: Solution, limits: Mapping[str, float]) -> Json:
    answer, words, recorded = solution.answer, data.wording, solution is data.solution
    decimals = {
        name: statistics.median_high(decimals_for(vars(_estimates(one)[name])) for one in answer.designs)
        for name in (_estimates(answer.designs[0]) if answer.designs else ())
    }
    names, rows = _measures(data.question), []
    checks = [data.standing_of(design.design, solution.question) for design in answer.designs]
    for entry, check, thin in zip(
        entries_of(answer), checks, thin_designs(data, solution, limits), strict=True
    ):
        # A cell is what it sorts by, its text, and any interval.
        shown = ShownDesign.of(solution.question, entry)
        cells: list[list[Any]] = [[value, exact(value)] for value in shown.design.values()]
        for name in names:
            if found := shown.estimates.get(name):
                estimate, interval = words.parts(name, found, decimals[name])
                where = f", worst at {words.design(rounded(dict(found.worst_at)))}" if found.worst_at else ""
                cells.append([found.estimate, estimate, interval + where])
            else:
                cells.append([entry["objectives"][name], number(entry["objectives"][name])])
        rows.append(
            {
                "cells": cells,
                "marks": list(filter(None, [check, "thin" if thin else ""])),
                "failures": share_text(shown.failure_share) if shown.failure_share else "",
                "design": words.design(shown.design),
                "opening": protocol.design_sentence(data, shown),
                "findings": protocol.findings_text(data, solution, shown),
            }
        )
    chosen = [
        i for i, one in enumerate(answer.designs) if data.chosen and one.design == data.chosen["design"]
    ]
    verified = [i for i, check in enumerate(checks) if check not in ("", "refuted")]
    cautions = [caution.text for caution in answer.cautions if caution not in data.answer.cautions]
    return {
        "status": answer.status,
        "first": [*chosen, *verified, len(rows) // 2][0],  # the row that is selected at first
        "cautions": list(map(command_lines.once_recorded, cautions)),  # the recorded ones head the page
        "notes": answer.notes if recorded else list(map(command_lines.once_recorded, answer.notes)),
        "method": protocol.method_text(data, solution),
        "rows": rows,
    }
