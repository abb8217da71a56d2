"""`list`: a line for each study of a database, or for those that satisfy a condition."""

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from simsize.report.records import Records
from simsize.spec.kinds import kind_of
from simsize.spec.question import Design
from simsize.store import formats, overview, workers
from simsize.store.answers import Analysis
from simsize.store.database import Database
from simsize.store.overview import Overview
from simsize.study.record import standing
from simsize.study.record.search import Condition, Words

Searches = Sequence[Condition | Words]
Found = list[tuple[Overview, str, dict[str, Any]]]  # each study, its state, and further fields of its row


def listed(database: Database, where: str | None) -> Records:
    searches = _searches(where, "")

    def read(connection: sa.Connection) -> list[dict[str, Any]]:
        return _described(connection, _found(connection, searches))

    return Records(database.read(read) if formats.prepare(database, create=False) else ())


def page(database: Database, part: slice, text: str, where: str | None) -> tuple[int, list[dict[str, Any]]]:
    """How many studies have every word of `text` and satisfy `where`, and the rows of a part of them."""
    searches = _searches(where, text)

    def read(connection: sa.Connection) -> tuple[int, list[dict[str, Any]]]:
        ids = overview.ordered(connection)
        if not searches:
            return len(ids), _described(connection, _found(connection, (), ids[part]))
        found = {entry[0].state.id: entry for entry in _found(connection, searches)}
        return len(found), _described(connection, [found[one] for one in ids if one in found][part])

    return database.read(read) if formats.prepare(database, create=False) else (0, [])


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


def _described(connection: sa.Connection, found: Found) -> list[dict[str, Any]]:
    ids = [one.state.id for one, _, _ in found]
    designs, checked = overview.designs(connection, ids), overview.checks(connection, ids)
    stored = overview.standings(connection, checked.keys())
    return [
        _row(connection, one, phase, *designs.get(key, ({}, 0)), checked.get(key, ()), stored.get(key)) | more
        for key, (one, phase, more) in zip(ids, found, strict=True)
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


def _row(
    connection: sa.Connection,
    one: Overview,
    phase: str,
    first: Design,
    designs: int,
    checked: Sequence[Analysis],
    stored: Mapping[str, Any] | None,
) -> dict[str, Any]:
    state = one.state
    # A search reports its designs in the order of their objectives. The cells of a table have no best.
    ranked = designs == 1 or kind_of(one.documents[-1]).entries == "objectives"
    best = first if first and ranked and one.answer_revision == state.revision else None
    chosen, refuted = _verdicts(connection, one, checked, stored, best) if checked else (None, False)
    return {
        "study": state.name,
        "state": phase,
        "revision": state.revision,
        "spent": one.backlog.spent(state),
        "budget": state.budget,
        "status": one.status,
        "designs": designs,
        "created": state.created.isoformat(timespec="seconds"),
        "author": one.authors[0],
        "last_activity": one.last_activity.isoformat(timespec="seconds"),
        "tags": one.tags,
        "chosen": chosen,
        "best": best,
        "best_refuted": refuted,
    }


def _verdicts(
    connection: sa.Connection,
    one: Overview,
    checked: Sequence[Analysis],
    stored: Mapping[str, Any] | None,
    best: Design | None,
) -> tuple[Design | None, bool]:
    """The chosen design, and whether the best is refuted.

    Parsing the question would take most of the time in a large database, so that is the last resort.
    """
    if stored is None or not standing.is_current(
        stored, one.state.revision, checked[-1].number, one.discards
    ):
        stored = standing.summary(connection, one.state.id)
    return stored["chosen"], best in stored["refuted"]
