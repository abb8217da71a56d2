"""Tags: pinning an answer under a label, and reading it or the whole study back as it then stood."""

import math
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

import sqlalchemy as sa

from simsize import limits
from simsize.answers.assessor import Assessor, tag_json
from simsize.answers.solving import is_unanswered, solve
from simsize.command_lines import command
from simsize.errors import InputError, SimulatorError, warn
from simsize.files.origins import current_author
from simsize.store import answers, copying, formats, pooled, rounds, snapshots, studies, tags
from simsize.store.database import Database
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.nested import Records


def pin(study: StoredStudy, label: str, note: str, by: str | None) -> Result:
    """Tag the present answer, and return it. That of a stopped round is stored first."""
    label, snapshot = _checked(label), study.snapshot()
    stored = study.database.read(answers.latest_set, snapshot.state.id, revision=snapshot.revision.number)
    if stored and is_unanswered(study, snapshot, stored):
        with suppress(SimulatorError):
            study.database.write(rounds.commit, replace(solve(study, snapshot), finished=False))
    study.database.write(_pin, snapshot.state.id, label, note, current_author(by))
    pinned = result(study, label)
    if not pinned.final:
        warn(f"The search of {study.name} has not ended, so '{label}' pins a provisional answer.")
    return pinned


def _checked(label: Any) -> str:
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


def listed(study: StoredStudy) -> Records:
    return Records(map(tag_json, study.database.read(tags.every, study.state().id)))


def result(study: StoredStudy, label: str) -> Result:
    """The answer as it was tagged. Later cautions come first, each with its `date`."""
    return study.database.read(_result, study.state().id, label)


def _result(connection: sa.Connection, study_id: int, label: str) -> Result:
    tag = tags.labelled(connection, studies.state(connection, study_id), label)
    (found,) = answers.sets(connection, study_id, number=tag.answer)
    return Assessor(connection, snapshots.load(connection, study_id, tag.revision)).tagged(tag, found)


def _with_later_cautions(connection: sa.Connection, study_id: int, label: str) -> tags.Tag:
    """A copy of a copy keeps what the first one was told."""
    tag = tags.labelled(connection, studies.state(connection, study_id), label)
    since = Assessor(connection, snapshots.load(connection, study_id, tag.revision)).since(tag)
    cautions = _result(connection, study_id, label).cautions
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
