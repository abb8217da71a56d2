"""A summary of the present answer, stored with the study so that `list` need not assess every study again.

It names all that it has seen. One that is out of date is never used, so a command that is killed before it stores
one costs `list` only time.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from simsize.report.assessed import codes_of
from simsize.spec.errors import StoreError
from simsize.spec.kinds import kind_of
from simsize.spec.ledger import SEARCH
from simsize.store import overview, studies
from simsize.store.database import Database
from simsize.store.overview import Overview
from simsize.study.answers import present_answer
from simsize.study.assessor import Assessor
from simsize.study.handle import Handle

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


def of(database: Database, study: Overview, stored: Json | None) -> Json:
    """The fields of a row of `list` that come from the answer. `stored` is used if it is up to date."""
    if study.answer_revision != study.state.revision:
        return _UNANSWERED
    if stored and stored["seen"] == _seen(study):
        return {name: stored[name] for name in _UNANSWERED}
    handle = Handle(database, study.state.name)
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


def refresh(handle: Handle) -> None:
    """Store the summary, if the study has moved on. That of a search in mid-round is left until it is asked for."""
    with suppress(StoreError):  # the command's own work is stored, and its result must still be returned
        database, study_id = handle.database, handle.state().id
        (study,) = database.read(overview.every, [study_id])
        stored = database.read(overview.standings, [study_id])[study_id]
        if not study.backlog.open(("method",)) and not (stored and stored["seen"] == _seen(study)):
            new = {**of(database, study, None), "seen": _seen(study)}
            database.write(studies.update, study_id, standing=new)
