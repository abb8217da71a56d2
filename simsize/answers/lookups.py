"""Looking things up in the record: evaluations, fits and predictions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from simsize.answers.assessor import Assessor
from simsize.engine import planner
from simsize.errors import InputError, suggest
from simsize.evidence.pooling import Summary
from simsize.question import arguments
from simsize.question.definition import Question, Scenario
from simsize.question.expressions import Expression
from simsize.question.values import digest
from simsize.records import CHOOSE, IMPORTED, SENSITIVITY, VERIFY
from simsize.store import answers, points, pooled
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.checked import Predictions
from simsize.views.nested import Records

_KINDS: dict[str, Callable[[str], bool]] = {
    "search": pooled.chooses,
    "imported": IMPORTED.__eq__,
    "verify": VERIFY.__eq__,
    "choose": CHOOSE.__eq__,
    "sensitivity": SENSITIVITY.__eq__,
}


def evaluations(
    handle: StoredStudy, snapshot: StudySnapshot, where: str | None = None, kind: str = "search"
) -> Records:
    """An entry for each design, scenario and setting, sorted by design. Means leave failed replicates out."""
    if kind not in _KINDS:
        raise InputError(f"There are no evaluations of the kind '{kind}'. {suggest(kind, _KINDS)}")
    question = snapshot.question
    rows: list[dict[str, Any]] = []
    for scenarios in _varied(handle, snapshot) if kind == "sensitivity" else [question.scenarios]:
        found = _gathered(handle, snapshot, replace(question, scenarios=scenarios), kind)
        rows += (
            [row | {"assumptions": scenarios[0].values} for row in found] if kind == "sensitivity" else found
        )
    rows.sort(key=lambda row: tuple(row["design"].values()))
    if where is None:
        return Records(rows)
    return Records(_matching(rows, Expression.parse(where), question))


def _varied(handle: StoredStudy, snapshot: StudySnapshot) -> list[tuple[Scenario, ...]]:
    """Each set of values that `sensitivity` has simulated, under its scenario's name."""
    listed = handle.database.read(points.every_point, snapshot.state.id)
    varied = {digest(point.values): point for point in listed if point.stream == SENSITIVITY}
    return [(Scenario(point.scenario, point.values),) for point in varied.values()]


def _gathered(
    handle: StoredStudy, snapshot: StudySnapshot, question: Question, kind: str
) -> list[dict[str, Any]]:
    """In the order of the scenarios."""
    found = pooled.gather(
        handle.database, snapshot.state.id, snapshot.simulator.lineage, question, _KINDS[kind]
    )
    groups: dict[tuple[Any, ...], list[pooled.Entry]] = {}
    for scenario in question.scenarios:
        for entry in (entry for entry in found.entries if scenario.name in entry.scenarios):
            key = (scenario.name, *entry.point.design.values(), *entry.settings[scenario.name].values())
            groups.setdefault(key, []).append(entry)
    varying = list(dict.fromkeys(p.name for scenario in question.scenarios for p in scenario.varying))
    return [_evaluation(entries, question.scenario(key[0]), varying) for key, entries in groups.items()]


def _evaluation(entries: list[pooled.Entry], scenario: Scenario, varying: list[str]) -> dict[str, Any]:
    """`varying` names the assumptions that vary in any scenario."""
    values = scenario.at(entries[0].settings[scenario.name])
    outcomes: dict[str, Summary] = {}
    for entry in entries:
        for name, summary in entry.pool.outcomes.items():
            outcomes[name] = outcomes.get(name, Summary()).merge(summary)
    return {
        "design": entries[0].point.design,
        "scenario": scenario.name,
        **({"assumptions": {name: values.get(name) for name in varying}} if varying else {}),
        "replicates": sum(entry.pool.replicates for entry in entries),
        "failed": sum(entry.pool.failed for entry in entries),
        "imported": sum(entry.pool.replicates for entry in entries if entry.point.stream == IMPORTED),
        "outcomes": {name: {"mean": summary.mean, "se": summary.se} for name, summary in outcomes.items()},
    }


def _matching(rows: list[dict[str, Any]], condition: Expression, question: Question) -> list[dict[str, Any]]:
    if not condition.is_yes_no:
        raise InputError(f'"{condition.text}" compares nothing. Write it as in "n > 300 and reject >= 0.8".')
    scopes = [_scope(row, question) for row in rows]
    known = {name for scope in scopes for name in scope}
    for name in condition.names:
        if scopes and name not in known:
            raise InputError(f"'{name}' is not in any evaluation. {suggest(name, sorted(known))}")
    absent = dict.fromkeys(condition.names, math.nan)
    return [row for row, scope in zip(rows, scopes, strict=True) if condition.evaluate(absent | scope) == 1]


def _scope(row: Mapping[str, Any], question: Question) -> dict[str, Any]:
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


def fits(handle: StoredStudy) -> Records:
    return Records(
        {"fit": fit.number, "revision": fit.revision, "round": fit.round, "method": fit.method}
        | {"replicates": fit.replicates, "created": fit.created.isoformat(timespec="seconds")}
        | {"diagnostics": fit.diagnostics}
        for fit in handle.database.read(answers.fits, handle.state().id)
    )


def predict(
    handle: StoredStudy, given: arguments.Designs, number: int | None, revision: int | None
) -> Predictions:
    state = handle.state()
    wanted = {"revision": handle.snapshot(revision).revision.number} if number is None else {"number": number}
    found = handle.database.read(answers.latest_fit, state.id, **wanted)
    if found is None:
        what = f"for revision {wanted['revision']}" if number is None else f"with the number {number}"
        raise InputError(
            f"{state.name} has no surrogate fit {what}. `simsize fits {handle.quoted}` lists those that it has, and "
            "`simsize verify` simulates a design directly."
        )
    label, fit = found
    snapshot = handle.snapshot(label.revision)
    question = snapshot.question
    designs = arguments.designs_of(question, given)
    with planner.method_of(snapshot) as method:
        predictions = method.predict(question, fit, question.columns(designs))
    rows = [
        {
            "design": design,
            "fit": label.number,
            "revision": label.revision,
            "objectives": arguments.costs_of(question, design),
            "quantities": {
                name: {field: values[row] for field, values in vars(prediction).items()}
                for name, prediction in predictions.items()
            },
        }
        for row, design in enumerate(designs)
    ]
    return handle.database.read(
        lambda connection: Assessor(connection, snapshot).predictions(rows, label.number)
    )
