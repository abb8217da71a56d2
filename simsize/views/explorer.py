"""The data of the what-if explorer: each solved answer as a table, a protocol text and a command."""

import statistics
from collections.abc import Mapping
from typing import Any

from simsize import command_lines
from simsize.question.definition import Constraint, Question
from simsize.question.edits import options_of, revise_command, spellable
from simsize.records import Candidate, Estimate
from simsize.stats.intervals import normal_quantile
from simsize.views import protocol
from simsize.views.phrases import Numbers, exact, label, number, rounded, settings_text
from simsize.views.report import Cap, ReportData, Solution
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
    question, numbers, limits = data.question, Numbers(data.probabilities), _thin_beyond(data)
    views = [_view(data, data.solution, limits)]

    def stops(name: str) -> list[Json]:
        found = []
        for entry in data.along(name):
            moved = entry.solution is not data.solution
            views.extend([_view(data, entry.solution, limits)] if moved else [])
            bound = numbers.bound(_constraint(entry.solution.question, name))
            found.append({"threshold": entry.threshold, "text": bound, "view": (len(views) - 1) * moved})
        return found

    sliders = [
        {
            "label": label(name),
            "percent": name in data.probabilities,
            "sign": _constraint(question, name).sign,
        }
        | {"option": _option(question, {"thresholds": {name: _GAP}}), "stops": stops(name)}
        for name in (slider.constraint for slider in data.sliders)
    ]
    caps = {cap.objective: _cap(question, cap) | {"stops": stops(cap.constraint)} for cap in data.caps}
    columns = _columns(question)
    keys = [column["key"] for column in columns]
    return {
        "revise": revise_command(data.name, data.revision, _GAP).split(_GAP),
        "columns": columns,
        "objectives": [
            {"label": label(o.name), "maximize": o.maximize, "percent": o.name in data.probabilities}
            | {"column": keys.index(o.name), "cap": caps.get(o.name)}
            for o in question.objectives
        ],
        "sliders": sliders,
        "views": views,
    }


def _constraint(question: Question, name: str) -> Constraint:
    return next(constraint for constraint in question.constraints if constraint.name == name)


def _columns(question: Question) -> list[Json]:
    return [
        *({"key": None, "label": parameter.name, "kind": "design"} for parameter in question.parameters),
        *({"key": name, "label": label(name), "kind": "measure"} for name in _measures(question)),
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
    confidence = data.question.confidence
    level = 2 * confidence - 1 if protocol.has_one_sided_limits(data.question) else confidence
    error = (found.high - found.low) / (2 * max(normal_quantile(level), 1e-9))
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
    answer, numbers, recorded = solution.answer, Numbers(data.probabilities), solution is data.solution
    decimals = {
        name: statistics.median_high(decimals_for(vars(_estimates(one)[name])) for one in answer.designs)
        for name in (_estimates(answer.designs[0]) if answer.designs else ())
    }
    names, rows = _measures(data.question), []
    checks = [data.standing_of(design.design, solution.question) for design in answer.designs]
    for design, check, thin in zip(answer.designs, checks, thin_designs(data, solution, limits), strict=True):
        # A cell is what it sorts by, its text, and any interval.
        values = solution.question.design(design.design)
        cells: list[list[Any]] = [[value, exact(value)] for value in values.values()]
        for name in names:
            if found := _estimates(design).get(name):
                estimate, interval = numbers.parts(name, found, decimals[name])
                where = f", worst at {settings_text(rounded(dict(found.worst_at)))}" if found.worst_at else ""
                cells.append([found.estimate, estimate, interval + where])
            else:
                cells.append([design.objectives[name], number(design.objectives[name])])
        rows.append(
            {"cells": cells, "marks": list(filter(None, [check, "thin" if thin else ""]))}
            | {"design": settings_text(values), "opening": protocol.design_sentence(design)}
            | {"failures": share_text(share) if (share := protocol.failure_share(answer, design)) else ""}
            | {"findings": protocol.finding_sentences(data, solution, design)}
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
        "method": protocol.method_sentences(data, solution),
        "rows": rows,
    }
