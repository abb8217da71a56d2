"""Everything that has happened to a study, in order, with who and when, and the software that ran it.

Each act is stored once, in its own table, and `StudyRecord` alone puts them in order and into words. The SQL view
`simsize_timeline` is for other programs, and a test holds it to this one.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from simsize.answers.assessor import Assessor
from simsize.errors import InputError, inputs_text
from simsize.evidence.ledger import CandidateSet
from simsize.files.origins import current_author
from simsize.question.kinds import kind_of
from simsize.records import CHOOSE, SENSITIVITY, SWEEP, VERIFY
from simsize.store import answers, discards, environments, events, imports, snapshots, studies, tags
from simsize.store.environments import Environment
from simsize.store.snapshots import StudySnapshot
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


def timeline(study: StoredStudy) -> Records:
    study_id = study.state().id
    entries = study.database.read(lambda connection: StudyRecord(connection, study_id).entries())
    return Records(entry.as_json() for entry in entries)


def revisions(study: StoredStudy) -> Records:
    """Each has under `events` the rest of the timeline that belongs to it."""

    def read(connection: sa.Connection, study_id: int) -> Records:
        record, rows = StudyRecord(connection, study_id), []
        entries = [entry.as_json() for entry in record.entries()]
        for number in record.snapshots:
            first, *rest = (entry for entry in entries if entry["revision"] == number)
            row = {key: first[key] for key in ("revision", "created", "author", "note")}
            row |= {"changes": record.changes(number), **record.outline(record.last_sets.get(number))}
            rows.append(row | {"events": rest})
        return Records(rows)

    return study.database.read(read, study.state().id)


def every_answer(study: StoredStudy) -> Records:
    def read(connection: sa.Connection, study_id: int) -> Records:
        record = StudyRecord(connection, study_id)
        return Records(
            {"answer": found.number, "revision": found.revision, "final": found.final}
            | {
                "created": found.created and found.created.isoformat(timespec="seconds"),
                **record.outline(found),
            }
            for found in record.sets
        )

    return study.database.read(read, study.state().id)


def add_note(study: StoredStudy, text: str, by: str | None) -> Record:
    if not isinstance(text, str) or not text.strip():
        raise InputError('The note is empty. Say what happened, as in "Sent to the funder".')
    added = study.database.write(events.add, study.state().id, "note", text, current_author(by))
    return Record.of(_event(added).as_json())


def versions(study: StoredStudy) -> Records:
    names = ("host", "revision", "simulator", "author", "git_commit", "git_modified", "versions")
    return Records(
        {"created": ran.created.isoformat(timespec="seconds")} | {name: getattr(ran, name) for name in names}
        for ran in study.database.read(environments.every, study.state().id)
    )


def software_of(behind: Iterable[Environment]) -> dict[str, str]:
    """Each package's versions, and the git commits, over several environments."""
    seen: dict[str, dict[str, None]] = {}
    for ran in behind:
        packages = dict(ran.versions)
        if ran.git_commit:
            packages["git commit"] = ran.git_commit[:12] + (" (modified)" if ran.git_modified else "")
        for name, version in packages.items():
            seen.setdefault(name, {})[version] = None
    return {name: ", ".join(listed) for name, listed in seen.items()}


class StudyRecord:
    """A study's revisions and stored answers, up to its `latest` revision or the present one."""

    def __init__(self, connection: sa.Connection, study_id: int, latest: int | None = None) -> None:
        self._connection, self._id = connection, study_id
        now, simulators = (
            snapshots.load(connection, study_id, latest),
            studies.simulators(connection, study_id),
        )
        self.sets = [
            found for found in answers.sets(connection, study_id) if found.revision <= now.revision.number
        ]
        self.last_sets = {found.revision: found for found in self.sets}
        self.snapshots = {
            revision.number: StudySnapshot(now.state, now.backlog, revision, simulators[revision.simulator])
            for revision in studies.revisions(connection, study_id)[: now.revision.number]
        }
        self._assessors = {number: Assessor(connection, then) for number, then in self.snapshots.items()}

    def assessed(self, found: CandidateSet) -> CandidateSet:
        """With the cautions that it has today."""
        return self._assessors[found.revision].answer(found)

    def outline(self, found: CandidateSet | None) -> dict[str, Any]:
        return {
            "status": found and found.answer.status,
            "designs": len(found.answer.designs) if found else 0,
            "replicates": found.tally.replicates if found else 0,
            "cautions": codes_of(map(vars, self.assessed(found).answer.cautions)) if found else [],
        }

    def changes(self, number: int) -> list[str]:
        """What a revision changed, or else the budget that came with it, and its discards."""
        changed, own = self._edits(number), [entry for entry in self.acts if entry.revision == number]
        if not changed and number > 1:
            changed += [f"budget: {entry.text}" for entry in own if entry.kind == "budget"][:1]
        moves = (entry.as_json() for entry in own if entry.kind == "discard")
        return [*changed, *map("{author} {text} ({created})".format_map, moves)]

    def _edits(self, number: int) -> list[str]:
        before, after = self.snapshots[max(1, number - 1)], self.snapshots[number]
        changed = changes_in_words(before.revision.document, after.revision.document)
        if after.simulator.number != before.simulator.number:
            kept = after.simulator.lineage == before.simulator.lineage
            fate = "which keeps the replicates" if kept else "with the earlier replicates set aside"
            changed.append(f"simulator version {after.simulator.number}, {fate}")
        return changed

    @cached_property
    def acts(self) -> list[TimelineEntry]:
        """Notes, changes of the budget and discards."""
        entries = list(map(_event, events.every(self._connection, self._id)))
        for move in discards.every(self._connection, self._id):
            entries.append(
                TimelineEntry(move.created, "discard", move.revision, move.author, _discard_text(move))
            )
        return entries

    def entries(self) -> list[TimelineEntry]:
        """Oldest first. Hosts' clocks may differ, so nothing is put before the revision that it belongs to."""
        connection, revisions, entries = self._connection, [s.revision for s in self.snapshots.values()], []
        for new in revisions:
            unchanged = "the study begins" if new.number == 1 else "the same question"
            text = "; ".join(self._edits(new.number)) or unchanged
            entries.append(TimelineEntry(new.created, "revision", new.number, new.author, text, new.note))
        entries += [*self.acts, *self._answers(), *self._checks()]
        for file in imports.every(connection, self._id):
            number = max((r.number for r in revisions if r.created <= file.created), default=1)
            text = f"{counted(file.replicates, 'replicate')} from {file.file_name}"
            entries.append(TimelineEntry(file.created, "import", number, file.author, text))
        entries += [*_software(environments.every(connection, self._id)), *self._tags()]
        began = dict(enumerate(itertools.accumulate((r.created for r in revisions), max), 1))
        return sorted(entries, key=lambda entry: max(entry.created, began[entry.revision]))

    def _noun(self, revision: int) -> str:
        return "cell" if kind_of(self.snapshots[revision].revision.document).name == "estimate" else "design"

    def _answer_text(self, found: CandidateSet) -> str:
        """As in `solved: n=142, from 600 replicates`."""
        designs, codes = found.answer.designs, self.outline(found)["cautions"]
        only = inputs_text(designs[0].design) if len(designs) == 1 else ""
        evidence = counted(found.tally.replicates + found.tally.imported, "replicate")
        status = status_text(f"{found.answer.status}{'' if found.final else ' so far'}", codes)
        return f"{status}: {only or counted(len(designs), self._noun(found.revision))}, from {evidence}"

    def _answers(self) -> Iterator[TimelineEntry]:
        """Those with which a run, a revision or an import ended. The rounds between are left out."""
        for found in self.sets:
            if found.created and (found.final or found is self.last_sets[found.revision]):
                text = self._answer_text(found)
                yield TimelineEntry(found.created, "answer", found.revision, None, text, answer=found.number)

    def _checks(self) -> Iterator[TimelineEntry]:
        for check in answers.analyses(self._connection, self._id, VERIFY, CHOOSE, SENSITIVITY, SWEEP):
            note = check.result.get(
                "note", ""
            )  # it is about the design that was named, which is tested first
            for text in _check_texts(check.kind, check.result, self._noun(check.revision)):
                yield TimelineEntry(check.created, check.kind, check.revision, check.author, text, note)
                note = ""

    def _tags(self) -> Iterator[TimelineEntry]:
        for tag in tags.every(self._connection, self._id):
            (found,), chosen = (
                (found for found in self.sets if found.number == tag.answer),
                tag.assessment["chosen"],
            )
            what = f"chosen {inputs_text(chosen['design'])}" if chosen else self._answer_text(found)
            text = f"{tag.label} pins answer {tag.answer}, {what}"
            yield TimelineEntry(
                tag.created, "tag", tag.revision, tag.author, text, tag.note, tag.label, tag.answer
            )


def _event(event: events.Event) -> TimelineEntry:
    texts = {
        "budget": "{before:,} -> {after:,} replicates",
        "time-limit": "the rounds were shaped to the time that was left",
    }
    text = texts.get(event.kind, "").format_map(event.details)
    return TimelineEntry(event.created, event.kind, event.revision, event.author or None, text, event.note)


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


def _software(every: list[Environment]) -> Iterator[TimelineEntry]:
    """Each time that a host's software differed from its own before, or a new host's from the last host's."""
    latest: dict[str, Environment] = {}
    for previous, ran in zip([*every[:1], *every], every, strict=False):
        earlier, latest[ran.host] = latest.get(ran.host, previous), ran
        if environments.differing(ran.versions, earlier.versions):
            text = environments.difference_text(earlier, ran)
            yield TimelineEntry(ran.created, "software", ran.revision, ran.author, text)
