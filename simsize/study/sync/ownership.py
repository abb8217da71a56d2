"""Noticing that a study's name is already taken by a study from another file."""

import re
from pathlib import Path

from simsize.store import studies
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study import places
from simsize.study.source import Source
from simsize.study.sync.authorship import author


def _has_another_file(old: StudySnapshot, path: Path | None, source: Source) -> bool:
    """Whether the study's own file still exists. A copy beside it is no other, and a fork has no file yet."""
    if path is None or not path.is_file():
        return False
    same_simulator = old.revision.document.get("simulator") == source.document.get("simulator")
    if source.path and source.path.parent == path.parent and same_simulator:
        return False
    return places.name_in(path) in (old.state.name, None)


def name_clash(database: Database, old: StudySnapshot, source: Source) -> str:
    """Sentences that say whose study this is and offer another name. Empty if it seems to be the user's own."""
    state, me = old.state, author()
    authors = [revision.author for revision in database.read(studies.revisions, state.id)]
    path = places.last_run_from(database, state)
    same_file = path is not None and path == source.path
    if same_file or (me in authors and not _has_another_file(old, path, source)):
        return ""
    taken = {study.name for study in database.read(studies.every)}
    suffix = re.sub(r"\W+", "-", me.lower()).strip("-")
    stem = state.name if me == authors[0] else f"{state.name}-{suffix}"
    free = next(
        name for name in (stem, *(f"{stem}-{n}" for n in range(2, len(taken) + 3))) if name not in taken
    )
    origin = f"last run from {path.parent.name}/{path.name}" if path else "made in Python"
    return (
        f"{state.name} is {authors[0]}'s study, begun on {state.created:%Y-%m-%d} and {origin}. "
        f'If yours is another study, give it its own name, such as name = "{free}".'
    )
