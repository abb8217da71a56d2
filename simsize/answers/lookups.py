"""Looking things up in the record: the question, evaluations, fits, predictions and stored tables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from simsize.answers import what_ifs
from simsize.answers.assessor import Assessor
from simsize.answers.timeline import StudyRecord
from simsize.engine import planner, returned
from simsize.errors import InputError, suggest
from simsize.question import arguments, expressions
from simsize.question.definition import Question, Scenario
from simsize.question.expressions import Filter, readable
from simsize.question.measures import split_comparison
from simsize.question.values import digest
from simsize.records import CHOOSE, IMPORTED, SENSITIVITY, SWEEP, VERIFY, Answer
from simsize.store import answers, points, pooled
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.study.variations import question_key
from simsize.views.assessed import Record, Records
from simsize.views.checked import CheckResult, Predictions, SizeTable

Row = dict[str, Any]
_KINDS = ("search", IMPORTED, VERIFY, CHOOSE, SENSITIVITY)  # all but the first are streams


def evaluations(
    study: StoredStudy, snapshot: StudySnapshot, where: str | None = None, kind: str = "search"
) -> Records:
    """An entry for each design, scenario and setting, sorted by design. Means leave failed replicates out."""
    if kind not in _KINDS:
        raise InputError(f"There are no evaluations of the kind '{kind}'. {suggest(kind, _KINDS)}")
    question, rows = snapshot.question, []
    if kind == SENSITIVITY:  # each set of values that it has simulated stands for its scenario in turn
        listed = study.database.read(points.every_point, snapshot.state.id)
        for point in {digest(point.values): point for point in listed if point.stream == kind}.values():
            varied = replace(question, scenarios=(Scenario(point.scenario, point.values),))
            rows += [row | {"assumptions": point.values} for row in _gathered(study, snapshot, varied, kind)]
    else:
        rows = _gathered(study, snapshot, question, kind)
    rows.sort(key=lambda row: tuple(row["design"].values()))
    return Records(rows if where is None else _matching(rows, Filter.parse(where), question))


def _gathered(study: StoredStudy, snapshot: StudySnapshot, asked: Question, kind: str) -> list[Row]:
    """In the order of the scenarios."""
    is_wanted = pooled.chooses if kind == "search" else kind.__eq__
    evidence = pooled.gather(study.database, snapshot, asked, is_wanted)
    groups: dict[tuple[Any, ...], list[pooled.Entry]] = {}
    for scenario in asked.scenarios:
        for entry in (entry for entry in evidence.entries if scenario.name in entry.scenarios):
            key = (scenario.name, *entry.point.design.values(), *entry.settings[scenario.name].values())
            groups.setdefault(key, []).append(entry)
    varying = list(dict.fromkeys(p.name for scenario in asked.scenarios for p in scenario.varying))
    return [_evaluation(entries, asked.scenario(key[0]), varying) for key, entries in groups.items()]


def _evaluation(entries: list[pooled.Entry], scenario: Scenario, varying: list[str]) -> Row:
    """`varying` names the assumptions that vary in any scenario."""
    values = scenario.at(entries[0].settings[scenario.name])
    outcomes = returned.merged(entry.pool.outcomes for entry in entries)
    return {
        "design": entries[0].point.design,
        "scenario": scenario.name,
        **({"assumptions": {name: values.get(name) for name in varying}} if varying else {}),
        "replicates": sum(entry.pool.replicates for entry in entries),
        "failed": sum(entry.pool.failed for entry in entries),
        "imported": sum(entry.pool.replicates for entry in entries if entry.point.stream == IMPORTED),
        "outcomes": {name: {"mean": summary.mean, "se": summary.se} for name, summary in outcomes.items()},
    }


def _matching(rows: list[Row], condition: Filter, question: Question) -> list[Row]:
    scopes = [_scope(row, question) for row in rows]
    known = {name for scope in scopes for name in scope}
    for name in condition.names:
        if scopes and name not in known:
            raise InputError(f"'{name}' is not in any evaluation. {suggest(name, sorted(known))}")
    absent = dict.fromkeys(condition.names, math.nan)
    return [row for row, scope in zip(rows, scopes, strict=True) if condition.holds(absent | scope)]


def _scope(row: Row, question: Question) -> Row:
    """The names that a condition may use. A scenario's name is also a text, so that it needs no quotes."""
    scope: dict[str, Any] = {scenario.name: scenario.name for scenario in question.scenarios}
    scope |= arguments.costs_of(question, row["design"])
    means = {name: found["mean"] for name, found in row["outcomes"].items()}
    in_scenario = {f"{row['scenario']}.{name}": mean for name, mean in means.items()}
    scope |= {m.name: in_scenario.get(m.terms[0].name, math.nan) for m in question.measures if m.is_one_mean}
    scenario, stated = question.scenario(row["scenario"]), row.get("assumptions", {})
    assumed = {**scenario.at({**scenario.middle, **stated}), **stated}
    scope |= {name: value for name, value in assumed.items() if not isinstance(value, Mapping | list | None)}
    counts = {name: row[name] for name in ("scenario", "replicates", "failed", "imported")}
    return scope | means | in_scenario | counts | dict(row["design"])


def fits(study: StoredStudy) -> Records:
    return Records(
        {"fit": fit.number, "revision": fit.revision, "round": fit.round, "method": fit.method}
        | {"replicates": fit.replicates, "created": fit.created.isoformat(timespec="seconds")}
        | {"diagnostics": fit.diagnostics}
        for fit in study.database.read(answers.fits, study.state().id)
    )


def predict(
    study: StoredStudy, given: arguments.Designs, number: int | None, revision: int | None
) -> Predictions:
    state = study.state()
    wanted = {"revision": study.snapshot(revision).revision.number} if number is None else {"number": number}
    found = study.database.read(answers.latest_fit, state.id, **wanted)
    if found is None:
        what = f"for revision {wanted['revision']}" if number is None else f"with the number {number}"
        raise InputError(
            f"{state.name} has no surrogate fit {what}. `simsize fits {study.quoted}` lists those that it has, and "
            "`simsize verify` simulates a design directly."
        )
    label, fit = found
    snapshot, number = study.snapshot(label.revision), label.number
    question = snapshot.question
    designs = arguments.designs_of(question, given)
    with planner.method_of(snapshot) as method:
        predictions = method.predict(question, fit, question.columns(designs))
    rows = []
    for place, design in enumerate(designs):
        row = {"design": design, "fit": number, "revision": label.revision}
        quantities = {name: {k: v[place] for k, v in vars(p).items()} for name, p in predictions.items()}
        rows.append(row | {"objectives": arguments.costs_of(question, design), "quantities": quantities})
    return study.database.read(lambda connection: Assessor(connection, snapshot).predictions(rows, number))


def question(snapshot: StudySnapshot) -> Record:
    asked, document = snapshot.question, snapshot.revision.document
    outcomes, used = document.get("outcomes", {}), asked.inputs_of_outcomes()
    caps = what_ifs.caps(asked, Answer("undecided", "none"), {}, solved=False)
    new = [cap for cap in caps if cap.recorded is None]
    return Record(
        revision=snapshot.revision.number,
        confidence=asked.confidence,
        objectives=[{"name": o.name, "maximize": o.maximize} for o in asked.objectives],
        thresholds=[_comparison(c.name, c.text) for c in (*asked.constraints, *asked.targets)],
        outcomes=[_comparison(name, text) for name, text in outcomes.items() if name in used],
        caps=[{"name": c.constraint, "objective": c.objective, "condition": c.condition} for c in new],
    )


def _comparison(name: str, text: str) -> Row:
    parts = split_comparison(expressions.parse(text))
    condition, value = (f"{readable(parts[0])} {parts[1]}", parts[2]) if parts else (None, None)
    return {"name": name, "text": text, "condition": condition, "value": value}


def table_rows(record: StudyRecord) -> Iterator[Row]:
    for table in reversed(record.analyses(VERIFY, SWEEP)):
        yield {
            "table": table.number,
            "kind": table.kind,
            "revision": table.revision,
            "result": table.result,
            "created": table.created.isoformat(timespec="seconds"),
            "current": question_key(record.snapshots[table.revision]) == question_key(record.now),
            "cautions": record.assessors[table.revision].table(table).cautions,
        }


def table(study: StoredStudy, number: int) -> CheckResult | SizeTable:
    tables = study.database.read(answers.analyses, study.state().id, VERIFY, SWEEP)
    stored = {table.number: table for table in tables}
    if number not in stored:
        raise InputError(f"{study.name} has no table {number}. `tables()` lists those that it has.")
    then = study.snapshot(stored[number].revision)
    return study.database.read(lambda connection: Assessor(connection, then).table(stored[number]))
