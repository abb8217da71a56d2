"""Pinning an answer under a label, and reading it back with the cautions that have arisen since."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sqlalchemy as sa

from simsize import command_lines, limits
from simsize.answers.assessor import Assessor
from simsize.answers.solving import is_unanswered, solve
from simsize.errors import InputError, SimulatorError, warn
from simsize.files.origins import current_author
from simsize.store import answers, rounds, snapshots, studies, tags
from simsize.store.tags import Tag
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.nested import Record, Records


def pin(handle: StoredStudy, label: str, note: str, by: str | None) -> Result:
    """Tag the present answer, and return it."""
    label = _checked(label)
    _answer_a_stopped_round(handle)
    handle.database.write(_pin, handle.state().id, label, note, current_author(by))
    pinned = result(handle, label)
    if not pinned.final:
        warn(f"The search of {handle.name} has not ended, so '{label}' pins a provisional answer.")
    return pinned


def _answer_a_stopped_round(handle: StoredStudy) -> None:
    """A tag pins a stored answer, and that must be the one that `results` shows."""
    snapshot = handle.snapshot()
    stored = handle.database.read(answers.latest_set, snapshot.state.id, revision=snapshot.revision.number)
    if stored and is_unanswered(handle, snapshot, stored):
        with suppress(SimulatorError):
            handle.database.write(rounds.commit, replace(solve(handle, snapshot), finished=False))


def _checked(label: Any) -> str:
    if not isinstance(label, str) or not (label := label.strip()) or _is_number(label):
        raise InputError(
            "A label is a word that is not a number, since numbers name revisions. Try v1 or march."
        )
    if "@" in label or label.startswith("-") or not label.isprintable():
        raise InputError(
            f"The label {label!r} has an @, a leading dash or a control character. Leave that out."
        )
    if len(label) > limits.NAME_LENGTH:
        raise InputError(f"A label has at most {limits.NAME_LENGTH} characters. Put the rest in --note.")
    return label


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
        raise InputError(
            f"{state.name} has no answer to tag yet. `{command_lines.command('run', state.name)}` gives one."
        )
    said = Assessor(connection, snapshot).result(found).to_dict()
    assessment = {"name": state.name, **{key: said[key] for key in ("chosen", "notes", "cautions")}}
    progress = {"final": said["final"], "spent": snapshot.spent, "budget": state.budget}
    tags.add(
        connection,
        state,
        progress,
        label=label,
        answer=found.number,
        author=by,
        note=note,
        assessment=assessment,
    )


def described(tag: Tag) -> dict[str, Any]:
    """A tag as JSON."""
    about = {name: getattr(tag, name) for name in ("label", "revision", "answer", "author", "note")}
    return about | {"created": tag.created.isoformat(timespec="seconds")}


def listed(handle: StoredStudy) -> Records:
    return Records(map(described, handle.database.read(tags.every, handle.state().id)))


def result(handle: StoredStudy, label: str) -> Result:
    """The answer as it was tagged. Later cautions come first, each with its `date`."""
    return handle.database.read(_result, handle.state().id, label)


def _result(connection: sa.Connection, study_id: int, label: str) -> Result:
    tag = tags.labelled(connection, studies.state(connection, study_id), label)
    snapshot = snapshots.load(connection, study_id, tag.revision)
    (found,) = answers.sets(connection, study_id, number=tag.answer)
    return replace(Assessor(connection, snapshot).tagged(tag, found), tag=Record.of(described(tag)))
