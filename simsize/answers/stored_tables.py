"""A study's stored question and tables, as records."""

from typing import Any

import sqlalchemy as sa

from simsize.answers import what_ifs
from simsize.answers.assessor import Assessor
from simsize.errors import InputError
from simsize.question import syntax
from simsize.question.expressions import readable
from simsize.question.measures import split_comparison
from simsize.records import SWEEP, VERIFY, Answer
from simsize.store import answers, snapshots
from simsize.store.answers import Analysis
from simsize.store.snapshots import StudySnapshot
from simsize.study.size_cells import question_key
from simsize.study.stored import StoredStudy
from simsize.views.checked import CheckResult, SizeTable
from simsize.views.nested import Record, Records


def question(snapshot: StudySnapshot) -> Record:
    asked, document = snapshot.question, snapshot.revision.document
    outcomes, used = document.get("outcomes", {}), asked.inputs_of_outcomes()
    caps = what_ifs.caps(asked, Answer("undecided", "none"), (), solved=False)
    return Record.of(
        {
            "revision": snapshot.revision.number,
            "confidence": asked.confidence,
            "objectives": [{"name": o.name, "maximize": o.maximize} for o in asked.objectives],
            "thresholds": [_comparison(c.name, c.text) for c in (*asked.constraints, *asked.targets)],
            "outcomes": [_comparison(name, text) for name, text in outcomes.items() if name in used],
            "caps": [
                {"name": cap.constraint, "objective": cap.objective, "condition": cap.condition}
                for cap in caps
                if cap.recorded is None
            ],
        }
    )


def _comparison(name: str, text: str) -> dict[str, Any]:
    parts = split_comparison(syntax.parse(text))
    condition, value = (f"{readable(parts[0])} {parts[1]}", parts[2]) if parts else (None, None)
    return {"name": name, "text": text, "condition": condition, "value": value}


def tables(handle: StoredStudy) -> Records:
    return Records(handle.database.read(_tables, handle.snapshot()))


def _tables(connection: sa.Connection, now: StudySnapshot) -> list[dict[str, Any]]:
    stored = answers.analyses(connection, now.state.id, VERIFY, SWEEP)[::-1]
    then = {n: snapshots.load(connection, now.state.id, n) for n in {table.revision for table in stored}}
    return [
        {
            "table": table.number,
            "kind": table.kind,
            "revision": table.revision,
            "result": table.result,
            "created": table.created.isoformat(timespec="seconds"),
            "current": question_key(then[table.revision]) == question_key(now),
            "cautions": _assessed(connection, then[table.revision], table).cautions,
        }
        for table in stored
    ]


def table(handle: StoredStudy, number: int) -> CheckResult | SizeTable:
    study_id = handle.state().id
    for stored in handle.database.read(answers.analyses, study_id, VERIFY, SWEEP):
        if stored.number == number:
            return handle.database.read(_assessed, handle.snapshot(stored.revision), stored)
    raise InputError(f"{handle.name} has no table {number}. `tables()` lists those that it has.")


def _assessed(connection: sa.Connection, then: StudySnapshot, table: Analysis) -> CheckResult | SizeTable:
    assessor = Assessor(connection, then)
    if table.kind == SWEEP:
        return assessor.sizes(table.result, number=table.number)
    return assessor.check(table.kind, table.result, table.number)
