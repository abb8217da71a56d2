"""Answering a changed question from the stored evidence. Nothing here needs the simulator."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from simsize.engine import planner
from simsize.report.cells import changes_in_words
from simsize.report.records import Records
from simsize.spec.errors import suggest, warn
from simsize.spec.grid import grown_budget
from simsize.spec.reading import arguments
from simsize.spec.reading.document import Document
from simsize.spec.reading.edits import edited
from simsize.store import rounds, studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.answers import result_of, solve, stored_result
from simsize.study.commands.table_cells import threshold_list
from simsize.study.handle import Handle
from simsize.study.result import Result
from simsize.study.source import SIMULATOR_KEYS
from simsize.study.sync import links
from simsize.study.sync.authorship import new_revision


def _asking(
    snapshot: StudySnapshot, document: Document, note: str = "", author: str | None = None
) -> StudySnapshot:
    number, version = snapshot.state.revision + 1, snapshot.simulator.number
    return replace(snapshot, revision=new_revision(number, document, version, note, author))


def revise(
    handle: Handle,
    edits: Mapping[str, Any],
    note: str,
    author: str | None,
    restore: int | None,
    dry_run: bool,
) -> Result:
    while True:
        old = handle.snapshot()
        base = old.revision.document if restore is None else _restored(handle, old, restore)
        document = links.resolved(edited(base, edits), handle.database)
        told = changes_in_words(old.revision.document, document)
        if not told:
            return replace(stored_result(handle), dry_run=dry_run)
        default = ""
        if restore not in (None, old.revision.number):
            default = f"{'Starts from' if edits else 'Restores'} revision {restore}"
        new = _asking(old, document, note or default, author)
        if old.simulator.fingerprint and "budget" not in handle.database.read(
            studies.file_document, old.state.id
        ):
            budget = grown_budget(old.state.budget, old.spent, old.question, new.question)
            new = replace(new, state=replace(new.state, budget=budget))
        plan = solve(handle, new)
        found = plan.candidates if dry_run else handle.database.write(rounds.revise, old, plan)
        if found is not None:  # else another revision came first, and this one goes on top of it
            _warn_of_idle_edits(new, edits)
            return replace(result_of(handle, new, found, told), dry_run=dry_run)


def _warn_of_idle_edits(new: StudySnapshot, edits: Mapping[str, Any]) -> None:
    """An edit that the question never looks at, such as a misspelt outcome, would seem to have been applied."""
    question = new.question
    used = {
        "outcomes": question.inputs_of_outcomes(),
        "scenarios": {term.scenario for term in question.terms},
        "options": {question.method},
    }
    for table, names in used.items():
        for name in sorted(set(edits.get(table) or ()) - names):
            hint = suggest(name, names)
            remedy = f" {hint}" if hint.endswith("?") else ""
            warn(
                f"The question does not use {table}.{name}, so that edit leaves the answer as it was.{remedy}"
            )


def _restored(handle: Handle, current: StudySnapshot, number: int) -> Document:
    earlier = handle.snapshot(number)
    if earlier.simulator.lineage != current.simulator.lineage:
        warn(
            f"Revision {number} used another simulator. Its question is restored, and answered from the "
            "replicates of the current one."
        )
    question = {key: value for key, value in earlier.revision.document.items() if key not in SIMULATOR_KEYS}
    return question | {
        key: value for key, value in current.revision.document.items() if key in SIMULATOR_KEYS
    }


def what_if(
    handle: Handle, snapshot: StudySnapshot, name: str, thresholds: Sequence[Any]
) -> Iterator[Result]:
    """What `revise --dry-run` gives for each threshold. The evidence is read once."""
    evidence = planner.evidence_for(handle.database, snapshot)
    for threshold in thresholds:
        document = edited(snapshot.revision.document, {"thresholds": {name: threshold}})
        asked = replace(snapshot, revision=replace(snapshot.revision, document=document))
        found = solve(handle, asked, evidence).candidates
        yield replace(Result.of(handle.name, asked.revision, found), dry_run=True)


def sweep(handle: Handle, thresholds: Mapping[str, Sequence[Any]]) -> Records:
    name, values = threshold_list(thresholds)
    rows = []
    for value, found in zip(values, what_if(handle, handle.snapshot(), name, values), strict=True):
        head = {"constraint": name, "threshold": arguments.plain(value), "status": found.status}
        rows += [head | entry for entry in found.designs] or [head]
    return Records(rows)
