"""`list`: a line for each study of a database, or for those that satisfy a condition."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from simsize.answers.assessor import Assessor
from simsize.answers.finding import Condition, Words
from simsize.answers.solving import present_answer
from simsize.errors import StoreError
from simsize.evidence.ledger import SEARCH
from simsize.question.kinds import kind_of
from simsize.store import formats, overview, studies, workers
from simsize.store.database import Database
from simsize.store.overview import Overview
from simsize.study.stored import StoredStudy
from simsize.views.assessed import codes_of
from simsize.views.nested import Records

# A summary of the present answer, stored with the study so that `list` need not assess every study again.
# It names all that it has seen. One that is out of date is never used, so a command that is killed before it stores
# one costs `list` only time.

Json = Mapping[str, Any]
_UNANSWERED: Json = {
    "status": None,
    "designs": 0,
    "best": None,
    "best_refuted": False,
    "chosen": None,
    "cautions": [],
    "final": False,
}


def summary_of(database: Database, study: Overview, stored: Json | None) -> Json:
    """The fields of a row of `list` that come from the answer. `stored` is used if it is up to date."""
    if study.answer_revision != study.state.revision:
        return _UNANSWERED
    if stored and stored["seen"] == _seen(study):
        return {name: stored[name] for name in _UNANSWERED}
    handle = StoredStudy(database, study.state.name)
    snapshot = handle.snapshot()
    found = present_answer(handle, snapshot)
    designs, best = found.answer.designs, None
    # A search reports its designs in the order of their objectives. The cells of a table have no best.
    if len(designs) == 1 or (designs and kind_of(snapshot.revision.document).entries == "objectives"):
        best = dict(designs[0].design) or None

    def assess(connection: sa.Connection) -> Json:
        assessor = Assessor(connection, snapshot)
        result = assessor.result(found)
        return {
            "status": result.status,
            "designs": len(designs),
            "best": best,
            "best_refuted": best is not None and assessor.is_refuted(best, found.answer),
            "chosen": result.chosen["design"] if result.chosen else None,
            "cautions": codes_of(result.cautions),
            "final": result.final,
        }

    return database.read(assess)


def _seen(study: Overview) -> list[Any]:
    state, backlog = study.state, study.backlog
    progress = [state.budget, backlog.spent(state), backlog.open(SEARCH), study.leased]
    return [state.revision, study.answer, study.analyses, study.discards, *progress]


def refresh(handle: StoredStudy) -> None:
    """Store the summary, if the study has moved on. That of a search in mid-round is left until it is asked for."""
    with suppress(StoreError):  # the command's own work is stored, and its result must still be returned
        database, study_id = handle.database, handle.state().id
        (study,) = database.read(overview.every, [study_id])
        stored = database.read(overview.standings, [study_id])[study_id]
        if not study.backlog.open(("method",)) and not (stored and stored["seen"] == _seen(study)):
            new = {**summary_of(database, study, None), "seen": _seen(study)}
            database.write(studies.update, study_id, standing=new)


Searches = Sequence[Condition | Words]
Found = list[tuple[Overview, str, dict[str, Any]]]  # each study, its state, and further fields of its row


def listed(database: Database, where: str | None) -> Records:
    searches = _searches(where, "")
    if not formats.prepare(database, create=False):
        return Records(())
    return Records(_described(database, database.read(_found, searches)))


def page(database: Database, part: slice, text: str, where: str | None) -> tuple[int, list[dict[str, Any]]]:
    """How many studies have every word of `text` and satisfy `where`, and the rows of a part of them."""
    searches = _searches(where, text)

    def read(connection: sa.Connection) -> tuple[int, Found]:
        ids = overview.ordered(connection)
        if not searches:
            return len(ids), _found(connection, (), ids[part])
        found = {entry[0].state.id: entry for entry in _found(connection, searches)}
        return len(found), [found[one] for one in ids if one in found][part]

    if not formats.prepare(database, create=False):
        return 0, []
    total, found = database.read(read)
    return total, _described(database, found)


def _searches(where: str | None, text: str) -> Searches:
    conditions = [] if where is None else [Condition(where)]
    return [*conditions, Words(text)] if text.strip() else conditions


def _found(connection: sa.Connection, searches: Searches, ids: Sequence[int] | None = None) -> Found:
    everything = overview.every(connection, ids)
    for search in searches:
        if isinstance(search, Condition):
            search.require_known(document for one in everything for document in one.documents)
    found: Found = []
    for one in everything:
        living = workers.living(workers.every(connection, one.state.id)) if one.leased else []
        phase = overview.phase_of(one.state, one.backlog, living)
        if not searches:
            found.append((one, phase, {}))
        elif matched := _matching(one, phase, searches):
            found.append((one, phase, {"matched": matched}))
    return found


def _described(database: Database, found: Found) -> list[dict[str, Any]]:
    stored = database.read(overview.standings, [one.state.id for one, _, _ in found])
    return [
        {**_row(one, phase), **summary_of(database, one, stored.get(one.state.id)), **more}
        for one, phase, more in found
    ]


def _matching(one: Overview, phase: str, searches: Searches) -> list[int]:
    """The revisions under which every search holds."""
    days = {"created": [one.state.created.date()], "last_activity": [one.last_activity.date()]}
    fields: dict[str, Any] = {"name": [one.state.name], "state": [phase]}
    fields |= {"author": one.authors, "tag": one.tags, "status": [one.status or ""]}
    fields |= days | {"date": days["last_activity"]}
    return [
        number
        for number, document in enumerate(one.documents, 1)
        if all(search.holds(fields, document) for search in searches)
    ]


def _row(one: Overview, phase: str) -> dict[str, Any]:
    state = one.state
    return {
        "study": state.name,
        "state": phase,
        "revision": state.revision,
        "spent": one.backlog.spent(state),
        "budget": state.budget,
        "created": state.created.isoformat(timespec="seconds"),
        "author": one.authors[0],
        "last_activity": one.last_activity.isoformat(timespec="seconds"),
        "tags": one.tags,
    }
