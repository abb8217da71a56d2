"""Answering a changed question from the stored evidence. Nothing here needs the simulator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simsize.report.answer import Result
from simsize.report.cells import changes_in_words
from simsize.spec.errors import suggest, warn
from simsize.spec.reading.document import Document
from simsize.spec.reading.edits import edited
from simsize.store import rounds, studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.answers import result_of, solve, stored_result
from simsize.study.handle import Handle
from simsize.study.source import SIMULATOR_KEYS
from simsize.study.sync import links
from simsize.study.sync.revisions import next_revision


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
        file_document = handle.database.read(studies.file_document, old.state.id)
        new = next_revision(old, document, file_document, note or default, author=author)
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
