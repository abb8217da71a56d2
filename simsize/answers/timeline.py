"""A study's past: all that has happened, with who and when, its tags, and what differs between two answers.

Each act is stored once, in its own table, and `StudyRecord` alone puts them in order and into words. The SQL view
`simsize_timeline` is for other programs, and a test holds it to this one.
"""

import difflib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

import numpy as np
import sqlalchemy as sa

from simsize import limits
from simsize.answers.assessor import Assessor, tag_json
from simsize.answers.solving import is_unanswered, numbered_result, solve, stored_result
from simsize.command_lines import command
from simsize.errors import InputError, SimulatorError, inputs_text, warn
from simsize.evidence.batches import FileRead
from simsize.evidence.ledger import CandidateSet, SimulatorVersion
from simsize.files.origins import current_author
from simsize.question.differences import between
from simsize.question.kinds import kind_of
from simsize.records import CHOOSE, SENSITIVITY, SWEEP, VERIFY, Answer
from simsize.store import (
    answers,
    copying,
    discards,
    evaluations,
    formats,
    pooled,
    rounds,
    snapshots,
    studies,
    tags,
    workers,
)
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.store.workers import Environment
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.assessed import Record, Records, codes_of, status_text
from simsize.views.phrases import changes_in_words
from simsize.views.text import counted

Json = Mapping[str, Any]
_Act = studies.Event | discards.Discard | answers.Analysis | Environment | tags.Tag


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

    @classmethod
    def of(cls, kind: str, act: _Act, text: str, note: str = "") -> "TimelineEntry":
        return cls(act.created, kind, act.revision, act.author or None, text, note)

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"created": self.created.isoformat(timespec="seconds")}


def rows_of(study: StoredStudy, rows: Callable[["StudyRecord"], Iterable[Json]]) -> Records:
    """Some rows of a study's record, such as `StudyRecord.timeline_rows`, all from one moment."""
    study_id = study.state().id
    return study.database.read(lambda c: Records(rows(StudyRecord(c, snapshots.load(c, study_id)))))


def add_note(study: StoredStudy, text: str, by: str | None) -> Record:
    if not isinstance(text, str) or not text.strip():
        raise InputError('The note is empty. Say what happened, as in "Sent to the funder".')
    added = study.database.write(studies.add_event, study.state().id, "note", text, author=current_author(by))
    return Record(_event(added).as_json())


def versions(study: StoredStudy) -> Records:
    names = ("host", "revision", "simulator", "author", "git_commit", "git_modified", "versions")
    return Records(
        {"created": ran.created.isoformat(timespec="seconds")} | {name: getattr(ran, name) for name in names}
        for ran in study.database.read(workers.environments, study.state().id)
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
    """A study's revisions and stored answers, up to the revision of `now`."""

    def __init__(self, connection: sa.Connection, now: StudySnapshot) -> None:
        self._connection, self._id, self.now = connection, now.state.id, now
        simulators = studies.simulators(connection, self._id)
        self.snapshots = {
            revision.number: replace(now, revision=revision, simulator=simulators[revision.simulator])
            for revision in studies.revisions(connection, self._id)[: now.revision.number]
        }
        self.assessors = {number: Assessor(connection, then) for number, then in self.snapshots.items()}

    @cached_property
    def sets(self) -> list[CandidateSet]:
        stored = answers.sets(self._connection, self._id)
        return [found for found in stored if found.revision in self.snapshots]

    @cached_property
    def last_sets(self) -> dict[int, CandidateSet]:
        return {found.revision: found for found in self.sets}

    def analyses(self, *kinds: str) -> list[answers.Analysis]:
        stored = answers.analyses(self._connection, self._id, *kinds)
        return [analysis for analysis in stored if analysis.revision in self.snapshots]

    def assessed(self, found: CandidateSet) -> Answer:
        """With the cautions that it has today."""
        return self.assessors[found.revision].answer(found).answer

    def revision_rows(self) -> Iterator[dict[str, Any]]:
        """Each has under `events` the rest of the timeline that belongs to it."""
        entries = self.timeline_rows()
        for number in self.snapshots:
            first, *rest = (entry for entry in entries if entry["revision"] == number)
            row = {key: first[key] for key in ("revision", "created", "author", "note")}
            row["changes"] = self.changes(number)
            yield {**row, **self._outline(self.last_sets.get(number)), "events": rest}

    def answer_rows(self) -> Iterator[dict[str, Any]]:
        for found in self.sets:
            row = {"answer": found.number, "revision": found.revision, "final": found.final}
            created = found.created and found.created.isoformat(timespec="seconds")
            yield {**row, "created": created, **self._outline(found)}

    def _outline(self, found: CandidateSet | None) -> dict[str, Any]:
        return {
            "status": found and found.answer.status,
            "designs": len(found.answer.designs) if found else 0,
            "replicates": found.tally.replicates if found else 0,
            "cautions": codes_of(map(vars, self.assessed(found).cautions)) if found else [],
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
        stored, moves = studies.events(self._connection, self._id), discards.every(self._connection, self._id)
        return [*map(_event, stored), *map(_discard, moves)]

    def timeline_rows(self) -> list[dict[str, Any]]:
        """Oldest first. Hosts' clocks may differ, so nothing is put before the revision that it belongs to."""
        connection, revisions, entries = self._connection, [s.revision for s in self.snapshots.values()], []
        for new in revisions:
            unchanged = "the study begins" if new.number == 1 else "the same question"
            text = "; ".join(self._edits(new.number)) or unchanged
            entries.append(TimelineEntry(new.created, "revision", new.number, new.author, text, new.note))
        entries += [*self.acts, *self._answers(), *self._checks()]
        for file in evaluations.imported_files(connection, self._id):
            number = max((r.number for r in revisions if r.created <= file.created), default=1)
            text = f"{counted(file.replicates, 'replicate')} from {file.file_name}"
            entries.append(TimelineEntry(file.created, "import", number, file.author, text))
        entries += [*_software(workers.environments(connection, self._id)), *self._tags()]
        began = dict(enumerate(itertools.accumulate((r.created for r in revisions), max), 1))
        entries.sort(key=lambda entry: max(entry.created, began[entry.revision]))
        return [entry.as_json() for entry in entries]

    def _noun(self, revision: int) -> str:
        return "cell" if kind_of(self.snapshots[revision].revision.document).name == "estimate" else "design"

    def _answer_text(self, found: CandidateSet) -> str:
        """As in `solved: n=142, from 600 replicates`."""
        designs, codes = found.answer.designs, self._outline(found)["cautions"]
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
        for check in self.analyses(VERIFY, CHOOSE, SENSITIVITY, SWEEP):
            note = check.result.get("note", "")  # about the design that was named, which is tested first
            for text in _check_texts(check.kind, check.result, self._noun(check.revision)):
                yield TimelineEntry.of(check.kind, check, text, note)
                note = ""

    def _tags(self) -> Iterator[TimelineEntry]:
        for tag in tags.every(self._connection, self._id):
            pinned = next(found for found in self.sets if found.number == tag.answer)
            chosen = tag.assessment["chosen"]
            what = f"chosen {inputs_text(chosen['design'])}" if chosen else self._answer_text(pinned)
            text = f"{tag.label} pins answer {tag.answer}, {what}"
            yield replace(TimelineEntry.of("tag", tag, text, tag.note), label=tag.label, answer=tag.answer)


def _event(event: studies.Event) -> TimelineEntry:
    text = "the rounds were shaped to the time that was left" if event.kind == "time-limit" else ""
    if event.kind == "budget":
        text = "{before:,} -> {after:,} replicates".format_map(event.details)
    return TimelineEntry.of(event.kind, event, text, event.note)


def _check_texts(kind: str, result: Json, noun: str) -> list[str]:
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


def _discard(entry: discards.Discard) -> TimelineEntry:
    options = [f"--{name} {value!r}" for name, value in entry.selector.items()]
    if entry.undo:
        options.append("--undo")
    moved = f"{'brought back' if entry.undo else 'set aside'} {counted(entry.replicates, 'replicate')}"
    return TimelineEntry.of("discard", entry, f"{moved}: discard {' '.join(options)}")


def _software(every: list[Environment]) -> Iterator[TimelineEntry]:
    """Each time that a host's software differed from its own before, or a new host's from the last host's."""
    latest: dict[str, Environment] = {}
    for previous, ran in zip([*every[:1], *every], every, strict=False):
        earlier, latest[ran.host] = latest.get(ran.host, previous), ran
        if workers.differing_packages(ran.versions, earlier.versions):
            yield TimelineEntry.of("software", ran, workers.difference_text(earlier, ran))


# Tags: pinning an answer under a label, and reading it or the whole study back as it then stood


def pin(study: StoredStudy, label: str, note: str, by: str | None) -> Result:
    """Tag the present answer, and return it. That of a stopped round is stored first."""
    label, snapshot = _checked_label(label), study.snapshot()
    stored = study.database.read(answers.latest_set, snapshot.state.id, revision=snapshot.revision.number)
    if stored and is_unanswered(study, snapshot, stored):
        with suppress(SimulatorError):
            study.database.write(rounds.commit, replace(solve(study, snapshot), finished=False))
    study.database.write(_pin, snapshot.state.id, label, note, current_author(by))
    pinned = tagged_result(study, label)
    if not pinned.final:
        warn(f"The search of {study.name} has not ended, so '{label}' pins a provisional answer.")
    return pinned


def _checked_label(label: Any) -> str:
    if not isinstance(label, str) or not (label := label.strip()) or _is_number(label):
        fault = "A label is a word that is not a number, since numbers name revisions. Try v1 or march."
    elif "@" in label or label.startswith("-") or not label.isprintable():
        fault = f"The label {label!r} has an @, a leading dash or a control character. Leave that out."
    elif len(label) > limits.NAME_LENGTH:
        fault = f"A label has at most {limits.NAME_LENGTH} characters. Put the rest in --note."
    else:
        return str(label)
    raise InputError(fault)


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _pin(connection: sa.Connection, study_id: int, label: str, note: str, by: str) -> None:
    state = studies.lock(connection, study_id)
    for other in tags.every(connection, study_id):
        if other.label == label:
            raise InputError(
                f"{state.name} has had the tag '{label}' since {other.created:%Y-%m-%d}, and a tag never moves. "
                "Choose another label."
            )
    snapshot = snapshots.load(connection, study_id)
    found = answers.latest_set(connection, study_id, revision=state.revision)
    if found is None:
        run = command("run", state.name)
        raise InputError(f"{state.name} has no answer to tag yet. `{run}` gives one.")
    said = Assessor(connection, snapshot).result(found).to_dict()
    assessment = {"name": state.name, **{key: said[key] for key in ("chosen", "notes", "cautions")}}
    progress = {"final": said["final"], "spent": snapshot.spent, "budget": state.budget}
    about = {"label": label, "author": by, "note": note}
    tags.add(connection, state, progress, answer=found.number, assessment=assessment, **about)


def tag_rows(study: StoredStudy) -> Records:
    return Records(map(tag_json, study.database.read(tags.every, study.state().id)))


def tagged_result(study: StoredStudy, label: str) -> Result:
    """The answer as it was tagged. Later cautions come first, each with its `date`."""
    return study.database.read(_tagged_result, study.state().id, label)


def _tagged_result(connection: sa.Connection, study_id: int, label: str) -> Result:
    tag = tags.labelled(connection, studies.state(connection, study_id), label)
    (found,) = answers.sets(connection, study_id, number=tag.answer)
    return Assessor(connection, snapshots.load(connection, study_id, tag.revision)).tagged(tag, found)


def _with_later_cautions(connection: sa.Connection, study_id: int, label: str) -> tags.Tag:
    """A copy of a copy keeps what the first one was told."""
    tag = tags.labelled(connection, studies.state(connection, study_id), label)
    since = Assessor(connection, snapshots.load(connection, study_id, tag.revision)).since(tag)
    cautions = _tagged_result(connection, study_id, label).cautions
    return replace(tag, assessment={"since": since, **tag.assessment, "cautions": cautions})


class _TemporaryCopy(Database):
    """A study as it stood at a tag. It refuses writing, which would be lost, and is deleted when it is closed."""

    def __init__(self, study: StoredStudy, label: str) -> None:
        state, source = study.state(), study.database
        tag = source.read(_with_later_cautions, state.id, label)
        with ExitStack() as folder:
            place = folder.enter_context(TemporaryDirectory(prefix="simsize-", ignore_cleanup_errors=True))
            super().__init__(Path(place, "tagged.db"))
            with closing(Database(self.path)) as copy:
                formats.prepare(copy, create=True)
                copy_id = copying.copy_study(source, state.id, copy)
                copy.write(tags.rewind, copy_id, tag)
                evidence = pooled.gather(copy, copy.read(snapshots.load, copy_id))
                copy.write(pooled.save, copy_id, evidence.stale)
            self._folder = folder.pop_all()
        self._what = f"{study.name} as it stood at '{label}'"
        self.label, self._original = source.label, source.original

    @property
    def original(self) -> Database:
        return self._original

    def write(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(f"This is {self._what}, which can only be read. Use the study itself.")

    def close(self) -> None:
        super().close()
        self._folder.close()


class TaggedStudy(StoredStudy):
    """A study as it stood at a tag: a copy, taken back in time, on which all that reads works. It has no simulator."""

    def __init__(self, study: StoredStudy, label: str) -> None:
        self._copy, self.tag = _TemporaryCopy(study, label), label
        super().__init__(self._copy, study.name)

    def peek(self) -> NoReturn:
        self._copy.write()  # which refuses


# Comparisons: the question, the simulator's code and its software, and so the designs


@dataclass(frozen=True)
class Side:
    """One answer in a comparison, and what it rests on."""

    name: str
    snapshot: StudySnapshot
    result: Result
    software: Mapping[str, str]

    @classmethod
    def of(cls, study: StoredStudy, name: str, result: Result, answer: int | None = None) -> "Side":
        """`answer` is the result's number, unless it is tagged, or its revision's last."""
        snapshot, read = study.snapshot(result.revision), study.database.read
        answer = result.tag["answer"] if result.tag else answer
        if answer is None and (last := read(answers.latest_set, snapshot.state.id, revision=result.revision)):
            answer = last.number
        ran = read(workers.software, snapshot.state.id, snapshot.simulator.lineage, answer)
        return cls(name, snapshot, result, software_of(ran))


def side(study: StoredStudy, which: int | str | None, name: str = "") -> Side:
    """A tagged answer by its label, or the last of a revision, by default the current one."""
    if isinstance(which, str):
        return Side.of(study, name or which, tagged_result(study, which))
    result = stored_result(study, which)
    return Side.of(study, name or f"revision {result.revision}", result)


def diff(study: StoredStudy, first: int | str | None, second: int | str | None) -> Record:
    """By default, from the revision before the current one to the current one."""
    after = side(study, second)
    before = _previous(study, after) if first is None else side(study, first)
    found = differences(before, after)
    old, new = before.snapshot.simulator.number, after.snapshot.simulator.number
    if old != new:
        found["changes"].append({"key": "simulator version", "before": old, "after": new})
    results = {"before": before.result.to_dict(), "after": after.result.to_dict()}
    return Record({"study": study.name, **found, **results})


def _previous(study: StoredStudy, after: Side) -> Side:
    """The revision before. The first has none, but may have had an answer before more replicates were added."""
    if after.result.revision > 1:
        return side(study, after.result.revision - 1)
    for found in study.database.read(answers.sets, after.snapshot.state.id, revision=1, final=True)[::-1]:
        if found.number and found.spent < after.result.spent:
            result = numbered_result(study, found.number)
            return Side.of(study, f"answer {found.number}", result, found.number)
    return after


def side_by_side(sides: Sequence[Side]) -> Record:
    """The answers, and how each differs from the first."""
    shown = [{"name": side.name, **side.result.to_dict()} for side in sides]
    return Record({"answers": shown, "differences": [differences(sides[0], other) for other in sides[1:]]})


def differences(before: Side, after: Side) -> dict[str, Any]:
    documents = (
        {key: value for key, value in one.snapshot.revision.document.items() if key != "name"}
        | {"seed": one.snapshot.state.seed}
        for one in (before, after)
    )
    return {
        "from": before.name,
        "to": after.name,
        "changes": between(*documents),
        "code": list(_code(before, after)),
        "software": [
            {"key": name, "before": before.software[name], "after": after.software[name]}
            for name in workers.differing_packages(before.software, after.software)
        ],
        "objectives": list(_objectives(before, after)),
    }


def files_of(version: SimulatorVersion, with_reads: bool = True) -> dict[str, str]:
    """The text of each file of code, and the size and the hash of each data file."""
    read = {name: file.shown for name, file in FileRead.all_of(version.reads).items() if file.size}
    return {**(read if with_reads else {}), **version.sources}


def _code(before: Side, after: Side) -> Iterator[dict[str, str]]:
    versions = before.snapshot.simulator, after.snapshot.simulator
    with_reads = all(version.reads is not None for version in versions)  # release 0.1.0 recorded none
    old, new = (files_of(version, with_reads) for version in versions)
    gone, added = [name for name in old if name not in new], [name for name in new if name not in old]
    renamed = {added[0]: gone[0]} if len(gone) == len(added) == 1 else {}
    for name in [*new, *(name for name in gone if name not in renamed.values())]:
        earlier = renamed.get(name, name)
        lines = difflib.unified_diff(
            old.get(earlier, "").splitlines(),
            new.get(name, "").splitlines(),
            f"{earlier} ({'' if earlier in old else 'not in '}{before.name})",
            f"{name} ({'' if name in new else 'not in '}{after.name})",
            lineterm="",
        )
        if text := "\n".join(lines):
            yield {"file": name, "diff": text}


def _objectives(old: Side, new: Side) -> Iterator[dict[str, Any]]:
    """Each shared objective's best value, and its median change between designs that are alike in the others."""
    earlier = {(o.name, o.expression.text, o.maximize) for o in old.snapshot.question.objectives}
    signs = {
        o.name: -o.direction
        for o in new.snapshot.question.objectives
        if (o.name, o.expression.text, o.maximize) in earlier
    }
    if not (old.result.designs and new.result.designs):
        return
    before, after = (
        np.array([[sign * entry.objectives[name] for name, sign in signs.items()] for entry in found.designs])
        for found in (old.result, new.result)
    )
    for column, (name, sign) in enumerate(signs.items()):
        others = np.arange(len(signs)) != column
        gaps = []
        for allowed in np.vstack([before, after])[:, others]:
            fitting = [front[(front[:, others] <= allowed).all(axis=1), column] for front in (before, after)]
            if len(fitting[0]) and len(fitting[1]):
                gaps.append(fitting[1].min() - fitting[0].min())
        best = {"best_before": sign * before[:, column].min(), "best_after": sign * after[:, column].min()}
        yield {"objective": name} | best | {"typical_change": sign * np.median(gaps) if gaps else None}
