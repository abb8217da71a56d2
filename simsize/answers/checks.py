"""Which stored checks of a design still stand, and what they say under a revision's thresholds.

A check by `verify` or `choose` stands, for each measure on its own, while the design, the simulator's lineage,
and the scenario values and definitions that the measure uses are unchanged, and none of its replicates has been
discarded. Nothing numerical is imported, and the question is parsed only if there is a check.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import sqlalchemy as sa

from simsize.question.definition import Constraint, Design, Measure, Question
from simsize.question.differences import meaning_of
from simsize.question.values import digest
from simsize.records import CHOOSE, SENSITIVITY, VERIFY, Answer
from simsize.store import answers, discards, snapshots
from simsize.store.answers import Analysis
from simsize.store.snapshots import StudySnapshot
from simsize.views.report import Check, Sensitivity

Json = Mapping[str, Any]
ROWS = {VERIFY: "designs", CHOOSE: "attempts", SENSITIVITY: "points"}  # where each kind stores its checks


def standing(connection: sa.Connection, snapshot: StudySnapshot) -> list[Check]:
    """Every `verify` and every attempt of `choose`, oldest first, with whatever of it still stands.

    A design's verifications share their replicates, so for each measure only the longest stands.
    """
    checks = [check for _, own in _stored(connection, snapshot, VERIFY, CHOOSE) for check in own]
    taken: set[tuple[str, str]] = set()
    for place in sorted(range(len(checks)), key=lambda place: checks[place].replicates)[::-1]:
        if (check := checks[place]).kind == VERIFY:
            case = digest(check.design, check.assumptions)
            entries = {name: entry for name, entry in check.entries.items() if (case, name) not in taken}
            taken |= {(case, name) for name in entries}
            checks[place] = replace(check, entries=entries)
    return checks


def sensitivities(connection: sa.Connection, snapshot: StudySnapshot) -> tuple[list[Sensitivity], int]:
    """Those with a measure that stands at every point, and a count of the others."""
    kept: dict[str, Sensitivity] = {}
    outdated = 0
    for analysis, points in _stored(connection, snapshot, SENSITIVITY):
        names = [name for name in points[0].entries if all(name in point.entries for point in points)]
        if not names:
            outdated += 1
            continue
        points = [replace(point, entries={name: point.entries[name] for name in names}) for point in points]
        unmoved = {c.name for c in points[0].asked.constraints if c in snapshot.question.constraints}
        breaks = tuple(b for b in analysis.result["breaks"] if b["constraint"] in unmoved.intersection(names))
        key = digest([[point.design, point.assumptions] for point in points])
        kept.pop(key, None)  # so that the latest comes last
        kept[key] = Sensitivity(analysis.result["assumed"], tuple(points), breaks)
    return list(kept.values()), outdated


def _stored(
    connection: sa.Connection, now: StudySnapshot, *kinds: str
) -> Iterator[tuple[Analysis, list[Check]]]:
    analyses = answers.analyses(connection, now.state.id, *kinds)
    revisions = {n: snapshots.load(connection, now.state.id, n) for n in {a.revision for a in analyses}}
    names_in = cache(lambda revision, any_failed: _names_then(revisions[revision], now, any_failed))

    def check(analysis: Analysis, row: Json, is_first: bool) -> Check:
        result, asked = analysis.result, revisions[analysis.revision].question
        design = dict(row["design"] if "design" in row else result["design"])
        names = names_in(analysis.revision, bool(row["failed"]))
        if names and discards.behind_analysis(connection, now.state.id, analysis.number, design):
            names = {}
        stored = {**row.get("quantities", {}), **row["constraints"]}
        entries = {name: stored[earlier] for name, earlier in names.items() if earlier in stored}
        return Check(
            **vars(analysis),
            asked=asked,
            question=now.question,
            design=design,
            assumptions=dict(row.get("assumptions", {})),
            replicates=row["replicates"],
            simulated=simulated_in(analysis.kind, row, asked),
            failed=row["failed"],
            warned=row.get("warned", 0),
            confidence=result["confidence"],
            entries=entries,
            applies=bool(entries),
            outcome=row.get("verdict", ""),
            note=result.get("note", "") if is_first else "",
        )

    for analysis in analyses:
        rows = analysis.result[ROWS[analysis.kind]]
        yield analysis, [check(analysis, row, row is rows[0]) for row in rows]


def simulated_in(kind: str, row: Json, question: Question) -> int:
    """All the replicates behind a row. Only `choose` counts its `replicates` over all scenarios."""
    scenarios = 1 if kind == CHOOSE else len({term.scenario for term in question.terms})
    return int(row.get("simulated") or max(row["replicates"] * scenarios, row["failed"]))


def _names_then(then: StudySnapshot, now: StudySnapshot, any_failed: bool) -> dict[str, str]:
    """For each of today's measures that an earlier revision also had, the name that it had there.

    Several may bound one quantity, as the two ends of a band do, and `choose` stops testing each when it is
    confirmed. So a measure takes the one most like it.
    """
    before, after = then.question.describing, now.question.describing
    same_parameters = {p.name for p in before.parameters} == {p.name for p in after.parameters}
    if then.simulator.lineage != now.simulator.lineage or not same_parameters:
        return {}
    earlier = [(meaning_of(before, m, any_failed), m) for m in before.measures]
    names = {}
    for measure in after.measures:
        meaning = meaning_of(after, measure, any_failed)
        if alike := [m for its_meaning, m in earlier if its_meaning == meaning]:
            names[measure.name] = max(alike, key=partial(_likeness, measure)).name
    return names


def _likeness(one: Measure, other: Measure) -> tuple[bool, bool, bool]:
    same_kind = type(one) is type(other)  # `choose` tests no objective
    return same_kind, one.direction == other.direction, one.name == other.name


def refutations(
    question: Question, checks: Sequence[Check], design: Design, answer: Answer | None = None
) -> list[tuple[Constraint, Check]]:
    """Each constraint or target that a check shows a design to miss, with the latest such check."""
    missed = {
        constraint.name: (constraint, check)
        for check in checks
        if check.design == design
        for constraint in (*question.simulated_constraints, *question.targets)
        if check.verdict(constraint, answer) == "refuted"
    }
    return list(missed.values())


def choices(checks: Sequence[Check]) -> list[Check]:
    """The attempts that `choose` confirmed, newest first."""
    return [check for check in checks[::-1] if check.outcome == "confirmed"]


def why_lapsed(choice: Check, checks: Sequence[Check]) -> str | None:
    """Why a confirmed choice does not hold under today's question, or None if it holds."""
    question, design = choice.question, choice.design
    if not choice.entries:
        return "the simulator, its replicates, the assumptions or the definitions have changed"
    if refuted := refutations(question, checks, design):
        return f"a check shows that it misses {refuted[0][0].name}"
    for constraint in question.constraints:
        if not constraint.simulated and not constraint.holds(design):
            return f"it breaks {constraint.name}"
        if constraint.simulated and choice.verdict(constraint) != "confirmed":
            return f"its test does not prove {constraint.name} as that now stands"
    if choice.confidence < question.confidence:
        return "the confidence has been raised"
    same_ranges = choice.asked.parameters == question.parameters
    if not (same_ranges or all(p.allows(design[p.name]) for p in question.parameters)):
        return "it lies outside the present ranges"
    return None


def decided_at(question: Question, checks: Sequence[Check], design: Design) -> list[int]:
    """The counts at which the latest `choose` that settled a design decided its constraints."""
    constraints = question.simulated_constraints
    for check in checks[::-1]:
        if check.kind == CHOOSE and check.design == design:
            verdicts = {check.verdict(constraint) for constraint in constraints}
            whole = all(constraint.name in check.entries for constraint in constraints)
            if whole and (verdicts == {"confirmed"} or "refuted" in verdicts):
                entries = [check.entries[constraint.name] for constraint in constraints]
                looks = (entry.get("looks", [entry["replicates"]]) for entry in entries)
                return sorted({count for counts in looks for count in counts})
    return []
