"""Reading a study's record into `ReportData`."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import sqlalchemy as sa

from simsize.engine import planner
from simsize.report.data import Check, Forecast, ReportData, RevisionSummary, RoundFront, Solution
from simsize.spec.evidence.history import History
from simsize.spec.ledger import CandidateSet
from simsize.spec.records import Fit
from simsize.store import answers, studies, tags
from simsize.store.snapshots import StudySnapshot
from simsize.study import checks
from simsize.study.answers import present_answer, solve
from simsize.study.assessor import Assessor, fixed_values
from simsize.study.commands import history
from simsize.study.handle import Handle
from simsize.study.record.tags import described
from simsize.study.report_data import assumptions, provenance, surfaces, what_if


def gather(
    handle: Handle,
    snapshot: StudySnapshot,
    thresholds: Mapping[str, Sequence[Any]] | None,
    with_code: bool = False,
) -> ReportData:
    """All but the what-ifs. `thresholds` chooses those, by constraint."""
    database, state, question = handle.database, snapshot.state, snapshot.question
    simulators = database.read(studies.simulators, state.id)
    settings = {
        revision.number: StudySnapshot(state, snapshot.backlog, revision, simulators[revision.simulator])
        for revision in database.read(studies.revisions, state.id)[: state.revision]
    }
    sets = [found for found in database.read(answers.sets, state.id) if found.revision in settings]
    evidence = planner.evidence_for(database, snapshot)
    found, chosen, standing = database.read(_assessed, snapshot, present_answer(handle, snapshot))
    fit = _fit(handle, snapshot, found)
    seen = History(question, evidence.points)
    probabilities = _probabilities(seen)
    diagnostics = fit.diagnostics if fit else {}
    sensitivities, outdated = database.read(checks.sensitivities, snapshot)
    outdated += len(
        {check.number for check in standing} - {check.number for check in standing if check.applies}
    )
    sliders = what_if.sliders(snapshot, probabilities, thresholds) if evidence.points else ()
    tag = None if handle.tag is None else database.read(tags.labelled, state, handle.tag)
    return ReportData(
        name=state.name,
        revision=state.revision,
        solution=Solution.of(question, found),
        final=found.final,
        spent=found.spent,
        budget=found.budget,
        tally=found.tally,
        probabilities=probabilities,
        sliders=sliders,
        caps=what_if.caps(question, found.answer, sliders, solved=thresholds is None),
        provenance=database.read(provenance.of, snapshot, settings, sets, evidence.tally),
        chapters=tuple(_chapters(handle, settings, {one.revision: one for one in (*sets, found)})),
        milestones=tuple(_milestones(snapshot, settings, sets)),
        surfaces=tuple(surfaces.of(snapshot, seen, found.answer, fit)),
        forecasts=_forecasts(handle, snapshot, diagnostics),
        lack_of_fit=diagnostics.get("lack_of_fit", {}),
        chosen=chosen,
        checks=tuple(check for check in standing if check.entries),
        sensitivities=tuple(sensitivities),
        outdated=outdated,
        origin=database.read(provenance.origin, snapshot, found.number, with_code),
        fixed=fixed_values(snapshot.revision.document),
        curves=assumptions.curves(seen, found.answer, fit, chosen["design"] if chosen else None),
        size_tables=database.read(assumptions.size_tables, snapshot),
        tag=described(tag) if tag else None,
    )


def _assessed(
    connection: sa.Connection, snapshot: StudySnapshot, found: CandidateSet
) -> tuple[CandidateSet, Mapping[str, Any] | None, list[Check]]:
    assessor = Assessor(connection, snapshot)
    return assessor.answer(assessor.as_present(found)), assessor.chosen(), assessor.checks


def _fit(handle: Handle, snapshot: StudySnapshot, found: CandidateSet) -> Fit | None:
    if found.number is None:
        return solve(handle, snapshot).fit
    stored = found.fit and handle.database.read(answers.latest_fit, snapshot.state.id, number=found.fit)
    return stored[1] if stored else None


def _probabilities(seen: History) -> frozenset[str]:
    question = seen.question
    observed = {name for point in seen.points for name, summary in point.outcomes.items() if summary.count}
    defined = {name for name, definition in question.outcomes.items() if definition.is_yes_no}
    binary = defined | set(filter(seen.is_binary, observed))
    terms = {term.name for term in question.terms if term.outcome in binary}
    return frozenset(terms | {m.name for m in question.measures if m.expression.text in terms})


def _chapters(
    handle: Handle, settings: Mapping[int, StudySnapshot], latest: Mapping[int, CandidateSet]
) -> Iterator[RevisionSummary]:
    for (number, snapshot), told in zip(settings.items(), history.revisions(handle), strict=False):
        solution = Solution.of(snapshot.question, latest[number]) if number in latest else None
        revision = snapshot.revision
        yield RevisionSummary(
            number, revision.created, revision.author, revision.note, tuple(told.changes), solution
        )


def _milestones(
    snapshot: StudySnapshot, settings: Mapping[int, StudySnapshot], sets: Sequence[CandidateSet]
) -> Iterator[RoundFront]:
    """Of the revisions that have today's objectives and evidence, and under which replicates were added."""
    objectives = snapshot.question.objectives
    alike = {
        number
        for number, other in settings.items()
        if objectives and other.basis == snapshot.basis and other.question.objectives == objectives
    }
    spent = {(found.revision, found.spent) for found in sets}
    alike &= {number for number, count in Counter(number for number, _ in spent).items() if count > 1}
    for found in sets:
        if found.revision in alike and (count := found.tally.replicates + found.tally.imported):
            values = [[one.objectives[o.name] for o in objectives] for one in found.answer.designs]
            costs = np.array(values, float).reshape(-1, len(objectives))
            yield RoundFront(found.revision, count, costs * [-1 if o.maximize else 1 for o in objectives])


def _forecasts(
    handle: Handle, snapshot: StudySnapshot, diagnostics: Mapping[str, Any]
) -> tuple[Forecast, ...]:
    """A revision checks the same forecasts again, so each is kept once, with the most replicates behind it."""
    rows = diagnostics.get("leave_one_out")
    if rows is None:
        checked = {
            json.dumps([row["quantity"], row["design"], row["predicted"]]): row
            for fit in handle.database.read(answers.fits, snapshot.state.id)
            if (fit.basis, fit.method) == (snapshot.basis, snapshot.question.method)
            for row in fit.diagnostics.get("forecasts", ())
        }
        rows = checked.values()
    values = ([row[field.name] for field in fields(Forecast)] for row in rows)
    return tuple(Forecast(*row) for row in values if None not in row)
