"""A study's revisions and its stored answers, a row for each."""

from typing import Any

import sqlalchemy as sa

from simsize.report.records import Records
from simsize.spec.ledger import CandidateSet
from simsize.store import answers, studies
from simsize.study.handle import Handle
from simsize.study.record import timeline


def _outline(found: CandidateSet | None) -> dict[str, Any]:
    return {
        "status": found and found.answer.status,
        "designs": len(found.answer.designs) if found else 0,
        "replicates": found.tally.replicates if found else 0,
    }


def revisions(handle: Handle) -> Records:
    """Each has under `events` the rest of the timeline that belongs to it."""
    return Records(handle.database.read(_revision_rows, handle.state().id))


def _revision_rows(connection: sa.Connection, study_id: int) -> list[dict[str, Any]]:
    changes = timeline.changes(connection, study_id, studies.revisions(connection, study_id))
    entries = [entry.as_json() for entry in timeline.entries(connection, study_id)]
    rows = []
    for entry in entries:
        if entry["kind"] != "revision":
            continue
        number = entry["revision"]
        events = [e for e in entries if e["revision"] == number and e is not entry]
        changed = changes[number]
        if not changed and number > 1:
            changed += [f"budget: {e['text']}" for e in events if e["kind"] == "budget"][:1]
        changed += [f"{e['author']} {e['text']} ({e['created']})" for e in events if e["kind"] == "discard"]
        row = {key: entry[key] for key in ("revision", "created", "author", "note")} | {"changes": changed}
        rows.append(
            row | _outline(answers.latest_set(connection, study_id, revision=number)) | {"events": events}
        )
    return rows


def every_answer(handle: Handle) -> Records:
    return Records(
        {"answer": found.number, "revision": found.revision, "final": found.final}
        | {"created": found.created and found.created.isoformat(timespec="seconds")}
        | _outline(found)
        for found in handle.database.read(answers.sets, handle.state().id)
    )
