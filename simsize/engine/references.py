"""Choosing stored replicates that a host can be asked to repeat: one that succeeded, and the most telling ones.

Where a simulator returns only a verdict, a change shows only in the replicates whose verdict it turns. Those are
most often the successes where the power is low, and the failures where it is high. So both kinds are picked, in
every scenario, at many designs.
"""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, takewhile

import numpy as np
import sqlalchemy as sa

from simsize.engine.experiments import QUICK_SECONDS, in_turn
from simsize.engine.guards.stops import Findings
from simsize.engine.sandbox import Run
from simsize.evidence.batches import Batch, Job
from simsize.evidence.pooling import outcomes_of
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.simulators.base import COLLATION
from simsize.store import answers, evaluations, points, studies
from simsize.store.snapshots import StudySnapshot

_HEADS, _POINTS = 200, 64  # the most evaluations to choose among, and the most points to read
_REPLICATES = 1000  # at each point
_PIECES, _FIRST_PIECES = 80, 8  # in all, and as many as should fit in the guards' allowance
_SHORTEST, _LONGEST, _CONTINUOUS = 2, 250, 12  # replicates in a piece
_TELLING_POWER = {1.0: 0.4, 0.0: 0.8}  # for each verdict, the power at which a change most easily turns it
_BASELINE = "replayed"  # the topic of a finding


@dataclass(frozen=True)
class Piece:
    """`batch` is what `job` gave on `host`. The question uses the `needed` names.

    `seconds` is for one replicate. `order` is lower for points that were simulated earlier.
    """

    job: Job
    batch: Batch
    needed: tuple[str, ...]
    host: str
    seconds: float
    order: int = 0

    def part(self, start: int, end: int) -> "Piece":
        job = replace(self.job, start=start, count=end - start, seconds=None)
        return replace(self, job=job, batch=evaluations.part_of(self.batch, start, end))


@dataclass(frozen=True)
class Reference:
    """What a host must be able to do: succeed at `success`, and give the values of the `pieces`.

    `record` is how many failed, of how many, around the success. Values are compared only if they are of the
    `same_version`. `files` names all that this version's replicates have read, where that is known. A reference is
    `repeated` if this host has just simulated it.
    """

    success: Piece
    record: tuple[int, int]
    pieces: tuple[Piece, ...]
    same_version: bool
    stored: bool
    compare_values: bool
    files: frozenset[str] | None = None
    repeated: bool = False

    def brief(self) -> "Reference":
        """With few enough values to travel with every task."""
        totals = np.cumsum([piece.job.count for piece in self.pieces])
        return replace(self, pieces=self.pieces[: 1 + int(np.sum(totals < _LONGEST))])


def needed_for(question: Question, job: Job) -> tuple[str, ...]:
    """The returned names that the question uses in a job's scenario."""
    scenarios = question.scenarios_with(job.scenario)
    return tuple(name for scenario in scenarios for name in question.returned_names(scenario))


def applies(question: Question, job: Job) -> bool:
    """Whether the question could ask for this job. Inputs that a revision has dropped need not work any more."""
    parameters = {parameter.name: parameter for parameter in question.parameters}
    return _is_evidence(question, job) and all(parameters[n].allows(value) for n, value in job.design.items())


def _is_evidence(question: Question, job: Job) -> bool:
    """Whether a method may learn from this job, though it may lie outside today's ranges."""
    names = {parameter.name for parameter in question.parameters}
    has_the_parameters = names.difference(question.outcome_only) <= job.design.keys() <= names
    return has_the_parameters and bool(question.scenarios_with(job.scenario))


def is_continuous(values: Floats) -> bool:
    """Whether values are so varied that they would hardly match by chance."""
    finite = values[np.isfinite(values)]
    return len(np.unique(finite)) > max(2, 0.9 * len(finite))


def from_store(
    connection: sa.Connection, snapshot: StudySnapshot, but_worker: str | None = None
) -> Reference | None:
    """Choose stored replicates, of today's version of the simulator if it has any."""
    state, version = snapshot.state, snapshot.simulator
    heads = evaluations.successful(connection, state.id, version, _HEADS, but_worker)
    own = bool(heads) and heads[0].simulator == version.number
    runs = _stored_runs(connection, snapshot, heads, own)
    baseline = _baseline(connection, snapshot)
    telling = _telling(snapshot, runs)
    if baseline:
        telling = list(in_turn([baseline, telling])) if own else baseline
    reference = _reference(snapshot, runs, telling, same_version=own or bool(baseline), stored=True)
    if reference and own and version.reads_complete:
        # Read after the evaluations, whose files are recorded before them.
        reads = studies.simulators(connection, state.id)[version.number].reads
        return replace(reference, files=frozenset(reads or ()))
    return reference


def from_probe(snapshot: StudySnapshot, tried: Sequence[Run], seconds: float) -> Reference | None:
    """Choose among the runs with which this command tried the simulator, for a study that has stored none."""
    runs = [
        _piece(snapshot.question, run.job, run.batch, run.host, seconds, order)
        for order, run in enumerate(tried)
        if applies(snapshot.question, run.job)
        and not (run.job.altered or run.job.watch_seeds or run.job.shift_seeds)
    ][:_POINTS]
    same_order = snapshot.simulator.collation == COLLATION  # under which it was tried
    reference = _reference(snapshot, runs, _telling(snapshot, runs), same_version=same_order, stored=False)
    if reference is None:
        return None
    success = reference.success
    alike = Batch.join([run.batch for run in runs if run.job.scenario == success.job.scenario])
    return replace(reference, record=(int(alike.failed(success.needed).sum()), alike.count))


def _reference(
    snapshot: StudySnapshot, runs: Sequence[Piece], pieces: Sequence[Piece], same_version: bool, stored: bool
) -> Reference | None:
    document = snapshot.revision.document
    for run in sorted(runs, key=lambda run: run.seconds):
        failed = run.batch.failed(run.needed)
        if document.get("on_warning") == "fail":
            failed[[warning.replicate - run.job.start for warning in run.batch.warnings]] = True
        if not failed.all():
            first = run.job.start + int(np.argmin(failed))
            success, record = run.part(first, first + 1), (int(failed.sum()), len(failed))
            compare_values = "host-differs" not in document.get("override", ())
            return Reference(success, record, tuple(pieces), same_version, stored, compare_values)
    return None


def _piece(question: Question, job: Job, batch: Batch, host: str, seconds: float, order: int = 0) -> Piece:
    batch = batch.first(min(batch.count, _REPLICATES))
    needed = tuple(name for name in needed_for(question, job) if name in batch.values)
    job = replace(job, start=batch.start, count=batch.count, seconds=None)
    return Piece(job, batch, needed, host, seconds, order)


def _stored_runs(
    connection: sa.Connection, snapshot: StudySnapshot, heads: Sequence[evaluations.Head], own: bool
) -> list[Piece]:
    """The first replicates at a sample of the points, the study's earliest first."""
    first: dict[int, list[evaluations.Head]] = defaultdict(list)  # by point, as far as they follow each other
    for head in heads:
        earlier = first[head.point]
        follows = earlier and earlier[-1].start + earlier[-1].count == head.start
        if not earlier or (follows and head.start < earlier[0].start + _REPLICATES):
            earlier.append(head)
    numbers = list(first)
    numbers[1:] = random.Random(0).sample(numbers[1:], len(numbers[1:]))
    inside: dict[int, Job] = {}
    outside: dict[int, Job] = {}
    for number in takewhile(lambda _: len(inside) < _POINTS, numbers):
        job = points.job_at(connection, snapshot.state, number)
        if applies(snapshot.question, job):
            inside[number] = job
        elif own and _is_evidence(snapshot.question, job):
            outside[number] = job
    jobs, runs = dict(islice((inside or outside).items(), _POINTS)), []
    stored: dict[int, list[Batch]] = {}
    for start in {first[number][0].start for number in jobs}:
        alike = [number for number in jobs if first[number][0].start == start]
        starts = range(start, start + _REPLICATES)
        stored |= evaluations.read_batches(connection, snapshot.state.id, alike, starts)
    for number, job in jobs.items():
        batch = Batch.join(stored[number][: len(first[number])])
        hosts = " or ".join(dict.fromkeys(head.host for head in first[number]))
        seconds = sum(head.seconds for head in first[number]) / batch.count
        runs.append(_piece(snapshot.question, job, batch, hosts, seconds, number))
    return runs


def _telling(snapshot: StudySnapshot, runs: Sequence[Piece]) -> list[Piece]:
    """Pieces of these runs, in the order in which to replay them: each scenario, verdict and point in turn."""
    by_scenario = defaultdict(list)
    for run in runs:
        by_scenario[digest(run.job.scenario)].append((run, _verdicts(snapshot.question, run)))
    queues = []
    for wanted, power in _TELLING_POWER.items():
        for judged in by_scenario.values():
            judged.sort(key=lambda pair: (wanted not in pair[1], abs(pair[1].mean() - power)))
            queues.append(in_turn([_cut(snapshot, run, verdicts == wanted) for run, verdicts in judged]))
    # A loss of power is the graver change, and turns fewer verdicts, so the successes get a second turn.
    queues += queues[: len(by_scenario)]
    distinct: dict[tuple[int, int], Piece] = {}
    for piece in takewhile(lambda _: len(distinct) < _PIECES, in_turn(queues)):
        distinct.setdefault((piece.order, piece.job.start), piece)
    return list(distinct.values())


def _verdicts(question: Question, run: Piece) -> Floats:
    """The first outcome of the question that is true in some of these replicates and false in others."""
    job = run.job
    outcomes = outcomes_of(run.batch, {**job.design, **job.scenario}, question.outcomes)
    for name in question.outcomes_in(*(scenario.name for scenario in question.scenarios_with(job.scenario))):
        if name in outcomes and set(np.unique(verdicts := np.nan_to_num(outcomes[name]))) == {0, 1}:
            return verdicts
    return np.full(job.count, 0.5)


def _cut(snapshot: StudySnapshot, run: Piece, wanted: Floats) -> Iterator[Piece]:
    """A run in pieces, those with most of the `wanted` replicates first. A vectorised one is cut at its blocks."""
    block, first, end = snapshot.simulator.block, run.job.start, run.job.start + run.job.count
    shortest = 2 * _SHORTEST if snapshot.language == "command" else _SHORTEST
    longest = _CONTINUOUS if all(is_continuous(run.batch.values[name]) for name in run.needed) else _LONGEST
    quick = int(min(longest, QUICK_SECONDS / _FIRST_PIECES / max(run.seconds, 1e-9)))
    length = block * max(1, max(quick, shortest) // block)
    edges = {first, end, *range(first - first % length + length, end, length)}
    # A replicate that failed may have crashed or hung, and would do so again.
    failed = {failure.replicate for failure in run.batch.failures} if block == 1 else set()
    edges |= failed | {replicate + 1 for replicate in failed}
    spans = [(start, stop) for start, stop in pairwise(sorted(edges)) if start not in failed]
    spans.sort(key=lambda span: -wanted[span[0] - first : span[1] - first].sum())
    return (run.part(start, min(stop, start + _LONGEST)) for start, stop in spans)


def keep_baseline(findings: Findings, pieces: Sequence[Piece]) -> None:
    """Keep what a version gives that has simulated nothing yet, so that a later change to it shows too."""
    kept = [
        {name: getattr(piece.job, name) for name in ("design", "scenario", "stream", "start", "count")}
        | {"host": piece.host, "seconds": piece.seconds}
        | {"values": {name: list(map(repr, column.tolist())) for name, column in piece.batch.values.items()}}
        for piece in pieces
    ]
    findings.record(_BASELINE, [], {"version": findings.snapshot.simulator.number, "pieces": kept})


def _baseline(connection: sa.Connection, snapshot: StudySnapshot) -> list[Piece]:
    details = answers.details(connection, snapshot.state.id, snapshot.simulator, _BASELINE)
    if details is None or details["version"] != snapshot.simulator.number:
        return []
    pieces = []
    for kept in details["pieces"]:
        job = Job(kept["design"], kept["scenario"], snapshot.state.seed, 0, 0, kept["stream"])
        values = {name: np.array(column, dtype=float) for name, column in kept["values"].items()}
        batch = Batch(kept["start"], kept["count"], values)
        if _is_evidence(snapshot.question, job):
            pieces.append(_piece(snapshot.question, job, batch, kept["host"], kept["seconds"]))
    return pieces
