"""A study's results, assessed: those that are stored, and new answers from the stored evidence."""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from simsize import command_lines
from simsize.answers.assessor import Assessor, has_more_to_do
from simsize.deferred import defer
from simsize.errors import InputError, SimulatorError
from simsize.evidence.ledger import SEARCH, CandidateSet
from simsize.store import pooled, rounds, tags, workers
from simsize.store.answers import latest_set
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result, entries_of
from simsize.views.checked import ThresholdSweep

if TYPE_CHECKING:
    from simsize import methods
    from simsize.engine import planner
    from simsize.question import arguments
else:
    defer(globals(), "simsize", "methods")
    defer(globals(), "simsize.engine", "planner")
    defer(globals(), "simsize.question", "arguments")

Json = Mapping[str, Any]
_NEVER_ANSWERED = "This revision was replaced before it had an answer. This one is from today's replicates."
# A page that watches a stopped study asks for its answer again and again.
_cut_short: WeakKeyDictionary[Database, dict[int, tuple[StudySnapshot, CandidateSet]]] = WeakKeyDictionary()


def search_ended(study: StoredStudy, snapshot: StudySnapshot, budget: int) -> bool:
    """Whether the method finished within `budget`, perhaps with a remainder that it had no use for."""
    latest = study.database.read(latest_set, snapshot.state.id)
    return bool(latest and latest.final and latest.budget >= budget and not snapshot.backlog.open(SEARCH))


def solve(
    study: StoredStudy, snapshot: StudySnapshot, evidence: pooled.Evidence | None = None
) -> rounds.Plan:
    """The answer without any new replicate. It is final if the search had ended."""
    methods.load(snapshot.question.method).check(snapshot.question)
    plan = planner.plan(study.database, snapshot, 0, evidence)
    # An import may have completed an estimate.
    complete = snapshot.question.kind == "estimate" and plan.candidates.answer.status == "solved"
    final = plan.finished or (complete and not snapshot.backlog.open(SEARCH))
    final = final or search_ended(study, snapshot, snapshot.state.budget)
    answer = plan.candidates.answer
    if not final and snapshot.spent < snapshot.state.budget:
        answer = replace(answer, notes=tuple(_while_unspent(note, snapshot) for note in answer.notes))
    return replace(plan, candidates=replace(plan.candidates, answer=answer, final=final))


def _while_unspent(note: str, snapshot: StudySnapshot) -> str:
    """Reword a method's advice to add replicates, since `--more` only resumes until the budget is spent."""

    def reworded(command: command_lines.Command) -> command_lines.Command:
        if command.verb != "run" or not command.options.startswith("--more "):
            return command
        total = snapshot.spent + int(shlex.split(command.options)[1])
        return replace(command, options=f"--budget {total}" if total > snapshot.state.budget else "")

    return command_lines.rewritten(note, reworded)


def is_unanswered(study: StoredStudy, snapshot: StudySnapshot, stored: CandidateSet) -> bool:
    """Whether a round was cut short, so that nobody is going to answer from its replicates."""
    if study.tag or snapshot.spent <= stored.spent or not has_more_to_do(snapshot, stored):
        return False
    return not workers.living(study.database.read(workers.every, snapshot.state.id))


def present_answer(study: StoredStudy, snapshot: StudySnapshot) -> CandidateSet:
    """The answer to the current revision, not yet assessed. One that has to be solved is not stored."""
    database, state = study.database, snapshot.state
    stored = database.read(latest_set, state.id, revision=snapshot.revision.number)
    if stored is None:
        return solve(study, snapshot).candidates
    if study.tag:  # the copy does not have the tasks that were waiting then
        return replace(stored, final=database.read(tags.labelled, state, study.tag).state["final"])
    if not is_unanswered(study, snapshot, stored):
        return stored
    known = _cut_short.setdefault(database, {})
    if state.id not in known or known[state.id][0] != snapshot:
        with suppress(SimulatorError, InputError):  # which `run` reports
            stored = solve(study, snapshot).candidates
        known[state.id] = snapshot, stored
    return known[state.id][1]


def result_of(study: StoredStudy, snapshot: StudySnapshot, found: CandidateSet) -> Result:
    """The latest answer to the snapshot's revision, with its cautions and the chosen design."""
    return study.database.read(lambda connection: Assessor(connection, snapshot).result(found))


def stored_result(study: StoredStudy, revision: int | None = None) -> Result:
    """The present answer, which every output shows. For an earlier revision, its last one as it was reported."""
    snapshot = study.snapshot(revision)
    if snapshot.revision.number == snapshot.state.revision:
        return result_of(study, snapshot, present_answer(study, snapshot))
    found = study.database.read(latest_set, snapshot.state.id, revision=snapshot.revision.number)
    if found is None:
        found = solve(study, snapshot).candidates
        found = replace(found, answer=replace(found.answer, notes=(_NEVER_ANSWERED, *found.answer.notes)))
    return _as_reported(study, snapshot, found)


def numbered_result(study: StoredStudy, answer: int) -> Result:
    """Any stored answer, also one that more replicates have since replaced."""
    found = study.database.read(latest_set, study.state().id, number=answer)
    if found is None:
        raise InputError(
            f"{study.name} has no answer {answer}. `simsize history {study.quoted} --answers` lists them."
        )
    return _as_reported(study, study.snapshot(found.revision), found)


def _as_reported(study: StoredStudy, snapshot: StudySnapshot, found: CandidateSet) -> Result:
    """Without the choices that were made after the next answer took its place."""
    read = study.database.read
    following = read(latest_set, snapshot.state.id, number=found.number + 1) if found.number else None
    replaced = following.created if following else None
    return read(lambda connection: Assessor(connection, snapshot, replaced).result(found, present=False))


def what_if(
    study: StoredStudy, snapshot: StudySnapshot, edits: Json, evidence: pooled.Evidence | None = None
) -> tuple[StudySnapshot, CandidateSet]:
    """An edited question, and the assessed answer that `revise --dry-run` gives to it."""
    asked = snapshot.edited(edits)
    solved = solve(study, asked, evidence).candidates
    return asked, study.database.read(lambda connection: Assessor(connection, asked).answer(solved))


def threshold_sweep(study: StoredStudy, name: str, thresholds: Sequence[Any]) -> ThresholdSweep:
    """The answer at each threshold of a constraint. The evidence is read once."""
    snapshot, rows = study.snapshot(), []
    evidence = pooled.gather(study.database, snapshot)
    for threshold in thresholds:
        answer = what_if(study, snapshot, {"thresholds": {name: threshold}}, evidence)[1].answer
        head = {"constraint": name, "threshold": arguments.plain(threshold), "status": answer.status}
        cautions = {"cautions": list(map(vars, answer.cautions))} if answer.cautions else {}
        rows += [head | entry | cautions for entry in entries_of(answer)] or [head | cautions]
    return ThresholdSweep(rows)
