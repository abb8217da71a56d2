"""Making the next revision, from a file or from `revise`, with the values that come from a calibration.

Until an edited file is run, the stored study's answer could pass for the file's, so its edits are found here too.
"""

import contextlib
import platform
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from simsize import command_lines
from simsize.answers.solving import result_of, solve, stored_result
from simsize.errors import InputError, at, suggest, warn
from simsize.evidence.ledger import Revision, SimulatorVersion
from simsize.files.origins import current_author
from simsize.question import differences
from simsize.question.document import Document
from simsize.question.edits import edited
from simsize.question.grid import grown_budget
from simsize.question.values import Keys
from simsize.store import answers, rounds, studies
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import SIMULATOR_KEYS, Source, with_relative_paths, with_simulator_of
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.phrases import changes_in_words

_PACKAGES = ("simsize", "numpy", "scipy", "scikit-learn", "optuna")  # those that can change an answer
_CODE = "the simulator's code"
_FILE = "the simulator's input "


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "system": f"{platform.system()} {platform.machine()}"}
    for package in _PACKAGES:
        versions[package] = next((each.version for each in metadata.distributions(name=package)), "unknown")
    return versions


def new_revision(document: Keys, note: str, file_text: str | None, author: str | None = None) -> Revision:
    """It is numbered as a study's first, until `next_revision` puts it after another."""
    return Revision(1, document, 1, current_author(author), note, datetime.now(UTC), _versions(), file_text)


def next_revision(
    old: StudySnapshot, revision: Revision, file_document: Keys, simulator: SimulatorVersion
) -> StudySnapshot:
    """The study as it would be under a new revision. Nothing is stored.

    A budget that the study's file does not set grows with the question.
    """
    revision = replace(revision, number=old.state.revision + 1, simulator=simulator.number)
    new = replace(old, revision=revision, simulator=simulator)
    if "budget" in file_document or not simulator.fingerprint:
        return new
    budget = grown_budget(old.state.budget, old.spent, old.question, new.question)
    return replace(new, state=replace(old.state, budget=budget))


def resolved(document: Document, database: Database) -> Document:
    """The document with numbers for its links. A calibration that moves is then an edit like any other."""
    scenarios: dict[str, dict[str, Any]] = {}
    for scenario, values in document.get("scenarios", {}).items():
        scenarios[scenario] = dict(values)
        for name, value in values.items():
            if isinstance(value, Mapping) and "study" in value:
                with at(f"scenarios.{scenario}.{name}"):
                    scenarios[scenario][name] = _look_up(value, name, database)
    return document | {"scenarios": scenarios} if scenarios else document


def _look_up(link: Keys, name: str, database: Database) -> Any:
    if not link.keys() <= {"study", "parameter"} or not all(isinstance(text, str) for text in link.values()):
        raise InputError('write a calibrated value as { study = "NAME", parameter = "NAME" }.')
    state = StoredStudy(database, link["study"]).find()
    if state is None:
        raise InputError(f"there is no study '{link['study']}' in {database.label}. Run that study first.")
    latest = database.read(answers.latest_set, state.id, revision=state.revision)
    if not (latest and latest.final and latest.answer.status == "solved" and len(latest.answer.designs) == 1):
        raise InputError(f"{state.name} has not ended with one design. Run it to its end, or write a number.")
    design, parameter = latest.answer.designs[0].design, link.get("parameter", name)
    if parameter not in design:
        raise InputError(f"{state.name} has no parameter '{parameter}'. {suggest(parameter, design)}")
    return design[parameter]


def revise(
    study: StoredStudy, edits: Keys, note: str, author: str | None, restore: int | None, dry_run: bool
) -> Result:
    while True:
        old = study.snapshot()
        base = old.revision.document if restore is None else _restored(study, old, restore)
        file_document = study.database.read(studies.file_document, old.state.id)
        document = resolved(edited(base, edits, old.simulator.defaults, file_document), study.database)
        changes = changes_in_words(old.revision.document, document)
        if not changes:
            return replace(stored_result(study), dry_run=dry_run)
        if not note and restore not in (None, old.revision.number):
            note = f"{'Starts from' if edits else 'Restores'} revision {restore}"
        new = next_revision(old, new_revision(document, note, None, author), file_document, old.simulator)
        plan = solve(study, new)
        answer = plan.candidates if dry_run else study.database.write(rounds.revise, old, plan)
        if answer is not None:  # else another revision came first, and this one goes on top of it
            _warn_of_idle_edits(new, edits)
            now = new if dry_run else study.snapshot(answer.revision)  # storing it may have withdrawn tasks
            return replace(result_of(study, now, answer), changes=changes, dry_run=dry_run)


def _warn_of_idle_edits(new: StudySnapshot, edits: Keys) -> None:
    """An edit that the question never looks at, such as a misspelt outcome, would seem to have been applied."""
    question = new.question
    used = {
        "outcomes": question.describing.inputs_of_outcomes(),
        "scenarios": {term.scenario for term in question.describing.terms},
        "options": {question.method},
    }
    for table, names in used.items():
        for name in sorted(set(edits.get(table) or ()) - names):
            hint = suggest(name, names)
            text = f"The question does not use {table}.{name}, so that edit leaves the answer as it was."
            warn(f"{text} {hint}" if hint.endswith("?") else text)


def _restored(study: StoredStudy, current: StudySnapshot, number: int) -> Document:
    earlier = study.snapshot(number)
    if earlier.simulator.lineage != current.simulator.lineage:
        warn(
            f"Revision {number} used another simulator. Its question is restored, and answered from the "
            "replicates of the current one."
        )
    return with_simulator_of(current.revision.document, earlier.revision.document)


def warn_of_unread_edits(study: StoredStudy, simulator: bool = True) -> None:
    if edits := unread_edits(study, simulator):
        path = _source(study).path
        if path and path.is_relative_to(Path.cwd()):
            path = path.relative_to(Path.cwd())
        how = f"`{command_lines.command('run', path)}`" if path else "`run`"
        warn(f"This does not reflect your edit of {', '.join(edits)}. {how} applies it.")


def unread_edits(study: StoredStudy, simulator: bool = True) -> list[str]:
    """The keys that the next `run FILE` would change. With `simulator`, its code counts too."""
    if study.find() is None:
        return []
    snapshot = study.snapshot()
    last = study.database.read(studies.file_document, snapshot.state.id)
    try:
        source = _source(study)
        now = resolved(source.as_last_read(last), study.database)
    except InputError:  # the file is gone or half written, and the stored study does without it
        return []
    if now["name"] != snapshot.state.name:  # the file has become another study's
        return []
    last = with_relative_paths(last, source.folder)
    current = snapshot.revision.document
    edits = []
    if study.defines or source.path:
        changes = differences.between(current, differences.with_file(current, last, now))
        keys = (change["key"] for change in changes)
        edits = [key for key in keys if simulator or key.partition(".")[0] not in SIMULATOR_KEYS]
        if now.get("budget") not in (None, last.get("budget"), snapshot.state.budget):
            edits.append("budget")
    with contextlib.suppress(InputError):
        if simulator and not source.has_fingerprint_of(snapshot.simulator):
            edits.append(_CODE)
        if simulator:
            edits += [f"{_FILE}{name}" for name in source.changed_files(snapshot.simulator)[:5]]
    return edits


def moves_evidence(edit: str) -> bool:
    """Whether an edit changes what a result at a design would mean."""
    return edit.startswith((_CODE, _FILE)) or edit.partition(".")[0] in ("scenarios", "outcomes")


def _source(study: StoredStudy) -> Source:
    with warnings.catch_warnings(action="ignore"):  # whoever runs the file is warned about it
        return study.peek()
