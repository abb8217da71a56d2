"""`list`: a line for each study of a database, or for those that satisfy a condition."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from simsize.report.records import Records
from simsize.store import formats, overview, workers
from simsize.store.database import Database
from simsize.store.overview import Overview
from simsize.study.record import standing
from simsize.study.record.search import Condition, Words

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
        {**_row(one, phase), **standing.of(database, one, stored.get(one.state.id)), **more}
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
