"""Reading a study's record into `ReportData`."""

import hashlib
import itertools
import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
import sqlalchemy as sa
from threadpoolctl import threadpool_limits

from simsize.answers import checks, software, surfaces, timeline, what_ifs
from simsize.answers.assessor import Assessor
from simsize.answers.pinning import described
from simsize.answers.solving import present_answer, solve
from simsize.engine import planner
from simsize.evidence.batches import FileRead
from simsize.evidence.history import History
from simsize.evidence.ledger import CandidateSet, EvidenceCounts
from simsize.files import kept_text
from simsize.methods.settings import varies
from simsize.question.definition import Constraint, Design, Value
from simsize.question.grid import used_scenarios
from simsize.question.meaning import direction_of
from simsize.question.statistics import as_shares
from simsize.question.values import digest
from simsize.records import SWEEP, VERIFY, Answer, Fit
from simsize.store import answers, discards, environments, queue, studies, tags
from simsize.store.snapshots import StudySnapshot
from simsize.study.size_cells import question_key
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.assessed import quantities_in
from simsize.views.checked import SizeTable
from simsize.views.nested import Record
from simsize.views.report import (
    AssumptionCurve,
    Check,
    Forecast,
    Origin,
    Provenance,
    ReportData,
    RevisionSummary,
    RoundFront,
    Solution,
    SourceFile,
)

Tables = tuple[Sequence[Mapping[str, Any]], ...]
_MOST_TABLES = 3


def curves(
    seen: History, answer: Answer, fit: Fit | None, chosen: Design | None
) -> tuple[AssumptionCurve, ...]:
    """Those of the chosen design; else of the middle one of the answer, or of the best that was seen."""
    if seen.question.kind != "search" or not (fit and varies(seen.question)):
        return ()
    middle = answer.designs[len(answer.designs) // 2].design if answer.designs else None
    design = chosen or middle or answer.details.get("best", {}).get("design")
    return tuple(_curves(seen, fit, design)) if design else ()


def _curves(seen: History, fit: Fit, design: Design) -> Iterator[AssumptionCurve]:
    """That of a bound on a quantile is of the share of replicates within it, which is what the surrogate models."""
    from simsize.methods import adaptive

    question = as_shares(seen.question)
    with threadpool_limits(1):
        found = adaptive.curves(question, fit, design)
    for curve in found:
        measure = next(measure for measure in question.measures if measure.name == curve.measure)
        share = measure if isinstance(measure, Constraint) and measure not in seen.question.measures else None
        name, spent = curve.assumption.rpartition(".")[2], Counter[Value]()
        for point in seen.points:
            if name in point.assumptions and any(term.scenario == point.scenario for term in measure.terms):
                spent[point.assumptions[name]] += point.replicates
        worst = int((direction_of(measure) * curve.prediction.estimate).argmin())
        yield AssumptionCurve(design=design, worst=worst, spent=spent, share=share, **vars(curve))


def size_tables(connection: sa.Connection, snapshot: StudySnapshot) -> tuple[SizeTable, ...]:
    """Those for today's question, oldest first, without any that a later one contains or that lost replicates."""
    study_id, kept = snapshot.state.id, list[Mapping[str, Any]]()
    for row in reversed(answers.analyses(connection, study_id, SWEEP)):
        table = row.result
        if table["question"] != question_key(snapshot) or len(kept) == _MOST_TABLES:
            continue
        contained = any(table["shares"].keys() <= later["shares"].keys() for later in kept)
        if not contained and not discards.behind_analysis(connection, study_id, row.number):
            kept.append(table)
    assessor = Assessor(connection, snapshot)
    return tuple(assessor.sizes(table) for table in reversed(kept))


def _further_cells(
    connection: sa.Connection, now: StudySnapshot, settings: Mapping[int, StudySnapshot]
) -> Tables:
    """The cells of the latest verifications under today's question that estimated quantities besides its own."""
    own, tables = {measure.name for measure in now.question.describing.measures}, {}
    for row in answers.analyses(connection, now.state.id, VERIFY):
        cells = row.result.get("cells", ())
        is_current = row.revision in settings and question_key(settings[row.revision]) == question_key(now)
        further = frozenset(quantities_in(cells)) - own
        if further and is_current and not discards.behind_analysis(connection, now.state.id, row.number):
            tables[further, digest([cell["design"] for cell in cells])] = cells
    return tuple(tables.values())[-_MOST_TABLES:]


def _provenance(
    connection: sa.Connection,
    snapshot: StudySnapshot,
    settings: Mapping[int, StudySnapshot],
    sets: Sequence[CandidateSet],
    tally: EvidenceCounts,
) -> Provenance:
    """A round belongs to the revision of the answer that was stored when it was planned."""
    simulated = queue.simulated(connection, snapshot.state.id)
    spent = [*(found.spent for found in sets), snapshot.spent]
    planned = [
        settings[found.revision]
        for found, (before, after) in zip(sets, itertools.pairwise(spent), strict=True)
        if after > before
    ]
    searched = [then for then in planned if then.simulator.lineage == snapshot.simulator.lineage]
    relevant = [then for then in searched if _shares_a_scenario(then, snapshot)] or searched
    enqueued = simulated.get("user", 0)
    moves = discards.every(connection, snapshot.state.id)
    return Provenance(
        methods=tuple(dict.fromkeys(then.question.method for then in relevant)),
        enqueued=enqueued,
        unused=max(0, snapshot.spent + enqueued - tally.replicates),
        discarded=sum(-move.replicates if move.undo else move.replicates for move in moves),
    )


def _shares_a_scenario(then: StudySnapshot, now: StudySnapshot) -> bool:
    earlier = [scenario.values for scenario in used_scenarios(then.question)]
    return any(scenario.values in earlier for scenario in used_scenarios(now.question))


def origin(connection: sa.Connection, snapshot: StudySnapshot, answer: int | None, with_code: bool) -> Origin:
    """The seed, the software and the files behind an answer."""
    state, simulator = snapshot.state, snapshot.simulator
    ran = software.merged(environments.behind(connection, state.id, simulator.lineage, answer))
    versions = {**snapshot.revision.versions, **{f"simulator's {name}": v for name, v in ran.items()}}
    used = []
    revisions = studies.revisions(connection, state.id)[: state.revision]
    if written := [revision.file_text for revision in revisions if revision.file_text]:
        name = PureWindowsPath(state.file_path or "study.toml").name  # which splits at either kind of slash
        used.append(_source_file(name, "study file", written[-1], with_code))
    read = {name: file.shown for name, file in FileRead.all_of(simulator.reads).items() if file.size}
    for name, text in {**simulator.sources, **read}.items():
        used.append(_source_file(name, "code" if kept_text.is_code(name, text) else "data", text, with_code))
    return Origin(state.seed, versions, simulator.fingerprint, tuple(used))


def _source_file(name: str, role: str, text: str, with_code: bool) -> SourceFile:
    """The place of a file outside the study's folder says more about the user's computer than about the study."""
    place = PureWindowsPath(name)
    if place.anchor or name.startswith("~"):
        name = place.name
    if described := kept_text.described(text):
        return SourceFile(name, role, described[1])
    sha256 = hashlib.sha256(text.encode(errors="replace")).hexdigest()
    return SourceFile(name, role, sha256, text if with_code and role != "data" else None)


def gather(
    handle: StoredStudy,
    snapshot: StudySnapshot,
    thresholds: Mapping[str, Sequence[Any]] | None,
    with_code: bool = False,
    design: Mapping[str, Any] | None = None,
) -> ReportData:
    """All but the what-ifs. `thresholds` chooses those, by constraint, and `design` the power curves."""
    database, state, question = handle.database, snapshot.state, snapshot.question
    simulators = database.read(studies.simulators, state.id)
    settings = {
        revision.number: StudySnapshot(state, snapshot.backlog, revision, simulators[revision.simulator])
        for revision in database.read(studies.revisions, state.id)[: state.revision]
    }
    sets = [found for found in database.read(answers.sets, state.id) if found.revision in settings]
    evidence = planner.evidence_for(database, snapshot)
    found, result, standing = database.read(_assessed, snapshot, present_answer(handle, snapshot))
    fit = _fit(handle, snapshot, found)
    seen = History(question, evidence.points)
    probabilities = _probabilities(seen)
    diagnostics = fit.diagnostics if fit else {}
    sensitivities, outdated = database.read(checks.sensitivities, snapshot)
    outdated += len(
        {check.number for check in standing} - {check.number for check in standing if check.applies}
    )
    sliders = what_ifs.sliders(snapshot, probabilities, thresholds) if evidence.points else ()
    if handle.tag is not None:
        result = replace(result, tag=Record.of(described(database.read(tags.labelled, state, handle.tag))))
    chosen = result.chosen["design"] if result.chosen else None
    latest = {one.revision: one for one in sets}
    is_function = isinstance(snapshot.revision.document.get("simulator"), str)
    return ReportData(
        result=result,
        solution=Solution.of(question, found),
        tally=found.tally,
        probabilities=probabilities,
        sliders=sliders,
        caps=what_ifs.caps(question, found.answer, sliders, solved=thresholds is None),
        provenance=database.read(_provenance, snapshot, settings, sets, evidence.tally),
        chapters=tuple(
            _chapters(handle, settings, database.read(_reported, settings, latest) | {found.revision: found})
        ),
        milestones=tuple(_milestones(snapshot, settings, sets)),
        surfaces=tuple(surfaces.of(snapshot, seen, found.answer, fit)),
        forecasts=_forecasts(handle, snapshot, diagnostics),
        lack_of_fit=diagnostics.get("lack_of_fit", {}),
        checks=tuple(check for check in standing if check.entries),
        sensitivities=tuple(sensitivities),
        outdated=outdated,
        origin=database.read(origin, snapshot, found.number, with_code),
        further_cells=database.read(_further_cells, snapshot, settings),
        curves=curves(seen, found.answer, fit, chosen),
        power_curves=tuple(surfaces.power_curves(snapshot, seen, found.answer, fit, chosen, design)),
        size_tables=database.read(size_tables, snapshot),
        lacks_defaults=is_function and snapshot.simulator.defaults is None,
    )


def _assessed(
    connection: sa.Connection, snapshot: StudySnapshot, found: CandidateSet
) -> tuple[CandidateSet, Result, list[Check]]:
    assessor = Assessor(connection, snapshot)
    return assessor.answer(assessor.as_present(found)), assessor.result(found), assessor.checks


def _reported(
    connection: sa.Connection, settings: Mapping[int, StudySnapshot], latest: Mapping[int, CandidateSet]
) -> dict[int, CandidateSet]:
    """Each revision's last answer, with the cautions that it has today."""
    return {number: Assessor(connection, settings[number]).answer(found) for number, found in latest.items()}


def _fit(handle: StoredStudy, snapshot: StudySnapshot, found: CandidateSet) -> Fit | None:
    if found.number is None:
        return solve(handle, snapshot).fit
    stored = found.fit and handle.database.read(answers.latest_fit, snapshot.state.id, number=found.fit)
    return stored[1] if stored else None


def _probabilities(seen: History) -> frozenset[str]:
    question = seen.question.describing
    observed = {name for point in seen.points for name, summary in point.outcomes.items() if summary.count}
    defined = {name for name, definition in question.outcomes.items() if definition.is_yes_no}
    binary = defined | set(filter(seen.is_binary, observed))
    terms = {term.name for term in question.terms if term.outcome in binary}
    return frozenset(terms | {m.name for m in question.measures if m.expression.text in terms})


def _chapters(
    handle: StoredStudy, settings: Mapping[int, StudySnapshot], latest: Mapping[int, CandidateSet]
) -> Iterator[RevisionSummary]:
    for (number, snapshot), told in zip(settings.items(), timeline.revisions(handle), strict=False):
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
    handle: StoredStudy, snapshot: StudySnapshot, diagnostics: Mapping[str, Any]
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
