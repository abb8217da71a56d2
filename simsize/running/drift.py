"""Where the user's file and the stored study have come apart, so that one's answer could pass for the other's."""

import contextlib
import warnings
from pathlib import Path

from simsize import command_lines
from simsize.errors import InputError, warn
from simsize.question import differences
from simsize.running import revising
from simsize.store import studies
from simsize.study.source import SIMULATOR_KEYS, Source, with_relative_paths
from simsize.study.stored import StoredStudy

_CODE = "the simulator's code"
_FILE = "the simulator's input "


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
        now = revising.resolved(source.as_last_read(last), study.database)
    except InputError:  # the file is gone or half written, and the stored study does without it
        return []
    if now["name"] != snapshot.state.name:  # the file has become another study's
        return []
    last = with_relative_paths(last, source.folder)
    current = snapshot.revision.document
    edits = []
    if study.defines or source.path:
        edits = [
            change["key"]
            for change in differences.between(current, differences.with_file(current, last, now))
        ]
        edits = [key for key in edits if simulator or key.partition(".")[0] not in SIMULATOR_KEYS]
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
    with warnings.catch_warnings():  # whoever runs the file is warned about it
        warnings.simplefilter("ignore")
        return study.peek()
