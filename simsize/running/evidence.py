"""A user's own hand on the evidence: `enqueue`, `discard` and `replay`."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import PureWindowsPath

import numpy as np

from simsize.answers.solving import solve
from simsize.engine import references
from simsize.engine.experiments import Experiments
from simsize.engine.sandbox import Crew
from simsize.errors import InputError, SimulatorError, suggest, warn
from simsize.evidence.batches import Batch, Job, Problem
from simsize.evidence.ledger import SEARCH, Order
from simsize.evidence.pooling import PointSummary, outcomes_of
from simsize.question import arguments
from simsize.question.definition import Design, Question
from simsize.question.grid import distinct_values, used_scenarios
from simsize.records import IMPORTED, MAIN
from simsize.running.versions import changed_simulator, matches
from simsize.simulators.base import Crash
from simsize.simulators.languages import load
from simsize.simulators.streams import seed_of
from simsize.store import copying, discards, evaluations, models, points, pooled, queue, rounds
from simsize.store.discards import Selector
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import no_simulator
from simsize.study.stored import StoredStudy
from simsize.views.assessed import Record

_RERUNS = 3

log = logging.getLogger("simsize")


def discard(study: StoredStudy, options: Mapping[str, object], dry_run: bool, undo: bool) -> Record:
    """`options` has `host`, `since`, `imported` and `failed`, each None unless it was given."""
    given = {name: str(value) for name, value in options.items() if value is not None}
    if len(given) > 1 or not (given or undo):
        raise InputError("Say which evaluations with one of --host, --since, --imported and --failed.")
    database, state = study.database, study.state()
    selector = _selector(study, state.id, given)
    if selector.since:
        given["since"] = selector.since.isoformat(timespec="seconds")
    if dry_run:
        moved = database.read(discards.find, state.id, selector, undo)
    else:
        moved = database.write(discards.apply, state.id, selector, undo, given)
    purposes: Counter[str] = Counter()
    for each in moved:
        purposes[each.purpose or "imported"] += each.count
    if undo and not dry_run and purposes.keys() & {"imported", *SEARCH}:
        snapshot = study.snapshot()
        if not snapshot.backlog.open(SEARCH):  # so the answer can follow the evidence at once
            with suppress(SimulatorError):  # what came back may be nothing but failures, which `run` reports
                database.write(rounds.commit, solve(study, snapshot))
    return Record(
        {"study": state.name, "selector": given, "undo": undo, "dry_run": dry_run}
        | {"evaluations": len(moved), "replicates": purposes.total(), "failed": sum(e.failed for e in moved)}
        | {"hosts": sorted({each.host for each in moved} - {""}), "purposes": dict(purposes)}
    )


def _selector(study: StoredStudy, study_id: int, given: Mapping[str, str]) -> Selector:
    if "host" in given:
        hosts = study.database.read(copying.hosts, study_id, models.evaluation, models.discarded)
        if given["host"] not in hosts:
            hint = suggest(given["host"], hosts) if hosts else "Nothing has been simulated."
            raise InputError(f"No evaluation of {study.name} came from the host '{given['host']}'. {hint}")
        return Selector(host=given["host"])
    if "since" in given:
        return Selector(since=_moment(given["since"]))
    if "imported" in given:
        return Selector(imported=_files(study, study_id, given["imported"]))
    return Selector(failed=given.get("failed"))


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip()).astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"--since '{text}' is not a time. Write 2026-03-01, or 2026-03-01T14:30 in local time, or "
            "2026-03-01T14:30Z in UTC."
        ) from None


def _files(study: StoredStudy, study_id: int, name: str) -> tuple[int, ...]:
    """The imports of a file. It need not exist any more, and only its name is stored."""
    files = study.database.read(evaluations.imported_files, study_id)
    wanted = (name, PureWindowsPath(name).name)
    if numbers := tuple(file.number for file in files if file.file_name in wanted):
        return numbers
    hint = suggest(wanted[1], [file.file_name for file in files]) if files else "It has imported none."
    raise InputError(f"{study.name} has not imported a file '{name}'. {hint}")


def failures_that_do_not_recur(study: StoredStudy, snapshot: StudySnapshot, crew: Crew) -> None:
    """Free a study in which every stored replicate failed, if the same replicates succeed on this host."""
    database, state, everything = study.database, snapshot.state, Selector(failed="")
    moved = database.read(discards.find, state.id, everything, False)
    if not moved or any(each.failed < each.count for each in moved):
        return
    if database.read(evaluations.successful, state.id, snapshot.simulator, 1, but_worker=None):
        return
    job = database.read(points.job_at, state, moved[0].point, moved[0].start, min(_RERUNS, moved[0].count))
    if not references.applies(snapshot.question, job):
        return
    run = Experiments.of(crew).run(job)
    if run and not run.batch.failed(references.needed_for(snapshot.question, job)).all():
        moved = database.write(discards.apply, state.id, everything, False, {"failed": ""})
        log.warning(
            "All %s stored replicates had failed, but they do not fail here, so the fault was their host's. They "
            "are set aside, and are simulated again at no cost to the budget.",
            f"{sum(each.count for each in moved):,}",
        )


def enqueue(study: StoredStudy, given: arguments.Designs, replicates: int, scenario: str | None) -> int:
    """Queue each design at every listed value of the assumptions that `given` does not fix."""
    snapshot = study.snapshot()
    if not snapshot.simulator.fingerprint:
        raise no_simulator(study.name)
    question = snapshot.question
    scenarios = [question.scenario(scenario)] if scenario else used_scenarios(question)
    orders = []
    for design, assumed in arguments.placed(question, given):
        fixed = [arguments.narrowed(each, assumed) for each in scenarios]
        for name in (p.name for each in fixed for p in each.varying if math.isinf(p.size)):
            raise InputError(
                f"{name} is a range. Give its value with the design, as in --design ...,{name}=VALUE."
            )
        orders += [Order(design, name, values, MAIN, replicates) for name, values in distinct_values(fixed)]
    study.database.write(rounds.enqueue, snapshot, orders)
    return replicates * len(orders)


def replay(
    study: StoredStudy, given: Design | None, scenario: str | None, replicate: int | None, stream: str | None
) -> Record:
    snapshot, source = study.snapshot(), study.source()
    source.require_simulator()
    if edited := not matches(snapshot, source):
        changed = changed_simulator(snapshot, source)
        if not study.has_own_source:  # the database's hint is followed only to the code that it knows
            raise InputError(
                f"{changed} To replay the edited code, give the study file in place of the name."
            )
        warn(f"{changed} This runs the edited code, and stores nothing.")
    given, assumed = arguments.split(snapshot.question, given)
    scenarios = tuple(arguments.narrowed(each, assumed) for each in snapshot.question.scenarios)
    question = replace(snapshot.question, scenarios=scenarios)
    design = None if given is None or (assumed and not given) else arguments.design_of(question, given)
    if scenario is not None:
        question.scenario(scenario)
    entries = pooled.gather(study.database, snapshot, question, IMPORTED.__ne__).entries
    jobs = {}  # the first replicate at each point
    for entry in entries:
        point, values = entry.point, question.scenario(entry.point.scenario).at(entry.point.assumptions)
        jobs[entry.number] = Job(point.design, values, snapshot.state.seed, 0, 1, point.stream)

    def is_wanted(job: Job) -> bool:
        names = [each.name for each in question.scenarios_with(job.scenario)]
        is_there = design in (None, job.design) and stream in (None, job.stream)
        return is_there and scenario in (None, *names) and bool(names or not assumed)

    if replicate is not None:
        job = _chosen(question, list(filter(is_wanted, jobs.values())), design, scenario)
        job = replace(job, seed=snapshot.state.seed, start=replicate, stream=stream or job.stream)
    elif troubled := next(filter(is_wanted, _troubled(study, jobs, entries)), None):
        job = troubled
    else:
        raise InputError("No stored replicate failed or warned. Choose one with --design and --replicate.")
    recipe = source.recipe(snapshot.question, snapshot.simulator.block, snapshot.simulator)
    recipe = replace(recipe, echo=True, reads={} if edited else recipe.reads, reads_known=False)
    try:
        with closing(load(recipe)) as simulator:
            batch = simulator.run(job)
    except (Crash, SimulatorError) as error:
        batch = Batch(job.start, 1, failures=(Problem(job.start, str(error), getattr(error, "trace", "")),))
    numbers = [number for number, first in jobs.items() if first == replace(job, start=0)]
    stored = study.database.read(evaluations.read_batches, snapshot.state.id, numbers).values()
    earlier = (b for batches in stored for b in batches if b.start <= job.start < b.start + b.count)
    return _report(snapshot, job, batch, next((_returned(batch, job.start) for batch in earlier), None))


def _troubled(study: StoredStudy, jobs: Mapping[int, Job], entries: Sequence[pooled.Entry]) -> Iterator[Job]:
    """A task that failed as a whole, then the first replicate that failed at each point, then that warned."""
    if failed := study.database.read(queue.first_failed, study.state()):
        yield failed
    for kind in ("failure", "warning"):
        for entry in entries:
            if indices := [message.replicate for message in entry.pool.messages if message.kind == kind]:
                yield replace(jobs[entry.number], start=min(indices))


def _chosen(question: Question, jobs: list[Job], design: Design | None, scenario: str | None) -> Job:
    names = [scenario] if scenario else list(dict.fromkeys(term.scenario for term in question.terms))
    if len(names) > 1:
        raise InputError(f"Say which scenario with --scenario: {' or '.join(names)}.")
    if design is None and len({tuple(job.design.values()) for job in jobs}) != 1:
        raise InputError(
            "Say which design with --design. `simsize evaluations` lists those that were simulated."
        )
    chosen = question.scenario(names[0])
    for name in (p.name for p in chosen.varying if p.size > 1):
        raise InputError(
            f"{name} has several values. Give one with the design, as in --design ...,{name}=VALUE."
        )
    unstored = Job(design or {}, chosen.at(chosen.middle), 0, 0, 1)
    alike = (job for job in jobs if job.scenario == unstored.scenario)
    return min(alike, key=lambda job: job.stream != MAIN, default=unstored)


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
    return Record(
        design=job.design,
        scenario=next(iter(names), None),
        assumptions=job.scenario,
        stream=job.stream,
        replicate=job.start,
        seed=seed_of(job.entropy, job.start // snapshot.simulator.block),
        returned=returned,
        outcomes={name: column[0] for name, column in outcomes.items()},
        failure=failure and failure.message,
        trace=failure and failure.trace,
        warnings=[warning.message for warning in batch.warnings],
        stored=stored,
        same_as_stored=None if stored is None else stored == returned,
    )
