"""Everything that has happened to a study, in order, with who and when.

Each act is stored once, in its own table, and `entries` alone puts them in order and into words. The SQL view
`simsize_timeline` is for other programs, and a test holds it to this one.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from simsize.answers.assessor import Assessor
from simsize.errors import InputError, inputs_text
from simsize.evidence.ledger import CandidateSet, Revision
from simsize.files.origins import current_author
from simsize.question.kinds import kind_of
from simsize.records import CHOOSE, SENSITIVITY, SWEEP, VERIFY
from simsize.store import answers, discards, environments, events, imports, snapshots, studies, tags
from simsize.study.stored import StoredStudy
from simsize.views.assessed import codes_of, status_text
from simsize.views.nested import Record, Records
from simsize.views.text import changes_in_words, counted


@dataclass(frozen=True)
class TimelineEntry:
    """`answer` is the number of the answer that it is, or pins. `author` is None where nobody is on record."""

    created: datetime
    kind: str
    revision: int
    author: str | None
    text: str
    note: str = ""
    label: str | None = None
    answer: int | None = None

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"created": self.created.isoformat(timespec="seconds")}


def timeline(handle: StoredStudy) -> Records:
    return Records(entry.as_json() for entry in handle.database.read(entries_of, handle.state().id))


def add_note(handle: StoredStudy, text: str, by: str | None) -> Record:
    if not isinstance(text, str) or not text.strip():
        raise InputError('The note is empty. Say what happened, as in "Sent to the funder".')
    added = handle.database.write(events.add, handle.state().id, "note", text, current_author(by))
    return Record.of(_event(added).as_json())


def entries_of(connection: sa.Connection, study_id: int) -> list[TimelineEntry]:
    """Oldest first. Hosts' clocks may differ, so nothing is put before the revision that it belongs to."""
    revisions, sets = studies.revisions(connection, study_id), answers.sets(connection, study_id)
    stored, numbered = events.every(connection, study_id), {found.number: found for found in sets}
    found = [*_revisions(connection, study_id, revisions), *map(_event, stored)]
    nouns = {r.number: "cell" if kind_of(r.document).name == "estimate" else "design" for r in revisions}
    codes = _caution_codes(connection, study_id)
    found += [*_answers(sets, nouns, codes), *_analyses(connection, study_id, nouns)]
    found += [
        TimelineEntry(d.created, "discard", d.revision, d.author, _discard_text(d))
        for d in discards.every(connection, study_id)
    ]
    for file in imports.every(connection, study_id):
        number = max((r.number for r in revisions if r.created <= file.created), default=1)
        text = f"{counted(file.replicates, 'replicate')} from {file.file_name}"
        found.append(TimelineEntry(file.created, "import", number, file.author, text))
    found += _software(environments.every(connection, study_id))
    for tag in tags.every(connection, study_id):
        chosen = tag.assessment["chosen"]
        what = _answer_text(numbered[tag.answer], nouns[tag.revision], codes(numbered[tag.answer]))
        if chosen:
            what = f"chosen {inputs_text(chosen['design'])}"
        text = f"{tag.label} pins answer {tag.answer}, {what}"
        found.append(
            TimelineEntry(tag.created, "tag", tag.revision, tag.author, text, tag.note, tag.label, tag.answer)
        )
    began = dict(enumerate(itertools.accumulate((r.created for r in revisions), max), 1))
    return sorted(found, key=lambda entry: max(entry.created, began[entry.revision]))


def changes_of(
    connection: sa.Connection, study_id: int, revisions: Sequence[Revision]
) -> dict[int, list[str]]:
    """What each revision changed, in words, by its number."""
    versions = studies.simulators(connection, study_id)
    changed: dict[int, list[str]] = {1: []}
    for before, after in itertools.pairwise(revisions):
        changed[after.number] = changes_in_words(before.document, after.document)
        if after.simulator != before.simulator:
            kept = versions[after.simulator].lineage == versions[before.simulator].lineage
            fate = "which keeps the replicates" if kept else "with the earlier replicates set aside"
            changed[after.number].append(f"simulator version {after.simulator}, {fate}")
    return changed


def _revisions(
    connection: sa.Connection, study_id: int, revisions: Sequence[Revision]
) -> Iterator[TimelineEntry]:
    changed = changes_of(connection, study_id, revisions)
    for revision in revisions:
        unchanged = "the study begins" if revision.number == 1 else "the same question"
        text = "; ".join(changed[revision.number]) or unchanged
        yield TimelineEntry(
            revision.created, "revision", revision.number, revision.author, text, revision.note
        )


def _budget_text(before: int, after: int) -> str:
    return f"{before:,} -> {after:,} replicates"


def _event(event: events.Event) -> TimelineEntry:
    text = _budget_text(**event.details) if event.kind == "budget" else ""
    text = "the rounds were shaped to the time that was left" if event.kind == "time-limit" else text
    return TimelineEntry(event.created, event.kind, event.revision, event.author or None, text, event.note)


Codes = Callable[[CandidateSet], list[str]]


def _caution_codes(connection: sa.Connection, study_id: int) -> Codes:
    """What gives the codes of the cautions that a stored answer has today."""

    @functools.cache
    def assessor(revision: int) -> Assessor:
        return Assessor(connection, snapshots.load(connection, study_id, revision))

    return lambda found: codes_of(map(vars, assessor(found.revision).answer(found).answer.cautions))


def _answer_text(found: CandidateSet, noun: str, codes: Sequence[str]) -> str:
    """As in `solved: n=142, from 600 replicates`."""
    designs = found.answer.designs
    what = (len(designs) == 1 and inputs_text(designs[0].design)) or counted(len(designs), noun)
    evidence = counted(found.tally.replicates + found.tally.imported, "replicate")
    status = status_text(f"{found.answer.status}{'' if found.final else ' so far'}", codes)
    return f"{status}: {what}, from {evidence}"


def _answers(sets: Sequence[CandidateSet], nouns: Mapping[int, str], codes: Codes) -> Iterator[TimelineEntry]:
    """Those with which a run, a revision or an import ended. The rounds between are left out."""
    for found, following in zip(sets, [*sets[1:], None], strict=False):
        if found.created and (found.final or following is None or following.revision != found.revision):
            text = _answer_text(found, nouns[found.revision], codes(found))
            yield TimelineEntry(found.created, "answer", found.revision, None, text, answer=found.number)


def _analyses(connection: sa.Connection, study_id: int, nouns: Mapping[int, str]) -> Iterator[TimelineEntry]:
    for found in answers.analyses(connection, study_id, VERIFY, CHOOSE, SENSITIVITY, SWEEP):
        note = found.result.get("note", "")  # it is about the design that was named, which is tested first
        for text in _check_texts(found.kind, found.result, nouns[found.revision]):
            yield TimelineEntry(found.created, found.kind, found.revision, found.author, text, note)
            note = ""


def _check_texts(kind: str, result: Mapping[str, Any], noun: str) -> list[str]:
    """One text, or for `choose` one for each design that it tested."""
    if kind == CHOOSE:
        return [f"{inputs_text(attempt['design'])}: {attempt['verdict']}" for attempt in result["attempts"]]
    if kind == SWEEP:
        return ["the sizes under other assumptions"]
    if kind == SENSITIVITY:
        varied = dict.fromkeys(name for point in result["points"] for name in point["assumptions"])
        return [f"{inputs_text(result['design'])}: varied {', '.join(varied)}"]
    rows = result["designs"]
    verdicts = Counter(entry["verdict"] for row in rows for entry in row["constraints"].values())
    where = inputs_text(rows[0]["design"]) if len(rows) == 1 else counted(len(rows), noun)
    said = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
    return [f"{where}: {said}" if where and said else where or said]


def _discard_text(entry: discards.Discard) -> str:
    options = [f"--{name} {value!r}" for name, value in entry.selector.items()]
    if entry.undo:
        options.append("--undo")
    moved = f"{'brought back' if entry.undo else 'set aside'} {counted(entry.replicates, 'replicate')}"
    return f"{moved}: discard {' '.join(options)}"


def _software(found: Sequence[environments.Environment]) -> Iterator[TimelineEntry]:
    """Each time that a host's software differed from its own before, or a new host's from the last host's."""
    latest: dict[str, environments.Environment] = {}
    for previous, one in zip([*found[:1], *found], found, strict=False):
        earlier, latest[one.host] = latest.get(one.host, previous), one
        if environments.differing(one.versions, earlier.versions):
            text = environments.difference_text(earlier, one)
            yield TimelineEntry(one.created, "software", one.revision, one.author, text)


def _outline(found: CandidateSet | None, codes: Codes) -> dict[str, Any]:
    return {
        "status": found and found.answer.status,
        "designs": len(found.answer.designs) if found else 0,
        "replicates": found.tally.replicates if found else 0,
        "cautions": codes(found) if found else [],
    }


def revisions(handle: StoredStudy) -> Records:
    """Each has under `events` the rest of the timeline that belongs to it."""
    return Records(handle.database.read(_revision_rows, handle.state().id))


def _revision_rows(connection: sa.Connection, study_id: int) -> list[dict[str, Any]]:
    changes = changes_of(connection, study_id, studies.revisions(connection, study_id))
    entries = [entry.as_json() for entry in entries_of(connection, study_id)]
    rows, codes = [], _caution_codes(connection, study_id)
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
            row
            | _outline(answers.latest_set(connection, study_id, revision=number), codes)
            | {"events": events}
        )
    return rows


def every_answer(handle: StoredStudy) -> Records:
    return Records(handle.database.read(_answer_rows, handle.state().id))


def _answer_rows(connection: sa.Connection, study_id: int) -> list[dict[str, Any]]:
    codes = _caution_codes(connection, study_id)
    return [
        {"answer": found.number, "revision": found.revision, "final": found.final}
        | {"created": found.created and found.created.isoformat(timespec="seconds")}
        | _outline(found, codes)
        for found in answers.sets(connection, study_id)
    ]
