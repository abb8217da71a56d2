"""`replay`: one replicate again, in this process, so that a debugger can reach it."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from simsize import simulators
from simsize.report.records import Record
from simsize.spec.batches import Batch, Job, Problem
from simsize.spec.errors import InputError, SimulatorError, warn
from simsize.spec.evidence.pooling import PointSummary, outcomes_of
from simsize.spec.question import Design, Question
from simsize.spec.reading import arguments
from simsize.spec.reading.assumed import narrowed, split
from simsize.spec.records import IMPORTED, MAIN
from simsize.store import evaluations, evidence, queue
from simsize.store.snapshots import StudySnapshot
from simsize.study.handle import Handle
from simsize.study.sync.versions import changed_simulator, matches


def replay(
    handle: Handle,
    given: Mapping[str, Any] | None,
    scenario: str | None,
    replicate: int | None,
    stream: str | None,
) -> Record:
    snapshot, source = handle.snapshot(), handle.source()
    source.require_simulator()
    if edited := not matches(snapshot, source):
        changed = changed_simulator(snapshot, source)
        if not handle.has_own_source:  # the database's hint is followed only to the code that it knows
            raise InputError(
                f"{changed} To replay the edited code, give the study file in place of the name."
            )
        warn(f"{changed} This runs the edited code, and stores nothing.")
    question = snapshot.question
    given, assumed = split(question, given)
    question = replace(question, scenarios=tuple(narrowed(one, assumed) for one in question.scenarios))
    design = None if given is None or (assumed and not given) else arguments.design_of(question, given)
    if scenario is not None:
        arguments.scenario_of(question, scenario)
    found = evidence.gather(
        handle.database, snapshot.state.id, snapshot.simulator.lineage, question, IMPORTED.__ne__
    )
    entries = [
        entry
        for entry in found.entries
        if design in (None, entry.point.design)
        and scenario in (None, *entry.scenarios)
        and stream in (None, entry.point.stream)
    ]
    if replicate is None:
        job = _given_up(handle, snapshot, question, design, scenario, stream)
        job = job or _first_failure(snapshot, question, entries)
    else:
        job = _chosen(snapshot, question, entries, design, scenario, stream, replicate)
    recipe = source.recipe(snapshot.question, snapshot.simulator.block, snapshot.simulator)
    recipe = replace(recipe, echo=True, reads={} if edited else recipe.reads, reads_known=False)
    try:
        with closing(simulators.load(recipe)) as simulator:
            batch = simulator.run(job)
    except (simulators.Crash, SimulatorError) as error:
        batch = Batch(job.start, 1, failures=(Problem(job.start, str(error), getattr(error, "trace", "")),))
    return _report(snapshot, job, batch, _stored(handle, snapshot, question, found, job))


def _job(snapshot: StudySnapshot, question: Question, entry: evidence.Entry, replicate: int) -> Job:
    point = entry.point
    values = question.scenario(point.scenario).at(point.assumptions)
    return Job(point.design, values, snapshot.state.seed, replicate, 1, point.stream)


def _given_up(
    handle: Handle,
    snapshot: StudySnapshot,
    question: Question,
    design: Design | None,
    scenario: str | None,
    stream: str | None,
) -> Job | None:
    """The first task that failed as a whole, if it is one of those asked for."""
    job = handle.database.read(queue.first_failed, snapshot.state)
    if job is None or design not in (None, job.design) or stream not in (None, job.stream):
        return None
    names = [one.name for one in question.scenarios_with(job.scenario)]
    return (
        job if scenario in names or (scenario is None and (names or question == snapshot.question)) else None
    )


def _first_failure(snapshot: StudySnapshot, question: Question, entries: list[evidence.Entry]) -> Job:
    for kind in ("failure", "warning"):
        for entry in entries:
            if indices := [message.replicate for message in entry.pool.messages if message.kind == kind]:
                return _job(snapshot, question, entry, min(indices))
    raise InputError("No stored replicate failed or warned. Choose one with --design and --replicate.")


def _chosen(
    snapshot: StudySnapshot,
    question: Question,
    entries: list[evidence.Entry],
    design: Design | None,
    scenario: str | None,
    stream: str | None,
    replicate: int,
) -> Job:
    names = [scenario] if scenario else list(dict.fromkeys(term.scenario for term in question.terms))
    if len(names) > 1:
        raise InputError(f"Say which scenario with --scenario: {' or '.join(names)}.")
    if design is None and len({tuple(entry.point.design.values()) for entry in entries}) != 1:
        raise InputError(
            "Say which design with --design. `simsize evaluations` lists those that were simulated."
        )
    for name in (p.name for p in question.scenario(names[0]).varying if p.size > 1):
        raise InputError(
            f"{name} has several values. Give one with the design, as in --design ...,{name}=VALUE."
        )
    values = question.scenario(names[0]).at(question.scenario(names[0]).middle)
    entries = [entry for entry in entries if _job(snapshot, question, entry, replicate).scenario == values]
    if entries:
        return _job(snapshot, question, min(entries, key=lambda entry: entry.point.stream != MAIN), replicate)
    return Job(design or {}, values, snapshot.state.seed, replicate, 1, stream or MAIN)


def _stored(
    handle: Handle, snapshot: StudySnapshot, question: Question, found: evidence.Evidence, job: Job
) -> dict[str, float] | None:
    """What the replicate returned when it was first run."""
    numbers = [entry.number for entry in found.entries if _job(snapshot, question, entry, job.start) == job]
    for batches in handle.database.read(evaluations.batches, snapshot.state.id, numbers).values():
        for batch in batches:
            if batch.start <= job.start < batch.start + batch.count:
                return _returned(batch, job.start)
    return None


def _returned(batch: Batch, replicate: int) -> dict[str, float]:
    values = {name: float(column[replicate - batch.start]) for name, column in batch.values.items()}
    return {name: value for name, value in values.items() if not np.isnan(value)}


def _report(snapshot: StudySnapshot, job: Job, batch: Batch, stored: dict[str, float] | None) -> Record:
    question, returned = snapshot.question, _returned(batch, job.start)
    outcomes = outcomes_of(batch, {**job.design, **job.scenario}, question.outcomes)
    names = [scenario.name for scenario in question.scenarios_with(job.scenario)]
    needed = [term.outcome for term in question.terms if term.scenario in names]
    messages = PointSummary.of([batch], outcomes, needed).messages
    failure = next((message for message in messages if message.kind == "failure"), None)
    return Record.of(
        {
            "design": job.design,
            "scenario": next(iter(names), None),
            "assumptions": job.scenario,
            "stream": job.stream,
            "replicate": job.start,
            "seed": simulators.seed_of(job.entropy, job.start // snapshot.simulator.block),
            "returned": returned,
            "outcomes": {name: column[0] for name, column in outcomes.items()},
            "failure": failure and failure.message,
            "trace": failure and failure.trace,
            "warnings": [warning.message for warning in batch.warnings],
            "stored": stored,
            "same_as_stored": None if stored is None else stored == returned,
        }
    )
