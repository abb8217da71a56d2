"""`verify`: checking chosen designs on replicates that played no part in choosing them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from simsize.answers.solving import stored_result
from simsize.checks import fresh
from simsize.checks.fresh import Finding, Sampler
from simsize.errors import InputError, inputs_text
from simsize.methods.estimate.cell import decide_on_reported, rule_of
from simsize.methods.rows import Case
from simsize.question import arguments
from simsize.question.definition import Question, Scenario
from simsize.question.document import normalise, question_of
from simsize.question.grid import GridCell, cells_of, is_table
from simsize.question.statistics import require_support
from simsize.question.values import digest
from simsize.running.work import WorkerOptions
from simsize.stats.stopping import Rule
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.checked import CheckResult

REPLICATES = 2_000
CAP = 1_000_000  # for a stopping rule, which may never be met


def verify(
    study: StoredStudy,
    given: arguments.Designs | None,
    replicates: int | None,
    settings: Mapping[str, Any],
    worker_options: WorkerOptions,
    further: Mapping[str, str],
) -> CheckResult:
    """With a stopping rule in `settings`, `replicates` is its cap. `further` has more quantities for the cells."""
    snapshot = study.snapshot()
    question = snapshot.question
    settings = {key: value for key, value in settings.items() if value is not None}
    rule = rule_of(settings, "verify") if settings else None
    also = _further_question(snapshot, further) if further else None
    for asked in filter(None, (question.describing, also)):
        require_support(asked, replicates or (CAP if rule else REPLICATES), "--replicates")
    parts = _parts(study, snapshot, given, also)
    cases = [case for part in parts for case in chain(*part)]
    with fresh.sampling(study, snapshot, "verify", worker_options) as sampler:
        if rule:
            findings, unmet = _until_met(sampler, cases, rule, replicates or CAP)
        else:
            findings = sampler.findings(dict.fromkeys(cases, replicates or REPLICATES))
    rows, cells = [], []
    for judged, described, others in parts:
        row = fresh.row_of(question, [findings[case] for case in judged])
        row["quantities"] |= fresh.described_entries(findings[case] for case in described)
        if is_table(question):
            row["assumptions"] = judged[0].at
        if rule:
            row["rule_met"] = unmet.isdisjoint(judged + described + others)
        rows.append(row)
        cells += _cells([findings[case] for case in judged + described + others])
    return sampler.record({"rule": settings or None, "designs": rows, "cells": cells})


def _parts(
    study: StoredStudy, snapshot: StudySnapshot, given: arguments.Designs | None, also: Question | None
) -> list[tuple[list[Case], list[Case], list[Case]]]:
    """For each design, or cell of a table: the cases of its measures, its described and its further quantities."""
    question = snapshot.question
    if is_table(question):
        return [([case], [], []) for case in _table_cases(question, given)]
    designs = arguments.designs_of(question, stored_result(study).designs if given is None else given)
    if not designs:
        raise InputError(f"{study.name} reports no design to verify. Name one with --design.")
    values, parts = fresh.values_to_test(study, snapshot), []
    for design in {digest(design): design for design in designs}.values():
        tested = values(design)
        judged = fresh.design_cases(question, design, tested)
        further = fresh.quantity_cases(also, design, tested) if also else []
        parts.append((judged, fresh.described_cases(question, design, tested), further))
    return parts


def _table_cases(question: Question, given: arguments.Designs | None) -> list[Case]:
    """A case for each cell of an [estimate] table, or for those at the given designs and assumptions."""
    fixed: dict[str, Question] = {}  # cases with one question have their evidence read together
    cases = []
    for cell in cells_of(question) if given is None else _named_cells(question, given):
        if (key := digest(cell.assumptions)) not in fixed:
            scenarios = (Scenario(name, question.scenario(name).at(at)) for name, at in cell.settings.items())
            fixed[key] = replace(question, scenarios=tuple(scenarios))
        cases.append(Case(fixed[key], cell.design, cell.assumptions))
    return cases


def _named_cells(question: Question, given: arguments.Designs) -> list[GridCell]:
    named: dict[str, GridCell] = {}
    for design, assumed in arguments.placed(question, given):
        cells = [
            cell
            for cell in cells_of(question, [design])
            if all(assumed.get(f"{s}.{k}", v) == v for s, at in cell.settings.items() for k, v in at.items())
        ]
        if not cells:
            raise InputError(
                f"The table has no cell with {inputs_text(assumed)}. Add that value to the study."
            )
        named |= {digest(cell.design, cell.assumptions): cell for cell in cells}
    return list(named.values())


def _further_question(snapshot: StudySnapshot, entries: Mapping[str, str]) -> Question:
    """A search's scenarios, asked only for some further quantities, written as in [estimate]."""
    question, document = snapshot.question, snapshot.revision.document
    if question.kind != "search":
        raise InputError(f"--estimate is for a search. Add the quantities to [{question.kind}] instead.")
    taken = {measure.name for measure in (*question.constraints, *question.objectives, *question.described)}
    for name in entries.keys() & taken:
        raise InputError(f"--estimate {name}: the study has that name already. Choose another.")
    kept = {key: document[key] for key in ("name", "simulator", "design", "outcomes") if key in document}
    kept["design"] = {p.name: p.middle for p in question.parameters}
    kept["scenarios"] = {s.name: dict(s.at(s.middle)) for s in question.scenarios}
    asked = question_of(normalise({**kept, "estimate": dict(entries)}))
    unmeasured = replace(question, objectives=(), constraints=())
    return replace(unmeasured, outcomes=asked.outcomes, quantities=asked.quantities)


def _until_met(
    sampler: Sampler, cases: list[Case], rule: Rule, cap: int
) -> tuple[dict[Case, Finding], set[Case]]:
    """Each case's last finding, and the cases that reached the cap without meeting the rule."""
    waiting = dict.fromkeys(cases, min(rule.earliest, cap))  # the count to look at
    findings, unmet = {}, set()
    while waiting:
        for case, finding in sampler.findings(waiting).items():
            count = waiting.pop(case)
            decision = decide_on_reported(finding.rows, [rule] * len(case.question.measures))
            # Not judged again: fewer replicates centre an SD or a quantile elsewhere, and it might never settle.
            findings[case] = replace(finding, rows=finding.rows.first(decision.stop or count))
            if not decision.stop and count < cap:
                waiting[case] = min(cap, count + decision.more)
            elif not decision.stop:
                unmet.add(case)
    return findings, unmet


def _cells(findings: Sequence[Finding]) -> list[dict[str, Any]]:
    """One design's operating characteristics. A quantity that does not depend on an assumption is repeated along it."""
    entries = [{m.name: fresh.entry_of(f, m) for m in f.case.question.measures} for f in findings]
    settings = list({digest(finding.case.at): finding.case.at for finding in findings}.values())
    cells = []
    for setting in settings:
        if any(setting.items() < other.items() for other in settings):
            continue
        estimates, counts = {}, []
        for finding, entry in zip(findings, entries, strict=True):
            if finding.case.at.items() <= setting.items():
                estimates.update(entry)
                counts.append(finding.rows.count)
        place = {"design": findings[0].case.design, "assumptions": setting}
        cells.append(place | {"constraints": estimates, "replicates": min(counts)})
    return cells
